"""Read a commitment case's ramps, fuel prices, cost curves, start tiers and availability.

All are optional. A column that is absent or empty is not passed to `UnitCommitment`, which can then
use its simpler model.
"""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxpso._errors import InputError
from jaxpso._text import listing, quoted
from jaxpso.cases import _limits
from jaxpso.cases._availability import hours_available
from jaxpso.cases._named_rows import IN_SERVICE
from jaxpso.cases._periods import HOUR
from jaxpso.cases._reading import column_option
from jaxpso.cases._tables import _units as units
from jaxpso.cases._tables._schema import Column, Schema, Table, key
from jaxpso.cases._tables._source import Source
from jaxpso.cases._tables._times import times_of
from jaxpso.cases._tables._unused import ignored

_TIMES = dict.fromkeys(("perh", "perhr", "perhour", ""), 1) | {"permin": 60, "perminute": 60}
_RAMP = {power + per: k * units.MW[power] for power in ("mw", "kw") for per, k in _TIMES.items()}
_HEATS = "mmbtu", "mbtu", "gj"  # the power industry's MBtu is a million too
_HEAT_RATE = {f"{heat}permwh": 1.0 for heat in _HEATS} | {"btuperkwh": 1e-3, "kjperkwh": 1e-3}
_FUEL_PRICE = {f"{c}per{heat}": k for heat in _HEATS for c, k in (("", 1), ("cents", 0.01))}
_GJ_PER_MMBTU = 1.05505585


def _optional(name: str, meaning: str, aliases: str, factors: units.Units) -> Column:
    return Column(
        name, "number", meaning, aliases, factors, blank=math.nan, least=0, unlimited=True
    )


BUS = Column("bus", "label", "its bus on the grid", "busid busno busnumber node")

# fmt: off
UNIT_COLUMNS = (
    _optional("ramp_mw_per_h", "the most that output may change in an hour",
              "ramp ramprate ramplimit ramping rampingrate maxramp maxramprate rr", _RAMP),
    _optional("ramp_up_mw", "the most that output may rise in an hour",
              "rampup rampuprate rampuplimit ramprateup maxrampup upramp upramprate ru rup ur",
              _RAMP),
    _optional("ramp_down_mw", "the most that output may fall in an hour",
              "rampdown rampdownrate rampdownlimit rampratedown maxrampdown downramp downramprate "
              "rampdn rd rdn dr", _RAMP),
    _optional("startup_mw", "the most output in the hour of a start",
              "startuplimit startupramp startupramplimit rampstartuplimit startupcapability",
              _RAMP),
    _optional("shutdown_mw", "the most output in the hour before a stop",
              "shutdownlimit shutdownramp shutdownramplimit rampshutdownlimit shutdowncapability",
              _RAMP),
    _optional("shutdown_with_reserve_mw", "the most output plus reserve in the hour before a stop",
              "", units.MW),
    _optional("initial_mw", "output in the hour before the first",
              "initialoutput initialpower initialgeneration pinit pini pinitial poweroutputt0",
              units.MW),
    _optional("heat_rate", "fuel for each MWh",
              "heatrate ihr incrementalheatrate averageheatrate avgheatrate", _HEAT_RATE),
    _optional("fuel_price", "price of the fuel", "fuelprice fuelcost", _FUEL_PRICE),
    _optional("cost_om", "cost per MWh besides fuel", "vom variableom varom vomcost variableomcost",
              units.PER_MWH),
)

HOUR_COLUMNS = (
    Column("wind_mw", "number", "wind power available",
           "wind windpower windgeneration windgen windoutput windforecast windavailable",
           units.MW_FOR_AN_HOUR, blank=0, least=0),
    Column("solar_mw", "number", "solar power available",
           "solar pv solarpv solarpower solargeneration solargen solaroutput solarforecast pvpower "
           "pvgeneration pvoutput pvforecast solaravailable",
           units.MW_FOR_AN_HOUR, blank=0, least=0),
    Column("renewable_max_mw", "number", "further renewable power available",
           "renewable renewables renewablemax renewablegeneration renewablepower vre",
           units.MW_FOR_AN_HOUR, blank=0, least=0),
    Column("renewable_min_mw", "number", "renewable power that cannot be curtailed",
           "renewablemin musttake", units.MW_FOR_AN_HOUR, blank=0, least=0),
)

_UNIT = Column("unit", "name", "the unit's name", "unitname name generator gen", required=True)
CURVES = Schema("curves", "costcurves piecewise", (
    _UNIT,
    Column("curve_mw", "number", "an output", "output power mw p", units.MW,
           required=True, least=0),
    Column("curve_cost", "number", "cost of an hour at that output", "cost totalcost",
           units.PER_HOUR, required=True),
), _limits.LINES)
TIERS = Schema("tiers", "starttiers startuptiers", (
    _UNIT,
    Column("tier_after_h", "number", "hours off from which the cost applies", "after lag hoursoff",
           units.HOURS, required=True, least=0),
    Column("tier_cost", "number", "cost of such a start", "cost startcost startupcost", units.MONEY,
           required=True, least=0),
), _limits.LINES)
AVAILABILITY = Schema("availability", "outages deratings", (
    _UNIT,
    replace(HOUR, required=True),
    replace(IN_SERVICE, perhaps="available", blank=1),
    _optional("hourly_min_mw", "least output in the hour", "min pmin", units.MW),
    _optional("hourly_max_mw", "greatest output in the hour", "max pmax available capacity",
              units.MW),
), _limits.LINES)
# fmt: on

TABLES = CURVES, TIERS, AVAILABILITY
LIMITS = tuple(column.name for column in UNIT_COLUMNS[1:6])


def list_column(rows: Sequence[Iterable[float]]) -> NDArray[np.object_]:
    """Return a column with a list in each row."""
    return np.fromiter(map(list, rows), object, len(rows))


def read_optional(source: Source, schemas: Sequence[Schema]) -> dict[str, Table]:
    """Read those of the optional tables that the case has.

    A table in an unknown layout is left unread, and so gets a caveat. Curves are the exception if
    the units have no other cost: they are read, so that their faults are reported.
    """
    found, fleet = {}, source.schemas[0]
    for schema in schemas:
        titles = [title for title in source.titles.values() if schema.is_called(source.stem(title))]
        fits = any(source.fits(source.peek(title, schema), schema) for title in titles)
        if titles and schema is CURVES and not fits:
            fits = not source.fits(source.sheet(fleet), fleet)
        if source.given(schema) or fits:
            found[schema.name] = source.read(schema)
    return found


def _without_empty(table: Table) -> Table:
    empty = [c.name for c in UNIT_COLUMNS if c.name in table and np.isnan(table[c.name]).all()]
    return table.with_columns(**dict.fromkeys(empty))


def with_fuel_cost(table: Table, priced: bool) -> Table:
    """Compute any missing cost_linear from heat rate and fuel price. `priced` means by curves."""
    names, table = ("heat_rate", "fuel_price", "cost_om"), _without_empty(table)
    heat, price, other = (table.get(name) for name in names)
    labels = [table.headers[name] for name in names if name in table and table[name].any()]
    table = table.with_columns(**dict.fromkeys(names))
    if "cost_linear" in table.headers or (priced and heat is None and other is None):
        unused = ignored(f"{listing(labels)}, since the cost is given")
        return table.noting(unused) if labels else table
    table = replace(table, assumed=tuple(a for a in table.assumed if "cost_linear" not in a))
    linear = np.zeros(len(table)) if other is None else np.nan_to_num(other)
    if priced and heat is None and price is None:
        return table.with_columns(cost_linear=linear)
    if heat is None or price is None:
        missing = "heat_rate" if heat is None else "fuel_price"
        raise InputError(
            f"{table.source}: a cost per MWh needs heat_rate and fuel_price; add {missing}, or "
            f"point to it with {column_option(**{missing: 'HEADER'})}"
        )
    heat_label, price_label = table.headers["heat_rate"], table.headers["fuel_price"]
    no_price, no_heat = (heat > 0) & np.isnan(price), (price > 0) & np.isnan(heat)
    table.refuse_any(no_price, f"{price_label} has no value, but the unit burns fuel")
    table.refuse_any(no_heat, f"{heat_label} has no value, but the unit has a fuel price")
    for index in np.flatnonzero((heat > 100) | ((heat > 0) & (heat < 1)))[:1]:
        table.refuse(
            index,
            f"{heat_label} comes to {heat[index]:g} MMBtu/MWh, where about 10 is usual; put its "
            "unit in the header, such as (Btu/kWh)",
        )
    if {"heat_rate", "fuel_price"} <= set(table.factors):
        joules = [bool(re.search("[gk]j", key(label))) for label in (heat_label, price_label)]
        heat = heat * _GJ_PER_MMBTU ** (joules[1] - joules[0])
    table = table.noting(f"the fuel cost per MWh is {heat_label} times {price_label}")
    return table.with_columns(cost_linear=linear + np.nan_to_num(heat * price))


def with_ramps(table: Table, period_h: float) -> Table:
    """Fill empty cells of ramp limits with the defaults that `UnitCommitment` uses."""
    table = _without_empty(table)
    for name in ("ramp_mw_per_h", *LIMITS[:2]):
        if name not in table or name not in table.headers:
            continue
        header, slow = table.headers[name], table[name] < 0.06 * table["max_mw"]
        if name not in table.factors and slow.sum() > (~np.isnan(table[name])).sum() / 2:
            doubt = f"{header} is taken as MW/h, which is very slow"
            table = table.with_caveat(f"{doubt}; put (MW/h) or (MW/min) in the header")
        if (frozen := (table[name] == 0) & (table["min_mw"] < table["max_mw"])).any():
            doubt = f"{header} is 0 for {listing(table['unit'][frozen])}"
            table = table.with_caveat(f"{doubt}, which allows no change; empty is no limit")

    def filled(name: str, default: Any) -> Any:
        return np.where(np.isnan(table[name]), default, table[name]) if name in table else default

    both = filled("ramp_mw_per_h", np.inf)
    up, down = (filled(name, both) for name in LIMITS[:2])
    first, last = (table["min_mw"] + ramp * period_h for ramp in (up, down))
    defaults = up, down, first, last, filled("shutdown_mw", np.inf)
    wanted = {*table.columns, *LIMITS[:2] * ("ramp_mw_per_h" in table)}
    limits = {n: filled(n, d) for n, d in zip(LIMITS, defaults, strict=True) if n in wanted}
    if "initial_mw" in table:
        running = table["initial_mw"] > 0
        for index in np.flatnonzero(running & (table["initial_h"] < 0))[:1]:
            mw = table["initial_mw"][index]
            table.refuse(index, f"the initial output is {mw:g} MW, but the unit is off then")
    initial = table.get("initial_mw") if limits else None
    return table.with_columns(**limits, ramp_mw_per_h=None, initial_mw=initial)


def _refuse_shares(table: Table, name: str, most: float) -> None:
    """Refuse powers without a unit that are at most 1 and at most `most`: they look like shares."""
    if name in table.headers and name not in table.factors:
        values = np.nan_to_num(table[name])
        if 0 < values.max() <= min(1, most):
            table.refuse(
                int(values.argmax()),
                f"{table.headers[name]} is at most {values.max():g}, which looks like a share "
                "of capacity; give it in MW, and put (MW) in the header",
            )


def with_renewables(hours: Table) -> Table:
    """Add up wind, solar and other renewable power."""
    names = [column.name for column in HOUR_COLUMNS[:3] if column.name in hours]
    for name in names:
        _refuse_shares(hours, name, np.max(hours.get("demand_mw", np.inf)) / 100)
    total: Any = sum(hours[name] for name in names)
    demand = hours.headers.get("demand_mw", "")
    if np.any(total) and re.match("net|residual", key(demand)):
        unread = column_option(**{name: "" for name in names if name in hours.headers})
        twice = f"the renewables are taken off {demand}; if they already were, add {unread}"
        hours = hours.with_caveat(twice)
    total = total if np.any(total) else None
    return hours.with_columns(wind_mw=None, solar_mw=None, renewable_max_mw=total)


def places_of(table: Table, column: str, names: NDArray[Any]) -> list[int]:
    """Return the index in `names` of the unit, bus or hour in each row of `table`."""
    places: dict[Any, list[int]] = {}
    for place, name in enumerate(names):
        places.setdefault(name, []).append(place)
    if column == "hour" and max(map(len, places.values())) == 1:  # times may be spelt otherwise
        times = dict(zip(times_of(list(places)).hours.round(3), places.values(), strict=True))
        given = list(dict.fromkeys(table[column]))
        theirs = times_of(given, table.headers[column])
        for name, time in zip(given, theirs.hours.round(3), strict=True):
            if time in times and not theirs.counted:
                places.setdefault(name, times[time])
            elif theirs.counted and 0 < time <= len(names) and isinstance(names[0], str):
                places.setdefault(name, [int(time) - 1])  # as hours without numbers count from 1
    for index, name in enumerate(table[column]):
        if name not in places:
            table.refuse(index, f"{column} {quoted(name)} is not in the {column}s table")
        if len(places[name]) > 1:
            table.refuse(index, f"{column} {name} comes twice in the {column}s table")
    return [places[name][0] for name in table[column]]


def _with_lists(fleet: Table, table: Table, schema: Schema) -> Table:
    place, cost = (column.name for column in schema.columns[1:])
    rows: list[dict[float, float]] = [{} for _ in range(len(fleet))]
    for index, unit in enumerate(places_of(table, "unit", fleet["unit"])):
        at, amount = table[place][index], table[cost][index]
        if rows[unit].setdefault(at, amount) != amount:
            table.refuse(index, f"unit {fleet['unit'][unit]} has a second cost at {at:g}")
        if len(rows[unit]) > _limits.POINTS:
            table.refuse(index, f"a unit may have at most {_limits.POINTS} rows")
    for unit, row in enumerate(rows):
        if schema is CURVES and len(row) == 1 and fleet["min_mw"][unit] < fleet["max_mw"][unit]:
            fleet.refuse(unit, f"its curve in {table.source} needs a second point")
        if schema is CURVES and not row and not {"cost_linear", "heat_rate"} & set(fleet.headers):
            fleet.refuse(unit, f"the unit has no cost_linear, and no curve in {table.source}")
    if schema is CURVES and cost not in table.factors and table[cost].sum() < table[place].sum():
        doubt = f"{table.headers[cost]} in {table.source} is taken as the cost of a whole hour"
        fleet = fleet.with_caveat(
            f"{doubt}, but looks like one per MWh; if it is not, put ($/h) in its header"
        )
    places = list_column([sorted(row) for row in rows])
    costs = list_column([[row[at] for at in sorted(row)] for row in rows])
    return fleet.with_columns(**{place: places, cost: costs})


def with_details(fleet: Table, hours: Table, further: dict[str, Table], period_h: float) -> Table:
    """Add the cost curves, start-up tiers and hourly limits to the units table."""
    for given in further.values():
        for name in ("curve_mw", "hourly_min_mw", "hourly_max_mw"):
            _refuse_shares(given, name, fleet["max_mw"].max() / 10)
    for schema in (CURVES, TIERS):
        if schema.name in further:
            fleet = _with_lists(fleet, further[schema.name], schema)
    fleet, available = hours_available(fleet, hours, period_h)
    limits = {"hourly_min_mw": 0.0 * available, "hourly_max_mw": np.where(available, np.inf, 0)}
    if (table := further.get(AVAILABILITY.name)) is not None:
        if not {*limits, "in_service"} & set(table.columns):
            wanted = "hourly_max_mw, hourly_min_mw or in_service"
            raise InputError(f"{table.source}: add a column {wanted}")
        header = table.headers.get("hourly_max_mw", "")
        of_outages = re.search(r"(?i)(outage|derat)[^/\\]*$", table.source)
        if key(header).startswith("capacity") and of_outages:
            raise InputError(
                f"{table.source}: {header} may be what is lost or what is left; give what is "
                "left, and call it hourly_max_mw"
            )
        named = places_of(table, "unit", fleet["unit"]), places_of(table, "hour", hours["hour"])
        for index, cell in enumerate(zip(*named, strict=True)):
            for name, tighter in zip(limits, (np.fmax, np.fmin), strict=True):
                if name in table:
                    limits[name][cell] = tighter(limits[name][cell], table[name][index])
            if "in_service" in table and not table["in_service"][index]:
                limits["hourly_max_mw"][cell] = 0
    if limits["hourly_min_mw"].any():
        fleet = fleet.with_columns(hourly_min_mw=limits["hourly_min_mw"])
    if np.isfinite(limits["hourly_max_mw"]).any():
        fleet = fleet.with_columns(hourly_max_mw=limits["hourly_max_mw"])
    return fleet

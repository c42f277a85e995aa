"""Read the units and hours of a commitment case, and convert them to the model's arguments."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np

from jaxpso._account import power, record_totals
from jaxpso._errors import InputError
from jaxpso._text import Caveat, counted, listing, printable
from jaxpso.cases import _limits
from jaxpso.cases import _unit_details as details
from jaxpso.cases import _unit_sites as site_tables
from jaxpso.cases._files import as_path, decode, read_bytes
from jaxpso.cases._heat_curves import has_heat_curves, read_heat_curves
from jaxpso.cases._named_rows import check_same_unit, in_service, with_copies, with_names
from jaxpso.cases._periods import in_period_order, periods_in_words
from jaxpso.cases._pglib import is_pglib, read_pglib
from jaxpso.cases._pypsa import has_lines, is_pypsa_fleet, read_commitment
from jaxpso.cases._reading import Reading, ReadingOptions, column_option, combine, which_status
from jaxpso.cases._tables._body import all_or_faults
from jaxpso.cases._tables._schema import Table, key
from jaxpso.cases._tables._source import Source
from jaxpso.cases._unit_columns import HOURS, HOURS_WITHOUT_DEMAND, PRICED_UNITS, UNITS

_SCHEMAS = UNITS, HOURS, *details.TABLES, *site_tables.TABLES
_MINIMUM_TIMES = ("min_up_h", "min_down_h")
_HOT_COLD = ("start_hot", "start_cold", "cold_after_h")
_EXPONENTIAL = ("start_fixed", "start_cooling", "start_tau_h")


class UnitTables(NamedTuple):
    """A unit commitment case as columns. The problem checks whether it is feasible."""

    name: str
    units: Table
    """The column unit, and arguments of `UnitCommitment`."""
    hours: Table
    """The columns hour, demand_mw and reserve_mw, any renewable power, and period_h if not 1."""
    notes: tuple[str, ...]
    sites: Mapping[str, Table]
    """Any stores, and demand or renewable power by bus, as `with_sites` gives them."""
    has_lines: bool = False
    """Whether the case can also be read as its own grid."""


def read_unit_tables(
    case: Any,
    reading: Reading | None = None,
    reserve_percent: float | None = None,
    period_h: float | None = None,
    **options: Unpack[ReadingOptions],
) -> UnitTables:
    """Read a built-in name, a folder, a workbook, a file, or {"units": ..., "hours": ...}.

    `reserve_percent` replaces the case's reserve. `period_h` is for a case that does not say how
    long its periods are.
    """
    reading = combine(reading, options)
    if is_pglib(case):
        tables = UnitTables(*read_pglib(case, reading, period_h or 1.0))
    else:
        tables, period_h = _from_tables(case, reading, reserve_percent is None, period_h)
    hours = tables.hours
    if period_h not in (None, 1):
        hours = hours.with_columns(period_h=np.full(len(hours), period_h))
    if reserve_percent is not None:
        reserve = hours["demand_mw"] * reserve_percent / 100
        hours = hours.with_columns(reserve_mw=reserve, reserve_percent=None)
    size = f"{counted(len(tables.units), 'unit')}, {power(tables.units['max_mw'].sum())}"
    if stores := tables.sites.get("storage"):
        size += f"; {counted(len(stores), 'store')}, {power(stores['energy_mwh'].sum(), 'MWh')}"
    periods = periods_in_words(len(hours), period_h or 1)
    record_totals(f"{size}; {periods}, peak demand {power(hours['demand_mw'].max())}")
    return tables._replace(hours=hours)


def is_commitment(case: Any, reading: Reading) -> bool:
    """Tell a PGLib-UC file, or a PyPSA folder without a network, from a grid."""
    if (path := as_path(case)) is None:
        return is_pglib(case)
    if is_pglib(case):
        data = read_bytes(path, _limits.FILE_BYTES)
        return '"thermal_generators"' in decode(data, printable(path), reading.encoding)[0]
    if not path.is_dir():
        return False
    source = Source(case, Reading(encoding=reading.encoding), (UNITS, HOURS))
    networked = reading.tables or {"lines", "transformers"} & set(source.titles)
    return not networked and is_pypsa_fleet(source)


def _from_tables(
    case: Any, reading: Reading, own_reserve: bool, period_h: float | None
) -> tuple[UnitTables, float]:
    source = Source(case, reading, _SCHEMAS)
    further = details.read_optional(source, source.schemas[2:])
    sites: dict[str, Table] = {}
    if pypsa := is_pypsa_fleet(source):
        rounding, (fleet, hours, period_h, sites) = False, read_commitment(source, period_h)
    else:
        schema = HOURS_WITHOUT_DEMAND if site_tables.BUS_DEMAND.name in further else HOURS
        (fleet, rounding), (hours, period_h) = all_or_faults(
            lambda: _read_fleet(source, priced=details.CURVES.name in further),
            lambda: in_period_order(source.read(schema), period_h),
        )
    hours, fleet = _as_powers(hours, period_h), _with_times(fleet, period_h, rounding)
    fleet = _with_minimum(with_names(fleet, "unit"))
    fleet = details.with_details(fleet, hours, further, period_h)
    fleet = _with_start_cost(with_copies(in_service(fleet, "unit"), "unit"))
    fleet = details.with_ramps(_with_initial_state(fleet), period_h)
    powers = [(fleet, name) for name in ("min_mw", "max_mw", "initial_mw")]
    powers += [(hours, column.name) for column in HOURS.columns if "mw" in column.units]
    powers += [(fleet, n) for n in ("ramp_mw_per_h", *details.LIMITS) if n not in fleet.factors]
    powers += [(t, name) for t in further.values() for name in t.columns if name.endswith("_mw")]
    check_same_unit("MW", *powers, (fleet, "cost_linear"), (fleet, "cost_quadratic"))
    hours, given = site_tables.with_sites(details.with_renewables(hours), further)
    sites |= given
    if own_reserve:
        hours = _with_reserve(hours)
    fleet = _with_cost_order(_with_finite_maximum(fleet, hours, sites))
    if source.built_in and (copies := source.built_in.copies) > 1:
        if fleet.source.startswith(f"{source.name}/"):
            fleet = fleet.take(np.tile(np.arange(len(fleet)), copies))
            fleet = with_names(fleet.with_columns(unit=None), "unit")
        if hours.source.startswith(f"{source.name}/"):
            scaled = {k: copies * hours[k] for k in ("demand_mw", "reserve_mw") if k in hours}
            hours = hours.with_columns(**scaled)
    notes = source.finish(fleet, hours, *(further | sites).values())
    networked = pypsa and has_lines(source)
    return UnitTables(source.name, fleet, hours, notes, sites, networked), period_h


def _read_fleet(source: Source, priced: bool) -> tuple[Table, bool]:
    """Return the units, and whether they have RTS-GMLC's layout. `priced` means by curves."""
    sheet = source.sheet(schema := PRICED_UNITS if priced else UNITS)
    heat = not priced and has_heat_curves(source, sheet)
    fleet = read_heat_curves(source, sheet) if heat else source.read(schema, sheet)
    return details.with_fuel_cost(with_names(fleet, "unit"), priced or heat), heat


def _with_finite_maximum(fleet: Table, hours: Table, sites: Mapping[str, Table]) -> Table:
    """Replace an infinite maximum output by one that can never bind."""
    if not (endless := np.isinf(fleet["max_mw"])).any():
        return fleet
    cause = "its least output is a share of a capacity that has no limit"
    fleet.refuse_any(np.isinf(fleet["min_mw"]), cause)
    most = hours["demand_mw"].max() + np.max(hours.get("reserve_mw", 0))
    if stores := sites.get("storage"):
        most += np.fmax(stores["power_mw"], stores.get("charge_mw", 0)).sum()
    most = np.ceil(2 * most)  # which leaves room for a reserve that is given later
    fleet = fleet.noting(f"{listing(fleet['unit'][endless])} has no limit, so gets {power(most)}")
    max_mw = np.where(endless, np.fmax(most, fleet["min_mw"]), fleet["max_mw"])
    return fleet.with_columns(max_mw=max_mw)


def _as_powers(hours: Table, period_h: float) -> Table:
    """Turn the energy of each period, as under "Load (MWh)", into its mean power."""
    energies = [n for n, header in hours.headers.items() if re.search("[kmg]wh$", key(header))]
    return hours.with_columns(**{n: hours[n] / period_h for n in energies if n in hours})


def _with_times(table: Table, period_h: float, rounding: bool) -> Table:
    """Require whole hours in an hourly case. A minimum time that is not given is one period."""
    for name in _MINIMUM_TIMES:
        if period_h != 1 and f"{name} = 1" in table.assumed:
            assumed = (a if a != f"{name} = 1" else f"{name} = {period_h:g}" for a in table.assumed)
            table = replace(table, assumed=tuple(assumed))
            table = table.with_columns(**{name: table[name] * period_h})
    for name in (*_MINIMUM_TIMES, "initial_h", "cold_after_h", "cold_extra_h"):
        if period_h == 1 and name in table:
            hours = table[name].round(9)
            for index in np.flatnonzero(hours % 1)[:1]:
                if not (rounding and name in _MINIMUM_TIMES):
                    written = hours[index] / table.factors.get(name, 1)
                    given = f"{table.headers[name]} is '{written:g}'"
                    table.refuse(index, f"{given}, which is not whole, as {name} must be")
                table = table.noting("minimum times are rounded up to whole hours")
            table = table.with_columns(**{name: np.ceil(hours).astype(np.int64)})
    return table


def _with_minimum(table: Table) -> Table:
    """Bring the least output into MW. Figures up to 1 without a unit are shares of max_mw."""
    if {"min_mw", "min_percent"} <= set(table.headers):
        raise InputError(f"{table.source}: give min_mw or min_percent, not both")
    name = "min_percent" if "min_percent" in table else "min_mw"
    least, bare = table[name], name in table.headers and name not in table.factors
    shares = bare and 0 < least.max() <= 1
    if name == "min_mw":
        if not shares or table["max_mw"][least > 0].max() <= 10:
            return table
        shares = bool((least % 1).any())
        taken = "shares of the capacity; put (MW)" if shares else "MW; for shares put (pu)"
        doubt = f"{table.headers[name]} is taken as {taken} in its header otherwise"
        table = table.with_caveat(doubt)
        if not shares:
            return table
    table = replace(table, assumed=tuple(a for a in table.assumed if not a.startswith("min_mw")))
    most = np.where(least > 0, table["max_mw"], 0)
    return table.with_columns(min_mw=most * least / (1 if shares else 100), min_percent=None)


def _with_cost_order(table: Table) -> Table:
    """Warn if the constant and the quadratic cost coefficient seem to be swapped."""
    fixed, quadratic = table["cost_fixed"], table["cost_quadratic"]
    # A real unit's marginal cost does not grow twentyfold from no load to full load.
    steep = quadratic * table["max_mw"] > 10 * abs(table["cost_linear"])
    if "cost_fixed" not in table.headers or (steep & (quadratic > fixed)).mean() <= 0.5:
        return table
    first, second = table.headers["cost_fixed"], table.headers["cost_quadratic"]
    return table.with_caveat(
        f"{first} and {second} look swapped: cost_fixed is typically {np.median(fixed):g} and "
        f"cost_quadratic {np.median(quadratic):g}, where the opposite is usual"
    )


def _with_start_cost(table: Table) -> Table:
    """Convert the start-up costs to the hot and cold form, or check the exponential form."""
    if "cold_extra_h" in table:
        if "cold_after_h" in table:
            raise InputError(f"{table.source}: give cold_after_h or cold_extra_h, not both")
        after = table["min_down_h"] + table["cold_extra_h"]
        table = table.with_columns(cold_after_h=after, cold_extra_h=None)
    forms = (("start_cost",), _HOT_COLD, _EXPONENTIAL)
    used = [form for form in forms if any(name in table for name in form)]
    if len(used) > 1:
        first, second = (next(name for name in form if name in table) for form in used[:2])
        raise InputError(
            f"{table.source}: {first} and {second} belong to different forms of start-up cost; "
            f"drop one form, as with {column_option(**{first: ''})}"
        )
    if used and (missing := [name for name in used[0] if name not in table]):
        option = column_option(**{missing[0]: "HEADER"})
        raise InputError(
            f"{table.source}: this form of start-up cost needs {', '.join(used[0])}; add "
            f"{missing[0]}, or point to it with {option}. One cost for "
            "every start is called start_cost"
        )
    if used == [_EXPONENTIAL]:
        idle = table["start_tau_h"] == 0
        table.refuse_any(idle & (table["start_cooling"] != 0), "start_tau_h must be above 0")
        return table.with_columns(start_tau_h=np.where(idle, 1.0, table["start_tau_h"]))
    if used == [_HOT_COLD]:
        return table
    cost = table["start_cost"] if used else np.zeros(len(table))
    never = np.zeros(len(table), dtype=np.int64)
    table = table if used or "tier_cost" in table else table.assuming("free starts")
    return table.with_columns(start_cost=None, start_hot=cost, start_cold=cost, cold_after_h=never)


def _with_initial_state(table: Table) -> Table:
    """Set initial_h. Without hours, a running unit may stop at once, and any other is cold."""
    running, table = table.get("initial_on"), table.with_columns(initial_on=None)
    if "initial_h" not in table:
        cold = table["cold_after_h"] + 1 if "cold_after_h" in table else 40 * table["start_tau_h"]
        off = np.maximum(np.ceil(cold).astype(np.int64), table["min_down_h"])
        if "tier_after_h" in table:
            off = np.maximum(off, np.ceil([max(t, default=0) for t in table["tier_after_h"]]))
        on = np.maximum(table["min_up_h"], 1)
        if running is not None:
            note = f"{table.headers['initial_on']} gives no hours, so units that are on are free "
            note += "to stop, and the others cold; give initial_h to have it otherwise"
            table = table.noting(Caveat(note) if (np.where(running, on, off) > 1).any() else note)
        elif "initial_mw" in table:
            running = table["initial_mw"] > 0
            table = table.assuming("units with an initial output free to stop, the others cold")
        else:
            table = table.assuming("units off and cold before the first hour")
        hours = -off if running is None else np.where(running, on, -off)
        return table.with_columns(initial_h=hours)
    hours, header = table["initial_h"], table.headers["initial_h"]
    status = f", or {which_status(header[1:-1])}" * bool(np.isin(hours, (0, 1)).all())
    table.refuse_any(
        hours == 0,
        f"{header} is 0, but initial_h counts the hours that the unit has been on (8) or "
        f"off (-5) before the first hour; give those{status}",
    )
    if (hours == 1).all() and key(header) == "status":
        table.refuse(
            0,
            f"{header} is 1 throughout, which may only mean in service; call it initial_h if "
            f"each unit has been on for an hour{status}",
        )
    if running is not None:  # it gives the sign
        return table.with_columns(initial_h=np.where(running, abs(hours), -abs(hours)))
    if (abs(hours) == 1).all() and "initial_h" not in table.factors and "stat" in key(header):
        return table.noting(f"{header} is read as hours: each unit has been on or off for one")
    return table


def _with_reserve(table: Table) -> Table:
    demand = table["demand_mw"]
    if "reserve_percent" in table:
        if "reserve_mw" in table:
            raise InputError(
                f"{table.source}: the reserve is given in MW and as a percentage; drop one with "
                f"{column_option(reserve_mw='')} or {column_option(reserve_percent='')}"
            )
        share = table["reserve_percent"]
        if 0 < share.max() < 1:
            table = table.noting(f"the reserve is at most {share.max():g} %; write 10 for a tenth")
        return table.with_columns(reserve_mw=demand * share / 100, reserve_percent=None)
    if "reserve_mw" not in table:
        return table.with_columns(reserve_mw=0 * demand).assuming("no reserve")
    reserve, header = table["reserve_mw"], table.headers["reserve_mw"]
    if "reserve_mw" not in table.factors and reserve.max() > 0:
        if reserve.max() < min(1, demand.max() / 100):
            table.refuse(
                0,
                f"{header} is {reserve[0]:g}, which looks like a share of demand; write it as "
                f"{100 * reserve[0]:g}%, or put (MW) in the header",
            )
        if np.ptp(reserve) == 0 and reserve[0] <= 30:
            return table.noting(f"{header} is taken as MW; for a percentage put (%) in the header")
    return table

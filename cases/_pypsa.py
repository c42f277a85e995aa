"""Read a PyPSA export, as a CSV folder or a workbook, as the units and hours of a commitment.

PyPSA keeps a quantity that varies in time in a table of its own, such as `loads-p_set`, with a
column for each component. The grid reader shares `component` and `time_series`.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from jaxpso._errors import InputError
from jaxpso._text import Caveat, listing
from jaxpso.cases import _limits
from jaxpso.cases._named_rows import with_names
from jaxpso.cases._periods import in_period_order
from jaxpso.cases._tables._exported import export_schema, has_table, read_exported
from jaxpso.cases._tables._header import Header, Match
from jaxpso.cases._tables._schema import Column, Part, Schema, Table
from jaxpso.cases._tables._source import Source
from jaxpso.cases._tables._times import times_of
from jaxpso.cases._tables._unused import ignored
from jaxpso.cases._unit_sites import BUS_DEMAND, RENEWABLES, STORAGE
from jaxpso.problems.grid import as_name

Power = NDArray[np.float64]

OUTPUTS = (
    r"network|meta|crs|carriers|shapes|sub_networks|buses-.*"
    r"|\w+-([pq]\d?|mu_\w+|status|start_up|shut_down|state_of_charge|e|spill|p_dispatch|p_store)"
)
"""The tables of an export that hold results or labels."""

_DEFAULTS: dict[float | str, str] = {  # PyPSA's, with the columns that have each
    0.0: "p_nom p_min_pu q_set s_nom phase_shift g state_of_charge_initial marginal_cost "
    "marginal_cost_quadratic stand_by_cost start_up_cost shut_down_cost min_up_time min_down_time "
    "down_time_before",
    1.0: "p_max_pu s_max_pu sign tap_ratio up_time_before max_hours efficiency_store "
    "efficiency_dispatch objective weightings stores",
    math.nan: "p_set p_init x v_nom ramp_limit_up ramp_limit_down ramp_limit_start_up "
    "ramp_limit_shut_down",
    "": "control type snapshot",
}
_PLANNING = (
    "control|carrier|type|pnom(opt|min|max)|buildyear|lifetime|(capital|overnight|fom)cost"
    "|discountrate|efficiency|weight|qset"
)
_TINY_MW = 1e-9  # PyPSA lets a unit stay on at a maximum of 0, which for us means out of service


def component(
    names: str, columns: str, harmless: str, part: Part = "", **own: float | str
) -> Schema:
    """Describe one of PyPSA's tables. `own` are columns whose defaults are special to it."""
    usual = {name: value for value, names in _DEFAULTS.items() for name in names.split()}
    defaults = {name: usual[name] for name in columns.split()} | {"active": True} | own
    return export_schema(names, harmless, part, **defaults)


_GENERATORS = component(
    "name bus",
    "p_nom p_min_pu p_max_pu p_set p_init marginal_cost marginal_cost_quadratic stand_by_cost "
    "start_up_cost shut_down_cost min_up_time min_down_time up_time_before down_time_before "
    "ramp_limit_up ramp_limit_down ramp_limit_start_up ramp_limit_shut_down",
    _PLANNING,
    committable=False,
)
_LOADS = component("name", "", "qset|carrier|type", bus="", p_set=0.0, sign=-1.0)
_SNAPSHOTS = component("", "snapshot objective weightings stores", "|generators")
_STORAGE_UNITS = component(
    "name bus",
    "p_nom p_max_pu max_hours efficiency_store efficiency_dispatch state_of_charge_initial",
    _PLANNING,
    p_min_pu=-1.0,
    cyclic_state_of_charge=False,
)


def time_series(source: Source, table: Table, kind: str, column: str) -> NDArray[np.float64]:
    """Return (snapshots, components) values: the series where there is one, else the constant."""
    name = f"{kind}-{column}"
    constant = table[column] if column in table else np.full(len(table), math.nan)
    if name not in source.titles:
        return constant[None]
    sheet = source.take(source.titles[name], source.schemas[0])
    places = {component: place for place, component in enumerate(table["name"])}
    tops = [i for i, row in enumerate(sheet.rows[:20]) if places.keys() & map(as_name, row)]
    if not tops:
        raise InputError(f"{sheet.source}: no header names one of the {kind}")
    header = Header.at(sheet, tops[0])
    blank = math.nan if kind == "generators" else None  # a set point may be left open
    columns = []
    for position, text in enumerate(header.texts):
        if text and (position or as_name(text) in places) and text != "snapshot":
            if as_name(text) not in places:
                raise InputError(f"{header.where}: {header.label(position)} is not in {kind}")
            columns.append(Column(str(places[as_name(text)]), "number", column, blank=blank))
            header.matches[columns[-1].name] = Match(position, "")
    schema = Schema(name, "", tuple(columns), _limits.HOURS, harmless=".*")
    series = source.read(schema, sheet, header)
    values = np.tile(constant, (len(series), 1))
    for place, numbers in series.columns.items():
        values[:, int(place)] = np.where(np.isnan(numbers), constant[int(place)], numbers)
    return values


def is_pypsa_fleet(source: Source) -> bool:
    chosen = source.reading.columns or any(map(source.schemas[0].is_called, source.reading.tables))
    return not chosen and has_table(source, "generators", "name", "bus", "p_nom")


def has_lines(source: Source, *titles: str) -> bool:
    """Whether there are branches, under PyPSA's titles or under one of these."""
    titles += ("lines", "transformers")
    return any(has_table(source, title, "name", "bus0", "bus1") for title in titles)


def read_commitment(
    source: Source, period_h: float | None
) -> tuple[Table, Table, float, dict[str, Table]]:
    """Return the units, the hours, the length of a period, and the tables of `with_sites`.

    Free generators whose limits vary in time are renewables.
    """
    if networked := has_lines(source):  # these are for the grid's reader
        source.set_aside(r"(lines|transformers|links)(-.*)?|\w+_types|shunt_impedances")
    source.set_aside(f"{OUTPUTS}|buses" + r"|loads.*|snapshots" * bool(source.reading.tables))
    table = read_exported(source, "generators", _GENERATORS)
    if table is None:
        raise InputError(f"{source.name}: there are no generators")
    loads = None if source.reading.tables else read_exported(source, "loads", _LOADS)
    sites, weight = _read_stores(source), 1.0
    if loads is None:
        hours = source.read(source.schemas[1])
        hours, period_h = in_period_order(hours.with_columns(place=np.arange(len(hours))), period_h)
    else:
        demand = time_series(source, loads, "loads", "p_set") * (-loads["sign"] * loads["active"])
        hours, own_h, weight = _read_snapshots(source, loads, demand.sum(axis=1), period_h)
        period_h = period_h or own_h
        if "bus" in loads:
            demand = np.broadcast_to(demand, (len(hours), len(loads))).T
            by_load = replace(loads, columns={"bus": loads["bus"], "demand_mw": demand}, notes=())
            sites[BUS_DEMAND.name] = by_load.take(loads["active"])
    table = _with_cost_series(source, table)
    names = "p_min_pu", "p_max_pu", "p_set"
    limits = [time_series(source, table, "generators", name) for name in names]
    for series in limits:
        if len(series) not in (1, len(hours)):
            cause = f"there are {len(hours)} hours, but the generators' limits have {len(series)}"
            raise InputError(f"{source.name}: {cause}")
    shape = len(hours), len(table)
    limits[:2] = (share * np.where(share == 0, 0, table["p_nom"]) for share in limits[:2])
    order = hours.get("place", slice(None))
    low, high, fixed = (np.broadcast_to(series, shape).T[:, order] for series in limits)
    hours = hours.with_columns(place=None)
    always_on = table["active"] & ~table["committable"]
    for unit, hour in np.argwhere((low > high) & always_on[:, None]):
        table.refuse(unit, f"p_min_pu is above p_max_pu in hour {hours['hour'][hour]}")

    most = high.max(axis=1)
    table, low, high = _with_set_points(source, table, low, high, fixed)
    period_h = period_h or 1.0
    fleet = _as_units(table, low.min(axis=1), np.fmax(most, high.max(axis=1)), weight, period_h)
    fleet = _with_ramps(fleet, table, period_h)
    buses = [b for t in (table, loads) if t and "bus" in t for b in t["bus"][t["active"]]]
    if len(set(buses)) > 1 and not networked:
        one = f"read as one bus, without a network: {listing(dict.fromkeys(buses))}"
        fleet = fleet.with_caveat(one)
    varies = (low != low[:, :1]).any(axis=1) | (high != high[:, :1]).any(axis=1)
    free = (table["marginal_cost"] == 0) & (table["marginal_cost_quadratic"] == 0)
    free &= np.isnan(table["ramp_limit_up"]) & np.isnan(table["ramp_limit_down"])
    renewable = varies & free & always_on & (low.min(axis=1) >= 0)
    renewable &= np.isfinite(table["p_nom"])
    renewable &= (table["active"] & ~renewable).any()  # a case needs a unit
    if ((varies | (high[:, 0] != most)) & ~renewable & table["active"]).any():
        fleet = fleet.with_columns(hourly_min_mw=low, hourly_max_mw=np.maximum(high, _TINY_MW))
    if renewable.any():
        fleet = fleet.noting(f"taken as renewables: {listing(table['name'][renewable])}")
        totals = {"renewable_min_mw": low[renewable], "renewable_max_mw": high[renewable]}
        if totals.keys().isdisjoint(hours.columns):
            plants = replace(table.take(renewable), notes=(), assumed=())
            sites[RENEWABLES.name] = replace(plants, columns={"bus": plants["bus"], **totals})
        sums = {name: mw.sum(axis=0) + hours.get(name, 0) for name, mw in totals.items()}
        hours = hours.with_columns(**sums)
    return fleet.take(~renewable), hours, period_h, sites


def _with_cost_series(source: Source, table: Table) -> Table:
    """Replace each cost that varies in time by its mean, with a caveat."""
    for name in (name for name in table.columns if "cost" in name):
        series = time_series(source, table, "generators", name)
        varies = (series != series[0]).any(axis=0)
        table = table.with_columns(**{name: np.where(varies, series.mean(axis=0), series[0])})
        if (varies := varies & table["active"]).any():
            what = f"how generators-{name} varies for {listing(table['name'][varies])}"
            table = table.noting(ignored(f"{what}; its mean is used"))
    return table


def _with_set_points(
    source: Source, table: Table, low: Power, high: Power, fixed: Power
) -> tuple[Table, Power, Power]:
    """Hold each generator at its p_set, as PyPSA does since version 1."""
    held = ~np.isnan(fixed) & table["active"][:, None]
    if not held.any():
        return table, low, high
    network = read_exported(source, "network", export_schema("", ".*", pypsa_version=""))
    if network and str(network.get("pypsa_version", "1")[0]).startswith("0"):
        return table.noting(ignored("p_set, which PyPSA before 1.0 may not apply")), low, high
    may_stop = table["committable"][:, None]
    conflict = held & ((fixed > high) | np.where(may_stop, fixed != 0, fixed < low))
    if (odd := conflict.any(axis=1)).any():
        doubt = f"{listing(table['name'][odd])} gives p_set if it runs, but PyPSA would also make"
        table = table.with_caveat(f"{doubt} it run, or find that p_set breaks its limits")
    idle = held & may_stop & (fixed == 0)  # below its least output, a unit is out of service
    return table, np.where(held & ~idle, fixed, low), np.where(held, fixed, high)


def _read_stores(source: Source) -> dict[str, Table]:
    """Read the storage units. Our level is the energy still usable, so charging has all losses."""
    table = read_exported(source, "storage_units", _STORAGE_UNITS)
    if table is None or not table["active"].any():
        return {}
    table = table.take(table["active"])
    cyclic, initial = table["cyclic_state_of_charge"], table["state_of_charge_initial"]
    if (charged := ~cyclic & (initial > 0)).any():
        doubt = f"PyPSA would let {listing(table['name'][charged])} end empty"
        table = table.with_caveat(f"{doubt}; here a store ends with what it began with")
    columns = {
        "store": table["name"],
        "bus": table["bus"],
        "power_mw": table["p_nom"] * table["p_max_pu"],
        "energy_mwh": table["p_nom"] * table["max_hours"] * table["efficiency_dispatch"],
        "efficiency": table["efficiency_store"] * table["efficiency_dispatch"],
        "charge_mw": table["p_nom"] * -table["p_min_pu"],
        "initial_mwh": np.where(cyclic, np.nan, initial * table["efficiency_dispatch"]),
    }
    return {STORAGE.name: replace(table, columns=columns, assumed=())}


def _with_ramps(fleet: Table, table: Table, period_h: float) -> Table:
    """Add the ramp limits. As in PyPSA, a missing one is p_nom, also at a start or a stop."""
    ways = "up", "down", "start_up", "shut_down"
    given = np.array([table[f"ramp_limit_{way}"] for way in ways])
    given[2:, ~table["committable"]] = np.nan
    up, down, start, stop = shares = np.where(np.isnan(given), 1, given)
    if not (shares[:, table["active"]] < 1).any():
        return fleet
    limits = np.where(np.isnan(given), np.inf, shares * table["p_nom"])
    limits[:2] /= period_h
    names = "ramp_up_mw", "ramp_down_mw", "startup_mw", "shutdown_mw"
    initial = np.where(fleet["initial_h"] > 0, table["p_init"], np.nan)
    fleet = fleet.with_columns(**dict(zip(names, limits, strict=True)), initial_mw=initial)
    # PyPSA's ramp-up constraint also binds at a stop, and its ramp-down constraint at a start.
    floor = np.maximum(start - up, stop - down) * table["p_nom"]
    if (odd := table["committable"] & table["active"] & (floor > fleet["min_mw"] + 1e-9)).any():
        return fleet.with_caveat(
            f"PyPSA would also keep {listing(table['name'][odd])} above p_min_pu next to a "
            "start or a stop, since ramp_limit_start_up exceeds ramp_limit_up by more than "
            "that, or the same downwards; here they may run at p_min_pu"
        )
    return fleet


def _as_units(table: Table, min_mw: Power, max_mw: Power, weight: float, period_h: float) -> Table:
    """Convert generators to units. `weight` scales only the running costs, as in PyPSA."""
    free = table["committable"]  # the others always run
    hours = {}
    for name in ("min_up_time", "min_down_time", "up_time_before", "down_time_before"):
        for index in np.flatnonzero((table[name] % 1 != 0) | (table[name] < 0))[:1]:
            table.refuse(index, f"{name} is {table[name][index]:g}, not a count of snapshots")
        hours[name] = table[name].astype(np.int64) * free
    # down_time_before overrules up_time_before, and only above 0 does it hold a unit off.
    off = np.where(hours["down_time_before"] > 0, hours["down_time_before"], hours["min_down_time"])
    on = np.where(free, hours["up_time_before"] * (hours["down_time_before"] == 0), 1)
    columns = {
        "unit": table["name"],
        "min_mw": min_mw,
        "max_mw": max_mw,
        "cost_fixed": table["stand_by_cost"] * free * weight,
        "cost_linear": table["marginal_cost"] * weight,
        "cost_quadratic": table["marginal_cost_quadratic"] * weight,
        "min_up_h": np.maximum(hours["min_up_time"], 1) * period_h,
        "min_down_h": np.maximum(hours["min_down_time"], 1) * period_h,
        "initial_h": np.where(on > 0, on, -np.maximum(off, 1)) * period_h,
        "start_cost": table["start_up_cost"] * free,
        "shutdown_cost": table["shut_down_cost"] * free,
        "must_run": ~free,
        "bus": table["bus"],
        "in_service": table["active"],
    }
    return replace(table, columns=columns, headers={"initial_h": "'up_time_before'"})


def _read_snapshots(
    source: Source, loads: Table, demand: Power, period_h: float | None
) -> tuple[Table, float, float]:
    """Return our hours, the length of a snapshot, and how many times its running costs count.

    As in PyPSA, that length is the snapshots' weighting for stores, however far apart they are.
    """
    snapshots = read_exported(source, "snapshots", _SNAPSHOTS)
    if snapshots is None:
        rows = range(2, len(demand) + 2)
        hours = Table(source.name, {"demand_mw": demand}, rows, notes=loads.notes)
        return with_names(hours, "hour"), 1.0, 1.0
    if len(demand) not in (1, len(snapshots)):
        cause = f"{len(snapshots)} snapshots, but the loads have {len(demand)}"
        raise InputError(f"{snapshots.source}: {cause}")
    columns = {"demand_mw": np.resize(demand, len(snapshots)), "hour": snapshots.get("snapshot")}
    hours = Table(snapshots.source, {}, snapshots.rows, notes=loads.notes + snapshots.notes)
    hours = with_names(hours.with_columns(**columns), "hour")
    weights = snapshots["objective" if "objective" in snapshots.headers else "weightings"]
    lengths = snapshots["stores"] if "stores" in snapshots.headers else weights
    if any(np.ptp(each) > 0 or each[0] <= 0 for each in (weights, lengths)):
        return hours.noting(ignored("the weightings, which differ; each counts as 1")), 1, 1
    length, weight = float(lengths[0]), float(weights[0] / lengths[0])
    step = times_of(list(hours["hour"])).step
    if period_h is None and (length != 1 or step != 1):
        note = f"a snapshot is {60 * length:g} minutes long, by its weighting"
        apart = f"{note}, as in PyPSA, though the times are {60 * step:g} minutes apart"
        hours = hours.noting(note if abs(step - length) < 1e-3 or step == 1 else Caveat(apart))
    if weight != 1:
        hours = hours.noting(f"running costs count {weight:g} times, by the snapshots' weighting")
    return hours, length, weight

"""Read a PGLib-UC case from JSON, as the units and hours of a commitment."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from jaxpso._account import record_origin
from jaxpso._errors import InputError
from jaxpso._text import Caveat, listing, printable, quoted, sourced
from jaxpso.cases import _limits
from jaxpso.cases._files import as_path, decode, parse_json, read_bytes
from jaxpso.cases._reading import Reading, column_option, table_option
from jaxpso.cases._tables._body import is_clean
from jaxpso.cases._tables._schema import Table
from jaxpso.cases._tables._unused import ignored
from jaxpso.cases._unit_details import list_column
from jaxpso.cases._unit_sites import RENEWABLES, STORAGE
from jaxpso.problems.grid import BusName, as_name

_RENAMED = {
    "min_mw": "power_output_minimum",
    "max_mw": "power_output_maximum",
    "min_up_h": "time_up_minimum",
    "min_down_h": "time_down_minimum",
    "ramp_up_mw": "ramp_up_limit",
    "ramp_down_mw": "ramp_down_limit",
}
_ORIGINS = _RENAMED | {
    "initial_h": "unit_on_t0, time_up_t0, time_down_t0",
    "initial_mw": "power_output_t0",
    "must_run": "must_run",
    "startup_mw, shutdown_mw": "ramp_startup_limit, ramp_shutdown_limit",
    "curves": "piecewise_production",
    "tiers": "startup",
    "demand_mw, reserve_mw": "demand, reserves",
}


class _Object:
    """One JSON object. It names its place in messages, and records the keys that were not read."""

    def __init__(self, value: Any, where: str, others: list[_Object]) -> None:
        self.value, self.where, self.others = value, where, others
        if not isinstance(value, Mapping):
            self.refuse("this should be an object, in { }")
        self.unread = set(value) - {"name"}
        others.append(self)

    def refuse(self, cause: str) -> NoReturn:
        raise InputError(f"{self.where}: {cause}")

    def get(self, name: str) -> Any:
        if name not in self.value:
            self.refuse(f"{name} is missing")
        self.unread.discard(name)
        return self.value[name]

    def _checked(self, title: str, value: Any, least: float) -> float:
        if not isinstance(value, int | float) or not abs(value) < 1e15:
            self.refuse(f"{title} is {quoted(value)}, which is not a number")
        if value < least:
            self.refuse(f"{title} is {value:g}, below {least:g}")
        return float(value)

    def number(self, name: str, least: float = 0) -> float:
        return self._checked(name, self.get(name), least)

    def flag(self, name: str) -> bool:
        if (value := self.get(name)) not in (0, 1):
            self.refuse(f"{name} is {quoted(value)}; it should be 1 or 0")
        return bool(value)

    def bus(self) -> BusName:
        """Return the name of the bus, or "" if there is none."""
        value = self.get("bus") if "bus" in self.value else ""
        if isinstance(value, bool) or not isinstance(value, str | Real) or not is_clean(str(value)):
            self.refuse(f"bus is {quoted(value)}, which is not the name of a bus")
        return as_name(value)

    def series(self, name: str, hours: float) -> NDArray[np.float64]:
        if not isinstance(values := self.get(name), list) or len(values) != hours:
            self.refuse(f"{name} should be a list of {hours:g} numbers, one for each time period")
        numbered = enumerate(values, 1)
        return np.array([self._checked(f"{name} in hour {t}", value, 0) for t, value in numbered])

    def entries(self, name: str) -> list[_Object]:
        if not isinstance(values := self.get(name), list) or not 0 < len(values) <= _limits.POINTS:
            self.refuse(f"{name} should be a list of 1 to {_limits.POINTS} entries")
        where = f"{self.where}, {name}"
        return [_Object(value, f"{where} {k}", self.others) for k, value in enumerate(values, 1)]

    def members(self, name: str, kind: str = "generator") -> dict[str, _Object]:
        held = _Object(self.get(name), f"{self.where}, {name}", []).value
        _limits.check_count(self.where, len(held), _limits.UNITS, name)
        for key in held:
            if not (key and is_clean(key)):
                self.refuse(f"the name {quoted(key)} in {name} is empty or has a control character")
        where = f"{self.where}, {kind}"
        return {k: _Object(v, f"{where} {quoted(k)}", self.others) for k, v in held.items()}


def is_pglib(case: Any) -> bool:
    """Whether a case of commitment is to be read as JSON."""
    if isinstance(case, Mapping):
        return "thermal_generators" in case
    path = as_path(case)
    return path is not None and path.suffix.lower() == ".json" and path.is_file()


def _unit(unit: _Object, period_h: float) -> dict[str, Any]:
    row: dict[str, Any] = {ours: unit.number(theirs) for ours, theirs in _RENAMED.items()}
    on = unit.flag("unit_on_t0")
    up_h, down_h = unit.number("time_up_t0"), unit.number("time_down_t0")
    if not (up_h if on else down_h):
        unit.refuse(f"unit_on_t0 is {on:d}, but time_{'up' if on else 'down'}_t0 is 0")
    points, tiers = unit.entries("piecewise_production"), unit.entries("startup")
    mw, shutdown = [point.number("mw") for point in points], unit.number("ramp_shutdown_limit")
    ends = (mw[0], row["min_mw"]), (mw[-1], row["max_mw"])
    if not all(math.isclose(*pair, rel_tol=1e-4, abs_tol=1e-3) for pair in ends):
        unit.refuse(
            f"piecewise_production goes from {mw[0]:g} to {mw[-1]:g} MW, but the output from "
            f"{row['min_mw']:g} to {row['max_mw']:g} MW"
        )
    # In PGLib the ramps also hold across a start or a stop, counted from the least output.
    rise, fall = row["ramp_up_mw"] * period_h, row["ramp_down_mw"] * period_h
    return row | {
        "bus": unit.bus(),
        "initial_h": up_h if on else -down_h,
        "initial_mw": unit.number("power_output_t0"),
        "must_run": unit.flag("must_run"),
        "startup_mw": min(unit.number("ramp_startup_limit"), row["min_mw"] + rise),
        "shutdown_mw": min(shutdown, row["min_mw"] + fall),
        "shutdown_with_reserve_mw": shutdown,
        "curve_mw": mw,
        "curve_cost": [point.number("cost", -math.inf) for point in points],
        "tier_after_h": [tier.number("lag") for tier in tiers],
        "tier_cost": [tier.number("cost") for tier in tiers],
    }


def _may_start_early(row: dict[str, Any]) -> bool:
    return max(row["min_down_h"], 1) < row["tier_after_h"][0] and len(set(row["tier_cost"])) > 1


def _store(store: _Object) -> dict[str, Any]:
    row = {name: store.number(name) for name in ("power_mw", "energy_mwh")}
    for name, default in (("efficiency", 1.0), ("charge_mw", math.nan), ("initial_mwh", math.nan)):
        row[name] = store.number(name) if store.value.get(name) is not None else default
        store.unread.discard(name)
    return {"bus": store.bus(), **row}


def _renewable(plant: _Object, hours: float) -> dict[str, Any]:
    least, most = (plant.series(f"power_output_{end}imum", hours) for end in ("min", "max"))
    for t in np.flatnonzero(least > most)[:1]:
        plant.refuse(f"in hour {t + 1} the minimum, {least[t]:g}, is above the maximum")
    return {"bus": plant.bus(), "renewable_min_mw": least, "renewable_max_mw": most}


def _table(source: str, kind: str, rows: list[dict[str, Any]]) -> Table:
    columns: dict[str, NDArray[Any]] = {}
    for name, first in rows[0].items():
        values = [row[name] for row in rows]
        dtype = object if name in ("unit", "store", "bus") else None
        columns[name] = list_column(values) if isinstance(first, list) else np.array(values, dtype)
    if not any(bus != "" for bus in columns["bus"]) and kind != "renewable generator":
        del columns["bus"]
    return Table(source, columns, range(1, len(rows) + 1), line=kind)


def read_pglib(
    case: Any, reading: Reading, period_h: float
) -> tuple[str, Table, Table, tuple[str, ...], dict[str, Table]]:
    """Return the fields of `UnitTables`."""
    name, notes = "the case", ()
    if (path := as_path(case)) is not None:
        name = printable(path)
        text, notes = decode(read_bytes(path, _limits.TABLE_BYTES), name, reading.encoding)  # type: ignore[assignment]
        case = parse_json(text, name)
    if not (isinstance(case, Mapping) and is_pglib(case)):
        raise InputError(f"{name}: this is no PGLib-UC case, since it has no thermal_generators")
    if reading.tables or reading.columns:
        option = next(map(table_option, reading.tables), column_option(**reading.columns))
        raise InputError(
            f"{name}: {option} does not apply to JSON; `jaxpso template` writes it as tables"
        )
    top = _Object(case, name, [])
    count = top.number("time_periods", 1)
    _limits.check_count(name, int(count), _limits.HOURS, "time periods")
    demand = top.series("demand", count)
    hourly = {"hour": np.arange(1, len(demand) + 1).astype(object), "demand_mw": demand}
    hourly["reserve_mw"] = top.series("reserves", count) if "reserves" in case else 0 * demand
    sites = {}
    if "renewable_generators" in case and (plants := top.members("renewable_generators")):
        rows = [_renewable(plant, count) for plant in plants.values()]
        table = _table(name, "renewable generator", rows)
        hourly |= {n: np.sum(table[n], axis=0) for n in ("renewable_min_mw", "renewable_max_mw")}
        if any(bus != "" for bus in table["bus"]):
            sites[RENEWABLES.name] = table
    if "storage" in case and (stores := top.members("storage", "store")):
        rows = [{"store": key, **_store(store)} for key, store in stores.items()]
        sites[STORAGE.name] = _table(name, "store", rows)
    if not (units := top.members("thermal_generators")):
        top.refuse("there are no thermal_generators")
    rows = [{"unit": key, **_unit(unit, period_h)} for key, unit in units.items()]
    unread = sorted({quoted(key) for each in top.others for key in each.unread})
    own = [ignored(f"the field{'s' * (len(unread) > 1)} {listing(unread)}")] if unread else []
    if early := [row["unit"] for row in rows if _may_start_early(row)]:
        doubt = f"{listing(early)} may start before the first lag, which costs the first category"
        own.append(Caveat(f"{doubt} here; PGLib's model may charge the last"))
    for field, theirs in _ORIGINS.items():
        record_origin(name, field, theirs, "mw" if "mw" in field else "h" * field.endswith("_h"))
    fleet = _table(name, "thermal generator", rows)
    hours = Table(name, hourly, range(1, len(demand) + 1), line="time period")
    return name, fleet, hours, (*notes, *sourced(name, own)), sites

"""A case of PGLib-UC, from its JSON, as the units and hours of a commitment."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from jaxpso._errors import InputError
from jaxpso._text import listing, printable, quoted, sourced
from jaxpso.cases import _limits
from jaxpso.cases._files import as_path, decode, parse_json, read_bytes
from jaxpso.cases._reading import Reading, column_option, table_option
from jaxpso.cases._tables._body import is_clean
from jaxpso.cases._tables._schema import Table
from jaxpso.cases._tables._unused import ignored
from jaxpso.cases._unit_details import lists

_AS_THEY_ARE = {
    "min_mw": "power_output_minimum",
    "max_mw": "power_output_maximum",
    "min_up_h": "time_up_minimum",
    "min_down_h": "time_down_minimum",
    "ramp_up_mw": "ramp_up_limit",
    "ramp_down_mw": "ramp_down_limit",
}


class _Object:
    """One object of the file. Its messages name its place, and it knows what was not read."""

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

    def series(self, name: str, hours: float) -> NDArray[np.float64]:
        if not isinstance(values := self.get(name), list) or len(values) != hours:
            self.refuse(f"{name} should be a list of {hours:g} numbers, one for each time period")
        return np.array(
            [self._checked(f"{name} in hour {t}", v, 0) for t, v in enumerate(values, 1)]
        )

    def entries(self, name: str) -> list[_Object]:
        if not isinstance(values := self.get(name), list) or not 0 < len(values) <= _limits.POINTS:
            self.refuse(f"{name} should be a list of 1 to {_limits.POINTS} entries")
        return [
            _Object(v, f"{self.where}, {name} {k}", self.others) for k, v in enumerate(values, 1)
        ]

    def members(self, name: str) -> dict[str, _Object]:
        held = _Object(self.get(name), f"{self.where}, {name}", []).value
        _limits.check_count(self.where, len(held), _limits.UNITS, name)
        for key in held:
            if not (key and is_clean(key)):
                self.refuse(f"the name {quoted(key)} in {name} is empty or has a control character")
        return {
            k: _Object(v, f"{self.where}, generator {quoted(k)}", self.others)
            for k, v in held.items()
        }


def is_pglib(case: Any) -> bool:
    """Whether a case of commitment is to be read as JSON."""
    if isinstance(case, Mapping):
        return "thermal_generators" in case
    path = as_path(case)
    return path is not None and path.suffix.lower() == ".json" and path.is_file()


def _unit(unit: _Object) -> dict[str, Any]:
    row: dict[str, Any] = {ours: unit.number(theirs) for ours, theirs in _AS_THEY_ARE.items()}
    on, up_h, down_h = (
        unit.flag("unit_on_t0"),
        unit.number("time_up_t0"),
        unit.number("time_down_t0"),
    )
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
    return row | {
        "initial_h": up_h if on else -down_h,
        "initial_mw": unit.number("power_output_t0"),
        "must_run": unit.flag("must_run"),
        "startup_mw": min(unit.number("ramp_startup_limit"), row["min_mw"] + row["ramp_up_mw"]),
        "shutdown_mw": min(shutdown, row["min_mw"] + row["ramp_down_mw"]),
        "shutdown_with_reserve_mw": shutdown,
        "curve_mw": mw,
        "curve_cost": [point.number("cost", -math.inf) for point in points],
        "tier_after_h": [tier.number("lag") for tier in tiers],
        "tier_cost": [tier.number("cost") for tier in tiers],
    }


def read_pglib(case: Any, reading: Reading) -> tuple[str, Table, Table, tuple[str, ...]]:
    """Return the name, units, hours and notes. Renewable generators are added up."""
    name, notes = "the case", ()
    if (path := as_path(case)) is not None:
        name = printable(path)
        text, notes = decode(read_bytes(path, _limits.TABLE_BYTES), name, reading.encoding)  # type: ignore[assignment]
        case = parse_json(text, name)
    if not (isinstance(case, Mapping) and is_pglib(case)):
        raise InputError(f"{name}: this is no PGLib-UC case, since it has no thermal_generators")
    if options := [
        *map(table_option, reading.tables),
        *[column_option(**reading.columns)] * bool(reading.columns),
    ]:
        raise InputError(
            f"{name}: {options[0]} does not apply to JSON; `jaxpso template` writes it as tables"
        )
    top = _Object(case, name, [])
    count = top.number("time_periods", 1)
    _limits.check_count(name, int(count), _limits.HOURS, "time periods")
    hourly = {"demand_mw": top.series("demand", count)}
    hourly = {"hour": np.arange(1, int(count) + 1).astype(object), **hourly}
    hourly["reserve_mw"] = (
        top.series("reserves", count) if "reserves" in case else np.zeros(int(count))
    )
    plants = top.members("renewable_generators") if "renewable_generators" in case else {}
    for plant in plants.values():
        least, most = (plant.series(f"power_output_{end}imum", count) for end in ("min", "max"))
        for t in np.flatnonzero(least > most)[:1]:
            plant.refuse(f"in hour {t + 1} the minimum, {least[t]:g}, is above the maximum")
        hourly["renewable_min_mw"] = hourly.get("renewable_min_mw", 0) + least
        hourly["renewable_max_mw"] = hourly.get("renewable_max_mw", 0) + most
    if not (units := top.members("thermal_generators")):
        top.refuse("there are no thermal_generators")
    rows = [_unit(unit) for unit in units.values()]
    columns: dict[str, NDArray[Any]] = {"unit": np.array(list(units), object)}
    for column, first in rows[0].items():
        columns[column] = (lists if isinstance(first, list) else np.array)(
            [r[column] for r in rows]
        )
    unread = sorted({quoted(key) for each in top.others for key in each.unread})
    own = [ignored(f"the field{'s' * (len(unread) > 1)} {listing(unread)}")] if unread else []
    return (
        name,
        Table(name, columns, range(1, len(rows) + 1), line="thermal generator"),
        Table(name, hourly, range(1, int(count) + 1), line="time period"),
        (*notes, *sourced(name, own)),
    )

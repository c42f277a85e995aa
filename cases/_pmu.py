"""A PMU placement problem from a grid and the options of `jaxpso pmu`."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal, Unpack

from jaxpso._errors import InputError
from jaxpso.cases import _limits
from jaxpso.cases._answer_file import open_answer
from jaxpso.cases._answers import read_buses
from jaxpso.cases._files import counted, quoted
from jaxpso.cases._grids._read import read_grid
from jaxpso.cases._grids._schemas import BUS
from jaxpso.cases._reading import Reading, ReadingOptions, combine
from jaxpso.cases._tables._body import read_table
from jaxpso.cases._tables._header import find_header
from jaxpso.cases._tables._schema import MONEY, Column, Schema
from jaxpso.cases._tables._sheet import Sheet
from jaxpso.problems.grid import Grid
from jaxpso.problems.pmu import PmuPlacement

Buses = str | os.PathLike[str] | Iterable[int | str] | None

_COST = Column(
    "pmu_cost",
    "number",
    "cost of a PMU here",
    "pmucost cost installationcost price weight w",
    {"pu": 1, **MONEY},
    required=True,
    least=0,
)
_COSTS = Schema("costs", "cost", (BUS, _COST), _limits.BUSES)


def _cost_entries(content: Any, source: str, reading: Reading, notes: list[str]) -> list[Any]:
    """(where, bus, cost) for each entry of a table, a mapping or text such as "2=1.5,7=3"."""
    if isinstance(content, Sheet):
        if (header := find_header(content, _COSTS, {})) is None:
            raise InputError(f"{source}: expected two columns under the header bus,cost")
        table = read_table(header, _COSTS, {}, reading.decimal)
        notes += table.notes
        return [(table.where(i), table["bus"][i], table["pmu_cost"][i]) for i in range(len(table))]
    if isinstance(content, Mapping):
        return [(source, bus, cost) for bus, cost in content.items()]
    items = [item for item in re.split("[,;]", content) if item.strip()]
    if wrong := [item for item in items if "=" not in item]:
        raise InputError(
            f"{source} takes a table of bus,cost or pairs such as 2=1.5,7=3, not {quoted(wrong[0])}"
        )
    return [(source, *item.rsplit("=", 1)) for item in items]


def _read_costs(costs: Any, grid: Grid, reading: Reading, notes: list[str]) -> Any:
    content, source = open_answer(costs, "--costs", reading, (_COSTS,))
    if not isinstance(content, Sheet | Mapping | str):
        return content
    found: dict[object, float] = {}
    for where, name, cost in _cost_entries(content, source, reading, notes):
        try:
            bus = grid.buses[grid.index_of([name])[0]]
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        if bus in found:
            raise InputError(f"{where}: bus {bus!r} is listed twice")
        try:
            found[bus] = float(cost)
        except (TypeError, ValueError):
            raise InputError(
                f"{where}: the cost {quoted(cost)} of bus {bus!r} is not a number"
            ) from None
    if rest := grid.n_buses - len(found):
        default = "1" if grid.pmu_cost is None else "as in the case"
        notes.append(f"{source}: for the {counted(rest, 'other')}, the cost is {default}")
    return found


def load_pmu(
    case: Any,
    reading: Reading | None = None,
    *,
    zero_injection: bool = False,
    zero_injection_buses: Buses = None,
    survive: Literal["pmu-loss", "line-outage"] | None = None,
    costs: str | os.PathLike[str] | Mapping[Any, float] | Iterable[float] | None = None,
    existing: Buses = None,
    forbid: Buses = None,
    exclude_radial: bool = False,
    exclude_zero_injection: bool = False,
    **options: Unpack[ReadingOptions],
) -> PmuPlacement:
    """Read any case that `read_grid` does as a placement problem; see `PmuPlacement`.

    Buses are given as a sequence, as text such as "2,6,10-14" or as a file. `zero_injection_buses`
    replaces the case's own, and switches `zero_injection` on. `problem.grid.notes` says what was
    skipped or assumed.

    >>> problem = load_pmu("ieee14", zero_injection=True, existing="2", costs="9=2.5")
    >>> problem.check(problem.position([6, 9])).cost
    3.5
    """
    reading = combine(reading, options)
    grid = read_grid(case, reading)
    notes = list(grid.notes)

    def named(given: Buses, option: str) -> list[Any]:
        if given is None:
            return []
        found = read_buses(given, grid, reading, what=option)
        notes.extend(found.notes)
        return grid.names_of(found.indices)

    passive: Any = zero_injection
    if zero_injection_buses is not None:
        passive = named(zero_injection_buses, "--zero-injection-buses")
    elif (
        zero_injection is True and grid.zero_injection is not None and not grid.zero_injection.any()
    ):
        notes.append(f"{grid.name}: no bus has zero injection, so that option changes nothing")
    installed, barred = named(existing, "--existing"), named(forbid, "--forbid")
    prices = None if costs is None else _read_costs(costs, grid, reading, notes)
    return PmuPlacement(
        replace(grid, notes=tuple(notes)),
        zero_injection=passive,
        survive=survive,
        costs=prices,
        existing=installed,
        forbidden=barred,
        exclude_radial=exclude_radial,
        exclude_zero_injection=exclude_zero_injection,
    )

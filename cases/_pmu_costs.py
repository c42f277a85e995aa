"""Read the cost of a PMU at each bus from a table, a mapping or text."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from jaxpso._errors import InputError, as_option
from jaxpso._text import counted, quoted
from jaxpso.cases import _limits
from jaxpso.cases._answer_file import open_answer, side_table
from jaxpso.cases._bus_lists import find_buses
from jaxpso.cases._grids._schemas import BUS, PMU_COST
from jaxpso.cases._reading import Reading
from jaxpso.cases._tables._header import find_header, plain_header
from jaxpso.cases._tables._schema import Schema
from jaxpso.cases._tables._sheet import Sheet
from jaxpso.problems.grid import Grid

_ALIASES = "pmucost cost installationcost price weight w"
_COST = replace(PMU_COST, aliases=_ALIASES, required=True, lookalike="")
_COSTS = Schema("costs", "cost", (BUS, _COST), _limits.BUSES, "buses", prefix="costs.")


def _cost_entries(content: Any, source: str, reading: Reading, notes: list[str]) -> list[Any]:
    """Return (where, bus, cost) for each entry of a table, a mapping or text like "2=1.5"."""
    if isinstance(content, Sheet):
        if (header := find_header(content, _COSTS, {}) or plain_header(content)).index < 0:
            raise InputError(f"{source}: expected two columns under the header bus,cost")
        table = side_table(header, _COSTS, reading)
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


def read_costs(costs: Any, grid: Grid, reading: Reading, notes: list[str]) -> Any:
    """Return the costs by bus, and add to `notes`. A plain sequence is returned as it is."""
    content, source = open_answer(costs, as_option("costs"), reading, (_COSTS,))
    if not isinstance(content, Sheet | Mapping | str):
        return content
    found: dict[object, float] = {}
    for where, name, cost in _cost_entries(content, source, reading, notes):
        (bus,) = grid.names_of(find_buses(grid, [name], where))
        if bus in found:
            raise InputError(f"{where}: bus {bus!r} is listed twice")
        try:
            found[bus] = float(cost)
        except (TypeError, ValueError):
            cause = f"the cost {quoted(cost)} of bus {bus!r} is not a number"
            raise InputError(f"{where}: {cause}") from None
    if rest := grid.n_buses - len(found):
        default = "1" if grid.pmu_cost is None else "as in the case"
        notes.append(f"{source}: for the {counted(rest, 'other')}, the cost is {default}")
    return found

"""Read a split of a grid into islands, for `jaxpso check island`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxpso._errors import InputError
from jaxpso._text import listing, quoted
from jaxpso.cases import _limits
from jaxpso.cases._answer_file import answer_in, open_answer, side_header, side_table
from jaxpso.cases._bus_lists import DASH, find_buses
from jaxpso.cases._grids._schemas import BUS, LINES
from jaxpso.cases._named_rows import with_names
from jaxpso.cases._reading import Reading
from jaxpso.cases._tables._schema import Column, Schema, Table, rows_of
from jaxpso.cases._tables._sheet import Sheet, as_cell, is_sequence
from jaxpso.cases._tables._units import MW
from jaxpso.problems.grid import Grid

# fmt: off
_ISLANDS = Schema("islands", "", (
    BUS,
    Column("island", "name", "the bus's island",
           "islandno islandid partition part cluster area zone group label", required=True),
    Column("shed", "flag", "1 if the bus's load is shed", "loadshed isshed", blank=0),
    Column("dispatch_mw", "number", "the bus's generation", "dispatch", MW, blank=0),
), _limits.BUSES, harmless=".*", prefix="answer.")
_OPENED = Schema("opened", "", (
    *LINES.columns[:2],
    Column("opened", "flag", "1 if the line is opened", "isopened cut", lookalike="stat|open|clos"),
), _limits.LINES, harmless=".*", prefix="answer.")
# fmt: on


@dataclass(frozen=True, eq=False)
class Split:
    """An islanding answer as it was given. The problem checks whether it is valid."""

    opened: NDArray[np.bool_]
    """(L,) whether each circuit is open. Parallel circuits open together."""
    island: NDArray[np.int64] | None = None
    """(N,) the island claimed for each bus, from 0; None if only lines were given."""
    shed: NDArray[np.bool_] | None = None
    """(N,) buses whose load is shed; None if the answer does not say."""
    dispatch_mw: NDArray[np.float64] | None = None
    """(N,) generation; None if the answer does not say."""
    notes: tuple[str, ...] = ()


def read_split(answer: Any, grid: Grid, reading: Reading | None = None) -> Split:
    """Read a split of a grid into islands.

    Args:
        answer: the output of `--json`, a table bus,island, or the opened lines as a table
            from,to or as text such as "4-6,8-9".
        grid: the grid that is split.
        reading: options for reading files; see `Reading`.

    Returns:
        `opened` for each line, the `notes`, and for each bus `island`, `shed` and `dispatch_mw`
        if the answer gives them.

    Examples:
        >>> from jaxpso.cases import read_grid
        >>> int(read_split("4-7,4-9,5-6", read_grid("ieee14")).opened.sum())
        3
    """
    content, source = open_answer(answer, "the answer", reading, (_ISLANDS, _OPENED))
    if isinstance(content, Sheet):
        return _split_in_sheet(content, grid, reading)
    if isinstance(content, str):
        inner = re.findall(r"[(\[]([^()\[\]]+)[)\]]", content)
        texts = inner or re.split(r"[,;]|(?<=\d)\s+(?=\d)", content)
        return Split(_opened(grid, [(source, text) for text in texts if text.strip()]))
    if not isinstance(content, Mapping):
        if not is_sequence(content):
            raise InputError(f"{source}: expected islands or opened lines")
        groups = list(content)
        whole = all(map(is_sequence, groups)) and any(len(group) != 2 for group in groups)
        content = {"islands" if whole else "opened": groups}
    return _split_in_json(answer_in(content, source, "island", "islands", "opened"), grid, source)


def _split_in_json(best: Mapping[str, Any], grid: Grid, source: str) -> Split:
    for name, kind in (("islands", "list"), ("opened", "list"), ("dispatch", "mapping")):
        value = best.get(name)
        fits = isinstance(value, Mapping) if kind == "mapping" else is_sequence(value)
        if value is not None and not fits:
            raise InputError(f"{source}: {name} must be a {kind}")
    island = shed = dispatch = None
    if best.get("islands") is not None:
        members = [
            (f"{source}, island {number + 1}", bus, number)
            for number, buses in enumerate(best["islands"])
            for bus in grid.names_of(find_buses(grid, buses, f"{source}, island {number + 1}"))
        ]
        island = _labels(grid, members, source)
    if best.get("shed") is not None:
        shed = np.isin(np.arange(grid.n_buses), find_buses(grid, best["shed"], f"{source}, shed"))
    if best.get("dispatch"):
        dispatch = np.zeros(grid.n_buses)
        for bus, cell in best["dispatch"].items():
            if isinstance(mw := as_cell(cell), str) or not abs(mw) < 1e15:
                raise InputError(f"{source}: the dispatch of bus {quoted(bus)} is not a number")
            dispatch[find_buses(grid, [bus], f"{source}, dispatch")] = mw
    if best.get("opened") is not None:
        opened = _opened(grid, [(f"{source}, opened", pair) for pair in best["opened"]])
    else:
        assert island is not None
        opened = _between(grid, island)
    return Split(opened, island, shed, dispatch)


def _split_in_sheet(sheet: Sheet, grid: Grid, reading: Reading | None) -> Split:
    for schema in (_OPENED, _ISLANDS):
        header = side_header(sheet, schema, reading)
        if header and not all(text in grid for text in header.texts[:2]):
            return _split_in_table(side_table(header, schema, reading), grid)
    rows = [(sheet.where(i), [c for c in sheet.rows[i] if c != ""]) for i in sheet.content_rows()]
    if all(isinstance(cell, str) and cell not in grid for _, row in rows for cell in row):
        return Split(_opened(grid, [(where, cell) for where, row in rows for cell in row]))
    for where, row in rows:
        if len(row) != 2 or row[0] not in grid:
            wanted = "two columns, under the header bus,island or from,to"
            raise InputError(f"{where}: expected {wanted}")
    if len({row[0] for _, row in rows}) == len(rows) == grid.n_buses:
        island = _labels(grid, [(where, *row) for where, row in rows], sheet.source)
        note = f"{sheet.source}: read as bus,island"
        return Split(_between(grid, island), island, notes=(*sheet.notes, note))
    return Split(_opened(grid, rows), notes=sheet.notes)


def _split_in_table(table: Table, grid: Grid) -> Split:
    if "from" in table:
        table = table.take(table["opened"]) if "opened" in table else table
        pairs = [(table.where(i), ends) for i, ends in enumerate(rows_of(table, "from", "to"))]
        return Split(_opened(grid, pairs), notes=table.notes)
    table = with_names(table, "bus")
    members = [(table.where(i), table["bus"][i], table["island"][i]) for i in range(len(table))]
    island = _labels(grid, members, table.source)
    table = table.take(np.argsort(grid.index_of(table["bus"])))
    shed, dispatch = table.get("shed"), table.get("dispatch_mw")
    return Split(_between(grid, island), island, shed, dispatch, table.notes)


def _labels(grid: Grid, members: list[Any], source: str) -> NDArray[np.int64]:
    """Return each bus's island from (where, bus, label) triples."""
    island = np.full(grid.n_buses, -1)
    numbers: dict[object, int] = {}
    for where, bus, label in members:
        (index,) = find_buses(grid, [bus], where)
        if island[index] >= 0:
            raise InputError(f"{where}: bus {grid.buses[index]!r} is listed twice")
        island[index] = numbers.setdefault(label, len(numbers))
    if (island < 0).any():
        left = listing(grid.names_of(np.flatnonzero(island < 0)))
        raise InputError(f"{source}: no island is given for bus {left}")
    return island


def _between(grid: Grid, island: NDArray[np.int64]) -> NDArray[np.bool_]:
    return island[grid.lines[:, 0]] != island[grid.lines[:, 1]]


def _opened(grid: Grid, pairs: list[Any]) -> NDArray[np.bool_]:
    """Return the circuits of (where, pair) items, in which a pair may be text like "4-6"."""
    edge_of = {tuple(pair): edge for edge, pair in enumerate(grid.edges.pairs.tolist())}
    opened = np.zeros(len(edge_of), dtype=bool)
    for where, pair in pairs:
        if isinstance(pair, str):
            marks = re.finditer(f"{DASH}|,", pair[:200])
            cuts = [(pair[: mark.start()], pair[mark.end() :]) for mark in marks]
            fitting = [cut for cut in cuts if cut[0] in grid and cut[1] in grid] or cuts
            pair = fitting[0] if len(fitting) == 1 else pair
        if not is_sequence(pair) or len(pair) != 2:
            raise InputError(f"{where}: {quoted(pair)} is not a pair of buses, such as 4-6")
        ends = sorted(find_buses(grid, pair, where).tolist())
        if tuple(ends) not in edge_of:
            start, end = grid.names_of(ends)
            raise InputError(f"{where}: {grid.name} has no line between {start!r} and {end!r}")
        opened[edge_of[tuple(ends)]] = True
    return opened[grid.edges.of_line]

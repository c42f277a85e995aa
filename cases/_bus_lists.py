"""Read a list of buses, such as a PMU placement or the value of an option."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxpso._errors import InputError
from jaxpso._text import listing, printable, quoted
from jaxpso.cases import _limits
from jaxpso.cases._answer_file import answer_in, open_answer, side_header, side_table
from jaxpso.cases._grids._schemas import BUS
from jaxpso.cases._reading import Reading
from jaxpso.cases._tables._numbers import as_flag, is_number
from jaxpso.cases._tables._schema import Column, Schema, key
from jaxpso.cases._tables._sheet import Sheet, as_cell, filled, is_sequence
from jaxpso.problems.grid import BusName, Grid

# fmt: off
_PLACEMENT = Schema("placement", "", (
    Column("bus", "name", BUS.meaning, f"pmubus pmubuses pmulocation location {BUS.aliases}",
           required=True),
    Column("pmu", "flag", "1 where there is a PMU", "haspmu placed installed selected x", blank=0),
    Column("stage", "label", "the stage in which the PMU is bought, from 1"),
), _limits.BUSES, harmless=".*", prefix="answer.")
# fmt: on

DASH = r"\s*(?:-|\u2013|\.\.|:)\s*"


class _Buses(NamedTuple):
    indices: NDArray[np.int64]
    """Sorted indices into `grid.buses`, without repeats."""
    notes: tuple[str, ...]


class BusList(_Buses):
    """A pair (indices, notes). The further attributes of a placement do not unpack."""

    stages: NDArray[np.int64]
    """The stage of each of `indices`, from 1. It is 0 where the answer gives none."""
    measures: dict[BusName, list[BusName]] | None = None
    """The neighbours that each PMU measures."""


def read_buses(
    answer: Any, grid: Grid, reading: Reading | None = None, *, what: str = "the answer"
) -> BusList:
    """Read a list of buses, such as a PMU placement.

    Args:
        answer: text ("2,6,7,9" or "1-14,117"), a file, the output of `--json` or a sequence.
        grid: the grid whose buses are meant.
        reading: options for reading files; see `Reading`.
        what: the name of `answer` in messages, if it is not a file.

    Returns:
        The sorted `indices` into `grid.buses`, and the `notes` on the reading. A placement also
        has `stages`, which text separates by semicolons, and `measures`, which only JSON gives.

    Examples:
        >>> from jaxpso.cases import read_grid
        >>> grid = read_grid("ieee14")
        >>> grid.names_of(read_buses("2,6-8", grid).indices)
        [2, 6, 7, 8]
    """
    content, source = open_answer(answer, what, reading, (_PLACEMENT,), grid.__contains__)
    notes: tuple[str, ...] = ()
    best: Mapping[str, Any] = {}
    if isinstance(content, Sheet):
        items, notes = _listed(content, grid, reading)
    else:
        if isinstance(content, Mapping):
            content = (best := answer_in(content, source, "pmu", "buses"))["buses"]
        if isinstance(content, str) and re.fullmatch(r"\[?([01][\s,;]+){2,}[01]\]?", content):
            content = re.findall("[01]", content)
        if isinstance(content, str) and ";" in content and content not in grid:
            items = [(source, part, stage) for stage, part in enumerate(content.split(";"), 1)]
        else:
            cells = content if is_sequence(content) else [content]
            stages = _for_each_bus(best, "stage", source) or [0] * len(cells)
            items = [(source, as_cell(c), _stage(s)) for c, s in zip(cells, stages, strict=True)]
    marks = [as_flag(cell) if is_number(cell) else None for _, cell, _ in items]
    if len(items) == grid.n_buses > 2 and None not in marks:
        notes += (f"{source}: read as a 0 or 1 for each bus, in the case's order",)
        items = [(source, bus, 0) for bus, mark in zip(grid.buses, marks, strict=True) if mark]
    found = [(bus, stage) for at, cell, stage in items for bus in _expand(str(cell), grid, at)]
    listed, stage_of = np.array(found, dtype=np.int64).reshape(-1, 2).T
    indices, first, counts = np.unique(listed, return_index=True, return_counts=True)
    if (counts > 1).any():
        twice = listing(grid.names_of(indices[counts > 1]))
        notes += (f"{source}: listed more than once: bus {twice}",)
    buses = BusList(indices, notes)
    buses.stages = stage_of[first]
    if measures := _for_each_bus(best, "measures", source):
        pmus = grid.names_of(find_buses(grid, best["buses"], source))
        lists = (find_buses(grid, names, f"{source}, measures") for names in measures)
        buses.measures = dict(zip(pmus, map(grid.names_of, lists), strict=True))
    return buses


def _stage(cell: object) -> int:
    """Return a stage's number, or 0 for anything else."""
    number = re.fullmatch(r"(\d{1,6})(\.0*)?", str(cell))
    return int(number[1]) if number else 0


def _for_each_bus(best: Mapping[str, Any], name: str, source: str) -> list[Any]:
    """Return a list that stands beside `buses` in JSON; an empty one if it is not there."""
    if (values := best.get(name)) is None:
        return []
    buses = best["buses"]
    if not (is_sequence(values) and is_sequence(buses) and len(values) == len(buses)):
        raise InputError(f"{source}: {name} must be a list with an entry for each of the buses")
    return list(values)


def _listed(
    sheet: Sheet, grid: Grid, reading: Reading | None
) -> tuple[list[tuple[str, Any, int]], tuple[str, ...]]:
    """Return the cells of a sheet that name buses, each with its place and stage."""
    header = side_header(sheet, _PLACEMENT, reading)
    if header and filled(header.texts) > 1 and not any(text in grid for text in header.texts):
        table = side_table(header, _PLACEMENT, reading)
        stages = list(map(_stage, table["stage"])) if "stage" in table else [0] * len(table)
        if "pmu" not in table and not any(stages) and len(table) == grid.n_buses:
            raise InputError(f"{header.where}: every bus is listed; call the 0/1 column pmu")
        marks = table["pmu"] if "pmu" in table else stages if len(table) == grid.n_buses else None
        chosen = range(len(table)) if marks is None else np.flatnonzero(marks).tolist()
        return [(table.where(i), table["bus"][i], stages[i]) for i in chosen], table.notes
    rows = [i for i in sheet.content_rows() if sheet.rows[i] != ["-"]]
    notes = sheet.notes
    numbered = all(isinstance(bus, int) or bus.startswith("star ") for bus in grid.buses)
    while len(rows) > 1 and filled(row := sheet.rows[rows[0]]) and not any(c in grid for c in row):
        text = " ".join(str(cell) for cell in row if cell != "")
        heading = re.search(r"^(pmu|bus|node|loc|plac)\D*$", key(text))
        if not (heading or (numbered and re.match(r"[^\W\d]{2}", text) and filled(row) == 1)):
            break
        notes += () if heading else (f"{sheet.where(rows[0])}: skipped as a title",)
        rows.pop(0)
        numbered = numbered and not heading  # under a heading, every row is a bus
    cells = [(sheet.where(i), cell, 0) for i in rows for cell in sheet.rows[i] if cell != ""]
    if cells and cells[0][1] not in grid and re.fullmatch(r"(pmus?|bus(es)?)+", key(cells[0][1])):
        cells.pop(0)
    if len(rows) > 2 and all(filled(sheet.rows[i]) == 2 for i in rows):
        raise InputError(f"{sheet.source}: two columns without a header; add one, such as bus,pmu")
    return cells, notes


def _expand(text: str, grid: Grid, where: str) -> Iterator[int]:
    """Yield the buses in one cell: a name, a range, or several of them."""
    bare = text.strip("[](){}'\" \n\t")
    words = bare.split()
    if text in grid or bare in grid:
        yield from grid.index_of([text if text in grid else bare])
    elif span := re.fullmatch(rf"(\d{{1,18}}){DASH}(\d{{1,18}})", bare):
        low, high = int(span[1]), int(span[2])
        find_buses(grid, (low, high), where)
        if low > high:
            raise InputError(f"{where}: the range {bare} runs backwards")
        yield from (i for i, b in enumerate(grid.buses) if isinstance(b, int) and low <= b <= high)
    elif len(parts := re.split(r"[,;\n]", bare)) > 1 or (len(words) > 1 and words[0] in grid):
        for part in parts if len(parts) > 1 else words:
            yield from _expand(part, grid, where)
    elif bare:
        find_buses(grid, [bare], where)


def find_buses(grid: Grid, names: Any, where: str) -> NDArray[np.int64]:
    if not is_sequence(names):
        raise InputError(f"{where}: expected a list of buses, not {quoted(names)}")
    try:
        return grid.index_of(names)
    except InputError as error:
        raise InputError(f"{where}: {printable(error)}") from None

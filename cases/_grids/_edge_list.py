"""Lines in a sheet that has none of our column names: an edge list or an adjacency matrix."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpso._errors import InputError
from jaxpso._text import quoted
from jaxpso.cases import _limits
from jaxpso.cases._grids._equipment import Branch, Equipment
from jaxpso.cases._reading import column_option
from jaxpso.cases._tables._body import is_clean
from jaxpso.cases._tables._header import Header, Match
from jaxpso.cases._tables._numbers import Cell, as_flag, is_number, spell
from jaxpso.cases._tables._schema import key
from jaxpso.cases._tables._sheet import Sheet, filled, is_comment
from jaxpso.problems.grid import BusName, as_name

_ENDS = re.compile(r"(bus|node|vertex|substation|station)(name|no|number|id)?")
_QUANTITY = re.compile("load|demand|gen|hour|time|cost|price|pmu|island|group|unit|[km]w|^p[dg]$")


def _choose(start: int = 1) -> str:
    return column_option(**{"from": f"#{start}", "to": f"#{start + 1}"})


def _table_rows(sheet: Sheet) -> list[int]:
    """Return the rows that are not empty, comments or a title."""
    rows = [i for i, row in enumerate(sheet.rows) if filled(row) and not is_comment(row)]
    while (
        rows and filled(sheet.rows[rows[0]]) == 1 and not any(map(is_number, sheet.rows[rows[0]]))
    ):
        rows.pop(0)
    return rows


def edge_header(sheet: Sheet, known: Header | None, mapped: bool) -> Header:
    """Return the header of a list of lines whose ends are not called from and to.

    `known` is a row that names some other column of ours. `mapped` says that the user has given
    the ends by position, so only the question whether the first row is data remains.
    """
    rows = _table_rows(sheet)
    if not rows:
        raise InputError(
            f"{sheet.source}: no lines found; expected a grid file, or two buses on each row"
        )
    first = sheet.rows[rows[0]]
    header = Header(sheet, rows[0], list(map(str, first)))
    for other in (
        [known] if known else [Header(sheet, i, list(map(str, sheet.rows[i]))) for i in rows[:3]]
    ):
        twins = [i for i, text in enumerate(other.texts) if _ENDS.fullmatch(key(text))]
        if len(twins) == 2:  # "Node name" twice
            return other if mapped else _with_ends(other, *twins)
    if known:
        return known
    columns = [i for i, cell in enumerate(first) if cell != ""]
    if len(columns) < 2:
        raise InputError(f"{sheet.where(rows[0])}: a line needs two buses, but this row has one")
    if _is_header(sheet, rows, columns):
        if mapped or len(columns) > 2 or any(_QUANTITY.search(key(text)) for text in header.texts):
            return header
        header.notes.append(f"{' and '.join(map(header.label, columns))} are taken as the ends")
        return _with_ends(header, *columns)
    body = replace(sheet, rows=sheet.rows[rows[0] :], numbers=sheet.numbers[rows[0] :])
    header = Header(body, -1, [""] * len(first))
    if mapped:
        return header
    _check_ends(sheet, rows, columns)
    return _with_ends(header, *columns[:2])


def _with_ends(header: Header, start: int, end: int) -> Header:
    header.matches |= {"from": Match(start, ""), "to": Match(end, "")}
    return header


def _is_header(sheet: Sheet, rows: list[int], columns: list[int]) -> bool:
    first = [sheet.rows[rows[0]][column] for column in columns]
    if sheet.numbers[rows[0]] == 0:
        return True
    if any(map(is_number, first)):
        return False
    later = [sheet.rows[index] for index in rows[1:]]
    if later and any(map(is_number, later[0])):
        return not _recurs(first[:2], later)
    if _recurs(first[:2], later):
        return False
    raise InputError(
        f"{sheet.where(rows[0])}: {quoted(first[0])} and {quoted(first[1])} may be a header or "
        "a line; begin the file with the header from,to"
    )


def _recurs(names: list[Cell], rows: list[list[Cell]]) -> bool:
    return any(name in row for row in rows for name in names)


def _check_ends(sheet: Sheet, rows: list[int], columns: list[int]) -> None:
    """Refuse a headerless table whose first two columns may be something else than the ends."""
    cells = [
        [sheet.rows[i][c] if c < len(sheet.rows[i]) else "" for c in columns[:3]] for i in rows
    ]
    names = [[as_name(cell) for cell in row] for row in cells]
    if len(columns) > 2 and len(rows) > 2:
        first, second, third = ({row[column] for row in names} for column in range(3))
        if len(first) == len(rows) and (len(third & second) > len(third) / 3 or not first & second):
            raise InputError(
                f"{sheet.source}: there is no header, and the first column may number the lines; "
                f"add a header with from and to, or say which they are, as in {_choose(2)}"
            )
    for index, row in zip(rows, names, strict=True):
        for name in row[:2]:
            if isinstance(name, str) and is_number(name) and not name.isdigit():
                raise InputError(
                    f"{sheet.where(index)}: {quoted(name)} does not look like a bus, and there is "
                    f"no header; add one with from and to, or give {_choose()}"
                )
    ends = [name for row in names for name in row[:2]]
    if len(rows) > 3 and ends[:2] == [len(set(ends[2:])), len(rows) - 1]:
        raise InputError(
            f"{sheet.where(rows[0])}: this may count the buses and lines; if so delete it, "
            "and if it is a line put the header from,to above it"
        )
    if len(rows) > 1 and set(ends) <= {0, 1}:
        raise InputError(
            f"{sheet.source}: this looks like an adjacency matrix, but it has {len(rows)} rows "
            f"and {len(columns)} columns"
        )


def read_adjacency(sheet: Sheet) -> Equipment | None:
    """Return the grid of a square matrix, with or without bus names; None for another table."""
    indices = _table_rows(sheet)
    rows = [sheet.rows[index] for index in indices]
    if len(rows) < 3 or max(map(len, rows)) < len(rows) - 1:
        return None
    width = max(i + 1 for row in rows for i, cell in enumerate(row) if cell != "")
    margin = min(next(i for i, cell in enumerate(row) if cell != "") for row in rows)
    top = [as_name(cell) for cell in rows[0][margin:width]]
    side = [as_name(row[margin]) if len(row) > margin else "" for row in rows]
    size = len(rows) - 1
    names: list[BusName] | None
    if (
        width - margin == size + 1
        and set(top[-size:]) == set(side[1:])
        and _distinct(side[1:])
        and (size > 2 or not is_number(side[0]))
    ):
        names, skip, order = side[1:], (1, 1), top[-size:]
    elif width - margin == size and _distinct(top) and len(top) == size > 2:
        names, skip, order = top, (1, 0), top
    elif width - margin == size + 2 and _distinct(side):
        names, skip, order = side, (0, 1), side
    elif width - margin == size + 1:
        names, skip, order = None, (0, 0), []
    else:
        return None
    count = len(rows) - skip[0]
    cells = [row[margin + skip[1] : width] for row in rows[skip[0] :]]
    values = np.array([[*map(_entry, row), *[0.0] * (count - len(row))] for row in cells])
    binary = np.isin(values, (0, 1)).all()
    symmetric = (values == values.T).all() and (values == 0).any()
    mostly_zero = count > 3 and (values == 0).mean() > 0.4 and skip == (0, 0)
    if not (binary or symmetric or mostly_zero or skip == (1, 1)):
        return None
    for place, row in enumerate(cells):
        where = sheet.where(indices[place + skip[0]])
        if np.isnan(values[place]).any():
            cell = row[np.isnan(values[place]).argmax()]
            raise InputError(f"{where}: {quoted(cell)} in the adjacency matrix is not a number")
        if sheet.separator and len(row) < count and len(row) not in (place, place + 1):
            raise InputError(f"{where}: {len(row)} entries in a matrix of {count} columns")
    if names is not None:
        position = {name: i for i, name in enumerate(order)}
        values = values[:, [position[name] for name in names]]
    return from_matrix(values, names, sheet.source, sheet.notes)


def _distinct(names: list[BusName]) -> bool:
    return "" not in names and len(set(names)) == len(names)


def _entry(cell: Cell) -> float:
    if cell in ("", "-", "0"):
        return 0.0
    if (flag := as_flag(cell)) is not None:
        return float(flag)
    spelling = spell(cell)
    if spelling is None or spelling.unit:
        return np.nan
    value = spelling.comma if spelling.point is None else spelling.point
    return 0.0 if value is None or np.isinf(value) else value


def from_matrix(
    matrix: Any, names: list[BusName] | None, source: str, notes: tuple[str, ...] = ()
) -> Equipment:
    """Take any entry other than 0 off the diagonal of a dense or sparse matrix as a line."""
    size, width = matrix.shape
    if size != width:
        raise InputError(f"{source}: an adjacency matrix must be square, not {size} by {width}")
    _limits.check_count(source, size, _limits.BUSES, "buses")
    if not hasattr(matrix, "tocoo"):
        matrix = np.asarray(matrix)
        if matrix.dtype.kind not in "biufc" or not np.isfinite(matrix).all():
            raise InputError(f"{source}: an adjacency matrix must hold only finite numbers")
    rows, columns = matrix.nonzero()
    _limits.check_count(source, len(rows) // 2, _limits.LINES, "lines")
    pairs = {(int(i), int(j)) for i, j in zip(rows, columns, strict=True) if i != j}
    buses = names or list(range(1, size + 1))
    for name in buses:
        if not is_clean(name):
            raise InputError(f"{source}: bus {quoted(name)} has a control character")
    triangular = len({i < j for i, j in pairs}) == 1
    lonely = sorted((i, j) for i, j in pairs if (j, i) not in pairs)
    if lonely and not triangular:
        i, j = lonely[0]
        raise InputError(
            f"{source}: the adjacency matrix is not symmetric: the row of bus {buses[i]!r} has "
            f"bus {buses[j]!r}, but not the other way round"
        )
    told = [note.removeprefix(f"{source}: ") for note in notes]
    told.append("read as an adjacency matrix" + ("" if names else f" of buses 1 to {size}"))
    ends = sorted({(min(pair), max(pair)) for pair in pairs})
    branches = [Branch(buses[i], buses[j]) for i, j in ends]
    return Equipment(source, list(buses), branches=branches, notes=told)

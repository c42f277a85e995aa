"""Read a grid's topology from an adjacency, admittance or incidence matrix."""

import re
from typing import Any

import numpy as np

from jaxpso._errors import InputError
from jaxpso._text import Caveat, quoted
from jaxpso.cases import _limits
from jaxpso.cases._grids._equipment import Branch, Equipment
from jaxpso.cases._tables._body import is_clean
from jaxpso.cases._tables._numbers import Cell, as_flag, as_number, is_number
from jaxpso.cases._tables._sheet import Sheet, cell_at, extent
from jaxpso.problems.grid import BusName, as_name


def read_adjacency(sheet: Sheet) -> Equipment | None:
    """Return the grid of a matrix, with or without bus names; None for another table."""
    indices = sheet.table_rows()
    rows = [sheet.rows[index] for index in indices]
    if len(rows) > 1 and all(len(row) == len(rows[0]) > 2 for row in rows):
        signs = {cell for row in rows for cell in row}
        if len(signs) < 10 and {-1, 1} <= set(map(_entry, signs)) <= {-1, 0, 1}:
            matrix = np.array([list(map(_entry, row)) for row in rows])
            if found := _from_incidence(matrix, sheet.source):
                return found
    if len(rows) < 3 or max(map(len, rows)) < len(rows) - 1:
        return None
    margin, width = extent(rows)
    top = [as_name(cell) for cell in rows[0][margin:width]]
    side = [as_name(cell_at(row, margin)) for row in rows]
    size = len(rows) - 1
    names: list[BusName] | None
    corner = _entry(side[0]) if is_number(side[0]) or _complex(side[0]) else 0  # a diagonal entry
    if (
        width - margin == size + 1
        and not corner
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
    if any(map(_complex, names or ())):
        raise InputError(f"{sheet.source}: this looks like a Y-bus, but it is not square")
    count = len(rows) - skip[0]
    cells = [row[margin + skip[1] : width] for row in rows[skip[0] :]]
    values = np.array([[*map(_entry, row), *[0.0] * (count - len(row))] for row in cells])
    binary = np.isin(values, (0, 1)).all()
    symmetric = (values == values.T).all() and (values == 0).any()
    mostly_zero = count > 3 and (values == 0).mean() > 0.4 and skip == (0, 0)
    admittance = any(_complex(cell) for row in cells for cell in row[:50])
    if not (binary or symmetric or mostly_zero or admittance or skip == (1, 1)):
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
    found = from_matrix(values, names, sheet.source)
    if skip == (1, 1) and is_number(side[0]) and not binary and names != [*range(1, size + 1)]:
        doubt = "the first row and column are taken as the buses' names; if they are entries"
        found.notes.append(Caveat(f"{doubt}, put names above them"))
    return found


def _distinct(names: list[BusName]) -> bool:
    return "" not in names and len(set(names)) == len(names)


def _entry(cell: Cell) -> float:
    if cell in ("", "-", "0"):
        return 0.0
    if (flag := as_flag(cell)) is not None:
        return float(flag)
    if (number := _complex(cell)) is not None:
        return abs(number)
    parsed = as_number(cell)
    if parsed is None or parsed.unit:
        return np.nan
    return 0.0 if np.isinf(parsed.value()) else parsed.value()


def _complex(cell: Cell) -> complex | None:
    """Read "1-10i", "(1-10j)" or "1 - j10"."""
    if not isinstance(cell, str) or not re.search(r"[\d.*][ij]|[ij]\*?[\d.]", cell[:80]):
        return None
    text = re.sub(r"[ij]\*?([\d.]+)$", r"\1j", cell.replace(" ", "").replace(",", "."))
    try:
        number = complex(re.sub(r"\*?[ij]", "j", text))
    except ValueError:
        return None
    return number if np.isfinite(number) else None


def _from_incidence(matrix: np.ndarray, source: str) -> Equipment | None:
    """Read a matrix in which each line is a row, or a column, with one 1 and one -1."""
    ways = [
        (lines, word)
        for lines, word in ((matrix, "row"), (matrix.T, "column"))
        if ((lines == 1).sum(1) == 1).all() and ((lines == -1).sum(1) == 1).all()
        if ((lines != 0).sum(1) == 2).all()
    ]
    if len(ways) != 1:
        return None
    (lines, word), size = ways[0], ways[0][0].shape[1]
    ends = zip((lines.argmax(1) + 1).tolist(), (lines.argmin(1) + 1).tolist(), strict=True)
    note = f"read as an incidence matrix of buses 1 to {size}, with a {word} for each line"
    branches = [Branch(*pair) for pair in ends]
    return Equipment(source, list(range(1, size + 1)), branches=branches, notes=[note])


def from_matrix(matrix: Any, names: list[BusName] | None, source: str) -> Equipment:
    """Take any entry other than 0 off the diagonal of a dense or sparse matrix as a line."""
    size, width = matrix.shape
    if size != width:
        raise InputError(f"{source}: an adjacency matrix must be square, not {size} by {width}")
    _limits.check_count(source, size, _limits.BUSES, "buses")
    if not hasattr(matrix, "tocoo"):
        matrix = np.asarray(matrix)
        if matrix.dtype.kind not in "biufc" or not np.isfinite(matrix).all():
            raise InputError(f"{source}: an adjacency matrix must hold only finite numbers")
        if not names and matrix.dtype.kind in "if" and (found := _from_incidence(matrix, source)):
            return found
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
    notes = ["read as an adjacency matrix" + ("" if names else f" of buses 1 to {size}")]
    ends = sorted({(min(pair), max(pair)) for pair in pairs})
    if size > 5 and len(ends) == size * (size - 1) // 2:
        doubt = "every bus is joined to every other; are these impedances or distances?"
        notes.append(Caveat(doubt))
    branches = [Branch(buses[i], buses[j]) for i, j in ends]
    return Equipment(source, list(buses), branches=branches, notes=notes)

"""Read a grid's topology from a list of each bus's neighbours."""

import re

from jaxpso._errors import InputError
from jaxpso._text import quoted
from jaxpso.cases._grids._equipment import Branch, Equipment
from jaxpso.cases._grids._schemas import BUS, BUSES
from jaxpso.cases._tables._body import is_clean
from jaxpso.cases._tables._numbers import Cell, as_flag, is_number
from jaxpso.cases._tables._schema import key
from jaxpso.cases._tables._sheet import Row, Sheet, filled
from jaxpso.cases._tables._unused import column_notes
from jaxpso.problems.grid import BusName, as_name

LIST = re.compile(r"[\[({]?\d+([,; ] *\d+)+[\])}]?")
"""Several bus numbers in one cell."""

_HEADER = re.compile(
    r"(?!.*(count|number|^no|degree|load|gen|[mk]w))"
    r".*(neighbou?r|connect(ed|ions|s)|adjacen|linked)|links$|to(bus(es)?)?$"
)
_ARROW = re.compile(r"(?:bus )?(\d+|[^:,]+?(?=\s*:(?:\s|,|$)))[\s,]*(?::|-+>|=>|\u2192)(.*)", re.I)


def read_neighbours(sheet: Sheet) -> Equipment | None:
    """Return the grid of a neighbour list, or None for another kind of table.

    A neighbour list is recognised by its header or by a colon after each bus. Without those, it
    must name only its own buses, and either have lists in its cells or be symmetric.
    """
    indices = sheet.table_rows()
    if len(indices) < 2:
        return None
    top = sheet.rows[indices[0]]
    keys = [key(cell) for cell in top]
    named = [i for i, name in enumerate(keys) if i and _HEADER.match(name)]
    headed = not any(map(is_number, top)) and bool(named or keys[0] in BUS.spellings)
    indices = indices[headed:]
    rows, others = [sheet.rows[index] for index in indices], []
    listing = any(LIST.fullmatch(str(cell)) for row in rows[:200] for cell in row)
    named = [i for i in named if listing or not keys[i].startswith("to")]
    if not headed or all(as_flag(row[i]) is not None for row in rows for i in named if row[i:]):
        named = []  # "connected" may be a status
    arrows = [_ARROW.fullmatch(", ".join(map(str, row))) for row in rows[:1]]
    if all(arrows):
        arrows = [_ARROW.fullmatch(", ".join(map(str, row))) for row in rows]
    if all(arrows):
        rows = [[arrow[1], arrow[2]] for arrow in arrows if arrow]
    elif named and sheet.separator != " ":  # spaces also split the header "Connected buses"
        own = next((i for i in range(named[0]) if keys[i] in BUS.spellings), 0)
        others = [i for i, name in enumerate(keys) if name and i not in (own, *named)]
        rows = [
            row[own : own + 1] + [c for i, c in enumerate(row) if i >= named[0] and i not in others]
            for row in rows
        ]
    lists = _by_bus(rows)
    if lists is None:
        return None
    closed = all(name in lists for names in lists.values() for name in names)
    narrow = all(filled(row) < 3 for row in rows)
    in_cells = narrow and any(LIST.fullmatch(str(row[-1])) for row in rows)
    if not (named or all(arrows) or (closed and (in_cells or _are_mutual(lists)))):
        return None
    numbered = sum(isinstance(bus, int) for bus in lists) >= 0.75 * len(lists)
    for index, (bus, names) in zip(indices, lists.items(), strict=True):
        for name in (bus, *names):
            if not is_clean(name) or (numbered and not isinstance(name, int)):
                raise InputError(f"{sheet.where(index)}: {quoted(name)} does not look like a bus")
    buses = list(dict.fromkeys([*lists, *(name for names in lists.values() for name in names)]))
    pairs = {frozenset((bus, name)): Branch(bus, name) for bus in lists for name in lists[bus]}
    unused = {i: [cell for row in indices for cell in sheet.rows[row][i : i + 1]] for i in others}
    columns = {quoted(top[i]): (str(top[i]), cells) for i, cells in unused.items()}
    notes = ["read as a list of each bus's neighbours", *column_notes(columns, BUSES)]
    return Equipment(sheet.source, buses, branches=list(pairs.values()), notes=notes)


def _by_bus(rows: list[Row]) -> dict[BusName, list[BusName]] | None:
    """Return what each row lists after its bus; None unless each row has a bus of its own."""
    buses = dict.fromkeys(as_name(row[0]) if row else "" for row in rows)
    if len(buses) < len(rows) or "" in buses:
        return None
    padding = () if 0 in buses else (0,)
    return {
        bus: [name for cell in row[1:] for name in _listed(cell) if name not in (bus, *padding)]
        for bus, row in zip(buses, rows, strict=True)
    }


def _listed(cell: Cell) -> list[BusName]:
    text = re.sub(r"[\[\](){}]", "", str(cell))
    parts = re.split(r"[,;\s]+" if re.fullmatch(r"[\d,;\s]+", text) else r"[,;]", text)
    return [as_name(part.strip("'\" ")) for part in parts if part.strip() not in ("", "-")]


def _are_mutual(lists: dict[BusName, list[BusName]]) -> bool:
    sets = {bus: set(names) for bus, names in lists.items()}
    once = all(len(sets[bus]) == len(names) for bus, names in lists.items())
    mutual = all(bus in sets[name] for bus, names in lists.items() for name in names)
    return once and mutual and max(map(len, sets.values())) > 1

"""Find the ends of the lines in an edge list that has no header, or an unknown one."""

import re
from collections.abc import Sequence
from pathlib import PurePath

from jaxpso._errors import InputError
from jaxpso._text import quoted
from jaxpso.cases._reading import column_option
from jaxpso.cases._tables._header import Header, Match
from jaxpso.cases._tables._numbers import Cell, as_flag, as_number, is_number
from jaxpso.cases._tables._schema import key
from jaxpso.cases._tables._sheet import Sheet, cell_at
from jaxpso.cases._tables._unused import topic_of_title
from jaxpso.problems.grid import BusName, as_name

_ENDS = re.compile(r"(bus|node|vertex|substation|station)(name|no|number|id)?")
_QUANTITY = re.compile("load|demand|gen|hour|time|cost|price|pmu|island|group|unit|[km]w|^p[dg]$")
_ATTRIBUTE = re.compile(r"zone|area|region|type|volt|kv|name|^(lat|lon)|coord|^[xy]$|degree|count")
_MATPOWER = "fbus tbus r x b rateA rateB rateC tap_ratio angle status angmin angmax PF QF PT QT"


def _choose(start: int = 1) -> str:
    return column_option(**{"from": f"#{start}", "to": f"#{start + 1}"})


def edge_header(sheet: Sheet, known: Header | None, mapped: bool) -> Header:
    """Return the header of a list of lines whose ends are not called from and to.

    `known` is a row that names some other column of ours. `mapped` says that the user has given
    the ends by position, so only the question whether the first row is data remains.
    """
    rows = sheet.table_rows()
    if not rows:
        wanted = "a grid file, or two buses on each row"
        raise InputError(f"{sheet.source}: no lines found; expected {wanted}")
    first = sheet.rows[rows[0]]
    header = Header.at(sheet, rows[0])
    for other in [known] if known else [Header.at(sheet, index) for index in rows[:3]]:
        twins = [i for i, text in enumerate(other.texts) if _ENDS.fullmatch(key(text))]
        if len(twins) == 2:  # "Node name" twice
            return other if mapped else _with_ends(other, *twins)
    if known:
        return known
    columns = [i for i, cell in enumerate(first) if cell != ""]
    if len(columns) < 2:
        raise InputError(f"{sheet.where(rows[0])}: a line needs two buses, but this row has one")
    if _is_header(sheet, rows, columns):
        keys = [key(text) for text in header.texts]
        of_buses = any(map(_QUANTITY.search, keys)) or any(map(_ATTRIBUTE.search, keys))
        if mapped or len(columns) > 2 or of_buses:
            return header
        _check_ends(sheet, rows[1:], columns)
        header.notes.append(f"{' and '.join(map(header.label, columns))} are taken as the ends")
        return _with_ends(header, *columns)
    header = Header.above(sheet, rows[0])
    if _are_matpower_branches([sheet.rows[index] for index in rows]):
        header.texts = [*_MATPOWER.split(), "", "", "", ""][: len(first)]
        header.notes.append("the rows are read as MATPOWER's branch matrix")
        return header if mapped else _with_ends(header, 0, 1)
    if mapped:
        return header
    _check_ends(sheet, rows, columns)
    return _with_ends(header, *columns[:2])


def _are_matpower_branches(rows: list[list[Cell]]) -> bool:
    """Whether the rows have the length of MATPOWER's, with a tap ratio and a status in place."""
    if len(rows[0]) not in (11, 13, 17, 21) or any(len(row) != len(rows[0]) for row in rows):
        return False
    taps = [parsed and parsed.value() for parsed in (as_number(row[8]) for row in rows)]
    states = {as_flag(row[10]) for row in rows}
    return None not in states and True in states and all(not tap or 0.5 < tap < 1.5 for tap in taps)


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
    if any(name in row for row in later for name in first[:2]):
        return False
    if later and any(map(is_number, later[0])):
        return True
    raise InputError(
        f"{sheet.where(rows[0])}: {quoted(first[0])} and {quoted(first[1])} may be a header or "
        "a line; begin the file with the header from,to"
    )


def refuse_quantities(where: str, ends: Sequence[BusName]) -> None:
    for name in ends:
        if name < 0 if isinstance(name, int) else is_number(name) and not name.isdigit():
            raise InputError(
                f"{where}: {quoted(name)} does not look like a bus; if this is a list of lines, "
                "name the columns of their ends from and to"
            )


def _check_ends(sheet: Sheet, rows: list[int], columns: list[int]) -> None:
    """Refuse a table whose first two columns may be something else than the ends."""
    names = [[as_name(cell_at(sheet.rows[i], c)) for c in columns[:3]] for i in rows]
    if len(columns) > 2 and len(rows) > 2:
        first, second, third = ({row[column] for row in names} for column in range(3))
        if len(first) == len(rows) and (len(third & second) > len(third) / 3 or not first & second):
            raise InputError(
                f"{sheet.source}: there is no header, and the first column may number the lines; "
                f"add {_choose(2)} if it does, and {_choose()} if not"
            )
    for index, row in zip(rows, names, strict=True):
        refuse_quantities(sheet.where(index), row[:2])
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
    if topic_of_title(sheet.title or PurePath(sheet.source).stem) == "all":
        return  # it is called a table of branches
    # A table of buses names each once, and beside it a type, a zone or a load.
    first, second = ({row[column] for row in names} for column in range(2))
    roots = second - first  # a connected grid with each bus first at most once has at most one
    few = len(second) <= min(4, len(rows) / 2) and len(columns) > 2 and roots <= {0}
    loops = any(row[0] == row[1] for row in names)
    beyond = first == set(range(1, len(rows) + 1)) and not roots <= {0, len(rows) + 1}
    if len(first) == len(rows) > 2 and (few or loops or beyond or len(roots) > 1):
        raise InputError(
            f"{sheet.source}: each row has another bus first, so this may be a table of buses; "
            f"if it lists lines, add {_choose()}"
        )

"""Find and read a case's tables of branches: lines, transformers, switches and the like."""

import re
from collections import Counter, defaultdict
from itertools import repeat

import numpy as np

from jaxpso._text import counted, quoted
from jaxpso.cases._grids._edge_list import edge_header, refuse_quantities
from jaxpso.cases._grids._equipment import BASE_MVA
from jaxpso.cases._grids._schemas import LINES, ends_of
from jaxpso.cases._tables._header import Header, recognise
from jaxpso.cases._tables._schema import Table, key, words
from jaxpso.cases._tables._sheet import Row, Sheet
from jaxpso.cases._tables._source import Source
from jaxpso.cases._tables._unused import ignored, topic_of_title

_SWITCHES = re.compile(r"switch|breaker|coupler|jumper|disconnector|\bties?\b|tieline")
_DEVICES = re.compile(rf"trans?f|trafo|xfmr|reactor|{_SWITCHES.pattern}")
_CIRCUITS = re.compile(r"line|branch|edge|feeder|cable")
_NOT_BUILT = re.compile(
    r"candidat|plan|\bnew|future|propos|expan|outage|conting|flow|\bres(ults?)?\b|limit|rating"
    r"|cost|monitor|dc|status|\bold|backup|copy|types?\b|opened"
)


def _name(source: Source, title: str) -> str:
    return " ".join(words(source.stem(title)))


def main_sheet(source: Source) -> tuple[Sheet, Sheet | None, list[str]]:
    """Return the sheet of lines, any `--table` that adds to it, and other candidates' titles."""
    given = source.given(LINES)
    titles = source.titles_for(LINES) or (_matrices(source) if source.is_script else [])
    if given and (len(titles) != 1 or source.is_own(given)):
        for title in titles:  # the user has chosen among them
            if not _DEVICES.search(_name(source, title)) and (titles[1:] or source.is_script):
                source.set_aside(source.stem(title).casefold(), literal=True)
        return given, None, []
    if not titles:
        return source.sheet(LINES), None, []
    plain = [t for t in titles if not _NOT_BUILT.search(_name(source, t))] or titles
    plain = [t for t in plain if not _DEVICES.search(_name(source, t))] or plain
    sheet = source.take(plain[0], LINES)
    if plain[1:] and not has_ends(source, sheet):
        raise source.choice(plain, LINES)
    return sheet, given, plain if plain[1:] else []


def _matrices(source: Source) -> list[str]:
    """Return the variables of a script that could hold the grid."""
    tables = {t: s for t, s in source.unread() if s and len(s.rows) > 1 and len(s.rows[0]) > 1}
    named = [title for title in tables if topic_of_title(title) == "all"]
    square = [title for title, sheet in tables.items() if len(sheet.rows) == len(sheet.rows[0])]
    return named or square or [title for title in tables if not topic_of_title(title)]


def ends_mapped(source: Source) -> bool:
    """Whether the user has said which columns hold the ends of the lines."""
    return any(ours.rpartition(".")[2] in ("from", "to") for ours in source.reading.columns)


def has_ends(source: Source, sheet: Sheet) -> bool:
    header = source.header(sheet, LINES)
    if header is None:
        return ends_mapped(source)
    found = recognise(header.texts, LINES, {})
    # Buses of a labelled matrix may be called "F" and "T", or "Bus 1" and "Bus 2".
    side = {str(row[0]) for row in sheet.rows[header.index + 1 :] if row}
    labelled = len(header.texts) > 3 and side.issuperset(filter(None, header.texts[1:]))
    return ends_mapped(source) or (found >= {"from", "to"} and not labelled)


def read_lines(source: Source, sheet: Sheet, one_of_many: bool = False) -> Table:
    header = source.header(sheet, LINES)
    if header and _is_data(header):
        header = None
    if not _names_ends(source, header):
        header = edge_header(sheet, header, ends_mapped(source))
    table = source.read(LINES, sheet, header, one_of_many)
    if all(len(key(table.headers[end])) == 1 for end in ("from", "to")):  # t may be the time
        for index, ends in enumerate(ends_of(table)):
            refuse_quantities(table.where(index), ends)
    for name in (table["from"][0], table["to"][0]):
        if re.fullmatch(r"[(\[]+\d+", str(name)):
            table.refuse(0, f"{quoted(name)} is half of a pair in brackets; delete the brackets")
    table = _with_megawatts(_each_once(table))
    if "rating_mw" in table and (none := table["rating_mw"] == 0).any():
        table = table.with_columns(rating_mw=np.where(none, np.inf, table["rating_mw"]))
        table = table.noting(f"a rating of 0 is taken as no limit ({counted(none.sum(), 'line')})")
    counts = any(getattr(note, "about", "") == "circuits" for note in table.notes)
    if counts and ("rating_mw" in table or "reactance_pu" in table):
        table = table.with_caveat("a row's figures are taken for all its circuits", "powers")
    if "reactance_pu" not in table:
        return table
    x = table["reactance_pu"] * np.where(table["tap_ratio"] == 0, 1, table["tap_ratio"])
    if _in_ohms(table):
        kv = _voltages(table)
        if kv is None:
            note = "reactances in ohms are taken to be at one voltage; add a column base_kv if not"
            table = table.with_caveat(note, "powers")
        else:
            x = x * BASE_MVA / kv**2
    return table.with_columns(reactance_pu=x)


def _with_megawatts(table: Table) -> Table:
    """Turn ratings in amperes into three-phase power."""
    if "rating_amps" not in table:
        return table
    kv = _voltages(table)
    if kv is None or "rating_amps" not in table.factors or "rating_mw" in table:
        needs = "as a current is used only with its unit, a column base_kv and no other rating"
        return table.noting(ignored(f"column {table.headers['rating_amps']}, {needs}", "powers"))
    return table.with_columns(rating_mw=np.sqrt(3) * kv * table["rating_amps"] / 1000)


def _each_once(table: Table) -> Table:
    """Keep half of a table that lists every line from both ends."""
    ends = ends_of(table)
    count = Counter(pair for pair in ends if pair[0] != pair[1])
    if len(count) < 4 or any(count[b, a] != n for (a, b), n in count.items()):
        return table
    first: dict[frozenset[object], object] = {}
    kept = np.array([first.setdefault(frozenset(pair), pair) == pair for pair in ends])
    return table.take(kept).noting("each line is listed from both ends; it counts once")


def _in_ohms(table: Table) -> bool:
    return "ohm" in key(table.headers.get("reactance_pu", ""))


def _voltages(table: Table) -> np.ndarray | None:
    kv = table.get("base_kv")
    return kv if kv is not None and (kv > 0).all() else None


def _is_data(header: Header) -> bool:
    """Whether a header like "Bus 1,Bus 2" is really a line, since its names recur below."""
    rows = header.sheet.rows
    others = (row for row in rows if not _is_heading(row) and row != rows[header.index])
    ends = {text for text in header.texts[:2] if len(text) > 1 or text.isalpha()}
    return any(not ends.isdisjoint(row[:2]) for row in others)


def _is_heading(row: Row) -> bool:
    return bool(row) and isinstance(row[0], str) and key(row[0]).startswith("from")


def read_branches(
    source: Source, sheet: Sheet, rivals: list[str]
) -> tuple[list[Table], list[Table]]:
    """Return the tables whose rows are the grid's branches, and all tables that were read.

    Another table with two ends is joined to the first if its title names existing branches. So is
    one of `rivals`, whose titles fit the table of lines as well as the first one's does.
    """
    joined = [read_lines(source, sheet, one_of_many=bool(rivals))]
    read, seen = list(joined), set()
    while further := [
        (title, other)
        for title, other in source.unread()
        if other and (title, other.numbers[0]) not in seen
        if title in rivals or _names_branches(_name(source, title))
    ]:
        title, other = further[0]
        seen.add((title, other.numbers[0]))
        headless = all(table.headers["from"][0] == "#" for table in joined) and _is_numeric(other)
        if headless or _names_ends(source, source.header(other, LINES)):
            table = read_lines(source, other, one_of_many=True)
            table, joins = _new_rows(table, joined, _name(source, title))
            if not joins and title in rivals:
                raise source.choice(rivals, LINES)
            joined += [table] * joins
            read.append(table)
    if len(joined) > 1:
        sources = ", ".join(table.source for table in joined[1:])
        read[0] = read[0].noting(f"joined by the branches of {sources}")
        joined = _with_same_columns(joined)
    return joined, read + joined


def _names_ends(source: Source, header: Header | None) -> bool:
    return source.columns_in(header, LINES) >= {"from", "to"}


def _is_numeric(sheet: Sheet) -> bool:
    """Whether each row begins with two whole numbers."""
    rows = [sheet.rows[index] for index in sheet.table_rows()]
    return not sheet.in_script and all(len(r) > 1 and f"{r[0]}{r[1]}".isdigit() for r in rows)


def _names_branches(name: str) -> bool:
    named = _DEVICES.search(name) or _CIRCUITS.search(name) or name.startswith("from row")
    return bool(named) and not _NOT_BUILT.search(name)


def _new_rows(table: Table, earlier: list[Table], name: str) -> tuple[Table, bool]:
    """Return a table without the branches that are listed already, and whether to join it."""
    known = defaultdict(list)
    for other in earlier:
        for ends, x in zip(ends_of(other), other.get("reactance_pu", repeat(None)), strict=False):
            known[frozenset(ends)].append(x)
    pairs = list(map(frozenset, ends_of(table)))
    again = np.array([pair in known for pair in pairs])
    if not _DEVICES.search(name):
        if again.any():
            return table.noting(ignored("these lines, as some are in another table too")), False
        return table, True
    if _SWITCHES.search(name) and "in_service" not in table.headers:
        if "tie" in name:
            return table.noting(ignored("these ties, as no status says if they are closed")), False
        table = table.with_caveat("no column gives a status, so every switch is taken as closed")
    if "reactance_pu" in table:  # with another reactance it is a parallel circuit
        for index in np.flatnonzero(again).tolist():
            others, x = known[pairs[index]], table["reactance_pu"][index]
            again[index] = any(other is None or np.isclose(x, other, 1e-3) for other in others)
    elif _SWITCHES.search(name):
        table = table.with_columns(reactance_pu=np.zeros(len(table)))
    if again.any():
        what = f"{counted(int(again.sum()), 'row')} whose buses are joined in another table"
        table = table.noting(ignored(what, "powers" if table["in_service"][again].all() else "all"))
    return table.take(~again), not again.all()


def _with_same_columns(tables: list[Table]) -> list[Table]:
    """Give all tables the columns that one has, or drop a column that cannot be filled in."""
    for name, fill in (("rating_mw", np.inf), ("switchable", True)):
        if any(name in table for table in tables):
            tables = [t.with_columns(**{name: t.get(name, np.full(len(t), fill))}) for t in tables]
    for name in ("reactance_pu", "flow_mw"):
        given = [table for table in tables if name in table.headers]
        still_in_ohms = {_in_ohms(table) and _voltages(table) is None for table in given}
        mixed = name == "reactance_pu" and len(still_in_ohms) > 1
        if mixed or not all(name in table for table in tables):
            tables = [table.with_columns(**{name: None}) for table in tables]
            if given:
                cause = "mix ohms with per unit" if mixed else "do not all have it"
                what = f"column {quoted(name)}, as the tables of branches {cause}"
                tables[0] = tables[0].noting(ignored(what, "powers"))
    return tables

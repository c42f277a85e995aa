"""Build a grid from tables of lines and buses, an edge list, a neighbour list or a matrix."""

import re
from itertools import chain
from typing import Any

import numpy as np

from jaxpso._errors import InputError
from jaxpso._text import counted, listing
from jaxpso.cases import _limits
from jaxpso.cases._grids import _branch_tables as branches
from jaxpso.cases._grids import _overlays as overlays
from jaxpso.cases._grids._adjacency import read_adjacency
from jaxpso.cases._grids._neighbours import LIST, read_neighbours
from jaxpso.cases._grids._schemas import BUSES, LOADS, ends_of
from jaxpso.cases._grids._summary import record_origins
from jaxpso.cases._periods import HOUR
from jaxpso.cases._reading import table_option
from jaxpso.cases._tables._header import recognise
from jaxpso.cases._tables._rows import comment_notes
from jaxpso.cases._tables._schema import Table, key
from jaxpso.cases._tables._sheet import Sheet
from jaxpso.cases._tables._source import Source
from jaxpso.cases._tables._unused import ignored
from jaxpso.problems.grid import BusName, Grid, as_name


def from_tables(source: Source) -> Grid:
    """Read a case whose lines are in tables, an edge list, a neighbour list or a matrix."""
    sheet, changes, rivals = branches.main_sheet(source)
    ends = branches.has_ends(source, sheet)
    bare = None if ends and not _lists_in_cells(sheet) else read_neighbours(sheet)
    bare = bare or (None if ends else read_adjacency(sheet))
    joined, read = ([], []) if bare else branches.read_branches(source, sheet, rivals)
    loads, doubt = overlays.unless_faulty(lambda: _read_loads(source))
    own = None if source.is_script else source.own(BUSES)
    given = source.given(BUSES)
    buses = overlays.read_bus_table(source, own) if own else None
    extra = overlays.read_bus_table(source, given) if given else None
    if bare:
        source.notes += sheet.notes
        bare.notes += comment_notes(sheet, set(sheet.table_rows()))
        record_origins(grid := bare.to_grid(), "its rows")
        grid = overlays.with_buses(grid, buses) if buses else grid
    else:
        named = {bus for lines in joined for end in ("from", "to") for bus in lines[end]}
        if buses is None and extra and named <= set(extra["bus"]):
            buses, extra = extra, None
        grid = _assemble(joined, buses, source.name)
    if loads and buses and "load_mw" in buses:
        loads = loads.noting(ignored(f"these loads, as {buses.source} has its own", "injections"))
    elif loads:
        grid = overlays.with_buses(grid, loads)
    changed = branches.read_lines(source, changes) if changes else None
    grid = overlays.with_lines(grid, changed) if changed else grid
    grid = overlays.with_extras(grid, source, extra, *read, buses, loads, changed)
    return overlays.without_powers(grid, doubt)


def _lists_in_cells(sheet: Sheet) -> bool:
    return any(LIST.fullmatch(str(as_name(cell))) for row in sheet.rows[:200] for cell in row[1:2])


def _read_loads(source: Source) -> Table | None:
    """Return the load at each bus from a table that lists only loads, if the case has one."""
    for title, sheet in source.unread():
        if not (sheet and LOADS.is_called(source.stem(title)) and source.fits(sheet, LOADS)):
            continue
        header = source.header(sheet, LOADS)
        assert header is not None
        more = recognise(header.texts, BUSES, {}) - recognise(header.texts, LOADS, {})
        if more or not HOUR.spellings.keys().isdisjoint(map(key, header.texts)):
            continue
        source.set_aside(source.stem(title).casefold(), literal=True)
        table = source.read(LOADS, sheet)
        table = table.take(table["in_service"])
        places = {bus: place for place, bus in enumerate(dict.fromkeys(table["bus"]))}
        of_row = np.array([places[bus] for bus in table["bus"]], dtype=np.int64)
        sums = {n: np.bincount(of_row, table[n]) for n in ("load_mw", "load_mvar") if n in table}
        return table.take(np.unique(of_row, return_index=True)[1]).with_columns(**sums)
    return None


def _assemble(tables: list[Table], buses: Table | None, name: str) -> Grid:
    """Join tables of branches, which have the same columns, into a grid."""
    notes = []
    if buses is None:
        names = list(dict.fromkeys(bus for lines in tables for bus in chain(*ends_of(lines))))
        _check_spellings(tables, names)
        names = sorted(names) if all(isinstance(bus, int) for bus in names) else names
        dead = set()
    else:
        listed = set(buses["bus"])
        for lines in tables:
            for index, pair in enumerate(ends_of(lines)):
                for bus in pair:
                    if bus not in listed:
                        lines.refuse(index, f"bus {bus!r} is not in {buses.source}")
        dead = set(buses["bus"][~buses["in_service"]])
        names = [bus for bus in buses["bus"] if bus not in dead]
        if dead:
            idle = listing(bus for bus in buses["bus"] if bus in dead)
            notes.append(f"{buses.source}: left out, being out of service: bus {idle}")
            buses = buses.take(buses["in_service"])
    _limits.check_count(name, len(names), _limits.BUSES, "buses")
    _limits.check_count(name, sum(map(len, tables)), _limits.LINES, "lines")
    kept = [_live(lines, dead, notes) for lines in tables]
    if not any(kept):
        raise InputError(f"{tables[0].source}: no line in service joins two buses")
    place = {bus: i for i, bus in enumerate(names)}
    given = [field for field in overlays.LINE_FIELDS if field in kept[0]]
    fields: dict[str, Any] = {f: np.concatenate([lines[f] for lines in kept]) for f in given}
    if np.isinf(fields.get("rating_mw", 0)).all():
        del fields["rating_mw"]
    pairs = np.array([(place[a], place[b]) for lines in kept for a, b in ends_of(lines)])
    grid = Grid(tuple(names), pairs, name=name, notes=tuple(notes), **fields)
    return overlays.with_buses(grid, buses) if buses else grid


def _live(lines: Table, dead: set[BusName], notes: list[str]) -> Table:
    """Return the rows that join two buses and are in service."""
    live = lines["in_service"] & np.array([dead.isdisjoint(pair) for pair in ends_of(lines)])
    loops = live & (lines["from"] == lines["to"])
    if not live.all():
        count = counted(int((~live).sum()), "line")
        notes.append(f"{lines.source}: left out, being out of service: {count}")
    if loops.sum() > max(2, len(loops) / 4) and lines.headers["from"][0] == "#":
        lines.refuse_any(loops, "many rows join a bus to itself; is this a list of lines?")
    if loops.any():
        rows = listing(lines.rows[index] for index in np.flatnonzero(loops).tolist())
        notes.append(f"{lines.source}: left out, as both ends are one bus: {lines.line} {rows}")
    return lines.take(live & ~loops)


def _check_spellings(tables: list[Table], names: list[BusName]) -> None:
    """Refuse likely typing errors. Without a buses table, "North" and "north" would be two."""
    seen: dict[str, BusName] = {}
    starts = {bus for table in tables for bus in table["from"]}
    numbers = sum(isinstance(name, int) for name in names)
    for name in names:
        plain = str(name).casefold().replace(" ", "").lstrip("0")
        other = seen.setdefault(plain, name)
        stray = isinstance(name, str) and (
            name.casefold() in ("nan", "null", "none", "n/a", "-", "?")
            or (numbers >= max(4, 0.9 * len(names)) and not name.startswith("star "))
            or (LIST.fullmatch(name) and name not in starts)
            or re.fullmatch(r"\(?[-+]?[\d.]+[-+][\d.]+[ij]\)?", name)
        )
        if other != name or stray:
            lines = next(table for table in tables if name in chain(*ends_of(table)))
            cause = f"and bus {other!r} may be the same" if other != name else "looks like a slip"
            advice = f"correct it, or list all buses in {table_option('buses')}"
            rows = (lines["from"] == name) | (lines["to"] == name)
            lines.refuse_any(rows, f"bus {name!r} {cause}; {advice}")

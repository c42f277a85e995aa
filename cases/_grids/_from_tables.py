"""A grid from tables of lines, buses and generators, and tables laid over a grid."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxpso._errors import InputError
from jaxpso._text import Caveat, counted, listing
from jaxpso.cases import _limits
from jaxpso.cases._grids._adjacency import read_adjacency
from jaxpso.cases._grids._branch_tables import has_ends, main_sheet, read_branches, read_lines
from jaxpso.cases._grids._equipment import generator_fields
from jaxpso.cases._grids._neighbours import LIST, read_neighbours
from jaxpso.cases._grids._schemas import BUSES, GENERATORS, LINES, LOADS, SLACK_TYPES
from jaxpso.cases._grids._summary import record_origins
from jaxpso.cases._named_rows import check_same_unit, with_names
from jaxpso.cases._periods import HOUR
from jaxpso.cases._reading import column_option, table_option
from jaxpso.cases._tables._header import recognise
from jaxpso.cases._tables._rows import comment_notes
from jaxpso.cases._tables._schema import Table, key
from jaxpso.cases._tables._sheet import Row, Sheet
from jaxpso.cases._tables._source import Source
from jaxpso.cases._tables._unused import ignored
from jaxpso.problems.grid import BusName, Generators, Grid, as_name

_POWERS = ("load_mw", "generation_mw", "capacity_mw")
_LINE_FIELDS = ("reactance_pu", "rating_mw", "flow_mw", "switchable")
_UNLISTED = {"priority": 1.0, "pmu_cost": 1.0}


def from_tables(source: Source) -> Grid:
    """Read a case whose lines are in tables, an edge list, a neighbour list or a matrix."""
    sheet, changes, rivals = main_sheet(source)
    ends = has_ends(source, sheet)
    bare = None if ends and not _lists_in_cells(sheet) else read_neighbours(sheet)
    bare = bare or (None if ends else read_adjacency(sheet))
    joined, read = ([], []) if bare else read_branches(source, sheet, rivals)
    loads, doubt = _unless_faulty(lambda: _read_loads(source))
    own = None if source.is_script else source.own(BUSES)
    given = source.given(BUSES)
    buses = _read_buses(source, own) if own else None
    extra = _read_buses(source, given) if given else None
    if bare:
        source.notes += sheet.notes
        bare.notes += comment_notes(sheet, set(sheet.table_rows()))
        record_origins(grid := bare.to_grid(), "its rows")
        grid = with_buses(grid, buses) if buses else grid
    else:
        named = {bus for lines in joined for end in ("from", "to") for bus in lines[end]}
        if buses is None and extra and named <= set(extra["bus"]):
            buses, extra = extra, None
        grid = _assemble(joined, buses, source.name)
    if loads and buses and "load_mw" in buses:
        loads = loads.noting(ignored(f"these loads, as {buses.source} has its own", "injections"))
    elif loads:
        grid = with_buses(grid, loads)
    changed = read_lines(source, changes) if changes else None
    grid = _with_lines(grid, changed) if changed else grid
    return _in_doubt(with_extras(grid, source, extra, *read, buses, loads, changed), doubt)


def _unless_faulty(read: Callable[[], Table | None]) -> tuple[Table | None, str]:
    """Return a table of powers, or its faults, which stop only the jobs that need powers."""
    try:
        return read(), ""
    except InputError as error:
        return None, str(error)


def _in_doubt(grid: Grid, fault: str) -> Grid:
    if not fault:
        return grid
    note = f"{grid.name}: only the topology is used, because of {fault}"
    unknown: dict[str, Any] = dict.fromkeys((*_POWERS, "zero_injection", "generators"))
    return replace(grid, **unknown, power_doubt=f"see {fault}", notes=(*grid.notes, note))


def _lists_in_cells(sheet: Sheet) -> bool:
    return any(LIST.fullmatch(str(as_name(cell))) for row in sheet.rows[:200] for cell in row[1:2])


def _read_loads(source: Source) -> Table | None:
    """Return the sums by bus of a table that lists loads, and nothing else of the buses."""
    for title, sheet in source.unread():
        if not (sheet and LOADS.is_called(source.stem(title)) and source.fits(sheet, LOADS)):
            continue
        header = source.header(sheet, LOADS)
        assert header is not None
        texts: Row = list(header.texts)
        more = recognise(texts, BUSES, {}) - recognise(texts, LOADS, {})
        if more or not HOUR.spellings.keys().isdisjoint(map(key, texts)):
            continue
        source.pass_over(source.stem(title).casefold(), literal=True)
        table = source.read(LOADS, sheet)
        table = table.take(np.flatnonzero(table["in_service"]))
        places = {bus: place for place, bus in enumerate(dict.fromkeys(table["bus"]))}
        of_row = np.array([places[bus] for bus in table["bus"]], dtype=np.int64)
        sums = {n: np.bincount(of_row, table[n]) for n in ("load_mw", "load_mvar") if n in table}
        return table.take(np.unique(of_row, return_index=True)[1]).with_columns(**sums)
    return None


def with_given_tables(grid: Grid, source: Source, *read: Table | None) -> Grid:
    """Lay the tables given by `--table` over a grid from a network file."""
    lines = read_lines(source, sheet) if (sheet := source.given(LINES)) else None
    buses = _read_buses(source, sheet) if (sheet := source.given(BUSES)) else None
    grid = _with_lines(grid, lines) if lines else grid
    return with_extras(grid, source, buses, lines, exported=read)


def with_extras(
    grid: Grid,
    source: Source,
    buses: Table | None,
    *read: Table | None,
    exported: tuple[Table | None, ...] = (),
) -> Grid:
    """Add generators and a further table of buses, and gather the notes on all that was read."""
    sheet = source.given(GENERATORS)
    if not (sheet or exported or source.is_script):
        sheet = source.own(GENERATORS, by_content=False)
    generators, doubt = _unless_faulty(lambda: source.read(GENERATORS, sheet) if sheet else None)
    if generators and not any(name in generators for name in _POWERS):
        option = column_option(**{"generators.generation_mw": "HEADER"})
        lack = f"no column gives the generators' power; point to one with {option}"
        if grid.generation_mw is None and grid.capacity_mw is None and not buses:
            doubt = f"{generators.source}: {lack}"
        read, generators = (*read, generators.noting(Caveat(lack, "injections"))), None
    tables = [table for table in (*read, buses, generators) if table is not None]
    check_same_unit(
        "MW", *((t, name) for t in tables for name in (*_POWERS, "min_mw", "rating_mw", "flow_mw"))
    )
    if generators:
        grid = _with_generators(grid, generators, tables)
    if buses:
        grid = with_buses(grid, buses)
    notes = dict.fromkeys(source.finish(*tables, *exported) + grid.notes)
    return _in_doubt(replace(grid, notes=tuple(notes)), doubt)


def _read_buses(source: Source, sheet: Sheet) -> Table:
    table = with_names(source.read(BUSES, sheet), "bus")
    slack = np.isin(
        [str(code).casefold() for code in table.columns.get("bus_type", ())], SLACK_TYPES
    )
    return table.with_columns(
        bus_type=None, slack=table.columns.get("slack", slack if slack.any() else None)
    )


def _assemble(tables: list[Table], buses: Table | None, name: str) -> Grid:
    """Join tables of branches, which have the same columns, into a grid."""
    notes = []
    if buses is None:
        names = list(dict.fromkeys(bus for lines in tables for bus in _ends(lines).ravel()))
        _check_spellings(tables, names)
        names = sorted(names) if all(isinstance(bus, int) for bus in names) else names
        dead = set()
    else:
        listed = set(buses["bus"])
        for lines in tables:
            for index, pair in enumerate(_ends(lines)):
                for bus in pair:
                    if bus not in listed:
                        lines.refuse(index, f"bus {bus!r} is not in {buses.source}")
        dead = set(buses["bus"][~buses["in_service"]])
        names = [bus for bus in buses["bus"] if bus not in dead]
        if dead:
            idle = listing(bus for bus in buses["bus"] if bus in dead)
            notes.append(f"{buses.source}: left out, being out of service: bus {idle}")
            buses = buses.take(np.flatnonzero(buses["in_service"]))
    _limits.check_count(name, len(names), _limits.BUSES, "buses")
    _limits.check_count(name, sum(map(len, tables)), _limits.LINES, "lines")
    kept = [_live(lines, dead, notes) for lines in tables]
    if not any(kept):
        raise InputError(f"{tables[0].source}: no line in service joins two buses")
    place = {bus: i for i, bus in enumerate(names)}
    fields: dict[str, Any] = {
        f: np.concatenate([lines[f] for lines in kept]) for f in _LINE_FIELDS if f in kept[0]
    }
    if np.isinf(fields.get("rating_mw", 0)).all():
        del fields["rating_mw"]
    pairs = np.array([(place[start], place[end]) for lines in kept for start, end in _ends(lines)])
    grid = Grid(tuple(names), pairs, name=name, notes=tuple(notes), **fields)
    return with_buses(grid, buses) if buses else grid


def _ends(lines: Table) -> NDArray[Any]:
    return np.stack([lines["from"], lines["to"]], axis=1)


def _live(lines: Table, dead: set[BusName], notes: list[str]) -> Table:
    """Return the rows that join two buses and are in service."""
    ends = _ends(lines)
    live = lines["in_service"] & np.array([dead.isdisjoint(pair) for pair in ends])
    loops = live & (ends[:, 0] == ends[:, 1])
    if not live.all():
        count = counted(int((~live).sum()), "line")
        notes.append(f"{lines.source}: left out, being out of service: {count}")
    if loops.sum() > max(2, len(loops) / 4) and lines.headers["from"][0] == "#":
        lines.refuse(
            int(loops.argmax()), "many rows join a bus to itself; is this a list of lines?"
        )
    if loops.any():
        rows = listing(lines.rows[index] for index in np.flatnonzero(loops).tolist())
        notes.append(f"{lines.source}: left out, as both ends are one bus: {lines.line} {rows}")
    return lines.take(np.flatnonzero(live & ~loops))


def _check_spellings(tables: list[Table], names: list[BusName]) -> None:
    """With no list of buses to check against, "North" and "north" would silently be two."""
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
            lines = next(table for table in tables if name in _ends(table).ravel().tolist())
            index = int(((lines["from"] == name) | (lines["to"] == name)).argmax())
            cause = f"and bus {other!r} may be the same" if other != name else "looks like a slip"
            lines.refuse(
                index,
                f"bus {name!r} {cause}; correct it, or list all buses in {table_option('buses')}",
            )


def _places(grid: Grid, table: Table, column: str) -> NDArray[np.int64]:
    for index, bus in enumerate(table[column]):
        if bus not in grid:
            table.refuse(index, f"{grid.name} has no bus {bus!r} in service")
    return grid.index_of(table[column])


def with_buses(grid: Grid, table: Table) -> Grid:
    """Set the columns of a buses table. Buses that it does not list keep what they had."""
    for index in np.flatnonzero(~table["in_service"])[:1]:
        table.refuse(index, "a table that adds to a case cannot take its buses out of service")
    places = _places(grid, table, "bus")
    partial = len(table) < grid.n_buses
    fields: dict[str, Any] = {}
    notes = list(grid.notes)
    for name, values in table.columns.items():
        if name in ("bus", "group", "in_service", "load_mvar"):
            continue
        if (old := getattr(grid, name)) is None:
            old = np.full(grid.n_buses, _UNLISTED.get(name, 0), values.dtype)
            if partial and values.dtype != np.bool_:
                notes.append(f"{table.source}: {name} is {old[0]:g} at the buses not listed")
        fields[name] = np.array(old)
        fields[name][places] = values
    if "group" in table:
        old = grid.group if grid.group is not None else np.full(grid.n_buses, -1)
        labels = np.array([*grid.group_names, ""], dtype=object)[old]
        labels[places] = table["group"]
        if (labels == 0).sum() > grid.n_buses / 2:
            labels[labels == 0] = ""
            notes.append(f"{table.source}: group 0, which most buses have, is taken as no group")
        groups = sorted(set(labels) - {""}, key=lambda label: (isinstance(label, str), label))
        number = {label: i for i, label in enumerate(groups)}
        fields["group"] = [number.get(label, -1) for label in labels] if groups else None
        fields["group_names"] = tuple(groups)
    grid = replace(grid, notes=tuple(notes), **fields)
    if grid.load_mw is not None and (
        grid.generation_mw is not None or grid.capacity_mw is not None
    ):
        grid = replace(grid, power_doubt=None)
        if "zero_injection" not in table and any(name in table for name in _POWERS):
            grid = _with_zero_injection(grid, table, places)
    return grid


def _with_zero_injection(grid: Grid, table: Table, places: NDArray[np.int64]) -> Grid:
    powers = [getattr(grid, name) for name in _POWERS if getattr(grid, name) is not None]
    idle = ~np.any(powers, axis=0)
    if "load_mvar" in table:
        idle[places] &= table["load_mvar"] == 0
    if grid.zero_injection is not None:
        idle &= grid.zero_injection  # it knew of reactive loads and idle generators
    return replace(grid, zero_injection=None if idle.all() else idle)


def _with_generators(grid: Grid, table: Table, tables: list[Table]) -> Grid:
    names = [name for name in _POWERS if name in table]
    for other in tables:
        if other is not table and (twice := [name for name in names if name in other]):
            raise InputError(
                f"{other.source} and {table.source} both give {twice[0]}; drop one with "
                + " or ".join(
                    column_option(**{f"{t}.{twice[0]}": ""}) for t in ("buses", "generators")
                )
            )
    table = table.take(np.flatnonzero(table["in_service"]))
    places = _places(grid, table, "bus")
    fields: dict[str, Any] = {n: np.bincount(places, table[n], grid.n_buses) for n in names}
    absent = {"generation_mw": 0.0, "min_mw": 0.0, "capacity_mw": np.nan}
    figures = (table[n] if n in table else np.full(len(table), mw) for n, mw in absent.items())
    fields |= generator_fields(grid, Generators(tuple(table["bus"]), *figures))
    if "min_mw" not in table:
        del fields["min_mw"]
    if "slack" in table:
        fields["slack"] = np.bincount(places, table["slack"], grid.n_buses) > 0
    buses = next((t for t in tables if "load_mw" in t or "zero_injection" in t), None)
    if grid.load_mw is not None and not (buses and "zero_injection" in buses):
        idle = grid.load_mw == 0 if grid.zero_injection is None else grid.zero_injection.copy()
        if buses and "load_mvar" in buses:
            idle[grid.index_of(b for b in buses["bus"][buses["load_mvar"] != 0] if b in grid)] = (
                False
            )
        idle[places] = False
        fields["zero_injection"] = idle
    return replace(grid, **fields)


def _with_lines(grid: Grid, table: Table) -> Grid:
    """Set the columns of a lines table on the circuits between the buses that it names."""
    circuits, rows = defaultdict(list), defaultdict(list)
    for line, pair in enumerate(grid.lines.tolist()):
        circuits[frozenset(pair)].append(line)
    pairs = zip(_places(grid, table, "from"), _places(grid, table, "to"), strict=True)
    for index, ends in enumerate(pairs):
        rows[frozenset(map(int, ends))].append(index)
    row_of = np.full(grid.n_lines, -1)
    names = [name for name in _LINE_FIELDS if name in table]
    for ends_, indices in rows.items():
        count = len(circuits[ends_])
        one_for_all = count > 0 and len(indices) == 1 and set(names) <= {"switchable"}
        if len(indices) != count and not one_for_all:
            between = " and ".join(map(repr, grid.names_of(sorted(ends_))))
            table.refuse(
                indices[0],
                f"{grid.name} has {counted(count, 'circuit')} between buses {between}, "
                f"but this table has {len(indices)}",
            )
        row_of[circuits[ends_]] = indices
    listed = row_of >= 0
    if not names and "in_service" not in table.headers:
        raise InputError(
            f"{table.source}: {grid.name} has its own lines, and this table adds no column to them"
        )
    keep = np.where(listed, table["in_service"][row_of], True)
    fields: dict[str, Any] = {"lines": grid.lines[keep]}
    for name in _LINE_FIELDS:
        values = getattr(grid, name)
        if name in table:
            fallback = {"rating_mw": np.inf, "switchable": True}.get(name)
            if values is None and fallback is None and not listed.all():
                raise InputError(f"{table.source}: {name} is needed for every line of {grid.name}")
            rest = values if values is not None else fallback or 0.0
            values = np.where(listed, table[name][row_of], rest)
        fields[name] = None if values is None else values[keep]
    return replace(grid, **fields)

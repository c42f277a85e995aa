"""Add the columns of tables of buses, generators and lines to a grid that exists already."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxpso._errors import InputError
from jaxpso._text import counted
from jaxpso.cases._grids._branch_tables import read_lines
from jaxpso.cases._grids._equipment import generator_fields
from jaxpso.cases._grids._schemas import BUSES, GENERATORS, LINES, SLACK_TYPES
from jaxpso.cases._named_rows import check_same_unit, with_names
from jaxpso.cases._reading import column_option
from jaxpso.cases._tables._schema import Table
from jaxpso.cases._tables._sheet import Sheet
from jaxpso.cases._tables._source import Source
from jaxpso.problems.grid import Generators, Grid

_POWERS = ("load_mw", "generation_mw", "capacity_mw")
LINE_FIELDS = ("reactance_pu", "rating_mw", "flow_mw", "switchable")
_UNLISTED = {"priority": 1.0, "pmu_cost": 1.0}


def with_given_tables(grid: Grid, source: Source) -> Grid:
    """Apply the tables given by `--table` to a grid from a network file."""
    lines = read_lines(source, sheet) if (sheet := source.given(LINES)) else None
    buses = read_bus_table(source, sheet) if (sheet := source.given(BUSES)) else None
    grid = with_lines(grid, lines) if lines else grid
    return with_extras(grid, source, buses, lines)


def with_extras(grid: Grid, source: Source, buses: Table | None, *read: Table | None) -> Grid:
    """Add generators and a further table of buses, and gather the notes on all that was read."""
    sheet = source.given(GENERATORS)
    if not (sheet or source.exported or source.is_script):
        sheet = source.own(GENERATORS, by_content=False)
    generators, doubt = unless_faulty(lambda: source.read(GENERATORS, sheet) if sheet else None)
    if generators and not any(name in generators for name in _POWERS):
        option = column_option(**{"generators.generation_mw": "HEADER"})
        lack = f"no column gives the generators' power; point to one with {option}"
        if grid.generation_mw is None and grid.capacity_mw is None and not buses:
            doubt = f"{generators.source}: {lack}"
        read, generators = (*read, generators.with_caveat(lack, "injections")), None
    tables = [table for table in (*read, buses, generators) if table is not None]
    check_same_unit("MW", *product(tables, (*_POWERS, "min_mw", "rating_mw", "flow_mw")))
    if generators:
        grid = _with_generators(grid, generators, tables)
    if buses:
        grid = with_buses(grid, buses)
    notes = dict.fromkeys(source.finish(*tables, *source.exported) + grid.notes)
    return without_powers(replace(grid, notes=tuple(notes)), doubt)


def read_bus_table(source: Source, sheet: Sheet) -> Table:
    table = with_names(source.read(BUSES, sheet), "bus")
    slack = np.isin([str(code).casefold() for code in table.get("bus_type", ())], SLACK_TYPES)
    slack = table.get("slack", slack if slack.any() else None)
    return table.with_columns(bus_type=None, slack=slack)


def unless_faulty(read: Callable[[], Table | None]) -> tuple[Table | None, str]:
    """Return (table, "") or (None, its faults). Such faults stop only jobs that need powers."""
    try:
        return read(), ""
    except InputError as error:
        return None, str(error)


def without_powers(grid: Grid, fault: str) -> Grid:
    """Keep only the topology of a grid if there is a `fault` in its powers."""
    if not fault:
        return grid
    note = f"{grid.name}: only the topology is used, because of {fault}"
    unknown: dict[str, Any] = dict.fromkeys((*_POWERS, "zero_injection", "generators"))
    return replace(grid, **unknown, power_doubt=f"see {fault}", notes=(*grid.notes, note))


def _places(grid: Grid, table: Table, column: str) -> NDArray[np.int64]:
    for index, bus in enumerate(table[column]):
        if bus not in grid:
            table.refuse(index, f"{grid.name} has no bus {bus!r} in service")
    return grid.index_of(table[column])


def with_buses(grid: Grid, table: Table) -> Grid:
    """Set the columns of a buses table. Buses that it does not list keep what they had."""
    cause = "a table that adds to a case cannot take its buses out of service"
    table.refuse_any(~table["in_service"], cause)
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
    generates = grid.generation_mw is not None or grid.capacity_mw is not None
    if grid.load_mw is not None and generates:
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
            options = (column_option(**{f"{t}.{twice[0]}": ""}) for t in ("buses", "generators"))
            cause = f"both give {twice[0]}; drop one with {' or '.join(options)}"
            raise InputError(f"{other.source} and {table.source} {cause}")
    table = table.take(table["in_service"])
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
            reactive = buses["bus"][buses["load_mvar"] != 0]
            idle[grid.index_of(bus for bus in reactive if bus in grid)] = False
        idle[places] = False
        fields["zero_injection"] = idle
    return replace(grid, **fields)


def with_lines(grid: Grid, table: Table) -> Grid:
    """Set the columns of a lines table on the circuits between the buses that it names."""
    circuits, rows = defaultdict(list), defaultdict(list)
    for line, pair in enumerate(grid.lines.tolist()):
        circuits[frozenset(pair)].append(line)
    pairs = zip(_places(grid, table, "from"), _places(grid, table, "to"), strict=True)
    for index, ends in enumerate(pairs):
        rows[frozenset(map(int, ends))].append(index)
    row_of = np.full(grid.n_lines, -1)
    names = [name for name in LINE_FIELDS if name in table]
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
    for name in LINE_FIELDS:
        values = getattr(grid, name)
        if name in table:
            fallback = {"rating_mw": np.inf, "switchable": True}.get(name)
            if values is None and fallback is None and not listed.all():
                raise InputError(f"{table.source}: {name} is needed for every line of {grid.name}")
            rest = values if values is not None else fallback or 0.0
            values = np.where(listed, table[name][row_of], rest)
        fields[name] = None if values is None else values[keep]
    return replace(grid, **fields)

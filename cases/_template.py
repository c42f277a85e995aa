"""Write a case as CSV tables in jaxpso's own format, for the user to edit."""

import csv
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxpso._errors import InputError
from jaxpso._text import printable
from jaxpso.cases._catalog import find_built_in
from jaxpso.cases._grids._read import read_grid
from jaxpso.cases._grids._schemas import BUSES, LINES
from jaxpso.cases._load_tables import LOADS, read_load_tables
from jaxpso.cases._reading import Reading
from jaxpso.cases._tables._numbers import as_number
from jaxpso.cases._tables._schema import Schema, Table
from jaxpso.cases._unit_columns import UNITS
from jaxpso.cases._unit_details import CURVES, TIERS
from jaxpso.cases._unit_tables import is_commitment, read_unit_tables
from jaxpso.problems.grid import Grid

Columns = Mapping[str, Any]


def write_template(
    case: Any, folder: str | os.PathLike[str], reading: Reading | None = None
) -> tuple[list[Path], tuple[str, ...]]:
    """Write a case as CSV tables to edit. No existing file is overwritten.

    Args:
        case: a built-in name, any grid that `read_grid` takes, or a commitment case: a PGLib-UC
            file, or a PyPSA export without lines.
        folder: where the tables go; it is made if need be.
        reading: options for reading files; see `Reading`.

    Returns:
        The files written, and the notes on the case.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     files, notes = write_template("uc10", folder)
        >>> [file.name for file in files]
        ['units.csv', 'hours.csv']
    """
    entry = find_built_in(case)
    if "uc" in entry.problems if entry else is_commitment(case, reading or Reading()):
        _, units, hours, notes, sites, _ = read_unit_tables(case, reading)
        tables = _commitment_tables(units, hours) | _site_tables(sites, hours)
    elif entry and "il" in entry.problems:
        _, loads, hours, notes = read_load_tables(case, reading)
        tables = {"loads": _ordered(loads, LOADS), "hours": hours.columns}
    else:
        grid = read_grid(case, reading)
        tables, notes = grid_tables(grid), grid.notes
    paths = [Path(folder) / f"{name}.csv" for name in tables]
    for path in paths:
        if os.path.lexists(path):
            raise InputError(f"{printable(path)} exists already; choose another folder")
    for path, columns in zip(paths, tables.values(), strict=True):
        write_csv(path, columns)
    return paths, notes


def _ordered(table: Table, schema: Schema) -> Columns:
    return {column.name: table[column.name] for column in schema.columns if column.name in table}


def _commitment_tables(units: Table, hours: Table) -> dict[str, Columns]:
    tables = {"units": _ordered(units, UNITS), "hours": hours.columns}
    for schema in (CURVES, TIERS):
        place, cost = (column.name for column in schema.columns[1:])
        if place in units:
            names = np.repeat(units["unit"], list(map(len, units[place])))
            points = {name: np.concatenate(list(units[name])) for name in (place, cost)}
            tables[schema.name] = {"unit": names, **points}
    limits = {n: units[f"hourly_{n}"] for n in ("min_mw", "max_mw") if f"hourly_{n}" in units}
    if limits:
        differs = [mw != units[name][:, None] for name, mw in limits.items()]
        unit, hour = np.nonzero(np.any(differs, axis=0))
        cells = {f"hourly_{name}": mw[unit, hour] for name, mw in limits.items()}
        tables["availability"] = {"unit": units["unit"][unit], "hour": hours["hour"][hour], **cells}
    return tables


def _site_tables(sites: Mapping[str, Table], hours: Table) -> dict[str, Columns]:
    """Return the stores, and the powers by bus with a row for each bus and hour."""
    tables: dict[str, Columns] = {}
    for name, table in sites.items():
        tables[name] = table.columns
        if name != "storage":
            buses = np.repeat(table["bus"], len(hours))
            powers = {n: mw.ravel() for n, mw in table.columns.items() if n != "bus"}
            tables[name] = {"bus": buses, "hour": np.tile(hours["hour"], len(table)), **powers}
    return tables


def grid_tables(grid: Grid) -> dict[str, Columns]:
    def fields(schema: Schema) -> dict[str, Any]:
        found = {column.name: getattr(grid, column.name, None) for column in schema.columns}
        return {name: values for name, values in found.items() if values is not None}

    buses = {"bus": grid.buses, **fields(BUSES)}
    if grid.group is not None:
        buses["group"] = [grid.group_names[group] if group >= 0 else "" for group in grid.group]
    ends = {"from": grid.names_of(grid.lines[:, 0]), "to": grid.names_of(grid.lines[:, 1])}
    return {"buses": buses, "lines": ends | fields(LINES)}


def write_csv(path: Path, columns: Columns) -> None:
    rows = [list(columns), *zip(*(map(_cell, values) for values in columns.values()), strict=True)]
    # Excel takes a file without a byte-order mark to be in the local code page.
    plain = all(cell.isascii() for row in rows for cell in row)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("w", encoding="utf-8" if plain else "utf-8-sig", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows(rows)
    except OSError as error:
        raise InputError(f"{printable(path)}: cannot be written: {error.strerror}") from None


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return "'" + value if value[:1] in ("=", "+", "-", "@") else value  # never a formula
    if isinstance(value, float):
        if math.isnan(value):
            return ""
        text = f"{value + 0.0:.12g}"
        parsed = as_number(text)
        return text + "0" if parsed and parsed.ambiguous else text  # 1.2340, never 1234
    return str(int(value))

"""Detect the format of a grid, and call the reader for it."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from jaxpso._errors import InputError
from jaxpso._text import printable
from jaxpso.cases import _limits
from jaxpso.cases._files import decode, parse_json, read_bytes
from jaxpso.cases._grids._adjacency import from_matrix
from jaxpso.cases._grids._andes import from_andes, is_andes
from jaxpso.cases._grids._branch_tables import ends_mapped
from jaxpso.cases._grids._cdf import from_cdf, looks_like_cdf
from jaxpso.cases._grids._equipment import Equipment
from jaxpso.cases._grids._from_tables import from_tables
from jaxpso.cases._grids._mat_file import load_mat
from jaxpso.cases._grids._matpower import from_matpower, looks_like_matpower
from jaxpso.cases._grids._matrices import from_matrices
from jaxpso.cases._grids._overlays import with_given_tables
from jaxpso.cases._grids._pandapower import from_pandapower, is_pandapower, pandapower_tables
from jaxpso.cases._grids._psse import from_psse
from jaxpso.cases._grids._psse_records import looks_like_psse
from jaxpso.cases._grids._pypsa import from_pypsa
from jaxpso.cases._grids._schemas import BUSES, GENERATORS, LINES
from jaxpso.cases._grids._summary import record_origins, summarised
from jaxpso.cases._pypsa import has_lines
from jaxpso.cases._reading import Reading, ReadingOptions, combine
from jaxpso.cases._tables._finder import require_path
from jaxpso.cases._tables._sheet import is_frame, is_sequence
from jaxpso.cases._tables._source import Source
from jaxpso.cases._tables._workbook import is_workbook
from jaxpso.problems.grid import Grid, as_name

_SCHEMAS = (LINES, BUSES, GENERATORS)
_OTHER_FORMATS = {
    ".py": "Python is never run; import the case yourself and pass its dict to read_grid",
    **dict.fromkeys((".p", ".pkl", ".pickle"), "a pickle is never loaded; use pandapower.to_json"),
    **dict.fromkeys(
        (".sav", ".rawx", ".pwb", ".aux", ".epc", ".pfd", ".dgs", ".xml", ".dss", ".uct"),
        "this format is not read; export the grid as PSS/E .raw or MATPOWER .m",
    ),
}


def read_grid(case: Any, reading: Reading | None = None, **options: Unpack[ReadingOptions]) -> Grid:
    """Read a grid from a file, from tables or from another library's object.

    Args:
        case: a built-in name; a MATPOWER (.m, .mat), PSS/E (.raw), IEEE CDF, pandapower, PyPSA
            or ANDES file or folder; a MATLAB script; a table of lines, an edge list, a neighbour
            list or an adjacency matrix; a folder or workbook of tables; or from Python a
            pandapower network, a PYPOWER dict, a networkx graph, an array, a DataFrame,
            {"buses": ..., "lines": ...} or a `Grid`.
        reading: options for reading files; see `Reading`.
        **options: the fields of `Reading`, as keywords.

    Returns:
        The grid. Show its `notes` to the user: they say what was skipped or assumed.

    Examples:
        >>> read_grid("ieee14")
        <Grid 'ieee14': 14 buses, 20 lines>
        >>> read_grid([("north", "east"), ("east", "south")]).buses
        ('north', 'east', 'south')
    """
    reading = combine(reading, options)
    if isinstance(case, Grid):
        return with_given_tables(case, Source(None, reading, _SCHEMAS, name=case.name))
    path = require_path(case)
    if path is None:
        grid = _from_object(case, reading, "the grid")
    elif path.is_dir():
        grid = _from_source(Source(case, reading, _SCHEMAS))
    else:
        grid = _from_file(path, reading)
    return summarised(grid)


def _from_file(path: Path, reading: Reading) -> Grid:
    source, suffix = printable(path), path.suffix.lower()
    if suffix in _OTHER_FORMATS:
        raise InputError(f"{source}: {_OTHER_FORMATS[suffix]}")
    limit = _limits.TABLE_BYTES if suffix in (".csv", ".tsv") else _limits.FILE_BYTES
    data = read_bytes(path, limit)
    several = data.startswith(b"# Created by Octave") and data.count(b"\n# name:") > 1
    if suffix == ".mat" or several or re.match(rb"MATLAB \d\.\d MAT|Octave-1-", data):
        return _from_object(load_mat(data, source), reading, source)
    if not is_workbook(data):
        text, _ = decode(data, source, reading.encoding)  # these formats number their buses
        if looks_like_cdf(text):
            return _finish(from_cdf(text, source), reading, "IEEE CDF")
        if looks_like_matpower(text):
            return _finish(from_matpower(text, source), reading, "MATPOWER")
        if suffix == ".raw" or looks_like_psse(text):
            return _finish(from_psse(text, source), reading, "PSS/E")
        if suffix == ".json" or re.match(r'\s*(\{\s*"|\[\s*[\[{])', text):
            return _from_object(_tables_only(parse_json(text, source), source), reading, source)
    return _from_source(Source(path, reading, _SCHEMAS, data))


def _from_source(source: Source) -> Grid:
    """Read tables by the conventions of the program that wrote them, or else by ours."""
    if ends_mapped(source):
        return from_tables(source)
    if net := pandapower_tables(source):
        return _from_object(net, source.reading, source.name)
    if has_lines(source, ""):
        return with_given_tables(from_pypsa(source).to_grid(), source)
    if is_andes(source):
        return with_given_tables(from_andes(source).to_grid(), source)
    return from_tables(source)


def _is_neighbour_mapping(case: Any) -> bool:
    """Whether this is like {1: [2, 3], 2: [1], 3: [1]}."""
    if not (isinstance(case, Mapping) and case and all(map(is_sequence, case.values()))):
        return False
    buses = set(map(as_name, case))
    return all(as_name(bus) in buses for neighbours in case.values() for bus in neighbours)


def _tables_only(content: Any, source: str) -> Any:
    """Keep only the tables in JSON, so that no text in it is taken for the path of a file."""
    if isinstance(content, list) or is_pandapower(content) or _is_neighbour_mapping(content):
        return content
    if isinstance(content, dict):
        tables = {name: value for name, value in content.items() if isinstance(value, list | dict)}
        if any(map(LINES.is_called, tables)):
            return tables
    raise InputError(f"{source}: this JSON holds no pandapower network and no table of lines")


def _from_object(case: Any, reading: Reading, source: str) -> Grid:
    if is_pandapower(case):
        columns = dict(reading.columns)
        names = columns.pop("bus") if columns.get("bus") in ("index", "name") else None
        found = from_pandapower(case, source, names)
        return _finish(found, replace(reading, columns=columns), "pandapower")
    if isinstance(case, Mapping) and all(_is_matrix(case.get(name)) for name in ("bus", "branch")):
        return _finish(from_matrices(case, source), reading, "MATPOWER")
    if _is_neighbour_mapping(case):
        case = [["bus", "neighbours"], *([bus, *others] for bus, others in case.items())]
    elif hasattr(case, "is_multigraph"):
        case = _graph_tables(case)
    elif is_frame(case):
        if len(case) > 2 and list(getattr(case, "index", ())) == list(case.columns):
            buses = [as_name(name) for name in case.columns]
            return _finish(from_matrix(case.to_numpy(), buses, source), reading)
    elif hasattr(case, "tocoo") or _is_square(case):
        return _finish(from_matrix(case, None, source), reading)
    return _from_source(Source(case, reading, _SCHEMAS, name=source))


def _is_matrix(value: Any) -> bool:
    """Whether this holds bare numbers by position, as MATPOWER's matrices do."""
    if isinstance(value, list) and value and isinstance(value[0], list):
        return not any(isinstance(cell, str) for cell in value[0])
    return isinstance(value, np.ndarray) and value.dtype.names is None


def _is_square(array: Any) -> bool:
    return getattr(array, "ndim", 0) == 2 and array.shape[0] == array.shape[1] > 3


def _graph_tables(graph: Any) -> dict[str, list[dict[str, Any]]]:
    """Return a networkx graph as tables, so that its attributes are read like columns."""
    graph = graph.to_undirected(as_view=True) if graph.is_directed() else graph
    return {
        "buses": [{**data, "bus": node} for node, data in graph.nodes(data=True)],
        "lines": [{**data, "from": a, "to": b} for a, b, data in graph.edges(data=True)],
    }


def _finish(found: Equipment, reading: Reading, form: str = "the matrix") -> Grid:
    record_origins(grid := found.to_grid(), form)
    return with_given_tables(grid, Source(None, reading, _SCHEMAS, name=found.source))

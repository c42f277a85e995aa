"""Tell what kind of thing a grid was given as, and hand it to its reader."""

from __future__ import annotations

from typing import Any, Unpack

from jaxpso.cases import _limits
from jaxpso.cases._files import decode, printable, read_bytes
from jaxpso.cases._grids._from_tables import from_tables, with_given_tables
from jaxpso.cases._grids._powerio import parse
from jaxpso.cases._grids._schemas import BUSES, GENERATORS, LINES
from jaxpso.cases._reading import Reading, ReadingOptions, combine
from jaxpso.cases._tables._source import Source, require_path
from jaxpso.problems.grid._network import Grid

_SCHEMAS = (LINES, BUSES, GENERATORS)


def read_grid(case: Any, reading: Reading | None = None, **options: Unpack[ReadingOptions]) -> Grid:
    """Read a grid from a built-in name, a file, a folder of tables or a Python object."""
    reading = combine(reading, options)
    path = require_path(case)
    if isinstance(case, Grid):
        return with_given_tables(case, Source(None, reading, _SCHEMAS))
    if path and path.suffix == ".m":
        text, _ = decode(read_bytes(path, _limits.FILE_BYTES), printable(path), reading.encoding)
        grid = parse(text, "matpower", printable(path))[0].to_grid()
        return with_given_tables(grid, Source(None, reading, _SCHEMAS))
    return from_tables(Source(case, reading, _SCHEMAS))

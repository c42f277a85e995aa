"""Read tables that PyPSA or ANDES wrote, with that program's column names and defaults."""

import math
import re
from dataclasses import replace
from typing import Literal

from jaxpso._errors import InputError
from jaxpso.cases import _limits
from jaxpso.cases._tables._schema import Column, Part, Schema, Table, key
from jaxpso.cases._tables._sheet import filled
from jaxpso.cases._tables._source import Source

_UNITS = {  # of PyPSA's and ANDES's columns
    "mw": "p_(nom|set|init)",
    "mva": "s_nom|Sn",
    "kv": "v_nom|Vn1?",
    "pu": r"\w+_pu|ramp_limit\w+|[pq]0|pm(in|ax)",
    "permwh": "marginal_cost",
    "snapshots": r"\w*time\w*",
}


def export_schema(
    names: str, harmless: str = "", part: Part = "", **defaults: float | str
) -> Schema:
    """Describe a table by its columns of names, and its other columns with their defaults."""
    columns = [Column(name, "name", "a name", required=True) for name in names.split()]
    for name, default in defaults.items():
        if isinstance(default, str):
            columns.append(Column(name, "label", "text"))
            continue
        kind: Literal["flag", "number"] = "flag" if isinstance(default, bool) else "number"
        units = {unit: 1 for unit, pattern in _UNITS.items() if re.fullmatch(pattern, name)}
        unlimited = math.isinf(default) or "max" in name or name.endswith("_nom")
        column = Column(name, kind, "a value", units=units, unlimited=unlimited)
        columns.append(replace(column, default=default, blank=default))
    return Schema("", "", tuple(columns), _limits.LINES, part, harmless, prefix=None)


def has_table(source: Source, name: str, *headers: str) -> bool:
    """Whether the case has a file or sheet of this name, with these headers in one row."""
    if name not in source.titles:
        return False
    try:
        sheet = source.peek(source.titles[name])
    except InputError:
        return False
    return any(set(map(key, row)).issuperset(map(key, headers)) for row in sheet.rows[:10])


def read_exported(source: Source, name: str, schema: Schema) -> Table | None:
    """Read the file or sheet of this name; None if there is none, or it has no rows."""
    if name not in source.titles:
        return None
    schema = replace(schema, name=name or "lines")
    sheet = source.take(source.titles[name], schema)
    if sum(map(bool, map(filled, sheet.rows))) < 2:
        return None
    table = source.read(schema, sheet)
    routine = f"{table.source}: columns not used"  # every export has dozens
    table = replace(table, notes=tuple(n for n in table.notes if not n.startswith(routine)))
    source.exported.append(table)
    return table

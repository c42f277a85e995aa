"""Row names, counts, service status and power units, for tables of units, loads and buses."""

import re

import numpy as np

from jaxpso._errors import InputError
from jaxpso._text import listing
from jaxpso.cases import _limits
from jaxpso.cases._tables._schema import Column, Table
from jaxpso.cases._tables._unused import REMARK

# fmt: off
IN_SERVICE = Column("in_service", "flag", "0 for a row that is out of service", "inservice",
                    opposites="outofservice retired unavailable",
                    perhaps="available active enabled")
COUNT = Column("count", "whole", "how many identical ones the row stands for",
               "quantity qty numberofunits noofunits numunits nunits unitcount numberofloads "
               "numberofsites", least=0, blank=1)
# fmt: on
_SEVERAL = re.compile(
    r"(?i)^\d+ ?[x\u00d7] ?[a-z]|[ (][x\u00d7] ?\d+\)?$|\b\d+ (units|sites|sets)\b"
)


def _warn_of_names(table: Table, column: str, pattern: re.Pattern[str], taken: str) -> Table:
    """Add a caveat for names like "3 x GT", whose meaning needs a column of its own."""
    odd = [name for name in table[column] if pattern.search(str(name))]
    return table.with_caveat(f"{column} {listing(odd)}: {taken}") if odd else table


def in_service(table: Table, column: str) -> Table:
    """Leave out the units or loads that are out of service."""
    on = table.get("in_service")
    table = table.with_columns(in_service=None)
    if on is None:
        return _warn_of_names(table, column, REMARK, "taken as in service; add a column in_service")
    if on.all():
        return table
    if not on.any():
        raise InputError(f"{table.source}: no {column} is in service")
    idle = listing(table[column][~on])
    return table.take(on).noting(f"left out, being out of service: {column} {idle}")


def with_names(table: Table, column: str) -> Table:
    """Number the rows from 1 if they have no names; refuse a name that is used twice."""
    if column not in table:
        return table.with_columns(**{column: np.arange(1, len(table) + 1).astype(object)})
    seen: dict[object, int] = {}
    for index, name in enumerate(table[column]):
        if (first := seen.setdefault(name, index)) != index:
            table.refuse(index, f"{column} {name!r} is also in {table.line} {table.rows[first]}")
    return table


def with_copies(table: Table, column: str) -> Table:
    """Repeat each row as often as its count says, as "Coal 1", "Coal 2" and so on."""
    if "count" not in table:
        return _warn_of_names(table, column, _SEVERAL, f"taken as one {column}; add a column count")
    counts = table["count"]
    _limits.check_count(table.source, int(counts.sum()), _limits.UNITS, f"{column}s")
    if not counts.any():
        raise InputError(f"{table.source}: {table.headers['count']} is 0 throughout")
    names = [
        f"{name} {k + 1}" if count > 1 else name
        for name, count in zip(table[column], counts, strict=True)
        for k in range(count)
    ]
    table = table.take(np.repeat(np.arange(len(table)), counts))
    table = table.with_columns(**{column: np.array(names, object)}, count=None)
    note = f"{table.headers['count']} counts identical {column}s, each with the figures of its row"
    return with_names(table.noting(note), column)


def check_same_unit(unit: str, *columns: tuple[Table, str]) -> None:
    """Refuse a column without a unit if another was converted, as it could be in either unit."""
    given = [(table, name) for table, name in columns if name in table.headers]
    converted = [(table, name) for table, name in given if table.factors.get(name, 1) != 1]
    for table, name in given:
        if converted and name not in table.factors:
            other, other_name = converted[0]
            raise InputError(
                f"{table.source}: {table.headers[name]} states no unit and would be taken as "
                f"{unit}, but {other.headers[other_name]} is in another; add the unit to its header"
            )

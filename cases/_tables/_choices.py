"""Refuse a case, table or column that the user has misnamed, with the nearest right name."""

import difflib
from collections.abc import Iterable, Sequence
from pathlib import Path

from jaxpso._errors import InputError
from jaxpso._text import printable
from jaxpso.cases._catalog import built_ins, find_built_in
from jaxpso.cases._files import as_path, exists
from jaxpso.cases._reading import Reading, column_option, is_for_side_table, table_option
from jaxpso.cases._tables._schema import Schema


def suggest(word: object, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(str(word).casefold(), list(known), n=1)
    return f"; did you mean {close[0]}?" if close else ""


def require_path(case: object) -> Path | None:
    """Return the existing file or folder that `case` names, or None if it is not a path."""
    entry = find_built_in(case)
    path = entry.folder if entry else as_path(case)
    if path is not None and not exists(path):
        hint = suggest(case, (entry.name for entry in built_ins())) or "; see `jaxpso cases`"
        raise InputError(f"{printable(case)}: no such file, folder or built-in case{hint}")
    return path


def check_options(reading: Reading, schemas: Sequence[Schema]) -> None:
    for name in reading.tables:
        if not any(schema.is_called(name) for schema in schemas):
            known = ", ".join(schema.name for schema in schemas)
            raise InputError(f"{table_option(name)}: the tables here are {known}")
    plain = [column.name for schema in schemas for column in schema.columns]
    qualified = [f"{s.name}.{column.name}" for s in schemas for column in s.columns]
    for ours, theirs in reading.columns.items():
        if ours not in plain and ours not in qualified and not is_for_side_table(ours, reading):
            hint = suggest(ours, plain) or f"; ours are {', '.join(dict.fromkeys(plain))}"
            if theirs in plain:
                hint = f"; our name comes first: {column_option(**{theirs: ours})}"
            raise InputError(
                f"{column_option(**{ours: theirs})}: no column of ours has this name{hint}"
            )

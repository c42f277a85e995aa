"""The user's options for reading a case, and how messages write them."""

from __future__ import annotations

import codecs
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypedDict

from jaxpso._errors import InputError, as_option
from jaxpso._text import printable


class ReadingOptions(TypedDict, total=False):
    """The fields of `Reading`, which every loader also takes as keywords."""

    tables: Mapping[str, Any] | None
    columns: Mapping[str, str] | None
    encoding: str | None
    decimal: str | None


@dataclass(frozen=True)
class Reading:
    """Options for reading files whose layout cannot be detected. Most files need none.

    Args:
        tables: maps a table's name, such as "hours", to a file, "book.xlsx:Sheet", a DataFrame or
            a mapping of columns.
        columns: maps a column's name, such as "max_mw", to your header. "#3" is the third column,
            and "" says that there is no such column.
        encoding: the encoding of text files that are not UTF-8 and have no byte-order mark.
        decimal: the decimal mark, "." or ",", for tables whose numbers do not show it.

    Examples:
        >>> from jaxpso.cases import read_grid
        >>> reading = Reading(columns={"from": "Head", "to": "Tail"})
        >>> read_grid({"Head": [1, 2], "Tail": [2, 3], "km": [8, 5]}, reading).n_lines
        2
    """

    tables: Mapping[str, Any] = field(default_factory=dict)
    columns: Mapping[str, str] = field(default_factory=dict)
    encoding: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "tables", dict(self.tables or {}))
        columns = {ours: str(theirs or "") for ours, theirs in (self.columns or {}).items()}
        object.__setattr__(self, "columns", columns)
        words = {"point": ".", "dot": ".", "comma": ","}
        object.__setattr__(self, "decimal", words.get(self.decimal or "", self.decimal))
        if self.decimal not in (None, ".", ","):
            raise InputError(f"{as_option('decimal')} must be '.' or ',', not {self.decimal!r}")
        if self.encoding is not None:
            try:
                "a".encode(codecs.lookup(self.encoding).name)
            except (LookupError, ValueError):
                raise InputError(
                    f"{as_option('encoding')} {self.encoding!r} is unknown; usual ones are utf-8, "
                    "cp1252, cp1251, gbk and shift_jis"
                ) from None

    @classmethod
    def from_options(
        cls,
        table: Iterable[str] | None = None,
        column: Iterable[str] | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
    ) -> Reading:
        """Build a `Reading` from the values of command-line flags.

        Args:
            table: each value of `--table`, as NAME=FILE.
            column: each value of `--column`, as OURS=THEIRS.
            encoding, decimal: as in `Reading`.

        Returns:
            The same instructions as a `Reading`.

        Examples:
            >>> Reading.from_options(column=["max_mw=Size"]).columns
            {'max_mw': 'Size'}
        """
        tables = _pairs(table, "--table", "NAME=FILE, such as hours=demand.csv")
        columns = _pairs(column, "--column", "OURS=THEIRS, such as max_mw=Pmax")
        return cls(tables, columns, encoding, decimal)


def combine(reading: Reading | None, options: ReadingOptions) -> Reading:
    """Return `reading`, with any keyword arguments of a loader replacing its fields."""
    given: dict[str, Any] = {key: value for key, value in options.items() if value is not None}
    return replace(reading or Reading(), **given)


def is_for_side_table(ours: str, reading: Reading) -> bool:
    """Whether a `--column` is for an answer or for `--costs`, which are read after the case."""
    return ours.startswith(("answer.", "costs.")) or f"costs.{ours}" in reading.columns


def column_option(**headers: str) -> str:
    """Write the option that maps our columns to these headers, for a message."""
    return printable(as_option("columns", headers))


def which_status(header: str) -> str:
    """Return the advice for a yes/no column of units that could have two meanings."""
    return (
        f"add {column_option(initial_on=header)} if it says which are on at first, or "
        f"{column_option(in_service=header)} if it says which may run"
    )


def table_option(name: str, file: str = "FILE") -> str:
    return printable(as_option("tables", {name: file}))


def _pairs(items: Iterable[str] | None, option: str, form: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for item in items or ():
        key, equals, value = (part.strip() for part in item.partition("="))
        if not (key and equals):
            raise InputError(f"{option} takes {form}, not {item!r}")
        if pairs.setdefault(key, value) != value:
            raise InputError(f"{option} is given twice for {key!r}")
    return pairs

"""`Schema` and `Column`, which describe a table, and `Table`, which holds one that was read."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, Literal, NoReturn

import numpy as np
from numpy.typing import NDArray

from jaxpso._errors import InputError
from jaxpso._text import About, Caveat, sourced
from jaxpso.cases._tables._numbers import Cell, are_flags
from jaxpso.cases._tables._units import Units

Part = Literal["branches", "buses", "injections", ""]

BRACKETS = re.compile(r"[(\[{].*")
_CENTS = re.compile(
    r"¢|\b((euro)?cents?|ct|pence|paise)\b|(?<=[(\[ ])[cp](?=/kwh)|(?<=[(\[])c(?=[€$/])"
)
_CURRENCIES = {"usd", "eur", "euro", "gbp", "inr", "rs", "aud", "cny", "us"}


@lru_cache(maxsize=4096)
def words(text: str) -> tuple[str, ...]:
    """Split a header into plain words: "Cost [$/MWh]" gives cost, per, mwh."""
    text = unicodedata.normalize("NFKC", text[:200]).casefold()
    text = re.sub(r"^\s*(#|%|//)+(?=\s*\w)", "", text)
    text = _CENTS.sub(" cents ", text.replace("_", " ")).replace("ω", " ohm ")
    text = re.sub(r"\bm(?=[$€£])", " million ", text)
    text = re.sub(r"/(?=\s*[kmg]w\s*$)(?<![$€£]/)", " ", text)  # "P/MW" is P in MW
    text = re.sub(r"\bk[$€£]", " thousand ", text).replace("/", " per ").replace("%", " pct ")
    text = re.sub(r"\bin (?=([kmg]w|hours|h|pct|percent)\b)", "", text)
    text = re.sub(r"\bp\.u\b", "pu", text)
    return tuple(word for word in re.findall(r"[^\W_]+", text) if word not in _CURRENCIES)


def key(text: object) -> str:
    """Return a header without case, spaces or punctuation: "P_min (MW)" gives "pminmw"."""
    return "".join(words(str(text)))


def bare_key(header: str) -> str:
    """Return the key of a header without what it has in brackets."""
    return key(BRACKETS.sub("", header))


@dataclass(frozen=True)
class Column:
    """One column that a table may have."""

    name: str
    kind: Literal["name", "label", "number", "whole", "flag"]
    """A name must be filled in, a label need not be."""
    meaning: str
    aliases: str = ""
    """Other headers that surely mean this column: keys without a unit, separated by spaces."""
    units: Units = field(default_factory=dict)
    required: bool = False
    default: float | None = None
    """The value of every row if the column is absent; None leaves the column out."""
    blank: float | None = None
    """The value of an empty cell; None refuses one."""
    lookalike: str = ""
    """A pattern for keys that might mean this column. The user is asked to map such a header."""
    advice: Callable[[str], str] | None = None
    """Writes that question, given the headers, if they could equally mean another column."""
    unless: str = ""
    """Alternatives to this column. If one is there, this column is not required or asked about."""
    least: float = -np.inf
    unlimited: bool = False
    """Whether "inf" is a value."""
    opposites: str = ""
    """Headers of a flag under which 1 means no."""
    perhaps: str = ""
    """Headers that mean this column only if their cells pass the test `holds`."""
    holds: Callable[[list[Cell]], bool] = are_flags
    timed: bool = False
    """Whether any column of dates or times can be this one, whatever its header."""

    @property
    def is_text(self) -> bool:
        return self.kind in ("name", "label")

    @cached_property
    def spellings(self) -> dict[str, str]:
        """Maps every key that means this column to the unit in that key, or to ""."""
        stems = self.aliases.split() + self.opposites.split()
        own = next((unit for unit, factor in self.units.items() if factor == 1), "")
        found = {stem + unit: unit for stem in stems for unit in self.units}
        return found | dict.fromkeys(stems, "") | {key(self.name): own}


@dataclass(frozen=True)
class Schema:
    """One kind of table. If its first column is a name or a label, that one names the rows."""

    name: str
    aliases: str
    """Other names of the file or sheet."""
    columns: tuple[Column, ...]
    most_rows: int
    part: Part = ""
    """What part of a grid the table lists, if any. It decides what an unused column affects."""
    harmless: str = ""
    """A pattern for the keys of further columns that cannot change an answer."""
    prefix: str | None = ""
    """What stands before our names in `--column`; None if that option does not reach the table."""

    def is_called(self, title: object) -> bool:
        return key(title).removesuffix("data") in (self.name, *self.aliases.split())

    @property
    def required(self) -> list[Column]:
        return [column for column in self.columns if column.required]

    def mapping(self, options: Mapping[str, str], *prefixes: str) -> dict[str, str]:
        """Return the user's header for each column that `options` names after one of `prefixes`."""
        names = [(p + column.name, column.name) for column in self.columns for p in prefixes]
        return {name: options[option] for option, name in names if option in options}

    def lacking(self, found: Collection[str]) -> list[Column]:
        """Return the required columns that are missing and have no alternative among `found`."""
        return [c for c in self.required if {c.name, *c.unless.split()}.isdisjoint(found)]


@dataclass(frozen=True, eq=False)
class Table:
    """Typed columns in our units, and where each row came from.

    `table["max_mw"]` is an array: float64 for numbers, int64 for whole numbers, bool for flags,
    and objects (int or str) for names. `"must_run" in table` says whether a column is there.
    """

    source: str
    columns: Mapping[str, NDArray[Any]]
    rows: Sequence[int]
    """The number of each row in the user's file."""
    headers: Mapping[str, str] = field(default_factory=dict)
    """The user's header for each column that was read rather than filled with its default."""
    factors: Mapping[str, float] = field(default_factory=dict)
    """For columns that state a unit, what their values were multiplied by."""
    notes: tuple[str, ...] = ()
    line: str = "row"
    assumed: tuple[str, ...] = ()
    """Routine defaults, such as "min_mw = 0", which share one note."""
    times: Mapping[str, list[int | str]] = field(default_factory=dict)
    """By header, the further columns of dates and times in a table whose rows are periods."""

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.columns[name]

    def get(self, name: str, default: Any = None) -> Any:
        return self.columns.get(name, default)

    def where(self, index: int) -> str:
        """Return "units.csv, row 7" for a row counted from 0."""
        return f"{self.source}, {self.line} {self.rows[index]}"

    def refuse(self, index: int, cause: str) -> NoReturn:
        raise InputError(f"{self.where(index)}: {cause}")

    def refuse_any(self, faulty: NDArray[np.bool_], cause: str) -> None:
        """Refuse the first faulty row, if there is one."""
        if faulty.any():
            self.refuse(int(faulty.argmax()), cause)

    def take(self, rows: NDArray[Any]) -> Table:
        """Return the rows that an array of indices, or a mask, selects."""
        indices = np.arange(len(self))[rows]
        columns = {name: values[indices] for name, values in self.columns.items()}
        return replace(self, columns=columns, rows=[self.rows[i] for i in indices])

    def with_columns(self, **columns: NDArray[Any] | None) -> Table:
        """Add or replace columns; None removes one."""
        merged = {**self.columns, **columns}
        return replace(self, columns={k: v for k, v in merged.items() if v is not None})

    def noting(self, note: str) -> Table:
        return replace(self, notes=(*self.notes, *sourced(self.source, [note])))

    def with_caveat(self, text: str, about: About = "all") -> Table:
        return self.noting(Caveat(text, about))

    def assuming(self, default: str) -> Table:
        return replace(self, assumed=(*self.assumed, default))


def rows_of(table: Table | None, *names: str) -> list[tuple[Any, ...]]:
    """Return these columns row by row. An absent table has no rows."""
    return list(zip(*(table[name].tolist() for name in names), strict=True)) if table else []

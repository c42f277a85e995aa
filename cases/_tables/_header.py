"""Find a table's header in a sheet."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import dropwhile, takewhile
from typing import NamedTuple

from jaxpso._errors import InputError
from jaxpso._text import quoted
from jaxpso.cases._reading import column_option
from jaxpso.cases._tables._numbers import Cell, is_missing, is_number
from jaxpso.cases._tables._schema import Column, Schema, bare_key, key
from jaxpso.cases._tables._sheet import Sheet, filled, is_comment
from jaxpso.cases._tables._times import are_times

_UNIT = r"([kmg]?(w|va|var)e?2?h?2?|h|hrs?|hours|pct|pu|ohms?|kv|k?a|amps|m{0,2}btu|[kmg]j|min)?"
_ANY_UNIT = re.compile(rf"(thousand|cents)?{_UNIT}(per{_UNIT})?")


class Match(NamedTuple):
    position: int
    unit: str
    """One of the column's units, or "" if the header states none."""


@dataclass
class Header:
    """The header row of one table in a sheet."""

    sheet: Sheet
    index: int
    """The index of the header's last row in the sheet, or -1 if the sheet starts with data."""
    texts: list[str]
    matches: dict[str, Match] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    prefix: str = ""
    """As in `Schema`."""

    def __post_init__(self) -> None:
        self.start = self.end = max(self.index, 0)  # the first and last row of the table

    @classmethod
    def at(cls, sheet: Sheet, index: int) -> Header:
        return cls(sheet, index, list(map(str, sheet.rows[index])))

    @classmethod
    def above(cls, sheet: Sheet, first: int) -> Header:
        """Return an empty header for data that start in row `first`, below any titles."""
        kept = [i for i, row in enumerate(sheet.rows) if i >= first or not sheet.is_prose(row)]
        return cls(sheet.take(kept), -1, [""] * len(sheet.rows[first]))

    @property
    def where(self) -> str:
        real = self.index >= 0 and self.sheet.numbers[self.index] > 0
        return self.sheet.where(self.index) if real else self.sheet.source

    def label(self, position: int) -> str:
        text = self.texts[position]
        return quoted(text) if text and self.texts.count(text) == 1 else f"#{position + 1}"

    def option(self, column: Column, position: int | None) -> str:
        """Write the option that gives a column of ours this position, or none."""
        text = "" if position is None else self.texts[position]
        if position is not None and not (text.isprintable() and self.label(position)[0] != "#"):
            text = f"#{position + 1}"
        return column_option(**{self.prefix + column.name: text})

    def cells(self, position: int) -> list[Cell]:
        """Return a sample of the cells under a header, down to the first gap that follows data."""
        below = self.sheet.rows[self.index + 1 : self.index + 1000]
        block = takewhile(filled, dropwhile(lambda row: not filled(row), below))
        data = (row for row in block if not is_comment(row) or str(row[0])[1:2].isdigit())
        return [cell for row in data for cell in row[position:][:1] if not is_missing(cell)]

    def of_times(self) -> list[int]:
        """Return the unmatched columns that hold dates or times."""
        return [i for i in self.free if are_times(self.cells(i), self.texts[i])]

    @property
    def free(self) -> list[int]:
        used = {match.position for match in self.matches.values()}
        return [position for position in range(len(self.texts)) if position not in used]


def named(texts: list[str], theirs: str) -> list[int]:
    """Return the positions of the header that the user calls `theirs`, best matches only."""
    if re.fullmatch(r"#[0-9]{1,6}", theirs):
        return [int(theirs[1:]) - 1] if 0 < int(theirs[1:]) <= len(texts) else []
    for form in (str.strip, key, bare_key):
        if form(theirs) and (found := [i for i, t in enumerate(texts) if form(t) == form(theirs)]):
            return found
    return []


def recognise(row: Sequence[Cell], schema: Schema, mapping: Mapping[str, str]) -> set[str]:
    """Return the names of our columns that this row would supply as a header."""
    texts = [cell for cell in row[:500] if isinstance(cell, str) and cell]
    keys = set(map(key, texts))
    found = set()
    for column in schema.columns:
        theirs = mapping.get(column.name, "")
        if not keys.isdisjoint(column.spellings) or (theirs[:1] != "#" and named(texts, theirs)):
            found.add(column.name)
    return found


def find_header(sheet: Sheet, schema: Schema, mapping: Mapping[str, str]) -> Header | None:
    """Return the row that names most of the schema's columns. The sheet may be transposed."""

    def best(sheet: Sheet) -> tuple[tuple[int, int], Header | None]:
        top, header = (0, 0), None
        for index in _candidates(sheet):
            found = recognise(sheet.rows[index], schema, mapping)
            score = (sum(column.name in found for column in schema.required), len(found))
            if is_comment(sheet.rows[index]) and score[0] < len(schema.required):
                continue  # "# Source: ..." is no header, but "# from,to" is
            wide = filled(sheet.rows[index]) > 1  # a title may well be "Demand"
            after_title = header and filled(header.texts) == 1
            if score > top or (found and score == top and wide and after_title):
                top, header = score, Header.at(sheet, index)
        return top, header

    score, header = best(sheet)
    if score[0] < len(schema.required) or score[1] < 2:
        firsts = [row[0] for row in sheet.rows[:100] if filled(row) > 1]
        if len(recognise(firsts, schema, mapping)) >= max(score[1], 1):
            sideways, other = best(sheet.transposed())
            numeric = header and 2 * sum(map(is_number, header.texts)) > len(header.texts)
            if sideways > score or (sideways == score and numeric):
                header = other
    return _with_units(header) if header else None


def plain_header(sheet: Sheet) -> Header:
    """Return the first full row as a header, or an empty header if that row holds numbers."""
    rows = [i for i, row in enumerate(sheet.rows[:1000]) if filled(row) and not is_comment(row)]
    if not rows:
        raise InputError(f"{sheet.source}: there is no table here")
    numeric = next((i for i in rows if any(map(is_number, sheet.rows[i]))), rows[-1])
    wide = min(2, filled(sheet.rows[numeric]))
    first = next(index for index in rows if filled(sheet.rows[index]) >= wide)
    return (Header.above if any(map(is_number, sheet.rows[first])) else Header.at)(sheet, first)


def _candidates(sheet: Sheet) -> Iterator[int]:
    """Yield the first rows, and those further down that may start a second table."""
    left = 300
    for index, row in enumerate(sheet.rows):
        if filled(row) and (index < 40 or filled(sheet.rows[index - 1]) < 2):
            yield index
            if not (left := left - 1):
                return


def _with_units(header: Header) -> Header:
    """Merge a row of units below the header into the header's texts."""
    below = header.sheet.rows[header.index + 1 : header.index + 2]
    if not below or len(below[0]) > len(header.texts):
        return header
    units = ["" if is_missing(cell) else str(cell) for cell in below[0]]
    units += [""] * (len(header.texts) - len(units))
    added = [unit for unit, text in zip(units, header.texts, strict=True) if unit != text]
    sure = any(len(key(unit)) > 1 or "%" in unit or "$" in unit for unit in added)
    if sure and all(_ANY_UNIT.fullmatch(key(unit)) for unit in added):
        header.texts = [
            f"{text} ({unit.strip('()[]')})" if not key(text).endswith(key(unit)) else text
            for text, unit in zip(header.texts, units, strict=True)
        ]
        header.index = header.end = header.index + 1
    return header

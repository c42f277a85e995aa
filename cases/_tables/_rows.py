"""Which of the rows under a header hold data, and where its table ends."""

from __future__ import annotations

import re

from jaxpso._errors import InputError
from jaxpso._text import Caveat, listing
from jaxpso.cases._tables._header import Header
from jaxpso.cases._tables._numbers import (
    is_missing,
    is_number,
    spell,
)
from jaxpso.cases._tables._schema import Schema, key
from jaxpso.cases._tables._sheet import Row, filled, is_comment

_TOTAL = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt|average|mean)( capacity| load| demand)?(\W*| ?\(.*\))",
    re.IGNORECASE,
)
_RULE = re.compile(r"[-=_:+| ]*[-=]{3}[-=_:+| ]*|")
_LEGEND_ROWS = 40


class Rows:
    """The rows under a header whose columns have been matched."""

    def __init__(self, header: Header, schema: Schema) -> None:
        self.header, self.sheet = header, header.sheet
        self.found = [column for column in schema.columns if column.name in header.matches]

    def data_rows(self) -> list[int]:
        """Pass over empty rows, comments, repeated headers, totals and footnotes."""
        header, rows = self.header, self.sheet.rows
        above = rows[header.index - 1] if header.index > 0 else []
        if filled(above) > 1 and not is_comment(above):
            numbers = sum(map(is_number, above))
            if numbers > 1 and 2 * numbers >= filled(above) >= len(header.matches):
                raise InputError(f"{header.where}: the header comes after rows of data")
        below = [i for i in range(header.index + 1, len(rows)) if filled(rows[i])]
        hashes_are_names = all(is_comment(rows[index]) for index in below) or any(
            str(cell).startswith("#") and str(cell)[1:].isdigit()
            for index in below[:1000]
            for cell in rows[index][1:2]
        )
        kept: list[int] = []
        skipped: list[int] = []
        for index in below:
            row = rows[index]
            first = next(cell for cell in row if cell != "")
            if kept and not filled(rows[index - 1]) and self._starts_legend(index, kept):
                note = f"taken as a legend: {self._from_row(index)}"
                header.notes.append(note if filled(row) == 1 else Caveat(note))  # with no title
                break
            if not isinstance(first, str) or first.isdigit():
                kept.append(index)
            elif len(kept) > 1 and self._is_title(kept[-1]) and row == rows[header.index]:
                kept.pop()  # another table with the same header
                break
            elif self._is_decoration(row, first):
                continue
            elif (is_comment(row) and not hashes_are_names) or self._is_total(row, first):
                skipped.append(index)
            elif kept and self._starts_table(index):
                if self._is_title(kept[-1]):
                    kept.pop()
                if self.sheet.line != "row":
                    header.notes.append(Caveat(f"ignored: {self._from_row(index)}"))
                break
            else:
                kept.append(index)
        while kept and self._is_footnote(kept[-1]):
            skipped.append(kept.pop())
        if skipped:
            numbers_ = listing(self.sheet.numbers[index] for index in sorted(skipped))
            header.notes.append(f"skipped as comments or totals: {self.sheet.line} {numbers_}")
        return kept

    def _is_decoration(self, row: Row, first: str) -> bool:
        if first[0] in "-=_:+|" and all(cell == "-" or _RULE.fullmatch(str(cell)) for cell in row):
            return True
        return self.header.index >= 0 and row == self.sheet.rows[self.header.index]

    def _is_total(self, row: Row, first: str) -> bool:
        if not _TOTAL.fullmatch(first):
            return False
        places = [self.header.matches[c.name].position for c in self.found if c.kind == "name"]
        return sum(place < len(row) and not is_missing(row[place]) for place in places) < 2

    def _is_title(self, index: int) -> bool:
        row = self.sheet.rows[index]
        return len(self.found) > 1 and filled(row) == 1 and not any(map(is_number, row))

    def _starts_table(self, index: int) -> bool:
        """A row of words after a gap or a title, over a row with numbers, is a new header."""
        rows = self.sheet.rows
        if filled(rows[index - 1]) > 1 or filled(rows[index]) < 2 or index + 1 == len(rows):
            return False
        words_only = not any(spell(cell) for cell in rows[index] if cell != "")
        if not (words_only and any(map(is_number, rows[index + 1]))):
            return False
        names = set(rows[index][:2]) - {""}  # the buses of a line come again
        others = (row for row in rows if row is not rows[index] and any(map(is_number, row)))
        return all(names.isdisjoint(row) for row in others)

    def _starts_legend(self, index: int, kept: list[int]) -> bool:
        """After a gap, a title or prose over rows that lack the numbers which the table has."""
        rows = self.sheet.rows
        rest = [row for row in rows[index : index + _LEGEND_ROWS + 1] if filled(row)]
        titled = self._is_title(index) or key(rest[0][0]) in ("legend", "key", "notes")
        entries = rest[titled:]
        if index + _LEGEND_ROWS < len(rows) or not entries:
            return False
        if not titled and not all(re.search(r"[^\W\d]{3}", str(row)) for row in entries):
            return False
        sample = [rows[i] for i in kept[:20]]
        needed = [c for c in self.found if c.blank is None and c.kind != "label"]
        places = [
            place
            for place, _ in (self.header.matches[column.name] for column in needed)
            if all(place < len(row) and spell(row[place]) for row in sample)
        ]
        return all(
            any(isinstance(cell, str) and cell and not spell(cell) for cell in row)
            and any(place >= len(row) or not spell(row[place]) for place in places)
            for row in entries
        )

    def _from_row(self, index: int) -> str:
        return f"{self.sheet.line} {self.sheet.numbers[index]} and what follows"

    def _is_footnote(self, index: int) -> bool:
        row = self.sheet.rows[index]
        if any(map(is_number, row[:1])) or filled(row) == 0:
            return False
        apart = not filled(self.sheet.rows[index - 1])
        text = str(next(cell for cell in row if cell != ""))
        if self.sheet.separator == " " and re.fullmatch(r"\w+:", text):
            return True
        prose = bool(re.search(r": |\w+ \w+ \w+|^[*(]|^end\b", text, re.I))
        return filled(row) == 1 and not spell(text) and (prose or (apart and self._is_title(index)))

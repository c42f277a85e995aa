"""From the rows under a header to a typed `Table`."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from jaxpso._errors import InputError, as_option
from jaxpso._text import Caveat, counted, listing, quoted, sourced
from jaxpso.cases._files import GUESSED_ENCODING
from jaxpso.cases._limits import check_count
from jaxpso.cases._tables._header import Header, match_columns
from jaxpso.cases._tables._numbers import (
    Cell,
    Spelling,
    as_flag,
    is_missing,
    is_number,
    is_state,
    spell,
)
from jaxpso.cases._tables._schema import Column, Schema, Table, key
from jaxpso.cases._tables._sheet import Row, filled, is_comment
from jaxpso.cases._tables._unused import judge_column, unused_notes
from jaxpso.cases._tables._workbook import UNSAVED
from jaxpso.problems.grid import as_name

_TOTAL = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt|average|mean)( capacity| load| demand)?(\W*| ?\(.*\))",
    re.IGNORECASE,
)
_RULE = re.compile(r"[-=_:+| ]*[-=]{3}[-=_:+| ]*|")
_GARBLED = re.compile(r"[^\x00-\x7f]{3}|\\x[89]|[\xa1-\xaf\xb1-\xb9\xbb-\xbf\u0192\u2020-\u203a]")
_LARGEST = 1e15
_LEGEND_ROWS = 40


def read_table(
    header: Header, schema: Schema, mapping: Mapping[str, str], decimal: str | None
) -> Table:
    """Read the table under `header`. `mapping` and `decimal` are the user's, as in `Reading`."""
    match_columns(header, schema, mapping)
    body = _Body(header, schema)
    sheet, notes = header.sheet, header.notes
    decimal = decimal or body.decimal_mark()
    columns: dict[str, NDArray[Any]] = {}
    assumed = []
    for column in schema.columns:
        if column.name in header.matches:
            columns[column.name] = body.convert(column, decimal)
        elif column.default is not None:
            columns[column.name] = np.full(len(body.rows), column.default, _TYPES[column.kind])
            if column.lookalike and column.name not in mapping:
                assumed.append(f"{column.name} = {column.default:g}")
    unused = {i: [row[i] if i < len(row) else "" for row in body.rows] for i in header.free}
    notes += unused_notes(
        "column",
        (
            (header.label(i), judge_column(header.texts[i], cells, schema))
            for i, cells in unused.items()
            if filled(cells)
        ),
    )
    return Table(
        sheet.source,
        columns,
        [sheet.numbers[index] for index in body.indices],
        {name: header.label(match.position) for name, match in header.matches.items()},
        body.factors,
        (*sheet.notes, *sourced(sheet.source, notes)),
        sheet.line,
        tuple(assumed),
    )


_TYPES = {"number": np.float64, "whole": np.int64, "flag": np.bool_}


def is_clean(name: object) -> bool:
    """Whether a name has no character that could steer a terminal."""
    text = str(name)
    return text.isprintable() or not any(
        unicodedata.category(c) in ("Cc", "Cs") or unicodedata.bidirectional(c)[-1:] in "OEI"
        for c in text
        if not c.isprintable()
    )


class _Body:
    """The data rows of one table, and their conversion column by column."""

    def __init__(self, header: Header, schema: Schema) -> None:
        self.header, self.sheet = header, header.sheet
        self.found = [column for column in schema.columns if column.name in header.matches]
        self.numeric = [column for column in self.found if column.kind in ("number", "whole")]
        self.factors: dict[str, float] = {}
        self.indices = self._data_rows()
        if not self.indices:
            raise InputError(
                f"{header.where}: the {schema.name} table has no rows under its header"
            )
        check_count(self.sheet.source, len(self.indices), schema.most_rows, schema.name)
        self.rows = [self.sheet.rows[index] for index in self.indices]
        self._check_widths()

    def _data_rows(self) -> list[int]:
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
                header.notes.append(f"taken as a legend: {self._from_row(index)}")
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
        if not titled and not all(re.search(r"[^\W\d] \w", str(row)) for row in entries):
            return False
        sample = [rows[i] for i in kept[:20]]
        places = [
            place
            for place, _ in self.header.matches.values()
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

    def _check_widths(self) -> None:
        """In text, a row of another length than the header has its cells under wrong names."""
        texts, separator = self.header.texts, self.sheet.separator
        if separator is None or self.sheet.line != "row":
            return
        width = len(texts)
        named = max((i + 1 for i, text in enumerate(texts) if text), default=width)
        needed = max((self.header.matches[c.name].position + 1 for c in self.numeric), default=0)
        if not separator.strip(" "):
            needed = width
        usual = Counter(map(len, self.rows)).most_common(1)[0][0]
        for place, row in enumerate(self.rows):
            long = len(row) > width and (len(row) != usual or any(c != "" for c in row[named:]))
            if long or len(row) < needed:
                hint = (
                    "; a number or a name with a comma in it needs quotation marks"
                    if long and separator == ","
                    else ""
                )
                cells = counted(len(row), "cell")
                raise InputError(
                    f"{self._where(place)}: {cells} where there should be {width}{hint}"
                )

    def _where(self, place: int) -> str:
        return self.sheet.where(self.indices[place])

    def _refuse(self, place: int, column: Column, cause: str) -> NoReturn:
        label = self.header.label(self.header.matches[column.name].position)
        if self._cells(column)[place] == UNSAVED:
            cause = "is a formula without a saved value; open the workbook in Excel and save it"
        raise InputError(f"{self._where(place)}: {label} {cause}")

    def _cells(self, column: Column) -> list[Cell]:
        position = self.header.matches[column.name].position
        return [row[position] if position < len(row) else "" for row in self.rows]

    def decimal_mark(self) -> str:
        """Tell the decimal mark from the numbers that can be read in only one way."""
        proof: dict[str, tuple[int, Column, Cell]] = {}
        doubts = []
        for column in self.numeric:
            cells = self._cells(column)
            for place, cell in enumerate(cells):
                if not isinstance(cell, str) or cell.isdigit() or not (spelling := spell(cell)):
                    continue
                if spelling.ambiguous:
                    doubts.append((place, column, cell))
                elif spelling.point is None or spelling.comma is None:
                    proof.setdefault("." if spelling.comma is None else ",", (place, column, cell))
        if len(proof) == 2:
            (first, _, other), (place, column, cell) = sorted(proof.values(), key=lambda p: p[0])
            earlier = f"{self.sheet.line} {self.sheet.numbers[self.indices[first]]}"
            self._refuse(
                place,
                column,
                f"is {quoted(cell)}, but {earlier} has {quoted(other)}: use one decimal mark",
            )
        if proof:
            return next(iter(proof))
        hundreds = {
            column.name
            for column in self.numeric
            if any(re.fullmatch(r"[1-9][0-9]{2}", str(cell)) for cell in self._cells(column))
        }
        for place, column, cell in doubts:
            # "1.250" is plain in a file with commas between cells, unless it stands among 700s.
            if "," in cell or self.sheet.separator in (";", "\t") or column.name in hundreds:
                spelling = spell(cell)
                assert spelling is not None
                self._refuse(
                    place,
                    column,
                    f"is {quoted(cell)}, which is {spelling.point:.12g} with "
                    f"{as_option('decimal', '.')} and {spelling.comma:.12g} with "
                    f"{as_option('decimal', ',')} so give one of the two",
                )
        return "."

    def convert(self, column: Column, decimal: str) -> NDArray[Any]:
        cells = self._cells(column)
        if column.kind in ("name", "label"):
            return self._names(column, cells)
        values = np.empty(len(cells))
        blanks = []
        text = self.header.texts[self.header.matches[column.name].position]
        opposite = key(text) in column.opposites.split()
        blank = 1.0 if opposite else column.blank
        spellings: dict[int, Spelling] = {}
        for place, cell in enumerate(cells):
            if is_missing(cell):
                if blank is None:
                    self._refuse(place, column, f"has no value; it needs {column.meaning}")
                blanks.append(place)
            elif column.kind == "flag":
                if (flag := as_flag(cell)) is None:
                    self._refuse(
                        place, column, f"is {quoted(cell)}; it should be 1 or 0, yes or no"
                    )
                values[place] = flag != (opposite and not is_state(cell))
            else:
                spelling = spell(cell)
                value = spelling and (spelling.point if decimal == "." else spelling.comma)
                if spelling is None or value is None:
                    mark = f" with {decimal!r} as the decimal mark" if spelling else ""
                    self._refuse(place, column, f"is {quoted(cell)}, which is not a number{mark}")
                values[place], spellings[place] = value, spelling
        if column.kind != "flag":
            values[blanks] = 0
            values = self._in_range(column, self._in_our_unit(column, values, spellings), spellings)
            if blanks and blank == blank:  # NaN leaves the value to the caller
                label = self.header.label(self.header.matches[column.name].position)
                count = counted(len(blanks), "empty cell")
                self.header.notes.append(
                    f"{count} under {label} taken as {blank:g}".replace("as inf", "as no limit")
                )
        values[blanks] = blank
        return values.astype(_TYPES[column.kind])

    def _names(self, column: Column, cells: list[Cell]) -> NDArray[Any]:
        names = np.empty(len(cells), dtype=object)
        guessed = any(GUESSED_ENCODING in note for note in self.sheet.notes)
        for place, cell in enumerate(cells):
            empty = cell == "" or (column.kind == "label" and is_missing(cell))
            if empty and column.kind == "name":
                self._refuse(place, column, f"has no value; it needs {column.meaning}")
            names[place] = name = "" if empty else as_name(cell)
            if isinstance(name, str) and (cell == UNSAVED or re.fullmatch(r"#(N/A|\S+[!?])", name)):
                self._refuse(place, column, f"is {quoted(cell)}, a spreadsheet error")
            if guessed and _GARBLED.search(str(name)):
                cause = f"which is not in UTF-8 and hardly in cp1252; give {as_option('encoding')}"
                self._refuse(place, column, f"is {quoted(cell)}, {cause}")
            if not is_clean(name):
                self._refuse(place, column, f"is {quoted(cell)}, which has a control character")
        return names

    def _in_our_unit(
        self, column: Column, values: NDArray[np.float64], spellings: dict[int, Spelling]
    ) -> NDArray[np.float64]:
        """Apply the header's unit, or that of the cells if each states its own."""
        stated = column.units.get(self.header.matches[column.name].unit)
        factors = np.full(len(values), stated or 1.0)
        units = {place: key(s.unit) for place, s in spellings.items() if s.unit and key(s.unit)}
        for place, unit in units.items():
            own_rules = stated is None and len(units) == len(spellings)
            if unit not in column.units or not (own_rules or column.units[unit] == factors[place]):
                cell = quoted(self._cells(column)[place])
                self._refuse(place, column, f"is {cell}, whose unit does not fit {column.name}")
            self.factors[column.name] = factors[place] = column.units[unit]
        if stated is not None:
            self.factors[column.name] = stated
        # Dividing by 1000 gives the float that "0.455" does; multiplying by 0.001 may not.
        return np.where(
            factors < 1, values / np.round(1 / np.minimum(factors, 1)), values * factors
        )

    def _in_range(
        self, column: Column, values: NDArray[np.float64], spellings: dict[int, Spelling]
    ) -> NDArray[np.float64]:
        given = np.zeros(len(values), dtype=bool)
        given[list(spellings)] = True
        huge = (np.abs(values) > _LARGEST) & ~(column.unlimited & (values > 0))
        faults = [(huge, "is too large"), (values < column.least, f"is below {column.least:g}")]
        if column.kind == "whole":
            faults.append((values != np.round(values), f"is not whole, as {column.name} must be"))
        for wrong, cause in faults:
            for place in np.flatnonzero(wrong & given)[:1]:
                self._refuse(
                    place, column, f"is {quoted(self._cells(column)[place])}, which {cause}"
                )
        return values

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
from jaxpso._text import About, Caveat, counted, quoted, sourced
from jaxpso.cases._files import GUESSED_ENCODING
from jaxpso.cases._limits import check_count
from jaxpso.cases._reading import column_option
from jaxpso.cases._tables._header import Header, match_columns
from jaxpso.cases._tables._numbers import (
    Cell,
    Spelling,
    as_flag,
    is_missing,
    is_state,
    spell,
)
from jaxpso.cases._tables._rows import Rows
from jaxpso.cases._tables._schema import Column, Schema, Table, key
from jaxpso.cases._tables._sheet import filled
from jaxpso.cases._tables._unused import judge_column, not_thermal, unused_notes
from jaxpso.cases._tables._workbook import UNSAVED
from jaxpso.problems.grid import as_name

_GARBLED = re.compile(r"[^\x00-\x7f]{3}|\\x[89]|[\xa1-\xaf\xb1-\xb9\xbb-\xbf\u0192\u2020-\u203a]")
_LARGEST = 1e15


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
    if schema.name == "units":
        notes += not_thermal((header.label(i), cells) for i, cells in unused.items())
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


_BEARS_ON: dict[str, About] = {
    "branches": "powers",
    "buses": "injections",
    "injections": "injections",
    "": "all",
}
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
        self.part = schema.part
        self.factors: dict[str, float] = {}
        self.indices = Rows(header, schema).data_rows()
        if not self.indices:
            raise InputError(
                f"{header.where}: the {schema.name} table has no rows under its header"
            )
        check_count(self.sheet.source, len(self.indices), schema.most_rows, schema.name)
        self.rows = [self.sheet.rows[index] for index in self.indices]
        self._check_widths()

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
                    if key(text) == "status" and as_flag(cell) is not None:
                        option = column_option(in_service=text)
                        mark = f"; give {column.meaning}, or add {option} if it says which may run"
                    self._refuse(place, column, f"is {quoted(cell)}, which is not a number{mark}")
                values[place], spellings[place] = value, spelling
        if column.kind != "flag":
            values[blanks] = 0
            values = self._in_range(column, self._in_our_unit(column, values, spellings), spellings)
            unknown = any(re.match(r"(?i)n\W?a", str(cells[place])) for place in blanks)
            doubtful = unknown and column.unlimited and not self.part
            if blanks and (blank == blank or doubtful):  # NaN leaves the value to the caller
                label = self.header.label(self.header.matches[column.name].position)
                count = counted(len(blanks), "empty cell")
                note = f"{count} under {label} taken as {blank:g}".replace("as inf", "as no limit")
                note = re.sub("as nan$", "as not given", note)
                about = _BEARS_ON[self.part]
                self.header.notes.append(Caveat(note, about) if unknown else note)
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

"""Convert the rows under a header to a typed `Table`, and report every faulty cell."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxpso._account import record_origin
from jaxpso._errors import InputError, as_option
from jaxpso._text import About, Caveat, counted, listing, quoted, sourced
from jaxpso.cases._files import GUESSED_ENCODING
from jaxpso.cases._limits import check_count
from jaxpso.cases._reading import which_status
from jaxpso.cases._tables._header import Header, Match
from jaxpso.cases._tables._matching import match_columns
from jaxpso.cases._tables._numbers import Cell, as_flag, as_number, is_missing, is_state
from jaxpso.cases._tables._rows import Rows, comment_notes, unit_notes
from jaxpso.cases._tables._schema import Column, Schema, Table, key
from jaxpso.cases._tables._sheet import cell_at
from jaxpso.cases._tables._times import CALENDAR
from jaxpso.cases._tables._unused import column_notes
from jaxpso.cases._tables._workbook import UNSAVED
from jaxpso.problems.grid import as_name

_GARBLED = re.compile(r"[^\x00-\x7f]{3}|\\x[89]|[\xa1-\xaf\xb1-\xb9\xbb-\xbf\u0192\u2020-\u203a]")
_LARGEST = 1e15
_ALSO = ". Also, "
_ROWS_NAMED = 3  # of the faulty cells in one column
_BEARS_ON: dict[str, About] = {"branches": "powers", "": "all"}  # or else on "injections"
_TYPES = {"number": np.float64, "whole": np.int64, "flag": np.bool_}


def all_or_faults(*steps: Callable[[], Any]) -> list[Any]:
    """Return the result of each step, or raise one error with the faults of all steps."""
    results, faults = [], []
    for step in steps:
        try:
            results.append(step())
        except InputError as error:
            faults += str(error).split(_ALSO)
    _refuse_all(faults)
    return results


def _refuse_all(faults: list[str]) -> None:
    """Raise one error for all faults, if any. It does not repeat the name of a file."""
    parts, file = [], ""
    for fault in dict.fromkeys(faults):
        parts.append(fault.removeprefix(f"{file}, "))
        if named := re.match(r"(.*?), (row|column) \d+: ", fault):
            file = named[1]
    if parts:
        raise InputError(_ALSO.join(parts))


def read_table(
    header: Header, schema: Schema, mapping: Mapping[str, str], decimal: str | None
) -> Table:
    """Read the table under `header`. `mapping` and `decimal` are the user's, as in `Reading`."""

    def read() -> Table | None:  # it runs even if the header is faulty, to report cells too
        recognised = header.matches or not schema.required
        return _Body(header, schema).read(mapping, decimal) if recognised else None

    return all_or_faults(lambda: match_columns(header, schema, mapping), read)[1]


def is_clean(name: object) -> bool:
    """Whether a name is free of control characters and of marks that change text direction."""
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
        self.schema = schema
        self.factors: dict[str, float] = {}
        self.faults: dict[str, dict[int, str]] = {column.name: {} for column in self.found}
        self.indices = Rows(header, schema).data_rows()
        if not self.indices:
            cause = f"the {schema.name} table has no rows under its header"
            raise InputError(f"{header.where}: {cause}")
        check_count(self.sheet.source, len(self.indices), schema.most_rows, schema.name)
        self.rows = [self.sheet.rows[index] for index in self.indices]
        self._check_widths()

    def read(self, mapping: Mapping[str, str], decimal: str | None) -> Table:
        header, sheet, assumed = self.header, self.sheet, []
        decimal = decimal or self._decimal_mark()
        columns: dict[str, NDArray[Any]] = {}
        for column in self.schema.columns:
            if column in self.found:
                values = self._names(column) if column.is_text else self._values(column, decimal)
                columns[column.name] = values
                field = column.meaning if column.name.isdigit() else column.name
                record_origin(sheet.source, field, self._label(column), self._unit(column))
            elif column.default is not None:
                columns[column.name] = np.full(len(self.rows), column.default, _TYPES[column.kind])
                if column.lookalike and column.name not in mapping:
                    assumed.append(f"{column.name} = {column.default:g}")
        self._refuse_faults()
        header.texts += [""] * (max(map(len, self.rows)) - len(header.texts))
        times = self._further_times()
        unused = {header.label(i): (header.texts[i], self._cells_at(i)) for i in header.free}
        for label, (_, cells) in unused.items():
            if any(cell != "" for cell in cells):
                record_origin(sheet.source, "", label)
        notes = header.notes + column_notes(unused, self.schema) + unit_notes(header, self.schema)
        notes += comment_notes(sheet, set(self.indices))
        return Table(
            sheet.source,
            columns,
            [sheet.numbers[index] for index in self.indices],
            {column.name: self._label(column) for column in self.found},
            self.factors,
            (*sheet.notes, *sourced(sheet.source, notes)),
            sheet.line,
            tuple(assumed),
            times,
        )

    def _further_times(self) -> dict[str, list[int | str]]:
        """Take the other columns of dates and times, in a table whose rows are periods."""
        header, times = self.header, {}
        if self.schema.columns[0].timed and self.schema.columns[0] in self.found:
            calendar = [i for i in header.free if key(header.texts[i]) in CALENDAR]
            for position in dict.fromkeys(header.of_times() + calendar):
                header.matches[f"time {position}"] = Match(position, "")
                times[header.label(position)] = list(map(as_name, self._cells_at(position)))
                record_origin(self.sheet.source, "hour", header.label(position))
        return times

    def _unit(self, column: Column) -> str:
        """Return the unit in which a column was read, for `--explain`."""
        factor = self.factors.get(column.name)
        units = [unit for unit, k in column.units.items() if k == (factor or 1)]
        unit = self.header.matches[column.name].unit or "".join(units[:1])
        return f"{unit} (assumed)" if unit and factor is None else unit

    def _check_widths(self) -> None:
        """Refuse a text row of the wrong length, whose cells would be under the wrong headers."""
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
                cause = f"{counted(len(row), 'cell')} where there should be {width}"
                if long and separator == ",":
                    cause += "; a number or a name with a comma in it needs quotation marks"
                raise InputError(f"{self._where(place)}: {cause}")

    def _where(self, place: int) -> str:
        return self.sheet.where(self.indices[place])

    def _label(self, column: Column) -> str:
        return self.header.label(self.header.matches[column.name].position)

    def _cells_at(self, position: int) -> list[Cell]:
        return [cell_at(row, position) for row in self.rows]

    def _cells(self, column: Column) -> list[Cell]:
        return self._cells_at(self.header.matches[column.name].position)

    def _fault(self, place: int, column: Column, cause: str) -> None:
        """Keep the first fault of a cell. `cause` follows the cell's content."""
        self.faults[column.name].setdefault(place, cause)

    def _refuse_faults(self) -> None:
        messages = []
        for column in (column for column in self.found if self.faults[column.name]):
            cells, faults = self._cells(column), sorted(self.faults[column.name].items())
            for place, cause in faults[:_ROWS_NAMED]:
                cause = f"is {quoted(cells[place])}{cause}"
                if cells[place] == UNSAVED:
                    cause = "is a formula without a saved value; "
                    cause += "open the workbook in Excel and save it"
                elif is_missing(cells[place]):
                    cause = f"has no value; it needs {column.meaning}"
                messages.append(f"{self._where(place)}: {self._label(column)} {cause}")
            if more := [self.sheet.numbers[self.indices[p]] for p, _ in faults[_ROWS_NAMED:]]:
                messages[-1] += f" (and see {self.sheet.line} {listing(more)})"
        _refuse_all(messages)

    def _decimal_mark(self) -> str:
        """Infer the decimal mark from the numbers that can be read in only one way."""
        proof: dict[str, tuple[int, Column, Cell]] = {}
        doubts = []
        for column in self.numeric:
            cells = self._cells(column)
            for place, cell in enumerate(cells):
                if not isinstance(cell, str) or cell.isdigit() or not (parsed := as_number(cell)):
                    continue
                if parsed.ambiguous:
                    doubts.append((place, column, cell, parsed))
                elif parsed.point is None or parsed.comma is None:
                    proof.setdefault("." if parsed.comma is None else ",", (place, column, cell))
        if len(proof) == 2:
            (first, _, other), (place, column, cell) = sorted(proof.values(), key=lambda p: p[0])
            earlier = f"{self.sheet.line} {self.sheet.numbers[self.indices[first]]}"
            self._fault(place, column, f", but {earlier} has {quoted(other)}: use one decimal mark")
            self._refuse_faults()
        if proof:
            return next(iter(proof))
        hundreds = {
            column.name
            for column in self.numeric
            if any(re.fullmatch(r"[1-9][0-9]{2}", str(cell)) for cell in self._cells(column))
        }
        for place, column, cell, parsed in doubts:
            # Between commas, "1.250" has a decimal point, unless its column has numbers like 700.
            if "," in cell or self.sheet.separator in (";", "\t") or column.name in hundreds:
                point, comma = (as_option("decimal", mark) for mark in ".,")
                cause = f"{parsed.point:.12g} with {point} and {parsed.comma:.12g} with {comma}"
                self._fault(place, column, f", which is {cause} so give one of the two")
                break
        return "."

    def _values(self, column: Column, decimal: str) -> NDArray[Any]:
        cells = self._cells(column)
        values, blanks = np.zeros(len(cells)), []
        text = self.header.texts[self.header.matches[column.name].position]
        opposite = key(text) in column.opposites.split()
        blank = 1.0 if opposite else column.blank
        units: dict[int, str] = {}  # of each cell that holds a number
        for place, cell in enumerate(cells):
            if is_missing(cell):
                blanks.append(place)
                if blank is None:
                    self._fault(place, column, "")
            elif column.kind == "flag":
                if (flag := as_flag(cell)) is None:
                    self._fault(place, column, "; it should be 1 or 0, yes or no")
                values[place] = flag != (opposite and not is_state(cell))
            elif (parsed := as_number(cell)) and (value := parsed.under(decimal)) is not None:
                values[place], units[place] = value, parsed.unit and key(parsed.unit)
            else:
                mark = f" with {decimal!r} as the decimal mark" if parsed else ""
                mark = mark or f"; it needs {column.meaning}" * ("stat" in key(text))
                if key(text) == "status" and as_flag(cell) is not None:
                    mark = f"; give {column.meaning}, or {which_status(text)}"
                self._fault(place, column, f", which is not a number{mark}")
        if column.kind != "flag":
            values = self._in_our_unit(column, values, units)
            self._check_range(column, values, list(units))
        if blanks and blank is not None and column.kind != "flag":
            unknown = any(re.match(r"(?i)n\W?a", str(cells[place])) for place in blanks)
            # A blank of NaN leaves the value to the caller.
            if blank == blank or (unknown and column.unlimited and not self.schema.part):
                taken = {"inf": "no limit", "nan": "not given"}.get(f"{blank:g}", f"{blank:g}")
                count = counted(len(blanks), "empty cell")
                note = f"{count} under {self._label(column)} taken as {taken}"
                about = _BEARS_ON.get(self.schema.part, "injections")
                self.header.notes.append(Caveat(note, about) if unknown else note)
        values[[*blanks, *self.faults[column.name]]] = blank or 0
        return values.astype(_TYPES[column.kind])

    def _names(self, column: Column) -> NDArray[Any]:
        names = np.empty(len(self.rows), dtype=object)
        guessed = any(GUESSED_ENCODING in note for note in self.sheet.notes)
        for place, cell in enumerate(self._cells(column)):
            empty = cell == "" or (column.kind == "label" and is_missing(cell))
            names[place] = name = "" if empty else as_name(cell)
            if empty and column.kind == "name":
                self._fault(place, column, "")
            elif isinstance(name, int):
                continue
            elif cell == UNSAVED or re.fullmatch(r"#(N/A|\S+[!?])", name):
                self._fault(place, column, ", a spreadsheet error")
            elif guessed and _GARBLED.search(name):
                cause = f"which is not in UTF-8 and hardly in cp1252; give {as_option('encoding')}"
                self._fault(place, column, f", {cause}")
            elif not is_clean(name):
                self._fault(place, column, ", which has a control character")
        return names

    def _in_our_unit(
        self, column: Column, values: NDArray[np.float64], units: dict[int, str]
    ) -> NDArray[np.float64]:
        """Apply the header's unit, or that of the cells if each states its own."""
        stated = column.units.get(self.header.matches[column.name].unit)
        factors = np.full(len(values), stated or 1.0)
        own_rules = stated is None and all(units.values())
        for place, unit in units.items():
            if unit in column.units and (own_rules or column.units[unit] == factors[place]):
                self.factors[column.name] = factors[place] = column.units[unit]
            elif unit:
                self._fault(place, column, f", whose unit does not fit {column.name}")
        if stated is not None:
            self.factors[column.name] = stated
        # Dividing by 1000 gives the float that "0.455" does; multiplying by 0.001 may not.
        divisors = np.round(1 / np.minimum(factors, 1))
        return np.where(factors < 1, values / divisors, values * factors)

    def _check_range(self, column: Column, values: NDArray[np.float64], given: list[int]) -> None:
        huge = (np.abs(values) > _LARGEST) & ~(column.unlimited & (values > 0))
        faults = [(huge, "is too large"), (values < column.least, f"is below {column.least:g}")]
        if column.kind == "whole":
            faults.append((values != np.round(values), f"is not whole, as {column.name} must be"))
        for wrong, cause in faults:
            for place in np.compress(wrong[given], given):
                self._fault(int(place), column, f", which {cause}")

"""`Sheet`, the raw cells of a table, and how delimited text and Python data become one."""

from __future__ import annotations

import csv
import io
import numbers
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import dropwhile, islice, zip_longest
from typing import Any

import numpy as np

from jaxpso._errors import InputError
from jaxpso._text import quoted
from jaxpso.cases import _limits
from jaxpso.cases._tables._numbers import Cell, as_number, is_number

Row = list[Cell]

_SEPARATORS = ("\t", ";", "|", ",", " ", "  ")  # in order of preference; the last two mean runs
_WORD = re.compile(
    r"""\s*(?:"([^"]*)"|'([^']*)'(?!\S)|(\S+(?: [(\[][^\d)\]][^)\]]{0,15}[)\]])?))"""
)
_BRACKETED = re.compile(r"^ *[(\[]{1,2}([-\d. ]+,[-\d., ]+)[)\]]{1,2},? *$", re.MULTILINE)
_SPACED_COMPLEX = re.compile(r"\d [-+] +[\d.]+[ij]\b")
_ROW = r"\s*[-+.\d][-+.\deE]*(?:(?:[ \t]+|[ \t]*,[ \t]*)[-+.\d][-+.\deE]*)+\s*"
_PASTED = re.compile(rf"\s*\[?(?:{_ROW};)*+(?:{_ROW})?\]?;?\s*(%.*)?")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\u00ad"))
_COMMENT = re.compile(r"\s*(#(?![A-Z/]+[!?0]|N/A)|%|//)")


@dataclass(frozen=True, eq=False)
class Sheet:
    """Rows of cells, each with the number that the user's editor shows for it."""

    source: str
    rows: Sequence[Row]
    numbers: Sequence[int]
    """The row numbers, from 1. The column names of Python data are row 0."""
    title: str = ""
    """The name of a worksheet."""
    separator: str | None = None
    """What separates the cells, if this is a text file."""
    line: str = "row"
    """The word for a row in messages. It is "column" if the sheet was transposed."""
    notes: tuple[str, ...] = ()
    in_script: bool = False
    fault: str = ""
    """The message with which the sheet is refused if it is needed."""

    def where(self, index: int) -> str:
        return f"{self.source}, {self.line} {self.numbers[index]}"

    def is_prose(self, row: Row) -> bool:
        """Whether a row is a title or a footnote: one cell of text, or "Source: ..."."""
        cells = [cell for cell in row if cell != ""]
        if len(cells) == 1:
            return not as_number(cells[0])
        words_only = self.separator == " " or not any(map(is_number, cells))
        return bool(cells and re.match(r"(?i)(source|note)s?:", str(cells[0])) and words_only)

    def content_rows(self) -> list[int]:
        """Return the indices of the rows that are neither empty nor comments."""
        return [i for i, row in enumerate(self.rows) if filled(row) and not is_comment(row)]

    def table_rows(self) -> list[int]:
        """Return `content_rows` without any titles at the top."""
        rows, content = self.rows, self.content_rows()
        return list(dropwhile(lambda i: filled(rows[i]) == 1 and self.is_prose(rows[i]), content))

    def take(self, indices: Sequence[int]) -> Sheet:
        rows, numbers = [self.rows[i] for i in indices], [self.numbers[i] for i in indices]
        return replace(self, rows=rows, numbers=numbers)

    def transposed(self) -> Sheet:
        """Swap rows and columns, leaving out titles and empty rows."""
        rows = [row for row in self.rows if filled(row) > 1]
        width = max(map(len, rows), default=0)
        _limits.check_count(self.source, width * len(rows), _limits.CELLS, "cells")
        columns: list[Row] = [list(cells) for cells in zip_longest(*rows, fillvalue="")]
        return replace(self, rows=columns, numbers=range(1, width + 1), line="column")


def filled(row: Sequence[Cell]) -> int:
    """Count the cells that are not empty."""
    return len(row) - row.count("")


def cell_at(row: Row, position: int) -> Cell:
    return row[position] if position < len(row) else ""


def extent(rows: Sequence[Row]) -> tuple[int, int]:
    """Return the first column that holds anything, and the one after the last."""
    used = {i for row in rows for i, cell in enumerate(row) if cell != ""}
    return min(used), max(used) + 1


def is_comment(row: Row) -> bool:
    return bool(row) and isinstance(row[0], str) and bool(_COMMENT.match(row[0]))


def as_cell(value: object) -> Cell:
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    if isinstance(value, str):
        text = value.strip() if value.isascii() else value.translate(_INVISIBLE).strip()
        if text.startswith('="') and text.endswith('"'):  # exports write this to keep text as text
            return text[2:-1]
        return text[1:] if text[:2] in ("'=", "'+", "'-", "'@") else text
    if isinstance(value, numbers.Integral | np.bool_):
        return int(value)
    if isinstance(value, numbers.Real):
        return "" if value != value else float(value)
    return "" if value is None or str(value) in ("<NA>", "NaT") else str(value)


def from_text(
    text: str, source: str, recognised: Callable[[Row], int], most_rows: int, separator: str = ""
) -> Sheet:
    """Split delimited text. `recognised` counts a row's known headers, to find the separator."""
    _check_size(text, source, most_rows)
    first, text = 1, _without_code_syntax(text)
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*\n', text, re.IGNORECASE):
        separator, text, first = declared[1], text[declared.end() :], 2
    elif not separator:
        sample = text[: text.rfind("\n", 0, 100_000) + 1 or 100_000] if text[100_000:] else text
        separator = max(_SEPARATORS, key=lambda mark: _score(sample, mark, recognised))
    gaps = text.count(separator) if separator.strip(" ") else text.count(" ") - text.count("  ") * 2
    _limits.check_count(source, gaps, _limits.CELLS, "cells")
    rows, row_numbers, number = [], [], first
    try:
        for row, lines_read in _split(text, separator):
            if lines_read > number - first + 1 or (row and "\n" in row[-1]):
                # A quoted cell whose later lines look like rows has lost its closing quote.
                later = (line for cell in row for line in cell.split("\n")[1:])
                if any(line.count(separator) >= max(len(row) - 1, 1) for line in later):
                    raise csv.Error
            rows.append([as_cell(cell) for cell in row])
            row_numbers.append(number)
            number = first + lines_read
        if text.count('"') % 2 and any("\n" in str(cell) for cell in rows[-1]):
            number = row_numbers[-1]
            raise csv.Error
    except csv.Error:
        raise InputError(
            f"{source}, row {number}: a quotation mark is never closed, or a cell is too long"
        ) from None
    return Sheet(source, rows, row_numbers, separator=separator)


def _without_code_syntax(text: str) -> str:
    """Remove the syntax of rows pasted from code: "1 2 0.1;", "(1, 2)," and "1 - 10i"."""
    if _BRACKETED.search(text, 0, 1000):
        text = _BRACKETED.sub(r"\1", text)
    if _SPACED_COMPLEX.search(text, 0, 100_000):
        text = re.sub(r"(?<=\d) +([-+]) *(?=[\d.]+(?:[eE][-+]?\d+)?[ij]\b)", r"\1", text)
    lines = [line for line in text[:100_000].split("\n")[:200] if ";" in line and line[0] != "%"]
    if not lines or not all(map(_PASTED.fullmatch, lines[:-1] or lines)):
        return text
    if len(lines) > 1 and not all(re.search(r";\s*(%.*)?$", line) for line in lines[:-1]):
        return text  # "1,5;2,5" has decimal commas
    return re.sub(r"[\[\]]", "", re.sub(r";[ \t]*(%.*)?\n?", "\n", text))


def _check_size(text: str, source: str, most_rows: int) -> None:
    """Refuse an oversized table before the slow work on its cells."""
    _limits.check_count(source, text.count("\n"), 2 * _limits.LINES, "rows")
    lines = text.split("\n")
    _limits.check_count(source, max(map(len, lines)), _limits.ROW_LENGTH, "characters in a row")
    if len(lines) > 1.1 * most_rows:  # titles and comments may come on top
        used = sum(1 for line in lines if line.strip(",; \t"))
        _limits.check_count(source, int(used / 1.1), most_rows, "rows")


def _split(text: str, separator: str) -> Iterator[tuple[list[str], int]]:
    """Yield each row with the count of lines read so far."""
    if separator == " ":
        for count, line in enumerate(text.split("\n"), 1):
            words = line.split()
            if any(mark in line for mark in "\"'(["):
                words = ["".join(word) for word in _WORD.findall(line.strip())]
            if len(words) > 1 and words[0] in ("#", "%", "//"):
                words[:2] = [words[0] + " " + words[1]]
            yield words, count
    elif separator == "  ":
        for count, line in enumerate(text.split("\n"), 1):
            yield re.split(r"\s{2,}|\t", line.strip()), count
    else:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        for row in reader:
            yield row, reader.line_num


def _score(sample: str, separator: str, recognised: Callable[[Row], int]) -> tuple[float, ...]:
    """Score a separator by the headers that it reveals, and then by how regular the rows are."""
    try:
        split = islice(_split(sample, separator), 200)
        rows = [cells for row, _ in split if filled(cells := [as_cell(cell) for cell in row])]
    except csv.Error:
        rows = []
    if not rows:
        return (-1,)
    header = max(rows[:40], key=recognised)
    known = recognised(header)
    known *= known > 1 or not is_comment(header)  # one familiar word in a comment is chance
    start = rows.index(header) if known else 0
    body = [row for row in rows[start:] if not is_comment(row)] or rows
    width, count = Counter(map(len, body)).most_common(1)[0]
    if known:
        fits = sum(len(row) == len(header) for row in body) >= 0.6 * len(body)
        words_apart = known > 1 or all(map(is_number, body[-1]))  # not just "Max MW"
        if separator.strip(" ") or (fits and words_apart):
            return known, fits, fits and len(header) > 1
    numeric = sum(len(row) > 1 and all(is_number(c) for c in row if c != "") for row in body)
    regular = width > 1 and count >= 0.5 * len(body)
    return 0, numeric >= 0.5 * len(body), regular, any(len(row) > 1 for row in body)


def is_frame(value: object) -> bool:
    """Whether this is a pandas or Polars DataFrame, without importing either."""
    return hasattr(value, "columns") and hasattr(value, "shape")


def from_python(data: Any, source: str) -> Sheet:
    """Take a DataFrame, a mapping of columns, a record array, or a list of rows or of records."""
    columns: list[tuple[object, Any]]
    if is_frame(data) and hasattr(data, "iloc"):
        columns = list(data.items())
        if data.index.name is not None or list(data.index) != list(range(len(data))):
            columns.insert(0, (data.index.name, data.index))
    elif is_frame(data):
        columns = [(name, data[name]) for name in data.columns]
    elif isinstance(data, Mapping):
        columns = list(data.items())
    elif getattr(getattr(data, "dtype", None), "names", None):
        columns = [(name, data[name]) for name in data.dtype.names]
    elif is_sequence(data):
        items = _values(data)
        if not (items and all(isinstance(item, Mapping) for item in items)):
            rows = [list(map(as_cell, _values(r) if is_sequence(r) else [r])) for r in items]
            return Sheet(source, rows, range(1, len(rows) + 1))
        names = dict.fromkeys(name for item in items for name in item)
        columns = [(name, [item.get(name) for item in items]) for name in names]
    else:
        wanted = "a file, a DataFrame or a mapping of columns"
        raise InputError(f"{source}: expected {wanted}, not {type(data).__name__}")
    lengths = {name: len(values) for name, values in columns if is_sequence(values)}
    size = max(lengths.values(), default=1)
    for name, length in lengths.items():
        if length != size:
            raise InputError(f"{source}: column {quoted(name)} has {length} values, not {size}")
    _limits.check_count(source, size * len(columns), _limits.CELLS, "cells")
    cells = [
        [as_cell(name), *map(as_cell, _values(values) if name in lengths else [values] * size)]
        for name, values in columns
    ]
    rows = [list(row) for row in zip(*cells, strict=True)]
    if is_frame(data) and list(data.columns) == list(range(len(data.columns))):
        return Sheet(source, rows[1:], range(1, size + 1))  # pandas' way of having no header
    return Sheet(source, rows, range(size + 1))


def is_sequence(value: object) -> bool:
    sized = hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0
    return sized and not isinstance(value, str | bytes | Mapping)


def _values(values: Iterable[Any]) -> list[Any]:
    if hasattr(values, "__array__") and not hasattr(values, "to_numpy"):
        return list(np.asarray(values))  # one transfer for a JAX array
    return list(values)

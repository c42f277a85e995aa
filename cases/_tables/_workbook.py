"""Read the sheets of an .xlsx workbook. Only stored values are used; no formula or macro runs."""

import io
import re
import warnings
import zipfile
from dataclasses import replace
from typing import Any

from jaxpso._errors import InputError
from jaxpso._text import printable, quoted, sourced
from jaxpso.cases import _limits
from jaxpso.cases._tables._numbers import Cell
from jaxpso.cases._tables._sheet import Row, Sheet, as_cell, filled
from jaxpso.cases._tables._unused import topic_of_table, unused_notes

UNSAVED = "=formula without a saved value"

_MERGED = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d{1,7}):\1(\d{1,7})"')
_UNSAVED = re.compile(
    rb'<c r="([A-Z]{1,3})(\d{1,7})"(?![^>]*t="str")[^>]*><f[^>]*(?:/>|>[^<]*</f>)'
    rb"(?:<v ?/>|<v></v>)?</c>"
)
# XlsxWriter saves 0 for every formula, and asks the spreadsheet to work them out when it opens.
_TO_CALCULATE = re.compile(rb'fullCalcOnLoad="(1|true)"')
_PLACEHOLDER = re.compile(rb'<c r="([A-Z]{1,3})(\d{1,7})"[^>]*><f[^>]*(?:/>|>[^<]*</f>)<v>0</v>')


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")


def from_workbook(data: bytes, source: str) -> list[Sheet]:
    """Return the visible sheets that hold anything."""
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        # zipfile never yields more than a member declares, so this sum cannot be cheated.
        size = sum(member.file_size for member in archive.infolist())
        _limits.check_bytes(source, size, _limits.TABLE_BYTES, "unpacks to")
        if "xl/workbook.xml" not in archive.namelist():
            cause = "this is not an .xlsx workbook; save it as one, or unpack it"
            raise InputError(f"{source}: {cause}")
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=True, keep_links=False
            )
            sheets, hidden, cells = [], [], 0
            stale = bool(_TO_CALCULATE.search(archive.read("xl/workbook.xml")))
            for page in book.worksheets:
                if page.sheet_state != "visible":
                    hidden.append((quoted(page.title), topic_of_table(page.title)))
                    continue
                page.reset_dimensions()  # the declared size is often wrong
                rows = []
                for row in page.iter_rows():
                    cells += len(row) + 10
                    _limits.check_count(source, cells, _limits.CELLS, "cells")
                    rows.append([_value(cell) for cell in row])
                _complete(rows, archive.read(page._worksheet_path), stale)
                if any(map(filled, rows)):
                    name = f"{source}, sheet {quoted(page.title)}"
                    sheets.append(Sheet(name, rows, range(1, len(rows) + 1), page.title))
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML layers raise
        raise InputError(f"{source}: the workbook is damaged: {printable(error)}") from None
    if not sheets:
        raise InputError(f"{source}: the workbook is empty")
    notes = sourced(source, unused_notes("hidden sheet", hidden))
    return [replace(sheet, notes=notes) for sheet in sheets]


def _value(cell: Any) -> Cell:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, int | float) and "%" in re.sub(r'".*?"|\\.', "", cell.number_format):
        return f"{100 * value:.12e}%"  # 0.1 shown as 10 %
    return as_cell(value)


def _complete(rows: list[Row], xml: bytes, stale: bool) -> None:
    """Fill in cells that would wrongly seem empty: merged ones, and formulas with no value."""
    from openpyxl.utils import column_index_from_string

    def put(number: int, column: int, value: Cell) -> None:
        row = rows[number - 1]
        row.extend([""] * (column + 1 - len(row)))
        row[column] = value

    for letters, number in _UNSAVED.findall(xml) + (_PLACEHOLDER.findall(xml) if stale else []):
        if int(number) <= len(rows):
            put(int(number), column_index_from_string(letters.decode()) - 1, UNSAVED)
    budget = _limits.CELLS // 10
    for letters, top, bottom in _MERGED.findall(xml):
        column = column_index_from_string(letters.decode()) - 1
        below = range(int(top) + 1, min(int(bottom), len(rows)) + 1)
        if below and column < len(rows[int(top) - 1]):
            budget -= len(below) * (column + 1)
            if budget < 0:
                raise ValueError("it has too many merged cells")
            for number in below:
                put(number, column, rows[int(top) - 1][column])

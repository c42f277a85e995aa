"""`--out FILE.xlsx`, which saves an answer's tables as the sheets of a workbook."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxpso._account import CREATOR
from jaxpso._errors import InputError
from jaxpso._storage import atomic_file
from jaxpso._text import printable
from jaxpso.cli._report import Table

_MOST_ROWS, _MOST_COLUMNS = 1_048_576, 16_384  # the limits of Excel


def save_workbook(path: Path, tables: Mapping[str, Table]) -> None:
    """Write one sheet for each table. Text stays text, even if it begins like a formula."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    def cell(sheet: Any, value: Any, bold: bool = False) -> Any:
        value = value.item() if hasattr(value, "item") else value
        if isinstance(value, float) and not math.isfinite(value):
            return None
        if isinstance(value, int) and abs(value) >= 1e15:  # a name that Excel would round
            value = str(value)
        made = WriteOnlyCell(sheet, printable(value) if isinstance(value, str) else value)
        if isinstance(value, str):
            made.data_type = "s"
            made.quotePrefix = bool(re.match("[-+=@]", value))  # stays text when edited
        elif isinstance(value, bool):
            made.value = int(value)
        if bold:
            made.font = Font(bold=True)
        return made

    for name, (header, rows) in tables.items():
        if len(rows) >= _MOST_ROWS or len(header) > _MOST_COLUMNS:
            raise InputError(f"--out: the table {name} is too large for Excel; name a folder")
    book = Workbook(write_only=True)
    book.properties.creator = CREATOR
    for name, (header, rows) in tables.items():
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "B2"
        for number, values in enumerate(zip(header, *rows[:100], strict=True), 1):
            width = max(len(f"{v:.10g}" if isinstance(v, float) else str(v)) for v in values)
            sheet.column_dimensions[get_column_letter(number)].width = min(width, 100) + 2
        sheet.append([cell(sheet, value, bold=True) for value in header])
        for row in rows:
            sheet.append([cell(sheet, value) for value in row])
    with atomic_file(path) as file:
        book.save(file)

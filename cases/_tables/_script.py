"""Read the literal matrices of a MATLAB script, as sheets titled by their variables."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

from jaxpso._errors import InputError
from jaxpso._text import quoted
from jaxpso.cases import _limits
from jaxpso.cases._matlab import constant, matrix_rows, statements
from jaxpso.cases._tables._numbers import Cell
from jaxpso.cases._tables._sheet import Sheet

_NAME = r"[A-Za-z][\w.]{0,80}"
_LITERAL = re.compile(rf"({_NAME})\s*=([^=\[\]]*)\[([^\[\]]*)\]([^\[\]]*)")
_AS_WRITTEN = re.compile(r"(-|-1\.?\*|(sparse|logical)\()?@\)?(\.?')?")  # @ is the matrix
_TARGET = re.compile(
    rf"(?:(?:if|for|while)\b.*?\s)?({_NAME})\s*(\(.*?\))?\s*[-+*/]?=(?!=)(.*)", re.S
)
_ENDS = (("from", "to"), ("f", "t"), ("s", "t"), ("fb", "tb"), ("fbus", "tbus"), ("nl", "nr"))


def is_script(text: str, path: Path) -> bool:
    assigns = re.search(rf"(?m)^[ \t]*{_NAME}[ \t]*=\s*\[", text[:100_000])
    return path.suffix.lower() == ".m" or bool(assigns)


def from_script(text: str, source: str) -> list[Sheet]:
    """Return each matrix that is written out in numbers. Nothing is run.

    If later code changes a matrix, its sheet has a `fault`, and is refused only when it is needed.
    """
    sheets: list[Sheet] = []
    for row, code in statements(text, source):
        if re.search(r"=\s*\[\s*\[", code[:200]) and not re.search(r"\][ \t,]*\[", code):
            code = re.sub(r"(?<=\[)(\s*)\[|\](?=[\s;]*[\[\]])|(?<=[;\s])\[(?!\s*\[)", r"\1", code)
        literal = _LITERAL.fullmatch(code)
        first = row + code.count("\n", 0, literal.start(3)) if literal else row
        rows = list(matrix_rows(literal[3], first)) if literal else []
        cells = [list(map(_cell, cells)) for _, cells in rows]
        if literal and cells and not any(re.match(r"[A-Za-z]", str(row[0])) for row in cells):
            numbers = [number for number, _ in rows]
            sheet = Sheet(source, cells, numbers, literal[1], " ", in_script=True)
            if not _AS_WRITTEN.fullmatch(re.sub(r"\s", "", f"{literal[2]}@{literal[4]}")):
                sheet = replace(sheet, fault=_never_run(source, row, code, literal[1]))
            elif "'" in literal[4]:
                transposed = [list(column) for column in zip(*cells, strict=False)]
                sheet = replace(sheet, rows=transposed, numbers=[first] * len(transposed))
            sheets.append(sheet)
            _limits.check_count(source, sum(map(len, cells)), _limits.CELLS, "cells")
        elif (change := _TARGET.fullmatch(code[:400])) and not _keeps_lines(change):
            fault = _never_run(source, row, code, change[1])
            sheets = [replace(s, fault=fault) if s.title == change[1] else s for s in sheets]
    sheets = _with_ends_paired(sheets)
    if not any(len(sheet.rows) > 1 < len(sheet.rows[0]) for sheet in sheets):
        raise InputError(
            f"{source}: there is no MATPOWER case and no matrix of numbers, and code is never "
            "run; save the lines or the adjacency matrix with writematrix"
        )
    count = Counter(sheet.title for sheet in sheets)
    titled = []
    for sheet in sheets:
        title = sheet.title + f" in row {sheet.numbers[0]}" * (count[sheet.title] > 1)
        titled.append(replace(sheet, title=title, source=f"{source}, matrix {title}"))
    return titled


def _never_run(source: str, row: int, code: str, name: str) -> str:
    return (
        f"{source}, row {row}: {quoted(' '.join(code[:200].split()))} changes {name}, and code is "
        "never run; save the finished matrix with writematrix"
    )


def _cell(text: str) -> Cell:
    if text.isascii() and text.isdigit() and len(text) < 16:
        return int(text)
    try:
        return float(text)
    except ValueError:
        value = constant(text)
        return text if value is None else value


def _keeps_lines(change: re.Match[str]) -> bool:
    """Whether a statement only negates, mirrors or converts a matrix, or sets its diagonal."""
    name, value = re.escape(change[1]), re.sub(r"\s", "", change[3])
    same = rf"-?(?:(?:sparse|full|double|logical)\({name}\)|{name}|-1\*{name})'?"
    added = rf"[-+|](?:(?:sp)?eye\([\w(),]+\)|{name}\.?')"
    if change[2]:
        return bool(re.fullmatch(r"\(\s*(\w+)\s*,\s*\1\s*\)", change[2]))
    return bool(re.fullmatch(rf"{same}(?:{added})*", value))


def _with_ends_paired(sheets: list[Sheet]) -> list[Sheet]:
    """Make one list of lines of two vectors such as `fb` and `tb`."""
    vectors = {
        re.sub("_|(?<=..)_?bus$", "", s.title.casefold()): s
        for s in sheets
        if len(s.rows) == 1 or all(len(row) == 1 for row in s.rows)
    }
    for names in _ENDS:
        pair = [vectors[name] for name in names if name in vectors]
        ends = [[cell for row in sheet.rows for cell in row] for sheet in pair]
        once = sum(sheet.title in [other.title for other in pair] for sheet in sheets) == 2
        if len(pair) == 2 and once and len(ends[0]) == len(ends[1]):
            rows: list[list[Cell]] = [["from", "to"], *map(list, zip(*ends, strict=True))]
            numbers = [pair[0].numbers[0]] * len(rows)
            fault = pair[0].fault or pair[1].fault
            lines = replace(pair[0], rows=rows, numbers=numbers, title="lines", fault=fault)
            return [lines, *(sheet for sheet in sheets if sheet not in pair)]
    return sheets

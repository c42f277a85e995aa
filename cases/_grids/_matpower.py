"""Read a MATPOWER .m file: take its matrices, and check each statement that may change them."""

import re
from itertools import islice

from jaxpso._errors import InputError
from jaxpso._text import quoted
from jaxpso.cases import _limits
from jaxpso.cases._grids._equipment import Equipment
from jaxpso.cases._grids._matrices import LAYOUTS, SAVE, Case
from jaxpso.cases._matlab import Statement, constant, matrix_rows, statements

_ASSIGNMENT = re.compile(r"([^=]*?)\s*(?<![~<>!])([-+*/]?)=(?!=)\s*(.*)", re.DOTALL)
_POWER_FACTOR = re.compile(r"mpc\.bus\(:, ?QD\) ?= ?mpc\.bus\(:, ?PD\) ?\* ?[\w.()]+;")
_ROW_START = re.compile(r"[\[;\n][ \t]*\d")
_CONTROL = ("if", "else", "elseif", "for", "while", "try", "catch", "case", "otherwise")
_HARMLESS = re.compile(r"define_constants|clc|clear( all)?|close all|format \w+|''")


def looks_like_matpower(text: str) -> bool:
    """Whether the text assigns `mpc.bus`, or both `bus` and `branch` as version 1 does."""
    bus = re.search(r"(?m)^[ \t]*(\w+\.)?bus[ \t]*=\s*\[", text)
    return bool(bus and (bus[1] or re.search(r"(?m)^[ \t]*branch[ \t]*=\s*\[", text)))


def _check_size(text: str, source: str) -> None:
    """Refuse too long a matrix by counting its rows, before the slow work on them."""
    limits = {"bus": (_limits.BUSES, "buses"), "gen": (_limits.LINES, "generators")}
    for matrix in re.finditer(r"(?m)^[ \t]*(?:\w+\.)?(bus|gen|branch)[ \t]*=\s*(?=\[)", text):
        limit, what = limits.get(matrix[1], (_limits.LINES, "lines"))
        end = text.find("]", matrix.end())
        rows = _ROW_START.finditer(text, matrix.end(), len(text) if end < 0 else end)
        _limits.check_count(source, sum(1 for _ in islice(rows, limit + 1)), limit, what)


def from_matpower(text: str, source: str) -> Equipment:
    """Read the text of a case file of version 1 or 2."""
    _check_size(text, source)
    case = Case(source)
    declared = re.search(r"(?m)^[ \t]*(\w+)\.bus[ \t]*=\s*\[", text)
    prefix = f"{declared[1]}." if declared else ""
    blocks: list[bool | None] = []  # whether each open if, for or while runs; None if unknown
    started = may_have_returned = False
    for statement in statements(text, source):
        word = re.match(r"\w*", statement.text)[0]  # type: ignore[index]
        if word in _CONTROL and re.search(r"\b(bus|gen|branch)\b[^=]*[^=~<>]=[^=]", statement.text):
            raise _changes_grid(case, statement)  # "if x mpc.bus(...) = ..." on one line
        if word == "function" or (word == "return" and not blocks):
            if started:
                break
        elif word == "return":
            may_have_returned |= started and False not in blocks
        elif word in ("if", "for", "while", "switch", "try"):
            value = constant(statement.text[2:], case.scalars) if word == "if" else None
            blocks.append(None if value is None else bool(value))
        elif word in ("else", "elseif") and blocks:
            blocks[-1] = not blocks[-1] if word == "else" and blocks[-1] is not None else None
        elif word in ("end", "endif", "endfor", "endwhile", "endfunction"):
            del blocks[-1:]
        elif False not in blocks:
            _take(case, statement, prefix, certain=None not in blocks and not may_have_returned)
            started = bool(case.matrices)
    return case.equipment()


def _take(case: Case, statement: Statement, prefix: str, certain: bool) -> None:
    """Apply one statement, keep it for powerio, or record which data it makes unreliable."""
    row, text = statement
    assignment = _ASSIGNMENT.fullmatch(text) if "=" in text[:400] else None
    if assignment is None:
        # A function cannot change the caller's variables, but a script, eval and load can.
        runs_code = re.fullmatch(r"\w+|(eval|load|run)\b.*", text)
        if runs_code and not _HARMLESS.fullmatch(text) and case.matrices:
            raise _changes_grid(case, statement)
        return
    target, operation, value = assignment.groups()
    field = re.fullmatch(rf"{re.escape(prefix)}(\w+)\s*(?:\((.*)\))?", target, re.DOTALL)
    name, index = field.groups() if field else ("", None)
    if name in LAYOUTS and index is None:
        literal = re.fullmatch(r"\[([^\[\]]*)\]", value)
        if literal and certain and not operation and name not in case.matrices:
            first = row + text.count("\n", 0, assignment.start(3))
            case.add_matrix(name, matrix_rows(literal[1], first))
        elif LAYOUTS[name].topology:
            raise _changes_grid(case, statement)
        else:
            case.distrust_powers(f"row {row} sets {name} in code, which is never run; {SAVE}")
    elif name in LAYOUTS:
        _take_change(case, statement, name, index or "", value, certain)
    elif prefix and re.search(rf"\b{prefix[:-1]}\b(?!\.\w)", target):
        if case.matrices or not re.fullmatch(r"struct(\(\s*\))?|\[\s*\]", value):
            raise _changes_grid(case, statement)
    else:
        number = constant(value, case.scalars) if certain and not operation else None
        if prefix and target.startswith(prefix) and re.match(r"[\[{]\s*[^\s\]}]", value):
            case.others.append(re.split(r"\W", target.removeprefix(prefix))[0])
        if name == "baseMVA":
            case.set_base(number)
        elif not (value.startswith("idx_") or (prefix and target.startswith(prefix))):
            case.branched |= not certain
            case.scalars.pop(target, None)
            case.scalars |= {} if number is None else {target: number}
            case.code.append(_for_powerio(text, prefix))


def _take_change(
    case: Case, statement: Statement, name: str, index: str, value: str, certain: bool
) -> None:
    layout = LAYOUTS[name]
    parts = re.fullmatch(r"(.*),\s*(\[[\w\s,]*\]|\w+)\s*", index, re.DOTALL)
    by_number = dict(enumerate(layout.names, 1))
    words = re.findall(r"\w+", parts[2] if parts else "")
    columns = {by_number.get(int(word), word) if word.isdigit() else word for word in words}
    unknown = not parts or "end" in parts[1] or value.replace(" ", "") == "[]"
    unknown = unknown or not all(c in layout.names or c.isdigit() for c in columns)
    if columns & layout.topology or (unknown and layout.topology):
        raise _changes_grid(case, statement)
    if unknown or columns & layout.powers:
        beyond_powerio = name in ("dcline", "switch") or columns & {"PF", "PT", "GS"}
        if unknown or not certain or case.branched or beyond_powerio:
            cause = f"row {statement.row} changes them in code, which is never run"
            case.distrust_powers(f"{cause}; {SAVE}")
        case.changes.append(statement)
        code = _for_powerio(statement.text, statement.text.partition(name)[0])
        # powerio can scale a column, but not set it from another. Reactive load only decides which
        # buses inject nothing, and making it a multiple of the active load seldom changes that.
        if case.reactive_only or not _POWER_FACTOR.fullmatch(code):
            case.code.append(code)
            return
    case.unread |= columns


def _for_powerio(text: str, prefix: str) -> str:
    text = re.sub(rf"\b{re.escape(prefix)}(?=(bus|gen|branch|baseMVA)\b)", "mpc.", text)
    return " ".join(text.split()) + ";"


def _changes_grid(case: Case, statement: Statement) -> InputError:
    text = quoted(" ".join(statement.text[:200].split()))
    return InputError(
        f"{case.source}, row {statement.row}: {text} may change the buses or branches, and code "
        f"is never run; {SAVE}"
    )

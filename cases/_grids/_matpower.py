"""MATPOWER cases: .m files, and the same matrices from a .mat file or a PYPOWER dict.

powerio reads the matrices and applies the usual closing conversions from kW and ohms. It passes
over other code, so each statement that could change the grid is judged here first.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpso._errors import InputError
from jaxpso.cases import _limits
from jaxpso.cases._files import quoted
from jaxpso.cases._grids._equipment import Equipment
from jaxpso.cases._grids._matlab import Statement, constant, matrix_rows, statements
from jaxpso.cases._grids._powerio import parse


class _Layout(NamedTuple):
    names: list[str]
    least: int
    """Columns that a row must have."""
    topology: set[str]
    powers: set[str]


def _layout(names: str, least: int, topology: str, powers: str) -> _Layout:
    return _Layout(names.split(), least, set(topology.split()), set(powers.split()))


_LAYOUTS = {
    "bus": _layout(
        "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
        13,
        "BUS_I BUS_TYPE",
        "PD QD",
    ),
    "gen": _layout(
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
        10,
        "",
        "GEN_BUS PG GEN_STATUS PMAX",
    ),
    "branch": _layout(
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX "
        "PF QF PT QT",
        11,
        "F_BUS T_BUS BR_STATUS",
        "BR_X RATE_A TAP PF PT",
    ),
    "dcline": _layout("F_BUS T_BUS BR_STATUS", 3, "", "F_BUS T_BUS BR_STATUS"),
}
_BUS_COLUMNS = {"bus": (0,), "gen": (0,), "branch": (0, 1), "dcline": (0, 1)}
_STATUS = {"gen": 7, "branch": 10, "dcline": 2}
_ASSIGNMENT = re.compile(r"([^=]*?)\s*(?<![~<>!])([-+*/]?)=(?!=)\s*(.*)", re.DOTALL)
_POWER_FACTOR = re.compile(r"mpc\.bus\(:, ?QD\) ?= ?mpc\.bus\(:, ?PD\) ?\* ?[\w.()]+;")
_CONTROL = ("if", "else", "elseif", "for", "while", "try", "catch", "case", "otherwise")
_HARMLESS = re.compile(r"define_constants|clc|clear( all)?|close all|format \w+|''")
_COLUMN_NAMES = (  # powerio knows the conversions only after these, not after define_constants
    "[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, VA, BASE_KV, ZONE, VMAX, "
    "VMIN, LAM_P, LAM_Q, MU_VMAX, MU_VMIN] = idx_bus;",
    "[F_BUS, T_BUS, BR_R, BR_X, BR_B, RATE_A, RATE_B, RATE_C, TAP, SHIFT, BR_STATUS, PF, QF, PT, "
    "QT, MU_SF, MU_ST, ANGMIN, ANGMAX, MU_ANGMIN, MU_ANGMAX] = idx_brch;",
)
_SAVE = "save the finished case from MATLAB with savecase, and give that file"


def looks_like_matpower(text: str) -> bool:
    return bool(re.search(r"(?m)^[ \t]*(\w+\.)?(bus|branch)[ \t]*=\s*\[", text))


class _Case:
    """The matrices of a case, checked row by row, and the code that powerio is to see."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.base_mva = 100.0
        self.matrices: dict[str, list[str]] = {}
        self.references: list[tuple[str, int, int]] = []  # (matrix, row, bus)
        self.terminals: list[Any] = []
        self.scalars: dict[str, float] = {}
        self.code: list[str] = []
        self.changes: list[Statement] = []
        self.doubt: str | None = None
        self.in_text = True
        self.reactive_only = False  # whether a bus has reactive load and no active load
        self.branched = False  # whether a variable was set in an if or a loop

    def where(self, name: str, row: int) -> str:
        return f"{self.source}, {'row' if self.in_text else f'{name} row'} {row}"

    def add_matrix(self, name: str, rows: Iterable[tuple[int, list[str]]]) -> None:
        layout, lines, width = _LAYOUTS[name], [], 0
        for row, cells in rows:
            width = width or len(cells)
            if len(cells) != width or width < layout.least:
                wanted = (
                    f"the first has {width}" if len(cells) != width else f"it needs {layout.least}"
                )
                raise InputError(
                    f"{self.where(name, row)}: a {name} row with {len(cells)} numbers; {wanted}"
                )
            try:
                values = list(map(float, cells[: len(layout.names)]))
            except ValueError:
                values = [math.nan]
            if math.isnan(sum(values)):
                values = self._fold(name, row, cells)
            for column in _BUS_COLUMNS[name]:
                if not (values[column].is_integer() and 0 <= values[column] < 1e15):
                    raise InputError(
                        f"{self.where(name, row)}: {quoted(cells[column])} is no bus number"
                    )
                self.references.append((name, row, int(values[column])))
            if name == "bus" and values[1] not in (1, 2, 3, 4):
                raise InputError(
                    f"{self.where(name, row)}: bus type {quoted(cells[1])} is not 1 to 4"
                )
            self.reactive_only |= name == "bus" and values[2] == 0 != values[3]
            if name in _STATUS:
                values[_STATUS[name]] = float(values[_STATUS[name]] > 0)
            if name == "dcline" and values[2]:
                self.terminals += [int(values[0]), int(values[1])]
            if name == "branch" and len(values) < 17:
                values[11:] = (-360, 360)
            lines.append(" ".join(map(repr, values)))
        _limits.check_count(self.source, len(lines), _limits.LINES, f"{name} rows")
        self.matrices[name] = lines

    def _fold(self, name: str, row: int, cells: list[str]) -> list[float]:
        """Work out cells like 50/3. One that cannot be costs only what depends on its column."""
        layout, values = _LAYOUTS[name], []
        for column, cell in zip(layout.names, cells, strict=False):
            try:
                value: float | None = float(cell)
            except ValueError:
                value = constant(cell, self.scalars)
            if value is None or math.isnan(value):
                if column in layout.topology or column == "GEN_BUS":
                    raise InputError(
                        f"{self.where(name, row)}: {column} is {quoted(cell)}, not a number"
                    )
                if column in layout.powers:
                    place = self.where(name, row).removeprefix(f"{self.source}, ")
                    self.doubt = (
                        self.doubt or f"{column} in {place} is {quoted(cell)}, not a number"
                    )
                value = 0.0
            values.append(value)
        return values

    def _check_references(self) -> None:
        known = set()
        for name, row, bus in self.references:
            if name == "bus":
                if bus in known:
                    raise InputError(f"{self.where(name, row)}: bus {bus} is listed twice")
                known.add(bus)
        for name, row, bus in self.references:
            if bus not in known:
                raise InputError(f"{self.where(name, row)}: bus {bus} is not in the bus matrix")

    def equipment(self) -> Equipment:
        for name in ("bus", "branch"):
            if not self.matrices.get(name):
                raise InputError(
                    f"{self.source}: a MATPOWER case needs a {name} matrix; none is here"
                )
        self._check_references()
        if "gen" not in self.matrices:
            self.doubt = self.doubt or "there is no gen matrix"
        parts = ["function mpc = case", "mpc.version = '2';", f"mpc.baseMVA = {self.base_mva!r};"]
        for name in ("bus", "gen", "branch"):
            parts += [
                f"mpc.{name} = [",
                *(f"{line};" for line in self.matrices.get(name, ())),
                "];",
            ]
        parts += [*_COLUMN_NAMES, *self.code] if self.changes else ()
        found, findings = parse("\n".join(parts) + "\n", "matpower", self.source)
        if self.changes and findings:
            rows = sorted({change.row for change in self.changes})
            span = f"rows {rows[0]} to {rows[-1]} change" if rows[1:] else f"row {rows[0]} changes"
            self.doubt = self.doubt or f"{span} them in code, which is never run; {_SAVE}"
        elif self.changes:
            found.notes.append("the file's closing conversions from kW or ohms were applied")
        found.power_doubt = self.doubt
        found.add_dc_terminals(self.terminals)
        return found


def from_matpower(text: str, source: str) -> Equipment:
    """Read the text of a case file of version 1 or 2."""
    case = _Case(source)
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


def _take(case: _Case, statement: Statement, prefix: str, certain: bool) -> None:
    """Use one statement, pass it on to powerio, or say what it puts in doubt."""
    row, text = statement
    assignment = _ASSIGNMENT.fullmatch(text) if "=" in text[:400] else None
    if assignment is None:
        # A function cannot change the caller's variables, but a script, eval and load can.
        if (
            re.fullmatch(r"\w+|(eval|load|run)\b.*", text)
            and not _HARMLESS.fullmatch(text)
            and case.matrices
        ):
            raise _changes_grid(case, statement)
        return
    target, operation, value = assignment.groups()
    field = re.fullmatch(rf"{re.escape(prefix)}(\w+)\s*(?:\((.*)\))?", target, re.DOTALL)
    name, index = field.groups() if field else ("", None)
    if name in _LAYOUTS and index is None:
        literal = re.fullmatch(r"\[([^\[\]]*)\]", value)
        if literal and certain and not operation and name not in case.matrices:
            first = row + text.count("\n", 0, assignment.start(3))
            case.add_matrix(name, matrix_rows(literal[1], first))
        elif _LAYOUTS[name].topology:
            raise _changes_grid(case, statement)
        else:
            case.doubt = case.doubt or f"row {row} sets {name} in code, which is never run; {_SAVE}"
    elif name in _LAYOUTS:
        _take_change(case, statement, name, index or "", value, certain)
    elif prefix and re.search(rf"\b{prefix[:-1]}\b(?!\.\w)", target):
        if case.matrices or not re.fullmatch(r"struct(\(\s*\))?|\[\s*\]", value):
            raise _changes_grid(case, statement)
    else:
        number = constant(value, case.scalars) if certain and not operation else None
        if name == "baseMVA":
            case.base_mva = number if number and 0 < number < 1e9 else case.base_mva
        elif not (value.startswith("idx_") or (prefix and target.startswith(prefix))):
            case.branched |= not certain
            case.scalars.pop(target, None)
            case.scalars |= {} if number is None else {target: number}
            case.code.append(_for_powerio(text, prefix))


def _take_change(
    case: _Case, statement: Statement, name: str, index: str, value: str, certain: bool
) -> None:
    layout = _LAYOUTS[name]
    parts = re.fullmatch(r"(.*),\s*(\[[\w\s,]*\]|\w+)\s*", index, re.DOTALL)
    columns = {
        layout.names[int(word) - 1]
        if word.isdigit() and 0 < int(word) <= len(layout.names)
        else word
        for word in re.findall(r"\w+", parts[2] if parts else "")
    }
    unknown = not parts or "end" in parts[1] or value.replace(" ", "") == "[]"
    unknown = unknown or not all(c in layout.names or c.isdigit() for c in columns)
    if columns & layout.topology or (unknown and layout.topology):
        raise _changes_grid(case, statement)
    if unknown or columns & layout.powers:
        if unknown or not certain or case.branched or name == "dcline":
            case.doubt = case.doubt or (
                f"row {statement.row} changes them in code, which is never run; {_SAVE}"
            )
        case.changes.append(statement)
        code = _for_powerio(statement.text, statement.text.partition(name)[0])
        # powerio can scale a column, but not set it from another. Reactive load only decides which
        # buses inject nothing, and making it a multiple of the active load seldom changes that.
        if case.reactive_only or not _POWER_FACTOR.fullmatch(code):
            case.code.append(code)


def _for_powerio(text: str, prefix: str) -> str:
    text = re.sub(rf"\b{re.escape(prefix)}(?=(bus|gen|branch|baseMVA)\b)", "mpc.", text)
    return " ".join(text.split()) + ";"


def _changes_grid(case: _Case, statement: Statement) -> InputError:
    text = quoted(" ".join(statement.text[:200].split()))
    return InputError(
        f"{case.source}, row {statement.row}: {text} may change the buses or branches, and code "
        f"is never run; {_SAVE}"
    )


def from_matrices(data: Mapping[str, Any], source: str) -> Equipment:
    """Read a PYPOWER dict, or the struct of a .mat file."""
    case = _Case(source)
    case.in_text = False
    for name in _LAYOUTS:
        if data.get(name) is not None:
            try:
                matrix = np.atleast_2d(np.asarray(data[name], dtype=np.float64))
            except (TypeError, ValueError, OverflowError):
                matrix = np.empty((0, 0, 0))
            if matrix.ndim != 2:
                raise InputError(f"{source}: {name} is not a matrix of numbers")
            rows = matrix.tolist() if matrix.size else []
            case.add_matrix(name, ((i, list(map(repr, row))) for i, row in enumerate(rows, 1)))
    return case.equipment()

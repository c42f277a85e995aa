"""Split MATLAB source into statements and matrices, without running any of it."""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from jaxpso._errors import InputError

_BLOCK_COMMENT = re.compile(r"^[ \t]*%\{[ \t]*\n.*?^[ \t]*%\}[ \t]*$", re.MULTILINE | re.DOTALL)
_NOISE = re.compile(r"""[%#].*|'(?<![\w\])}.]')[^'\n]*'|"[^"\n]*"|\.\.\..*\n""")
_MARKS = re.compile(r"[\[\]{}()]|[;,\n]")
_BRACKETS = re.compile(r"[\[\]{}()]")
_JOIN = "\x0b"  # stands for a continued line: white space that still counts as a line
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


class Statement(NamedTuple):
    row: int
    text: str


def statements(text: str, source: str) -> Iterator[Statement]:
    """Yield the top-level statements, with comments removed and strings emptied."""
    if "%{" in text and "%}" in text:
        text = _BLOCK_COMMENT.sub(lambda block: "\n" * block[0].count("\n"), text)
    text = _NOISE.sub(lambda m: {"'": "''", '"': "''", ".": _JOIN}.get(m[0][0], ""), text) + "\n"
    start = at = depth = 0
    row = 1
    while mark := (_BRACKETS if depth else _MARKS).search(text, at):
        at = mark.end()
        if mark[0] in "[{(":
            depth += 1
        elif mark[0] in "]})":
            depth -= 1
            if depth < 0:
                row += _lines(text[start:at])
                raise InputError(f"{source}, row {row}: {mark[0]!r} closes nothing")
        else:
            if piece := text[start : at - 1].strip(" \t"):
                yield Statement(row, piece)
            row += _lines(text[start:at])
            start = at
    if depth:
        raise InputError(f"{source}, row {row}: this bracket never closes; is the file cut short?")


def _lines(text: str) -> int:
    return text.count("\n") + text.count(_JOIN)


def matrix_rows(body: str, row: int) -> Iterator[tuple[int, list[str]]]:
    """Yield the cells of each row between a matrix's brackets, with its row in the file."""
    if re.search(r"[*/^]|[-+][ \t]", body):  # "50 / 3" and "1 - 2" are one cell each
        body = re.sub(r"[ \t]*([*/^]|[-+](?=[ \t]))[ \t]*", r"\1", body)
    for line in body.replace(",", " ").split("\n"):
        for part in line.split(";"):
            if cells := part.split():
                yield row, cells
        row += 1 + line.count(_JOIN)


def constant(text: str, known: dict[str, float] | None = None) -> float | None:
    """Return the value of plain arithmetic, like 50/3 or 12/sqrt(3); None for anything else."""
    names = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, **(known or {})}

    def value(node: Any) -> float:
        match node:
            case ast.Constant(value=int() | float() as number):
                return float(number)
            case ast.Name():
                return names[node.id]
            case ast.UnaryOp():
                return _OPERATORS[type(node.op)](value(node.operand))
            case ast.BinOp():
                return _OPERATORS[type(node.op)](value(node.left), value(node.right))
            case ast.Call(func=ast.Name(id="sqrt"), args=[argument]):
                return math.sqrt(value(argument))
        raise ValueError

    text = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", text.strip())
    # Python would chain powers from the right, MATLAB from the left.
    if text.count("^") > 1 or not re.fullmatch(r"[\w.+\-*/^() ]{1,100}", text):
        return None
    try:
        return value(ast.parse(text.replace("^", "**"), mode="eval").body)
    except (SyntaxError, ValueError, KeyError, ArithmeticError):
        return None

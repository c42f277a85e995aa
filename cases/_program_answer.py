"""Read an answer to a binary program: the variables at 1, or variables with their values."""

import re
from collections.abc import Iterator, Mapping
from os.path import exists
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxpso._errors import InputError
from jaxpso._text import printable, quoted
from jaxpso.cases import _limits
from jaxpso.cases._answer_file import answer_in, open_answer, side_header, side_table
from jaxpso.cases._files import as_path, decode, parse_json, read_bytes
from jaxpso.cases._reading import Reading
from jaxpso.cases._tables._schema import Column, Schema
from jaxpso.cases._tables._workbook import is_workbook
from jaxpso.problems.program import BinaryProgram

_WORD = re.compile(r'"([^"]*)"|((?:\([^()]*\)|\[[^][]*\]|[^\s,;="])+)')  # x(1,2) is one word
# Comments, and what solvers write above or after their values.
_NO_VALUES = re.compile(r"^\s*(#|=obj=|objective value|solution status).*|\(obj:.*\)", re.I)
_HEADER = re.compile(r"^(?!#)(?=.*\b(variable|name)\b)(?=.*\bvalue\b)", re.I | re.M)
_COLUMNS = (
    Column("variable", "name", "the variable's name", "name", required=True),
    Column("value", "number", "0 or 1", required=True),
)
_TABLE = Schema("answer", "", _COLUMNS, _limits.LINES, harmless=".*")
_TOLERANCE = 1e-5  # solvers write 0.9999999 for 1


def _words(line: str, names: Mapping[str, int]) -> list[str]:
    alone = re.fullmatch(r"(\S+)(\s+[-+.\de]+)?", line.strip())  # or with its value
    if alone and alone[1] in names:  # whatever commas it holds
        return line.split()
    return [in_quotes or bare for in_quotes, bare in _WORD.findall(line)]


def _in_file(
    path: Path, reading: Reading, names: Mapping[str, int]
) -> Iterator[tuple[str, Any, Any]]:
    """Yield (where, name, value) for each variable that a file mentions."""
    data, source = read_bytes(path, _limits.TABLE_BYTES), printable(path)
    text = "" if is_workbook(data) else decode(data, source, reading.encoding)[0]
    if text.lstrip().startswith("{"):
        best = answer_in(parse_json(text, source), source, "program", "chosen")["chosen"]
        yield from ((source, name, 1) for name in (best if isinstance(best, list) else [best]))
        return
    if is_workbook(data) or _HEADER.search(text):
        sheet, source = open_answer(path, source, reading, (_TABLE,))
        if (header := side_header(sheet, _TABLE, reading)) is None:
            raise InputError(f"{source}: a table of an answer has the columns variable and value")
        table = side_table(header, _TABLE, reading)
        places = map(table.where, range(len(table)))
        yield from zip(places, table["variable"], table["value"], strict=True)
        return
    rows = [_words(_NO_VALUES.sub("", line), names) for line in text.split("\n")]
    paired = all(len(words) == 2 for words in rows if words) and any(
        words[1] not in names or words[1] in ("0", "1") for words in rows if words
    )
    for number, words in enumerate(rows, 1):
        where = f"{source}, row {number}"
        if words and paired:
            yield where, words[0], words[1]
        else:
            yield from ((where, word, 1) for word in words)


def read_chosen(
    answer: Any, program: BinaryProgram, reading: Reading | None = None
) -> NDArray[np.int8]:
    """Read an answer to a binary program. Variables that it leaves out are 0.

    Args:
        answer: the names of the variables at 1, as text ("x1,x7"), a sequence or a file. Or the
            output of `--json`, or a file with a name and a value on each line, as solvers write.
        program: the program whose variables are meant.
        reading: options for reading files; see `Reading`.

    Returns:
        The position.

    Examples:
        >>> read_chosen("rope, map", BinaryProgram([6, 5, 4], names=["axe", "rope", "map"]))
        array([0, 1, 1], dtype=int8)
    """
    names, path = {str(name): index for index, name in enumerate(program.names)}, as_path(answer)
    listed = _words(answer, names) if isinstance(answer, str) else answer
    is_list = path is None or (isinstance(answer, str) and set(listed) <= names.keys())
    if path is not None and not is_list and (exists(path) or path.suffix):
        given = _in_file(path, reading or Reading(), names)
    else:
        given = (("the answer", name, 1) for name in listed)
    values: dict[int, int] = {}
    for where, name, written in given:
        if (index := names.get(str(name))) is None:
            raise InputError(f"{where}: {printable(program.name)} has no variable {quoted(name)}")
        try:
            bit = [abs(float(written) - bit) < _TOLERANCE for bit in (0, 1)].index(True)
        except ValueError:
            raise InputError(f"{where}: {quoted(name)} is {quoted(written)}, not 0 or 1") from None
        if values.setdefault(index, bit) != bit:
            raise InputError(f"{where}: {quoted(name)} is given as both 0 and 1")
    return np.array([values.get(index, 0) for index in range(len(program.names))], np.int8)

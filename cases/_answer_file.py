"""Open an answer for `jaxpso check`, or the table of an option such as `--costs`."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from os.path import exists
from typing import Any

from jaxpso._errors import InputError
from jaxpso._text import FILE_NAME, listing, printable, quoted
from jaxpso.cases import _limits
from jaxpso.cases._files import as_path, decode, parse_json, read_bytes
from jaxpso.cases._reading import Reading
from jaxpso.cases._tables._body import read_table
from jaxpso.cases._tables._header import Header, find_header, recognise
from jaxpso.cases._tables._schema import Schema, Table, key
from jaxpso.cases._tables._sheet import Row, Sheet, from_python, from_text, is_frame
from jaxpso.cases._tables._workbook import from_workbook, is_workbook

_SHEETS = ("answer", "schedule", "commitment", "status", "placement", "islands", "opened")


def open_answer(
    answer: Any,
    what: str,
    reading: Reading | None,
    schemas: Sequence[Schema] = (),
    is_value: Callable[[str], bool] = lambda text: False,
) -> tuple[Any, str]:
    """Return a `Sheet`, parsed JSON, inline text or Python data, and its name for messages.

    Text for which `is_value` holds is never taken for a path.
    """
    if is_frame(answer):
        return from_python(answer, what), what
    path = as_path(answer)
    if path is None or (isinstance(answer, str) and is_value(answer)):
        return answer, what
    if isinstance(answer, str) and not exists(path) and not FILE_NAME.search(answer):
        return _maybe_json(answer, what) or answer, what
    source = printable(path)
    data = read_bytes(path, _limits.TABLE_BYTES)
    if is_workbook(data):
        sheets = from_workbook(data, source)
        sheets = [sheet for sheet in sheets if key(sheet.title) in _SHEETS] or sheets
        if len(sheets) > 1 and [sheet.title for sheet in sheets] != ["islands", "opened"]:
            titles = listing(quoted(sheet.title) for sheet in sheets)
            raise InputError(f"{source}: of the sheets {titles}, call the one to check 'answer'")
        return sheets[0], sheets[0].source
    text, notes = decode(data, source, reading.encoding if reading else None)
    if (parsed := _maybe_json(text, source)) is not None:
        return parsed, source
    if text.lstrip().startswith("["):  # as MATLAB and NumPy print arrays
        text = re.sub(r"[\[\]]", "", re.sub(r"\]\s*,? *\[|;(?! *\n)", "\n", text).replace(";", ""))

    def recognised(row: Row) -> int:
        return max((len(recognise(row, schema, {})) for schema in schemas), default=0)

    return replace(from_text(text, source, recognised, _limits.LINES), notes=notes), source


def side_header(sheet: Sheet, schema: Schema, reading: Reading | None) -> Header | None:
    """Return the header of such a table, or None if it lacks a required column."""
    mapping = schema.mapping((reading or Reading()).columns, schema.prefix or "")
    header = find_header(sheet, schema, mapping)
    found = recognise(header.texts, schema, mapping) if header else ()
    return None if schema.lacking({*found, *mapping}) else header


def side_table(header: Header, schema: Schema, reading: Reading | None) -> Table:
    reading = reading or Reading()
    mapping = schema.mapping(reading.columns, schema.prefix or "")
    return read_table(header, schema, mapping, reading.decimal)


def _maybe_json(text: str, source: str) -> Any:
    """Parse text that starts like JSON. Return None for other text, such as "[1 0 1]"."""
    if not text.lstrip().startswith(("{", "[")):
        return None
    try:
        return parse_json(text, source)
    except InputError:
        if '"' in text or text.count("[") != text.count("]") or text.count("[") > 10_000:
            raise
        return None


def answer_in(
    content: Mapping[str, Any], source: str, problems: str, *keys: str
) -> Mapping[str, Any]:
    """Return the JSON object that holds one of `keys`: `best` in our output, or else the whole."""
    problem = content.get("problem")
    if isinstance(problem, str) and key(problem) not in problems.split():
        raise InputError(f"{source}: this is an answer of `jaxpso {printable(problem)}`")
    if "best" in content and content.get("format", 1) not in (1, "1"):
        raise InputError(f"{source}: format {quoted(content['format'])} needs a newer jaxpso")
    best = content.get("best", content)
    if not isinstance(best, Mapping) or all(best.get(name) is None for name in keys):
        raise InputError(f"{source}: there is no {' or '.join(map(repr, keys))} in it")
    return best

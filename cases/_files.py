"""Read a file as bytes, text or JSON, and name the formats that cannot be read."""

import codecs
import json
import os
import re
from collections import Counter
from pathlib import Path
from typing import Any

from jaxpso._errors import InputError, as_option
from jaxpso._text import printable, quoted
from jaxpso.cases._limits import check_bytes

GUESSED_ENCODING = "not UTF-8, so read as cp1252"

_STRAY = re.compile("[\udc80-\udcff]")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file; save it as .xlsx or CSV",
    b"\x89HDF": "an HDF5 or NetCDF file; export it as CSV, as with PyPSA's export_to_csv_folder",
    b"CDF\x02": "a NetCDF file; export it as CSV, as with PyPSA's export_to_csv_folder",
    b"PAR1\x15": "a Parquet file; save it as CSV",
    b"SQLite format": "an SQLite database; export its tables as CSV",
    b"%PDF": "a PDF; copy its table into a CSV file",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"PK\x03\x04": "a zip archive; unpack it first",
    b"\x80\x04": "a Python pickle, which is never loaded; save the data as CSV or JSON",
    b"\x80\x05": "a Python pickle, which is never loaded; save the data as CSV or JSON",
}
_FOREIGN_JSON = {  # by keys of the outermost object
    ("Parameters", "Buses"): "UnitCommitment.jl",
    ("Parameters", "Generators"): "UnitCommitment.jl",
    ("elements", "system"): "Egret",
    ("per_unit", "branch"): "PowerModels.jl",
    ("data_format_version", "data"): "PowerSystems.jl",
    ("network", "time_series_input"): "the GO Competition",
}


def as_path(value: object) -> Path | None:
    if isinstance(value, str | os.PathLike) and str(value):
        return Path(os.path.expanduser(value))
    return None


def read_bytes(path: Path, limit: int) -> bytes:
    source = printable(path)
    try:
        check_bytes(source, path.stat().st_size, limit)
        with path.open("rb") as file:
            data = file.read(limit + 1)  # a pipe has no size
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{source}: cannot be read: {reason}") from None
    check_bytes(source, len(data), limit, "has over")
    if not data or data.isspace():
        raise InputError(f"{source}: the file is empty")
    return data


def decode(data: bytes, source: str, encoding: str | None) -> tuple[str, tuple[str, ...]]:
    """Return a file's text, with "\\n" line ends, and a note if its encoding was a guess."""
    for magic, what in _FOREIGN.items():
        if data.startswith(magic):
            raise InputError(f"{source}: this is {what}")
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    # One --encoding serves a whole folder, in which some files may be UTF-8 all the same.
    as_utf8 = data.decode("utf-8", errors="surrogateescape")
    strays = 0 if data.isascii() else _STRAY.subn("", as_utf8)[1]  # bytes that are not UTF-8
    certain = marked or _unmarked_utf16(data) or (encoding if strays else "utf-8")
    notes: tuple[str, ...] = ()
    if certain:
        try:
            text = data.decode(certain)
        except UnicodeError as error:
            row = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(
                f"{source}, row {row}: not valid {certain}; give the right "
                f"{as_option('encoding')}, or save the file as UTF-8"
            ) from None
    else:
        text = data.decode("cp1252", errors="backslashreplace")
        if len(data) - len(as_utf8) > strays:  # UTF-8, edited in a program that is not
            text = _STRAY.sub(
                lambda m: bytes([ord(m[0]) - 0xDC00]).decode("cp1252", "replace"), as_utf8
            )
        option = as_option("encoding")
        notes = (f"{source}: {GUESSED_ENCODING}; if names look wrong, give {option}",)
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(f"{source}: this is not a text file")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return re.sub(r"(?m)^```\w*$", "", text) if "```" in text else text, notes


def _unmarked_utf16(data: bytes) -> str | None:
    """Recognise UTF-16 without a byte-order mark by its zero bytes."""
    even, odd, half = data[0:2000:2].count(0), data[1:2000:2].count(0), len(data[:2000]) / 2
    if max(even, odd) > half / 2 and min(even, odd) < half / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def parse_json(text: str, source: str) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found = dict(pairs)
        if len(found) < len(pairs):
            twice = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise InputError(f"{source}: the key {quoted(twice)} appears twice in one object")
        return found

    try:
        content = json.loads(text, object_pairs_hook=unique)
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(f"{source}, row {error.lineno}: not valid JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{source}: the JSON is nested too deeply, or a number too long") from None
    for keys, program in _FOREIGN_JSON.items():
        if isinstance(content, dict) and content.keys() >= set(keys):
            raise InputError(
                f"{source}: this is the format of {program}, which is not read; convert it to "
                "tables such as `jaxpso template` writes"
            )
    return content


def read_text(path: str | os.PathLike[str], limit: int = 2**24) -> str:
    """Read a text file in any usual encoding, as for a loader of your own.

    Args:
        path: the file. One that is missing, empty or not text raises `InputError`.
        limit: the most bytes that it may have.

    Returns:
        Its text, without a byte-order mark and with plain line ends.

    Examples:
        >>> "def read_text" in read_text(__file__)
        True
    """
    return decode(read_bytes(Path(path), limit), printable(path), None)[0]

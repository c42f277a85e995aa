"""Read the grid in a MATLAB .mat file."""

import io
import struct
import warnings
import zlib
from collections.abc import Mapping
from typing import Any

from jaxpso._errors import InputError
from jaxpso._text import listing, printable
from jaxpso.cases import _limits

_COMPRESSED = 15
_UNREAD: dict[bytes | tuple[bytes, ...], str] = {
    b"MATLAB 7.3": "a version 7.3 file",
    (b"# Created by Octave", b"# name:"): "Octave's text format",
    (b"Octave-1-", b"\x89HDF", b"\x1f\x8b"): "one of Octave's binary formats",
}


def load_mat(data: bytes, source: str) -> Any:
    """Return the file's one MATPOWER case as a mapping, or else its one matrix."""
    from scipy.io import loadmat

    for start, form in _UNREAD.items():
        if data.startswith(start):
            raise InputError(f"{source}: this is {form}; save it again with save(..., '-v7')")
    try:
        _check_unpacked_size(data, source)
        with warnings.catch_warnings(action="ignore"):
            content = loadmat(io.BytesIO(data), simplify_cells=True)
    except InputError:
        raise
    except Exception as error:  # SciPy raises many kinds on a damaged file
        raise InputError(f"{source}: not a readable .mat file: {printable(error)}") from None
    variables = {name: value for name, value in content.items() if not name.startswith("__")}
    if {"bus", "branch"} <= set(variables):
        return variables
    cases = {n: v for n, v in variables.items() if isinstance(v, Mapping) and "branch" in v}
    found = cases or {n: v for n, v in variables.items() if getattr(v, "ndim", 0) == 2}
    if len(found) != 1:
        raise InputError(
            f"{source}: expected one MATPOWER case or one adjacency matrix, but it holds "
            f"{listing(found or variables) or 'nothing'}; save the grid alone"
        )
    return next(iter(found.values()))


def _check_unpacked_size(data: bytes, source: str) -> None:
    order = {b"IM": "<", b"MI": ">"}.get(data[126:128])
    at, total = 128, 0
    while order and at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind == _COMPRESSED:
            stream, rest = zlib.decompressobj(), data[at + 8 : at + 8 + size]
            while chunk := stream.decompress(rest, 2**24):
                total, rest = total + len(chunk), stream.unconsumed_tail
                _limits.check_bytes(source, total, _limits.FILE_BYTES, "unpacks to at least")
        at += 8 + size

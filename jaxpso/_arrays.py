"""Files of named arrays: NumPy's .npz with a JSON header that says what it is. Never a pickle."""

import json
import zipfile
import zlib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxpso._errors import InputError
from jaxpso._storage import atomic_file, json_text


class DamagedError(InputError):
    """A file is cut short, fails its checksum, or is not of the expected kind at all."""


def write_arrays(
    path: Path, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    text = json_text({"kind": kind, "format": version, **header})
    with atomic_file(path) as file:
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def read_arrays(
    path: Path, kind: str, version: int, names: Collection[str] | None = None
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays, or only those among `names`."""
    damaged = DamagedError(f"{path} is not a jaxpso {kind}, or is damaged")
    with path.open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as stored:
                header = json.loads(stored["header"].tobytes())
                found = header["kind"], header["format"]
                wanted = (n for n in stored if n != "header" and (names is None or n in names))
                arrays = {name: stored[name] for name in wanted}
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError):
            raise damaged from None
    if found[0] != kind:
        raise DamagedError(f"{path} holds a {found[0]!r}, not a {kind!r}")
    if found[1] != version:
        raise InputError(f"{path} has format {found[1]!r}; this jaxpso reads format {version}")
    return header, arrays

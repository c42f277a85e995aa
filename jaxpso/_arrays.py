"""Files of named arrays: NumPy's .npz, without pickle, with a JSON header of kind and version."""

import errno
import json
import os
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxpso._errors import InputError
from jaxpso._storage import atomic_file, json_text

_DAMAGE = (None, errno.EINVAL)  # a bad offset gives EINVAL; any other errno is a fault of the disk


class DamagedError(InputError):
    """A file is cut short, fails its checksum, or is not of the expected kind at all."""


def write_arrays(
    path: Path, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    text = json_text({"kind": kind, "format": version, **header})
    with atomic_file(path) as file:
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def _members(file: BinaryIO, names: Collection[str] | None) -> dict[str, np.ndarray]:
    """Read a zip archive of arrays more strictly than `numpy.load`, which misses some damage."""
    # No checksum covers the directory, so its length is compared with the end record's count.
    file.seek(-12, os.SEEK_END)
    count, arrays = int.from_bytes(file.read(2), "little"), {}
    with zipfile.ZipFile(file) as archive:
        if min(len(archive.namelist()), 0xFFFF) != count:
            raise ValueError
        for entry in archive.infolist():
            with archive.open(entry) as member:  # compares the two copies of its name
                name = entry.filename.removesuffix(".npy")
                if names is None or name in (*names, "header"):
                    arrays[name] = np.lib.format.read_array(member, allow_pickle=False)
                    if member.read(1):  # the checksum is tested only at the end
                        raise ValueError
    return arrays


def read_arrays(
    path: Path, kind: str, version: int, names: Collection[str] | None = None
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Read the header and the arrays, or only those in `names`, of any format up to `version`."""
    with path.open("rb") as file:
        try:
            arrays = _members(file, names)
            header = json.loads(arrays.pop("header").tobytes())
            found = header["kind"], header["format"]
        except Exception as error:  # zipfile and NumPy raise a dozen kinds on damaged bytes
            if isinstance(error, MemoryError) or getattr(error, "errno", None) not in _DAMAGE:
                raise
            raise DamagedError(f"{path} is not a jaxpso {kind}, or is damaged") from None
    if found[0] != kind:
        raise DamagedError(f"{path} holds a {found[0]!r}, not a {kind!r}")
    if found[1] not in range(1, version + 1):
        raise InputError(
            f"{path} has format {found[1]!r}; this jaxpso reads up to format {version}"
        )
    return header, arrays

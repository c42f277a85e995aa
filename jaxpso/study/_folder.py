"""A study's folder on disk, with its record, its lock and its saved runs.

study.json records the study. The chunk chunks/S-A-B.npz holds runs A to B - 1 of setting S, and is
written atomically. bounds.json holds HiGHS's bounds. Every other file is derived from these.
"""

import contextlib
import errno
import json
import math
import re
import sys
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxpso._arrays import DamagedError, read_arrays, write_arrays
from jaxpso._errors import InputError
from jaxpso._storage import json_text, write_atomically

FORMAT = 1
RECORD, BOUNDS = "study.json", "bounds.json"
OUTPUTS = (
    "runs.csv",
    "positions.npz",
    "summary.csv",
    "summary.tex",
    "comparisons.csv",
    "ranking.csv",
    "report.html",
)
FIGURES = "figures"
_KIND = "study chunk"
_CHUNK = re.compile(r"([0-9]+)-([0-9]+)-([0-9]+)\.npz")

Arrays = dict[str, np.ndarray]


def _require_fields(record: dict[str, Any]) -> None:
    """Raise an error if the record lacks a field that a reader needs."""
    record.setdefault("notes", [])
    for name in ("sweep", "versions"):
        record[name].items()
    for setting in record["settings"]:
        if not (setting["runs"] > 0 and record["cases"][setting["case"]]["input_sha256"]):
            raise ValueError


def _try_lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


class Folder:
    def __init__(self, path: Path) -> None:
        self.path, self._chunks = path, path / "chunks"

    def record(self) -> dict[str, Any]:
        file = self.path / RECORD
        if not file.is_file():
            raise InputError(f"{self.path} is not a study's folder: it has no {RECORD}")
        try:
            record = json.loads(file.read_bytes())
            if record["format"] == FORMAT:
                _require_fields(record)
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise InputError(
                f"{file} is damaged, or not from jaxpso; name another folder"
            ) from None
        if record["format"] != FORMAT:
            raise InputError(
                f"{file} has format {record['format']!r}; this jaxpso reads format {FORMAT}"
            )
        return record

    def write_record(self, record: dict[str, Any]) -> None:
        text = json_text({"format": FORMAT, **record}, indent=1)
        write_atomically(self.path / RECORD, text.encode())

    @contextlib.contextmanager
    def claimed(self, record: dict[str, Any]) -> Iterator[None]:
        """Lock the folder, and write the record if it is new. The lock ends with the process."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file, not a folder")
        if (self.path / RECORD).exists():
            self.record()
        else:
            for name in (*OUTPUTS, FIGURES, BOUNDS, self._chunks.name):
                if (self.path / name).exists():
                    raise InputError(f"{self.path} holds a {name} from other work; name another")
        self.path.mkdir(parents=True, exist_ok=True)
        with (self.path / ".lock").open("ab") as lock:
            try:
                _try_lock(lock.fileno())
            except (BlockingIOError, PermissionError):
                raise InputError(f"{self.path} is in use by another process") from None
            except OSError as error:  # some cluster file systems have no locks
                if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                    raise
            if new := not (self.path / RECORD).exists():
                self.write_record(record)
            self._chunks.mkdir(exist_ok=True)
            try:
                yield
            except Exception:
                if new and not any(self._chunks.iterdir()):  # let a corrected study use it
                    self._chunks.rmdir()
                    (self.path / RECORD).unlink()
                raise

    def tidy(self) -> None:
        """Delete half-written files and damaged chunks. The runs of those chunks are made again."""
        patterns = [f".{name}.*.partial" for name in (*OUTPUTS, RECORD, BOUNDS)]
        patterns += [f"{folder}/.*.partial" for folder in (self._chunks.name, FIGURES)]
        for partial in [file for pattern in patterns for file in self.path.glob(pattern)]:
            partial.unlink()
        for setting, spans in self.spans().items():
            for runs in spans:
                try:
                    self.read(setting, runs)
                except DamagedError:
                    self._file(setting, runs).unlink()

    def _file(self, setting: int, runs: range) -> Path:
        return self._chunks / f"{setting:05d}-{runs.start:010d}-{runs.stop:010d}.npz"

    def spans(self) -> dict[int, list[range]]:
        """For each setting, list the range of runs in each of its chunks, in order."""
        found: dict[int, list[range]] = {}
        for file in sorted(self._chunks.glob("*.npz")):
            if name := _CHUNK.fullmatch(file.name):
                setting, start, stop = map(int, name.groups())
                found.setdefault(setting, []).append(range(start, stop))
        return found

    def missing(self, record: dict[str, Any]) -> list[list[range]]:
        """The runs that each setting still lacks."""
        spans, missing = self.spans(), []
        for index, setting in enumerate(record["settings"]):
            gaps, reached = [], 0
            for runs in (*spans.get(index, ()), range(setting["runs"], 0)):
                if runs.start > reached:
                    gaps.append(range(reached, runs.start))
                reached = max(reached, runs.stop)
            missing.append(gaps)
        return missing

    def write(self, setting: int, runs: range, arrays: Arrays, seconds: float) -> None:
        position = arrays["position"]
        packed = arrays | {"position": np.packbits(position.reshape(len(runs), -1), axis=1)}
        header = {"shape": position.shape[1:], "seconds": seconds}
        write_arrays(self._file(setting, runs), _KIND, FORMAT, header, packed)

    def read(
        self, setting: int, runs: range, names: Collection[str] | None = None
    ) -> tuple[Arrays, float]:
        """Read a chunk's arrays, or only those in `names`, and the seconds that its runs took."""
        header, arrays = read_arrays(self._file(setting, runs), _KIND, FORMAT, names)
        if "position" in arrays:
            bits = np.unpackbits(arrays["position"], axis=1, count=math.prod(header["shape"]))
            arrays["position"] = bits.view(np.int8).reshape(-1, *header["shape"])
        return arrays, header["seconds"]

    def bounds(self, limit: float = 0.0) -> dict[int, float]:
        """Read each certified case's lower bound, unless HiGHS had less than `limit` seconds."""
        try:
            saved = json.loads((self.path / BOUNDS).read_bytes())
            if saved["limit"] < limit:
                return {}
            return {int(case): float(bound) for case, bound in saved["bounds"].items()}
        except (FileNotFoundError, ValueError, LookupError, TypeError, AttributeError):
            return {}

    def single_solves(self) -> set[int]:
        """The cases whose bound no second solve confirmed; all, if the file does not list them."""
        if not (bounds := self.bounds()):
            return set()
        return set(json.loads((self.path / BOUNDS).read_bytes()).get("single_solves", bounds))

    def write_bounds(self, bounds: dict[int, float], limit: float, single: set[int]) -> None:
        texts = {case: repr(bound) for case, bound in bounds.items()}  # JSON has no infinity
        saved = {"format": FORMAT, "limit": limit, "bounds": texts, "single_solves": sorted(single)}
        write_atomically(self.path / BOUNDS, json_text(saved).encode())

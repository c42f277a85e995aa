"""Calling a costly Python objective: once a position, in several processes, up to a limit."""

import contextlib
import hashlib
import itertools
import math
import numbers
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxpso._arrays import read_arrays, write_arrays
from jaxpso._engine.run.checkpoint import SAVE_SECONDS
from jaxpso._errors import InputError

_KIND, _FORMAT = "record of evaluations", 1
_NAME_BYTES = 16  # of a position's hash
_MOST_KEPT = 10**6  # positions, about 200 MB; then the older half is forgotten


def _parts(value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """What the objective returned, as float64 cost, violation and tiebreak of `shape`."""
    parts = value if isinstance(value, tuple) and 1 <= len(value) <= 3 else (value,)
    expected = f"one cost for each row that it is given, shape {shape}" if shape else "one number"
    values = np.zeros((3, *shape))
    for index, part in enumerate(parts):
        array = np.asarray(part)
        if array.dtype.kind not in "biuf" or array.shape != shape:
            got = f"shape {array.shape}" if array.dtype.kind in "biuf" else type(part).__name__
            raise InputError(
                f"the objective must return {expected}, or (cost, violation); it returned {got}"
            )
        values[index] = array
    return values


def _values(objective: Any, args: tuple[Any, ...], vectorized: bool, rows: np.ndarray) -> Any:
    """(rows, 3). Unless the objective is vectorized, there is one row."""
    bits = rows.astype(np.int64)  # a copy, and wide enough for any arithmetic
    if vectorized:
        return _parts(objective(bits, *args), (len(bits),)).T
    return _parts(objective(bits[0], *args), ())[None]


class Cache:
    """The values of the positions evaluated so far, and their number."""

    def __init__(self) -> None:
        self.values: dict[bytes, bytes] = {}
        self.count = 0
        self._file: Path | None = None
        self._saved, self._due = -1, 0.0

    @staticmethod
    def name(position: np.ndarray) -> bytes:
        return hashlib.blake2b(position.tobytes(), digest_size=_NAME_BYTES).digest()

    def add(self, name: bytes | None, value: np.ndarray) -> None:
        self.count += 1
        if len(self.values) >= _MOST_KEPT:
            self.values = dict(itertools.islice(self.values.items(), _MOST_KEPT // 2, None))
        if name is not None:
            self.values[name] = value.tobytes()

    def keep_beside(self, checkpoint: Path, *, resumed: bool) -> None:
        """In a file of its own, since it also grows within an iteration, which can take hours."""
        self._file = checkpoint.with_name(f"{checkpoint.name}.evaluated")
        if resumed and self._file.exists():
            header, arrays = read_arrays(self._file, _KIND, _FORMAT)
            pairs = zip(arrays["names"], arrays["values"], strict=True)
            self.values = {name.tobytes(): value.tobytes() for name, value in pairs}
            self.count = self._saved = header["count"]
        self.save()

    def save(self, *, if_due: bool = False) -> None:
        began = time.monotonic()
        if self._file is None or self._saved == self.count or (if_due and began < self._due):
            return
        arrays = {
            "names": np.frombuffer(b"".join(self.values), np.uint8).reshape(-1, _NAME_BYTES),
            "values": np.frombuffer(b"".join(self.values.values())).reshape(-1, 3),
        }
        write_arrays(self._file, _KIND, _FORMAT, {"count": self.count}, arrays)
        now = time.monotonic()  # saving takes at most a twentieth of the time
        self._saved, self._due = self.count, now + max(SAVE_SECONDS, 20 * (now - began))


@contextlib.contextmanager
def processes(n_jobs: Any) -> Iterator[tuple[Callable[..., Any], int]]:
    """A lazy `map` over `n_jobs` processes, and their number."""
    if n_jobs is None:
        yield map, 1
        return
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise InputError(f"n_jobs must be a number of processes, or -1 for all, not {n_jobs!r}")
    import joblib

    count = joblib.effective_n_jobs(int(n_jobs))
    if count == 1:
        yield map, 1
        return
    with joblib.Parallel(count, return_as="generator") as parallel:
        yield lambda function, items: parallel(map(joblib.delayed(function), items)), count


class Evaluator:
    """Gives positions their values, until `limit`, `deadline` or `cancel` ends the run.

    Args:
        objective, args, vectorized: as for `minimize_numpy`.
        cached: False evaluates every position that it is given.
        pool: from `processes`.
        cancel: set by Ctrl-C; None if that is raised instead.

    Attributes:
        limit: on `cache.count`.
        deadline: on `time.monotonic()`.
        cut_short: the last call left some position without a value.
    """

    def __init__(
        self,
        objective: Callable[..., Any],
        args: tuple[Any, ...],
        *,
        vectorized: bool,
        cached: bool,
        pool: tuple[Callable[..., Any], int],
        cancel: threading.Event | None,
    ) -> None:
        self._values, self._vectorized = partial(_values, objective, args, vectorized), vectorized
        self._cached, (self._map, self._workers), self._cancel = cached, pool, cancel
        self.cache, self.limit, self.deadline, self.cut_short = Cache(), math.inf, math.inf, False

    @property
    def cancelled(self) -> bool:
        return self._cancel is not None and self._cancel.is_set()

    def _each(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """The rows' values in order, as far as there is time for them."""
        pieces = min(self._workers, len(rows)) if self._vectorized else len(rows)
        try:
            for values in self._map(self._values, np.array_split(rows, pieces)):
                yield from values
                # Without the cache, an iteration cut short would be lost to a checkpoint.
                late = self._cached and time.monotonic() >= self.deadline
                if self._workers == 1 and (late or self.cancelled):
                    return
        except KeyboardInterrupt:  # a second one, or a worker's
            if self._cancel is None:
                raise
            if not self.cancelled:
                warnings.warn("the search was interrupted; this is the best so far", stacklevel=2)
            self._cancel.set()
        except Exception:
            if not self.cancelled:  # Ctrl-C also ends any program that the objective runs
                raise

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        """Cost, violation and tiebreak, (3, positions); NaN for those that it did not come to."""
        cache, rows = self.cache, range(len(positions))
        names: list[Any] = [Cache.name(x) for x in positions] if self._cached else list(rows)
        found = {name: np.frombuffer(cache.values[name]) for name in names if name in cache.values}
        new = list({name: row for row, name in enumerate(names) if name not in found}.items())
        if new := new[: int(max(0, min(len(new), self.limit - cache.count)))]:
            for index, value in enumerate(self._each(positions[[row for _, row in new]])):
                found[new[index][0]] = value
                cache.add(new[index][0] if self._cached else None, value)
                cache.save(if_due=True)
        self.cut_short = any(name not in found for name in names)
        return np.array([found.get(name, np.full(3, np.nan)) for name in names]).T

"""Calling a costly Python objective, with a cache, optional worker processes, and limits."""

import contextlib
import hashlib
import inspect
import itertools
import math
import numbers
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxpso._arrays import read_arrays, write_arrays
from jaxpso._engine.problem.hooks import SEVERAL_COSTS
from jaxpso._engine.run.checkpoint import SAVE_SECONDS
from jaxpso._engine.run.watching import INTERRUPTED
from jaxpso._errors import InputError, warn

_KIND, _FORMAT = "record of evaluations", 2  # format 1 has no samples
_SAMPLES = 3
_NAME_BYTES = 16  # of a position's hash
_MOST_KEPT = 10**6  # positions, about 200 MB; then the older half is forgotten


def _parts(value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """What the objective returned, as float64 cost, violation and tiebreak of `shape`."""
    if not shape and isinstance(value, (float, np.floating, np.integer)):  # the usual case, quickly
        return np.array([value, 0.0, 0.0])
    parts = value if isinstance(value, tuple) and 1 <= len(value) <= 3 else (value,)
    expected = f"one cost for each row that it is given, shape {shape}" if shape else "one number"
    values = np.zeros((3, *shape))
    for index, part in enumerate(parts):
        array = np.asarray(part)
        if array.dtype.kind not in "biuf" or array.shape != shape:
            got = f"shape {array.shape}" if array.dtype.kind in "biuf" else type(part).__name__
            raise InputError(
                f"the objective must return {expected}, or (cost, violation); it returned {got}"
                + SEVERAL_COSTS * (array.ndim == len(shape) + 1)
            )
        values[index] = array
    return values


def _values(
    objective: Any, args: tuple[Any, ...], vectorized: bool, rows: np.ndarray, **key: Any
) -> Any:
    """(rows, 3). Unless the objective is vectorized, there is one row."""
    bits = rows.astype(np.int64)  # a copy, and wide enough for any arithmetic
    if vectorized:
        return _parts(objective(bits, *args, **key), (len(bits),)).T
    return _parts(objective(bits[0], *args, **key), ())[None]


def values_at(objective: Any, position: np.ndarray, key: np.ndarray | None) -> np.ndarray:
    """(3,) for one position. The objective gets any key only if it has a parameter for it."""
    keywords = {"key": key} if key is not None and _has_key(objective) else {}
    return _values(objective, (), False, position[None], **keywords)[0]


def _with_keywords(function: Any, rows: np.ndarray, keywords: dict[str, Any]) -> Any:
    return function(rows, **keywords)


def _has_key(objective: Any) -> bool:
    try:
        return "key" in inspect.signature(objective).parameters
    except (TypeError, ValueError):  # a function written in C may not say
        return False


def scores_of(values: np.ndarray) -> np.ndarray:
    """One position's cost, violation and tiebreak as `score.pack` would give them."""
    cost, violation, tiebreak = values
    violation = np.inf if np.isnan(violation) else max(violation, 0.0)
    return np.full(3, np.inf) if np.isnan(cost) else np.array([violation, cost, tiebreak])


class Cache:
    """The values of the positions evaluated so far, in order, and their number.

    Attributes:
        recovered: values that an interrupted search found after its last checkpoint. Each counts as
            an evaluation when it is asked for again, so the search ends as if never interrupted.
        samples: a few whole positions with their values, to compare a later objective by.
    """

    def __init__(self) -> None:
        self.values: dict[bytes, bytes] = {}
        self.recovered: dict[bytes, bytes] = {}
        self.samples: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_SAMPLES)
        self.count = 0
        self._file: Path | None = None
        self._changed, self._due = False, 0.0

    @staticmethod
    def name(position: np.ndarray) -> bytes:
        return hashlib.blake2b(position.tobytes(), digest_size=_NAME_BYTES).digest()

    def add(self, name: bytes | None, position: np.ndarray, value: np.ndarray) -> None:
        self.count, self._changed = self.count + 1, True
        if self.count.bit_count() == 1:  # powers of two: early positions and late ones
            self.samples.append((position.copy(), value))
        if len(self.values) >= _MOST_KEPT:
            self.values = dict(itertools.islice(self.values.items(), _MOST_KEPT // 2, None))
        if name is not None:
            self.values[name] = value.tobytes()

    def rewind(self, count: int) -> None:
        """Go back to when `count` positions had been evaluated. Later values become recovered."""
        known = max(0, len(self.values) - max(0, self.count - count))
        self.recovered = dict(itertools.islice(self.values.items(), known, None))
        self.values, self.count = dict(itertools.islice(self.values.items(), known)), count

    def keep_beside(self, checkpoint: Path, *, resumed: bool) -> None:
        """Keep the values in a file of their own, which is also saved within a long iteration."""
        self._file = checkpoint.with_name(f"{checkpoint.name}.evaluated")
        if resumed and self._file.exists():
            header, arrays = read_arrays(self._file, _KIND, _FORMAT)
            pairs = zip(arrays["names"], arrays["values"], strict=True)
            self.values = {name.tobytes(): value.tobytes() for name, value in pairs}
            self.samples += zip(arrays.get("samples", ()), arrays.get("sampled", ()), strict=True)
            self.count = header["count"]
        else:  # any file of that name is another search's
            self._changed = True
            self.save()

    def save(self, *, if_due: bool = False) -> None:
        began = time.monotonic()
        if self._file is None or not self._changed or (if_due and began < self._due):
            return
        values = self.values | self.recovered
        arrays = {
            "names": np.frombuffer(b"".join(values), np.uint8).reshape(-1, _NAME_BYTES),
            "values": np.frombuffer(b"".join(values.values())).reshape(-1, 3),
            "samples": np.array([position for position, _ in self.samples]),
            "sampled": np.array([value for _, value in self.samples]),
        }
        write_arrays(
            self._file, _KIND, _FORMAT, {"count": self.count + len(self.recovered)}, arrays
        )
        now = time.monotonic()  # saving takes at most a twentieth of the time
        self._changed, self._due = False, now + max(SAVE_SECONDS, 20 * (now - began))


@contextlib.contextmanager
def processes(n_jobs: Any) -> Iterator[tuple[Callable[..., Any] | None, int]]:
    """A lazy `map` over `n_jobs` processes, or None for this one alone, and their number."""
    if n_jobs is None:
        yield None, 1
        return
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise InputError(f"n_jobs must be a number of processes, or -1 for all, not {n_jobs!r}")
    import joblib

    count = joblib.effective_n_jobs(int(n_jobs))
    if count == 1:
        yield None, 1
        return
    with joblib.Parallel(count, return_as="generator") as parallel:
        yield lambda function, items: parallel(map(joblib.delayed(function), items)), count


class PythonObjective:
    """Evaluates positions, until `allowance`, `deadline` or `cancel` ends the run.

    Args:
        objective, args, vectorized, noisy: as for `minimize_numpy`.
        cached: False evaluates every position that it is given.
        pool: from `processes`.
        cancel: set by Ctrl-C; None if that is raised instead.
        values: calls the objective, if that has other values than those of `minimize_numpy`.

    Attributes:
        allowance: the evaluations that the run may still make.
        deadline: on `time.monotonic()`.
        halted: the deadline or Ctrl-C was seen, so nothing more is evaluated for this run.
        cut_short: the last call left some position without a value.
    """

    def __init__(
        self,
        objective: Callable[..., Any],
        args: tuple[Any, ...],
        *,
        vectorized: bool,
        cached: bool,
        noisy: bool,
        pool: tuple[Callable[..., Any] | None, int],
        cancel: threading.Event | None,
        values: Callable[..., np.ndarray] = _values,
    ) -> None:
        self.values_of, self.vectorized = partial(values, objective, args, vectorized), vectorized
        self.cached, (self._map, self._workers), self._cancel = cached, pool, cancel
        self.cache, self.allowance, self.deadline = Cache(), math.inf, math.inf
        self.args, self.noisy = args, noisy
        self.halted = self.cut_short = False
        self.takes_key = noisy and _has_key(objective)

    def use_key(self, key: np.ndarray) -> None:
        """Give the objective this key from now on, if it takes one."""
        if self.takes_key:
            self.values_of = partial(self.values_of, key=key)

    def repeated(self, position: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """(3, keys) new values of one position. No limit applies, and nothing is kept."""
        calls = [{"key": key} if self.takes_key else {} for key in keys]
        once = partial(_with_keywords, self.values_of, position[None])
        found = [once(call) for call in calls] if self._map is None else self._map(once, calls)
        return np.concatenate(list(found)).T

    @property
    def cancelled(self) -> bool:
        return self._cancel is not None and self._cancel.is_set()

    def _each(self, rows: np.ndarray, found: Callable[[np.ndarray], None]) -> None:
        """Pass on the rows' values in order, as far as there is time for them.

        The objective is not called from a generator or `map`, which would take its StopIteration.
        """
        count = min(self._workers, len(rows))
        pieces = np.array_split(rows, count) if self.vectorized else rows[:, None]
        try:
            for piece in pieces if self._map is None else self._map(self.values_of, pieces):
                for values in self.values_of(piece) if self._map is None else piece:
                    found(values)
                # Without the cache, an iteration cut short would be lost to a checkpoint.
                late = self.cached and time.monotonic() >= self.deadline
                if self._map is None and (late or self.cancelled):
                    self.halted = True
                    return
        except KeyboardInterrupt:  # a second one, or a worker's
            if self._cancel is None:
                raise
            if not self.cancelled:
                warn(INTERRUPTED)
            self._cancel.set()
        except Exception:
            if not self.cancelled:  # Ctrl-C also ends any program that the objective runs
                raise

    def __call__(self, positions: np.ndarray) -> tuple[np.ndarray, int]:
        """Cost, violation and tiebreak, (3, positions), and the evaluations that they took.

        The values are NaN for the positions that it did not come to.
        """
        cache, rows, before = self.cache, range(len(positions)), self.cache.count
        names: list[Any] = [Cache.name(x) for x in positions] if self.cached else list(rows)
        found = {name: np.frombuffer(cache.values[name]) for name in names if name in cache.values}
        new = list({name: row for row, name in enumerate(names) if name not in found}.items())
        new = new[: int(max(0, min(len(new), self.allowance)))]

        def add(name: Any, row: int, values: np.ndarray) -> None:
            if cache.samples and len(values) != len(cache.samples[0][1]):
                raise InputError("the objective must return the same number of costs each time")
            found[name] = values
            cache.add(name if self.cached else None, positions[row], values)
            cache.save(if_due=True)

        for name, row in new:
            if name in cache.recovered:
                add(name, row, np.frombuffer(cache.recovered.pop(name)))
        waiting = deque(entry for entry in new if entry[0] not in found)
        if waiting and not self.halted:
            chosen = positions[[row for _, row in waiting]]
            self._each(chosen, lambda values: add(*waiting.popleft(), values))
        self.cut_short, spent = any(name not in found for name in names), cache.count - before
        self.allowance -= spent
        unknown = np.full(len(cache.samples[0][1]) if cache.samples else 3, np.nan)
        return np.array([found.get(name, unknown) for name in names]).T, spent

"""Cutting the missing runs into chunks, and saving each as it comes back.

A run's result does not depend on its chunk, so chunks are sized by the clock: about a second at
first, longer as the study goes on, and shorter at its end so that all workers finish together.
"""

import math
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, NamedTuple

from jaxpso.study._folder import Folder
from jaxpso.study._options import LIMITS
from jaxpso.study._pools import Pool
from jaxpso.study._setting import MOST_RUNS, Setting
from jaxpso.study._worker import Chunk

SHORTEST_SECONDS, LONGEST_SECONDS = 1.0, 30.0
_SHARE_AT_RISK = 0.01  # of the time spent so far, between those two
_LAST_SECONDS = 0.05
_MOST_BITS = 2**24
_MOST_GROWTH = 64  # a few quick runs say little about the rest
_POLL_SECONDS = 0.2
_DECIDE_PACE = ("method", "particles", "constraints", *LIMITS)


class _Pace(NamedTuple):
    seconds: float  # a run
    runs: int  # the most in one chunk so far
    tile: int


class _Cutter:
    def __init__(self, settings: list[Setting], missing: list[list[range]]) -> None:
        self.settings, self.began = settings, time.monotonic()
        self.gaps = deque((index, gap) for index, gaps in enumerate(missing) for gap in gaps)
        self.left = sum(len(gap) for _, gap in self.gaps)
        self._paces: dict[Any, _Pace] = {}

    @staticmethod
    def _kind(setting: Setting) -> Any:
        choices = [str(setting.record.get(name)) for name in _DECIDE_PACE]
        return setting.problem_token, setting.seconds, *choices

    def learn(self, index: int, runs: range, chunk: Chunk) -> None:
        kind = self._kind(self.settings[index])
        most = max(len(runs), self._paces[kind].runs if kind in self._paces else 0)
        self._paces[kind] = _Pace(max(chunk.seconds / len(runs), 1e-9), most, chunk.tile)

    def cut(self, slots: int) -> tuple[int, range]:
        index, gap = self.gaps.popleft()
        setting = self.settings[index]
        count, tile = 1.0, setting.tile
        if pace := self._paces.get(self._kind(setting)):
            seconds = _SHARE_AT_RISK * (time.monotonic() - self.began)
            seconds = min(max(seconds, SHORTEST_SECONDS), LONGEST_SECONDS)
            seconds = min(seconds, max(self.left * pace.seconds / (2 * slots), _LAST_SECONDS))
            room = min(MOST_RUNS, _MOST_BITS // math.prod(setting.problem.shape))
            count, tile = min(seconds / pace.seconds, room, _MOST_GROWTH * pace.runs), pace.tile
        if gap.start < setting.history and not setting.one_program:
            count = min(count, setting.history - gap.start)
        stop = min(gap.stop, math.ceil((gap.start + max(count, 1)) / tile) * tile)
        if stop < gap.stop:
            self.gaps.appendleft((index, range(stop, gap.stop)))
        self.left -= stop - gap.start
        return index, range(gap.start, stop)


def fill(
    folder: Folder,
    settings: list[Setting],
    missing: list[list[range]],
    pool: Pool,
    progress: Callable[[int, int], None],
    cancel: threading.Event,
) -> None:
    """Run what is missing, until all of it is saved or `cancel` is set."""
    cutter, flying = _Cutter(settings, missing), dict[Future, tuple[int, range]]()
    total = sum(setting.runs for setting in settings)
    done = total - cutter.left
    progress(done, total)
    while (cutter.gaps or flying) and not cancel.is_set():
        slots = max(pool.slots(), 1)
        while cutter.gaps and len(flying) < 2 * slots:  # each worker has its next chunk waiting
            index, runs = cutter.cut(slots)
            flying[pool.submit(settings[index], runs)] = index, runs
        for future in wait(flying, _POLL_SECONDS, FIRST_COMPLETED).done:
            index, runs = flying.pop(future)
            chunk = future.result()
            folder.write(index, runs, chunk.arrays, chunk.seconds)
            cutter.learn(index, runs, chunk)
            done += len(runs)
            progress(done, total)

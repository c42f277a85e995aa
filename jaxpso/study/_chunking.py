"""Dividing a study's missing runs into chunks, and saving each chunk as it finishes.

A run's result does not depend on its chunk, so chunks are sized by measured time. They last about a
second at first and grow with the study. They shrink at the end, so that workers finish together.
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

_SHORTEST_SECONDS, _LONGEST_SECONDS = 1.0, 30.0
_SHARE_AT_RISK = 0.01  # a chunk lasts this share of the time so far, within those limits
_LAST_SECONDS = 0.05
_MOST_BITS = 2**24
_MOST_GROWTH = 64  # from one chunk to the next, since a few runs give a poor estimate
_POLL_SECONDS = 0.2
_AFFECT_SPEED = ("method", "particles", "constraints", *LIMITS)


class _Speed(NamedTuple):
    seconds: float  # for one run
    runs: int  # the most in one chunk so far
    tile: int


class _Chunker:
    def __init__(self, settings: list[Setting], missing: list[list[range]]) -> None:
        self.settings, self.began = settings, time.monotonic()
        self.gaps = deque((index, gap) for index, gaps in enumerate(missing) for gap in gaps)
        self.left = sum(len(gap) for _, gap in self.gaps)
        self._speeds: dict[Any, _Speed] = {}

    @staticmethod
    def _kind(setting: Setting) -> Any:
        choices = [str(setting.record.get(name)) for name in _AFFECT_SPEED]
        return setting.problem_token, setting.seconds, *choices

    def measure(self, index: int, runs: range, chunk: Chunk) -> None:
        kind = self._kind(self.settings[index])
        most = max(len(runs), self._speeds[kind].runs if kind in self._speeds else 0)
        self._speeds[kind] = _Speed(max(chunk.seconds / len(runs), 1e-9), most, chunk.tile)

    def next_chunk(self, slots: int) -> tuple[int, range]:
        index, gap = self.gaps.popleft()
        setting = self.settings[index]
        count, tile = 1.0, setting.tile
        if speed := self._speeds.get(self._kind(setting)):
            seconds = _SHARE_AT_RISK * (time.monotonic() - self.began)
            seconds = min(max(seconds, _SHORTEST_SECONDS), _LONGEST_SECONDS)
            seconds = min(seconds, max(self.left * speed.seconds / (2 * slots), _LAST_SECONDS))
            room = min(MOST_RUNS, _MOST_BITS // math.prod(setting.problem.shape))
            count, tile = min(seconds / speed.seconds, room, _MOST_GROWTH * speed.runs), speed.tile
        if gap.start < setting.history and not setting.one_program:
            count = min(count, setting.history - gap.start)
        stop = min(gap.stop, math.ceil((gap.start + max(count, 1)) / tile) * tile)
        if stop < gap.stop:
            self.gaps.appendleft((index, range(stop, gap.stop)))
        self.left -= stop - gap.start
        return index, range(gap.start, stop)


def run_missing(
    folder: Folder,
    settings: list[Setting],
    pool: Pool,
    progress: Callable[[int, int], None],
    cancel: threading.Event,
) -> None:
    """Make the runs that the folder lacks, until all are saved or `cancel` is set."""
    chunker = _Chunker(settings, folder.missing(folder.record()))
    running: dict[Future, tuple[int, range]] = {}
    total = sum(setting.runs for setting in settings)
    done = total - chunker.left
    progress(done, total)
    while (chunker.gaps or running) and not cancel.is_set():
        slots = max(pool.slots(), 1)
        while chunker.gaps and len(running) < 2 * slots:  # each worker has its next chunk waiting
            index, runs = chunker.next_chunk(slots)
            running[pool.submit(settings[index], runs)] = index, runs
        for future in wait(running, _POLL_SECONDS, FIRST_COMPLETED).done:
            index, runs = running.pop(future)
            chunk = future.result()
            folder.write(index, runs, chunk.arrays, chunk.seconds)
            chunker.measure(index, runs, chunk)
            done += len(runs)
            progress(done, total)

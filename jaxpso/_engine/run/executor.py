"""Running a search's tiles on all cores and devices, within any time limit.

XLA does not spread a small loop over cores, so each core gets a thread that calls the compiled
program. The executor measures the time of a step, and sizes each call to last about a tenth of a
second. That bounds the wait for a time limit or an interrupt, which are checked between calls.
"""

import dataclasses
import math
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._engine.algorithms import schedules
from jaxpso._engine.algorithms.interface import CallPlanner
from jaxpso._engine.core.validate import MAX_COUNT, narrowed
from jaxpso._engine.loop.result import Result, Status
from jaxpso._engine.loop.task import ENDED, Carry
from jaxpso._engine.run.checkpoint import Checkpoint, FilePath
from jaxpso._engine.run.program import Program
from jaxpso._engine.xla import contexts

ALONE = -1  # the tile that holds run 0 alone; its lane in tile 0 is then ignored
_CALL_SECONDS = 0.1
_SHORT_SHARE = 2e-3  # seconds; tiles with less time than this each go several to a call
_SMALL_BYTES = 2**10  # up to this size, passing an array to each call is quicker than device_put


@dataclasses.dataclass(frozen=True)
class Control:
    """How the host runs a search. Without `deadline` and `cancel`, it changes no result.

    Attributes:
        deadline: on `time.monotonic()`. The runs share the time left equally.
        open_ended: start runs one after another until the deadline, rather than share the time.
        every_run: past the deadline still give each run its first step, rather than leave it out.
        one_answer: in place of one time-limited run, make one on each worker and return the best.
        may_skip_optimising: compile without optimisation, if optimising would pass the deadline.
        workers: threads; by default one for each core or device.
        progress: called from those threads with the share done and the best feasible cost so far.
        cancel: once set, the search ends early and returns the runs that have begun.
        checkpoint: a file that the search is saved to as it goes, and continued from.
        first_device: the index of the first local device to use.
    """

    deadline: float = math.inf
    open_ended: bool = False
    every_run: bool = False
    one_answer: bool = False
    may_skip_optimising: bool = False
    workers: int | None = None
    progress: Callable[[float, float], None] | None = None
    cancel: threading.Event | None = None
    checkpoint: FilePath | None = None
    first_device: int = 0


class Placed(NamedTuple):
    """A program with its arrays on its device."""

    program: Program
    arrays: list[Any]


def placed(program: Program, arrays: Sequence[Any], device: Any) -> Placed:
    def put(array: Any) -> Any:
        if isinstance(array, jax.Array):
            return array if array.devices() == {device} else jax.device_put(array, device)
        array = narrowed(np.asarray(array))
        return array if array.nbytes <= _SMALL_BYTES else jax.device_put(array, device)

    return Placed(program, list(map(put, arrays)))


@dataclasses.dataclass
class Executor:
    """The tiles of one search, and what the workers have found.

    Attributes:
        steps, evaluations: the most that a run takes.
        call_planner: the algorithm's `_call_planner`, which may shorten the calls of a tile.
        windowed: gives the program's arrays for a range of moves; see `Task.needs_windows`.
    """

    tiles: range
    steps: int
    evaluations: float
    call_planner: Callable[[float | None], CallPlanner | None]
    workers: int
    control: Control
    saved: Checkpoint | None = None
    windowed: Callable[[list[Any], range], list[Any]] | None = None

    def __post_init__(self) -> None:
        self._next, self._lock = self.tiles.start, threading.Lock()
        self._results: dict[int, Result] = {}
        self._errors: list[BaseException] = []
        self._target_met = False  # one of the runs for `one_answer` has met the target
        self._began, self._done, self._best = time.monotonic(), 0.0, math.inf
        self._x64 = jax.config.values["jax_enable_x64"]

    def run(self, programs: Sequence[Placed], alone: Placed) -> dict[int, Result]:
        """The results by their first tile, in order; fewer if the search was cut short."""
        threads = [
            threading.Thread(target=self._work, args=(programs[index % len(programs)], alone))
            for index in range(1, self.workers)
        ]
        try:
            for thread in threads:
                thread.start()
            self._work(programs[0], alone)
            for thread in threads:
                thread.join()
        except BaseException as error:
            self._errors.append(error)
        if self.saved is not None:
            self.saved.save()
        if self._errors:
            raise self._errors[0]
        return dict(sorted(self._results.items()))

    @property
    def _cancelled(self) -> bool:
        cancel = self.control.cancel
        return self._target_met or bool(self._errors) or (cancel is not None and cancel.is_set())

    def _claim(self, program: Program) -> tuple[int, int, float] | None:
        """A worker's next job: the first tile, the number of tiles, and the seconds for each.

        A number of 0 stands for one tile that is to be run in several calls.
        """
        with self._lock:
            now, first, control = time.monotonic(), self._next, self.control
            left = self.tiles.stop - first
            begun = self.saved is not None and first in self.saved
            late = now >= control.deadline and not (control.every_run or begun)
            if left <= 0 or (first > self.tiles.start and (late or self._cancelled)):
                return None
            share = control.deadline - now
            if not control.open_ended:
                share /= -(-left // self.workers)
            affordable = min(_CALL_SECONDS, share / 2) / (program.step_seconds * self.steps)
            if affordable < 1 and share < _SHORT_SHARE and control.every_run:
                affordable = _CALL_SECONDS / max(share, program.step_seconds)
            count = int(max(0, min(affordable, program.tiles, -(-left // (2 * self.workers)))))
            if first == ALONE or self.saved is not None or self.windowed is not None:
                count = 0
            self._next += max(count, 1)
            return first, count, share

    def _report_progress(self, tiles: float, result: Result) -> None:
        control = self.control
        if control.progress is None:
            return
        with self._lock:
            self._done += tiles / len(self.tiles)
            self._best = float(np.min(result.cost, where=result.feasible, initial=self._best))
            spent = (time.monotonic() - self._began) / max(control.deadline - self._began, 1e-9)
            control.progress(min(1.0, max(self._done, spent)), self._best)

    def _work(self, own: Placed, alone: Placed) -> None:
        try:
            with contexts.without_debug_checks(), jax.enable_x64(self._x64):
                while claim := self._claim(own.program):
                    first, count, share = claim
                    self._results[first] = (
                        self._whole_tiles(own, first, count, share)
                        if count
                        else self._one_tile_in_parts(alone if first == ALONE else own, first, share)
                    )
        except BaseException as error:  # stops the other workers; raised again by `run`
            self._errors.append(error)

    def _whole_tiles(self, own: Placed, first: int, count: int, share: float) -> Result:
        program, began = own.program, time.monotonic()
        until = int(max(1, min(share / program.step_seconds, self.steps)))
        result, _ = _call(own, program.blank_carry, first, count, until, 0)
        steps = int(result.iterations.reshape(count, -1).max(axis=1).sum()) + count
        program.step_seconds = max((time.monotonic() - began) / steps, 1e-8)
        self._report_progress(count, result)
        return result

    def _one_tile_in_parts(self, own: Placed, tile: int, share: float) -> Result:
        """One tile, a few steps a call, until it ends, its time is up or it is cancelled."""
        program, saved, deadline = own.program, self.saved, time.monotonic() + share
        carry, taken, stride, shown, step_seconds = (
            program.blank_carry,
            0,
            MAX_COUNT,
            0.0,
            program.step_seconds,
        )
        if saved is not None and tile in saved:
            carry = jax.device_put(
                saved.carry(tile, program.blank_carry), program.blank_carry.taken.sharding
            )
            taken = int(np.asarray(carry.record.iteration).max())
        endless = self.steps > MAX_COUNT and self.evaluations == math.inf and saved is None
        planner = self.call_planner(deadline if endless and deadline < math.inf else None)
        while True:
            began = time.monotonic()
            affordable = min(_CALL_SECONDS, deadline - began) / step_seconds
            stride = int(max(1, min(affordable, 8 * stride, self.steps - taken)))
            if planner is not None and taken:
                state, most = planner(carry.state)
                carry, stride = carry._replace(state=state), min(stride, most)
            if self.windowed is not None:
                stride = min(stride, schedules.WINDOW)
                moves = range(taken, min(taken + stride, self.steps - 1))
                own = own._replace(arrays=self.windowed(own.arrays, moves))
            until = min(taken + stride, self.steps)
            result, carry = _call(own, carry, max(tile, 0), 1, until, int(taken > 0))
            now, ended = time.monotonic(), np.asarray(carry.taken).min() == ENDED
            stride = int(np.asarray(carry.record.iteration).max()) - taken
            if stride:  # a saved tile may have ended already
                program.step_seconds = step_seconds = max((now - began) / stride, 1e-8)
                if saved is not None:
                    saved.keep(tile, carry)
            taken += stride
            if ended or self._cancelled or now + step_seconds / 2 >= deadline:
                break
            done = max(taken / self.steps, result.evaluations.min() / self.evaluations)
            self._report_progress(done - shown, result)
            shown = done
        self._report_progress(1 - shown, result)
        if self.control.one_answer and (result.status == Status.TARGET).any():
            self._target_met = True
        if self._cancelled:
            result.status[result.status == Status.TIME] = Status.INTERRUPTED
        return result


def _call(own: Placed, carry: Carry, *order: int) -> tuple[Result, Carry]:
    results, carry = own.program.call(own.arrays, carry, np.array(order, np.int32))
    count = order[1]
    return jax.tree.map(lambda a: np.array(a)[:count].reshape(-1, *a.shape[2:]), results), carry


def joined(parts: Sequence[Result]) -> Result:
    return jax.tree.map(lambda *rows: np.concatenate(rows), *parts)

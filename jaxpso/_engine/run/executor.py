"""Sharing tiles among cores and devices, against the clock.

XLA does not spread a small loop over cores, so one thread a core calls the compiled program. A
call lasts about a tenth of a second, which bounds the wait for a time limit or an interrupt.
"""

import dataclasses
import math
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpso._engine.algorithms import schedules
from jaxpso._engine.algorithms.bpso import BPSO
from jaxpso._engine.algorithms.hybrid.clock import Clock, safe_stride
from jaxpso._engine.algorithms.hybrid.state import Hybrid
from jaxpso._engine.core.validate import MAX_COUNT, narrowed
from jaxpso._engine.loop.loop import Layout, Task
from jaxpso._engine.loop.result import Result, Status
from jaxpso._engine.run import memory, pieces
from jaxpso._engine.run.checkpoint import Checkpoint, FilePath
from jaxpso._engine.run.program import Program, program_for
from jaxpso._engine.xla import contexts

_CALL_SECONDS = 0.1
_LEAST_SEARCH = 0.1  # of the time spent compiling; else a short limit would buy only random bits
_ALONE = -1  # the tile that holds run 0 alone; its lane in tile 0 is then ignored


@dataclasses.dataclass(frozen=True)
class Control:
    """How the host runs a search. Only `deadline`, `cancel` and `one_answer` change results.

    Attributes:
        deadline: on `time.monotonic()`. The runs share the time left equally.
        open_ended: do not share it; start runs one after another until the deadline.
        every_run: past the deadline still give each run its first step, rather than leave it out.
        one_answer: for one run by the clock, make one on each worker, and return the best.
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
    workers: int | None = None
    progress: Callable[[float, float], None] | None = None
    cancel: threading.Event | None = None
    checkpoint: FilePath | None = None
    first_device: int = 0


class _Queue:
    """The tiles of one search, and what the workers have found."""

    def __init__(self, tiles: range, steps: int, workers: int, control: Control) -> None:
        self.tiles, self.steps, self.workers, self.control = tiles, steps, workers, control
        self.next = tiles.start
        self.results: dict[int, Result] = {}
        self.errors: list[BaseException] = []
        self.answered = False  # one of the runs for `one_answer` has met the target
        self.saved: Checkpoint | None = None
        self.open_swarm: BPSO | None = None  # if its schedules need a table for each call
        self._lock = threading.Lock()
        self._began = time.monotonic()
        self._done = 0.0
        self._best = math.inf

    @property
    def by_the_clock(self) -> bool:
        """Whether runs end at their deadlines, and will not be taken further."""
        return self.steps > MAX_COUNT and self.control.deadline < math.inf and self.saved is None

    @property
    def cancelled(self) -> bool:
        return self.answered or bool(self.errors) or (self.control.cancel or _NEVER).is_set()

    def claim(self, program: Program) -> tuple[int, int, float] | None:
        """The next tile, a count of whole tiles from it (0: one, in parts) and a deadline."""
        with self._lock:
            now, first, control = time.monotonic(), self.next, self.control
            left = self.tiles.stop - first
            begun = self.saved is not None and first in self.saved
            late = now >= control.deadline and not (control.every_run or begun)
            if left <= 0 or (first > self.tiles.start and (late or self.cancelled)):
                return None
            share = control.deadline - now
            if not control.open_ended:
                share /= -(-left // self.workers)
            affordable = min(_CALL_SECONDS, share / 2) / (program.pace * self.steps)
            count = int(max(0, min(affordable, program.batch, -(-left // (2 * self.workers)))))
            if first == _ALONE or self.saved is not None or self.open_swarm is not None:
                count = 0
            self.next += max(count, 1)
            return first, count, now + share

    def advanced(self, tiles: float, result: Result) -> None:
        control = self.control
        if control.progress is None:
            return
        with self._lock:
            self._done += tiles / len(self.tiles)
            self._best = float(np.min(result.cost, where=result.feasible, initial=self._best))
            spent = (time.monotonic() - self._began) / max(control.deadline - self._began, 1e-9)
            control.progress(min(1.0, max(self._done, spent)), self._best)


_NEVER = threading.Event()


class _Inputs(NamedTuple):
    """A task and a key on one device."""

    task: Task
    key: Array
    leaves: list[Any]

    @classmethod
    def of(cls, task: Task, key: Array) -> "_Inputs":
        return cls(task, key, jax.tree.leaves((task, key)))


def _call(program: Program, inputs: _Inputs, carry: Any, *order: int) -> tuple[Result, Any]:
    results, carry = program.call(inputs.leaves, carry, np.array(order, np.int32))
    count = order[1]
    return jax.tree.map(lambda a: np.array(a)[:count].reshape(-1, *a.shape[2:]), results), carry


def _in_parts(
    queue: _Queue, program: Program, inputs: _Inputs, tile: int, deadline: float
) -> Result:
    """One tile, a few steps a call, until it ends, its time is up or the search is cancelled."""
    carry, taken, stride, shown = program.idle, 0, MAX_COUNT, 0
    if queue.saved is not None and tile in queue.saved:
        carry = queue.saved.carry(tile, program.idle)
        taken = int(np.asarray(carry.state.iteration)[0])
    hybrid, pace = isinstance(inputs.task.swarm, Hybrid), program.pace
    clock = Clock(deadline) if hybrid and queue.by_the_clock else None
    while True:
        began = time.monotonic()
        affordable = min(_CALL_SECONDS, deadline - began) / pace
        stride = int(max(1, min(affordable, 8 * stride, queue.steps - taken)))
        until = min(taken + stride, queue.steps)
        if hybrid and taken:
            if clock is not None:
                carry = carry._replace(state=clock.fitted(carry.state))
            until = min(until, taken + safe_stride(carry.state))
        if queue.open_swarm is not None:
            until = min(until, taken + schedules.WINDOW)
            swarm = schedules.window(queue.open_swarm, range(taken, min(until, queue.steps - 1)))
            inputs = _Inputs.of(inputs.task._replace(swarm=swarm), inputs.key)
        result, carry = _call(program, inputs, carry, max(tile, 0), 1, until, int(taken > 0))
        now = time.monotonic()
        stride = int(np.asarray(carry.state.iteration)[0]) - taken
        if stride:  # a saved tile may have ended already
            program.pace = pace = max((now - began) / stride, 1e-8)
            if queue.saved is not None:
                queue.saved.keep(tile, carry)
        taken += stride
        if not carry.running or queue.cancelled or now + pace / 2 >= deadline:
            queue.advanced(1 - shown / queue.steps, result)
            if queue.control.one_answer and (result.status == Status.TARGET).any():
                queue.answered = True
            if queue.cancelled:
                result.status[result.status == Status.TIME] = Status.INTERRUPTED
            return result
        queue.advanced((taken - shown) / queue.steps, result)
        shown = taken


@contexts.without_debug_checks()
def _work(queue: _Queue, own: tuple[Program, _Inputs], alone: tuple[Program, _Inputs]) -> None:
    program, inputs = own
    try:
        while claim := queue.claim(program):
            first, count, deadline = claim
            if first == _ALONE:
                queue.results[first] = _in_parts(queue, *alone, _ALONE, deadline)
                continue
            if count == 0:
                queue.results[first] = _in_parts(queue, program, inputs, first, deadline)
                continue
            began = time.monotonic()
            result, _ = _call(program, inputs, program.idle, first, count, queue.steps, 0)
            steps = int(result.iterations.reshape(count, -1).max(axis=1).sum()) + count
            program.pace = max((time.monotonic() - began) / steps, 1e-8)
            queue.results[first] = result
            queue.advanced(count, result)
    except BaseException as error:  # stops the other workers; raised again by `drive`
        queue.errors.append(error)


def _placed(leaf: Any, device: Any) -> Any:
    """On the device once, except a narrow scalar, which each call takes faster as it is."""
    narrow = isinstance(leaf, (np.ndarray, np.generic)) and leaf.nbytes <= 4
    there = isinstance(leaf, jax.Array) and leaf.devices() == {device}
    return leaf if narrow or there else jax.device_put(narrowed(leaf), device)


def drive(task: Task, layout: Layout, key: Array, runs: range, control: Control) -> Result:
    """The results of `runs` as NumPy arrays; fewer if the search was cut short."""
    if task.problem.trace.one_thread:
        control = dataclasses.replace(control, workers=1)
    if control.one_answer:
        runs = range(control.workers or layout.devices.workers)
    saved = None
    if control.checkpoint is not None:
        saved = Checkpoint(control.checkpoint, task, layout, key, runs)
        layout = layout._replace(tile=saved.lanes or layout.tile)
    if layout.first_alone and runs == range(1):
        layout = layout.alone()
    apart = layout.first_alone and layout.tile > 1 and runs.start == 0
    tiles = range(_ALONE if apart else runs.start // layout.tile, -(-runs.stop // layout.tile))
    workers = min(control.workers or layout.devices.workers, len(tiles))

    def place(layout: Layout, device: Any) -> tuple[Program, _Inputs]:
        inputs = _Inputs.of(*jax.tree.map(lambda leaf: _placed(leaf, device), (task, key)))
        timed = control.deadline < math.inf and task.iterations == MAX_COUNT and saved is None
        sooner = pieces.build if timed and pieces.suits(task, layout) else None
        program = program_for(inputs.task, layout, inputs.key, device, sooner)
        if control.deadline < math.inf:
            program.pace = math.inf  # other data may be slower: measure again before committing
        return program, inputs

    devices = layout.devices.members[control.first_device :][:workers]
    began = time.monotonic()
    placed = [place(layout, device) for device in devices]
    if isinstance(task.swarm, Hybrid):
        now = time.monotonic()
        deadline = max(control.deadline, now + _LEAST_SEARCH * (now - began))
        control = dataclasses.replace(control, deadline=deadline)
    if layout.tile > 1 and saved is None and not memory.fits(placed[0][0].bytes, devices[0]):
        return drive(task, layout._replace(tile=layout.tile // 2), key, runs, control)
    alone = place(layout.alone(), devices[0]) if apart else placed[0]
    sharing = workers if devices[0].platform == "cpu" else -(-workers // len(devices))
    fitting = memory.calls_that_fit(placed[0][0].bytes, sharing, task.swarm.particles, devices[0])
    workers = workers * fitting // sharing
    if control.one_answer:
        tiles = tiles[:workers]
    for program, _ in (*placed, alone):
        program.idle  # noqa: B018 (made on this thread, whose precision the others may lack)

    queue = _Queue(tiles, int(task.iterations) + 1, workers, control)
    queue.saved = saved
    queue.open_swarm = task.swarm if schedules.are_open(task.swarm) else None
    threads = [
        threading.Thread(target=_work, args=(queue, placed[index % len(placed)], alone))
        for index in range(1, workers)
    ]
    try:
        for thread in threads:
            thread.start()
        _work(queue, placed[0], alone)
        for thread in threads:
            thread.join()
    except BaseException as error:
        queue.errors.append(error)
    if queue.saved is not None:
        queue.saved.save()
    if task.problem.trace.calls_back:
        task.problem.trace.forgive_edits(task.problem.static)
    if queue.errors:
        raise queue.errors[0]

    if apart and 0 in queue.results:
        queue.results[0] = jax.tree.map(lambda rows: rows[1:], queue.results[0])
    skip = runs.start % layout.tile
    parts = [queue.results[first] for first in sorted(queue.results)]
    result = jax.tree.map(lambda *rows: np.concatenate(rows)[skip : skip + len(runs)], *parts)
    if control.one_answer:
        return jax.tree.map(lambda rows: rows[result.best_run][None], result)
    return result

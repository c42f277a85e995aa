"""Work on the host between calls of the compiled loop, which cannot read the time itself."""

import time
from collections.abc import Callable

import numpy as np

from jaxpso._engine.algorithms.hybrid import schedule
from jaxpso._engine.algorithms.hybrid.state import HybridState
from jaxpso._engine.core.validate import MAX_COUNT

_COOLING_SHARE = 0.97  # of the time left; the rest is for polishing, and a safety margin


class DeadlineFitter:
    """Measures a tile's speed, and resizes each run's last cooling cycle to end at the deadline."""

    def __init__(self, deadline: float) -> None:
        self._deadline = deadline
        self._since = 0.0, 0  # the time and the iteration from which the speed is measured
        self._starts = np.array(-1)  # the iteration at which each cycle began
        self._planned = np.array(0)  # each cycle's length before any fitting

    def fitted(self, state: HybridState) -> HybridState:
        now, taken = time.monotonic(), int(np.asarray(state.iteration)[0])
        starts = taken - np.asarray(state.schedule.step)
        new, self._starts = starts != self._starts, starts
        self._planned = np.where(new, np.asarray(state.schedule.length, np.int64), self._planned)
        if new.all() or now <= self._since[0]:
            self._since = now, taken
            return state
        rate = (taken - self._since[1]) / (now - self._since[0])
        left = int(_COOLING_SHARE * (self._deadline - now) * rate)
        return state._replace(schedule=schedule.fitted(state.schedule, left, self._planned))


def call_planner(deadline: float | None) -> Callable[[HybridState], tuple[HybridState, int]]:
    fitter = None if deadline is None else DeadlineFitter(deadline)

    def plan(state: HybridState) -> tuple[HybridState, int]:
        state = state if fitter is None else fitter.fitted(state)
        return state, most_iterations(state)

    return plan


def most_iterations(state: HybridState) -> int:
    """The most iterations that the next call of the compiled loop may make.

    The modes differ in speed. So a call ends with its cycle, and each cycle starts with short calls
    to measure its speed. A tile of several runs computes all modes at each step, so has one speed.
    """
    step, length = np.asarray(state.schedule.step), np.asarray(state.schedule.length)
    return int(min(length[0] - step[0], 4 + 8 * int(step[0]))) if len(step) == 1 else MAX_COUNT

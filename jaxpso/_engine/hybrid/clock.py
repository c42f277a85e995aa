"""Fitting a timed run's last cooling cycle to its deadline. The compiled program has no clock."""

import time

import numpy as np

from jaxpso._engine.hybrid import schedule
from jaxpso._engine.hybrid.state import HybridState

_COOLING_SHARE = 0.97  # of the time left; the rest is for a polish, and for error


class Clock:
    """Times the current cycle of one tile, between the host's calls."""

    def __init__(self, deadline: float) -> None:
        self._deadline, self._began = deadline, time.monotonic()
        self._planned = 0  # the cycle's length before any fitting

    def fitted(self, state: HybridState) -> HybridState:
        now, step = time.monotonic(), int(np.asarray(state.schedule.step)[0])
        if step == 0 or not self._planned:
            self._planned = int(np.asarray(state.schedule.length)[0])
        if step == 0 or now <= self._began:
            self._began = now
            return state
        left = _COOLING_SHARE * (self._deadline - now) * step / (now - self._began)
        return state._replace(schedule=schedule.fitted(state.schedule, int(left), self._planned))


def safe_stride(state: HybridState) -> int:
    """How far the host may step at the pace that it knows: each mode has its own, so a call stays
    within a cycle, and feels its way into the next."""
    step, length = np.asarray(state.schedule.step), np.asarray(state.schedule.length)
    return int(np.minimum(length - step, 4 + 8 * np.minimum(step, 2**24)).min())

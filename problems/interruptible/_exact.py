"""The problem as a mixed-integer linear programme, for bounds and comparisons."""

import math
from typing import TYPE_CHECKING

import numpy as np

from jaxpso.extend import Model

if TYPE_CHECKING:
    from jaxpso.problems.interruptible._model import InterruptibleLoads

# Past these, the penalty's steps would leave the range that HiGHS can work in.
_MOST_DOUBLINGS = 30
_LARGEST_STEP = 1e15


def _penalty_steps(problem: "InterruptibleLoads", position: np.ndarray | None) -> np.ndarray:
    """What a load's second, third, ... interruption adds. The last step repeats.

    That never overstates the penalty, and spares HiGHS figures far above a known schedule's cost.
    """
    doublings = min(math.ceil(problem.shape[1] / 2), _MOST_DOUBLINGS)
    steps = np.minimum(problem.interruption_penalty * 2.0 ** np.arange(doublings), _LARGEST_STEP)
    if position is not None and (known := problem.check(position)).feasible:
        return steps[: np.searchsorted(steps, known.cost, side="right") + 1]
    return steps


def model(problem: "InterruptibleLoads", position: np.ndarray | None) -> Model:
    """The model, with variables for being off and for starting an interruption.

    The penalty is convex in the count of interruptions, so it is a sum of rising steps.
    """
    loads, hours = problem.shape
    milp = Model()
    payment = problem.capacity_kw * problem.rate_per_kwh
    available = 1 if problem.limits is None else problem.limits.available
    off = milp.variables((loads, hours), payment[:, None], upper=available, integer=True)
    start = milp.variables((loads, hours))  # whole whenever `off` is, and HiGHS is faster so
    milp.add(milp.rows(hours, problem.required_kw)[None], off, problem.capacity_kw[:, None])

    rises = milp.require([(1, start), (-1, off)], lower=0)
    milp.add(rises[:, 1:], off[:, :-1])
    milp.require([(1, start), (-1, off)], upper=0)

    # Off only within Max OFF of a start. At most one start within Min ON, and none if off before.
    recent = milp.require([(-1, off)], lower=0)
    rested = milp.rows((loads, hours), upper=1)
    max_off_h = np.minimum(problem.max_off_h, hours).astype(int)
    min_on_h = np.clip(problem.min_on_h, 1, hours).astype(int)
    for lag in range(max(max_off_h.max(), min_on_h.max())):
        milp.add(recent[max_off_h > lag, lag:], start[max_off_h > lag, : hours - lag])
        milp.add(rested[min_on_h > lag, lag:], start[min_on_h > lag, : hours - lag])
    for load, lag in enumerate(min_on_h):
        milp.add(rested[load, lag:], off[load, : hours - lag])

    if problem.limits is not None:
        milp.add(milp.rows(loads, upper=problem.limits.max_interruptions)[:, None], start)
        milp.add(milp.rows(loads, upper=problem.limits.max_total_h)[:, None], off)

    steps = _penalty_steps(problem, position)
    doublings = len(steps)
    room = np.append(np.ones(doublings - 1), hours)
    counted = milp.rows(loads, upper=1)[:, None]
    milp.add(counted, start)
    milp.add(counted, milp.variables((loads, doublings), steps, upper=room), -1)

    milp.answer = lambda solution: solution[off].round().astype(np.int8)
    return milp

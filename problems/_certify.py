"""`certify`: comparing a finished answer with a lower bound from HiGHS."""

import dataclasses
import math
import time

import numpy as np
from numpy.typing import ArrayLike

from jaxpso import InputError, Problem
from jaxpso.extend import Caveat, PlannedProblem, model_limits


@dataclasses.dataclass(frozen=True)
class Certificate:
    """What HiGHS could prove about an answer.

    Attributes:
        cost: the answer's checked cost; inf if it is infeasible.
        bound: no feasible answer costs less. -inf if no bound was found; inf if none is feasible.
        optimal: the bound meets the cost, to within half a cent or a millionth of the cost,
            whichever is less; above five million, to within 1e-9 of it.
        seconds: the time that certifying took.
        caveats: what the case's reader left out that could change the answer. If there are any,
            the certificate holds only for the data that was read.
        single_solve: the bound rests on one solve by HiGHS, since the time did not allow a second.
    """

    cost: float
    bound: float
    optimal: bool
    seconds: float
    caveats: tuple[str, ...] = ()
    single_solve: bool = False

    @property
    def gap(self) -> float:
        """The largest share of the cost that a better answer could save."""
        if self.optimal:
            return 0.0
        if not (math.isfinite(self.cost) and math.isfinite(self.bound)):
            return math.inf
        return (self.cost - self.bound) / max(abs(self.cost), abs(self.bound), 1e-12)


def _bound(
    problem: PlannedProblem, position: np.ndarray, ceiling: float, deadline: float
) -> tuple[float, bool]:
    """A lower bound, and whether it rests on a single solve."""

    def solved(presolve: bool) -> tuple[float, bool, int]:
        with model_limits(deadline, ceiling, presolve=presolve) as solves:
            try:
                bound = float(problem.lower_bound(position, max(deadline - time.monotonic(), 1e-9)))
            except (TimeoutError, MemoryError):
                return -math.inf, False, solves.count
        finished = not solves.ran_out and time.monotonic() < deadline
        refuted = not bound <= ceiling  # by the answer itself
        return -math.inf if refuted else bound, finished, solves.count

    began = time.monotonic()
    first, _, count = solved(presolve=True)
    if first == -math.inf or not count:  # there is no bound, or HiGHS did not give it
        return first, False
    if deadline - time.monotonic() < min(time.monotonic() - began, 0.15 * (deadline - began)):
        return first, True  # a second solve would probably not finish
    second, finished, _ = solved(presolve=False)
    return (min(first, second), False) if finished else (first, second < first)


def certify(problem: Problem, position: ArrayLike, time_limit: float = 30.0) -> Certificate:
    """Bound a problem's optimum from below with HiGHS, and compare an answer with that.

    HiGHS's presolve occasionally cuts off the optimum. So the bound is found a second time without
    it, if the time allows, and the lower of the two holds.

    Args:
        problem: a built-in problem, or a `jaxpso.extend.PlannedProblem` of your own that has a
            `check`, and a `relaxation` or a `lower_bound`.
        position: the answer, which need not be feasible.
        time_limit: seconds. When they are up, the best bound so far is returned.

    Returns:
        The answer's checked cost, the bound, and whether they meet.

    Examples:
        >>> from jaxpso.cases import load_pmu
        >>> problem = load_pmu("ieee14")
        >>> certify(problem, problem.position([2, 6, 7, 9])).optimal
        True
        >>> certify(problem, problem.position([1, 2, 6, 7, 9])).gap
        0.2
    """
    if not isinstance(problem, PlannedProblem):
        raise InputError(f"{type(problem).__name__} has no exact model to certify with")
    if not hasattr(problem, "check"):
        raise InputError(f"{type(problem).__name__} needs a `check` method to be certified")
    if not 0 < time_limit < math.inf:
        raise InputError(f"the time limit for certifying must be above 0, not {time_limit}")
    began = time.monotonic()
    position = np.asarray(position)
    check = problem.check(position)
    cost = float(check.cost) if check.feasible else math.inf
    ceiling = cost + max(1e-6 * abs(cost), 1e-12)  # a higher bound is wrong, beyond tolerance
    bound, single_solve = _bound(problem, position, ceiling, began + time_limit)
    slack = max(min(5e-3, 1e-6 * abs(cost)), 1e-9 * abs(cost), 1e-12)
    optimal = math.isfinite(cost) and cost - bound <= slack
    caveats = tuple(note for note in problem.notes if isinstance(note, Caveat))
    seconds = time.monotonic() - began
    return Certificate(cost, cost if optimal else bound, optimal, seconds, caveats, single_solve)

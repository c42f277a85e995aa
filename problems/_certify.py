"""Lower bounds from HiGHS, for all problems. They judge a finished answer and never feed a search.

A problem offers `_relaxation(position) -> Model`: a mixed-integer linear model whose optimum is at
most the problem's. It may use the finished `position` to choose where it is tight, as for tangents.
"""

import dataclasses
import math
import time
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxpso import InputError

TIME_LIMIT = 30.0
# A bound this close proves the optimum: half a cent, or float64 rounding in a larger sum.
_ABSOLUTE, _RELATIVE = 5e-3, 1e-9


@dataclasses.dataclass(frozen=True)
class Certificate:
    """What HiGHS could prove about an answer.

    Attributes:
        cost: the answer's checked cost; inf if it is infeasible.
        bound: no feasible answer costs less. -inf if the time ran out first; inf if none exists.
        optimal: the bound meets the cost.
    """

    cost: float
    bound: float
    optimal: bool
    seconds: float

    @property
    def gap(self) -> float:
        """At most this share of the cost could be saved."""
        if self.optimal:
            return 0.0
        if not (math.isfinite(self.cost) and math.isfinite(self.bound)):
            return math.inf
        return (self.cost - self.bound) / max(abs(self.cost), abs(self.bound), 1e-12)


def certify(problem: Any, position: ArrayLike, time_limit: float = TIME_LIMIT) -> Certificate:
    """Bound a built-in problem's optimum from below with HiGHS, and compare `position` with it.

    A problem with `_bound(position, time_limit)` runs HiGHS itself, as to add rows between runs.
    """
    if not hasattr(problem, "lower_bound"):
        raise InputError(f"{type(problem).__name__} has no exact model to certify with")
    if not 0 < time_limit < math.inf:
        raise InputError(f"the time limit for certifying must be above 0, not {time_limit}")
    began = time.monotonic()
    position = np.asarray(position)
    check = problem.check(position)
    bound = float(problem.lower_bound(position, time_limit))
    cost = float(check.cost) if check.feasible else math.inf
    slack = max(min(_ABSOLUTE, 1e-6 * max(abs(cost), 1.0)), _RELATIVE * abs(cost))
    optimal = check.feasible and cost - bound <= slack
    if check.feasible and bound > cost + max(1e-4, 1e-6 * abs(cost)):
        raise RuntimeError(f"the exact model's bound {bound} is above a feasible cost of {cost}")
    return Certificate(cost, cost if optimal else bound, optimal, time.monotonic() - began)

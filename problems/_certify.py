"""Lower bounds from HiGHS, for all problems. They judge a finished answer and never feed a search.

A problem offers `_relaxation(position) -> Model`: a mixed-integer linear model whose optimum is at
most the problem's. It may use the finished `position` to choose where it is tight, as for tangents.
"""

import dataclasses
import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxpso._errors import InputError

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


@dataclasses.dataclass(frozen=True)
class Outcome:
    """The end of a HiGHS run. `x` is its best solution, if it found one."""

    bound: float
    value: float
    x: np.ndarray | None


class Model:
    """A mixed-integer linear programme to be minimised, built from blocks of variables and rows.

    Attributes:
        offset: a constant added to the objective.
        step: every feasible cost is `offset` plus a multiple of this, if it is above 0.
        answer: maps a solution to the problem's position, for comparisons with HiGHS.
    """

    def __init__(self, offset: float = 0.0, step: float = 0.0) -> None:
        self.offset, self.step = offset, step
        self.answer: Any = None
        self._columns: list[np.ndarray] = []  # each (4, count): cost, lower, upper, integer
        self._limits: list[np.ndarray] = [np.zeros((2, 0))]
        self._entries: list[np.ndarray] = [np.zeros((3, 0))]  # row, column, value
        self._width = self._height = 0

    def variables(
        self,
        shape: int | tuple[int, ...],
        cost: ArrayLike = 0.0,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = 1.0,
        *,
        integer: bool = False,
    ) -> np.ndarray:
        """Add variables, and return their indices as an array of `shape`."""
        block = [np.broadcast_to(part, shape).ravel() for part in (cost, lower, upper, integer)]
        self._columns.append(np.array(block, float))
        first, self._width = self._width, self._width + len(block[0])
        return np.arange(first, self._width).reshape(shape)

    def rows(
        self,
        shape: int | tuple[int, ...],
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
    ) -> np.ndarray:
        """Add empty constraints, and return their indices for `add`."""
        block = [np.broadcast_to(part, shape).ravel() for part in (lower, upper)]
        self._limits.append(np.array(block, float))
        first, self._height = self._height, self._height + len(block[0])
        return np.arange(first, self._height).reshape(shape)

    def add(self, rows: ArrayLike, variables: ArrayLike, factor: ArrayLike = 1.0) -> None:
        """Add factor * variable to each row; the three broadcast, and repeats add up."""
        block = np.broadcast_arrays(rows, variables, factor)
        self._entries.append(np.array([part.ravel() for part in block], float))

    def require(
        self,
        terms: Sequence[tuple[ArrayLike, ArrayLike]],
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
    ) -> np.ndarray:
        """lower <= sum of factor * variables over the (factor, variables) terms <= upper."""
        parts = [lower, upper, *(part for term in terms for part in term)]
        rows = self.rows(np.broadcast_shapes(*map(np.shape, parts)), lower, upper)
        for factor, variables in terms:
            self.add(rows, variables, factor)
        return rows

    def solve(self, time_limit: float, gap: float = 0.0) -> Outcome:
        from scipy import optimize, sparse

        cost, lower, upper, integer = np.concatenate(self._columns, axis=1)
        row, column, value = np.concatenate(self._entries, axis=1)
        matrix = sparse.csr_array(
            (value, (row.astype(np.int32), column.astype(np.int32))), (self._height, self._width)
        )
        found = optimize.milp(
            cost,
            integrality=integer,
            bounds=optimize.Bounds(lower, upper),
            constraints=optimize.LinearConstraint(matrix, *np.concatenate(self._limits, axis=1)),
            options={"time_limit": time_limit, "mip_rel_gap": gap},
        )
        if found.status == 2:
            return Outcome(math.inf, math.inf, None)
        bound = found.get("mip_dual_bound")
        if bound is None or not integer.any():
            bound = found.fun if found.status == 0 else -math.inf
        if self.step > 0 and math.isfinite(bound):
            bound = math.ceil(bound / self.step - 1e-4) * self.step
        reached = math.inf if found.x is None else found.fun + self.offset
        return Outcome(bound + self.offset, reached, found.x)


def certify(problem: Any, position: ArrayLike, time_limit: float = TIME_LIMIT) -> Certificate:
    """Bound a built-in problem's optimum from below with HiGHS, and compare `position` with it.

    A problem with `_bound(position, time_limit)` runs HiGHS itself, as to add rows between runs.
    """
    if not (hasattr(problem, "_relaxation") or hasattr(problem, "_bound")):
        raise InputError(f"{type(problem).__name__} has no exact model to certify with")
    if not 0 < time_limit < math.inf:
        raise InputError(f"the time limit for certifying must be above 0, not {time_limit}")
    began = time.monotonic()
    position = np.asarray(position)
    check = problem.check(position)
    if hasattr(problem, "_bound"):
        bound = float(problem._bound(position, time_limit))
    else:
        bound = float(problem._relaxation(position).solve(time_limit).bound)
    cost = float(check.cost) if check.feasible else math.inf
    slack = max(min(_ABSOLUTE, 1e-6 * max(abs(cost), 1.0)), _RELATIVE * abs(cost))
    optimal = check.feasible and cost - bound <= slack
    if check.feasible and bound > cost + max(1e-4, 1e-6 * abs(cost)):
        raise RuntimeError(f"the exact model's bound {bound} is above a feasible cost of {cost}")
    return Certificate(cost, cost if optimal else bound, optimal, time.monotonic() - began)

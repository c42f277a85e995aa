"""Mixed-integer linear models for HiGHS, which bound an optimum and never feed a search."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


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

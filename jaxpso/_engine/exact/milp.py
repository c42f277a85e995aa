"""A builder of mixed-integer linear models, which HiGHS solves for a lower bound."""

import contextlib
import contextvars
import dataclasses
import math
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxpso._engine.exact import highs

_BUILDING_SECONDS = 1.0  # a model that is built this quickly is finished even past the deadline


@dataclasses.dataclass
class Solves:
    """The limits of one `model_limits` block, and a record of the solves inside it."""

    deadline: float = math.inf
    ceiling: float = math.inf
    presolve: bool = True
    count: int = 0
    ran_out: bool = False


_LIMITS = contextvars.ContextVar[Solves | None]("limits", default=None)


@contextlib.contextmanager
def model_limits(
    deadline: float, ceiling: float = math.inf, *, presolve: bool = True
) -> Iterator[Solves]:
    """Limit every `Model` that is built or solved inside a `with` block, as `certify` does.

    Args:
        deadline: on the clock of `time.monotonic`. Solving ends then, and building a large model
            raises `TimeoutError`.
        ceiling: the cost of a known solution. A bound above it is a numerical error, and is
            replaced by a safer one.
        presolve: False has HiGHS solve each model as it is given, for a second opinion.

    Yields:
        An object with the `count` of solves so far, and whether any of them `ran_out` of time.

    Examples:
        >>> with model_limits(deadline=time.monotonic()):  # no time for HiGHS
        ...     model = Model()
        ...     x = model.variables(2, cost=[1, -3])
        ...     model.solve(time_limit=10).bound
        -3.0
    """
    token = _LIMITS.set(solves := Solves(deadline, ceiling, presolve))
    try:
        yield solves
    finally:
        _LIMITS.reset(token)


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What `Model.solve` found.

    Attributes:
        bound: no solution costs less. It is inf if there is none, and -inf if nothing is known.
        value: the cost of `x`; inf without one.
        x: the best solution found, or None. Check it before you use it: it meets the rows only to
            HiGHS's tolerances, and coefficients that are tiny for their row were left out.
    """

    bound: float
    value: float
    x: np.ndarray | None


class Model:
    """A mixed-integer linear programme to be minimised, built from blocks of variables and rows.

    Args:
        offset: a constant added to the objective.
        step: every feasible cost is `offset` plus a multiple of this, if it is above 0.

    Attributes:
        answer: you may set this to a function from a solution to the problem's position.

    Examples:
        >>> model = Model()
        >>> x = model.variables(3, cost=[2, 3, 4], integer=True)
        >>> model.add(model.rows(1, lower=2), x)  # choose at least two
        >>> model.solve(time_limit=10).bound
        5.0
    """

    def __init__(self, offset: float = 0.0, step: float = 0.0) -> None:
        self.offset, self.step = offset, step
        self.answer: Any = None
        self._columns: list[np.ndarray] = [np.zeros((4, 0))]  # cost, lower, upper, integer
        self._limits: list[np.ndarray] = [np.zeros((2, 0))]
        self._entries: list[np.ndarray] = [np.zeros((3, 0))]  # row, column, value
        self._width = self._height = 0
        self._took = math.inf  # seconds of the last solve, which predict those of the next
        self._solves = _LIMITS.get() or Solves()
        self._build_until = max(self._solves.deadline, time.monotonic() + _BUILDING_SECONDS)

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
        if time.monotonic() > self._build_until:
            self._solves.ran_out = True
            raise TimeoutError("the time ran out while the model was being built")
        block = np.broadcast_arrays(rows, variables, factor)
        self._entries.append(np.array([part.ravel() for part in block], float))

    def require(
        self,
        terms: Sequence[tuple[ArrayLike, ArrayLike]],
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
    ) -> np.ndarray:
        """Add rows `lower <= sum of factor * variables <= upper`, for (factor, variables) terms."""
        parts = [lower, upper, *(part for term in terms for part in term)]
        rows = self.rows(np.broadcast_shapes(*map(np.shape, parts)), lower, upper)
        for factor, variables in terms:
            self.add(rows, variables, factor)
        return rows

    def solve(self, time_limit: float, gap: float = 0.0, *, plain: bool = False) -> Outcome:
        """Bound the optimum with HiGHS. You may add rows afterwards, and solve again.

        Args:
            time_limit: seconds.
            gap: stop once a solution is within this share of the bound.
            plain: give all of the time to a single run, for a fair comparison with HiGHS. That
                run may overrun, has no bound unless it has a solution, and is not checked.

        Returns:
            The best bound among the model's, its linear relaxation's and that of the variables'
                limits alone, with the best solution.
        """
        solves, began = _LIMITS.get() or Solves(), time.monotonic()
        deadline, self._build_until = min(solves.deadline, began + time_limit), math.inf
        cost, lower, upper, integer = np.concatenate(self._columns, axis=1)
        with np.errstate(all="ignore"):
            bound, best = float(highs.least_products(cost, lower, upper).sum()), None
            if time.monotonic() < deadline:
                program = highs.Program(cost, lower, upper, integer, *self._constraints(), 0.0)
                program, unit, cost_unit = highs.conditioned(program)
                left = deadline - time.monotonic()
                ceiling = (solves.ceiling - self.offset) / cost_unit
                for found, x in (
                    [highs.run(program, left, gap)]
                    if plain
                    else highs.solve(program, left, gap, ceiling, self._took, solves.presolve)
                ):
                    bound, best = max(bound, found * cost_unit), best if x is None else x * unit
            if self.step > 0 and math.isfinite(steps := bound / self.step):
                bound = math.ceil(steps - 1e-4) * self.step  # 1e-4 is for HiGHS's error
            value = math.inf if best is None else cost @ best + self.offset
        self._took = math.inf if best is None else time.monotonic() - began
        # A child process stops a tenth before the deadline, and that counts as running out too.
        solves.ran_out |= time.monotonic() - began >= 0.85 * (deadline - began)
        solves.count += 1
        return Outcome(float(bound + self.offset), float(value), best)

    def _constraints(self) -> tuple[Any, np.ndarray, np.ndarray]:
        from scipy import sparse

        row, column, value = np.concatenate(self._entries, axis=1)
        matrix = sparse.csr_array(
            (value, (row.astype(np.int32), column.astype(np.int32))), (self._height, self._width)
        )
        least, most = np.concatenate(self._limits, axis=1)
        return matrix, least, most

"""What a search returns."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._engine import score, validate


class Status(enum.IntEnum):
    """Why a run ended."""

    ITERATIONS = 0
    TARGET = 1
    PATIENCE = 2
    TIME = 3
    INTERRUPTED = 4


class History(NamedTuple):
    """Each run's best over time, in the search's own precision. An ended run keeps its last row."""

    iteration: Any  # (points,): 0 is the start
    cost: Any  # (runs, points)
    violation: Any  # (runs, points)
    diversity: Any  # (runs, points): the share of bits in which two random particles differ


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Result:
    """The best position of each run. A pytree whose arrays start with an axis of runs.

    A run that met no feasible position returns its least infeasible one, with `feasible` False.
    """

    cost: Any  # (runs,)
    position: Any  # (runs, *shape) int8
    feasible: Any  # (runs,) bool
    violation: Any  # (runs,): 0 if feasible
    tiebreak: Any  # (runs,): 0 unless the problem ranks equal costs
    iterations: Any  # (runs,): moves evaluated
    status: Any  # (runs,): values of `Status`
    history: History | None = None
    archive: Any = None  # (runs, count, *shape): good distinct positions, if the problem lists them

    @property
    def best_run(self) -> Any:
        """The index of the run with the least violation, then cost, then tiebreak.

        A result that comes out of `jax.vmap` has one for each search in the batch.
        """
        if validate.is_traced(self.cost):
            scores = score.pack(self.cost, self.violation, self.tiebreak)
            return jnp.vectorize(score.first, signature="(runs,parts)->()")(scores)
        first = np.lexsort((self.tiebreak, self.cost, self.violation))[..., 0]
        return first if first.ndim else int(first)

    @property
    def best_cost(self) -> Any:
        """The cost of the best run."""
        return self._of_best(self.cost)

    @property
    def best_position(self) -> Any:
        """The position of the best run."""
        return self._of_best(self.position)

    def _of_best(self, values: Any) -> Any:
        run = self.best_run
        values = jnp.asarray(values) if validate.is_traced(run) else values
        return values[(*np.indices(np.shape(run), np.int32), run)]

"""What a search returns."""

import dataclasses
import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._engine.core import score, validate


class Status(enum.IntEnum):
    """Why a run ended."""

    ITERATIONS = 0
    TARGET = 1
    PATIENCE = 2
    TIME = 3
    INTERRUPTED = 4


class _Series(NamedTuple):
    iteration: Any
    cost: Any
    violation: Any
    diversity: Any


class History(_Series):
    """Each run's best over time, in the search's own precision. An ended run keeps its last row.

    It unpacks as a tuple of the first four.

    Attributes:
        iteration: (points,) the recorded iterations; 0 is the start.
        cost: (runs, points).
        violation: (runs, points).
        diversity: (runs, points) the share of bits in which two random particles differ.
        evaluations: (runs, points) those made by the end of each recorded iteration.
    """

    evaluations: Any = None

    def __new__(
        cls, iteration: Any, cost: Any, violation: Any, diversity: Any, evaluations: Any = None
    ) -> Self:
        history = super().__new__(cls, iteration, cost, violation, diversity)
        history.evaluations = evaluations
        return history

    def _replace(self, **changes: Any) -> "History":
        return History(**{**self._asdict(), "evaluations": self.evaluations, **changes})


@dataclasses.dataclass(frozen=True)
class Result:
    """The best position of each run. A pytree whose arrays start with an axis of runs.

    A run that met no feasible position returns its least infeasible one, with `feasible` False.

    Attributes:
        cost: (runs,).
        position: (runs, *shape) int8. For spaces it is their pytree, with int32 for an `Integer`.
        feasible: (runs,) bool.
        violation: (runs,); 0 if feasible.
        tiebreak: (runs,); 0 unless the problem ranks equal costs.
        iterations: (runs,) the moves evaluated.
        status: (runs,) values of `Status`.
        history: a `History`, if one was asked for.
        archive: (runs, count, *shape) good distinct positions, if the problem lists them.
        evaluations: (runs,) the positions that each run evaluated, with a gradient counted as one.
        standard_error: (runs,) of `cost`, which for a noisy objective is a mean of new evaluations.
        method: the name of the algorithm that ran, such as "hybrid" or "classic".
    """

    cost: Any
    position: Any
    feasible: Any
    violation: Any
    tiebreak: Any
    iterations: Any
    status: Any
    history: History | None = None
    archive: Any = None
    evaluations: Any = None
    standard_error: Any = None
    method: str | None = None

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
        return jax.tree.map(self._of_best, self.position)

    def _of_best(self, values: Any) -> Any:
        run = self.best_run
        values = jnp.asarray(values) if validate.is_traced(run) else values
        return values[(*np.indices(np.shape(run), np.int32), run)]


@dataclasses.dataclass(frozen=True)
class _Label:
    """A result's `method` in its pytree's structure. Results of any two methods can be stacked."""

    method: str | None = dataclasses.field(compare=False)


def _register(cls: type, names: Sequence[str], rebuild: Callable[[_Label, Any], Any]) -> None:
    def flatten(node: Any) -> tuple[list[Any], _Label]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in names]
        return children, _Label(getattr(node, "method", None))

    jax.tree_util.register_pytree_with_keys(cls, flatten, rebuild)


def _rebuilt(label: _Label, arrays: Any) -> Result:
    # `jit` reuses a trace for a result of another method, so what it traces has no label.
    return Result(*arrays, None if validate.is_traced(arrays[0]) else label.method)  # type: ignore[call-arg]


_register(History, (*History._fields, "evaluations"), lambda _, arrays: History(*arrays))
_register(Result, [field.name for field in dataclasses.fields(Result)][:-1], _rebuilt)

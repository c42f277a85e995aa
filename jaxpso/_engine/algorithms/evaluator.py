"""The `Evaluator`, with which an algorithm evaluates positions inside its `step`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpso._engine.core import random, score, validate
from jaxpso._engine.core.state import at_rest
from jaxpso._engine.problem import hooks
from jaxpso._engine.problem.search import Search
from jaxpso._errors import InputError


class Evaluated(NamedTuple):
    """Positions with their values, as an `Evaluator` gives them and `Algorithm.step` returns them.

    Attributes:
        positions: (count, *shape) zeros and ones.
        cost: (count,).
        violation: (count,); 0 where a position is feasible.
        tiebreak: (count,); among equal costs, lower is better.
        evaluations: how many evaluations the step made, with a gradient counted as one. The default
            is the number of positions.

    Examples:
        >>> Evaluated(jnp.zeros((1, 4)), cost=jnp.ones(1), evaluations=3).violation
        0.0
    """

    positions: Array
    cost: Array
    violation: ArrayLike = 0.0
    tiebreak: ArrayLike = 0.0
    evaluations: ArrayLike | None = None


def checked_positions(subject: str, positions: Any, shape: tuple[int, ...]) -> Array:
    """Check the shape of `positions`, and return them as exact zeros and ones of their dtype."""
    got = getattr(positions, "shape", None)
    if got is None or got[1:] != shape or not got[0]:
        got = type(positions).__name__ if got is None else f"shape {got}"
        wanted = ", ".join(map(str, shape))
        raise InputError(f"{subject} positions of shape (count, {wanted}), not {got}")
    positions = jnp.asarray(positions)
    return positions.astype(bool).astype(positions.dtype)


def with_start(positions: Array, start: Array | None, iteration: Array) -> Array:
    """In a run's first iteration, the user's `start` takes the place of the first positions."""
    if start is None:
        return positions
    validate.room_for(start, len(positions))
    first = jnp.where(iteration == 0, start.astype(positions.dtype), positions[: len(start)])
    return positions.at[: len(start)].set(first)


class Evaluator:
    """What `Algorithm.step` evaluates positions with. The engine makes one for each step.

    Attributes:
        problem: the problem, with its `evaluate` and any hooks.
        shape: the shape of one position.

    Examples:
        >>> import jax, jaxpso
        >>> class Descent(jaxpso.Algorithm):
        ...     def init(self, key, shape):
        ...         return jnp.ones(shape)
        ...
        ...     def step(self, x, key, evaluator):
        ...         grad = jax.grad(lambda x: evaluator.objective(x)[0])(x)
        ...         found = evaluator(key, jnp.where(grad < 0, 1.0, 0.0)[None])
        ...         return found.positions[0], found._replace(evaluations=2)
        >>> jaxpso.minimize(jnp.sum, 99, key=0, method=Descent(), iterations=0).cost.tolist()
        [0.0]
    """

    def __init__(
        self, problem: Search, shape: tuple[int, ...], _start: Array | None, _iteration: Array
    ) -> None:
        self.problem, self.shape, self._start, self._iteration = problem, shape, _start, _iteration

    def __call__(self, key: Array, positions: Array) -> Evaluated:
        """Repair and evaluate positions. A run's first call puts any `start` in the first rows.

        Args:
            key: a JAX key, for the repair and for a noisy objective.
            positions: (count, *shape) zeros and ones.

        Returns:
            The positions as evaluated, in their own dtype, with their values.
        """
        positions = checked_positions("an evaluator takes", positions, self.shape)
        positions, self._start = with_start(positions, self._start, self._iteration), None
        seed = random.seed_of(validate.typed_key(key))
        swarm = at_rest(seed, positions.astype(jnp.int8))._replace(iteration=self._iteration)
        bits, _ = hooks.refined(self.problem, swarm, self.problem.initial_memory(len(positions)))
        noise = random.stream(seed, self._iteration, random.NOISE)
        values = score.values(score.pack(*hooks.evaluate(self.problem, bits, noise)))
        return Evaluated(bits.astype(positions.dtype), *values)

    def objective(self, x: Array, key: Array | int = 0) -> tuple[Array, Array]:
        """Evaluate one position without repairing it. `jax.grad` can differentiate this.

        Args:
            x: floats of the position's shape.
            key: a JAX key, if the objective is noisy.

        Returns:
            The cost and the violation.
        """
        noise = random.seed_of(validate.typed_key(key))
        cost, *rest = (part[0] for part in hooks.evaluate(self.problem, x[None], noise))
        return cost.astype(float), jnp.maximum(jnp.asarray(rest[0] if rest else 0, float), 0)

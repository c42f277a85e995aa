"""The state of a swarm, which a problem's hooks may read."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpso._engine.core import score


class State(NamedTuple):
    """One swarm between two steps. A pytree; `jax.vmap` adds an axis of runs in front.

    Scores have a last axis of three: violation, cost and tiebreak.

    Attributes:
        seed: (2,) uint32; with `iteration`, the source of all randomness.
        iteration: () int32, the steps taken.
        position: (particles, *shape) int8, the bits to evaluate next.
        velocity: (particles, *shape) float32.
        personal_position: (particles, *shape) int8, each particle's best.
        personal_score: (particles, 3).
        best_position: (*shape,) int8, the least violation seen, at the least cost.
        best_score: (3,).
        improved_at: () int32, the step that found the best.
        penalty: () the weight of a violation, for the penalty methods.
        streak: () int32, steps in a row with a feasible (+) or an infeasible (-) leader.
    """

    seed: Array
    iteration: Array
    position: Array
    velocity: Array
    personal_position: Array
    personal_score: Array
    best_position: Array
    best_score: Array
    improved_at: Array
    penalty: Array
    streak: Array

    @property
    def best_cost(self) -> Array:
        """The cost of `best_position`; NaN before the first step."""
        return score.cost_of(self.best_score)

    @property
    def best_violation(self) -> Array:
        return self.best_score[..., score.VIOLATION]


def at_rest(seed: Array, position: Array, penalty: ArrayLike = 1.0) -> State:
    """A swarm at `position` that has neither moved nor been evaluated."""
    return State(
        seed=seed,
        iteration=jnp.int32(0),
        position=position,
        velocity=jnp.zeros(position.shape, jnp.float32),
        personal_position=position,
        personal_score=score.blank(len(position)),
        best_position=position[0],
        best_score=score.blank(),
        improved_at=jnp.int32(0),
        penalty=jnp.asarray(penalty, float),
        streak=jnp.int32(0),
    )

"""What one run carries from step to step."""

from typing import NamedTuple

from jax import Array

from jaxpso._engine import score


class State(NamedTuple):
    """One swarm between two steps. A pytree; `jax.vmap` adds an axis of runs in front.

    Scores have a last axis of three: violation, cost and tiebreak.
    """

    seed: Array  # (2,) uint32: with `iteration`, the source of all randomness
    iteration: Array  # () int32: steps taken
    position: Array  # (particles, *shape) int8: the bits to evaluate next
    velocity: Array  # (particles, *shape) float32
    personal_position: Array  # (particles, *shape) int8
    personal_score: Array  # (particles, 3)
    best_position: Array  # (*shape,) int8: the least violation seen, at the least cost
    best_score: Array  # (3,)
    improved_at: Array  # () int32: the step that found the best
    penalty: Array  # (): the weight of a violation, for the penalty methods
    streak: Array  # () int32: steps in a row with a feasible (+) or an infeasible (-) leader

    @property
    def best_cost(self) -> Array:
        """The cost of `best_position`; NaN before the first step."""
        return score.cost_of(self.best_score)

    @property
    def best_violation(self) -> Array:
        return self.best_score[..., score.VIOLATION]

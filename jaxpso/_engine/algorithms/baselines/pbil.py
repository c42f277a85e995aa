"""Population-based incremental learning, which learns a probability for each bit."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._engine.algorithms.baselines.shared import ranking, scores_of, share
from jaxpso._engine.algorithms.interface import Algorithm
from jaxpso._engine.core import validate
from jaxpso._errors import InputError


def within_margins(chance: Array) -> Array:
    """Keep each probability at least 1 / bits away from 0 and 1, so that every bit can change."""
    margin = min(1 / chance.size, 0.25)
    return jnp.clip(chance, margin, 1 - margin)


class PBIL(Algorithm):
    """Population-based incremental learning (`method="pbil"`).

    Each iteration samples positions from a chance p for each bit, and moves p towards the mean of
    the best few:

        p <- (1 - rate) * p + rate * mean

    From Baluja, "Population-based incremental learning" (1994). In place of his mutation of p, this
    keeps p from 1 / bits to 1 - 1 / bits.

    Args:
        particles: the samples in an iteration.
        rate: the learning rate, from 0 to 1.
        selected: how many of the samples count as the best; by default a quarter.

    Examples:
        >>> import jaxpso
        >>> float(jaxpso.minimize(jnp.sum, 20, key=0, method=PBIL(rate=0.2)).best_cost)
        0.0
    """

    name = "pbil"

    def __init__(self, particles: int = 20, rate: float = 0.1, selected: int | None = None) -> None:
        self.particles, self.rate = validate.whole("particles", particles, 1), share("rate", rate)
        selected = max(self.particles // 4, 1) if selected is None else selected
        self.selected = validate.whole("selected", selected, 1)
        if self.selected > self.particles:
            raise InputError(f"selected is {selected}, but there are only {particles} particles")

    def init(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Begin with even chances."""
        return jnp.full(shape, 0.5, float)

    def ask(self, state: Array, key: Array) -> tuple[Array, Array]:
        """Sample the positions."""
        return jax.random.bernoulli(key, state[None], (self.particles, *state.shape)), state

    def tell(self, state: Array, positions: Array, cost: Array, violation: Array) -> Array:
        """Move the chances towards the best samples."""
        best = positions[ranking(scores_of(cost, violation))[: self.selected]]
        return within_margins(state + self.rate * (best.astype(float).mean(axis=0) - state))

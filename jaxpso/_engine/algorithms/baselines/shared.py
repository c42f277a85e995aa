"""What the baselines share: the ranking of positions, and the length of a schedule."""

import copy
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxpso._engine.algorithms.interface import Algorithm
from jaxpso._engine.core import validate

_USUAL_ITERATIONS = 200


def scores_of(cost: Array, violation: Array) -> Array:
    """Stack violations and costs to (count, 2), as `beats` and `ranking` take them."""
    return jnp.stack([violation, cost], axis=-1).astype(float)


def beats(first: Array, second: Array) -> Array:
    """Less violation wins, and then less cost."""
    level = first[..., 0] == second[..., 0]
    return jnp.where(level, first[..., 1] < second[..., 1], first[..., 0] < second[..., 0])


def ranking(scores: Array) -> Array:
    """The indices from best to worst; among equals, the first comes first."""
    return jnp.lexsort((scores[:, 1], scores[:, 0]))


def share(name: str, value: float) -> float:
    validate.number(name, value, 0)
    validate.at_most_one(name, value)
    return value if validate.is_traced(value) else float(value)


class Scheduled(Algorithm):
    """A baseline whose schedule lasts `iterations`; by default, as long as the search."""

    def __init__(self, particles: int = 20, iterations: int | None = None) -> None:
        self.particles = validate.whole("particles", particles, 1)
        self._follows_search = iterations is None
        given = _USUAL_ITERATIONS if iterations is None else iterations
        self.iterations = float(validate.whole("iterations", given, 1))

    def _for_length(self, iterations: int) -> Self:
        fitted = copy.copy(self)
        if self._follows_search:
            fitted.iterations = float(max(iterations, 1))
        return fitted

"""Each particle's annealing parameters, which are tuned during the search.

Good temperatures and penalty weights differ by factors of a thousand between kinds of program, and
cannot be read off the data. So the particles start from random settings. After an anneal, those
that did worse copy a better particle's settings, with noise. Settings are stored as logarithms.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.extend import random


class Settings(NamedTuple):
    """A value of each setting. Knapsack rows have some of their own."""

    temperature: Any  # at the start, as a share of a typical flip's change in cost
    cooling: Any  # the first temperature over the last
    barrier: Any  # the least penalty for a typical flip, in temperatures
    knapsack_barrier: Any
    growth: Any  # the logarithm of how much the weight of a row that stays broken would grow
    knapsack_growth: Any
    decay: Any  # how fast the weight of a satisfied row falls, relative to `growth`
    step: Any  # of the multipliers
    knapsack_release: Any  # the share of that step which a knapsack row takes while satisfied


# The first guess, the standard deviation of its logarithm, and the least and greatest values.
# The guesses are near the middle of what was learned on covering, knapsack, assignment, location,
# partitioning, colouring and cut problems.
_PRIOR = Settings(
    temperature=(0.3, 1.6, 1e-9, 1e3),
    cooling=(5, 0.5, 2, 100),
    barrier=(4, 1, 0.1, 1e3),
    knapsack_barrier=(6, 1, 0.1, 1e3),
    growth=(100, 1.5, 0.1, 1e5),
    knapsack_growth=(10, 1.5, 0.01, 1e5),
    decay=(0.02, 1.5, 1e-4, 3),
    step=(0.2, 1, 1e-3, 1),
    knapsack_release=(0.2, 1, 3e-3, 1),
)
_GUESS, _SPREAD, _LEAST, _MOST = np.array(_PRIOR, np.float32).T[:, :, None]
# Short anneals favour cold settings, which longer ones could not leave again. This drift of the
# temperature's logarithm keeps it at the highest value that does no harm.
_WARMING = 0.3
_NOISE = 0.35  # as a share of the spread
_PARTICLES_PER_LEADER = 4


def _scattered(keys: Array, centre: Array, noise: Any) -> Array:
    draw = random.unit(random.words(keys, centre.shape)) * (1 - 2.0**-10) + 2.0**-11
    logistic = jnp.log(draw / (1 - draw)) * 0.55  # of variance 1
    return jnp.clip(centre + noise * _SPREAD * logistic, np.log(_LEAST), np.log(_MOST))


def first(keys: Array, particles: int) -> Array:
    """(settings, particles) scattered about the first guess."""
    return _scattered(keys, jnp.broadcast_to(np.log(_GUESS), (len(_PRIOR), particles)), 1.0)


def leaders(broken: Array, cost: Array) -> Array:
    """The particle that each one copies. The best quarter lead the rest, and themselves."""
    particles = jnp.arange(len(cost), dtype=jnp.int32)
    order = lax.sort((broken, cost, particles[::-1], particles), num_keys=3)[3]
    return particles.at[order].set(order[particles % -(-len(cost) // _PARTICLES_PER_LEADER)])


def learned(keys: Array, logarithms: Array, leader: Array) -> Array:
    """Leaders keep their settings, and the others scatter about their leader's."""
    follows = leader != jnp.arange(len(leader), dtype=jnp.int32)
    return jnp.where(
        follows[None],
        _scattered(keys, logarithms[:, leader].at[0].add(_WARMING), _NOISE),
        logarithms,
    )

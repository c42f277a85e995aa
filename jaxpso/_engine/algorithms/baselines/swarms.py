"""Two published variants of the binary swarm: sticky BPSO, and a time-varying transfer."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._engine.algorithms.baselines.shared import Scheduled, beats, ranking, scores_of
from jaxpso._engine.core import validate
from jaxpso._engine.core.score import select


class Swarm(NamedTuple):
    """The state of either swarm. `momentum` is each bit's stickiness or velocity."""

    position: Array
    momentum: Array
    personal_position: Array
    personal_score: Array
    told: Array  # the iterations so far

    @classmethod
    def at_random(
        cls, key: Array, particles: int, shape: tuple[int, ...], momentum: float
    ) -> "Swarm":
        x = jax.random.bernoulli(key, 0.5, (particles, *shape))
        unknown = jnp.full((particles, 2), jnp.inf, float)
        return cls(x, jnp.full(x.shape, momentum, float), x, unknown, jnp.zeros((), float))

    def remembering(self, positions: Array, scores: Array) -> "Swarm":
        better = beats(scores, self.personal_score) | (self.told == 0)
        return self._replace(
            position=positions,
            personal_position=select(better, positions, self.personal_position),
            personal_score=select(better, scores, self.personal_score),
            told=self.told + 1,
        )

    @property
    def global_best(self) -> Array:
        return self.personal_position[ranking(self.personal_score)[:1]]


class StickyBPSO(Scheduled):
    """Sticky binary PSO, in its static form (`method="sticky"`).

    A bit has a stickiness s in place of a velocity. That is 1 after a flip, and then falls to 0 in
    8 % of the run's iterations. With p the particle's best and g the swarm's, a bit x flips with
    the chance

        i_s * (1 - s) + i_p * |p - x| + i_g * |g - x|

    where i_s = 4 / bits, i_p = 2 * i_g, and the three weights sum to 1. For fewer than 8 bits, i_s
    is 1/2 here. From Nguyen, Xue, Andreae and Zhang, "A new binary particle swarm optimization
    approach: momentum and dynamic balance between exploration and exploitation" (2021).

    Args:
        particles: the size of the swarm.
        iterations: the length of a run; by default the search's limit, or 200 if it has none.

    Examples:
        >>> import jaxpso
        >>> float(jaxpso.minimize(jnp.sum, 20, key=0, method=StickyBPSO(particles=10)).best_cost)
        0.0
    """

    name = "sticky"

    def init(self, key: Array, shape: tuple[int, ...]) -> Swarm:
        """Place the particles on random bits."""
        return Swarm.at_random(key, self.particles, shape, momentum=1.0)

    def ask(self, state: Swarm, key: Array) -> tuple[Array, Swarm]:
        """Flip each bit with its chance. At the start that is 0."""
        x, loose = state.position, min(4 / state.position[0].size, 0.5)
        own, leader = ((p != x).astype(float) for p in (state.personal_position, state.global_best))
        chance = loose * (1 - state.momentum) + (1 - loose) / 3 * (2 * own + leader)
        flips = jax.random.bernoulli(key, chance) & (state.told > 0)
        decayed = jnp.maximum(state.momentum - 1 / (0.08 * self.iterations), 0)
        return x ^ flips, state._replace(momentum=jnp.where(flips, 1, decayed))

    def tell(self, state: Swarm, positions: Array, cost: Array, violation: Array) -> Swarm:
        """Remember the personal bests."""
        return state.remembering(positions, scores_of(cost, violation))


class TimeVaryingBPSO(Scheduled):
    """The binary swarm with a time-varying transfer function (`method="time-varying"`).

        v <- clip(v + 2 * r1 * (p - x) + 2 * r2 * (g - x), -v_max, v_max)
        x <- 1 if r3 < sigmoid(v / phi) else 0

    phi falls in a line over the run, so bits are nearly coin flips at first, and settle at the
    end. v_max is 2.6655 * ln(bits) - 4.10, and here at least 2. From Islam, Li and Mei, "A
    time-varying transfer function for balancing the exploration and exploitation ability of a
    binary PSO" (2017).

    Args:
        particles: the size of the swarm.
        iterations: the length of a run; by default the search's limit, or 200 if it has none.
        first, last: phi at the start and at the end.

    Examples:
        >>> import jaxpso
        >>> float(jaxpso.minimize(jnp.sum, 20, key=0, method=TimeVaryingBPSO(first=3)).best_cost)
        0.0
    """

    name = "time-varying"

    def __init__(
        self,
        particles: int = 20,
        iterations: int | None = None,
        first: float = 5.0,
        last: float = 1.0,
    ) -> None:
        super().__init__(particles, iterations)
        for name, value in (("first", first), ("last", last)):
            validate.number(name, value, 0, strict=True)
        self.first, self.last = 1.0 * first, 1.0 * last

    def init(self, key: Array, shape: tuple[int, ...]) -> Swarm:
        """Place the particles on random bits, at rest."""
        return Swarm.at_random(key, self.particles, shape, momentum=0.0)

    def ask(self, state: Swarm, key: Array) -> tuple[Array, Swarm]:
        """Update the velocities, and sample the bits."""
        x, own, leader = (
            a.astype(float) for a in (state.position, state.personal_position, state.global_best)
        )
        r1, r2, r3 = jax.random.uniform(key, (3, *x.shape))
        v_max = max(2.6655 * math.log(x[0].size) - 4.10, 2.0)
        velocity = state.momentum + 2 * r1 * (own - x) + 2 * r2 * (leader - x)
        velocity = jnp.where(state.told > 0, jnp.clip(velocity, -v_max, v_max), 0)
        phi = self.first + (self.last - self.first) * jnp.minimum(state.told / self.iterations, 1)
        return r3 < jax.nn.sigmoid(velocity / phi), state._replace(momentum=velocity)

    def tell(self, state: Swarm, positions: Array, cost: Array, violation: Array) -> Swarm:
        """Remember the personal bests."""
        return state.remembering(positions, scores_of(cost, violation))

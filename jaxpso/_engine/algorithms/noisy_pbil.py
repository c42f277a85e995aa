"""PBIL for noisy objectives: the default for a noisy Python function, and for noisy spaces.

A search that keeps its best evaluation only keeps the one with the most favourable noise. PBIL
keeps a probability for each bit instead, which averages over many evaluations. It compares only
positions of one iteration, which share a random key. Its answer is the likeliest position.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._engine.algorithms.baselines.pbil import within_margins
from jaxpso._engine.algorithms.baselines.shared import beats, scores_of
from jaxpso._engine.algorithms.interface import Algorithm
from jaxpso._engine.core import score
from jaxpso._engine.problem.search import Search

# The learning rate is _FIRST_RATE / (1 + iteration / _SLOWING) ** 0.6. Short searches converge and
# long ones average out strong noise, so the rate need not depend on the length of the run.
_FIRST_RATE, _SLOWING = 0.15, 30
_SMOOTHING = 0.1  # the weight of the latest evaluation in the answer's score
_START_WEIGHT = 0.8  # how far a `start` moves the first chances from 1/2 towards its bits


class PBILState(NamedTuple):
    """One run between two iterations."""

    chance: Array  # (*shape,): each bit's probability of being 1
    answer: Array  # (*shape,) int8
    score: Array  # (3,): a running mean of the answer's evaluations
    latest: Array  # (3,): the last of those evaluations
    told: Array  # (): the iterations so far, as a float


class NoisyPBIL(Algorithm):
    """PBIL with rank weights and a falling rate. `ask` puts the likeliest position first."""

    name = "noisy-pbil"
    _estimates = True

    def __init__(self, particles: int) -> None:
        self.particles = particles

    def init(self, key: Array, shape: tuple[int, ...]) -> PBILState:
        # The jitter only decides which way the first rounding goes.
        chance = 0.5 + 1e-4 * (jax.random.uniform(key, shape) - 0.5)
        answer, blank = jnp.zeros(shape, jnp.int8), score.blank()
        return PBILState(chance, answer, blank, blank, jnp.zeros((), float))

    def ask(self, state: PBILState, key: Array) -> tuple[Array, PBILState]:
        chance = state.chance[None]
        samples = jax.random.bernoulli(key, chance, (self.particles - 1, *state.chance.shape))
        return jnp.concatenate([chance > 0.5, samples]), state

    def tell(self, state: PBILState, positions: Array, cost: Array, violation: Array) -> PBILState:
        x, chance = positions.reshape(self.particles, -1).astype(float), state.chance.ravel()
        scores = scores_of(cost, violation)[1:]
        wins = beats(scores[:, None], scores[None]).astype(float)
        weight = wins.sum(axis=1) - wins.sum(axis=0)  # equal samples get equal weights
        weight /= jnp.maximum(jnp.abs(weight).sum() / 2, 1)
        rate = _FIRST_RATE / (1 + state.told / _SLOWING) ** 0.6
        learnt = within_margins(chance + rate * jnp.dot(weight, x[1:], precision="highest"))

        # A repair or a constraint may rule out the likeliest position, so take the nearest to it.
        distance = jnp.abs(x - chance[None]).sum(axis=1)
        nearest = score.first(score.pack(distance, violation))
        latest, new = score.pack(cost, violation)[nearest], score.is_blank(state.score)
        mean = state.score + jnp.maximum(_SMOOTHING, 1 / (state.told + 1)) * (latest - state.score)
        found = latest.at[score.COST].set(jnp.where(jnp.isfinite(mean), mean, latest)[score.COST])
        kept = ~new & (found[score.VIOLATION] > state.score[score.VIOLATION])
        return PBILState(
            chance=learnt.reshape(state.chance.shape),
            answer=jnp.where(kept, state.answer, positions[nearest].astype(jnp.int8)),
            score=jnp.where(kept, state.score, found),
            latest=jnp.where(kept, state.score, latest),
            told=state.told + 1,
        )

    def _first_state(
        self, key: Array, problem: Search, shape: tuple[int, ...], start: Array | None
    ) -> PBILState:
        state = self.init(key, shape)
        if start is None:
            return state
        return state._replace(
            chance=state.chance + _START_WEIGHT * (start.astype(float).mean(axis=0) - 0.5)
        )

    def _reviewed(self, state: PBILState, x: Array, scores: Array) -> tuple[Array, ...]:
        return x, state.answer, state.score

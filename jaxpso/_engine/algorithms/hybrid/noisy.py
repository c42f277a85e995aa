"""The default method for a noisy objective that JAX can trace: the hybrid and PBIL together.

PBIL averages out strong noise, but settles in the first good region that it finds. The hybrid does
better under constraints and on rugged objectives, but noise misleads its choice of a best position.
Each iteration evaluates both answers with one key. The run returns the one with the lower mean.
"""

import dataclasses
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxpso._engine.algorithms.evaluator import Evaluated, Evaluator
from jaxpso._engine.algorithms.hybrid import timing
from jaxpso._engine.algorithms.hybrid.state import HybridState
from jaxpso._engine.algorithms.interface import Algorithm, CallPlanner, StaticAlgorithm
from jaxpso._engine.algorithms.noisy_pbil import NoisyPBIL, PBILState
from jaxpso._engine.core import score
from jaxpso._engine.core.score import COST, VIOLATION
from jaxpso._engine.problem.search import Search

_RECENT = 5  # the means are mostly of the last fifth of the iterations so far


class NoisyState(NamedTuple):
    """One run between two iterations. An axis of length 2 is PBIL, then the hybrid."""

    hybrid: HybridState
    pbil: PBILState
    answers: Array  # (2, *shape) int8
    scores: Array  # (2, 3), with running means as the costs


@dataclasses.dataclass(frozen=True)
class NoisyHybrid(StaticAlgorithm):
    """The settings of the `hybrid`, and the number of `samples` in an iteration of PBIL."""

    hybrid: Algorithm
    samples: int

    name = "hybrid"
    _improves_for_ever = _estimates = True

    def step(
        self, state: NoisyState, key: Array, evaluator: Evaluator
    ) -> tuple[NoisyState, Evaluated]:
        sampler, pbil = NoisyPBIL(self.samples), state.pbil
        hybrid, own = self.hybrid.step(state.hybrid, key, evaluator)
        samples = sampler.ask(pbil, key)[0].astype(jnp.int8)
        found = evaluator(key, jnp.concatenate([samples, hybrid.best_position[None]]))
        x, scores = found.positions, score.pack(found.cost, found.violation, found.tiebreak)
        pbil = sampler.tell(pbil, x[:-1], *score.values(scores[:-1])[:2])

        weight = _RECENT / (pbil.told - 1 + _RECENT)
        latest, before = jnp.stack([pbil.latest, scores[-1]]), state.scores
        mean = before[:, COST] + weight * (latest[:, COST] - before[:, COST])
        comparable = jnp.isfinite(mean).all() & (before == latest)[:, VIOLATION].all()
        means = latest.at[:, COST].set(jnp.where(comparable, mean, latest[:, COST]))
        state = NoisyState(hybrid, pbil, jnp.stack([pbil.answer, x[-1]]), means)
        return state, found._replace(evaluations=jnp.asarray(own.evaluations) + len(x))

    def _fitted_to(self, problem: Search, starts: int) -> Self:
        return dataclasses.replace(self, hybrid=self.hybrid._fitted_to(problem, starts))

    def _batch_size(self) -> int:
        return self.hybrid._batch_size() + self.samples + 1

    def _first_state(
        self, key: Array, problem: Search, shape: tuple[int, ...], start: Array | None
    ) -> NoisyState:
        both = self.hybrid, NoisyPBIL(self.samples)
        hybrid, pbil = (each._first_state(key, problem, shape, start) for each in both)
        return NoisyState(hybrid, pbil, jnp.zeros((2, *shape), jnp.int8), score.blank(2))

    def _reviewed(self, state: NoisyState, x: Array, scores: Array) -> tuple[Array, ...]:
        winner = score.first(state.scores)
        return x, state.answers[winner], state.scores[winner]

    def _evaluations_next(self, state: NoisyState, last: Array) -> Array:
        return self.hybrid._evaluations_next(state.hybrid, last) + self.samples + 1

    @staticmethod
    def _call_planner(deadline: float | None) -> CallPlanner:
        of_hybrid = timing.call_planner(deadline)

        def plan(state: NoisyState) -> tuple[NoisyState, int]:
            hybrid, stride = of_hybrid(state.hybrid)
            return state._replace(hybrid=hybrid), stride

        return plan

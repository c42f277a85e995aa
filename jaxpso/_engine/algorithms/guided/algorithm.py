"""The guided search as an `Algorithm`. The search itself is in `chain`, which `pareto` shares."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpso._engine.algorithms.bpso import BPSO
from jaxpso._engine.algorithms.evaluator import Evaluated, Evaluator
from jaxpso._engine.algorithms.gradients import gradient_of
from jaxpso._engine.algorithms.guided import chain
from jaxpso._engine.algorithms.guided.chain import Chain
from jaxpso._engine.algorithms.interface import Algorithm
from jaxpso._engine.core import random, score
from jaxpso._engine.problem.blocks import Blocks
from jaxpso._engine.problem.search import Search

_CANDIDATES, _ROUNDS = 8, 8  # candidates in a round, and rounds in an iteration, of a JAX objective


class GuidedSearch(Algorithm):
    """Searches a space's `blocks` by `ask` and `tell`, with `particles` candidates in a round."""

    name = "hybrid"
    _watches_edits = False

    def __init__(self, blocks: Blocks, particles: int) -> None:
        self.blocks, self.particles = blocks, particles

    def init(self, key: Array, shape: tuple[int, ...]) -> Chain:
        return chain.first(random.seed_of(key), self.blocks, math.prod(shape), costs=1)

    def ask(self, state: Chain, key: Array) -> tuple[Array, Chain]:
        return chain.candidates(state, self.blocks, self.particles), state

    def tell(
        self,
        state: Chain,
        positions: Array,
        cost: Array,
        violation: ArrayLike,
        tiebreak: ArrayLike = 0.0,
    ) -> Chain:
        found = score.pack(cost, violation)[:, : score.TIEBREAK]
        return chain.updated(state, self.blocks, positions.astype(bool), found, tiebreak)

    def _reviewed(self, state: Chain, x: Array, scores: Array) -> tuple[Array, ...]:
        return x, state.best_x.astype(jnp.int8), chain.best_score(state)

    def _host_rounds(self) -> int:
        return math.ceil(BPSO.particles / self.particles)  # as many positions as the classic swarm


class GradientGuidedSearch(GuidedSearch):
    """The same search with gradients, for a JAX objective. 0 `particles` means the default."""

    _improves_for_ever = True

    def step(self, state: Chain, key: Array, evaluator: Evaluator) -> tuple[Chain, Evaluated]:
        gradient = gradient_of(evaluator.problem, evaluator.shape)

        def with_gradient(state: Chain) -> Chain:
            assert gradient is not None
            _, grad = gradient.at(state.x.astype(jnp.float32), state.seed)
            return chain.with_gradient(state, self.blocks, grad)

        def one(number: Array, carry: tuple[Chain, Evaluated]) -> tuple[Chain, Evaluated]:
            before, count = carry[0], jnp.asarray(carry[1].evaluations) + self.particles
            found = evaluator(jax.random.fold_in(key, number), self.ask(before, key)[0])
            after = self.tell(before, found.positions, found.cost, found.violation, found.tiebreak)
            if gradient is not None:
                moved = (after.x != before.x).any()
                after = lax.cond(moved, with_gradient, lambda same: same, after)
                count += moved.astype(jnp.int32)
            return after, found._replace(evaluations=count)

        x = jnp.zeros((self.particles, len(state.x)), bool)
        values = jnp.zeros(self.particles, float)
        rounds = jnp.where(state.round == 0, jnp.int32(1), _ROUNDS)  # the first has the `start`
        nothing = Evaluated(x, values, values, values, jnp.int32(0))
        return lax.fori_loop(jnp.int32(0), rounds, one, (state, nothing))

    def _fitted_to(self, problem: Search, starts: int) -> "GradientGuidedSearch":
        return GradientGuidedSearch(self.blocks, self.particles or max(_CANDIDATES, starts))

    def _evaluations_next(self, state: Chain, last: Array) -> Array:
        return jnp.int32(_ROUNDS * (self.particles + 1))

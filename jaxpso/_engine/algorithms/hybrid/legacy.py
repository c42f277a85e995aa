"""The default method of `minimize_numpy` in release 0.2, kept so that its checkpoints resume.

It runs the annealing chains by `ask` and `tell`, in cycles that double in length.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpso._engine.algorithms import equations
from jaxpso._engine.algorithms.bpso import BPSO
from jaxpso._engine.algorithms.hybrid import annealing
from jaxpso._engine.algorithms.hybrid.algorithm import Hybrid
from jaxpso._engine.algorithms.hybrid.state import HybridState
from jaxpso._engine.core import random, score

_FIRST_CYCLE = 8  # rounds of ask and tell


def _cycle(rounds: Array) -> tuple[annealing.Cycle, Array]:
    """Where a round stands in its cooling cycle, and whether it is that cycle's last.

    Round 0 evaluates the start. Lengths are powers of two, so a cycle's is its count's highest bit.
    """
    count = jnp.maximum(rounds, 1) - 1 + _FIRST_CYCLE
    length = 1 << (31 - lax.clz(count))
    progress = count.astype(float) / length.astype(float) - 1
    cycle = annealing.Cycle(progress, length.astype(float), jnp.bool_(False))
    return cycle, count + 1 == 2 * length


class AnnealedChains(Hybrid):
    """The default method without its gradient search, for the loop on the host."""

    def _moves(self, state: HybridState) -> tuple[Array, ...]:
        keys = random.stream(state.seed, state.iteration, random.MOVE)
        return annealing.proposed(state.particles, keys, _cycle(state.iteration)[0], self.pulls)

    def ask(self, state: HybridState, key: Array) -> tuple[Array, HybridState]:
        flat = jnp.where(state.iteration > 0, self._moves(state)[0], state.particles.position)
        return flat.reshape(-1, *state.best_position.shape), state

    def tell(
        self,
        state: HybridState,
        positions: Array,
        cost: Array,
        violation: ArrayLike,
        tiebreak: ArrayLike = 0.0,
    ) -> HybridState:
        (cycle, last), scores = _cycle(state.iteration), score.pack(cost, violation, tiebreak)
        flat, kinds = positions.reshape(len(positions), -1), self._moves(state)[1]
        keys = random.stream(state.seed, state.iteration, random.IMPROVE)
        swarm = annealing.updated(state.particles, keys, cycle, kinds, flat, scores)
        keys = random.stream(state.seed, state.iteration, random.START)
        swarm = lax.cond(
            last, lambda: annealing.restarted(swarm, keys, 2 * cycle.steps), lambda: swarm
        )
        winner = score.first(scores)
        best: Any = equations.offer_best(state, positions[winner], scores[winner])  # type: ignore[arg-type]
        return best._replace(particles=swarm, iteration=state.iteration + 1)

    def _fits_kernel(self) -> bool:
        return True

    def _host_rounds(self) -> int:
        return math.ceil(BPSO.particles / self.particles)  # as many positions as the classic swarm

"""The hybrid behind the interface of an algorithm.

`step` is the whole method. `ask` and `tell` have no objective to take a gradient of, so they move
only the annealed particles, in cooling cycles that double in length.
"""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpso._engine.algorithms import equations
from jaxpso._engine.algorithms.bpso import BPSO
from jaxpso._engine.algorithms.evaluator import Evaluated, Evaluator
from jaxpso._engine.algorithms.hybrid import clock, iteration, particles, schedule
from jaxpso._engine.algorithms.hybrid.state import HybridState
from jaxpso._engine.algorithms.interface import Algorithm
from jaxpso._engine.core import random, score
from jaxpso._engine.core.pytrees import Keyed
from jaxpso._engine.problem import hooks
from jaxpso._engine.problem.search import Search
from jaxpso._engine.problem.tracing import Traced
from jaxpso._engine.xla.kernels import kernel

_PARTICLES = 16  # one vector of float32 on a wide processor
# Few long chains: within 5,000 evaluations, 4 beat the classic swarm where 16 only matched it.
_PARTICLES_WITHOUT_GRADIENT = 4
_MOST_STEPS = 4
_STEP_WORK = 2**15  # about 50 us for all the particles
_FIRST_CYCLE = 8  # rounds of ask and tell


def _cycle(rounds: Array) -> tuple[particles.Cycle, Array]:
    """Where a round stands in its cooling cycle, and whether it is that cycle's last.

    Round 0 evaluates the start. Lengths are powers of two, so a cycle's is its count's highest bit.
    """
    count = jnp.maximum(rounds, 1) - 1 + _FIRST_CYCLE
    length = 1 << (31 - lax.clz(count))
    progress = count.astype(float) / length.astype(float) - 1
    cycle = particles.Cycle(progress, length.astype(float), jnp.bool_(False))
    return cycle, count + 1 == 2 * length


@dataclasses.dataclass(frozen=True)
class Hybrid(Algorithm, Keyed):
    """The settings of the default method.

    Attributes:
        particles: 0 for the default.
        gradient, pulls: switches, to measure what each part gives.
        steps: of the scout in an iteration. The particles take twice as many.
    """

    particles: int = 0
    gradient: bool = True
    pulls: bool = True
    steps: int = 1

    _improves_for_ever = True
    _suits_tiles = False  # runs side by side would each pay for the searches of all the others
    _pacer = staticmethod(clock.pacer)

    def init(self, key: Array, shape: tuple[int, ...]) -> HybridState:
        return self._first_state(key, Search(), shape, None)

    def step(
        self, state: HybridState, key: Array, evaluator: Evaluator
    ) -> tuple[HybridState, Evaluated]:
        settings = self.gradient, self.pulls, self.steps
        state, count = iteration.Stepper(evaluator.problem, evaluator.shape, *settings)(state)
        positions = state.particles.position.reshape(-1, *evaluator.shape)
        cost, violation, tiebreak = score.values(state.particles.score)
        return state, Evaluated(positions, cost, violation, tiebreak, count)

    def _moves(self, state: HybridState) -> tuple[Array, ...]:
        keys = random.stream(state.seed, state.iteration, random.MOVE)
        return particles.proposed(state.particles, keys, _cycle(state.iteration)[0], self.pulls)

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
        swarm = particles.judged(state.particles, keys, cycle, kinds, flat, scores)
        keys = random.stream(state.seed, state.iteration, random.START)
        swarm = lax.cond(
            last, lambda: particles.restarted(swarm, keys, 2 * cycle.steps), lambda: swarm
        )
        winner = score.first(scores)
        best: Any = equations.offer_best(state, positions[winner], scores[winner])  # type: ignore[arg-type]
        return best._replace(particles=swarm, iteration=state.iteration + 1)

    def _for_ask_and_tell(self, starts: int) -> Self:
        count = self.particles or max(_PARTICLES_WITHOUT_GRADIENT, starts)
        return dataclasses.replace(self, particles=count)

    @classmethod
    def _register_pytree(cls) -> None:
        jax.tree_util.register_static(cls)

    @property
    def key(self) -> str:
        return repr(self)

    def _result_name(self) -> str:
        return "hybrid"

    def _batch_size(self) -> int:
        return self.particles

    def _described(self) -> dict[str, Any]:
        return {"particles": self.particles}

    def _fitted_to(self, problem: Search, starts: int) -> Self:
        work = problem.traits.work if isinstance(problem, Traced) else math.inf
        steps = min(_MOST_STEPS, max(1, _STEP_WORK / max(work, 1)))  # more where they are cheap
        count = self.particles or max(_PARTICLES, starts)
        return dataclasses.replace(self, particles=count, steps=int(steps))

    def _first_state(
        self, key: Array, problem: Search, shape: tuple[int, ...], start: Array | None
    ) -> HybridState:
        swarm = BPSO(self.particles).init(key, shape)
        position = hooks.first_positions(problem, swarm.seed, swarm.position, start)
        return kernel(iteration.at_rest)(position, swarm.seed)  # one kernel compiles quickest

    def _reviewed(self, state: HybridState, x: Array, scores: Array) -> tuple[Array, ...]:
        return state.particles.position, state.best_position, state.best_score

    def _evaluations_next(self, state: HybridState, last: Array) -> Array:
        annealing = schedule.anneals(state.schedule.mode)
        return jnp.where(annealing, jnp.int32(2 * self.particles), 3) * self.steps

    def _fits_kernel(self) -> bool:
        return True

    def _host_rounds(self) -> int:
        return math.ceil(BPSO.particles / self.particles)  # as many positions as the classic swarm

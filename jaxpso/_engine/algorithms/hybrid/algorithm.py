"""The default method as an `Algorithm`. `api/methods.py` chooses among it and its variants."""

import dataclasses
import math
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxpso._engine.algorithms.bpso import BPSO
from jaxpso._engine.algorithms.evaluator import Evaluated, Evaluator
from jaxpso._engine.algorithms.hybrid import iteration, schedule, timing
from jaxpso._engine.algorithms.hybrid.state import HybridState
from jaxpso._engine.algorithms.interface import StaticAlgorithm
from jaxpso._engine.core import score
from jaxpso._engine.problem import hooks
from jaxpso._engine.problem.search import Search
from jaxpso._engine.problem.tracing import Traced
from jaxpso._engine.xla.kernels import kernel

_PARTICLES = 16  # one vector of float32 on a wide processor
_MOST_STEPS = 4
_STEP_WORK = 2**15  # limits the steps of an iteration to about 50 us for all the chains


@dataclasses.dataclass(frozen=True)
class Hybrid(StaticAlgorithm):
    """The settings of the default method.

    Attributes:
        particles: the number of annealing chains; 0 chooses it automatically.
        gradient, pulls: False switches that part off, so that benchmarks can measure its effect.
        steps: gradient steps in an iteration, or half the annealing steps; 0 chooses automatically.
    """

    particles: int = 0
    gradient: bool = True
    pulls: bool = True
    steps: int = 0

    name = "hybrid"
    _improves_for_ever = True
    _call_planner = staticmethod(timing.call_planner)

    def step(
        self, state: HybridState, key: Array, evaluator: Evaluator
    ) -> tuple[HybridState, Evaluated]:
        settings = self.gradient, self.pulls, self.steps
        state, count = iteration.Stepper(evaluator.problem, evaluator.shape, *settings)(state)
        positions = state.particles.position.reshape(-1, *evaluator.shape)
        cost, violation, tiebreak = score.values(state.particles.score)
        return state, Evaluated(positions, cost, violation, tiebreak, count)

    def _described(self) -> dict[str, Any]:
        return {"particles": self.particles}

    def _fitted_to(self, problem: Search, starts: int) -> Self:
        work = problem.traits.work if isinstance(problem, Traced) else math.inf
        steps = min(_MOST_STEPS, max(1, _STEP_WORK / max(work, 1)))  # more for a cheap objective
        count = self.particles or max(_PARTICLES, starts)
        return dataclasses.replace(self, particles=count, steps=self.steps or int(steps))

    def _first_state(
        self, key: Array, problem: Search, shape: tuple[int, ...], start: Array | None
    ) -> HybridState:
        swarm = BPSO(self.particles).init(key, shape)
        position = hooks.first_positions(problem, swarm.seed, swarm.position, start)
        return kernel(iteration.first_state)(position, swarm.seed)  # one kernel compiles quickest

    def _reviewed(self, state: HybridState, x: Array, scores: Array) -> tuple[Array, ...]:
        return state.particles.position, state.best_position, state.best_score

    def _evaluations_next(self, state: HybridState, last: Array) -> Array:
        annealing = schedule.anneals(state.schedule.mode)
        return jnp.where(annealing, jnp.int32(2 * self.particles), 3) * self.steps

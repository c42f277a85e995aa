"""One run's iterations, taken from Python so that the objective may be any function.

The steps run under x64, so that they rank float64 costs. None of the user's code runs inside them.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._engine.algorithms import equations, schedules
from jaxpso._engine.algorithms.bpso import BPSO
from jaxpso._engine.algorithms.hybrid import particles
from jaxpso._engine.algorithms.hybrid.state import Hybrid
from jaxpso._engine.core import random, score
from jaxpso._engine.core.state import State
from jaxpso._engine.loop import loop
from jaxpso._engine.loop.loop import Carry, Layout, Task
from jaxpso._engine.loop.result import Result
from jaxpso._engine.problem import hooks
from jaxpso._engine.run.python_objective import Evaluator
from jaxpso._errors import InputError

# Few long chains: within 5,000 evaluations, 4 beat the classic swarm where 16 only matched it.
HYBRID_PARTICLES = 4
_FIRST_CYCLE = 8  # steps; each cooling cycle is twice as long as the last

_begin = jax.jit(loop.begin, static_argnums=1)
_conclude = jax.jit(loop.conclude)
_report = jax.jit(loop.report)


def _only(tile: Any) -> Any:
    return jax.tree.map(lambda rows: rows[0], tile)


class _Repair:
    """The user's repair of a swarm's positions, in JAX if that can be done."""

    def __init__(self, repair: Any) -> None:
        def refine(seed: Array, step: Array, position: Array, classic: State | None) -> Array:
            if classic is not None:  # a repair may look at the velocities
                return hooks.refine(repair, "repair", _only(classic), position)
            keys = random.stream(seed, step, random.REPAIR)
            return hooks.call(repair, "repair", keys, position, position)

        self.repair = repair
        self.compiled: Any = jax.jit(refine)

    def __call__(
        self, seed: Any, step: Any, position: np.ndarray, classic: Any = None
    ) -> np.ndarray:
        if self.repair is None:
            return position
        if self.compiled is not None:
            try:
                return np.asarray(self.compiled(seed, step, position, jax.device_get(classic)))
            except Exception:  # plain Python or NumPy; a real fault shows again below
                self.compiled = None
        keys = random.jax_keys(random.stream(seed, jnp.asarray(step), random.REPAIR), len(position))
        rows = list(map(self.repair, keys, position.astype(np.int64)))
        for row in rows:
            if np.shape(row) != position.shape[1:]:
                got = type(row).__name__ if row is None else f"shape {np.shape(row)}"
                raise InputError(
                    f"repair must return one position of shape {position.shape[1:]}, not {got}"
                )
        return (np.array(rows) != 0).astype(np.int8)


def _cycle(step: Any) -> tuple[particles.Cycle, Array]:
    """Where a step stands in its cooling cycle, and whether it is that cycle's last.

    Step 0 evaluates the start. Lengths are powers of two, so a cycle's is its count's highest bit.
    """
    count = jnp.maximum(step, 1) - 1 + _FIRST_CYCLE
    length = 1 << (31 - lax.clz(count))
    progress = count.astype(float) / length.astype(float) - 1
    return particles.Cycle(
        progress, length.astype(float), jnp.bool_(False)
    ), count + 1 == 2 * length


@jax.jit
def _proposed(state: Any, step: Array) -> tuple[Array, Array]:
    state = _only(state)
    keys, swarm = random.stream(state.seed, step, random.MOVE), state.particles
    position, kind, _ = particles.proposed(swarm, keys, _cycle(step)[0], pulls=True)
    return jnp.where(step > 0, position, swarm.position), kind


@jax.jit
def _judged(state: Any, step: Array, kind: Array, position: Array, values: Array) -> Any:
    state, (cycle, last), scores = _only(state), _cycle(step), score.pack(*values)
    keys = random.stream(state.seed, step, random.IMPROVE)
    swarm = particles.judged(state.particles, keys, cycle, kind, position, scores)
    keys = random.stream(state.seed, step, random.START)
    swarm = lax.cond(last, lambda: particles.restarted(swarm, keys, 2 * cycle.steps), lambda: swarm)
    winner = score.first(scores)
    best = position[winner].reshape(state.best_position.shape)
    state = equations.offer_best(state._replace(particles=swarm), best, scores[winner])
    return jax.tree.map(lambda leaf: leaf[None], state)


@jax.jit
def _ended(task: Task, carry: Carry, state: Any) -> Carry:
    state, running = loop._settled(task, carry.state, state._replace(iteration=state.iteration + 1))
    history = loop._recorded(task, carry, state, state.particles.position)
    return carry._replace(state=state, history=history, running=running)


class Steps:
    """Begins, advances and reports a tile of one run."""

    def __init__(self, task: Task, layout: Layout, repair: Any, evaluate: Evaluator) -> None:
        self._task, self._layout = task, layout
        self._repair, self._evaluate = _Repair(repair), evaluate

    def _wide(self, step: Callable[..., Any], *inputs: Any) -> Any:
        cpu = self._layout.devices.members[0]
        with jax.enable_x64(True), jax.disable_jit(False), jax.default_device(cpu):
            return step(*inputs)

    def _task_at(self, moves: range = range(0)) -> Task:
        return self._task._replace(swarm=schedules.window(self._task.swarm, moves))

    def begin(self, key: Array, run: int) -> Carry:
        return self._wide(_begin, self._task_at(), self._layout, key, np.int32(run))

    def report(self, carry: Carry) -> Result:
        return jax.tree.map(np.array, self._wide(_report, self._task_at(), carry))

    def iterate(self, carry: Carry) -> Carry:
        seed, move = np.asarray(carry.state.seed)[0], np.asarray(carry.state.iteration)[0]
        if isinstance(self._task.swarm, Hybrid):
            return self._anneal(carry, seed, int(move))
        state = carry.state
        position = self._repair(seed, move, np.asarray(state.position)[0], state)
        found = tuple(self._evaluate(position)[:, None])
        task = self._task_at(range(move, min(move + 1, int(self._task.iterations))))
        return self._wide(_conclude, task, carry, state, position[None], found)

    def _anneal(self, carry: Carry, seed: np.ndarray, move: int) -> Carry:
        """The hybrid's particles, for about as many evaluations as a classic iteration takes.

        There is no gradient here, and so no scout.
        """
        count, state = math.ceil(BPSO.particles / self._task.swarm.particles), carry.state
        for step in np.arange(max(0, (move - 1) * count + 1), move * count + 1, dtype=np.int32):
            flat, kind = self._wide(_proposed, state, step)
            position = self._repair(seed, step, np.asarray(flat).reshape(-1, *self._layout.shape))
            cost, violation, _ = values = self._evaluate(position)
            state = self._wide(_judged, state, step, kind, position.reshape(flat.shape), values)
            if self._evaluate.cut_short or ((cost <= self._task.target) & (violation <= 0)).any():
                break
        return self._wide(_ended, self._task, carry, state)

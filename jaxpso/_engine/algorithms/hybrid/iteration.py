"""An iteration of the hybrid on a JAX objective, by the search whose cooling cycle it is."""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxpso._engine.algorithms.hybrid import particles, schedule, scout, slopes
from jaxpso._engine.algorithms.hybrid.schedule import PARTICLES, POLISH, SCOUT, SCOUT_WITH_MEMORY
from jaxpso._engine.algorithms.hybrid.state import HybridState, Particles, Scout
from jaxpso._engine.core import random, score
from jaxpso._engine.core.score import select
from jaxpso._engine.problem import hooks
from jaxpso._engine.problem.search import Search
from jaxpso._engine.xla.kernels import kernel

Found = tuple[Array, Array]  # a flat position and its score


def at_rest(position: Array, seed: Array) -> HybridState:
    flat, zero = position.reshape(len(position), -1), jnp.int32(0)
    return HybridState(
        seed=seed,
        iteration=zero,
        best_position=position[0],
        best_score=score.blank(),
        improved_at=zero,
        particles=particles.first(flat),
        scout=scout.first(flat[0], random.stream(seed, zero, random.MERGE_BEST)),
        schedule=schedule.first(),
    )


def _keys(state: HybridState, step: Array, use: int) -> Array:
    return random.stream(state.seed + step.astype(jnp.uint32), state.iteration, use)


def _better(new: Found, old: Found) -> Found:
    kept = score.better(old[1], new[1])
    return jnp.where(kept, old[0], new[0]), jnp.where(kept, old[1], new[1])


def _nothing(state: HybridState) -> Found:
    return state.best_position.ravel(), score.blank()


@dataclasses.dataclass
class Stepper:
    """Takes runs on `problem` one iteration further. For use within one trace."""

    problem: Search
    shape: tuple[int, ...]
    gradient: bool
    pulls: bool
    steps: int

    def __post_init__(self) -> None:
        bits = math.prod(self.shape)
        self.slopes = slopes.slopes_of(self.problem, self.shape, bits) if self.gradient else None

    def __call__(self, state: HybridState) -> tuple[HybridState, Array]:
        """The next state, and the evaluations that it took."""
        if self.slopes is None:
            swarm, guide, found, count = self._anneal(state)
        else:
            explore = functools.partial(self._explore, self.slopes)
            annealing = schedule.anneals(state.schedule.mode)
            swarm, guide, found, count = lax.cond(annealing, self._anneal, explore, state)
        return kernel(self._concluded)(state._replace(particles=swarm, scout=guide), found), count

    def _hooked(self, name: str, keys: Array, *flat: Array) -> Array:
        """The problem's hook of that name, if it has one, applied to flat positions."""
        if not hooks.has(self.problem, name):
            return flat[0]
        shaped = [x.reshape(-1, *self.shape) for x in flat]
        hooked = hooks.call(getattr(self.problem, name), name, keys, shaped[0], *shaped)
        return hooked.reshape(flat[0].shape)

    def _anneal(self, state: HybridState) -> tuple[Particles, Scout, Found, Array]:
        """The particles' iteration. A run's first one only evaluates them."""
        steps, begun, pulls = 2 * self.steps, state.iteration > 0, self.pulls

        def cycle(step: Array) -> particles.Cycle:
            length = state.schedule.length.astype(float) * steps
            progress = schedule.progress(state.schedule) + step.astype(float) / length
            return particles.Cycle(progress, length, state.schedule.mode == POLISH)

        def propose(step: Array, swarm: Particles) -> tuple[Array, ...]:
            keys = _keys(state, step, random.MOVE)
            x, kind, source = particles.proposed(swarm, keys, cycle(step), pulls)
            return jnp.where(begun, x, swarm.position), kind, source

        def judge(step: Array, swarm: Particles, found: Found, *moves: Any) -> Any:
            kind, x, values = moves
            scores, keys = score.pack(*values), _keys(state, step, random.IMPROVE)
            winner = score.first(scores)
            found = _better((x[winner], scores[winner]), found)
            return particles.judged(swarm, keys, cycle(step), kind, x, scores), found

        def one(step: Array, carry: tuple[Particles, Found]) -> tuple[Particles, Found]:
            keys = functools.partial(_keys, state, step)
            x, kind, source = kernel(propose)(step, carry[0])
            if hooks.has(self.problem, "merge"):
                merged = self._hooked("merge", keys(random.MERGE), x, source)
                x = select(begun & (kind == particles.PULL), merged, x)
            x = self._hooked("repair", keys(random.REPAIR), x)
            values = slopes.values(self.problem, self.shape, x, keys(random.NOISE))
            return kernel(judge)(step, *carry, kind, x, values)

        count = jnp.where(begun, jnp.int32(steps), 1)
        swarm, found = lax.fori_loop(jnp.int32(0), count, one, (state.particles, _nothing(state)))
        return swarm, state.scout, found, count * len(swarm.position)

    def _explore(
        self, gradient: slopes.Slopes, state: HybridState
    ) -> tuple[Particles, Scout, Found, Array]:
        """The scout's iteration."""

        def move(step: Array, guide: Scout, found: Found, count: Array, *seen: Any) -> Any:
            here, slope = seen
            count += 2 + scout.is_careful(guide).astype(jnp.int32)  # one is for the gradient
            keys, repaired = _keys(state, step, random.MOVE), hooks.has(self.problem, "repair")
            x, value = here[0], here[1][: score.TIEBREAK]
            guide = scout.moved(guide, keys, state.schedule, x, value, slope, repaired)
            return guide, _better(here, found), count

        def one(step: Array, carry: tuple[Scout, Found, Array]) -> tuple[Scout, Found, Array]:
            guide, noise = carry[0], _keys(state, step, random.NOISE)
            x = self._hooked("repair", _keys(state, step, random.REPAIR), guide.position[None])
            near, slope = gradient.at(scout.probe(guide, x[0]), noise)
            exact = lax.cond(
                scout.is_careful(guide),
                lambda: score.pack(*slopes.values(self.problem, self.shape, x, noise))[0],
                lambda: near,
            )
            return kernel(move)(step, *carry, (x[0], exact), slope)

        start = state.scout, _nothing(state), jnp.int32(0)
        guide, found, count = lax.fori_loop(jnp.int32(0), jnp.int32(self.steps), one, start)
        return state.particles, guide, found, count

    def _concluded(self, state: HybridState, found: Found) -> HybridState:
        position, best = _better(found, (state.best_position.ravel(), state.best_score))
        improved = score.better(found[1], state.best_score)
        state = state._replace(
            iteration=state.iteration + 1,
            best_position=position.reshape(self.shape),
            best_score=best,
            improved_at=jnp.where(improved, state.iteration, state.improved_at),
            schedule=schedule.noted(state.schedule, found[1]),
        )
        ended = state.schedule.step >= state.schedule.length
        return lax.cond(ended, self._next_cycle, lambda state: state, state)

    def _next_cycle(self, state: HybridState) -> HybridState:
        last_mode = PARTICLES
        if self.slopes is not None:
            last_mode = SCOUT_WITH_MEMORY if self.slopes.of_violation else SCOUT
        improved = state.improved_at >= state.iteration - state.schedule.length
        cycle = schedule.following(state.schedule, last_mode + 1, improved)
        keys = random.stream(state.seed, state.iteration, random.START)
        steps = cycle.length.astype(float) * 2 * self.steps
        swarm, polish = particles.restarted(state.particles, keys, steps), cycle.mode == POLISH
        swarm = swarm._replace(
            position=jnp.where(polish, state.best_position.reshape(1, -1), swarm.position),
            score=jnp.where(polish, state.best_score[None], swarm.score),
        )
        return state._replace(particles=swarm, schedule=cycle)

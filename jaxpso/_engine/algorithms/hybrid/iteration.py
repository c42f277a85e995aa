"""One iteration of the default method: annealing or gradient steps, as the schedule says."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxpso._engine.algorithms.gradients import Gradient, gradient_of
from jaxpso._engine.algorithms.hybrid import annealing, gradient_search, schedule
from jaxpso._engine.algorithms.hybrid.schedule import POLISH
from jaxpso._engine.algorithms.hybrid.state import GradientSearch, HybridState, Particles
from jaxpso._engine.core import random, score
from jaxpso._engine.core.score import select
from jaxpso._engine.problem import hooks
from jaxpso._engine.problem.search import Search
from jaxpso._engine.xla.kernels import kernel

Found = tuple[Array, Array]  # a flat position and its score


def first_state(position: Array, seed: Array) -> HybridState:
    flat, zero = position.reshape(len(position), -1), jnp.int32(0)
    return HybridState(
        seed=seed,
        iteration=zero,
        best_position=position[0],
        best_score=score.blank(),
        improved_at=zero,
        particles=annealing.first(flat),
        search=gradient_search.first(flat[0], random.stream(seed, zero, random.MERGE_BEST)),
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
    """Advances a run on `problem` by one iteration. An instance is valid within one trace."""

    problem: Search
    shape: tuple[int, ...]
    gradient: bool
    pulls: bool
    steps: int

    def __post_init__(self) -> None:
        self.grad = gradient_of(self.problem, self.shape) if self.gradient else None

    def __call__(self, state: HybridState) -> tuple[HybridState, Array]:
        """Return the next state, and the number of evaluations that it took."""
        if self.grad is None:
            swarm, search, found, count = self._anneal(state)
        else:
            follow = functools.partial(self._follow_gradient, self.grad)
            anneals = schedule.anneals(state.schedule.mode)
            swarm, search, found, count = lax.cond(anneals, self._anneal, follow, state)
        return kernel(self._finished)(state._replace(particles=swarm, search=search), found), count

    def _hooked(self, name: str, keys: Array, *flat: Array) -> Array:
        """Apply the problem's hook of that name to flat positions, if the problem has the hook."""
        if not hooks.has(self.problem, name):
            return flat[0]
        shaped = [x.reshape(-1, *self.shape) for x in flat]
        hooked = hooks.call(getattr(self.problem, name), name, keys, shaped[0], *shaped)
        return hooked.reshape(flat[0].shape)

    def _anneal(self, state: HybridState) -> tuple[Particles, GradientSearch, Found, Array]:
        """Make an iteration of annealing. A run's first iteration only evaluates the start."""
        steps, begun, pulls = 2 * self.steps, state.iteration > 0, self.pulls

        def cycle(step: Array) -> annealing.Cycle:
            length = state.schedule.length.astype(float) * steps
            progress = schedule.progress(state.schedule) + step.astype(float) / length
            return annealing.Cycle(progress, length, state.schedule.mode == POLISH)

        def propose(step: Array, swarm: Particles) -> tuple[Array, ...]:
            keys = _keys(state, step, random.MOVE)
            x, kind, source = annealing.proposed(swarm, keys, cycle(step), pulls)
            return jnp.where(begun, x, swarm.position), kind, source

        def update(step: Array, swarm: Particles, found: Found, *moves: Any) -> Any:
            kind, x, values = moves
            scores, keys = score.pack(*values), _keys(state, step, random.IMPROVE)
            winner = score.first(scores)
            found = _better((x[winner], scores[winner]), found)
            return annealing.updated(swarm, keys, cycle(step), kind, x, scores), found

        def one(step: Array, carry: tuple[Particles, Found]) -> tuple[Particles, Found]:
            keys = functools.partial(_keys, state, step)
            x, kind, source = kernel(propose)(step, carry[0])
            if hooks.has(self.problem, "merge"):
                merged = self._hooked("merge", keys(random.MERGE), x, source)
                x = select(begun & (kind == annealing.PULL), merged, x)
            x = self._hooked("repair", keys(random.REPAIR), x)
            values = hooks.evaluate(self.problem, x.reshape(-1, *self.shape), keys(random.NOISE))
            return kernel(update)(step, *carry, kind, x, values)

        count = jnp.where(begun, jnp.int32(steps), 1)
        swarm, found = lax.fori_loop(jnp.int32(0), count, one, (state.particles, _nothing(state)))
        return swarm, state.search, found, count * len(swarm.position)

    def _follow_gradient(
        self, gradient: Gradient, state: HybridState
    ) -> tuple[Particles, GradientSearch, Found, Array]:
        """Make an iteration of the gradient search."""

        def move(
            step: Array, search: GradientSearch, found: Found, count: Array, *seen: Any
        ) -> Any:
            here, grad = seen
            count += 2 + gradient_search.is_one_sided(search).astype(
                jnp.int32
            )  # one is for the gradient
            keys, repaired = _keys(state, step, random.MOVE), hooks.has(self.problem, "repair")
            x, value = here[0], here[1][: score.TIEBREAK]
            search = gradient_search.moved(search, keys, state.schedule, x, value, grad, repaired)
            return search, _better(here, found), count

        def one(
            step: Array, carry: tuple[GradientSearch, Found, Array]
        ) -> tuple[GradientSearch, Found, Array]:
            search, noise = carry[0], _keys(state, step, random.NOISE)
            x = self._hooked("repair", _keys(state, step, random.REPAIR), search.position[None])
            near, grad = gradient.at(gradient_search.gradient_point(search, x[0]), noise)
            exact = lax.cond(
                gradient_search.is_one_sided(search),
                lambda: score.pack(*hooks.evaluate(self.problem, x.reshape(1, *self.shape), noise))[
                    0
                ],
                lambda: near,
            )
            return kernel(move)(step, *carry, (x[0], exact), grad)

        start = state.search, _nothing(state), jnp.int32(0)
        search, found, count = lax.fori_loop(jnp.int32(0), jnp.int32(self.steps), one, start)
        return state.particles, search, found, count

    def _finished(self, state: HybridState, found: Found) -> HybridState:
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
        # The third mode averages the violation's gradient, so it needs one.
        modes = 1 if self.grad is None else 3 if self.grad.of_violation else 2
        improved = state.improved_at >= state.iteration - state.schedule.length
        cycle = schedule.following(state.schedule, modes, improved)
        keys = random.stream(state.seed, state.iteration, random.START)
        steps = cycle.length.astype(float) * 2 * self.steps
        swarm, polish = annealing.restarted(state.particles, keys, steps), cycle.mode == POLISH
        swarm = swarm._replace(
            position=jnp.where(polish, state.best_position.reshape(1, -1), swarm.position),
            score=jnp.where(polish, state.best_score[None], swarm.score),
        )
        return state._replace(particles=swarm, schedule=cycle)

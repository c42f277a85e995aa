"""The public steps. All are pure, so `jit`, `vmap` and `scan` apply to them."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpso._engine.algorithms import equations, schedules
from jaxpso._engine.algorithms.bpso import BPSO, checked_swarm
from jaxpso._engine.core import random, score, validate
from jaxpso._engine.core.state import State
from jaxpso._engine.problem import hooks
from jaxpso._engine.problem.base import Problem
from jaxpso._engine.problem.search import Objective, as_search
from jaxpso._errors import InputError


def first_positions(
    particles: int, problem: Any, shape: tuple[int, ...], seed: Array, start: Any
) -> Array:
    zero = jnp.int32(0)
    size = (particles, *shape)
    position = random.bits(random.stream(seed, zero, random.START), size).astype(jnp.int8)
    if hooks.has(problem, "init"):
        keys = random.stream(seed, zero, random.INIT)
        position = hooks.call(problem.init, "init", keys, position, extra=particles)
    if start is not None:
        position = position.at[: len(start)].set(start)
    return position


def fresh(swarm: BPSO, problem: Any, shape: tuple[int, ...], key: Array, start: Any) -> State:
    """`init` for arguments that are already checked."""
    seed, zero = random.seed_of(key), jnp.int32(0)
    position = first_positions(swarm.particles, problem, shape, seed, start)
    return State(
        seed=seed,
        iteration=zero,
        position=position,
        velocity=jnp.zeros(position.shape, jnp.float32),
        personal_position=position,
        personal_score=score.blank(swarm.particles),
        best_position=position[0],
        best_score=score.blank(),
        improved_at=zero,
        penalty=jnp.asarray(swarm.penalty, float),
        streak=zero,
    )


def init(
    swarm: BPSO,
    problem: Problem | int | tuple[int, ...],
    key: Array | int,
    start: ArrayLike | None = None,
) -> State:
    """Make a swarm at rest, on random bits or those of the problem's `init`, not yet evaluated.

    Run i of `minimize(..., key, swarm=swarm)` starts from `init(..., jax.random.fold_in(key, i))`.

    Args:
        swarm: its settings.
        problem: a `Problem`, or just the shape of a position.
        key: a JAX key or an integer seed.
        start: one position or several, for the first particles.

    Returns:
        The state before the first step.

    Examples:
        >>> init(BPSO(particles=5), (8,), jax.random.key(0)).position.shape
        (5, 8)
    """
    swarm = checked_swarm(swarm)
    shape = validate.bit_shape(problem.shape if hasattr(problem, "evaluate") else problem)  # type: ignore[union-attr]
    validate.size(1, swarm.particles, math.prod(shape))
    start = validate.starting_positions(start, shape, swarm.particles)
    return fresh(swarm, problem, shape, validate.typed_key(key), start)


def step(swarm: BPSO, problem: Problem | Callable[[Array], Any], state: State) -> State:
    """Repair, improve and evaluate the positions, update and merge the bests, and move.

    The first step evaluates the start, so a search of n iterations is n + 1 steps.

    Args:
        swarm: its settings.
        problem: a `Problem` or a plain objective.
        state: from `init` or the last step.

    Returns:
        The next state.

    Examples:
        >>> swarm = BPSO()
        >>> state = init(swarm, (8,), jax.random.key(0))
        >>> state = jax.lax.fori_loop(0, 30, lambda _, s: step(swarm, jnp.sum, s), state)
        >>> float(state.best_cost)
        0.0
    """
    search = as_search(problem) if hasattr(problem, "evaluate") else Objective(problem)
    state, position, _ = hooks.propose(swarm, search, state, search.initial_memory(swarm.particles))
    found = hooks.evaluate(search, state, position)
    return equations.advance(swarm, state, position, score.pack(*found), search.moves_from_sample)


def ask(state: State, repair: Callable[[Array, Array], Array] | None = None) -> Array:
    """Give the positions to evaluate next, whose costs go to `tell`.

    Args:
        state: from `init` or `tell`.
        repair: `repair(key, x)`, in JAX, is applied to each position.

    Returns:
        int8 of shape (particles, *shape).

    Examples:
        >>> ask(init(BPSO(particles=5), (8,), key=0)).shape
        (5, 8)
    """
    return hooks.refine(repair, "repair", state, state.position)


def tell(
    swarm: BPSO, state: State, position: ArrayLike, cost: ArrayLike, violation: ArrayLike = 0.0
) -> State:
    """Finish a step with costs computed elsewhere. They are ranked in JAX's precision.

    Args:
        swarm: its settings.
        state: the one that `ask` was given.
        position: what `ask` returned.
        cost: one for each particle.
        violation: one for each particle; above 0 is infeasible.

    Returns:
        The next state.

    Examples:
        >>> swarm = BPSO()
        >>> state = init(swarm, (8,), jax.random.key(0))
        >>> for _ in range(30):
        ...     x = ask(state)
        ...     state = tell(swarm, state, x, [int(row.sum()) for row in x])
        >>> float(state.best_cost)
        0.0
    """
    position = jnp.asarray(position)
    cost, violation = jnp.asarray(cost, float), jnp.asarray(violation, float)
    if position.shape != state.position.shape:
        raise InputError(
            f"tell needs the positions from ask, of shape {state.position.shape}, "
            f"not {position.shape}"
        )
    if cost.shape != (swarm.particles,) or violation.shape not in ((), cost.shape):
        got = violation.shape if cost.shape == (swarm.particles,) else cost.shape
        raise InputError(
            f"tell needs one cost and violation a particle, shape ({swarm.particles},), not {got}"
        )
    return _tell(schedules.at_move(swarm, state.iteration), state, position, cost, violation)


@jax.jit
def _tell(swarm: BPSO, state: State, position: Array, cost: Array, violation: Array) -> State:
    bits = position.astype(bool).astype(jnp.int8)
    return equations.advance(swarm, state, bits, score.pack(cost, violation))

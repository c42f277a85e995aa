"""The cooling schedule: which mode runs the next cooling cycle, and for how long.

Each cycle of a mode is twice as long as its previous one. A run therefore needs no length in
advance, and is never far from the end of a cycle. The leader is the mode with the best result at
the latest length that two modes have tried. The other modes stay a few doublings behind. That takes
little time from the leader, and lets them take over if they do better on longer cycles.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._engine.algorithms.hybrid.state import Schedule
from jaxpso._engine.core import score

# The first three modes compete: annealing, the gradient search, and the gradient search with a
# running mean of the violation's gradient. POLISH follows a gradient cycle that found a new best.
# The chains descend from that best while they improve it and `Schedule.polish_left` is positive.
ANNEAL, GRADIENT, GRADIENT_WITH_MEMORY, POLISH = range(4)

_LAG = 4  # doublings behind the leader; half as many between the two similar gradient modes
_FIRST_CYCLE = 4  # iterations of annealing
_GRADIENT_ITERATIONS = 4  # so many cost about as much as one iteration of annealing
_SHORTEST = 16  # iterations; a shorter cycle cannot show whether the gradient misleads
_POLISH_SHARE = 32  # a polish is this many times shorter than the cycle before it
_FIRST_POLISH = 64  # iterations allowed at the start; short runs need them to clear spare bits
_MOST_STRETCH = 6  # of a last cycle; with more, very short cycles would choose the leader
_DOUBLINGS = 26  # the longest cycle still fits an int32


def first() -> Schedule:
    zero = jnp.int32(0)
    return Schedule(
        mode=zero + ANNEAL,
        step=zero,
        length=zero + _SHORTEST,
        leader=zero + ANNEAL,
        polish_left=zero + _FIRST_POLISH,
        cycles=jnp.zeros(POLISH, jnp.int32),
        found=score.blank(),
        results=score.blank(_DOUBLINGS + 1, POLISH),
    )


def anneals(mode: Any) -> Any:
    """Whether the annealing chains run in this mode."""
    return (mode == ANNEAL) | (mode == POLISH)


def progress(schedule: Schedule) -> Array:
    """The share of the current cycle that is done."""
    return schedule.step.astype(float) / schedule.length.astype(float)


def noted(schedule: Schedule, found: Array) -> Schedule:
    """Advance by one iteration, whose best score was `found`."""
    counts = (schedule.step >= schedule.length // 2) & score.better(found, schedule.found)
    return schedule._replace(step=schedule.step + 1, found=jnp.where(counts, found, schedule.found))


@functools.partial(jax.jit, static_argnums=1)  # it is the same for any problem, so is traced once
def following(schedule: Schedule, modes: int, improved: Array) -> Schedule:
    """Start the next cycle in one of the first `modes`. `improved`: the last found a new best."""
    mode, index = schedule.mode, jnp.arange(POLISH, dtype=jnp.int32)
    ended = index == mode
    level = jnp.minimum(jnp.where(ended, schedule.cycles, 0).max(), _DOUBLINGS)
    row = jnp.where(ended[:, None], schedule.found, schedule.results[level])
    cycles = schedule.cycles + ended.astype(jnp.int32)
    leader = jnp.where(mode == POLISH, schedule.leader, score.first(row))
    lag = jnp.where((index == ANNEAL) | (leader == ANNEAL), jnp.int32(_LAG), _LAG // 2)
    lag = jnp.minimum(lag, cycles[leader] // 2)  # the first cycles are too short to trust
    due = (index < modes) & (cycles + lag < cycles[leader])
    chosen = jnp.where(due.any(), jnp.where(due, index, POLISH).min(), leader)
    length = _FIRST_CYCLE << jnp.minimum(cycles[chosen], _DOUBLINGS)
    length = jnp.where(chosen == ANNEAL, length, length * _GRADIENT_ITERATIONS)
    # Polishing can improve a poor answer for long, so it gets at most half the gradient's time.
    added = jnp.where(mode == ANNEAL, 0, schedule.length // (2 * _GRADIENT_ITERATIONS))
    polish_left = schedule.polish_left + jnp.where(mode == POLISH, -schedule.length, added)
    polish = improved & (mode != ANNEAL) & (polish_left > 0)
    polishing = jnp.maximum(schedule.length // _POLISH_SHARE, _SHORTEST // 2)
    levels = jnp.arange(_DOUBLINGS + 1, dtype=jnp.int32)
    return Schedule(
        mode=jnp.where(polish, POLISH, chosen),
        step=jnp.int32(0),
        length=jnp.where(polish, polishing, jnp.maximum(length, _SHORTEST)),
        leader=leader,
        polish_left=polish_left,
        cycles=cycles,
        found=score.blank(),
        results=jnp.where(levels[:, None, None] == level, row[None], schedule.results),
    )


def fitted(schedule: Schedule, left: int, planned: np.ndarray) -> Schedule:
    """Resize the leader's cycle to end after `left` iterations, if it would take much of them.

    One long cycle gives better answers than two of half the length. The estimate `left` is noisy,
    so a cycle grows to at most a multiple of its `planned` length. A run's first cycle does not
    grow, since no other mode has been tried. This runs on the host.
    """
    mode, step, length, leader = map(np.asarray, schedule[:4])
    last = (mode == leader) & (left // _MOST_STRETCH < length - step)
    longest = planned * np.where(np.asarray(schedule.cycles).any(axis=-1), _MOST_STRETCH, 1)
    end = np.minimum(step + min(max(left, 1), 2**30), np.minimum(longest, 2**31 - 1))
    length = np.where(last, end, length).astype(np.int32)
    return schedule._replace(length=length)  # type: ignore[arg-type]

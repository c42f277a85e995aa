"""Cooling cycles of doubling length, shared among the modes by their results.

Each mode's cycles are twice as long as its last, so a run needs to know neither its length nor
the time, and is never far from a finished cycle. The mode that did best on the last length that
two have tried is the leader. The others follow some doublings behind, which costs each a small
share of the leader's time and lets it take over if it does better on longer cycles.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._engine.algorithms.hybrid.state import Schedule
from jaxpso._engine.core import score

# The particles; the scout; the scout with the violation's mean slope. POLISH is no rival of
# these: the particles descend from a best that the scout has just found, for as long as that gains
# and the scout has added the time.
ANNEAL, GRADIENT, GRADIENT_WITH_MEMORY, POLISH = range(4)

_LAG = 4  # doublings; half as many between the two scouts, which differ only on longer cycles
_FIRST_CYCLE = 4  # iterations of the particles
_GRADIENT_ITERATIONS = 4  # cost about as much as one of the particles
_SHORTEST = 16  # iterations: a short run cannot yet tell whether the gradient misleads
_POLISH_SHARE = 32  # a polish has this many times fewer iterations than the scout's cycle
_FIRST_POLISH = 64  # iterations of polish: a short run needs them to drop what is redundant
_MOST_STRETCH = 6  # more would leave the choice of a leader to very short cycles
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
    """Whether a mode's cycles are the particles'."""
    return (mode == ANNEAL) | (mode == POLISH)


def progress(schedule: Schedule) -> Array:
    """The share of the current cycle that is done."""
    return schedule.step.astype(float) / schedule.length.astype(float)


def noted(schedule: Schedule, found: Array) -> Schedule:
    """After an iteration whose best score was `found`."""
    counts = (schedule.step >= schedule.length // 2) & score.better(found, schedule.found)
    return schedule._replace(step=schedule.step + 1, found=jnp.where(counts, found, schedule.found))


@functools.partial(jax.jit, static_argnums=1)  # it is the same for any problem, so is traced once
def following(schedule: Schedule, modes: int, improved: Array) -> Schedule:
    """The next cycle, of one of the first `modes`. `improved`: this one found a new best."""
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
    # A rough answer gains from polish for ever, but the scout's next cycle would gain more.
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
    """On the host, with about `left` iterations to go: if the leader's cycle takes a good part of
    them, make it the last and fit it to end then. One long cycle beats two of half the length.

    A slow moment makes `left` too low, so the cycle grows only to a multiple of its `planned`
    length. The first cannot grow at all, since no other mode has been tried.
    """
    mode, step, length, leader = map(np.asarray, schedule[:4])
    last = (mode == leader) & (left // _MOST_STRETCH < length - step)
    longest = planned * np.where(np.asarray(schedule.cycles).any(axis=-1), _MOST_STRETCH, 1)
    end = np.minimum(step + min(max(left, 1), 2**30), np.minimum(longest, 2**31 - 1))
    length = np.where(last, end, length).astype(np.int32)
    return schedule._replace(length=length)  # type: ignore[arg-type]

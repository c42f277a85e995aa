"""The annealing chains of the default method, which use only the objective's values.

Each particle is a Metropolis chain, and all share one temperature. The temperature adapts to reach
a target share of accepted uphill moves. The penalty adapts to keep half of the chains feasible.
Neither depends on the objective's units. A pull is a move that copies bits from a better position.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._engine.algorithms.hybrid.state import Particles
from jaxpso._engine.core import random, score
from jaxpso._engine.core.score import select
from jaxpso._engine.xla.kernels import fenced, reduced
from jaxpso._engine.xla.scalars import at

# The moves: flip one bit; swap a one and a zero; flip adjacent bits; flip many bits of one value;
# pull. The first four are drawn in proportion to their recent gain, plus `_BASE_SHARES`.
ONE, SWAP, RUN, MANY, PULL = range(5)
_BASE_SHARES = (0.2, 0.3, 0.03, 0.03)  # a swap that gains nothing still crosses a plateau

_HOT, _COLD = 0.2, 0.002  # the share of uphill moves accepted at the two ends of a long cycle
_LONG = 10  # steps per bit in a long cycle; a shorter cycle has less time to cool, so starts cooler
_COLD_FROM = 0.9  # the share of a cycle after which the particles pull one another
_MEMORY = 0.4  # the rate of the running means, as a share of the temperature's rate
_PENALTY_RATE = 0.05
_PENALTY_RANGE = 1e4
_RANKS = 2**24


class Cycle(NamedTuple):
    """The state of the current cooling cycle."""

    progress: Array
    steps: Array  # in the whole cycle, as a float
    polish: Array  # only descend, and leave the temperature and the personal bests alone


def first(position: Array) -> Particles:
    blank, zero = score.blank(len(position)), jnp.zeros((), float)
    return Particles(
        position=position,
        score=blank,
        personal_position=position,
        personal_score=blank,
        temperature=zero,
        penalty=zero + 1,
        change=jnp.zeros(2, float),
        gain=jnp.zeros(PULL, float),
        tries=jnp.ones(PULL, float),
    )


def restarted(swarm: Particles, keys: Array, steps: Array) -> Particles:
    """Start a cycle at the personal bests. In a long cycle, half of the chains start at random.

    Pulls make the chains alike, and reheating alone cannot separate them across high barriers.
    """
    count, bits = swarm.position.shape
    restart = (steps >= _LONG * bits) & (np.arange(count) >= count / 2)
    anywhere = random.bits(keys, (count, bits)).astype(jnp.int8)
    return swarm._replace(
        position=select(restart, anywhere, swarm.personal_position),
        score=select(restart, score.blank(count), swarm.personal_score),
    )


def _weight(swarm: Particles) -> Array:
    violation, cost = jnp.where(swarm.change > 0, swarm.change, 1)
    return swarm.penalty * cost / violation


def _scattered(x: Array, keys: Array, kind: Array, of_ones: Array, size: Array) -> Array:
    """The bits that ONE, SWAP and MANY flip: those of each value with the highest random ranks.

    Ones and zeros are drawn apart, so that sparse and dense answers get as many useful moves.
    """
    ranks = fenced((random.words(keys, (x.size,)) >> 8).astype(jnp.int32)).reshape(x.shape)
    highest = reduced(lax.max, 0, jnp.where(x == 0, ranks, 0), jnp.where(x == 1, ranks, 0))
    many = (_RANKS * (1 - 0.5 * x.shape[1] ** -size)).astype(jnp.int32)

    def lowest_flipped(value: int) -> Array:
        lowest = jnp.where(kind == MANY, jnp.minimum(highest[value], many), highest[value])
        one_sided = ((kind == ONE) | (kind == MANY)) & (of_ones == bool(value))
        return jnp.where((kind == SWAP) | one_sided, lowest, _RANKS)[:, None]

    zeros, ones = fenced((lowest_flipped(0), lowest_flipped(1)))
    return ranks >= jnp.where(x == 1, ones, zeros)


def _patterns(pool: Array, needed: Array) -> Array:
    """For each bit, hash the set of rows that differ from row 0 there. All zeros unless `needed`.

    Bits with the same hash have only been seen to change together, so a pull copies them together.
    """
    stride = -(-len(pool) // 64)  # so many rows are enough to tell patterns apart
    weights = np.random.default_rng(0).integers(2**31, size=len(pool), dtype=np.int32)

    def add(turn: Array, hashes: Array) -> Array:
        row = 1 + turn * stride
        return hashes + (at(pool, row) ^ pool[0]).astype(jnp.int32) * at(jnp.asarray(weights), row)

    turns = jnp.where(needed, jnp.int32(len(range(1, len(pool), stride))), 0)
    return lax.fori_loop(jnp.int32(0), turns, add, jnp.zeros(pool.shape[1], jnp.int32))


def proposed(swarm: Particles, keys: Array, cycle: Cycle, pulls: bool) -> tuple[Array, ...]:
    """Each particle's next position, its kind of move, and the position that a pull copies from."""
    x, keys = swarm.position, fenced(keys)
    count, bits = x.shape
    draws = fenced(random.unit(random.words(keys[::-1], (6, count))).astype(float))
    pulled, which, coin, size, where, whom = draws

    merit = swarm.gain / swarm.tries
    shares = jnp.where(merit.sum() > 0, merit / merit.sum(), 0.25) + jnp.array(_BASE_SHARES)
    bounds = jnp.cumsum(shares)
    kind = (which[:, None] * bounds[-1] > bounds[None, :-1]).sum(axis=1, dtype=jnp.int32)
    cold = cycle.progress >= _COLD_FROM
    if pulls:  # Pulls hinder exploring, so they are only for the end of a cycle, or a short one.
        kind = jnp.where((pulled < 0.5) & (cold | (cycle.steps < bits)), PULL, kind)
    kind = fenced(kind)

    # A pull copies adjacent bits or one pattern, from the best chain or from a personal best.
    pool = fenced(jnp.concatenate([x, swarm.personal_position]))
    by_pattern = (kind == PULL) & (which < 0.5)
    patterns = _patterns(pool, by_pattern.any())
    leader = score.first(swarm.score, _weight(swarm))
    row = jnp.where((coin < 0.5) & cold, count + (whom * count).astype(jnp.int32), leader)
    length = jnp.where(kind == PULL, bits ** jnp.sqrt(size), 2 * (bits / 4) ** (size * size))
    length = jnp.where((kind == PULL) | (kind == RUN), length, 0).astype(jnp.int32)
    begin = (where * bits).astype(jnp.int32)
    row, length, begin, pattern, by_pattern = fenced(
        (row, length, begin, patterns[begin], by_pattern)
    )
    source = fenced(pool.at[row].get(mode="promise_in_bounds", wrap_negative_indices=False))
    offset = jnp.arange(bits, dtype=jnp.int32)[None] - begin[:, None]
    stretch = jnp.where(offset < 0, offset + bits, offset) < length[:, None]
    group = select(by_pattern, patterns[None] == pattern[:, None], stretch)

    flipped = _scattered(x, keys, kind, coin < 0.5, size)
    flipped |= group & ((kind == RUN)[:, None] | (source != x))
    return x ^ flipped.astype(jnp.int8), kind, source


def _means(*terms: Array) -> Array:
    return jnp.stack(reduced(lax.add, 0, *(term.astype(float) for term in terms))) / len(terms[0])


def _measured(swarm: Particles, rate: Array, kind: Array, difference: Array) -> Particles:
    """Track the typical change from a small move. The first estimate may come from any move."""
    counted = jnp.isfinite(difference) & (difference != 0)
    counted &= (kind <= SWAP)[:, None] | (swarm.change == 0)[None]
    size, share = _means(*jnp.where(counted, jnp.abs(difference), 0).T, *counted.T).reshape(2, 2)
    tracked = swarm.change + _MEMORY * rate * (size - share * swarm.change)
    change = jnp.where(swarm.change > 0, tracked, size / jnp.maximum(share, 1 / len(kind)))
    unit = (swarm.change[score.COST] == 0) & (change[score.COST] > 0)  # the cost's first change
    return swarm._replace(change=change, temperature=jnp.where(unit, 0, swarm.temperature))


def _adapted(swarm: Particles, rate: Array, kind: Array, rise: Array, excess: Array) -> Particles:
    """Adapt the temperature, penalty and move shares. `excess` is chance / wanted chance - 1."""
    tried = [kind == each for each in range(PULL)]
    means = _means(
        *(jnp.where(chosen, jnp.maximum(-rise, 0), 0) for chosen in tried),
        *tried,
        jnp.where((kind <= SWAP) & (rise > 0), excess, 0),
        swarm.score[:, score.VIOLATION] > 0,
        jnp.abs(rise),
    )
    gain, tries, (too_hot, infeasible, typical) = jnp.split(means, [PULL, 2 * PULL])
    temperature = swarm.temperature * jnp.exp(-rate * jnp.minimum(too_hot, 10))
    usable = (temperature > 0) & jnp.isfinite(temperature)
    penalty = swarm.penalty * jnp.exp(_PENALTY_RATE * (infeasible - 0.5))
    penalty = jnp.clip(penalty, 1 / _PENALTY_RANGE, _PENALTY_RANGE)
    return swarm._replace(
        temperature=jnp.where(usable, temperature, typical / 30),
        penalty=jnp.where(swarm.change[score.VIOLATION] > 0, penalty, 1),
        gain=swarm.gain + _MEMORY * rate * (gain - swarm.gain),
        tries=swarm.tries + _MEMORY * rate * (tries + 1e-3 - swarm.tries),
    )


def updated(
    swarm: Particles, keys: Array, cycle: Cycle, kind: Array, position: Array, found: Array
) -> Particles:
    """Accept or reject the evaluated moves by the Metropolis rule, update the bests, and adapt."""
    count, bits = position.shape
    difference = (found - swarm.score)[:, : score.TIEBREAK]
    rate = jnp.clip(50 / cycle.steps, 0.001, 0.3)  # fast enough to follow the cycle, and no faster
    swarm = _measured(swarm, rate, kind, difference)
    rise = difference[:, score.COST] + _weight(swarm) * difference[:, score.VIOLATION]
    known = jnp.isfinite(rise)
    rise = jnp.where(known, rise, 0)
    wanted = _HOT * jnp.minimum(1, cycle.steps / (bits * _LONG)) * (_COLD / _HOT) ** cycle.progress
    # A move that is worse only in the tiebreak is accepted as often as any uphill move.
    chance = jnp.where(rise > 0, jnp.exp(-rise / swarm.temperature), wanted)
    uphill = random.unit(random.words(keys, (count,))).astype(float) < chance
    accepted = jnp.where(rise == 0, ~score.better(swarm.score, found), rise < 0)
    accepted |= known & uphill & ~cycle.polish
    kept = ~cycle.polish & ~score.better(swarm.personal_score, found)
    excess = jnp.where(cycle.polish, 0, chance / wanted - 1)
    accepted, kept, rise, excess = fenced((accepted, kept, rise, excess))
    return _adapted(swarm, rate, kind, rise, excess)._replace(
        position=select(accepted, position, swarm.position),
        score=select(accepted, found, swarm.score),
        personal_position=select(kept, position, swarm.personal_position),
        personal_score=select(kept, found, swarm.personal_score),
    )

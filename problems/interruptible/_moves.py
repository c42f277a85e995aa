"""The annealing's one move: two loads exchange their schedules in some hours.

A *round* tries one load against 32 partners at once, one in each vector lane. A partner may be a
dummy of no capacity, whose schedule lets the load add, drop, stretch or shift an interruption.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.extend import at, kernel, put, random
from jaxpso.problems.interruptible._fitness import doubled
from jaxpso.problems.interruptible._rows import ALL, ONE, Contracts, allowed, interruptions, ones

LANES = 32  # 16 take half the time on small cases, but give worse answers
_NEGATIVE = np.uint32(2**31)  # a float32's sign


class Stretch(NamedTuple):
    """Up to 32 hours of a schedule. Loads are sorted by capacity, and padded to at least 32."""

    rows: Array  # (loads,) uint32
    surplus: Array  # (hours,) int32 steps of power above the requirement


class Energy(NamedTuple):
    """The terms of the Metropolis test. An hour with surplus s adds price * (weight * |s| - s)."""

    price: Array  # (hours,) for a step of power
    weight: Array
    temperature: Array
    interruption_penalty: Array
    free: Array  # uint32: the hours that may change


def _field(word: Array, lowest: int, bits: int, count: int | None = None) -> Array:
    """Some bits of a random word, scaled to range(count) if that is given."""
    value = (word >> lowest) & np.uint32(2**bits - 1)
    return value if count is None else (value * np.uint32(count)) >> bits


def _chosen_hours(differ: Array, word: Array, hours: int) -> Array:
    """Some of the hours in which two rows differ: one, a span, a run, or several runs."""
    onwards = differ & (ALL << _field(word, 0, 8, hours))
    onwards = jnp.where(onwards == 0, differ, onwards)
    first = onwards & (~onwards + ONE)
    span = (first << (_field(word, 8, 8, hours) + ONE)) - first
    kind = _field(word, 16, 2)
    seeds = jnp.where(kind == 2, first, first | (differ & ~(differ << 1) & random.mix(word)))
    runs = ~(differ + seeds) | seeds  # a carry sweeps from each seed to the end of its run
    return differ & jnp.where(kind == 0, first, jnp.where(kind == 1, span, runs))


def _dummy_row(row: Array, word: Array) -> Array:
    shifted = jnp.where(_field(word, 20, 1) == 0, row << 1, row >> 1)
    kind = _field(word, 21, 2)
    other = jnp.where(kind == 2, shifted, ~row)
    return jnp.where(kind == 0, 0, jnp.where(kind == 1, row | shifted, other))


def _exponential(word: Array) -> Array:
    """About -log of a uniform number, read off a float32's bits."""
    uniform = ((word >> 8) | ONE).astype(jnp.int32).astype(jnp.float32)
    log2 = lax.bitcast_convert_type(uniform, jnp.int32) - np.int32((127 + 24) << 23)
    return log2.astype(jnp.float32) * np.float32(-np.log(2) / 2**23)


def _penalty_rise(old: Array, new: Array, contract: Contracts) -> Array:
    edges = contract.edges
    return doubled(interruptions(new, edges)) - doubled(interruptions(old, edges))


def metropolis(
    stretch: Stretch, contracts: Contracts, loads: int, energy: Energy, keys: Array, rounds: Array
) -> Stretch:
    """Run rounds of Metropolis trials. Each makes the best of its accepted moves, if any."""
    hours = len(stretch.surplus)
    last_first = np.int32(len(stretch.rows) - LANES)

    def draw(count: Array) -> tuple[Array, Array, Array]:
        """A round's load, the first of its partners (near it in capacity), and its salt."""
        salt = random.mix(count.astype(jnp.uint32) + keys[0], keys[1])
        load = (salt % np.uint32(loads)).astype(jnp.int32)
        first = load - _field(salt, 27, 5).astype(jnp.int32)
        return load, lax.clamp(np.int32(0), first, last_first), salt

    def proposal(salt: Array, partner: Array, row: Array, other_row: Array) -> tuple[Array, Array]:
        """The hours to change in `row`, and whether the partner is a real load."""
        word = random.mix(partner.astype(jnp.uint32) * np.uint32(0x9E3779B9) + salt)
        real = (partner < loads) & (other_row != row) & (_field(word, 29, 3) != 0)
        differ = (row ^ jnp.where(real, other_row, _dummy_row(row, word))) & energy.free
        return _chosen_hours(differ, word, hours), real

    def trials(stretch: Stretch, count: Array) -> Array:
        """Each trial's rise in energy less its random threshold. The lowest bits name the lane."""
        load, first, salt = draw(count)
        own, row = jax.tree.map(lambda a: at(a, load), (contracts, stretch.rows))
        other, other_row = jax.tree.map(
            lambda a: lax.dynamic_slice_in_dim(a, first, LANES, allow_negative_indices=False),
            (contracts, stretch.rows),
        )
        lane = jnp.arange(LANES, dtype=jnp.uint32)
        change, real = proposal(salt, first + lane.astype(jnp.int32), row, other_row)
        new, other_new = row ^ change, other_row ^ jnp.where(real, change, 0)

        gained = (ones(new) - ones(row)).astype(jnp.float32)
        rise = gained * (own.hourly_payment - jnp.where(real, other.hourly_payment, 0))
        rise += energy.interruption_penalty * (
            _penalty_rise(row, new, own) + _penalty_rise(other_row, other_new, other)
        )
        size = (own.capacity - jnp.where(real, other.capacity, 0)).astype(jnp.float32)
        for hour in range(hours):  # unrolled, so that the whole round is one loop over the lanes
            bit, surplus = np.uint32(1 << hour), stretch.surplus[hour].astype(jnp.float32)
            added = jnp.where(new & bit != 0, size, -size)
            term = energy.weight * (jnp.abs(surplus + added) - jnp.abs(surplus)) - added
            rise = jnp.where(change & bit != 0, rise + energy.price[hour] * term, rise)
        rise -= energy.temperature * _exponential(random.mix(lane + ~salt))

        valid = allowed(new, own) & allowed(other_new, other) & (change != 0)
        bits = lax.bitcast_convert_type(rise, jnp.uint32) & ~np.uint32(LANES - 1)
        return jnp.where(valid, bits | lane, 0)

    def move(carry: tuple[Array, Stretch]) -> tuple[Array, Stretch]:
        count, stretch = carry
        count, outcomes = lax.while_loop(
            lambda c: (c[0] < rounds) & (lax.reduce_or(c[1], (0,)) < _NEGATIVE),
            lambda c: (c[0] + 1, trials(stretch, c[0])),
            (count, jnp.zeros(LANES, jnp.uint32)),
        )

        @kernel  # so that the reads are over before the rows are updated in place
        def chosen() -> tuple[Array, ...]:
            best = outcomes.max()  # the lowest negative float has the highest bits
            load, first, salt = draw(count - 1)
            partner = first + (best & np.uint32(LANES - 1)).astype(jnp.int32)
            row, other_row = at(stretch.rows, load), at(stretch.rows, partner)
            change, real = proposal(salt, partner, row, other_row)
            change = jnp.where(best >= _NEGATIVE, change, 0)
            capacity = contracts.capacity
            size = at(capacity, load) - jnp.where(real, at(capacity, partner), 0)
            return load, partner, row, row ^ change, other_row ^ jnp.where(real, change, 0), size

        load, partner, old, new, other_new, size = chosen()
        hour = np.arange(hours, dtype=np.uint32)
        added = size * ((new >> hour & ONE) - (old >> hour & ONE)).astype(jnp.int32)
        rows = put(put(stretch.rows, other_new, partner), new, load)
        return count, Stretch(rows, stretch.surplus + added)

    return lax.while_loop(lambda c: c[0] < rounds, move, (jnp.int32(0), stretch))[1]

"""The annealing's elementary move: a *flip* reverses a unit's state over some hours of a spell.

A *spell* is an unbroken run of hours on or off. Each hour stores its spell, so a flip's legality
and its effect on start-up and shutdown costs take constant time, whatever the horizon.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpso.extend import put
from jaxpso.problems.commitment._fitness import held_hours, start_cost
from jaxpso.problems.commitment._tables import Fleet


def picked(array: Array, index: Array) -> Array:
    """Elements of the flattened `array`, for indices that are within range."""
    return array.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def spells_of(fleet: Fleet, on: Array) -> Array:
    """(particles, hours + 2, 3, units): state, first hour and end of the spell around each hour.

    Row t + 1 is hour t. The outer rows stand for the times before and after the horizon.
    """
    hours = on.shape[1]
    hour = jnp.arange(hours, dtype=jnp.int32)[None, :, None]
    before = held_hours(fleet.initial_h, on)
    after = held_hours(jnp.zeros_like(fleet.initial_h), on, reverse=True)
    first = hour - jnp.maximum(jnp.where(on, before, -before), 0)
    end = hour + 1 + jnp.maximum(jnp.where(on, after, -after), 0)
    inner = jnp.stack([on.astype(jnp.int32), first, end], axis=2)
    outer = jnp.broadcast_to(-jnp.abs(fleet.initial_h), inner[:, :1].shape)
    return jnp.concatenate([outer, inner, jnp.full_like(outer, hours)], axis=1)


def hours_to_flip(
    fleet: Fleet, spell: Array, hours: int, hour: Array, preferred: tuple[Array, Array], word: Array
) -> tuple[Array, Array, Array]:
    """For each unit, legal hours [a, b) around `hour` to flip, and whether there are any.

    At random they are the hour alone or the `preferred` span, stretched to keep the minimum times.
    """

    def bits(shift: int, count: int) -> Array:
        return ((word >> shift) & (2**count - 1)).astype(jnp.int32)

    on, first, end = spell[0] > 0, spell[1], spell[2]
    keep_h = jnp.where(on, fleet.min_up_h, fleet.min_down_h)
    need_h = jnp.where(on, fleet.min_down_h, fleet.min_up_h)
    wide = bits(0, 2) > 0
    a = jnp.maximum(jnp.where(wide, preferred[0], hour), first)
    b = jnp.minimum(jnp.where(wide, preferred[1], hour + 1), end)

    # A flip that is shorter than the minimum time is lengthened, or joined to the next spell.
    lacking = jnp.where((a > first) & (b < end), jnp.clip(need_h - (b - a), 0, hours), 0)
    left, right = a - first, end - b
    reach = (lacking > 0) & (jnp.minimum(left, right) <= lacking + bits(2, 2))
    leftward = left + bits(4, 1) <= right
    shift = (bits(8, 12) * (lacking + 1)) >> 12
    a = jnp.where(reach, jnp.where(leftward, first, a), a - shift)
    b = jnp.where(reach, jnp.where(leftward, b, end), b + lacking - shift)

    # If the rest of the spell would be too short, it is flipped too.
    earliest = jnp.where(first < 0, jnp.maximum(first + keep_h, 0), first)
    a = jnp.where((a - first < keep_h) | (a < 0), earliest, a)
    b = jnp.where((end - b < keep_h) & (end < hours), end, jnp.minimum(b, end))
    whole = (a == first) | (b == end) | (b - a >= need_h)
    return a, b, (a <= hour) & whole & ~fleet.must_run


class Flip(NamedTuple):
    """Hours [a, b) of the spell [first, end), which will be part of [new_first, new_end)."""

    on: Array
    first: Array
    end: Array
    a: Array
    b: Array
    new_first: Array
    new_end: Array


def flips_of(spells: Array, unit: Array, spell: Array, a: Array, b: Array) -> Flip:
    """Each `unit`'s flip of hours [a, b) of its `spell`."""
    units, first, end = spells.shape[-1], spell[1], spell[2]
    new_first = jnp.where(a > first, a, picked(spells, (3 * a + 1) * units + unit))
    new_end = jnp.where(b < end, b, picked(spells, (3 * b + 5) * units + unit))
    return Flip(spell[0] > 0, first, end, a, b, new_first, new_end)


def switching_change(fleet: Fleet, flip: Flip, hours: int) -> Array:
    """What each unit's flip adds to its start-up and shutdown costs."""
    # Stopping is the reverse of starting within the idle spell that the stop leaves.
    first = jnp.where(flip.on, flip.new_first, flip.first)
    end = jnp.where(flip.on, flip.new_end, flip.end)
    starts, stops = flip.a > first, flip.b < end
    restart = jnp.where(stops, start_cost(fleet, end - flip.b), 0) - start_cost(fleet, end - first)
    change = (
        jnp.where(starts, start_cost(fleet, flip.a - first), -fleet.shutdown_cost)
        + jnp.where(stops, fleet.shutdown_cost, 0)
        + jnp.where(end < hours, restart, 0)
    )
    return jnp.where(flip.on, -change, change)


def flipped(spells: Array, unit: Array, flip: Flip) -> Array:
    """`spells` after one unit's flip."""

    def rewrite(hour: Array, spells: Array) -> Array:
        inside = (hour >= flip.new_first) & (hour < flip.new_end)
        head = hour < flip.a
        first = jnp.where(inside, flip.new_first, jnp.where(head, flip.first, flip.b))
        end = jnp.where(inside, flip.new_end, jnp.where(head, flip.a, flip.end))
        spell = jnp.stack([(inside ^ flip.on).astype(jnp.int32), first, end])
        return put(spells, spell[None, :, None], hour + 1, 0, unit)

    first = jnp.maximum(jnp.minimum(flip.first, flip.new_first), 0)
    return lax.fori_loop(first, jnp.maximum(flip.end, flip.new_end), rewrite, spells)

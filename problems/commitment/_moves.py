"""The candidate moves of one round of annealing, and a lower bound on the cost of each.

Each unit is given one legal flip around the round's hour. A move combines up to two starts and two
stops, since the reserve makes every hour a knapsack problem. All moves are bounded as one vector.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.extend import at, kernel, put, random
from jaxpso.problems.commitment import _flips
from jaxpso.problems.commitment._fitness import Hours
from jaxpso.problems.commitment._flips import picked
from jaxpso.problems.commitment._tables import Tables

ROUND_UNITS = 128  # the most units that a round considers, and the most moves in it
_LANES = 16  # float32 numbers in a 512-bit vector
# A move has four slots: two starts and two stops. Each is filled in these of 16 equally likely
# shapes, which make a lone start, a lone stop, swaps, two for one, and two for two.
_FILLED = (0xFFFE, 0xF0F0, 0xFFFD, 0xFF00)


class Penalty(NamedTuple):
    """What it costs an hour to miss its limits: scale * weight[hour] * missed(spare, footroom)."""

    scale: Array
    weight: Array  # (hours,)
    band: Array  # steps of spare capacity, either side of 0, over which the kink is rounded off
    surcharge: Array  # steps added to any miss, so that the smallest get repaired too

    def missed(self, spare: Array, footroom: Array) -> Array:
        """The steps missed, with a quadratic near the limit as in an augmented Lagrangian."""
        real = self.band.dtype
        steps = (jnp.maximum(-spare, 0) + jnp.maximum(-footroom, 0)).astype(real)
        near = jnp.maximum(self.band - jnp.abs(spare).astype(real), 0)
        return jnp.where(steps > 0, steps + self.surcharge, 0) + near * near * (0.25 / self.band)


class Neighbourhood(NamedTuple):
    """A flip for each of the round's units, which start at index `offset`."""

    offset: Array
    flip: _flips.Flip
    span: Array  # a << 16 | b, or 0 for a unit with no legal flip
    cost: Array  # switching, and fuel at the present prices
    first: Array  # (): all flips lie within hours [first, end)
    end: Array


class Moves(NamedTuple):
    """For each of the four slots, the units and their spans; 0 where the slot is empty."""

    units: Sequence[Array]
    spans: Sequence[Array]

    def net(self, values: Sequence[Array], hour: Array) -> Array:
        """What each move adds to an hour's total, given the value of each slot's unit."""
        pairs = zip(self.spans, values, strict=True)
        parts = [jnp.where(_within(span, hour), value, 0) for span, value in pairs]
        return (parts[0] + parts[1]) - (parts[2] + parts[3])

    def hours(self) -> tuple[Array, Array]:
        firsts = (jnp.where(span > 0, span >> 16, 2**15) for span in self.spans)
        return reduce(jnp.minimum, firsts), reduce(jnp.maximum, (s & 0xFFFF for s in self.spans))


def fenced(value: Any) -> Any:
    """`value`, computed once rather than again in each loop that uses it."""
    return kernel(lambda same: same)(value)


def below(word: Array, count: Array | int) -> Array:
    """A uniform index under `count`, at most 2**15, from a random word's low 16 bits."""
    return ((word & 0xFFFF).astype(jnp.int32) * count) >> 16


def _within(span: Array, hour: Array) -> Array:
    return ((span >> 16) <= hour) & (hour < (span & 0xFFFF))


def _long_tailed(word: Array) -> Array:
    """At least n with chance 1 / (n + 1), from a random word's low 9 bits."""
    return lax.div(jnp.int32(512), (word & 511).astype(jnp.int32) + 1) - 1


def neighbourhood(
    tables: Tables, margin: Array, spells: Array, point: Array, hour: Array, keys: Array
) -> Neighbourhood:
    """Draw the flips. `margin` (breakpoints, units) is fuel cost less revenue at each price."""
    units, hours = tables.shape
    count, word = min(units, ROUND_UNITS), random.mix(keys[0], keys[1])
    offset = jnp.clip(below(keys[1], units) - count // 2, 0, units - count)

    def own(array: Array) -> Array:
        return array if count == units else lax.dynamic_slice_in_dim(array, offset, count, -1)

    # Mostly single hours; in 6 rounds of 16, spans of any length.
    back, ahead = (jnp.where((word & 15) < 6, _long_tailed(word >> n), 0) for n in (4, 13))
    longest = 1 + back + ahead + _long_tailed(word >> 22)
    preferred = jnp.maximum(hour - back, 0), hour + 1 + ahead
    fleet, spell = jax.tree.map(own, tables.fleet), own(at(spells, hour + 1))
    words = random.words(keys, (count,))
    a, b, legal = _flips.hours_to_flip(fleet, spell, hours, hour, preferred, words)
    span = fenced(jnp.where(legal & (b - a <= longest), (a << 16) | b, 0))
    unit = offset + jnp.arange(count, dtype=jnp.int32)
    flip = _flips.flips_of(spells, unit, spell, span >> 16, span & 0xFFFF)

    def add_fuel(hour: Array, cost: Array) -> Array:
        running = own(at(margin, at(point, hour)))
        return cost + jnp.where(_within(span, hour), jnp.where(flip.on, -running, running), 0)

    first, end = jnp.maximum(hour + 1 - longest, 0), jnp.minimum(hour + longest, hours)
    cost = lax.fori_loop(first, end, add_fuel, _flips.switching_change(fleet, flip, hours))
    return Neighbourhood(offset, flip, span, cost, first, end)


def random_moves(around: Neighbourhood, keys: Array) -> Moves:
    """About as many moves as the round has units. Units are counted from `around.offset`."""
    count = len(around.span)
    side = jnp.where(around.span > 0, around.flip.on.astype(jnp.int32), 2)

    def sort_in(unit: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (listed, starts, stops), own = state, at(side, unit)
        listed = put(listed, unit, own, jnp.where(own == 0, starts, stops))
        return listed, starts + (own == 0).astype(jnp.int32), stops + (own & 1)

    zero, empty = jnp.int32(0), jnp.zeros((3, count), jnp.int32)
    listed, *counts = lax.fori_loop(zero, jnp.int32(count), sort_in, (empty, zero, zero))
    size = -(-count // _LANES), _LANES
    words = [random.words(keys + np.uint32(stream), size) for stream in (1, 2, 3)]
    places = [s * count + below(words[s] >> n, counts[s]) for s in (0, 1) for n in (0, 16)]
    units = fenced([picked(listed, place) for place in places])
    spans = []
    for slot, shapes in enumerate(_FILLED):
        filled = (((np.uint32(shapes) >> (words[2] & 15)) & 1) > 0) & (counts[slot // 2] > 0)
        if slot % 2:
            filled &= units[slot] != units[slot - 1]
        spans.append(jnp.where(filled, picked(around.span, units[slot]), 0))
    return Moves(units, spans)


def lower_bounds(
    tables: Tables, now: Hours, penalty: Penalty, around: Neighbourhood, moves: Moves
) -> Array:
    """By weak duality, no move costs less than it does at the present prices."""
    capacity, least = (
        [picked(limit, around.offset + unit) for unit in moves.units]
        for limit in (tables.fleet.capacity, tables.fleet.least)
    )

    def add_hour(hour: Array, bound: Array) -> Array:
        spare, footroom = at(now.spare, hour), at(now.footroom, hour)
        after = penalty.missed(spare + moves.net(capacity, hour), footroom - moves.net(least, hour))
        touched = reduce(jnp.logical_or, (_within(span, hour) for span in moves.spans))
        weight = penalty.scale * at(penalty.weight, hour)
        charge = weight * (after - penalty.missed(spare, footroom))
        return bound + charge - jnp.where(touched, at(now.above_tangent, hour), 0)

    pairs = zip(moves.spans, moves.units, strict=True)
    cost = sum(jnp.where(span > 0, picked(around.cost, unit), 0) for span, unit in pairs)
    cost = jnp.where(reduce(jnp.bitwise_or, moves.spans) > 0, cost, jnp.inf)
    return lax.fori_loop(around.first, around.end, add_hour, cost)

"""One unit's best schedule at the current prices, by dynamic programming over starts and stops.

A *spell* is an unbroken run of hours on or off. A running spell costs the sum of its hours, each at
its best output, plus the effect of the start-up and shutdown limits on its first and last hours.
Minimum times, start-up costs and outages are exact.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpso.extend import at, int32, put
from jaxpso.problems.commitment._coupled.dispatch import Output
from jaxpso.problems.commitment._coupled.market import Market
from jaxpso.problems.commitment._coupled.tables import Units
from jaxpso.problems.commitment._coupled.unit import (
    best_mw,
    between,
    earlier,
    fuel_cost,
    greater,
    lesser,
    spread,
)
from jaxpso.problems.commitment._moves import fenced

_RAMP_H = 3  # hours after a start, and before a stop, in which a move sees the ramps
_NEVER = 1e30


class Costs(NamedTuple):
    """What running adds to the augmented Lagrangian, in each hour."""

    running: Array  # in the middle of a spell
    starting: Array  # more, if the spell starts in this hour
    stopping: Array  # more, if this is its last
    alone: Array  # in all, for a spell of just this hour


def costs_of(
    unit: Units, on: Array, old: Output, market: Market, bias: Array
) -> tuple[Costs, Array]:
    """A unit's `Costs`, and its best output in each hour. `market` counts it at `old`."""
    low, high = spread(unit.low_mw, on), spread(unit.high_mw, on)
    near = greater(old.mw, low)
    price, reserve_price = market.prices(
        near - old.mw, (1 - on) * lesser(high - low, unit.ramp_up_mw)
    )
    congestion, slope = market.congestion(unit.factors, near - old.mw)
    weight = market.weight * jnp.where(reserve_price > 0, 2, 1) + slope
    best = best_mw(unit, price - reserve_price - congestion, near, weight)
    best = fenced(between(best, low, high))
    if unit.factors is not None:
        # The lines' terms are a parabola, exact at no output and at `best`, and in its slope there.
        at_best = market.congestion_cost(unit.factors, -old.mw, best - old.mw)
        congestion += slope * (best - near)
        mean = at_best / greater(best, 1e-6)
        mean, bend = fenced((mean, greater(congestion - mean, 0) / greater(best, 1e-6)))
    before = earlier(unit, best, jnp.where(unit.initial_mw < 0, unit.high_mw[0], unit.initial_mw))
    top, wanted, wanted_reserve = fenced(
        (
            between(before + unit.ramp_up_mw, best, high),
            market.short_mw + old.mw + market.price / market.weight,
            market.lacking_mw + old.reserve_mw + market.reserve_price / market.weight,
        )
    )

    def cost(most_mw: Any, top: Array) -> Array:
        mw, surplus = lesser(best, most_mw), wanted + market.curtailable_mw
        useful, excess = between(wanted, 0, mw), between(mw - surplus, 0, mw)
        reserve = between(wanted_reserve, 0, top - mw)
        worth = useful * (wanted - useful / 2) + reserve * (wanted_reserve - reserve / 2)
        worth -= excess * (mw - surplus - excess / 2)
        if unit.factors is not None:
            worth -= mw * (mean + bend * (mw - best)) / market.weight
        return fenced(fuel_cost(unit, mw) - market.weight * worth + bias)

    running, first = cost(high, top), lesser(high, unit.startup_mw)
    starting = cost(first, first) - running
    stopping = cost(unit.shutdown_mw, lesser(top, unit.shutdown_with_reserve_mw)) - running
    alone = cost(lesser(first, unit.shutdown_mw), lesser(first, unit.shutdown_with_reserve_mw))
    starting = jnp.where(first < low, _NEVER, starting)
    stopping = jnp.where(unit.shutdown_mw < low, _NEVER, stopping)
    alone = jnp.where(lesser(first, unit.shutdown_mw) < low, _NEVER, alone)
    for k in range(1, _RAMP_H):
        inside = k < jnp.maximum(unit.min_up_h, 2)
        up, down = unit.startup_mw + k * unit.ramp_up_mw, unit.shutdown_mw + k * unit.ramp_down_mw
        starting += jnp.where(inside, earlier(unit, cost(up, lesser(top, up)) - running, 0, -k), 0)
        stopping += jnp.where(inside, earlier(unit, cost(down, top) - running, 0, k), 0)
    return fenced(Costs(running, starting, stopping, alone)), best


class _Best(NamedTuple):
    """A least cost, and the hour of the switch that it comes from; -1 if before the horizon."""

    cost: Array
    hour: Array

    def or_else(self, cost: Array, hour: Any) -> "_Best":
        return _Best(lesser(cost, self.cost), jnp.where(cost < self.cost, hour, self.hour))


def best_schedule(unit: Units, costs: Costs) -> Array:
    """The cheapest schedule of each particle, as 0.0 and 1.0."""
    hours, real = len(unit.low_mw), costs.running.dtype
    running, starting, stopping, alone = (part.reshape(hours, -1) for part in costs)
    zero, up = jnp.zeros_like(running[0]), jnp.maximum(unit.min_up_h, 2)

    def only(allowed: Array) -> Array:
        return jnp.where(allowed, 0, _NEVER).astype(real)

    def row(table: Array, hour: Array) -> Array:
        return at(table, jnp.maximum(hour, 0))

    def forward(t: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        """Costs are of the hours before t, with `total` that of running in all of them."""
        total, single, ready, last, cold, stops, starts = state
        since, out = row(unit.last_held_off, t - 1), at(unit.held_off, t)
        ready = ready.or_else(row(starts.cost, t - up) + only((t >= up) & (t - up > since)), t - up)
        ending = ready.cost + total + jnp.where(t > 0, row(stopping, t - 1), 0)
        stop = _Best(ending, ready.hour).or_else(single, t - 1)
        stop = stop._replace(cost=stop.cost + unit.shutdown_cost + only(~at(unit.held_on, t)))
        stops = _Best(put(stops.cost, stop.cost, t), put(stops.hour, stop.hour, t))

        def after(off_h: Array, start: _Best) -> _Best:
            return start.or_else(at(stops.cost, t - off_h) + at(unit.start_cost, off_h), t - off_h)

        cold = cold.or_else(
            row(stops.cost, t - unit.cold_h) + only(t >= unit.cold_h), t - unit.cold_h
        )
        start = _Best(cold.cost + unit.start_cost[-1], cold.hour)
        start = start.or_else(at(unit.first_start_cost, t) + only(unit.initial_h < 0), -1)
        start = lax.fori_loop(unit.min_down_h, jnp.minimum(unit.cold_h, t + 1), after, start)
        single = start.cost + at(alone, t) + only(~out & (unit.min_up_h < 2))
        opening = start.cost - total + at(starting, t)
        starts = _Best(put(starts.cost, opening, t), put(starts.hour, start.hour, t))
        last = last.or_else(opening, t)
        ready, last = (_Best(best.cost + only(~out), best.hour) for best in (ready, last))
        return total + at(running, t), single, ready, last, cold, stops, starts

    before = jnp.full(zero.shape, -1, jnp.int32)
    never, initial = _Best(zero + _NEVER, before), _Best(zero + only(unit.initial_h > 0), before)
    table = _Best(jnp.zeros_like(running), jnp.zeros(running.shape, jnp.int32))
    state = zero, never.cost, initial, initial, never, table, table
    total, _, _, last, cold, stops, starts = lax.fori_loop(int32(0), int32(hours), forward, state)
    idle = lax.fori_loop(
        jnp.maximum(hours - unit.cold_h, 0),
        int32(hours),
        lambda t, best: best.or_else(at(stops.cost, t), t),
        cold.or_else(only(unit.initial_h < 0), -1),
    )

    def backward(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """`spell` is twice the hour in which the present state began, plus 1 if it is on."""
        (spell, spells), t = state, hours - 1 - k
        before = jnp.where(spell & 1 > 0, 2 * at(starts.hour, t), 2 * at(stops.hour, t) + 1)
        spells = put(spells, spell, t)
        return jnp.where(spell >> 1 == t, before, spell), spells

    spell = jnp.where(last.cost + total < idle.cost, 2 * last.hour + 1, 2 * idle.hour)
    spells = lax.fori_loop(int32(0), int32(hours), backward, (spell, table.hour))[1]
    chosen = (fenced(spells.ravel()) & 1).astype(real)
    return fenced(jnp.where(unit.must_run, spread(unit.held_on.astype(real), chosen), chosen))

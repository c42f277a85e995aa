"""The hybrid's local search: the dispatch's sweeps, with each unit free to change its schedule.

Under a low penalty weight units follow the prices, as in Lagrangian relaxation. As the weight
grows the large ones settle, and ever smaller ones make up what is still missing.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpso.extend import at, geometric, int32, put
from jaxpso.problems.commitment._coupled import dispatch, spells
from jaxpso.problems.commitment._coupled.dispatch import Fleet, Output
from jaxpso.problems.commitment._coupled.market import Market
from jaxpso.problems.commitment._coupled.tables import Tables
from jaxpso.problems.commitment._coupled.unit import Limits, between, limits_of, reserve_of
from jaxpso.problems.commitment._moves import fenced

# These were found by trial.
_SWEEPS = 40  # in which schedules may change; two of dispatch alone come before each
_OPENING = 12  # or this many before the first
_NOISY = 0.5  # the share of them that sees the noise
_CLOSING, _CLOSING_RISE = 0.75, 100.0  # after this share, the weight rises so much beyond its last


_State = tuple[Array, Limits, Output, Market]


class Course(NamedTuple):
    """How each particle is searched. Arrays are flat over hours and particles."""

    first_weight: Array
    last_weight: Array
    # Of the prices, in a sweep of dispatch alone. Full steps can make a large fleet overshoot, so
    # that most of it starts in one sweep and stops in the next.
    price_step: Array
    margin_mw: Array  # of reserve and of ratings, beyond what is required
    pull: Array  # (units, ...) added to the cost of running
    noise: Array  # the same, but only in the first sweeps
    salt: Array  # () chooses the order of the units


def _swept(
    tables: Tables, bias: Callable[[Array], Array], on: Array, fleet: Fleet, sweep: Array
) -> tuple[Array, Fleet]:
    def visit(index: Array, state: _State) -> _State:
        on, limits, output, market = state
        unit = jax.tree.map(lambda array: at(array, index), tables.units)
        was_on, old = dispatch.of_unit((on, output), index)
        costs, best = spells.costs_of(unit, was_on, old, market, bias(index))
        now_on = spells.best_schedule(unit, costs)
        own = fenced(limits_of(unit, now_on))
        mw = fenced(between(jnp.where(was_on > 0, old.mw, best), own.low, own.high))
        moved = old._replace(mw=mw, reserve_mw=reserve_of(unit, own, mw))
        moved, market = fenced((moved, dispatch.swapped(market, unit, old, moved)))
        new = dispatch.redispatched(unit, own, moved, market)
        limits, output = dispatch.with_unit((limits, output), (own, new), index)
        return put(on, now_on, index), limits, output, dispatch.swapped(market, unit, moved, new)

    state = on, fleet.limits, fleet.output, fleet.market
    on, limits, output, market = dispatch.in_turn(tables, sweep, visit, state)
    fleet = fleet._replace(limits=limits, output=output, market=market)
    return on, dispatch.finished(tables, fleet, 1)


def recommitted(tables: Tables, course: Course, on: Array) -> Array:
    """From any schedules to ones that keep the units' rules, and mostly demand and reserve too."""
    tables = fenced(tables)  # XLA aborts on a kernel with an input that it finds unused

    def sweep(count: Array, state: tuple[Array, Fleet]) -> tuple[Array, Fleet]:
        (on, fleet), order = state, course.salt + 2 * count
        done = count.astype(on.dtype) / _SWEEPS
        closing = jnp.maximum(done - _CLOSING, 0) / (1 - _CLOSING)
        weight = geometric(course.first_weight, course.last_weight, jnp.minimum(done / _CLOSING, 1))
        weight *= _CLOSING_RISE**closing
        # A falling price would stop the unit that it has just started, again and again.
        floor = jnp.where(closing > 0, fleet.market.reserve_price, 0)

        def held(fleet: Fleet) -> Fleet:
            price = jnp.maximum(fleet.market.reserve_price, floor)
            return fleet._replace(market=fleet.market._replace(reserve_price=price))

        def dispatched(k: Array, fleet: Fleet) -> Fleet:
            fleet = dispatch.weighted(tables, fleet, weight, course.margin_mw)
            step = jnp.where(closing > 0, 1, course.price_step)
            return dispatch.swept(tables, fleet, order + 1 + k, step)

        def bias(index: Array) -> Array:
            noise = jnp.where(done < _NOISY, at(course.noise, index), 0)
            return fenced(at(course.pull, index) + noise)

        fleet = lax.fori_loop(int32(0), int32(jnp.where(count > 0, 2, _OPENING)), dispatched, fleet)
        fleet = dispatch.weighted(tables, held(fleet), weight, course.margin_mw)
        on, fleet = _swept(tables, bias, on, fleet, order)
        return on, held(fleet)

    return lax.fori_loop(int32(0), int32(_SWEEPS), sweep, (on, dispatch.opened(tables, on)))[0]

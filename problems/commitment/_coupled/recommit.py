"""The hybrid's local search: sweeps of the dispatch in which each unit may change its schedule.

Under a low penalty weight, units follow the prices as in Lagrangian relaxation. As the weight
grows, the large units stop changing, and ever smaller ones cover what is still missing.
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
_SWEEPS = 40  # sweeps in which schedules may change; two sweeps of plain dispatch precede each
_OPENING = 12  # sweeps of plain dispatch before the first of those
_NOISY = 0.5  # the share of the sweeps in which costs have noise
_CLOSING, _CLOSING_RISE = 0.75, 100.0  # after this share, the weight rises by this further factor

_State = tuple[Array, Limits, Output, Market]


class Settings(NamedTuple):
    """How each particle is searched. Arrays are flat over hours and particles."""

    first_weight: Array
    last_weight: Array
    # The prices' step size in a sweep of plain dispatch. Full steps can make a large fleet
    # overshoot, so that most of it starts in one sweep and stops in the next.
    price_step: Array
    margin_mw: Array  # of reserve and of ratings, beyond what is required
    pull: Array  # (units, ...) added to the cost of running
    noise: Array  # the same, but only in the first sweeps
    salt: Array  # () chooses the order of the units


def _recommit_sweep(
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
    on, limits, output, market = dispatch.for_each_unit(tables, sweep, visit, state)
    fleet = fleet._replace(limits=limits, output=output, market=market)
    return on, dispatch.end_sweep(tables, fleet, 1)


def recommitted(tables: Tables, settings: Settings, on: Array) -> Array:
    """Turn any schedules into ones that keep the units' rules, and mostly demand and reserve."""
    tables = fenced(tables)  # XLA aborts on a kernel with an input that it finds unused

    def sweep(count: Array, state: tuple[Array, Fleet]) -> tuple[Array, Fleet]:
        (on, fleet), order = state, settings.salt + 2 * count
        done = count.astype(on.dtype) / _SWEEPS
        closing = jnp.maximum(done - _CLOSING, 0) / (1 - _CLOSING)
        weight = geometric(
            settings.first_weight, settings.last_weight, jnp.minimum(done / _CLOSING, 1)
        )
        weight *= _CLOSING_RISE**closing
        # A falling price would stop the unit that it has just started, again and again.
        floor = jnp.where(closing > 0, fleet.market.reserve_price, 0)

        def held(fleet: Fleet) -> Fleet:
            price = jnp.maximum(fleet.market.reserve_price, floor)
            return fleet._replace(market=fleet.market._replace(reserve_price=price))

        def dispatched(k: Array, fleet: Fleet) -> Fleet:
            fleet = dispatch.with_weight(tables, fleet, weight, settings.margin_mw)
            step = jnp.where(closing > 0, 1, settings.price_step)
            return dispatch.swept(tables, fleet, order + 1 + k, step)

        def bias(index: Array) -> Array:
            noise = jnp.where(done < _NOISY, at(settings.noise, index), 0)
            return fenced(at(settings.pull, index) + noise)

        fleet = lax.fori_loop(int32(0), int32(jnp.where(count > 0, 2, _OPENING)), dispatched, fleet)
        fleet = dispatch.with_weight(tables, held(fleet), weight, settings.margin_mw)
        on, fleet = _recommit_sweep(tables, bias, on, fleet, order)
        return on, held(fleet)

    first = on, dispatch.first_state(tables, on)
    return lax.fori_loop(int32(0), int32(_SWEEPS), sweep, first)[0]

"""The search's dispatch under ramps: coordinate descent on an augmented Lagrangian, in JAX.

In a *sweep*, each unit in turn moves its output towards its best at the prices of the `market`.
Each unit has its own multipliers for its ramps. Stores and renewables move next. The prices are
then updated, and the penalty weight grows. Arrays are laid out as `unit` describes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpso.extend import at, geometric, int32, put
from jaxpso.problems.commitment._coupled.market import Lines, Market
from jaxpso.problems.commitment._coupled.plants import Stored, narrowed, site_step, store_step
from jaxpso.problems.commitment._coupled.tables import Sites, Stores, Tables, Units
from jaxpso.problems.commitment._coupled.unit import (
    Limits,
    best_mw,
    between,
    earlier,
    greater,
    limits_of,
    reserve_of,
    spread,
)
from jaxpso.problems.commitment._moves import fenced

T = TypeVar("T")
# These were found by trial.
_DAMPING, _RAMP_STEP = 4.0, 1.5  # of a unit's output and of its multipliers, in penalty weights
_WEIGHTS = 2.0, 1000.0  # the first in typical prices per peak demand, the last per typical unit
_MARGIN = 40.0  # a safety margin for incomplete convergence, in typical units / sweeps**2


class Output(NamedTuple):
    mw: Array
    reserve_mw: Array
    ramp_price: Array  # of a rise (+) or a fall (-) from the hour before
    ready_price: Array  # the value, as this hour's reserve, of one more MW in the hour before


class Fleet(NamedTuple):
    """All plants and their market, between two sweeps."""

    limits: Limits
    output: Output
    market: Market
    site_mw: Array | None  # above the least renewable power
    stored: Stored | None


def swapped(market: Market, unit: Units, old: Output, new: Output) -> Market:
    return market.with_more(unit.factors, new.mw - old.mw, new.reserve_mw - old.reserve_mw)


def redispatched(unit: Units, limits: Limits, old: Output, market: Market) -> Output:
    """A unit's step towards its best output. `market` counts it at `old`."""
    price, reserve_price = market.prices()
    congestion, slope = market.congestion(unit.factors)
    weight = market.weight * _DAMPING + slope
    step, (mw, _, ramp_price, ready_price) = market.weight * _RAMP_STEP * limits.ramped, old
    price, weight = fenced((price - reserve_price - congestion, weight))
    for _ in range(2):
        own = earlier(unit, ramp_price + ready_price, 0, -1) - ramp_price
        mw = fenced(between(best_mw(unit, price + own, old.mw, weight), limits.low, limits.high))
        before = earlier(unit, mw, unit.initial_mw)
        pushed = ramp_price * limits.ramped + step * (mw - before)
        ramp_price = pushed - between(pushed, -step * unit.ramp_down_mw, step * unit.ramp_up_mw)
        unreached = limits.with_reserve - unit.ramp_up_mw - before
        ready_price = between(ready_price + step * unreached, 0, reserve_price * limits.ramped)
        ramp_price, ready_price = fenced((ramp_price, ready_price))
    return fenced(Output(mw, reserve_of(unit, limits, mw), ramp_price, ready_price))


def of_unit(arrays: T, index: Array) -> T:
    return fenced(jax.tree.map(lambda array: at(array, index), arrays))


def with_unit(arrays: T, values: T, index: Array) -> T:
    return jax.tree.map(lambda array, value: put(array, value, index), arrays, values)


def for_each_unit(tables: Tables, sweep: Array, visit: Callable[[Array, T], T], state: T) -> T:
    """`state = visit(unit's index, state)` for each unit, in an order that `sweep` chooses."""
    orders, units = tables.orders.shape
    order, shift = at(tables.orders, sweep % orders), sweep // orders * 7 % units
    return lax.fori_loop(
        int32(0), int32(units), lambda k, s: visit(at(order, (k + shift) % units), s), state
    )


def _for_each(plants: Any, visit: Callable[[Any, Array, T], T], state: T) -> T:
    """`state = visit(plant's tables, its index, state)` for each of `plants`, which may be None."""
    if plants is None:
        return state
    return lax.fori_loop(
        int32(0),
        int32(len(plants[0])),
        lambda i, s: visit(jax.tree.map(lambda array: at(array, i), plants), i, s),
        state,
    )


def _with_plants(market: Market, plants: Sites | Stores | None, mw: Any) -> Market:
    return _for_each(plants, lambda plant, i, m: m.with_more(plant.factors, at(mw, i)), market)


def with_weight(tables: Tables, fleet: Fleet, weight: Array, margin_mw: Any) -> Fleet:
    """`fleet` for the next sweep. Its totals are summed again, so that rounding cannot add up."""
    market, (mw, reserve_mw, *_) = fleet.market, fleet.output
    weight = jnp.broadcast_to(weight, market.weight.shape)
    if (lines := market.lines) is not None and tables.watched is not None:
        base_mw = jnp.repeat(tables.watched.base_mw, len(weight) // tables.shape[1], axis=1)
        rating_mw = greater(tables.watched.rating_mw - jnp.max(margin_mw), 0)
        lines = Lines(base_mw + lines.price / weight[None], rating_mw, lines.price)
    market = market._replace(
        short_mw=spread(tables.least_mw, mw),
        lacking_mw=spread(tables.reserve_mw, mw) + margin_mw * spread(tables.needs_units, mw),
        weight=weight,
        lines=lines,
    )
    market = _for_each(
        tables.units, lambda u, i, m: m.with_more(u.factors, at(mw, i), at(reserve_mw, i)), market
    )
    market = _with_plants(market, tables.sites, fleet.site_mw)
    market = _with_plants(market, tables.stores, fleet.stored and fleet.stored.mw)
    return fleet._replace(market=market)


def end_sweep(tables: Tables, fleet: Fleet, price_step: Any) -> Fleet:
    """The end of a sweep over the units: renewables and stores move, and then the prices."""

    def curtail(site: Sites, index: Array, state: tuple[Any, Market]) -> tuple[Any, Market]:
        site_mw, market = state
        new = site_step(site, old := of_unit(site_mw, index), market)
        return put(site_mw, new, index), market.with_more(site.factors, new - old)

    def store(store: Stores, index: Array, state: tuple[Any, Market]) -> tuple[Any, Market]:
        stored, market = state
        new = store_step(store, old := of_unit(stored, index), market)
        return with_unit(stored, new, index), market.with_more(store.factors, new.mw - old.mw)

    stored, market = _for_each(tables.stores, store, (fleet.stored, fleet.market))
    site_mw, market = _for_each(tables.sites, curtail, (fleet.site_mw, market))
    return fleet._replace(market=market.repriced(price_step), site_mw=site_mw, stored=stored)


def swept(tables: Tables, fleet: Fleet, sweep: Array, price_step: Any = 1) -> Fleet:
    """One sweep that changes the outputs, but not the schedules."""

    def visit(index: Array, state: tuple[Output, Market]) -> tuple[Output, Market]:
        output, market = state
        unit = jax.tree.map(lambda array: at(array, index), tables.units)
        limits, old = of_unit((fleet.limits, output), index)
        new = redispatched(unit, limits, old, market)
        return with_unit(output, new, index), swapped(market, unit, old, new)

    output, market = for_each_unit(tables, sweep, visit, (fleet.output, fleet.market))
    return end_sweep(tables, fleet._replace(output=output, market=market), price_step)


def first_state(tables: Tables, on: Array) -> Fleet:
    """The first state of a dispatch: outputs at the prices of the merit order."""
    zero = jnp.zeros_like(on[0])
    price = spread(tables.price, on)

    def one(row: tuple[Units, Array]) -> tuple[Limits, Output]:
        unit, limits = row[0], limits_of(*row)
        mw = best_mw(unit, price, unit.min_mw, tables.typical_price / tables.peak_mw)
        mw = between(mw, limits.low, limits.high)
        return limits, Output(mw, reserve_of(unit, limits, mw), zero, zero)

    def for_particles(hourly: Array) -> Array:
        return jnp.repeat(hourly, len(zero) // tables.shape[1], axis=1)

    lines = site_mw = stored = None
    if (watched := tables.watched) is not None:
        idle = for_particles(0 * watched.base_mw)
        lines = Lines(idle, watched.rating_mw, idle)
    if tables.sites is not None:
        site_mw = for_particles(tables.sites.curtailable_mw)
    if (stores := tables.stores) is not None:
        level = for_particles(stores.least_mwh + stores.most_mwh) / 2
        stored = Stored(0 * level, 0 * level, level, 0 * level + tables.price.mean())
    market = Market(zero, spread(tables.curtailable_mw, on), zero, price, zero, zero, lines)
    limits, output = lax.map(one, (tables.units, on))
    return Fleet(limits, output, market, site_mw, stored)


def margin_of(tables: Tables, sweeps: Array) -> Array:
    """The MW that a dispatch keeps from the limits on reserve, lines and stores."""
    return _MARGIN * tables.typical_mw / sweeps.astype(tables.price.dtype) ** 2


def dispatched(tables: Tables, on: Array, sweeps: Array) -> tuple[Limits, Array, Any, Any]:
    """Outputs that are nearly the cheapest, and nearly feasible if any are.

    Returns the units' limits and outputs, the sites' outputs, and the stores' states.
    """
    tables = fenced(tables)  # XLA aborts on a kernel with an input that it finds unused
    first = _WEIGHTS[0] * tables.typical_price / tables.peak_mw
    last = _WEIGHTS[1] * tables.typical_price / tables.typical_mw
    margin_mw = margin_of(tables, sweeps)
    tables = tables._replace(stores=tables.stores and narrowed(tables.stores, margin_mw))

    def sweep(count: Array, fleet: Fleet) -> Fleet:
        weight = geometric(first, last, count.astype(on.dtype) / sweeps.astype(on.dtype))
        return swept(tables, with_weight(tables, fleet, weight, margin_mw), count)

    fleet = lax.fori_loop(int32(0), sweeps, sweep, first_state(tables, on))
    return fleet.limits, fleet.output.mw, fleet.site_mw, fleet.stored

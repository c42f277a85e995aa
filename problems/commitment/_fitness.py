"""The search's cost and violation of schedules of the basic model, for a whole swarm at once.

Here a batch of schedules is boolean, of shape (particles, hours, units). One matrix product gives
the supply curves. The rest is a loop over the hours, which compiles sooner than array operations.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpso.extend import at, int32, kernel, kernel_map
from jaxpso.problems.commitment._tables import Fleet, Tables


def by_hour(x: Array) -> Array:
    """Positions (particles, units, hours) as schedules."""
    return jnp.swapaxes(x.astype(bool), -1, -2)


def by_unit(on: Array) -> Array:
    return jnp.swapaxes(on, -1, -2)


def spread(fleet: Fleet, dimensions: int) -> Fleet:
    """The fleet with leading axes of length 1."""
    return Fleet(*(lax.broadcast_to_rank(column, dimensions) for column in fleet))


def start_cost(fleet: Fleet, off_h: Array) -> Array:
    cooled = 1 - jnp.exp(-off_h.astype(fleet.cooling_rate.dtype) * fleet.cooling_rate)
    cold = jnp.where(off_h > fleet.cold_after_h, fleet.start_cold, 0)
    return fleet.start_fixed + cold + fleet.start_cooling * cooled


def aged(held_h: Array, on: Array) -> Array:
    """Hours on (+) or off (-), one hour later."""
    return jnp.where(on, jnp.maximum(held_h, 0) + 1, jnp.minimum(held_h, 0) - 1)


def held_hours(initial_h: Array, on: Array, *, reverse: bool = False) -> Array:
    """Hours on (+) or off (-) before each hour, or with `reverse` after it."""
    first = jnp.broadcast_to(initial_h, on[:, 0].shape)
    hours = jnp.swapaxes(on, 0, 1)
    held = lax.scan(lambda held, now: (aged(held, now), held), first, hours, reverse=reverse)[1]
    return jnp.swapaxes(held, 0, 1)


def switching(fleet: Fleet, held_h: Array, on: Array) -> tuple[Array, Array]:
    """The cost of being `on` after `held_h`, and the hours then missing from a minimum time."""
    fleet = spread(fleet, on.ndim)
    starts, stops = on & (held_h < 0), ~on & (held_h > 0)
    cost = jnp.where(starts, start_cost(fleet, -held_h), jnp.where(stops, fleet.shutdown_cost, 0))
    minimum = jnp.where(on, fleet.min_down_h, fleet.min_up_h)
    return cost, jnp.where(starts | stops, jnp.maximum(minimum - jnp.abs(held_h), 0), 0)


def total(on: Array, steps: Array) -> Array:
    """The exact sum of a limit over the running units."""
    return jnp.where(on, lax.broadcast_to_rank(steps, on.ndim), 0).sum(axis=-1, dtype=jnp.int32)


class Hours(NamedTuple):
    """Each hour's dispatch: arrays that start with (particles, hours)."""

    supply_mw: Any  # (..., breakpoints): what the running units give at each price
    point: Array  # the breakpoint at or below the hour's price
    above_tangent: Array  # fuel cost above the tangent at that breakpoint
    fuel: Any  # less the baseline
    spare: Array  # steps of capacity above demand plus reserve
    footroom: Array  # steps of demand above the least output

    @property
    def missed(self) -> Array:
        return jnp.maximum(-self.spare, 0) + jnp.maximum(-self.footroom, 0)


def _supply_mw(tables: Tables, on: Array) -> Array:
    return jnp.matmul(on.astype(tables.fuel.dtype), tables.output_mw, precision="highest")


def _dispatched_hour(tables: Tables, on: Array, supply_mw: Array, hour: Array) -> Hours:
    """Exact economic dispatch. Power that cannot be matched is priced at the table's nearer end."""
    demand_mw = at(tables.demand_mw, hour)
    below = (supply_mw <= demand_mw).sum(dtype=jnp.int32)
    point, after = jnp.clip(below - 1, 0, tables.last), jnp.minimum(below, tables.last)
    left, width = demand_mw - at(supply_mw, point), at(supply_mw, after) - at(supply_mw, point)
    share = jnp.where(width > 0, left / jnp.where(width > 0, width, 1), 0)
    price = at(tables.price, point)
    above_tangent = left * share * (at(tables.price, after) - price) / 2
    fuel = jnp.where(on, at(tables.fuel.T, point), 0).sum() + left * price + above_tangent
    spare = total(on, tables.fleet.capacity) - at(tables.needed, hour)
    footroom = at(tables.demand, hour) - total(on, tables.fleet.least)
    return Hours(None, point, above_tangent, fuel, spare, footroom)


def dispatched(tables: Tables, on: Array) -> Hours:
    """The dispatch of every hour of every schedule."""
    supply_mw, hour = _supply_mw(tables, on), lax.broadcasted_iota(jnp.int32, on.shape[:2], 1)
    rows = (lax.collapse(array, 0, 2) for array in (on, supply_mw, hour))
    hours = kernel_map(partial(_dispatched_hour, tables), *rows)
    return jax.tree.map(lambda flat: flat.reshape(hour.shape), hours)._replace(supply_mw=supply_mw)


def scores(tables: Tables, x: Array, *, in_turn: bool = False) -> tuple[Any, Any, Any]:
    """Cost, violation, and the part of the cost that its float cannot hold, for positions `x`.

    Scoring the particles `in_turn` compiles sooner, but runs more slowly.
    """
    fleet, on, zero = tables.fleet, by_hour(x), jnp.zeros((), tables.fuel.dtype)

    def add_hour(totals: tuple[Array, ...], now: tuple[Array, ...]) -> tuple[Any, None]:
        (held_h, cost, violation), running = totals, now[0]
        hour = _dispatched_hour(tables, *now)
        switches, early_h = switching(fleet, held_h, running)
        wrong_h = (early_h + int32(fleet.must_run & ~running)).astype(zero.dtype).sum()
        violation += wrong_h + hour.missed.astype(zero.dtype) * tables.step_mw
        return (aged(held_h, running), cost + (hour.fuel + switches.sum()), violation), None

    def one(on: Array, supply_mw: Array) -> tuple[Array, ...]:
        hours = on, supply_mw, jnp.arange(len(on), dtype=jnp.int32)
        return lax.scan(add_hour, (fleet.initial_h, zero, zero), hours)[0][1:]

    each = partial(kernel_map, one) if in_turn else kernel(jax.vmap(one))
    excess, violation = each(on, _supply_mw(tables, on))
    cost = tables.baseline + excess
    return cost, violation, excess - (lax.optimization_barrier(cost) - tables.baseline)

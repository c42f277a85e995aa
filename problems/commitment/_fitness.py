"""The cost and violation of schedules, as matrix operations over all particles and hours.

Here a batch of schedules is boolean, of shape (particles, hours, units).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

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

    supply_mw: Array  # (..., breakpoints): what the running units give at each price
    point: Array  # the breakpoint at or below the hour's price
    above_tangent: Array  # fuel cost above the tangent at that breakpoint
    fuel: Any  # less the baseline
    spare: Array  # steps of capacity above demand plus reserve
    footroom: Array  # steps of demand above the least output

    @property
    def missed(self) -> Array:
        return jnp.maximum(-self.spare, 0) + jnp.maximum(-self.footroom, 0)


def dispatched(tables: Tables, on: Array) -> Hours:
    """Exact economic dispatch. Power that cannot be matched is priced at the table's nearer end."""
    running, demand = on.astype(tables.fuel.dtype), tables.demand_mw[None]
    supply = jnp.matmul(running, tables.output_mw, precision="highest")
    below = (supply <= demand[..., None]).sum(axis=-1, dtype=jnp.int32)
    point = jnp.clip(below - 1, 0, tables.last)
    after = jnp.minimum(below, tables.last)

    def supply_at(index: Array) -> Array:
        return jnp.take_along_axis(supply, index[..., None], axis=-1, mode="clip")[..., 0]

    left, width = demand - supply_at(point), supply_at(after) - supply_at(point)
    share = jnp.where(width > 0, left / jnp.where(width > 0, width, 1), 0)
    above_tangent = left * share * (tables.price[after] - tables.price[point]) / 2
    fuel = (
        (running * tables.fuel.T[point]).sum(axis=-1) + left * tables.price[point] + above_tangent
    )
    spare = total(on, tables.fleet.capacity) - tables.needed[None]
    footroom = tables.demand[None] - total(on, tables.fleet.least)
    return Hours(supply, point, above_tangent, fuel, spare, footroom)


def scores(tables: Tables, x: Array) -> tuple[Any, Any, Any]:
    """Cost, violation, and the part of the cost that its float cannot hold, for positions `x`."""
    on, real = by_hour(x), tables.fuel.dtype
    hours = dispatched(tables, on)
    switches, early_h = switching(tables.fleet, held_hours(tables.fleet.initial_h, on), on)
    idle_h = (tables.fleet.must_run[None, None] & ~on).astype(real)
    violation = (early_h.astype(real) + idle_h).sum(axis=(1, 2))
    violation += hours.missed.astype(real).sum(axis=1) * tables.step_mw
    excess = (hours.fuel + switches.sum(axis=2)).sum(axis=1)
    cost = tables.baseline + excess
    return cost, violation, excess - (lax.optimization_barrier(cost) - tables.baseline)

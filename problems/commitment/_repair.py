"""Repairs that make schedules (particles, hours, units) keep the minimum times and the reserve."""

import jax.numpy as jnp
from jax import Array, lax

from jaxpso.problems.commitment._fitness import aged, held_hours, spread, total
from jaxpso.problems.commitment._tables import Fleet, Tables


def within_minimum_times(fleet: Fleet, on: Array) -> Array:
    """Liu et al., Eq. (9): hour by hour, a unit keeps its state until its minimum time is over."""
    fleet = spread(fleet, 2)

    def hour(held_h: Array, wanted: Array) -> tuple[Array, Array]:
        stays_on = (held_h > 0) & (held_h < fleet.min_up_h)
        stays_off = (held_h < 0) & (-held_h < fleet.min_down_h)
        now = (wanted | stays_on | fleet.must_run) & ~stays_off
        return aged(held_h, now), now

    first = jnp.broadcast_to(fleet.initial_h, on[:, 0].shape)
    return jnp.swapaxes(lax.scan(hour, first, jnp.swapaxes(on, 0, 1))[1], 0, 1)


def _first_that_cover(free: Array, steps: Array, order: Array, wanted: Array) -> Array:
    """The first `free` units in `order` whose `steps` add up to what each hour has `wanted`."""

    def take(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (chosen, wanted), unit = state, order[index]
        taken = chosen[unit] & (wanted > 0)
        return chosen.at[unit].set(taken), wanted - jnp.where(taken, steps[unit], 0)

    start = jnp.moveaxis(free, -1, 0), wanted
    return jnp.moveaxis(lax.fori_loop(0, len(order), take, start)[0], 0, -1)


def repaired(tables: Tables, on: Array) -> Array:
    """Repair by priority list. The reserve ends up met, and a feasible schedule is unchanged.

    Where the least output is above the demand, the most expensive units stop. Where capacity is
    short, the cheapest start. Runs that are too short are then lengthened, and short stops undone.
    """
    fleet, wide = tables.fleet, spread(tables.fleet, 3)
    hour = jnp.arange(on.shape[1], dtype=jnp.int32)[None, :, None]
    barred = (wide.initial_h < 0) & (hour - wide.initial_h < wide.min_down_h)
    on = (on | wide.must_run) & ~barred

    excess = total(on, fleet.least) - tables.demand[None]
    on &= ~_first_that_cover(on & ~wide.must_run, fleet.least, fleet.merit[::-1], excess)
    short = tables.needed[None] - total(on, fleet.capacity)
    on |= _first_that_cover(~on & ~barred, fleet.capacity, fleet.merit, short)

    on = within_minimum_times(fleet._replace(min_down_h=jnp.ones_like(fleet.min_down_h)), on)
    before = held_hours(fleet.initial_h, on)
    after = held_hours(-fleet.min_down_h, on, reverse=True)
    return on | (jnp.maximum(-before, 0) + 1 + jnp.maximum(-after, 0) < wide.min_down_h)

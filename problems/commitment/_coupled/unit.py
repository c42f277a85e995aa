"""One unit's limits, costs and output, in all hours of all particles at once.

After any axis of units or lines, arrays are flat: hour after hour, with the particles side by side.
XLA vectorises one long loop, but would unroll a short inner loop into scalar code.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpso.extend import int32
from jaxpso.problems.commitment._coupled.tables import Units
from jaxpso.problems.commitment._moves import fenced

FAR_MW = 1e15


class Limits(NamedTuple):
    """A unit's output limits in each hour, given its schedule."""

    low: Array
    high: Array
    with_reserve: Array  # the most output plus reserve
    ramped: Array  # 1 where ramps tie the hour to the one before, else 0


def lesser(a: Any, b: Any) -> Array:
    """A minimum in one instruction. `jnp.minimum` takes three, to propagate NaN."""
    return jnp.where(a < b, a, b)


def greater(a: Any, b: Any) -> Array:
    return jnp.where(a > b, a, b)


def between(value: Any, low: Any, high: Any) -> Array:
    return lesser(greater(value, low), high)


def spread(hourly: Array, like: Array) -> Array:
    """Repeat (hours,) values for every particle."""
    return fenced(jnp.repeat(hourly, like.shape[-1] // len(hourly)))


def earlier(unit: Units, values: Array, first: Any = 0, hours: int = 1) -> Array:
    """For each hour, the value of that many hours before; or after, if `hours` is below 0."""
    horizon = len(unit.low_mw)
    shift = max(-horizon, min(hours, horizon)) * len(values) // horizon
    return lax.pad(values, jnp.asarray(first, values.dtype), [(shift, -shift, 0)])


def fuel_cost(unit: Units, mw: Any) -> Array:
    cost = unit.cost_at_min
    for start, width, slope in zip(unit.from_mw, unit.width_mw, unit.slope, strict=True):
        part = between(mw - start, 0, width)
        cost += part * (slope + unit.square * part)
    return cost


def best_mw(unit: Units, price: Array, near_mw: Array, weight: Array) -> Array:
    """The output that minimises fuel - price * output + weight / 2 * (output - near_mw)**2."""
    mw, share = unit.min_mw, 1 / (weight + 2 * unit.square)
    for start, width, slope in zip(unit.from_mw, unit.width_mw, unit.slope, strict=True):
        mw += between((price - slope + weight * (near_mw - start)) * share, 0, width)
    return mw


def limits_of(unit: Units, on: Array) -> Limits:
    """The limits for a schedule of 0.0 and 1.0. If it is impossible, some `low` exceeds `high`."""
    was_on, stays_on = earlier(unit, on, unit.initial_h > 0), earlier(unit, on, 1, -1)
    top = on * lesser(spread(unit.high_mw, on), unit.startup_mw + was_on * FAR_MW)
    high = lesser(top, unit.shutdown_mw + stays_on * FAR_MW)
    top = lesser(top, unit.shutdown_with_reserve_mw + stays_on * FAR_MW)
    ramped = fenced(on * earlier(unit, on, unit.initial_mw >= 0))
    before, after = (1 - ramped) * FAR_MW, (1 - on * earlier(unit, on, 0, -1)) * FAR_MW

    def an_hour_further(_: Array, limits: tuple[Array, Array]) -> tuple[Array, Array]:
        (low, high), up, down = limits, unit.ramp_up_mw, unit.ramp_down_mw
        low_before, high_before = fenced([earlier(unit, a, unit.initial_mw) for a in limits])
        low_after, high_after = fenced([earlier(unit, a, 0, -1) for a in limits])
        low = greater(low, greater(low_before - down - before, low_after - up - after))
        return low, lesser(high, lesser(high_before + up + before, high_after + down + after))

    first = on * spread(unit.low_mw, on), high
    low, high = lax.fori_loop(int32(0), unit.ramp_h, an_hour_further, first)
    return Limits(low, high, top, ramped)


def reserve_of(unit: Units, limits: Limits, mw: Array) -> Array:
    reach = earlier(unit, mw, unit.initial_mw) + unit.ramp_up_mw + (1 - limits.ramped) * FAR_MW
    return lesser(limits.with_reserve, reach) - mw

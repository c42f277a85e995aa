"""The search's cost and violation of schedules, from a dispatch that keeps every unit's limits.

A schedule without violation can therefore be dispatched, and at no more than this cost. Only stores
and a grid's separate parts may miss their balance, by the dispatch's safety margin at most.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpso.extend import kernel
from jaxpso.problems.commitment._coupled import dispatch
from jaxpso.problems.commitment._coupled.plants import store_output
from jaxpso.problems.commitment._coupled.tables import Rows, Tables, Units
from jaxpso.problems.commitment._coupled.unit import FAR_MW, Limits, fuel_cost
from jaxpso.problems.commitment._fitness import aged

_ROUNDING = 1e-6  # of the peak demand: what float32 sums cannot tell from 0
_SMALL = 1000  # unit-hours, up to which rounding does not count as a violation


def _rounding(tables: Tables) -> Array:
    return _ROUNDING * (tables.peak_mw + 20 * tables.typical_mw)


def _within_limits(
    tables: Tables,
    limits: Limits,
    near_mw: Array,
    site_mw: Array,
    store_mw: Array,
    margin_mw: Array,
) -> tuple[Array, Array, Array]:
    """Hour by hour, outputs near `near_mw` that keep the ramps and match demand if they can.

    Returns the units' and the sites', and the MW of demand and reserve that each hour misses.
    The stores' safety margin (see `narrowed`) may cover a small miss, which later hours make up.
    """
    up, down = tables.units.ramp_up_mw[:, None], tables.units.ramp_down_mw[:, None]
    rounding = _rounding(tables)
    lent_mwh = margin_mw * jnp.maximum(tables.stores.duration_h.max(), 1) if tables.stores else 0

    def hour(past: tuple[Array, Array], given: tuple[Any, ...]) -> Any:
        before, owed = past
        (low, high, top, ramped), mw, green, most_green, least, curtailable, reserve, tight = given
        reach = before + up + (1 - ramped) * FAR_MW
        high = jnp.minimum(high, reach)
        low = jnp.minimum(jnp.maximum(low, before - down - (1 - ramped) * FAR_MW), high)
        mw = jnp.clip(mw, low, high)
        short = least + owed - mw.sum(axis=0) - green.sum(axis=0)
        change = jnp.maximum(short, 0) + jnp.minimum(short + curtailable, 0)
        room = jnp.where(change[None] > 0, high - mw, low - mw)
        green_room = jnp.where(change[None] > 0, most_green, 0) - green
        wanted, possible = jnp.abs(change), jnp.abs(room.sum(axis=0) + green_room.sum(axis=0))
        share = jnp.minimum(wanted / jnp.maximum(possible, 1e-20), 1)[None]
        mw, green = mw + share * room, green + share * green_room
        lacking = reserve - (jnp.minimum(top, reach) - mw).sum(axis=0)
        left = jnp.maximum(wanted - possible, 0)
        owed = jnp.sign(change) * jnp.clip(
            left, max=jnp.minimum(jnp.abs(owed) + margin_mw, lent_mwh)
        )
        missed = left - jnp.abs(owed) + jnp.maximum(lacking, 0)
        # Among many units, some schedule misses by less than float32 can show. A doubtful hour then
        # counts as a violation. All count the same, so that the cost ranks such schedules.
        close = (missed > 0) | ((lacking > -rounding) & (tight > 0))
        doubt = jnp.where(close & (math.prod(tables.shape) > _SMALL), rounding, 0)
        return (mw, owed), (mw, green, jnp.where(missed > rounding, missed, doubt))

    most_green = site_mw if tables.sites is None else tables.sites.curtailable_mw[..., None]
    hourly = jax.tree.map(lambda a: a.swapaxes(0, 1), (limits, near_mw, site_mw, most_green))
    first = jnp.broadcast_to(tables.units.initial_mw[:, None], near_mw[:, 0].shape)
    needs = (
        tables.least_mw[:, None] - store_mw.sum(axis=0),
        tables.curtailable_mw,
        tables.reserve_mw,
    )
    mw, site_mw, missed = lax.scan(
        hour, (first, 0 * first[0]), (*hourly, *needs, tables.needs_units)
    )[1]
    return mw.swapaxes(0, 1), site_mw.swapaxes(0, 1), missed


def _overloads(tables: Tables, rated: Rows, plant_mw: Array, margin_mw: Array) -> Array:
    """The MW above the lines' ratings, (hours, particles)."""
    flow = jnp.einsum("gl,gtp->ltp", rated.factors, plant_mw, precision="highest")
    # A separate part's exports are rated 0, which leaves a dispatch no margin to keep.
    rating_mw = jnp.maximum(rated.rating_mw, margin_mw)
    over = jnp.abs(flow + rated.base_mw[..., None]) - rating_mw[:, None, None]
    return jnp.where(over > _rounding(tables), over, 0).sum(axis=0)


def _unit_scores(unit: Units, on: Array, mw: Array) -> tuple[Array, Array]:
    """A unit's cost in each hour, and the hours by which it breaks its rules."""
    first = jnp.full(on.shape[1:], unit.initial_h)
    held_h = lax.scan(lambda held, now: (aged(held, now), held), first, on)[1]
    starts, stops = on & (held_h < 0), ~on & (held_h > 0)
    hour = lax.broadcasted_iota(jnp.int32, on.shape, 0)
    restart = unit.start_cost[jnp.clip(-held_h, 0, len(on))]
    start = jnp.where(-held_h > hour, unit.first_start_cost[:, None], restart)
    cost = jnp.where(on, fuel_cost(unit, mw), 0) + jnp.where(starts, start, 0)
    early = jnp.where(on, unit.min_down_h, unit.min_up_h) - jnp.abs(held_h)
    barred = jnp.where(on, unit.held_off[:, None], unit.held_on[:, None])
    wrong = jnp.where(starts | stops, jnp.maximum(early, 0), 0) + barred.astype(jnp.int32)
    return cost + jnp.where(stops, unit.shutdown_cost, 0), wrong.astype(cost.dtype)


def hourly(tables: Tables, on: Array, sweeps: Array) -> tuple[Array, Array]:
    """Cost and violation (hours, particles) of schedules (units, hours, particles)."""
    flat = on.reshape(len(on), -1).astype(tables.price.dtype)
    found = kernel(dispatch.dispatched)(tables, flat, sweeps)
    limits, mw, site_mw, stored = jax.tree.map(lambda a: a.reshape(-1, *on.shape[1:]), found)
    store_mw = jax.vmap(store_output)(tables.stores, stored) if tables.stores else mw[:0]
    site_mw = mw[:0] if site_mw is None else site_mw
    margin_mw = dispatch.margin_of(tables, sweeps)
    mw, site_mw, missed = _within_limits(tables, limits, mw, site_mw, store_mw, margin_mw)
    if tables.rated is not None:
        missed += _overloads(
            tables, tables.rated, jnp.concatenate([mw, site_mw, store_mw]), margin_mw
        )
    cost, wrong = jax.vmap(_unit_scores)(tables.units, on, mw)
    gap = limits.low - limits.high
    wrong += jnp.where(gap > _ROUNDING * limits.low, gap, 0)
    return cost.sum(axis=0), missed + wrong.sum(axis=0)

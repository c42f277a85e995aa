"""Merging two schedules into one that takes each time window from the better parent.

A dynamic programme goes through the hours. At each hour, either parent may take over the other's
earlier hours, if that is cheaper and the minimum times hold across the cut. Start-up costs that
span a cut are counted exactly, so the schedules need not agree there.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpso.extend import kernel_map
from jaxpso.problems._columns import LONGEST_H
from jaxpso.problems.commitment import _fitness
from jaxpso.problems.commitment._tables import Fleet, Tables


class _Past(NamedTuple):
    """The best hours so far that lead into each parent's future: (2, ...)."""

    held_h: Array  # (..., units)
    cost: Array
    missed: Array


def _joining(fleet: Fleet, held_h: Array, coming_h: Array) -> tuple[Array, Array]:
    """The costs of a switch now and of the next, which depend on the past; inf if illegal."""
    on = coming_h > 0
    now, early = _fitness.switching(fleet, held_h, on)
    then_h = coming_h + jnp.where((held_h > 0) == on, held_h, 0)
    later, late = _fitness.switching(fleet, then_h, ~on)
    ends = jnp.abs(coming_h) < LONGEST_H
    later = jnp.where((early > 0) | (ends & (late > 0)), jnp.inf, jnp.where(ends, later, 0))
    return now.sum(axis=-1), later.sum(axis=-1)


def _merged_pair(fleet: Fleet, both: Array, fuel: Array, missed: Array) -> Array:
    """The merge of two schedules (2, hours, units), given each hour's fuel cost and violation."""
    # How long each state goes on; one that reaches the horizon never ends.
    endless = jnp.where(both[:, -1], LONGEST_H, -LONGEST_H).astype(jnp.int32)
    coming = _fitness.aged(_fitness.held_hours(endless, both, reverse=True), both)

    def hour(past: _Past, now: tuple[Array, ...]) -> tuple[_Past, Array]:
        coming_h, fuel, missed = now
        choices = _Past(*(jnp.stack([part, part[::-1]]) for part in past))  # own, and the other's
        switch, later = _joining(fleet, choices.held_h, jnp.stack([coming_h, coming_h]))
        cost = choices.cost + switch
        own, other = cost + later
        lead = choices.missed[1] - choices.missed[0]
        taken = (other < jnp.inf) & ((lead < 0) | ((lead == 0) & (other < own)))
        held_h = jnp.where(taken[..., None], choices.held_h[1], past.held_h)
        cost = jnp.where(taken, cost[1], cost[0]) + fuel
        missed += jnp.where(taken, choices.missed[1], past.missed)
        held_h = _fitness.aged(held_h, coming_h > 0)
        return _Past(held_h, cost - cost[1:], missed - missed[1:]), taken

    def back(in_a: Array, taken: Array) -> tuple[Array, Array]:
        return in_a ^ jnp.where(in_a, taken[0], taken[1]), in_a

    zero = jnp.zeros(2, fuel.dtype)
    start = _Past(jnp.stack([fleet.initial_h, fleet.initial_h]), zero, zero)
    end, taken = lax.scan(hour, start, (coming.swapaxes(0, 1), fuel.T, missed.T))
    in_a = (end.missed[0] < 0) | ((end.missed[0] == 0) & (end.cost[0] <= 0))
    return jnp.where(lax.scan(back, in_a, taken, reverse=True)[1][:, None], both[0], both[1])


def merged(tables: Tables, a: Array, b: Array) -> Array:
    """Schedules no worse than either parent, for parents that keep the minimum times."""
    pairs = jnp.stack([a, b], axis=1)
    hours = _fitness.dispatched(tables, lax.collapse(pairs, 0, 2))
    hourly = hours.fuel, hours.missed.astype(hours.fuel.dtype)
    fuel, missed = (values.reshape(pairs.shape[:3]) for values in hourly)
    return kernel_map(partial(_merged_pair, tables.fleet), pairs, fuel, missed)


def in_standard_order(fleet: Fleet, on: Array) -> Array:
    """Sort identical units by their hours run, so that a bit means the same in every particle."""
    weight = 1 + jnp.linspace(0, 0.5, on.shape[1], dtype=jnp.float32)[None, :, None]
    busy = jnp.where(on, weight, 0).sum(axis=1)
    index = lax.broadcasted_iota(jnp.int32, busy.shape, 1)
    rows = lax.sort((jnp.broadcast_to(fleet.kind, busy.shape), -busy, index), num_keys=2)[-1]
    return jnp.take_along_axis(on, rows[:, None, fleet.place], axis=-1, mode="clip")

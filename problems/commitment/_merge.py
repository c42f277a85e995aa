"""Merging two schedules by time windows.

The two walk through the hours together. At each hour either may take over the other's past, if
that is cheaper and the minimum times hold across the cut. Start-up costs that span a cut are
counted exactly, so the schedules need not agree there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpso.extend import kernel
from jaxpso.problems._columns import LONGEST_H
from jaxpso.problems.commitment import _fitness
from jaxpso.problems.commitment._tables import Fleet, Tables


class _Past(NamedTuple):
    """The best hours so far that lead into each parent's future: (2, particles, ...)."""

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


def merged(tables: Tables, a: Array, b: Array) -> Array:
    """A schedule no worse than either, for parents that obey the minimum times."""
    fleet, (particles, _, units) = tables.fleet, a.shape
    both, real = jnp.concatenate([a, b]), tables.fuel.dtype
    hours = _fitness.dispatched(tables, both)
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
        return _Past(
            _fitness.aged(held_h, coming_h > 0), cost - cost[1:], missed - missed[1:]
        ), taken

    def back(in_a: Array, taken: Array) -> tuple[Array, Array]:
        return in_a ^ jnp.where(in_a, taken[0], taken[1]), in_a

    @kernel
    def from_a(*hourly: Array) -> Array:
        zero = jnp.zeros((2, particles), real)
        start = _Past(jnp.broadcast_to(fleet.initial_h, (2, particles, units)), zero, zero)
        end, taken = lax.scan(hour, start, hourly)
        in_a = (end.missed[0] < 0) | ((end.missed[0] == 0) & (end.cost[0] <= 0))
        return lax.scan(back, in_a, taken, reverse=True)[1]

    def paired(values: Array) -> Array:
        return jnp.moveaxis(values.reshape(2, particles, *values.shape[1:]), 2, 0)

    chosen = from_a(paired(coming), paired(hours.fuel), paired(hours.missed.astype(real)))
    return jnp.where(chosen.T[..., None], a, b)


def in_standard_order(fleet: Fleet, on: Array) -> Array:
    """Give identical units their rows by hours run, so that a bit means the same to all."""
    weight = 1 + jnp.linspace(0, 0.5, on.shape[1], dtype=jnp.float32)[None, :, None]
    busy = jnp.where(on, weight, 0).sum(axis=1)
    index = lax.broadcasted_iota(jnp.int32, busy.shape, 1)
    rows = lax.sort((jnp.broadcast_to(fleet.kind, busy.shape), -busy, index), num_keys=2)[-1]
    return jnp.take_along_axis(on, rows[:, None, fleet.place], axis=-1, mode="clip")

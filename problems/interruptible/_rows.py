"""A load's schedule as the bits of a word, so that a few operations test its whole contract.

Up to 32 hours fit one word, the first hour in the lowest bit. A longer horizon is held in *parts*
of 16 hours. The search works on a *stretch* of two neighbouring parts, and `Edges` describes the
hours on either side of it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.problems.interruptible._fitness import FAR

WORD, PART = 32, 16
ONE, ALL, LOW = np.uint32(1), np.uint32(2**WORD - 1), np.uint32(2**PART - 1)


class Edges(NamedTuple):
    """For each load, the hours outside a stretch."""

    off_before: Array  # hours off just before it
    on_before: Array  # hours on just before it; FAR if the load has never been off
    off_after: Array
    on_after: Array
    interruptions: Array  # outside, counting those that touch the stretch


class Allowance(NamedTuple):
    """For each load, how much of its optional limits a stretch may use."""

    interruptions: Array  # over the whole horizon
    hours_off: Array
    barred: Array  # the hours in which it is not available, as bits; at first in parts


class Contracts(NamedTuple):
    """What a search needs to know about each load."""

    capacity: Array  # int32 steps
    hourly_payment: Array
    max_off_h: Array
    min_on_h: Array
    edges: Edges | None = None
    allowance: Allowance | None = None


def layout(hours: int) -> tuple[int, int]:
    """The number of parts, and the hours in each."""
    return (1, hours) if hours <= WORD else (-(-hours // PART), PART)


def packed(off: Array) -> Array:
    """Bool (hours, loads) as uint32 (parts, loads)."""
    parts, width = layout(len(off))
    off = jnp.pad(off, ((0, parts * width - len(off)), (0, 0))).reshape(parts, width, -1)
    shift = np.arange(width, dtype=np.uint32)[None, :, None]
    return (off.astype(jnp.uint32) << shift).sum(axis=1, dtype=jnp.uint32)


def unpacked(rows: Array, hours: int) -> Array:
    shift = np.arange(layout(hours)[1], dtype=np.uint32)[None, :, None]
    return (rows[:, None] >> shift & ONE != 0).reshape(-1, rows.shape[1])[:hours]


def ones(word: Array) -> Array:
    return lax.population_count(word).astype(jnp.int32)


def _low_zeros(word: Array) -> Array:
    return ones(~word & (word - ONE))


def _high_zeros(word: Array) -> Array:
    return lax.clz(word).astype(jnp.int32)


def all_interruptions(rows: Array) -> Array:
    """Each load's number of interruptions, for rows of shape (parts, loads)."""
    carried = jnp.pad(rows[:-1] >> (PART - 1), ((1, 0), (0, 0)))
    return ones(rows & ~(rows << 1 | carried)).sum(axis=0, dtype=jnp.int32)


def interruptions(row: Array, edges: Edges | None) -> Array:
    """The number of interruptions over the whole horizon, given a stretch and its edges."""
    count = ones(row & ~(row << 1))
    if edges is None:
        return count
    joined_before = (edges.off_before > 0) & (row & ONE != 0)
    joined_after = (edges.off_after > 0) & (row >> (WORD - 1) != 0)
    joins = joined_before.astype(jnp.int32) + joined_after.astype(jnp.int32)
    return count + edges.interruptions - joins


def edges_of(rows: Array, first: Array) -> Edges:
    """The surroundings of the stretch made of parts `first` and `first + 1`."""
    part = lax.broadcasted_iota(jnp.int32, rows.shape, 0)
    before, after = first - 1 - part, part - first - 2  # in parts; negative on the other side

    def back_to(bits: Array, otherwise: Array | np.int32) -> Array:
        hours = before * PART + _high_zeros(bits << PART)
        return jnp.where((before >= 0) & (bits != 0), hours, otherwise).min(axis=0)

    def on_to(bits: Array, otherwise: Array | np.int32) -> Array:
        hours = after * PART + _low_zeros(bits)
        return jnp.where((after >= 0) & (bits != 0), hours, otherwise).min(axis=0)

    return Edges(
        back_to(rows ^ LOW, first * PART),
        back_to(rows, FAR),
        on_to(rows ^ LOW, (len(rows) - first - 2) * PART),
        on_to(rows, FAR),
        all_interruptions(jnp.where((before >= 0) | (after >= 0), rows, 0)),
    )


def within_stretch(contracts: Contracts, rows: Array, first: Any) -> Contracts:
    """`contracts` for the stretch that starts with part `first`."""
    if len(rows) > 1:
        contracts = contracts._replace(edges=edges_of(rows, first))
    if (most := contracts.allowance) is None:
        return contracts
    if len(rows) == 1:
        return contracts._replace(allowance=most._replace(barred=most.barred[0]))
    barred, inside = (lax.dynamic_slice_in_dim(bits, first, 2) for bits in (most.barred, rows))
    outside = ones(rows).sum(axis=0, dtype=jnp.int32) - ones(inside[0]) - ones(inside[1])
    left = Allowance(most.interruptions, most.hours_off - outside, barred[0] | barred[1] << PART)
    return contracts._replace(allowance=left)


def allowed(row: Array, contract: Contracts) -> Array:
    """Whether a stretch keeps to Max OFF, Min ON and any allowance."""
    # Shifted copies, doubling in reach, leave a bit wherever Max OFF + 1 ones stand in a row.
    too_long, left = row, contract.max_off_h
    for reach in (1, 2, 4, 8, 16):
        too_long &= too_long >> lax.clamp(np.int32(0), left, np.int32(reach)).astype(jnp.uint32)
        left -= reach
    too_long = jnp.where(left > 0, 0, too_long)
    # The subtraction fills Min ON bits from each return to supply. Where two such spans overlap it
    # is wrong, but only above a bit that already shows the fault.
    returns = ~row & (row << 1)
    resting = (returns << contract.min_on_h.astype(jnp.uint32)) - returns
    fine = too_long | (resting & row) == 0
    if (most := contract.allowance) is not None:
        fine &= interruptions(row, contract.edges) <= most.interruptions
        fine &= (ones(row) <= most.hours_off) & (row & most.barred == 0)
    if (edges := contract.edges) is None:
        return fine
    for zeros, off, on, far_off, far_on in (
        (_low_zeros, edges.off_before, edges.on_before, edges.off_after, edges.on_after),
        (_high_zeros, edges.off_after, edges.on_after, edges.off_before, edges.on_before),
    ):
        spell = off + zeros(~row) + jnp.where(row == ALL, far_off, 0)
        pause = on + zeros(row) + jnp.where(row == 0, far_on, 0)
        fine &= (spell <= contract.max_off_h) & ((pause == 0) | (pause >= contract.min_on_h))
    return fine

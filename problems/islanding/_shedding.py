"""Whole-load shedding in the compiled fitness: a knapsack for each island that is short.

Each result is the worth of real loads that cover the shortfall, so it is never below the optimum.
"""

from collections.abc import Callable
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.extend import at, int32, kernel
from jaxpso.problems.islanding._graph import DEMAND, GENERATORS, SUPPLY, Graph
from jaxpso.problems.islanding._memory import Memory, Table, reduced, total

# "greedy" is the paper's. "sums" needs equal priorities, and "worths" does not.
Knapsack = Literal["greedy", "sums", "worths"]

_CELLS = 2048  # words in the dynamic programme's table: 8 kB, which stays in the fastest cache
_BITS = 32 * _CELLS
_NEVER = np.int32(2**30)
_TICKS_A_ROW = 12  # an update of all cells, on the annealer's clock


def _padded(cells: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(cells), cells])


def _shifted(padded: Array, by: Array) -> Array:
    """Shift the cells up by at most their length, and fill in zeros."""
    start = _CELLS - jnp.minimum(by, _CELLS)
    return lax.dynamic_slice_in_dim(padded, start, _CELLS, allow_negative_indices=False)


def _updated(padded: Array, update: Callable[..., Array], *inputs: Array) -> Array:
    """Update the cells in place. A kernel of its own makes the update one vector loop."""
    return lax.dynamic_update_slice_in_dim(padded, kernel(update)(padded, *inputs), _CELLS, 0)


def _with_sum(sums: Array, size: Array) -> Array:
    words, bits = size >> 5, (size & 31).astype(jnp.uint32)
    carried = (_shifted(sums, words + 1) >> 1) >> (31 - bits)
    return sums[_CELLS:] | (_shifted(sums, words) << bits) | carried


def _with_worth(least: Array, size: Array, worth: Array) -> Array:
    return jnp.minimum(least[_CELLS:], _shifted(least, size) + worth)


def _by_sums(
    memory: Memory, graph: Graph, label: Table, island: Array, short: Array
) -> tuple[Array, Array]:
    """Find the least sum of loads that covers `short` grains, with a bit for each reachable sum.

    It is exact up to `_BITS // 2`. A larger shortfall first sheds the largest loads.
    """

    def consider(i: Array, left: Array, _: Array, rows: Array, sums: Array) -> tuple[Array, ...]:
        node, size, _ = at(graph.loads, i)
        here = label[node] == island
        outright = here & (left > _BITS // 2) & (size <= left - _BITS // 4)
        left = left - jnp.where(outright, size, 0)

        def add(rows: Array, sums: Array) -> tuple[Array, Array]:
            return rows + 1, _updated(sums, _with_sum, size)

        rows, sums = memory.when(here & ~outright & (size < _BITS), add, rows, sums)
        word = at(sums, _CELLS + (left >> 5))
        met = (left < _BITS) & ((word >> (left & 31).astype(jnp.uint32)) & 1 == 1)
        return i + 1, left, met, rows, sums

    cell = jnp.arange(_CELLS, dtype=jnp.int32)
    _, left, _, rows, sums = memory.loop(
        lambda i, _, met, *__: (i < graph.load_count) & ~met,
        consider,
        *(0, short, False, 0, _padded((cell == 0).astype(jnp.uint32))),
    )
    below = jnp.clip(left - 32 * cell, 0, 32).astype(jnp.uint32)
    enough = (sums[_CELLS:] >> below) << below
    lowest = lax.population_count(~enough & (enough - 1)).astype(jnp.int32)
    least = reduced(lax.min, _NEVER, jnp.where(enough > 0, 32 * cell + lowest, _NEVER))[0]
    return short - left + least, rows


def _by_worths(
    memory: Memory, graph: Graph, label: Table, island: Array, short: Array
) -> tuple[Array, Array]:
    """Find the least worth that covers `short` grains. It is exact with a cell for each grain."""
    unit = lax.div(short + _CELLS - 2, jnp.int32(_CELLS - 1))

    def consider(i: Array, rows: Array, least: Array) -> tuple[Array, Array]:
        node, size, worth = at(graph.loads, i)

        def add(rows: Array, least: Array) -> tuple[Array, Array]:
            return rows + 1, _updated(least, _with_worth, lax.div(size, unit), worth)

        return memory.when(label[node] == island, add, rows, least)

    start = jnp.where(jnp.arange(_CELLS) == 0, np.int32(0), _NEVER)
    rows, least = memory.each(0, graph.load_count, consider, 0, _padded(start))
    return at(least, _CELLS + lax.div(short + unit - 1, unit)), rows


def _usable_supply(memory: Memory, graph: Graph, label: Table, totals: Array) -> Array:
    """Give each island's supply, without generators whose minimum exceeds its whole demand."""
    if graph.minimums is None:
        return totals[:, SUPPLY]
    left = memory.table(jnp.stack([totals[:, SUPPLY], totals[:, DEMAND]], axis=1))

    def trip(i: Array) -> None:
        node, low, supply = at(graph.minimums, i)
        island = label[node]
        row = left[island]
        left.put(island, jnp.stack([jnp.maximum(row[0] - supply, 0), row[1]]), when=low > row[1])

    memory.each(0, len(graph.minimums), trip)
    return left.values[:, 0]


def _unmatched(memory: Memory, graph: Graph, label: Table, totals: Array, served: Array) -> Array:
    """Mark the islands that cannot supply `served` by starting generators whose minimums fit."""
    left = memory.table(jnp.stack([served, totals[:, SUPPLY]], axis=1))

    def start(i: Array) -> None:
        node, low, supply = at(graph.starting_order, i)
        island = label[node]
        row = left[island]
        on = int32(low <= row[0])
        left[island] = row - jnp.stack([on * low, (1 - on) * supply])

    memory.each(0, len(graph.starting_order), start)
    return left.values[:, 1] < served


def shed_worth(
    memory: Memory, graph: Graph, label: Table, totals: Array, knapsack: Knapsack
) -> tuple[Array, Array, Array]:
    """Give the worth shed, the number of islands that serve no load, and the work in ticks."""
    supply = lax.div(_usable_supply(memory, graph, label, totals), graph.grain)
    short = lax.div(totals[:, DEMAND], graph.grain) - supply
    any_short = int32(total(short > 0) > 0)
    # By island: grains still free, and the grains and worth shed.
    balance = memory.table(jnp.stack([supply, 0 * supply, 0 * supply], axis=1))

    def serve(i: Array) -> None:
        node, size, worth = at(graph.loads, i)
        island = label[node]
        row = balance[island]
        served, shed = jnp.stack([-size, 0 * size, 0 * size]), jnp.stack([0 * size, size, worth])
        balance[island] = row + jnp.where(size <= row[0], served, shed)

    memory.each(0, any_short * graph.load_count, serve)
    is_dark = (short > 0) & (balance.values[:, 0] == supply)
    if graph.starting_order is not None:
        served = totals[:, DEMAND] - balance.values[:, 1] * graph.grain
        is_dark |= _unmatched(memory, graph, label, totals, served)
    dark = total(is_dark & (totals[:, GENERATORS] > 0))

    def shed_island(island: Array, shed: Array, work: Array) -> tuple[Array, Array]:
        _, grains, worth = balance[island]
        needed = at(short, island)

        def better(worth: Array, work: Array) -> tuple[Array, Array]:
            if knapsack == "worths":
                least, rows = _by_worths(memory, graph, label, island, needed)
            else:
                least, rows = _by_sums(memory, graph, label, island, needed)
                # With equal priorities a grain has one worth: whole, unless units are rounded.
                each = lax.div(worth, grains)
                rest = (worth - each * grains).astype(jnp.float32) / grains.astype(jnp.float32)
                least = jnp.minimum(least, grains)
                least = least * each + jnp.round(least.astype(jnp.float32) * rest).astype(jnp.int32)
            return jnp.minimum(worth, least), work + _TICKS_A_ROW * rows + graph.load_count // 2

        if knapsack != "greedy":
            worth, work = memory.when(
                (needed > 0) & ((grains > needed) | (knapsack == "worths")), better, worth, work
            )
        return shed + worth, work

    work = any_short * graph.load_count // 2
    shed, work = memory.each(0, any_short * len(totals), shed_island, 0, work)
    return shed, dark, work

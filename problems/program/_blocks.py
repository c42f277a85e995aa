"""Sparse matrix access for annealing: one block of variables, for all particles at once.

Variables that share no row and no quadratic term can flip together. `ArrayBlocks` handles such a
block in a few gathers and scatters of fixed size, which suits an accelerator. `LoopedBlocks` takes
one variable and one non-zero at a time, which is faster in a CPU kernel. The sweep is written once,
for both. `NoBlocks` can only evaluate positions.

Tables have particles along their last axis: (variables, particles) or (rows, particles).
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from jaxpso.extend import at, int32, kernel, put

_WINDOWS = 1, 2, 3, 4, 6, 8  # non-zeros in one unrolled loop iteration; more compile slowly
_LOOP_OVERHEAD = 3  # of one iteration, in the time that a non-zero takes

Parts = tuple[Array, ...]
Term = Callable[[Array, Parts, Array], Parts]


class Entries(NamedTuple):
    """A matrix's non-zeros, block after block."""

    start: Any  # (blocks + 1,) where each block's non-zeros begin
    row: Any  # (non-zeros,)
    parts: Any  # a tuple of (non-zeros,), whose sum is the value
    window: Any = None  # 0, 1, ... for the non-zeros that are taken at once
    column: Any = None  # (non-zeros,), for `ArrayBlocks`


def by_column(
    matrix: sparse.csr_array, parts: Sequence[np.ndarray], order: Any = slice(None)
) -> Entries:
    """List the non-zeros by column, in that `order`, with each column as a block."""
    places = sparse.csr_array((np.arange(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    places = places.tocsc()[:, order]
    values = tuple(part[places.data].astype(np.float32) for part in parts)
    return Entries(places.indptr.astype(np.int32), places.indices.astype(np.int32), values)


def in_windows(entries: Entries, window: int) -> Entries:
    """Pad each column with zeros to a multiple of `window` entries."""
    counts = np.diff(entries.start)
    padding = -counts % window
    ends = np.repeat(entries.start[1:], padding)
    return Entries(
        np.r_[0, np.cumsum(counts + padding)].astype(np.int32),
        np.insert(entries.row, ends, 0),
        tuple(np.insert(part, ends, 0) for part in entries.parts),
        np.arange(window, dtype=np.int32),
    )


class NoBlocks(NamedTuple):
    """All non-zeros at once, which is enough to evaluate positions."""

    @classmethod
    def of(cls, quadratic: sparse.csr_array, matrix: sparse.csr_array) -> "NoBlocks":
        return cls()

    @staticmethod
    def entries(matrix: sparse.csr_array, parts: Sequence[np.ndarray]) -> Entries:
        entries = by_column(matrix, parts)
        columns = np.arange(matrix.shape[1], dtype=np.int32)
        return entries._replace(column=np.repeat(columns, np.diff(entries.start)))

    @staticmethod
    def product(entries: Entries, x: Array, rows: int) -> Parts:
        """The parts of matrix @ x."""
        taken = x[entries.column]
        return tuple(
            jax.ops.segment_sum(part[:, None] * taken, entries.row, rows) for part in entries.parts
        )


class LoopedBlocks(NamedTuple):
    """Blocks of one variable. A block's own values are (particles,)."""

    @classmethod
    def of(cls, quadratic: sparse.csr_array, matrix: sparse.csr_array) -> "LoopedBlocks":
        return cls()

    @staticmethod
    def entries(matrix: sparse.csr_array, parts: Sequence[np.ndarray]) -> Entries:
        """Pad the columns with zeros to whole windows, of the length that takes least time."""
        entries = by_column(matrix, parts)
        counts = np.diff(entries.start)
        window = min(
            _WINDOWS, key=lambda size: (-(-counts // size)).sum() * (size + _LOOP_OVERHEAD)
        )
        return in_windows(entries, window)

    def kernel(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return kernel(function)

    def variables(self, block: Array) -> Array:
        return block

    def block_of(self, variables: int) -> Array:
        return jnp.arange(variables, dtype=jnp.int32)

    def read(self, table: Array, index: Array) -> Array:
        return at(table, index)

    def write(self, table: Array, values: Array, index: Array) -> Array:
        return put(table, values, index)

    def total(self, entries: Entries, block: Array, flip: Array, term: Term, count: int) -> Parts:
        """Sum the `count` results of `term(row, parts, flip)` over each variable's non-zeros."""

        def add(carry: tuple[Array, Parts]) -> tuple[Array, Parts]:
            first, sums = carry
            terms = [
                term(at(entries.row, entry), tuple(at(p, entry) for p in entries.parts), flip)
                for entry in (first + offset for offset in range(window))
            ]
            return first + window, tuple(sum(a[1:], a[0]) for a in zip(*terms, sums, strict=True))

        window, end = len(entries.window), at(entries.start, block + 1)
        begun = at(entries.start, block), (jnp.zeros_like(flip),) * count
        return lax.while_loop(lambda carry: carry[0] < end, add, begun)[1]

    def add(self, entries: Entries, block: Array, flip: Array, tables: Parts) -> Parts:
        """`tables` plus the block's columns times `flip`. Their last row must be a spare one.

        XLA makes scalar code of an update to one row, and vector code of one that also adds zeros
        to the next, which is up to three times as fast.
        """
        padded = jnp.concatenate([flip, jnp.zeros_like(flip)])

        def add(entry: Array, tables: Parts) -> Parts:
            start = at(entries.row, entry) * len(flip)
            read = partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
            return tuple(
                put(table, read(table, start, len(padded)) + at(part, entry) * padded, start)
                for table, part in zip(tables, entries.parts, strict=True)
            )

        first = at(entries.start, block)
        last = jnp.where((flip != 0).any(), at(entries.start, block + 1), first)
        flat = lax.fori_loop(first, last, add, tuple(table.ravel() for table in tables))
        return tuple(table.reshape(-1, len(flip)) for table in flat)

    def product(self, entries: Entries, x: Array, rows: int) -> Parts:
        def add(block: Array, tables: Parts) -> Parts:
            return self.add(entries, block, at(x, block), tables)

        zeros = (jnp.zeros((rows + 1, x.shape[1]), x.dtype),) * len(entries.parts)
        sums = kernel(lambda: lax.fori_loop(int32(0), int32(len(x)), add, zeros))()
        return tuple(table[:-1] for table in sums)

    def cheapest(self, cost: Array, variables: Array) -> tuple[Array, Array]:
        """For each particle, the block's least cost and the variable that has it."""
        return cost, variables

    def summed(self, values: Array) -> Array:
        return values


class ArrayBlocks(NamedTuple):
    """Blocks of independent variables. A block's own values are (width, particles).

    Each block ends in at least one place beyond the last variable, which stands for no flip.
    """

    members: Any  # (blocks, width)
    block: Any  # (variables,)
    place: Any  # (variables,) within the block

    @classmethod
    def of(cls, quadratic: sparse.csr_array, matrix: sparse.csr_array) -> "ArrayBlocks":
        """Cut the classes of a greedy colouring into blocks of about their mean size and work."""
        colour = _colours(quadratic, matrix.tocsc())
        count, colours = len(colour), colour.max() + 1
        work = 1 + np.diff(quadratic.indptr) + np.bincount(matrix.indices, minlength=count)
        width, budget = -(-count // colours), max(work.max(), 2 * work.sum() // colours)
        block, place = np.zeros((2, count), np.int32)
        blocks, filled, spent, last = 0, 0, 0, -1
        for variable in np.argsort(colour, kind="stable").tolist():
            spent += work[variable]
            if colour[variable] != last or filled == width or spent > budget:
                blocks, filled, spent, last = blocks + 1, 0, work[variable], colour[variable]
            block[variable], place[variable] = blocks - 1, filled
            filled += 1
        members = np.full((blocks, width + 1), count, np.int32)
        members[block, place] = np.arange(count)
        return cls(members, block, place)

    def entries(self, matrix: sparse.csr_array, parts: Sequence[np.ndarray]) -> Entries:
        real = self.members < len(self.block)
        order = self.members[real]
        start, row, parts = by_column(matrix, parts, order)[:3]
        column = np.repeat(order, np.diff(start))
        start = start[np.r_[0, real.sum(axis=1).cumsum()]]
        window = np.arange(np.diff(start).max(), dtype=np.int32)
        return Entries(start, row, parts, window, column)

    def kernel(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return function  # a kernel cannot scatter

    def variables(self, block: Array) -> Array:
        return at(self.members, block)[:, None]

    def block_of(self, variables: int) -> Array:
        return self.block

    def read(self, table: Array, index: Array) -> Array:
        return table.at[index[:, 0]].get(mode="fill", fill_value=0).reshape(len(index), -1)

    def write(self, table: Array, values: Array, index: Array) -> Array:
        return table.at[index[:, 0]].set(values, mode="drop")

    def _window(self, entries: Entries, block: Array) -> tuple[Array, Parts, Array]:
        """The rows, parts and variables' places of a block's non-zeros, padded with zeros."""
        entry = at(entries.start, block) + entries.window
        inside = entry < at(entries.start, block + 1)
        entry = jnp.where(inside, entry, 0)
        parts = tuple(jnp.where(inside, part[entry], 0)[:, None] for part in entries.parts)
        return entries.row[entry], parts, self.place[entries.column[entry]]

    def total(self, entries: Entries, block: Array, flip: Array, term: Term, count: int) -> Parts:
        row, parts, place = self._window(entries, block)
        terms = term(row[:, None], parts, flip[place])
        return tuple(jax.ops.segment_sum(values, place, len(flip)) for values in terms)

    def add(self, entries: Entries, block: Array, flip: Array, tables: Parts) -> Parts:
        row, parts, place = self._window(entries, block)
        return tuple(
            table.at[row].add(part * flip[place]) for table, part in zip(tables, parts, strict=True)
        )

    def product(self, entries: Entries, x: Array, rows: int) -> Parts:
        return NoBlocks.product(entries, x, rows)

    def cheapest(self, cost: Array, variables: Array) -> tuple[Array, Array]:
        return cost.min(axis=0), variables[cost.argmin(axis=0), 0]

    def summed(self, values: Array) -> Array:
        return values.sum(axis=0)


def _colours(quadratic: sparse.csr_array, columns: sparse.csc_array) -> np.ndarray:
    """Colour greedily, so that variables that share a row or a quadratic term differ."""
    colour = np.zeros(columns.shape[1], np.int64)
    in_row = [0] * columns.shape[0]  # sets of colours, as the bits of an integer
    spans = zip(pairwise(columns.indptr), pairwise(quadratic.indptr), strict=True)
    for variable, (own, terms) in enumerate(spans):
        rows, neighbours = columns.indices[slice(*own)].tolist(), quadratic.indices[slice(*terms)]
        taken = 0
        for row in rows:
            taken |= in_row[row]
        for other in set(colour[neighbours[neighbours < variable]].tolist()):
            taken |= 1 << other
        free = ~taken & (taken + 1)
        colour[variable] = free.bit_length() - 1
        for row in rows:
            in_row[row] |= free
    return colour

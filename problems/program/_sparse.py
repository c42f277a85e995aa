"""Sparse matrices in arrays of fixed size, whose rows and columns can be selected in a search."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from jaxpso.extend import at, int32, kernel, put
from jaxpso.problems.program._padding import extended


class Selection(NamedTuple):
    """Some indices, numbered anew from 0. The new numbers are their *places*."""

    size: Array
    members: Array  # the index in each place
    place: Array  # of each index; -1 if it is not selected

    def gathered(self, values: Array) -> Array:
        """The selected `values` by place, padded with zeros."""
        real = jnp.arange(len(values), dtype=jnp.int32) < self.size
        return jnp.where(real, values[self.members], 0)

    def scattered(self, by_place: Array, others: Array) -> Array:
        return jnp.where(self.place >= 0, by_place[self.place], others)


class Sparse(NamedTuple):
    """A matrix's non-zeros, row after row. Entries with a value of 0 are padding."""

    rows: Any  # any further ones are empty
    begin: Any  # (rows,) each row's first entry
    end: Any
    row: Any  # (entries,)
    column: Any
    value: Any

    @classmethod
    def of(cls, matrix: sparse.csr_array, rows: int, entries: int) -> Self:
        start = matrix.indptr.astype(np.int32)
        row = np.repeat(np.arange(len(start) - 1, dtype=np.int32), np.diff(start))
        by_entry = row, matrix.indices.astype(np.int32), matrix.data.astype(np.float32)
        spans = (extended(each, rows) for each in (start[:-1], start[1:]))
        return cls(np.int32(len(start) - 1), *spans, *(extended(a, entries) for a in by_entry))

    @staticmethod
    def counted(keep: Array) -> tuple[Array, Array]:
        """The indices where `keep` holds, padded with zeros, and its cumulative sum from 0."""
        before = jnp.pad(jnp.cumsum(keep, dtype=jnp.int32), (1, 0))
        every = jnp.arange(len(keep), dtype=jnp.int32)
        indices = jnp.zeros_like(every).at[jnp.where(keep, before[:-1], len(keep))]
        return indices.set(every, mode="drop"), before

    @classmethod
    def selection(cls, keep: Array) -> Selection:
        index, before = cls.counted(keep)
        return Selection(before[-1], index, jnp.where(keep, before[:-1], -1))

    def with_rows(self, kept: Selection) -> Self:
        row, (begin, end) = kept.place[self.row], map(kept.gathered, (self.begin, self.end))
        value = jnp.where(row < 0, 0, self.value)
        return type(self)(kept.size, begin, end, jnp.maximum(row, 0), self.column, value)

    def with_columns(self, kept: Selection) -> Self:
        column = kept.place[self.column]
        entry, before = self.counted((column >= 0) & (self.value != 0))
        by_entry = map(
            Selection(before[-1], entry, before).gathered, (self.row, column, self.value)
        )
        return type(self)(self.rows, before[self.begin], before[self.end], *by_entry)

    def summed(self, factor: Array, into: Array, term: Callable[..., Array]) -> Array:
        """`into` plus each column's sum of `factor[row] * term(row, column, value)`."""
        terms = factor[self.row] * term(self.row, self.column, self.value)
        return into.at[self.column].add(jnp.where(self.value != 0, terms, 0))

    def combined(
        self, factor: Array, into: Array, of: Callable[..., Array] = jnp.positive
    ) -> Array:
        """`into + factor @ of(matrix)`."""
        return self.summed(factor, into, lambda row, column, value: of(value))

    @staticmethod
    def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
        return function  # a kernel cannot scatter


class LoopedSparse(Sparse):
    """For a CPU, where a loop takes no time for padding, nor for rows whose factor is 0."""

    @staticmethod
    def counted(keep: Array) -> tuple[Array, Array]:
        def add(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            indices, before, count = carry
            after = count + int32(at(keep, index))
            return put(indices, int32(index), count), put(before, after, index + 1), after

        none = jnp.zeros(len(keep), jnp.int32), jnp.zeros(len(keep) + 1, jnp.int32), jnp.int32(0)
        return kernel(lambda: lax.fori_loop(int32(0), int32(len(keep)), add, none))()[:2]

    def summed(self, factor: Array, into: Array, term: Callable[..., Array]) -> Array:
        def add(row: Array, sums: Array) -> Array:
            times = at(factor, row)
            return self.added(row, times != 0, sums, lambda *entry: times * term(row, *entry))

        return kernel(lambda: lax.fori_loop(int32(0), self.rows, add, into))()

    def added(self, row: Array, wanted: Array, into: Array, term: Callable[..., Array]) -> Array:
        """If `wanted`, `into` plus `term(column, value)` in each column of one row."""

        def add(entry: Array, sums: Array) -> Array:
            column = at(self.column, entry)
            return put(sums, at(sums, column) + term(column, at(self.value, entry)), column)

        return lax.fori_loop(
            at(self.begin, row), jnp.where(wanted, at(self.end, row), 0), add, into
        )

    @staticmethod
    def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
        return kernel(function)

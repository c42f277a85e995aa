"""Tables that scalar loops read and write in place.

XLA copies a whole array on each write unless it can prove that all earlier reads are finished. So
each read here is a `kernel` of its own, which XLA cannot move, and each write depends on the reads
before it. The objects are mutable only during tracing; the traced program is pure.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.extend import NestedLoops, at, int32, kernel, put

_LONGEST_PLAIN = 32  # XLA makes no tree for a reduction of up to this many elements


def reduced(combine: Callable[..., Array], start: Any, *arrays: Array) -> tuple[Array, ...]:
    """Reduce each array along its first axis, all in one plain loop.

    XLA turns the reduction of a single long array into a tree that is slow to compile and to run.
    It does not do so for several arrays, so a single one is given twice, and both results are used.
    """
    if len(arrays) == 1 and len(arrays[0]) > _LONGEST_PLAIN:
        return (lax.max(*reduced(combine, start, *arrays, *arrays)),)
    starts = tuple(np.array(start, array.dtype) for array in arrays)
    return lax.reduce(arrays, starts, lambda a, b: tuple(map(combine, a, b)), (0,))


def total(values: Array) -> Array:
    """Sum along the first axis, in int32 even when x64 is on."""
    return reduced(lax.add, 0, int32(values))[0]


def take(values: Array, index: Array) -> Array:
    """Gather `values[index]` without a check of the bounds."""
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds")


def _typed(value: Any) -> Array:
    plain = {bool: jnp.bool_, int: jnp.int32, float: jnp.float32}
    return jnp.asarray(value, plain.get(type(value)) or value.dtype)


class Table:
    """An array indexed along its first axis. A spare last row takes the disabled writes."""

    def __init__(self, memory: "Memory", values: Array) -> None:
        self._memory = memory
        self.fill(values)

    def fill(self, values: Array) -> None:
        self.array = jnp.concatenate([values, jnp.zeros_like(values[:1])])

    @property
    def values(self) -> Array:
        return self.array[:-1]

    def __getitem__(self, index: Any) -> Array:
        value = kernel(at)(self.array, _typed(index))
        self._memory.reads.append(value)
        return value

    def __setitem__(self, index: Any, value: Any) -> None:
        row = jnp.asarray(value, self.array.dtype)
        index = self._memory.after_reads(_typed(index))
        self.array = put(self.array, row, index)

    def put(self, index: Array, value: Any, *, when: Array) -> None:
        self[jnp.where(when, index, len(self.array) - 1)] = value


class Memory:
    """A set of tables, and loops that carry them along with their own scalars."""

    def __init__(self) -> None:
        self.reads: list[Array] = []
        self._tables: list[Table] = []
        self._loops = NestedLoops()

    def table(self, values: Any) -> Table:
        self._tables.append(Table(self, jnp.asarray(values)))
        return self._tables[-1]

    def zeros(self, *shape: int) -> Table:
        return self.table(jnp.zeros(shape, jnp.int32))

    def after_reads(self, value: Array) -> Array:
        """Return `value`, but make XLA finish the reads so far before it is used."""
        reads, self.reads = self.reads, []
        return kernel(lambda value, *_: value + 1 - 1)(value, *reads) if reads else value

    def loop(self, condition: Callable[..., Any], body: Callable[..., Any], *state: Any) -> Any:
        """`while condition(*state): state = body(*state)`. The condition reads no table."""
        first, *rest = map(_typed, state)
        start, tables = (self.after_reads(first), *rest), list(self._tables)

        def enter(arrays: list[Array]) -> None:
            self._tables, self.reads = list(tables), []
            for table, array in zip(tables, arrays, strict=True):
                table.array = array

        def step(carry: Any) -> Any:
            enter(carry[1])
            after = zip(body(*carry[0]), start, strict=True)
            scalars = tuple(jnp.asarray(new, old.dtype) for new, old in after)
            return scalars, [table.array for table in tables]

        carry = start, [table.array for table in tables]
        end, arrays = self._loops.while_loop(lambda carry: condition(*carry[0]), step, carry)
        enter(arrays)
        self.reads.append(end[0])
        return end

    def each(self, start: Any, stop: Any, body: Callable[..., Any], *state: Any) -> Any:
        """`for i in range(start, stop): state = body(i, *state)`."""

        def step(index: Array, *state: Array) -> Any:
            return index + 1, *(body(index, *state) or ())

        return self.loop(lambda index, *_: index < stop, step, start, *state)[1:]

    def when(self, flag: Array, body: Callable[..., Any], *state: Any) -> Any:
        """`if flag: state = body(*state)`, without the copies that `lax.cond` makes."""
        return self.each(0, int32(flag), lambda _, *state: body(*state), *state)

    def root(self, parent: Table, node: Array) -> Array:
        """Find the root of `node` in a union-find forest, with path halving."""

        def climb(node: Array, above: Array) -> tuple[Array, Array]:
            top = parent[above]
            parent[node] = top
            return top, parent[top]

        return self.loop(lambda node, above: node != above, climb, node, parent[node])[0]

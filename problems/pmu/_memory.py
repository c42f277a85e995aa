"""Mutable integer arrays for scalar loops, which XLA updates in place.

XLA copies a whole array whenever it cannot prove that a read comes before a write. One such copy
makes the time of a move grow with the grid. So all arrays lie in one buffer, and each read passes
that buffer through a `kernel`, which keeps every access in program order. Separate arrays, as in
the islanding search, compile a fifth more slowly here and run a third more slowly.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.extend import NestedLoops, at, int32, kernel, put, random
from jaxpso.problems.pmu._sites import Lists

NONE = np.int32(-1)
Body = Callable[..., Any]  # of a loop


def pick(condition: Array, chosen: Any, otherwise: Any) -> Array:
    """`chosen if condition else otherwise`, for int32 scalars."""
    return lax.select(condition, int32(chosen), int32(otherwise))


def uniform(seed: Array, index: Array | int) -> Array:
    """Number `index` in the sequence of uniform random numbers with this `seed`."""
    return random.unit(random.mix(seed + int32(index).astype(np.uint32) * np.uint32(0x9E3779B9)))


def _read(buffer: Array, offset: int, index: Any) -> tuple[Array, Array]:
    return kernel(lambda buffer: (at(buffer, index + offset), buffer))(buffer)


class Memory:
    """The buffer, and loops that may change it. Allocate every array before the first loop."""

    def __init__(self) -> None:
        self._parts: list[Array] = []
        self._size, self._loops = 0, NestedLoops(short=True)
        self._buffer: Array | None = None

    def allocate(self, content: int | Array) -> "Cells":
        """Make an array with these values, or with this many zeros."""
        values = jnp.zeros(content, jnp.int32) if isinstance(content, int) else int32(content)
        self._parts.append(values)
        self._size += len(values)
        return Cells(self, self._size - len(values), len(values))

    @property
    def buffer(self) -> Array:
        if self._buffer is None:
            self._buffer = jnp.concatenate(self._parts)
        return self._buffer

    @buffer.setter
    def buffer(self, buffer: Array) -> None:
        self._buffer = buffer

    def _loop(self, test: Callable[[Any], Any], body: Callable[[Any], Any], carry: Any) -> Any:
        def step(state: tuple[Array, Any]) -> tuple[Array, Any]:
            self.buffer = state[0]
            carry = body(state[1])
            return self.buffer, carry

        start = self.buffer, carry
        self.buffer, carry = self._loops.while_loop(lambda s: test(s[1]), step, start)
        return carry

    def repeat(self, again: Any, body: Callable[[Any], tuple[Any, Any]], carry: Any = None) -> Any:
        """`while again: again, carry = body(carry)`."""
        return self._loop(lambda s: s[0], lambda s: body(s[1]), (jnp.asarray(again), carry))[1]

    def count(self, start: Any, stop: Any, body: Body, carry: Any = None) -> Any:
        """`for i in range(start, stop): body(i)`, or `carry = body(i, carry)` if there is one."""

        def step(state: tuple[Array, Any]) -> tuple[Array, Any]:
            return state[0] + 1, body(state[0]) if carry is None else body(*state)

        return self._loop(lambda s: s[0] < stop, step, (int32(start), carry))[1]

    def when(self, condition: Array, body: Callable[[], Any], otherwise: Any = None) -> Any:
        """`body() if condition else otherwise`."""
        return self.repeat(condition, lambda _: (np.False_, body()), otherwise)

    def entries(
        self, lists: Lists, owner: Any, body: Body, carry: Any = None, when: Any = None
    ) -> Any:
        """Loop over the indices into `lists.items` of list `owner`, unless `when` is false."""
        start, stop = at(lists.start, owner), at(lists.start, owner + 1)
        return self.count(start, stop if when is None else pick(when, stop, 0), body, carry)

    def each(
        self, lists: Lists, owner: Any, body: Body, carry: Any = None, when: Any = None
    ) -> Any:
        """Loop over the items of list `owner`, unless `when` is false."""
        return self.entries(
            lists, owner, lambda entry, *rest: body(at(lists.items, entry), *rest), carry, when
        )


class Cells:
    """One array of a `Memory`."""

    def __init__(self, memory: Memory, offset: int, size: int) -> None:
        self.memory, self.offset, self.size = memory, offset, size

    def __getitem__(self, index: Any) -> Array:
        value, self.memory.buffer = _read(self.memory.buffer, self.offset, index)
        return value

    def __setitem__(self, index: Any, value: Any) -> None:
        self.memory.buffer = put(self.memory.buffer, int32(value), index + self.offset)

    def values(self) -> Array:
        return lax.slice_in_dim(self.memory.buffer, self.offset, self.offset + self.size)


class Stack:
    """A list in a `Memory`. Items that are pushed beyond its capacity are dropped."""

    def __init__(self, memory: Memory, capacity: int) -> None:
        self.memory, self.capacity = memory, capacity
        self.items, self._size = memory.allocate(capacity + 1), memory.allocate(1)

    def size(self) -> Array:
        return self._size[0]

    def cut(self, size: Any = 0) -> None:
        self._size[0] = size

    def push(self, value: Any, when: Any = 1) -> None:
        size = self.size()
        self.items[size] = value
        self.cut(lax.min(size + int32(when), int32(self.capacity)))

    def scan(self, body: Body, carry: Any = None) -> Any:
        """Loop over the items. `body` must not push any."""
        return self.memory.count(0, self.size(), lambda i, *rest: body(self.items[i], *rest), carry)

    def drain(self, body: Callable[[Array], None]) -> None:
        """Call `body` on each item in order, including the items that it pushes."""

        def step(index: Array) -> tuple[Array, Array]:
            body(self.items[index])
            return index + 1 < self.size(), index + 1

        self.memory.repeat(self.size() > 0, step, np.int32(0))

"""Helpers for local searches that run as scalar loops: indexing, cooling and nested loops.

JAX's own indexing adds code to wrap negative indices and to guard the bounds, which counts in a
loop whose body takes nanoseconds. Here every index must be within range.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._engine.xla import kernels


def int32(value: Any) -> Any:
    """A number, truth value or array as int32, also when x64 is on.

    Args:
        value: a Python int or an array.

    Returns:
        The same in int32.

    Examples:
        >>> int(int32(jnp.bool_(True)))
        1
    """
    return np.int32(value) if isinstance(value, int) else lax.convert_element_type(value, "int32")


def _corner(index: tuple[Any, ...], rank: int) -> list[Any]:
    return [int32(i) for i in (*index, *(0,) * (rank - len(index)))]


def at(array: Any, *index: Any) -> Array:
    """`array[index]`, for scalar indices along the leading axes.

    Args:
        array: what is read.
        *index: one integer for each leading axis.

    Returns:
        The element, or the block that the other axes span.

    Examples:
        >>> at(jnp.arange(6).reshape(2, 3), 1).tolist()
        [3, 4, 5]
    """
    sizes = (1,) * len(index) + array.shape[len(index) :]
    block = lax.dynamic_slice(
        array, _corner(index, len(sizes)), sizes, allow_negative_indices=False
    )
    return lax.squeeze(block, range(len(index)))


def put(array: Array, value: Any, *index: Any) -> Array:
    """`array.at[index].set(value)`, for scalar indices along the leading axes.

    Args:
        array: what is written to.
        value: of the array's dtype. One of full rank is a block that starts at the index.
        *index: one integer for each leading axis.

    Returns:
        The changed array.

    Examples:
        >>> put(jnp.zeros(3, "int32"), int32(7), 1).tolist()
        [0, 7, 0]
    """
    block, corner = lax.broadcast_to_rank(value, array.ndim), _corner(index, array.ndim)
    return lax.dynamic_update_slice(array, block, corner, allow_negative_indices=False)


def geometric(start: Any, end: Any, progress: Any) -> Array:
    """Cool geometrically or, with a random `progress`, draw a number evenly in its logarithm.

    Args:
        start: the value at a progress of 0. If that is 0, it stays 0.
        end: the value at 1.
        progress: from 0 to 1.

    Returns:
        `start * (end / start) ** progress`.

    Examples:
        >>> float(geometric(16.0, 1.0, 0.5))
        4.0
    """
    return start * jnp.where(start > 0, end / start, 1) ** progress


class NestedLoops:
    """`lax.while_loop` for loops within loops that must also end under `vmap`.

    A vmapped loop runs its body in every lane until the last is done, and discards what the others
    compute. An inner loop then meets states that it was not written for, and may never end. Loops
    made through one of these objects stop at once in the lanes where an enclosing one has ended.
    Make one inside the traced function.

    Args:
        short: the loops have few iterations each, so XLA need not spend time optimising them.

    Examples:
        >>> loops = NestedLoops()
        >>> int(loops.while_loop(lambda n: n < 100, lambda n: 2 * n, 1))
        128
    """

    def __init__(self, *, short: bool = False) -> None:
        self._context = kernels.without_hoisting if short else contextlib.nullcontext
        self._running: Array | None = None  # the condition of the enclosing loop

    def while_loop(
        self, condition: Callable[[Any], Any], body: Callable[[Any], Any], carry: Any
    ) -> Any:
        """`while condition(carry): carry = body(carry)`. Returns the last carry."""
        with self._context():
            return self._loop(condition, body, carry)

    def _loop(self, condition: Callable[[Any], Any], body: Callable[[Any], Any], carry: Any) -> Any:
        if kernels._level.get() == "kernel":  # never vmapped, so it is spared the test
            return lax.while_loop(condition, body, carry)
        outer = self._running

        def running(carry: Any) -> Array:
            return condition(carry) if outer is None else outer & condition(carry)

        def step(carry: Any) -> Any:
            self._running = running(carry)
            try:
                return body(carry)
            finally:
                self._running = outer

        return lax.while_loop(running, step, carry)

"""Indexing for native loops: indices are known to be in range, so no code wraps negative ones."""

import jax.numpy as jnp
from jax import Array, lax


def at(array: Array, *index: Array | int) -> Array:
    """`array[index]` for scalar indices."""
    rest = array.shape[len(index) :]
    start = [jnp.int32(i) for i in (*index, *(0 for _ in rest))]
    sizes = (1,) * len(index) + rest
    return lax.dynamic_slice(array, start, sizes, allow_negative_indices=False).reshape(rest)


def picked(array: Array, index: Array) -> Array:
    """Elements of the flattened `array`."""
    return array.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def put(array: Array, value: Array, *index: Array | int) -> Array:
    """The counterpart of `at`. A `value` of full rank is a block that starts at the index."""
    start = [jnp.int32(i) for i in (*index, *(0,) * (array.ndim - len(index)))]
    block = lax.broadcast_to_rank(value, array.ndim)
    return lax.dynamic_update_slice(array, block, start, allow_negative_indices=False)


def below(word: Array, count: Array | int) -> Array:
    """A uniform index under `count`, at most 2**15, from a random word's low 16 bits."""
    return ((word & 0xFFFF).astype(jnp.int32) * count) >> 16

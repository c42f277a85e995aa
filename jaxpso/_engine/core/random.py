"""The swarm's random numbers, from a keyed hash of a counter that XLA compiles into the update.

`jax.random` would take most of a CPU run's time. Here each run has a 64-bit seed. Each step derives
two 32-bit keys from it, and each bit of each particle gets one hashed word. The two keys enter the
hash at different rounds, so that no stream is a shifted copy of another. The multipliers are the
low-bias pair from Chris Wellons's hash-prospector. The hash is not fit for cryptography.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

__all__ = ["bits", "mix", "stream", "unit", "words"]  # public, as jaxpso.extend.random

_GOLDEN = np.uint32(0x9E3779B9)
_FIRST = np.uint32(0x21F0AAAD)
_SECOND = np.uint32(0x735A2D97)

# What a step's randomness is for; each use has a stream of its own.
MOVE, START, INIT, REPAIR, IMPROVE, NOISE, MERGE, MERGE_BEST, ALGORITHM, TOPOLOGY = range(10)


def mix(word: Array, salt: Array | np.uint32 | None = None) -> Array:
    """Scramble uint32 words; a bijection for each `salt`."""
    word = (word ^ (word >> 16)) * _FIRST
    if salt is not None:
        word = word ^ salt
    word = (word ^ (word >> 15)) * _SECOND
    return word ^ (word >> 15)


@jax.jit  # here and below, so that a program traces each of these once, however often it uses it
def seed_of(key: Array) -> Array:
    """Two uint32 words from a typed JAX key of any implementation."""
    low = high = jnp.uint32(0)
    for word in jax.random.key_data(key):
        low, high = high ^ mix(low + word + _GOLDEN), mix(high + _GOLDEN, word) + low
    return jnp.stack([low ^ mix(high), high])


@jax.jit
def _stream(seed: Array, iteration: Array, lanes: Array) -> Array:
    counter = iteration.astype(jnp.uint32) * _GOLDEN
    return mix(mix(seed + counter, lanes) + seed[::-1])


def stream(seed: Array, iteration: Array, use: int) -> Array:
    """The two keys of one use in one step of one run."""
    numbers: Any = np.array([1, 2], np.uint32) + 2 * use
    return _stream(seed, iteration, mix(numbers))


@functools.partial(jax.jit, static_argnums=1)
def _words(keys: Array, shape: tuple[int, ...]) -> Array:
    counter = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return mix(counter * _GOLDEN + keys[0], keys[1])


def words(keys: Array, shape: tuple[int, ...]) -> Array:
    """Uniform uint32 words of `shape` from a stream's two keys. Cheap inside a hook, too."""
    return _words(keys, tuple(shape))


def bits(keys: Array, shape: tuple[int, ...]) -> Array:
    """Fair zeros and ones, as uint32."""
    return words(keys, shape) >> 31


def unit(word: Array) -> Array:
    """A word's top 24 bits as a float32 in [0, 1)."""
    return (word >> 8).astype(jnp.int32).astype(jnp.float32) * 2.0**-24


def draws(word: Array, first: Any = 1.0, second: Any = 1.0) -> tuple[Array, Array, Array]:
    """The three uniform numbers one bit's update needs, from one word.

    The two pulls get 8 bits each, centred so that their mean is exactly 1/2. The sampling draw
    has its top 16 bits to itself; the bits it shares only refine it below 2**-16.
    The pulls come multiplied by `first` and `second`, which costs nothing here.
    """

    def byte(value: Array, scale: Any) -> Array:
        return (value & 255).astype(jnp.int32).astype(jnp.float32) * (scale / 256) + scale / 512

    return byte(word, first), byte(word >> 8, second), unit(word)


def jax_key(seed: Array, iteration: Array, use: int) -> Array:
    """One ordinary JAX key for one use in one step of one run."""
    return jax_keys(stream(seed, iteration, use), 1)[0]


def jax_keys(keys: Array, count: int) -> Array:
    """`count` ordinary JAX keys from a stream, for hooks and noisy objectives."""
    return jax.random.wrap_key_data(words(keys, (count, 2)), impl="threefry2x32")


@functools.cache
def key_type() -> jax.ShapeDtypeStruct:
    """The type of one of those keys, to trace with."""
    return jax.ShapeDtypeStruct((), jax.eval_shape(lambda: jax_keys(jnp.zeros(2, "u4"), 1)).dtype)

"""Checks of arguments, each with one plain message, and the limits on a search's size."""

import math
import numbers
import os
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._errors import InputError

__all__ = ["choice", "is_traced", "number", "whole"]  # public, as jaxpso.extend.validate

MAX_COUNT = 2**31 - 2  # runs and iterations are counted in int32
MAX_SWARM_BITS = 2**27  # particles x bits: about 3 GB of working memory a core
MAX_RESULT_BYTES = 2**32
MAX_TOTAL_BITS = 10**12  # runs x particles x bits


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def whole(name: str, value: Any, least: int) -> int:
    """`value` as a Python int of at least `least`."""
    if is_traced(value):
        raise InputError(f"{name} sets an array's size, so it cannot be a traced value")
    if isinstance(value, (np.ndarray, jax.Array)) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if int(value) > MAX_COUNT:
        raise InputError(f"{name} is {value:,}; the limit is {MAX_COUNT:,}")
    return int(value)


def at_most_one(name: str, value: Any) -> None:
    if not is_traced(value) and value > 1:
        raise InputError(f"{name} must be at most 1, not {value!r}")


def number(
    name: str, value: Any, least: float = -math.inf, *, strict: bool = False, finite: bool = True
) -> None:
    """Refuse anything but one real number of at least (`strict`: above) `least`."""
    if is_traced(value) and value.ndim == 0:
        return
    if isinstance(value, (np.ndarray, jax.Array)) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be one number, not {value!r}")
    value = float(value)
    if math.isnan(value) or (finite and math.isinf(value)):
        raise InputError(f"{name} must be a finite number, not {value}")
    if value < least or (strict and value == least):
        bound = "above" if strict else "at least"
        raise InputError(f"{name} must be {bound} {least:g}, not {value:g}")


def choice(name: str, value: Any, choices: Collection[str], other: str = "") -> None:
    if not isinstance(value, str) or value not in choices:
        allowed = ", ".join(choices) + (other and f", or {other}")
        raise InputError(f"{name} must be one of {allowed}, not {value!r}")


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, (numbers.Integral, np.bool_)) or value not in (0, 1):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def workers(count: Any) -> int:
    """`count` as a number of threads. Far more than there are cores only use up memory."""
    count, most = whole("workers", count, 1), max(16, 4 * (os.cpu_count() or 1))
    if count > most:
        raise InputError(f"workers is {count:,}; this machine's limit is {most}")
    return count


def bit_shape(shape: Any) -> tuple[int, ...]:
    """A length or a sequence of lengths as a tuple."""
    sizes = tuple(shape) if isinstance(shape, (tuple, list)) else (shape,)
    if not sizes:
        raise InputError("shape must have at least one axis, as in (100,)")
    return tuple(whole("each length in shape", size, 1) for size in sizes)


def typed_key(key: Any) -> Array:
    """One typed JAX key from a typed key, an old-style uint32 key or an integer seed."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        if not 0 <= int(key) < 2**64:
            raise InputError(f"a seed must be between 0 and 2**64 - 1, not {key}")
        # The words of jax.random.key(seed), which drops the high one unless x64 is on.
        data = jnp.asarray(np.array(divmod(int(key), 2**32), np.uint32))
        return jax.random.wrap_key_data(data, impl="threefry2x32")
    if isinstance(key, (np.ndarray, jax.Array)):
        if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            if not is_traced(key):
                return typed_key(int(key))
            halves = key >> 32 if key.dtype.itemsize == 8 else jnp.zeros_like(key), key
            key = jnp.stack(halves).astype(jnp.uint32)
        if key.dtype == jnp.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32")
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return jnp.asarray(key)
    got = f"an array of shape {key.shape}" if hasattr(key, "shape") else repr(key)
    raise InputError(
        f"key must be one JAX key, as from jax.random.key(0), or an integer seed, not {got}; "
        "for many runs give one key and runs="
    )


def past_32_bits(array: Any) -> int | None:
    """A whole number in `array` that JAX would wrap around, if there is one."""
    if not isinstance(array, (np.ndarray, np.generic)) or array.dtype.kind not in "iu":
        return None
    narrow = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
    if narrow.dtype == array.dtype or not array.size:
        return None
    ends = int(array.max()), int(array.min())
    return next((end for end in ends if not narrow.min <= end <= narrow.max), None)


def wrapping_error(what: str, number: int) -> InputError:
    return InputError(
        f"{what} holds {number:,}, which JAX would wrap around in 32 bits; make it a float array, "
        "or switch on x64 with jax.config.update('jax_enable_x64', True)"
    )


def narrowed(leaf: Any) -> Any:
    """A copy of NumPy data in JAX's precision. JAX might reuse one from before an edit."""
    if not isinstance(leaf, (np.ndarray, np.generic)):
        return leaf
    return np.array(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))


def starting_positions(start: Any, shape: tuple[int, ...]) -> Array | None:
    """`start` as int8 of shape (count, *shape)."""
    if start is None:
        return None
    if not is_traced(start):
        try:
            start = np.asarray(start)
        except ValueError:
            raise InputError("start must be an array; its rows differ in length") from None
        if not np.isin(start, (0, 1)).all():
            raise InputError("start must hold only 0 and 1")
    if start.shape == shape:
        start = start[None]
    if start.shape[1:] != shape:
        raise InputError(f"start must have shape {shape} or (count, *{shape}), not {start.shape}")
    return start.astype(np.int8)


def room_for(start: Array | None, particles: int) -> None:
    if start is not None and len(start) > particles:
        raise InputError(f"start has {len(start)} positions for {particles} particles")


def size(runs: int, particles: int, bits: int, history_points: int = 0) -> None:
    """Refuse a search too large to hold, before anything is allocated."""
    if particles * bits > MAX_SWARM_BITS:
        raise InputError(
            f"{particles:,} particles x {bits:,} bits is past the limit of {MAX_SWARM_BITS:,}"
        )
    if runs * particles * bits > MAX_TOTAL_BITS:
        raise InputError(
            f"{runs:,} runs x {particles:,} particles x {bits:,} bits is past the limit of "
            f"{MAX_TOTAL_BITS:,}"
        )
    needed = runs * (bits + 32 + 12 * history_points)
    if needed > MAX_RESULT_BYTES:
        raise InputError(
            f"the results of {runs:,} runs would take {needed / 2**30:,.1f} GiB, past the limit of "
            f"{MAX_RESULT_BYTES // 2**30} GiB; a study (jaxpso run) writes them to disk instead"
        )

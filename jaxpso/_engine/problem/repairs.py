"""Ready-made repairs that limit the number of ones."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpso._engine.core import random, validate
from jaxpso._errors import InputError

_COMPARED_IN_PAIRS = 16  # values in a row; for more, a bisection is quicker


def greatest(values: Array, count: Array) -> Array:
    """True for each row's `count` greatest float32 `values`, and among equals for the first.

    Unlike `top_k`, this takes a traced count.
    """
    count, width = jnp.asarray(count)[..., None], values.shape[-1]
    if width <= _COMPARED_IN_PAIRS:
        own, other = values[..., :, None], values[..., None, :]
        earlier = np.tri(width, k=-1, dtype=bool)[(None,) * (values.ndim - 1)]
        return jnp.where(earlier, other >= own, other > own).sum(axis=-1, dtype=jnp.int32) < count
    bits = lax.bitcast_convert_type(values, jnp.int32)
    order = jnp.where(bits < 0, bits ^ 0x7FFFFFFF, bits)  # integers in the order of the floats

    def counted(chosen: Array) -> Array:
        return chosen.sum(axis=-1, dtype=jnp.int32, keepdims=True)

    def halve(threshold: Array, step: Array) -> tuple[Array, None]:
        enough = counted(order >= threshold + step) >= count
        return jnp.where(enough, threshold + step, threshold), None

    steps = np.int32(1) << np.arange(31, -1, -1, dtype=np.int32)  # the first wraps around to 0
    threshold, _ = lax.scan(halve, jnp.full(count.shape, steps[0]), jnp.asarray(steps))
    above, level = order > threshold, order == threshold
    return above | (level & (jnp.cumsum(level, axis=-1, dtype=jnp.int32) <= count - counted(above)))


def preferences(key: Array, bits: int, velocity: Array | None) -> Array:
    """Give each bit a random value that grows with its velocity. All are less than 64 apart."""
    words = random.words(random.seed_of(validate.typed_key(key)), (bits,))
    preference = -jnp.log(
        -jnp.log(random.unit(words | 256))
    )  # Gumbel noise draws without replacement
    return preference if velocity is None else preference + jnp.clip(velocity.ravel(), -20, 20)


class SteeredRepair:
    """Base class of the built-in repairs. They are pytrees, and can take a particle's velocity."""

    def require_room(self, bits: int) -> None:
        """Raise an `InputError` if no position of this length can satisfy the repair."""


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class CountRepair(SteeredRepair):
    """Limits the number of ones, preferring the bits with a high velocity.

    A uniform choice would clear the few good bits as often as the many undecided ones. The count is
    a leaf of the pytree, so a new count does not recompile.
    """

    ones: Any
    exact: bool

    def tree_flatten(self) -> tuple[tuple[Any], bool]:
        return (np.int32(self.ones) if type(self.ones) is int else self.ones,), self.exact

    @classmethod
    def tree_unflatten(cls, exact: bool, leaves: tuple[Any]) -> Self:
        return cls(leaves[0], exact)

    def require_room(self, bits: int) -> None:
        if self.exact and not validate.is_traced(self.ones) and self.ones > bits:
            raise InputError(f"exactly({self.ones}) cannot be met with {bits} bits")

    def __call__(self, key: Array, x: Array, velocity: Array | None = None) -> Array:
        x = jnp.asarray(x)
        self.require_room(x.size)
        chosen, preference = x.astype(bool).ravel(), preferences(key, x.size, velocity)
        kept = greatest(jnp.where(chosen, preference + 64, preference), self.ones)
        return (kept if self.exact else kept & chosen).reshape(x.shape).astype(x.dtype)


def checked_count(k: Any, name: str = "k") -> Any:
    if not validate.is_traced(k):
        return validate.whole(name, k, 0)
    if k.shape or not jnp.issubdtype(k.dtype, jnp.integer):
        raise InputError(f"{name} must be one whole number, not {k.dtype} of shape {k.shape}")
    return k.astype(jnp.int32)


def at_most(k: ArrayLike) -> Callable[[Array, Array], Array]:
    """Make a repair that clears ones until no more than `k` are left.

    Args:
        k: the number of ones. It may be traced, and is then clipped to the number of bits.

    Returns:
        A function of (key, x), for `repair=`.

    Examples:
        >>> int(at_most(2)(0, jnp.ones(5)).sum())
        2
    """
    return CountRepair(checked_count(k), exact=False)


def exactly(k: ArrayLike) -> Callable[[Array, Array], Array]:
    """Make a repair that clears or sets as few bits as leaves `k` ones.

    Args:
        k: the number of ones. It may be traced, and is then clipped to the number of bits.

    Returns:
        A function of (key, x), for `repair=`.

    Examples:
        >>> int(exactly(2)(0, jnp.zeros(5)).sum())
        2
    """
    return CountRepair(checked_count(k), exact=True)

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


def _greatest(values: Array, count: Any) -> Array:
    """True for the `count` greatest of the float32 `values`, and among equals for the first.

    Unlike `top_k`, a bisection for the threshold takes a traced count.
    """
    bits = lax.bitcast_convert_type(values, jnp.int32)
    order = jnp.where(bits < 0, bits ^ 0x7FFFFFFF, bits)  # integers in the order of the floats

    def halve(threshold: Array, step: Array) -> tuple[Array, None]:
        enough = (order >= threshold + step).sum(dtype=jnp.int32) >= count
        return jnp.where(enough, threshold + step, threshold), None

    steps = np.int32(1) << np.arange(31, -1, -1, dtype=np.int32)  # the first wraps around to 0
    threshold, _ = lax.scan(halve, jnp.int32(steps[0]), jnp.asarray(steps))
    above, level = order > threshold, order == threshold
    room = count - above.sum(dtype=jnp.int32)
    return above | (level & (jnp.cumsum(level, dtype=jnp.int32) <= room))


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class CountRepair:
    """Keeps the ones, and then adds the zeros, that the particle's velocity favours.

    Choosing blindly would throw the few good bits out along with the many undecided ones. As a
    pytree its count is data, so a new one is not compiled.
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
        chosen = x.astype(bool).ravel()
        words = random.words(random.seed_of(validate.typed_key(key)), chosen.shape)
        draw = random.unit(words | 256)
        favour = -jnp.log(-jnp.log(draw))  # Gumbel noise: a draw without replacement
        if velocity is not None:
            favour += jnp.clip(velocity.ravel(), -20, 20)
        kept = _greatest(jnp.where(chosen, favour + 64, favour), self.ones)
        return (kept if self.exact else kept & chosen).reshape(x.shape).astype(x.dtype)


def _count(k: Any) -> Any:
    if not validate.is_traced(k):
        return validate.whole("k", k, 0)
    if k.shape or not jnp.issubdtype(k.dtype, jnp.integer):
        raise InputError(f"k must be one whole number, not {k.dtype} of shape {k.shape}")
    return k.astype(jnp.int32)


def at_most(k: ArrayLike) -> Callable[[Array, Array], Array]:
    """Make a repair that clears ones until no more than `k` are left.

    Args:
        k: the number of ones. It may be traced, and then counts as at most all and at least none.

    Returns:
        A function of (key, x), for `repair=`.

    Examples:
        >>> int(at_most(2)(0, jnp.ones(5)).sum())
        2
    """
    return CountRepair(_count(k), exact=False)


def exactly(k: ArrayLike) -> Callable[[Array, Array], Array]:
    """Make a repair that clears or sets as few bits as leaves `k` ones.

    Args:
        k: the number of ones. It may be traced, and then counts as at most all and at least none.

    Returns:
        A function of (key, x), for `repair=`.

    Examples:
        >>> int(exactly(2)(0, jnp.zeros(5)).sum())
        2
    """
    return CountRepair(_count(k), exact=True)

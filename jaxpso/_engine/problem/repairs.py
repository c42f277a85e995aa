"""Ready-made repairs that limit the number of ones."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxpso._engine.core import random, validate
from jaxpso._engine.core.pytrees import Keyed
from jaxpso._errors import InputError


@dataclasses.dataclass(frozen=True)
class CountRepair(Keyed):
    """Keeps the ones, and then adds the zeros, that the particle's velocity favours.

    Choosing blindly would throw the few good bits out along with the many undecided ones.
    """

    ones: int
    exact: bool

    @property
    def key(self) -> str:
        return repr(self)

    def __call__(self, key: Array, x: Array, velocity: Array | None = None) -> Array:
        x = jnp.asarray(x)
        if self.exact and self.ones > x.size:
            raise InputError(f"exactly({self.ones}) cannot be met with {x.size} bits")
        chosen = x.astype(bool).ravel()
        words = random.words(random.seed_of(validate.typed_key(key)), chosen.shape)
        draw = random.unit(words | 256)
        favour = -jnp.log(-jnp.log(draw))  # Gumbel noise: a draw without replacement
        if velocity is not None:
            favour += jnp.clip(velocity.ravel(), -20, 20)
        _, first = lax.top_k(jnp.where(chosen, favour + 64, favour), min(self.ones, x.size))
        kept = jnp.zeros_like(chosen).at[first].set(True, unique_indices=True)
        return (kept if self.exact else kept & chosen).reshape(x.shape).astype(x.dtype)


def at_most(k: int) -> Callable[[Array, Array], Array]:
    """Make a repair that clears ones until no more than `k` are left.

    Args:
        k: the number of ones.

    Returns:
        A function of (key, x), for `repair=`.

    Examples:
        >>> int(at_most(2)(0, jnp.ones(5)).sum())
        2
    """
    return CountRepair(validate.whole("k", k, 0), exact=False)


def exactly(k: int) -> Callable[[Array, Array], Array]:
    """Make a repair that clears or sets as few bits as leaves `k` ones.

    Args:
        k: the number of ones.

    Returns:
        A function of (key, x), for `repair=`.

    Examples:
        >>> int(exactly(2)(0, jnp.zeros(5)).sum())
        2
    """
    return CountRepair(validate.whole("k", k, 0), exact=True)

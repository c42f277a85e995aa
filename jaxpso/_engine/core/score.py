"""Scores, and the order in which they rank.

A score is three numbers on the last axis of an array: violation, cost and tiebreak. They are not
added up, because a float32 sum with a large penalty loses small differences in cost, and because an
adaptive penalty must rank stored bests again. A NaN cost and a best not yet found both have the
blank score (inf, inf, inf), which ranks last.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

VIOLATION, COST, TIEBREAK = range(3)


def blank(*shape: int) -> Array:
    return jnp.full((*shape, 3), jnp.inf, float)


def is_blank(score: Array) -> Array:
    return score[..., TIEBREAK] == jnp.inf


@jax.jit  # here and below, so that a program traces each of these once, however often it uses it
def pack(cost: Any, violation: Any = 0.0, tiebreak: Any = 0.0) -> Array:
    cost, violation, tiebreak = (
        jnp.broadcast_to(jnp.asarray(part, float), jnp.shape(cost))
        for part in (cost, violation, tiebreak)
    )
    violation = jnp.where(jnp.isnan(violation), jnp.inf, jnp.maximum(violation, 0))
    score = jnp.stack([violation, cost, tiebreak], axis=-1)
    return lax.stop_gradient(jnp.where(jnp.isnan(cost)[..., None], jnp.inf, score))


def cost_of(score: Array) -> Array:
    return jnp.where(is_blank(score), jnp.nan, score[..., COST])


@jax.jit
def values(score: Array) -> tuple[Array, Array, Array]:
    """The cost, violation and tiebreak, in the order that `pack` takes them."""
    return score[..., COST], score[..., VIOLATION], score[..., TIEBREAK]


@jax.jit
def select(chosen: Array, a: Array, b: Array) -> Array:
    """`jnp.where` with the condition on the leading axes."""
    return jnp.where(chosen.reshape(chosen.shape + (1,) * (a.ndim - chosen.ndim)), a, b)


def row(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _parts(score: Array) -> tuple[Array, ...]:
    return score[..., VIOLATION], score[..., COST], score[..., TIEBREAK]


def _ahead(a: tuple[Array, ...], b: tuple[Array, ...], weight: Array | None) -> Array:
    """Whether `a` is strictly first, field by field, or by its penalised cost if there is one."""
    ahead = a[-1] < b[-1]
    for left, right in zip(a[-2::-1], b[-2::-1], strict=True):
        ahead = (left < right) | ((left == right) & ahead)
    if weight is None:
        return ahead
    # Differences first: equal violations cancel exactly. Infinities give NaN and fall through.
    lead = (a[COST] - b[COST]) + weight * (a[VIOLATION] - b[VIOLATION])
    return (lead < 0) | (~(lead > 0) & ahead)


@jax.jit
def better(a: Array, b: Array, weight: Array | None = None) -> Array:
    """Whether `a` beats `b`: by violation, cost and tiebreak, or by cost + weight * violation."""
    return _ahead(_parts(a), _parts(b), weight)


@jax.jit
def as_integers(scores: Array) -> Array:
    """Integers in the same order as the scores. A CPU finds the `first` of these sooner."""
    bits = lax.bitcast_convert_type(scores, np.dtype(f"i{scores.dtype.itemsize}"))
    return jnp.where(bits < 0, jnp.iinfo(bits.dtype).min - bits, bits)


@jax.jit
def first(scores: Array, weight: Array | None = None) -> Array:
    """The index of the best of `scores` (count, 3); the lowest index among equals."""
    count = len(scores)
    operands = (*_parts(scores), jnp.arange(count, dtype=jnp.int32))
    whole = jnp.issubdtype(scores.dtype, jnp.integer)
    worst = np.array(jnp.iinfo(scores.dtype).max if whole else np.inf, scores.dtype)
    identity: tuple[Any, ...] = (worst, worst, worst, np.int32(count))
    if weight is not None:  # a reduction cannot close over a value, so the weight rides along
        operands += (jnp.broadcast_to(weight, count),)
        identity += (np.zeros((), scores.dtype),)

    def pick(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        carried = () if weight is None else (jnp.maximum(a[4], b[4]),)
        ahead = _ahead(a[:4], b[:4], carried[0] if carried else None)
        return (*(lax.select(ahead, x, y) for x, y in zip(a[:4], b[:4], strict=True)), *carried)

    return lax.reduce(operands, identity, pick, (0,))[3]

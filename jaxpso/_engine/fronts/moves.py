"""The compiled parts of the search for a front. Each works on a batch of chains or positions."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._engine.algorithms.guided import chain
from jaxpso._engine.algorithms.guided.chain import Chain
from jaxpso._engine.core import random, score
from jaxpso._engine.problem.blocks import Blocks
from jaxpso._engine.xla.kernels import tuned_jit

_UNGUIDED_SHARE = 0.15  # the share of neighbours that ignore the second parent


@functools.lru_cache(maxsize=64)
def compiled(part: Callable[..., Any], **sizes: int) -> Callable[..., Any]:
    return tuned_jit(lambda *arrays: part(*arrays, **sizes))


def first_chains(blocks: Blocks, seeds: Array, weights: Array, *, bits: int) -> Chain:
    chains = jax.vmap(lambda seed: chain.first(seed, blocks, bits, weights.shape[1]))(seeds)
    return chains._replace(weights=weights)


def at_random(blocks: Blocks, seed: Array, *, count: int, bits: int) -> Array:
    return chain.at_random(seed, blocks, (count, bits))


def candidates(blocks: Blocks, chains: Chain, *, count: int) -> Array:
    return jax.vmap(lambda each: chain.candidates(each, blocks, count))(chains)


def updated(blocks: Blocks, chains: Chain, x: Array, values: Array) -> Chain:
    return jax.vmap(lambda each, *found: chain.updated(each, blocks, *found))(chains, x, values)


def with_gradients(blocks: Blocks, chains: Chain, grads: Array) -> Chain:
    return jax.vmap(lambda each, grad: chain.with_gradient(each, blocks, grad))(chains, grads)


def reweighted(blocks: Blocks, chains: Chain, chosen: Array, *targets: Array) -> Chain:
    new = jax.vmap(lambda each, *target: chain.reweighted(each, blocks, *target))(chains, *targets)
    return jax.tree.map(lambda *pair: score.select(chosen, *pair), new, chains)


def _neighbour(blocks: Blocks, keys: Array, x: Array, other: Array) -> Array:
    """Make a neighbour of `x`: usually one move up and one down, and sometimes fewer or more.

    Most moves lead towards `other`, since what two good positions share is likely to be right.
    """
    guided, sides, size = chain.uniform(keys[0], 3)
    wanted = blocks.each("made", x=x, after=other[None])[0] & (guided > _UNGUIDED_SHARE)
    up = blocks.each("upward", x=x)
    draw = chain.uniform(keys[1], blocks.moves)
    delta = jnp.where(wanted, draw - 1, draw)
    best_up, best_down = (jnp.where(side, delta, 1).min() for side in (up, ~up))
    drawn = jnp.where(up, (delta == best_up) & (sides > 0.1), (delta == best_down) & (sides < 0.9))
    pool = wanted | ~wanted.any()
    more = ((1 - size) ** -0.7 - 1) / pool.sum().astype(float)
    drawn |= pool & (1 - draw < jnp.minimum(more, 0.5))
    return blocks.each("moved", x=x, drawn=drawn[None], delta=delta)[0]


def neighbours(blocks: Blocks, seed: Array, x: Array, others: Array) -> Array:
    keys = random.words(seed, (len(x), 2, 2))
    return jax.vmap(functools.partial(_neighbour, blocks))(keys, x, others)

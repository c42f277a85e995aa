"""What the engine costs, or saves, an algorithm that the user could also have run by hand."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxpso
from benchmarks import header, row

RUNS, ITERATIONS = 256, 200


class PBIL(jaxpso.Algorithm):
    def init(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jnp.full(shape, 0.5)

    def ask(self, state: Array, key: Array) -> tuple[Array, Array]:
        return jax.random.bernoulli(key, state[None], (20, *state.shape)), state

    def tell(self, state: Array, positions: Array, cost: Array, violation: Array) -> Array:
        return state + 0.1 * (positions[jnp.argmin(cost)] - state)


class OnePlusOne(jaxpso.Algorithm):
    def init(self, key: Array, shape: tuple[int, ...]) -> Any:
        return jax.random.bernoulli(key, 0.5, shape), jnp.inf

    def ask(self, state: Any, key: Array) -> tuple[Array, Any]:
        x = state[0]
        return (x ^ jax.random.bernoulli(key, 1 / x.size, x.shape))[None], state

    def tell(self, state: Any, positions: Array, cost: Array, violation: Array) -> Any:
        x, least = state
        return jnp.where(cost[0] <= least, positions[0], x), jnp.minimum(cost[0], least)


def _by_hand(algorithm: jaxpso.Algorithm, objective: Any, bits: int) -> Callable[[], Any]:
    def iteration(carry: Any, key: Array) -> tuple[Any, None]:
        x, state = algorithm.ask(carry[0], key)
        cost = jax.vmap(objective)(x.astype(jnp.float32))
        state = algorithm.tell(state, x, cost, jnp.zeros_like(cost))
        return (state, jnp.minimum(carry[1], cost.min())), None

    def one_run(key: Array) -> Any:
        keys = jax.random.split(key, ITERATIONS + 2)
        return jax.lax.scan(iteration, (algorithm.init(keys[0], (bits,)), jnp.inf), keys[1:])[0][1]

    runs, keys = jax.jit(jax.vmap(one_run)), jax.random.split(jax.random.key(0), RUNS)
    return lambda: runs(keys)


def _row(algorithm: jaxpso.Algorithm, bits: int, repeats: int) -> None:
    random = np.random.default_rng(0)
    rows = (random.random((bits, bits)) < 4 / bits).astype(np.float32)
    prices = random.uniform(1, 2, bits).astype(np.float32)

    def cover(x: Array) -> Any:
        return prices @ x + 5 * jnp.maximum(1 - rows @ x, 0).sum()

    def engine() -> Array:
        return jaxpso.minimize(cover, bits, 0, method=algorithm, runs=RUNS).cost

    ways, seconds = (_by_hand(algorithm, cover, bits), engine), np.full((repeats + 1, 2), np.inf)
    for times in seconds:  # in turn, so that a slow moment of the machine hits both
        for index, way in enumerate(ways):
            began = time.perf_counter()
            jax.block_until_ready(way())
            times[index] = time.perf_counter() - began
    hand, ours = seconds[1:].min(axis=0)
    row(type(algorithm).__name__, bits, f"{hand:.3f}", f"{ours:.3f}", f"{ours / hand:.2f}x")


def run(quick: bool) -> None:
    header("algorithm", "bits", "by hand, s", "`minimize`, s", "ratio")
    for algorithm in (PBIL(), OnePlusOne()):
        for bits in (118,) if quick else (30, 118, 500):
            _row(algorithm, bits, 1 if quick else 5)
    print(f"\n{RUNS} runs of {ITERATIONS} iterations on a covering problem, without compiling.")

"""OneMax with a random answer and normal noise, which is independent between positions."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxpso
from benchmarks import header, row

BITS, DEVIATION, EVALUATIONS = 100, 5, 20_000
_RANDOM = np.random.default_rng(0)
_ANSWER = _RANDOM.integers(0, 2, BITS).astype(np.float32)
_HASH = _RANDOM.integers(2**32, size=BITS, dtype=np.uint32)


def _onemax(x: Array, key: Array) -> Array:
    noise = jax.random.normal(jax.random.fold_in(key, _HASH @ x.astype(jnp.uint32)))
    return jnp.abs(x - _ANSWER).sum() + DEVIATION * noise


def run(quick: bool) -> None:
    runs = 4 if quick else 64
    header("method", "mean true cost", "mean reported cost", "largest error")
    for method in ("hybrid", "classic", "pbil"):
        result = jaxpso.minimize(
            _onemax, BITS, 0, method=method, noisy=True, runs=runs, evaluations=EVALUATIONS
        )
        cost, truth = np.asarray(result.cost), (result.position != _ANSWER).sum(axis=1)
        figures = truth.mean(), cost.mean(), np.abs(cost - truth).max()
        row(result.method, *(f"{figure:.2f}" for figure in figures))
    print(f"\n{runs} runs of {EVALUATIONS:,} evaluations.")

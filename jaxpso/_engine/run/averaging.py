"""Evaluating the answers of a noisy search again, and reporting their means.

The values that the search itself saw are biased, since it keeps the positions with lucky noise.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._engine.core import pytrees, validate
from jaxpso._engine.loop.result import Result
from jaxpso._engine.problem import hooks
from jaxpso._engine.problem.search import Search
from jaxpso._engine.xla import deadlocks, retracing

_FEWEST, _MOST = 2, 256  # evaluations of an answer; 256 reduce the noise to a sixteenth
_SHARE = 20  # averaging takes a twentieth of a run's evaluations
_AT_ONCE = 16
_USE = 0xA5E7A6E  # sets these keys apart from the search's


def samples_for(evaluations: float | None) -> int:
    """How often to evaluate the answer of a run that has this budget."""
    return _MOST if evaluations is None else int(min(max(evaluations // _SHARE, _FEWEST), _MOST))


def keys_for(key: Array, run: Any, samples: int) -> Array:
    return jax.random.split(jax.random.fold_in(jax.random.fold_in(key, run), _USE), samples)


def mean_and_error(values: Any) -> Any:
    """(4,) the mean cost, violation and tiebreak of (3, samples), and the cost's standard error."""
    library: Any = np if isinstance(values, np.ndarray) else jnp
    error = values[0].std(ddof=1) / math.sqrt(values.shape[1])
    return library.append(values.mean(axis=1), error)


def with_means(result: Result, means: Any, samples: int) -> Result:
    """`result` with the figures of `mean_and_error`, one row for each run."""
    library: Any = np if isinstance(means, np.ndarray) else jnp
    cost, violation, tiebreak, error = means.T
    unknown = library.isnan(cost) | library.isnan(violation)
    violation = library.where(unknown, np.inf, library.maximum(violation, 0))
    return dataclasses.replace(
        result,
        cost=cost,
        violation=violation,
        feasible=violation == 0,
        tiebreak=tiebreak,
        standard_error=error,
        evaluations=library.minimum(result.evaluations, validate.MAX_COUNT - samples) + samples,
    )


def means_at(problem: Search, key: Array, runs: Array, position: Array, samples: int) -> Array:
    """(runs, 4); see `mean_and_error`."""

    def one(run: tuple[Array, Array]) -> Array:
        def draw(key: Array) -> Array:
            parts = hooks.values(problem, run[1][None].astype(jnp.float32), key)
            values = jnp.concatenate([part.astype(float) for part in parts])
            return jnp.pad(values, (0, 3 - len(parts)))

        at_once = None if problem._one_at_a_time else math.gcd(samples, _AT_ONCE)
        return mean_and_error(lax.map(draw, keys_for(key, run[0], samples), batch_size=at_once).T)

    return lax.map(one, (runs, position))


def on_host(
    problem: Search, code: Any, key: Array, runs: range, result: Result, samples: int
) -> Result:
    """`result` of these `runs` with fresh means. `code` is the search's `Layout.code`."""
    leaves, block = jax.tree.leaves(problem), min(len(result.cost), _AT_ONCE)

    def inputs(first: int) -> tuple[Any, ...]:
        rows = np.minimum(np.arange(first, first + block, dtype=np.int32), len(result.cost) - 1)
        return leaves, key, rows + np.int32(runs.start), result.position[rows]

    def make() -> Any:
        means = pytrees.on_leaves(lambda *given: means_at(*given, samples), problem)  # type: ignore[call-arg]
        return deadlocks.compiled(jax.jit(means), *inputs(0))

    known = "means", pytrees.signature(problem), code, pytrees.array_types(inputs(0)), samples
    call = retracing.programs().once(known, make)
    means = np.concatenate([call(*inputs(first)) for first in range(0, len(result.cost), block)])
    return with_means(result, means[: len(result.cost)], samples)

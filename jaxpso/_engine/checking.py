"""Re-scoring finished runs in float64, so that only checked figures are reported."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._engine import hooks, score
from jaxpso._engine.problem import Check
from jaxpso._engine.result import Result
from jaxpso._errors import InputError

_BLOCK = 32


@jax.jit
def _scores(problem: Any, position: Array) -> Array:
    return score.pack(*hooks.values(problem, position.astype(float)))


def _evaluated(problem: Any, position: np.ndarray) -> np.ndarray:
    """(count, 3) scores by the problem's own `evaluate`, for a problem with no `check`."""
    padded = np.resize(position, (-(-len(position) // _BLOCK), _BLOCK, *position.shape[1:]))
    try:
        with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
            blocks = [np.asarray(_scores(problem, block)) for block in padded]
    except TypeError:  # it fixes float32 somewhere, as in a loop's carry
        blocks = [np.asarray(_scores(problem, jnp.asarray(block))) for block in padded]
    scores = np.concatenate(blocks, dtype=np.float64)[: len(position)]
    scores[scores[:, score.TIEBREAK] == np.inf, score.COST] = np.nan
    return scores


def _checked(problem: Any, position: np.ndarray) -> tuple[float, float, float]:
    check = problem.check(position)
    if not isinstance(check, Check):
        raise InputError(f"check must return a jaxpso.Check, not {type(check).__name__}")
    unknown = np.isnan(check.cost) or np.isnan(check.violation)
    return np.inf if unknown else max(check.violation, 0.0), check.cost, check.tiebreak


def rescored(problem: Any, result: Result) -> Result:
    """`result` with every run's figures from the problem's check; each answer is checked once."""
    position = result.position
    packed = np.packbits(position.reshape(len(position), -1), axis=1)
    rows = np.ascontiguousarray(packed).view(f"V{packed.shape[1]}").ravel()
    _, first, inverse = np.unique(rows, return_index=True, return_inverse=True)
    if hooks.has(problem, "check"):
        scores = np.array([_checked(problem, position[run]) for run in first], np.float64)
    else:
        scores = _evaluated(problem, position[first])
    violation, cost, tiebreak = scores[inverse].T.copy()
    return dataclasses.replace(
        result, cost=cost, violation=violation, tiebreak=tiebreak, feasible=violation == 0
    )

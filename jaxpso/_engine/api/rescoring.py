"""Scoring the answers of finished runs again in float64, so that reported figures are checked."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpso._engine.core import pytrees, validate
from jaxpso._engine.loop.result import Result
from jaxpso._engine.problem import hooks, tracing
from jaxpso._engine.problem.base import Check
from jaxpso._engine.problem.search import Objective, Search, WithHooks
from jaxpso._engine.xla import contexts, deadlocks, jaxprs, retracing
from jaxpso._errors import InputError, warn

_BLOCK = 32
_FIGURES = ("cost", "violation", "tiebreak")


def _scores(problem: Search, position: Array) -> tuple[Array, ...]:
    return hooks.values(problem, position.astype(float))


def _traced(problem: Search, block: np.ndarray) -> tuple[tracing.Replay, list[Any]]:
    """`evaluate` as it is now, in JAX's present precision, and the problem's data in that."""
    leaves = list(map(validate.narrowed, jax.tree.leaves(problem)))
    return tracing.Replay(pytrees.on_leaves(_scores, problem), leaves, block), leaves


def _compiled_wide(problem: Search, block: np.ndarray) -> Any:
    try:
        inputs = replay, _ = _traced(problem, block)
    except TypeError:
        return "fixes float32, in a loop's carry or in an array that JAX already holds"
    if replay.code.jaxpr.outvars[0].aval.dtype == np.float32:
        return "returns a float32"
    jitted = jax.jit(pytrees.on_leaves(lambda replay, *rest: replay(*rest), *inputs))
    leaves = jax.device_put(jax.tree.leaves(inputs))
    key = "float64", pytrees.signature(inputs), pytrees.array_types((leaves, block))
    try:
        call = retracing.programs().once(key, lambda: deadlocks.compiled(jitted, leaves, block))
    except (TypeError, ValueError, RuntimeError):
        return "uses an array that JAX already holds in 32 bits"
    return lambda block: call(leaves, block)


def _in_float64(problem: Search, block: np.ndarray) -> Any:
    """`evaluate` compiled for float64 data and a block of positions, or why that cannot be done.

    Only code that means the same in both precisions is traced under x64.
    """
    usual = _traced(problem, block)[0].code.jaxpr
    if jaxprs.callbacks(usual):
        return "calls back to Python"
    if jaxprs.draws_random_numbers(usual) and not jax.config.values["jax_enable_x64"]:
        return "draws random numbers, which would be others in float64"
    try:
        with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
            return _compiled_wide(problem, block)
    finally:
        retracing.forget_conversions()  # or the user's next trace would get float64 copies


@contexts.for_search()
def _evaluated(problem: Any, position: np.ndarray) -> np.ndarray | None:
    """(count, 3) scores by the problem's own `evaluate`; None if they cannot be had in float64."""
    padded = np.resize(position, (-(-len(position) // _BLOCK), _BLOCK, *position.shape[1:]))
    with tracing.turn_for(problem):
        call = _in_float64(WithHooks(problem, ()), padded[0])
    if isinstance(call, str):
        if not jax.config.values["jax_enable_x64"] and not isinstance(problem, Objective):
            warn(
                f"{type(problem).__name__}.evaluate {call}, so the costs are the search's own, in "
                "float32. Define check(x) to have them in float64"
            )
        return None
    with jax.enable_x64(True):
        found = np.concatenate([np.array(call(block), float) for block in padded], axis=1)
    cost, violation, tiebreak = np.pad(found[:, : len(position)], ((0, 3 - len(found)), (0, 0)))
    violation = np.where(np.isnan(cost) | np.isnan(violation), np.inf, np.maximum(violation, 0))
    return np.stack([violation, cost, np.where(np.isnan(cost), np.inf, tiebreak)], axis=1)


def _checked(problem: Any, position: np.ndarray) -> tuple[float, float, float]:
    check = problem.check(position)
    if not isinstance(check, Check):
        raise InputError(f"check must return a jaxpso.Check, not {type(check).__name__}")
    unknown = math.isnan(check.cost) or math.isnan(check.violation)
    return np.inf if unknown else max(check.violation, 0.0), check.cost, check.tiebreak


def _all_checked(problem: Any, positions: np.ndarray) -> np.ndarray:
    """(count, 3) scores by the problem's `check`.

    A built-in problem may have `_check_together`, which gives the same figures for many positions
    at once, or None where it cannot.
    """
    scores = problem._check_together(positions) if hasattr(problem, "_check_together") else None
    if scores is None:
        scores = [_checked(problem, position) for position in positions]
    return np.array(scores, np.float64)


def rescored(problem: Any, result: Result) -> Result:
    """`result` with every run's figures from the problem's check; each answer is checked once."""
    position = result.position
    packed = np.packbits(position.reshape(len(position), -1), axis=1)
    rows = np.ascontiguousarray(packed).view(f"V{packed.shape[1]}").ravel()
    _, first, inverse = np.unique(rows, return_index=True, return_inverse=True)
    scores: np.ndarray | None
    if hooks.has(problem, "check"):
        scores = _all_checked(problem, position[first])
        result = dataclasses.replace(result, standard_error=None)
    elif getattr(problem, "noisy", False):  # its figures are means of new evaluations already
        wide: Any = {name: np.asarray(getattr(result, name), float) for name in _FIGURES}
        return dataclasses.replace(result, **wide)
    else:
        scores = _evaluated(problem, position[first])
    if scores is None:
        scores = np.stack([result.violation, result.cost, result.tiebreak], 1, dtype=float)[first]
    violation, cost, tiebreak = scores[inverse].T.copy()
    return dataclasses.replace(
        result, cost=cost, violation=violation, tiebreak=tiebreak, feasible=violation == 0
    )

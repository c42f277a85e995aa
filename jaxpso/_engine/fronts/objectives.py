"""An objective with several costs, evaluated for batches of positions in JAX or in Python.

Values are rows of the violation and then the costs. A position that has a cost which is not finite,
or that a limit left unevaluated, has an infinite violation.
"""

import math
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._engine.core import pytrees
from jaxpso._engine.problem.tracing import Replay
from jaxpso._engine.run.python_objective import PythonObjective
from jaxpso._engine.xla import deadlocks, jaxprs, retracing
from jaxpso._errors import InputError


def _is_vector(value: Any, batch: tuple[int, ...]) -> bool:
    return isinstance(value, (tuple, list)) or np.ndim(value) > len(batch)


def _values(xp: ModuleType, returned: Any, batch: tuple[int, ...] = ()) -> Any:
    """(*batch, 1 + objectives) from what the objective returned."""
    paired = isinstance(returned, tuple) and len(returned) == 2 and _is_vector(returned[0], batch)
    cost, violation = returned if paired else (returned, xp.zeros(batch))
    try:
        if isinstance(cost, (tuple, list)):
            cost = xp.stack([xp.asarray(part, float) for part in cost], axis=-1)
        cost, violation = xp.asarray(cost, float), xp.asarray(violation, float)
        shapes = f"costs of shape {cost.shape}" + paired * f" and a violation of {violation.shape}"
        fits = cost.shape[:-1] == violation.shape == batch and cost.ndim > len(batch)
    except (TypeError, ValueError):
        shapes, fits = type(returned).__name__, False
    if not fits or cost.shape[-1] < 2:
        each = " for each row that it is given" * len(batch)
        raise InputError(
            f"the objective must return a vector of two or more costs{each}, or (that vector, one "
            f"violation); it returned {shapes}. For a single cost, use jaxpso.minimize"
        )
    return xp.concatenate([violation[..., None], cost], axis=-1)


def _usable(found: np.ndarray | Array) -> np.ndarray:
    values = np.array(found, float)
    values[~np.isfinite(values).all(axis=1)] = np.inf
    values[:, 0] = np.maximum(values[:, 0], 0)
    return values


def _batch(replay: Replay, x: Array) -> Array:
    return jax.vmap(replay)(x.astype(jnp.float32))


def _in_turn(replay: Replay, x: Array) -> Array:
    return lax.map(replay, x.astype(jnp.float32))


def _gradients(replay: Replay, x: Array) -> Array:
    grad = jax.vmap(jax.jacrev(replay))(x.astype(jnp.float32)).astype(float)
    return jnp.where(jnp.isfinite(grad), grad, 0)


class InJax:
    """An objective that JAX can trace. If it cannot, the constructor raises JAX's error.

    Attributes:
        evaluations: the number made so far.
        allowance: the evaluations that may still be made.
        work: the operations in one evaluation, as `jaxprs.work` counts them.
    """

    def __init__(self, objective: Callable[..., Any], args: tuple[Any, ...], bits: int) -> None:
        one = jax.ShapeDtypeStruct((bits,), jnp.float32)
        self._replay = replay = Replay(lambda x: _values(jnp, objective(x, *args)), one)
        self._leaves = jax.device_put(jax.tree.leaves(replay))
        self._known = pytrees.signature(replay), pytrees.array_types(self._leaves)
        names = {primitive.name for primitive in jaxprs.primitives(replay.code.jaxpr)}
        self._evaluate = _batch if names.isdisjoint(jaxprs.LAPACK) else _in_turn  # see `deadlocks`
        self._programs: dict[tuple[Any, int], Any] = {}
        self._has_gradient = True
        self.evaluations, self.work = 0, jaxprs.work(replay.code.jaxpr)
        self.allowance = math.inf

    def _call(self, part: Callable[[Replay, Array], Array], x: Any) -> Array:
        if (key := (part, len(x))) not in self._programs:
            jitted = jax.jit(pytrees.on_leaves(part, self._replay))
            make = partial(deadlocks.compiled, jitted, self._leaves, x)
            self._programs[key] = retracing.programs().once((part, x.shape, self._known), make)
        found = self._programs[key](self._leaves, x)
        self.evaluations += len(x)
        self.allowance -= len(x)
        return found

    def __call__(self, x: np.ndarray) -> np.ndarray | None:
        """The values of these positions; None if they would pass the limit."""
        return _usable(self._call(self._evaluate, x)) if len(x) <= self.allowance else None

    def gradients(self, x: Array) -> Array | None:
        """(count, 1 + objectives, bits), unless there is no gradient or no evaluation left."""
        if not self._has_gradient or len(x) > self.allowance:
            return None
        if (_gradients, len(x)) in self._programs:
            return self._call(_gradients, x)
        try:
            grads = self._call(_gradients, x)
        except Exception:  # JAX has no gradient, as with callbacks and `while_loop`
            self._has_gradient = False
            return None
        self._has_gradient = bool(np.asarray(grads).any())
        return grads


def in_python(objective: Any, args: tuple[Any, ...], vectorized: bool, rows: np.ndarray) -> Any:
    """What `PythonObjective` calls: the values of one row, or if vectorized of several."""
    bits = rows.astype(np.int64)
    if vectorized:
        return _values(np, objective(bits, *args), bits.shape[:1])
    return _values(np, objective(bits[0], *args))[None]


class InPython:
    """An objective that is called in Python. No position is evaluated twice."""

    work = math.inf

    def __init__(self, evaluate: PythonObjective) -> None:
        self._evaluate, self.allowance = evaluate, evaluate.allowance

    @property
    def evaluations(self) -> int:
        return self._evaluate.cache.count

    def __call__(self, x: np.ndarray) -> np.ndarray | None:
        """The values of these positions; None once a limit has been reached."""
        if self._evaluate.cut_short:
            return None
        values, _ = self._evaluate(x)
        if not self.evaluations:
            raise KeyboardInterrupt  # there is no front so far
        return _usable(values.T)

    def gradients(self, x: Array) -> None:
        return None

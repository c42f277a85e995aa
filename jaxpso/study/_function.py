"""A study's plain `objective` as a problem."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._engine.core import validate
from jaxpso._engine.problem import tracing
from jaxpso._engine.problem.base import Check
from jaxpso._engine.problem.search import Objective
from jaxpso._engine.run.python_objective import values_at
from jaxpso._errors import InputError
from jaxpso._importing import imported, is_reference


class Function(Objective):
    """A function that JAX can trace."""

    def __init__(self, function: Callable[..., Any], shape: Any, noisy: bool, repair: Any) -> None:
        super().__init__(function, (), noisy, repair)
        self.shape = validate.bit_shape(shape)  # type: ignore[misc]


class PythonFunction(Function):
    """Any other. The compiled search calls back to it, with positions as `minimize_numpy` gives."""

    _black_box = True

    def _values(self, x: Any, key: Any = None) -> np.ndarray:
        rows = np.asarray(x).reshape(-1, *self.shape)
        keys = [None] * len(rows) if key is None else np.asarray(key).reshape(-1, 2)
        found = [values_at(self.function, *pair) for pair in zip(rows, keys, strict=True)]
        return np.reshape(found, (*np.shape(x)[: np.ndim(x) - len(self.shape)], 3))

    def evaluate(self, x: Array, **key: Array) -> Any:
        kind = jax.ShapeDtypeStruct((3,), jnp.result_type(float))
        inputs = x, *map(jax.random.key_data, key.values())
        call = jax.tree_util.Partial(_in_dtype, self._values, kind.dtype)
        return tuple(jax.pure_callback(call, kind, *inputs, vmap_method="broadcast_all"))


class CheckedPythonFunction(PythonFunction):
    """One without noise, whose answers can be scored again in float64."""

    def check(self, x: np.ndarray) -> Check:
        cost, violation, tiebreak = self._values(x).tolist()
        broken = () if violation <= 0 else (f"the violation is {violation:g}",)
        return Check(cost, broken, max(violation, 0.0), tiebreak)


def _in_dtype(function: Callable[..., np.ndarray], dtype: Any, *inputs: Any) -> np.ndarray:
    return function(*inputs).astype(dtype)


def _object(options: Mapping[str, Any], name: str, base: Path) -> Any:
    value: Any = options.get(name)
    return imported(name, value, base) if is_reference(value) else value


def as_problem(options: Mapping[str, Any], base: Path) -> Function:
    """The problem for a setting's `objective`, `shape`, `noisy` and `repair`."""
    function, repair = _object(options, "objective", base), _object(options, "repair", base)
    if isinstance(function, str):
        raise InputError(
            f'objective must be a function, or name one as "module:name", not {function!r}'
        )
    shape = tuple(shape) if isinstance(shape := options["shape"], list) else shape
    settings = function, shape, options.get("noisy") or False, repair
    problem = Function(*settings)
    try:
        tracing.traced(problem, problem.shape)
    except Exception:  # NumPy and other libraries refuse a traced value in many ways
        problem = (PythonFunction if problem.noisy else CheckedPythonFunction)(*settings)
        problem._values(np.zeros(problem.shape), *[np.zeros(2, np.uint32)] * problem.noisy)
    return problem

"""Wrapping a study's `objective`, a plain function, as a problem that the engine can search."""

import contextlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._engine.api.over_spaces import InBits
from jaxpso._engine.core import validate
from jaxpso._engine.problem import tracing
from jaxpso._engine.problem.base import Check
from jaxpso._engine.problem.search import Objective
from jaxpso._engine.run.python_objective import values_at
from jaxpso._errors import InputError
from jaxpso._importing import imported, is_reference
from jaxpso.study._spaces import described


class Function(Objective):
    """An objective that JAX can trace. `space` describes its spaces, if it has any."""

    space: list[dict[str, Any]] | None = None

    def __init__(self, function: Callable[..., Any], shape: Any, noisy: bool, repair: Any) -> None:
        bits = InBits(function, shape, repair, None, in_float32=not self._black_box)
        super().__init__(bits.objective, (), noisy, bits.repair)
        self.shape = validate.bit_shape(bits.shape)  # type: ignore[misc]
        if bits.coded is not None:
            self._blocks, self.space = bits.coded.blocks, described(shape)


class PythonFunction(Function):
    """An objective that JAX cannot trace. The compiled search calls it with NumPy positions."""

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
    """A Python objective without noise, so that its answers can be scored again in float64."""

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
    """Make the problem for a setting's `objective`, `shape`, `noisy` and `repair`."""
    function, repair = _object(options, "objective", base), _object(options, "repair", base)
    if isinstance(function, str):
        raise InputError(
            f'objective must be a function, or name one as "module:name", not {function!r}'
        )
    settings = function, _object(options, "shape", base), options.get("noisy") or False, repair
    in_python = (PythonFunction if settings[2] else CheckedPythonFunction)(*settings)
    with contextlib.suppress(Exception):  # NumPy and others refuse a traced value in many ways
        tracing.traced(problem := Function(*settings), in_python.shape)
        return problem
    x, key = np.zeros(in_python.shape), np.zeros(2, np.uint32)
    valid = x if in_python._blocks is None else in_python._blocks(key, x)
    in_python._values(valid, *[key] * in_python.noisy)  # raise its errors before any run
    return in_python

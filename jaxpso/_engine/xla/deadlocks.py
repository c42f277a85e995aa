"""Operations that wait for XLA's threads while they hold one of them.

Up to JAX 0.11.0 LAPACK shares out a batch of matrices in this way, and in the rest of that series
an FFT its rows. As many of them at once as there are cores wait for ever, whether they belong to
one program or to several. So the programs made here give them nothing to share out. What a callback
runs is out of reach, so searches whose callbacks may run JAX get one thread.
"""

import dataclasses
import math
import sys
import types
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
from jax import Array, lax
from jax.interpreters import mlir

from jaxpso._engine.xla import captured, devices, jaxprs

_CAN_HANG = jax.__version_info__ < (0, 12)
_WRAPPERS = ("jax._src.callback", "jax._src.debugging", "jaxlib._jax.pytree")  # of any callback


def _matrix_by_matrix(primitive: Any, context: Any, *operands: Any, **params: Any) -> Any:
    """A lowering rule that loops over the batch."""
    batch = max((aval.shape for aval in context.avals_in), key=len)[:-2]

    def looped(*arrays: Array) -> Any:
        if math.prod(batch) <= 1:
            return primitive.bind(*arrays, **params)
        rows = [array.reshape(math.prod(batch), *array.shape[len(batch) :]) for array in arrays]
        found = lax.map(lambda row: primitive.bind(*row, **params), rows)
        return jax.tree.map(lambda array: array.reshape(*batch, *array.shape[1:]), found)

    module = context.module_context
    usual = dataclasses.replace(module.lowering_parameters, override_lowering_rules=None)
    context = context.replace(module_context=module.replace(lowering_parameters=usual))
    return mlir.lower_fun(looped, primitive.multiple_results)(context, *operands)


def compiler(jitted: Any, *inputs: Any) -> Callable[[], Any]:
    """What is left of compiling a program that any number of threads may call at once.

    The rest is done here and now: other threads do not see the caller's JAX settings.
    """
    traced = jitted.trace(*inputs)
    at_risk = _CAN_HANG and devices.platform() == "cpu"
    used = jaxprs.primitives(traced.jaxpr) if at_risk else frozenset()
    rules: Any = tuple((p, partial(_matrix_by_matrix, p)) for p in used if p.name in jaxprs.LAPACK)
    if rules:
        code = traced.lower(
            _private_parameters=mlir.LoweringParameters(override_lowering_rules=rules)
        )
    else:
        code = traced.lower()
    return partial(code.compile, {"xla_cpu_multi_thread_eigen": False} if lax.fft_p in used else {})


def _builds_on_jax(package: str) -> bool:
    modules = [m for name, m in sys.modules.copy().items() if name.partition(".")[0] == package]
    held = (value for module in modules for value in list(getattr(module, "__dict__", {}).values()))
    imported = (vars(m).get("__name__", "") for m in held if issubclass(type(m), types.ModuleType))
    return any(name.partition(".")[0] in ("jax", "jaxlib") for name in (package, *imported))


def _libraries(root: Any) -> Iterator[str]:
    """The installed modules that the code under `root` refers to."""
    for path, value in captured.reachable(root):
        if path == captured.UNSEEN:
            yield "jax"
        elif not isinstance(value, jax.Array):
            yield from captured.libraries(value)


def needs_one_thread(jaxpr: Any) -> bool:
    """Whether two calls at once might hang in the JAX code of a callback."""
    if not (_CAN_HANG and (callbacks := jaxprs.callbacks(jaxpr))):
        return False
    packages = {name.partition(".")[0] for name in _libraries(callbacks) if name not in _WRAPPERS}
    return any(map(_builds_on_jax, packages))

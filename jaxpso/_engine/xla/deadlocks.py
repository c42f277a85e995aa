"""Avoiding a deadlock among XLA's threads in batched LAPACK and FFT calls, before JAX 0.12.

Such a call runs on one of XLA's threads, gives parts of its batch to the others, and waits for
them. LAPACK does so up to JAX 0.11.0, and the FFT in the rest of that series. If every thread is in
such a call, all wait for ever. So the programs compiled here work through a batch one matrix at a
time. Code inside a callback cannot be changed, so a search whose callbacks may run JAX gets one
thread.
"""

import dataclasses
import gc
import logging
import math
import sys
import sysconfig
import types
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
from jax import Array, lax
from jax.interpreters import mlir

from jaxpso._engine.xla import devices, jaxprs

_CAN_HANG = jax.__version_info__ < (0, 12)
_WRAPPERS = ("jax._src.callback", "jax._src.debugging")  # of any callback
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_ALWAYS_LIBRARIES = ("jaxpso", *sys.builtin_module_names)
_ONLY_DATA = (int, float, str, bytes, jax.Array, jax.tree_util.PyTreeDef, logging.Logger)
_MOST_OBJECTS = 20_000  # beyond these, the callbacks are taken to run JAX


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


def _lowering_with(rules: tuple[Any, ...]) -> dict[str, Any] | None:
    """The arguments of `lower` that replace lowering rules; None if this JAX has no such thing."""
    try:
        return {"_private_parameters": mlir.LoweringParameters(override_lowering_rules=rules)}
    except (AttributeError, TypeError):
        return None


def compiler(jitted: Any, *inputs: Any) -> Callable[..., Any]:
    """Lower the program. The function returned compiles it, with XLA's options as keywords."""
    traced = jitted.trace(*inputs)
    at_risk = _CAN_HANG and devices.platform() == "cpu"
    used = jaxprs.primitives(traced.jaxpr) if at_risk else frozenset()
    rules = tuple((p, partial(_matrix_by_matrix, p)) for p in used if p.name in jaxprs.LAPACK)
    code = traced.lower(**((rules and _lowering_with(rules)) or {}))
    always = {"xla_cpu_multi_thread_eigen": False} if lax.fft_p in used else {}
    return lambda **options: code.compile(always | options)


def compiled(jitted: Any, *inputs: Any) -> Any:
    """An executable that any number of threads may call at once."""
    return compiler(jitted, *inputs)()


def _builds_on_jax(package: str) -> bool:
    modules = [m for name, m in sys.modules.copy().items() if name.partition(".")[0] == package]
    held = (value for module in modules for value in list(getattr(module, "__dict__", {}).values()))
    imported = (vars(m).get("__name__", "") for m in held if issubclass(type(m), types.ModuleType))
    return any(name.partition(".")[0] in ("jax", "jaxlib") for name in (package, *imported))


def _is_library(module: str) -> bool:
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return module.partition(".")[0] in _ALWAYS_LIBRARIES or file.startswith(_INSTALLED)


def _names(code: types.CodeType) -> set[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return set(code.co_names).union(*map(_names, inner))


def _libraries(callbacks: list[Any]) -> Iterator[str]:
    """The installed modules that the callbacks refer to. None of the user's code is run.

    The user's modules and classes are followed only through the names that the code so far uses.
    """
    waiting, seen, names, spaces = list(callbacks), set[int](), {"__call__"}, list[Any]()
    while waiting and len(seen) < _MOST_OBJECTS:
        value = waiting.pop()
        if id(value) not in seen and not issubclass(kind := type(value), _ONLY_DATA):
            seen.add(id(value))
            if kind is types.FunctionType:
                module, space = str(value.__globals__.get("__name__")), value.__globals__
                waiting += [*(value.__closure__ or ()), value.__defaults__, value.__kwdefaults__]
            elif issubclass(kind, (types.ModuleType, type)):
                space = vars(value)
                module = str(value.__module__ if isinstance(value, type) else space.get("__name__"))
                waiting += getattr(value, "__bases__", ())
            else:
                module, space = "builtins", {}
                waiting += [kind, *gc.get_referents(value)]
            if _is_library(module):
                yield module
            else:
                used = _names(value.__code__) if kind is types.FunctionType else set()
                yield from (name for name in used if name.startswith("jax"))  # an import within
                names |= used
                spaces.append(space)
        if not waiting:
            named = (space[name] for space in spaces for name in names if name in space)
            waiting = [v for v in named if id(v) not in seen and not isinstance(v, _ONLY_DATA)]
    if waiting:
        yield "jax"


def needs_one_thread(jaxpr: Any) -> bool:
    """Whether two calls at once might hang, in the JAX code of a callback or else in LAPACK."""
    if not _CAN_HANG:
        return False
    if _lowering_with(()) is None and any(
        p.name in jaxprs.LAPACK for p in jaxprs.primitives(jaxpr)
    ):
        return True
    modules = set(_libraries(jaxprs.callbacks(jaxpr))).difference(_WRAPPERS)
    return any(map(_builds_on_jax, {module.partition(".")[0] for module in modules}))

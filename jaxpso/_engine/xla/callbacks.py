"""Lowering an operation of the caller's program to a call of Python."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

from jax.interpreters import mlir

from jaxpso._engine.xla import devices


@functools.cache
def _emitter() -> Any:
    """JAX's own way to emit the call, which unlike `pure_callback` passes plain NumPy arrays."""
    return getattr(mlir, "emit_python_callback", None)


def lowered(context: Any, operands: Any, make: Callable[[], Callable[..., Any]]) -> Any:
    """The results of calling the function that `make` returns; None where no call can go.

    That is in an exported program, in one for several devices, and in a search of our own.
    """
    module, can_call = context.module_context, False
    with contextlib.suppress(AttributeError):
        can_call = (
            not module.lowering_parameters.for_export and module.axis_context.num_devices == 1
        )
    if not can_call or devices.is_compiling() or _emitter() is None:
        return None
    function, types = make(), (context.avals_in, context.avals_out)
    with contextlib.suppress(TypeError):  # it takes other arguments by now
        return _emitter()(
            context, function, None, operands, *types, has_side_effect=False, returns_token=False
        )[0]
    return None

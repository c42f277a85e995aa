"""A search as one operation of the caller's computation.

Inside the caller's program XLA would run a search on one core and without kernels. So on a CPU the
operation is lowered to a call of `batch.Batch`, which has both. Where a call to Python cannot go
(an exported program, a program for several devices, an objective of another search) it is lowered
to the plain loop. `vmap` only adds an axis to the operation.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxpso._engine.loop import loop
from jaxpso._engine.loop.loop import Layout, Task
from jaxpso._engine.loop.result import Result
from jaxpso._engine.problem import tracing
from jaxpso._engine.run import batch
from jaxpso._engine.xla import devices, jaxprs

_search = Primitive(jaxprs.SEARCH)
_search.multiple_results = True


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Call:
    """All of a search but its arrays, which are the leaves of its task and its key's data."""

    unpack: Callable[[Any], tuple[Task, Array]]
    trace: tracing.Trace
    static: list[Any]
    identity: Any
    layout: Layout
    runs: int
    workers: int
    outputs: list[Any]  # their shapes


def search(task: Task, layout: Layout, key: Array, runs: int, workers: int) -> Result:
    """The same result as `loop.run_traced`."""
    leaves, structure = jax.tree.flatten((task, key))
    kinds = [jax.random.key_impl(leaf) if _is_key(leaf) else None for leaf in leaves]

    def unpack(arrays: Any) -> tuple[Task, Array]:
        pairs = zip(arrays, kinds, strict=True)
        typed = (a if kind is None else jax.random.wrap_key_data(a, impl=kind) for a, kind in pairs)
        return jax.tree.unflatten(structure, typed)

    def first_report(arrays: Any) -> Result:
        task, key = unpack(arrays)
        return loop.report(task, loop.begin(task, layout.alone(), key, jnp.int32(0)))

    arrays = [jax.random.key_data(leaf) if _is_key(leaf) else leaf for leaf in leaves]
    identity = layout, runs, workers, tuple(kinds), jax.tree.structure(task._replace(problem=None))
    types = tuple(map(jax.typeof, arrays))
    report = task.problem.once((identity, types), lambda: jax.eval_shape(first_report, arrays))
    rows, result = jax.tree.flatten(report)
    outputs = [jax.ShapeDtypeStruct((runs, *row.shape[1:]), row.dtype) for row in rows]
    call = _Call(
        unpack, task.problem.trace, task.problem.static, identity, layout, runs, workers, outputs
    )
    return jax.tree.unflatten(result, _search.bind(*arrays, call=call, sizes=()))


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


# Under `vmap`, `sizes` are those of the batch's axes. Each array then starts with as many axes, of
# those sizes or of 1.


@_search.def_abstract_eval
def _shapes(*_: Any, call: _Call, sizes: tuple[int, ...]) -> list[Any]:
    return [jax.core.ShapedArray((*sizes, *out.shape), out.dtype) for out in call.outputs]


def _batched(arrays: Any, axes: Any, *, call: _Call, sizes: tuple[int, ...]) -> tuple[Any, Any]:
    pairs = list(zip(arrays, axes, strict=True))
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)
    leading = [
        array[None] if axis is None else jnp.moveaxis(array, axis, 0) for array, axis in pairs
    ]
    return _search.bind(*leading, call=call, sizes=(size, *sizes)), [0] * len(call.outputs)


batching.primitive_batchers[_search] = _batched


def _plain(*arrays: Array, call: _Call, sizes: tuple[int, ...]) -> list[Array]:
    if not sizes:
        task, key = call.unpack(arrays)
        return jax.tree.leaves(loop.run_traced(task, call.layout, key, call.runs))
    axes = [0 if len(array) == sizes[0] else None for array in arrays]
    inner = functools.partial(_plain, call=call, sizes=sizes[1:])
    given = (array[0] if axis is None else array for array, axis in zip(arrays, axes, strict=True))
    return jax.vmap(inner, axes, axis_size=sizes[0])(*given)


def _on_host(types: Any, call: _Call, sizes: tuple[int, ...]) -> Callable[..., list[np.ndarray]]:
    if not math.prod(sizes):
        return lambda *_: [np.zeros((*sizes, *out.shape), out.dtype) for out in call.outputs]
    return call.trace.once(
        (call.identity, tuple(types), sizes),
        call.static,
        lambda: batch.Batch(call.unpack, types, call.layout, call.runs, sizes, call.workers),
    )


@_search.def_impl
def _at_once(*arrays: Any, call: _Call, sizes: tuple[int, ...]) -> list[Array]:
    run = _on_host([jax.typeof(array) for array in arrays], call, sizes)
    return jax.device_put(run(*map(np.asarray, arrays)))


def _lower(context: Any, *operands: Any, call: _Call, sizes: tuple[int, ...]) -> Any:
    module = context.module_context
    if (
        module.lowering_parameters.for_export
        or getattr(module.axis_context, "num_devices", None) != 1
        or devices.is_aiming()
    ):
        return mlir.lower_fun(_plain)(context, *operands, call=call, sizes=sizes)
    inputs, outputs = context.avals_in, context.avals_out
    run = _on_host(inputs, call, sizes)
    return mlir.emit_python_callback(
        context, run, None, operands, inputs, outputs, has_side_effect=False, returns_token=False
    )[0]


mlir.register_lowering(_search, _lower)

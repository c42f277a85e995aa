"""A search as a JAX primitive, so that it stays fast under the caller's `jit` and `vmap`.

Inside the caller's program XLA would run a search on one core and without kernels. So on a CPU the
primitive is lowered to a Python callback into the executor, which has both. The executor uses a CPU
client of its own, since the caller's program may hold every thread of the usual one. Where no
callback is possible, the primitive is lowered to the plain loop. `vmap` only adds an axis to it.
"""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxpso._engine.core import pytrees
from jaxpso._engine.loop import loop
from jaxpso._engine.loop.result import Result
from jaxpso._engine.loop.task import Layout, Task
from jaxpso._engine.run import executor, memory, program
from jaxpso._engine.xla import callbacks, contexts, devices, jaxprs, retracing

_search = Primitive(jaxprs.SEARCH)
_search.multiple_results = True


@dataclasses.dataclass(frozen=True, repr=False)
class _Call:
    """All of a search but its arrays. `limits` are its steps and its evaluations."""

    form: program.Form
    layout: Layout
    runs: int
    workers: int
    limits: tuple[int, float]
    call_planner: Any
    primitives: frozenset[Any]  # of the problem
    outputs: tuple[Any, ...]  # their shapes


def search(
    task: Task, layout: Layout, key: Array, runs: int, workers: int, limits: tuple[int, float]
) -> Result:
    """The same result as `loop.run_traced`."""
    form, arrays = program.flattened(task, key)
    types = pytrees.array_types(arrays)

    def first_report(arrays: list[Array]) -> Result:
        task, key = form.unflattened(arrays)
        return loop.report(task, loop.begin(task, layout.alone(), key, jnp.int32(0)))

    known = "report", form.signature, types, layout
    report = retracing.programs().once(known, lambda: jax.eval_shape(first_report, list(types)))
    rows, result = jax.tree.flatten(report)
    outputs = tuple(jax.ShapeDtypeStruct((runs, *row.shape[1:]), row.dtype) for row in rows)
    call_planner, primitives = task.algorithm._call_planner, task.problem.traits.primitives
    call = _Call(form, layout, runs, workers, limits, call_planner, primitives, outputs)
    return jax.tree.unflatten(result, _search.bind(*arrays, call=call, sizes=()))


# Under `vmap`, `sizes` are those of the batch's axes, as in `program.Batch`.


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
        task, key = call.form.unflattened(arrays)
        return jax.tree.leaves(loop.run_traced(task, call.layout, key, call.runs))
    axes = [0 if array.shape[0] == sizes[0] else None for array in arrays]
    inner = functools.partial(_plain, call=call, sizes=sizes[1:])
    given = (array[0] if axis is None else array for array, axis in zip(arrays, axes, strict=True))
    return jax.vmap(inner, axes, axis_size=sizes[0])(*given)


class _Exiting(threading.Event):
    """Set once Python is exiting, as after Ctrl-C. It would wait for a search on XLA's thread."""

    def is_set(self) -> bool:
        return not any(each.is_alive() and not each.daemon for each in threading.enumerate())


def _on_host(avals: Any, call: _Call, sizes: tuple[int, ...]) -> Callable[..., list[np.ndarray]]:
    """The compiled searches, as a function of their arrays in NumPy."""
    searches, runs, layout = math.prod(sizes), call.runs, call.layout
    if not searches:
        return lambda *_: [np.zeros((*sizes, *out.shape), out.dtype) for out in call.outputs]
    group = max(1, min(layout.tile // runs, searches // call.workers))
    if searches > 1 or runs == 1:
        layout = layout._replace(tile=min(layout.tile, runs))
    batch = program.Batch(sizes, group, -(-runs // layout.tile) if sizes else 1)
    tiles, device = -(-runs // layout.tile), devices.private_cpu("batches")
    pieces, x64 = -(-searches // group) * tiles, jax.config.values["jax_enable_x64"]
    types = tuple(jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in avals)
    with jax.core.eval_context(), contexts.without_debug_checks():
        compiled = program.program_for(call.form, types, layout, device, batch)
    wanted = min(call.workers, pieces)
    workers = memory.calls_that_fit(compiled.bytes, wanted, layout.particles, device)

    def in_order(rows: np.ndarray) -> np.ndarray:
        rest = rows.shape[1:]
        rows = rows.reshape(-1, tiles, group, layout.tile, *rest).swapaxes(1, 2)
        rows = rows.reshape(-1, tiles * layout.tile, *rest)[:searches, :runs]
        return rows.reshape(*sizes, runs, *rest)

    def run(*arrays: np.ndarray) -> list[np.ndarray]:
        with jax.enable_x64(x64), jax.core.eval_context(), contexts.without_debug_checks():
            own = executor.placed(compiled, arrays, device)
            control = executor.Control(cancel=_Exiting())
            tiled = executor.Executor(
                range(pieces), *call.limits, call.call_planner, workers, control
            )
            parts = list(tiled.run([own], own).values())
        if _Exiting().is_set():
            raise RuntimeError("the search was abandoned, since Python is exiting")
        return list(map(in_order, jax.tree.leaves(executor.joined(parts))))

    return run


@_search.def_impl
def _at_once(*arrays: Any, call: _Call, sizes: tuple[int, ...]) -> list[Array]:
    run = _on_host([jax.typeof(array) for array in arrays], call, sizes)
    return jax.device_put(run(*map(np.asarray, arrays)))


def _lower(context: Any, *operands: Any, call: _Call, sizes: tuple[int, ...]) -> Any:
    results = callbacks.lowered(context, operands, lambda: _on_host(context.avals_in, call, sizes))
    return results or mlir.lower_fun(_plain)(context, *operands, call=call, sizes=sizes)


mlir.register_lowering(_search, _lower)

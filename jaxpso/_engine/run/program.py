"""One compiled program for each kind of search."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._engine.algorithms import schedules
from jaxpso._engine.loop import loop
from jaxpso._engine.loop.loop import Carry, Layout, Task
from jaxpso._engine.loop.result import Result
from jaxpso._engine.problem import hooks, tracing
from jaxpso._engine.run import memory
from jaxpso._engine.xla import deadlocks, devices, stored
from jaxpso._engine.xla.kernels import tuned_jit

_BATCH_BYTES = 2**16  # of results a call; small, since a single run pays for all of it
_BATCH_TILES = 64


def compiled(jitted: Any, *inputs: Any) -> tuple[Any, int]:
    """An executable that is safe to call from any thread, and the bytes that a call needs."""
    executable = deadlocks.compiler(jitted, *inputs)()
    return executable, memory.needed(executable)


@dataclasses.dataclass
class Program:
    """Runs up to `batch` whole tiles in a call, or takes one tile a few steps further.

    `call(leaves, carry, order)` returns the tiles' results and the last one's carry. `leaves` are
    those of the task and the key, and `order` is: first tile, number of tiles, step to stop at,
    whether to resume from `carry`.
    """

    call: Any
    batch: int
    bytes: int
    carry: Carry  # its shapes and device
    pace: float = math.inf  # seconds a step, as last measured

    @functools.cached_property
    def idle(self) -> Carry:
        """Stands in for the carry when there is none to resume."""
        zeros = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), self.carry)
        return jax.device_put(zeros, self.carry.running.sharding)


def placed_on(device: Any, shapes: Any) -> Any:
    there = jax.device_put(np.int32(0), device).sharding
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there), shapes)


def _compile(task: Task, layout: Layout, key: Array, device: Any, name: str) -> tuple[Any, ...]:
    def first_report(task: Task, key: Array) -> tuple[Result, Carry]:
        carry = loop.begin(task, layout, key, jnp.int32(0))
        return loop.report(task, carry), carry

    leaves = jax.tree.leaves((task, key))
    report, carry = jax.eval_shape(tracing.on_leaves(first_report, task, key), leaves)
    tile_bytes = sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(report))
    batch = max(1, min(_BATCH_TILES, _BATCH_BYTES // tile_bytes))

    def search(task: Task, key: Array, carry: Carry, order: Array) -> tuple[Result, Carry]:
        first, count, until, resume = order

        def tile(index: Array, done: tuple[Result, Carry]) -> tuple[Result, Carry]:
            results, carry = done
            carry = lax.cond(
                resume > 0, lambda: carry, lambda: loop.begin(task, layout, key, first + index)
            )
            carry = loop.proceed(task, carry, until)
            results = jax.tree.map(
                lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, index, 0),
                results,
                loop.report(task, carry),
            )
            return results, carry

        empty = jax.tree.map(lambda a: jnp.zeros((batch, *a.shape), a.dtype), report)
        return lax.fori_loop(jnp.int32(0), count, tile, (empty, carry))

    own_kernels = hooks.is_swarm_wide(task.problem)
    on_leaves = tracing.on_leaves(search, task, key)
    on_leaves.__name__ = name
    jitted = tuned_jit(on_leaves, own_kernels=own_kernels)
    return compiled(jitted, leaves, placed_on(device, carry), np.zeros(4, np.int32))


def _build(task: Task, layout: Layout, key: Array, device: Any) -> Program:
    make = functools.partial(_compile, task, layout, key, device)
    inputs = task._replace(problem=task.problem.problem), key
    executable, size = stored.load_or_make(make, inputs, layout, device)
    results, carry = executable.out_info
    return Program(executable, results.cost.shape[0], size, carry)


def signature(task: Task, key: Array) -> tuple[Any, ...]:
    """What a trace of the search depends on, beside the problem and the layout."""
    leaves, structure = jax.tree.flatten((task._replace(problem=None), key))
    return structure, tuple(map(jax.typeof, leaves))


def program_for(
    task: Task,
    layout: Layout,
    key: Array,
    device: Any,
    sooner: Callable[..., Program] | None = None,
) -> Program:
    """The program for a task and key on `device`; compiled only if its code or shapes are new.

    `sooner` takes the same arguments, and builds a stand-in if the usual program is not there yet.
    """
    task = task._replace(swarm=schedules.window(task.swarm, range(0)))
    identity = layout, device, signature(task, key)
    with devices.aiming_at(layout.devices):
        if sooner is not None and identity not in task.problem.trace:
            return task.problem.once((sooner, identity), lambda: sooner(task, layout, key, device))
        return task.problem.once(identity, lambda: _build(task, layout, key, device))

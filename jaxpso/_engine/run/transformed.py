"""A search under the caller's `jit`, `vmap`, `scan`, `grad` or `shard_map`."""

import contextlib
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpso._engine.core import validate
from jaxpso._engine.loop import loop
from jaxpso._engine.loop.result import Result
from jaxpso._engine.loop.task import Layout, Task
from jaxpso._engine.problem import hooks
from jaxpso._engine.problem.search import Search
from jaxpso._engine.run import averaging, primitive, program
from jaxpso._engine.xla import contexts, devices, retracing


def _cost_at(problem: Search, position: Array, keys: Array | None) -> Array:
    with contexts.for_search() if hooks.is_swarm_wide(problem) else contextlib.nullcontext():
        return hooks.values(problem, position.astype(jnp.float32), keys)[0].astype(float)


@jax.custom_jvp
def _with_derivative(
    cost: Array, problem: Search | None, position: Array, keys: Any, live: Any
) -> Array:
    """`cost`, with the derivatives of `live`, or else of the problem's cost at `position`."""
    return cost


@_with_derivative.defjvp
def _derivative(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    _, problem, position, keys, _ = primals
    if problem is None:
        return _with_derivative(*primals), tangents[-1]
    tangent = jax.jvp(lambda problem: _cost_at(problem, position, keys), (problem,), tangents[1:2])[
        1
    ]
    return _with_derivative(*primals), tangent


def run(task: Task, layout: Layout, key: Any, runs: int, workers: int | None) -> Result:
    """The cost has the derivatives of the objective at the chosen bits, taken as constants."""
    key, traits = validate.typed_key(key), task.problem.traits
    workers = layout.devices.workers if workers is None else validate.workers(workers)
    given, task = task, jax.tree.map(lambda leaf: jnp.asarray(validate.narrowed(leaf)), task)
    captures_tracers = layout.captures_tracers or contexts.in_shard_map()
    on_cpu = layout.devices.platform == "cpu" and devices.private_cpu("batches") is not None
    inputs: Any = given, key

    def plain(task: Task, key: Array) -> Result:
        return loop.run_traced(task, layout, key, runs)

    with contexts.for_search():
        frozen = jax.tree.map(lax.stop_gradient, task)
        if captures_tracers or task.needs_windows():  # the trace holds for this call alone
            closed, shapes = retracing.fresh_trace(lambda: plain(frozen, key))
            inputs = given, key, closed.consts  # these include what the user's code captures
            outputs = jax.core.eval_jaxpr(closed.jaxpr, closed.consts)
            result = jax.tree.unflatten(jax.tree.structure(shapes), outputs)
        elif on_cpu and not (traits.calls_back or traits.one_thread):
            result = primitive.search(frozen, layout, key, runs, workers, given.limits())
        else:
            result = program.jitted(plain, frozen, layout, runs)(jax.tree.leaves(frozen), key)
        if layout.samples:
            answers = jnp.arange(runs, dtype=jnp.int32), result.position, layout.samples
            means = lax.stop_gradient(averaging.means_at(frozen.problem, key, *answers))
            result = averaging.with_means(result, means, layout.samples)
    result, problem = contexts.varying_like((result, task.problem), inputs)
    keys = key if problem.noisy else None
    live = None
    if captures_tracers:  # a derivative rule cannot reach values that are only captured
        live = contexts.varying_like(_cost_at(problem, result.position, keys), inputs)
    cost = _with_derivative(
        result.cost, None if captures_tracers else problem, result.position, keys, live
    )
    return dataclasses.replace(result, cost=cost)

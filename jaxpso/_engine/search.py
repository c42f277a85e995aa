"""From a caller's settings to a finished search, on the host or inside the caller's trace."""

import contextlib
import dataclasses
import math
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._engine import contexts, driver, hooks, loop, records, schedules, traces, validate
from jaxpso._engine.compiled import as_search
from jaxpso._engine.contexts import inside_trace
from jaxpso._engine.driver import Control
from jaxpso._engine.loop import Layout, Task
from jaxpso._engine.result import Result
from jaxpso._engine.swarm import BPSO
from jaxpso._errors import InputError


@dataclasses.dataclass(frozen=True)
class Stop:
    """When a run ends; None switches a rule off."""

    iterations: int | None
    target: Any = None
    patience: int | None = None


def refuse_in_trace(name: str, value: Any) -> None:
    if value is not None and inside_trace():
        raise InputError(f"{name} needs the host, so it cannot be used under jit, vmap or grad")


def deadline_after(time_limit: float | None) -> float:
    if time_limit is None:
        return math.inf
    if inside_trace():
        raise InputError("time_limit needs a clock, so it cannot be used under jit, vmap or grad")
    validate.number("time_limit", time_limit, 0, strict=True)
    return time.monotonic() + float(time_limit)


@contexts.for_search()
def prepare(
    problem: Any,
    shape: Any,
    swarm: BPSO,
    stop: Stop,
    *,
    runs: int,
    start: Any = None,
    history: bool | int = False,
    keep: int = 0,
    resumable: bool = False,
) -> tuple[Task, Layout]:
    """Check the settings, and put them in the form that the loop takes."""
    problem, shape = as_search(problem), validate.bit_shape(shape)
    iterations, patience = stop.iterations, stop.patience
    if iterations is not None:
        iterations = validate.whole("iterations", iterations, 0)
    if patience is not None:
        patience = validate.whole("patience", patience, 1)
    if stop.target is not None:
        validate.number("target", stop.target, finite=False)
    if not isinstance(history, bool):
        history = validate.whole("history", history, 0)
    points = (iterations or 511) + 1 if history is True else int(history)
    runs = validate.whole("runs", runs, 1)
    validate.size(runs, swarm.particles, math.prod(shape), points)

    for leaf in jax.tree.leaves(problem):
        if (number := validate.past_32_bits(leaf)) is not None:
            raise validate.wrapping_error("the objective's data", number)
    swarm = schedules.tabled(swarm, iterations, ahead=resumable, in_trace=inside_trace())
    if inside_trace():
        problem = traces.traced_in_place(problem, shape)
    else:
        problem = traces.traced(problem, shape)
        swarm = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), swarm)  # never recompiles

    target: Any = math.nan if stop.target is None else stop.target
    real = jnp.result_type(float)
    task = Task(
        problem=problem,
        swarm=swarm,
        iterations=np.int32(validate.MAX_COUNT if iterations is None else iterations),
        target=target.astype(real) if validate.is_traced(target) else np.asarray(target, real),
        patience=np.int32(patience or validate.MAX_COUNT),
        start=validate.starting_positions(start, shape, swarm.particles),
        marks=records.history_marks(history, iterations),
    )
    return task, loop.layout_of(problem.trace.work, swarm, shape, runs, keep)


def with_marks(result: Result, task: Task) -> Result:
    if result.history is None:
        return result
    history = result.history._replace(iteration=task.marks)
    if task.iterations == validate.MAX_COUNT:  # drop the marks that no run came near
        last = int(result.iterations.max())
        points = int(np.searchsorted(task.marks, last)) + 1
        history = history._replace(iteration=np.minimum(task.marks, last))
        history = jax.tree.map(lambda rows: rows[..., :points], history)
    return dataclasses.replace(result, history=history)


@contexts.for_search()
def on_host(task: Task, layout: Layout, key: Any, runs: range, control: Control) -> Result:
    """`runs` of the search, on all cores and devices, as NumPy arrays."""
    if control.workers is not None:
        validate.workers(control.workers)
    return with_marks(driver.drive(task, layout, validate.typed_key(key), runs, control), task)


@jax.custom_jvp
def _sloped_like(value: Array, live: Array) -> Array:
    """`value`, with the derivatives of `live`."""
    return value


_sloped_like.defjvp(lambda primals, tangents: (_sloped_like(*primals), tangents[1]))


def in_trace(task: Task, layout: Layout, key: Any, runs: int) -> Result:
    """The search as part of the caller's computation.

    The cost has the derivatives of the objective at the chosen bits, which count as constants.
    """
    key = validate.typed_key(key)
    task, inputs = jax.tree.map(lambda a: jnp.asarray(validate.narrowed(a)), task), (task, key)
    with contexts.for_search():
        result = loop.run_traced(lax.stop_gradient(task), layout, key, runs)
    result, problem = contexts.varying_like((result, task.problem), inputs)
    keys = jax.random.split(key, runs) if problem.noisy else None
    with contexts.for_search() if hooks.is_swarm_wide(problem) else contextlib.nullcontext():
        live = hooks.values(problem, result.position.astype(jnp.float32), keys)[0]
    live = contexts.varying_like(live, inputs)
    cost = _sloped_like(result.cost, live.astype(result.cost.dtype))
    return with_marks(dataclasses.replace(result, cost=cost), inputs[0])

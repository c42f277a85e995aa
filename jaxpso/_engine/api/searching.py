"""From a caller's settings to a finished search, on the host or inside the caller's trace."""

import dataclasses
import math
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._engine.algorithms import schedules
from jaxpso._engine.algorithms.bpso import BPSO
from jaxpso._engine.algorithms.hybrid.state import Hybrid
from jaxpso._engine.core import validate
from jaxpso._engine.loop import loop, recording
from jaxpso._engine.loop.loop import Layout, Task
from jaxpso._engine.loop.result import Result
from jaxpso._engine.problem import tracing
from jaxpso._engine.problem.search import as_search
from jaxpso._engine.run import executor
from jaxpso._engine.run.executor import Control
from jaxpso._engine.xla import contexts
from jaxpso._engine.xla.contexts import inside_trace
from jaxpso._engine.xla.devices import Devices, chosen, private_cpu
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
    swarm: BPSO | Hybrid,
    stop: Stop,
    *,
    runs: int,
    start: Any = None,
    history: bool | int = False,
    keep: int = 0,
    resumable: bool = False,
    devices: Devices | None = None,
    width: int | None = None,
) -> tuple[Task, Layout]:
    """Check the settings, and put them in the form that the loop takes.

    An accelerator makes `width` runs at once, if they fit; by default all of them.
    """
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
    start = validate.starting_positions(start, shape, swarm.particles or BPSO.particles)
    if isinstance(swarm, Hybrid):
        swarm = swarm.with_room_for(0 if start is None else len(start))
    validate.size(runs, swarm.particles, math.prod(shape), points)

    for leaf in jax.tree.leaves(problem):
        if (number := validate.past_32_bits(leaf)) is not None:
            raise validate.wrapping_error("the objective's data", number)
    swarm = schedules.tabled(swarm, iterations, ahead=resumable)
    if inside_trace():
        problem = tracing.under_transformation(problem, shape)
    else:
        problem = tracing.traced(problem, shape)
        swarm = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), swarm)  # never recompiles
    if isinstance(swarm, Hybrid):
        swarm = swarm.paced(problem.trace.work)

    target: Any = math.nan if stop.target is None else stop.target
    real = jnp.result_type(float)
    task = Task(
        problem=problem,
        swarm=swarm,
        iterations=np.int32(validate.MAX_COUNT if iterations is None else iterations),
        target=target.astype(real) if validate.is_traced(target) else np.asarray(target, real),
        patience=np.int32(patience or validate.MAX_COUNT),
        start=start,
        marks=recording.history_marks(history, iterations),
    )
    devices = devices or chosen()
    if devices.platform == "cpu" and problem.trace.calls_back:
        devices = devices._replace(members=(private_cpu("callbacks"),))
    return task, loop.layout_of(problem.trace.work, swarm, shape, width or runs, keep, devices)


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
    return with_marks(executor.drive(task, layout, validate.typed_key(key), runs, control), task)

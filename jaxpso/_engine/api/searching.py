"""The steps that all searches share: check the settings, build the task, and run it."""

import dataclasses
import math
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._engine.algorithms.bpso import BPSO
from jaxpso._engine.algorithms.interface import Algorithm
from jaxpso._engine.core import validate
from jaxpso._engine.loop import recording
from jaxpso._engine.loop.inspection import inspected
from jaxpso._engine.loop.result import Result
from jaxpso._engine.loop.task import Layout, Task, tile_for
from jaxpso._engine.problem import hooks, tracing
from jaxpso._engine.problem.search import as_search
from jaxpso._engine.run import averaging, direct, host, transformed
from jaxpso._engine.run.executor import Control
from jaxpso._engine.xla import contexts
from jaxpso._engine.xla.devices import Devices, private_cpu
from jaxpso._errors import InputError

ITERATIONS = 200  # if nothing else would end a run


@dataclasses.dataclass(frozen=True)
class Stop:
    """When a run ends; None switches a rule off."""

    iterations: int | None
    target: Any = None
    patience: int | None = None
    evaluations: int | None = None


def refuse_in_trace(**arguments: Any) -> None:
    for name, value in arguments.items():
        if value is not None and value is not False and contexts.inside_trace():
            raise InputError(f"{name} needs the host, so it cannot be used under jit, vmap or grad")


def deadline_after(time_limit: float | None) -> float:
    if time_limit is None:
        return math.inf
    if contexts.inside_trace():
        raise InputError("time_limit needs a clock, so it cannot be used under jit, vmap or grad")
    validate.number("time_limit", time_limit, 0, strict=True)
    return time.monotonic() + float(time_limit)


def _checked(stop: Stop) -> Stop:
    if stop.target is not None:
        validate.number("target", stop.target, finite=False)
    least = {"iterations": 0, "patience": 1, "evaluations": 1}
    given = {name: value for name in least if (value := getattr(stop, name)) is not None}
    return dataclasses.replace(
        stop, **{n: validate.whole(n, v, least[n]) for n, v in given.items()}
    )


def _in_iterations(stop: Stop, each: int | None, particles: int) -> Stop:
    """Turn a limit on evaluations into one on iterations, if every iteration makes `each`."""
    if stop.evaluations is None:
        return stop
    if stop.evaluations < (first := each or particles):
        raise InputError(f"evaluations is {stop.evaluations}, but the start alone takes {first}")
    if each is None:
        return stop
    most = stop.evaluations // each - 1
    iterations = most if stop.iterations is None else min(most, stop.iterations)
    return dataclasses.replace(stop, iterations=iterations, evaluations=None)


def _leaving_samples(stop: Stop, each: int) -> tuple[Stop, int]:
    """Reserve evaluations for averaging a noisy answer. Return the new limits and that number."""
    by_iterations = None if stop.iterations is None else (stop.iterations + 1) * each
    budget = min(filter(None, (stop.evaluations, by_iterations)), default=None)
    samples = averaging.samples_for(budget)
    if stop.evaluations is None:
        return stop, samples
    if stop.evaluations < each + samples:
        raise InputError(
            f"evaluations is {stop.evaluations}, but the start takes {each}, and a noisy "
            f"objective {samples} more for its answer"
        )
    return dataclasses.replace(stop, evaluations=stop.evaluations - samples), samples


def _traced_task(
    problem: Any, shape: Any, algorithm: Algorithm, start: Any, keep: int, devices: Devices
) -> tuple[Task, Layout]:
    shape = validate.bit_shape(shape)
    start = validate.starting_positions(start, shape)
    for what, data in (("the objective's data", problem), ("the algorithm", algorithm)):
        for leaf in jax.tree.leaves(data):
            if (number := validate.past_32_bits(leaf)) is not None:
                raise validate.wrapping_error(what, number)
    traced = tracing.traced(as_search(problem), shape)
    algorithm = algorithm._fitted_to(traced, 0 if start is None else len(start))
    if devices.platform == "cpu" and traced.traits.calls_back:
        if (private := private_cpu("callbacks")) is not None:
            devices = devices._replace(members=(private,))
        else:  # a callback that runs JAX then needs a thread of the usual client to be free
            traced.traits = dataclasses.replace(traced.traits, one_thread=True)
    real = np.float64 if isinstance(problem, host.OnHost) else jnp.result_type(float)
    none, nan = np.int32(validate.MAX_COUNT), np.asarray(math.nan, real)
    task = Task(traced, algorithm, none, None, nan, none, start, None)
    return task, Layout(shape, algorithm._batch_size(), keep, devices)


@contexts.for_search()
def prepare(
    problem: Any,
    shape: Any,
    algorithm: Algorithm,
    stop: Stop,
    *,
    runs: int,
    devices: Devices,
    start: Any = None,
    history: bool | int = False,
    keep: int = 0,
    resumable: bool = False,
    width: int | None = None,
) -> tuple[Task, Layout]:
    """Check the settings, and put them in the form that the loop takes.

    An accelerator makes `width` runs at once, if they fit; by default all of them.
    """
    stop, runs = _checked(stop), validate.whole("runs", runs, 1)
    if not isinstance(history, bool):
        history = validate.whole("history", history, 0)
    task, layout = _traced_task(problem, shape, algorithm, start, keep, devices)
    bits, on_host = math.prod(layout.shape), isinstance(problem, host.OnHost)
    validate.size(runs, layout.particles, bits)
    layout = inspected(task, layout, calls_step=not on_host)
    validate.room_for(task.start, layout.particles)
    each = task.algorithm._evaluations_each(task.problem, layout.particles)
    if task.problem.noisy and not hooks.is_swarm_wide(task.problem):
        stop, samples = _leaving_samples(stop, each or layout.particles)
        layout = layout._replace(samples=samples)
    stop = _in_iterations(stop, each, layout.particles)
    if stop.iterations is not None:
        task = task._replace(algorithm=task.algorithm._for_length(stop.iterations))
    points = (stop.iterations or 511) + 1 if history is True else int(history)
    validate.size(runs, layout.particles, bits, points)

    limits: dict[str, Any] = {
        n: np.int32(v) for n, v in vars(stop).items() if v is not None and n != "target"
    }
    if stop.target is not None:
        as_array = jnp.asarray if validate.is_traced(stop.target) else np.asarray
        limits["target"] = as_array(stop.target, task.target.dtype)
    if isinstance(swarm := task.algorithm, BPSO):
        task = task._replace(algorithm=swarm._with_tables(stop.iterations, ahead=resumable))
    task = task._replace(marks=recording.history_marks(history, stop.iterations), **limits)
    return task, layout._replace(tile=tile_for(task, layout, width or runs))


def labelled(result: Result, task: Task) -> Result:
    """Add the algorithm's name to a result, and the iteration numbers to its history."""
    history = result.history and result.history._replace(iteration=task.marks)
    open_ended = task.iterations == validate.MAX_COUNT or task.evaluations is not None
    if history and open_ended and not validate.is_traced(result.iterations):
        last = int(result.iterations.max())  # drop the marks that no run came near
        points = int(np.searchsorted(task.marks, last)) + 1
        history = history._replace(iteration=np.minimum(task.marks, last))
        history = jax.tree.map(lambda rows: rows[..., :points], history)
    return dataclasses.replace(result, history=history, method=task.algorithm._result_name())


@contexts.for_search()
def on_threads(task: Task, layout: Layout, key: Any, runs: range, control: Control) -> Result:
    """Make these `runs` of the search on all cores and devices, and return NumPy arrays."""
    if control.workers is not None:
        validate.workers(control.workers)
    result = direct.run(task, layout, key := validate.typed_key(key), runs, control)
    if layout.samples:
        result = averaging.on_host(task.problem, layout.code, key, runs, result, layout.samples)
    return labelled(result, task)


def in_trace(task: Task, layout: Layout, key: Any, runs: int, workers: int | None) -> Result:
    return labelled(transformed.run(task, layout, key, runs, workers), task)

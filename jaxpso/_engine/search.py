"""From a caller's settings to a finished search, on the host or inside the caller's trace."""

import dataclasses
import math
import time
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import get_opaque_trace_state

from jaxpso._engine import driver, hooks, loop, records, validate
from jaxpso._engine.compiled import as_search
from jaxpso._engine.driver import Control
from jaxpso._engine.loop import Layout, Task
from jaxpso._engine.problem import Static
from jaxpso._engine.result import Result
from jaxpso._engine.swarm import BPSO, SCHEDULED, coefficient
from jaxpso._errors import InputError

_TABLE_MOVES = 4096


@dataclasses.dataclass(frozen=True)
class Stop:
    """When a run ends; None switches a rule off."""

    iterations: int | None
    target: Any = None
    patience: int | None = None


def inside_trace() -> bool:
    """Whether the caller is under `jit`, `vmap`, `scan`, `grad` or the like."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(current != get_opaque_trace_state())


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


def _look_up(table: Array, move: Array) -> Array:
    return table[move]


@lru_cache(maxsize=64)
def _table(schedule: Static, moves: int) -> np.ndarray:
    counts = np.arange(moves, dtype=np.int32)
    try:
        return np.asarray(jax.vmap(lambda count: coefficient(schedule.value, count))(counts))
    except jax.errors.ConcretizationTypeError:  # plain Python, with an `if` or a `min`
        return np.array([schedule.value(count) for count in range(moves)], np.float32)


def _as_data(swarm: BPSO, iterations: int | None) -> BPSO:
    """The swarm with numbers as float32 and schedules as tables, so that neither recompiles."""
    tables = {}
    for name in SCHEDULED:
        schedule = getattr(swarm, name)
        if callable(schedule) and iterations is not None and iterations < 256 * _TABLE_MOVES:
            table = _table(Static(schedule), (iterations // _TABLE_MOVES + 1) * _TABLE_MOVES)
            if table.ndim != 1 or not np.isfinite(table[:iterations]).all():
                raise InputError(f"the schedule for {name} must give one finite number a move")
            tables[name] = jax.tree_util.Partial(_look_up, table)
    swarm = dataclasses.replace(swarm, **tables) if tables else swarm  # type: ignore[arg-type]
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), swarm)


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
    validate.size(validate.whole("runs", runs, 1), swarm.particles, math.prod(shape), points)

    target: Any = math.nan if stop.target is None else stop.target
    real = jnp.result_type(float)
    task = Task(
        problem=problem,
        swarm=swarm if inside_trace() else _as_data(swarm, iterations),
        iterations=np.int32(validate.MAX_COUNT if iterations is None else iterations),
        target=target.astype(real) if validate.is_traced(target) else np.asarray(target, real),
        patience=np.int32(patience or validate.MAX_COUNT),
        start=validate.starting_positions(start, shape, swarm.particles),
        marks=records.history_marks(history, iterations),
    )
    return task, loop.layout_of(problem, swarm, shape, keep)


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
    frozen = jax.tree.map(lambda a: lax.stop_gradient(jnp.asarray(a)), task)
    result = loop.run_traced(frozen, layout, key, runs)
    keys = jax.random.split(key, runs) if task.problem.noisy else None
    problem = jax.tree.map(jnp.asarray, task.problem)
    live = hooks.values(problem, result.position.astype(jnp.float32), keys)[0]
    cost = _sloped_like(result.cost, live.astype(result.cost.dtype))
    return with_marks(dataclasses.replace(result, cost=cost), task)

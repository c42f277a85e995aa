"""Running a search that is called directly, outside any of JAX's transformations.

This compiles the programs, opens any checkpoint, fits the workers into memory, and hands the tiles
to the executor. `transformed.py` is its counterpart under `jit` and `vmap`.
"""

import dataclasses
import math
import time
from typing import Any

import jax
from jax import Array

from jaxpso._engine.core import pytrees
from jaxpso._engine.loop.result import Result
from jaxpso._engine.loop.task import Layout, Task
from jaxpso._engine.run import executor, identity, memory, program
from jaxpso._engine.run.checkpoint import Checkpoint
from jaxpso._engine.run.executor import ALONE, Control, Executor, Placed

# A search lasts at least this share of the time spent compiling it, even past its time limit.
# Otherwise a short limit would return nothing but random bits.
_LEAST_SEARCH = 0.05


def placed(
    task: Task, layout: Layout, key: Array, device: Any, deadline: float = math.inf
) -> Placed:
    """The search's program, compiled if need be, with its arrays on `device`."""
    form, arrays = program.flattened(task.for_moves(), key)
    compiled = program.program_for(
        form, pytrees.array_types(arrays), layout, device, deadline=deadline
    )
    return executor.placed(compiled, arrays, device)


def run(task: Task, layout: Layout, key: Array, runs: range, control: Control) -> Result:
    """The results of `runs` as NumPy arrays; fewer if the search was cut short."""
    if task.problem.traits.one_thread:
        control = dataclasses.replace(control, workers=1)
    if control.one_answer:
        runs = range(control.workers or layout.devices.workers)
    saved = None
    if control.checkpoint is not None:
        code = identity.program_digest(task, layout)
        saved = Checkpoint(control.checkpoint, task, layout, key, runs, {identity.CODE: code})
        layout = layout._replace(tile=saved.lanes or layout.tile)
    if layout.first_alone and runs == range(1):
        layout = layout.alone()
    first_alone = layout.first_alone and layout.tile > 1 and runs.start == 0
    tiles = range(ALONE if first_alone else runs.start // layout.tile, -(-runs.stop // layout.tile))
    workers = min(control.workers or layout.devices.workers, len(tiles))

    devices, began = layout.devices.members[control.first_device :][:workers], time.monotonic()
    compiled_by = control.deadline if control.may_skip_optimising else math.inf
    programs = [placed(task, layout, key, device, compiled_by) for device in devices]
    if task.algorithm._improves_for_ever:
        now = time.monotonic()
        deadline = max(control.deadline, now + _LEAST_SEARCH * (now - began))
        control = dataclasses.replace(control, deadline=deadline)
    size = programs[0].program.bytes
    if layout.tile > 1 and saved is None and not memory.fits(size, devices[0]):
        return run(task, layout._replace(tile=layout.tile // 2), key, runs, control)
    alone = (
        placed(task, layout.alone(), key, devices[0], compiled_by) if first_alone else programs[0]
    )
    sharing = workers if devices[0].platform == "cpu" else -(-workers // len(devices))
    workers = (
        workers * memory.calls_that_fit(size, sharing, layout.particles, devices[0]) // sharing
    )
    if control.one_answer:
        tiles = tiles[:workers]
    if control.deadline < math.inf:
        for each, _ in (*programs, alone):
            each.step_seconds = (
                math.inf
            )  # other data may be slower: measure again before committing
    if saved is not None:
        saved.load(alone.program.blank_carry)
        if saved.upgraded or task.problem.traits.calls_back:
            identity.confirm_bests(task.problem, saved.file, saved.bests())

    def windowed(arrays: list[Any], moves: range) -> list[Any]:
        tables = jax.tree.leaves(task.for_moves(moves).algorithm)
        start = len(jax.tree.leaves(task.problem))
        tables = list(map(pytrees.without_key_type, tables))
        return [*arrays[:start], *tables, *arrays[start + len(tables) :]]

    window = windowed if task.needs_windows() else None
    tiled = Executor(
        tiles, *task.limits(), task.algorithm._call_planner, workers, control, saved, window
    )
    parts = tiled.run(programs, alone)
    if first_alone and 0 in parts:
        parts[0] = jax.tree.map(lambda rows: rows[1:], parts[0])
    result, skip = executor.joined(list(parts.values())), runs.start % layout.tile
    if control.one_answer:
        return jax.tree.map(lambda rows: rows[result.best_run][None], result)
    return jax.tree.map(lambda rows: rows[skip : skip + len(runs)], result)

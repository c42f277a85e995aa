"""The compiled loop over a tile of runs.

Runs go in tiles. On a CPU their size depends only on the problem's shape and cost. A tile fits the
cache, working memory does not grow with the run count, and run i always has the same lane in the
same program, so that not even rounding depends on how many runs there are. To spare a single run
the padding of a tile, run 0 can have a program to itself, which it then has at any run count. On an
accelerator a tile holds as many of the runs as fit.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpso._engine.algorithms import equations
from jaxpso._engine.algorithms.bpso import BPSO
from jaxpso._engine.algorithms.hybrid import run as hybrid
from jaxpso._engine.algorithms.hybrid.state import Hybrid
from jaxpso._engine.api import steps
from jaxpso._engine.core import score
from jaxpso._engine.core.state import State
from jaxpso._engine.loop import recording
from jaxpso._engine.loop.result import History, Result, Status
from jaxpso._engine.problem import hooks
from jaxpso._engine.problem.search import Archive
from jaxpso._engine.xla.devices import Devices, memory_of
from jaxpso._engine.xla.kernels import kernel

_CPU_TILE_BITS = 20_000  # larger tiles gain nothing
_CPU_TILE_RUNS = 32
_TILE_WORK = 2**19  # of the problem in a step, about 50 us; by then dispatch costs little beside it
_ACCELERATOR_TILE_BITS = 2**24  # enough work to hide the launch of a kernel
_ACCELERATOR_BYTES_A_BIT = 64  # a carry in, a carry out and room to work, with a margin


class Task(NamedTuple):
    """The data of a search: all of it is traced."""

    problem: Any
    swarm: Any  # a `BPSO` or a `Hybrid`
    iterations: Any
    target: Any  # NaN for none
    patience: Any
    start: Any  # (count, *shape) or None
    marks: Any  # the iterations to record, or None


class Layout(NamedTuple):
    """The sizes of a search that its task's arrays do not show."""

    shape: tuple[int, ...]
    tile: int
    keep: int
    devices: Devices
    first_alone: bool = False

    def with_first_alone(self) -> "Layout":
        return self._replace(first_alone=self.devices.platform == "cpu" and self.tile > 1)

    def alone(self) -> "Layout":
        return self._replace(tile=1, first_alone=False)


class Carry(NamedTuple):
    """A tile of runs between two steps."""

    state: Any  # a `State` or a `HybridState`
    history: Array | None
    archive: Archive | None
    memory: Any  # the search's own, or None
    running: Array  # (): some run of the tile has not ended


def layout_of(
    work: float,
    swarm: BPSO | Hybrid,
    shape: tuple[int, ...],
    runs: int,
    keep: int,
    devices: Devices,
) -> Layout:
    """`work` is that of one position. The lanes that fill up a last tile may only be cheap."""
    bits = swarm.particles * math.prod(shape)
    cheap = int(_TILE_WORK / max(swarm.particles * work, 1))
    if devices.platform == "cpu":
        tile = max(1, min(_CPU_TILE_RUNS, _CPU_TILE_BITS // bits, cheap))
        # Hybrid runs side by side would each pay for the modes of all the others.
        return Layout(shape, 1 if isinstance(swarm, Hybrid) else tile, keep, devices)
    room = min(_ACCELERATOR_TILE_BITS, memory_of(devices.members[0]) / _ACCELERATOR_BYTES_A_BIT)
    most, runs = max(1, int(room // bits)), -(-runs // len(devices.members))
    tile = -(-runs // -(-runs // most))  # as few tiles as can be, evenly filled
    rounded = min(1 << (tile - 1).bit_length(), most)  # so that other run counts share a program
    return Layout(shape, rounded if cheap > 1 else tile, keep, devices)


def each_run(function: Callable[..., Any], *tile: Any) -> Any:
    """`vmap`, except for a tile of one, whose loops and conditionals then stay unbatched."""
    if len(jax.tree.leaves(tile)[0]) > 1:
        return jax.vmap(function)(*tile)
    return jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], tile)))


def _outcome(task: Task, state: State) -> tuple[Array, Array]:
    """A run's status (TIME while it could go on) and the iterations that it has used."""
    moves = state.iteration - 1
    best = state.best_score
    reached = (best[..., score.VIOLATION] == 0) & (best[..., score.COST] <= task.target)
    stalled = moves - state.improved_at >= task.patience
    status = jnp.where(moves >= task.iterations, Status.ITERATIONS.value, Status.TIME.value)
    status = jnp.where(stalled, Status.PATIENCE.value, status)
    status = jnp.where(reached, Status.TARGET.value, status)
    used = jnp.where(stalled, state.improved_at + task.patience, moves)
    return status.astype(jnp.int8), jnp.where(reached, state.improved_at, used)


def _live(task: Task, state: State) -> Array:
    return _outcome(task, state)[0] == Status.TIME.value


def begin(task: Task, layout: Layout, key: Array, tile: Array) -> Carry:
    def one(run: Array) -> tuple[Any, ...]:
        key_of_run, swarm = jax.random.fold_in(key, run), task.swarm
        fresh = hybrid.fresh if isinstance(swarm, Hybrid) else steps.fresh
        return (
            fresh(swarm, task.problem, layout.shape, key_of_run, task.start),
            None if task.marks is None else recording.blank_history(len(task.marks)),
            recording.blank_archive(layout.keep, layout.shape) if layout.keep else None,
            jax.tree.map(jnp.asarray, task.problem.initial_memory(task.swarm.particles)),
        )

    runs = tile * layout.tile + jnp.arange(layout.tile, dtype=tile.dtype)
    return Carry(*each_run(one, runs), running=jnp.bool_(True))  # type: ignore[misc]


def _evaluate(problem: Any, state: State, position: Array) -> tuple[Array, ...]:
    """The whole tile as one batch: a second `vmap` would cost matrix products a transpose."""
    if hooks.is_swarm_wide(problem) or problem.noisy:
        return each_run(lambda s, x: hooks.evaluate(problem, s, x), state, position)
    batch = position.reshape(-1, *position.shape[2:]).astype(jnp.float32)
    return tuple(part.reshape(position.shape[:2]) for part in hooks.values(problem, batch))


def propose(task: Task, carry: Carry) -> tuple[State, Array, Any]:
    """The tile's states after any merges, the positions to evaluate, and the memories."""

    def one(state: State, kept: Archive | None, memory: Any) -> tuple[State, Array, Any]:
        problem = task.problem if kept is None else task.problem.with_archive(kept)
        return hooks.propose(task.swarm, problem, state, memory)

    return each_run(one, carry.state, carry.archive, carry.memory)


def _settled(task: Task, before: Any, after: Any) -> tuple[Any, Array]:
    """A run that has ended moves on with the others, but keeps its best. Also: does any go on?"""
    live = _live(task, before)
    after = after._replace(
        best_position=equations.select(live, after.best_position, before.best_position),
        best_score=equations.select(live, after.best_score, before.best_score),
        improved_at=equations.select(live, after.improved_at, before.improved_at),
    )
    return after, _live(task, after).any()


def _recorded(task: Task, carry: Carry, after: Any, position: Array) -> Array | None:
    if carry.history is None:
        return None
    return each_run(
        lambda rows, *run: recording.record(rows, task.marks, *run),
        *(carry.history, after, position, _live(task, carry.state)),
    )


def conclude(
    task: Task, carry: Carry, state: State, position: Array, found: tuple[Array, ...]
) -> Carry:
    """The rest of the step."""
    swarm, problem, before = task.swarm, task.problem, carry.state
    from_sample = problem.moves_from_sample

    def advance(position: Array, velocity: Array, personal: Array) -> tuple[State, Array]:
        after = each_run(
            lambda s, x, values: equations.advance(swarm, s, x, score.pack(*values), from_sample),
            state._replace(velocity=velocity, personal_position=personal),
            position,
            found,
        )
        return _settled(task, before, after)

    after, running = kernel(advance, used=True)(position, state.velocity, state.personal_position)
    history, archive = _recorded(task, carry, after, position), carry.archive
    if archive is not None:

        def file(kept: Archive, run: State, x: Array, values: Any, on: Array) -> Any:
            x = jnp.concatenate([run.best_position[None], x])
            scores = jnp.concatenate([run.best_score[None], score.pack(*values)])
            return recording.archived(kept, problem, x, jnp.where(on, scores, jnp.inf))

        archive = each_run(file, archive, after, position, found, _live(task, before))
    return Carry(after, history, archive, carry.memory, running)


def hybrid_step(task: Task, iterate: Callable[[Any], Any], carry: Carry) -> Carry:
    after = each_run(iterate, carry.state)
    if len(after.iteration) > 1:
        after, running = _settled(task, carry.state, after)
    else:  # a lone run is stepped only while it is live
        running = _live(task, after)[0]
    history = _recorded(task, carry, after, after.particles.position)
    return carry._replace(state=after, history=history, running=running)


def proceed(task: Task, carry: Carry, until: Array | int) -> Carry:
    """Step until every run has ended, or `until` steps have been taken in all."""

    def step(carry: Carry) -> Carry:
        state, position, memory = propose(task, carry)
        found = _evaluate(task.problem, state, position)
        return conclude(task, carry._replace(memory=memory), state, position, found)

    body: Callable[[Carry], Carry] = step
    if isinstance(task.swarm, Hybrid):
        shape = carry.state.best_position.shape[1:]
        body = partial(hybrid_step, task, hybrid.Stepper(task.swarm, task.problem, shape))
    # A checkpoint that is taken further may hold a run that had ended for another reason too.
    carry = carry._replace(running=carry.running & _live(task, carry.state).any())
    return lax.while_loop(lambda c: c.running & (c.state.iteration[0] < until), body, carry)


def report(task: Task, carry: Carry) -> Result:
    """The tile's result so far. Its history lacks the iteration numbers, which runs share."""
    state = carry.state
    status, iterations = _outcome(task, state)
    history = archive = None
    if carry.history is not None:
        rows = jax.vmap(recording.filled, (0, None, 0))(carry.history, task.marks, iterations)
        history = History(None, rows[..., 0], rows[..., 1], rows[..., 2])
    if carry.archive is not None:  # places not filled repeat the best
        empty = score.is_blank(carry.archive.score)
        kept = carry.archive.position
        archive = equations.select(
            empty, jnp.broadcast_to(state.best_position[:, None], kept.shape), kept
        )
    return Result(
        cost=state.best_cost,
        position=state.best_position,
        feasible=state.best_violation == 0,
        violation=state.best_violation,
        tiebreak=state.best_score[:, score.TIEBREAK],
        iterations=iterations,
        status=status,
        history=history,
        archive=archive,
    )


def whole_tile(task: Task, layout: Layout, key: Array, tile: Array) -> Result:
    return report(task, proceed(task, begin(task, layout, key, tile), task.iterations + 1))


def run_traced(task: Task, layout: Layout, key: Array, runs: int) -> Result:
    """All runs as one plain computation, which any device can run and any program can hold."""
    if runs == 1:
        return whole_tile(task, layout.alone(), key, jnp.int32(0))
    tiles = jnp.arange(-(-runs // layout.tile), dtype=jnp.int32)
    result = lax.map(lambda tile: whole_tile(task, layout, key, tile), tiles)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:runs], result)

"""The search loop as pure JAX functions, for a tile: several runs that are computed side by side.

`begin` makes a tile's first state, `step` takes it through one iteration, `proceed` repeats that
until the runs end, and `report` gives their results. Every kind of call is built from these four.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpso._engine.algorithms import interface
from jaxpso._engine.algorithms.evaluator import Evaluator, with_start
from jaxpso._engine.algorithms.interface import AlgorithmState
from jaxpso._engine.core import random, score
from jaxpso._engine.core.state import State, at_rest
from jaxpso._engine.loop import recording
from jaxpso._engine.loop.recording import Record
from jaxpso._engine.loop.result import History, Result, Status
from jaxpso._engine.loop.task import ENDED, Carry, Layout, Task
from jaxpso._engine.problem import hooks
from jaxpso._engine.problem.search import Archive, Search
from jaxpso._engine.xla.kernels import kernel
from jaxpso._errors import InputError

Values = tuple[Array, ...]  # the cost, and any violation and tiebreak, as the problem gives them


def each_run(function: Callable[..., Any], *tile: Any) -> Any:
    """`vmap`, except for a tile of one, whose loops and conditionals then stay unbatched."""
    if len(jax.tree.leaves(tile)[0]) > 1:
        return jax.vmap(function)(*tile)
    run = jax.tree.map(lambda a: lax.squeeze(a, (0,)), tile)
    return jax.tree.map(lambda a: lax.expand_dims(a, (0,)), function(*run))


def _rules(task: Task, record: Record) -> tuple[Array, Array, Array]:
    """Whether each run has reached its target, has stalled, and has used up a limit."""
    moves, best = record.iteration - 1, record.best_score
    reached = (best[..., score.VIOLATION] == 0) & (best[..., score.COST] <= task.target)
    spent = moves >= task.iterations
    if task.evaluations is not None:
        spent |= record.upcoming > task.evaluations - record.evaluations
    return reached, moves - record.improved_at >= task.patience, spent


def _outcome(task: Task, record: Record) -> tuple[Array, Array]:
    """A run's status (TIME while it could go on) and the iterations that it has used."""
    reached, stalled, spent = _rules(task, record)
    status = jnp.where(spent, Status.ITERATIONS.value, Status.TIME.value)
    status = jnp.where(stalled, Status.PATIENCE.value, status)
    status = jnp.where(reached, Status.TARGET.value, status)
    used = jnp.where(stalled, record.improved_at + task.patience, record.iteration - 1)
    return status.astype(jnp.int8), jnp.where(reached, record.improved_at, used)


def _live(task: Task, record: Record) -> Array:
    reached, stalled, spent = _rules(task, record)
    return ~(reached | stalled | spent)


def steps_taken(task: Task, record: Record) -> Array:
    return jnp.where(_live(task, record), record.iteration, ENDED).min()


def first(task: Task, layout: Layout, key: Array) -> Carry:
    """One run before its first step, without the axis of runs."""
    state = task.algorithm._first_state(key, task.problem, layout.shape, task.start)
    leaves, structure = jax.tree.flatten(interface.as_arrays(task.algorithm, "init", state))
    if layout.dtypes is not None:
        leaves = [_cast(*pair) for pair in zip(leaves, layout.dtypes, strict=True)]
    return Carry(
        recording.blank_record(random.seed_of(key), layout.shape),
        jax.tree.unflatten(structure, leaves),
        None if task.marks is None else recording.blank_curves(len(task.marks)),
        recording.blank_archive(layout.keep, layout.shape) if layout.keep else None,
        jax.tree.map(jnp.asarray, task.problem.initial_memory(layout.particles)),
        jnp.int32(0),
    )


def _cast(leaf: Array, dtype: Any) -> Array:
    return leaf if jax.dtypes.issubdtype(dtype, jax.dtypes.extended) else leaf.astype(dtype)


def begin(task: Task, layout: Layout, key: Array, tile: Array) -> Carry:
    runs = tile * layout.tile + jnp.arange(layout.tile, dtype=tile.dtype)
    carry = each_run(lambda run: first(task, layout, jax.random.fold_in(key, run)), runs)
    return carry._replace(taken=jnp.int32(0))


def _key(record: Record) -> Array:
    return random.jax_key(record.seed, record.iteration, random.ALGORITHM)


def ask(task: Task, record: Record, state: AlgorithmState) -> tuple[Array, AlgorithmState]:
    """One run's next positions, before any hooks."""
    x, state = interface.asked(task.algorithm, state, _key(record), record.best_position.shape)
    return with_start(x, task.start, record.iteration), state


def as_swarm(record: Record, own: State | None, x: Array) -> State:
    """One run at `x`, as a problem's hooks read it. `own` is the algorithm's `State`, if any."""
    bits = x.astype(jnp.int8)
    known = {name: getattr(record, name) for name in record._fields if name in State._fields}
    return (
        at_rest(record.seed, bits)._replace(**known) if own is None else own._replace(position=bits)
    )


def _problem(task: Task, archive: Archive | None) -> Search:
    return task.problem if archive is None else task.problem.with_archive(archive)


def _propose(task: Task, run: Carry) -> tuple[Array, Carry]:
    problem, (x, state) = _problem(task, run.archive), ask(task, run.record, run.state)
    swarm = as_swarm(run.record, task.algorithm._as_swarm(state), x)
    bits, memory = hooks.refined(problem, swarm, run.memory)
    state = task.algorithm._after_hooks(problem, state, bits)
    return bits.astype(x.dtype), run._replace(state=state, memory=memory)


def _evaluate(problem: Search, record: Record, x: Array) -> Values:
    """The whole tile as one batch: a second `vmap` would cost matrix products a transpose."""

    def one(record: Record, x: Array) -> Values:
        return hooks.evaluate(
            problem, x, random.stream(record.seed, record.iteration, random.NOISE)
        )

    if hooks.is_swarm_wide(problem) or problem.noisy:
        return each_run(one, record, x)
    batch = x.reshape(-1, *x.shape[2:]).astype(jnp.float32)
    return tuple(part.reshape(x.shape[:2]) for part in hooks.values(problem, batch))


def tell(task: Task, state: AlgorithmState, x: Array, values: Values) -> AlgorithmState:
    """The tile's states after their positions `x` were found to have these values."""

    def one(state: AlgorithmState, x: Array, values: Values) -> AlgorithmState:
        return interface.told(task.algorithm, state, x, score.pack(*values))

    return task.algorithm._tell_tile(lambda state, x: each_run(one, state, x, values), state, x)


def own_step(task: Task, run: Carry) -> tuple[AlgorithmState, Array, Values, Array]:
    record, shape = run.record, run.record.best_position.shape
    evaluator = Evaluator(_problem(task, run.archive), shape, task.start, record.iteration)
    state, found = interface.stepped(task.algorithm, run.state, _key(record), evaluator)
    count = len(found.positions) if found.evaluations is None else found.evaluations
    scores = score.pack(found.cost, found.violation, found.tiebreak)
    count = jnp.maximum(jnp.asarray(count).astype(jnp.int32), 1)
    return state, found.positions, score.values(scores), count


def end_iteration(task: Task, carry: Carry, x: Array, values: Values, count: Array) -> Carry:
    """End an iteration of `count` evaluations. A run that had ended before keeps its record."""
    algorithm, before, bits = task.algorithm, carry.record, x.astype(jnp.int8)
    population, *best = each_run(
        lambda state, x, values: algorithm._reviewed(state, x, score.pack(*values)),
        *(carry.state, bits, values),
    )
    upcoming = each_run(algorithm._evaluations_next, carry.state, count)

    def was_running() -> Array:
        return _live(task, before) if len(x) > 1 else jnp.ones(1, bool)  # a lone run stops the loop

    @kernel
    def updated_records() -> tuple[Record, Array]:
        one = partial(recording.after_step, estimate=algorithm._estimates)
        after = each_run(one, before, was_running(), *best, count, upcoming)
        return after, steps_taken(task, after)

    (record, taken), live = updated_records(), was_running()
    history, archive = carry.history, carry.archive
    if history is not None:
        history = each_run(
            lambda *run: recording.recorded(task.marks, *run), history, record, population, live
        )
    if archive is not None:

        def archived(kept: Archive, run: Record, x: Array, values: Values, on: Array) -> Archive:
            x = jnp.concatenate([run.best_position[None], x])
            scores = jnp.concatenate([run.best_score[None], score.pack(*values)])
            return recording.archived(kept, task.problem, x, jnp.where(on, scores, jnp.inf))

        archive = each_run(archived, archive, record, bits, values, live)
    return carry._replace(record=record, history=history, archive=archive, taken=taken)


def step(task: Task, carry: Carry) -> tuple[Carry, Array]:
    """One iteration of the tile, and the positions that it evaluated."""
    algorithm, runs, lanes = task.algorithm, carry._replace(taken=None), len(carry.record.seed)  # type: ignore[arg-type]
    if interface.overrides(algorithm, "step"):
        state, x, values, count = each_run(lambda run: own_step(task, run), runs)
        if lanes > 1:  # a run that its evaluations have ended may be taken further later
            live = _live(task, carry.record)
            state = jax.tree.map(lambda *new_and_old: _kept(live, *new_and_old), state, carry.state)
    else:
        x, runs = each_run(lambda run: _propose(task, run), runs)
        values = _evaluate(task.problem, carry.record, x)
        state = tell(task, runs.state, x, values)
        count = jnp.full(
            lanes, algorithm._evaluations_each(task.problem, x.shape[1]) or 0, jnp.int32
        )
    return end_iteration(task, runs._replace(state=state), x, values, count), x


def _kept(live: Array, new: Array, old: Array) -> Array:
    return score.select(live, new, _cast(old, new.dtype))


def widened(before: Any, after: Any) -> Any:
    """The dtype that holds a leaf of a state both before and after a step."""
    if before.dtype == after.dtype or getattr(before, "weak_type", False):
        return after.dtype
    with jax.numpy_dtype_promotion("standard"):
        return jnp.promote_types(before.dtype, after.dtype)


def in_dtypes_of(before: AlgorithmState, state: AlgorithmState) -> AlgorithmState:
    def cast(path: Any, old: Array, new: Array) -> Array:
        if widened(old, new) != old.dtype:
            raise InputError(
                f"state{jax.tree_util.keystr(path)} changes from {old.dtype} to {new.dtype} after "
                f"the first iteration; have init give it as {new.dtype}"
            )
        return _cast(new, old.dtype)

    return jax.tree.map_with_path(cast, before, state)


def proceed(task: Task, carry: Carry, until: Array | int) -> Carry:
    """Step until every run has ended, or has taken `until` steps in all."""

    def body(carry: Carry) -> Carry:
        after, _ = step(task, carry)
        return after._replace(state=in_dtypes_of(carry.state, after.state))

    carry = carry._replace(taken=steps_taken(task, carry.record))  # the limits may be new ones
    return lax.while_loop(lambda carry: carry.taken < until, body, carry)


def report(task: Task, carry: Carry) -> Result:
    """The tile's result so far. Its history lacks the iteration numbers, which runs share."""
    record, history, archive = carry.record, None, None
    status, iterations = _outcome(task, record)
    if carry.history is not None:
        rows, counts = jax.vmap(recording.filled, (0, None, 0))(
            carry.history, task.marks, iterations
        )
        history = History(None, rows[..., 0], rows[..., 1], rows[..., 2], counts)
    if carry.archive is not None:  # places not filled repeat the best
        kept, empty = carry.archive.position, score.is_blank(carry.archive.score)
        archive = score.select(
            empty, jnp.broadcast_to(record.best_position[:, None], kept.shape), kept
        )
    violation = record.best_score[:, score.VIOLATION]
    return Result(
        cost=score.cost_of(record.best_score),
        position=record.best_position,
        feasible=violation == 0,
        violation=violation,
        tiebreak=record.best_score[:, score.TIEBREAK],
        iterations=iterations,
        status=status,
        history=history,
        archive=archive,
        evaluations=record.evaluations,
    )


def run_traced(task: Task, layout: Layout, key: Array, runs: int) -> Result:
    """All runs as one plain computation, which any device can run and any program can hold."""

    def whole(layout: Layout, tile: Array) -> Result:
        return report(task, proceed(task, begin(task, layout, key, tile), task.iterations + 1))

    if runs == 1:
        return whole(layout.alone(), jnp.int32(0))
    tiles = jnp.arange(-(-runs // layout.tile), dtype=jnp.int32)
    result = lax.map(lambda tile: whole(layout, tile), tiles)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:runs], result)

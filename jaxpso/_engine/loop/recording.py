"""What the engine keeps of a run: its best and its counts, a history, and an archive."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._engine.core import score
from jaxpso._engine.core.validate import MAX_COUNT
from jaxpso._engine.problem.search import Archive, Search, takes_whole_swarm


class Record(NamedTuple):
    """One run as the engine sees it, whatever its algorithm. It is frozen once the run ends."""

    seed: Array  # (2,) uint32; with `iteration`, the source of the run's keys
    iteration: Array  # () int32, the steps taken
    evaluations: Array  # () int32; it stops counting at MAX_COUNT
    upcoming: Array  # () int32, the most evaluations that the next step will make
    best_position: Array  # (*shape,) int8
    best_score: Array  # (3,)
    improved_at: Array  # () int32, the step that found the best


def blank_record(seed: Array, shape: tuple[int, ...]) -> Record:
    zero = jnp.int32(0)
    return Record(seed, zero, zero, zero, jnp.zeros(shape, jnp.int8), score.blank(), zero)


def after_step(
    record: Record,
    live: Array,
    position: Array,
    found: Array,
    count: Array,
    upcoming: Array,
    estimate: bool = False,
) -> Record:
    """The record after a step of `count` evaluations, whose best `position` scored `found`.

    Of two equally good positions the newer is kept. If the score is only an `estimate`, as under
    noise, the newer position is always kept. A run that is not `live` is left as it is.
    """
    taken = live if estimate else live & ~score.better(record.best_score, found)
    improved = live & score.better(found, record.best_score)
    count = jnp.where(live, jnp.minimum(count, MAX_COUNT - record.evaluations), 0)
    return record._replace(
        iteration=record.iteration + live.astype(jnp.int32),
        evaluations=record.evaluations + count,
        upcoming=jnp.where(live, upcoming, record.upcoming),
        best_position=jnp.where(taken, position, record.best_position),
        best_score=jnp.where(taken, found, record.best_score),
        improved_at=jnp.where(improved, record.iteration, record.improved_at),
    )


class Curves(NamedTuple):
    """A run's history, with a row for each mark: an iteration that is to be recorded."""

    values: Array  # (points, 3) of cost, violation and diversity
    evaluations: Array  # (points,) int32


def history_marks(history: bool | int, iterations: int | None) -> np.ndarray | None:
    """The iterations to record: all, or `history` evenly spaced ones.

    If the number of iterations is unknown, the marks lie further and further apart.
    """
    if not history:
        return None
    if iterations is None:
        marks = np.concatenate([np.arange(64), np.geomspace(64, MAX_COUNT, 448)])
    else:
        points = iterations + 1 if history is True else min(history, iterations + 1)
        marks = np.linspace(iterations, 0, points)
    return np.unique(marks.round()).astype(np.int32)


def blank_curves(points: int) -> Curves:
    return Curves(jnp.zeros((points, 3), float), jnp.zeros(points, jnp.int32))


def recorded(marks: Array, curves: Curves, run: Record, population: Array, live: Array) -> Curves:
    """Write the latest step to the row of the next mark, in case the run ends before that mark."""
    ones = population.astype(curves.values.dtype).mean(axis=0)
    pairs = len(population) / max(len(population) - 1, 1)
    diversity = 2 * pairs * (ones * (1 - ones)).mean()
    values = score.cost_of(run.best_score), run.best_score[score.VIOLATION], diversity
    slot = jnp.searchsorted(marks, run.iteration - 1)
    return jax.tree.map(
        lambda rows, row: rows.at[slot].set(jnp.where(live, row, rows[slot])),
        curves,
        Curves(jnp.stack(values), run.evaluations),
    )


def filled(curves: Curves, marks: Array, iterations: Array) -> Curves:
    """`curves` with the last written row repeated to the end."""
    last = jnp.searchsorted(marks, iterations)
    rows = jnp.minimum(jnp.arange(len(marks), dtype=last.dtype), last)
    return Curves(curves.values[rows], curves.evaluations[rows])


def blank_archive(count: int, shape: tuple[int, ...]) -> Archive:
    return Archive(
        jnp.zeros((count, *shape), jnp.int8), score.blank(count), jnp.zeros(count, jnp.uint32)
    )


def _fingerprints(problem: Search, position: Array) -> Array:
    hook = problem.fingerprint
    return (hook if takes_whole_swarm(hook) else jax.vmap(hook))(position.astype(jnp.float32))


def archived(archive: Archive, problem: Search, position: Array, scores: Array) -> Archive:
    """The best distinct positions among the archive's and these."""
    new = Archive(position, scores, _fingerprints(problem, position))
    pool = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), archive, new)
    index = jnp.arange(len(pool.score), dtype=jnp.int32)
    # Of two with one fingerprint the better stays, or else the older.
    ahead = score.better(pool.score[None], pool.score[:, None])
    outranked = ahead | (~ahead.T & (index[None] < index[:, None]))
    repeated = (outranked & (pool.fingerprint[None] == pool.fingerprint[:, None])).any(axis=1)
    pool = pool._replace(score=jnp.where(repeated[:, None], jnp.inf, pool.score))
    order = lax.sort((*pool.score.T, index), num_keys=4)[-1][: len(archive.score)]
    return jax.tree.map(lambda array: array[order], pool)

"""What a run can record beside its best: a history, and an archive of good distinct positions."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._engine.core import score
from jaxpso._engine.core.state import State
from jaxpso._engine.core.validate import MAX_COUNT
from jaxpso._engine.problem.search import Archive, Search, takes_whole_swarm


def history_marks(history: bool | int, iterations: int | None) -> np.ndarray | None:
    """The iterations to record: all, `history` evenly spaced ones, or ever sparser without end."""
    if not history:
        return None
    if iterations is None:
        marks = np.concatenate([np.arange(64), np.geomspace(64, MAX_COUNT, 448)])
    else:
        points = iterations + 1 if history is True else min(history, iterations + 1)
        marks = np.linspace(iterations, 0, points)
    return np.unique(marks.round()).astype(np.int32)


def blank_history(points: int) -> Array:
    """(points, 3) of cost, violation and diversity."""
    return jnp.zeros((points, 3), float)


def record(history: Array, marks: Array, state: State, position: Array, live: Array) -> Array:
    """Write the step just taken to the row of the next mark, which holds the latest until then."""
    ones = position.astype(history.dtype).mean(axis=0)
    pairs = len(position) / max(len(position) - 1, 1)
    row = jnp.stack([state.best_cost, state.best_violation, 2 * pairs * (ones * (1 - ones)).mean()])
    slot = jnp.searchsorted(marks, state.iteration - 1)
    return history.at[slot].set(jnp.where(live, row, history[slot]))


def filled(history: Array, marks: Array, iterations: Array) -> Array:
    """`history` with the last written row repeated to the end."""
    last = jnp.searchsorted(marks, iterations)
    return history[jnp.minimum(jnp.arange(len(marks), dtype=last.dtype), last)]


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

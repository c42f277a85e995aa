"""Reading checkpoints of format 1, which releases 0.1 and 0.2 wrote.

They hold a tile's arrays by position: the algorithm's state, any history, archive and memory, and
a flag. The state had the run's record in it, and evaluations were not counted.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._engine.core.validate import MAX_COUNT
from jaxpso._engine.loop.recording import Curves, Record
from jaxpso._engine.loop.task import Carry, Layout, Task

HYBRID_KIND = "hybrid checkpoint"  # the classic swarm's kind was "checkpoint", as all are now


def upgraded(
    arrays: dict[str, Any], like: Carry, task: Task, layout: Layout, evaluated: int | None
) -> Carry:
    """A saved tile as a carry of today. `evaluated` is the count of a run on the host."""
    leaves = iter([arrays[f".{index}"] for index in range(len(arrays))])

    def following(part: Any) -> Any:
        return jax.tree.map(lambda _: next(leaves), part)

    state, algorithm = following(like.state), task.algorithm
    values, archive = None if like.history is None else next(leaves), following(like.archive)
    # The hybrid's iterations differ in their evaluations, so all are counted as the last.
    each = algorithm._evaluations_each(task.problem, layout.particles)
    upcoming = np.broadcast_to(
        algorithm._evaluations_next(state, jnp.int32(each or 0)), len(state.seed)
    )
    counts = np.minimum(state.iteration.astype(np.int64) * upcoming, MAX_COUNT)
    if evaluated is not None:
        counts = np.full_like(counts, evaluated)
    bests = state.best_position, state.best_score, state.improved_at
    counted: Any = counts.astype(np.int32), upcoming
    record = Record(state.seed, state.iteration, counted[0], counted[1], *bests)
    history = None
    if values is not None:
        share = np.minimum((task.marks[None] + 1.0) / np.maximum(state.iteration, 1)[:, None], 1)
        history = Curves(values, np.rint(share * counts[:, None]).astype(np.int32))
    if evaluated is None:
        return Carry(record, state, history, archive, following(like.memory), like.taken)
    rounds = np.maximum((state.iteration - 1) * algorithm._host_rounds() + 1, 0)
    return Carry(record, state._replace(iteration=rounds), history, None, like.memory, like.taken)

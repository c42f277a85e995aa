"""Tracing one step of a search that holds the user's code, to learn what only a trace shows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._engine.core import pytrees, validate
from jaxpso._engine.loop import loop
from jaxpso._engine.loop.task import Carry, Layout, Task
from jaxpso._engine.problem import tracing
from jaxpso._engine.xla import retracing, structure

Step = Callable[[Task, Carry], tuple[Carry, Array]]


def inspected(task: Task, layout: Layout, step: Step = loop.step) -> Layout:
    """`layout` with the size of the algorithm's batch, the dtypes of its state, and its `code`.

    jaxpso's own code needs no trace for that. Any fault in the user's is raised here.
    """
    task = task._replace(start=None, marks=None).for_moves()
    if not pytrees.is_foreign(task):
        return layout
    dtypes: list[Any] = []

    def one_step(task: Task) -> tuple[Carry, Array]:
        before = loop.begin(task, layout.alone(), jax.random.key(0), jnp.int32(0))
        after, x = step(task, before)
        dtypes[:] = map(loop.widened, jax.tree.leaves(before.state), jax.tree.leaves(after.state))
        return after, x

    with tracing.turn_for(task.problem):
        closed, (_, x) = retracing.fresh_trace(
            pytrees.on_leaves(one_step, task), list(pytrees.array_types(task))
        )
    borrows = any(map(validate.is_traced, closed.consts))
    code = None if borrows else structure.Structure(closed)
    return layout._replace(particles=x.shape[1], dtypes=tuple(dtypes), code=code, borrows=borrows)

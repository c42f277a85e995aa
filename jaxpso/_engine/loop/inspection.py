"""Tracing a user's algorithm or hooks once, before the search is compiled.

The trace shows how many positions the algorithm asks for, and which dtypes its state settles on.
It also identifies the code, so that an edit leads to a new program.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._engine.algorithms import interface
from jaxpso._engine.algorithms.interface import AlgorithmState
from jaxpso._engine.core import pytrees, random, validate
from jaxpso._engine.loop import loop
from jaxpso._engine.loop.task import Layout, Task
from jaxpso._engine.problem import tracing
from jaxpso._engine.xla import retracing, structure

# The state before a step, the state after it, and the positions that it evaluated.
TracedStep = tuple[AlgorithmState, AlgorithmState, Array]


def _ask_and_tell(task: Task, layout: Layout, key: Array, value: Array) -> TracedStep:
    """Only the algorithm's three methods, which is several times quicker than a whole step."""
    algorithm = task.algorithm
    first = algorithm._first_state(key, task.problem, layout.shape, None)
    before = interface.as_arrays(algorithm, "init", first)
    x, state = interface.asked(algorithm, before, key, layout.shape)
    return before, interface.told(algorithm, state, x, jnp.full((len(x), 3), value)), x


def _whole_step(task: Task, layout: Layout, key: Array, _: Array) -> TracedStep:
    before = loop.begin(task, layout.alone(), key, jnp.int32(0))
    after, x = loop.step(task, before)
    return before.state, after, x[0]


def inspected(task: Task, layout: Layout, *, calls_step: bool) -> Layout:
    """`layout` with the size of the algorithm's batch, the dtypes of its state, and its `code`.

    jaxpso's own code needs no trace for that. Any fault in the user's is raised here. Without
    `calls_step`, the search will use `ask` and `tell` even if the algorithm has a `step`.
    """
    task, dtypes = task._replace(start=None, marks=None).for_moves(), list[object]()
    own_problem = not pytrees.is_foreign(task.problem)
    if own_problem and not pytrees.is_foreign(task.algorithm):
        return layout
    whole = calls_step and (interface.overrides(task.algorithm, "step") or not own_problem)

    def trace(task: Task, key: Array, value: Array) -> TracedStep:
        before, after, x = (_whole_step if whole else _ask_and_tell)(task, layout, key, value)
        leaves = jax.tree.leaves(before), jax.tree.leaves(after.state if whole else after)
        dtypes[:] = map(loop.widened, *leaves)
        return before, after, x

    inputs = random.key_type(), jax.ShapeDtypeStruct((), jnp.result_type(float))
    with tracing.turn_for(task.problem):
        leaves = list(pytrees.array_types(task))
        closed, (*_, x) = retracing.fresh_trace(pytrees.on_leaves(trace, task), leaves, *inputs)
    captures_tracers = any(map(validate.is_traced, closed.consts))
    code = None if captures_tracers else structure.Structure(closed)
    return layout._replace(
        particles=len(x), dtypes=tuple(dtypes), code=code, captures_tracers=captures_tracers
    )

"""`init`, `step`, `ask` and `tell`. These pure functions work under `jit`, `vmap` and `scan`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpso._engine.algorithms import interface
from jaxpso._engine.algorithms.bpso import BPSO
from jaxpso._engine.algorithms.interface import Algorithm, AlgorithmState
from jaxpso._engine.api import methods
from jaxpso._engine.core import pytrees, random, score, validate
from jaxpso._engine.core.state import State
from jaxpso._engine.loop import loop, recording
from jaxpso._engine.loop.inspection import inspected
from jaxpso._engine.loop.task import Carry, Layout, Task
from jaxpso._engine.problem import hooks, tracing
from jaxpso._engine.problem.base import Problem
from jaxpso._engine.problem.search import Objective, Search, as_search
from jaxpso._engine.run import host, program
from jaxpso._engine.xla import devices
from jaxpso._errors import InputError


class Run(NamedTuple):
    """One run of any algorithm but a plain `BPSO`, between two steps. A pytree.

    Attributes:
        record: the run's best position and counts, which the properties read.
        state: the algorithm's own state.
        position: the positions to evaluate next; None if the algorithm has no `ask`.
    """

    record: recording.Record
    state: AlgorithmState
    position: Any

    @property
    def iteration(self) -> Array:
        return self.record.iteration

    @property
    def evaluations(self) -> Array:
        return self.record.evaluations

    @property
    def best_position(self) -> Array:
        return self.record.best_position

    @property
    def best_cost(self) -> Array:
        return score.cost_of(self.record.best_score)

    @property
    def best_violation(self) -> Array:
        return self.record.best_score[..., score.VIOLATION]


S = TypeVar("S", State, Run)


def _algorithm(swarm: Any, starts: Any = None) -> Algorithm:
    given = methods.chosen("classic" if swarm is None else swarm, None)
    return methods.variant(given, starts=starts, black_box=True)


def _task(algorithm: Algorithm, problem: Search | None = None, start: Any = None) -> Task:
    search: Any = host.OnHost() if problem is None else problem
    return Task(search, algorithm, None, None, None, None, start, None)


def _run(task: Task, record: recording.Record, state: AlgorithmState) -> Run:
    own_ask, own_step = (interface.overrides(task.algorithm, name) for name in ("ask", "step"))
    asks = own_ask or not own_step
    return Run(record, state, loop.ask(task, record, state)[0].astype(jnp.int8) if asks else None)


def _position(state: State | Run) -> Array:
    if not isinstance(state, (State, Run)):
        raise InputError(f"state must come from jaxpso.init, and not be a {type(state).__name__}")
    if state.position is None:
        raise InputError("this algorithm has no ask and tell, so use jaxpso.step")
    return state.position


def _swarm(state: State | Run) -> State:
    """The run as a problem's hooks read it."""
    if isinstance(state, State):
        return state
    position = _position(state)
    own = state.state if isinstance(state.state, State) else None
    return loop.as_swarm(state.record, own, position)


def _advanced(
    algorithm: Algorithm, run: Run, state: Any, x: Array, scores: Array, count: Any
) -> Run:
    _, *best = algorithm._reviewed(state, x.astype(jnp.int8), scores)
    record = recording.after_step(
        run.record, jnp.bool_(True), best[0], best[1], jnp.int32(count), run.record.upcoming
    )
    return _run(_task(algorithm), record, loop.in_dtypes_of(run.state, state))


def _told(algorithm: Algorithm, state: S, x: Array, scores: Array) -> S:
    if isinstance(state, State):
        return interface.told(algorithm, state, x, scores)
    return _compiled_if_own(_own_tell, _task(algorithm), (state, x, scores))


def _own_tell(task: Task, given: tuple[Run, Array, Array]) -> Run:
    run, x, scores = given
    asked, own = loop.ask(task, run.record, run.state)  # repeats the last `ask`
    own = interface.told(task.algorithm, own, x.astype(asked.dtype), scores)
    return _advanced(task.algorithm, run, own, x, scores, len(x))


def _own_step(task: Task, run: Run) -> Run:
    carry = Carry(run.record, run.state, None, None, None, run.iteration)
    state, x, values, count = loop.own_step(task, carry)
    return _advanced(task.algorithm, run, state, x, score.pack(*values), count)


def _compiled_if_own(part: Callable[..., Run], task: Task, given: Any, *key: Any) -> Any:
    """Call `part(task, given)`. Only built-in code is cached, since a user's data may change."""
    if pytrees.is_foreign(task):
        return part(task, given)
    return program.jitted(part, task, *key)(jax.tree.leaves(task), given)


def init(
    swarm: Algorithm | str,
    problem: Problem | int | tuple[int, ...],
    key: Array | int,
    start: ArrayLike | None = None,
) -> Any:
    """Begin a run. A swarm is at rest, on random bits or those of the problem's `init`.

    Run i of `minimize(..., key, swarm=swarm)` starts from `init(..., jax.random.fold_in(key, i))`.

    Args:
        swarm: a `BPSO`, another `Algorithm`, or a method's name such as "hybrid".
        problem: a `Problem`, or just the shape of a position.
        key: a JAX key or an integer seed.
        start: one position or several, for the first particles.

    Returns:
        The state before the first step: for a `BPSO` a `State`. Any other has `position`,
        `best_position`, `best_cost`, `best_violation`, `iteration` and `evaluations`, and the
        algorithm's own `state`.

    Examples:
        >>> init(BPSO(particles=5), (8,), jax.random.key(0)).position.shape
        (5, 8)
    """
    search = as_search(problem) if hasattr(problem, "evaluate") else None
    shape = validate.bit_shape(problem if search is None else search.shape)
    starts, key = validate.starting_positions(start, shape), validate.typed_key(key)
    algorithm = _algorithm(swarm, starts)
    validate.size(1, algorithm._batch_size(), math.prod(shape))
    task, layout = _task(algorithm, search, starts), Layout(shape, 1, 0, devices.chosen())
    if type(algorithm) is BPSO:
        validate.room_for(starts, algorithm.particles)
        return algorithm._first_state(key, task.problem, shape, starts)
    if interface.overrides(algorithm, "ask"):
        layout = inspected(_task(algorithm), layout, calls_step=False)
    elif starts is not None:
        raise InputError(f"start needs {type(algorithm).__name__}.ask, or else jaxpso.minimize")

    def first(task: Task, key: Array) -> Run:
        return _run(task, *loop.first(task, layout, key)[:2])

    return _compiled_if_own(first, task, key, layout)


def step(swarm: Algorithm | str, problem: Problem | Callable[[Array], Any], state: S) -> S:
    """Repair, improve and evaluate the positions, update and merge the bests, and move.

    The first step evaluates the start, so a search of n iterations is n + 1 steps.

    Args:
        swarm: as given to `init`.
        problem: a `Problem` or a plain objective.
        state: from `init` or the last step.

    Returns:
        The next state.

    Examples:
        >>> swarm = BPSO()
        >>> state = init(swarm, (8,), jax.random.key(0))
        >>> state = jax.lax.fori_loop(0, 30, lambda _, s: step(swarm, jnp.sum, s), state)
        >>> float(state.best_cost)
        0.0
    """
    search = as_search(problem) if hasattr(problem, "evaluate") else Objective(problem)
    algorithm = _algorithm(swarm)
    if isinstance(state, Run) and interface.overrides(algorithm, "step"):
        task = _task(algorithm, tracing.traced(search, state.best_position.shape))
        return _compiled_if_own(_own_step, task, state)
    algorithm, view = algorithm._fitted_to(search, 0), _swarm(state)
    x, _ = hooks.refined(search, view, search.initial_memory(len(view.position)))
    if isinstance(state, State):
        state = algorithm._after_hooks(search, state, x)
    noise = random.stream(view.seed, view.iteration, random.NOISE)
    return _told(algorithm, state, x, score.pack(*hooks.evaluate(search, x, noise)))


def ask(state: State | Run, repair: Callable[[Array, Array], Array] | None = None) -> Array:
    """Give the positions to evaluate next, whose costs go to `tell`.

    Args:
        state: from `init` or `tell`.
        repair: `repair(key, x)`, in JAX, is applied to each position.

    Returns:
        int8 of shape (particles, *shape).

    Examples:
        >>> ask(init(BPSO(particles=5), (8,), key=0)).shape
        (5, 8)
    """
    position = _position(state)
    return position if repair is None else hooks.refine(repair, "repair", _swarm(state), position)


def tell(
    swarm: Algorithm | str,
    state: S,
    position: ArrayLike,
    cost: ArrayLike,
    violation: ArrayLike = 0.0,
) -> S:
    """Finish a step with costs computed elsewhere. They are ranked in JAX's precision.

    Args:
        swarm: as given to `init`.
        state: the one that `ask` was given.
        position: what `ask` returned.
        cost: one for each particle.
        violation: one for each particle; above 0 is infeasible.

    Returns:
        The next state.

    Examples:
        >>> swarm = BPSO()
        >>> state = init(swarm, (8,), jax.random.key(0))
        >>> for _ in range(30):
        ...     x = ask(state)
        ...     state = tell(swarm, state, x, [int(row.sum()) for row in x])
        >>> float(state.best_cost)
        0.0
    """
    algorithm = _algorithm(swarm)
    position, shape = jnp.asarray(position), _position(state).shape
    cost, violation = jnp.asarray(cost, float), jnp.asarray(violation, float)
    if position.shape != shape:
        raise InputError(
            f"tell needs the positions from ask, of shape {shape}, not {position.shape}"
        )
    if cost.shape != shape[:1] or violation.shape not in ((), cost.shape):
        got = violation.shape if cost.shape == shape[:1] else cost.shape
        raise InputError(
            f"tell needs one cost and violation a particle, shape {shape[:1]}, not {got}"
        )
    if isinstance(algorithm, BPSO):
        algorithm = algorithm._at_move(state.iteration)
    update = _tell if pytrees.is_foreign(algorithm) else _compiled_tell
    return update(algorithm, state, position, cost, violation)


def _tell(algorithm: Algorithm, state: S, position: Array, cost: Array, violation: Array) -> S:
    bits = position.astype(bool).astype(jnp.int8)
    return _told(algorithm, state, bits, score.pack(cost, violation))


_compiled_tell = jax.jit(_tell)  # only for jaxpso's own code, which reads nothing that can go stale

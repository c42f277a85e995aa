"""The one-call search of an objective that JAX cannot trace: the same steps, called from Python."""

import dataclasses
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpso._engine import loop, score, search, validate
from jaxpso._engine.compiled import Objective
from jaxpso._engine.minimize import ITERATIONS
from jaxpso._engine.result import Result
from jaxpso._engine.swarm import BPSO, checked_swarm
from jaxpso._errors import InputError

_begin = jax.jit(loop.begin, static_argnums=1)
_propose = jax.jit(loop.propose)
_conclude = jax.jit(loop.conclude)
_report = jax.jit(loop.report)


def _parts(value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """What the objective returned, as float64 cost, violation and tiebreak of `shape`."""
    parts = value if isinstance(value, tuple) and 1 <= len(value) <= 3 else (value,)
    expected = f"one cost a particle, shape {shape}" if shape else "one number"
    numbers = np.zeros((3, *shape))
    for index, part in enumerate(parts):
        array = np.asarray(part)
        if array.dtype.kind not in "biuf" or array.shape != shape:
            got = f"shape {array.shape}" if array.dtype.kind in "biuf" else type(part).__name__
            raise InputError(
                f"the objective must return {expected}, or (cost, violation); it returned {got}"
            )
        numbers[index] = array
    return numbers


def _values(objective: Callable[..., Any], vectorized: bool, position: np.ndarray) -> np.ndarray:
    bits = position.astype(np.int64)  # a copy, and wide enough for any arithmetic
    if vectorized:
        return _parts(objective(bits), (len(bits),))
    return np.stack([_parts(objective(x), ()) for x in bits], axis=1)


def _one_run(
    values: Callable[[np.ndarray], np.ndarray], task: loop.Task, carry: loop.Carry, deadline: float
) -> Result:
    exact: dict[bytes, np.ndarray] = {}  # float64 values of the positions that tie for the best
    best_cost, best_violation = math.nan, math.nan
    while True:
        state, proposed = _propose(task, carry)
        position = np.asarray(proposed)[0]
        found = values(position)
        rounded = found.astype(state.best_score.dtype)
        carry = _conclude(task, carry, state, proposed, tuple(rounded[:, None]))
        best = np.asarray(carry.state.best_score)[0]
        if (best[score.COST], best[score.VIOLATION]) != (best_cost, best_violation):
            exact, best_cost, best_violation = {}, best[score.COST], best[score.VIOLATION]
        for particle in np.flatnonzero(rounded[0] == best_cost):
            exact[position[particle].tobytes()] = found[:, particle]
        if not carry.running or time.monotonic() >= deadline:
            break
    result = jax.tree.map(np.asarray, _report(task, carry))
    cost = exact.get(result.position.tobytes(), result.cost)[:1]
    return dataclasses.replace(result, cost=cost.astype(np.float64))


def minimize_numpy(
    objective: Callable[..., Any],
    shape: int | tuple[int, ...],
    key: Array | int,
    *,
    vectorized: bool = False,
    runs: int = 1,
    iterations: int | None = None,
    swarm: BPSO | None = None,
    args: tuple[Any, ...] = (),
    repair: Callable[[Array, Array], Array] | None = None,
    start: ArrayLike | None = None,
    target: float | None = None,
    patience: int | None = None,
    time_limit: float | None = None,
    history: bool | int = False,
) -> Result:
    """`minimize` for any Python function. For the same costs, the runs take the same course.

    The objective gets a NumPy array of integer zeros and ones: one position, or with
    `vectorized=True` the whole swarm as (particles, *shape), as in pyswarms. Runs are made one
    after another, and the result holds NumPy arrays.

    >>> float(minimize_numpy(lambda x: abs(int(x.sum()) - 3), 10, key=0, iterations=20).cost[0])
    0.0
    """
    if search.inside_trace():
        raise InputError("minimize_numpy calls Python, so it cannot run under jit; use minimize")
    deadline = search.deadline_after(time_limit)
    if iterations is None and time_limit is None:
        iterations = ITERATIONS
    Objective(objective, args)  # checks them; the compiled steps need not know either
    task, layout = search.prepare(
        Objective(jnp.sum, repair=repair),
        shape,
        checked_swarm(swarm),
        search.Stop(iterations, target, patience),
        runs=runs,
        start=start,
        history=history,
    )
    key, placed = validate.typed_key(key), jax.device_put(task)
    values = partial(_values, lambda x: objective(x, *args), vectorized)
    results = []
    for run in range(runs):
        carry = _begin(placed, layout.alone(), key, np.int32(run))
        now = time.monotonic()
        results.append(_one_run(values, placed, carry, now + (deadline - now) / (runs - run)))
    return search.with_marks(jax.tree.map(lambda *rows: np.concatenate(rows), *results), task)

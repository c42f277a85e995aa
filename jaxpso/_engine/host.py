"""The one-call search of an objective that JAX cannot trace: the same steps, called from Python.

The steps run under x64, so that they rank float64 costs. None of the user's code runs inside them.
"""

import contextlib
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpso._engine import captured, devices, hooks, loop, random, schedules, search, validate
from jaxpso._engine.checkpoint import Checkpoint, FilePath
from jaxpso._engine.compiled import Objective
from jaxpso._engine.identity import digest
from jaxpso._engine.minimize import ITERATIONS
from jaxpso._engine.result import Result
from jaxpso._engine.state import State
from jaxpso._engine.swarm import BPSO, checked_swarm
from jaxpso._errors import InputError

_begin = jax.jit(loop.begin, static_argnums=1)
_conclude = jax.jit(loop.conclude)
_report = jax.jit(loop.report)
_NO_PROBLEM = Objective(jnp.sum)  # the steps need not know the objective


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


class _Positions:
    """The positions that a tile of one run is to evaluate, repaired in JAX if that can be done."""

    def __init__(self, repair: Any) -> None:
        def refine(state: State) -> Array:
            state = jax.tree.map(lambda rows: rows[0], state)
            return hooks.refine(repair, "repair", state, state.position)

        self.repair = repair
        self.compiled: Any = jax.jit(refine)

    def __call__(self, state: State) -> np.ndarray:
        if self.repair is None:
            return np.asarray(state.position)[0]
        if self.compiled is not None:
            try:
                return np.asarray(self.compiled(jax.device_get(state)))
            except Exception:  # plain Python or NumPy; a real fault shows again below
                self.compiled = None
        position = np.asarray(state.position)[0].astype(np.int64)
        keys = random.stream(state.seed[0], state.iteration[0], random.REPAIR)
        rows = list(map(self.repair, random.jax_keys(keys, len(position)), position))
        for row in rows:
            if np.shape(row) != position.shape[1:]:
                got = type(row).__name__ if row is None else f"shape {np.shape(row)}"
                raise InputError(
                    f"repair must return one position of shape {position.shape[1:]}, not {got}"
                )
        return (np.array(rows) != 0).astype(np.int8)


def _known_by(objective: Objective) -> str:
    """A digest of the code, `args` and captured arrays. Lists are left out, since they are logs."""
    found = dict(captured.reachable((objective.function, objective.repair)))
    lists = {path for path, value in found.items() if isinstance(value, (list, set))}
    parts = [
        value if isinstance(value, np.ndarray) else value.__code__.co_code
        for path, value in found.items()
        if (isinstance(value, np.ndarray) or hasattr(value, "__code__"))
        and not any(path[:length] in lists for length in range(len(path)))
    ]
    return digest([parts, objective.args])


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
    checkpoint: FilePath | None = None,
) -> Result:
    """Minimise any Python function of bits, with the classic swarm. Costs are ranked in float64.

    Args:
        objective: takes a NumPy array of integer zeros and ones, then `args`, and returns the cost
            or (cost, violation).
        shape: of a position.
        key: a JAX key or an integer seed.
        vectorized: the objective takes the whole swarm, (particles, *shape), as in pyswarms.
        runs: independent swarms, made one after another.
        args: passed on as they are.
        repair: `repair(key, x)`, in JAX or in NumPy, is applied to each position first.
        iterations, swarm, start, target, patience, time_limit: as for `minimize`.
        history, checkpoint: as for `minimize`.

    Returns:
        The best position that each run evaluated, in NumPy arrays.

    Examples:
        >>> float(minimize_numpy(lambda x: abs(x.sum() - 3), 10, key=0, iterations=20).cost[0])
        0.0
    """
    if search.inside_trace():
        raise InputError("minimize_numpy calls Python, so it cannot run under jit; use minimize")
    deadline = search.deadline_after(time_limit)
    if iterations is None and time_limit is None:
        iterations = ITERATIONS
    given, swarm = Objective(objective, args, repair=repair), checked_swarm(swarm)
    if swarm.constraints == "repair" and repair is None:
        raise InputError("constraints='repair' needs a repair(key, x) hook, and there is none")
    if target is not None:
        validate.number("target", target, finite=False)
    stop, resumable = search.Stop(iterations, None, patience), checkpoint is not None
    task, layout = search.prepare(
        _NO_PROBLEM,
        shape,
        swarm,
        stop,
        runs=runs,
        start=start,
        history=history,
        resumable=resumable,
        devices=devices.chosen("cpu"),
    )
    task = task._replace(
        problem=_NO_PROBLEM, target=np.float64(np.nan if target is None else target)
    )
    layout, key, swarm = layout.alone(), validate.typed_key(key), task.swarm
    saved = None
    if checkpoint is not None:
        saved = Checkpoint(checkpoint, task, layout, key, range(runs), code=_known_by(given))
    values = partial(_values, lambda x: objective(x, *args), vectorized)
    positions, cpu = _Positions(repair), layout.devices.members[0]

    def wide(step: Callable[..., Any], *inputs: Any, move: int | None = None) -> Any:
        moves = range(0) if move is None else range(move, min(move + 1, int(task.iterations)))
        now = task._replace(swarm=schedules.window(swarm, moves))
        with jax.enable_x64(True), jax.disable_jit(False), jax.default_device(cpu):
            return step(now, *inputs)

    results = []
    with contextlib.ExitStack() as stack:
        if saved is not None:
            stack.callback(saved.save)
        for run in range(runs):
            carry, now = wide(_begin, layout, key, np.int32(run)), time.monotonic()
            until = now + (deadline - now) / (runs - run)
            if saved is not None and run in saved:
                carry = saved.carry(run, carry)
            while carry.running:
                position, move = positions(carry.state), int(np.asarray(carry.state.iteration)[0])
                found = tuple(values(position)[:, None])
                carry = wide(_conclude, carry, carry.state, position[None], found, move=move)
                if saved is not None:
                    saved.keep(run, carry)
                if time.monotonic() >= until:
                    break
            results.append(jax.device_get(wide(_report, carry)))
    return search.with_marks(jax.tree.map(lambda *rows: np.concatenate(rows), *results), task)

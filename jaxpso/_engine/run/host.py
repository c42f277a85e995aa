"""The loop on the host, for an objective that JAX cannot trace. It calls the pure loop's parts.

jaxpso's own algorithms run under x64 here, so that they rank float64 costs. The user's keep the
precision that they were written for, and only the record of their bests is in float64.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._engine.algorithms.interface import Algorithm, AlgorithmState
from jaxpso._engine.core import pytrees, random
from jaxpso._engine.core.state import State
from jaxpso._engine.loop import loop
from jaxpso._engine.loop.recording import Record
from jaxpso._engine.loop.result import Result
from jaxpso._engine.loop.task import Carry, Layout, Task
from jaxpso._engine.problem import hooks
from jaxpso._engine.problem.search import Search
from jaxpso._engine.run import program
from jaxpso._engine.xla import retracing
from jaxpso._errors import InputError


class OnHost(Search):
    """Stands in for the objective, which the compiled parts never call."""

    def evaluate(self, x: Array) -> Array:
        return x.sum()


# The positions as evaluated; their (3, count) cost, violation and tiebreak; the evaluations that
# this took; and whether the iteration should end here.
Judged = tuple[np.ndarray, np.ndarray, int, bool]
# Takes positions, the run's state if it is a swarm's, and the number of earlier calls of `ask`.
Judge = Callable[[np.ndarray, State | None, int], Judged]


def _asked(task: Task, record: Record, state: AlgorithmState) -> tuple[Array, AlgorithmState]:
    return loop.each_run(lambda *run: loop.ask(task, *run), record, state)


def _ask(task: Task, record: Record, state: AlgorithmState) -> Array:
    return _asked(task, record, state)[0].astype(jnp.int8)


def _tell(task: Task, record: Record, state: AlgorithmState, x: Array, values: Array) -> Any:
    """Asking again gives what it gave before, and is quicker than returning a state twice."""
    asked, after = _asked(task, record, state)
    after = loop.tell(task, after, x.astype(asked.dtype), tuple(values[:, None]))
    return loop.in_dtypes_of(state, after)


def _note(task: Task, carry: Carry, x: Array, values: Array, count: Array) -> Carry:
    return loop.note(task, carry, x, tuple(values[:, None]), count)._replace(state=None)


class HostLoop:
    """Begins, advances and reports one run at a time, as a tile of one."""

    def __init__(self, task: Task, layout: Layout) -> None:
        self._task, self._layout, self._windows = task, layout.alone(), task.needs_windows()
        self._tabled = task.for_moves()
        self._own = not pytrees.is_foreign(self._tabled)
        self._x64 = self._own or jax.config.values["jax_enable_x64"]
        self._noting = self._tabled if self._own else task._replace(algorithm=Algorithm())
        self._ask, self._tell = (self._jitted(part, self._tabled) for part in (_ask, _tell))
        self._note = self._jitted(_note, self._noting)
        self._arrays, self._noting_arrays = map(jax.tree.leaves, (self._tabled, self._noting))

    def _jitted(self, part: Callable[..., Any], task: Task) -> Callable[..., Any]:
        return program.jitted(part, task, self._layout)

    def _call(self, x64: bool, part: Callable[..., Any], *inputs: Any) -> Any:
        cpu = self._layout.devices.members[0]
        with jax.enable_x64(x64), jax.disable_jit(False), jax.default_device(cpu):
            return part(*inputs)

    def begin(self, key: Array, run: int) -> Carry:
        layout = self._layout
        begin = self._jitted(lambda task, *rest: loop.begin(task, layout, *rest), self._tabled)
        carry = self._call(self._x64, begin, self._arrays, key, np.int32(run))
        wide = jax.tree.map(_widened, carry._replace(state=None))
        return wide._replace(state=carry.state)

    def resumed(self, carry: Carry) -> Carry:
        """A saved run under today's limits."""
        taken = self._jitted(loop.steps_taken, self._noting)
        return carry._replace(taken=self._call(True, taken, self._noting_arrays, carry.record))

    def report(self, carry: Carry) -> Result:
        report, carry = self._jitted(loop.report, self._noting), carry._replace(state=None)
        return jax.tree.map(np.array, self._call(True, report, self._noting_arrays, carry))

    def iterate(self, carry: Carry, judge: Judge) -> Carry:
        """One iteration: the algorithm is asked and told once, or for its number of rounds."""
        algorithm, state, arrays, spent = self._task.algorithm, carry.state, self._arrays, 0
        move, rounds = int(np.asarray(carry.record.iteration)[0]), algorithm._host_rounds()
        if self._windows:
            moves = range(move, min(move + 1, int(self._task.iterations)))
            arrays = jax.tree.leaves(self._task.for_moves(moves))
        for number in range(max(0, (move - 1) * rounds + 1), move * rounds + 1):
            x = np.asarray(self._call(self._x64, self._ask, arrays, carry.record, state))
            bits, values, count, last = judge(x[0], algorithm._as_swarm(state), number)
            x, spent = bits[None].astype(np.int8), spent + count
            state = self._call(self._x64, self._tell, arrays, carry.record, state, x, values.copy())
            if last:
                break
        carry, counts = (
            carry._replace(state=state if self._own else None),
            np.full(1, spent, np.int32),
        )
        carry = self._call(True, self._note, self._noting_arrays, carry, x, values, counts)
        return carry._replace(state=state)


def _widened(leaf: Array) -> np.ndarray:
    return np.asarray(leaf, np.float64 if leaf.dtype.kind == "f" else None)


class Repair:
    """The user's repair of a batch of positions, in JAX if that can be done."""

    def __init__(self, repair: Any) -> None:
        def refine(seed: Array, number: Array, x: Array, swarm: State | None) -> Array:
            if swarm is not None:  # a repair may look at the velocities
                return hooks.refine(repair, "repair", jax.tree.map(lambda a: a[0], swarm), x)
            return hooks.call(repair, "repair", random.stream(seed, number, random.REPAIR), x, x)

        self._repair = repair
        self._compiled: Any = jax.jit(refine)
        if repair is not None:
            retracing.forget_conversions()

    def __call__(self, seed: Any, number: int, x: np.ndarray, swarm: State | None) -> np.ndarray:
        if self._repair is None:
            return x
        if self._compiled is not None:
            try:
                return np.asarray(self._compiled(seed, np.int32(number), x, jax.device_get(swarm)))
            except Exception:  # plain Python or NumPy; a real fault shows again below
                self._compiled = None
        keys = random.jax_keys(random.stream(seed, jnp.int32(number), random.REPAIR), len(x))
        rows = [self._repair(key, row) for key, row in zip(keys, x.astype(np.int64), strict=True)]
        for row in rows:
            if np.shape(row) != x.shape[1:]:
                got = type(row).__name__ if row is None else f"shape {np.shape(row)}"
                raise InputError(
                    f"repair must return one position of shape {x.shape[1:]}, not {got}"
                )
        return (np.array(rows) != 0).astype(np.int8)

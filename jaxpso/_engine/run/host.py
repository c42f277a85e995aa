"""The search loop in Python, for an objective that JAX cannot trace.

Python calls the objective between the compiled `ask` and `tell` of the pure loop. jaxpso's own
algorithms run in 64 bits here, so that they compare float64 costs. A user's algorithm keeps the
precision that it was written for, and only the record of its best is in float64.
"""

import contextlib
import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._engine.algorithms.interface import Algorithm, AlgorithmState
from jaxpso._engine.core import pytrees, random
from jaxpso._engine.core.state import State
from jaxpso._engine.loop import loop, recording
from jaxpso._engine.loop.result import Result
from jaxpso._engine.loop.task import Carry, Layout, Task
from jaxpso._engine.problem import hooks
from jaxpso._engine.problem.repairs import SteeredRepair
from jaxpso._engine.problem.search import Search, takes_whole_swarm
from jaxpso._engine.problem.tracing import Replay
from jaxpso._engine.run import program
from jaxpso._engine.run.packing import Packing
from jaxpso._engine.xla import devices, retracing
from jaxpso._errors import InputError


class OnHost(Search):
    """Stands in for the objective, which the compiled parts never call."""

    def evaluate(self, x: Array) -> Array:
        return x.sum()


# The positions as evaluated; their (3, count) cost, violation and tiebreak; the evaluations that
# this took; and whether the iteration should end here.
Evaluation = tuple[np.ndarray, np.ndarray, int, bool]
# Takes positions, a function that gives the run's state if it is a swarm's, and the number of
# earlier calls of `ask`.
Evaluate = Callable[[np.ndarray, Callable[[], State | None], int], Evaluation]


class _Round(NamedTuple):
    """The compiled parts of one round of `ask` and `tell`, on a packed state of the algorithm.

    A `counter` holds what `ask` reads of a run's record: the seed's two words, and the iteration.
    """

    packing: Packing
    shape: tuple[int, ...]

    def _asked(self, task: Task, state: AlgorithmState, counter: Array) -> tuple[Array, Any]:
        record = recording.blank_record(counter[:2], self.shape)
        record = record._replace(iteration=counter[2].astype(jnp.int32))
        records = jax.tree.map(lambda leaf: leaf[None], record)
        return loop.each_run(partial(loop.ask, task), records, state)

    def tell(
        self, task: Task, packed: list[Array], counters: Array, x: Array, values: Array, told: Array
    ) -> tuple[list[Array], Array]:
        """The next state, and the next positions. Unless `told`, it only asks."""

        def tell(state: AlgorithmState) -> AlgorithmState:
            # Asking again gives what it gave before, and is quicker than keeping two states.
            asked, after = self._asked(task, state, counters[0])
            after = loop.tell(task, after, x.astype(asked.dtype), tuple(values[:, None]))
            return loop.in_dtypes_of(state, after)

        state = jax.lax.cond(told, tell, lambda same: same, self.packing.unpacked(packed))
        return self.packing.packed(state), self._asked(task, state, counters[1])[0].astype(jnp.int8)

    def end_iteration(
        self, task: Task, carry: Carry, x: Array, values: Array, count: Array
    ) -> Carry:
        if carry.state is not None:
            carry = carry._replace(state=self.packing.unpacked(carry.state))
        return loop.end_iteration(task, carry, x, tuple(values[:, None]), count)._replace(
            state=None
        )


class HostLoop:
    """Takes one run at a time, as a tile of one, from `begin` through `iterate` to `report`.

    A round of `tell` and the next `ask` is one call of a program, with the state packed.

    Attributes:
        carry: the run, without the algorithm's state.
    """

    def __init__(self, task: Task, layout: Layout) -> None:
        self._task, self._layout, self._windows = task, layout.alone(), task.needs_windows()
        self._tabled = task.for_moves()
        self._own = not pytrees.is_foreign(self._tabled)
        # The usual device hands each call to another thread, which takes longer than a round.
        self._device = (self._own and devices.private_cpu("host")) or layout.devices.members[0]
        self._x64 = self._own or jax.config.values["jax_enable_x64"]
        self._recording = self._tabled if self._own else task._replace(algorithm=Algorithm())
        self._arrays, self._recording_arrays = map(jax.tree.leaves, (self._tabled, self._recording))

    def _jitted(self, part: Callable[..., Any], task: Task, *key: Hashable) -> Callable[..., Any]:
        compiler = (
            program.as_kernel if self._own and task.algorithm._fits_kernel() else program.jitted
        )
        with devices.compiling_for(self._layout.devices):
            return compiler(part, task, self._layout, *key)

    def _call(self, x64: bool, part: Callable[..., Any], *inputs: Any) -> Any:
        with jax.enable_x64(x64), jax.disable_jit(False), jax.default_device(self._device):
            return part(*inputs)

    def first(self, key: Array, run: int) -> Carry:
        """A run before its first step."""
        layout = self._layout
        begin = program.jitted(
            lambda task, *rest: loop.begin(task, layout, *rest), self._tabled, layout
        )
        carry = self._call(self._x64, begin, self._arrays, key, np.int32(run))
        wide = jax.tree.map(_widened, carry._replace(state=None))
        return wide._replace(state=carry.state)

    def begin(self, carry: Carry) -> None:
        """Take up a new run, or a saved one under today's limits."""
        self._packing = packing = Packing.like(carry.state)
        parts = _Round(packing, self._layout.shape)
        self._tell = self._jitted(parts.tell, self._tabled, parts)
        self._end_iteration = self._jitted(parts.end_iteration, self._recording, parts)
        taken = self._jitted(loop.steps_taken, self._recording)
        taken = self._call(True, taken, self._recording_arrays, carry.record)
        self.carry = carry._replace(state=None, taken=taken)
        self._state = packing.packed(carry.state)
        counter = np.append(carry.record.seed, carry.record.iteration).astype(np.uint32)
        self._counters = np.stack([counter, counter])
        x = np.zeros((1, self._layout.particles, *self._layout.shape), np.int8)
        untold = self._arrays, self._state, self._counters, x, np.zeros((3, x.shape[1])), np.False_
        self._state, self._x = self._call(self._x64, self._tell, *untold)

    def state(self) -> AlgorithmState:
        return self._packing.unpacked(list(map(np.asarray, self._state)))

    def report(self) -> Result:
        report = self._jitted(loop.report, self._recording)
        return jax.tree.map(np.array, self._call(True, report, self._recording_arrays, self.carry))

    def iterate(self, evaluate_batch: Evaluate) -> None:
        """One iteration: the algorithm is asked and told once, or for its number of rounds."""
        algorithm, arrays, spent = self._task.algorithm, self._arrays, 0
        move, rounds = int(self._counters[0, 2]), algorithm._host_rounds()
        if self._windows:
            moves = range(move, min(move + 1, int(self._task.iterations)))
            arrays = jax.tree.leaves(self._task.for_moves(moves))
        for number in range(max(0, (move - 1) * rounds + 1), move * rounds + 1):
            x = np.asarray(self._x)[0]
            bits, values, count, last = evaluate_batch(
                x, lambda: algorithm._as_swarm(self.state()), number
            )
            x, spent, counters = bits[None].astype(np.int8), spent + count, self._counters.copy()
            counters[1, 2] += last or number == move * rounds
            told = arrays, self._state, counters, x, values.copy(), np.True_
            self._state, self._x = self._call(self._x64, self._tell, *told)
            if last:
                break
        self._counters[:, 2] += 1
        carry = self.carry._replace(state=self._state if self._own else None)
        inputs = self._recording_arrays, carry, x, values, np.full(1, spent, np.int32)
        self.carry = self._call(True, self._end_iteration, *inputs)


def _widened(leaf: Array) -> np.ndarray:
    return np.asarray(leaf, np.float64 if leaf.dtype.kind == "f" else None)


def _refined(repair: Any, seed: Array, number: Array, x: Array, swarm: State | None) -> Array:
    if swarm is not None:  # a repair may look at the velocities
        return hooks.refine(repair, "repair", jax.tree.map(lambda a: a[0], swarm), x)
    return hooks.call(repair, "repair", random.stream(seed, number, random.REPAIR), x, x)


def _compiled(repair: Any, shape: tuple[int, ...]) -> Callable[..., Array]:
    """`_refined` with the repair as it is now. It is compiled only if its operations are new."""
    if takes_whole_swarm(repair):
        retracing.forget_conversions()
        return jax.jit(partial(_refined, repair))
    if not isinstance(repair, SteeredRepair):
        repair = Replay(repair, random.key_type(), jax.ShapeDtypeStruct(shape, jnp.float32))
    return partial(program.jitted(_refined, repair), jax.tree.leaves(repair))


class Repair:
    """The user's repair of a batch of positions, in JAX if that can be done."""

    def __init__(self, repair: Any, shape: tuple[int, ...]) -> None:
        self._repair, self._compiled = repair, None
        if isinstance(repair, SteeredRepair):
            repair.require_room(math.prod(shape))
        if repair is not None:
            with contextlib.suppress(Exception):  # plain Python or NumPy; a real fault shows later
                self._compiled = _compiled(repair, shape)

    def __call__(
        self, seed: Any, number: int, x: np.ndarray, swarm: Callable[[], State | None]
    ) -> np.ndarray:
        if self._repair is None:
            return x
        if self._compiled is not None:
            try:
                return np.asarray(self._compiled(seed, np.int32(number), x, swarm()))
            except Exception:  # a real fault shows again below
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

"""The inputs and the state of the loop: a search's data, its sizes, and a tile of its runs.

A tile is several runs that are computed side by side, each in one *lane*. On a CPU its size depends
only on the problem's shape and on the cost of an evaluation. So a tile fits the cache, and working
memory does not grow with the number of runs. Run i also has the same lane of the same program
however many runs there are, so not even its rounding depends on that number.

A single run would pay for a tile's unused lanes. Run 0 can therefore have a program of its own,
which it then uses at every number of runs. On an accelerator a tile holds as many runs as fit.
"""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

from jax import Array

from jaxpso._engine.algorithms.interface import Algorithm, AlgorithmState
from jaxpso._engine.loop.recording import Curves, Record
from jaxpso._engine.problem.search import Archive
from jaxpso._engine.problem.tracing import Traced
from jaxpso._engine.xla.devices import Devices, memory_of

ENDED = 2**31 - 1  # see `Carry.taken`
_CPU_TILE_BITS = 40_000  # larger tiles gain nothing
_CPU_TILE_RUNS = 32
# Operations of the objective in one step of a tile. Beside this many, dispatching costs little.
_TILE_WORK = 2**21
_ACCELERATOR_TILE_BITS = 2**24  # enough work to hide the launch of a kernel
_ACCELERATOR_BYTES_A_BIT = 64  # a carry in, a carry out and room to work, with a margin


class Task(NamedTuple):
    """The data of a search. Its arrays are arguments of the compiled program."""

    problem: Traced
    algorithm: Algorithm
    iterations: Any
    evaluations: Any  # or None
    target: Any  # NaN for none
    patience: Any
    start: Any  # (count, *shape) or None
    marks: Any  # the iterations to record, or None

    def for_moves(self, moves: range = range(0)) -> "Task":
        """This task with its schedules tabulated for these moves.

        Schedules normally have one table for the whole search, and then this changes nothing.
        """
        return self._replace(algorithm=self.algorithm._with_window(moves))

    def limits(self) -> tuple[int, float]:
        """The most steps and evaluations of a run."""
        evaluations = math.inf if self.evaluations is None else int(self.evaluations)
        return int(self.iterations) + 1, evaluations

    def needs_windows(self) -> bool:
        """Whether the search is so long that its schedules are tabulated a window at a time."""
        return self.for_moves().algorithm is not self.algorithm


class Layout(NamedTuple):
    """The sizes and settings that are compiled into a search's program.

    Attributes:
        particles: the positions that a run evaluates at once.
        keep: the size of a run's archive.
        tile: the runs that are computed side by side.
        first_alone: whether run 0 has a program of its own, with a tile of one.
        dtypes: of the leaves of an algorithm's state, if they may differ from those of its `init`.
        code: a trace of the user's algorithm and hooks, which tells their programs apart.
        captures_tracers: whether that code closes over values that the caller is tracing.
        samples: for a noisy objective, how often each answer is evaluated after the search.
    """

    shape: tuple[int, ...]
    particles: int
    keep: int
    devices: Devices
    tile: int = 1
    first_alone: bool = False
    dtypes: tuple[Any, ...] | None = None
    code: Hashable = None
    captures_tracers: bool = False
    samples: int = 0

    def with_first_alone(self) -> "Layout":
        return self._replace(first_alone=self.devices.platform == "cpu" and self.tile > 1)

    def alone(self) -> "Layout":
        return self._replace(tile=1, first_alone=False)


class Carry(NamedTuple):
    """A tile of runs between two steps. All but `taken` have a leading axis of runs."""

    record: Record
    state: AlgorithmState
    history: Curves | None
    archive: Archive | None
    memory: Any  # the search's own, or None
    taken: Array  # (): the fewest steps that any unfinished run has taken; ENDED if none is left


def tile_for(task: Task, layout: Layout, runs: int) -> int:
    """The number of runs in a tile.

    The last tile is padded with runs that nobody asked for, so a costly objective gets small tiles.
    """
    bits, devices = layout.particles * math.prod(layout.shape), layout.devices
    affordable = int(_TILE_WORK / max(layout.particles * task.problem.traits.work, 1))
    if devices.platform == "cpu":
        # Without a kernel, a tile must be larger to outweigh calling each part of the algorithm.
        scale = 1 if task.algorithm._fits_kernel() else 4
        tile = max(1, min(scale * _CPU_TILE_RUNS, _CPU_TILE_BITS // bits, affordable))
        return 1 if task.algorithm._improves_for_ever else tile
    room = min(_ACCELERATOR_TILE_BITS, memory_of(devices.members[0]) / _ACCELERATOR_BYTES_A_BIT)
    most, runs = max(1, int(room // bits)), -(-runs // len(devices.members))
    tile = -(-runs // -(-runs // most))  # as few tiles as can be, evenly filled
    rounded = min(1 << (tile - 1).bit_length(), most)  # so that other run counts share a program
    return rounded if affordable > 1 else tile

"""Counting the observed buses as PMUs are added and removed one at a time."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpso.extend import at, int32
from jaxpso.problems.pmu._memory import NONE, Cells, Memory, Stack, pick
from jaxpso.problems.pmu._sites import Lists, Sites, capacity, padded


class Links(NamedTuple):
    """A separate copy of the grid for each stage of a roll-out. Bus b of copy s is s N + b."""

    reach: Lists
    line: np.ndarray  # by entry of `reach`; the same number from both ends
    channels: np.int32 | None

    @classmethod
    def of(cls, sites: Sites) -> "Links":
        size, first = sites.stages * len(sites.cost), np.arange(sites.stages) * len(sites.cost)
        ends = [np.add.outer(first, end).ravel() for end in (sites.reach.owners, sites.reach.items)]
        reach, entries = Lists.of(ends[0], ends[1], size), capacity(len(ends[0]))
        line = np.unique(np.minimum(*ends) * size + np.maximum(*ends), return_inverse=True)[1]
        return cls(
            Lists(reach.start, padded(reach.items, entries)),
            padded(line, entries),
            None if sites.channels is None else np.int32(sites.channels),
        )


class Coverage:
    """The observed buses, for PMUs that measure all of their lines. At first there is no PMU."""

    def __init__(self, memory: Memory, links: Links) -> None:
        self.memory, self.links, size = memory, links, len(links.reach.start) - 1
        self.placed = memory.allocate(size)
        self.count = memory.allocate(size)  # the PMUs that measure each bus

    def toggle(self, bus: Array) -> Array:
        """Add the PMU at `bus`, or take it away. Returns how many more buses are observed."""
        change = 1 - 2 * self.placed[bus]
        self.placed[bus] += change

        def measure(other: Array, gain: Array) -> Array:
            before = self.count[other]
            self.count[other] = before + change
            return gain + int32(before == 0) - int32(before + change == 0)

        return self.memory.each(self.links.reach, bus, measure, int32(0))

    def install(self, placed: Cells) -> Array:
        """Add these PMUs to the empty grid. Returns the number of observed buses."""

        def add(bus: Array, gain: Array) -> Array:
            return self.memory.when(placed[bus] > 0, lambda: gain + self.toggle(bus), gain)

        return self.memory.count(0, placed.size, add, int32(0))


class Wiring(Coverage):
    """For PMUs with few channels: a maximum matching of the channels to buses without a PMU.

    Here `count` holds the measured lines at each bus. A change leaves spare capacity on one side of
    the matching only, so augmenting paths from the buses that it touches restore the maximum.
    """

    def __init__(self, memory: Memory, links: Links) -> None:
        super().__init__(memory, links)
        size = self.placed.size
        self.reached = Stack(memory, size)  # by the last search for a path
        self._freed = Stack(memory, size)
        self.work = memory.allocate(1)  # buses reached so far
        self._measured = memory.allocate(len(links.line))
        self._seen, self._previous, self._line = (memory.allocate(size) for _ in range(3))

    def spare(self, bus: Array) -> Array:
        """Whether `bus` has a PMU with a free channel, or else is unobserved."""
        return self.count[bus] < pick(self.placed[bus] > 0, self.links.channels, 1)

    def augment(self, start: Array) -> Array:
        """Measure one more line at `start`, by rewiring along a shortest alternating path."""
        memory, reach, reached = self.memory, self.links.reach, self.reached
        side, stamp = self.placed[start], self.work[0] + 1

        def expand(carry: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            bus = reached.items[carry[0]]
            placed = self.placed[bus]

            def follow(entry: Array, end: Array) -> Array:
                other, line = at(reach.items, entry), at(self.links.line, entry)

                def enter() -> Array:
                    self._seen[other], self._previous[other], self._line[other] = stamp, bus, line
                    reached.push(other)
                    return pick((placed == side) & self.spare(other), other, end)

                alternates = (self._measured[line] > 0) != (placed == side)
                new = (self.placed[other] != placed) & (self._seen[other] != stamp)
                return memory.when(alternates & new, enter, end)

            end = memory.entries(reach, bus, follow, NONE)
            return (end == NONE) & (carry[0] + 1 < reached.size()), (carry[0] + 1, end)

        def rewire(bus: Array) -> tuple[Array, Array]:
            self._measured[self._line[bus]] ^= 1
            previous = self._previous[bus]
            return previous != start, previous

        reached.cut()
        reached.push(start)
        self._seen[start] = stamp
        _, end = memory.repeat(True, expand, (int32(0), NONE))
        found = end != NONE
        self.work[0] += reached.size()
        memory.repeat(found, rewire, end)
        self.count[start] += int32(found)
        self.count[pick(found, end, start)] += int32(found)
        return found

    def toggle(self, bus: Array) -> Array:
        memory, reach = self.memory, self.links.reach
        change, lost = 1 - 2 * self.placed[bus], self.count[bus]

        def disconnect(entry: Array) -> None:
            other, line = at(reach.items, entry), at(self.links.line, entry)
            self.count[other] -= self._measured[line]
            self._freed.push(other, self._measured[line])
            self._measured[line] = 0

        def reconnect(other: Array, gain: Array) -> Array:
            def one_more(gain: Array) -> tuple[Array, Array]:
                found = self.augment(other)
                return found & self.spare(other), gain + int32(found)

            return memory.repeat(self.spare(other), one_more, gain)

        self._freed.cut()
        self._freed.push(bus)
        memory.entries(reach, bus, disconnect)
        self.placed[bus] += change
        self.count[bus] = 0
        return self._freed.scan(reconnect, change - lost)

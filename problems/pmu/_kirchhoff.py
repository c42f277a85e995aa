"""The zero-injection rule, applied incrementally in a compiled loop.

A *law* is Kirchhoff's current law at a zero-injection bus. It deduces one unobserved bus among that
bus and its neighbours. The state is a *proof* of observability: the bus that each law deduces. When
buses lose their direct measurement, the deductions that depend on them are withdrawn, and the rule
runs again on those buses alone. A contingency is tested in the same way, and then undone.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxpso.extend import int32
from jaxpso.problems.pmu._memory import NONE, Cells, Memory, Stack, pick
from jaxpso.problems.pmu._sites import Lists, Sites, Survive, capacity, padded


class Network(NamedTuple):
    """`Sites.reach` and `Sites.laws`, padded."""

    reach: Lists
    laws: Lists

    @classmethod
    def of(cls, sites: Sites) -> "Network":
        size = capacity(len(sites.reach.items))
        return cls(
            *(Lists(start, padded(items, size)) for start, items in (sites.reach, sites.laws))
        )


class Observer:
    """Keeps the proof for the PMUs in `placed`. Report changes with `measure`, then `prove`."""

    def __init__(
        self, memory: Memory, network: Network, survive: Survive | None, placed: Cells
    ) -> None:
        self.memory, self.survive, self.placed = memory, survive, placed
        self.reach, self.laws = network
        self.size = size = placed.size
        self.sightings = memory.allocate(size)  # A x
        self.failed = memory.allocate(size)  # 2 if unobserved, 1 if only in a contingency
        self.last_failed = memory.allocate(1)  # the last bus that failed
        self.work = memory.allocate(1)  # buses examined so far
        self._deduces = memory.allocate(size)  # by law: 1 + the bus that it is used for, or 0
        self._unknowns = memory.allocate(size)  # by law: how many of its buses are unknown
        self._sum = memory.allocate(size)  # by law: their indices, xor-ed
        self._is_unknown, self._unknown_buses = memory.allocate(size), Stack(memory, size)
        self._ready = Stack(memory, 2 * size)
        self._undo_log = Stack(memory, 4 * size)  # pairs of a law and its earlier use
        self._is_at_risk, self._at_risk = memory.allocate(size), Stack(memory, size)

    def measure(self, pmu: Array, change: Any, when: Any = None) -> None:
        """Record that a PMU was added (+1) or removed (-1)."""

        def count(bus: Array) -> None:
            self.sightings[bus] += change

        self.memory.each(self.reach, pmu, count, when=when)

    def recheck(self, bus: Array) -> None:
        """Have `prove` look at a bus that may have lost a measurement."""
        sightings = self.sightings[bus]
        self._mark_unknown(bus, sightings == 0)
        if self.survive:
            self._note_risk(bus, sightings <= 1)

    def start(self) -> None:
        """Record all placed PMUs, and recheck every bus."""
        self.memory.count(0, self.size, lambda bus: self.measure(bus, 1, self.placed[bus] > 0))
        self.memory.count(0, self.size, self.recheck)

    def _mark_unknown(self, bus: Array, when: Array) -> None:
        already = self._is_unknown[bus]
        self._is_unknown[bus] = already | int32(when)
        self._unknown_buses.push(bus, when & (already == 0))

    def _note_risk(self, bus: Array, when: Array) -> None:
        already = self._is_at_risk[bus]
        self._is_at_risk[bus] = already | int32(when)
        self._at_risk.push(bus, when & (already == 0))

    def _deduce_again(self, cut: tuple[Array, Array] | None, mark: Any) -> Array:
        """Deduce the unknown buses again, with the line `cut` out. Returns whether all follow."""
        memory = self.memory

        def laws_of(bus: Array, body: Any, when: Any = None) -> None:
            def visit(law: Array) -> None:
                if cut is None:
                    body(law)
                    return
                a, b = cut
                severed = ((bus == a) & (law == b)) | ((bus == b) & (law == a))
                memory.when(~severed, lambda: body(law))

            memory.each(self.laws, bus, visit, when=when)

        def withdraw(bus: Array) -> None:
            def reopen(law: Array) -> None:
                used = self._deduces[law]
                self._deduces[law] = 0
                self._undo_log.push(law)
                self._undo_log.push(used)
                self._ready.push(law)
                dependent = pick(used > 0, used - 1, bus)
                self._mark_unknown(dependent, self.sightings[dependent] == 0)

            def enter(law: Array) -> None:
                unknowns = self._unknowns[law]
                self._unknowns[law] = unknowns + 1
                self._sum[law] = pick(unknowns == 0, 0, self._sum[law]) ^ bus
                memory.when(unknowns == 0, lambda: reopen(law))

            laws_of(bus, enter)

        def deduce(law: Array) -> None:
            bus = self._sum[law]

            def leave(other: Array) -> None:
                unknowns = self._unknowns[other] - 1
                self._unknowns[other] = unknowns
                self._sum[other] ^= bus
                self._ready.push(other, unknowns == 1)

            def observe() -> None:
                self._deduces[law] = bus + 1
                self._is_unknown[bus] = 0
                laws_of(bus, leave)

            memory.when(self._unknowns[law] == 1, observe)

        def conclude(bus: Array, proven: Array) -> Array:
            def clear(law: Array) -> None:
                self._unknowns[law] = 0

            def fail() -> Any:
                self._is_unknown[bus] = 0
                self.failed[bus] = mark
                self.last_failed[0] = bus
                memory.each(self.laws, bus, clear)
                return np.False_

            return memory.when(self._is_unknown[bus] > 0, fail, proven)

        self._unknown_buses.drain(withdraw)
        self._ready.drain(deduce)
        proven = self._unknown_buses.scan(conclude, np.True_)
        self.work[0] += self._unknown_buses.size()
        self._unknown_buses.cut()
        self._ready.cut()
        return proven

    def _undo(self, size: Any) -> None:
        """Restore the proof to where the undo log had this size."""
        undo_log = self._undo_log

        def restore(end: Array) -> tuple[Array, Array]:
            self._deduces[undo_log.items[end - 2]] = undo_log.items[end - 1]
            return end - 2 > size, end - 2

        end = undo_log.size()
        undo_log.cut(self.memory.repeat(end > size, restore, end))

    def _spread_risk(self) -> None:
        """Mark every bus whose contingency could now break what was rechecked.

        Buses that fail together are linked by laws, and none has two measurements. So a walk over
        unmeasured buses from a rechecked one reaches a bus that the contingency affects.
        """
        memory = self.memory

        def members(law: Array) -> None:
            memory.each(self.reach, law, lambda bus: self._note_risk(bus, self.sightings[bus] <= 1))

        self._at_risk.drain(
            lambda bus: memory.each(self.laws, bus, members, when=self.sightings[bus] == 0)
        )

    def _apply_contingency(self, bus: Array) -> tuple[Array, Array] | None:
        """Take away the one PMU or line that `bus` depends on. Returns that line."""
        measured = self.sightings[bus] > 0

        def search(other: Array, found: Array) -> Array:
            gives = (measured & (self.placed[other] > 0)) | (
                ~measured & (self._deduces[other] == bus + 1)
            )
            return pick(gives, other, found)

        source = self.memory.each(self.reach, bus, search, NONE)
        if self.survive == "line-outage":
            depends = (source != NONE) & (source != bus)
            self._mark_unknown(bus, depends)
            return bus, source
        self.memory.each(
            self.reach,
            pick(measured, source, 0),
            lambda other: self._mark_unknown(other, self.sightings[other] == 1),
            when=measured,
        )
        return None

    def prove(self, *, thorough: bool = False) -> Array:
        """Whether the rechecked buses are observed, in every contingency too.

        If not, the proof stays as it was. `thorough` goes on after a failure, to mark them all.
        """
        memory = self.memory
        if not self.survive:
            proven = self._deduce_again(None, 1)
        else:
            self._spread_risk()

            def attempt(carry: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
                index, proven = carry  # at NONE, the intact grid
                kept = self._undo_log.size()
                cut = (NONE, NONE) if self.survive == "line-outage" else None
                cut = memory.when(
                    index != NONE, lambda: self._apply_contingency(self._at_risk.items[index]), cut
                )
                proven &= self._deduce_again(cut, pick(index == NONE, 2, 1))
                self._undo(pick(index == NONE, self._undo_log.size(), kept))
                return (proven | thorough) & (index + 1 < self._at_risk.size()), (index + 1, proven)

            def unmark(bus: Array) -> None:
                self._is_at_risk[bus] = 0

            _, proven = memory.repeat(True, attempt, (NONE, np.True_))
            self._at_risk.scan(unmark)
            self.work[0] += self._at_risk.size()
            self._at_risk.cut()
        if not thorough:
            self._undo(pick(proven, self._undo_log.size(), 0))
        self._undo_log.cut()
        return proven


def failures(network: Network, survive: Survive | None, placed: Array) -> Array:
    """(N,) each bus's share of the violation: 0 if it is observed as required."""
    memory = Memory()
    observer = Observer(memory, network, survive, memory.allocate(placed))
    observer.start()
    observer.prove(thorough=True)
    return observer.failed.values()

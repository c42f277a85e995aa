"""Repair, local search and merge for PMUs that have a limited number of channels.

The covering rows still choose the moves. The `Wiring` tells which buses are left without a channel.
"""

import numpy as np
from jax import Array

from jaxpso.extend import int32
from jaxpso.problems.pmu._coverage import Links, Wiring
from jaxpso.problems.pmu._memory import NONE
from jaxpso.problems.pmu._moves import Cover, Placement


class WiredPlacement(Placement):
    def __init__(self, cover: Cover, links: Links, x: Array) -> None:
        super().__init__(cover, None, None, x)
        self.reach, self.wiring = links.reach, Wiring(self.memory, links)
        self._noted = self.memory.allocate(len(x))

    def _start_from(self, only: Array | None = None) -> None:
        super()._start_from(only)
        self.wiring.install(self.placed)

    def _list_maybe_redundant(self, row: Array, has_slack: Array) -> None:
        """List every PMU of the row, since slack does not show which channels are needed."""

        def note(other: Array) -> None:
            new = (self.placed[other] > 0) & (self._noted[other] != self.wiring.work[0])
            self._noted[other] = self.wiring.work[0]
            self.maybe_redundant.push(other, new)

        self.memory.each(self.cover.buses_of, row, note)

    def _follow(self, bus: Array, gain: Array) -> Array:
        """Bring the wiring up to date at `bus`, and add the buses that this gains to `gain`."""
        stale = self.wiring.placed[bus] != self.placed[bus]
        return self.memory.when(stale, lambda: gain + self.wiring.toggle(bus), gain)

    def _follow_log(self) -> Array:
        return self._replay(lambda bus, _, gain: self._follow(bus, gain), int32(0))

    def _connect(self, bus: Array, barred: Array | np.int32, seed: Array) -> Array:
        """Add PMUs until `bus` is observed. Returns whether that could be done."""
        memory, wiring, reach = self.memory, self.wiring, self.reach

        def unobserved() -> Array:
            return (self.placed[bus] == 0) & wiring.spare(bus)

        def nearest(other: Array, site: Array) -> Array:
            wanted = (site == NONE) & (self.placed[other] == 0)
            return memory.when(wanted, lambda: self._choose(reach, other, barred, seed), site)

        def add(site: Array) -> None:
            self._add(site)
            wiring.toggle(site)

        def add_one(_: Array) -> tuple[Array, Array]:
            # This search fails, but lists the buses that could give up their channel to `bus`.
            wiring.augment(bus)
            site = wiring.reached.scan(nearest, NONE)
            memory.when(site != NONE, lambda: add(site))
            return (site != NONE) & unobserved(), site != NONE

        return memory.repeat(unobserved(), add_one, np.True_)

    def repaired(self, seed: Array) -> Array:
        def connect(bus: Array) -> None:
            self._connect(bus, NONE, seed)

        self._start_from()
        self.memory.count(0, self.placed.size, connect)
        return self.placed.values()

    def _drop(self, bus: Array) -> None:
        def attempt(first: Array) -> tuple[Array, np.bool_]:
            return (self.wiring.toggle(bus) < 0) & first, np.False_

        self.memory.repeat(True, attempt, np.True_)  # a second toggle puts a needed PMU back
        self.memory.when(self.wiring.placed[bus] == 0, lambda: self._remove(bus))

    def _move(self, bus: Array, seed: Array, threshold: tuple[Array, Array], real: Array) -> None:
        def undo() -> None:
            self._replay(self._undo)
            self._follow_log()

        self.log.cut()
        self._remove(bus)
        self.wiring.toggle(bus)
        observed = self.memory.each(
            self.reach, bus, lambda near, so_far: so_far & self._connect(near, bus, seed), np.True_
        )
        self.memory.when(~(observed & self._is_accepted(threshold)), undo)

    def _adopt(self) -> None:
        def attempt(sign: Array) -> tuple[Array, Array]:
            self._switch(sign)
            return (self._follow_log() < 0) & (sign > 0), -sign

        self.memory.repeat(True, attempt, int32(1))

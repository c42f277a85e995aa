"""Checking a placement with NumPy and Python sets. It shares no code with the search."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from jaxpso import Check
from jaxpso.problems.pmu._sites import Sites

Contingency = tuple[int, ...]  # nothing, the bus of a lost PMU, or the two ends of a line
_NAMED = 200  # buses in one sentence


class Checker:
    """Says which buses a placement leaves unobserved, intact and in each contingency."""

    def __init__(self, sites: Sites) -> None:
        self.sites, self.grid = sites, sites.grid
        self.group = [{bus} for bus in range(self.grid.n_buses)]  # each bus and its neighbours
        for first, second in self.grid.edges.pairs.tolist():
            self.group[first].add(second)
            self.group[second].add(first)
        self.passive = set(np.flatnonzero(sites.zero_injection).tolist())

    @cached_property
    def _sight_lines(self) -> tuple[np.ndarray, np.ndarray]:
        """Each pair of a bus and one that a PMU there measures."""
        (first, second), own = self.grid.edges.pairs.T, np.arange(self.grid.n_buses)
        return np.r_[own, first, second], np.r_[own, second, first]

    def sightings(self, placed: np.ndarray) -> np.ndarray:
        """A x: how many PMUs measure each bus directly."""
        at, measured = self._sight_lines
        return np.bincount(measured[placed[at]], minlength=len(placed))

    def around(self, bus: int, contingency: Contingency = ()) -> set[int]:
        """`bus` and the buses that lines in service join it to."""
        if len(contingency) == 2 and bus in contingency:
            return self.group[bus] - set(contingency) | {bus}
        return self.group[bus]

    def undeduced(self, unknown: Iterable[int], contingency: Contingency = ()) -> set[int]:
        """What Kirchhoff's current law leaves of the `unknown` buses, all others being observed.

        If exactly one of a zero-injection bus and its neighbours is unknown, it follows; repeat.
        """
        left = set(unknown)
        waiting = {law for bus in left for law in self.group[bus] & self.passive}
        while waiting:
            missing = self.around(waiting.pop(), contingency) & left
            if len(missing) == 1:
                left -= missing
                waiting |= self.group[missing.pop()] & self.passive
        return left

    def linked(self, start: Iterable[int], among: set[int]) -> set[int]:
        """`start`, and the buses of `among` that a chain of current laws ties to it."""
        found = set(start)
        waiting, used = list(found), set[int]()
        while waiting:
            for law in (self.group[waiting.pop()] & self.passive) - used:
                used.add(law)
                new = (self.group[law] & among) - found
                found |= new
                waiting += new
        return found

    def failures(self, placed: np.ndarray) -> Iterator[tuple[Contingency, set[int]]]:
        """The unobserved buses, then those that each contingency would add to them."""
        return self._failures(placed, self.sightings(placed))

    def _failures(
        self, placed: np.ndarray, sightings: np.ndarray
    ) -> Iterator[tuple[Contingency, set[int]]]:
        unseen = set((sightings == 0).nonzero()[0].tolist())
        if unobserved := self.undeduced(unseen) if self.passive else unseen:
            yield (), unobserved
        if not self.sites.survive:
            return
        for contingency, exposed in self._contingencies(placed, sightings.tolist()):
            if lost := self.undeduced(self.linked(exposed, unseen), contingency) - unobserved:
                yield contingency, lost

    def _contingencies(
        self, placed: np.ndarray, sightings: list[int]
    ) -> Iterator[tuple[Contingency, list[int]]]:
        """Each contingency, with the buses at it that no PMU measures directly afterwards."""
        if self.sites.survive == "pmu-loss":
            for pmu in np.flatnonzero(placed).tolist():
                yield (pmu,), [bus for bus in self.group[pmu] if sightings[bus] == 1]
        elif self.sites.survive == "line-outage":
            has_pmu = placed.tolist()
            for a, b in self.grid.edges.pairs.tolist():
                yield (
                    (a, b),
                    [bus for bus, far in ((a, b), (b, a)) if sightings[bus] == has_pmu[far]],
                )

    def named(self, buses: Iterable[int]) -> str:
        """Such as "bus 4" or "buses 4, 7"."""
        names = [str(name) for name in self.grid.names_of(sorted(buses))]
        rest = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
        return f"{'bus' if len(names) == 1 else 'buses'} {', '.join(names[:_NAMED])}{rest}"

    def sentence(self, contingency: Contingency, buses: set[int]) -> str:
        text = f"{self.named(buses)} {'is' if len(buses) == 1 else 'are'} not observed"
        if len(contingency) == 1:
            return f"{text} if the PMU at {self.named(contingency)} is lost"
        if contingency:
            return "{} if line {}-{} is out".format(text, *self.grid.names_of(contingency))
        return text

    def check(self, placed: np.ndarray) -> Check:
        sites, broken, sightings = self.sites, [], self.sightings(placed)
        unobserved, fragile = set[int](), set[int]()
        if misplaced := (placed & sites.forbidden).nonzero()[0].tolist():
            broken.append(f"no PMU may be placed at {self.named(misplaced)}")
        for contingency, buses in self._failures(placed, sightings):
            broken.append(self.sentence(contingency, buses))
            (fragile if contingency else unobserved).update(buses)
        return Check(
            # Rounded, so that 0.1 + 0.2 ties with 0.3 and the redundancy decides.
            cost=float(f"{math.fsum(sites.cost[placed].tolist()):.15g}"),
            broken=tuple(broken),
            violation=float(
                len(misplaced) + len(fragile) + len(unobserved) * (2 if sites.survive else 1)
            ),
            tiebreak=-float(sightings.sum()),
        )

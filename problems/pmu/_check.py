"""Checking a placement with NumPy and Python sets. It shares no code with the search."""

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from jaxpso import Check, InputError
from jaxpso.problems.pmu._sites import Sites

Contingency = tuple[int, ...]  # nothing, the bus of a lost PMU, or the two ends of a line
_NAMED = 200  # buses in one sentence


class Checker:
    """Says which buses a placement leaves unobserved, intact and in each contingency."""

    _fixed: np.ndarray | None = None  # the sight lines in use, if the user has chosen them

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

    def fix_wiring(self, measures: Mapping[Any, Iterable[object]]) -> None:
        """Have each PMU measure just these neighbours, all by name."""
        grid, (at, measured) = self.grid, self._sight_lines
        self._fixed = at == measured
        for pmu, names in zip(grid.index_of(measures).tolist(), measures.values(), strict=True):
            buses = grid.index_of(names).tolist()
            if far := set(buses) - self.group[pmu]:
                raise InputError(f"{self.named([pmu])} has no line to {self.named(far)} to measure")
            self._fixed |= (at == pmu) & np.isin(measured, buses)

    def wiring(self, placed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a PMU and a bus that it measures, for the (stages, N) PMUs in place by stage.

        With few channels, buses are matched to them, and earlier channels are cheaper. The sets of
        channels that can be matched form a matroid, so this one choice is the best at every stage.
        """
        (at, measured), size = self._sight_lines, placed.shape[1]
        used = placed[-1, at] if self._fixed is None else placed[-1, at] & self._fixed
        at, measured, channels = at[used], measured[used], self.sites.channels
        if not channels or self._fixed is not None:
            return at, measured
        from scipy.sparse import csgraph  # slow to import, and only needed here

        # Each sight line may use any of its PMU's channels, or channel 0 for the PMU's own bus.
        copies = np.where(at == measured, 1, self.sites.redundancy[at] - 1)
        line = np.repeat(np.arange(len(at)), copies)
        number = np.arange(len(line)) - (copies.cumsum() - copies)[line] + (at != measured)[line]
        owner = np.repeat(np.arange(size), self.sites.redundancy)
        channel = np.searchsorted(owner, at)[line] + number
        wait = 1 + (~placed).sum(axis=0)[at[line]]
        offers = sparse.csr_array((wait, (measured[line], channel)), (size, len(owner)))
        unobserved = (1 + len(placed)) * sparse.eye_array(size)
        _, matched = csgraph.min_weight_full_bipartite_matching(sparse.hstack([offers, unobserved]))
        needed = np.append(owner, np.full(size, -1))[matched[measured]] == at
        # Channels that are left over measure further lines, for redundancy.
        order = np.lexsort((measured, ~needed, at != measured, at))
        kept = order[np.arange(len(at)) - np.searchsorted(at[order], at[order]) <= channels]
        return at[kept], measured[kept]

    def sightings(self, placed: np.ndarray) -> np.ndarray:
        """A x: how many PMUs measure each bus directly."""
        return self.sightings_by_stage(placed[None])[0]

    def sightings_by_stage(self, stages: np.ndarray) -> np.ndarray:
        at, measured = self.wiring(stages)
        return np.array([np.bincount(measured[row[at]], minlength=len(row)) for row in stages])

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
        if channels := self.sites.channels:
            return f"{text} with {channels} channel{'s' * (channels > 1)} to a PMU"
        if len(contingency) == 1:
            return f"{text} if the PMU at {self.named(contingency)} is lost"
        if contingency:
            return "{} if line {}-{} is out".format(text, *self.grid.names_of(contingency))
        return text

    def spent(self, placed: np.ndarray) -> float:
        """Rounded, so that 0.1 + 0.2 ties with 0.3."""
        return float(f"{math.fsum(self.sites.cost[placed].tolist()):.15g}")

    def scores(self, placed: np.ndarray) -> np.ndarray | None:
        """The violation, cost and tiebreak that `check` gives each of (count, N) placements.

        Checking thousands of runs one by one would take a large share of their time. This covers
        the plain model with whole costs, whose sums are exact, and returns None for any other.
        """
        sites, (at, measured) = self.sites, self._sight_lines
        special = self.passive or sites.survive or sites.channels or sites.budgets
        if special or self._fixed is not None or (sites.cost % 1).any() or sites.cost.sum() > 1e15:
            return None
        sees = sparse.csr_array((np.ones(len(at), np.int32), (measured, at)))
        sightings = sees @ placed.T
        violation = (sightings == 0).sum(axis=0) + (placed & sites.forbidden).sum(axis=1)
        cost = np.einsum("pb,b->p", placed, sites.cost)
        return np.column_stack([violation, cost, -sightings.sum(axis=0)])

    def check(self, stages: np.ndarray) -> Check:
        """Score the (stages, N) PMUs in place at each stage."""
        sites, broken, placed = self.sites, [], stages[-1]
        by_stage, crowded = self.sightings_by_stage(stages), []
        if misplaced := (placed & sites.forbidden).nonzero()[0].tolist():
            broken.append(f"no PMU may be placed at {self.named(misplaced)}")
        if self._fixed is not None:
            measured = np.bincount(self.wiring(stages)[0], minlength=len(placed))
            if crowded := (measured > sites.redundancy).nonzero()[0].tolist():
                broken.append(f"more lines than channels are measured at {self.named(crowded)}")
        violation = float(len(misplaced) + len(crowded))
        if sites.budgets:
            for stage, bought in enumerate(np.diff(stages, axis=0, prepend=False)):
                if (spent := self.spent(bought)) > (budget := sites.budgets[stage]):
                    what = f"stage {stage + 1}" if len(stages) > 1 else "the placement"
                    broken.append(f"{what} costs {spent:,.15g}, over its budget of {budget:,.15g}")
                    violation += spent - budget
            cost = float(sites.stage_weights @ (by_stage == 0).sum(axis=1))
            return Check(cost, tuple(broken), violation, tiebreak=self.spent(placed))
        sightings, unobserved, fragile = by_stage[-1], set[int](), set[int]()
        for contingency, buses in self._failures(placed, sightings):
            broken.append(self.sentence(contingency, buses))
            (fragile if contingency else unobserved).update(buses)
        violation += len(fragile) + len(unobserved) * (2 if sites.survive else 1)
        return Check(self.spent(placed), tuple(broken), violation, -float(sightings.sum()))

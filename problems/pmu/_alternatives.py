"""Listing other placements that cost as much as the best, for a planner to choose from."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from jaxpso import Check
from jaxpso.problems.pmu._check import Checker
from jaxpso.problems.pmu._reduction import covering_rows
from jaxpso.problems.pmu._rows import Matrix

_THOROUGH_BUSES = 400  # on a larger grid, moving one PMU finds enough, and checks are slow
_MOST_STEPS = 300_000  # rows looked at, in all
_MOST_COMPARED = 1001  # of the runs' placements under a budget

Buses = tuple[int, ...]
Exchange = tuple[Buses, Buses]  # the buses that lose a PMU, and those that gain one


def _as_dicts(matrix: Matrix) -> list[dict[int, int]]:
    entries = list(zip(matrix.indices.tolist(), matrix.data.tolist(), strict=True))
    return [dict(entries[start:end]) for start, end in itertools.pairwise(matrix.indptr.tolist())]


class _Exchanges:
    """Finds moves of one PMU, or of two nearby ones, that keep the cost and satisfy the rows."""

    def __init__(self, checker: Checker, thorough: bool) -> None:
        self.sites, self.thorough, self.steps = checker.sites, thorough, 0
        self.matrix = covering_rows(self.sites) if thorough else covering_rows(self.sites, 4)
        self.buses_of, self.rows_of = _as_dicts(self.matrix), _as_dicts(self.matrix.T.tocsr())

    def of(self, placed: np.ndarray) -> Iterator[Exchange]:
        slack = (self.matrix @ placed.astype(np.int32) - 2).tolist()
        vacant, movable = ~placed & ~self.sites.forbidden, placed & ~self.sites.existing
        singles = [(bus,) for bus in np.flatnonzero(movable).tolist()]
        pairs = (
            (bus, other)
            for (bus,) in singles * self.thorough
            for other in self._near(self._near({bus}))
            if other > bus and movable[other]
        )
        for out in itertools.chain(singles, pairs):
            if self.steps >= _MOST_STEPS:
                return
            lost: dict[int, int] = {}
            for row, weight in (item for pmu in out for item in self.rows_of[pmu].items()):
                lost[row] = lost.get(row, 0) + weight
            short = {row: n - slack[row] for row, n in lost.items() if n > slack[row]}
            for new in self._refills(short, vacant, len(out)):
                spent, saved = (math.fsum(self.sites.cost[list(buses)]) for buses in (new, out))
                if math.isclose(spent, saved, rel_tol=1e-12):
                    yield out, tuple(sorted(new))

    def _refills(self, short: dict[int, int], vacant: np.ndarray, most: int) -> Iterator[Buses]:
        """Sets of at most `most` vacant buses that make up what each row is short of."""
        if not short:
            yield ()
        for bus in self.buses_of[next(iter(short))] if short and most else ():
            if vacant[bus] and self.steps < _MOST_STEPS:
                self.steps += len(short)
                gives = self.rows_of[bus]
                left = {r: n - gives.get(r, 0) for r, n in short.items() if n > gives.get(r, 0)}
                rests = self._refills(left, vacant, most - 1)
                yield from ((bus, *rest) for rest in rests if bus not in rest)

    def _near(self, buses: set[int]) -> set[int]:
        rows = {row for bus in buses for row in self.rows_of[bus]}
        return {bus for row in rows for bus in self.buses_of[row]}


def equally_cheap(checker: Checker, placements: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` feasible placements that cost as much as the first of `placements`."""
    best, sites = placements[0], checker.sites
    if not (count and (verdict := checker.check(best[None])).feasible):
        return placements[:0].astype(np.int8)
    redundancy, thorough = sites.redundancy, len(best) <= _THOROUGH_BUSES
    exchanges, order = _Exchanges(checker, thorough), itertools.count()
    # Highest SORI first, then the nearest. An exchange is stored with its placement, not applied.
    queue: list[tuple[int, int, int, np.ndarray, Exchange]] = []

    def offer(start: np.ndarray, moves: Iterator[Exchange]) -> None:
        sori, distance = int(redundancy[start].sum()), int((start != best).sum())
        for out, new in moves:
            after = sori + int(redundancy[list(new)].sum() - redundancy[list(out)].sum())
            if after <= -verdict.tiebreak:  # with zero injection, the rest nearly all fail
                heapq.heappush(
                    queue, (-after, distance + 2 * len(out), next(order), start, (out, new))
                )

    offer(best, exchanges.of(best))
    for placed in placements[1:]:
        if math.isclose(math.fsum(sites.cost[placed]), verdict.cost, rel_tol=1e-12):
            offer(placed, iter([((), ())]))
    found: list[np.ndarray] = []
    seen, failed = {best.tobytes()}, set[Exchange]()
    while queue and len(found) < count and len(failed) < count * (40 if thorough else 2):
        *_, start, (out, new) = heapq.heappop(queue)
        placed = start.copy()
        placed[list(out)], placed[list(new)] = False, True
        if (out and (out, new) in failed) or placed.tobytes() in seen:
            continue
        seen.add(placed.tobytes())
        if (placed & sites.forbidden).any() or next(checker.failures(placed), None):
            failed.add((out, new))
        else:
            found.append(placed)
            offer(placed, exchanges.of(placed))
    found.sort(key=lambda placed: (-redundancy[placed].sum(), (placed != best).sum()))
    return np.array(found, np.int8).reshape(-1, len(best))


def equally_good(check: Callable[[np.ndarray], Check], positions: np.ndarray) -> np.ndarray:
    """The other distinct `positions` that score exactly as the first does."""
    verdict, distinct = check(positions[0]), {x.tobytes(): x for x in positions.astype(np.int8)}
    others = list(distinct.values())[1:_MOST_COMPARED]
    equal = [x for x in others if verdict.feasible and check(x) == verdict]
    return np.array(equal, np.int8).reshape(-1, *positions.shape[1:])

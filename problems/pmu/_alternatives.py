"""Other placements of the same cost, for a planner with reasons that the model does not know."""

import heapq
import itertools
import math
from collections.abc import Iterator

import numpy as np

from jaxpso.problems.pmu._check import Judge
from jaxpso.problems.pmu._reduction import covering_rows

_CHECKS_PER_ANSWER = 10
_MOST_STEPS = 100_000  # of trying exchanges, in all

Exchange = tuple[tuple[int, ...], tuple[int, ...]]  # the buses that lose a PMU, and that gain one


class _Exchanges:
    """Finds the moves of one PMU, or two that are near, which keep the cost and the rows."""

    def __init__(self, judge: Judge) -> None:
        self.sites, self.steps = judge.sites, 0
        self.matrix = covering_rows(self.sites)
        self.buses_of, self.rows_of = (
            [dict(zip(m.indices[a:b].tolist(), m.data[a:b].tolist(), strict=True))
             for a, b in itertools.pairwise(m.indptr)]
            for m in (self.matrix, self.matrix.T.tocsr())
        )  # fmt: skip

    def of(self, placed: np.ndarray, pairs: bool) -> Iterator[Exchange]:
        slack = (self.matrix @ placed.astype(np.int32) - 2).tolist()
        vacant, movable = ~placed & ~self.sites.forbidden, placed & ~self.sites.existing

        def refill(
            out: tuple[int, ...], new: tuple[int, ...], short: dict[int, int]
        ) -> Iterator[Exchange]:
            self.steps += 1
            if not short:
                spent, saved = (math.fsum(self.sites.cost[list(buses)]) for buses in (new, out))
                if math.isclose(spent, saved, rel_tol=1e-12):
                    yield out, new
            elif len(new) < len(out) and self.steps < _MOST_STEPS:
                for bus in self.buses_of[next(iter(short))]:
                    if vacant[bus] and bus not in new:
                        gives = self.rows_of[bus]
                        left = {
                            r: n - gives.get(r, 0) for r, n in short.items() if n > gives.get(r, 0)
                        }
                        yield from refill(out, (*new, bus), left)

        for bus in np.flatnonzero(movable).tolist():
            near = self._near(self._near({bus})) if pairs else set()
            for out in [
                (bus,),
                *((bus, other) for other in near if other > bus and movable[other]),
            ]:
                if self.steps >= _MOST_STEPS:
                    return
                lost: dict[int, int] = {}
                for row, weight in (item for pmu in out for item in self.rows_of[pmu].items()):
                    lost[row] = lost.get(row, 0) + weight
                yield from refill(
                    out, (), {r: n - slack[r] for r, n in lost.items() if n > slack[r]}
                )

    def _near(self, buses: set[int]) -> set[int]:
        rows = {row for bus in buses for row in self.rows_of[bus]}
        self.steps += len(rows) // 8
        return {bus for row in rows for bus in self.buses_of[row]}


def equally_cheap(judge: Judge, placements: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` feasible placements that cost as much as the first of `placements`."""
    best, redundancy = judge.check(placements[0]), judge.sites.reach.sizes
    found: list[tuple[float, int, np.ndarray]] = []
    if not (count and best.feasible):
        return placements[:0].astype(np.int8)
    # Best first by SORI. An entry is a placement and an exchange, so as not to store each in full.
    queue = [(-int(redundancy @ x), i, x, ((), ())) for i, x in enumerate(placements)]
    queue[0] = (-(2**62), *queue[0][1:])
    heapq.heapify(queue)
    exchanges, order, seen = _Exchanges(judge), itertools.count(len(queue)), set[bytes]()
    while (
        queue and len(found) <= count and len(seen) <= _CHECKS_PER_ANSWER * count + len(placements)
    ):
        _, _, start, (out, new) = heapq.heappop(queue)
        placed = start.copy()
        placed[list(out)], placed[list(new)] = False, True
        if (key := np.packbits(placed).tobytes()) in seen:
            continue
        seen.add(key)
        verdict = judge.check(placed)
        if not verdict.feasible or not math.isclose(verdict.cost, best.cost, rel_tol=1e-12):
            continue
        found.append((verdict.tiebreak, int((placed != placements[0]).sum()), placed))
        for out, new in exchanges.of(placed, pairs=placed.sum() <= 100):
            gain = int(redundancy[list(new)].sum() - redundancy[list(out)].sum())
            heapq.heappush(queue, (int(verdict.tiebreak) - gain, next(order), placed, (out, new)))
    others = [placed for *_, placed in sorted(found[1:], key=lambda item: item[:2])]
    return np.array(others, np.int8).reshape(-1, placements.shape[1])

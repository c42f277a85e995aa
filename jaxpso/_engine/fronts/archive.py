"""The archive of non-dominated feasible positions. It is kept on the host, in NumPy."""

import moocore
import numpy as np
from scipy.spatial import KDTree

_DROPPED_AT_ONCE = 0.3  # of the points, at most, in one pass of thinning


def scaled(cost: np.ndarray) -> np.ndarray:
    """Scale each objective to run from 0 at its best to 1 at its worst."""
    extent = np.ptp(cost, axis=0)
    return (cost - cost.min(axis=0)) / np.where(extent > 0, extent, 1)


def thinned(cost: np.ndarray, count: int) -> np.ndarray:
    """The indices of `count` evenly spread points, with the best of each objective among them.

    Of the closest pairs, it drops the point that is nearer to a third, as SPEA2 does.
    """
    kept, points = np.arange(len(cost)), scaled(cost)
    ends = np.unique(points.argmin(axis=0))[:count]
    while (excess := len(kept) - count) > 0:
        distance, nearest = KDTree(points[kept]).query(points[kept], k=3)
        order = np.lexsort((distance[:, 2], distance[:, 1]))
        order = order[~np.isin(kept[order], ends)]
        dropped: set[int] = set()
        crowded = order[: min(excess, max(1, int(_DROPPED_AT_ONCE * len(kept))))]
        for point, neighbours in zip(crowded.tolist(), nearest[crowded].tolist(), strict=True):
            if dropped.isdisjoint(neighbours[:2]):  # if its nearest neighbour is gone, it may stay
                dropped.add(point)
        kept = np.delete(kept, list(dropped))
    return kept


class Archive:
    """Positions with their costs. At more than twice `size` points, it is thinned to `size`.

    Attributes:
        x: (points, bits) bool.
        cost: (points, objectives).
        tries: (points,) how often each has been a parent.
        least_violation: the least of all the positions offered so far.
    """

    def __init__(self, bits: int, objectives: int, size: int) -> None:
        self.x, self.cost = np.zeros((0, bits), bool), np.zeros((0, objectives))
        self.tries, self.least_violation, self._size = np.zeros(0), np.inf, size

    def __len__(self) -> int:
        return len(self.x)

    def add(self, x: np.ndarray, values: np.ndarray) -> None:
        """`values` has the violation and then the costs of each position."""
        self.least_violation = values[:, 0].min(initial=self.least_violation)
        new = np.flatnonzero(values[:, 0] == 0)
        if not len(new):
            return
        cost = np.concatenate([self.cost, values[new, 1:]])
        best = moocore.is_nondominated(cost)
        old, new = best[: len(self)], new[best[len(self) :]]
        self.x, self.cost = np.concatenate([self.x[old], x[new]]), cost[best]
        self.tries = np.concatenate([self.tries[old], np.zeros(len(new))])
        if len(self) > 2 * self._size:
            self._keep(thinned(self.cost, self._size))

    def _keep(self, rows: np.ndarray) -> None:
        self.x, self.cost, self.tries = self.x[rows], self.cost[rows], self.tries[rows]

    def finish(self, count: int) -> None:
        """Keep at most `count` distinct positions, in order of their costs."""
        if len(self):  # two batches may round one position's costs differently
            self._keep(np.unique(np.packbits(self.x, axis=1), axis=0, return_index=True)[1])
            self._keep(thinned(self.cost, count))
            self._keep(np.lexsort(self.cost.T[::-1]))

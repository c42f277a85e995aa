"""Statistics of runs. They use a tally of costs, so chunk sizes cannot change their rounding."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_Z_95 = 1.959963984540054
_SAME = 1e-9  # costs this close, relatively or absolutely, differ by rounding only


@dataclasses.dataclass(frozen=True)
class Tally:
    """How often each cost came up among the feasible runs."""

    cost: np.ndarray  # (distinct,), rising
    count: np.ndarray  # (distinct,)
    runs: int  # including the infeasible ones

    @classmethod
    def of(cls, cost: np.ndarray, feasible: np.ndarray) -> "Tally":
        distinct, count = np.unique(cost[feasible], return_counts=True)
        return cls(distinct, count, len(cost))

    @classmethod
    def pooled(cls, parts: Sequence["Tally"]) -> "Tally":
        cost, place = np.unique(np.concatenate([[], *(p.cost for p in parts)]), return_inverse=True)
        count = np.bincount(place, np.concatenate([[], *(p.count for p in parts)]), len(cost))
        return cls(cost, count.astype(np.int64), sum(part.runs for part in parts))

    @property
    def feasible(self) -> int:
        return int(self.count.sum())

    @property
    def mean(self) -> float:
        if len(self.cost) < 2:
            return float(self.cost[0]) if len(self.cost) else math.nan
        with np.errstate(invalid="ignore"):
            return float((self.cost * self.count).sum() / self.feasible)

    @property
    def deviation(self) -> float:
        if len(self.cost) < 2:
            return 0.0 if len(self.cost) else math.nan
        with np.errstate(invalid="ignore"):
            squares = ((self.cost - self.mean) ** 2 * self.count).sum()
        return math.sqrt(squares / (self.feasible - 1))

    def quantiles(self, shares: ArrayLike) -> np.ndarray:
        if not len(self.cost):
            return np.full(np.shape(shares), np.nan)
        return np.quantile(self.cost, shares, weights=self.count, method="inverted_cdf")  # type: ignore[call-overload]

    def at(self, cost: float) -> int:
        return int(self.count[np.isclose(self.cost, cost, rtol=_SAME, atol=_SAME)].sum())


def wilson(successes: int, trials: int) -> tuple[float, float]:
    """Wilson's 95 % interval for a share.

    >>> [round(end, 3) for end in wilson(48, 50)]
    [0.865, 0.989]
    """
    if not trials:
        return 0.0, 1.0
    square = _Z_95**2
    middle = (successes + square / 2) / (trials + square)
    half = _Z_95 * math.sqrt(successes * (1 - successes / trials) + square / 4) / (trials + square)
    return middle - half if successes else 0.0, middle + half if successes < trials else 1.0


def described(tally: Tally, best_of_case: float) -> dict[str, Any]:
    """Make one setting's row of the summary. Its costs cover only the feasible runs."""
    best, median, worst = tally.quantiles([0, 0.5, 1]).tolist()
    at_best = tally.at(best_of_case)
    low, high = wilson(at_best, tally.runs)
    return {
        "runs": tally.runs,
        "feasible_share": tally.feasible / max(tally.runs, 1),
        "best": best,
        "mean": tally.mean,
        "deviation": tally.deviation,
        "median": median,
        "worst": worst,
        "best_of_case": best_of_case,
        "at_best_share": at_best / max(tally.runs, 1),
        "at_best_low": low,
        "at_best_high": high,
    }


def levels(tallies: Sequence[Tally]) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct costs, and each tally's runs at each cost. Infeasible runs come last."""
    cost = np.unique(np.concatenate([tally.cost for tally in tallies]))
    cost = cost[np.r_[True, ~np.isclose(cost[1:], cost[:-1], _SAME, _SAME)][: len(cost)]]
    counts = np.zeros((len(tallies), len(cost) + 1))
    for row, tally in zip(counts, tallies, strict=True):
        level = np.searchsorted(cost, tally.cost, "right") - 1
        row[:-1] = np.bincount(level, tally.count, len(cost))
        row[-1] = tally.runs - tally.feasible
    return cost, counts


def rank_test(first: Tally, second: Tally) -> tuple[float, float]:
    """Return the chance that a run of `first` beats one of `second` (ties count half), and p.

    This is the two-sided Mann-Whitney test, in the normal approximation with corrections for ties
    and continuity. Infeasible runs tie for last. SciPy's test would need every run in memory.
    """
    a, b = levels([first, second])[1]
    pairs, total, tied = first.runs * second.runs, first.runs + second.runs, a + b
    wins = float((a * (second.runs - np.cumsum(b) + b / 2)).sum())
    variance = pairs / 12 * (total + 1 - (tied**3 - tied).sum() / (total * (total - 1)))
    if np.count_nonzero(tied) < 2 or variance <= 0:
        return 0.5, 1.0
    return wins / pairs, min(1.0, math.erfc((abs(wins - pairs / 2) - 0.5) / (2 * variance) ** 0.5))


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's adjustment for making all of these tests at once.

    >>> holm([0.01, 0.04, 0.03])
    [0.03, 0.06, 0.06]
    """
    order, adjusted = np.argsort(p_values, kind="stable"), np.empty(len(p_values))
    scaled = np.asarray(p_values)[order] * np.arange(len(order), 0, -1)
    adjusted[order] = np.minimum(np.maximum.accumulate(scaled), 1)
    return adjusted.tolist()

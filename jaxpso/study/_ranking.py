"""Ranking the settings of a study over all of its cases, as Demšar (2006) recommends."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpso.study._statistics import Tally, rank_test

_LEVEL = 0.05


class Ranking(NamedTuple):
    """The settings from the best mean rank to the worst, and Friedman's test of the ranks.

    Attributes:
        rows: each has the `name`, the `mean_rank`, and the `wins`, `ties` and `losses` against the
            reference. A case is won or lost if the rank test tells the two apart at the 5 % level.
        reference: the name of the setting that the others are compared with.
        cases: the number of cases.
        statistic, p: of Friedman's test of the ranks, with its correction for ties.
    """

    rows: list[dict[str, Any]]
    reference: str
    cases: int
    statistic: float
    p: float


def _ranks(tallies: Sequence[Tally]) -> np.ndarray:
    """Rank by the share of feasible runs, then by their mean cost. Ties share their mean rank."""
    share = np.array([tally.feasible / tally.runs for tally in tallies])
    mean = np.array([tally.mean if tally.feasible else math.inf for tally in tallies])
    cheaper = (mean[:, None] > mean) & ~np.isclose(mean[:, None], mean, 1e-9, 0)
    behind = (share[:, None] < share) | ((share[:, None] == share) & cheaper)
    return (len(tallies) + 1 + behind.sum(axis=1) - behind.sum(axis=0)) / 2


def friedman(ranks: np.ndarray) -> tuple[float, float]:
    """Return Friedman's statistic and its chi-squared p-value, for (cases, settings) ranks.

    >>> [round(value, 3) for value in friedman(np.array([[1, 2, 3]] * 4))]
    [8.0, 0.018]
    """
    from scipy.special import chdtrc

    settings = ranks.shape[1]
    centred = ranks - (settings + 1) / 2
    if not centred.any():
        return 0.0, 1.0
    statistic = float((settings - 1) * (centred.sum(axis=0) ** 2).sum() / (centred**2).sum())
    return statistic, float(chdtrc(settings - 1, statistic))


def ranking(cases: Sequence[Mapping[str, Tally]], reference: str | None) -> Ranking | None:
    """Rank the settings that all cases share. Return None without two cases and two settings."""
    names = [name for name in cases[0] if all(name in case for case in cases)]
    if len(cases) < 2 or len(names) < 2:
        return None
    ranks = np.array([_ranks([case[name] for name in names]) for case in cases])
    means = dict(zip(names, ranks.mean(axis=0).tolist(), strict=True))
    names.sort(key=means.__getitem__)
    reference, rows = reference if reference in names else names[0], []
    for name in names:
        tests = [rank_test(case[name], case[reference]) for case in cases]
        signs = [np.sign(chance - 0.5) if p < _LEVEL else 0 for chance, p in tests]
        counts = {"wins": signs.count(1), "ties": signs.count(0), "losses": signs.count(-1)}
        rows.append({"name": name, "mean_rank": means[name], **counts})
    return Ranking(rows, reference, len(cases), *friedman(ranks))

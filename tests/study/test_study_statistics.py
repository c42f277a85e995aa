import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxpso.study._statistics import Tally, described, holm, rank_test, wilson

# Infinity stands for an infeasible run.
costs = st.lists(st.sampled_from([-2.5, 0, 1, 4, 5, 1e6, np.inf]), min_size=1, max_size=40).map(
    lambda values: np.array(values, float)
)


def tally(cost):
    return Tally.of(np.where(np.isinf(cost), -99, cost), np.isfinite(cost))


@given(costs, costs)
def test_the_rank_test_is_scipys(a, b):
    wins, p = rank_test(tally(a), tally(b))
    expected = stats.mannwhitneyu(np.minimum(b, 1e9), np.minimum(a, 1e9), method="asymptotic")
    assert wins == pytest.approx(expected.statistic / len(a) / len(b))
    assert p == pytest.approx(np.nan_to_num(expected.pvalue, nan=1.0))


def test_rounding_is_no_difference():
    cost = np.full(50, 557150.25)
    assert rank_test(tally(cost), tally(cost + 1e-10)) == (0.5, 1.0)
    assert described(tally(cost + 1e-10), cost[0])["at_best_share"] == 1


@given(costs, st.integers(0, 40))
def test_the_summary_is_numpys_however_the_runs_are_cut(cost, cut):
    row = described(Tally.pooled([tally(cost[:cut]), tally(cost[cut:])]), 0.0)
    np.testing.assert_equal(row, described(tally(cost), 0.0))
    feasible = cost[np.isfinite(cost)]
    assert row["feasible_share"] == len(feasible) / len(cost)
    assert row["at_best_share"] == (cost == 0).mean()
    if len(feasible) > 1:
        expected = feasible.min(), feasible.mean(), feasible.std(ddof=1), feasible.max()
        assert [row[n] for n in ("best", "mean", "deviation", "worst")] == pytest.approx(expected)
    elif not len(feasible):
        assert np.isnan([row[n] for n in ("best", "mean", "deviation", "worst")]).all()


@pytest.mark.parametrize(("hits", "runs"), [(0, 1), (1, 1), (48, 50), (3, 10**6)])
def test_the_interval_is_scipys(hits, runs):
    expected = stats.binomtest(hits, runs).proportion_ci(method="wilson")
    assert wilson(hits, runs) == pytest.approx(tuple(expected))


def test_holm():
    assert holm([0.04, 0.001, 0.03, 0.9]) == pytest.approx([0.09, 0.004, 0.09, 0.9])
    assert holm([]) == []

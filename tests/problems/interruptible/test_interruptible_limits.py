"""Limits on a load's interruptions and hours, and hours in which it is not available."""

import itertools

import numpy as np
import pytest

import jaxpso
from jaxpso import InputError
from jaxpso.problems import certify
from jaxpso.problems.interruptible import InterruptibleLoads


def limited(seed, loads, hours, share):
    rng = np.random.default_rng(seed)
    capacity_kw, available = rng.integers(10, 200, loads), rng.random((loads, hours)) < 0.85
    return InterruptibleLoads(
        capacity_kw,
        rng.integers(2, 5, loads),
        rng.integers(1, 3, loads),
        rng.integers(1, 30, loads),
        (rng.uniform(-0.1, share, hours).clip(0) * (capacity_kw @ available)).round(),
        interruption_penalty=10,
        max_interruptions=rng.integers(1, 2 + hours // 5, loads),
        max_total_h=rng.integers(2, 2 + hours // 2, loads),
        available=available,
    )


def least_cost(case):
    """Over every row that keeps its contract, written as text patterns."""
    hours = case.shape[1]
    cost, curtailed_kw = np.zeros(1), np.zeros((1, hours))
    for load, (calls, total_h, available) in enumerate(zip(*case.limits, strict=True)):
        gaps = (f"1{'0' * gap}1" for gap in range(1, int(case.min_on_h[load])))
        banned, rows, own = ["1" * int(case.max_off_h[load] + 1), *gaps], [], []
        for bits in itertools.product(*((0, 1) if free else (0,) for free in available)):
            text = "".join(map(str, (0, *bits)))
            count = text.count("01")
            if count <= calls and sum(bits) <= total_h and not any(b in text for b in banned):
                rows.append(case.capacity_kw[load] * np.array(bits))
                own.append(
                    rows[-1].sum() * case.rate_per_kwh[load] + 10 * (2 ** max(count - 1, 0) - 1)
                )
        cost = np.add.outer(cost, own).ravel()
        curtailed_kw = (curtailed_kw[:, None] + np.array(rows)).reshape(-1, hours)
    return cost.min(where=(curtailed_kw >= case.required_kw).all(axis=1), initial=np.inf)


@pytest.mark.slow
def test_the_hybrid_and_the_bound_equal_brute_force():
    cases = [limited(seed, 4, 6, 0.5) for seed in range(10)]
    for case in cases:
        result, best = jaxpso.solve(case, 0, runs=4), least_cost(case)
        assert (result.best_cost if result.feasible.any() else np.inf) == best
        assert certify(case, result.best_position).bound == pytest.approx(best)
    assert sum(least_cost(case) < np.inf for case in cases) > 5


def test_each_limit_is_named_and_counted_by_the_fitness():
    available = [[1, 1, 0], [1, 1, 1]]
    case = InterruptibleLoads(
        [100, 100],
        1,
        1,
        [1, 20],
        [100, 0, 100],
        max_interruptions=1,
        max_total_h=1,
        available=available,
    )
    x = np.array([[1, 0, 1], [0, 0, 0]])
    assert case.check(x).broken == (
        "load 1 is interrupted 2 times; its limit of 1 is passed in hour 3",
        "load 1 is off for 2 h in all; its limit of 1 h is passed in hour 3",
        "load 1 is off in hour 3, when it is not available",
    )
    assert float(case.evaluate(x)[1]) == case.check(x).violation == 3
    with pytest.raises(InputError, match="hour 3 requires 150 kW, but the available loads"):
        InterruptibleLoads([100, 100], 1, 1, 1, [0, 0, 150], available=available)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"method": "classic", "constraints": "repair"}])
def test_no_search_breaks_a_contract_over_a_long_horizon(options):
    result = jaxpso.solve(case := limited(0, 20, 70, 0.2), 0, runs=2, iterations=5, **options)
    assert not [r for x in result.position for r in case.check(x).broken if r.startswith("load")]
    assert result.feasible.all() or options

"""Ramps, curves, tiers and renewables, against the rules written out plainly."""

import itertools
import math
import time

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxpso
from jaxpso import InputError
from jaxpso.problems import certify
from jaxpso.problems.commitment import UnitCommitment, _exact, solve_scenarios

NO_LINES = np.zeros(0, int)


def switching_cost(case, unit, row):
    """Of one unit's starts and stops; inf if its status breaks a rule."""
    cost, held = 0.0, case.initial_h[unit]
    for hour, on in enumerate(row):
        least = max(case.min_mw[unit], case.hourly_min_mw[unit, hour])
        most = case.hourly_max_mw[unit, hour]
        out = most == 0 or most < least
        if (on and out) or (case.must_run[unit] and not on and not out):
            return math.inf
        if on and held < 0:
            if -held < case.min_down_h[unit]:
                return math.inf
            cost += case.tier_cost[unit][case.tier_after_h[unit] <= -held][-1]
        if not on and held > 0:
            too_high = hour == 0 and case.initial_mw[unit] > case.shutdown_mw[unit]
            if held < case.min_up_h[unit] or too_high:
                return math.inf
            cost += case.shutdown_cost[unit]
        held = max(held, 0) + 1 if on else min(held, 0) - 1
    return cost


def fuel_cost(case, x):
    """A dense programme over output, reserve and cost; inf if there is no dispatch.

    Tangents are added under a quadratic term until they meet it.
    """
    (units, hours), cells = case.shape, np.argwhere(x)
    basis = np.eye(3 * x.size + 1)
    (p, r, c), one = basis[:-1].reshape(3, units, hours, -1), basis[-1]
    p, r, c = (a * x[..., None] for a in (p, r, c))
    rows = []  # each is at most 0
    for t in range(hours):
        rows += [
            p[:, t].sum(0) + (case.renewable_min_mw[t] - case.demand_mw[t]) * one,
            (case.demand_mw[t] - case.renewable_max_mw[t]) * one - p[:, t].sum(0),
            case.reserve_mw[t] * one - r[:, t].sum(0),
        ]
    for i, t in cells:
        top = p[i, t] + r[i, t]
        rows += [-r[i, t], top - case.hourly_max_mw[i, t] * one]
        rows += [max(case.min_mw[i], case.hourly_min_mw[i, t]) * one - p[i, t]]
        if not (x[i, t - 1] if t else case.initial_h[i] > 0):
            rows += [top - case.startup_mw[i] * one]
        elif t or not np.isnan(case.initial_mw[i]):
            before = p[i, t - 1] if t else case.initial_mw[i] * one
            rows += [top - before - min(case.ramp_up_mw[i], 999) * one]
            rows += [before - p[i, t] - min(case.ramp_down_mw[i], 999) * one]
        if t + 1 < hours and not x[i, t + 1]:
            rows += [p[i, t] - case.shutdown_mw[i] * one]
            rows += [top - case.shutdown_with_reserve_mw[i] * one]
    mw = np.zeros(x.shape)
    while True:
        for i, t in cells:
            points, costs, square = case.curve_mw[i], case.curve_cost[i], case.cost_quadratic[i]
            tangent = square * mw[i, t] * (2 * p[i, t] - mw[i, t] * one)
            for k, slope in enumerate(np.diff(costs) / np.diff(points)):
                rows += [costs[k] * one + slope * (p[i, t] - points[k] * one) + tangent - c[i, t]]
        matrix = np.array(rows)
        found = optimize.linprog(c.sum((0, 1))[:-1], matrix[:, :-1], -matrix[:, -1])
        if found.status:
            return math.inf
        mw = found.x[: x.size].reshape(x.shape)
        cost = sum(
            np.interp(mw[i, t], case.curve_mw[i], case.curve_cost[i])
            + case.cost_quadratic[i] * mw[i, t] ** 2
            for i, t in cells
        )
        if cost - found.fun < 1e-4:
            return cost


def brute_force(case):
    """The cost of every schedule that keeps the units' status rules."""
    rows = list(itertools.product((0, 1), repeat=case.shape[1]))
    each = [
        [(row, cost) for row in rows if (cost := switching_cost(case, unit, row)) < math.inf]
        for unit in range(case.shape[0])
    ]
    costs = {}
    for chosen in itertools.product(*each):
        x, switching = zip(*chosen, strict=True)
        enough = case.max_mw @ x + case.renewable_max_mw >= case.demand_mw
        costs[x] = sum(switching) + fuel_cost(case, np.array(x)) if enough.all() else math.inf
    return costs


def compare_with_brute_force(case):
    costs = brute_force(case)
    best = min(costs, key=costs.get)
    for x in [best, *list(costs)[:: len(costs) // 30 + 1]]:
        check = case.check(x)
        assert (check.cost if check.feasible else math.inf) == pytest.approx(costs[x], abs=1e-3)
    result = jaxpso.solve(case, key=0)
    assert result.feasible.any() == (costs[best] < math.inf)
    assert _exact.refined(case, None, 60)[0] == pytest.approx(costs[best], abs=5e-3)
    if result.feasible.any():
        assert result.best_cost == pytest.approx(costs[best], abs=1e-3)
        lagrangian = _exact.bound.lagrangian(
            case, case.dispatch(best).price, 60, math.inf, NO_LINES
        )
        assert -math.inf < lagrangian <= costs[best] + 1e-3
    return result.feasible.any()


@pytest.mark.slow
def test_the_swarm_the_checker_and_the_bounds_equal_brute_force(ramped_case):
    assert all(compare_with_brute_force(ramped_case(seed)) for seed in (4, 20, 89))


@pytest.mark.slow
def test_more_cases_equal_brute_force(ramped_case):
    feasible = [compare_with_brute_force(ramped_case(seed)) for seed in range(1000, 1024)]
    assert 10 < sum(feasible) < len(feasible)


@pytest.mark.slow
def test_the_fitness_agrees_with_the_checker(ramped_case):
    evaluate, feasible = jax.jit(jax.vmap(UnitCommitment.evaluate, (None, 0))), 0
    for seed in range(8):
        case, schedules = ramped_case(seed), np.random.default_rng(seed).random((40, 3, 4)) < 0.85
        for x, cost, violation in zip(schedules, *evaluate(case, schedules), strict=True):
            check = case.check(x)
            assert check.feasible == (float(violation) == 0)
            assert not check.feasible or float(cost) == pytest.approx(check.cost, rel=1e-4)
            feasible += check.feasible
    assert feasible > 10


@pytest.mark.slow
def test_changes_that_prices_misjudge_are_found(ramped_case):
    for case in (ramped_case(seed, 8, 12) for seed in (6, 8)):
        optimum = _exact.refined(case, None, 60)[0]
        assert jaxpso.solve(case, key=0).best_cost == pytest.approx(optimum, abs=0.05)


@pytest.mark.slow
def test_most_runs_leave_a_cheap_near_miss():
    """One schedule costs a sixth less than the optimum, and misses by only 0.6 MW."""
    ramp = [21, 24, 60, 24, 48]
    case = UnitCommitment(
        min_mw=[30, 30, 0.6, 30, 40],
        max_mw=[60, 120, 60, 120, 80],
        cost_fixed=[0, 0, 300, 100, 100],
        cost_linear=[36, 21, 11, 18, 47],
        min_up_h=[1, 2, 3, 1, 1],
        min_down_h=[1, 3, 3, 5, 2],
        initial_h=[2, -9, -9, -9, 2],
        start_hot=[800, 100, 0, 800, 800],
        ramp_up_mw=ramp,
        ramp_down_mw=ramp,
        startup_mw=[60, 60, 0.6, 120, 40],
        shutdown_mw=[30, 60, 0.6, 120, 40],
        demand_mw=[0, 149, 102, 92, 129, 154, 0, 108, 88, 107, 150, 246],
    )
    result = jaxpso.solve(case, key=0)
    assert result.feasible.sum() > 5
    assert result.best_cost == pytest.approx(33_024.4, rel=0.01)


def pair(**changes):
    given = {
        "units": ["steam", "gas"],
        "min_mw": [20, 0],
        "max_mw": [200, 200],
        "cost_linear": [10, 50],
        "initial_h": 8,
        "demand_mw": [50, 200, 100],
    }
    return UnitCommitment(**given | changes)


@pytest.mark.parametrize(
    ("changes", "schedule", "rule"),
    [
        ({"ramp_up_mw": 30}, "111 000", "hour 2: the running units can give 80 MW within the ramp"),
        (
            {"ramp_down_mw": 30, "initial_mw": 99},
            "111 000",
            "hour 1: the running units give at least 69",
        ),
        ({"startup_mw": 10}, "011 111", "unit steam starts in hour 2; its start-up limit of 10 MW"),
        ({"initial_mw": [40, 0], "shutdown_mw": 30}, "000 111", "unit steam stops in hour 1 from"),
        (
            {"initial_mw": [70, 0], "ramp_down_mw": [20, 200]},
            "100 111",
            "unit steam stops after hour 1, but stays 10 MW above its shutdown limit of 40 MW",
        ),
        (
            {"hourly_max_mw": [[200, 0, 200], [200] * 3]},
            "111 111",
            "unit steam runs in hour 2, when it is out of service",
        ),
        (
            {
                "hourly_min_mw": [[0, 0, 90], [0] * 3],
                "initial_mw": [20, 50],
                "ramp_up_mw": [9, 200],
            },
            "111 111",
            "unit steam cannot ramp to its output limits of hour 3, by 43 MW",
        ),
        (
            {"ramp_up_mw": [30, 130], "reserve_mw": [0, 20, 0]},
            "111 111",
            "hour 2: the spinning reserve is 10 MW within the ramp limits, less than the 20 MW",
        ),
        (  # reserve to spare does not make up for output
            {"shutdown_mw": 45, "shutdown_with_reserve_mw": 200},
            "100 011",
            "hour 1: the running units can give 45 MW",
        ),
    ],
)
def test_a_breach_names_its_unit_or_hour(changes, schedule, rule):
    check = pair(**changes).check([list(map(int, row)) for row in schedule.split()])
    assert not check.feasible
    assert any(broken.startswith(rule) for broken in check.broken), check.broken


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"curve_mw": [[0, 99, 200], []], "curve_cost": [[0, 990, 999], []]}, "steam: .*convex"),
        ({"curve_mw": [[90, 20], []], "curve_cost": [[0, 9], []]}, "steam: the outputs .* rise"),
        ({"tier_cost": [[1], [2]]}, "give both tier_after_h and tier_cost"),
        ({"ramp_up_mw": [5, -1]}, "gas: ramp_up_mw is -1"),
        ({"hourly_max_mw": [1, 2, 3]}, r"shape \(2, 3\)"),
        ({"renewable_min_mw": 9, "renewable_max_mw": 5}, "hour 1: the least renewable power"),
        ({"renewable_min_mw": 60}, "hour 1: .* and the renewables give at least 60 MW"),
        ({"min_up_h": 10, "hourly_max_mw": [[9, 0, 9], [200] * 3]}, "steam: it is out of service"),
        (
            {"must_run": True, "min_down_h": 2, "hourly_max_mw": [[200, 0, 200], [200] * 3]},
            "steam: it must run whenever it is in service, but then it starts in hour 3",
        ),
    ],
)
def test_impossible_data_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        pair(**changes)


def test_a_straight_curve_may_be_rounded_to_cents():
    curve = {"curve_mw": [[100, 200, 300, 400]], "curve_cost": [[2033.33, 4066.67, 6100, 8133.33]]}
    case = UnitCommitment(min_mw=100, max_mw=[400], demand_mw=[250], **curve)
    assert case.check([[1]]).cost == pytest.approx(5083.33, abs=0.01)


def test_limits_that_never_bind_change_no_cost(small_case):
    for case in map(small_case, range(8)):
        hourly = {"demand_mw": case.demand_mw, "reserve_mw": case.reserve_mw}
        loose = UnitCommitment(**case._unit_columns(), **hourly, ramp_up_mw=np.inf)
        if (best := _exact.refined(case, None, 60)[1]) is not None:
            assert loose.check(best).cost == pytest.approx(case.check(best).cost, abs=1e-4)
            assert certify(loose, best).optimal == certify(case, best).optimal


def test_an_edited_case_is_dispatched_afresh():
    case, on = pair(ramp_up_mw=[30, 200]), np.ones((2, 3))
    assert case.dispatch(on).output_mw[0].tolist() == [50, 80, 100]
    case.ramp_up_mw[0] = 40
    assert case.dispatch(on).output_mw[0].tolist() == [50, 90, 100]


@pytest.mark.slow
def test_scenarios_jit_and_classic():
    case, demands = pair(ramp_up_mw=[30, 200]), np.array([[50.0, 200, 100], [60, 90, 120]])
    assert solve_scenarios(case, demands, key=0).cost.tolist() == [8300, 2700]
    traced = jax.jit(jax.vmap(lambda d: jaxpso.solve(case.with_demand(d), 0, runs=1).best_cost))
    np.testing.assert_allclose(traced(demands), [8300, 2700], rtol=1e-4)
    for constraints in ("static", "feasible"):
        result = jaxpso.solve(case, 0, method="classic", constraints=constraints, runs=2)
        assert result.best_cost == pytest.approx(8300)


def test_the_lagrangian_bound_keeps_its_deadline(ramped_case):
    assert (
        _exact.bound.lagrangian(ramped_case(4), np.ones(4), 9, time.monotonic() - 1, NO_LINES)
        == -math.inf
    )


@pytest.mark.slow
def test_a_large_case_that_is_short_by_less_than_rounding_is_not_called_feasible():
    case = UnitCommitment(
        max_mw=np.full(600, 100),
        cost_linear=9,
        demand_mw=[5e4] * 2,
        reserve_mw=9900.01,
        ramp_up_mw=100,
    )
    schedules = np.arange(600)[None, :, None] < np.array([[[599, 599]], [[600, 600]]])
    assert [case.check(x).feasible for x in schedules] == [False, True]
    assert [float(case.evaluate(x)[1]) == 0 for x in schedules] == [False, True]

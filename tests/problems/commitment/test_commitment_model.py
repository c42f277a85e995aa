import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpso import InputError
from jaxpso.cases import load_commitment
from jaxpso.problems import certify
from jaxpso.problems.commitment import UnitCommitment

PAIR = {"max_mw": [100, 50], "cost_linear": [10, 30], "demand_mw": [80, 120, 40]}


def test_the_papers_table_3_scores_to_the_cent(table_3):
    case = load_commitment("uc10")
    check, dispatch = case.check(table_3), case.dispatch(table_3)
    assert check.feasible
    assert check.cost == pytest.approx(559_306.10, abs=0.005)
    assert dispatch.fuel_cost.sum() == pytest.approx(551_682.71, abs=0.005)
    assert dispatch.start_cost.sum() == pytest.approx(7_623.39, abs=0.005)
    assert dispatch.reserve_mw[9:13].tolist() == [97, 157, 107, 97]  # printed as 97, 167, 117, 97
    assert dispatch.output_mw[:, 11] == pytest.approx([455, 455, 130, 130, 162, 80, 25, 53, 10, 0])


@given(st.integers(0, 10**6))
def test_dispatch_meets_the_optimality_conditions(small_case, seed):
    case = small_case(seed, 6, 8)
    on = np.random.default_rng(seed).random(case.shape) < 0.7
    output = case.dispatch(on).output_mw
    low, high = case.min_mw[:, None] * on, case.max_mw[:, None] * on
    assert ((output >= low - 1e-9) & (output <= high + 1e-9)).all()
    assert output.sum(0) == pytest.approx(np.clip(case.demand_mw, low.sum(0), high.sum(0)))
    marginal = case.cost_linear[:, None] + 2 * case.cost_quadratic[:, None] * output
    dearest_to_lower = np.where(output > low + 1e-7, marginal, -np.inf).max(0)
    cheapest_to_raise = np.where(output < high - 1e-7, marginal, np.inf).min(0)
    assert (dearest_to_lower <= cheapest_to_raise + 1e-9).all()


def test_start_and_shutdown_costs_count_the_hours_before_the_horizon():
    case = UnitCommitment(
        max_mw=[10, 10],
        cost_linear=0,
        demand_mw=np.zeros(6),
        initial_h=[-2, 1],
        start_hot=[5, 0],
        start_cold=[50, 0],
        cold_after_h=2,
        start_fixed=[0, 7],
        start_cooling=[0, 100],
        start_tau_h=2,
        shutdown_cost=[1, 3],
    )
    dispatch = case.dispatch([[1, 0, 0, 0, 1, 1], [0, 0, 1, 1, 1, 1]])
    assert dispatch.start_cost == pytest.approx([5, 0, 7 + 100 * (1 - np.exp(-1)), 0, 50, 0])
    assert dispatch.shutdown_cost.tolist() == [3, 1, 0, 0, 0, 0]


def test_each_broken_rule_gets_a_sentence():
    case = UnitCommitment(
        units=["coal", "gas", "chp"],
        max_mw=[100, 50, 10],
        min_mw=[60, 0, 0],
        cost_linear=10,
        min_up_h=[3, 1, 1],
        min_down_h=[2, 1, 1],
        initial_h=[1, 5, 5],
        must_run=[0, 0, 1],
        demand_mw=[95, 80, 40],
        reserve_mw=20,
    )
    assert case.check([[1, 0, 1], [0, 1, 0], [1, 0, 1]]).broken == (
        "hour 1: the spinning reserve is 15 MW, less than the 20 MW required",
        "hour 2: the running units can give 50 MW, less than the demand of 80 MW",
        "hour 3: the running units give at least 60 MW, above the demand of 40 MW",
        "unit coal stops in hour 2 after 2 h on; its minimum up time is 3 h",
        "unit coal starts in hour 3 after 1 h off; its minimum down time is 2 h",
        "unit chp must run, but is off for 1 h, first in hour 2",
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"min_mw": [0, 60]}, "unit 2: min_mw (60) is above max_mw (50)"),
        ({"reserve_mw": 31}, "hour 2: demand plus reserve is 151 MW, above the 150 MW"),
        ({"min_down_h": [1, 3], "initial_h": -1}, "hour 2: demand plus reserve is 120 MW"),
        ({"min_mw": [45, 0], "must_run": [1, 0]}, "hour 3: the units that have to run"),
        ({"min_mw": 45}, "hour 3: demand plus reserve is 40 MW, above the 0 MW"),
        ({"must_run": 1, "initial_h": -1, "min_down_h": 2}, "unit 1: it must run, but"),
        ({"cost_quadratic": [0, -1]}, "unit 2: cost_quadratic is -1"),
        ({"cost_fixed": [np.nan, 0]}, "unit 1: cost_fixed is nan"),
        ({"demand_mw": [5, -1]}, "hour 2: demand_mw is -1, below 0"),
        ({"min_up_h": 1.5}, "unit 1: min_up_h is 1.5, not whole hours"),
        ({"initial_h": 0}, "unit 1: initial_h is 0"),
        ({"start_tau_h": 0}, "unit 1: start_tau_h must be above 0"),
        ({"min_mw": [1, 2, 3]}, "min_mw must be one number or one for each of 2 units"),
        ({"max_mw": []}, "max_mw must have one value for each unit"),
        ({"cost_linear": "cheap"}, "cost_linear must hold only numbers"),
        ({"units": ["a", "a"]}, "unit a: the name is used twice"),
        ({"units": ["a"]}, "there are 1 names for 2 units"),
    ],
)
def test_a_bad_case_is_refused_with_its_cause(change, message):
    with pytest.raises(InputError, match=re.escape(message)):
        UnitCommitment(**PAIR | change)


@pytest.mark.parametrize("schedule", [np.ones((3, 2)), np.full((2, 3), 0.5), [[1], [1, 0]]])
def test_a_malformed_schedule_is_refused(schedule):
    with pytest.raises(InputError, match="a schedule must"):
        UnitCommitment(**PAIR).check(schedule)


def test_another_horizon_needs_its_reserve():
    case = UnitCommitment(**PAIR)
    with pytest.raises(InputError, match="give reserve_mw too"):
        case.with_demand([10, 20])
    assert case.with_demand([10, 20], 5).shape == (2, 2)


def test_the_bound_is_the_brute_force_optimum(brute_forced):
    for case, cost, best in brute_forced:
        assert certify(case, np.zeros(case.shape, int)).bound == pytest.approx(cost, abs=2e-3)
        if best is not None:
            assert certify(case, best).optimal


def test_the_certificate_shows_the_papers_schedule_is_not_optimal(table_3):
    certificate = certify(load_commitment("uc10"), table_3)
    assert not certificate.optimal
    assert certificate.bound == pytest.approx(557_150.25, abs=0.01)


def test_counts_of_identical_units_become_a_legal_schedule():
    case = load_commitment("kazarlis20")
    case = case.with_demand(case.demand_mw[2::2], case.reserve_mw[2::2])
    model = case.relaxation(None)
    outcome = model.solve(30)
    check = case.check(model.answer(outcome.x))
    assert check.feasible
    assert outcome.bound - 1e-6 <= check.cost <= outcome.bound * (1 + 1e-4)

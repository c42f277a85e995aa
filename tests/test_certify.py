"""Bounds are true whatever the scale of the data, and whatever goes wrong inside HiGHS."""

import itertools
import math
import subprocess
import time

import numpy as np
import pytest
from scipy import optimize

from jaxpso import Check, InputError, Problem
from jaxpso._engine.exact import highs, milp
from jaxpso.cases import load_commitment
from jaxpso.extend import Model, PlannedProblem, model_limits
from jaxpso.problems import certify
from jaxpso.problems.commitment import UnitCommitment

BITS = np.array(list(itertools.product([0, 1], repeat=8)))


class Triangle(PlannedProblem):
    """Cover a triangle's sides with its corners: it takes 2, or 1.5 with halves."""

    shape = (3,)

    def __init__(self, price=1.0):
        self.price = price

    def evaluate(self, x):
        return self.price * x.sum(), 2 - x.sum()

    def check(self, x):
        return Check(self.price * x.sum(), ["a side is bare"] * int(x.sum() < 2))

    def relaxation(self, position=None):
        model = Model()
        x = model.variables(3, self.price, integer=True)
        model.require([(1, x), (1, np.roll(x, 1))], lower=1)
        return model


def failing(monkeypatch, when, **outcome):
    """Make HiGHS end with `outcome` whenever `when(whole numbers, presolve)`."""
    real = optimize.milp

    def solver(cost, **given):
        if when(given["integrality"].any(), given["options"]["presolve"]):
            return optimize.OptimizeResult({"x": None, "fun": None, "message": ""} | outcome)
        return real(cost, **given)

    monkeypatch.setattr(optimize, "milp", solver)


def test_badly_scaled_models_against_brute_force():
    tight = 0
    for seed in [*range(98), 1343, 1833]:  # on the last two, presolve cuts off the optimum
        random = np.random.default_rng(seed)

        def figures(signs, random=random):
            widest, digits = random.choice([0, 2, 5, 12]), random.uniform(1, 10, 8)
            powers = random.integers(-widest, widest + 1, 8) * (random.random(8) < 0.4)
            powers += random.choice([0, 0, -12, -6, 7, 16])
            return digits * 10.0**powers * random.choice(signs, 8)

        cost, matrix = figures([-1, 1]), np.array([figures([-1, 0, 1]) for _ in range(4)])
        known = BITS[random.integers(256)]
        sums, sizes = matrix @ known, np.abs(matrix) @ known
        most = sums + sizes * random.choice([1e-14, 1e-3, 0.2], 4)
        least = np.where(random.random(4) < 0.3, sums - sizes * 1e-14, -np.inf)
        every = BITS @ matrix.T
        optimum = (BITS @ cost)[((least <= every) & (every <= most)).all(axis=1)].min()

        model = Model()
        x = model.variables(8, cost, integer=True)
        model.add(model.rows(4, least, most)[:, None], x, matrix)
        bound = model.solve(60).bound
        assert -math.inf < bound <= optimum + 1e-6 * abs(optimum), seed
        tight += bound >= optimum - 1e-6 * abs(optimum)
    assert tight >= 75


@pytest.mark.parametrize("max_mw", [1e9, 1e12])
def test_an_import_without_limit(max_mw):
    case = UnitCommitment(
        max_mw=[100, max_mw], cost_linear=[10, 90], cost_quadratic=0.01, demand_mw=[80, 120]
    )
    assert 2000 <= certify(case, [[1, 1], [0, 0]]).bound <= 3768 + 1e-6
    assert 2000 <= certify(case, [[1, 1], [0, 1]]).bound <= 3768 + 1e-6


def test_a_prohibitive_unit_does_not_round_the_bound_up():
    case = UnitCommitment(
        max_mw=[72738530.64555909, 79003355.95106003, 71912595.20689273],
        min_mw=[39004073.60546382, 3268953.17036934, 10539646.88488611],
        cost_linear=[2.22847380e-14, 2.18608292e07, 2.38659251e-05],
        cost_fixed=[260.60947691, 80.82210029, 463.92962546],
        cost_quadratic=[4.62989550e-14, 3.06559795e-23, 2.22627737e-14],
        demand_mw=[57333554.54651323, 97773183.54991016],
        reserve_mw=5e6,
    )
    optimum = case.check([[1, 1], [0, 0], [0, 1]]).cost
    assert 0 <= certify(case, np.zeros((3, 2))).bound <= optimum * (1 + 1e-7)


@pytest.mark.parametrize("price", [1e-10, 1.0, 1e25])
def test_the_unit_of_cost_does_not_matter(price):
    assert certify(Triangle(price), [1, 1, 0]).optimal
    wasteful = certify(Triangle(price), [1, 1, 1])
    assert not wasteful.optimal
    assert wasteful.bound == pytest.approx(2 * price, abs=0)


@pytest.mark.parametrize("factor", [math.inf, math.nan, 1e300])
def test_a_row_that_overflowed_is_left_out(factor):
    model = Triangle().relaxation()
    model.add(model.rows(1, lower=1), [0, 1], [factor, 1])
    assert model.solve(60).bound == 2


def test_true_infeasibility_is_proved():
    model = Triangle().relaxation()
    model.add(model.rows(1, upper=1.6), np.arange(3))
    assert model.solve(60).bound == math.inf


def test_a_refused_model_is_no_proof(monkeypatch):
    failing(monkeypatch, lambda *_: True, status=2, message="(HiGHS Status 2: Model error)")
    assert certify(Triangle(), [0, 0, 0]).bound == 0


def test_presolve_alone_does_not_prove_infeasibility(monkeypatch):
    failing(monkeypatch, lambda _, on: on, status=2, message="The problem is infeasible.")
    assert certify(Triangle(), [0, 0, 0]).bound == 2


def test_without_a_solution_the_linear_relaxation_gives_the_bound(monkeypatch):
    failing(monkeypatch, lambda whole, _: whole, status=1)
    certificate = certify(Triangle(), [1, 1, 0])
    assert (certificate.bound, certificate.optimal, certificate.gap) == (1.5, False, 0.25)


@pytest.mark.parametrize(("always", "bound"), [(False, 2), (True, 1.5)])
def test_a_bound_above_the_answer_gives_way_to_a_true_one(monkeypatch, always, bound):
    wrong = {"status": 0, "x": np.ones(3), "fun": 3.0, "mip_dual_bound": 3.0}
    failing(monkeypatch, lambda whole, presolve: whole and (presolve or always), **wrong)
    assert certify(Triangle(), [1, 1, 0]).bound == bound


@pytest.mark.parametrize("claim", [2.5, math.inf, math.nan])
def test_a_problems_own_false_bound_proves_nothing(monkeypatch, claim):
    monkeypatch.setattr(Triangle, "lower_bound", lambda *_: claim)
    certificate = certify(Triangle(), [1, 1, 0])
    assert (certificate.bound, certificate.optimal) == (-math.inf, False)


def test_a_bound_that_only_presolve_gives_is_no_proof(monkeypatch):
    wrong = {"status": 0, "x": np.ones(3), "fun": 3.0, "mip_dual_bound": 3.0}
    failing(monkeypatch, lambda whole, presolve: whole and presolve, **wrong)
    for answer in ([1, 1, 1], [0, 0, 0]):
        certificate = certify(Triangle(), answer)
        assert (certificate.bound, certificate.optimal, certificate.single_solve) == (
            2,
            False,
            False,
        )


def test_a_commitment_whose_optimum_presolve_cuts_off():
    def unit(least, most, ramps, times, off_for, starts, curve):
        names = ("ramp_up_limit", "ramp_down_limit", "ramp_startup_limit", "ramp_shutdown_limit")
        return {
            **dict(zip(names, ramps, strict=True)),
            **dict(zip(("time_up_minimum", "time_down_minimum"), times, strict=True)),
            **dict.fromkeys(("must_run", "unit_on_t0", "time_up_t0"), int(not off_for)),
            "power_output_minimum": least,
            "power_output_maximum": most,
            "power_output_t0": 0,
            "time_down_t0": off_for,
            "startup": [{"lag": lag, "cost": cost} for lag, cost in starts.items()],
            "piecewise_production": [
                {"mw": mw, "cost": cost}
                for mw, cost in zip(
                    np.linspace(least, most, len(curve)).tolist(), curve, strict=True
                )
            ],
        }

    units = [
        unit(70, 220, (60, 70, 150, 100), (2, 1), 2, {1: 875}, (2620, 5545, 8545)),
        unit(20, 130, (140, 140, 60, 60), (1, 2), 7, {2: 115, 4: 265}, (800, 2890, 5200)),
        unit(30, 90, (20, 130, 40, 120), (2, 3), 5, {3: 1224, 5: 1251}, (520, 1030, 2500)),
        unit(0, 900, (900,) * 4, (1, 1), 0, {1: 0}, (0, 90_000)),
    ]
    wind = {
        "power_output_minimum": [0] * 8,
        "power_output_maximum": [38, 30, 12, 39, 10, 28, 30, 24],
    }
    case = load_commitment(
        {
            "time_periods": 8,
            "demand": [300, 230, 300, 80, 270, 290, 80, 90],
            "reserves": [0] * 8,
            "thermal_generators": dict(zip("abcd", units, strict=True)),
            "renewable_generators": {"wind": wind},
        }
    )
    best = np.array([[1, 1, 1, 0, 1, 1, 0, 0], [1] * 8, [1] * 8, [1] * 8])
    worse = best.copy()
    worse[1, 6:] = 0
    certificate = certify(case, worse)
    assert (certificate.cost, certificate.bound) == pytest.approx((53_161, 52_653))
    assert not certificate.optimal and certify(case, best).optimal


def test_without_time_for_a_second_solve_the_certificate_says_so(monkeypatch, cli):
    clock, real, waited = time.monotonic, optimize.milp, []

    def slow_without_presolve(cost, **given):
        if given["options"]["presolve"]:
            return real(cost, **given)
        waited.append(1e3)
        return optimize.OptimizeResult({"x": None, "fun": None, "message": "", "status": 1})

    assert not certify(Triangle(), [1, 1, 0]).single_solve
    monkeypatch.setattr(time, "monotonic", lambda: clock() + sum(waited))
    monkeypatch.setattr(optimize, "milp", slow_without_presolve)
    certificate = certify(Triangle(), [1, 1, 0])
    assert certificate.optimal and certificate.single_solve
    assert "one solve, as there was no time for a second" in cli("pmu", "ieee14", "--certify").out


def test_a_solve_that_is_not_short_goes_where_ctrl_c_can_end_it(monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(highs, "_SHORT", 0.0)
    monkeypatch.setattr(subprocess, "run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        certify(Triangle(), [1, 1, 0])


def test_building_stops_at_the_deadline(monkeypatch):
    monkeypatch.setattr(milp, "_BUILDING_SECONDS", -1)
    with model_limits(time.monotonic() - 1), pytest.raises(TimeoutError):
        Triangle().relaxation()
    assert certify(Triangle(), [1, 1, 0], time_limit=1e-9).bound == -math.inf
    assert Triangle().relaxation().solve(60).bound == 2


def test_a_child_process_solves_and_what_it_reported_outlives_it(monkeypatch):
    monkeypatch.setattr(highs, "_SMALL", 0)
    real, reports = subprocess.run, []

    def whole(*arguments, **given):
        reports.append((done := real(*arguments, **given)).stdout)
        return done

    def killed(command, timeout, **_):
        assert timeout <= 60
        raise subprocess.TimeoutExpired(command, timeout, reports[0][:-9])

    monkeypatch.setattr(subprocess, "run", whole)
    outcome = Triangle().relaxation().solve(60)
    assert (outcome.bound, outcome.value, outcome.x.sum()) == (2, 2, 2)
    monkeypatch.setattr(subprocess, "run", killed)
    outcome = Triangle().relaxation().solve(60)
    assert (outcome.bound, outcome.x) == (1.5, None)


def test_a_problem_without_a_model_is_refused():
    with pytest.raises(InputError, match="no exact model"):
        certify(Problem(), [0])
    with pytest.raises(InputError, match="needs a `check`"):
        certify(PlannedProblem(), [0])

"""The checker, the JAX fitness and the exact model, against each other and worked examples."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpso
from jaxpso.problems import certify
from jaxpso.problems.interruptible import InterruptibleLoads
from jaxpso.problems.interruptible._fitness import Fitness

evaluate = jax.jit(lambda fitness, x: fitness.evaluate(x))


def bits(*rows):
    return np.array([list(map(int, row)) for row in rows])


def one_load(hours, max_off_h=3, min_on_h=1, **options):
    return InterruptibleLoads([10], max_off_h, min_on_h, 2, np.zeros(hours), **options)


def test_a_known_schedule_of_il19(il19):
    rows = """0000011100000000 0000000000000000 0011110011110000 1111000011110000 0001111000111100
        0000000011110000 0000011100111000 0000111000011100 0000000000000000 1111000000001110
        0111001110000000 0011100000001110 0001111000001111 0011100011100000 0000000000010000
        0000100000000000 0000000100000000 0000000011000000 0111100001111000"""
    schedule = bits(*rows.split())
    check = il19.check(schedule)
    assert check.feasible and check.cost == pytest.approx(178_201.6, abs=1e-6)
    cost, violation = jax.jit(il19.evaluate)(schedule.astype(np.float32))
    assert violation == 0 and cost == pytest.approx(178_201.6)


@pytest.mark.parametrize(
    ("row", "units"),
    [("0000000", 0), ("1110000", 0), ("1000001", 1), ("1010110", 3), ("1010101", 7)],
)
def test_the_penalty_doubles(row, units):
    check = one_load(7, interruption_penalty=250).check(bits(row))
    assert check.cost == 20 * row.count("1") + 250 * units


def test_min_on_applies_only_between_interruptions():
    problem = one_load(7, min_on_h=3)
    assert problem.check(bits("0100010")).feasible
    assert problem.check(bits("0100100")).broken == (
        "load 1 is on for only 2 h before hour 5; its Min ON is 3 h",
    )


def test_broken_rules_use_the_users_names():
    problem = InterruptibleLoads([5, 7], 1, 1, 1, [6, 12], loads=["kiln", "mill"], hours=["a", "b"])
    assert problem.check(bits("11", "01")).broken == (
        "hour a has 5 kW curtailed of the 6 kW required",
        "load kiln is off for 2 h from hour a; its Max OFF is 1 h",
    )


@pytest.mark.parametrize(
    ("capacity_kw", "required_kw", "met"),
    [
        ([0.1, 0.7, 9], 0.8, True),
        ([1e5, 0.1, 9], 100_000.101, False),
        ([1 / 3, 1 / 7, 0], 10 / 21, True),
    ],
)
def test_ties_and_slight_shortfalls_are_told_apart(capacity_kw, required_kw, met):
    problem, x = InterruptibleLoads(capacity_kw, 1, 1, 1, [required_kw]), bits("1", "1", "0")
    assert problem.check(x).feasible == met
    assert (evaluate(Fitness(problem), x[None])[1][0] == 0) == met


@given(st.integers(0, 10**6), st.sampled_from([(1, 1), (5, 9), (3, 70)]), st.floats(0, 1))
def test_the_fitness_equals_the_check(random_case, seed, shape, density):
    problem = random_case(seed, *shape, longest_h=12, share=0.5)
    swarm = np.random.default_rng(seed).random((8, *shape)) < density
    cost, violation = evaluate(Fitness(problem), swarm)
    checks = [problem.check(x) for x in swarm]
    np.testing.assert_allclose(cost, [check.cost for check in checks], rtol=1e-5)
    assert violation.tolist() == [check.violation for check in checks]


def test_the_violation_counts_hours():
    problem = InterruptibleLoads([10, 10], 2, 3, 1, [0, 0, 0, 0, 0, 15, 0])
    x = bits("1111101", "0000000")  # 3 h too long, back 2 h too soon, and one hour short
    assert evaluate(Fitness(problem), x[None])[1][0] == 3 + 2 + 10


@pytest.mark.parametrize("seed", range(30))
def test_the_exact_model_equals_brute_force(random_case, brute_force, seed):
    problem = random_case(seed, 3, 7, share=0.55)
    least, model = brute_force(problem), problem.relaxation(None)
    outcome = model.solve(20)
    assert outcome.bound == pytest.approx(least, rel=1e-6)
    if np.isfinite(least):
        assert certify(problem, model.answer(outcome.x)).optimal


def test_a_dearer_schedule_gets_its_gap():
    problem = InterruptibleLoads([10, 10], 3, 1, [1, 2], [10, 10, 0])
    certificate = certify(problem, bits("000", "110"))
    assert not certificate.optimal and certificate.gap == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"required_kw": [5, 31]}, "hour 2 requires 31 kW, but all loads together .* only 30 kW"),
        ({"max_off_h": [0, 1], "required_kw": [25]}, "hour 1 requires 25 kW.* only 20 kW"),
        ({"capacity_kw": [10, -1]}, "load 2: capacity_kw is -1, below 0"),
        ({"capacity_kw": []}, "capacity_kw must have one value for each load"),
        ({"rate_per_kwh": [1, np.nan]}, "load 2: rate_per_kwh"),
        ({"rate_per_kwh": "cheap"}, "rate_per_kwh must hold only numbers"),
        ({"min_on_h": 1.5}, "load 1: min_on_h is 1.5, not whole hours"),
        ({"max_off_h": [1, 2, 3]}, "max_off_h must be one number or one for each of 2 loads"),
        ({"required_kw": [np.inf]}, "hour 1: required_kw"),
        ({"interruption_penalty": -1}, "interruption_penalty must be at least 0"),
        ({"interruption_penalty": 1e30}, "interruption_penalty must be at most"),
        ({"loads": ["a", "a"]}, "load a: the name is used twice"),
        ({"hours": [1, 2]}, "2 names for 1 hours"),
    ],
)
def test_bad_data_is_refused(change, message):
    data = {"capacity_kw": [10, 20], "max_off_h": 1, "min_on_h": 1, "rate_per_kwh": 1}
    with pytest.raises(jaxpso.InputError, match=message):
        InterruptibleLoads(**{**data, "required_kw": [5], **change})


@pytest.mark.parametrize("schedule", [[[0, 1]], [[0, 2, 1]], [["a", "b", "c"]], [[0], [1, 1]]])
def test_bad_schedules_are_refused(schedule):
    with pytest.raises(jaxpso.InputError, match="a schedule must"):
        one_load(3).check(schedule)

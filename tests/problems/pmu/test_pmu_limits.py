"""Budgets, stages and channels, against enumerations and known optima."""

import itertools

import jax
import numpy as np
import pytest

import jaxpso
from jaxpso.cases import load_pmu
from jaxpso.problems import certify
from jaxpso.problems.grid import Grid
from jaxpso.problems.pmu import PmuPlacement

BUSES = 7
LIMITS = [
    {"budget": 0.5},
    {"channels": 2},
    pytest.param({"channels": 1}, marks=pytest.mark.slow),
    pytest.param({"stages": [0.2, 0.3]}, marks=pytest.mark.slow),
    pytest.param({"stages": [0.2, 0.3], "channels": 1}, marks=pytest.mark.slow),
]


def random_problem(seed, limits):
    rng = np.random.default_rng(seed)
    lines = [(bus, rng.integers(bus)) for bus in range(1, BUSES)]
    lines += [rng.choice(BUSES, 2, replace=False) for _ in range(rng.integers(4))]
    existing, forbidden = rng.permutation(BUSES)[:2, None].tolist()
    return PmuPlacement(
        Grid(tuple(range(BUSES)), lines),
        costs=rng.integers(seed % 3 > 0, 4, BUSES) / 10,
        existing=existing * (seed % 2),
        forbidden=forbidden,
        **limits,
    )


def scored(problem, stage):
    """Cost and tiebreak from the definitions, over every wiring; None if it is not feasible."""
    count = len(problem.budgets or [0])
    pmus = np.flatnonzero(problem.existing | (stage > 0))
    tenths = [round(10 * problem.costs[stage == s + 1].sum()) for s in range(count)]
    if problem.forbidden[pmus].any() or any(np.array(tenths) / 10 > (problem.budgets or np.inf)):
        return None
    pairs = problem.grid.edges.pairs.tolist()
    near = [[a + b - pmu for a, b in pairs if pmu in (a, b)] for pmu in pmus]
    choices = [itertools.combinations(n, min(len(n), problem.channels or BUSES)) for n in near]
    best = np.inf
    for wiring in itertools.product(*choices):
        seen = [
            {b for pmu, n in zip(pmus, wiring, strict=True) if stage[pmu] <= s for b in (pmu, *n)}
            for s in range(1, count + 1)
        ]
        missed = [BUSES - len(buses) for buses in seen]
        best = min(best, sum(missed[:-1]) + missed[-1] * (100 if count > 1 else 1))
    if problem.budgets:
        return best, sum(tenths) / 10
    return None if best else (sum(tenths) / 10, -len(pmus) - sum(map(len, wiring)))


@pytest.mark.parametrize("limits", LIMITS, ids=str)
def test_check_fitness_search_and_bound_agree_with_an_enumeration(limits):
    evaluate = jax.jit(lambda fitness, x: fitness.evaluate(x))
    for seed in range(4):
        problem = random_problem(seed, limits)
        count = len(problem.budgets or [0])
        stages = np.array(list(itertools.product(range(count + 1), repeat=BUSES)))
        stages[:, problem.existing] = 0
        positions = (stages[:, None] == np.arange(1, count + 1)[:, None]).reshape(
            -1, *problem.shape
        )
        expected = [scored(problem, stage) for stage in stages]
        cost, violation, tiebreak = map(np.array, evaluate(problem._tables.fitness, positions))
        assert (violation == 0).tolist() == [score is not None for score in expected]
        for row in np.flatnonzero(violation == 0):
            check = problem.check(positions[row])
            assert check.feasible and (check.cost, check.tiebreak) == expected[row]
            assert (cost[row], tiebreak[row]) == pytest.approx(expected[row])
        assert not any(problem.check(x).feasible for x in positions[violation > 0][:40])

        best = jaxpso.solve(problem, seed).best_position
        check = problem.check(best)
        assert (check.cost, check.tiebreak) == min(filter(None, expected))
        assert certify(problem, best).optimal


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limits", "cost", "pmus"),
    [
        ({"budget": 11}, 118 - 73, 11),
        ({"budget": 40}, 0, 32),
        ({"stages": "11,11,10"}, 63, 32),
        ({"channels": 3}, 33, 33),
    ],
    ids=str,
)
def test_the_optima_of_ieee118(limits, cost, pmus):
    problem = load_pmu("ieee118", **limits)
    result = jaxpso.solve(problem, 0, runs=2)
    assert (result.best_cost, len(problem.buses(result.best_position))) == (cost, pmus)
    for other in problem.alternatives(result):
        assert problem.check(other).cost == cost and (other != result.best_position).any()


@pytest.mark.slow
@pytest.mark.parametrize("limits", [{"budget": 3}, {"channels": 3}], ids=str)
def test_the_classic_swarm_takes_the_limits(limits):
    problem = load_pmu("ieee14", **limits)
    result = jaxpso.solve(problem, 0, method="classic", constraints="repair")
    assert result.feasible.all() and certify(problem, result.best_position).optimal


def test_given_measures_are_checked_as_they_are():
    problem = load_pmu("ieee14", channels=3)
    position = problem.position([2, 6, 7, 9])
    measures = problem.measures(position)
    assert problem.with_measures(measures).check(position) == problem.check(position)
    assert problem.with_measures({**measures, 2: [1, 3, 4, 5], 7: []}).check(position).broken == (
        "more lines than channels are measured at bus 2",
        "bus 8 is not observed with 3 channels to a PMU",
    )
    with pytest.raises(jaxpso.InputError, match="bus 2 has no line to bus 14"):
        problem.with_measures({2: [14]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": -1}, "at least 0"),
        ({"budget": 2, "stages": [1, 1]}, "give budget or stages"),
        ({"stages": "3,x"}, "such as 11,11,10"),
        ({"stages": []}, "1 to 50 budgets"),
        ({"channels": 0}, "at least 1"),
        ({"budget": 2, "zero_injection": True}, "budget cannot be combined with zero injection"),
        ({"channels": 2, "survive": "pmu-loss"}, "channels cannot be combined with survive"),
        ({"channels": 1, "forbid": "1,2,3"}, "not observed with 1 channel to a PMU"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jaxpso.InputError, match=message):
        load_pmu("ieee14", **options)

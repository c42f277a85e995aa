"""Every combination of options on small random grids, against an enumeration of all placements."""

import functools
import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpso
from jaxpso.problems import certify
from jaxpso.problems.grid import Grid
from jaxpso.problems.pmu import PmuPlacement

BUSES = 10
EVERY = np.array(list(itertools.product((False, True), repeat=BUSES)))
MODELS = pytest.mark.parametrize(
    ("deducing", "survive"),
    list(itertools.product((False, True), (None, "pmu-loss", "line-outage"))),
)


def random_case(seed, deducing, survive):
    """A grid with parallel lines and at times in pieces, and options for it."""
    rng = np.random.default_rng(seed)
    lines = [(bus, rng.integers(max(0, bus - 4), bus)) for bus in range(1, BUSES)]
    lines = [line for line in lines if rng.random() > 0.03]
    lines += [rng.choice(BUSES, 2, replace=False) for _ in range(rng.integers(7))]
    role = rng.choice(3, BUSES, p=(0.84, 0.06, 0.1) if seed % 2 else (1, 0, 0))
    passive = deducing & (rng.random(BUSES) < rng.choice((0.2, 0.5, 0.9)))
    passive[rng.integers(BUSES)] = deducing
    costs = (np.ones(BUSES), rng.integers(0, 4, BUSES) / 10, rng.uniform(1, 50, BUSES).round(2))
    return Grid(tuple(range(BUSES)), lines), {
        "zero_injection": passive,
        "survive": survive,
        "costs": costs[seed % 3],
        "existing": role == 1,
        "forbidden": role == 2,
    }


def observable(joined, passive, placed):
    seen = placed @ joined > 0
    for _ in range(passive.sum()):
        one_unknown = ~seen @ joined[:, passive] == 1
        seen |= one_unknown @ joined[passive] > 0
    return seen.all(axis=1)


def enumerated(grid, zero_injection, survive, costs, existing, forbidden):
    """Feasibility, cost and SORI of each row of EVERY, straight from the definitions."""
    joined, placed = np.eye(BUSES), EVERY | existing
    joined[*grid.lines.T] = joined[*grid.lines.T[::-1]] = 1
    feasible = observable(joined, zero_injection, placed) & ~(placed & forbidden).any(axis=1)
    for bus in range(BUSES) if survive == "pmu-loss" else ():
        rest = placed[feasible] & (np.arange(BUSES) != bus)
        feasible[feasible] = observable(joined, zero_injection, rest)
    for a, b in grid.lines if survive == "line-outage" else ():
        cut = joined.copy()
        cut[a, b] = cut[b, a] = 0
        feasible[feasible] = observable(cut, zero_injection, placed[feasible])
    return feasible, (EVERY & ~existing) @ costs, placed @ joined.sum(axis=0)


@functools.cache
def solvable_cases(deducing, survive, count):
    cases = []
    for seed in range(count):
        grid, options = random_case(seed, deducing, survive)
        feasible, cost, sori = enumerated(grid, **options)
        if feasible.any():
            cases.append((PmuPlacement(grid, **options), feasible, cost, sori))
        else:
            with pytest.raises(jaxpso.InputError, match=r"bus(es)? \d.* not observed"):
                PmuPlacement(grid, **options)
    return cases


def index_of(position):
    return int(position @ 2 ** np.arange(BUSES)[::-1])


@pytest.mark.parametrize("survive", [None, "pmu-loss", "line-outage"])
@pytest.mark.parametrize("deducing", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_swarm_and_the_certificate_reach_the_optimum(deducing, survive, count=12):
    for problem, feasible, cost, sori in solvable_cases(deducing, survive, count):
        least = cost[feasible].min()
        cheapest = feasible & np.isclose(cost, least)
        result = jaxpso.solve(problem, 0, runs=2)
        assert result.feasible.all()
        assert result.cost == pytest.approx([least] * 2)
        assert problem.sori(result.best_position) == sori[cheapest].max()

        others = problem.alternatives(result, 4)
        listed = [index_of(x) for x in (result.best_position, *others)]
        assert len(set(listed)) == len(listed)
        assert cheapest[listed].all()
        assert (np.diff(sori[listed]) <= 0).all()

        assert certify(problem, ~problem.forbidden).bound == pytest.approx(least)
        if not (deducing and survive):
            model = problem.relaxation(None)
            assert cheapest[index_of(model.answer(model.solve(10).x))]


@MODELS
def test_the_fitness_and_the_check_follow_the_definitions(deducing, survive, count=12):
    score = jax.jit(lambda fitness, x: jax.lax.map(fitness.score, x))
    for problem, feasible, cost, sori in solvable_cases(deducing, survive, count):
        rows = np.random.default_rng(0).choice(len(EVERY), 100)
        jax_cost, violation, tiebreak = score(problem._tables.fitness, EVERY[rows])
        checks = [problem.check(x) for x in EVERY[rows]]
        assert [check.feasible for check in checks] == feasible[rows].tolist()
        assert [check.cost for check in checks] == pytest.approx(cost[rows])
        assert [-check.tiebreak for check in checks] == sori[rows].tolist()
        np.testing.assert_array_equal(np.asarray(violation) == 0, feasible[rows])
        np.testing.assert_allclose(jax_cost, cost[rows], rtol=1e-6)
        np.testing.assert_array_equal(tiebreak, -sori[rows])


@given(st.integers(0, 10**6), st.booleans(), st.sampled_from((None, "pmu-loss", "line-outage")))
def test_the_reduction_keeps_an_optimum(seed, deducing, survive):
    grid, options = random_case(seed, deducing, survive)
    feasible, cost, sori = enumerated(grid, **options)
    if feasible.any():
        reduced = PmuPlacement(grid, **options)._tables.reduced
        kept = feasible & np.equal(EVERY, reduced.fixed)[:, ~reduced.free].all(axis=1)
        rank = cost.round(9) - 1e-6 * sori
        assert rank[kept].min() == rank[feasible].min()
        assert (reduced.rows @ EVERY[kept].T.astype(int) >= 2).all()

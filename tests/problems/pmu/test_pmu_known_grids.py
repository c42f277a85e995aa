"""The IEEE grids against their proven minima, and against the placements of the paper."""

import numpy as np
import pytest

import jaxpso
from jaxpso.cases import load_pmu, read_grid
from jaxpso.problems import certify
from jaxpso.problems.grid import Grid
from jaxpso.problems.pmu import PmuPlacement

SIZES = (14, 30, 39, 57, 118, 300)


@pytest.fixture(scope="module")
def side_by_side():
    """All six as one grid in pieces, which needs one compilation, and sparse operations."""
    grids = [read_grid(f"ieee{size}") for size in SIZES]
    starts = np.cumsum((0, *SIZES))
    return Grid(
        tuple(range(sum(SIZES))),
        np.concatenate([grid.lines + start for grid, start in zip(grids, starts, strict=False)]),
        zero_injection=np.concatenate([grid.zero_injection for grid in grids]),
    )


def by_grid(values):
    return np.add.reduceat(values.astype(int), np.cumsum((0, *SIZES[:-1]))).tolist()


@pytest.mark.parametrize(
    ("options", "counts"),
    [
        ({}, [4, 10, 13, 17, 32, 87]),
        pytest.param({"zero_injection": True}, [3, 7, 9, 11, 29, 68], marks=pytest.mark.slow),
        ({"survive": "pmu-loss"}, [9, 21, 28, 33, 68, 202]),
        ({"survive": "line-outage"}, [7, 16, 23, 28, 59, 167]),
    ],
)
def test_proven_minima(side_by_side, options, counts):
    problem = PmuPlacement(side_by_side, **options)
    result = jaxpso.solve(problem, 0, runs=2)
    assert result.feasible.all()
    assert by_grid(result.best_position) == counts
    assert certify(problem, result.best_position).optimal
    if not options:
        assert by_grid(problem.sightings(result.best_position)) == [19, 52, 52, 72, 164, 432]


@pytest.mark.slow
def test_nearly_every_run_is_optimal_on_ieee118():
    result = jaxpso.solve(load_pmu("ieee118"), 1, runs=100, iterations=2)
    assert (result.cost == 32).sum() >= 99


@pytest.mark.parametrize(
    ("case", "buses", "missed"),
    [
        ("ieee14", "2 6 7 9", 0),
        ("ieee30", "1 5 10 11 13 15 16 18 27", 4),
        ("ieee39", "9 12 17 20 24 29 35 36 37", 15),
        ("ieee57", "1 4 11 29 31 33 35 47 51 54 56", 18),
        (
            "ieee118",
            "7 12 15 20 22 23 29 32 35 39 41 44 49 55 57 58 62 68 73 76 78 83 87 89 91 96 100 101 "
            "104 108 109 110",
            23,
        ),
    ],
)
def test_the_papers_table_11_leaves_buses_unobserved(case, buses, missed):
    problem = load_pmu(case)
    position = problem.position(buses.split())
    unobserved = problem.grid.names_of(np.flatnonzero(~problem.observed(position)))
    assert len(unobserved) == missed == problem.evaluate(position)[1]
    named = f"buses {', '.join(map(str, unobserved))} are not observed"
    assert problem.check(position).broken == ((named,) if missed else ())


def test_a_deduction_runs_along_a_chain_and_fails_with_its_lines():
    chain = Grid(tuple("abcdef"), [(bus, bus + 1) for bus in range(5)])
    options = {"zero_injection": list("bcde")}
    one = PmuPlacement(chain, **options).position(["a"])
    assert PmuPlacement(chain, **options).check(one).feasible
    assert PmuPlacement(chain, survive="pmu-loss", **options).check(one).broken == (
        "buses a, b, c, d, e, f are not observed if the PMU at bus a is lost",
    )
    broken = PmuPlacement(chain, survive="line-outage", **options).check(one).broken
    assert broken[-1] == "bus f is not observed if line e-f is out"

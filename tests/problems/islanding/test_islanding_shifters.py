"""Phase shifters in the DC flows, against PYPOWER's."""

import dataclasses

import numpy as np
import pytest
from pypower.ppoption import ppoption
from pypower.rundcpf import rundcpf

from jaxpso.cases import load_islanding, read_grid
from jaxpso.problems.islanding import Islanding

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")  # PYPOWER's matrices
APART = [(3, 4)]


def ring(degrees, group=0.0):
    """Bus 1 feeds 90 MW at bus 3, directly and past bus 2, on a base of 50 MVA. Bus 4 runs alone.

    The direct line may carry 50 MW. It takes 60 unless its shifter, at bus 3, holds some back.
    """
    loads = (1, 3, 0), (2, 1, 10), (3, 1, 85), (4, 2, 5)
    lines = (1, 2, 100, 0), (2, 3, 100, group % 360), (3, 1, 50, degrees - group), (3, 4, 100, 0)
    return {
        "version": "2",
        "baseMVA": 50.0,
        "bus": np.array([[*load, 0, 0, 0, 1, 1, 0, 138, 1, 1.1, 0.9] for load in loads]),
        "gen": np.array(
            [[bus, mw, 0, 99, -99, 1, 50, 1, mw, 0.0] for bus, mw in ((1, 200), (4, 5))]
        ),
        "branch": np.array(
            [[a, b, 0, 0.1, 0, mw, 0, 0, 0, turn, 1, -360, 360] for a, b, mw, turn in lines]
        ),
    }


@pytest.mark.parametrize(("degrees", "shed"), [(0, [3]), (-3, [2]), (-5, []), (5, [3])])
def test_the_check_and_the_bound_follow_the_angle(degrees, shed):
    problem = load_islanding(case := ring(degrees), keep_closed="1-2,2-3,1-3")
    split = problem.assess(problem.opening(APART))
    assert split.check.feasible and split.shed == shed
    assert not any("shifter" in note for note in problem.notes)
    assert problem.lower_bound(split.position, 10) == pytest.approx(split.shed_mw, abs=1e-4)
    case["bus"][np.array(shed, int) - 1, 2] = 0
    branch = rundcpf(case, ppoption(VERBOSE=0, OUT_ALL=0))[0]["branch"]
    assert split.loading == pytest.approx((np.abs(branch[:, 13]) / branch[:, 5]).max(), abs=1e-6)


@pytest.mark.slow
def test_the_fitness_follows_the_angle():
    problem = load_islanding(ring(-2))
    overload = 60 - 50 * np.radians(2) / 0.3 - 50 * 1.001
    assert problem.evaluate(problem.opening(APART))[0] == pytest.approx(overload, abs=1e-3)


def test_vector_groups_and_reversed_lines_change_nothing():
    grid = read_grid(ring(-5))
    reverse = dataclasses.replace(grid, lines=grid.lines[:, ::-1])
    for problem in map(Islanding, (grid, reverse, read_grid(ring(-5, group=-30)))):
        loading = problem.assess(problem.opening(APART)).loading
        assert loading == pytest.approx((60 - 50 * np.radians(5) / 0.3) / 50, abs=1e-6)


def test_a_shifter_that_overloads_its_loop_whatever_is_shed():
    problem = load_islanding(ring(40))
    assert "line 3-1 carries 116.36 MW" in " ".join(problem.check(problem.opening(APART)).broken)


def test_the_caveat_stays_where_the_angle_is_left_out():
    grid = read_grid(ring(5))
    for problem in (
        Islanding(dataclasses.replace(grid, ac=None)),
        Islanding(grid, objective="disruption"),
    ):
        assert any("1 phase shifter" in note for note in problem.notes)

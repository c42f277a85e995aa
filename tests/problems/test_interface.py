"""What the four problems give a command, a study and `certify`."""

import time
from types import SimpleNamespace

import numpy as np
import pytest

from jaxpso._engine.core.digest import digest
from jaxpso.cases import load_commitment, load_interruptible, load_islanding, load_pmu
from jaxpso.extend import Model
from jaxpso.problems import RowError
from jaxpso.problems.interruptible import InterruptibleLoads

PROBLEMS = {
    "pmu": lambda: load_pmu("ieee14", zero_injection=True),
    "commitment": lambda: load_commitment("uc10"),
    "interruptible": lambda: load_interruptible("il19"),
    "islanding": lambda: load_islanding("wscc9-split"),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_place_of_a_position_has_a_name(name):
    problem = PROBLEMS[name]()
    assert tuple(map(len, problem.axis_names().values())) == problem.shape


@pytest.mark.parametrize(
    ("name", "released"),
    [
        ("pmu", "68ce93bc"),
        ("commitment", "d43a50e9"),
        ("interruptible", "140e23e0"),
        ("islanding", "13ab75b8"),
    ],
)
def test_stored_studies_still_know_their_problem(name, released):
    """The hash covers the names of private attributes too."""
    assert digest(PROBLEMS[name](), ("name", "notes", "source")).startswith(released)


@pytest.mark.parametrize("overrun", [1.0, 3.0])
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_bound_asks_for_no_more_time_than_is_left(name, overrun, monkeypatch):
    problem, clock, ends = PROBLEMS[name](), [0.0], []

    def solve(model, time_limit, **_):
        ends.append(clock[0] + time_limit)
        clock[0] += overrun * time_limit
        return SimpleNamespace(bound=-np.inf, x=None)

    monkeypatch.setattr(Model, "solve", solve)
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    problem.lower_bound(np.ones(problem.shape, np.int8), 10.0)
    assert ends and max(ends) <= 10.0


def test_answers_in_words():
    placement, islanding = load_pmu("ieee14"), load_islanding("wscc9-split")
    assert placement.describe(placement.position([2, 6, 7, 9])) == "4 PMUs, at buses 2, 6, 7, 9"
    split = islanding.opening([(4, 6), (8, 9)])
    assert islanding.describe(split) == "open lines 4-6, 8-9; shed no load"
    assert (placement.cost_unit, islanding.cost_unit) == ("PMUs", "MW shed")


def test_short_hours_spells_and_the_row_of_a_refusal():
    problem = InterruptibleLoads([100, 60], 2, 1, 1, [50, 150, 90])
    assert problem.short_hours([[0, 1, 1], [1, 0, 1]]).tolist() == [False, True, False]
    assert problem.spells([[0, 1, 1], [1, 0, 1]]) == [[(1, 3)], [(0, 1), (2, 3)]]
    with pytest.raises(RowError, match="hour 2 requires 170 kW") as refusal:
        InterruptibleLoads([100, 60], 2, 1, 1, [50, 170, 90])
    assert (refusal.value.kind, refusal.value.index) == ("hour", 1)

"""Requests, their refusals, and the check of given answers."""

import dataclasses

import numpy as np
import pytest

from jaxpso import InputError
from jaxpso.cases import load_islanding, read_grid
from jaxpso.problems.grid import Grid
from jaxpso.problems.grid._dcflow import DcFlow
from jaxpso.problems.islanding import Islanding

TABLE_1 = [
    "1-2 2-4 4-6 10-17 19-20 22-24 25-27",
    "1-2 2-4 4-6 10-20 16-17 22-24 25-27",
    "2-5 2-6 4-6 10-20 16-17 22-24 25-27",
    "2-5 2-6 4-6 10-17 19-20 22-24 24-25",
    "1-2 2-4 4-6 16-17 19-20 22-24 25-27",
    "1-2 2-4 4-6 10-17 10-20 22-24 25-27",
    "1-2 2-4 4-6 10-17 10-20 23-24",
    "2-5 2-6 4-6 10-17 15-18 22-24 27-28",
    "1-2 2-4 4-6 10-20 16-17 23-24",
    "1-2 2-4 4-6 16-17 19-20 23-24",
]


def opening(problem, text):
    return problem.opening(pair.split("-") for pair in text.split())


def feeder(**fields):
    """A generator feeds two loads over parallel circuits; bus "far" can be an island by itself."""
    defaults = {
        "buses": ("plant", "town", "mill", "far"),
        "lines": [(0, 1), (1, 0), (1, 2), (2, 3)],
        "load_mw": [0, 40, 25, 5],
        "generation_mw": [100, 0, 0, 10],
        "reactance_pu": [0.1, 0.3, 0.0, 0.1],
        "rating_mw": [45, 45, 0, 50],
    }
    return Grid(**(defaults | fields))


def test_four_of_the_papers_ten_splits_fail_the_capacity_check():
    rated, unrated = (load_islanding("ieee30-split", no_line_limits=off) for off in (False, True))
    assert all(unrated.assess(opening(rated, row)).served_mw == 137.5 for row in TABLE_1)
    splits = [rated.assess(opening(rated, row)) for row in TABLE_1]
    assert sum(split.congestion > 0 for split in splits) == 4
    assert all(split.check.feasible and split.loading <= 1 + 1e-6 for split in splits)


def test_the_papers_first_isolation_strands_bus_117():
    problem = load_islanding("ieee118-split", isolate="1-14")
    check = problem.check(opening(problem, "13-15 14-15 12-16 12-117 8-30"))
    assert check.broken == ("bus 117 is cut off without generation",)


def test_each_parallel_circuit_keeps_its_own_rating():
    problem = Islanding(feeder())
    split = problem.assess(opening(problem, "mill-far"))
    # 65 MW is within 45 + 45, but three quarters of it would take the first circuit.
    assert (split.shed, split.congestion, split.served_mw) == (["mill"], 25, 45)
    assert split.dispatch == {"plant": 40, "far": 5}
    assert problem.assess(split.position, shed=[]).check.broken == (
        "line plant-town carries 48.75 MW, over its rating of 45.00 MW",
    )


@pytest.mark.parametrize(
    ("dispatch", "complaint"),
    [
        ({"plant": 39, "far": 5}, "island 1 generates 39.00 MW for 40.00 MW"),
        ({"plant": 30, "town": 10, "far": 5}, "bus town generates 10.00 MW, outside its range"),
    ],
)
def test_a_given_dispatch_is_checked(dispatch, complaint):
    problem = Islanding(feeder())
    (broken,) = problem.assess(opening(problem, "mill-far"), ["mill"], dispatch).check.broken
    assert complaint in broken


def test_losses_are_generated_and_priorities_decide_what_is_shed():
    grid = feeder(generation_mw=[66, 0, 0, 10], priority=[1, 1, 2, 1], rating_mw=None)
    problem = Islanding(grid, loss_percent=4)
    split = problem.assess(opening(problem, "mill-far"))
    assert (split.shed, split.check.cost, split.dispatch["plant"]) == (["town"], 40, 26)
    assert split.loading is None and not problem.line_limits


def test_an_injection_with_nowhere_to_go_is_tripped():
    problem = Islanding(feeder(load_mw=[0, 40, -60, 5], rating_mw=None))
    split = problem.assess(opening(problem, "mill-far"))
    assert (split.shed, split.shed_mw, split.check.feasible) == (["mill"], 0, True)


def test_scheduled_output_or_capacity():
    grid = read_grid("ieee57")
    scheduled, capacity = (
        Islanding(dataclasses.replace(grid, slack=None), generation=g) for g in (None, "capacity")
    )
    assert 'generation="capacity"' in scheduled.notes[0] and not capacity.notes
    whole = np.ones(scheduled.shape)
    assert scheduled.assess(whole).served_mw == 928.9 and capacity.assess(whole).shed == []
    with_slack = Islanding(grid).assess(whole)
    assert (with_slack.shed, with_slack.generation_mw) == ([], [575.88 + 40 + 450 + 310])


def test_disruption_without_flows_uses_a_dc_flow():
    problem = Islanding(feeder(generation_mw=[60, 0, 0, 10]), objective="disruption")
    assert problem.check(opening(problem, "mill-far")).cost == pytest.approx(5)


def test_dc_flow_with_series_capacitors():
    lines, injection = np.array([[0, 1], [1, 2], [0, 2]]), np.array([6.0, 0, -6])
    flow = DcFlow(3, lines, np.array([0.3, -0.1, 0.1]))
    assert flow.flows_mw(injection) == pytest.approx([2, 2, 4])
    assert flow.shift_factors(np.array([2])) @ injection == pytest.approx([4])
    assert np.isfinite(DcFlow(3, lines, np.array([1.0, 1.0, -2.0])).flows_mw(injection)).all()


@pytest.mark.parametrize(
    ("case", "options", "cut", "complaint"),
    [
        ("wscc9-split", {}, "4-6", "line 4-6 is opened, but both of its ends stay in one island"),
        ("wscc9-split", {}, "1-4", "bus 1 is cut off without load"),
        ("wscc9-split", {"keep_closed": "8-9"}, "4-6 8-9", "line 8-9 may not be opened"),
        ("wscc9-split", {"isolate": "4,9"}, "4-6 8-9", "region to isolate is spread over 2"),
        ("wscc9-split", {"islands": 3}, "4-6 8-9", "leaves 2 islands with generation and load"),
        ("ieee39-flows", {}, "1-39 9-39", "group B is spread over 2 islands"),
        ("ieee39-flows", {}, "1-39 3-4 14-15", "groups A and C share island 1"),
    ],
)
def test_each_broken_rule_has_its_sentence(case, options, cut, complaint):
    problem = load_islanding(case, **options)
    assert any(complaint in rule for rule in problem.check(opening(problem, cut)).broken)


@pytest.mark.parametrize(
    ("case", "options", "reason"),
    [
        ("wscc9-split", {"islands": 4}, "each needs generation, and only 3 buses have any"),
        ("wscc9-split", {"islands": 1}, "islands must be a whole number of at least 2"),
        ("wscc9-split", {"isolate": "1,77"}, "^isolate: .* has no bus 77"),
        ("wscc9-split", {"isolate": "1-9"}, "leave it in only 1 place"),
        ("wscc9-split", {"keep_closed": "1-2"}, "^keep_closed: .* no line between 1 and 2"),
        ("wscc9-split", {"objective": "disruption"}, "needs the lines' flow_mw"),
        ("wscc9-split", {"generation": "capacity"}, "has no capacity_mw"),
        ("wscc9-split", {"loss_percent": -1.0}, "loss_percent must be at least 0"),
        ("wscc9-split", {"candidates": 0}, "candidates must be a whole number"),
        ("ieee39-flows", {"islands": 2}, "its 3 coherent groups must be apart"),
        ("ieee39-flows", {"isolate": "30,31"}, "tied together by the region"),
        ([(1, 2), (2, 3)], {}, "islanding needs load"),
        (feeder(generation_mw=None), {}, "islanding needs generation"),
        (feeder(load_mw=[0, np.inf, 1, 1]), {}, "load_mw is inf at bus town"),
        (feeder(switchable=[True, False, False, False]), {}, "lines kept closed"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused(case, options, reason):
    with pytest.raises(InputError, match=reason):
        load_islanding(case, **options)


def test_a_grid_in_pieces():
    whole = read_grid("wscc9-split")
    cut = [(3, 5), (7, 8), (6, 7)]  # bus 8 and its load are left with no generation
    lines = [line for line in whole.lines.tolist() if tuple(line) not in cut]
    problem = Islanding(dataclasses.replace(whole, lines=lines))
    assert "already in 3 pieces; 2 with generation and load" in problem.notes[1]
    split = problem.assess(np.ones(problem.shape))
    assert split.check.feasible and split.islands[-1] == split.shed == [8]
    with pytest.raises(InputError, match="cannot be split into 3 islands: each needs load"):
        Islanding(problem.grid, 3)

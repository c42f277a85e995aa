"""The slack, minimum outputs, and the rules on what an island is."""

import dataclasses
import itertools
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpso import InputError
from jaxpso.cases import load_islanding, read_grid, write_template
from jaxpso.problems.grid import Grid
from jaxpso.problems.islanding import Islanding

FILES = Path(__file__).parent / "files"


def split_of(case, *lines, **options):
    problem = load_islanding(case, **options)
    return problem.assess(problem.opening(lines))


def plant(units, loads):
    """Bus 0 has the (minimum, maximum) units and feeds each load; the last bus runs by itself."""
    last = len(loads) + 1
    rows = [{"bus": 0, "pmin": low, "pmax": high} for low, high in units]
    return read_grid(
        {
            "lines": {"from": [0] * last, "to": list(range(1, last + 1))},
            "buses": {"bus": list(range(last + 1)), "load_mw": [0, *loads, 1]},
            "generators": [*rows, {"bus": last, "pmin": 0, "pmax": 1}],
        }
    )


def test_the_slack_supplies_the_balance_up_to_its_capacity(tmp_path):
    split = split_of(FILES / "slack.m", (3, 4))
    assert (split.shed, split.dispatch[1], split.generation_mw) == ([], 120, [200, 70])
    write_template(FILES / "slack.m", tmp_path)
    assert split_of(tmp_path, (3, 4)).dispatch == split.dispatch
    grid = read_grid(FILES / "slack.m")
    smaller = dataclasses.replace(grid, capacity_mw=[90, 0, 0, 60, 0, 50])
    assert split_of(smaller, (3, 4)).shed == [3]


def test_a_slack_of_unknown_capacity_supplies_what_the_others_leave():
    grid = Grid((1, 2, 3), [(0, 1), (1, 2)], [0, 80, 30], [0, 0, 40], slack=[1, 0, 0])
    assert Islanding(grid).rules.limit_mw.tolist() == [70, 0, 40]


def test_no_generator_is_scheduled_past_its_capacity():
    grid = Grid((1, 2, 3), [(0, 1), (1, 2)], [0, 80, 30], [90, 0, 40], [85, 0, 0])
    assert Islanding(grid).rules.limit_mw.tolist() == [85, 0, 40]


def test_a_unit_that_cannot_reach_its_minimum_is_tripped_and_its_island_is_none():
    split = split_of(FILES / "pmin.m", (4, 5))
    cause = "it draws 130.00 MW, and no generator runs below 135.00 MW"
    assert split.check.broken == (f"island 1 serves no load: {cause}",)
    assert split.tripped == [(1, 1)]
    problem = load_islanding(FILES / "pmin.m")
    (broken,) = problem.assess(split.position, [], {1: 130, 8: 30}).check.broken
    assert broken == "bus 1 generates 130.00 MW, outside its range of 135.00 to 200.00 MW"


@pytest.mark.parametrize(
    ("units", "loads", "runs"),
    [
        ([(15, 16), (1, 2)], [9, 32, 5], False),  # 14 MW fit the supply, but no range
        ([(15, 16), (1, 2)], [9, 32, 6], True),
        ([(2, 3), (24, 25)], [30, 6, 9], False),  # between the two ranges
        ([(2, 3), (24, 25)], [12, 6, 9], True),
        ([(43, 45), (1, 2)], [16, 13, 19], False),  # the whole demand is above the minimum
    ],
)
@pytest.mark.slow
def test_least_disruption_on_a_large_grid_sees_loads_that_suit_no_range(
    units, loads, runs, monkeypatch
):
    monkeypatch.setattr("jaxpso.problems.islanding._graph.LARGE_BUSES", 0)
    grid = dataclasses.replace(plant(units, loads), flow_mw=[1, 1, 1, 1])
    problem = Islanding(grid, objective="disruption")
    position = problem.opening([(0, 4)])
    assert problem.check(position).feasible == runs
    assert (problem.evaluate(position.astype("f4"))[1] == 0) == runs


@given(
    units=st.lists(st.tuples(st.integers(0, 60), st.integers(1, 20)), min_size=1, max_size=4),
    loads=st.lists(st.integers(1, 70), min_size=1, max_size=4),
)
def test_units_on_one_bus_run_within_their_limits_or_are_tripped(units, loads):
    units = [(low, low + more) for low, more in units]
    split = split_of(plant(units, loads), (0, len(loads) + 1))
    low, high = np.array(units).T
    choices = [np.array(on) for on in itertools.product((0, 1), repeat=len(units))]
    sums = {np.dot(kept, loads) for kept in itertools.product((0, 1), repeat=len(loads))}
    served = max(mw for mw in sums if any(on @ low <= mw <= on @ high for on in choices))
    assert split.served_mw == served + 1 and split.check.feasible == (served > 0)
    running = max(on.sum() for on in choices if on @ low <= served <= on @ high)
    assert len(split.tripped) == len(units) - running
    on = ~np.isin(np.arange(1, len(units) + 1), [number for _, number in split.tripped])
    output = split.operation.output_mw[:-1]
    assert (on * low - 1e-6 <= output).all() and (output <= on * high + 1e-6).all()
    assert output.sum() == pytest.approx(served)


def test_a_dispatch_in_the_gap_between_units_is_refused():
    problem = load_islanding(plant([(40, 50), (40, 50)], [65]))
    (broken,) = problem.assess(problem.opening([(0, 2)]), [], {0: 65, 2: 1}).check.broken
    assert "which no set of its generators can give" in broken


def test_a_unit_is_tripped_if_its_line_cannot_carry_its_minimum():
    fields = {"reactance_pu": [0.1] * 3, "rating_mw": [30, 99, 99], "min_mw": [40, 0, 0, 0]}
    grid = Grid((1, 2, 3, 4), [(0, 1), (1, 2), (2, 3)], [0, 60, 0, 5], [50, 0, 70, 9], **fields)
    split = split_of(grid, (3, 4))
    assert (split.shed, split.tripped, split.dispatch) == ([], [(1, 1)], {1: 0, 3: 60, 4: 5})


def test_an_island_that_serves_no_load_is_none():
    split = split_of(FILES / "dark", (4, 5), objective="disruption")
    cause = "its smallest draws 15.00 MW, and it has only 5.00 MW"
    assert split.check.broken == (f"island 2 serves no load: {cause}",)


def test_the_least_size_of_an_island():
    assert split_of(FILES / "tiny", (3, 4), min_island_percent=37.5).check.feasible
    small = split_of(FILES / "tiny", (3, 4), min_island_percent=40)
    assert small.check.broken == ("island 1 has 3 buses, and each must have 4",)
    for percent, reason in ((51, "2 islands of at least 5 buses"), (-1, "must be at least 0")):
        with pytest.raises(InputError, match=reason):
            load_islanding(FILES / "tiny", min_island_percent=percent)

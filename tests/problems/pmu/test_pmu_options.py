"""What the options mean, and what is refused."""

import numpy as np
import pytest

from jaxpso import InputError
from jaxpso.cases import load_pmu
from jaxpso.problems.grid import Grid
from jaxpso.problems.pmu import PmuPlacement


def names(problem, marked):
    return problem.grid.names_of(np.flatnonzero(marked))


def test_zero_injection_comes_from_the_case_or_a_list():
    for options, buses in [
        ({}, []),
        ({"zero_injection": True}, [6, 9, 22, 25, 27, 28]),
        ({"zero_injection_buses": "6,9-10"}, [6, 9, 10]),
    ]:
        problem = load_pmu("ieee30", **options)
        assert names(problem, problem.zero_injection) == buses


def test_the_papers_exclusions():
    problem = load_pmu("ieee118", exclude_radial=True, existing=[10])
    assert names(problem, problem.forbidden) == [73, 87, 111, 112, 116, 117]
    problem = load_pmu("ieee14", exclude_zero_injection=True)
    assert not problem.zero_injection.any()
    broken = problem.check(problem.position([2, 6, 7, 9])).broken
    assert broken == ("no PMU may be placed at bus 7",)


def test_the_cases_own_columns_join_the_options():
    grid = Grid(
        ("a", "b", "star", "d"),
        [(0, 2), (1, 2), (2, 3)],
        pmu_cost=[5, 6, 7, 8],
        existing_pmu=[1, 0, 0, 0],
        star_point=[0, 0, 1, 0],
    )
    problem = PmuPlacement(grid, costs={"d": 0.5})
    assert problem.costs.tolist() == [0, 6, 7, 0.5]
    assert names(problem, problem.forbidden) == ["star"]
    position = problem.position(["b", "d"])
    assert problem.buses(position) == ["a", "b", "d"]
    assert (problem.check(position).cost, problem.check(position).feasible) == (6.5, True)


def test_costs_from_a_table(tmp_path):
    (table := tmp_path / "costs.csv").write_text("Bus;Cost\n2;1,5\n7;3\n")
    problem = load_pmu("ieee14", costs=table)
    assert problem.costs.tolist() == [1, 1.5, 1, 1, 1, 1, 3, 1, 1, 1, 1, 1, 1, 1]
    assert "12 others" in problem.grid.notes[-1]
    table.write_text("bus,cost\n2,1\n99,3\n")
    with pytest.raises(InputError, match=r"costs.csv, row 3: ieee14 has no bus 99"):
        load_pmu("ieee14", costs=table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forbid": "7,8"}, "bus 8 is not observed"),
        ({"exclude_radial": True, "exclude_zero_injection": True}, "bus 8 is not observed"),
        ({"forbid": "8", "survive": "pmu-loss"}, "bus 8 is not observed if the PMU at bus 7"),
        ({"forbid": "8", "survive": "line-outage"}, "bus 8 is not observed if line 7-8 is out"),
        ({"forbid": "2", "existing": "2"}, "bus 2 has an existing PMU but is forbidden"),
        ({"existing": "15"}, "^existing: ieee14 has no bus 15"),
        ({"survive": "storms"}, "survive must be one of"),
        ({"costs": "2=-1"}, "bus 2 costs -1"),
        ({"costs": "2=nan"}, "bus 2 costs nan"),
        ({"costs": "2=dear"}, "not a number"),
        ({"costs": "2=1,2=3"}, "bus 2 is listed twice"),
        ({"costs": "1,2,3"}, "pairs such as"),
        ({"costs": [1, 2]}, "each of the 14 buses"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        load_pmu("ieee14", **options)


@pytest.mark.parametrize("option", ["zero_injection", "exclude_zero_injection"])
def test_an_edge_list_has_no_zero_injection_data(option):
    with pytest.raises(InputError, match="does not say which buses have zero injection"):
        load_pmu([(1, 2), (2, 3)], **{option: True})


def test_a_position_must_be_bits():
    with pytest.raises(InputError, match="a 0 or 1 for each of the 14 buses"):
        load_pmu("ieee14").check([2, 6, 7, 9])

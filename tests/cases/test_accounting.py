"""Each row and column of a user's table is used, known to be harmless, or named as a caveat."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxpso import InputError
from jaxpso._text import caveats
from jaxpso.cases import load_commitment, load_interruptible, load_islanding, load_pmu, read_grid

UNITS = "Unit,Pmin,Pmax,Marginal cost\nSteam,100,400,20\nTurbine,10,200,50\n"
HOURS = "hour,demand\n1,300\n2,350\n"
CASES = {
    load_commitment: {"units": UNITS, "hours": HOURS},
    load_interruptible: {
        "loads": "load,capacity_kw,max_off_h,min_on_h,rate\nmill,100,2,1,3\npump,50,1,1,2\n",
        "hours": "hour,required_kw\n1,40\n2,90\n",
    },
    load_islanding: {
        "lines": "from,to,x,rating\n1,2,0.1,70\n2,3,0.1,80\n3,4,0.2,90\n",
        "buses": "bus,load,generation\n1,0,80\n2,60,0\n3,5,0\n4,0,10\n",
    },
    load_pmu: {"lines": "from,to\n1,2\n2,3\n3,4\n"},
}


def data(case):
    fields = vars(getattr(case, "grid", None) or case)
    return repr({name: value for name, value in fields.items() if name not in ("notes", "name")})


def as_rows(tables):
    return {name: [row.split(",") for row in text.splitlines()] for name, text in tables.items()}


LABELS = ["7", "#7", "# 7", "% old", "// x", "Extra", "Note", "Source: us", "Total", "Sum", "Key"]
LABELS += ["System total", "Average", "Legend", "end", "*", "", "Table 2", "All", "-"]
HEADERS = ["", "Extra", "Year", "Price index", "Factor", "Number", "Class", "Code", "Type", "Max"]
HEADERS += ["Status code", "Betrieb", "Units", "Date", "n", "Week", "Mass (kg)", "Category"]
NUMBERS = st.sampled_from(["0", "1", "2", "4", "17", "0.5", "250", "2035"])


@settings(max_examples=300)
@given(st.sampled_from(list(CASES)), st.booleans(), st.data())
def test_an_added_row_or_column_is_never_lost_in_silence(load, add_row, draws):
    tables = as_rows(CASES[load])
    clean = load(tables)
    assert not caveats(clean.notes)
    rows = tables[draws.draw(st.sampled_from(sorted(tables)))]
    if add_row:
        new = [draws.draw(st.sampled_from(LABELS)), *(draws.draw(NUMBERS) for _ in rows[0][1:])]
        before = draws.draw(st.sampled_from([[], [[]], [[], ["More"]], [[], ["Notes"]]]))
        place = draws.draw(st.integers(0, len(rows)))
        rows[place:place] = [*before, new]
    else:
        cells = [
            draws.draw(st.sampled_from(HEADERS)),
            "5",
            *(draws.draw(NUMBERS) for _ in rows[2:]),
        ]
        place = draws.draw(st.integers(0, len(rows[0])))
        for row, cell in zip(rows, cells, strict=True):
            row.insert(place, cell)
    try:
        changed = load(tables)
    except InputError:
        return
    topology_only = load is load_pmu and not add_row and cells[0] == ""  # as r and x may be
    assert caveats(changed.notes) or data(changed) != data(clean) or topology_only


def fleet(folder, units=UNITS, **options):
    return load_commitment(folder(units=units, hours=HOURS), **options)


@pytest.mark.parametrize(
    ("rows", "units", "caveat"),
    [
        ("System total,110,600,35", 2, ""),
        ("All units,110,600,", 2, ""),
        (",110,600,", 2, ""),
        ("Subtotal coal,110,600,\nEngine,0,50,90\nTOTAL,110,650,", 3, ""),
        ("Total,110,700,35", 2, "row 4 is skipped"),
        ("Average,55,300,35", 2, "row 4 is skipped"),
        ("Yhteensä,110,600,35", 3, "has the sums of the others"),
        ("Coal,110,600,35\nEngine,0,50,90", 4, "row 4 is read as data"),
        ("Total Gas,5,50,35", 3, "is called 'Total Gas'"),
        ("Engine,110,600,90", 3, ""),
        ("#1,0,50,30\n#2,0,50,30", 4, ""),
        ("# Engine,0,50,30", 2, "row 4, which has data behind a comment mark"),
        ("# checked in May\nSource: the operator", 2, ""),
        ("\nAll powers are in kW", 2, "a title or note says kW"),
        ("\nEngine,n/a,n/a,n/a", 2, "from row 5"),
    ],
)
def test_further_rows(folder, rows, units, caveat):
    case = fleet(folder, UNITS + rows)
    assert case.shape[0] == units
    assert caveat in caveats(case.notes)[0] if caveat else not caveats(case.notes)


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("3 x GT", "add a column count"),
        ("GT x3", "add a column count"),
        ("Steam (2 units)", "add a column count"),
        ("Coal (retired)", "add a column in_service"),
        ("Essex 2", None),
        ("2x1 CC", None),
    ],
)
def test_a_name_that_states_a_count_or_a_status(name, advice):
    units = {"unit": [name], "max_mw": [400], "cost_linear": [20]}
    found = caveats(load_commitment({"units": units, "hours": {"demand_mw": [300]}}).notes)
    assert [advice in caveat for caveat in found] == ([True] if advice else [])


def test_a_hash_among_numbers_comments_a_row_out(write):
    grid = read_grid(write("lines.csv", "#1,4\n1,2\n2,3\n#3,4"))
    assert (grid.n_lines, len(caveats(grid.notes))) == (2, 1)
    assert "row 1, 4" in caveats(grid.notes)[0]


@pytest.mark.parametrize(
    ("header", "numbers", "names", "caveat"),
    [
        ("Quantity", (1, 2), ("Coal", "Gas 1", "Gas 2"), False),
        ("Units", (3, 1), ("Coal 1", "Coal 2", "Coal 3", "Gas"), True),
        ("No.", (2, 2), ("Coal 1", "Coal 2", "Gas 1", "Gas 2"), True),
        ("Number", (3, 5), (3, 5), True),
        ("No.", (1, 2), (1, 2), False),
    ],
)
def test_counts_and_names(folder, header, numbers, names, caveat):
    units = "Type,{},Pmax,Marginal cost\nCoal,{},400,20\nGas,{},200,50".format(header, *numbers)
    case = fleet(folder, units)
    assert (case.units, bool(caveats(case.notes))) == (names, caveat)


@pytest.mark.parametrize(
    ("header", "cells", "least", "caveat"),
    [
        ("Min_power", (0.5, 0.2), [200, 40], True),
        ("Pmin (MW)", (0.5, 0.2), [0.5, 0.2], False),
        ("Pmin", ("50%", "20%"), [200, 40], False),
        ("Pmin", (1, 0), [1, 0], True),
        ("min_percent", (0.5, 20), [2, 40], False),
    ],
)
def test_a_minimum_that_looks_like_a_share(folder, header, cells, least, caveat):
    case = fleet(folder, "Pmax,Marginal cost,{}\n400,20,{}\n200,50,{}".format(header, *cells))
    assert (case.min_mw.tolist(), bool(caveats(case.notes))) == (least, caveat)


@pytest.mark.parametrize("cells", [(1, 0), ("ON", "OFF"), ("TRUE", "FALSE")])
def test_an_initial_status_of_on_and_off(folder, cells):
    case = fleet(folder, "Pmax,linear,MUT,Initial status\n400,20,3,{}\n200,50,2,{}".format(*cells))
    assert case.initial_h.tolist() == [3, -1]
    assert "gives no hours" in caveats(case.notes)[0]


def test_a_unit_without_a_limit(folder):
    case = fleet(folder, "Pmax,linear\n100,40\ninf,1000")
    assert case.check(np.ones((2, 2))).cost == pytest.approx(2 * 4000 + 450_000)


PYPSA = {"loads": "name,bus,p_set\ntown,hub,150", "snapshots": "snapshot\n0\n1"}
GENERATORS = "name,bus,p_nom,p_set,marginal_cost\nboiler,hub,300,,40\ndam,hub,{},{},1"


@pytest.mark.parametrize(
    ("dam", "more", "cost", "caveat"),
    [
        ((100, 0), {}, 12_000, ""),
        ((100, 30), {}, 2 * 4830, ""),
        ((100, ""), {"generators__p_set": ",dam\n0,0\n1,"}, 6000 + 2100, ""),
        (("inf", ""), {}, 300, ""),
        ((100, 0), {"network": "name,pypsa_version\nold,0.35.1"}, 4200, "before 1.0"),
        ((100, ""), {"generators__marginal_cost": ",dam\n0,90\n1,90"}, 12_000, ""),
        ((100, ""), {"generators__marginal_cost": ",dam\n0,1\n1,3"}, 4400, "its mean is used"),
    ],
)
def test_pypsas_set_points_and_cost_series(folder, dam, more, cost, caveat):
    case = load_commitment(folder(**PYPSA, **more, generators=GENERATORS.format(*dam)))
    assert case.check(np.ones(case.shape)).cost == pytest.approx(cost)
    assert caveat in caveats(case.notes)[0] if caveat else not caveats(case.notes)


MATPOWER = {
    "bus": "bus_i,type,Pd,Qd,Gs,Bs,area,Vm,Va,baseKV,zone,Vmax,Vmin\n"
    + "".join(f"{row},0,0,19,1,1,0,110,1,1.1,0.9\n" for row in ("1,3,0", "2,1,60", "3,2,30")),
    "gen": "bus,Pg,Qg,Qmax,Qmin,Vg,mBase,status,Pmax,Pmin,Pc1,Qc1min,ramp_10,apf\n"
    "1,5,0,99,-99,1,100,1,200,0,0,0,0,0\n3,40,0,99,-99,1,100,1,50,0,0,0,0,0\n",
    "branch": "fbus,tbus,r,x,b,rateA,rateB,rateC,ratio,angle,status,angmin,angmax\n"
    "1,2,0,0.1,0,0,0,0,0,0,1,-360,360\n2,3,0,0.1,0,0,0,0,0.9,0,1,-360,360\n",
}


def test_matpowers_matrices_as_tables(folder):
    grid = read_grid(folder(**MATPOWER))
    assert (grid.slack.tolist(), caveats(grid.notes)) == ([True, False, False], [])
    assert grid.reactance_pu == pytest.approx([0.1, 0.09])
    shifted = MATPOWER | {"branch": MATPOWER["branch"].replace("0.9,0,", "0.9,10,")}
    assert "'angle'" in caveats(load_islanding(folder(**shifted)).notes)[0]
    assert not caveats(load_pmu(folder(**shifted)).notes)


def test_a_committable_unit_that_is_set_to_zero_stays_off(folder):
    units = (
        "name,bus,p_nom,p_min_pu,p_set,committable\nboiler,hub,300,0,,False\ndam,hub,99,0.2,0,True"
    )
    case = load_commitment(folder(**PYPSA, generators=units))
    assert [case.check([[1, 1], [on, on]]).feasible for on in (0, 1)] == [True, False]


def test_a_dispatchable_load_is_load(folder):
    grid = read_grid(folder(**MATPOWER | {"gen": "bus,Pg,Pmax,Pmin\n1,170,200,0\n2,-80,0,-80"}))
    assert (grid.load_mw.tolist(), grid.generation_mw.tolist()) == ([0, 140, 30], [170, 0, 0])


def test_a_rating_in_amperes():
    lines = {"From": [1], "To": [2], "Rating (A)": [400]}
    assert read_grid(lines | {"kV": [33]}).rating_mw == pytest.approx([22.86], abs=0.01)
    assert read_grid(lines | {"Rating (B)": [500]}).rating_mw.tolist() == [400]
    assert read_grid(lines).rating_mw is None
    assert read_grid({"From": [1], "To": [2], "Rating \uff08A\uff09": [400]}).rating_mw is None
    assert "base_kv" in caveats(read_grid(lines).notes)[0]


@pytest.mark.parametrize(
    ("header", "cells", "named"),
    [
        ("Category", ["Existing", "Candidate"], True),
        ("Zustand", ["in Betrieb", "geplant"], True),
        ("Name", ["North", "South (proposed)"], True),
        ("Commissioned", [1990, 2035], True),
        ("Category", ["Overhead line", "Cable"], False),
        ("Line type", ["ALOC240", "CU95"], False),
    ],
)
def test_a_word_that_is_not_known_is_a_caveat(header, cells, named):
    assert bool(caveats(load_pmu({"from": [1, 2], "to": [2, 3], header: cells}).notes)) == named


@pytest.mark.parametrize("generators", ["Bus,Inertia H,Xd\n1,6.1,1.7", "Bus,Pmax\n1,lots"])
def test_a_table_that_the_job_does_not_need(folder, generators):
    case = folder(**CASES[load_pmu], generators=generators)
    assert not caveats(load_pmu(case).notes)
    with pytest.raises(InputError, match=r"needs|lots"):
        load_islanding(case)


def test_a_table_from_python_is_called_by_its_own_name():
    with pytest.raises(InputError, match="the grid, buses, row 2"):
        read_grid({"lines": {"from": [1], "to": [2]}, "buses": {"bus": [1, 2], "load": [0, "x"]}})


def test_one_message_names_all_faults(folder):
    case = folder(units="Pmin,Size,linear\nx,1,2\n1,2,y\nz,1,1", hours="hour,demand\n1,5\n2,")
    with pytest.raises(InputError) as refusal:
        load_commitment(case)
    for part in ("no column for max_mw", "'x'", "'y'", "row 4: 'Pmin'", "hours.csv, row 3"):
        assert part in str(refusal.value)


@pytest.mark.parametrize("load", [load_commitment, read_grid])
@pytest.mark.parametrize(
    ("content", "name"),
    [
        ({"Parameters": {}, "Buses": {}}, "UnitCommitment.jl"),
        ({"elements": 1, "system": 1}, "Egret"),
    ],
)
def test_a_known_format_is_named(write, load, content, name):
    with pytest.raises(InputError, match=name):
        load(write("case.json", json.dumps(content)))


def test_octaves_text_is_named(write):
    with pytest.raises(InputError, match="Octave's text format"):
        read_grid(write("grid.mat", "# Created by Octave 8.4.0\n# name: A\n 1 1\n 1 1\n"))

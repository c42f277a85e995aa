"""Branches in several tables, and the exports of PyPSA, ANDES and pandapower."""

import json

import numpy as np
import pytest

from jaxpso import InputError
from jaxpso.cases import Caveat, load_commitment, read_grid

HEAD = ["From Bus", "To Bus", "Reactance"]
LINES = [HEAD, [1, 2, 0.1], [1, 3, 0.1], [4, 5, 0.1]]
TRANSFORMERS = [HEAD, [1, 4, 0.2], [1, 5, 0.2]]
OTHER_HEAD = [["HV bus", "LV bus", "X"], *TRANSFORMERS[1:]]


def caveats(grid):
    return {note.about: note for note in grid.notes if isinstance(note, Caveat)}


def csv(rows):
    return "\n".join(",".join(map(str, row)) for row in rows)


JOINED = {
    "by name": {"Line Data": LINES, "Transformer Data": TRANSFORMERS},
    "feeders": {"Transformer Data": TRANSFORMERS, "Feeder Data": LINES},
    "high and low side": {"Branches": LINES, "Trafos": OTHER_HEAD},
    "by voltage": {"Lines 110 kV": LINES, "Lines 220 kV": TRANSFORMERS},
    "unnamed": {"Sheet1": LINES, "Sheet2": TRANSFORMERS},
    "one below the other": {"Sheet1": [["Lines"], *LINES, [], ["Transformers"], *TRANSFORMERS]},
    "below, with another header": {"Grid": [*LINES, [], ["Transformers"], *OTHER_HEAD]},
    "above": {"Grid": [["Transformers"], *OTHER_HEAD, [], ["Lines"], *LINES]},
}


@pytest.mark.parametrize("sheets", JOINED.values(), ids=JOINED)
def test_tables_of_branches_are_joined(workbook, folder, sheets):
    for case in (workbook(**sheets), folder(**{name: csv(rows) for name, rows in sheets.items()})):
        grid = read_grid(case)
        assert (grid.n_buses, sorted(grid.reactance_pu)) == (5, [0.1, 0.1, 0.1, 0.2, 0.2])
        assert not caveats(grid)


@pytest.mark.parametrize(
    ("header", "on", "off"), [("State", "closed", "open"), ("closed", 1, 0), ("is_open", 0, 1)]
)
def test_only_closed_switches_are_lines(folder, header, on, off):
    switches = csv([["from", "to", header], [1, 4, on], [1, 5, off]])
    grid = read_grid(folder(lines=csv(LINES), switches=switches))
    assert grid.reactance_pu.tolist() == [0.1, 0.1, 0.1, 0]
    assert not caveats(grid)


@pytest.mark.parametrize(
    ("title", "rows", "lines", "about"),
    [
        ("Candidate lines", TRANSFORMERS, 3, "all"),
        ("Sheet9", TRANSFORMERS, 3, "all"),
        ("Tie lines", TRANSFORMERS, 3, "all"),
        ("Breakers", TRANSFORMERS, 5, "all"),
        ("Breakers", [["from", "to", "closed"], [1, 2, 0]], 3, "all"),
        ("Transformer taps", [["from", "to", "tap"], [2, 1, 0.97]], 3, "powers"),
        ("Transformers", [["from", "to"], [1, 4]], 4, "powers"),
        ("Transformers", [["hv bus", "mv bus", "lv bus", "x"], [1, 2, 4, 1]], 4, "all"),
        ("Transformers", [HEAD, [1, 2, 0.3]], 4, None),
        ("Maintenance schedule", [["what", "day"], [1, 5]], 3, "all"),
        ("Storage", [["at", "MW"], [1, 5]], 3, "injections"),
        ("PMUs", [["at", "channels"], [1, 5]], 3, "pmus"),
        ("Coordinates", [["at", "x", "y"], [1, 5, 3]], 3, None),
        ("Read me", [["Drawn in", 2020]], 3, None),
    ],
)
def test_any_other_table_is_joined_or_named(workbook, title, rows, lines, about):
    grid = read_grid(workbook(Lines=LINES, **{title: rows}))
    assert (grid.n_lines, list(caveats(grid))) == (lines, [about] if about else [])


def test_tables_without_headers_are_joined(folder):
    assert read_grid(folder(lines="1,2\n2,3\n4,5", transformers="3,4\n1,5")).n_lines == 5


def test_the_advice_for_two_versions_of_the_lines_works(workbook):
    book = workbook(**{"Lines 2020": LINES[:3], "Lines 2030": LINES, "Transformers": TRANSFORMERS})
    with pytest.raises(InputError, match="Lines 2020, Lines 2030 could each be"):
        read_grid(book)
    grid = read_grid(book, tables={"lines": f"{book}:Lines 2030"})
    assert (grid.n_lines, caveats(grid)) == (5, {})


def test_what_cannot_be_opened_is_named(workbook, folder, write):
    def hide(book):
        book["Transformers"].sheet_state = "hidden"

    grid = read_grid(workbook(hide, Lines=LINES, Transformers=TRANSFORMERS))
    assert "hidden sheet 'Transformers'" in caveats(grid)["all"]
    write("case/transformers.xls", "old")
    assert "'transformers.xls'" in caveats(read_grid(folder(lines=csv(LINES))))["all"]


def test_a_legend_below_a_table(workbook):
    buses = [["Row", "Bus #", "MW Load"], *([i, i, 10] for i in range(1, 6))]
    grid = read_grid(workbook(Buses=[*buses, [], ["Bus Type"], [1, "load bus"]], Lines=LINES))
    assert (grid.load_mw.tolist(), caveats(grid)) == ([10] * 5, {})


def test_loads_have_a_table_of_their_own(folder):
    loads = "name,bus,P (MW),status\na,2,5,1\nb,2,7,1\nc,3,9,0"
    grid = read_grid(folder(lines=csv(LINES), loads=loads, generators="bus,pmax\n1,50"))
    assert grid.load_mw.tolist() == [0, 12, 0, 0, 0]
    assert grid.names_of(np.flatnonzero(grid.zero_injection)) == [3, 4, 5]


def test_ohms_are_converted_or_named():
    lines = {"from": [1, 2], "to": [2, 3], "X (Ω)": [12.1, 0.4]}
    assert read_grid(lines | {"kV": [110, 20]}).reactance_pu == pytest.approx([0.1, 0.1])
    assert "one voltage" in caveats(read_grid(lines))["powers"]


PYPSA = {
    "buses": "name,v_nom,x,y\nA,110,1,2\nB,110,0,0\nC,110,0,0\nD,20,0,0\nE,20,0,0",
    "lines": "name,bus0,bus1,x,s_nom,s_max_pu,active\n"
    "l1,A,B,12.1,100,0.7,True\nl2,A,C,12.1,100,1,True\nl3,D,E,0.4,20,1,True\nl4,B,C,1,1,1,False",
    "transformers": "name,bus0,bus1,x,s_nom,tap_ratio\nt1,A,D,0.1,40,1\nt2,A,E,0.1,40,1.1",
    "generators": "name,bus,p_nom,p_set,control\ng1,B,50,4,PV\ng2,A,50,,Slack",
    "loads": "name,bus,p_set\nd1,E,10",
    "network": "name,pypsa_version\nsmall,1.0",
}


def test_pypsa(folder, workbook):
    sheets = {name: [row.split(",") for row in text.split()] for name, text in PYPSA.items()}
    for case in (folder(**PYPSA), workbook(**sheets)):
        grid = read_grid(case)
        assert grid.reactance_pu == pytest.approx([0.1, 0.1, 0.1, 0.25, 0.275])
        assert grid.rating_mw.tolist() == [70, 100, 20, 40, 40]
        assert grid.generation_mw.tolist() == [6, 4, 0, 0, 0]
        assert not caveats(grid)


def test_what_pypsa_has_besides_is_named(folder):
    more = {"loads": "name,bus\nd1,E", "loads__p_set": ",d1\n0,0.0\n1,12.0"}
    grid = read_grid(folder(**PYPSA | more, links="name,bus0,bus1\nk,B,C"))
    assert grid.names_of(np.flatnonzero(grid.zero_injection)) == ["D"]
    said = " ".join(note for note in grid.notes if isinstance(note, Caveat))
    assert "first of 2 snapshots" in said
    assert "DC terminals, at bus B, C" in said


FLEET = {
    "generators": "name,bus,p_nom,p_min_pu,marginal_cost,committable,min_up_time,start_up_cost\n"
    "steam,b,200.0,0.5,10.0,True,2,7\nturbine,b,100.0,0.1,50.0,False,0,9",
    "loads": "name,bus,p_set\ntown,b,0\nmill,b,5",
    "loads__p_set": ",town\n0,150.0\n1,40.0",
    "snapshots": ",snapshot,objective,stores,generators\n0,0,1,1,1\n1,1,1,1,1",
    "buses": "name\nb",
}


def test_a_pypsa_fleet_keeps_pypsas_units_and_defaults(folder):
    case = load_commitment(folder(**FLEET))
    assert (case.min_mw.tolist(), case.demand_mw.tolist()) == ([100, 10], [155, 45])
    assert (case.must_run.tolist(), case.initial_h.tolist()) == ([False, True], [1, 1])
    assert (case.min_up_h.tolist(), case.start_hot.tolist()) == ([2, 1], [7, 0])
    assert not caveats(case)
    case = load_commitment(folder(**FLEET, generators__marginal_cost=",turbine\n0,1\n1,0.2"))
    assert "generators-marginal_cost" in caveats(case)["all"]


def test_a_pypsa_series_is_found_by_its_header_and_has_no_gaps(folder):
    case = load_commitment(folder(**FLEET | {"loads__p_set": "Export\n\ntown,\n150,0\n40,1"}))
    assert case.demand_mw.tolist() == [155, 45]
    with pytest.raises(InputError, match="row 3: 'town' has no value"):
        load_commitment(folder(**FLEET | {"loads__p_set": ",town\n0,150\n1,NaN"}))


ANDES = {
    "Bus": [["uid", "idx", "u", "Vn"], *([i, i + 1, 1, 110] for i in range(4))],
    "Line": [
        ["uid", "idx", "u", "bus1", "bus2", "x", "Sn", "Vn1"],
        [0, "L0", 1, 1, 2, 0.1, 100, 110],
        [1, "L1", 1, 2, 3, 0.1, 50, 110],
        [2, "L2", 0, 1, 3, 0.1, 100, 110],
    ],
    "Jumper": [["idx", "u", "bus1", "bus2"], [1, 1, 3, 4]],
    "PQ": [["idx", "u", "bus", "p0", "q0"], [1, 1, 4, 0.5, 0.1], [2, 0, 2, 0.5, 0.1]],
    "PV": [["idx", "u", "bus", "p0", "pmax"], [1, 1, 3, 0.2, 0.4]],
    "Slack": [["idx", "u", "bus", "p0"], [2, 1, 1, 0]],
    "GENROU": [["idx", "u", "bus", "gen", "M"], [1, 1, 1, 2, 8]],
}


def test_andes(workbook, write):
    records = {n: [dict(zip(t[0], row, strict=True)) for row in t[1:]] for n, t in ANDES.items()}
    for case in (workbook(**ANDES), write("case.json", json.dumps(records))):
        grid = read_grid(case)
        assert grid.reactance_pu == pytest.approx([0.1, 0.2, 0])
        assert grid.load_mw.tolist() == [0, 0, 0, 50]
        assert grid.generation_mw.tolist() == [30, 0, 20, 0]
        assert grid.capacity_mw.tolist() == [np.inf, 0, 40, 0]
        assert not caveats(grid)

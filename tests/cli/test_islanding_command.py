import json
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

from jaxpso.cases import read_grid

FILES = Path(__file__).parents[1] / "problems" / "islanding" / "files"


def solved(cli, *arguments):
    code, out, err = cli("island", *arguments, "--json")
    assert code == 0, err
    return json.loads(out)


def assert_stands_up(grid, best):
    """An outside check of the JSON, with a DC flow of its own."""
    island = {bus: number for number, buses in enumerate(best["islands"]) for bus in buses}
    label = np.array([island[bus] for bus in grid.buses])
    closed = label[grid.lines[:, 0]] == label[grid.lines[:, 1]]
    assert {frozenset(grid.names_of(line)) for line in grid.lines[~closed]} == set(
        map(frozenset, best["opened"])
    )
    assert nx.number_connected_components(nx.Graph(grid.lines[closed].tolist())) == label.max() + 1
    output = np.array([best["dispatch"].get(str(bus), 0.0) for bus in grid.buses])
    served = np.where(np.isin(grid.buses, best["shed"]), 0, grid.load_mw)
    assert (output >= 0).all() and (output <= grid.generation_mw + 1e-9).all()
    assert np.abs(np.bincount(label, output - served)).max() < 1e-6
    assert served.sum() == pytest.approx(best["served_mw"])
    ends = np.eye(grid.n_buses)[grid.lines[closed]]
    branch = (incidence := ends[:, 0] - ends[:, 1]) / grid.reactance_pu[closed, None]
    flow = branch @ np.linalg.pinv(incidence.T @ branch) @ (output - served)
    assert (np.abs(flow) <= grid.rating_mw[closed] + 1e-5).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "served", "spread"), [("ieee30-split", 137.5, 0), ("ieee118-split", 3632, 0)]
)
def test_the_papers_cases_within_ratings(cli, tmp_path, case, served, spread):
    answer = solved(cli, case, "--islands", 2, "--iterations", 15, "--certify", "--out", tmp_path)
    assert (answer["best"]["served_mw"], answer["best"]["spread"]) == (served, spread)
    assert answer["capacity_check"]["ran"] and answer["certificate"]["optimal"]
    assert len(answer["candidates"]) == 20 and len(answer["runs"]["cost"]) == 4
    for candidate in (answer["best"], *answer["candidates"]):
        assert_stands_up(read_grid(case), candidate)
    for saved in ("result.json", "islands.csv", "opened.csv"):
        assert cli("check", "island", case, tmp_path / saved).code == 0


@pytest.mark.slow
def test_the_tight_case_beats_the_paper(cli):
    best = solved(cli, "ieee30-tight", "--no-line-limits", "--candidates", 100)["best"]
    assert (best["served_mw"], best["spread"], best["loading"]) == (120, 2, None)


@pytest.mark.slow
def test_isolating_a_region(cli):
    best = solved(cli, "ieee118-split", "--isolate", "1-14", "--iterations", 10)["best"]
    assert best["islands"][0] == [*range(1, 15), 117]
    assert best["opened"] == [[8, 30], [12, 16], [13, 15], [14, 15]]


@pytest.mark.slow
def test_least_disruption_with_coherent_groups(cli, tmp_path):
    options = "--objective", "disruption", "--iterations", 15, "--certify"
    code, out, _ = cli("island", "ieee39-flows", *options, "--plot", tmp_path / "split.png")
    assert code == 0 and "open 5 lines: 1-39, 3-4, 3-18, 14-15, 17-27" in out
    assert "best 229.00" in out and "certificate: optimal" in out
    assert "capacity check: not run (the case has no line ratings)" in out
    assert (tmp_path / "split.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_grid_in_pieces_with_text_names_and_a_line_that_stays_closed(cli, tmp_path):
    (tmp_path / "buses.csv").write_text(
        "bus,generation_mw,load_mw\n=a,30,0\nb,0,20\nc,0,10\nd,25,5\ne,9,4\nf,0,3\ng,0,7\n"
    )
    (tmp_path / "lines.csv").write_text("from,to,switchable\n=a,b,1\nb,c,0\nc,d,1\ne,f,1\n")
    code, out, err = cli("island", tmp_path, "--islands", 3, "--out", tmp_path / "answer")
    assert code == 0 and "already in 3 pieces" in err
    assert "open 1 line: c-d" in out and "island 4 (dead): g" in out
    assert "shed 7.00 MW at buses: g" in out
    assert "'=a,1,0,30.0" in (tmp_path / "answer" / "islands.csv").read_text()
    assert cli("check", "island", tmp_path, tmp_path / "answer" / "result.json").code == 0


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({}, None),
        ({"dispatch": {"1": 75, "2": 140, "3": 80}}, "island 1 generates 215.00 MW for 225.00 MW"),
        ({"dispatch": {"1": 100, "2": 125, "3": 80}}, "bus 1 generates 100.00 MW, outside"),
        ({"shed": [6]}, "island 2 generates 80.00 MW for 0.00 MW"),
        ({"islands": [[1, 2, 3, 4, 5, 7, 8], [6, 9]]}, "island 1 is not connected"),
        ({"opened": [[4, 6]]}, "islands 1 and 2 are still joined"),
    ],
)
def test_check_verifies_shedding_and_dispatch(cli, tmp_path, change, complaint):
    best = {
        "islands": [[1, 2, 4, 5, 7, 8], [3, 6, 9]],
        "opened": [[4, 6], [8, 9]],
        "shed": [],
        "dispatch": {"1": 75, "2": 150, "3": 80},
    }
    (tmp_path / "answer.json").write_text(json.dumps({"best": best | change}))
    code, out, _ = cli("check", "island", "wscc9-split", tmp_path / "answer.json")
    assert (code, complaint in out) == (1, True) if complaint else code == 0


def test_check_takes_any_number_of_islands_unless_told(cli):
    three = "check", "island", "ieee14", "1-2,2-5,3-4,2-4,2-3", "--generation", "capacity"
    code, out, err = cli(*three)
    assert code == 0 and "into 3 islands" in out and "gives no shedding" in err
    assert cli(*three, "--islands", 2).code == 1
    assert cli(*three, "--avoid", "2-3,2-4,1-2,2-5,3-4").code == 1


def test_a_tripped_injection_is_not_listed_as_shed_load(cli, tmp_path):
    (tmp_path / "buses.csv").write_text("bus,generation_mw,load_mw\n1,9,5\n2,0,-30\n3,9,4\n")
    (tmp_path / "lines.csv").write_text("from,to\n1,2\n2,3\n")
    code, out, _ = cli("check", "island", tmp_path, "2-3")
    assert code == 0 and "shed: none" in out and "(negative loads) at buses: 2" in out


def test_a_refusal_is_one_message(cli):
    code, out, err = cli("island", "ieee30-split", "--islands", 7)
    assert (code, out) == (2, "") and err.count("\n") == 1 and "only 6 buses have any" in err


def test_check_says_that_it_is_dc_and_with_ac_finds_the_collapse(cli, tmp_path):
    check = "check", "island", FILES / "collapse.m"
    code, out, _ = cli(*check, "3-4")
    assert code == 0 and "the check is DC" in out
    code, out, _ = cli(*check, "3-4", "--ac")
    assert code == 1 and "AC check: failed" in out and "broken: island 1, AC:" in out

    (tmp_path / "island-3.m").write_text("% Island 3 of 3 of another case, written by jaxpso.\n")
    (tmp_path / "island-9.m").write_text("% the user's own\n")
    code, out, _ = cli(*check, "2-3", "--ac", "--out", tmp_path)
    assert code == 0 and "AC check: passed" in out and "the check is DC" not in out
    assert sorted(file.name[7] for file in tmp_path.glob("*.m")) == ["1", "2", "9"]
    flows = json.loads((tmp_path / "result.json").read_text())["best"]["ac"]
    assert [(flow["passed"], flow["slack"]) for flow in flows] == [(True, 1), (True, 6)]
    assert cli(*check, tmp_path / "result.json", "--ac").code == 0


def test_ac_without_ac_data_is_one_message(cli):
    code, out, err = cli("island", "ieee30-split", "--ac")
    assert (code, out) == (2, "") and err.count("\n") == 1 and "has no AC data" in err


@pytest.mark.slow
def test_a_tiny_island_is_pointed_out(cli):
    assert "island 1 has only 1; --min-island-percent" in cli("island", FILES / "tiny").out
    assert any("--min-island-percent" in note for note in solved(cli, FILES / "tiny")["notes"])
    answer = solved(cli, FILES / "tiny", "--min-island-percent", 40)
    assert list(map(len, answer["best"]["islands"])) == [4, 4] and not answer["notes"]


@pytest.mark.slow
def test_when_no_split_passes_the_nearest_is_shown(cli, tmp_path):
    options = "--ac", "--keep-closed", "1-2,2-3", "--plot", tmp_path / "split.svg"
    code, out, _ = cli("island", FILES / "collapse.m", *options)
    assert code == 1 and "no split that was tried passes; this is the nearest" in out
    assert "try --generation capacity, more --candidates or another --seed" in out
    assert "open 1 line: 5-6" not in out and "none feasible" in out  # the farthest from running
    assert "1 line opened" in (tmp_path / "split.svg").read_text()

import json

import numpy as np
import pytest

from jaxpso.cases import read_grid
from jaxpso.cli._network_plot import layout
from jaxpso.problems.grid import Grid


def test_the_answer_with_alternatives_and_a_certificate(cli):
    code, out, _ = cli("pmu", "ieee14", "--certify")
    assert code == 0
    assert "4 PMUs: 2, 6, 7, 9\n14 of 14 buses observed; redundancy (SORI) 19" in out
    assert "SORI 17: 8 instead of 7" in out
    assert "certificate: optimal" in out


def test_json_lists_all_five_optima_of_ieee14(cli):
    document = json.loads(cli("pmu", "ieee14", "--json").out)
    assert (document["best"]["buses"], document["best"]["sori"]) == ([2, 6, 7, 9], 19)
    assert sorted(other["buses"] for other in document["alternatives"]) == [
        [2, 6, 8, 9],
        [2, 7, 10, 13],
        [2, 7, 11, 13],
        [2, 8, 10, 13],
    ]


def test_saved_answers_pass_the_check_with_the_same_options(cli, tmp_path):
    options = "--existing", "1", "--forbid", "4", "--costs", "6=2.5", "--survive", "line-outage"
    assert cli("pmu", "ieee14", *options, "--out", tmp_path).code == 0
    best = json.loads((tmp_path / "result.json").read_text())["best"]
    assert best["buses"] == [1, *best["new"]]
    for name in ("result.json", "placement.csv"):
        code, out, _ = cli("check", "pmu", "ieee14", tmp_path / name, *options, "--json")
        assert (code, json.loads(out)["best"]) == (0, best)


@pytest.mark.parametrize(
    ("arguments", "code", "text"),
    [
        (["ieee30", "1,5,10,11,13,15,16,18,27"], 1, "buses 4, 8, 24, 26 are not observed"),
        (["ieee14", "2,6,9"], 1, "bus 8 is not observed"),
        (["ieee14", "2,6,9", "--zero-injection"], 0, "1 of them through zero injection"),
        (["ieee14", "2,6,9", "--existing", "8"], 0, "new PMUs: 3"),
        (["ieee14", "2,6,7,9", "--survive", "pmu-loss"], 1, "if the PMU at bus 7 is lost"),
        (["ieee14", "2,6,7,9", "--zero-injection", "--certify"], 0, "lower bound 3"),
    ],
)
def test_check(cli, arguments, code, text):
    outcome = cli("check", "pmu", *arguments)
    assert outcome.code == code
    assert text in outcome.out


def test_a_refusal_names_the_bus(cli):
    code, out, err = cli("pmu", "ieee14", "--forbid", "7,8")
    assert (code, out) == (2, "")
    assert "bus 8 is not observed" in err


def test_names_stay_text_in_plots_and_tables(cli, tmp_path):
    (case := tmp_path / "lines.csv").write_text("from,to\n=north,$x_1$\n$x_1$,south\nsouth,west\n")
    plot = tmp_path / "grid.svg"
    code, out, _ = cli("check", "pmu", case, "$x_1$", "--plot", plot, "--out", tmp_path / "out")
    assert (code, "bus west is not observed" in out) == (1, True)
    assert "not observed (1)" in plot.read_text()
    assert "'=north" in (tmp_path / "out" / "placement.csv").read_text()


@pytest.mark.parametrize(
    "grid", [read_grid("ieee57"), Grid(tuple(range(8)), [(0, 1), (1, 2), (1, 3), (4, 5)])]
)
def test_the_layout_keeps_lines_short_and_buses_apart(grid):
    places = layout(grid)
    distance = np.linalg.norm(places[:, None] - places, axis=2)
    assert distance[*grid.lines.T].max() < 2.5
    assert distance[np.triu_indices(grid.n_buses, 1)].min() > 0.1


def test_a_rollout_is_checked_from_text_and_from_its_own_files(cli, tmp_path):
    options = "--stages", "1,2", "--channels", "3", "--existing", "8"
    plot = tmp_path / "plan.svg"
    code, out, _ = cli(
        "check", "pmu", "ieee14", "6;2,9", *options, "--out", tmp_path, "--plot", plot
    )
    assert code == 0 and "stage 1 (1 of 1 spent, 6 observed): 6\n" in out
    assert "PMU of stage 2 (2)" in plot.read_text()
    best = json.loads((tmp_path / "result.json").read_text())["best"]
    assert (best["buses"], best["stage"], best["cost"]) == ([2, 6, 8, 9], [2, 1, 0, 2], 8)
    assert best["measures"][1:3] == [[11, 12, 13], [7]]
    (tmp_path / "plan.csv").write_text("bus,stage\n9,2\n6,1\n2,2\n8,\n")
    for name in ("result.json", "placement.csv", "plan.csv"):
        code, out, _ = cli("check", "pmu", "ieee14", tmp_path / name, *options, "--json")
        assert (code, json.loads(out)["best"]) == (0, best)


@pytest.mark.parametrize(
    ("answer", "code", "text"),
    [
        ("2,6;9", 1, "stage 1 costs 2, over its budget of 1"),
        ("2,6,9", 2, "gives bus 2 no stage from 1 to 2"),
        ("2;6;9", 2, "gives bus 9 no stage from 1 to 2"),
        ('{"buses": [2, 6], "stage": [1]}', 2, "an entry for each of the buses"),
        ('{"buses": [2], "stage": ["soon"]}', 2, "gives bus 2 no stage"),
        ('{"buses": [2], "stage": [1], "measures": [[1, 3, 4]]}', 1, "more lines than channels"),
    ],
)
def test_faults_of_a_rollout(cli, answer, code, text):
    outcome = cli("check", "pmu", "ieee14", answer, "--stages", "1,2", "--channels", "2")
    assert outcome.code == code and text in outcome.out + outcome.err

"""`jaxpso il` and `jaxpso check il`, as a user runs them."""

import csv
import json

import pytest

LOADS = """load,capacity_kw,max_off_h,min_on_h,rate_per_kwh
kiln,100,2,2,2
=mill,60,2,1,1
pump $1$,50,5,1,3
chiller,40,1,1,1.5
"""
BEST = [[0, 1, 1, 0, 0], [1, 1, 0, 0, 1], [0, 0, 0, 0, 0], [0, 0, 0, 0, 0]]


def write_case(folder, required_kw):
    folder.mkdir()
    (folder / "loads.csv").write_text(LOADS)
    rows = "".join(f"{hour},{kw}\n" for hour, kw in enumerate(required_kw, 14))
    (folder / "hours.csv").write_text(f"hour,required_kw\n{rows}")
    return folder


@pytest.fixture
def case(tmp_path):
    return write_case(tmp_path / "site", [50, 150, 90, 0, 55])


def test_text_plot_and_certificate(cli, case, tmp_path):
    code, out, _ = cli("il", case, "--iterations", 5, "--certify", "--plot", tmp_path / "a.svg")
    assert code == 0
    words = [line.split() for line in out.splitlines()]
    assert ["kiln", "100", "1", "400.00", "0.00", ".##.", "."] in words
    assert ["15", "150", "160", "10"] in words
    assert "payment 730.00 + penalty 0.00 for 4 interruptions = cost 730.00" in out
    assert "certificate: optimal" in out
    drawing = (tmp_path / "a.svg").read_text()
    assert all(label in drawing for label in ("pump $1$", "required", "curtailed", "first"))


def test_json_and_files_go_back_into_check(cli, case, tmp_path):
    penalty, folder = ("--interruption-penalty", 10), tmp_path / "out"
    code, out, _ = cli("il", case, *penalty, "--iterations", 5, "--json", "--out", folder)
    document = json.loads(out)
    best = document["best"]
    assert (code, document["format"], document["problem"]) == (0, 1, "il")
    assert document["settings"]["interruption_penalty"] == 10
    assert best["schedule"] == BEST and best["interruptions"] == [1, 2, 0, 0]
    assert (best["payment"], best["penalty"], best["cost"]) == (580, 10, 590)
    assert best["curtailed_kw"] == [60, 160, 100, 0, 60]
    with (folder / "by_load.csv").open() as file:
        assert list(csv.reader(file))[2] == ["'=mill", "3", "2", "180.0", "10.0"]
    for answer in ("result.json", "schedule.csv"):
        code, out, _ = cli("check", "il", case, folder / answer, *penalty)
        assert code == 0 and "feasible; cost: 590.00" in out


def test_check_lists_and_draws_each_broken_rule(cli, case, tmp_path):
    plot = tmp_path / "a.svg"
    code, out, _ = cli("check", "il", case, "11101,00000,00000,00000", "--plot", plot)
    assert code == 1
    assert [line for line in out.splitlines() if line.startswith("broken")] == [
        "broken: hour 15 has 100 kW curtailed of the 150 kW required",
        "broken: load kiln is off for 3 h from hour 14; its Max OFF is 2 h",
        "broken: load kiln is on for only 1 h before hour 18; its Min ON is 2 h",
    ]
    assert "breaks its contract" in plot.read_text()


def test_a_requirement_above_capacity_names_the_hour(cli, tmp_path):
    code, out, err = cli("il", write_case(tmp_path / "site", [50, 251]))
    assert (code, out) == (2, "")
    assert "hours.csv, row 3: hour 15 requires 251 kW" in err and "only 250 kW" in err


def test_contracts_that_cannot_meet_the_requirement(cli, tmp_path):
    case = write_case(tmp_path / "site", [250, 250, 0, 0, 0])
    code, out, _ = cli("il", case, "--iterations", 5, "--certify")
    assert code == 1
    assert "has 210 kW curtailed of the 250 kW required" in out
    assert "no feasible answer exists" in out


@pytest.mark.parametrize("method", ["adaptive", "feasible"])
def test_the_papers_methods(cli, case, method):
    code, out, _ = cli("il", case, "--method", "classic", "--constraints", method, "--json")
    document = json.loads(out)
    assert code == 0 and document["best"]["cost"] == 730
    settings = document["settings"]
    assert (settings["constraints"], settings["particles"], settings["v_max"]) == (method, 250, 5)


@pytest.mark.slow
def test_a_constraint_method_alone_runs_the_hybrid_and_says_so(cli, case):
    code, out, err = cli("il", case, "--constraints", "adaptive", "--iterations", 5)
    assert code == 0 and "cost 730.00" in out
    assert "add --method classic" in err


def test_the_stand_in_is_declared(cli):
    assert "hourly requirement is a stand-in" in cli("cases").out
    code, _, err = cli("check", "il", "il19", ",".join(["0" * 16] * 19))
    assert code == 1 and "stand-in" in err


def test_a_negative_penalty_is_refused(cli):
    code, _, err = cli("il", "il19", "--interruption-penalty", -5)
    assert code == 2 and "interruption_penalty must be at least 0" in err


def test_an_assumed_penalty_that_raises_the_payment_is_pointed_out(cli, case):
    _, out, err = cli("il", case, "--iterations", 5)
    assert "the paper's penalty of 1,000 for repeated interruptions is assumed" in err
    assert "with --interruption-penalty 0 the payment is 580.00, for 3 interruptions" in out
    document = json.loads(cli("il", case, "--iterations", 5, "--json").out)
    assert document["without_penalty"] == {"payment": 580, "schedule": BEST}
    _, out, err = cli("il", case, "--iterations", 5, "--interruption-penalty", 1000)
    assert "paper" not in out + err


def test_an_assumed_penalty_that_changes_nothing_is_only_noted(cli, tmp_path):
    _, out, err = cli("il", write_case(tmp_path / "site", [50, 150, 90, 0, 0]), "--iterations", 5)
    assert "is assumed" in err and "shaped" not in out

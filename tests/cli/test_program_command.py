import json

import pytest

from jaxpso import study

MODEL = """Maximize
 value: 6 axe + 5 rope + 4 map + 100
Subject To
 weight: 4 axe + 3 rope + 2 map <= 5
Binary
 axe rope map
End
"""


@pytest.fixture
def model(tmp_path):
    (tmp_path / "pack.lp").write_text(MODEL)
    return tmp_path / "pack.lp"


def test_check_speaks_in_the_models_own_terms(cli, model):
    code, out, _ = cli("check", "program", model, "axe,rope")
    assert code == 1 and "2 variables at 1: axe, rope" in out and "objective: 111" in out
    assert "broken: row weight is 7, above its upper bound of 5" in out
    code, out, _ = cli("check", "program", model, "axe", "--json", "--certify")
    found = json.loads(out)
    assert (code, found["best"]["cost"], found["best"]["chosen"]) == (0, 106, ["axe"])
    assert (found["certificate"]["cost"], found["certificate"]["bound"]) == (106, 109)


def test_explain_says_what_was_read(cli, model):
    err = cli("check", "program", model, "axe", "--explain").err
    assert "maximize" in err and "3 variables: axe, rope, map" in err and "1 row: weight" in err


def test_a_variable_that_is_not_binary_is_named(cli, model):
    model.write_text(MODEL.replace(" axe rope map", " axe map"))
    code, _, err = cli("program", model)
    assert code == 2 and "1 variable is not binary: rope" in err


@pytest.mark.slow
def test_an_answer_is_saved_drawn_and_read_back(cli, model, tmp_path):
    files = "--out", tmp_path / "out", "--plot", tmp_path / "plot.svg"
    code, out, _ = cli("program", model, "--iterations", 3, "--json", "--certify", *files)
    found = json.loads(out)
    assert (code, found["best"]["cost"], found["best"]["chosen"]) == (0, 109, ["rope", "map"])
    assert found["certificate"]["optimal"] and found["statistics"]["best"] == 109
    assert "rope" in (tmp_path / "plot.svg").read_text()
    for file in ("result.json", "answer.csv"):
        code, out, _ = cli("check", "program", model, tmp_path / "out" / file)
        assert code == 0 and "objective: 109" in out


def test_a_workbook_is_read_back(cli, model, tmp_path):
    cli("check", "program", model, "rope,map", "--out", tmp_path / "answer.xlsx")
    assert "objective: 109" in cli("check", "program", model, tmp_path / "answer.xlsx").out


@pytest.mark.slow
def test_a_study_reads_a_model(model, tmp_path):
    table = {"problem": "program", "case": str(model), "iterations": 3, "certify": True}
    (row,) = study.run(table | {"history": 0}, tmp_path / "out").summary
    assert row["best"] == row["bound"] == -109
    assert "The objective is 109. At 1: rope, map." in (tmp_path / "out/report.html").read_text()

import runpy
from pathlib import Path

import pytest

from jaxpso.study._definition import read_definition
from jaxpso.study._plan import prepare

SCRIPTS = Path(__file__).parents[2] / "scripts"


@pytest.mark.parametrize("file", sorted(SCRIPTS.glob("studies/*.toml")), ids=lambda file: file.stem)
def test_each_study_file_is_valid(file):
    definition = read_definition(file)
    assert len(prepare(definition).settings) == len(list(definition.points()))
    assert not definition.notes


def test_the_sensitivity_grid_holds_the_papers_choice():
    settings = prepare(read_definition(SCRIPTS / "studies/il-sensitivity.toml")).record["settings"]
    assert len(settings) == 20
    chosen = {"v_max": 5, "cognitive": 7.5, "social": 7.5, "particles": 250, "iterations": 250}
    assert sum(chosen.items() <= setting.items() for setting in settings) == 1


@pytest.mark.slow
def test_the_quick_mode_makes_every_papers_tables_and_figures(tmp_path, no_report):
    runpy.run_path(SCRIPTS / "reproduce.py")["main"](["--quick", "--out", str(tmp_path)])
    for paper, line in {
        "pmu": "| ieee14 | 20 | 7 | 8 |",
        "uc": "| paper | 559,306.10 | 562,383.57 |",
        "il": "| V_max | phi = 1.5 V_max |",
        "island": "| wscc9-split-2 | classic | 305 |",
    }.items():
        assert line in (tmp_path / f"{paper}.md").read_text(encoding="utf-8")
    figures = {file.name for file in tmp_path.glob("*.png") if file.stat().st_size > 10_000}
    assert figures == {"uc-classic.png", "il-static.png", "island-wscc9-split-2-classic.png"}

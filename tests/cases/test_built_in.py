"""The catalogue, templates, and the two commands."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from jaxpso import InputError
from jaxpso.cases import built_ins, read_grid, write_template
from jaxpso.cases._load_tables import read_load_tables
from jaxpso.cases._template import grid_tables
from jaxpso.cases._unit_tables import read_unit_tables
from jaxpso.cli._cases import cases, template

ROOT = Path(__file__).parents[2]


def columns(problems, case):
    if "island" in problems:
        tables = grid_tables(read_grid(case)).values()
    else:
        read = read_unit_tables if "uc" in problems else read_load_tables
        tables = [table.columns for table in read(case)[1:3]]
    return [{name: list(values) for name, values in table.items()} for table in tables]


@pytest.mark.parametrize("entry", built_ins(), ids=lambda entry: entry.name)
def test_a_template_reads_back_as_its_case(entry, tmp_path):
    _, notes = write_template(entry.name, tmp_path)
    assert columns(entry.problems, tmp_path) == columns(entry.problems, entry.name)
    assert len(notes) == bool(entry.stand_in)
    with pytest.raises(InputError, match="exists already"):
        write_template(entry.name, tmp_path)


def test_a_template_keeps_names_as_text(tmp_path):
    names = ("=SUM(A1)", "@home", "Süd, alt")
    write_template([names[:2], names[1:]], tmp_path)
    assert (tmp_path / "buses.csv").read_text("utf-8-sig").split()[1:3] == ["'=SUM(A1)", "'@home"]
    assert read_grid(tmp_path).buses == names


def test_zero_injection_buses():
    grids = [read_grid(f"ieee{size}") for size in (14, 30, 39, 57, 118, 300)]
    assert [grid.zero_injection.sum() for grid in grids] == [1, 6, 10, 15, 10, 65]
    assert grids[1].names_of(np.flatnonzero(grids[1].zero_injection)) == [6, 9, 22, 25, 27, 28]


def test_copies_repeat_the_units_and_scale_only_our_own_demand():
    one, four = read_unit_tables("kazarlis10"), read_unit_tables("Kazarlis40")
    assert four.units["unit"].tolist() == list(range(1, 41))
    assert four.units["max_mw"].tolist() == 4 * one.units["max_mw"].tolist()
    assert (four.hours["reserve_mw"] == 4 * one.hours["reserve_mw"]).all()
    assert read_unit_tables("kazarlis40", tables={"hours": {"load": [9]}}).hours["demand_mw"] == [9]


def test_wrong_names():
    with pytest.raises(InputError, match="did you mean ieee118"):
        read_grid("iee118")
    with pytest.raises(InputError, match="it is a case for `jaxpso uc`"):
        read_grid("uc10")


def test_the_ieee_tables_are_what_the_script_writes(tmp_path):
    runpy.run_path(str(ROOT / "scripts/build_cases.py"))["main"](tmp_path)
    files = list(tmp_path.glob("*/*.csv"))
    assert len(files) == 12
    for file in files:
        assert file.read_text() == (ROOT / "cases/data" / file.relative_to(tmp_path)).read_text()


def test_the_commands(tmp_path):
    app = typer.Typer()
    app.command()(cases)
    app.command()(template)
    listed = CliRunner().invoke(app, ["cases"]).output
    assert all(entry.name in listed for entry in built_ins())
    assert "stand-in" in listed
    assert "jaxpso il " in CliRunner().invoke(app, ["template", "il19", str(tmp_path)]).output


def test_listing_imports_nothing_heavy():
    code = "import sys, jaxpso.cli._cases as c; c.cases(); sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)

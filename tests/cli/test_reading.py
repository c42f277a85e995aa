"""How the command shows what it read, and its answer as a workbook."""

import json

import openpyxl
import pytest

NAMES = "=1+1", "#N/A!x", "007"


@pytest.fixture
def case(tmp_path):
    rows = "".join(
        f"{name},{kw},0.02,coal\n" for name, kw in zip(NAMES, (8e5, 4e5, 2e5), strict=True)
    )
    (tmp_path / "units.csv").write_text(f"Name,Pmax (kW),Marginal cost ($/kWh),Fuel\n{rows}")
    (tmp_path / "hours.csv").write_text("Start,Load (MW)\n08:00,300\n08:15,350\n")
    return tmp_path


def test_an_answer_on_users_data_starts_with_totals(cli, case):
    totals = "3 units, 1,400 MW; 2 periods of 15 minutes, peak demand 350 MW"
    assert cli("check", "uc", case, "11,00,00").out.startswith(f"read: {totals}\n")
    assert json.loads(cli("check", "uc", case, "11,00,00", "--json").out)["totals"] == totals
    assert cli("check", "pmu", "ieee14", "2").out.startswith("ieee14: ")


def test_explain_names_each_fields_column_and_unit(cli, case):
    code, out, err = cli("check", "uc", case, "11,00,00", "--explain", "--json")
    lines = [" ".join(line.split()) for line in err.splitlines()]
    assert (code, json.loads(out)["problem"], lines[0]) == (0, "uc", str(case / "units.csv"))
    assert {
        "max_mw 'Pmax (kW)' kW",
        "cost_linear 'Marginal cost ($/kWh)' per kWh",
        "left out: 'Fuel'",
        "hour 'Start'",
    } <= set(lines)
    assert "'load_mw'" in cli("template", "ieee14", case / "new", "--explain").err


def test_a_workbook_keeps_text_as_text_and_can_be_checked(cli, case):
    book = case / "plan.xlsx"
    first = cli("check", "uc", case, "11,00,00", "--out", book)
    sheets = openpyxl.load_workbook(book)
    assert [(c.value, c.data_type) for c in sheets["schedule"]["A"][1:]] == [
        (n, "s") for n in NAMES
    ]
    assert dict(sheets["summary"].values)["cost"] == pytest.approx(650 / 4 * 20)
    assert cli("check", "uc", case, book, "--out", book).out == first.out


@pytest.mark.parametrize("given", ["pmu ieee14 2,6,7,9", "island wscc9-split 4-6,8-9"])
def test_a_workbook_holds_the_same_answer(cli, tmp_path, given):
    problem, name, answer = given.split()
    first = cli("check", problem, name, answer, "--out", tmp_path / "a.xlsx")
    again = cli("check", problem, name, tmp_path / "a.xlsx")
    assert again.out.splitlines()[-1] == first.out.splitlines()[-1]


def test_a_workbook_of_the_users_is_never_overwritten(cli, tmp_path):
    openpyxl.Workbook().save(book := tmp_path / "mine.xlsx")
    code, _, err = cli("check", "pmu", "ieee14", "2", "--out", book)
    assert (code, "is no earlier answer" in err) == (2, True)

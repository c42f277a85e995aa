import json

import numpy as np
import pytest

from jaxpso.cases import load_commitment
from jaxpso.problems import certify

UNITS = """unit,min_mw,max_mw,cost_linear,min_up_h,initial_h,start_cost,shutdown_cost
=coal,40,100,10,2,4,500,0
gas $1,10,50,30,1,-2,25,7
"""
HOURS = "hour,demand_mw,reserve_mw\n1,80,10\n2,120,10\n3,60,10\n"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "units.csv").write_text(UNITS)
    (tmp_path / "hours.csv").write_text(HOURS)
    return tmp_path


@pytest.fixture
def answer(tmp_path):
    def write(*rows):
        path = tmp_path / "answer.txt"
        path.write_text("\n".join(rows))
        return path

    return write


@pytest.mark.slow
def test_the_answer_is_certified_saved_and_checks_again(cli, tmp_path):
    code, out, _ = cli("uc", "uc10", "--runs", 2, "--certify", "--json", "--out", tmp_path)
    document = json.loads(out)
    best = document["best"]
    assert code == 0
    assert best["cost"] == pytest.approx(557_150.25, abs=0.005)
    assert document["certificate"]["optimal"]
    assert np.shape(best["schedule"]) == (10, 24)
    assert np.sum(best["output_mw"], axis=0)[11] == pytest.approx(1500)
    assert sum(best["fuel_cost"] + best["start_cost"]) == pytest.approx(best["cost"])
    for saved in ("result.json", "schedule.csv"):
        code, out, _ = cli("check", "uc", "uc10", tmp_path / saved)
        assert (code, out.splitlines()[-1]) == (0, "feasible; cost: 557,150.25")


@pytest.mark.slow
def test_ignored_data_is_named_beside_the_answer_and_qualifies_it(cli, folder, answer):
    (folder / "hours.csv").write_text("hour,demand_mw,import_mw\n1,80,10\n2,120,0\n3,60,50\n")
    _, out, _ = cli("uc", folder, "--runs", 2, "--certify", "--out", folder / "out")
    assert "caveat: " + str(folder / "hours.csv: ignored: column 'import_mw'") in out
    assert "2 feasible for the data as read" in out
    assert "optimal for the data as read" in out
    document = json.loads((folder / "out" / "result.json").read_text())
    assert len(document["caveats"]) == 1
    assert document["caveats"][0] in document["notes"]
    assert document["best"]["as_read_only"] is document["certificate"]["as_read_only"] is True
    certificate = certify(load_commitment(folder), document["best"]["schedule"])
    assert certificate.optimal and list(certificate.caveats) == document["caveats"]
    _, out, _ = cli("check", "uc", folder, answer("111", "010"))
    assert out.splitlines()[-1].startswith("feasible for the data as read; cost")


@pytest.fixture
def grid_case(tmp_path):
    tables = {
        "case/units": "unit,bus,max_mw,cost_linear\nsteam,=a,200,10\ngas,b,50,40\nidle,b,9,99",
        "case/hours": "time,demand_mw\n08:00,50\n08:30,120",
        "case/storage": "name,bus,power_mw,energy_mwh,efficiency\ncell,b,40,50,0.8",
        "grid/lines": "from,to,x,Cap\n=a,b,0.1,80",
        "grid/buses": "bus,load_mw\n=a,0\nb,1",
        "answer": "11\n01\n00",
    }
    for name, text in tables.items():
        (file := tmp_path / f"{name}.csv").parent.mkdir(exist_ok=True)
        file.write_text(text)
    grid = "--grid", tmp_path / "grid", "--column", "rating_mw=Cap"
    return "check", "uc", tmp_path / "case", tmp_path / "answer.csv", *grid


def test_lines_stores_and_prices_are_reported(cli, grid_case, tmp_path):
    code, out, _ = cli(*grid_case, "--out", tmp_path / "out")
    lines = [" ".join(line.split()) for line in out.splitlines()]
    assert code == 0 and "1 store, 2 buses, 2 periods of 30 minutes" in out
    assert {"=a-b 80 80 2 30.00", "b 36.00 32.00 40.00"} <= set(lines)
    assert any(line.startswith("cell 15 12 ") for line in lines)
    best = json.loads((tmp_path / "out" / "result.json").read_text())["best"]
    assert best["cost"] == pytest.approx((160 * 10 + 16 * 40) / 2)
    assert (best["lines"], best["binding_lines"]) == ([["=a", "b"]], [0])
    np.testing.assert_allclose(best["bus_price"], [[10, 10], [32, 40]], rtol=1e-5)
    assert best["flow_mw"] == [[80, 80]]
    assert (best["charge_mw"], best["discharge_mw"]) == ([[30, 0]], [[0, 24]])
    assert (tmp_path / "out" / "flow_mw.csv").read_text().splitlines()[1] == "'=a,b,80.0,80.0,80.0"


def test_the_plot_names_only_the_units_that_run(cli, grid_case, tmp_path):
    assert cli(*grid_case, "--plot", tmp_path / "day.svg")[0] == 0
    drawing = (tmp_path / "day.svg").read_text()
    assert all(name in drawing for name in ("steam", "gas", "=a-b", "discharging"))
    assert "idle" not in drawing
    (tmp_path / "answer.csv").write_text("00\n00\n00")
    assert cli(*grid_case, "--plot", tmp_path / "day.svg")[0] == 1
    assert "The 0 of 3 units" in (tmp_path / "day.svg").read_text()


def test_the_text_has_the_papers_table_and_the_statistics(cli):
    code, out, _ = cli("uc", "uc10", "--runs", 2)
    hour_12 = "12 1,500 33,205.25 60.00 107 26.36 1111111110 455 455 130 130 162 80 25 53 10 -"
    assert code == 0
    assert hour_12.split() in [line.split() for line in out.splitlines()]
    assert "best 557,150.25, mean 557,150.25, worst 557,150.25, deviation 0.00" in out


def test_a_users_case_keeps_its_names_in_text_files_and_plot(cli, folder, answer):
    plot, saved = folder / "plot.svg", folder / "out"
    code, out, _ = cli("check", "uc", folder, answer("111", "010"), "--plot", plot, "--out", saved)
    assert code == 0
    assert "fuel 3,000.00 + start-up 25.00 + shutdown 7.00 = 3,032.00" in out
    assert "gas $1" in out
    assert "unit gas $1" in plot.read_text()
    assert "'=coal,80.0,100.0,60.0" in (saved / "output_mw.csv").read_text()


def test_check_lists_each_broken_rule(cli, folder, answer):
    code, out, _ = cli("check", "uc", folder, answer("010", "111"))
    assert code == 1
    assert "broken: hour 1: the running units can give 50 MW, less than the demand of 80 MW" in out
    assert "broken: unit =coal stops in hour 3 after 1 h on; its minimum up time is 2 h" in out


def test_a_large_fleet_gets_a_table_of_its_own(cli, answer, tmp_path):
    all_on = answer(*["1" * 24] * 40)
    code, out, _ = cli("check", "uc", "kazarlis40", all_on, "--plot", tmp_path / "plot.png")
    assert code == 0
    assert "status by hour" in out
    assert max(map(len, out.splitlines())) <= 100
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_the_reserve_can_be_replaced(cli, folder, answer):
    code, _, _ = cli("check", "uc", folder, answer("111", "010"), "--reserve-percent", 25)
    assert code == 0
    code, _, err = cli("uc", folder, "--reserve-percent", 26)
    assert code == 2
    assert "hour 2: demand plus reserve is 151.2 MW" in err


@pytest.mark.parametrize(
    ("file", "text", "message"),
    [
        ("units.csv", UNITS.replace("10,50", "60,50"), "row 3: unit gas $1: min_mw (60) is above"),
        ("hours.csv", HOURS.replace("120,10", "120,31"), "row 3: hour 2: demand plus reserve"),
    ],
)
def test_a_case_that_cannot_be_met_names_file_row_and_cause(cli, folder, file, text, message):
    (folder / file).write_text(text)
    code, out, err = cli("uc", folder)
    assert (code, out) == (2, "")
    assert f"{file}, {message}" in err

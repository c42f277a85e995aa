"""Whatever could change the answer is used, asked about, or named as a caveat."""

import pickle
import re
import zipfile

import pytest

from jaxpso import InputError
from jaxpso._text import caveats
from jaxpso.cases import Caveat, load_commitment, load_interruptible, load_islanding, load_pmu

UNITS = {"unit": ["steam", "gas"], "max_mw": [200, 200], "cost_linear": [10, 50]}
HOURS = {"hour": [1, 2], "demand_mw": [100, 100]}
LOADS = {"load": ["mill", "pump"], "capacity_kw": 100, "max_off_h": 2, "min_on_h": 1}


def commitment(units=(), hours=(), without="", **options):
    fleet = {name: values for name, values in UNITS.items() if name != without}
    return load_commitment({"units": fleet | dict(units), "hours": HOURS | dict(hours)}, **options)


def curtailment(loads, **options):
    return load_interruptible({"loads": LOADS | loads, "hours": {"required_kw": [100]}}, **options)


@pytest.mark.parametrize(
    ("header", "cells", "named"),
    [
        ("Ramp (%/min)", [3, 20], True),
        ("Laststeigerung", [30, 200], True),
        ("max starts", [1, 1], True),
        ("Maintenance", ["", "hours 1-2"], True),
        ("Remark", ["", "retired in May"], True),
        ("Fuel price", [2, 6], True),
        ("Condition", ["under repair", "good"], True),
        ("No", [2, 2], True),
        ("No", [7, 9], True),
        ("No", [1, 2], False),
        ("Fuel", ["coal", "gas"], False),
        ("Latitude", [51.2, 50.9], False),
        ("Zone", [1, 2], False),
        ("Bus", [4, 9], False),
        ("State", ["TX", "OK"], False),
        ("CO2", [0, 0], False),
    ],
)
def test_an_unused_column_of_units(header, cells, named):
    notes = commitment({header: cells}, columns={"initial_h": ""}).notes
    assert [isinstance(note, Caveat) for note in notes if repr(header) in note] == [named]


def test_imports_and_notice_periods_are_named():
    assert "'import_mw'" in caveats(commitment(hours={"import_mw": [80, 60]}).notes)[0]
    case = curtailment({"rate": 1, "notice_h": [1, 3]})
    assert "'notice_h'" in caveats(case.notes)[0]


def test_caveats_name_every_column_and_survive_pickling():
    notes = commitment({f"limit {i}": [1, 2] for i in range(30)}).notes
    assert "'limit 29'" in caveats(pickle.loads(pickle.dumps(notes)))[0]


@pytest.mark.parametrize(("cell", "named"), [("", False), ("n/a", True)])
def test_an_unknown_value_is_more_than_an_empty_cell(cell, named):
    assert bool(caveats(commitment({"shutdown_cost": [5, cell]}).notes)) == named


def test_an_answer_saved_beside_its_case_is_no_caveat(folder, write):
    write("case/result.json", "{}")
    saved = dict.fromkeys(("schedule", "output_mw", "hourly_costs", "runs"), "a,b\n1,2")
    case = folder(units="max_mw,cost_linear\n9,1", hours="demand_mw\n5", **saved)
    assert not caveats(load_commitment(case).notes)


def test_routine_defaults_take_one_line():
    (note,) = commitment().notes
    assert re.search("min_mw = 0.*free starts.*off and cold.*no reserve", note)
    assert "reserve" not in commitment(reserve_percent=5).notes[0]


@pytest.mark.parametrize("column", [{"in_service": [0, 1]}, {"Retired": ["yes", ""]}])
def test_what_is_out_of_service_is_left_out(column):
    assert list(commitment(column).units) == ["gas"]
    assert list(curtailment({"rate": 1, **column}).loads) == ["pump"]


def test_the_advice_on_a_status_drops_the_unit():
    with pytest.raises(InputError, match='"in_service": "Status"'):
        commitment({"Status": [0, 1]})
    assert list(commitment({"Status": [0, 1]}, columns={"in_service": "Status"}).units) == ["gas"]


@pytest.mark.parametrize(
    ("header", "rate"),
    [
        ("Rate (cents/kWh)", 0.2),
        ("Offer (¢/kWh)", 0.2),
        ("Offer [ct/kWh]", 0.2),
        ("Offer (p/kWh)", 0.2),
        ("offer_cents_per_kwh", 0.2),
        ("Offer (JPY/MWh)", 0.02),
        ("c ($/kWh)", 20),
    ],
)
def test_a_mapped_columns_unit_is_converted(header, rate):
    case = curtailment({header: 20}, columns={"rate_per_kwh": header})
    assert (case.rate_per_kwh.tolist(), caveats(case.notes)) == ([rate] * 2, [])


@pytest.mark.parametrize(
    ("ours", "header"),
    [
        ("cost_linear", "IHR (Btu/kWh)"),
        ("cost_linear", "Fuel cost ($/MBtu)"),
        ("cost_linear", "heat_rate_gj_per_mwh"),
        ("cost_linear", "CO2 (t/MWh)"),
        ("min_mw", "p_min_pu"),
        ("min_mw", "Floor (p.u.)"),
        ("min_mw", "Floor (%)"),
        ("min_mw", "Ramp (MW/h)"),
        ("start_cost", "Start ($/MW)"),
        ("min_up_h", "Run (min)"),
    ],
)
def test_a_unit_of_another_kind_is_refused(ours, header):
    with pytest.raises(InputError, match=f"cannot be converted to that of {ours}"):
        commitment({header: [1, 1]}, without=ours, columns={ours: header})


def test_a_price_that_labels_a_time_is_a_slip():
    columns = {"min_up_h": "T [€/MW]", "start_cost": "C [€/MW]"}
    case = commitment({"T [€/MW]": [3, 2], "C [€/MW]": [900, 600]}, columns=columns)
    assert (case.start_hot.tolist(), len(caveats(case.notes))) == ([900, 600], 2)


def test_advice_never_maps_per_unit_to_megawatts():
    with pytest.raises(InputError, match='"min_percent": "p_min_pu"') as refusal:
        commitment({"p_min_pu": [0.5, 0]})
    assert '"min_mw": "p_min_pu"' not in str(refusal.value)
    case = commitment({"p_min_pu": [0.5, 0]}, columns={"min_percent": "p_min_pu"})
    assert case.min_mw.tolist() == [100, 0]


def test_swapped_cost_coefficients_are_pointed_out():
    def said(fixed, quadratic):
        columns = {"cost_fixed": fixed, "cost_quadratic": quadratic}
        return caveats(commitment({"a": [0.002, 0.004], "c": [500, 100]}, columns=columns).notes)

    assert "'a' and 'c' look swapped" in said("a", "c")[0]
    assert not said("c", "a")


def test_a_formula_with_a_placeholder_is_refused(workbook, tmp_path):
    """XlsxWriter saves 0 for a formula, and marks the workbook as still to be calculated."""
    book = workbook(hours=[["load", "reserve"], [95, "=0.1*A2"]])

    def saved(flag):
        with zipfile.ZipFile(book) as old, zipfile.ZipFile(tmp_path / "new.xlsx", "w") as new:
            for name in old.namelist():
                xml = re.sub(rb"<v ?/>|<v></v>", b"<v>0</v>", old.read(name))
                new.writestr(name, xml.replace(b'fullCalcOnLoad="1"', flag))
        return {"units": UNITS, "hours": tmp_path / "new.xlsx"}

    with pytest.raises(InputError, match="row 2: 'reserve' is a formula without a saved value"):
        load_commitment(saved(b'fullCalcOnLoad="1"'))
    assert load_commitment(saved(b"")).reserve_mw.tolist() == [0]


@pytest.mark.parametrize(
    ("table", "header", "cells", "jobs"),
    [
        ("lines", "R (pu)", [0.1, 0.2, 0.3], ""),
        ("lines", "Length (km)", [1, 2, 3], ""),
        ("lines", "Thermal (A)", [400, 500, 600], "island"),
        ("lines", "Betrieb", [1, 1, 0], "pmu zero outage island"),
        ("lines", "Circuits", [1, 2, 1], "outage"),
        ("buses", "Wind (MW)", [0, 0, 5, 0], "zero island"),
        ("buses", "Channels", [2, 2, 3, 4], "pmu zero outage"),
        ("buses", "Type", [3, 1, 1, 4], "pmu zero outage island"),
        ("buses", "Base kV", [110, 110, 20, 20], ""),
    ],
)
def test_a_caveat_reaches_only_the_jobs_that_it_bears_on(table, header, cells, jobs):
    case = {
        "lines": {"from": [1, 2, 3], "to": [2, 3, 4]},
        "buses": {"bus": [1, 2, 3, 4], "load": [5, 5, 0, 5], "generation": [9, 0, 0, 9]},
    }
    case[table][header] = cells
    problems = {
        "pmu": load_pmu(case),
        "zero": load_pmu(case, zero_injection=True),
        "outage": load_pmu(case, survive="line-outage"),
        "island": load_islanding(case),
    }
    assert [job for job, problem in problems.items() if caveats(problem.notes)] == jobs.split()

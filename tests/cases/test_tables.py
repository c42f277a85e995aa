"""The table reader, through the units, loads and hours tables."""

import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxpso import InputError
from jaxpso.cases import Reading, _limits
from jaxpso.cases._load_tables import read_load_tables
from jaxpso.cases._tables._numbers import as_number
from jaxpso.cases._unit_tables import read_unit_tables

HEADER = "unit,min_mw,max_mw,cost_fixed,cost_linear,cost_quadratic,min_up_h,min_down_h,initial_h"
ROWS = "Süd,150,1455,1000,16.19,0.00048,5,4,8\nNord,20,130,700,16.6,0.002,2,3,-5\n"
UNITS = f"{HEADER}\n{ROWS}"
HOURS = {"demand_mw": [700, 750, 850], "reserve_mw": [70, 75, 85]}
FLEET = {"max_mw": [900], "cost_linear": [20]}
EXPECTED = {
    "unit": ["Süd", "Nord"],
    "min_mw": [150, 20],
    "max_mw": [1455, 130],
    "cost_fixed": [1000, 700],
    "cost_linear": [16.19, 16.6],
    "cost_quadratic": [0.00048, 0.002],
    "min_up_h": [5, 2],
    "min_down_h": [4, 3],
    "initial_h": [8, -5],
}


def units(file, **options):
    return read_unit_tables(file, tables={"hours": HOURS}, **options)


def hours(file, **options):
    return read_unit_tables({"units": FLEET, "hours": file}, **options)


def plain(table):
    return {name: table[name].tolist() for name in EXPECTED}


GERMAN = UNITS.replace(",", ";").replace(".", ",")
SAME = {
    "clean": UNITS,
    "byte-order mark": UNITS.encode("utf-8-sig"),
    "utf-16 with tabs": UNITS.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": UNITS.encode("utf-16-le"),
    "cp1252": UNITS.encode("cp1252"),
    "decomposed accent": UNITS.replace("ü", "u\u0308"),
    "windows": UNITS.replace("\n", "\r\n"),
    "old mac": UNITS.replace("\n", "\r"),
    "decimal comma": GERMAN,
    "thousands point": GERMAN.replace("1455", "1.455"),
    "thousands space": GERMAN.replace("1455", "1\u202f455"),
    "thousands comma": UNITS.replace("1455", '"1,455"'),
    "declared separator": "sep=;\n" + GERMAN,
    "spaces": UNITS.replace(",", "   "),
    "markdown": f"|{HEADER}|\n|---|---|\n|{ROWS}".replace(",", "|").replace("\nNord", "|\n|Nord"),
    "title and gaps": f"Table 1, units\n\n{HEADER}\n\n{ROWS},,,\n",
    "comments": f"# Source: us\n{UNITS}# Ost,1,2,3,4,5,6,7,8\nSource: the operator\n",
    "total": UNITS + "Total,170,1585,,,,,,\n",
    "header twice": f"{HEADER}\n" + ROWS.replace("\n", f"\n{HEADER}\n", 1),
    "row of units": f"{HEADER}\n-,MW,MW,$/h,$/MWh,$/MW2h,h,h,h\n{ROWS}",
    "units in cells": UNITS.replace("1455", "1455 MW").replace("1000", "$1000"),
    "accountant's minus": UNITS.replace("-5", "(5)"),
    "typographic minus": UNITS.replace("-5", "\u22125"),
    "exponents": UNITS.replace("0.00048", "4.8E-04"),
    "usual names": "Name,Pmin (MW),P_MAX,No-load cost [$/h],Marginal cost,Quadratic,MUT,MDT,"
    f"Initial status (h)\n{ROWS}",
    "kilowatts": UNITS.replace("min_mw,max_mw", "Pmin [kW],Pmax/kW")
    .replace("cost_linear,", "cost_linear ($/MWh),")
    .replace("cost_quadratic,", "cost_quadratic ($/MW²h),")
    .replace("150,1455", "150000,1455000")
    .replace("20,130", "20000,130000"),
    "a unit in each column": "\n".join(
        map(",".join, zip(*(row.split(",") for row in UNITS.split()), strict=True))
    ),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_a_file_as_people_save_it_equals_the_clean_one(write, content):
    assert plain(units(write("units.csv", content)).units) == EXPECTED


REFUSED = {
    "row 3: 'max_mw' is 'lots', which is not a number": UNITS.replace("130", "lots"),
    "row 3: 'max_mw' has no value": UNITS.replace("130", ""),
    "row 3: 'max_mw' is '-130', which is below 0": UNITS.replace("130", "-130"),
    "row 3: 'max_mw' is '130 kW', whose unit": UNITS.replace("130", "130 kW"),
    "row 3: 'min_mw' is 'inf', which is too large": UNITS.replace("20,130", "inf,130"),
    "row 3: 'min_up_h' is '2.5', which is not whole": UNITS.replace(",2,3", ",2.5,3"),
    "row 2: 10 cells where there should be 9": UNITS.replace("1455", "1,455"),
    "row 3: 8 cells where there should be 9": UNITS.replace("20,130", "130"),
    "row 3: .*one decimal mark": GERMAN.replace("16,6", "16.6"),
    "row 3: unit 'Süd' is also in row 2": UNITS.replace("Nord", "Süd"),
    "row 3: 'initial_h' is 0": UNITS.replace("-5", "0"),
    "row 2: a quotation mark is never closed": UNITS.replace("Süd", '"Süd'),
    "row 3: .*control character": UNITS.replace("Nord", "\x1b[2J"),
    "row 3: .*give encoding": UNITS.replace("Süd", "S").replace("Nord", "Север").encode("cp1251"),
    "no column for max_mw .*columns=..max_mw.: .HEADER": UNITS.replace("max_mw", "size"),
    "'Pmax .pu.' cannot be converted to that of max_mw": UNITS.replace("max_mw", "Pmax (pu)"),
    "'Up time .min.' cannot be converted": UNITS.replace("min_up_h", "Up time (min)"),
    "'Pmin', 'Pg_min' could each be min_mw": UNITS.replace(
        "min_mw,max_mw,cost_fixed", "Pmin,max_mw,Pg_min"
    ),
    "may only mean in service": "pmax,linear,status\n9,1,1",
    "has no header": ROWS,
    "the header comes after rows of data": ROWS + UNITS,
    "no rows under its header": HEADER,
    "the file is empty": "\n",
    "old or password-protected Excel": b"\xd0\xcf\x11\xe0\xa1\xb1",
}


@pytest.mark.parametrize(("message", "content"), REFUSED.items(), ids=range(len(REFUSED)))
def test_a_fault_is_named_with_its_file_and_row(write, message, content):
    with pytest.raises(InputError, match=rf"units\.csv.*{message}"):
        units(write("units.csv", content))


def test_an_encoding_can_be_named(write):
    file = write("units.csv", UNITS.replace("Süd", "Юг"), "cp1251")
    assert units(file, encoding="cp1251").units["unit"][0] == "Юг"


@pytest.mark.parametrize("text", ["hour;demand\n1;1.200", 'demand\n"1,200"', "demand\n900\n1.200"])
def test_a_number_with_two_readings_needs_the_decimal_mark(write, text):
    file = write("hours.csv", text)
    with pytest.raises(InputError, match='decimal=","'):
        hours(file)
    read = {hours(file, decimal=mark).hours["demand_mw"][-1] for mark in ".,"}
    assert read == {1.2, 1200}


def test_a_b_c_are_never_guessed(write):
    file = write("u.csv", UNITS.replace("cost_fixed,cost_linear,cost_quadratic", "c,b,a"))
    for columns in ({}, {"cost_linear": "b"}, {"cost_linear": "b", "cost_fixed": "c"}):
        with pytest.raises(InputError, match="both orders"):
            units(file, columns=columns)
    columns = {"cost_fixed": "c", "cost_linear": "B", "cost_quadratic": "#6"}
    assert plain(units(file, columns=columns).units) == EXPECTED


def test_cold_start_hours_are_asked_about(write):
    file = write("u.csv", "pmax,linear,mdt,hot_cost,cold_cost,cold_hrs,fuel\n90,20,8,45,90,5,coal")
    with pytest.raises(InputError, match="on top of the minimum down time"):
        units(file)
    assert units(file, columns={"cold_after_h": "cold_hrs"}).units["cold_after_h"] == [5]
    case = units(file, columns={"cold_extra_h": "cold_hrs"})
    assert case.units["cold_after_h"] == [13]
    assert case.units["initial_h"] == [-14]
    assert any("columns not used: 'fuel'" in note for note in case.notes)


def test_start_costs_come_in_exactly_one_form():
    one = units({**FLEET, "Startup cost": [7]}).units
    assert (one["start_hot"], one["start_cold"], "start_fixed" in one) == ([7], [7], False)
    with pytest.raises(InputError, match="add start_cold"):
        units({**FLEET, "start_hot": [1]})
    with pytest.raises(InputError, match="different forms"):
        units({**FLEET, "start_hot": [1], "start_fixed": [1]})


@pytest.mark.parametrize(
    "text",
    [
        "Load,Reserve (%)\n700,10\n750,10",
        "Load,Reserve\n700,10%\n750,10 %",
        "Load (GW),reserve_mw\n0.7,70\n0.75,75",
        "Hour,Load,Reserve\n2,750,75\n1,700,70",
        "Time,Load,Reserve\n23:00,700,70\n00:00,750,75",
        "Time,Load,Reserve\n2024-01-01 23:00,700,70\n2024-01-02 00:00,750,75",
        "Hour,1,2\nLoad,700,750\nReserve,70,75",
    ],
)
def test_hours(write, text):
    table = hours(write("h.csv", text)).hours
    assert table["demand_mw"].tolist() == [700, 750]
    assert table["reserve_mw"].tolist() == [70, 75]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("hour,load\n1,700\n3,750", "row 3: hour 3 follows hour 1"),
        ("hour,load\n1,700\n1,750", "row 3: hour 1 follows hour 1"),
        ("time,load\n00:00,700\n00:30,750\n01:30,9", "one row for each period"),
        ("load,reserve\n700,0.1", "share of demand"),
        ("load (kW),reserve\n700,70", "'reserve' states no unit"),
        ("load,reserve_mw,reserve_percent\n700,70,10", "drop one"),
        ("Demand,Peak demand (MW)\n1,700", "could each be demand_mw"),
    ],
)
def test_doubtful_hours_are_refused(write, text, message):
    with pytest.raises(InputError, match=message):
        hours(write("h.csv", text))


def test_every_kind_of_source_gives_the_same(write, workbook):
    frame = pd.DataFrame(EXPECTED)
    rows = [list(EXPECTED), *frame.to_numpy().tolist()]
    demand = [["Hour", "Demand"], [1, 700]]
    write("folder/README.txt", "Two units.")
    write("folder/Demand 2030.CSV", "hour,demand\n1,700")
    cases = [
        write("folder/Generators.csv", UNITS).parent,
        {"units": frame, "hours": HOURS},
        {"units": frame.set_index("unit"), "hours": pd.DataFrame(HOURS)},
        {"units": frame.to_dict("records"), "hours": {"load": np.array([700.0])}},
    ]
    for case in cases:
        assert plain(read_unit_tables(case).units) == EXPECTED
    for sheets in (
        {"Notes": [["Read me"]], "Sheet1": rows, "Sheet2": demand},
        {"Sheet1": [["UNITS"], *rows, [], ["DEMAND"], *demand]},
    ):
        case = read_unit_tables(workbook(**sheets))
        assert plain(case.units) == EXPECTED
        assert case.hours["demand_mw"].tolist() == [700]


def test_two_sheets_that_fit_need_a_choice(workbook):
    book = workbook(units=[["pmax", "linear"], [9, 1]], May=[["load"], [5]], June=[["load"], [6]])
    with pytest.raises(InputError, match="May, June could each be the hours table"):
        read_unit_tables(book)
    assert read_unit_tables(book, tables={"hours": f"{book}:june"}).hours["demand_mw"] == [6]


def test_a_column_that_only_numbers_the_demands_is_not_the_demand(workbook):
    book = workbook(
        Sheet1=[
            ["GENERATORS"],
            ["G", "Pg_max [MW]", "Cg [€]", "Tg_UP [€/MW]"],
            [1, 250, 10, 3],
            [],
            ["DEMANDS"],
            ["Demand", "Period", "Pd_max [MW]"],
            [1, 1, 150],
            [1, 2, 200],
        ],
        edit=lambda book: book.active.merge_cells("A1:D1"),
    )
    columns = {"cost_linear": "Cg", "min_up_h": "Tg_UP"}
    with pytest.raises(InputError, match="could each be demand_mw"):
        read_unit_tables(book, columns=columns)
    case = read_unit_tables(book, columns=columns | {"demand_mw": "Pd_max"})
    assert (case.units["min_up_h"], case.hours["demand_mw"].tolist()) == ([3], [150, 200])


def test_what_a_workbook_shows_is_what_is_read(workbook):
    def edit(book):
        book["hours"]["B2"].number_format = "0%"
        book["hours"].merge_cells("B2:B3")

    book = workbook(hours=[["load", "reserve"], [700, 0.1], [800]], edit=edit)
    assert hours(book).hours["reserve_mw"].tolist() == [70, 80]
    with pytest.raises(InputError, match=r"row 2: 'must_run' is a formula"):
        units(workbook(units=[["pmax", "linear", "must_run"], [9, 1, "=1*1"]]))


def test_limits(write, tmp_path, monkeypatch):
    monkeypatch.setattr(_limits, "TABLE_BYTES", 2**20)
    with zipfile.ZipFile(tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(2**22))
    with pytest.raises(InputError, match="unpacks to 4 MB; the limit is 1 MB"):
        units(tmp_path / "bomb.xlsx")
    with pytest.raises(InputError, match="has 2 MB; the limit is 1 MB"):
        units(write("big.csv", bytes(2**21)))
    with pytest.raises(InputError, match="more than 20,000 hours"):
        hours(write("long.csv", "load\n" + "1\n" * 30_000))
    with pytest.raises(InputError, match="more than 20,000 hours"):
        hours({"load": np.ones(20_001)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"column": ["max_wm=Pmax"]}, "did you mean max_mw"),
        ({"column": ["Pmax=max_mw"]}, "our name comes first"),
        ({"column": ["max_mw=Pmax"]}, "names no column here"),
        ({"column": ["max_mw"]}, "OURS=THEIRS"),
        ({"table": ["hours=none.csv"]}, "cannot be read"),
        ({"table": ["lines=x.csv"]}, "the tables here are units, hours"),
        ({"encoding": "rot13"}, "unknown"),
        ({"decimal": ";"}, "decimal must be"),
    ],
)
def test_wrong_options(options, message):
    with pytest.raises(InputError, match=message):
        read_unit_tables({"units": FLEET, "hours": HOURS}, Reading.from_options(**options))


def test_a_lone_units_file_says_how_to_add_the_hours(write):
    with pytest.raises(InputError, match=r'add tables=."hours": "FILE"'):
        read_unit_tables(write("fleet.csv", UNITS))


def test_loads_in_megawatts(write):
    write(
        "loads.csv", "Load;Capacity (MW);Max OFF (h);Min ON (h);Rate ($/MWh)\nMill;0,32;4;2;23800"
    )
    _, loads, hours, _ = read_load_tables(
        write("hours.csv", "Required curtailment (MW)\n0,11\n0,22").parent
    )
    assert loads["capacity_kw"] == [320]
    assert loads["rate_per_kwh"] == [23.8]
    assert hours["required_kw"].tolist() == [110, 220]


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.floats(-1e12, 1e12), st.sampled_from([",.2f", ".4f", ".3e", ",.0f"]))
def test_numbers_read_back_in_both_conventions(value, form):
    text = format(value, form)
    assert as_number(text).point == float(text.replace(",", ""))
    assert as_number(text.translate(str.maketrans(".,", ",."))).comma == float(
        text.replace(",", "")
    )


@pytest.mark.parametrize("text", ["1,2,3", "1 2", "10²", "1.2.3", "1_000", "--1", "1e", "1-2", "."])
def test_what_is_no_plain_number(text):
    assert as_number(text) is None or as_number(text).unit


def test_a_column_option_may_be_meant_for_an_added_table(tmp_path):
    from jaxpso.cases import read_grid

    (tmp_path / "lines.csv").write_text("from,to\n1,2\n2,3\n")
    added = {"lines": {"from": [1], "to": [2], "Summer": [80]}}
    grid = read_grid(tmp_path, tables=added, columns={"rating_mw": "Summer"})
    assert grid.rating_mw.tolist() == [80, float("inf")]

"""Ramps, fuel, renewables and outages from tables, PyPSA and PGLib-UC; limits on loads."""

import copy
import json

import numpy as np
import pytest

from jaxpso import InputError
from jaxpso._text import caveats
from jaxpso.cases import load_commitment, load_interruptible, write_template
from jaxpso.problems.commitment import _exact

PAIR = "unit,max_mw,cost_linear\nsteam,200,10\nturbine,200,50"
FLAT = "hour,demand_mw\n1,100\n2,100"
RAMP = "unit,max_mw,min_mw,cost_linear,initial_h,{}\nsteam,200,20,10,8,{}\nturbine,200,0,50,8,"
RISE = "hour,demand_mw\n1,50\n2,200"
HEAT = "unit,Pmax (MW),{},{}\nsteam,200,{},2\nturbine,200,{},6"


def optimum(case):
    assert not caveats(case.notes)
    return case.check(_exact.refined(case, None, 60)[1]).cost


@pytest.mark.parametrize(
    ("tables", "cost"),
    [
        ({"units": RAMP.format("ramp_mw_per_h", 30), "hours": RISE}, 7300),
        ({"units": RAMP.format("Ramp Rate MW/Min", 0.5), "hours": RISE}, 7300),
        ({"units": RAMP.format("Ramp down (MW/h)", 30), "hours": RISE}, 2500),
        ({"hours": "hour,demand_mw,wind_mw\n1,100,80\n2,100,60"}, 600),
        ({"hours": "Demand (MW),Wind (MW),PV (MW)\n100,80,40\n100,60,"}, 400),
        ({"units": HEAT.format("IHR (Btu/kWh)", "Fuel cost ($/MBtu)", 10000, 8000)}, 4000),
        ({"units": HEAT.format("heat_rate", "fuel_price", 10, 8)}, 4000),
        ({"units": HEAT.format("Heat rate (MMBtu/MWh)", "Fuel price ($/GJ)", 10, 8)}, 4220.2234),
        ({"units": "max_mw,heat_rate,fuel_price,VOM\n200,10,2,3\n50,,,1"}, 2400),
        ({"units": RAMP.format("unavailable_hours", 2)}, 6000),
        ({"availability": "unit,hour,Available (MW)\nsteam,2,70"}, 3200),
        ({"outages": "unit,hour,in_service\nsteam,1,0\nsteam,2,1"}, 6000),
        ({"tiers": "unit,lag,cost\nsteam,9,700\nsteam,1,300"}, 2700),
        (
            {
                "units": "unit,max_mw\na,80\nb,80",
                "curves": "unit,MW,cost\na,0,0\na,40,40\na,80,400\nb,80,400\nb,0,0",
            },
            680,
        ),
    ],
)
def test_tables_give_the_optimum_worked_out_by_hand(folder, tables, cost):
    case = load_commitment(folder(**{"units": PAIR, "hours": FLAT} | tables))
    assert optimum(case) == pytest.approx(cost)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"units": HEAT.format("Heat rate", "Fuel price", 10000, 8000)}, "row 2: .*Btu/kWh"),
        ({"units": "max_mw,heat_rate\n200,10"}, "needs heat_rate and fuel_price; add fuel_price"),
        ({"hours": "demand_mw,wind\n100,0.4\n100,0.7"}, "row 3: .*share of capacity"),
        ({"units": RAMP.format("unavailable_hours", "noon")}, "row 2: .*list hours as in"),
        ({"units": RAMP.format("unavailable_hours", "7-9")}, "row 2: .*the hours are 1 to 2"),
        ({"availability": "unit,hour,max_mw\nstem,2,70"}, "row 2: unit 'stem' is not in the units"),
        ({"curves": "unit,MW,cost\nsteam,5,1\nsteam,5,2"}, "row 3: unit steam has a second cost"),
        ({"units": "max_mw,cost_linear,initial_h,initial_mw\n200,1,-3,50"}, "row 2: .*is off then"),
    ],
)
def test_a_doubtful_table_is_refused(folder, tables, message):
    with pytest.raises(InputError, match=message):
        load_commitment(folder(**{"units": PAIR, "hours": FLAT} | tables))


def test_empty_columns_leave_the_papers_model(folder):
    plain = load_commitment(folder(units=PAIR, hours=FLAT))
    units = "unit,max_mw,cost_linear,ramp_up_mw,initial_mw\nsteam,200,10,,\nturbine,200,50,,"
    case = load_commitment(folder(units=units, hours="demand_mw,wind_mw\n100,0\n100,0"))
    assert vars(case).keys() == vars(plain).keys()


def test_a_row_with_an_empty_ramp_after_a_gap_is_no_legend(folder):
    units = RAMP.format("ramp_up_mw", "30\n")
    assert load_commitment(folder(units=units, hours=FLAT)).units == ("steam", "turbine")


def test_an_unknown_ramp_is_a_caveat(folder):
    case = load_commitment(folder(units=RAMP.format("ramp_up_mw", "n/a"), hours=FLAT))
    assert "'ramp_up_mw' taken as not given" in caveats(case.notes)[0]


def test_a_ramp_that_may_be_per_minute_is_a_caveat(folder):
    case = load_commitment(folder(units=RAMP.format("Ramp rate", 3), hours=FLAT))
    assert "MW/min" in caveats(case.notes)[0]


PYPSA = {
    "generators": "name,bus,p_nom,p_min_pu,marginal_cost,committable,ramp_limit_up,"
    "ramp_limit_start_up,p_init\nsteam,a,200,0.1,10,True,0.15,0.15,20\n"
    "turbine,b,200,0,50,False,,,\nwind,b,100,0,0,False,,,",
    "generators__p_max_pu": ",wind,turbine\n0,0.5,0\n1,0.2,1",
    "loads": "name,bus\ntown,a",
    "loads__p_set": ",town\n0,60\n1,200",
}


def test_a_pypsa_folder_has_ramps_and_wind_on_one_bus(folder):
    case = load_commitment(folder(**PYPSA))
    assert (case.units, case.renewable_max_mw.tolist()) == (("steam", "turbine"), [50, 20])
    assert any("read as one bus" in note for note in case.notes)
    assert optimum(case) == pytest.approx(10 * (50 + 80) + 50 * 100)


def generator(low, high, slope, **changes):
    return {
        "must_run": 0,
        "power_output_minimum": low,
        "power_output_maximum": high,
        "ramp_up_limit": 30,
        "ramp_down_limit": 30,
        "ramp_startup_limit": high,
        "ramp_shutdown_limit": high,
        "time_up_minimum": 1,
        "time_down_minimum": 1,
        "power_output_t0": 0,
        "unit_on_t0": 0,
        "time_up_t0": 0,
        "time_down_t0": 3,
        "startup": [{"lag": 1, "cost": 5}, {"lag": 4, "cost": 9}],
        "piecewise_production": [{"mw": mw, "cost": slope * mw} for mw in (low, high)],
    } | changes


PGLIB = {
    "time_periods": 2,
    "demand": [60, 130],
    "reserves": [0, 0],
    "thermal_generators": {
        "coal": generator(20, 200, 10),
        "gas": generator(10, 100, 50, ramp_up_limit=90),
    },
    "renewable_generators": {
        "w": {"power_output_minimum": [5, 0], "power_output_maximum": [30, 9]}
    },
}


def test_pglib_ramps_count_from_the_least_output_at_a_start(write):
    case = load_commitment(write("day.json", json.dumps(PGLIB), "utf-16"))
    assert optimum(case) == pytest.approx(5 + 10 * (50 + 80) + 9 + 50 * 41)
    assert [mw.tolist() for mw in case.renewables([[1, 1], [0, 1]])] == [[10, 9], [20, 0]]


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        (
            "ramp_up_limit",
            "fast",
            "generator 'gas': ramp_up_limit is 'fast', which is not a number",
        ),
        ("ramp_up_limit", float("nan"), "generator 'gas': ramp_up_limit is .*not a number"),
        ("startup", [{"cost": 1}], "generator 'gas', startup 1: lag is missing"),
        ("unit_on_t0", 1, "generator 'gas': unit_on_t0 is 1, but time_up_t0 is 0"),
        ("power_output_maximum", 150, "generator 'gas': piecewise_production goes from 10 to 100"),
        ("time_up_minimum", 1.5, "thermal generator 2: unit gas: min_up_h is 1.5"),
    ],
)
def test_a_damaged_pglib_file_names_the_generator(write, field, value, message):
    damaged = copy.deepcopy(PGLIB)
    damaged["thermal_generators"]["gas"][field] = value
    with pytest.raises(InputError, match=f"day.json, {message}"):
        load_commitment(write("day.json", json.dumps(damaged)))


def test_an_unknown_pglib_field_is_a_caveat():
    assert "'storage'" in caveats(load_commitment(PGLIB | {"storage": {}}).notes)[0]


def test_a_template_is_the_same_case(write, folder, tmp_path):
    for name, path in (("a", write("day.json", json.dumps(PGLIB))), ("b", folder(**PYPSA))):
        write_template(path, tmp_path / name)
        assert optimum(load_commitment(tmp_path / name)) == optimum(load_commitment(path))


def test_the_command_shows_and_draws_renewables(cli, write, tmp_path):
    case, answer = write("day.json", json.dumps(PGLIB)), write("answer.txt", "11\n01")
    code, out, _ = cli("check", "uc", case, answer, "--out", tmp_path, "--plot", tmp_path / "p.svg")
    assert code == 0
    assert "renewables: 19 MWh used, 20 MWh curtailed" in out
    assert "curtailed_mw" in (tmp_path / "hourly_costs.csv").read_text()
    assert "curtailed" in (tmp_path / "p.svg").read_text()


def test_limits_on_loads(folder):
    loads = (
        "load,capacity_kw,max_off_h,min_on_h,rate_per_kwh,Max calls,max_total_h,available_hours\n"
        'mill,100,1,1,1,1,,4-1\npump,100,1,1,20,,2,"1, 2 - 4"'
    )
    case = load_interruptible(folder(loads=loads, hours="required_kw\n100\n0\n100\n0"))
    assert not caveats(case.notes)
    np.testing.assert_array_equal(case.limits[:2], [[1, 4], [4, 2]])
    np.testing.assert_array_equal(case.limits.available, [[1, 0, 0, 1], [1, 1, 1, 1]])

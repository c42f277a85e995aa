"""Ramps, fuel, renewables and outages from tables, PyPSA and PGLib-UC; limits on loads."""

import copy
import json

import numpy as np
import pytest

from jaxpso import InputError
from jaxpso._text import caveats
from jaxpso.cases import load_commitment, load_interruptible, write_template
from jaxpso.cases._unit_sites import site_arguments
from jaxpso.cases._unit_tables import read_unit_tables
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
        ({"availability": "unit,hour,available\nsteam,1,1\nsteam,2,0"}, 6000),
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
        ({"availability": "unit,hour,max\nsteam,2,0.35"}, "row 2: .*share of capacity"),
        ({"curves": "unit,MW,cost\nsteam,0,0\nsteam,1,2500"}, "row 3: .*share of capacity"),
        ({"outages": "unit,hour,Capacity (MW)\nsteam,2,150"}, "what is lost or what is left"),
        (
            {"units": "unit,max_mw\na,100", "curves": "unit,MW,Cost ($/MWh)\na,0,10\na,100,20"},
            "curves.csv, row 1: the unit of 'Cost",
        ),
        ({"hours": "time,demand_mw\n00:00,9\n00:30,9\n01:30,9"}, r"each period \(fill any gaps"),
        ({"units": "max_mw,cost_linear,Status\n9,1,offline"}, 'row 2: .*"in_service": "Status"'),
        ({"curves": "unit,MW,cost\nsteam,5,1\nsteam,5,2"}, "row 3: unit steam has a second cost"),
        ({"units": "max_mw,cost_linear,initial_h,initial_mw\n200,1,-3,50"}, "row 2: .*is off then"),
    ],
)
def test_a_doubtful_table_is_refused(folder, tables, message):
    with pytest.raises(InputError, match=message):
        load_commitment(folder(**{"units": PAIR, "hours": FLAT} | tables))


@pytest.mark.parametrize(
    ("tables", "caveat"),
    [
        ({"units": RAMP.format("Fuel", "Offshore wind")}, "'Fuel' (with 'Offshore wind')"),
        ({"units": RAMP.format("ramp_up_mw", 0)}, "0 for steam, which allows no change"),
        ({"units": RAMP.format("Outage hours", 2)}, "not to count hours"),
        ({"curves": "unit,MW,cost\nsteam,50,10\nsteam,200,18"}, "looks like one per MWh"),
        (
            {"units": RAMP.format("available_hours", "1-2"), "hours": "time,load\n0:00,9\n1:00,9"},
            "so 1 is 0:00",
        ),
    ],
)
def test_a_likely_misreading_is_a_caveat(folder, tables, caveat):
    (note,) = caveats(load_commitment(folder(**{"units": PAIR, "hours": FLAT} | tables)).notes)
    assert caveat in note


def test_wind_is_not_silently_taken_off_a_net_load(folder):
    case = folder(units=PAIR, hours="Net load (MW),Wind (MW)\n20,80\n40,60")
    columns = {"demand_mw": "Net load (MW)"}
    assert '{"wind_mw": ""}' in caveats(load_commitment(case, columns=columns).notes)[0]
    advised = load_commitment(case, columns=columns | {"wind_mw": ""})
    assert advised.check([[1, 1], [0, 0]]).cost == pytest.approx(600)


HEAT_CURVES = (
    "GEN UID,Gen ID,PMax MW,PMin MW,Min Up Time Hr,Ramp Rate MW/Min,Start Time Cold Hr,"
    "Start Time Warm Hr,Start Time Hot Hr,Start Heat Cold MBTU,Start Heat Warm MBTU,"
    "Start Heat Hot MBTU,Non Fuel Start Cost $,MTTR Hr,Fuel Price $/MMBTU,Output_pct_0,"
    "Output_pct_1,Output_pct_2,Output_pct_3,HR_avg_0,HR_incr_1,HR_incr_2,HR_incr_3,VOM\n"
    "coal,1,100,40,1.5,2,5,2.5,1,90,60,30,7,40,2,0.4,0.7,1,NA,12000,8000,9000,NA,1\n"
    "free,1,10,0,0,1,0,0,0,0,0,0,0,0,0,0,0,0,NA,0,0,0,NA,0"
)


def test_heat_rate_curves_and_start_heats_are_priced(folder):
    case = load_commitment(folder(gen=HEAT_CURVES, hours=FLAT))
    assert (case.units, case.min_up_h.tolist()) == (("coal", "free"), [2, 0])
    assert (case.tier_after_h[0].tolist(), case.tier_cost[0].tolist()) == (
        [0, 3, 5],
        [60, 120, 180],
    )
    at_90_mw = 2 * (40 * 12 + 30 * 8 + 20 * 9) + 90
    assert optimum(case) == pytest.approx(180 + 7 + 2 * at_90_mw)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.4,0.7,1,", "40,70,100,", "must be 1"),
        ("8000", "8", "hr_incr_1 needs a heat rate in Btu/kWh"),
        ("40,2,0.4", "40,,0.4", "has no value, but the unit burns fuel"),
        ("5,2.5", "5,", "needs start_time_warm_hr"),
    ],
)
def test_a_doubtful_heat_rate_curve_is_refused(folder, old, new, message):
    with pytest.raises(InputError, match=f"gen.csv, row 2: .*{message}"):
        load_commitment(folder(gen=HEAT_CURVES.replace(old, new), hours=FLAT))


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
    "turbine,a,200,0,50,False,,,\nwind,a,100,0,0,False,,,",
    "generators__p_max_pu": ",wind,turbine\n0,0.5,0\n1,0.2,1",
    "loads": "name,bus\ntown,a",
    "loads__p_set": ",town\n0,60\n1,200",
}


def test_a_pypsa_folder_has_ramps_and_wind_on_one_bus(folder):
    case = load_commitment(folder(**PYPSA))
    assert (case.units, case.renewable_max_mw.tolist()) == (("steam", "turbine"), [50, 20])
    assert optimum(case) == pytest.approx(10 * (50 + 80) + 50 * 100)
    apart = load_commitment(folder(**PYPSA | {"loads": "name,bus\ntown,b"}))
    assert "read as one bus, without a network: a, b" in caveats(apart.notes)[0]


def small_pypsa(folder, column="weight", value=1, weights=(1, 1)):
    return load_commitment(
        folder(
            generators=f"name,bus,p_nom,marginal_cost,committable,start_up_cost,min_down_time,{column}"
            f"\nsteam,a,200,10,True,70,2,{value}\nturbine,a,200,50,False,0,0,",
            loads="name,bus,p_set\ntown,a,100",
            snapshots=",snapshot,objective,stores,generators\n0,2030-01-01 00:00:00,{},3,3\n"
            "1,2030-01-01 03:00:00,{},3,3".format(*weights),
        )
    )


def test_pypsas_down_time_before_overrules_its_default_up_time(folder):
    assert optimum(small_pypsa(folder, "down_time_before", 1)) == pytest.approx(5000 + 70 + 1000)


def test_pypsas_weighting_counts_for_running_but_not_for_starts(folder):
    assert optimum(small_pypsa(folder, "up_time_before", 0, (3, 3))) == 70 + 3 * 2000
    assert "weightings" in caveats(small_pypsa(folder, weights=(3, 1)).notes)[0]


def test_pypsas_modular_units_are_a_caveat(folder):
    assert "'p_nom_mod'" in caveats(small_pypsa(folder, "p_nom_mod", 50).notes)[0]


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


def test_a_start_before_the_first_lag_is_a_caveat():
    early = copy.deepcopy(PGLIB)
    early["thermal_generators"]["gas"]["startup"][0]["lag"] = 3
    assert "gas may start before the first lag" in caveats(load_commitment(early).notes)[0]


def test_a_template_keeps_stores_and_the_buses_of_renewables(tmp_path):
    placed = copy.deepcopy(PGLIB) | {"storage": {"b": {"bus": 2, "power_mw": 5, "energy_mwh": 9}}}
    placed["renewable_generators"]["w"]["bus"] = 3
    write_template(placed, tmp_path)
    first, again = (site_arguments(read_unit_tables(case).sites) for case in (placed, tmp_path))
    np.testing.assert_equal(again, first)


def test_an_unknown_pglib_field_is_a_caveat():
    assert "'zones'" in caveats(load_commitment(PGLIB | {"zones": {}}).notes)[0]


def test_a_pglib_file_has_buses_and_stores():
    grid = {
        "buses": {"bus": [1, 2, 3], "load": [0, 1, 3]},
        "lines": {"from": [1, 2], "to": [2, 3], "x": [1, 1], "rating_mw": [90, 90]},
    }
    day = copy.deepcopy(PGLIB)
    day["storage"] = {"cell": {"bus": "2", "power_mw": 5, "energy_mwh": 9, "efficiency": 0.8}}
    for bus, plant in enumerate(day["thermal_generators"].values(), 1):
        plant["bus"] = bus
    with pytest.raises(InputError, match="renewable power needs a bus"):
        load_commitment(day, grid=grid)
    day["renewable_generators"]["w"]["bus"] = 3
    case, alone = load_commitment(day, grid=grid), load_commitment(day)
    assert not caveats(case.notes + alone.notes)
    assert (case.network.renewable_bus.tolist(), case.network.store_bus.tolist()) == ([2], [1])
    assert (alone.network, alone.storage.energy_mwh.tolist()) == (None, [9])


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

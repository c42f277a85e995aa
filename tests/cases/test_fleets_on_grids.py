"""Reading a commitment case's periods, buses, stores and grid."""

import numpy as np
import pytest

from jaxpso import InputError
from jaxpso._text import caveats
from jaxpso.cases import load_commitment, read_schedule
from jaxpso.problems.commitment import _exact

UNITS = "unit,bus,max_mw,cost_linear\nsteam,1,200,10\nturbine,3,200,50"
HOURS = "hour,demand_mw\n1,90\n2,150"
GRID = {
    "buses": {"bus": [1, 2, 3], "load_mw": [0, 10, 30]},
    "lines": {"from": [1, 2, 1], "to": [2, 3, 3], "x": [0.1] * 3, "rating_mw": [500, 500, 60]},
}
STORE = "name,bus,Power (MW),Energy (MWh),Efficiency (%)\ncell,2,20,80,85"


@pytest.mark.parametrize(
    ("hours", "minutes", "period_h"),
    [
        ("time,load\n23:30,100\n23:45,100\n00:00,100", None, 0.25),
        ("time,load\n2031-05-06 08:10,100\n2031-05-06 08:00,100\n2031-05-06 08:05,100", 5, 1 / 12),
        ("time,load\n00:00,100\n04:00,100\n08:00,100", None, 4),
        ("time,load\n2031-05-06,100\n2031-05-07,100\n2031-05-08,100", None, 24),
        ("hour,load\n0.5,100\n1,100\n1.5,100", None, 0.5),
        ("hour,load\n0,100\n4,100\n8,100", 240, 4),
        ("period,load\n1,100\n2,100\n3,100", 30, 0.5),
        ("Load (MWh)\n50\n50\n50", 30, 0.5),
        ("load,period_h\n100,0.3333\n100,0.3333\n100,0.3333", None, 1 / 3),
    ],
)
def test_costs_are_per_hour_whatever_the_period(folder, hours, minutes, period_h):
    case = load_commitment(folder(units=UNITS, hours=hours), period_minutes=minutes)
    assert case.period_h == pytest.approx(period_h)
    assert case.min_up_h == pytest.approx([period_h] * 2)
    assert case.check([[1] * 3, [0] * 3]).cost == pytest.approx(3 * period_h * 1000)


def test_times_and_ramps_keep_their_hours(folder):
    units = "unit,max_mw,cost_linear,ramp_up_mw,initial_mw,min_up_h,initial_h\n"
    units += "steam,200,10,40,50,0,9\nturbine,200,50,,,0.75,-9"
    case = load_commitment(folder(units=units, hours="time,load\n1:00,70\n1:15,70\n1:30,70"))
    assert case.check(_exact.refined(case, None, 60)[1]).cost == pytest.approx(
        (10 * (60 + 70 + 70) + 50 * 10) / 4
    )
    (broken,) = case.check([[1, 1, 1], [1, 1, 0]]).broken
    assert broken.endswith("after 0.5 h on; its minimum up time is 0.75 h")


def test_the_option_may_not_contradict_the_times(folder):
    with pytest.raises(InputError, match=r"15 minutes apart, but .* 30 minutes long"):
        load_commitment(folder(units=UNITS, hours="time,load\n1:00,7\n1:15,7"), period_minutes=30)


def test_a_schedule_may_have_quarter_hours():
    table = [["unit", "00:15", "00:00", "00:30"], ["a", 0, 1, 1]]
    assert read_schedule(table, ["a"], 3).on.tolist() == [[1, 0, 1]]


def test_tables_place_everything_on_the_grid(folder):
    case = load_commitment(
        folder(
            units=UNITS,
            hours="hour\n1\n2",
            storage=STORE,
            bus_demand="bus,hour,demand_mw\n3,1,60\n2,1,30\n3,2,150",
            renewables="bus,hour,renewable_max_mw\n2,2,10\n2,2,5",
        ),
        grid=GRID,
    )
    network = case.network
    assert not caveats(case.notes)
    assert (network.demand_share * case.demand_mw).tolist() == [[0, 0], [30, 0], [60, 150]]
    assert [network.unit_bus.tolist(), network.store_bus.tolist()] == [[0, 2], [1]]
    assert (network.renewable_bus.tolist(), network.renewable_max_mw.tolist()) == ([1], [[0, 15]])
    assert np.ravel(case.storage[1:5]) == pytest.approx([20, 20, 80, 0.85])


def test_demand_is_spread_like_the_grids_loads(folder):
    case = load_commitment(folder(units=UNITS, hours=HOURS), grid=GRID)
    assert case.network.demand_share.tolist() == [[0], [0.25], [0.75]]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"units": UNITS.replace(",3,", ",7,")}, "row 3: unit turbine: its bus '7' is not in"),
        ({"units": "max_mw,cost_linear\n200,10"}, "row 2: unit 1: it has no bus"),
        ({"storage": STORE.replace(",2,", ",,")}, "storage.csv, row 2: store cell: it has no bus"),
        ({"storage": STORE.replace(" (%)", "")}, "row 2: store cell: efficiency is 85"),
        ({"hours": "demand_mw,wind_mw\n90,5"}, "renewable power needs a bus"),
        ({"renewables": "bus,hour,mw\n9,1,5"}, "renewables.csv, row 2: bus 9 is not in"),
        ({"bus_demand": "bus,hour,load\n2,1,90\n2,2,140"}, "row 3: demand_mw is 150, but .* 140"),
    ],
)
def test_what_has_no_place_is_refused(folder, tables, message):
    with pytest.raises(InputError, match=message):
        load_commitment(folder(**{"units": UNITS, "hours": HOURS} | tables), grid=GRID)


PYPSA = {
    "buses": "name,v_nom\nnorth,100\nsouth,100",
    "lines": "name,bus0,bus1,x,s_nom\ntie,north,south,10,80",
    "generators": "name,bus,p_nom,marginal_cost,committable,min_up_time,ramp_limit_up,"
    "p_min_pu\n"
    "steam,north,200,10,True,3,0.5,0.5\nturbine,south,200,50,False,0,,\nwind,north,40,0,False,0,,",
    "generators__p_max_pu": ",wind\n0,0.5\n1,0.25",
    "loads": "name,bus\ntown,south\nfarm,north",
    "loads__p_set": ",town,farm\n0,60,10\n1,120,10",
    "storage_units": "name,bus,p_nom,max_hours,efficiency_store,efficiency_dispatch,"
    "cyclic_state_of_charge\ncell,south,30,2,0.9,0.8,True",
    "snapshots": ",snapshot,objective,stores,generators\n0,2030-01-01 00:00:00,0.5,0.5,0.5\n"
    "1,2030-01-01 00:30:00,0.5,0.5,0.5",
}


def test_a_pypsa_folder_has_its_own_lines_stores_and_periods(folder):
    case = load_commitment(folder(**PYPSA))
    assert not caveats(case.notes)
    assert (case.period_h, case.min_up_h[0], case.ramp_up_mw[0]) == (0.5, 1.5, 200)
    assert (case.network.demand_share * case.demand_mw).tolist() == [[10, 10], [60, 120]]
    assert case.network.rating_mw.tolist() == [80]
    assert np.ravel(case.storage[1:5]) == pytest.approx([30, 30, 48, 0.72])


def test_pypsas_links_and_lines_without_reactance_are_caveats(folder):
    linked = load_commitment(folder(**PYPSA, links="name,bus0,bus1,p_nom\ndc,north,south,50"))
    assert "DC terminal" in caveats(linked.notes)[0]
    typed = load_commitment(folder(**PYPSA | {"lines": "name,bus0,bus1,s_nom\ntie,north,south,8"}))
    assert typed.network is None and "read as one bus" in caveats(typed.notes)[-1]

"""Any column of dates or times sets the order and the length of the periods."""

import pytest

from jaxpso import InputError
from jaxpso._text import caveats
from jaxpso.cases import load_commitment, load_interruptible

UNITS = {"max_mw": [400], "cost_linear": [20]}


def commitment(times, **options):
    count = len(next(iter(times.values())))
    hours = times | {"Load": list(range(1, count + 1))}
    return load_commitment({"units": UNITS, "hours": hours}, **options)


def stamps(day, *clocks):
    return [f"{day}{clock}" for clock in clocks]


@pytest.mark.parametrize(
    ("times", "minutes"),
    [
        ({"Time (UTC)": stamps("2031-05-06 ", "08:00", "08:15", "08:30")}, 15),
        ({"SETTLEMENTDATE": stamps("2031/05/06 ", "08:00:00", "08:05:00", "08:10:00")}, 5),
        ({"Zeit": ["31.05.2031 23:30", "01.06.2031 00:00", "01.06.2031 00:30"]}, 30),
        ({"When": ["1/2/2031 11:00 PM", "1/3/2031 12:00 AM", "1/3/2031 1:00 AM"]}, 60),
        (
            {"MTU": ["01.01.2031 00:00 - 01.01.2031 00:15", "01.01.2031 00:15 - 01.01.2031 00:30"]},
            15,
        ),
        ({"Local": stamps("2031-10-26T02:00", "+02:00", "+01:00")}, 60),
        ({"Time": ["12 AM", "4 AM", "8 AM", "12 PM"]}, 240),
        ({"Block": ["6am to 9am", "9am to 12pm", "12pm to 3pm"]}, 180),
        ({"Heure": ["0h00", "0h30", "1h00"]}, 30),
        ({"Slot": ["23:00-23:30", "23:30-24:00", "00:00-00:30"]}, 30),
        ({"Hour": ["0-4", "4-8", "8-12"]}, 240),
        ({"Hour": [0, 6, 12]}, 360),
        ({"Date": ["3/2/2031", "4/2/2031", "5/2/2031"]}, 1440),
        ({"Date": ["6-May-31", "7-May-31"]}, 1440),
        ({"Day": [1, 2, 3]}, 1440),
        ({"Date": [47974, 47975]}, 1440),
        ({"Stamp": [47974.33333, 47974.34375, 47974.35417]}, 15),
        ({"Time": [47974.9583, 47975, 47975.0417]}, 60),
        ({"Time": [0, 0.041667, 0.083333]}, 60),
        ({"timestamp": [1935820800, 1935821700]}, 15),
        ({"Date": ["2031-05-06"] * 3, "Start": ["8:00", "8:30", "9:00"]}, 30),
        ({"Start": ["8:00", "8:30"], "End": ["8:30", "9:00"]}, 30),
        ({"Period": [1, 2, 3], "UTC": ["8:00", "8:15", "8:30"]}, 15),
        ({"Date": ["2031-05-06"] * 48, "Period": list(range(1, 49))}, 30),
        ({"Year": 3 * [2031], "Month": [1, 1, 2], "Day": [31, 31, 1], "Period": [23, 24, 1]}, 60),
        ({"Time": ["0800", "0815", "0830"]}, 15),
        ({"Zeit": ["08.30", "08.45", "09.00"]}, 15),
        ({"Time (min)": [0, 15, 30]}, 15),
        ({"Hour": [0, 0, 1], "Minute": [0, 30, 0]}, 30),
        ({"Date": ["2031-05-06"] * 24 + ["2031-05-07"]}, 60),
        ({"Date": ["2031-05-06"] * 96}, 15),
        ({"Hour": ["HE01", "HE02"]}, 60),
    ],
)
def test_the_length_of_a_period(times, minutes):
    case = commitment(times)
    assert case.demand_mw.tolist() == sorted(case.demand_mw)
    assert 60 * case.period_h == pytest.approx(minutes)
    assert case.check([[1] * case.shape[1]]).cost == pytest.approx(
        case.demand_mw.sum() * minutes / 3
    )
    assert not caveats(case.notes)


@pytest.mark.parametrize(
    "times",
    [
        {"Stamp": stamps("2031-05-06 ", "10:00", "09:00", "08:00")},
        {"Date": ["2031-05-07", "2031-05-06", "2031-05-06"], "Hour": [1, 24, 23]},
    ],
)
def test_the_order_of_the_periods(times):
    assert commitment(times).demand_mw.tolist() == [3, 2, 1]


@pytest.mark.parametrize(
    "times",
    [
        {"Period": ["Night", "Day"]},
        {"Interval": list(range(1, 97))},
        {"Month": [1, 2]},
        {"Period": [1, 2], "Length": ["0:15", "0:15"]},
        {"Period": ["Week 1", "Week 2"]},
    ],
)
def test_rows_that_may_not_be_hours_are_a_caveat(times):
    assert len(caveats(commitment(times).notes)) == 1


def test_a_gap_is_refused_under_any_header():
    with pytest.raises(InputError, match="row 3: hour 11:00 follows hour 9:00"):
        commitment({"Start": ["8:00", "9:00", "11:00"]})


def test_another_table_may_spell_the_times_otherwise(folder):
    hours = "Date,Load\n2031-05-06 08:00,5\n2031-05-06 09:00,0"
    for hour in ("2031-05-06T09:00:00", 2):
        outage = f"unit,hour,max_mw\n1,{hour},0"
        case = load_commitment(folder(units="Pmax,linear\n90,1", hours=hours, availability=outage))
        assert [case.check([on]).feasible for on in ([1, 0], [1, 1])] == [True, False]


LOAD = {"Site": ["mill", "pump"], "Curtailable kW": 9, "Max duration (h)": 2, "Min rest (h)": 1}
CLOCKS = ["13:00", "14:00", "15:00", "16:00"]


def curtailment(columns, hours):
    loads = LOAD | {"Price ($/MWh)": 90} | {name: [cell, ""] for name, cell in columns.items()}
    return load_interruptible({"loads": loads, "hours": hours | {"Target (kW)": 1}})


@pytest.mark.parametrize(
    ("columns", "hours", "available"),
    [
        ({"Availability": "14:00-16:00"}, {"Hour starting": CLOCKS}, "0110"),
        ({"Availability": "14:00-16:00"}, {"Hour ending": CLOCKS}, "0011"),
        ({"Availability": "2pm to 4pm"}, {"Hour ending": [13, 14, 15, 16]}, "0011"),
        ({"Available": "13:30-15:00; 16:00-02:00"}, {"Time": CLOCKS}, "0101"),
        ({"unavailable_hours": "13:30-14:10"}, {"Time": CLOCKS}, "0011"),
        ({"Available from": "14:00", "Available to": "15:00"}, {"Time": CLOCKS}, "0100"),
        ({"Window": "01:00-03:00"}, {"Hour": [1, 2, 3, 4]}, "0110"),
        ({"Window": "14:00-16:00"}, {"T": stamps("2031-05-06T", *CLOCKS)}, "0110"),
        ({"Window": "14:00-16:00"}, {"T": [f"2031-05-06T{c}+02:00" for c in CLOCKS]}, "0110"),
    ],
)
def test_availability_as_clock_times(columns, hours, available):
    case = curtailment(columns, hours)
    assert "".join(str(int(on)) for on in case.limits.available[0]) == available
    assert not caveats(case.notes)


def test_a_daily_limit_holds_only_for_one_day():
    limit = {"Max events per day": 2}
    assert not caveats(curtailment(limit, {"Time": CLOCKS}).notes)
    assert "all 30 hours" in caveats(curtailment(limit, {"Hour": list(range(30))}).notes)[0]


def test_loads_are_curtailed_by_the_hour():
    with pytest.raises(InputError, match="2 periods of 30 minutes, but loads are curtailed by"):
        curtailment({}, {"Start": ["8:00", "8:30"]})

"""Answers to `jaxpso check`."""

import json

import numpy as np
import pandas as pd
import pytest

from jaxpso import InputError
from jaxpso.cases import read_buses, read_grid, read_schedule, read_split

GRID = read_grid("wscc9-split")
ON = [[1, 1, 0, 0], [0, 1, 1, 1], [0, 0, 0, 1]]
NAMES = [1, 2, 3]


@pytest.mark.parametrize(
    "text",
    [
        "2,6,7,8",
        "2 6 7 8",
        "[2, 6, 7, 8]",
        "[2 6 7 8]",
        "2; 6-8",
        "8\n2\n6\n7\n",
        "0,1,0,0,0,1,1,1,0",
        '{"format": 1, "problem": "pmu", "best": {"buses": [2, "6", 7, 8]}}',
    ],
)
def test_buses_inline_and_in_a_file(write, text):
    for answer in (text, write("answer.txt", text)):
        assert read_buses(answer, GRID).indices.tolist() == [1, 5, 6, 7]


@pytest.mark.parametrize(
    "text",
    ["PMU bus\n2\n6", "Our plan\n\nbus\n2\n6", "bus,pmu\n1,0\n2,1\n6,yes", "Bus;Cost\n2;1,5\n6;2"],
)
def test_buses_under_a_header(write, text):
    assert read_buses(write("answer.csv", text), GRID).indices.tolist() == [1, 5]


def test_buses_by_name_and_from_python():
    grid = read_grid([("New York", "A-1"), ("A-1", "bus")])
    assert read_buses("New York, A-1", grid).indices.tolist() == [0, 1]
    assert read_buses(np.array([9, 1]), GRID).indices.tolist() == [0, 8]
    assert read_buses(np.arange(9) == 4, GRID).indices.tolist() == [4]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bus\n2\n10", "row 3: wscc9-split has no bus 10"),
        ("bus\nsix\n2", "row 2: wscc9-split has no bus 'six'"),
        ("1,1\n2,1\n3,1", "two columns"),
        ('{"problem": "uc", "best": {}}', "an answer of `jaxpso uc`"),
        ('{"best": ', "not valid JSON"),
    ],
)
def test_wrong_buses(write, text, message):
    with pytest.raises(InputError, match=message):
        read_buses(write("answer.csv", text), GRID)


def test_a_missing_file_is_not_taken_for_a_bus():
    with pytest.raises(InputError, match=r"nowhere\.json: cannot be read"):
        read_buses("nowhere.json", GRID)


SCHEDULES = {
    "bare": "1,1,0,0\n0,1,1,1\n0,0,0,1",
    "turned": "1 0 0\n1 1 0\n0 1 0\n0 1 1",
    "names": "1;1;1;0;0\n2;0;1;1;1\n3;0;0;0;1",
    "header": "h1,h2,h3,h4\n1,1,0,0\n0,1,1,1\n0,0,0,1",
    "no corner": "1 2 3 4\nG1 1 1 0 0\nG2 0 1 1 1\nG3 0 0 0 1",
    "shuffled": "Plan\nunit,4,1,2,3\nU3,1,0,0,0\nU1,0,1,1,0\nU2,1,0,1,1\nTotal,2,1,2,1",
    "hours down": "Demand,Hour,G1,G2,G3\n70,1,1,0,0\n75,2,1,1,0\n85,3,0,1,0\n95,4,0,1,1",
    "from pandas": pd.DataFrame(ON).to_csv(),
    "strings": "1100\n0111\n0001",
    "named strings": "unit,status\n1,1100\n2,0111\n3,0001",
    "words": "on,on,off,off\nFALSE,TRUE,TRUE,TRUE\n0.0,-0.0,1e-9,0.9999999",
    "long": "unit,hour,on\n"
    + "\n".join(f"{u + 1},{h + 1},{ON[u][h]}" for h in range(4) for u in range(3)),
    "matlab": "[1 1 0 0; 0 1 1 1; 0 0 0 1]",
    "json": json.dumps(ON),
    "json strings": json.dumps({"cost": 5, "schedule": ["1100", "0111", "0001"]}),
    "json by name": json.dumps({"3": ON[2], "1": ON[0], "2": "0111"}),
    "our json": json.dumps({"format": 1, "problem": "uc", "best": {"schedule": ON}}),
}


@pytest.mark.parametrize("text", SCHEDULES.values(), ids=SCHEDULES)
def test_schedules(write, text):
    assert read_schedule(write("answer.txt", text), NAMES, 4).on.tolist() == ON


def test_schedules_from_workbooks_and_python(workbook):
    for answer in (workbook(Sheet1=ON), np.array(ON, bool), pd.DataFrame(ON), "1100,0111,0001"):
        assert read_schedule(answer, NAMES, 4).on.tolist() == ON


def test_a_square_schedule_follows_its_labels_or_says_what_it_assumed(write):
    read = read_schedule(write("a.csv", "hour,1,2\n1,1,1\n2,0,0"), [1, 2], 2)
    assert (read.on.tolist(), read.notes) == ([[1, 0], [1, 0]], ())
    read = read_schedule(write("a.csv", "1,1\n0,0"), [1, 2], 2)
    assert read.on.tolist() == [[1, 1], [0, 0]]
    assert "square" in read.notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,1,0,0\n0,1,1,1", "needs 3 rows of 4 hours"),
        ("1,1,0,0\n0,1,1,1\n0,0,0,1\n1,1,1,1", "needs 3 rows of 4 hours"),
        ("1,1,0,0\n0,1,1\n0,0,0,1", "row 2: 3 cells"),
        ("1,1,0,0\n0,455,1,1\n0,0,0,1", "row 2: cell 2 is '455'"),
        ("1,1,1,0,0\n2,0,1,1,1\n7,0,0,0,1", "the case has no '7'"),
        ("1,2,3,5\n1,1,0,0\n0,1,1,1\n0,0,0,1", "the hours are not 4 in a row"),
    ],
)
def test_wrong_schedules(write, text, message):
    with pytest.raises(InputError, match=message):
        read_schedule(write("answer.csv", text), NAMES, 4)


ISLANDS = [[1, 2, 4, 5, 7, 8], [3, 6, 9]]
LABELS = "\n".join(f"{bus},{1 + (bus in ISLANDS[1])}" for bus in range(1, 10))


@pytest.mark.parametrize(
    "text",
    [
        "From Bus,To Bus\n6,4\n8,9",
        "from,to,opened\n4,6,1\n1,4,0\n8,9,1",
        "4,6\n8,9",
        "4-6, 8-9",
        "[[4, 6], [8, 9]]",
        "bus,island\n" + LABELS,
        LABELS,
        json.dumps(ISLANDS),
    ],
)
def test_splits(write, text):
    split = read_split(write("answer.txt", text), GRID)
    assert [GRID.names_of(line) for line in GRID.lines[split.opened]] == [[4, 6], [8, 9]]


def test_our_own_split_keeps_its_claims():
    best = {"islands": ISLANDS, "opened": [[4, 6]], "shed": [5], "dispatch": {"3": 80.5}}
    split = read_split({"format": 1, "problem": "island", "best": best}, GRID)
    assert split.island.tolist() == [0, 0, 1, 0, 0, 1, 0, 0, 1]
    assert (split.opened.sum(), split.shed.argmax(), split.dispatch_mw[2]) == (1, 4, 80.5)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ("4-7", "no line between 4 and 7"),
        ("4-6,8", "'8' is not a pair"),
        ({"islands": [[1, 2, 4, 5, 7], [3, 6, 9]]}, "no island is given for bus 8"),
        ({"islands": [*ISLANDS, [3]]}, "island 3: bus 3 is listed twice"),
        ({"cost": 1}, "there is no 'islands' or 'opened'"),
    ],
)
def test_wrong_splits(answer, message):
    with pytest.raises(InputError, match=message):
        read_split(answer, GRID)

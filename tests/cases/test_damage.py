"""Whatever is done to a file, reading it gives a result or one printable message."""

from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jaxpso import InputError
from jaxpso.cases import built_ins, read_buses, read_grid, read_schedule, read_split
from jaxpso.cases._load_tables import read_load_tables
from jaxpso.cases._unit_tables import read_unit_tables

FILES = Path(__file__).parent / "files"
UC10 = next(entry.folder for entry in built_ins() if entry.name == "uc10")
GRID = read_grid("wscc9-split")
BITS = [*",;\t \n\"'-.0129e[](){}%#/:=|x\x1b\x00é", "", "\n\n", "1e999", "nan", "9" * 30, "Total"]


def schedule(path):
    return read_schedule(path, [1, 2], 3)


SAMPLES = {
    **{file.name: (file.read_text(), read_grid) for file in sorted(FILES.iterdir())},
    "lines.csv": ("from,to,x,status\n1,2,0.1,1\n2,3,0.2,1\n3,1,0.3,0\n", read_grid),
    "edges.txt": ("1 2 5\n2 3 5\n2 4 5\n", read_grid),
    "matrix.csv": (",a,b,c\na,0,1,0\nb,1,0,1\nc,0,1,0\n", read_grid),
    "script.m": ("A = [0 1 0; 1 0 1; 0 1 0];\nfb = [1 2];\ntb = [2 3];\n", read_grid),
    "neighbours.csv": ('bus,neighbours\n1,"2,3"\n2,1\n3,1\n', read_grid),
    "lines.json": ('{"lines": [{"from": 1, "to": 2}], "buses": {"bus": [1, 2]}}', read_grid),
    "buses.csv": ("bus,load,group\n1,5,A\n2,0,\n", lambda f: read_grid(GRID, tables={"buses": f})),
    "units.csv": (
        (UC10 / "units.csv").read_text()[:240],
        lambda f: read_unit_tables(f, tables={"hours": {"load": [1]}}),
    ),
    "hours.csv": (
        "hour;load;reserve\n01:00;7,5;5%\n02:00;8;5%\n",
        lambda f: read_unit_tables({"units": {"pmax": 9, "linear": 1}, "hours": f}),
    ),
    "times.csv": (
        "Day,Date,Start,load\n1,6.5.2031,11:30 PM,7\n2,7.5.2031,0:00-0:30,8\n",
        lambda f: read_unit_tables({"units": {"pmax": 9, "linear": 1}, "hours": f}),
    ),
    "loads.csv": (
        "Type,Units,Size,Max off,Min on,Rate,Window\na,2,5,1,1,2,1:00-2:00\nb,2,5,1,1,2,1-2\n",
        lambda f: read_load_tables({"loads": f, "hours": {"target": [1, 2]}}),
    ),
    "schedule.csv": ("unit,1,2,3\n1,1,0,1\n2,0,0,1\n", schedule),
    "schedule.json": ('{"best": {"schedule": [[1, 0, 1], "001"]}}', schedule),
    "placement.csv": ("bus\n2\n6-8\n", lambda f: read_buses(f, GRID)),
    "split.csv": ("from,to\n4,6\n8,9\n", lambda f: read_split(f, GRID)),
    "split.json": (
        '{"opened": [[4, 6]], "shed": [5], "dispatch": {"3": 8}}',
        lambda f: read_split(f, GRID),
    ),
}
EDITS = st.tuples(
    st.integers(0, 999), st.sampled_from([0, 0, 1, 1, 2, 5, 20]), st.sampled_from(BITS)
)


@pytest.mark.parametrize("name", SAMPLES)
@settings(
    max_examples=40,
    derandomize=True,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(edits=st.lists(EDITS, min_size=1, max_size=4))
def test_no_traceback(write, name, edits):
    text, read = SAMPLES[name]
    for place, cut, insert in edits:
        at = place * len(text) // 1000
        text = text[:at] + insert + text[at + cut :]
    try:
        read(write(name, text))
    except InputError as error:
        assert str(error).isprintable()

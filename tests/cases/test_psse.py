"""PSS/E records beyond buses, loads and branches, and text as other programs leave it."""

import numpy as np
import pytest

from jaxpso import InputError
from jaxpso._text import caveats
from jaxpso.cases import read_grid

BRANCHES = [(1, 2, 1), (2, 3, 1), (3, 4, 1), (1, 4, 0)]
LATER = (
    "AREA,TWO-TERMINAL DC,VSC DC LINE,IMPEDANCE CORRECTION,MULTI-TERMINAL DC,MULTI-SECTION LINE,"
    "ZONE,INTER-AREA TRANSFER,OWNER,FACTS DEVICE,SWITCHED SHUNT,GNE,INDUCTION MACHINE"
)


def raw(revision=33, name="B", comments=True, **more):
    """A chain of four buses with 40 MW at its end, and an open line from 1 to 4."""
    new, latest = revision >= 34, revision == 36
    ratings = f"'{name}',90" + ",0" * 11 if new else "90,0,0"
    sections = {
        **({"SYSTEM-WIDE": ["GENERAL, THRSHZ=0.0001"]} if new else {}),
        "BUS": [f"{i},'{name}',138.0,{kind},1,1,1,1.0,0.0" for i, kind in enumerate("31114", 1)],
        "LOAD": ["4,'1',1,1,1,40,5"],
        "FIXED SHUNT": [],
        **({"VOLTAGE DROOP CONTROL": ["'D',1,1,0,-9,9,1,1,0.9,1.1"]} if latest else {}),
        "GENERATOR": ["1,'1',40"],
        **({"SWITCHING DEVICE RATING SET": ["'SET','',75"]} if latest else {}),
        "BRANCH": [f"{a},{b},'1',0,0.1,0,{ratings},0,0,0,0,{on}" for a, b, on in BRANCHES],
        **({"SYSTEM SWITCHING DEVICE": []} if new else {}),
        "TRANSFORMER": [],
        **{section: [] for section in LATER.split(",")},
    }
    rows = [f"0, 100.0, {revision}, 0, 1, 60", "title", "title"]
    for section, records in sections.items():
        rows += [*records, *more.get(section.split()[0].lower(), [])]
        rows.append(f"0 / END OF {section} DATA" if comments else "0")
    return "\n".join([*rows, "Q", ""])


def passive(grid):
    return grid.names_of(np.flatnonzero(grid.zero_injection))


DROOP = "'D',1,1,0,-9,9,1,1,0.9,1.1\n0 / END OF VOLTAGE DROOP CONTROL DATA\n"
SAME = {
    **{name: raw(35, name) for name in ("O'BIRCH ", "FARMERS'   ", "FIRS'", "A, B'S", "'", "A'/B")},
    "spaces": raw(name="O'B").replace(",", " "),
    "comment": raw().replace("\n2,3,", "\n/ uprated\n// in May\n2,3,"),
    "comment with an apostrophe": raw().replace("1,'1',40", "1,'1',40 / Ann's, not Bob's"),
    "one title": raw().replace("title\n", "", 1),
    "no title": raw().replace("title\n", ""),
    "36": raw(36),
    "36 without comments": raw(36, comments=False),
    "36 in another order": raw(36).replace(DROOP, "").replace("'SET'", DROOP + "'SET'"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_the_same_grid(write, content):
    grid = read_grid(write("case.raw", content))
    assert (grid.n_buses, grid.rating_mw.tolist(), grid.load_mw.sum()) == (4, [90] * 3, 40)
    assert (passive(grid), caveats(grid.notes)) == ([2, 3], [])


def test_a_name_that_cannot_be_told_from_its_record_is_refused(write):
    with pytest.raises(InputError, match="row 4: a quotation mark is never closed"):
        read_grid(write("case.raw", raw(name="FARMERS', INC ")))


@pytest.mark.parametrize("comments", [True, False])
@pytest.mark.parametrize(
    ("revision", "records", "lines", "load", "idle", "caveat"),
    [
        (33, {"facts": ["'STATCOM',2,0,1"]}, 3, 40, [3], ""),
        (33, {"facts": ["'OFF',2,4,0"]}, 3, 40, [2, 3], ""),
        (33, {"facts": ["'UPFC',1,3,1,20"]}, 4, 40, [2], "series FACTS"),
        (33, {"fixed": ["2,'1',1,3,9", "3,'1',0,5,9"]}, 3, 43, [2, 3], ""),
        (33, {"switched": ["2,2,0,1", "3,1,0,1"]}, 3, 40, [3], ""),
        (35, {"switched": ["2,'1',2,0,1", "3,'1',2,0,0"]}, 3, 40, [3], ""),
        (34, {"load": ["2,'1',1,1,1,9,1,0,0,0,0,1,1,0,9,1,1"]}, 3, 40, [3], ""),
        (33, {"generator": ["2,'1',25"]}, 3, 40, [2, 3], "type 1"),
        (33, {"gne": ["'G','MODEL',2,2,4,0,0,0", "1,1,2"]}, 3, 40, [2, 3], "gne"),
        (33, {"induction": ["2,'1',1" + ",1" * 12]}, 3, 40, [3], "induction"),
    ],
)
def test_other_equipment(write, comments, revision, records, lines, load, idle, caveat):
    grid = read_grid(write("case.raw", raw(revision, comments=comments, **records)))
    assert (grid.n_lines, grid.load_mw.sum(), passive(grid)) == (lines, load, idle)
    assert grid.generation_mw.sum() == 40
    assert [caveat in note for note in caveats(grid.notes)] == [True] * bool(caveat)


def test_switches_of_revision_36_name_their_ratings(write):
    switches = "1,3,'1',0.0001,'SET',1,1,1,2,'A'\n2,4,'1',0.0001,'SET',0,1,1,2,'B'\n"
    text = raw(36).replace("0 / END OF SYSTEM SW", switches + "0 / END OF SYSTEM SW")
    assert read_grid(write("case.raw", text)).rating_mw.tolist() == [90, 90, 90, 75]

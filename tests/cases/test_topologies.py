"""The forms in which a topology is kept, and tables that must not pass for one."""

import numpy as np
import pytest

from jaxpso import InputError
from jaxpso._text import caveats
from jaxpso.cases import Caveat, _limits, read_grid

PAIRS = [(1, 2), (1, 3), (2, 3), (3, 4)]
MATRIX = "1 1 1 0;\n1 1 1 0;\n1 1 1 1;\n0 0 1 1"
ROWS = "1 2 0.01 0.1;\n1 3 0.02 0.2 ;\n2 3 0.01 0.1; % new\n3 4 0.01 0.1;\n"
BRANCH = "{} {} 0.01 0.1 0 90 0 0 {} 0 {} -360 360"
Y = np.array([[2, -1, -1, 0], [-1, 2, -1, 0], [-1, -1, 3, -1], [0, 0, -1, 1]]) * (1 - 10j)
SIGNS = np.array([[1, -1, 0, 0], [1, 0, -1, 0], [0, 1, -1, 0], [0, 0, 1, -1]])


def pairs(grid):
    return sorted(tuple(sorted(grid.names_of(line))) for line in grid.lines)


def text(rows, form=str, separator=","):
    return "\n".join(separator.join(map(form, row)) for row in rows)


def written(form, separator=","):
    return text(Y, lambda z: form.format(z.real, "+-"[int(z.imag < 0)], abs(z.imag)), separator)


FILES = {
    "matrix.m": f"clc\nA = [{MATRIX}];\nb = [1;1;1;1];\nx = intlinprog(f, 1:n, -A, -b)",
    "function.m": f"function A = ieee4\nA = [{MATRIX}];\nA = -A;\nend",
    "negated.m": f"A = -1 * [{MATRIX}];",
    "nested.m": "A = [[0 1 1 0];\n[1 0 1 0];\n[1 1 0 1];\n[0 0 1 0]];",
    "both ways.csv": "i,j\n" + text([*PAIRS, *(pair[::-1] for pair in PAIRS)]),
    "triangle.m": "A = [0 1 1 0; 0 0 1 0; 0 0 0 1; 0 0 0 0];\nA = A + A' + eye(4);",
    "linedata.m": f"busdata = [1 1 0; 2 0 5; 3 0 0; 4 0 9];\nlinedata = [\n{ROWS}];",
    "numbered.m": f"busdata4 = [1 1 0; 2 0 5; 3 0 0; 4 0 9];\nlinedata4 = [\n{ROWS}];",
    "any name.m": "L = [1, 2; 1, 3; 2, 3; 3, 4];",
    "transposed.m": "E = [1 1 2 3; 2 3 3 4]';",
    "branch only.m": f"branch = [\n{ROWS}];",
    "vectors.m": "fb = [1 1 2 3];\ntb = [2 3 3 4];",
    "from and to.m": "from_bus = [1; 1; 2; 3];\nto_bus = [2; 3; 3; 4];",
    "ybus.m": f"Y = [{written('{:g} {} {:g}i', ' ')}];",
    "script.txt": f"A = [{MATRIX}];",
    "pasted.csv": "values\n" + ROWS,
    "pasted with a header.txt": "from to r x\n" + ROWS,
    "pasted with commas.txt": "1, 2;\n1, 3;\n2, 3;\n3, 4",
    "pasted in one row.txt": "[1 2; 1 3; 2 3; 3 4];",
    "pasted matrix.txt": f"[{MATRIX}]",
    "tuples.txt": "from,to\n(1,2)\n(1,3)\n(2,3)\n(3,4)",
    "python.txt": "[[1, 2],\n [1, 3],\n [2, 3],\n [3, 4]]",
    "neighbours.csv": 'Bus,Connected buses\n1,"2,3"\n2,"1,3"\n3,"1,2,4"\n4,3',
    "neighbours once.csv": "Bus;Name;Neighbors\n1;a;2, 3\n2;b;3\n3;c;4\n4;d;",
    "neighbours unquoted.csv": "Bus,Adjacent\n1,2,3\n2,1,3\n3,1,2,4\n4,3",
    "neighbours under to.csv": 'from,to\n1,"2,3"\n2,3\n3,4',
    "neighbours in columns.csv": "bus,n1,n2,n3\n1,2,3,\n2,1,3,\n3,1,2,4\n4,3,,",
    "neighbours without a header.txt": "1 2 3\n2 1 3\n3 1 2 4\n4 3",
    "neighbours and zeros.txt": "1 2 3 0\n2 1 3 0\n3 1 2 4\n4 3 0 0",
    "neighbours with colons.txt": "1: 2, 3\n2: 3\n3: 4",
    "neighbours with spaces.txt": "1 : 2 3\n2 : 3\n3 : 4",
    "neighbours.json": '{"1": [2, 3], "2": [3], "3": [4], "4": []}',
    "complex.csv": text(Y, lambda z: f"{z.real:g}{z.imag:+g}i" if z else "0"),
    "complex from numpy.txt": text(Y, lambda z: f"({z:.3e})", " "),
    "complex as displayed.txt": written("{:.1f} {} {:.1f}i", "  "),
    "complex with j first.csv": written("{:g}{}j{:g}"),
    "incidence.txt": text(SIGNS, separator=" "),
    "incidence by columns.csv": text(SIGNS.T),
    "branch rows.txt": ";\n".join(BRANCH.format(*e, 0, int(e in PAIRS)) for e in [*PAIRS, (1, 4)]),
    "status u.csv": "bus1,bus2,u\n1,2,1\n1,3,1\n2,3,1\n3,4,1\n1,4,0",
    "open.csv": "from,to,Normally open\n1,2,no\n1,3,\n2,3,0\n3,4,closed\n1,4,yes\n2,4,open",
    "legend.csv": "from,to,type\n1,2,L\n1,3,L\n2,3,T\n3,4,L\n\nKey\nL,a line,\nT,a transformer,",
}


@pytest.mark.parametrize("name", FILES)
def test_each_form_gives_the_same_grid(write, name):
    grid = read_grid(write(name, FILES[name]))
    assert (grid.buses, pairs(grid)) == ((1, 2, 3, 4), PAIRS)
    assert not [note for note in grid.notes if getattr(note, "about", "") == "all"]


@pytest.mark.parametrize("case", [Y, SIGNS, {1: [2, 3], 2: [1, 3], 3: [4], 4: []}])
def test_the_same_from_python(case):
    assert pairs(read_grid(case)) == PAIRS


@pytest.mark.parametrize(
    ("content", "lines"),
    [
        ("-10i,10i,0\n10i,-20i,10i\n0,10i,-10i", [(1, 2), (2, 3)]),
        ("-30,10,20,0\n10,-15,5,0\n20,5,-26,1\n0,0,1,-1", PAIRS),
        ("2,1,.1\n3,1,.1\n4,2,.1\n5,2,.1", [(1, 2), (1, 3), (2, 4), (2, 5)]),
    ],
)
def test_entries_are_not_taken_for_labels_nor_parents_for_types(write, content, lines):
    assert pairs(read_grid(write("grid.csv", content))) == lines


def test_weights_that_may_be_bus_names_are_a_caveat(write):
    rows = "0,5,12,14\n5,0,7,0\n12,7,0,2\n14,0,2,0"
    assert "taken as the buses' names" in caveats(read_grid(write("km.csv", rows)).notes)[0]
    grid = read_grid(write("named.csv", "a,b,c,d\n" + rows))
    assert grid.n_lines == 5
    assert not caveats(grid.notes)


@pytest.mark.parametrize("cells", [["NC", "NO"], ["", "dismantled"]])
def test_a_remark_that_a_line_is_open_is_a_caveat(cells):
    (note,) = caveats(read_grid({"from": [1, 2], "to": [2, 3], "Type": cells}).notes)
    assert "'Type'" in note


def test_matpower_rows_keep_their_meaning(write):
    grid = read_grid(
        write("rows.txt", f"{BRANCH.format(1, 2, 0, 1)}\n{BRANCH.format(2, 3, 0.9, 1)}")
    )
    assert grid.reactance_pu == pytest.approx([0.1, 0.09])
    assert grid.rating_mw.tolist() == [90, 90]


REFUSED = {
    "changed.m": (f"A = [{MATRIX}];\nA(1, 4) = 1;", r"row 5: 'A\(1, 4\) = 1' changes A"),
    "cut.m": (f"linedata = [{ROWS}];\nlinedata(2, :) = [];", "changes linedata"),
    "built.m": ("A = zeros(4);\nA(1, 2) = 1;", "no matrix of numbers"),
    "two.m": (f"A14 = [{MATRIX}];\nA30 = [0 1 0; 1 0 1; 0 1 0];", "A14, A30 could each be"),
    "bus data.txt": ("1 3 0\n2 2 21.7\n3 2 94.2\n4 1 47.8\n5 1 7.6\n6 2 11.2", "table of buses"),
    "loads.txt": ("1 50\n2 60\n3 75\n4 20", "table of buses"),
    "series.csv": ("t,v,f\n0.5,1,60\n1,1.01,59.9", "does not look like a bus"),
    "error.csv": ("Bus,Neighbours\n1,2\n2,3\n3,4\nNaN,1", "row 5: 'NaN' does not look like a bus"),
    "vector.m": ("A = build(4);\nw = [1 2 1 1];", "no matrix of numbers"),
    "masked.m": (f"A = [{MATRIX}] .* mask;", "changes A"),
    "coordinates.csv": ("1,10,20\n2,15,22\n3,30,5\n4,2,3", "table of buses"),
    "foreign.csv": ("Knoten,Last\n1,3\n2,5\n3,2\n4,8\n5,4", "table of buses"),
    "split pairs.csv": ("from;to\n(1;2)\n(2;3)", "row 2: .* half of a pair in brackets"),
    "zones.csv": ("bus,zone\n1,2\n2,3\n3,1", "no column for from"),
    "susceptances.txt": ("-20 10 10\n10 -15 5\n10 5 -15", "does not look like a bus"),
    "lists.csv": ('from,to\n1,"2,3"\n1,4', "'2,3' looks like a slip"),
    "decimal.csv": ("Bus,Neighbours\n1,2.3\n2,1\n3,1", "row 2: '2.3' does not look like a bus"),
    "typo after a gap.csv": ("from,to\n1,2\n2,3\n3,4\n4,5\n5,6\n6,7\n7,8\n8,9\n\n3,l0", "a slip"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_no_list_of_lines_is_not_read_as_one(write, name):
    with pytest.raises(InputError, match=REFUSED[name][1]):
        read_grid(write(name, REFUSED[name][0]))


def test_one_of_a_scripts_matrices_can_be_chosen(write):
    file = write("cases.m", f"if small\nA = [0 1 0; 1 0 1; 0 1 0];\nelse\nA = [{MATRIX}];\nend")
    with pytest.raises(InputError, match="A in row 2, A in row 4 could each be"):
        read_grid(file)
    grid = read_grid(file, tables={"lines": f"{file}:A in row 4"})
    assert pairs(grid) == PAIRS
    assert not any(isinstance(note, Caveat) for note in grid.notes)


def test_too_many_buses_are_refused_before_their_rows_are_read(write, monkeypatch):
    monkeypatch.setattr(_limits, "BUSES", 3)
    with pytest.raises(InputError, match="more than 3 buses"):
        read_grid(write("big.m", "mpc.bus = [\n" + "1 not a row;\n" * 4 + "];"))

"""Grids from tables, edge lists, matrices and graphs, and the grid type itself."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from jaxpso import InputError
from jaxpso.cases import read_grid
from jaxpso.problems.grid import Grid

PAIRS = {(1, 2), (2, 3), (2, 4)}
MATRIX = np.array([[0, 1, 0, 0], [1, 0, 1, 1], [0, 1, 0, 0], [0, 1, 0, 0]])


def pairs(grid):
    return {tuple(sorted(grid.names_of(line))) for line in grid.lines}


def text(rows, separator=","):
    return "\n".join(separator.join(map(str, row)) for row in rows)


FILES = {
    "header": "From Bus,To Bus\n1,2\n2,3\n4,2",
    "numbered header": "bus_1,bus_2\n1,2\n2,3\n4,2",
    "unknown header": "Anfang;Ende\n1;2\n2;3\n4;2",
    "header in a comment": "# from to\n1 2\n2 3\n4 2",
    "no header": "1,2\n2,3\n4,2",
    "no header, but notes": "# Source: us\nMy grid\n\n1\t2\n2\t3\n4\t2",
    "weights": "2 1 0,5\n2 3 0,25\n4 2 1,5",
    "savetxt": text([(f"{a:.18e}", f"{b:.18e}") for a, b in PAIRS], " "),
    "status": "f,t,status\n1,2,1\n2,3,closed\n4,2,yes\n3,4,0",
    "matrix": text(MATRIX),
    "matrix with a diagonal": text(MATRIX + np.eye(4, dtype=int), " "),
    "triangular matrix": text(np.triu(MATRIX)),
    "weighted matrix": text(MATRIX * 0.25),
    "matrix with a header": text([[1, 2, 3, 4], *MATRIX]),
    "labelled matrix": "bus,4,3,2,1\n1,0,0,1,0\n2,1,1,0,1\n3,0,0,1,0\n4,0,0,1,0",
}


@pytest.mark.parametrize("content", FILES.values(), ids=FILES)
def test_edge_lists_and_matrices(write, content):
    grid = read_grid(write("grid.txt", content))
    assert (grid.buses, pairs(grid)) == ((1, 2, 3, 4), PAIRS)
    assert grid.zero_injection is None
    assert grid.load_mw is None


OBJECTS = {
    "pairs": sorted(PAIRS),
    "array": np.array(sorted(PAIRS)),
    "frame": pd.DataFrame(sorted(PAIRS), columns=["source", "target"]),
    "frame without a header": pd.DataFrame(sorted(PAIRS)),
    "mapping": {"from": [1, 2, 2], "to": [2, 3, 4]},
    "dense": MATRIX,
    "sparse": sparse.csr_array(MATRIX),
    "labelled": pd.DataFrame(MATRIX, index=[1, 2, 3, 4], columns=[1, 2, 3, 4]),
    "graph": nx.Graph(sorted(PAIRS)),
    "directed graph": nx.Graph(sorted(PAIRS)).to_directed(),
}


@pytest.mark.parametrize("case", OBJECTS.values(), ids=OBJECTS)
def test_python_objects(case):
    grid = read_grid(case)
    assert (grid.n_lines, pairs(grid)) == (3, PAIRS)


def test_a_graph_brings_its_attributes_and_lone_nodes():
    graph = nx.MultiGraph([("a", "b", {"x": 0.1}), ("a", "b", {"x": 0.2})])
    graph.add_node("c", load_mw=5)
    grid = read_grid(graph)
    assert grid.load_mw.tolist() == [0, 0, 5]
    assert grid.reactance_pu.tolist() == [0.1, 0.2]
    assert grid.edges.of_line.tolist() == [0, 0]
    assert any("no line in service reaches bus c" in note for note in grid.notes)


@pytest.mark.parametrize(
    "content",
    ["Node name,Node name,Length [m]\nBus 1,Bus 2,4\nBus 2,007,5", "Bus 1,Bus 2\nBus 2,007"],
)
def test_names_as_text(write, content):
    assert read_grid(write("lines.csv", content)).buses == ("Bus 1", "Bus 2", "007")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,1,2\n2,2,3\n3,2,4\n4,3,4", "first column may number the lines"),
        ("5 4\n1 2\n2 3\n3 4\n4 5", "row 1: this may count the buses and lines"),
        ("bus,load\n1,2\n2,3", "no column for from"),
        ("a,b\nc,d", "may be a header or a line"),
        ("from,to\nNorth,East\nnorth,West", "row 3: bus 'north' and bus 'North' may be the same"),
        (text([("from", "to"), *((i, i + 1) for i in range(9)), (3, "l0")]), "row 11: .*a slip"),
        ("from,to\n1,2\n3,", "row 3: 'to' has no value"),
        ("1 2\n2 3 4\n4 5", "row 2: 3 cells"),
        ("0.5,1.5\n2.5,3.5", "does not look like a bus"),
        ("0,1,0,0\n1,0,1,0\n0,0,0,1\n0,0,1,0", "not symmetric"),
        (text(MATRIX[:3]), "looks like an adjacency matrix"),
        ("from,to,status\n1,2,2", "row 2: 'status' is '2'"),
    ],
)
def test_doubtful_lines_are_refused(write, content, message):
    with pytest.raises(InputError, match=message):
        read_grid(write("lines.csv", content))


@pytest.mark.parametrize("rows", ["Sum,Mean\nMean,Total", "#1,#2\nA,#2", "1,2\n\nA,B\n2,A"])
def test_odd_names_are_not_taken_for_totals_comments_or_headers(write, rows):
    assert read_grid(write("lines.csv", f"from,to\n{rows}")).n_lines == len(rows.split())


def test_ends_by_position(write):
    file = write("lines.csv", "1,1,2\n2,2,3\n3,2,4")
    assert pairs(read_grid(file, columns={"from": "#2", "to": "#3"})) == PAIRS


def test_a_folder_of_tables(write):
    write(
        "branch.csv",
        "fbus,tbus,x,rateA,flow\n10,20,0.1,0,5\n20,10,0.2,90,-3\n20,35,0.3,,1\n35,40,1,1,1",
    )
    write("gen.csv", "bus,Pg,Pmax,status\n10,30,50,1\n10,5,20,1\n20,9,9,0")
    grid = read_grid(
        write(
            "bus.csv", "Name,bus_i,Pd,Qd,group\nA,35,-4,0,\nB,10,0,0,N\nC,20,0,0,\nD,40,,2,S"
        ).parent
    )
    assert grid.buses == (35, 10, 20, 40)
    assert grid.load_mw.tolist() == [-4, 0, 0, 0]
    assert grid.generation_mw.tolist() == [0, 35, 0, 0]
    assert grid.capacity_mw.tolist() == [0, 70, 0, 0]
    assert grid.zero_injection.tolist() == [False, False, True, False]
    assert (grid.group.tolist(), grid.group_names) == ([-1, 0, -1, 1], ("N", "S"))
    assert grid.rating_mw.tolist() == [np.inf, 90, np.inf, 1]
    assert (grid.n_lines, len(grid.edges.pairs)) == (4, 3)


def test_a_line_to_an_unlisted_bus_is_refused(write):
    write("buses.csv", "bus\n1\n2")
    with pytest.raises(InputError, match=r"lines.csv, row 3: bus 3 is not in .*buses.csv"):
        read_grid(write("lines.csv", "from,to\n1,2\n2,3").parent)


def test_loads_alone_do_not_make_zero_injection_buses():
    tables = {"lines": {"from": [1], "to": [2]}, "buses": {"bus": [1, 2], "load": [0, 5]}}
    assert read_grid(tables).zero_injection is None


def test_tables_add_to_a_case():
    base = read_grid("ieee14")
    extra = {"bus": [9, 2], "PMU cost": [3, 2], "forbidden": ["yes", ""]}
    locked = {"from": [2], "to": [1], "switchable": [0]}
    grid = read_grid(base, tables={"buses": extra, "lines": locked})
    assert grid.pmu_cost[[0, 1, 8]].tolist() == [1, 2, 3]
    assert grid.names_of(np.flatnonzero(grid.forbidden_pmu)) == [9]
    assert np.flatnonzero(~grid.switchable).tolist() == [0]
    assert (grid.load_mw == base.load_mw).all()
    assert (read_grid("ieee14", tables={"buses": extra}).pmu_cost == grid.pmu_cost).all()
    assert (read_grid("ieee14", tables={"lines": locked}).switchable == grid.switchable).all()
    with pytest.raises(InputError, match="row 1: ieee14 has no bus 15"):
        read_grid("ieee14", tables={"buses": {"bus": [15], "priority": [2]}})


def test_the_grid_checks_itself():
    grid = Grid(buses=("North", "7"), lines=[(1, 0)])
    assert grid.index_of([7.0, "North"]).tolist() == [1, 0]
    with pytest.raises(InputError, match="no bus 'nort'; did you mean 'North'"):
        grid.index_of(["nort"])
    with pytest.raises(ValueError, match="read-only"):
        grid.lines[0, 0] = 0
    for wrong in ({"lines": [(0, 2)]}, {"lines": [(0, 0)]}, {"lines": [], "load_mw": [1]}):
        with pytest.raises(InputError):
            Grid(buses=(1, 2), **wrong)

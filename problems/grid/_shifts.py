"""The angles of phase shifters and of transformers' vector groups, from a grid's AC data."""

from collections import defaultdict

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxpso.problems.grid import _equipment as m
from jaxpso.problems.grid._dcflow import Floats, connected_parts
from jaxpso.problems.grid._equipment import AcData
from jaxpso.problems.grid._network import Grid


def group_angles(buses: int, branch: Floats) -> Floats:
    """(N,) the degrees by which transformers' vector groups turn each bus."""
    shift, ends = branch[:, m.SHIFT], branch[:, : m.T_BUS + 1].astype(np.int64)
    angle, (start, end) = np.zeros(buses), ends.T
    if (turns := np.where(shift % 30 == 0, shift, 0)).any():
        step = dict(zip(zip(start, end, strict=True), -turns, strict=True))
        step |= {(b, a): -turn for (a, b), turn in step.items()}
        links = sparse.csr_array((np.ones(len(start)), (start, end)), (buses, buses))
        for first in np.unique(connected_parts(buses, ends), return_index=True)[1]:
            order, before = csgraph.breadth_first_order(links, first, directed=False)
            for bus in order[1:]:
                angle[bus] = angle[before[bus]] + step[before[bus], bus]
    return angle


def branch_rows(grid: Grid, ac: AcData) -> Floats | None:
    """Find each line's row of `ac.branch`, or None. The grid may have lost lines since reading."""
    place = {row: grid.index_of([name])[0] for row, name in enumerate(ac.buses) if name in grid}
    rows = ac.branch.copy()
    rows[:, :2] = [[place.get(end, -1) for end in ends] for ends in rows[:, :2].astype(int)]
    if np.array_equal(rows[:, :2], grid.lines):
        return rows
    between = defaultdict(list)
    for row in rows:
        between[frozenset(row[:2].astype(int))].append(row)
    found = []
    for line, ends in enumerate(grid.lines):
        if not (left := between[frozenset(ends)]):
            return None
        x = np.array([row[m.BR_X] * (row[m.TAP] or 1) for row in left])
        wanted = 0 if grid.reactance_pu is None else grid.reactance_pu[line]
        found.append(left.pop(int(np.abs(x - wanted).argmin())))
    return np.array(found)


def phase_shifts(grid: Grid) -> Floats | None:
    """(L,) each line's shift as `DcFlow` takes it, apart from vector groups; None if not known."""
    if grid.ac is None or (branch := branch_rows(grid, grid.ac)) is None:
        return None
    start, end = group_angles(grid.n_buses, branch)[branch[:, : m.T_BUS + 1].astype(np.int64).T]
    degrees = (branch[:, m.SHIFT] - start + end + 180) % 360 - 180
    forward = branch[:, m.F_BUS] == grid.lines[:, 0]
    return np.where(forward, 1, -1) * np.radians(degrees) * grid.ac.base_mva

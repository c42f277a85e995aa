"""A grid and its islands as MATPOWER cases: the matrices that a power flow takes."""

from typing import NamedTuple

import numpy as np

from jaxpso.problems.grid import Grid
from jaxpso.problems.grid import _equipment as m
from jaxpso.problems.grid._shifts import branch_rows
from jaxpso.problems.islanding._units import Flags, Floats, Indices, Units

_LEAST_IMPEDANCE_PU = 1e-5  # a switch has none, which no power flow can take
_NO_LIMIT = 9999.0
_VOLTAGES_PU = 1.1, 0.9  # the limits where a case has none


class Case(NamedTuple):
    """MATPOWER's matrices. They refer to a bus by its row, from 0."""

    base_mva: float
    bus: Floats
    gen: Floats
    branch: Floats

    @property
    def gen_bus(self) -> Indices:
        return self.gen[:, m.GEN_BUS].astype(np.int64)

    @property
    def ends(self) -> Indices:
        return self.branch[:, : m.T_BUS + 1].astype(np.int64)

    def by_bus(self, values: Floats) -> Floats:
        """(N,) the sums of a figure over the generators that run."""
        running = values * self.gen[:, m.GEN_STATUS]
        return np.bincount(self.gen_bus, running, len(self.bus)).astype(float)


def whole_case(grid: Grid, units: Units) -> tuple[Case, bool]:
    """Make a case with a row for each bus, unit and line, and tell whether it has AC data.

    Without AC data the case is a DC model: no resistance, no reactive load and no MVAr limits.
    """
    assert grid.load_mw is not None and grid.reactance_pu is not None
    ac = grid.ac if grid.ac and set(grid.buses) <= set(grid.ac.buses) else None
    branch = branch_rows(grid, ac) if ac else None
    if ac and branch is not None:
        row_of = {name: row for row, name in enumerate(ac.buses)}
        base, bus = ac.base_mva, ac.bus[[row_of[name] for name in grid.buses]]
        gen = np.vstack([ac.gen, [0, 0, 0, 0, 0, 1, base, 1, 0, 0]])[units.row]
    else:
        ac, base = None, grid.ac.base_mva if grid.ac else 100.0
        bus = np.tile([0, m.PQ, 0, 0, 0, 0, 1, 1, 0, 1, 1, *_VOLTAGES_PU], (grid.n_buses, 1))
        gen = np.tile([0, 0, 0, _NO_LIMIT, -_NO_LIMIT, 1, base, 1, 0, 0], (len(units.bus), 1))
        branch = np.tile([*[0.0] * 10, 1, -360, 360], (grid.n_lines, 1))
        branch[:, :2] = grid.lines

    bus[:, m.BUS_I] = np.arange(grid.n_buses)
    # A power flow reads no limits, so a case made for one may leave them at 0.
    bus[~(bus[:, m.VMAX] > 0) & ~(bus[:, m.VMIN] > 0), m.VMIN] = _VOLTAGES_PU[1]
    bus[~(bus[:, m.VMAX] > 0), m.VMAX] = _VOLTAGES_PU[0]
    if not gen[:, m.QMAX : m.QMIN + 1].any():
        gen[:, m.QMAX : m.QMIN + 1] = _NO_LIMIT, -_NO_LIMIT
    if grid.slack is not None:
        bus[grid.slack, m.BUS_TYPE] = m.REF
    load = grid.load_mw - bus[:, m.GS]  # which the DC model counts as load
    changed = ~np.isclose(load, bus[:, m.PD])
    scale = np.divide(load, bus[:, m.PD], out=np.ones(len(bus)), where=bus[:, m.PD] != 0)
    bus[changed, m.PD], bus[changed, m.QD] = load[changed], (bus[:, m.QD] * scale)[changed]
    gen[:, m.GEN_BUS] = units.bus
    gen[:, m.PMAX] = np.where(units.capacity > 0, units.capacity, units.high)
    gen[:, m.PMIN] = np.where(units.low > 0, units.low, np.minimum(gen[:, m.PMIN], 0))
    x = grid.reactance_pu / np.where(branch[:, m.TAP] == 0, 1, branch[:, m.TAP])
    branch[:, m.BR_X] = np.where(np.isclose(x, branch[:, m.BR_X], atol=0), branch[:, m.BR_X], x)
    branch[branch[:, m.BR_X] == 0, m.BR_X] = _LEAST_IMPEDANCE_PU
    rating = np.zeros(grid.n_lines) if grid.rating_mw is None else grid.rating_mw
    branch[:, m.RATE_A] = np.where(np.isfinite(rating), rating, 0)
    return Case(base, bus, gen, branch), ac is not None


def island_case(whole: Case, buses: Indices, shed: Flags, on: Flags, output_mw: Floats) -> Case:
    """Cut the case of one island out of the `whole` grid, with this shedding and dispatch.

    A shunt's conductance counts as load, so it is shed with its bus. Its susceptance stays.
    """
    place = np.full(len(whole.bus), -1)
    place[buses] = np.arange(len(buses))
    own, inside = place[whole.gen_bus] >= 0, (place[whole.ends] >= 0).all(axis=1)
    bus, gen, branch = whole.bus[buses], whole.gen[own], whole.branch[inside]
    bus[:, m.BUS_I], gen[:, m.GEN_BUS] = place[buses], place[whole.gen_bus[own]]
    branch[:, :2] = place[whole.ends[inside]]
    bus[shed, m.PD] = bus[shed, m.QD] = bus[shed, m.GS] = 0
    gen[:, m.PG], gen[:, m.GEN_STATUS] = output_mw, on
    gen[~on, m.QG] = 0
    return Case(whole.base_mva, bus, gen, branch)


def with_slack(case: Case, room_mw: Floats) -> Case:
    """Give each bus its type. `room_mw` is how much of the balance each unit can take up.

    The slack is the grid's own if that has some room, and else the unit with the most.
    """
    bus, gen = case.bus.copy(), case.gen
    running = np.flatnonzero(gen[:, m.GEN_STATUS] > 0)
    regulates = case.by_bus(np.minimum(gen[:, m.QMAX] - gen[:, m.QMIN], _NO_LIMIT)) > 0
    # A power flow gives the balance to the first unit of the bus.
    where, first = np.unique(case.gen_bus[running], return_index=True)
    room = room_mw[running[first]]
    own = (bus[where, m.BUS_TYPE] == m.REF) & (room > 0.1)
    bus[:, m.BUS_TYPE] = np.where(regulates, m.PV, m.PQ)
    if len(where):
        bus[where[np.lexsort((room, own, regulates[where], room > 0))[-1]], m.BUS_TYPE] = m.REF
    return case._replace(bus=bus)

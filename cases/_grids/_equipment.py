"""The lists of equipment that every network format is read into, and their `Grid`."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from jaxpso._errors import InputError
from jaxpso._text import counted, listing, quoted, sourced
from jaxpso.cases import _limits
from jaxpso.cases._tables._unused import ignored, topic_of_title, unused_notes
from jaxpso.problems.grid import AcData, BusName, Generators, Grid

Matrix = list[list[float]]

BASE_MVA = 100.0
"""The base of reactances that a format gives in ohms, or on each device's own rating."""
_STAR_POINT = 0, 1, 0, 0, 0, 0, 1, 1, 0, 0, 1, 1.5, 0.5  # a bus row with wide voltage limits


class Load(NamedTuple):
    bus: BusName
    mw: float
    mvar: float
    in_service: bool = True


class Generator(NamedTuple):
    bus: BusName
    mw: float
    max_mw: float
    in_service: bool = True
    min_mw: float = 0.0
    row: Sequence[float] = ()
    """Its AC data, as a row of MATPOWER's matrix."""


class Branch(NamedTuple):
    start: BusName
    end: BusName
    reactance_pu: float = math.nan
    rating_mw: float = 0.0
    """0 for none, as in MATPOWER."""
    in_service: bool = True
    flow_mw: float = math.nan
    row: Sequence[float] = ()
    """Its AC data, as a row of MATPOWER's matrix. A switch has none."""


def generator_fields(grid: Grid, units: Generators) -> dict[str, Any]:
    """Return a grid's fields `generators` and `min_mw`, given its individual generators."""
    least, runs = np.full(grid.n_buses, np.inf), ~(units.capacity_mw <= 0) | (units.min_mw > 0)
    np.minimum.at(least, grid.index_of(units.bus)[runs], units.min_mw[runs].clip(0))
    least[np.isinf(least)] = 0
    return {"generators": units, "min_mw": least if (units.min_mw > 0).any() else None}


def star_of(x12: float, x23: float, x31: float) -> tuple[float, float, float]:
    """Return the reactance of each winding from those measured between pairs of them."""
    return (x12 + x31 - x23) / 2, (x12 + x23 - x31) / 2, (x23 + x31 - x12) / 2


@dataclass
class Equipment:
    """Everything in a network file, in service or not."""

    source: str
    buses: list[BusName] = field(default_factory=list)
    dead: set[BusName] = field(default_factory=set)
    """Buses that are out of service."""
    loads: list[Load] = field(default_factory=list)
    shunts: list[Load] = field(default_factory=list)
    """Their power at nominal voltage counts as load, but a bus with one can be zero-injection."""
    generators: list[Generator] = field(default_factory=list)
    branches: list[Branch] = field(default_factory=list)
    injecting: set[BusName] = field(default_factory=set)
    """Buses with another kind of injection, such as the terminal of a DC line."""
    stars: set[BusName] = field(default_factory=set)
    slacks: set[BusName] = field(default_factory=set)
    bus_rows: dict[BusName, Sequence[float]] = field(default_factory=dict)
    """Each bus's row of MATPOWER's matrix, if the file has AC data."""
    base_mva: float = BASE_MVA
    notes: list[str] = field(default_factory=list)
    power_doubt: str | None = None
    has_capacity: bool = True
    has_schedule: bool = True

    def add_three_winding(self, windings: list[Branch]) -> None:
        """Join the `start` buses of a transformer's windings in a new star point."""
        if not any(winding.in_service for winding in windings):
            self.branches.append(windings[0]._replace(end=windings[1].start))
            return
        name = base = "star " + "-".join(str(winding.start) for winding in windings)
        copy = 1
        while name in self.stars:
            name = f"{base} ({(copy := copy + 1)})"
        self.stars.add(name)
        self.buses.append(name)
        self.branches += [winding._replace(end=name) for winding in windings]

    def add_unmodelled(self, buses: Sequence[BusName], what: str) -> None:
        """Add a caveat on devices whose power is ignored. Their buses count as injecting."""
        if buses:
            self.injecting.update(buses)
            devices = f"{counted(len(buses), what)}, at bus {listing(dict.fromkeys(buses))}"
            self.notes.append(ignored(f"the power of {devices}", "powers"))

    def note_unread(self, kind: str, names: list[str]) -> None:
        topics = ((quoted(name), topic_of_title(name) or "powers") for name in names)
        self.notes += unused_notes(kind, topics)

    def note_phase_shifts(self, count: int | None = None) -> None:
        """Note the phase shifters. A multiple of 30 degrees is only a vector group."""
        if count is None:
            count = sum(bool(b.in_service and b.row and b.row[9] % 30) for b in self.branches)
        if count:
            self.notes.append(ignored(f"the angles of {counted(count, 'phase shifter')}", "powers"))

    def balance(self, index: int) -> None:
        """Schedule one generator, the slack, to supply the load that the others do not."""

        def total(items: list[Load] | list[Generator]) -> float:
            return sum(x.mw for x in items if x.in_service and x.bus not in self.dead)

        slack = self.generators[index] = self.generators[index]._replace(mw=0.0)
        mw = total(self.loads) + total(self.shunts) - total(self.generators)
        self.generators[index] = slack._replace(mw=mw)
        self.slacks.add(slack.bus)
        note = f"the slack at bus {slack.bus!r} is scheduled at {mw:.6g} MW, the balance"
        self.notes.append(note)

    def to_grid(self) -> Grid:
        self._check()
        fed = {b.end for b in self.branches if b.in_service and b.start not in self.dead}
        self.dead |= self.stars - fed
        buses = [bus for bus in self.buses if bus not in self.dead]
        index = {bus: i for i, bus in enumerate(buses)}
        lines = [b for b in self.branches if b.in_service and b.start in index and b.end in index]
        loads = [load for load in self.loads if load.in_service and load.bus in index]
        units = [unit for unit in self.generators if unit.in_service and unit.bus in index]
        loops = [line.start for line in lines if line.start == line.end]
        dropped = (
            (len(self.buses) - len(buses), "bus", "buses"),
            (len(self.branches) - len(lines), "branch", "branches"),
            (len(self.generators) - len(units), "generator", "generators"),
            (len(self.loads) - len(loads), "load", "loads"),
        )
        left_out = [counted(count, one, many) for count, one, many in dropped if count]
        notes = [f"left out, being out of service: {', '.join(left_out)}"] if left_out else []
        if loops:
            notes.append(f"left out: branches that start and end at bus {listing(loops)}")
            lines = [line for line in lines if line.start != line.end]
        grid = Grid(
            tuple(buses),
            np.array([(index[line.start], index[line.end]) for line in lines]),
            star_point=np.array([bus in self.stars for bus in buses]) if self.stars else None,
            name=self.source,
            notes=sourced(self.source, (*self.notes, *notes)),
        )
        doubt = self.power_doubt or _unusable(loads + self.shunts, units)
        if doubt:
            note = f"{self.source}: only the topology is used, because {doubt}"
            return replace(grid, power_doubt=doubt, notes=(*grid.notes, note))
        return self._with_powers(grid, loads, units, lines)

    def _check(self) -> None:
        _limits.check_count(self.source, len(self.buses), _limits.BUSES, "buses")
        _limits.check_count(self.source, len(self.branches), _limits.LINES, "lines")
        known = set(self.buses)
        if len(known) < len(self.buses):
            twice = Counter(self.buses).most_common(1)[0][0]
            raise InputError(f"{self.source}: bus {twice!r} is listed twice")
        for kind, ends in (
            ("branch", (branch[:2] for branch in self.branches)),
            ("generator", (unit[:1] for unit in self.generators)),
            ("load", (load[:1] for load in self.loads + self.shunts)),
        ):
            for number, buses in enumerate(ends, 1):
                if not known.issuperset(buses):
                    bus = next(bus for bus in buses if bus not in known)
                    cause = f"{kind} {number} is at bus {bus!r}, which is not listed"
                    raise InputError(f"{self.source}: {cause}")
        if len(self.buses) > 1 and not self.branches:
            raise InputError(f"{self.source}: there are no branches; is the file cut short?")

    def _with_powers(
        self, grid: Grid, loads: list[Load], units: list[Generator], lines: list[Branch]
    ) -> Grid:
        index = {bus: i for i, bus in enumerate(grid.buses)}

        def by_bus(items: list[Load] | list[Generator], values: list[float]) -> np.ndarray:
            where = np.array([index[item.bus] for item in items], dtype=np.int64)
            return np.bincount(where, np.array(values, dtype=float), grid.n_buses)

        injecting = self.injecting | {unit.bus for unit in units}
        injecting |= {load.bus for load in loads if load.mw or load.mvar}
        reactance = np.array([line.reactance_pu for line in lines], dtype=float)
        rating = np.array([line.rating_mw for line in lines], dtype=float)
        flow = np.array([line.flow_mw for line in lines], dtype=float)
        if 0 < (lacking := int(np.isnan(reactance).sum())) < len(lines):
            note = ignored(f"all reactances, as {lacking:,} of them are not known", "powers")
            grid = replace(grid, notes=grid.notes + sourced(self.source, [note]))
        rating = np.where(rating > 0, rating, np.inf)
        grid = replace(
            grid,
            reactance_pu=reactance if np.isfinite(reactance).all() else None,
            rating_mw=rating if np.isfinite(rating).any() else None,
            flow_mw=flow if np.isfinite(flow).all() and flow.any() else None,
        )
        if not injecting:  # a bare topology: its buses are not all zero-injection buses
            return grid
        loads = loads + [shunt for shunt in self.shunts if shunt.in_service and shunt.bus in index]
        capacity = by_bus(units, [unit.max_mw for unit in units])
        figures = np.array([(u.mw, u.min_mw, u.max_mw) for u in units], float).reshape(-1, 3)
        mw, least, most = figures.T
        most = most if self.has_capacity else most * math.nan
        singly = Generators(tuple(unit.bus for unit in units), mw, np.nan_to_num(least), most)
        slack = np.array([bus in self.slacks for bus in grid.buses])
        return replace(
            grid,
            **generator_fields(grid, singly),
            slack=slack if slack.any() else None,
            ac=self._ac_data(index, units, lines) if self.bus_rows else None,
            load_mw=by_bus(loads, [load.mw for load in loads]),
            generation_mw=by_bus(units, [unit.mw for unit in units]) if self.has_schedule else None,
            capacity_mw=capacity if self.has_capacity and not np.isnan(capacity).any() else None,
            zero_injection=np.array([bus not in injecting for bus in grid.buses]),
        )

    def _ac_data(
        self, index: dict[BusName, int], units: list[Generator], lines: list[Branch]
    ) -> AcData:
        bus = np.array([self.bus_rows.get(name, _STAR_POINT)[:13] for name in index], float)
        gen = np.array([unit.row[:10] for unit in units], float).reshape(-1, 10)
        rows = [b.row[:13] or (0, 0, 0, b.reactance_pu, *[0] * 6, 1, -360, 360) for b in lines]
        branch = np.array(rows, float).reshape(-1, 13)
        bus[:, 0], gen[:, 0] = np.arange(len(bus)), [index[unit.bus] for unit in units]
        branch[:, :2] = np.reshape([(index[b.start], index[b.end]) for b in lines], (-1, 2))
        return AcData(self.base_mva, tuple(index), bus, gen, branch)


def from_rows(source: str, bus: Matrix, gen: Matrix, branch: Matrix) -> Equipment:
    """Return the equipment in MATPOWER's three matrices, except for the shunts."""
    found = Equipment(
        source,
        buses=[int(r[0]) for r in bus],
        dead={int(r[0]) for r in bus if r[1] == 4},
        loads=[Load(int(r[0]), r[2], r[3]) for r in bus if r[2] or r[3]],
        generators=[Generator(int(r[0]), r[1], r[8], bool(r[7]), r[9], r) for r in gen],
        slacks={int(r[0]) for r in bus if r[1] == 3},
        bus_rows={int(r[0]): r for r in bus},
    )
    for r in branch:
        flow = (r[13] - r[15]) / 2 if len(r) > 13 else math.nan
        x = r[3] * (r[8] or 1.0)
        found.branches.append(Branch(int(r[0]), int(r[1]), x, r[5], bool(r[10]), flow, r))
    return found


def _unusable(loads: list[Load], units: list[Generator]) -> str | None:
    for load in loads:
        if not math.isfinite(load.mw):
            return f"the load at bus {load.bus!r} is {load.mw}"
    for unit in units:
        if not math.isfinite(unit.mw):
            return f"the generation at bus {unit.bus!r} is {unit.mw}"
    return None

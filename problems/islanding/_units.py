"""A grid's single generators: their ranges, which of them run, and a proportional dispatch."""

from typing import NamedTuple

import numpy as np

from jaxpso.problems.grid import Generators, Grid
from jaxpso.problems.grid._dcflow import Flags, Floats, Indices

SLACK_MW = 1e-6


class Units(NamedTuple):
    """G generators. Each runs between `low` and `high` MW, or is tripped."""

    bus: Indices
    low: Floats
    high: Floats
    usable: Flags  # false for a pump, and for a unit that is held below its minimum
    capacity: Floats  # NaN if it is not known
    row: Indices  # in `Grid.generators`, or -1

    def take(self, chosen: Flags | Indices) -> "Units":
        return Units._make(column[chosen] for column in self)

    @property
    def number(self) -> Indices:
        """(G,) each unit's place among those of its bus, from 1."""
        order = np.argsort(self.bus, kind="stable")
        place = np.arange(len(order)) - np.searchsorted(self.bus[order], self.bus[order])
        return place[np.argsort(order)] + 1


def one_to_a_bus(limit_mw: Floats) -> Units:
    """Make one unit at each bus that has a limit, for a grid that lists no generators."""
    bus = np.flatnonzero(limit_mw)
    high, each = limit_mw[bus], np.ones(len(bus), np.int64)
    return Units(bus, 0 * high, high, each > 0, high * np.nan, -each)


def _shared_out(bus: Indices, own: Floats, by_bus: Floats | None) -> Floats:
    """Scale the units' figures at each bus where they do not add up to the bus's own."""
    if by_bus is None:
        return own
    total, wanted = np.bincount(bus, own)[bus], by_bus[bus]
    scalable = np.isfinite(total) & (total > 0) & np.isfinite(wanted)
    share = np.divide(own, total, out=1 / np.bincount(bus)[bus], where=scalable)
    return np.where(np.isclose(total, wanted), own, share * wanted)


def units_of(grid: Grid, scheduled: bool, demand_mw: Floats) -> Units:
    """List the units. Their limit is the `scheduled` output, or else (and at a slack) capacity."""
    listed = grid.generators or Generators((), *np.zeros((3, 0)))
    row = np.flatnonzero([name in grid for name in listed.bus])
    bus = grid.index_of(listed.bus[index] for index in row)
    slack = np.zeros(grid.n_buses, bool) if grid.slack is None else grid.slack
    columns = [mw != 0 for mw in (grid.generation_mw, grid.capacity_mw) if mw is not None]
    unlisted = np.setdiff1d(np.flatnonzero(np.any([slack, *columns], axis=0)), bus)
    if grid.generators is not None:  # a slack bus whose generators are out of service has none
        unlisted = unlisted[np.any(columns, axis=0)[unlisted]]
    bus, row = np.append(bus, unlisted), np.append(row, np.full(len(unlisted), -1))
    output = _shared_out(bus, np.append(listed.generation_mw, 0)[row], grid.generation_mw)
    capacity = _shared_out(bus, np.append(listed.capacity_mw, np.nan)[row], grid.capacity_mw)

    low = np.zeros(len(bus))
    if grid.min_mw is not None:
        own = np.append(listed.min_mw, 0)[row].clip(0)
        least = np.full(grid.n_buses, np.inf)
        np.minimum.at(least, bus, np.where(capacity <= 0, np.inf, own))
        as_listed = np.isinf(least) | np.isclose(least, grid.min_mw)
        low = np.where(as_listed[bus], own, grid.min_mw[bus].clip(0))
    most = np.where(capacity > 0, capacity, np.inf)  # files write 0 where they do not know it
    low, high = np.minimum(low, most), capacity.clip(0)
    if scheduled:
        high = np.where(output > 0, output.clip(low, most), 0)
        high = np.where(slack[bus] & (capacity > 0), capacity, high)
        if (unknown := slack[bus] & ~(capacity > 0)).any():
            high[unknown] += max(demand_mw.sum() - high.sum(), 0) / unknown.sum()
    high = np.where(np.isfinite(high), high, np.maximum(demand_mw[demand_mw > 0].sum(), low))
    return Units(bus, low, high, (low <= high) & ~(capacity < 0), capacity, row)


def committed(units: Units, mw: float, tolerance: float = SLACK_MW) -> Flags | None:
    """Choose as many units as can run together at `mw`; None if no set of them can."""
    on = units.usable.copy()
    low, high = units.low[on], units.high[on]
    if not -tolerance <= mw <= high.sum() + tolerance:
        return None
    if low.sum() > mw + tolerance:
        from scipy import optimize  # slow to import, and many runs need no HiGHS

        chosen = optimize.milp(
            -1 - high / (2 * high.sum()),  # of equally many, the largest
            integrality=1,
            bounds=optimize.Bounds(0, 1),
            constraints=optimize.LinearConstraint(
                [low, high], [-np.inf, mw - tolerance], [mw + tolerance, np.inf]
            ),
            options={"node_limit": 1000},
        ).x
        if chosen is None:
            return None
        on[units.usable] = chosen > 0.5
    return on


def in_proportion(units: Units, on: Flags, mw: float) -> Floats:
    """Share `mw` among the units: each gives the same share of its limit, or its minimum."""
    low, high = units.low * on, units.high * on
    if not high.any():
        return high
    if not low.any():
        return high * np.clip(mw / high.sum(), 0, 1)
    shares = np.unique(np.append(low[high > 0] / high[high > 0], [0, 1]))
    totals = np.maximum(shares[:, None] * high, low).sum(axis=1)
    return np.maximum(np.interp(mw, totals, shares) * high, low)

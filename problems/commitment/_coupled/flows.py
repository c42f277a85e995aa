"""A grid's limits as linear rows over the plants' outputs, and which of them are likely to bind.

The plants are the units, then the buses with renewable power, then the stores.
"""

from typing import TYPE_CHECKING

import numpy as np

from jaxpso.problems.commitment._details import details_of, forced, pieces_of
from jaxpso.problems.commitment._storage import stores_of, usable_mw

if TYPE_CHECKING:
    from jaxpso.problems.commitment._model import UnitCommitment

FLOW_TOLERANCE_MW = 1e-4  # a flow is a sum over all plants, each with its rounding
# These were found by trial.
_TRIALS, _STEPS = 4, 60  # rough dispatches, and updates of the line prices in each
_LOADED = 0.9  # a line that reaches this share of its rating is watched
_FEWEST = 16  # watched lines, if the grid has so many
_SPARE = 4  # the least number of further watched lines; the count is a multiple of this


def renewable_limits(case: "UnitCommitment") -> tuple[np.ndarray, np.ndarray]:
    """The least and the most power, (sites, hours). Without a grid there is one site."""
    if (network := case.network) is not None:
        shape = len(network.renewable_bus), case.shape[1]  # without sites, of any horizon
        return network.renewable_min_mw.reshape(shape), network.renewable_max_mw.reshape(shape)
    details = details_of(case)
    return details.renewable_min_mw[None], details.renewable_max_mw[None]


class FlowLimits:
    """A row for each line, and one for the exports of each part that no line joins to the rest.

    What the plants leave over is taken up by the buses in proportion to their demand. A case
    without a grid has one bus and no rows.
    """

    def __init__(self, case: "UnitCommitment") -> None:
        if (network := case.network) is None:
            self.rating_mw, self.demand_share = np.zeros(0), np.ones((1, 1))
            self.bus = np.zeros(len(case.units) + 1 + len(stores_of(case).names), int)
            self._dc, self.parts = None, np.zeros((0, 1))
            return
        from jaxpso.problems.grid._dcflow import DcFlow, connected_parts  # it loads SciPy

        buses, self.demand_share = len(network.buses), network.demand_share
        self.bus = np.concatenate([network.unit_bus, network.renewable_bus, network.store_bus])
        self._dc = DcFlow(buses, network.lines, network.reactance_pu, network.shift)
        part = connected_parts(buses, network.lines)
        used = np.union1d(part[self.bus], part[self.demand_share.any(axis=1)])
        self.parts = 1.0 * (part == used[1:, None])
        self.rating_mw = np.pad(network.rating_mw, (0, len(self.parts)))

    def flows_mw(self, plant_mw: np.ndarray, demand_mw: np.ndarray) -> np.ndarray:
        """(rows, hours) for outputs (plants, hours)."""
        mw = -self.demand_share * demand_mw
        np.add.at(mw, self.bus, plant_mw)
        mw -= self.demand_share.mean(axis=1, keepdims=True) * mw.sum(axis=0)
        return np.vstack([self._dc.flows_mw(mw) if self._dc else mw[:0], self.parts @ mw])

    def shift_factors(self, rows: np.ndarray) -> np.ndarray:
        """(len(rows), buses): the MW on each of these rows for one MW more at each bus."""
        lines = len(self.rating_mw) - len(self.parts)
        factors = np.zeros((len(rows), len(self.demand_share)))
        if self._dc:
            factors[rows < lines] = self._dc.shift_factors(rows[rows < lines])
        factors[rows >= lines] = self.parts[rows[rows >= lines] - lines]
        return factors - factors @ self.demand_share.mean(axis=1, keepdims=True)

    def base_mw(self, demand_mw: np.ndarray) -> np.ndarray:
        """(rows, hours): the flows less what the plants add to them through `shift_factors`."""
        return self.flows_mw(np.zeros((len(self.bus), len(demand_mw))), demand_mw)


def _merit_order(price: np.ndarray, room_mw: np.ndarray, needed_mw: np.ndarray) -> np.ndarray:
    """What each plant gives in each hour, if the cheapest go first."""
    order = price.argsort(axis=0)
    room_mw, mw = np.take_along_axis(room_mw, order, axis=0), np.empty_like(room_mw)
    taken = np.clip(needed_mw - room_mw.cumsum(axis=0) + room_mw, 0, room_mw)
    np.put_along_axis(mw, order, taken, axis=0)
    return mw


def watch(case: "UnitCommitment", rows: np.ndarray) -> None:
    """Fix the result of `likely_to_bind`, for a case that is traced or that shares a program."""
    vars(case)["_watched_rows"] = tuple(rows.tolist())


def likely_to_bind(case: "UnitCommitment") -> np.ndarray:
    """The rows that the search prices, which are called *watched*. Few lines ever bind.

    They are those near their limits in rough merit-order dispatches of each hour. The order is by
    cost, plus random noise, plus line prices that rise with overloads. Stores bid at random prices.
    """
    if case.network is None or "_watched_rows" in vars(case):
        return np.array(vars(case).get("_watched_rows", ()), int)
    limits, details, stores = FlowLimits(case), details_of(case), stores_of(case)
    pieces, random = pieces_of(np, case, details), np.random.default_rng(0)
    slopes = pieces.slope + case.cost_quadratic[:, None] * pieces.width_mw
    rate = (pieces.at_min + (slopes * pieces.width_mw).sum(axis=1)) / case.max_mw.clip(1e-9)
    typical, day = np.median(np.abs(rate)) or 1.0, np.ones(case.shape[1])
    least, most = renewable_limits(case)
    rate = np.concatenate([rate, np.zeros(len(least)), np.full(len(stores.names), typical)])
    running, barred = forced(case)
    low = np.vstack([details.hourly_min_mw * running, least, -np.outer(stores.charge_mw, day)])
    high = np.minimum(details.hourly_max_mw, usable_mw(case)) * ~barred
    room = np.vstack([high, most, np.outer(stores.power_mw, day)]) - low
    rating, loading = limits.rating_mw[:, None].clip(1e-3), np.zeros(len(limits.rating_mw))
    rows, factors = np.zeros(0, int), np.zeros((0, len(low)))
    for noise in np.linspace(0, 0.3, _TRIALS):
        cost = rate[:, None] + typical * (noise + 0.01) * random.normal(size=low.shape)
        line_price, flow = np.zeros((len(rows), len(day))), 0.0
        for step in range(_STEPS):
            price = cost + factors.T @ line_price
            mw = low + _merit_order(price, room.clip(0), case.demand_mw - low.sum(axis=0))
            flow += (limits.flows_mw(mw, case.demand_mw) - flow) / min(step + 1, 5)
            share = np.abs(flow).max(axis=1) / rating[:, 0]
            new = np.setdiff1d(np.flatnonzero(share > 1), rows)
            rows = np.concatenate([rows, new])
            factors = np.vstack([factors, limits.shift_factors(new)[:, limits.bus]])
            line_price = np.pad(line_price, [(0, len(new)), (0, 0)])
            size = typical * 4 / (step + 4)
            pushed = line_price + size * np.clip(flow[rows] / rating[rows], -1.5, 1.5)
            line_price = pushed - pushed.clip(-size, size)
            if step >= _STEPS // 2:
                loading = np.maximum(loading, share)
    loading[limits.rating_mw == 0] = np.inf
    count = max(((loading > _LOADED).sum() // _SPARE + 2) * _SPARE, _FEWEST)
    rated = np.flatnonzero(limits.rating_mw < np.inf)
    return np.sort(rated[np.argsort(-loading[rated], kind="stable")[:count]])

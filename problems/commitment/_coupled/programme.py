"""The rows of the checker's linear programme (see `lp_dispatch`), and the calls to HiGHS."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import optimize, sparse

from jaxpso import InputError
from jaxpso.problems.commitment._coupled.flows import (
    FLOW_TOLERANCE_MW,
    FlowLimits,
    renewable_limits,
)
from jaxpso.problems.commitment._details import Details
from jaxpso.problems.commitment._storage import Stores, level_limits, stores_of

if TYPE_CHECKING:
    from jaxpso.problems.commitment._coupled.lp_dispatch import Limits
    from jaxpso.problems.commitment._model import UnitCommitment

_WEAR = 1e-6  # of a typical price: a cost of discharging, so that no store cycles for nothing
_NEARLY_FULL = 0.9  # an overloaded line also gets rows for the hours above this share of its rating


class Solution(NamedTuple):
    """All of a dispatch but the units' outputs. The last axis is the hours."""

    short_mw: np.ndarray  # of the demand; below 0 for an excess
    price: np.ndarray
    renewable_mw: np.ndarray  # (sites, hours)
    stores: np.ndarray  # (3, stores, hours): charge, discharge and level
    flow_mw: np.ndarray  # for each row of `FlowLimits`
    line_price: np.ndarray  # the same, with the sign of the flow
    bus_price: np.ndarray


def store_rows(stores: Stores, hours: int) -> tuple[sparse.csr_array, sparse.csr_array, np.ndarray]:
    """Over charge, discharge and level: the power given, rows that are 0, and the bounds."""
    each = sparse.eye_array(len(stores.names) * hours, format="csr")
    before = each[np.roll(np.arange(each.shape[0]).reshape(-1, hours), 1, axis=1).ravel()]
    stored = each * np.repeat(stores.efficiency, hours)
    least, most = (limit.ravel() for limit in level_limits(stores, hours))
    upper = np.concatenate([np.repeat([stores.charge_mw, stores.power_mw], hours), most])
    return (
        sparse.hstack([-each, each, 0 * each], format="csr"),
        sparse.hstack([stored, -each, before - each], format="csr"),
        np.column_stack([np.pad(least, (2 * len(least), 0)), upper]),
    )


def _unit_rows(details: Details, limits: "Limits") -> tuple[sparse.csc_array, np.ndarray]:
    """Rows and their upper limits, over the outputs above `low` and then over some reserves.

    The first rows are the hours' reserves. A ramp gets a row only where it can bind. Elsewhere the
    reserve is the room left to the unit.
    """
    low, high, top, ramped, _ = limits
    size, hours = low.size, low.shape[1]
    low_before, high_before = np.roll(low, 1, axis=1), np.roll(high, 1, axis=1)
    up = details.ramp_up_mw[:, None] + low_before - low
    down = details.ramp_down_mw[:, None] - low_before + low
    tied = ramped & (top - low > up)
    rises, falls = np.flatnonzero(tied), np.flatnonzero(ramped & (high_before - low_before > down))
    each, own = sparse.eye_array(size, format="csr"), sparse.eye_array(len(rises))
    by_hour = sparse.csr_array((np.ones(size), (np.arange(size) % hours, np.arange(size))))
    blocks = [
        ([by_hour.multiply(~tied.ravel()), -by_hour[:, rises]], ((top - low) * ~tied).sum(0)),
        ([each[rises] - each[rises - 1], own], up.flat[rises]),
        ([each[rises], own], (top - low).flat[rises]),
        ([each[falls - 1] - each[falls], None], down.flat[falls]),
    ]
    rows = sparse.block_array([block for block, _ in blocks], format="csc")
    return rows, np.concatenate([most for _, most in blocks])


class Programme:
    """A linear programme over pieces of the units' output, reserves, renewables, stores and slack.

    A line gets a row for an hour once a dispatch has overloaded it.
    """

    def __init__(self, case: "UnitCommitment", details: Details, limits: "Limits") -> None:
        self.demand_mw, self.grid, hours = case.demand_mw, FlowLimits(case), case.shape[1]
        self.unit_rows, self.most = _unit_rows(details, limits)
        self.most[:hours] -= case.reserve_mw
        least, most = renewable_limits(case)
        self.sites, self.size = len(least), limits.low.size
        given, self.levels, bounds = store_rows(stores_of(case), hours)
        reserves = self.unit_rows.shape[1] - self.size
        # The columns after the pieces: their bounds, and what they add to the other plants.
        upper = np.concatenate([np.full(reserves, np.inf), (most - least).ravel()])
        self.bounds = np.vstack([np.column_stack([np.zeros_like(upper), upper]), bounds])
        renewables = sparse.eye_array(least.size, len(upper), k=reserves)
        self.given = sparse.block_diag([renewables, given], format="csr")
        self.least_mw = np.vstack([limits.low, least, np.zeros((len(bounds) // 3 // hours, hours))])
        self.least_flow_mw = self.grid.flows_mw(self.least_mw, self.demand_mw)
        self.limited = np.zeros((2, *self.least_flow_mw.shape), bool)  # forwards, and backwards

    def solve(
        self, cell: np.ndarray, width: np.ndarray, slope: np.ndarray
    ) -> tuple[np.ndarray, Solution]:
        """The MW of each piece of output, and the rest of the dispatch.

        If no dispatch is feasible, it is the cheapest of those that miss the fewest MW.
        """
        rating = self.grid.rating_mw[:, None]
        while True:
            taken, found = self._solve(cell, width, slope)
            flow = np.stack([found.flow_mw, -found.flow_mw])
            over = ~self.limited & (flow > rating + FLOW_TOLERANCE_MW)
            if not over.any():
                return taken, found
            self.limited |= over.any(axis=2, keepdims=True) & (flow > _NEARLY_FULL * rating)

    def _solve(
        self, cell: np.ndarray, width: np.ndarray, slope: np.ndarray
    ) -> tuple[np.ndarray, Solution]:
        (plants, hours), stored = self.least_mw.shape, self.levels.shape[0]
        pieces = sparse.eye_array(self.size, format="csc")[:, cell]
        given = sparse.block_diag([pieces, self.given], format="csr")  # by each plant and hour
        way, row, hour = np.nonzero(self.limited)
        sign, (rows, place) = 1 - 2 * way, np.unique(row, return_inverse=True)
        factors = self.grid.shift_factors(rows)
        weights = sign[:, None] * factors[:, self.grid.bus][place]
        cells = np.arange(plants) * hours + hour[:, None]
        flows = sparse.csr_array(
            (weights.ravel(), cells.ravel(), np.arange(len(row) + 1) * plants),
            (len(row), plants * hours),
        )
        by_hour = sparse.kron(np.ones((1, plants)), sparse.eye_array(hours))
        units = sparse.hstack(
            [self.unit_rows[:, cell], self.unit_rows[:, self.size :]], format="csr"
        )
        units.resize(units.shape[0], given.shape[1])
        before = sparse.csr_array((stored, given.shape[1] - 3 * stored))
        each, reserve = sparse.eye_array(hours), sparse.eye_array(units.shape[0], hours)
        matrix = sparse.block_array(
            [
                [by_hour @ given, each, -each, None, None],
                [sparse.hstack([before, self.levels]), None, None, None, None],
                [units, None, None, -reserve, None],
                [flows @ given, None, None, None, -sparse.eye_array(len(row))],
            ],
            format="csr",
        )
        room = self.grid.rating_mw[row] - sign * self.least_flow_mw[row, hour]
        equal = np.pad(self.demand_mw - self.least_mw.sum(axis=0), (0, stored))
        bounds = np.vstack([np.column_stack([0 * width, width]), self.bounds])
        scale = float(np.median(np.abs(slope[slope != 0]))) if slope.any() else 1.0
        cost = np.pad(slope / scale, (0, len(self.bounds)))
        cost[len(cost) - 2 * stored : len(cost) - stored] = _WEAR
        # Reserve and ratings are given up before demand.
        missed = np.repeat([2.0, 1.0], [2 * hours, hours + len(row)])
        x, duals = _cheapest(cost, bounds, missed, matrix, equal, np.concatenate([self.most, room]))

        mw = self.least_mw + (given @ x).reshape(plants, hours)
        line_price = np.zeros(self.least_flow_mw.shape)
        np.add.at(line_price, (row, hour), -scale * sign * duals[len(duals) - len(row) :])
        bus_price = scale * duals[:hours] - factors.T @ line_price[rows]
        return x[: len(cell)], Solution(
            self.demand_mw - mw.sum(axis=0),
            (self.grid.demand_share * bus_price).sum(axis=0) + 0.0,
            mw[self.size // hours :][: self.sites],
            x[len(x) - 3 * stored :].reshape(3, -1, hours),
            self.grid.flows_mw(mw, self.demand_mw),
            line_price,
            bus_price + 0.0,
        )


def _cheapest(
    cost: np.ndarray,
    bounds: np.ndarray,
    missed: np.ndarray,
    matrix: sparse.csr_array,
    equal: np.ndarray,
    most: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The solution and the rows' prices. The last columns are slack, with the weights `missed`."""
    width, rows = len(cost), (matrix[len(equal) :], most, matrix[: len(equal)], equal)
    cost, bounds = np.pad(cost, (0, len(missed))), np.pad(bounds, [(0, len(missed)), (0, 0)])

    def run(cost: np.ndarray) -> optimize.OptimizeResult:
        return optimize.linprog(cost, *rows, bounds, options={"presolve": False})

    if (found := run(cost)).status != 0:
        bounds[width:, 1] = np.inf
        if (found := run(np.pad(missed, (width, 0)))).status != 0:
            raise InputError(f"HiGHS could not dispatch the schedule: {found.message}")
        bounds[width:, 1] = np.maximum(found.x[width:], 0)
        found = cheapest if (cheapest := run(cost)).status == 0 else found
    return found.x[:width], np.concatenate([found.eqlin.marginals, found.ineqlin.marginals])

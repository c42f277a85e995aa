"""The cheapest dispatch of a finished schedule: a linear programme over all hours, in float64.

It shares only the case's data with the search.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxpso import InputError
from jaxpso.problems.commitment._details import Details, curve_slopes

if TYPE_CHECKING:
    from jaxpso.problems.commitment._model import UnitCommitment

TOLERANCE_MW = 1e-6
_GRID = np.arange(-4, 5)  # where a quadratic cost is cut into chords, around the last output
_ROUNDS, _PRECISION = 40, 1e-10  # of finer cuts at most, and the share of the cost they aim for


class Limits(NamedTuple):
    """What a schedule leaves each unit, whatever the others do: arrays (units, hours)."""

    low: np.ndarray
    high: np.ndarray
    with_reserve: np.ndarray  # the most output plus reserve
    ramped: np.ndarray  # whether ramps tie the hour to the one before
    gap_mw: np.ndarray  # by how much a running unit cannot reach the hour's limits


class Solved(NamedTuple):
    output_mw: np.ndarray  # (units, hours)
    reserve_mw: np.ndarray  # (hours,), as is the price
    price: np.ndarray


def limits_of(case: "UnitCommitment", details: Details, on: np.ndarray) -> Limits:
    """Where a unit cannot keep to its own limits, they give way and `gap_mw` records it."""
    was_on = np.column_stack([case.initial_h > 0, on[:, :-1]])
    starts, stops = on & ~was_on, on & ~np.column_stack([on[:, 1:], on[:, -1]])
    top = np.minimum(details.hourly_max_mw, np.where(starts, details.startup_mw[:, None], np.inf))
    high = np.minimum(top, np.where(stops, details.shutdown_mw[:, None], np.inf)) * on
    top = np.minimum(top, np.where(stops, details.shutdown_with_reserve_mw[:, None], np.inf)) * on
    low, ramped, gap = details.hourly_min_mw * on, on & was_on, np.zeros(on.shape)
    ramped[:, 0] &= ~np.isnan(details.initial_mw)
    least = most = np.nan_to_num(details.initial_mw)
    for t in range(on.shape[1]):
        least = np.maximum(low[:, t], np.where(ramped[:, t], least - details.ramp_down_mw, 0))
        reach = np.where(ramped[:, t], most + details.ramp_up_mw, np.inf)
        most = np.minimum(high[:, t], reach)
        gap[:, t] = np.maximum(least - most, 0)
        ramped[:, t] &= (fits := gap[:, t] <= 0)
        low[:, t] = least = np.where(fits, least, np.clip(least, low[:, t], high[:, t]))
        high[:, t] = most = np.where(fits, most, least)
        top[:, t] = np.where(fits, np.minimum(top[:, t], reach), most)
    ramped[:, 0] = False  # `low`, `high` and `top` hold all that the initial output implies
    return Limits(low, high, top, ramped, gap)


def fuel_cost(case: "UnitCommitment", details: Details, unit: Any, mw: np.ndarray) -> np.ndarray:
    """Of an hour's running, for indices `unit` that broadcast against `mw`."""
    slopes = curve_slopes(np, details)
    lines = (
        details.curve_cost[unit, k] + slopes[unit, k] * (mw - details.curve_mw[unit, k])
        for k in range(slopes.shape[1])
    )
    curve = next(lines)
    for k, line in enumerate(lines, 1):
        curve = np.where(mw > details.curve_mw[unit, k], line, curve)
    rate = case.cost_linear[unit] + case.cost_quadratic[unit] * mw
    return case.cost_fixed[unit] + rate * mw + curve


class _Programme:
    """The rows of the dispatch, over each running unit's output above `low`, and its reserve.

    A ramp gets a row only where it can bind. Elsewhere the reserve is the room left to the unit.
    """

    def __init__(self, case: "UnitCommitment", details: Details, limits: Limits) -> None:
        from scipy import sparse

        low, high, top, ramped, _ = limits
        size, hours = low.size, low.shape[1]
        low_before, high_before = np.roll(low, 1, axis=1), np.roll(high, 1, axis=1)
        up = details.ramp_up_mw[:, None] + low_before - low
        down = details.ramp_down_mw[:, None] - low_before + low
        tied = ramped & (top - low > up)
        rises, falls = (
            np.flatnonzero(tied),
            np.flatnonzero(ramped & (high_before - low_before > down)),
        )
        each = sparse.eye_array(size, format="csr")
        by_hour = sparse.csr_array((np.ones(size), (np.arange(size) % hours, np.arange(size))))
        own = sparse.eye_array(len(rises))
        rise = each[rises] - each[rises - 1]
        blocks = [  # columns: outputs, then the reserves of the `tied`
            ([by_hour.multiply(~tied.ravel()), -by_hour[:, rises]], ((top - low) * ~tied).sum(0)),
            ([rise, own], up.flat[rises]),
            ([each[rises], own], (top - low).flat[rises]),
            ([each[falls - 1] - each[falls], None], down.flat[falls]),
        ]
        rows = sparse.block_array([[by_hour, None], *(block for block, _ in blocks)], format="csc")
        self.outputs, self.reserves = rows[:, :size], rows[:, size:]
        self.demand = case.demand_mw - low.sum(axis=0) - details.renewable_min_mw
        self.most = np.concatenate([most for _, most in blocks])
        self.most[:hours] -= case.reserve_mw
        self.renewable = details.renewable_max_mw - details.renewable_min_mw

    def solve(self, cell: np.ndarray, width: np.ndarray, slope: np.ndarray) -> tuple[Any, ...]:
        """The MW of each piece of output, and the price of each hour's demand.

        If no dispatch is feasible, it is the cheapest of those that miss the fewest MW.
        """
        from scipy import optimize, sparse

        hours, height = len(self.demand), self.outputs.shape[0]
        balance, reserve = (sparse.eye_array(height, hours, k=k) for k in (0, -hours))
        parts = [self.outputs[:, cell], self.reserves, balance, balance, -balance, -reserve]
        matrix, others = sparse.hstack(parts, format="csr"), self.reserves.shape[1]
        upper = np.concatenate(
            [width, np.full(others, np.inf), self.renewable, np.zeros(3 * hours)]
        )
        money = float(np.median(np.abs(slope[slope != 0]))) if slope.any() else 1.0
        cost, slack = np.pad(slope / money, (0, others + 4 * hours)), slice(-3 * hours, None)

        def run(cost: np.ndarray) -> Any:
            bounds = np.column_stack([np.zeros_like(upper), upper])
            rows = matrix[hours:], self.most, matrix[:hours], self.demand
            return optimize.linprog(cost, *rows, bounds, options={"presolve": False})

        if (found := run(cost)).status != 0:
            upper[slack], missed = np.inf, np.zeros_like(cost)
            missed[slack] = np.repeat([2, 2, 1], hours)  # reserve is given up before demand
            if (found := run(missed)).status != 0:
                raise InputError(f"HiGHS could not dispatch the schedule: {found.message}")
            upper[slack] = np.maximum(found.x[slack], 0)
            found = cheapest if (cheapest := run(cost)).status == 0 else found
        return found.x[: len(cell)], money * found.eqlin.marginals


def solved(case: "UnitCommitment", details: Details, limits: Limits) -> Solved:
    """Quadratic costs are cut into chords, ever finer around the outputs found."""
    programme, cell = _Programme(case, details, limits), np.flatnonzero(limits.high > limits.low)
    unit = cell // limits.low.shape[1]
    low, high, square = limits.low.flat[cell], limits.high.flat[cell], case.cost_quadratic[unit]
    mw, step = (low + high) / 2, np.where(square > 0, (high - low) / (len(_GRID) - 1), 0)
    slopes = curve_slopes(np, details)[unit]
    for _ in range(_ROUNDS):
        grid = np.where(step[:, None] > 0, mw[:, None] + step[:, None] * _GRID, 0)
        knots = details.curve_mw[unit, 1:-1]
        edges = np.sort(np.column_stack([low, high, knots, grid]).clip(low[:, None], high[:, None]))
        row, piece = np.nonzero(np.diff(edges) > 0)
        left, right = edges[row, piece], edges[row, piece + 1]
        slope = slopes[row, (knots[row] <= left[:, None]).sum(axis=1)]
        slope += case.cost_linear[unit[row]] + square[row] * (left + right)
        taken, price = programme.solve(cell[row], right - left, slope)
        last, mw = mw, np.minimum(low + np.bincount(row, taken.clip(0), len(cell)), high)
        if square @ step**2 <= _PRECISION * np.abs(fuel_cost(case, details, unit, mw)).sum():
            break
        at_edge = (np.abs(mw - last) > 3.5 * step) & (low < mw) & (mw < high)
        step = np.where(at_edge, step, step / 4)
    output = limits.low.copy()
    output.flat[cell] = mw
    reach = np.where(
        limits.ramped, np.roll(output, 1, axis=1) + details.ramp_up_mw[:, None], np.inf
    )
    reserve = (np.minimum(limits.with_reserve, reach) - output).sum(axis=0)
    return Solved(output, reserve, price + 0.0)

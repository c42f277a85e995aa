"""The checker's dispatch of a schedule: a linear programme over all hours, in float64.

It shares only the case's data with the search. Quadratic costs are cut into ever finer chords.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxpso.problems.commitment._details import Details, curve_slopes

if TYPE_CHECKING:
    from jaxpso.problems.commitment._coupled.programme import Solution
    from jaxpso.problems.commitment._model import UnitCommitment

_GRID = np.arange(-4, 5)  # where a quadratic cost is cut into chords, around the last output
_ROUNDS, _PRECISION = 40, 1e-10  # the most refinements, and the relative error that ends them


class Limits(NamedTuple):
    """Each unit's output limits under a schedule, whatever the others do: (units, hours)."""

    low: np.ndarray
    high: np.ndarray
    with_reserve: np.ndarray  # the most output plus reserve
    ramped: np.ndarray  # whether ramps tie the hour to the one before
    gap_mw: np.ndarray  # by how much a running unit cannot reach the hour's limits


class Solved(NamedTuple):
    output_mw: np.ndarray  # (units, hours)
    reserve_mw: np.ndarray  # (hours,)
    system: "Solution"


def limits_of(case: "UnitCommitment", details: Details, on: np.ndarray) -> Limits:
    """Where a unit cannot keep its own limits, they are widened, and `gap_mw` says how far."""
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
    """The cost of running for an hour, for indices `unit` that broadcast against `mw`."""
    slopes = curve_slopes(np, details.curve_mw, details.curve_cost)
    lines = (
        details.curve_cost[unit, k] + slopes[unit, k] * (mw - details.curve_mw[unit, k])
        for k in range(slopes.shape[1])
    )
    curve = next(lines)
    for k, line in enumerate(lines, 1):
        curve = np.where(mw > details.curve_mw[unit, k], line, curve)
    rate = case.cost_linear[unit] + case.cost_quadratic[unit] * mw
    return case.cost_fixed[unit] + rate * mw + curve


def solved(case: "UnitCommitment", details: Details, limits: Limits) -> Solved:
    """The cheapest dispatch. Each round refines the chords around the last outputs."""
    from jaxpso.problems.commitment._coupled.programme import Programme  # it loads SciPy

    programme, cell = Programme(case, details, limits), np.flatnonzero(limits.high > limits.low)
    unit = cell // limits.low.shape[1]
    low, high, square = limits.low.flat[cell], limits.high.flat[cell], case.cost_quadratic[unit]
    mw, step = (low + high) / 2, np.where(square > 0, (high - low) / (len(_GRID) - 1), 0)
    slopes = curve_slopes(np, details.curve_mw, details.curve_cost)[unit]
    for _ in range(_ROUNDS):
        grid = np.where(step[:, None] > 0, mw[:, None] + step[:, None] * _GRID, 0)
        knots = details.curve_mw[unit, 1:-1]
        edges = np.sort(np.column_stack([low, high, knots, grid]).clip(low[:, None], high[:, None]))
        row, piece = np.nonzero(np.diff(edges) > 0)
        left, right = edges[row, piece], edges[row, piece + 1]
        slope = slopes[row, (knots[row] <= left[:, None]).sum(axis=1)]
        slope += case.cost_linear[unit[row]] + square[row] * (left + right)
        taken, system = programme.solve(cell[row], right - left, slope)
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
    return Solved(output, reserve, system)

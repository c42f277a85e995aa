"""The optional arguments of a case: ramps, cost curves, start-up tiers, hourly limits, renewables.

A case without these *details* is of the basic model. A case has attributes only for those that it
was given, so that its stored hash does not depend on the others.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso import InputError
from jaxpso.extend import validate
from jaxpso.problems._columns import LARGEST, LONGEST_H, Rows

if TYPE_CHECKING:
    from jaxpso.problems.commitment._model import UnitCommitment

TOLERANCE_MW = 1e-6
_ROUNDED = 2e-4  # a curve may miss convexity by this share of its highest cost


class Details(NamedTuple):
    """The further arguments of `UnitCommitment`, with every default filled in."""

    ramp_up_mw: Any  # (units,)
    ramp_down_mw: Any
    startup_mw: Any
    shutdown_mw: Any
    shutdown_with_reserve_mw: Any
    initial_mw: Any  # NaN if it is not known, or the unit is off
    curve_mw: Any  # (units, points); a shorter curve repeats its last point
    curve_cost: Any
    tier_after_h: Any  # (units, tiers), filled up in the same way
    tier_cost: Any
    hourly_min_mw: Any  # (units, hours), at least `min_mw`
    hourly_max_mw: Any  # and at most `max_mw`
    renewable_min_mw: Any  # (hours,)
    renewable_max_mw: Any
    out_of_service: Any  # (units, hours); the one field that is no argument


ARGUMENTS = Details._fields[:-1]
HOURLY = ARGUMENTS[-4:]
LIMITS = Details._fields[:5]
_PAIRS = Details._fields[6:8], Details._fields[8:10]


def array_module(tree: Any) -> Any:
    """`jax.numpy` if anything in `tree` is traced, and otherwise NumPy, which keeps float64."""
    return jnp if any(map(validate.is_traced, jax.tree.leaves(tree))) else np


def has_details(case: "UnitCommitment") -> bool:
    return any(name in vars(case) for name in (*ARGUMENTS, "storage", "network"))


def _array(title: str, values: Any) -> Any:
    """The values as floats, with infinity replaced by the largest figure that a case may have."""
    array = Rows.array(title, values)
    return array if validate.is_traced(array) else np.where(array == np.inf, LARGEST, array)


def _by_column(units: Rows, title: str, matrix: Any, least: float) -> Any:
    if not validate.is_traced(matrix):
        for column in matrix.T:
            units.numbers(title, column, least)
    return matrix


def _lists(units: Rows, title: str, values: Any, least: float) -> Any:
    """A list for each unit, as a matrix. An empty list is a zero."""
    try:
        if not validate.is_traced(values):
            rows = [list(row) or [0] for row in values]
            values = [row + row[-1:] * (max(map(len, rows)) - len(row)) for row in rows]
    except TypeError:
        values = []
    matrix = Rows.array(title, values)
    if matrix.ndim != 2 or len(matrix) != len(units.names):
        raise InputError(
            f"{title} must have a list of numbers for each of {len(units.names)} units"
        )
    return _by_column(units, title, matrix, least)


def concave_bends(curve_mw: np.ndarray, curve_cost: np.ndarray) -> np.ndarray:
    """(units, inner points): where the slope falls by more than floats' rounding explains."""
    slopes = curve_slopes(np, curve_mw, curve_cost)
    falls = np.diff(slopes) < -1e-6 * np.abs(slopes).max(axis=1, keepdims=True)
    return falls & (curve_mw[:, 1:-1] > curve_mw[:, :1])


def _without_rounding(curve_mw: np.ndarray, curve_cost: np.ndarray) -> np.ndarray:
    """Replace a curve by its convex hull, if rounded data can explain the difference."""
    for unit in np.flatnonzero(concave_bends(curve_mw, curve_cost).any(axis=1)):
        mw, cost = curve_mw[unit], curve_cost[unit]
        hull = cost
        for left, right in zip(*np.nonzero(mw[:, None] < mw), strict=True):
            hull = np.minimum(
                hull, np.interp(mw, mw[[left, right]], cost[[left, right]], np.inf, np.inf)
            )
        if (cost - hull).max() <= _ROUNDED * np.abs(cost).max():
            curve_cost[unit] = hull
    return curve_cost


def columns(units: Rows, hours: Rows, given: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the `given` arguments that are not None, as checked arrays."""
    given = {name: values for name, values in given.items() if values is not None}
    found = {n: units.numbers(n, _array(n, given[n]), 0) for n in LIMITS if n in given}
    if "initial_mw" in given:
        mw = Rows.array("initial_mw", given["initial_mw"])
        xp = array_module(mw)
        checked = units.numbers("initial_mw", xp.where(xp.isnan(mw), 0, mw), 0)
        found["initial_mw"] = xp.where(xp.isnan(mw), np.nan, checked)
    for place, cost in _PAIRS:
        if (place in given) != (cost in given):
            raise InputError(f"give both {place} and {cost}, or neither")
        if place in given:
            found[place] = _lists(units, place, given[place], 0)
            found[cost] = _lists(units, cost, given[cost], 0 if cost == "tier_cost" else -np.inf)
            if found[place].shape != found[cost].shape:
                raise InputError(f"{place} and {cost} must have equally long lists")
    if "curve_mw" in found and not any(map(validate.is_traced, (found[n] for n in _PAIRS[0]))):
        found["curve_cost"] = _without_rounding(found["curve_mw"], found["curve_cost"])
    shape = len(units.names), len(hours.names)
    for name in HOURLY[:2]:
        if name in given:
            if (matrix := _array(name, given[name])).shape != shape:
                raise InputError(
                    f"{name} must have shape {shape}, units by hours, not {matrix.shape}"
                )
            found[name] = _by_column(units, name, matrix, 0)
    found |= {name: hours.numbers(name, given[name], 0) for name in HOURLY[2:] if name in given}
    return found


def details_of(case: "UnitCommitment") -> Details:
    """The case's details with their defaults, in float64 NumPy unless they are traced."""
    held, (units, hours) = vars(case), case.shape
    fixed = [v for k, v in held.items() if k not in ("demand_mw", "reserve_mw", *HOURLY[2:])]
    xp = array_module(fixed)
    up, down = (held.get(name, np.full(units, LARGEST)) for name in LIMITS[:2])
    shutdown = held.get("shutdown_mw", case.min_mw + down)
    with_reserve = held.get("shutdown_with_reserve_mw", held.get("shutdown_mw", up * 0 + LARGEST))
    nothing, least = np.zeros((units, 1)), held.get("renewable_min_mw", np.zeros(hours))
    low = xp.maximum(held.get("hourly_min_mw", np.zeros(case.shape)), case.min_mw[:, None])
    given = held.get("hourly_max_mw", np.full(case.shape, LARGEST))
    high = xp.minimum(given, case.max_mw[:, None])
    return Details(
        up,
        down,
        held.get("startup_mw", case.min_mw + up),
        xp.minimum(shutdown, with_reserve),
        with_reserve,
        xp.where(case.initial_h > 0, held.get("initial_mw", np.nan), np.nan),
        held.get("curve_mw", nothing),
        held.get("curve_cost", nothing),
        held.get("tier_after_h", nothing),
        held.get("tier_cost", nothing),
        low,
        high,
        least,
        held.get("renewable_max_mw", least),
        (high < low) | (given == 0),
    )


def forced(case: "UnitCommitment") -> tuple[Any, Any]:
    """Where a unit has to be on, and where it has to be off; each (units, hours)."""
    hour, initial = np.arange(case.shape[1]), case.initial_h[:, None]
    held_on = (initial > 0) & (initial + hour < case.min_up_h[:, None] - 1e-9)
    held_off = (initial < 0) & (hour - initial < case.min_down_h[:, None] - 1e-9)
    if not has_details(case):
        return held_on | case.must_run[:, None], held_off
    details = details_of(case)
    lowest_mw = details.initial_mw[:, None] - hour * details.ramp_down_mw[:, None]
    held_on |= lowest_mw > details.shutdown_mw[:, None] + TOLERANCE_MW
    out = details.out_of_service
    return held_on | (case.must_run[:, None] & ~out), held_off | out


class Pieces(NamedTuple):
    """Fuel cost from `min_mw` up, in stretches on which it is smooth: arrays (units, pieces)."""

    at_min: Any  # (units,) the cost of an hour at `min_mw`
    from_mw: Any
    width_mw: Any
    slope: Any  # the marginal cost at `from_mw`; it then rises by twice `cost_quadratic` a MW


def curve_slopes(xp: Any, curve_mw: Any, curve_cost: Any) -> Any:
    """(units, points - 1), at least one. Between repeated points a slope is the last real one."""
    widths, rises = (xp.diff(a, axis=1) for a in (curve_mw, curve_cost))
    slopes = [xp.zeros(len(widths))]
    for width, rise in zip(widths.T, rises.T, strict=True):
        slopes.append(xp.where(width > 0, rise / xp.where(width > 0, width, 1), slopes[-1]))
    return xp.stack(slopes[1:] or slopes, axis=1)


def pieces_of(xp: Any, case: "UnitCommitment", details: Details) -> Pieces:
    """A curve goes on straight beyond its first and its last point."""
    low, high, mw = case.min_mw[:, None], case.max_mw[:, None], details.curve_mw
    slopes, inner = curve_slopes(xp, mw, details.curve_cost), mw[:, 1:-1]
    edges = xp.concatenate([low, xp.clip(inner, low, high), high], axis=1)
    bends = (xp.diff(slopes, axis=1) * xp.maximum(low - inner, 0)).sum(axis=1)
    at_min = details.curve_cost[:, 0] + slopes[:, 0] * (case.min_mw - mw[:, 0]) + bends
    at_min += case.cost_fixed + (case.cost_linear + case.cost_quadratic * case.min_mw) * case.min_mw
    slopes += case.cost_linear[:, None] + 2 * case.cost_quadratic[:, None] * edges[:, :-1]
    return Pieces(at_min, edges[:, :-1], xp.diff(edges, axis=1), slopes)


def start_costs(xp: Any, case: "UnitCommitment", details: Details, off_h: Any) -> Any:
    """The cost of a start after each of `off_h`, which is (units, any)."""
    off_h, tiers = xp.minimum(off_h, LONGEST_H), details.tier_cost[:, :1]
    for after_h, cost in zip(details.tier_after_h.T, details.tier_cost.T, strict=True):
        tiers = xp.where(off_h >= after_h[:, None], cost[:, None], tiers)
    hot = off_h <= case.cold_after_h[:, None]
    cooling = case.start_cooling[:, None] * -xp.expm1(-off_h / case.start_tau_h[:, None])
    steps = xp.where(hot, case.start_hot[:, None], case.start_cold[:, None])
    return tiers + steps + case.start_fixed[:, None] + cooling

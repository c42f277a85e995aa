"""The outputs, ramps and reserves in the mixed-integer model that `_exact` builds for HiGHS."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxpso.extend import Model
from jaxpso.problems.commitment._coupled.flows import FlowLimits, renewable_limits
from jaxpso.problems.commitment._details import TOLERANCE_MW, Details, details_of, pieces_of
from jaxpso.problems.commitment._storage import level_limits, stores_of, usable_mw

if TYPE_CHECKING:
    from jaxpso.problems.commitment._model import UnitCommitment


def _add_fuel(
    model: Model,
    case: "UnitCommitment",
    details: Details,
    on: np.ndarray,
    above: np.ndarray,
    touching_mw: Sequence[np.ndarray],
) -> None:
    """Each piece of a fuel curve is a variable. Tangents bound what a quadratic term adds."""
    pieces, hours = pieces_of(np, case, details), on.shape[1]
    unit, piece = np.nonzero(pieces.width_mw > 0)
    width = np.minimum(pieces.width_mw[unit, piece, None], usable_mw(case))
    slope = pieces.slope - 2 * case.cost_quadratic[:, None] * (
        pieces.from_mw - case.min_mw[:, None]
    )
    part = model.variables((len(unit), hours), slope[unit, piece, None], upper=width)
    model.require([(1, part), (-width, on[unit])], upper=0)
    model.add(model.require([(-1, above)], 0, 0)[unit], part)
    curved = np.flatnonzero(case.cost_quadratic > 0)
    square = case.cost_quadratic[curved, None]
    excess = model.variables((len(curved), hours), 1.0, upper=np.inf)
    for mw in touching_mw:
        mw = np.maximum(mw - case.min_mw[:, None], 0)[curved].round(6)
        terms = (1, excess), (-2 * square * mw, above[curved]), (square * mw**2, on[curved])
        model.require(terms, lower=0)


def _add_balance(
    model: Model, case: "UnitCommitment", on: np.ndarray, above: np.ndarray, watched: np.ndarray
) -> None:
    """Units, renewables and stores meet the demand, and keep to the `watched` rows of the grid."""
    grid, stores, (least, most) = FlowLimits(case), stores_of(case), renewable_limits(case)
    renewable = model.variables(least.shape, 0, least, most)
    shape = len(stores.names), on.shape[1]
    charge = model.variables(shape, upper=stores.charge_mw[:, None])
    discharge = model.variables(shape, upper=stores.power_mw[:, None])
    level = model.variables(shape, 0, *level_limits(stores, shape[1]))
    stored = (stores.efficiency[:, None], charge), (-1, discharge)
    model.require([*stored, (1, np.roll(level, 1, axis=1)), (-1, level)], 0, 0)

    buses, place = np.unique(grid.bus, return_inverse=True)
    units, sites, at_stores = np.split(place, np.cumsum([len(on), len(least)]))
    total = usable_mw(case)
    if len(watched):  # a variable for each bus keeps the lines' rows short
        given = model.variables((len(buses), shape[1]), 0, -stores.charge_mw.sum(), total)
        model.add(model.rows(shape[1], case.demand_mw, case.demand_mw), given)
        base, rating = grid.base_mw(case.demand_mw)[watched], grid.rating_mw[watched, None]
        factors = grid.shift_factors(watched)[:, buses, None]
        model.add(model.rows(base.shape, -rating - base, rating - base)[:, None], given, factors)
        balance = model.require([(-1, given)], 0, 0)
    else:
        balance = np.tile(model.rows(shape[1], case.demand_mw, case.demand_mw), (len(buses), 1))
    model.add(balance[units], above)
    model.add(balance[units], on, np.minimum(case.min_mw[:, None], 2 * total + 1))
    model.add(balance[sites], renewable)
    model.add(balance[at_stores], discharge)
    model.add(balance[at_stores], charge, -1)


def add_dispatch(
    model: Model,
    case: "UnitCommitment",
    switches: Sequence[np.ndarray],
    touching_mw: Sequence[np.ndarray],
    watched: np.ndarray,
) -> None:
    """Add the dispatch, given the variables `switches`: on, start and stop, each (units, hours).

    Quadratic costs are exact at each of the outputs in `touching_mw`. Of the grid's limits, only
    the `watched` rows are kept.
    """
    details, (on, start, stop), least = details_of(case), switches, case.min_mw[:, None]
    # Power counts from `min_mw`. No unit needs more than this, which keeps figures in range.
    ample = np.maximum(usable_mw(case) + case.reserve_mw, least).max(axis=1, keepdims=True)
    room = np.maximum(np.minimum(details.hourly_max_mw, ample) - least, 0)
    up, down = (np.minimum(ramp[:, None], ample) for ramp in details[:2])
    first, last, last_with_reserve = (np.minimum(a[:, None], ample) - least for a in details[2:5])
    above, top = (model.variables(on.shape, upper=room) for _ in range(2))  # top adds the reserve
    _add_fuel(model, case, details, on, above, touching_mw)

    _add_balance(model, case, on, above, watched)
    reserve = model.rows(on.shape[1], case.reserve_mw - TOLERANCE_MW)
    model.add(reserve, top)
    model.add(reserve, above, -1)
    model.require([(1, above), (-1, top)], upper=0)

    def require(where: np.ndarray, *terms: tuple[np.ndarray | int, np.ndarray]) -> None:
        """The sum is at most 0, for the units and hours `where`."""
        where = np.broadcast_to(where, on.shape)
        model.require([(np.broadcast_to(f, on.shape)[where], v[where]) for f, v in terms], upper=0)

    hour, before = np.arange(on.shape[1]), np.roll(above, 1, axis=1)
    stops_next, longer = np.roll(stop, -1, axis=1), case.min_up_h[:, None] > 1
    starting = np.maximum(room - first, 0)
    stopping, stopping_top = (
        (room - a).clip(0) * (hour < hour[-1]) for a in (last, last_with_reserve)
    )
    capped = (1, top), (-room, on)
    require(np.array(True), *capped, (starting, start), (stopping_top * longer, stops_next))
    require(~longer & (stopping_top > 0), *capped, (stopping_top, stops_next))
    require(stopping > stopping_top, (1, above), (-room, on), (stopping, stops_next))
    rise = (1, top), (-1, before), (-up, on), (up - first, start)
    require((hour > 0) & (up < room), *rise)
    fall = (1, before), (-1, above), (-down, on), (down, start), (-last, stop)
    require((hour > 0) & (down < np.roll(room, 1, axis=1)), *fall)

    known = (hour == 0) & ~np.isnan(initial := details.initial_mw[:, None] - least)
    require(known, (1, top), (-initial - details.ramp_up_mw[:, None].clip(max=2 * ample), on))
    floor = np.where(known, initial - details.ramp_down_mw[:, None], 0)
    floor = np.maximum(floor, details.hourly_min_mw - least)
    require(floor > 0, (floor, on), (-1, above))

"""A case with ramps and the like, as the arrays that the compiled search reads."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxpso import InputError
from jaxpso.extend import validate
from jaxpso.problems.commitment import _details
from jaxpso.problems.commitment._coupled.flows import FlowLimits, likely_to_bind, renewable_limits
from jaxpso.problems.commitment._storage import level_limits, stores_of
from jaxpso.problems.commitment._tables import in_jax_precision, in_numpy

if TYPE_CHECKING:
    from jaxpso.problems.commitment._model import UnitCommitment

_COLD_H = 72  # the local search takes a start after a longer stop as cold; the fitness is exact
_ORDERS = 16
_ROWS_AT_ONCE = 256  # rows whose shift factors for all buses are in memory together


class Units(NamedTuple):
    """Arrays that start with (units,). The search takes one unit's at a time."""

    min_mw: Any
    ramp_up_mw: Any
    ramp_down_mw: Any
    startup_mw: Any
    shutdown_mw: Any
    shutdown_with_reserve_mw: Any
    initial_mw: Any  # below 0 if it does not bind the first hour
    ramp_h: Any  # how far a limit on one hour's output can reach through the ramps
    low_mw: Any  # (units, hours)
    high_mw: Any
    cost_at_min: Any
    from_mw: Any  # (units, pieces)
    width_mw: Any
    slope: Any
    square: Any
    initial_h: Any
    min_up_h: Any
    min_down_h: Any
    cold_h: Any  # from this many hours off, a start's cost stays the same
    start_cost: Any  # (units, hours + 1) by hours off
    first_start_cost: Any  # (units, hours) by hour, after being off since before the horizon
    shutdown_cost: Any
    must_run: Any
    held_on: Any  # (units, hours)
    held_off: Any
    last_held_off: Any  # (units, hours): the last such hour up to this one, or -2
    factors: Any  # (units, watched lines), or None without any


class Sites(NamedTuple):
    """The buses of a grid whose renewable power can be curtailed."""

    curtailable_mw: Any  # (sites, hours)
    factors: Any


class Stores(NamedTuple):
    power_mw: Any  # (stores,)
    charge_mw: Any
    efficiency: Any
    duration_h: Any  # at full power, but at most half the horizon
    least_mwh: Any  # (stores, hours)
    most_mwh: Any
    factors: Any


class Rows(NamedTuple):
    """Limits on flows. `base_mw` is what demand and the least renewable power cause."""

    base_mw: Any  # (rows, hours)
    rating_mw: Any  # (rows,)
    factors: Any  # (units + sites + stores, rows)


class Tables(NamedTuple):
    units: Units
    orders: Any  # (orders, units): shuffles, for taking the units in turn
    least_mw: Any  # (hours,) that the units must give together: demand less all renewable power
    curtailable_mw: Any  # (hours,) that they may give beyond it
    reserve_mw: Any
    needs_units: Any  # (hours,): 1 if reserve or demand is beyond renewables and stores, else 0
    price: Any  # (hours,) a first guess, from the merit order
    typical_price: Any  # ()
    typical_mw: Any  # (): a unit's capacity
    peak_mw: Any  # (): demand plus reserve
    sites: Sites | None = None  # with these, `least_mw` counts only the least renewable power
    stores: Stores | None = None
    watched: Rows | None = None  # the lines that the search prices, scaled to factors up to 1
    rated: Rows | None = None  # all that have a limit, which the fitness checks

    @property
    def shape(self) -> tuple[int, int]:
        return self.units.low_mw.shape[-2:]


def _units(xp: Any, case: "UnitCommitment") -> Units:
    details, (units, hours) = _details.details_of(case), case.shape
    pieces, hour = _details.pieces_of(xp, case, details), np.arange(hours)
    held_on, held_off = _details.forced(case)
    lags = np.broadcast_to(np.arange(hours + 1), (units, hours + 1))
    start_cost = _details.start_costs(xp, case, details, lags)
    varies_to = xp.where(start_cost != start_cost[:, -1:], lags + 1, 0).max(axis=1)
    min_up_h, min_down_h, before_h = (  # `held_on` and `held_off` are exact for a part of a period
        xp.ceil(xp.maximum(xp.abs(h), 1)).astype(int) if h.dtype.kind == "f" else xp.abs(h).clip(1)
        for h in (case.min_up_h, case.min_down_h, case.initial_h)
    )
    initial_mw = xp.where(xp.isnan(details.initial_mw), -1, details.initial_mw)
    known_mw = xp.where(initial_mw < 0, case.min_mw, initial_mw)
    range_mw = xp.maximum(case.max_mw, known_mw) - xp.minimum(case.min_mw, known_mw)
    slowest_mw = xp.maximum(xp.minimum(details.ramp_up_mw, details.ramp_down_mw), 1e-9)
    widest_mw = xp.maximum(case.max_mw, initial_mw)
    idle_h = hour + xp.abs(case.initial_h)[:, None]
    latest = np.maximum.accumulate if xp is np else jax.lax.cummax
    return Units(
        **{name: xp.minimum(getattr(details, name), widest_mw) for name in _details.LIMITS},
        min_mw=case.min_mw,
        initial_mw=initial_mw,
        ramp_h=xp.clip(xp.ceil(range_mw / slowest_mw) - 1, 0, hours).astype(int),
        low_mw=details.hourly_min_mw,
        high_mw=xp.maximum(details.hourly_max_mw, details.hourly_min_mw),
        cost_at_min=pieces.at_min,
        from_mw=pieces.from_mw,
        width_mw=pieces.width_mw,
        slope=pieces.slope,
        square=case.cost_quadratic,
        initial_h=xp.where(case.initial_h > 0, before_h, -before_h),
        min_up_h=min_up_h,
        min_down_h=min_down_h,
        cold_h=xp.maximum(min_down_h, xp.minimum(varies_to, _COLD_H)),
        start_cost=start_cost,
        first_start_cost=_details.start_costs(xp, case, details, idle_h),
        shutdown_cost=case.shutdown_cost,
        must_run=case.must_run,
        held_on=held_on,
        held_off=held_off,
        last_held_off=latest(xp.where(held_off, hour, -2), axis=1),
        factors=None,
    )


def _build(case: "UnitCommitment") -> Tables:
    details = _details.details_of(case)
    xp, hourly = _details.array_module(details.hourly_max_mw), _details.array_module(case)
    units, least_mw = _units(xp, case), case.demand_mw - details.renewable_max_mw
    peak_mw = hourly.maximum((case.demand_mw + case.reserve_mw).max(), 1e-3)

    rates = units.slope + units.square[:, None] * units.width_mw
    full_load = units.cost_at_min + (rates * units.width_mw).sum(axis=1)
    rate = full_load / xp.maximum(case.max_mw, 1e-9)
    merit = xp.argsort(rate)
    size_mw = hourly.minimum(units.high_mw.mean(axis=1), peak_mw)
    supply_mw = hourly.cumsum(size_mw[merit])
    marginal = (supply_mw[None, :-1] < (least_mw + case.reserve_mw)[:, None]).sum(axis=1)
    price = hourly.where(least_mw > 0, hourly.asarray(rate[merit])[marginal], 0)
    # This keeps a scale where the marginal units are free, or only their starts cost.
    full_rate = (xp.abs(full_load) + units.start_cost[:, -1] / 8) / xp.maximum(case.max_mw, 1e-9)
    floor = 0.1 * xp.where(xp.median(full_rate) > 0, xp.median(full_rate), full_rate.mean() + 1e-6)
    shuffle = np.random.default_rng(0).permutation
    return Tables(
        units=units,
        orders=np.stack([shuffle(case.shape[0]) for _ in range(_ORDERS)]),
        least_mw=least_mw,
        curtailable_mw=details.renewable_max_mw - details.renewable_min_mw,
        reserve_mw=case.reserve_mw,
        needs_units=1.0 * ((case.reserve_mw > 0) | (least_mw > stores_of(case).power_mw.sum())),
        price=price,
        typical_price=hourly.maximum(hourly.quantile(hourly.abs(price), 0.75), floor),
        typical_mw=hourly.maximum(size_mw.mean(), 1e-3),
        peak_mw=peak_mw,
    )


def _with_stores(tables: Tables, case: "UnitCommitment") -> Tables:
    if (stores := case.storage) is None:
        return tables
    hours = case.shape[1]
    duration_h = np.minimum(stores.energy_mwh / stores.power_mw.clip(1e-9), hours / 2)
    own = stores.power_mw, stores.charge_mw, stores.efficiency, duration_h
    return tables._replace(stores=Stores(*own, *level_limits(stores, hours), None))


def _with_grid(tables: Tables, case: "UnitCommitment") -> Tables:
    if (network := case.network) is None:
        return tables
    if any(map(validate.is_traced, jax.tree.leaves((network, case._unit_columns())))):
        raise InputError(
            "on a grid only the demand and the reserve may be traced; close over the case, and "
            "use its with_demand"
        )
    grid, units, sites = FlowLimits(case), case.shape[0], len(network.renewable_bus)
    least_mw, most_mw = renewable_limits(case)
    curtailable_mw, moves = most_mw - least_mw, np.ones(len(grid.bus), bool)
    moves[units : units + sites] = free = curtailable_mw.any(axis=1)
    fixed_mw = np.zeros((len(grid.bus), case.shape[1]))
    fixed_mw[units : units + sites] = least_mw
    day = np.ones(case.shape[1])  # flows are linear in the demand, which may be traced
    idle_mw = grid.flows_mw(fixed_mw, 0 * day)
    base_mw = idle_mw + (grid.flows_mw(fixed_mw, day) - idle_mw) * case.demand_mw

    def rows(chosen: np.ndarray) -> Rows:
        parts = np.array_split(chosen, len(chosen) // _ROWS_AT_ONCE + 1)
        factors = np.vstack([grid.shift_factors(part)[:, grid.bus[moves]] for part in parts])
        return Rows(base_mw[chosen], grid.rating_mw[chosen], factors.T)

    watched, rated = rows(likely_to_bind(case)), rows(np.flatnonzero(grid.rating_mw < np.inf))
    scale = 1 / np.abs(watched.factors).max(axis=0).clip(0.01)
    watched = Rows(watched.base_mw * scale[:, None], *(part * scale for part in watched[1:]))
    of_units, of_sites, of_stores = (
        part if len(scale) else None
        for part in np.split(watched.factors, [units, units + free.sum()])
    )
    return tables._replace(
        units=tables.units._replace(factors=of_units),
        least_mw=tables.least_mw + tables.curtailable_mw,
        curtailable_mw=0 * tables.curtailable_mw,
        sites=Sites(curtailable_mw[free], of_sites) if free.any() else None,
        stores=tables.stores and tables.stores._replace(factors=of_stores),
        watched=watched if len(scale) else None,
        rated=rated if len(rated.rating_mw) else None,
    )


def tables_of(case: "UnitCommitment") -> Tables:
    """Build the tables in float64 NumPy where the case is not traced, then cast them for JAX."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        case = in_numpy(case)
        return jax.tree.map(in_jax_precision, _with_grid(_with_stores(_build(case), case), case))

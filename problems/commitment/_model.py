"""`UnitCommitment`: the public class, which checks a case and picks its search and its checker."""

import copy
import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpso import Check, InputError
from jaxpso.extend import (
    Constraints,
    Finished,
    Method,
    Model,
    Plan,
    PlannedProblem,
    Searcher,
    validate,
)
from jaxpso.problems._columns import LONGEST_H, Rows, schedule_of
from jaxpso.problems.commitment import _check, _details, _exact, _search, _validate
from jaxpso.problems.commitment._check import Dispatch, Flows, StoreDispatch
from jaxpso.problems.commitment._coupled import search as _coupled
from jaxpso.problems.commitment._coupled.flows import likely_to_bind, watch
from jaxpso.problems.commitment._network import BY_BUS, Network, checked_network, total
from jaxpso.problems.commitment._periods import in_periods
from jaxpso.problems.commitment._storage import Stores, checked_stores
from jaxpso.problems.commitment._tables import tables_of
from jaxpso.problems.grid import Grid

_MAX_UNIT_HOURS = 4_000_000  # the hybrid then needs about 2 GB a core
_CHECK_SECONDS = 6e-5  # for each unit-hour, as measured on a large case with two runs


class UnitCommitment(PlannedProblem):
    """Thermal units to schedule (Liu, Hou and Jiang, Eqs. 1-6). A position is (units, hours).

        minimise    fuel + start-up + shutdown costs, over all units and hours
        fuel        cost_fixed + cost_linear * P + cost_quadratic * P**2, for a running unit
        subject to  sum of P = demand_mw,   min_mw <= P <= max_mw,
                    running capacity >= demand_mw + reserve_mw,   minimum up and down times

    A start after h hours off costs the sum of three forms, of which a case normally gives one:
    `start_hot` if h <= `cold_after_h`, else `start_cold`;
    `start_fixed + start_cooling * (1 - exp(-h / start_tau_h))`; and the `tier_cost` of h.

    The arguments from `ramp_up_mw` on extend this to the model of PGLib-UC. A unit's reserve is
    then what more it could give within its limits, counted from its output of the hour before.

    With `period_h`, each of the `hours` is a period of that length. Times, ramps and costs keep
    their units of hours. With a `grid`, DC flows stay within the ratings of its lines. `demand_mw`
    and the renewable powers may then be given by bus, as in `{101: [80, 95], 102: [30, 35]}`.

    `max_mw` has a value for each unit and `demand_mw` one for each hour; any other column may also
    be one number for all. Columns may be traced, and are then not validated.

    Args:
        max_mw: each unit's greatest output.
        cost_linear: the cost per MWh. It may be left out if there is a cost curve.
        demand_mw: the demand of each hour.
        reserve_mw: the spinning reserve of each hour.
        min_mw: a running unit's least output.
        cost_fixed: the cost per hour of running.
        cost_quadratic: the cost per MW squared and hour.
        min_up_h: a unit runs at least this long once started; by default for one period.
        min_down_h: a unit stays off at least this long once stopped.
        initial_h: hours on (+) or off (-) before the first hour. By default off, and cold.
        start_hot: the cost of a hot start.
        start_cold: the cost of a cold start; by default `start_hot`.
        cold_after_h: a start after more hours off than this is cold.
        start_fixed: the cost of any start, in the exponential form.
        start_cooling: what a fully cooled unit adds to that.
        start_tau_h: the time constant of cooling.
        shutdown_cost: the cost of a stop.
        must_run: whether a unit has to run in every hour.
        ramp_up_mw: the most that output may rise from one running hour to the next.
        ramp_down_mw: the most that it may fall.
        startup_mw: the most output plus reserve in the hour of a start; by default `min_mw` plus
            `ramp_up_mw`.
        shutdown_mw: the most output in the hour before a stop; by default `min_mw` plus
            `ramp_down_mw`.
        shutdown_with_reserve_mw: the most output plus reserve in that hour; by default
            `shutdown_mw`, if that is given.
        initial_mw: the output in the hour before the first. Without it, or with NaN, ramps do not
            bind the first hour.
        curve_mw: for each unit a list of rising outputs, which may be empty.
        curve_cost: the cost of an hour at each of them. The curve is straight between its points
            and beyond its ends, must be convex, and adds to the other fuel costs.
        tier_after_h: for each unit a list of rising hours off, which may be empty.
        tier_cost: the cost of a start after at least that long. An earlier start costs the first.
        hourly_min_mw: (units, hours), raises `min_mw`.
        hourly_max_mw: (units, hours), lowers `max_mw`. At 0, or below the least output, the unit
            is out of service, even if it must run otherwise.
        renewable_min_mw: the renewable power that has to be taken in each hour.
        renewable_max_mw: what is available, at no cost; by default `renewable_min_mw`.
        period_h: the length of each period.
        storage: for each store's name, a mapping with `power_mw`, `energy_mwh` and, if need be,
            `efficiency` (of the round trip, applied on charging), `charge_mw`, `initial_mwh` and
            `bus`. A store holds no reserve, and ends at the level at which it began.
        grid: a `Grid` with reactances and ratings. Demand that is not given by bus is spread in
            proportion to its loads.
        bus: the name of each unit's bus on that grid.
        units: names for messages and output; by default numbers from 1.
        hours: the names of the hours; by default numbers from 1.
        name: what the case is called.
        notes: remarks on the data, which are shown beside every answer.

    Examples:
        >>> case = UnitCommitment(
        ...     max_mw=[100, 50], cost_linear=[10, 30], start_hot=[0, 25], demand_mw=[80, 120]
        ... )
        >>> round(case.check([[1, 1], [0, 1]]).cost, 2)
        2425.0
        >>> case.check([[1, 1], [0, 0]]).broken
        ('hour 2: the running units can give 100 MW, less than the demand of 120 MW',)
    """

    cost_unit = "currency units"
    # These are instance attributes only when used, so that they leave other cases' hashes alone.
    period_h: float = 1.0
    storage: Stores | None = None
    network: Network | None = None

    def __init__(
        self,
        *,
        max_mw: ArrayLike,
        cost_linear: ArrayLike | None = None,
        demand_mw: ArrayLike | Mapping[Any, ArrayLike],
        reserve_mw: ArrayLike = 0.0,
        min_mw: ArrayLike = 0.0,
        cost_fixed: ArrayLike = 0.0,
        cost_quadratic: ArrayLike = 0.0,
        min_up_h: ArrayLike | None = None,
        min_down_h: ArrayLike | None = None,
        initial_h: ArrayLike = -LONGEST_H,
        start_hot: ArrayLike = 0.0,
        start_cold: ArrayLike | None = None,
        cold_after_h: ArrayLike = 0,
        start_fixed: ArrayLike = 0.0,
        start_cooling: ArrayLike = 0.0,
        start_tau_h: ArrayLike = 1.0,
        shutdown_cost: ArrayLike = 0.0,
        must_run: ArrayLike = False,
        ramp_up_mw: ArrayLike | None = None,
        ramp_down_mw: ArrayLike | None = None,
        startup_mw: ArrayLike | None = None,
        shutdown_mw: ArrayLike | None = None,
        shutdown_with_reserve_mw: ArrayLike | None = None,
        initial_mw: ArrayLike | None = None,
        curve_mw: Sequence[ArrayLike] | ArrayLike | None = None,
        curve_cost: Sequence[ArrayLike] | ArrayLike | None = None,
        tier_after_h: Sequence[ArrayLike] | ArrayLike | None = None,
        tier_cost: Sequence[ArrayLike] | ArrayLike | None = None,
        hourly_min_mw: ArrayLike | None = None,
        hourly_max_mw: ArrayLike | None = None,
        renewable_min_mw: ArrayLike | Mapping[Any, ArrayLike] | None = None,
        renewable_max_mw: ArrayLike | Mapping[Any, ArrayLike] | None = None,
        period_h: float = 1.0,
        storage: Mapping[Any, Mapping[str, Any]] | None = None,
        grid: Grid | None = None,
        bus: Sequence[Any] | None = None,
        units: Sequence[Any] | None = None,
        hours: Sequence[Any] | None = None,
        name: str = "",
        notes: Sequence[str] = (),
    ) -> None:
        given = dict(locals())
        summed = given | {name: total(name, given[name]) for name in BY_BUS}
        if cost_linear is None and curve_cost is None:
            raise InputError("give the fuel cost as cost_linear, or as curve_mw and curve_cost")
        self.name, self.notes = str(name), tuple(notes)
        fleet = Rows("unit", units, "max_mw", max_mw)
        day = Rows("hour", hours, "demand_mw", summed["demand_mw"])
        self.units, self.hours = fleet.names, day.names
        validate.number("period_h", period_h, 1e-4)
        if period_h != 1:
            self.period_h = float(period_h)

        def durations(title: str, values: ArrayLike | None, least: float = 0) -> Any:
            read = fleet.durations if period_h == 1 else fleet.numbers
            return read(title, period_h if values is None else values, least)

        self.demand_mw = day.numbers("demand_mw", summed["demand_mw"], 0)
        self.reserve_mw = day.numbers("reserve_mw", reserve_mw, 0)
        self.min_mw = fleet.numbers("min_mw", min_mw, 0)
        self.max_mw = fleet.numbers("max_mw", max_mw, 0)
        self.cost_fixed = fleet.numbers("cost_fixed", cost_fixed)
        self.cost_linear = fleet.numbers("cost_linear", 0 if cost_linear is None else cost_linear)
        self.cost_quadratic = fleet.numbers("cost_quadratic", cost_quadratic)
        self.min_up_h = durations("min_up_h", min_up_h)
        self.min_down_h = durations("min_down_h", min_down_h)
        self.initial_h = durations("initial_h", initial_h, -np.inf)
        self.start_hot = fleet.numbers("start_hot", start_hot, 0)
        start_cold = start_hot if start_cold is None else start_cold
        self.start_cold = fleet.numbers("start_cold", start_cold, 0)
        self.cold_after_h = durations("cold_after_h", cold_after_h)
        self.start_fixed = fleet.numbers("start_fixed", start_fixed, 0)
        self.start_cooling = fleet.numbers("start_cooling", start_cooling, 0)
        self.start_tau_h = fleet.numbers("start_tau_h", start_tau_h)
        self.shutdown_cost = fleet.numbers("shutdown_cost", shutdown_cost, 0)
        self.must_run = fleet.numbers("must_run", must_run, 0) != 0
        vars(self).update(_details.columns(fleet, day, {n: summed[n] for n in _details.ARGUMENTS}))
        if storage:
            self.storage = checked_stores(storage)
        if grid is not None:
            self.network = checked_network(grid, fleet, day, given)
        if not any(map(validate.is_traced, self._unit_columns().values())):
            _validate.check_units(in_periods(self), fleet)
        self._check_hours(day)

    def _check_hours(self, day: Rows) -> None:
        if not any(map(validate.is_traced, vars(self).values())):
            _validate.check_hours(in_periods(self), day)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.units), len(self.hours)

    def with_demand(
        self, demand_mw: ArrayLike, reserve_mw: ArrayLike | None = None
    ) -> "UnitCommitment":
        """The same units under another demand, which may be traced.

        Args:
            demand_mw: the new demand of each hour.
            reserve_mw: by default the reserve keeps its share of each hour's demand. A horizon of
                another length needs it.

        Returns:
            A new problem.

        Examples:
            >>> case = UnitCommitment(max_mw=[200], cost_linear=9, demand_mw=[80, 40], reserve_mw=8)
            >>> case.with_demand([40, 60]).reserve_mw.tolist()
            [4.0, 12.0]
        """
        day = Rows("hour", None, "demand_mw", demand_mw)
        demand, same = day.numbers("demand_mw", demand_mw, 0), len(day.names) == len(self.hours)
        hourly = [name for name in _details.HOURLY if name in vars(self)]
        if self.network is not None and self.network.demand_share.shape[1] > 1:
            hourly.append("demand by bus")
        if not same and hourly:
            raise InputError(
                f"the case has {hourly[0]} for {len(self.hours)} hours, and the new demand has "
                f"{len(day.names)}"
            )
        if reserve_mw is None:
            if not same:
                raise InputError(
                    f"the case has {len(self.hours)} hours and the new demand {len(day.names)}; "
                    "give reserve_mw too"
                )
            idle = (self.demand_mw == 0).astype(self.demand_mw.dtype)  # these keep their MW
            reserve_mw = self.reserve_mw * (demand * (1 - idle) + idle) / (self.demand_mw + idle)
        changed, day.names = copy.copy(self), self.hours if same else day.names
        changed.hours, changed.notes = day.names, ()
        changed.demand_mw, changed.reserve_mw = demand, day.numbers("reserve_mw", reserve_mw, 0)
        if self.network is not None and validate.is_traced(demand):
            watch(changed, likely_to_bind(in_periods(self)))
        changed._check_hours(day)
        return changed

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """The cost and violation of one schedule, in JAX."""
        coupled = _details.has_details(case := in_periods(self))
        fitness = _coupled.Fitness(case) if coupled else _search.Fitness(tables_of(case))
        cost, violation, *_ = fitness.evaluate(jnp.asarray(x)[None])
        return cost[0], violation[0]

    def check(self, x: ArrayLike) -> Check:
        """Score a schedule in float64, with a sentence for each rule that it breaks."""
        return _check.check(*self._with_schedule(x))

    def dispatch(self, x: ArrayLike) -> Dispatch:
        """Share each hour's demand among the running units, at the least cost.

        Args:
            x: a schedule, (units, hours) of 0 and 1.

        Returns:
            Each unit's output, and each hour's costs, reserve and price, in float64.

        Examples:
            >>> case = UnitCommitment(max_mw=[100, 50], cost_linear=[10, 30], demand_mw=[120])
            >>> case.dispatch([[1], [1]]).output_mw.round(6).tolist()
            [[100.0], [20.0]]
        """
        found = _check.dispatch(*self._with_schedule(x))
        return found._replace(price=found.price / self.period_h)

    def renewables(self, x: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Say how much of the renewable power a schedule's dispatch uses.

        Args:
            x: a schedule, (units, hours) of 0 and 1.

        Returns:
            The MW used and the MW curtailed, each (hours,).

        Examples:
            >>> case = UnitCommitment(
            ...     max_mw=[100], min_mw=30, cost_linear=10, demand_mw=[80], renewable_max_mw=[60]
            ... )
            >>> [mw.tolist() for mw in case.renewables([[1]])]
            [[50.0], [10.0]]
        """
        case, on = self._with_schedule(x)
        used = np.zeros(self.shape[1])
        if _details.has_details(case):
            used = _check.dispatched(case, on).system.renewable_mw.sum(axis=0)
        return used, _details.details_of(case).renewable_max_mw - used

    def stores(self, x: ArrayLike) -> StoreDispatch:
        """Say how a schedule's dispatch charges and discharges the stores.

        Args:
            x: a schedule, (units, hours) of 0 and 1.

        Returns:
            Their powers and levels, in the order of `storage`.

        Examples:
            >>> cell = {"power_mw": 30, "energy_mwh": 50, "efficiency": 0.8, "initial_mwh": 0}
            >>> case = UnitCommitment(
            ...     max_mw=[100], cost_linear=10, demand_mw=[60, 120], storage={"cell": cell}
            ... )
            >>> [part.round(6).tolist() for part in case.stores([[1, 1]])]
            [[[25.0, 0.0]], [[0.0, 20.0]], [[20.0, 0.0]]]
        """
        if self.storage is None:
            raise InputError("the case has no storage")
        charge, discharge, level = _check.dispatched(*self._with_schedule(x)).system.stores
        return StoreDispatch(charge, discharge, level * self.period_h)

    def flows(self, x: ArrayLike) -> Flows:
        """Say what a schedule's dispatch puts on each line, and what power costs at each bus.

        Args:
            x: a schedule, (units, hours) of 0 and 1.

        Returns:
            The flows and prices by hour.

        Examples:
            >>> grid = Grid((1, 2), [(0, 1)], load_mw=[0, 1], reactance_pu=[0.1], rating_mw=[70])
            >>> case = UnitCommitment(
            ...     max_mw=[100, 50], cost_linear=[10, 30], demand_mw=[90], grid=grid, bus=[1, 2]
            ... )
            >>> [part.round(6).tolist() for part in case.flows([[1], [1]])[:3]]
            [[[70.0]], [[20.0]], [[10.0], [30.0]]]
        """
        return _check.flows(*self._with_schedule(x), self.period_h)

    def _with_schedule(self, x: ArrayLike) -> tuple["UnitCommitment", np.ndarray]:
        case = in_periods(jax.tree.map(np.asarray, self))
        return case, schedule_of(x, self.shape, "unit") == 1

    def _unit_columns(self) -> dict[str, Any]:
        others = "name notes units hours demand_mw reserve_mw storage network"
        return {k: v for k, v in vars(self).items() if k not in others.split() and k[0] != "_"}

    def plan(self, method: Method, constraints: Constraints | None, iterations: int | None) -> Plan:
        units, hours = self.shape
        if units * hours > _MAX_UNIT_HOURS:
            raise InputError(
                f"{units:,} units x {hours:,} hours is past the limit of {_MAX_UNIT_HOURS:,} for a "
                "search; split the horizon"
            )
        if _details.has_details(case := in_periods(self)):
            return _coupled.plan(case, method, constraints, iterations)
        return _search.plan(tables_of(case), method, constraints, iterations)

    def finish(self, search: Searcher, **options: Any) -> Finished:
        """Leave part of a time limit to the linear programmes that check the runs."""
        if not _details.has_details(in_periods(self)):
            return Finished(search(self))
        left = max(search.deadline - time.monotonic(), 1e-9)
        seconds = _CHECK_SECONDS * math.prod(self.shape) * (4 if self.cost_quadratic.any() else 1)
        seconds *= 1 if self.network is None else 4  # for the rounds in which lines are added
        return Finished(search(self, max(1 - seconds / left, 0.5)))

    def axis_names(self) -> Mapping[str, Sequence[Any]]:
        return {"unit": self.units, "hour": self.hours}

    def relaxation(self, position: np.ndarray | None) -> Model:
        return _exact.relaxation(in_periods(self), [] if position is None else [position])

    def lower_bound(self, position: np.ndarray, time_limit: float) -> float:
        return _exact.refined(self, position, time_limit)[0]

"""A mixed-integer model for HiGHS, whose optimum is a lower bound on the cost.

Identical units share one integer variable for each hour, which removes their symmetry. Minimum
times are the turn-on and turn-off inequalities. Every start is priced as cold, and gets a discount
if it is matched with a recent stop. Tangents bound the fuel cost from below, and `refined` adds
more until the bound is tight. With ramps and the like, every unit has variables of its own.
"""

import math
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxpso.extend import Model
from jaxpso.problems.commitment._check import dispatched
from jaxpso.problems.commitment._coupled import bound, milp
from jaxpso.problems.commitment._coupled.flows import FLOW_TOLERANCE_MW, FlowLimits, likely_to_bind
from jaxpso.problems.commitment._details import (
    TOLERANCE_MW,
    details_of,
    forced,
    has_details,
    pieces_of,
)
from jaxpso.problems.commitment._periods import in_periods
from jaxpso.problems.commitment._storage import usable_mw
from jaxpso.problems.commitment._tables import kinds

if TYPE_CHECKING:
    from jaxpso.problems.commitment._model import UnitCommitment

_TANGENTS = 6  # evenly spaced, beside those at each given schedule's prices
_MATCHES = 500_000  # variables at most; a start after a longer stop is then priced too low
_CLOSE = 1e-3  # a gap in cost that needs no further run


class _Group(NamedTuple):
    """Identical units, and the indices of their variables."""

    members: np.ndarray
    start: np.ndarray  # (hours,)
    stop: np.ndarray
    matches: list[tuple[int, np.ndarray, np.ndarray]]  # hours off, hours of the starts, variables


def _start_cost(case: "UnitCommitment", unit: int, off_h: np.ndarray) -> np.ndarray:
    """A lower bound on the cost of a start that never falls with the time off."""
    hot, cold = min(case.start_hot[unit], case.start_cold[unit]), case.start_cold[unit]
    cooling = case.start_cooling[unit] * -np.expm1(-off_h / case.start_tau_h[unit])
    cost = case.start_fixed[unit] + cooling + np.where(off_h <= case.cold_after_h[unit], hot, cold)
    if (tiers := vars(case).get("tier_cost")) is None:
        return cost
    reached = np.searchsorted(vars(case)["tier_after_h"][unit, 1:], off_h, side="right")
    return cost + np.minimum.accumulate(tiers[unit, ::-1])[::-1][reached]


def _add_switching(
    model: Model, case: "UnitCommitment", members: np.ndarray, on: np.ndarray, longest: int
) -> _Group:
    unit, count, hours = members[0], len(members), len(on)
    hour, initial = np.arange(hours), case.initial_h[unit].item()
    up, down = (max(math.ceil(least[unit]), 1) for least in (case.min_up_h, case.min_down_h))
    idle = hour + max(-initial, 0)  # the longest that a unit starting now can have been off
    coldest = _start_cost(case, unit, np.where(hour <= longest, idle, longest + 1))
    start = model.variables(hours, coldest, upper=count, integer=count > 1)
    stop = model.variables(hours, case.shutdown_cost[unit], upper=count)

    before = np.where(hour == 0, count * (initial > 0), 0)
    logic = model.require([(1, on), (-1, start), (1, stop)], before, before)
    model.add(logic[1:], on[:-1], -1)
    stays_on, stays_off = model.require([(-1, on)], upper=0), model.require([(1, on)], upper=count)
    for rows, switch, least in ((stays_on, start, up), (stays_off, stop, down)):
        for lag in range(min(least, hours)):
            model.add(rows[lag:], switch[: hours - lag])

    starts, stops = model.require([(-1, start)], upper=0), model.require([(-1, stop)], upper=0)
    matches = []
    for lag in range(down, min(longest + 1, hours)):
        saving = coldest - _start_cost(case, unit, np.array(lag))
        when = np.flatnonzero((saving > 0) & (hour >= lag))
        matched = model.variables(len(when), -saving[when], upper=count)
        model.add(starts[when], matched)
        model.add(stops[when - lag], matched)
        matches.append((lag, when, matched))
    return _Group(members, start, stop, matches)


def _schedule(case: "UnitCommitment", groups: list[_Group], solution: np.ndarray) -> np.ndarray:
    """Share each group's counts among its units."""
    schedule = np.zeros(case.shape, np.int8)
    for members, start, stop, matches in groups:
        held = case.initial_h[members].astype(np.int64)
        wanted: dict[int, list[int]] = {}  # for each hour, how long its starters have been off
        for lag, when, matched in matches:
            for hour in np.repeat(when, solution[matched].round().astype(int)):
                wanted.setdefault(hour, []).append(lag)
        for hour, (starts, stops) in enumerate(solution[[start, stop]].T.round().astype(int)):
            running, lags = held > 0, wanted.get(hour, [])
            for _ in range(starts):
                match = np.flatnonzero(~running & (held == (-lags.pop() if lags else 0)))
                running[match[0] if len(match) else np.where(running, 1, held).argmin()] = True
            running[np.argsort(-held, kind="stable")[:stops]] = False
            schedule[members, hour] = running
            held = np.where(running, np.maximum(held, 0) + 1, np.minimum(held, 0) - 1)
    return schedule


def _limits(case: "UnitCommitment") -> tuple[np.ndarray, ...]:
    """By unit and hour: whether it must run, whether it may, and its least and most output.

    No unit gives more than the demand. That keeps one of unlimited size within HiGHS's range.
    """
    held_on, held_off = forced(case)
    high = np.minimum(case.max_mw[:, None], case.demand_mw)
    fits = case.min_mw[:, None] <= high + TOLERANCE_MW
    return held_on, fits & ~held_off, np.minimum(case.min_mw[:, None], high), high


def _hourly_bound(case: "UnitCommitment") -> float:
    """The Lagrangian bound of each hour alone, with its demand priced: weak, but quick."""
    must, may, low, high = _limits(case)
    costs = case.cost_fixed, case.cost_linear, case.cost_quadratic
    fixed, linear, square = np.array(costs)[..., None]
    highest = (np.abs(linear + 2 * square * high) + np.abs(fixed) / np.maximum(high, 1e-6)).max(0)
    below, above, bound = -highest, highest, np.full(len(highest), -np.inf)
    for _ in range(24):  # any price gives a bound; bisection finds a good one
        price = (below + above) / 2
        mw = np.clip((price - linear) / np.maximum(2 * square, 1e-30), low, high)
        loss = fixed + (linear - price + square * mw) * mw
        on = must | (may & (loss < 0))
        paid = price * case.demand_mw  # less its rounding, since the losses may cancel most of it
        bound = np.maximum(bound, paid - 1e-13 * np.abs(paid) + (loss * on).sum(axis=0))
        short = (mw * on).sum(axis=0) < case.demand_mw
        below, above = np.where(short, price, below), np.where(short, above, price)
    return float(bound.sum())


def _watched(case: "UnitCommitment", schedules: Sequence[np.ndarray]) -> np.ndarray:
    """The grid's rows that a bound keeps: those likely to bind, or binding in these schedules."""
    watched, rating = likely_to_bind(case), FlowLimits(case).rating_mw
    for x in schedules if case.network else ():
        peak_mw = np.abs(dispatched(case, np.equal(x, 1)).system.flow_mw).max(axis=1)
        watched = np.union1d(watched, np.flatnonzero(peak_mw > rating - FLOW_TOLERANCE_MW))
    return watched


def _coupled_relaxation(case: "UnitCommitment", schedules: Sequence[np.ndarray]) -> Model:
    model, details, (must, barred) = Model(), details_of(case), forced(case)
    at_min = pieces_of(np, case, details).at_min[:, None]
    on = model.variables(case.shape, at_min, must, ~barred, integer=True)
    longest = max(_MATCHES // on.size, 1)
    units = [_add_switching(model, case, np.array([i]), row, longest) for i, row in enumerate(on)]
    switches = on, np.array([u.start for u in units]), np.array([u.stop for u in units])
    high = np.minimum(details.hourly_max_mw, usable_mw(case))
    touching = [*np.linspace(details.hourly_min_mw, high, _TANGENTS)]
    touching += [case.dispatch(x).output_mw for x in schedules if case.cost_quadratic.any()]
    milp.add_dispatch(model, case, switches, touching, _watched(case, schedules))
    model.answer = lambda solution: solution[on].round().astype(np.int8)
    return model


def _first_bound(case: "UnitCommitment", position: np.ndarray | None, deadline: float) -> float:
    """A bound that needs no mixed-integer model. A large case may have time for no other."""
    if not has_details(case):
        return _hourly_bound(case)
    if position is None:
        return -math.inf
    steps = int(np.clip(position.size // 50, 10, 400))
    price = case.dispatch(position).price
    return bound.lagrangian(case, price, steps, deadline, _watched(case, [position]))


def relaxation(case: "UnitCommitment", schedules: Sequence[np.ndarray]) -> Model:
    """The model, with tangents that make it exact at each of `schedules`."""
    if has_details(case):
        return _coupled_relaxation(case, schedules)
    model, hours = Model(), case.shape[1]
    kind = kinds(np, list(case._unit_columns().values()))
    must, may, lows, highs = _limits(case)
    prices = np.array([case.dispatch(x).price for x in schedules]).reshape(-1, hours)
    balance = model.rows(hours, case.demand_mw, case.demand_mw)
    needed_mw = case.demand_mw + case.reserve_mw
    reserve = model.rows(hours, needed_mw - TOLERANCE_MW)
    leaders, groups = np.unique(kind), []
    for unit in leaders:
        members = np.flatnonzero(kind == unit)
        count, low, high = len(members), lows[unit], highs[unit]
        linear, square = case.cost_linear[unit], case.cost_quadratic[unit]
        least, most = count * must[unit], count * may[unit]
        on = model.variables(hours, case.cost_fixed[unit], least, most, integer=True)
        output = model.variables(hours, linear, upper=count * high)
        model.require([(1, output), (-low, on)], lower=0)
        model.require([(1, output), (-high, on)], upper=0)
        model.add(balance, output)
        model.add(reserve, on, np.minimum(case.max_mw[unit], needed_mw))
        if square > 0:
            even = np.linspace(low, high, _TANGENTS)
            touching = np.clip((prices - linear) / (2 * square), low, high)
            hour = np.broadcast_to(np.arange(hours), (len(even) + len(touching), hours))
            pairs = np.stack([hour.ravel(), np.concatenate([even, touching]).ravel().round(6)])
            distinct, mw = np.unique(pairs, axis=1)
            when, curved = distinct.astype(int), model.variables(hours, 1.0, upper=np.inf)
            terms = (1, curved[when]), (-2 * square * mw, output[when]), (square * mw**2, on[when])
            model.require(terms, lower=0)
        longest = max(_MATCHES // (len(leaders) * hours), 1)
        groups.append(_add_switching(model, case, members, on, longest))
    model.answer = lambda solution: _schedule(case, groups, solution)
    return model


def refined(
    case: "UnitCommitment", position: np.ndarray | None, time_limit: float, *, plain: bool = False
) -> tuple[float, np.ndarray | None]:
    """A lower bound and the best schedule seen. Each run adds tangents where the last one ended.

    `plain` is as for `Model.solve`.
    """
    case, deadline = in_periods(case), time.monotonic() + time_limit
    lower, upper, best = _first_bound(case, position, deadline), math.inf, None
    schedules: list[np.ndarray] = []
    while True:
        if position is not None:
            if any(np.array_equal(position, seen) for seen in schedules):
                return lower, best
            schedules.append(position)
            if (check := case.check(position)).feasible and check.cost < upper:
                upper, best = check.cost, position
        if upper - lower <= _CLOSE or time.monotonic() >= deadline:
            return lower, best
        try:
            model = relaxation(case, schedules)
        except (TimeoutError, MemoryError):
            return lower, best
        if (left := deadline - time.monotonic()) <= 0:
            return lower, best
        outcome = model.solve(left, plain=plain)
        lower = max(lower, outcome.bound)
        if outcome.x is None:
            return lower, best
        position = model.answer(outcome.x)

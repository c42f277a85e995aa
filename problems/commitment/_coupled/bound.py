"""A Lagrangian lower bound, for cases whose linear relaxation alone takes HiGHS minutes.

Demand, reserve, line limits and the ramps between running hours are relaxed with multipliers. Each
unit's best schedule is then a dynamic programme, and the stores' best use is a linear programme.
The multipliers start from a schedule's prices, and follow the subgradients with Adam's step rule.
"""

import math
import time
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxpso.problems.commitment import _details
from jaxpso.problems.commitment._coupled.flows import FlowLimits, renewable_limits
from jaxpso.problems.commitment._storage import stores_of

if TYPE_CHECKING:
    from jaxpso.problems.commitment._model import UnitCommitment

_EDGE_H = 2  # hours after a start, and before a stop, that get output limits of their own
# These were found by trial.
_STEPS = 0.5, 0.002  # the first and the last change of a price, in typical prices
_SHARES = 0.3, 0.3, 1, 1, 1  # of that, for each field of `Prices`


class Prices(NamedTuple):
    """The Lagrange multipliers. A subgradient has the same fields."""

    power: np.ndarray  # (hours,)
    reserve: np.ndarray
    rise: np.ndarray  # (hours, units), for the step into an hour
    fall: np.ndarray
    lines: np.ndarray  # (hours, limits): each watched line forwards, and then each backwards


class _Relaxed:
    """The relaxed problem. Its full axes are hours since a start, hours to a stop, hour, unit."""

    def __init__(self, case: "UnitCommitment", watched: np.ndarray) -> None:
        from jaxpso.problems.commitment._coupled.programme import store_rows  # it loads SciPy

        self.case, self.details = case, (details := _details.details_of(case))
        self.pieces, (units, hours) = _details.pieces_of(np, case, details), case.shape
        self.held_on, held_off = (held.T for held in _details.forced(case))
        hour, edge = np.arange(hours)[:, None], np.arange(_EDGE_H + 1.0)[:, None, None]
        self.up, self.down = details.ramp_up_mw, details.ramp_down_mw
        first_spell = hour <= np.maximum(case.min_down_h, 1) - 1
        initial = np.where(first_spell, details.initial_mw, np.nan)
        self.low = np.fmax(details.hourly_min_mw.T, initial - (hour + 1) * self.down)
        top = np.fmin(details.hourly_max_mw.T, initial + (hour + 1) * self.up)
        free = np.where(np.equal(edge, _EDGE_H), np.inf, 0)
        top = np.minimum(top, details.startup_mw + edge * self.up + free)[:, None]
        self.top = np.minimum(top, np.where(edge == 0, details.shutdown_with_reserve_mw, np.inf))
        self.high = np.minimum(self.top, details.shutdown_mw + edge * self.down + free)
        self.barred = np.where(held_off | (self.high < self.low - _details.TOLERANCE_MW), np.inf, 0)
        self.high_cost = self._fuel(self.high)
        lags = np.broadcast_to(np.arange(hours + 1), (units, hours + 1))
        restart = _details.start_costs(np, case, details, lags).T
        self.restart = np.where(np.maximum(case.min_down_h, 1) > lags.T, np.inf, restart)
        idle_h = hour.T + abs(case.initial_h[:, None])
        self.first_start = _details.start_costs(np, case, details, idle_h).T
        grid = FlowLimits(case)
        factors, base_mw = grid.shift_factors(watched)[:, grid.bus], grid.base_mw(case.demand_mw)
        self.factors = np.vstack([factors, -factors])
        self.room_mw = np.hstack(
            [grid.rating_mw[watched] - s * base_mw[watched].T for s in (1, -1)]
        )
        scale = np.abs(self.factors).max(axis=1).clip(0.01)
        self.factors, self.room_mw = self.factors / scale[:, None], self.room_mw / scale
        self.store_rows = store_rows(stores_of(case), hours)

    def _fuel(self, mw: np.ndarray) -> np.ndarray:
        cost = np.zeros_like(mw) + self.pieces.at_min
        for start, width, slope in zip(*(part.T for part in self.pieces[1:]), strict=True):
            part = np.clip(mw - start, 0, width)
            cost += part * (slope + self.case.cost_quadratic * part)
        return cost

    def _hours(
        self, prices: Prices, local: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A running hour's least cost and its output, and whether it pays to hold reserve."""
        inner = np.array([0.0, 1.0])[:, None, None]  # the hour has a running neighbour
        rise, fall = inner[:, None] * prices.rise, inner[:, None] * prices.fall
        ahead = inner * np.roll(prices.rise - prices.fall, -1, axis=0)
        holding = np.maximum(prices.reserve[:, None] - rise, 0)
        price = local - holding - rise + fall + ahead
        mw, square = np.zeros_like(price) + self.case.min_mw, self.case.cost_quadratic
        for width, slope in zip(self.pieces.width_mw.T, self.pieces.slope.T, strict=True):
            mw += np.clip((price - slope) / np.maximum(2 * square, 1e-30), 0, width)
        mw, wide = np.maximum(mw, self.low), np.minimum(np.arange(_EDGE_H + 1), 1)
        mw, fuel, price = (a[wide][:, wide] for a in (mw, self._fuel(mw), price))
        fuel, mw = np.where(mw < self.high, fuel, self.high_cost), np.minimum(mw, self.high)
        holding, allowed = holding[wide], (rise * self.up + fall * self.down)[wide]
        return fuel - price * mw - holding * self.top - allowed + self.barred, mw, holding[:, 0] > 0

    def _spells(self, cost: np.ndarray, deadline: float) -> tuple[float, tuple[np.ndarray, ...]]:
        """The least cost; and by hour whether a unit is on, since when, and for how much longer.

        Row s + 1 of `running` and `idle` is the state that began in hour s; row 0 the initial one.
        """
        case, (hours, units) = self.case, self.low.shape
        running = np.full((_EDGE_H + 1, hours + 1, units), np.inf)  # by hours still to run
        idle, each = running[0].copy(), np.arange(units)
        running[:, 0], idle[0] = (np.where(s * case.initial_h > 0, 0, np.inf) for s in (1, -1))
        came_from = np.zeros((2, hours, units), int)  # for a stop, and for a start
        for t in range(hours):
            if time.monotonic() > deadline:
                raise TimeoutError
            ran_h = t + 1 - np.arange(t + 1)
            stop = np.where(ran_h[:, None] < case.min_up_h, np.inf, running[0, : t + 1])
            start = idle[: t + 1] + self.restart[ran_h]
            stop[0], start[0] = running[0, 0], idle[0] + self.first_start[t]
            came_from[:, t] = stop.argmin(axis=0), start.argmin(axis=0)
            idle[t + 1] = stop[came_from[0, t], each] + case.shutdown_cost
            idle[: t + 2, self.held_on[t]] = np.inf
            running[:-1, : t + 1] = running[1:, : t + 1]
            running[:, t + 1] = start[came_from[1, t], each]
            young = min(_EDGE_H, t + 1)
            running[:, : t + 2 - young] += cost[-1, :, t, None]
            running[:, t + 2 - young : t + 2] += cost[:young, :, t][::-1].swapaxes(0, 1)
        ends = np.concatenate([idle, running[-1]])
        (on, row), left = np.divmod(ends.argmin(axis=0), hours + 1), np.full(units, _EDGE_H)
        path = np.zeros((3, hours, units), int)
        for t in reversed(range(hours)):
            path[:, t] = on, np.where(row > 0, t + 1 - row, _EDGE_H), left
            began = row == t + 1
            row, on = np.where(began, came_from[on, t, each], row), on ^ began
            left = np.where(began, 0, left + 1)
        return float(ends.min(axis=0).sum()), tuple(path.clip(max=_EDGE_H))

    def _stores(self, local: np.ndarray) -> np.ndarray:
        """The stores' most profitable outputs at these prices."""
        from scipy import optimize

        given, levels, bounds = self.store_rows
        if not local.size:
            return local
        cost = -local.T.ravel() @ given / (np.abs(local).max() or 1)
        found = optimize.linprog(cost, None, None, levels, np.zeros(local.size), bounds)
        return (given @ found.x).reshape(local.T.shape).T

    def __call__(self, prices: Prices, deadline: float) -> tuple[float, Prices]:
        """The bound at these prices, and a subgradient."""
        case, (least_mw, most_mw) = self.case, (mw.T for mw in renewable_limits(self.case))
        local = prices.power[:, None] - prices.lines @ self.factors
        at_units, at_sites, at_stores = np.hsplit(
            local, np.cumsum([case.shape[0], len(least_mw.T)])
        )
        cost, mw, holds = self._hours(prices, at_units)
        least, (on, since, left) = self._spells(cost, deadline)
        cell = tuple(np.indices(on.shape))
        mw = mw[since, left, *cell] * on
        top = np.where(holds[since, *cell], self.top[since, left, *cell] * on, mw)
        stored, taken = self._stores(at_stores), np.where(at_sites > 0, most_mw, least_mw)
        paid = prices.power @ case.demand_mw + prices.reserve @ case.reserve_mw
        paid -= (at_sites * taken).sum() + (at_stores * stored).sum()
        paid -= (prices.lines * self.room_mw).sum()
        # Renewables whose price is 0 make up what they can.
        short = case.demand_mw - np.hstack([mw, taken, stored]).sum(axis=1)
        free = (most_mw - least_mw) * (at_sites == 0)
        taken = taken + free * np.clip(short / free.sum(axis=1).clip(1e-9), 0, 1)[:, None]
        given = np.hstack([mw, taken, stored])
        before, tied = np.roll(mw, 1, axis=0), on * (since > 0) * (cell[0] > 0)
        return least + paid - 1e-12 * abs(paid), Prices(
            case.demand_mw - given.sum(axis=1),
            case.reserve_mw - (top - mw).sum(axis=1),
            tied * (top - before - self.up),
            tied * (before - mw - self.down),
            given @ self.factors.T - self.room_mw,
        )


def lagrangian(
    case: "UnitCommitment", price: np.ndarray, steps: int, deadline: float, watched: np.ndarray
) -> float:
    """The best bound met in so many steps, or until the deadline."""
    relaxed, began = _Relaxed(case, watched), time.monotonic()
    typical = float(np.quantile(np.abs(price), 0.9)) or 1.0
    # With the schedule fixed, tight hours have extreme prices, which are a poor first guess.
    power, ramps = price.clip(-2 * typical, 2 * typical), np.zeros(case.shape[::-1])
    prices = Prices(power, 0 * power, ramps, ramps, 0 * relaxed.room_mw)
    means, squares = ([np.zeros_like(part) for part in prices] for _ in range(2))
    best = -math.inf
    for step in range(steps):
        try:
            bound, slopes = relaxed(prices, deadline)
        except TimeoutError:
            break
        best = max(best, bound)
        done = max(step / steps, (time.monotonic() - began) / max(deadline - began, 1e-9))
        size, moved = typical * _STEPS[0] * (_STEPS[1] / _STEPS[0]) ** done, []
        for old, slope, mean, square, share in zip(
            prices, slopes, means, squares, _SHARES, strict=True
        ):
            mean += 0.15 * (slope - mean)
            square += max(0.1, 1 / (step + 1)) * (slope**2 - square)
            moved.append(old + size * share * mean / np.sqrt(square + 1e-12))
        moved[0] = np.where(moved[0] * prices.power < 0, 0, moved[0])  # renewables make a kink
        prices = Prices(moved[0], *(np.maximum(new, 0) for new in moved[1:]))
    return best

"""Scoring a schedule in float64 NumPy. It shares no code or table with the search."""

from collections.abc import Iterator
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxpso import Check

if TYPE_CHECKING:
    from jaxpso.problems.commitment._model import UnitCommitment

TOLERANCE_MW = 1e-6


class Dispatch(NamedTuple):
    """A schedule's cheapest outputs and its costs. All but `output_mw` have shape (hours,).

    In an hour whose demand the running units cannot match, they stay at their nearer limit.

    Attributes:
        output_mw: (units, hours).
        fuel_cost: of all running units.
        start_cost: of the units that start in the hour.
        shutdown_cost: of those that stop.
        reserve_mw: running capacity less demand.
        price: the marginal cost per MWh.

    Examples:
        >>> from jaxpso.problems.commitment import UnitCommitment
        >>> case = UnitCommitment(max_mw=[100], cost_linear=10, demand_mw=[80, 60])
        >>> case.dispatch([[1, 1]]).fuel_cost.round(2).tolist()
        [800.0, 600.0]
    """

    output_mw: np.ndarray
    fuel_cost: np.ndarray
    start_cost: np.ndarray
    shutdown_cost: np.ndarray
    reserve_mw: np.ndarray
    price: np.ndarray

    @property
    def cost(self) -> float:
        """Of the whole schedule."""
        return float(self.fuel_cost.sum() + self.start_cost.sum() + self.shutdown_cost.sum())


def megawatts(value: float) -> str:
    return f"{value:,.6f}".rstrip("0").rstrip(".") + " MW"


def _outputs(case: "UnitCommitment", on: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Equal incremental cost, by bisection on each hour's price."""
    low, high = case.min_mw[:, None] * on, case.max_mw[:, None] * on
    linear, slope = case.cost_linear[:, None], 2 * case.cost_quadratic[:, None]

    def offered(price: np.ndarray) -> np.ndarray:
        margin = price[None] - linear
        with np.errstate(over="ignore"):
            wanted = np.divide(margin, slope, out=np.where(margin > 0, high, low), where=slope > 0)
        return np.clip(wanted, low, high)

    demand = np.clip(case.demand_mw, low.sum(axis=0), high.sum(axis=0))
    span = 1 + np.abs(linear).max() + (slope * high).max()
    below, above = np.full(len(demand), -2 * span), np.full(len(demand), 2 * span)
    for _ in range(60):
        middle = (below + above) / 2
        enough = offered(middle).sum(axis=0) >= demand
        below, above = np.where(enough, below, middle), np.where(enough, middle, above)
    # Units with a linear cost jump between the two prices, and share what is left.
    least, room = offered(below), offered(above) - offered(below)
    left, total = demand - least.sum(axis=0), room.sum(axis=0)
    output = least + room * np.divide(left, total, out=np.zeros_like(left), where=total > 0)
    cheapest = np.where(on, linear + slope * low, span).min(axis=0)
    return output, np.where(on.any(axis=0), np.maximum(above, cheapest), 0.0)


def _switches(case: "UnitCommitment", on: np.ndarray) -> Iterator[tuple[int, int, bool, int]]:
    """Each change of state: unit, hour, whether it is a start, and the hours since the last."""
    for unit, row in enumerate(on.tolist()):
        initial = int(case.initial_h[unit])
        running, held, hour = initial > 0, abs(initial), 0
        for state, block in groupby(row):
            if state != running:
                yield unit, hour, state, held
                running, held = state, 0
            length = len(list(block))
            held, hour = held + length, hour + length


def dispatch(case: "UnitCommitment", on: np.ndarray) -> Dispatch:
    output, price = _outputs(case, on)
    fuel = case.cost_fixed @ on + case.cost_linear @ output + case.cost_quadratic @ output**2
    start, shutdown = np.zeros((2, len(price)))
    for unit, hour, started, held in _switches(case, on):
        if started:
            hot = held <= case.cold_after_h[unit]
            cooled = 1 - np.exp(-held / case.start_tau_h[unit])
            start[hour] += case.start_hot[unit] if hot else case.start_cold[unit]
            start[hour] += case.start_fixed[unit] + case.start_cooling[unit] * cooled
        else:
            shutdown[hour] += case.shutdown_cost[unit]
    return Dispatch(output, fuel, start, shutdown, case.max_mw @ on - case.demand_mw, price)


def check(case: "UnitCommitment", on: np.ndarray) -> Check:
    """The violation adds up MW missing or in excess, and hours missing from minimum times."""
    broken: list[tuple[float, str]] = []
    capacity, least = case.max_mw @ on, case.min_mw @ on
    for index, hour in enumerate(case.hours):
        demand, reserve = case.demand_mw[index], case.reserve_mw[index]
        if (short := demand + reserve - capacity[index]) > TOLERANCE_MW:
            rule = (
                f"the running units can give {megawatts(capacity[index])}, less than the demand "
                f"of {megawatts(demand)}"
                if demand - capacity[index] > TOLERANCE_MW
                else f"the spinning reserve is {megawatts(max(capacity[index] - demand, 0))}, "
                f"less than the {megawatts(reserve)} required"
            )
            broken.append((short, f"hour {hour}: {rule}"))
        if (excess := least[index] - demand) > TOLERANCE_MW:
            rule = f"the running units give at least {megawatts(least[index])}"
            broken.append((excess, f"hour {hour}: {rule}, above the demand of {megawatts(demand)}"))
    for unit, index, started, held in _switches(case, on):
        minimum = int((case.min_down_h if started else case.min_up_h)[unit])
        if held < minimum:
            verb, state, kind = ("starts", "off", "down") if started else ("stops", "on", "up")
            rule = f"{verb} in hour {case.hours[index]} after {held} h {state}"
            limit = f"its minimum {kind} time is {minimum} h"
            broken.append((minimum - held, f"unit {case.units[unit]} {rule}; {limit}"))
    for unit in np.flatnonzero(case.must_run & ~on.all(axis=1)).tolist():
        idle = np.flatnonzero(~on[unit])
        rule = f"must run, but is off for {len(idle)} h, first in hour {case.hours[idle[0]]}"
        broken.append((len(idle), f"unit {case.units[unit]} {rule}"))
    violation = float(sum(amount for amount, _ in broken))
    return Check(dispatch(case, on).cost, tuple(rule for _, rule in broken), violation)

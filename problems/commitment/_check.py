"""The checker: a schedule's dispatch, cost and broken rules in float64, apart from the search."""

import hashlib
from collections.abc import Iterator
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxpso import Check, InputError
from jaxpso.problems.commitment._coupled import lp_dispatch
from jaxpso.problems.commitment._coupled.flows import FLOW_TOLERANCE_MW, FlowLimits
from jaxpso.problems.commitment._details import TOLERANCE_MW, details_of, has_details
from jaxpso.problems.commitment._periods import as_hours

if TYPE_CHECKING:
    from jaxpso.problems.commitment._model import UnitCommitment

Breach = tuple[int, float, str]  # the hour or the unit, by how much, and the rule
_REMEMBERED = 8  # a command asks for one schedule's dispatch several times
_solved: dict[bytes, lp_dispatch.Solved] = {}


class Dispatch(NamedTuple):
    """A schedule's cheapest outputs and its costs. All but `output_mw` have shape (hours,).

    In an hour whose demand the running units cannot match, they stay at their nearer limit.
    Renewables give the rest of the demand, as far as they are available.

    Attributes:
        output_mw: (units, hours), each unit's output.
        fuel_cost: the fuel cost of all running units.
        start_cost: the cost of the starts in the hour.
        shutdown_cost: the cost of the stops in the hour.
        reserve_mw: what more the running units could give; below 0 if demand is not met.
        price: what one more MWh of demand would cost with this schedule. On a grid it is the mean
            of the buses' prices, weighted by their demand.
    """

    output_mw: np.ndarray
    fuel_cost: np.ndarray
    start_cost: np.ndarray
    shutdown_cost: np.ndarray
    reserve_mw: np.ndarray
    price: np.ndarray

    @property
    def cost(self) -> float:
        """The total cost of the schedule."""
        return float(self.fuel_cost.sum() + self.start_cost.sum() + self.shutdown_cost.sum())


class Flows(NamedTuple):
    """What a schedule's dispatch does on a grid, in the order of the grid's lines and buses.

    Attributes:
        flow_mw: (lines, hours), positive from a line's first bus to its second.
        line_price: (lines, hours): what one more MW of rating would save per hour.
        bus_price: (buses, hours): what one more MWh of demand at the bus would cost.
        binding: (lines, hours): whether the flow is at the line's rating, or above it.
    """

    flow_mw: np.ndarray
    line_price: np.ndarray
    bus_price: np.ndarray
    binding: np.ndarray

    @property
    def binding_lines(self) -> np.ndarray:
        """The indices of the lines that ever bind, those with the highest prices first."""
        order = np.argsort(-self.line_price.sum(axis=1), kind="stable")
        return order[self.binding[order].any(axis=1)]


class StoreDispatch(NamedTuple):
    """What the stores do in a schedule's dispatch. Each array has shape (stores, hours).

    Attributes:
        charge_mw: the power taken from the system.
        discharge_mw: the power given to the system.
        level_mwh: the level at the end of the hour. The last is also the initial level.
    """

    charge_mw: np.ndarray
    discharge_mw: np.ndarray
    level_mwh: np.ndarray


def megawatts(value: float) -> str:
    return f"{value:,.6f}".rstrip("0").rstrip(".") + " MW"


def _outputs(case: "UnitCommitment", on: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The outputs and prices at equal incremental cost, by bisection on each hour's price."""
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


def _switches(case: "UnitCommitment", on: np.ndarray) -> Iterator[tuple[int, int, bool, float]]:
    """Each change of state: unit, hour, whether it is a start, and the hours since the last."""
    for unit, row in enumerate(on.tolist()):
        initial = case.initial_h[unit].item()
        running, held, hour = initial > 0, abs(initial), 0
        for state, block in groupby(row):
            if state != running:
                yield unit, hour, state, held
                running, held = state, 0
            length = len(list(block))
            held, hour = held + length, hour + length


def dispatched(case: "UnitCommitment", on: np.ndarray) -> lp_dispatch.Solved:
    """The linear programme's solution. It is cached, since a large case takes seconds."""
    hashed = hashlib.sha256(on.tobytes())
    for path, value in jax.tree.leaves_with_path(vars(case)):
        if isinstance(value, np.ndarray):
            hashed.update(f"{path}{value.shape}".encode() + value.tobytes())
    if (found := _solved.get(key := hashed.digest())) is None:
        details = details_of(case)
        limits = lp_dispatch.limits_of(case, details, on)
        found = _solved[key] = lp_dispatch.solved(case, details, limits)
        for old in list(_solved)[:-_REMEMBERED]:
            _solved.pop(old, None)
    return jax.tree.map(np.copy, found)


def dispatch(case: "UnitCommitment", on: np.ndarray) -> Dispatch:
    if detailed := has_details(case):
        details, (output, reserve, system) = details_of(case), dispatched(case, on)
        units = np.arange(len(on))[:, None]
        fuel = (lp_dispatch.fuel_cost(case, details, units, output) * on).sum(0)
        reserve = np.where(system.short_mw > TOLERANCE_MW, -system.short_mw, reserve)
        price = system.price
    else:
        output, price = _outputs(case, on)
        fuel = case.cost_fixed @ on + case.cost_linear @ output + case.cost_quadratic @ output**2
        reserve = case.max_mw @ on - case.demand_mw
    start, shutdown = np.zeros((2, len(price)))
    for unit, hour, started, held in _switches(case, on):
        if started:
            hot = held <= case.cold_after_h[unit]
            cooled = 1 - np.exp(-held / case.start_tau_h[unit])
            start[hour] += case.start_hot[unit] if hot else case.start_cold[unit]
            start[hour] += case.start_fixed[unit] + case.start_cooling[unit] * cooled
            if detailed:
                reached = (details.tier_after_h[unit, 1:] <= held).sum()
                start[hour] += details.tier_cost[unit, reached]
        else:
            shutdown[hour] += case.shutdown_cost[unit]
    return Dispatch(output, fuel, start, shutdown, reserve, price)


def flows(case: "UnitCommitment", on: np.ndarray, period_h: float) -> Flows:
    if (network := case.network) is None:
        raise InputError("the case has no grid")
    found, lines = dispatched(case, on).system, len(network.lines)
    flow_mw, line_price = found.flow_mw[:lines], np.abs(found.line_price[:lines])
    binding = np.abs(flow_mw) > network.rating_mw[:, None] - FLOW_TOLERANCE_MW
    return Flows(flow_mw, line_price / period_h, found.bus_price / period_h, binding)


def _hour_breaches(case: "UnitCommitment", on: np.ndarray, found: Dispatch) -> Iterator[Breach]:
    who, within = "the running units", ""
    capacity, least = case.max_mw @ on, case.min_mw @ on
    if has_details(case):
        details, least = details_of(case), case.demand_mw - dispatched(case, on).system.short_mw
        capacity = case.demand_mw + found.reserve_mw
        who += " and the renewables" * bool(details.renewable_max_mw.any())
        who += " and the stores" * bool(case.storage)
        ramps = np.min(details[:5], axis=0) < case.max_mw
        within = " within the ramp limits" * bool(ramps.any())
    for index, (demand, reserve) in enumerate(zip(case.demand_mw, case.reserve_mw, strict=True)):
        if (short := demand + reserve - capacity[index]) > TOLERANCE_MW:
            rule = (
                f"{who} can give {megawatts(capacity[index])}{within}, less than the demand "
                f"of {megawatts(demand)}"
                if demand - capacity[index] > TOLERANCE_MW
                else f"the spinning reserve is {megawatts(max(capacity[index] - demand, 0))}"
                f"{within}, less than the {megawatts(reserve)} required"
            )
            yield index, short, rule
        if (excess := least[index] - demand) > TOLERANCE_MW:
            rule = f"{who} give at least {megawatts(least[index])}{within}"
            yield index, excess, f"{rule}, above the demand of {megawatts(demand)}"


def _line_breaches(case: "UnitCommitment", on: np.ndarray) -> Iterator[Breach]:
    if (network := case.network) is None:
        return
    flow, lines = dispatched(case, on).system.flow_mw, len(network.lines)
    over = np.abs(flow) - np.pad(network.rating_mw, (0, len(flow) - lines))[:, None]
    for index, row in np.argwhere(over.T > FLOW_TOLERANCE_MW).tolist():
        mw = megawatts(abs(flow[row, index]))
        if row < lines:
            line = "-".join(str(network.buses[end]) for end in network.lines[row])
            rating = megawatts(network.rating_mw[row])
            rule = f"line {line} carries {mw}, above its rating of {rating}"
        else:
            bus = network.buses[FlowLimits(case).parts[row - lines].argmax()]
            state = "in excess" if flow[row, index] > 0 else "short"
            rule = f"the separate part of the grid with bus {bus} is {mw} {state}"
        yield index, over[row, index], rule


def _limit_breaches(case: "UnitCommitment", on: np.ndarray) -> Iterator[Breach]:
    """Breaches of a unit's own output limits, which no other unit can mend."""
    details = details_of(case)
    over = details.initial_mw - details.shutdown_mw
    for unit in np.flatnonzero(~on[:, 0] & (over > TOLERANCE_MW)).tolist():
        rule = f"stops in hour {case.hours[0]} from {megawatts(details.initial_mw[unit])}"
        limit = f"its shutdown limit is {megawatts(details.shutdown_mw[unit])}"
        yield unit, over[unit], f"{rule}; {limit}"
    gap, out = lp_dispatch.limits_of(case, details, on).gap_mw, details.out_of_service & on
    was_on = np.column_stack([case.initial_h > 0, on[:, :-1]])
    for unit, index in np.argwhere((gap > TOLERANCE_MW) | out).tolist():
        hour, missed = case.hours[index], gap[unit, index]
        least, most = details.hourly_min_mw[unit, index], details.hourly_max_mw[unit, index]
        startup, shutdown = details.startup_mw[unit], details.shutdown_mw[unit]
        if out[unit, index]:
            rule = f"runs in hour {hour}, when it is out of service"
        elif not was_on[unit, index] and startup < least:
            rule = (
                f"starts in hour {hour}; its start-up limit of {megawatts(startup)} is below its "
                f"least output of {megawatts(least)}"
            )
        elif not on[unit, index : index + 2].all() and shutdown < most:
            rule = (
                f"stops after hour {hour}, but stays {megawatts(missed)} above its shutdown "
                f"limit of {megawatts(shutdown)}"
            )
        else:
            rule = f"cannot ramp to its output limits of hour {hour}, by {megawatts(missed)}"
        yield unit, missed, rule


def unit_breaches(case: "UnitCommitment", on: np.ndarray) -> list[Breach]:
    broken: list[Breach] = []
    for unit, index, started, held in _switches(case, on):
        minimum = (case.min_down_h if started else case.min_up_h)[unit].item()
        if held < minimum - 1e-9:
            verb, state, kind = ("starts", "off", "down") if started else ("stops", "on", "up")
            rule = f"{verb} in hour {case.hours[index]} after {as_hours(case, held)} {state}"
            limit = f"its minimum {kind} time is {as_hours(case, minimum)}"
            broken.append((unit, minimum - held, f"{rule}; {limit}"))
    excused = on | details_of(case).out_of_service if has_details(case) else on
    for unit in np.flatnonzero(case.must_run & ~excused.all(axis=1)).tolist():
        idle = np.flatnonzero(~excused[unit])
        rule = f"must run, but is off for {as_hours(case, len(idle))}"
        broken.append((unit, len(idle), f"{rule}, first in hour {case.hours[idle[0]]}"))
    return [*broken, *_limit_breaches(case, on)] if has_details(case) else broken


def check(case: "UnitCommitment", on: np.ndarray) -> Check:
    """The violation adds up MW missing or in excess, and hours missing from minimum times."""
    found = dispatch(case, on)
    hourly = *_hour_breaches(case, on, found), *_line_breaches(case, on)
    broken = [
        *((by, f"hour {case.hours[t]}: {rule}") for t, by, rule in hourly),
        *((by, f"unit {case.units[i]} {rule}") for i, by, rule in unit_breaches(case, on)),
    ]
    violation = float(sum(amount for amount, _ in broken))
    return Check(found.cost, tuple(rule for _, rule in broken), violation)

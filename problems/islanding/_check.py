"""The check of a split in float64, apart from the search's code, and `Candidate`, its result."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxpso import Check
from jaxpso.problems.grid import BusName
from jaxpso.problems.grid._equipment import PG
from jaxpso.problems.islanding import _ac, _dispatch
from jaxpso.problems.islanding._ac import AcFlow
from jaxpso.problems.islanding._dispatch import Operation
from jaxpso.problems.islanding._parts import Parts, line_name, rounded, topology_faults
from jaxpso.problems.islanding._rules import Flags, Floats, Rules, named
from jaxpso.problems.islanding._units import committed, in_proportion

TOLERANCE_MW = 0.01  # so that a dispatch may be written down with a few decimals


@dataclasses.dataclass(frozen=True, eq=False)
class Candidate:
    """One split with its load shedding and dispatch, in the user's bus names.

    Attributes:
        position: (E,) 1 for each closed line of `grid.edges.pairs`.
        check: the cost, and a sentence for each broken rule.
        islands: the buses of each island. Parts without generation or load come last.
        generation_mw: what each island could generate.
        load_mw: each island's load before shedding.
        opened: the lines to open, with all of their parallel circuits.
        shed: the buses whose load is disconnected.
        dispatch: MW at each generator bus. It covers the served load, and the allowance for losses
            or, with the AC check, the losses themselves.
        served_mw: the sum of the loads that are not shed, negative ones included.
        shed_mw: the sum of the positive loads that are.
        spread: the paper's Eq. (5), how far the islands' bus counts are from their mean.
        region_load: its Eq. (6), load times priority in the isolated region's island, or None.
        disruption_mw: the power on the opened lines before the split, if that is known.
        loading: the highest flow as a share of its rating; None if the capacity check did not run.
        congestion: load times priority that is shed only to keep the ratings.
        tripped: the generators that do not run, each as its bus and its number there, from 1.
        ac: each island's AC power flow; None if that check did not run.
        operation: the shedding by bus and the dispatch by generator, as arrays.
    """

    position: np.ndarray = dataclasses.field(repr=False)
    check: Check
    islands: list[list[BusName]] = dataclasses.field(repr=False)
    generation_mw: list[float]
    load_mw: list[float]
    opened: list[tuple[BusName, BusName]]
    shed: list[BusName]
    dispatch: dict[BusName, float] = dataclasses.field(repr=False)
    served_mw: float
    shed_mw: float
    spread: float
    region_load: float | None
    disruption_mw: float | None
    loading: float | None
    congestion: float
    tripped: list[tuple[BusName, int]] = dataclasses.field(default_factory=list)
    ac: list[AcFlow] | None = dataclasses.field(default=None, repr=False)
    operation: Operation | None = dataclasses.field(default=None, repr=False)


def _output_faults(parts: Parts, output: Floats) -> Iterator[str]:
    """Yield a sentence for each bus whose generators cannot give the user's dispatch."""
    rules, units = parts.rules, parts.rules.units
    for bus in np.flatnonzero(output):
        own = units.take((units.bus == bus) & units.usable)
        if committed(own, output[bus], TOLERANCE_MW) is None:
            least, most = min(own.low, default=0), own.high.sum()
            cause = f"outside its range of {f'{least:,.2f}' if least else 0} to {most:,.2f} MW"
            if least < output[bus] < most:
                cause = "which no set of its generators can give between their limits"
            yield f"{named(rules.grid, [int(bus)])} generates {output[bus]:,.2f} MW, {cause}"


def _load_faults(parts: Parts, shed: Flags) -> Iterator[str]:
    rules = parts.rules
    loads = ~shed & (rules.load_mw > 0)
    if (unfed := np.flatnonzero(parts.dark & loads)).size:
        yield f"the load at {named(rules.grid, unfed)} has no supply, but is not shed"
    for island in np.flatnonzero(np.bincount(parts.label, loads)[: parts.live] == 0):
        members, cause = parts.label == island, ""
        units = rules.units.take(members[rules.units.bus] & rules.units.usable)
        demand = rules.demand_mw[members]
        most = units.high.sum() - demand[demand < 0].sum()
        if (least := demand[demand > 0].min()) > most:
            cause = f": its smallest draws {least:,.2f} MW, and it has only {most:,.2f} MW"
        elif (least := units.low.min()) > (most := demand[demand > 0].sum()):
            cause = f": it draws {most:,.2f} MW, and no generator runs below {least:,.2f} MW"
        yield f"island {island + 1} serves no load{cause}"


def _balance_faults(
    parts: Parts, shed: Flags, output: Floats, flows: list[AcFlow] | None
) -> Iterator[str]:
    """Report islands out of balance. With an AC flow, a dispatch may cover twice its losses."""
    rules, served = parts.rules, ~shed & ~parts.dark
    made = np.bincount(parts.label, output)
    least = most = np.bincount(parts.label, served * rules.demand_mw)
    if flows:
        least = np.bincount(parts.label, served * rules.load_mw)
        for island, flow in enumerate(flows):
            losses = flow.case.gen[:, PG].sum() - least[island] if flow.passed and flow.case else 0
            most[island] = max(most[island], least[island] + 2 * losses) if flow.passed else np.inf
            least[island] += min(2 * losses, 0)  # a shunt draws less at a low voltage
    wrong = (made < least - TOLERANCE_MW) | (made > most + TOLERANCE_MW)
    for island in np.flatnonzero(wrong).tolist():
        losses = " and losses" if rules.loss_percent and not flows else ""
        yield (
            f"island {island + 1} generates {made[island]:,.2f} MW for {least[island]:,.2f} MW of "
            f"served load{losses}"
        )


def _loading(parts: Parts, shed: Flags, output: Floats) -> tuple[float | None, list[str]]:
    """Give the highest flow as a share of its rating, and a sentence for each overload."""
    rules, grid = parts.rules, parts.rules.grid
    if rules.rating_mw is None:
        return None, []
    injection = np.where(parts.dark, 0, output - np.where(shed, 0, rules.demand_mw))
    # An island out of balance has no flow to speak of, and is reported already.
    injection *= (np.abs(np.bincount(parts.label, injection)) <= TOLERANCE_MW)[parts.label]
    closed = parts.closed[grid.edges.of_line] & ~parts.dark[grid.lines[:, 0]]
    if not closed.any():
        return 0.0, []
    lines, rating = grid.lines[closed], rules.rating_mw[closed]
    flow = np.abs(rules.dc_flow(grid.n_buses, lines, closed).flows_mw(injection))
    return rounded((flow / rating).max()), [
        f"{line_name(rules, lines[i])} carries {flow[i]:,.2f} MW, "
        f"over its rating of {rating[i]:,.2f} MW"
        for i in np.flatnonzero(~(flow <= rating + TOLERANCE_MW))
    ]


def _operation(parts: Parts, shed: Flags | None, output: Floats | None) -> Operation:
    """Complete the DC operation of the whole grid: keep what is given, and optimise the rest.

    If the given shedding has no valid dispatch, a proportional one is used to show what breaks.
    """
    rules, units = parts.rules, parts.rules.units
    chosen = parts.dark & (rules.load_mw != 0) if shed is None else shed.copy()
    on, mw = units.usable & (units.low == 0), np.zeros(len(units.bus))
    if output is not None:
        for bus in np.unique(units.bus):
            own = units.bus == bus
            running = committed(units.take(own), output[bus], TOLERANCE_MW)
            on[own] = units.usable[own] if running is None else running
            mw[own] = in_proportion(units.take(own), on[own], output[bus])
        return Operation(chosen, on, mw)
    for members in parts.members():
        own = members[units.bus]
        if shed is None:
            chosen[members], on[own], mw[own] = _dispatch.operated(rules, members, True)
        elif found := _dispatch.Island(rules, members).dispatch(shed[members]):
            _, on[own], mw[own] = found
        else:
            on[own], drawn = units.usable[own], rules.demand_mw[members & ~shed].sum()
            mw[own] = in_proportion(units.take(own), on[own], drawn)
    return Operation(chosen, on, mw)


def _congestion(parts: Parts, shed: Flags) -> float:
    rules, more = parts.rules, 0.0
    for own in parts.members():
        if shed[own].any():
            needed = _dispatch.operated(rules, own, False).shed
            more += rules.worth[own] @ (shed[own].astype(float) - needed)
    return max(rounded(more), 0.0)


def _ac_flows(parts: Parts, operation: Operation, given: bool) -> list[AcFlow]:
    """Solve each island's AC flow, and change `operation` in place to match."""
    rules, (shed, on, mw), flows = parts.rules, operation, []
    for members in parts.members():
        own = members[rules.units.bus]
        if given:
            start = Operation(shed[members], on[own], mw[own])
            found, flow = _ac.solve_island(rules, members, start, may_shed=False)
        else:
            found, flow = _ac.operated(rules, members)
        shed[members], on[own], mw[own] = found
        flows.append(flow)
    return flows


def ac_violation(shortfall_mva: float) -> float:
    """Map a shortfall below 1, so that failing only the AC check ranks above any other fault."""
    return shortfall_mva / (shortfall_mva + 100)


def assess(
    rules: Rules, closed: Flags, shed: Flags | None = None, output: Floats | None = None
) -> Candidate:
    """Check a split. The shedding and the dispatch are computed if they are not given."""
    parts, grid, units = Parts(rules, closed), rules.grid, rules.units
    given, operation = shed is not None or output is not None, _operation(parts, shed, output)
    shed, broken = operation.shed, list(topology_faults(parts))
    for_losses = rules.ac is not None and given  # the given shedding may be for losses, not ratings
    congestion = _congestion(parts, shed) if rules.rated and not for_losses else 0.0
    sound = not broken and not any(_load_faults(parts, shed))
    flows = _ac_flows(parts, operation, given) if rules.ac is not None and sound else None
    found = np.bincount(units.bus, operation.output_mw, grid.n_buses).astype(float)
    if output is not None:
        broken += _output_faults(parts, output)
    broken += _load_faults(parts, shed)
    if flows is None or output is not None:
        broken += _balance_faults(parts, shed, found if output is None else output, flows)
    if flows is None:
        output = found if output is None else output
        loading, overloads = _loading(parts, shed, output)
        broken, violation = broken + overloads, 0.0
    else:
        output, shares = found, [flow.loading for flow in flows if flow.loading is not None]
        loading = max(shares, default=0.0) if rules.rated else None
        violation = len(broken) + ac_violation(sum(flow.shortfall_mva for flow in flows))
        for island, flow in enumerate(flows, 1):
            broken += [f"island {island}, AC: {fault}" for fault in flow.broken]
    shed_worth = rules.worth[shed & ~parts.dark].sum()
    cost, tiebreak = parts.rank(shed_worth)
    by_part, starts = np.argsort(parts.label, kind="stable"), np.bincount(parts.label).cumsum()[:-1]
    generators = np.flatnonzero((rules.limit_mw > 0) | (output != 0))
    tripped, numbers = np.flatnonzero(~operation.on), units.number
    return Candidate(
        position=closed.astype(np.int8),
        check=Check(cost, tuple(broken), violation, tiebreak),
        islands=[grid.names_of(members) for members in np.split(by_part, starts)],
        generation_mw=[rounded(mw) for mw in np.bincount(parts.label, rules.limit_mw)],
        load_mw=[rounded(mw) for mw in np.bincount(parts.label, rules.load_mw)],
        opened=[(grid.buses[a], grid.buses[b]) for a, b in rules.pairs[~closed]],
        shed=grid.names_of(np.flatnonzero(shed)),
        dispatch={grid.buses[bus]: round(float(output[bus]), 9) + 0.0 for bus in generators},
        served_mw=rounded(rules.load_mw[~shed & ~parts.dark].sum()),
        shed_mw=rounded(rules.load_mw[(shed | parts.dark) & (rules.load_mw > 0)].sum()),
        spread=parts.spread,
        region_load=parts.region_load,
        disruption_mw=parts.disruption_mw,
        loading=loading,
        congestion=congestion,
        tripped=[(grid.buses[units.bus[unit]], int(numbers[unit])) for unit in tripped],
        ac=flows,
        operation=operation,
    )

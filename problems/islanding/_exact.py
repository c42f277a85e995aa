"""Islanding as a mixed-integer programme, for bounds and comparisons."""

import time
from typing import Any

import numpy as np

from jaxpso import Check
from jaxpso.extend import Model
from jaxpso.problems.grid._dcflow import connected_parts, usable_reactance
from jaxpso.problems.islanding._rules import Indices, Rules


def _step(costs: np.ndarray) -> float:
    """Find the greatest common divisor of the costs, or 0 if they are not whole watts."""
    watts = costs * 1e6
    exact = np.abs(watts - watts.round()).max() < 1e-3 and watts.max() < 2**53
    return np.gcd.reduce(watts.round().astype(np.int64)) / 1e6 if exact else 0.0


def _add_islands(model: Model, rules: Rules, opened: Indices, connected: bool) -> Indices:
    """Each live bus is in one island, with generation and load. Groups and region stay whole.

    Returns the (loads, K) variables that pick a load which each island is able to serve.
    """
    buses, islands, live = rules.grid.n_buses, rules.islands, ~rules.dead
    a, b = rules.pairs.T
    member = model.variables((buses, islands), upper=live[:, None], integer=True)
    model.add(model.rows(buses, live, live)[:, None], member)
    cut = opened[:, None]
    model.require([(1, cut), (-1, member[a]), (1, member[b])], lower=0)
    model.require([(1, cut), (1, member[a]), (-1, member[b])], lower=0)
    model.require([(1, cut), (1, member[a]), (1, member[b])], upper=2)
    if rules.least_buses:
        model.add(model.rows(islands, lower=rules.least_buses)[None], member)
    loads, supply = rules.load_mw > 0, rules.limit_mw - np.minimum(rules.load_mw, 0)
    served = model.variables((loads.sum(), islands))
    model.add(model.rows(islands, 1, 1)[None], served)
    model.require([(1, served), (-1, member[loads])], upper=0)
    spare = model.rows(islands, lower=0)[None]
    model.add(spare, member, supply[:, None])
    model.add(spare, served, -rules.demand_mw[loads, None])

    generators = np.flatnonzero(live & (rules.limit_mw > 0))
    root = model.variables((len(generators), islands), integer=True)
    model.add(model.rows(islands, 1, 1)[None], root)
    model.require([(1, root), (-1, member[generators])], upper=0)
    if connected:  # each root sends a unit of a made-up commodity to each bus of its island
        sent = model.variables(len(generators), upper=buses)
        model.add(model.require([(1, sent)], upper=0)[:, None], root, -buses)
        carried = model.variables(len(a), lower=-buses, upper=buses)
        for sign in (1, -1):
            model.require([(sign, carried), (buses, opened)], upper=buses)
        received = model.rows(buses, live, live)
        model.add(received[generators], sent)
        model.add(received[b], carried)
        model.add(received[a], carried, -1)

    # Islands are interchangeable, so each group may be given its own; else they go by their roots.
    for island, group in enumerate(np.unique(rules.group[rules.group >= 0])):
        model.require([(1, member[rules.group == group, island])], lower=1)
    ordered = model.rows(max(islands - rules.groups - 1, 0), upper=-1)[None]
    place = np.arange(len(generators))[:, None]
    model.add(ordered, root[:, rules.groups : -1], place)
    model.add(ordered, root[:, rules.groups + 1 :], -place)
    region = member[rules.region]
    model.require([(1, region[1:]), (-1, region[:-1])], 0, 0)
    for closed in rules.rejected:
        model.add(model.rows(1, upper=(~closed).sum() - 1), opened, np.where(closed, -1, 1))
    return served


def _add_power(model: Model, rules: Rules, opened: Indices, served: Indices) -> None:
    """Add whole-load shedding and flows on closed lines. With ratings, flows obey the DC laws."""
    grid, demand = rules.grid, np.where(rules.dead, 0, rules.demand_mw)
    shed = model.variables(grid.n_buses, rules.worth * ~rules.dead, upper=demand != 0, integer=True)
    model.add(model.require([(1, shed[rules.load_mw > 0])], upper=1)[:, None], served)
    units = rules.units.take(rules.units.usable)
    output, gapped = model.variables(len(units.bus), upper=units.high), units.low > 0
    on = model.variables(gapped.sum(), integer=True)
    model.require([(1, output[gapped]), (-units.low[gapped], on)], lower=0)
    model.require([(1, output[gapped]), (-units.high[gapped], on)], upper=0)
    balance = model.require([(demand, shed)], demand, demand)
    model.add(balance[units.bus], output)
    reactance = grid.reactance_pu if rules.rating_mw is not None else None
    # Only a negative reactance or a phase shifter can drive more along a line than the loads draw.
    shift = rules.shift * ~rules.dead[grid.lines[:, 0]]
    driven = 0.0 if reactance is None else np.abs(shift / usable_reactance(reactance)).sum()
    looping = reactance is not None and (usable_reactance(reactance) < 0).any()
    most = np.full(grid.n_lines, demand[demand > 0].sum() + driven)
    if rules.rating_mw is not None:
        most = np.minimum(most, rules.rating_mw)
        if looping:
            unrated = np.abs(demand).sum() + driven
            most = np.where(np.isfinite(rules.rating_mw), rules.rating_mw, unrated)
    cut, (a, b) = opened[grid.edges.of_line], grid.lines.T
    flow = model.variables(grid.n_lines, lower=-most, upper=most)
    model.add(balance[a], flow, -1)
    model.add(balance[b], flow)
    for sign in (1, -1):
        model.require([(sign, flow), (most, cut)], upper=most)
    if reactance is not None and not looping:
        reactance = usable_reactance(reactance)
        widest = np.sort(reactance * most)[-grid.n_buses :].sum() + 2 * np.abs(shift).sum()
        angle = model.variables(grid.n_buses, upper=widest)
        for sign in (1, -1):
            across: list[Any] = [(sign, angle[a]), (-sign, angle[b]), (-sign * reactance, flow)]
            model.require([*across, (-widest, cut)], upper=sign * shift)


def exact_model(rules: Rules, *, connected: bool = True) -> Model:
    """Model the cost, without tiebreak or AC flow. A negative reactance drops the voltage law."""
    if rules.objective == "disruption" and rules.flow_mw is not None:
        model, price = Model(step=_step(rules.flow_mw)), rules.flow_mw
    else:
        model = Model(rules.worth[rules.dead].sum(), _step(rules.worth))
        price = np.zeros(len(rules.pairs))
    fixed = rules.locked | rules.dead[rules.pairs[:, 0]]
    opened = model.variables(len(price), price, upper=~fixed)
    served = _add_islands(model, rules, opened, connected)
    if rules.objective == "load":
        _add_power(model, rules, opened, served)
    model.answer = lambda x: (x[opened] < 0.5).astype(np.int8)
    return model


def _unsplit_model(rules: Rules) -> Model:
    """Model the shedding that each piece of the grid needs even if it is left whole."""
    model = Model(rules.worth[rules.dead].sum(), _step(rules.worth))
    piece = connected_parts(rules.grid.n_buses, rules.pairs)
    demand = np.maximum(rules.demand_mw, 0) * ~rules.dead
    supply = rules.limit_mw - np.minimum(rules.demand_mw, 0)
    shed = model.variables(len(piece), rules.worth * ~rules.dead, integer=True)
    model.add(model.rows(piece.max() + 1, np.bincount(piece, demand - supply))[piece], shed, demand)
    return model


def lower_bound(rules: Rules, reached: Check, deadline: float) -> float:
    """Bound the cost with a quick, looser model, and then with the full one if a gap is left."""

    def solved(model: Model, share: float) -> float:
        left = deadline - time.monotonic()
        return model.solve(share * left).bound if left > 0 else 0.0

    by_load = rules.objective == "load"
    quick = _unsplit_model(rules) if by_load else exact_model(rules, connected=False)
    bound = max(0.0, solved(quick, 0.5))
    if reached.feasible and reached.cost <= bound + 1e-6:
        return bound
    try:
        return max(bound, solved(exact_model(rules), 1.0))
    except (TimeoutError, MemoryError):  # too large to build
        return bound

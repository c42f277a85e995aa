"""Validation of the user's options and grid, which `make_rules` turns into `Rules`."""

import dataclasses
import math
from collections.abc import Iterable
from importlib.util import find_spec
from typing import cast, get_args

import numpy as np

from jaxpso import InputError
from jaxpso.extend import as_option, validate
from jaxpso.problems.grid import Grid
from jaxpso.problems.grid._dcflow import DcFlow, connected_parts
from jaxpso.problems.islanding._matpower import Case, whole_case
from jaxpso.problems.islanding._rules import (
    Generation,
    Objective,
    Rules,
    Tiebreak,
    lines_between,
    named,
    powered,
)
from jaxpso.problems.islanding._units import Floats, Indices, Units, units_of

_MOST_MW = 1e9


def _limits(
    grid: Grid, generation: Generation | None, demand: Floats
) -> tuple[Generation, Floats, Units | None]:
    sources = {"scheduled": grid.generation_mw, "capacity": grid.capacity_mw}
    usable = [name for name, mw in sources.items() if mw is not None and (mw > 0).any()]
    if not usable:
        raise InputError(
            f"{grid.name}: islanding needs generation, and no bus has any "
            "(column generation_mw or capacity_mw)"
        )
    chosen = generation or usable[0]
    validate.choice("generation", chosen, get_args(Generation))
    if chosen not in usable:
        column = "generation_mw" if chosen == "scheduled" else "capacity_mw"
        raise InputError(f"{grid.name} has no {column}; use {as_option('generation', usable[0])}")
    units = units_of(grid, chosen == "scheduled", demand)
    limit = np.bincount(units.bus, units.high * units.usable, grid.n_buses).astype(float)
    single = units if grid.generators or units.low.any() else None
    return cast(Generation, chosen), limit, single


def _base_flow(grid: Grid, load_mw: Floats, limit_mw: Floats, piece: Indices) -> Floats | None:
    """Give the flows before the split: the case's own, or a DC flow with generation scaled."""
    flow = grid.flow_mw
    if flow is None and grid.reactance_pu is not None:
        scheduled = grid.generation_mw
        output = scheduled if scheduled is not None and (scheduled > 0).any() else limit_mw
        drawn, output = load_mw - np.minimum(output, 0), np.clip(output, 0, _MOST_MW)
        if grid.slack is not None:  # the slack generators cover a shortfall first
            room = np.maximum(limit_mw - output, 0) * grid.slack
            short = np.bincount(piece, drawn - output) / np.maximum(np.bincount(piece, room), 1e-9)
            output = output + room * short.clip(0, 1)[piece]
        have, need = np.bincount(piece, output)[piece], np.bincount(piece, drawn)[piece]
        injection = np.where(have > 0, output * need / np.maximum(have, 1e-300) - drawn, 0)
        flow = DcFlow(grid.n_buses, grid.lines, grid.reactance_pu).flows_mw(injection)
    if flow is None:
        return None
    return np.bincount(grid.edges.of_line, np.abs(flow)).astype(float).round(6)


def _ratings(grid: Grid, wanted: bool) -> tuple[Floats | None, str]:
    rating = grid.rating_mw
    if rating is None or not ((rating > 0) & np.isfinite(rating)).any():
        return None, "the case has no line ratings"
    if grid.reactance_pu is None:
        return None, "the case has no reactances"
    return (np.where(rating > 0, rating, np.inf), "") if wanted else (None, "switched off")


def _require_sane(grid: Grid) -> None:
    for column in ("load_mw", "generation_mw", "min_mw", "priority", "flow_mw", "reactance_pu"):
        low, high = 0 if column == "priority" else -_MOST_MW, _MOST_MW
        values = getattr(grid, column)
        if values is not None and (wrong := np.flatnonzero((values < low) | (values > high))).size:
            on_line = column in ("flow_mw", "reactance_pu")
            place = named(grid, grid.lines[wrong[0]] if on_line else wrong[:1])
            raise InputError(
                f"{grid.name}: {column} is {values[wrong[0]]:g} {'between' if on_line else 'at'} "
                f"{place}; it must be from {low:g} to {high:g}"
            )


def _without_groups() -> str:
    """Name the option that ignores groups, which differs between the loader and the class."""
    option = as_option("no_groups", True)
    return f"{option}, or groups=False for Islanding," if option == "no_groups=True" else option


def _require_whole(rules: Rules, piece: Indices) -> None:
    """Refuse groups and regions that no split can keep together, or apart."""
    grid, node = rules.grid, rules.node
    sets = {f"group {grid.group_names[g]}": rules.group == g for g in set(rules.group) - {-1}}
    for name, members in {**sets, "the region to isolate": rules.region}.items():
        if len(np.unique(piece[members])) > 1:
            raise InputError(f"{grid.name}: {name} lies in separate pieces of the grid")
        if (members & rules.dead).any():
            raise InputError(f"{grid.name}: {name} is already cut off from generation or load")
    tied = np.where(np.isin(node, node[rules.region]), -1, node)
    owner: dict[int, str] = {}
    for name, members in sets.items():
        for merged in np.unique(tied[members]):
            if owner.setdefault(merged, name) != name:
                cause = "the region to isolate" if merged < 0 else "lines that may not be opened"
                raise InputError(
                    f"{grid.name}: {owner[merged]} and {name} must be apart, but are tied together "
                    f"by {cause} ({_without_groups()} ignores the groups)"
                )


def _require_reachable(rules: Rules, pieces: int) -> None:
    """Refuse a number of islands that counting alone rules out."""
    wanted = f"{rules.grid.name} cannot be split into {rules.islands} islands"
    if rules.islands < pieces:
        raise InputError(f"{wanted}: it is already in {pieces} pieces with generation and load")
    if rules.islands < rules.groups:
        raise InputError(
            f"{wanted}: its {rules.groups} coherent groups must be apart "
            f"({_without_groups()} ignores them)"
        )
    merged = rules.node
    for members in rules.terminal_sets():
        merged[np.isin(merged, members)] = members[0]
    for what, present in (("generation", rules.limit_mw > 0), ("load", rules.load_mw > 0)):
        buses = present & ~rules.dead
        if (apart := len(np.unique(merged[buses]))) < rules.islands:
            have = f"only {buses.sum()} bus{'es have' if buses.sum() != 1 else ' has'} any"
            if apart < buses.sum():
                have = f"groups, the region and lines kept closed leave it in only {apart} place"
                have += "s" * (apart != 1)
            capacity = rules.grid.capacity_mw if what == "generation" else None
            able = () if capacity is None else np.unique(merged[(capacity > 0) & ~rules.dead])
            if len(able) >= rules.islands:
                have += f"; {as_option('generation', 'capacity')} lets idle generators run"
            raise InputError(f"{wanted}: each needs {what}, and {have}")


def _require_room(rules: Rules, sizes: Indices, percent: float) -> None:
    """Refuse a least size of island that the live pieces, of these `sizes`, cannot hold."""
    if least := rules.least_buses:
        wanted = (
            f"{rules.grid.name} cannot be split into {rules.islands} islands of at least "
            f"{least:,} buses ({as_option('min_island_percent', percent)})"
        )
        if (sizes // least).sum() < rules.islands:
            raise InputError(f"{wanted}: its {sizes.sum():,} buses in use are too few")
        if sizes.min() < least:
            raise InputError(f"{wanted}: one of its pieces has only {sizes.min():,}")


def _ac_case(rules: Rules) -> Case:
    grid, option = rules.grid, as_option("ac", True)
    case, complete = (None, False) if grid.reactance_pu is None else whole_case(grid, rules.units)
    if case is None or not complete:
        raise InputError(
            f"{grid.name} has no AC data (resistances, reactive power and voltage limits) for "
            f"{option}; give a MATPOWER, PSS/E or IEEE CDF file that states them in numbers"
        )
    if find_spec("pypower") is None:
        raise InputError(f"{option} needs PYPOWER: pip install 'jaxpso[ac]'")
    return case


def _remarks(rules: Rules, piece: Indices) -> Iterable[str]:
    grid, live = rules.grid, len(np.unique(piece[~rules.dead]))
    if piece.max() > 0:
        yield (
            f"the grid is already in {piece.max() + 1} pieces; {live} with generation and load "
            f"count{'s' * (live == 1)} towards the {rules.islands} islands"
        )
    if (dead := np.flatnonzero(rules.dead)).size:
        lost = f"{rules.load_mw[dead].sum():g} MW of load"
        yield f"cut off from generation or load, so left dead with {lost}: {named(grid, dead)}"
    if (negative := np.flatnonzero(rules.load_mw < 0)).size:
        yield f"negative loads are fixed injections, kept or tripped whole: {named(grid, negative)}"
    if rules.objective == "disruption" and rules.region.any():
        yield "the region is kept whole, but the least disruption may leave it in a large island"
    if rules.generation == "scheduled" and grid.generation_mw is not None:
        if (pumps := np.flatnonzero((grid.generation_mw < 0) & (rules.limit_mw == 0))).size:
            yield f"negative generation is taken to be switched off: {named(grid, pumps)}"
        have, need = rules.limit_mw.sum(), rules.demand_mw.sum()
        if have < need and grid.capacity_mw is not None and grid.capacity_mw.sum() > have:
            yield (
                f"scheduled generation, {have:,.1f} MW, is below the load of {need:,.1f} MW; "
                f"{as_option('generation', 'capacity')} lets generators rise to their maximum"
            )


def make_rules(
    grid: Grid,
    islands: int | None,
    *,
    isolate: Iterable[object],
    objective: Objective,
    generation: Generation | None,
    loss_percent: float,
    line_limits: bool,
    groups: bool,
    keep_closed: Iterable[tuple[object, object]],
    min_island_percent: float,
    ac: bool,
    tiebreak: Tiebreak,
) -> Rules:
    if not isinstance(grid, Grid):
        raise InputError(f"grid must be a Grid, as from read_grid, not {type(grid).__name__}")
    grid.require_powers("islanding")
    validate.choice("objective", objective, get_args(Objective))
    validate.choice("tiebreak", tiebreak, get_args(Tiebreak))
    validate.number("loss_percent", loss_percent, 0)
    if loss_percent > 100:
        raise InputError(f"loss_percent must be at most 100, not {loss_percent:g}")
    validate.number(as_option("min_island_percent"), min_island_percent, 0)
    if isinstance(isolate, str) or not isinstance(isolate, Iterable):
        raise InputError(f"isolate must be a list of buses, not {isolate!r}")
    load = grid.load_mw
    if load is None or not (load > 0).any():
        raise InputError(f"{grid.name}: islanding needs load, and no bus has any (column load_mw)")
    if not grid.n_lines:
        raise InputError(f"{grid.name}: there are no lines to open")
    _require_sane(grid)
    demand = np.where(load > 0, load * (1 + loss_percent / 100), load)
    generation, limit, units = _limits(grid, generation, demand)
    piece = connected_parts(grid.n_buses, grid.lines)
    flow = _base_flow(grid, load, limit, piece)
    region = np.isin(np.arange(grid.n_buses), grid.index_of(isolate))
    if tiebreak == "disruption" and (objective == "disruption" or region.any()):
        other = as_option("isolate") if region.any() else as_option("objective", objective)
        raise InputError(f"{other} has its own tiebreak; leave out {as_option('tiebreak')}")
    if "disruption" in (objective, tiebreak) and flow is None:
        raise InputError(
            f"{grid.name}: the disruption {'tiebreak' if objective == 'load' else 'objective'} "
            "needs the lines' flow_mw, or reactance_pu for a DC flow"
        )
    rating, unchecked = _ratings(grid, line_limits)
    locked = lines_between(grid, keep_closed)
    if grid.switchable is not None:
        locked[grid.edges.of_line[~grid.switchable]] = True
    rules = Rules(
        grid=grid,
        islands=2 if islands is None else validate.whole("islands", islands, 2),
        objective=objective,
        generation=generation,
        loss_percent=float(loss_percent),
        load_mw=load,
        demand_mw=demand,
        limit_mw=limit,
        priority=np.ones(grid.n_buses) if grid.priority is None else grid.priority,
        group=grid.group if groups and grid.group is not None else np.full(grid.n_buses, -1),
        region=region,
        locked=locked,
        dead=np.zeros(grid.n_buses, bool),
        flow_mw=flow,
        rating_mw=rating,
        unchecked=unchecked,
        rejected=np.zeros((0, len(grid.edges.pairs)), bool),
        least_buses=math.ceil(min(min_island_percent, 100) * grid.n_buses / 100 - 1e-9) or None,
        single_units=units,
        tiebreak=None if tiebreak == "spread" else tiebreak,
    )
    if ac:
        rules = dataclasses.replace(rules, ac=_ac_case(rules))
    live = powered(rules, piece)
    if not live.any():
        raise InputError(f"{grid.name}: no line joins any generation to any load")
    if islands is None:
        rules = dataclasses.replace(rules, islands=max(2, rules.groups, int(live.sum())))
    rules = dataclasses.replace(rules, dead=~live[piece])
    _require_whole(rules, piece)
    _require_reachable(rules, int(live.sum()))
    _require_room(rules, np.bincount(piece)[live], min_island_percent)
    notes = tuple(f"{grid.name}: {remark}" for remark in _remarks(rules, piece))
    return dataclasses.replace(rules, notes=notes)

"""`Rules`, the validated request for a split, as arrays by bus and line."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Literal

import numpy as np

from jaxpso import InputError
from jaxpso.problems.grid import Grid
from jaxpso.problems.grid._dcflow import DcFlow, connected_parts
from jaxpso.problems.grid._shifts import phase_shifts
from jaxpso.problems.islanding._matpower import Case
from jaxpso.problems.islanding._units import Flags, Floats, Indices, Units, one_to_a_bus

Objective = Literal["load", "disruption"]
Tiebreak = Literal["spread", "disruption"]
Generation = Literal["scheduled", "capacity"]

_IF_SET = {"digest": "if set"}  # such a field enters a stored study's hash only if it is used


@dataclasses.dataclass(frozen=True, eq=False)
class Rules:
    """What a split must meet, on N buses and E lines. Parallel circuits count as one line."""

    grid: Grid
    islands: int
    objective: Objective
    generation: Generation
    loss_percent: float
    load_mw: Floats  # (N,): negative for a fixed injection
    demand_mw: Floats  # (N,): load with its allowance for losses
    limit_mw: Floats  # (N,): the most that each bus may generate
    priority: Floats  # (N,)
    group: Indices  # (N,): an index into grid.group_names, or -1
    region: Flags  # (N,): the buses to isolate
    locked: Flags  # (E,): lines that may not be opened
    dead: Flags  # (N,): in a piece of the grid that lacks generation or load
    flow_mw: Floats | None  # (E,): magnitudes before the split
    rating_mw: Floats | None  # (L,) by circuit; None if the capacity check does not run
    unchecked: str  # the reason, if it does not run
    rejected: Flags  # (R, E): splits to avoid
    notes: tuple[str, ...] = ()
    least_buses: int | None = dataclasses.field(default=None, metadata=_IF_SET)  # in an island
    # The generators, if the grid has more than a limit for each bus.
    single_units: Units | None = dataclasses.field(default=None, metadata=_IF_SET)
    # The whole grid, if islands must pass the AC check.
    ac: Case | None = dataclasses.field(default=None, metadata=_IF_SET)
    # What ranks equal shedding, if it is not the spread.
    tiebreak: Literal["disruption"] | None = dataclasses.field(default=None, metadata=_IF_SET)

    @functools.cached_property
    def units(self) -> Units:
        return self.single_units or one_to_a_bus(self.limit_mw)

    @functools.cached_property
    def shift(self) -> Floats:
        """(L,) the phase shifters' angles, in radians times the base MVA."""
        known = phase_shifts(self.grid)
        return np.zeros(self.grid.n_lines) if known is None else known

    def dc_flow(self, buses: int, lines: Indices, circuits: Flags) -> DcFlow:
        """Make the DC flow of some `circuits`, whose ends among that many buses are `lines`."""
        assert self.grid.reactance_pu is not None
        return DcFlow(buses, lines, self.grid.reactance_pu[circuits], self.shift[circuits])

    @property
    def weighted(self) -> bool:
        """Whether any load has a priority other than 1."""
        return bool((self.priority[self.load_mw > 0] != 1).any())

    @property
    def rated(self) -> bool:
        return self.rating_mw is not None

    @property
    def pairs(self) -> Indices:
        return self.grid.edges.pairs

    @property
    def worth(self) -> Floats:
        """(N,) the cost of shedding each bus's load."""
        return self.priority * np.maximum(self.load_mw, 0)

    @property
    def node(self) -> Indices:
        """(N,) each bus's node. Buses that no split can separate share a node."""
        whole = self.region[self.pairs].all(axis=1) | self.dead[self.pairs[:, 0]]
        return connected_parts(self.grid.n_buses, self.pairs[self.locked | whole])

    def terminal_sets(self) -> list[Indices]:
        """List the sets of nodes that must stay connected: each group, and the region."""
        node = self.node
        groups = np.unique(self.group[self.group >= 0])
        terminal_sets = [np.unique(node[self.group == group]) for group in groups]
        region = np.unique(node[self.region])
        for index, members in enumerate(terminal_sets):
            if np.isin(region, members).any():
                terminal_sets[index] = np.union1d(members, region)
                return terminal_sets
        return [*terminal_sets, region] if len(region) > 1 else terminal_sets

    @property
    def groups(self) -> int:
        return len(np.unique(self.group[self.group >= 0]))


def named(grid: Grid, buses: Iterable[int], most: int = 8) -> str:
    names = [str(name) for name in grid.names_of(buses)]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return f"bus{'es' if len(names) > 1 else ''} {', '.join(names[:most])}{rest}"


def powered(rules: Rules, part: Indices) -> Flags:
    """Mark the parts of the grid that have both generation and load, as an island must."""
    return (np.bincount(part, rules.limit_mw > 0) > 0) & (np.bincount(part, rules.load_mw > 0) > 0)


def lines_between(grid: Grid, pairs: Iterable[tuple[object, object]]) -> Flags:
    """Mark the (E,) lines that join these pairs of buses."""
    chosen = np.zeros(len(grid.edges.pairs), bool)
    for pair in pairs:
        if np.asarray(pair).shape != (2,):
            raise InputError(f"a line must be given as a pair of buses, not {pair!r}")
        line = (grid.edges.pairs == np.sort(grid.index_of(pair))).all(axis=1)
        if not line.any():
            raise InputError(f"{grid.name} has no line between {pair[0]!r} and {pair[1]!r}")
        chosen |= line
    return chosen

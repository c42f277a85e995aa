"""The connected parts that a split leaves, their rank, and the check of the split's topology."""

from collections.abc import Iterator

import numpy as np

from jaxpso.problems.grid import BusName
from jaxpso.problems.grid._dcflow import connected_parts
from jaxpso.problems.islanding._rules import Flags, Indices, Rules, named, powered

_PER_LINE = 1e-10  # of tiebreak: among otherwise equal splits, fewer lines to open


class Parts:
    """The connected parts that a position leaves, those with generation and load first."""

    def __init__(self, rules: Rules, closed: Flags) -> None:
        self.rules, self.closed = rules, closed
        part = connected_parts(rules.grid.n_buses, rules.pairs[closed])
        live = powered(rules, part)
        self.label = np.argsort(np.argsort(~live, kind="stable"))[part]
        self.count, self.live = len(live), int(live.sum())
        self.dark = self.label >= self.live

    def members(self) -> list[Flags]:
        """List an (N,) mask of buses for each island."""
        return [self.label == island for island in range(self.live)]

    @property
    def spread(self) -> float:
        sizes = np.bincount(self.label)[: self.live]
        return float(np.abs(self.live * sizes - sizes.sum()).sum() / max(self.live, 1))

    @property
    def region_load(self) -> float | None:
        rules = self.rules
        with_region = np.isin(self.label, self.label[rules.region])
        return rounded(rules.worth[with_region].sum()) if rules.region.any() else None

    @property
    def disruption_mw(self) -> float | None:
        flow = self.rules.flow_mw
        return None if flow is None else rounded(flow[~self.closed].sum())

    def rank(self, shed_worth: float) -> tuple[float, float]:
        """Give the cost and the tiebreak, if the islands shed this much."""
        shed = rounded(shed_worth + self.rules.worth[self.dark].sum())
        if self.rules.objective == "disruption":
            cost, tiebreak = self.disruption_mw or 0.0, shed
        elif self.rules.tiebreak:
            cost, tiebreak = shed, self.disruption_mw or 0.0
        else:
            cost, tiebreak = shed, self.spread if self.region_load is None else self.region_load
        return cost, tiebreak + _PER_LINE * int((~self.closed).sum())


def rounded(value: float) -> float:
    """Round to the watt, so that sums of the same figures in another order are equal."""
    return round(float(value), 6) + 0.0


def line_name(rules: Rules, ends: Indices) -> str:
    return "line {}-{}".format(*rules.grid.names_of(ends))


def topology_faults(parts: Parts) -> Iterator[str]:
    rules, label, grid = parts.rules, parts.label, parts.rules.grid
    if parts.live != rules.islands:
        formed = f"{parts.live} island{'s' * (parts.live != 1)}"
        yield f"the split leaves {formed} with generation and load, not {rules.islands}"
    for part in np.unique(label[parts.dark & ~rules.dead]):
        members = np.flatnonzero(label == part)
        lack = "load" if rules.limit_mw[members].any() else "generation"
        verb = "is" if len(members) == 1 else "are"
        yield f"{named(grid, members)} {verb} cut off without {lack}"
    for island, size in enumerate(np.bincount(label)[: parts.live]):
        if size < (rules.least_buses or 0):
            has = f"{size:,} bus{'es' * int(size > 1)}"
            yield f"island {island + 1} has {has}, and each must have {rules.least_buses:,}"
    for line in np.flatnonzero(~parts.closed):
        ends = rules.pairs[line]
        if rules.locked[line]:
            yield f"{line_name(rules, ends)} may not be opened"
        elif rules.dead[ends[0]]:
            yield f"{line_name(rules, ends)} is opened in a piece of the grid that is already dead"
        elif label[ends[0]] == label[ends[1]]:
            yield f"{line_name(rules, ends)} is opened, but both of its ends stay in one island"
    owner: dict[int, BusName] = {}
    for group in np.unique(rules.group[rules.group >= 0]):
        name, homes = grid.group_names[group], np.unique(label[rules.group == group])
        if len(homes) > 1:
            yield f"group {name} is spread over {len(homes)} islands"
        for home in homes:
            if owner.setdefault(home, name) != name:
                yield f"groups {owner[home]} and {name} share island {home + 1}"
    if len(homes := np.unique(label[rules.region])) > 1:
        yield f"the region to isolate is spread over {len(homes)} islands"
    if (rules.rejected == parts.closed).all(axis=1).any():
        yield "this split is among those to avoid"

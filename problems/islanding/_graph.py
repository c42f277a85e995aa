"""The grid as the integer arrays that the compiled search runs on.

Buses that no split can separate become one node. Powers are integers, so that equal served MW tie
exactly and the tiebreak decides. A load's worth is its MW times its priority.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxpso.extend import at
from jaxpso.problems.islanding._rules import Flags, Floats, Indices, Rules

# Columns of `Graph.node_data`, which add up over an island. The last ones hold its demand of at
# least each of four levels of priority; the first of those is all of it.
BUSES, SUPPLY, GENERATORS, LOADS, PINNED, REGION, WORTH, DEMAND = range(8)
LEVELS = 4
# Columns of `Graph.line_data`, which add up over the opened lines. HASH's sum identifies a split.
FLOW, LINES, HASH = range(3)

LARGE_BUSES = 500
MOST_GROWN = 64  # nodes in an island that a relocation grows
_REJECTED_ROWS = 4096  # padded to a multiple of this, so that more of them do not recompile
# Under an infinite flow weight, a MW on an opened line counts as this much shed load; by trial.
_FLOW_PRICE = 0.1


class Prices(NamedTuple):
    """What one unit of each figure of a split adds to a cost, a tiebreak or an energy."""

    shed: Any = 0.0
    flow: Any = 0.0
    spread: Any = 0.0
    region: Any = 0.0
    lines: Any = 0.0


class Graph(NamedTuple):
    """A grid of n nodes, E lines and N buses. Every field is an argument of the program."""

    ends: Any  # (E, 2) nodes; the same one twice for a line that stays closed
    line_data: Any  # (E, 3)
    first: Any  # (n + 1,) each node's first arc
    arcs: Any  # (2E, 3) from, to and line; by node, then padding
    node_data: Any  # (n, DEMAND + LEVELS)
    steps: Any  # (LEVELS,) worth of a unit of demand, over that of the level below
    loads: Any  # (N, 3) node, demand in grains and worth; by falling priority and size
    load_count: Any
    grain: Any  # the greatest common divisor of the demands
    stray_order: Any  # (n,) loads, then generators, each by falling size, then transit nodes
    terminals: Any  # (sets, n) nodes to be kept connected: each group, and a scattered region
    group: Any  # (n,) or -1
    nearest_group: Any  # (n,)
    islands: Any
    lost: Any  # the cost of the load in dead pieces
    region_worth: Any  # of the region's own load
    cost: Prices
    tiebreak: Prices
    rejected: Any  # fingerprints, padded with the first
    rejected_count: Any
    least_buses: Any = None  # in an island
    minimums: Any = None  # (-, 3) node, minimum and supply of each generator that has a minimum
    starting_order: Any = None  # the same and fixed injections, by falling minimum
    node_flow: Any = None  # (n,) the flow on each node's lines, if islands may be relocated

    def arcs_of(self, node: Any) -> tuple[Any, Any]:
        """Give the start and the end of a node's rows in `arcs`."""
        return at(self.first, node), at(self.first, node + 1)


def _whole(values: Any) -> Any:
    return np.asarray(values).astype(np.int32)


def _per_mw(total_mw: float) -> float:
    """Choose the units per MW: the largest power of ten that leaves room in an int32."""
    return 10.0 ** min(6, math.floor(math.log10(2**29 / max(total_mw, 1e-9))))


def _levels(priority: Floats) -> Floats:
    """Pick LEVELS priorities, from the lowest to the highest. Some repeat if there are fewer."""
    distinct = np.unique(priority)
    return distinct[np.linspace(0, len(distinct) - 1, LEVELS).round().astype(int)]


def _arcs(ends: Indices, nodes: int) -> tuple[Indices, Indices]:
    line = np.flatnonzero(ends[:, 0] != ends[:, 1])
    arcs = np.column_stack([np.concatenate([ends[line], ends[line, ::-1]]), np.tile(line, 2)])
    arcs = arcs[np.argsort(arcs[:, 0], kind="stable")]
    first = np.searchsorted(arcs[:, 0], np.arange(nodes + 1))
    return first, np.pad(arcs, ((0, 2 * len(ends) - len(arcs)), (0, 0)))


def _nearest_group(ends: Indices, group: Indices) -> Indices:
    if group.max() < 0:
        return group
    graph = sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), (len(group), len(group)))
    members = np.flatnonzero(group >= 0)
    nearest = csgraph.dijkstra(
        graph, False, members, return_predecessors=True, unweighted=True, min_only=True
    )[2]
    return np.where(nearest >= 0, group[np.maximum(nearest, 0)], -1)


def _prices(
    rules: Rules, per_worth: float, per_flow: float, flow_weight: float
) -> tuple[Prices, Prices]:
    """Give the cost's and the tiebreak's prices. The number of opened lines breaks last ties."""
    line = 1 / (len(rules.pairs) + 1)
    if rules.objective == "disruption":
        return Prices(flow=1 / per_flow), Prices(shed=1 / per_worth, lines=0.01 * line)
    cost = Prices(shed=1 / per_worth, flow=(flow_weight == math.inf) * _FLOW_PRICE / per_flow)
    if rules.tiebreak:
        return cost, Prices(flow=1 / per_flow, lines=0.01 * line)
    flow = 0.0
    if flow_weight < math.inf and rules.flow_mw is not None and rules.flow_mw.any():
        flow = flow_weight / (rules.flow_mw.mean() * per_flow)
    if rules.region.any():
        flow *= rules.worth.mean()
        return cost, Prices(flow=flow, region=1 / per_worth, lines=0.01 * line)
    return cost, Prices(flow=flow, spread=1.0, lines=line / rules.islands)


def worth_units(rules: Rules) -> float:
    """Give the graph's units of worth in a MW of load of priority 1."""
    return _per_mw(rules.worth.sum())


def _minimums(rules: Rules, supply_mw: Floats, per_mw: float) -> np.ndarray | None:
    units = rules.units.take(rules.units.usable & (rules.units.low > 0))
    supply = np.minimum(units.high, supply_mw[units.bus]) * per_mw
    low = np.minimum(np.floor(units.low * per_mw + 1e-4), 2**30)
    rows = np.column_stack([rules.node[units.bus], low, supply]).astype(np.int32)
    return rows if len(rows) else None


def _fingerprints(closed: Flags, hashes: np.ndarray) -> np.ndarray:
    found = (~closed * hashes[None]).sum(axis=1, dtype=np.int32)
    return np.resize(found, (len(found) // _REJECTED_ROWS + 1) * _REJECTED_ROWS)


def build_graph(rules: Rules, flow_weight: float = 0.0) -> Graph:
    """Make the arrays. In the tiebreak, an opened line of average flow counts as `flow_weight`.

    An infinite weight puts that flow into the cost, ahead of any tiebreak.
    """
    node, live = rules.node, ~rules.dead
    nodes, ends = int(node.max()) + 1, node[rules.pairs]
    demand_mw = np.maximum(rules.demand_mw, 0) * live
    supply_mw = np.minimum(rules.limit_mw - np.minimum(rules.load_mw, 0), demand_mw.sum()) * live
    per_mw, per_worth = _per_mw(max(supply_mw.sum(), demand_mw.sum())), worth_units(rules)
    demand = np.ceil(demand_mw * per_mw - 1e-4).astype(np.int64)
    worth = np.round(rules.worth * live * per_worth)
    is_load = demand_mw > 0
    levels, grain = _levels(rules.priority[is_load]), max(1, np.gcd.reduce(demand))

    terminal_sets = rules.terminal_sets()
    terminals = np.zeros((len(terminal_sets), nodes), bool)
    group = np.full(nodes, -1)
    for index, members in enumerate(terminal_sets):
        terminals[index, members] = True
        group[members] = index if index < rules.groups else -1
    columns = [
        live,
        np.floor(supply_mw * per_mw + 1e-4),
        live & (rules.limit_mw > 0),
        is_load,
        terminals[:, node].any(axis=0),
        rules.region,
        worth,
        *(demand * (rules.priority >= level) for level in levels),
    ]
    totals = np.stack([np.bincount(node, column, nodes) for column in columns], axis=1)
    kind = np.select([totals[:, LOADS] > 0, totals[:, GENERATORS] > 0], [0, 1], 2)

    flow_mw = np.zeros(len(ends)) if rules.flow_mw is None else rules.flow_mw
    per_flow = _per_mw(flow_mw.sum())
    flow = np.round(flow_mw * per_flow)
    cost, tiebreak = _prices(rules, per_worth, per_flow, flow_weight)
    hashes = np.random.default_rng(0).integers(-(2**31), 2**31, len(ends)).astype(np.int32)
    order = np.lexsort((-demand, -rules.priority, ~is_load))
    first, arcs = _arcs(ends, nodes)

    # Least disruption favours tiny islands, whose loads often fit no generator's range. On a large
    # grid the search must see that, or such splits would fill the archive.
    minimums, starting_order = _minimums(rules, supply_mw, per_mw), None
    load = rules.load_mw * per_mw
    fixed = _whole(np.column_stack([node, -load, -load])[live & (load < 0)])
    sources = fixed if minimums is None else np.vstack([minimums, fixed])
    if len(sources) and rules.objective == "disruption" and nodes > LARGE_BUSES:
        starting_order = sources[np.argsort(-sources[:, 1], kind="stable")]
    node_flow = None
    small_islands = rules.islands > rules.groups and (rules.least_buses or 0) <= MOST_GROWN
    if small_islands and "disruption" in (rules.objective, rules.tiebreak):
        node_flow = _whole(np.bincount(arcs[: first[-1], 0], flow[arcs[: first[-1], 2]], nodes))
    per_demand = per_worth / (per_mw * (1 + rules.loss_percent / 100))
    return Graph(
        ends=_whole(ends),
        line_data=_whole(np.column_stack([flow, np.ones(len(ends)), hashes])),
        first=_whole(first),
        arcs=_whole(arcs),
        node_data=_whole(totals),
        steps=(np.diff(levels, prepend=0) * per_demand).astype(np.float32),
        loads=_whole(np.column_stack([node, demand // grain, worth])[order]),
        load_count=_whole(is_load.sum()),
        grain=_whole(grain),
        stray_order=_whole(np.lexsort((-totals[:, SUPPLY], -totals[:, DEMAND], kind))),
        terminals=terminals,
        group=_whole(group),
        nearest_group=_whole(_nearest_group(ends, group)),
        islands=_whole(rules.islands),
        lost=np.float32(rules.worth[rules.dead].sum() * (rules.objective == "load")),
        region_worth=_whole(worth[rules.region].sum()),
        cost=Prices(*map(np.float32, cost)),
        tiebreak=Prices(*map(np.float32, tiebreak)),
        rejected=_fingerprints(rules.rejected, hashes),
        rejected_count=_whole(len(rules.rejected)),
        least_buses=_whole(rules.least_buses) if rules.least_buses else None,
        minimums=minimums,
        starting_order=starting_order,
        node_flow=node_flow,
    )

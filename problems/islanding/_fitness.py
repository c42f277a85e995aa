"""The compiled fitness: find the islands that line bits leave, and score them.

Union-find labels the islands exactly, in time linear in the lines. It is the sparse form of the
elimination in `_laplacian`, whose zero pivots are the roots of the union-find trees.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpso.extend import at, int32
from jaxpso.problems.islanding import _graph as g
from jaxpso.problems.islanding._flows import Network, overload_mw
from jaxpso.problems.islanding._graph import Graph, Prices
from jaxpso.problems.islanding._memory import Memory, Table, take, total
from jaxpso.problems.islanding._shedding import Knapsack, shed_worth


class Score(NamedTuple):
    cost: Array
    tiebreak: Array
    islands: Array  # those with both generation and load
    faults: Array  # broken rules, apart from the number of islands
    dark: Array  # islands that can serve none of their loads


def real(value: ArrayLike) -> Array:
    return jnp.asarray(value).astype(jnp.float32)


def parts(memory: Memory, ends: Array, nodes: int, closed: Array) -> Table:
    """Label each node's connected part with the part's first node."""
    parent = memory.table(jnp.arange(nodes, dtype=jnp.int32))

    def join(line: Array) -> None:
        a, b = at(ends, line)
        a, b = memory.root(parent, a), memory.root(parent, jnp.where(at(closed, line), b, a))
        parent[jnp.maximum(a, b)] = jnp.minimum(a, b)

    def flatten(node: Array) -> None:
        parent[node] = parent[parent[node]]  # a parent comes before its children

    memory.each(0, len(ends), join)
    memory.each(0, nodes, flatten)
    return parent


def totals_of(memory: Memory, graph: Graph, label: Table, rows: int) -> Table:
    """Add up the columns of `Graph.node_data` by label."""
    totals = memory.zeros(rows, graph.node_data.shape[1])

    def add(node: Array) -> None:
        island = label[node]
        totals[island] = totals[island] + at(graph.node_data, node)

    memory.each(0, len(graph.node_data), add)
    return totals


def is_island(totals: Array) -> Array:
    return (totals[..., g.GENERATORS] > 0) & (totals[..., g.LOADS] > 0)


def closed_lines(graph: Graph, label: Array) -> Array:
    """Mark the (E,) lines whose ends have the same label."""
    ends = take(label, graph.ends)
    return ends[:, 0] == ends[:, 1]


def cut_of(graph: Graph, closed: Array) -> Array:
    """Add up the columns of `Graph.line_data` over the opened lines."""
    return total(jnp.where(closed[:, None], 0, graph.line_data))


def is_rejected(memory: Memory, graph: Graph, fingerprint: Array) -> Array:
    def compare(row: Array, found: Array) -> tuple[Array]:
        return (found | (at(graph.rejected, row) == fingerprint),)

    return memory.each(0, graph.rejected_count, compare, False)[0]


def scored(graph: Graph, totals: Array, cut: Array, shed: Array) -> tuple[Array, Array]:
    """Give the cost and the tiebreak of islands with these `totals`."""
    live = is_island(totals)
    islands = jnp.maximum(total(live), 1)
    buses = jnp.where(live, totals[:, g.BUSES], 0)
    apart = total(jnp.where(live, jnp.abs(islands * buses - total(buses)), 0))
    region = total(jnp.where(totals[:, g.REGION] > 0, totals[:, g.WORTH], 0))
    figures = Prices(
        shed=real(shed),
        flow=real(cut[g.FLOW]),
        spread=real(apart) / real(islands),  # Eq. (5)
        region=real(region - graph.region_worth),  # Eq. (6), less what no split can change
        lines=real(cut[g.LINES]),
    )
    cost, tiebreak = (
        sum(price * figure for price, figure in zip(prices, figures, strict=True))
        for prices in (graph.cost, graph.tiebreak)
    )
    return real(cost + graph.lost), real(tiebreak)


def terminal_faults(graph: Graph, label: Array) -> Array:
    """Count the nodes cut off from their group or region, and the groups that share an island."""
    if not len(graph.terminals):
        return jnp.int32(0)
    home = jnp.where(graph.terminals, label[None], -1).max(axis=1)
    parted = total((graph.terminals & (label[None] != home[:, None])).ravel())
    is_group = (graph.terminals & (graph.group >= 0)[None]).any(axis=1)
    shared = (home[:, None] == home[None]) & is_group[:, None] & is_group[None]
    return parted + lax.div(total(shared.ravel()) - total(is_group), jnp.int32(2))


def missing_buses(graph: Graph, totals: Array) -> Array:
    """Count the buses that the islands lack to reach the least size."""
    if graph.least_buses is None:
        return jnp.int32(0)
    return total(jnp.where(is_island(totals), graph.least_buses - totals[..., g.BUSES], 0).clip(0))


def score(graph: Graph, closed: Array, knapsack: Knapsack, network: Network | None = None) -> Score:
    """Score these closed lines. With a `network`, each MW of overload counts as shed."""
    memory, nodes = Memory(), len(graph.node_data)
    label = parts(memory, graph.ends, nodes, closed)
    totals = totals_of(memory, graph, label, nodes).values
    shed, dark, _ = shed_worth(memory, graph, label, totals, knapsack)
    if network is not None:
        shed = real(shed) + network.worth * overload_mw(memory, network, closed, label.values)
    cut, live = cut_of(graph, closed), is_island(totals)
    faults = (
        total(~live & (totals[:, g.BUSES] > 0))
        + total(~closed & closed_lines(graph, label.values))
        + terminal_faults(graph, label.values)
        + int32(is_rejected(memory, graph, cut[g.HASH]))
        + missing_buses(graph, totals)
    )
    return Score(*scored(graph, totals, cut, shed), total(live), faults, dark)


def evaluated(
    graph: Graph, network: Network | None, knapsack: Knapsack, closed: Array
) -> tuple[Array, Array, Array]:
    """Give the cost, the violation and the tiebreak."""
    found = score(graph, closed, knapsack, network)
    faults = found.faults + found.dark + jnp.abs(found.islands - graph.islands)
    return found.cost, real(faults), found.tiebreak


def reassigned(graph: Graph, closed: Array) -> Array:
    """Join stray buses to neighbouring islands (Liu et al., 3.2), and return the closed lines.

    Loads go, largest first, to the island with the most spare generation. Generators go to the one
    with the least, and transit buses to the smallest. A bus with no island beside it waits a round.
    """
    memory, nodes = Memory(), len(graph.node_data)
    label = parts(memory, graph.ends, nodes, closed)
    totals = totals_of(memory, graph, label, nodes)
    label.fill(jnp.where(is_island(totals.values)[label.values], label.values, -1))

    def place(turn: Array, placed: Array) -> tuple[Array]:
        node = at(graph.stray_order, turn)
        own = at(graph.node_data, node)

        def compare(arc: Array, best: Array, merit: Array) -> tuple[Array, Array]:
            island = label[at(graph.arcs, arc)[1]]
            row = totals[jnp.maximum(island, 0)]
            spare = row[g.SUPPLY] - row[g.DEMAND]
            offer = jnp.where(own[g.GENERATORS] > 0, -spare, -row[g.BUSES])
            offer = jnp.where(own[g.LOADS] > 0, spare, offer)
            taken = (island >= 0) & ((best < 0) | (offer > merit))
            return jnp.where(taken, island, best), jnp.where(taken, offer, merit)

        start, stop = graph.arcs_of(node)
        best, _ = memory.each(start, jnp.where(label[node] < 0, stop, start), compare, -1, 0)
        totals.put(best, totals[jnp.maximum(best, 0)] + own, when=best >= 0)
        label.put(node, best, when=best >= 0)
        return (placed + int32(best >= 0),)

    memory.loop(lambda placed: placed > 0, lambda _: memory.each(0, nodes, place, 0), 1)
    return closed_lines(graph, label.values)

"""Repair of sampled line bits into the wanted number of connected islands.

Random bits leave a grid in many small pieces. The repair joins them as Kruskal's algorithm does,
along closed lines first and then by falling velocity. The lines that stay open thus combine the
cuts of the personal and the neighbourhood best, so the swarm needs no separate merge.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.extend import at, int32, kernel_map, random
from jaxpso.problems.islanding import _graph as g
from jaxpso.problems.islanding._fitness import closed_lines, real
from jaxpso.problems.islanding._graph import Graph
from jaxpso.problems.islanding._memory import Memory, total

_FAR = np.float32(1e30)
_ROUTING_ROUNDS = 12  # over all sets, after which trees may still cross
# Kinds of line: open with a velocity below -1, just open, closed, and on a terminal set's tree.
_FIRMLY_OPEN, _OPEN, _CLOSED, _ROUTED = np.arange(4, dtype=np.int32)
# By pass of `_joined`: the least kind of line that joins any cores, and what counts as a small one,
# as a share of the even size. Found by trial.
_ANY_FROM = np.array([_ROUTED, _ROUTED, _CLOSED, _CLOSED, _CLOSED, _FIRMLY_OPEN])
_SMALL_SHARES = np.array([0, 0, 0.1, 0.3, 0.7, 0], np.float32)


def _routes(graph: Graph, length: Array, keys: Array) -> Array:
    """Choose (E,) lines that connect each terminal set, by trees that cross as little as possible.

    Each set in turn takes a tree of shortest paths. A node that several trees use costs more in
    each round, as in McMurchie and Ebeling's negotiated routing. The region may share the nodes of
    one group, and tries another group, or none, every two rounds. The costs were found by trial.
    """
    memory, (sets, nodes) = Memory(), graph.terminals.shape
    used = memory.table(graph.terminals)
    lines = memory.table(jnp.zeros((sets, len(length)), bool))
    draw = random.unit(random.words(keys, (nodes + 2,)))
    first_set = (draw[-1] * sets).astype(jnp.int32)
    first_host = (draw[-1] * sets % 1 * sets).astype(jnp.int32)
    is_group = (graph.terminals & (graph.group >= 0)[None]).any(axis=1)

    def route(turn: Array, _: Array, history_cost: Array) -> tuple[Array, ...]:
        current = lax.rem(turn + first_set, jnp.int32(sets))
        host = lax.rem(first_host + lax.div(turn, jnp.int32(2 * sets)), jnp.int32(sets))
        island = jnp.where(is_group, jnp.arange(sets, dtype=jnp.int32), host)
        members, own = at(graph.terminals, current), at(island, current)
        others = total(used.values & (island != own)[:, None])
        foreign = (graph.nearest_group >= 0) & (graph.nearest_group != own)
        node_cost = history_cost + real(others) * real(4 + turn) + real(foreign) * 4 * draw[-2]
        node_cost += 1e4 * real((graph.group >= 0) & (graph.group != own))
        source = lax.argmax(jnp.where(members, draw[:nodes], -1), 0, jnp.int32)
        is_source = jnp.arange(nodes, dtype=jnp.int32) == source
        distance = memory.table(jnp.where(is_source, np.float32(0), _FAR))
        reached_by, waiting = memory.zeros(nodes), memory.table(is_source)
        queue = memory.table(jnp.full(nodes, source))

        def visit(head: Array, tail: Array) -> tuple[Array, ...]:
            node = queue[lax.rem(head, jnp.int32(nodes))]
            here = distance[node]
            waiting[node] = False

            def relax(arc: Array, tail: Array) -> tuple[Array]:
                _, other, line = at(graph.arcs, arc)
                there = here + at(length, line) + at(node_cost, other)
                shorter = there < distance[other]
                joins = shorter & ~waiting[other]
                distance.put(other, there, when=shorter)
                reached_by.put(other, arc, when=shorter)
                waiting.put(other, True, when=joins)
                queue.put(lax.rem(tail, jnp.int32(nodes)), other, when=joins)
                return (tail + int32(joins),)

            return head + 1, *memory.each(*graph.arcs_of(node), relax, tail)

        memory.loop(lambda head, tail: head < tail, visit, 0, 1)
        on_tree, taken = memory.table(is_source), memory.table(jnp.zeros(len(length), bool))

        def step_back(node: Array, _: Array) -> tuple[Array, Array]:
            before, _, line = at(graph.arcs, reached_by[node])
            on_tree[node], taken[line] = True, True
            return before, on_tree[before]

        def connect(node: Array) -> None:
            done = on_tree[node] | ~at(members, node)
            memory.loop(lambda _, done: ~done, step_back, node, done)

        memory.each(0, nodes, connect)
        used[current], lines[current] = on_tree.values, taken.values
        last = jnp.where(used.values, island[:, None], -1).max(axis=0)
        crossed = (used.values & (island[:, None] != last[None])).any(axis=0)
        return turn + 1, crossed.any(), history_cost + 2 * real(crossed)

    memory.loop(
        lambda turn, crossed, _: (turn < sets) | (crossed & (turn < _ROUTING_ROUNDS * sets)),
        route,
        *(0, True, jnp.zeros(nodes, jnp.float32)),
    )
    return lines.values.any(axis=0)


def _joined(graph: Graph, order: Array, kind: Array, even: Array) -> Array:
    """Join the parts in a few passes over the lines in `order`, and return the (E,) closed lines.

    A core is a part with a generator or a group. First, every other part joins a core. While there
    are too many cores, they join in this order: those without load, those with a closed line
    between them, those far below the `even` size (unless the line is firmly open), and then any.
    Two groups never join.
    """
    memory, nodes = Memory(), len(graph.node_data)
    is_core = (graph.node_data[:, g.GENERATORS] > 0) | (graph.group >= 0)
    parent = memory.table(jnp.arange(nodes, dtype=jnp.int32))
    columns = int32(is_core), graph.node_data[:, g.LOADS], graph.group, graph.node_data[:, g.BUSES]
    traits = memory.table(jnp.stack(columns, axis=1))
    is_size = np.arange(len(columns)) == 3

    def sweep(stage: Array, cores: Array) -> tuple[Array]:
        small, any_from = at(_SMALL_SHARES, stage) * even, at(_ANY_FROM, stage)

        def join(turn: Array, cores: Array) -> tuple[Array]:
            line = at(order, turn)
            a, b = at(graph.ends, line)
            a, b = memory.root(parent, a), memory.root(parent, b)
            ours, theirs = traits[a], traits[b]
            core, loads, group, buses = jnp.minimum(ours, theirs)
            due = (at(kind, line) >= any_from) | ((stage > 0) & (loads == 0))
            due |= (at(kind, line) > _FIRMLY_OPEN) & (real(buses) < small)
            allowed = (core == 0) | (due & (cores > graph.islands))
            joins = (a != b) & jnp.where(group >= 0, (ours[2] == theirs[2]) & due, allowed)
            parent.put(a, b, when=joins)
            traits.put(b, jnp.where(is_size, ours + theirs, jnp.maximum(ours, theirs)), when=joins)
            return (cores - int32(joins) * core,)

        return memory.each(0, len(order), join, cores)

    def flatten(node: Array) -> None:
        parent[node] = memory.root(parent, node)

    memory.each(0, len(_ANY_FROM), sweep, total(is_core))
    memory.each(0, nodes, flatten)
    return closed_lines(graph, parent.values)


def repaired(graph: Graph, keys: Array, closed: Array, velocity: Array) -> Array:
    """Turn each particle's bits into a nearby split. The arrays are (particles, E)."""
    noise = random.unit(random.words(keys, closed.shape))
    own_keys = random.words(keys[::-1], (len(closed), 2))
    kind = jnp.where(closed, _CLOSED, jnp.where(velocity < -1, _FIRMLY_OPEN, _OPEN))
    if len(graph.terminals):
        length = 1 + noise + jnp.where(closed, 0, 1 + 20 * jnp.clip(-velocity, 0, 8))
        kind = jnp.where(kernel_map(partial(_routes, graph), length, own_keys), _ROUTED, kind)
    rank = 4 * real(kind) + jnp.tanh(velocity / 8) + noise / 8
    order = lax.sort((-rank, lax.broadcasted_iota(jnp.int32, rank.shape, 1)), num_keys=1)[1]
    # If the spread is not the tiebreak, the particles try islands of all sizes.
    evenness = jnp.where(graph.tiebreak.spread > 0, 1, random.unit(own_keys[:, 0]) ** 2)
    even = evenness * real(total(graph.node_data[:, g.BUSES])) / real(graph.islands)
    return kernel_map(partial(_joined, graph), order, kind, even)

"""The hybrid's local search: simulated annealing on the boundaries of the islands.

A move takes a bus across an opened line, together with the buses that would be cut off without it,
so islands stay connected. The energy lets loads be shed in part, which is quick and gives a lower
bound. A split whose bound beats the best so far is scored again with whole loads.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.extend import at, geometric, int32, random
from jaxpso.problems.islanding import _fitness as fitness
from jaxpso.problems.islanding import _graph as g
from jaxpso.problems.islanding._fitness import real
from jaxpso.problems.islanding._graph import Graph, Prices
from jaxpso.problems.islanding._memory import Memory, total
from jaxpso.problems.islanding._shedding import Knapsack, shed_worth

_MOST_VISITED = 200  # a move whose effect is still unclear after this many nodes is given up
_TICKS_A_MOVE, _TICKS_A_NODE = 8, 3  # rough costs, in the units of `Annealing.ticks`
_GOLDEN = np.uint32(0x9E3779B9)


class Annealing(NamedTuple):
    """The cooling schedule. Each call draws its prices and first temperature log-uniformly."""

    low: Prices
    high: Prices
    first: Any  # (2,) the range of the first temperature
    last: Any  # the last temperature
    least_shed_weight: Any  # the price of shedding starts at no less than this share, and rises
    ticks: Any  # the length of a call; a tick is about the work of visiting one line


def _bound(graph: Graph, totals: Array) -> Array:
    """For each row of `totals`, give the worth shed if loads could be shed in part."""
    supply = totals[..., g.SUPPLY]
    supply = supply - lax.rem(supply, graph.grain)
    levels = range(g.LEVELS)
    short = (jnp.maximum(totals[..., g.DEMAND + level] - supply, 0) for level in levels)
    return jnp.asarray(sum(graph.steps[level] * real(mw) for level, mw in enumerate(short)))


def _deficit(graph: Graph, totals: Array) -> Array:
    """Measure how far an island is from having generation, load and enough buses."""
    missing = int32(totals[g.GENERATORS] == 0) + int32(totals[g.LOADS] == 0)
    if graph.least_buses is None:
        return missing
    return missing * graph.least_buses + jnp.maximum(graph.least_buses - totals[g.BUSES], 0)


class _Chain:
    """The state of one annealing chain: each node's island, the islands' totals, and a queue."""

    def __init__(self, graph: Graph, closed: Array, rows: int) -> None:
        self.graph, self.memory = graph, Memory()
        memory, nodes = self.memory, len(graph.node_data)
        self.label = fitness.parts(memory, graph.ends, nodes, closed)

        def renumber(node: Array, found: Array) -> tuple[Array]:
            root, live = self.label[node], at(graph.node_data, node)[g.BUSES] > 0
            own = jnp.where(live, jnp.minimum(found, rows), rows)
            self.label[node] = jnp.where(root == node, own, self.label[root])
            return (found + int32((root == node) & live),)

        (found,) = memory.each(0, nodes, renumber, 0)
        faults = fitness.terminal_faults(graph, self.label.values)
        self.valid = (found == graph.islands) & (faults == 0)
        self.totals = fitness.totals_of(memory, graph, self.label, rows + 1)
        self.seen, self.parent, self.frontier, self.queue = (memory.zeros(nodes) for _ in range(4))

    def gather(self, bus: Array, home: Array, stamp: Array) -> tuple[Array, Array]:
        """Queue `bus` and the nodes that need it to stay connected. Return the count and the work.

        Breadth-first searches start at its neighbours and merge as they meet, until only one still
        grows. The nodes of those that ended must move with `bus`. A count of 0 means it gave up.
        """
        memory, arcs, label = self.memory, self.graph.arcs, self.label
        seen, parent, frontier, queue = self.seen, self.parent, self.frontier, self.queue
        queue[0] = bus

        def enter(node: Array, search: Array, tail: Array, new: Array) -> Array:
            seen.put(node, stamp, when=new)
            parent.put(node, search, when=new)
            queue.put(tail, node, when=new)
            return tail + int32(new)

        def seed(arc: Array, tail: Array) -> tuple[Array]:
            node = at(arcs, arc)[1]
            new = (label[node] == home) & (seen[node] != stamp)
            frontier[node] = 1
            return (enter(node, node, tail, new),)

        def spread(head: Array, tail: Array, growing: Array, ended: Array) -> tuple[Array, ...]:
            node = queue[head]
            search = memory.root(parent, node)

            def look(arc: Array, tail: Array, growing: Array, left: Array) -> tuple[Array, ...]:
                other = at(arcs, arc)[1]
                inside = (label[other] == home) & (other != bus)
                new = inside & (seen[other] != stamp)
                met = memory.root(parent, jnp.where(inside & ~new, other, search))
                unite = met != search
                left += int32(new) + int32(unite) * frontier[met]
                parent[met] = search
                return enter(other, search, tail, new), growing - int32(unite), left

            state = tail, growing, frontier[search] - 1
            tail, growing, left = memory.each(*self.graph.arcs_of(node), look, *state)
            ends = (left == 0) & (growing > 1)
            frontier[search] = jnp.where(ends, 0, jnp.maximum(left, 1))
            return head + 1, tail, growing - int32(ends), ended | ends

        def keep(index: Array, size: Array) -> tuple[Array]:
            node = queue[index]
            hangs = frontier[memory.root(parent, node)] == 0
            queue.put(size, node, when=hangs)
            return (size + int32(hangs),)

        (tail,) = memory.each(*self.graph.arcs_of(bus), seed, 1)
        head, tail, growing, ended = memory.loop(
            lambda head, _, growing, __: (growing > 1) & (head < _MOST_VISITED),
            spread,
            *(1, tail, tail - 1, False),
        )
        (size,) = memory.each(1, int32(ended) * tail, keep, 1)
        return int32(growing <= 1) * size, _TICKS_A_NODE * head

    def effect(self, bus: Array, home: Array, away: Array, size: Array) -> tuple[Array, Array]:
        """Sum the queued nodes, and find how the cut changes if they move to island `away`."""
        graph, memory = self.graph, self.memory

        def add(index: Array, totals: Array, cut: Array) -> tuple[Array, ...]:
            node = self.queue[index]

            def cross(arc: Array, cut: Array) -> tuple[Array]:
                _, other, line = at(graph.arcs, arc)
                there = self.label[other]
                # `bus` opens all its lines in `home`. A neighbour that moves too undoes that.
                at_home = int32(node == bus) - int32(other == bus)
                sign = jnp.where(there == home, at_home, -int32(there == away))
                return (cut + sign * at(graph.line_data, line),)

            (cut,) = memory.each(*graph.arcs_of(node), cross, cut)
            return totals + at(graph.node_data, node), cut

        nothing = jnp.zeros(graph.node_data.shape[1], jnp.int32), jnp.zeros(3, jnp.int32)
        return memory.each(0, size, add, *nothing)


def improved(
    graph: Graph,
    annealing: Annealing,
    most_islands: int,
    knapsack: Knapsack,
    closed: Array,
    keys: Array,
    known: Array,
) -> Array:
    """Anneal from `closed`, and return the best split that is neither rejected nor `known`."""
    chain = _Chain(graph, closed, most_islands)
    memory, label, totals = chain.memory, chain.label, chain.totals
    best = memory.table(label.values)
    draws = random.unit(random.words(keys[::-1], (len(annealing.low) + 2,)))
    price = Prices(*map(geometric, annealing.low, annealing.high, draws))
    first = geometric(annealing.first[0], annealing.first[1], draws[-1])
    log_shed_weight = jnp.log(annealing.least_shed_weight) * draws[-2]
    ticks = int32(chain.valid) * annealing.ticks
    cooling = jnp.log(jnp.minimum(annealing.last / first, 1)) / real(annealing.ticks)
    even = real(total(graph.node_data[:, g.BUSES])) / real(graph.islands)
    arc_count = real(graph.first[-1])

    def uniform(clock: Array) -> Array:
        return random.unit(random.mix(clock.astype(jnp.uint32) * _GOLDEN + keys[0], keys[1]))

    def energy(row: Array, shed_weight: Array) -> Array:
        return (
            shed_weight * price.shed * _bound(graph, row)
            + price.spread * jnp.abs(real(row[g.BUSES]) - even)
            + price.region * real(jnp.where(row[g.REGION] > 0, row[g.WORTH], 0))
        )

    def is_promising(cut: Array, incumbent: Array) -> Array:
        """Whether the split is valid, and its bound beats the best cost and tiebreak so far."""
        rows = totals.values[:most_islands]
        cost, tiebreak = fitness.scored(graph, rows, cut, _bound(graph, rows).sum())
        level = (cost <= incumbent[0] * (1 + 1e-6)) & (tiebreak < incumbent[1])
        whole = total(fitness.is_island(rows)) == graph.islands
        whole &= fitness.missing_buses(graph, rows) == 0
        return whole & ((cost < incumbent[0] * (1 - 1e-6)) | level)

    def draw_arc(clock: Array, *_: Array) -> tuple[Array, ...]:
        bus, other, _ = at(graph.arcs, (uniform(clock) * arc_count).astype(jnp.int32))
        return clock + 1, bus, label[bus], label[other]

    def move(clock: Array, promising: Array, cut: Array, incumbent: Array) -> tuple[Array, ...]:
        clock, bus, home, away = memory.loop(
            lambda clock, _, home, away: (home == away) & (clock < ticks), draw_arc, clock, 0, 0, 0
        )
        size, work = chain.gather(bus, home, clock)
        moved, change = chain.effect(bus, home, away, size)
        giver, taker = totals[home], totals[away]
        shed_weight = jnp.exp(log_shed_weight * (1 - real(clock) / real(annealing.ticks)))
        rise = energy(giver - moved, shed_weight) - energy(giver, shed_weight)
        rise += energy(taker + moved, shed_weight) - energy(taker, shed_weight)
        rise += price.flow * real(change[g.FLOW]) + price.lines * real(change[g.LINES])
        deficit = _deficit(graph, giver - moved) - _deficit(graph, giver)
        deficit += _deficit(graph, taker + moved) - _deficit(graph, taker)
        accepted = rise <= -first * jnp.exp(cooling * real(clock)) * jnp.log(uniform(clock) + 1e-9)
        possible = (home != away) & (size > 0) & (moved[g.PINNED] == 0)
        possible &= moved[g.BUSES] < giver[g.BUSES]

        def relabel(index: Array) -> None:
            label[chain.queue[index]] = away

        def accept(_: Array, cut: Array) -> tuple[Array, Array]:
            memory.each(0, size, relabel)
            totals[home], totals[away] = giver - moved, taker + moved
            return is_promising(cut + change, incumbent), cut + change

        taken = possible & ((deficit < 0) | ((deficit == 0) & accepted))
        return clock + work + _TICKS_A_MOVE, *memory.when(taken, accept, promising, cut), incumbent

    def search_and_score(
        clock: Array, pause: Array, promising: Array, cut: Array, incumbent: Array
    ) -> tuple:
        """Move until a split is promising, and score it. Scoring gets at most half the time."""
        earliest = clock + pause
        clock, promising, cut, incumbent = memory.loop(
            lambda clock, promising, *_: (clock < ticks) & ~(promising & (clock >= earliest)),
            move,
            *(clock, promising, cut, incumbent),
        )

        def score(_: Array, incumbent: Array) -> tuple[Array, Array]:
            rows = totals.values[:most_islands]
            shed, dark, work = shed_worth(memory, graph, label, rows, knapsack)
            cost, tiebreak = fitness.scored(graph, rows, cut, shed)
            better = (cost < incumbent[0]) | ((cost == incumbent[0]) & (tiebreak < incumbent[1]))
            better &= dark == 0
            memory.when(better, lambda: best.fill(label.values))
            incumbent = jnp.where(better, jnp.stack([cost, tiebreak]), incumbent)
            return work + len(graph.node_data) // 64, incumbent

        old = (total(known == cut[g.HASH]) > 0) | fitness.is_rejected(memory, graph, cut[g.HASH])
        work, incumbent = memory.when(promising & ~old, score, 0, incumbent)
        return clock + work + 1, work, False, cut, incumbent

    cut, incumbent = fitness.cut_of(graph, closed), jnp.full(2, jnp.inf, jnp.float32)
    start = 1, 0, is_promising(cut, incumbent), cut, incumbent
    memory.loop(lambda clock, *_: clock < ticks, search_and_score, *start)
    return jnp.where(chain.valid, fitness.closed_lines(graph, best.values), closed)

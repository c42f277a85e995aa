"""The hybrid's local search: annealing that moves boundary buses and keeps islands connected.

A move takes a bus across an opened line, with whatever would be cut off without it. Moves are
judged by a smooth energy. Whenever a bound says that the split at hand could be the best so far,
its loads are shed whole and it is scored as the fitness would.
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
from jaxpso.problems.islanding._memory import Memory, Table, total
from jaxpso.problems.islanding._shedding import Knapsack, shed_worth

_MOST_VISITED = 200  # a move whose effect is still unclear after this many nodes is given up
_TICKS_A_MOVE, _TICKS_A_NODE = 8, 3
_GOLDEN = np.uint32(0x9E3779B9)


class Heat(NamedTuple):
    """Each call draws its prices and first temperature from ranges, evenly in their logarithms."""

    low: Prices
    high: Prices
    first: Any  # (2,)
    last: Any
    leniency: Any  # the price of shedding starts from as little as this share, and rises
    ticks: Any  # the length of a call; a tick is roughly the visit of one line


def _bound(graph: Graph, stock: Array) -> Array:
    """The worth shed if loads could be shed in part, for each row of `stock`."""
    supply = stock[..., g.SUPPLY]
    supply = supply - lax.rem(supply, graph.grain)
    levels = range(g.LEVELS)
    short = (jnp.maximum(stock[..., g.DEMAND + level] - supply, 0) for level in levels)
    return jnp.asarray(sum(graph.steps[level] * real(mw) for level, mw in enumerate(short)))


def _lacks(stock: Array) -> Array:
    return int32(stock[g.GENERATORS] == 0) + int32(stock[g.LOADS] == 0)


class _Walk:
    """The tables of one particle's search, and its moves."""

    def __init__(self, graph: Graph, closed: Array, rows: int) -> None:
        self.graph, self.memory = graph, Memory()
        memory, nodes = self.memory, len(graph.stock)
        self.label = fitness.parts(memory, graph.ends, nodes, closed)

        def renumber(node: Array, found: Array) -> tuple[Array]:
            root, live = self.label[node], at(graph.stock, node)[g.BUSES] > 0
            own = jnp.where(live, jnp.minimum(found, rows), rows)
            self.label[node] = jnp.where(root == node, own, self.label[root])
            return (found + int32((root == node) & live),)

        (found,) = memory.each(0, nodes, renumber, 0)
        self.valid = (found == graph.islands) & (fitness.bond_faults(graph, self.label.values) == 0)
        self.stock = fitness.stock_of(memory, graph, self.label, rows + 1)
        self.seen, self.parent, self.frontier, self.queue = (memory.zeros(nodes) for _ in range(4))

    def _arcs(self, node: Array) -> tuple[Array, Array]:
        return at(self.graph.first, node), at(self.graph.first, node + 1)

    def gather(self, bus: Array, home: Array, stamp: Array) -> tuple[Array, Array]:
        """Queue `bus` and all that hangs on it. Returns their number (0: unknown) and the work.

        Searches spread from its neighbours at once and unite as they meet, until only one is still
        growing. That one is the island; those that ran out hang on `bus`.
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
            tail, growing, left = memory.each(*self._arcs(node), look, *state)
            ends = (left == 0) & (growing > 1)
            frontier[search] = jnp.where(ends, 0, jnp.maximum(left, 1))
            return head + 1, tail, growing - int32(ends), ended | ends

        def keep(index: Array, size: Array) -> tuple[Array]:
            node = queue[index]
            hangs = frontier[memory.root(parent, node)] == 0
            queue.put(size, node, when=hangs)
            return (size + int32(hangs),)

        (tail,) = memory.each(*self._arcs(bus), seed, 1)
        head, tail, growing, ended = memory.loop(
            lambda head, _, growing, __: (growing > 1) & (head < _MOST_VISITED),
            spread,
            *(1, tail, tail - 1, False),
        )
        (size,) = memory.each(1, int32(ended) * tail, keep, 1)
        return int32(growing <= 1) * size, _TICKS_A_NODE * head

    def weigh(self, bus: Array, home: Array, away: Array, size: Array) -> tuple[Array, Array]:
        """The stock of the queued nodes, and the change of toll if they went to island `away`."""
        graph, memory = self.graph, self.memory

        def add(index: Array, stock: Array, toll: Array) -> tuple[Array, ...]:
            node = self.queue[index]

            def cross(arc: Array, toll: Array) -> tuple[Array]:
                _, other, line = at(graph.arcs, arc)
                there = self.label[other]
                # All of `bus`'s lines at home count as opened; the far ends take back their own.
                at_home = int32(node == bus) - int32(other == bus)
                sign = jnp.where(there == home, at_home, -int32(there == away))
                return (toll + sign * at(graph.toll, line),)

            return stock + at(graph.stock, node), *memory.each(*self._arcs(node), cross, toll)

        nothing = jnp.zeros(graph.stock.shape[1], jnp.int32), jnp.zeros(3, jnp.int32)
        return memory.each(0, size, add, *nothing)


def improved(
    graph: Graph,
    heat: Heat,
    most_islands: int,
    knapsack: Knapsack,
    closed: Array,
    keys: Array,
    known: Array,
) -> Array:
    """The best split met on a walk from `closed`, leaving out rejected and `known` fingerprints."""
    walk = _Walk(graph, closed, most_islands)
    memory, label, stock = walk.memory, walk.label, walk.stock
    best: Table = memory.table(label.values)
    draws = random.unit(random.words(keys[::-1], (len(heat.low) + 2,)))
    price = Prices(*map(geometric, heat.low, heat.high, draws))
    first = geometric(heat.first[0], heat.first[1], draws[-1])
    lenient = jnp.log(heat.leniency) * draws[-2]
    ticks = int32(walk.valid) * heat.ticks
    cooling = jnp.log(jnp.minimum(heat.last / first, 1)) / real(heat.ticks)
    even, arc_count = (
        real(total(graph.stock[:, g.BUSES])) / real(graph.islands),
        real(graph.first[-1]),
    )

    def chance(clock: Array) -> Array:
        return random.unit(random.mix(clock.astype(jnp.uint32) * _GOLDEN + keys[0], keys[1]))

    def energy(row: Array, strictness: Array) -> Array:
        return (
            strictness * price.shed * _bound(graph, row)
            + price.spread * jnp.abs(real(row[g.BUSES]) - even)
            + price.region * real(jnp.where(row[g.REGION] > 0, row[g.WORTH], 0))
        )

    def hopeful(toll: Array, record: Array) -> Array:
        rows = stock.values[:most_islands]
        cost, tiebreak = fitness.scored(graph, rows, toll, _bound(graph, rows).sum())
        level = (cost <= record[0] * (1 + 1e-6)) & (tiebreak < record[1])
        whole = total(fitness.is_island(rows)) == graph.islands
        return whole & ((cost < record[0] * (1 - 1e-6)) | level)

    def pick(clock: Array, *_: Array) -> tuple[Array, ...]:
        bus, other, _ = at(graph.arcs, (chance(clock) * arc_count).astype(jnp.int32))
        return clock + 1, bus, label[bus], label[other]

    def move(clock: Array, hope: Array, toll: Array, record: Array) -> tuple[Array, ...]:
        clock, bus, home, away = memory.loop(
            lambda clock, _, home, away: (home == away) & (clock < ticks), pick, clock, 0, 0, 0
        )
        size, work = walk.gather(bus, home, clock)
        moved, change = walk.weigh(bus, home, away, size)
        giver, taker = stock[home], stock[away]
        strictness = jnp.exp(lenient * (1 - real(clock) / real(heat.ticks)))
        rise = energy(giver - moved, strictness) - energy(giver, strictness)
        rise += energy(taker + moved, strictness) - energy(taker, strictness)
        rise += price.flow * real(change[g.FLOW]) + price.lines * real(change[g.LINES])
        lacking = _lacks(giver - moved) - _lacks(giver) + _lacks(taker + moved) - _lacks(taker)
        lucky = rise <= -first * jnp.exp(cooling * real(clock)) * jnp.log(chance(clock) + 1e-9)
        possible = (home != away) & (size > 0) & (moved[g.PINNED] == 0)
        possible &= moved[g.BUSES] < giver[g.BUSES]

        def relabel(index: Array) -> None:
            label[walk.queue[index]] = away

        def accept(_: Array, toll: Array) -> tuple[Array, Array]:
            memory.each(0, size, relabel)
            stock[home], stock[away] = giver - moved, taker + moved
            return hopeful(toll + change, record), toll + change

        taken = possible & ((lacking < 0) | ((lacking == 0) & lucky))
        return clock + work + _TICKS_A_MOVE, *memory.when(taken, accept, hope, toll), record

    def stretch(clock: Array, pause: Array, hope: Array, toll: Array, record: Array) -> tuple:
        """Move on to a hopeful split, but for at least as long as the last one took to score."""
        earliest = clock + pause
        clock, hope, toll, record = memory.loop(
            lambda clock, hope, *_: (clock < ticks) & ~(hope & (clock >= earliest)),
            move,
            *(clock, hope, toll, record),
        )

        def keep() -> None:
            best.fill(label.values)

        def rate(_: Array, record: Array) -> tuple[Array, Array]:
            rows = stock.values[:most_islands]
            shed, work = shed_worth(memory, graph, label, rows, knapsack)
            cost, tiebreak = fitness.scored(graph, rows, toll, shed)
            better = (cost < record[0]) | ((cost == record[0]) & (tiebreak < record[1]))
            memory.when(better, keep)
            return work + len(graph.stock) // 64, jnp.where(
                better, jnp.stack([cost, tiebreak]), record
            )

        old = (known == toll[g.PRINT]).any() | fitness.is_rejected(graph, toll[g.PRINT])
        work, record = memory.when(hope & ~old, rate, 0, record)
        return clock + work + 1, work, False, toll, record

    toll, record = fitness.toll_of(graph, closed), jnp.full(2, jnp.inf, jnp.float32)
    start = 1, 0, hopeful(toll, record), toll, record
    memory.loop(lambda clock, *_: clock < ticks, stretch, *start)
    return jnp.where(walk.valid, fitness.closed_lines(graph, best.values), closed)

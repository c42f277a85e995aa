"""A move for splits that should cut little flow: join two islands, and grow a new one elsewhere.

The cheapest islands are small and far apart, so boundary moves cannot get from one to another.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.extend import at, int32, random
from jaxpso.problems.islanding import _fitness as fitness
from jaxpso.problems.islanding import _graph as g
from jaxpso.problems.islanding._fitness import real
from jaxpso.problems.islanding._graph import Graph
from jaxpso.problems.islanding._memory import Memory

_MOST_TRIES = 200  # in one call; found by trial


def _grown(graph: Graph, label: Array, seed: Array, salt: Array) -> tuple[Array, Array]:
    """Grow an island from `seed`. Return its nodes in order, and the flow cut after each.

    The next node is the one with the largest share of its flow into the island, with some noise.
    """
    memory, nodes = Memory(), len(label)
    # By node: the flow on its lines to the new island, and whether it has been met.
    inward, met = memory.zeros(nodes), memory.table(jnp.arange(nodes, dtype=jnp.int32) == seed)
    queue = memory.table(jnp.full(nodes + 1, seed))  # those that have joined, then the frontier
    cuts = memory.table(jnp.full(min(g.MOST_GROWN, nodes), jnp.inf, jnp.float32))

    def join(size: Array, end: Array, cut: Array) -> tuple[Array, ...]:
        def compare(place: Array, best: Array, most: Array) -> tuple[Array, Array]:
            node = queue[place]
            noise = 1 + random.unit(random.mix(node.astype(jnp.uint32), salt))
            share = noise * real(inward[node] + 1) / real(at(graph.node_flow, node) + 1)
            return jnp.where(share > most, place, best), jnp.maximum(share, most)

        place, _ = memory.each(size, end, compare, size, -1.0)
        node, displaced = queue[place], queue[size]
        queue[place], queue[size] = displaced, node
        cut -= 2 * real(inward[node])

        def meet(arc: Array, end: Array, cut: Array) -> tuple[Array, Array]:
            _, other, line = at(graph.arcs, arc)
            inside = at(label, other) == at(label, seed)
            flow, new = int32(inside) * at(graph.line_data, line)[g.FLOW], inside & ~met[other]
            inward[other], met[other], queue[end] = inward[other] + flow, True, other
            return end + int32(new), cut + real(flow)

        end, cut = memory.each(*graph.arcs_of(node), meet, end, cut)
        cuts[size] = cut
        return size + 1, end, cut

    most = len(cuts.values)
    memory.loop(lambda size, end, _: size < jnp.minimum(end, most), join, 0, 1, 0.0)
    return queue.values[:most], cuts.values


def relocated(graph: Graph, closed: Array, keys: Array) -> Array:
    """Try many such moves, and keep each one that leaves the fitness no worse."""
    nodes, flow = len(graph.node_data), real(graph.line_data[:, g.FLOW])
    generators = jnp.cumsum(int32(graph.node_data[:, g.GENERATORS] > 0), dtype=jnp.int32)

    def compared(label: Array, score: Array) -> tuple[Array, Array, Array]:
        trial = fitness.closed_lines(graph, label)
        cost, faults, tiebreak = fitness.evaluated(graph, None, "greedy", trial)
        level = (cost < score[1]) | ((cost == score[1]) & (tiebreak <= score[2]))
        kept = (faults < score[0]) | ((faults == score[0]) & level)
        return kept, trial, jnp.stack([faults, cost, tiebreak])

    def attempt(turn: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        closed, label, score = state
        own = keys + turn.astype(jnp.uint32)
        noise = random.unit(random.words(own, (len(flow) + g.MOST_GROWN + 2,)))
        line = lax.argmax(jnp.where(closed, -1, (flow + 1) * noise[: len(flow)]), 0, jnp.int32)
        first, second = label[at(graph.ends, line)]
        joined = jnp.where(label == first, second, label)
        saving = jnp.where(fitness.closed_lines(graph, joined) & ~closed, flow, 0).sum()
        anywhere = jnp.argmax(generators > int32(noise[-1] * real(generators[-1])))
        nearby = at(graph.ends, line, int32(noise[-1] < 0.5))
        seed = jnp.where(noise[-2] < 0.25, nearby, int32(anywhere))
        order, cuts = _grown(graph, joined, seed, own[0])
        cheaper = cuts < jnp.where(score[0] > 0, 2 * saving, saving)
        cheaper &= fitness.is_island(jnp.cumsum(graph.node_data[order], axis=0, dtype=jnp.int32))
        size = jnp.argmax(jnp.where(cheaper, noise[len(flow) :][: len(cuts)], -1))

        def move() -> tuple[Array, Array, Array]:
            trial = joined.at[jnp.where(np.arange(len(cuts)) <= size, order, seed)].set(first)
            kept, lines, new = compared(trial, score)
            return lax.cond(kept, lambda: (lines, trial, new), lambda: state)

        return lax.cond(cheaper.any(), move, lambda: state)

    label = fitness.parts(Memory(), graph.ends, nodes, closed).values
    start = closed, label, compared(label, jnp.zeros(3, jnp.float32))[2]
    return lax.fori_loop(int32(0), int32(min(_MOST_TRIES, nodes)), attempt, start)[0]

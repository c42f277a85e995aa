"""Line ratings in the compiled fitness: a DC flow of the split, and redispatch for overloads.

Every split's Laplacian fits the sparsity pattern of the whole grid's, so the elimination is planned
once, as lists of single multiplications. Eliminating a bus only adds to the susceptances among its
neighbours (Kron reduction). Nothing cancels in float32, and an island's last pivot is exactly 0.
"""

import heapq
import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.extend import at, int32
from jaxpso.problems.islanding._memory import Memory, reduced, take
from jaxpso.problems.islanding._rules import Indices, Rules

# These figures were found by trial.
_STEPS = 20  # of redispatch
_TARGET = 0.99  # of a rating, so that a dispatch within all of them is reached in a few steps
_TOLERANCE = 1.001
_STEP_SHARES = np.array([1.0, 0.5, 0.2, 0.05], np.float32)
_LEAST_REACTANCE = 2e-3  # of the median; the flow in a stiffer line is lost in the angles' rounding
_PADDING = 128  # lists grow by this much, so that grids of one size share a program
_TINY = np.float32(1e-20)


class Network(NamedTuple):
    """N buses, E lines (parallel circuits as one) and F entries of the triangular factor."""

    node: Any  # (N,) of the search's graph
    power: Any  # (N, 3) MW of demand, supply and fixed injection
    ends: Any  # (E, 2) buses
    susceptance: Any  # (E,)
    rating: Any  # (E,) the flow at which its first circuit is full
    entries: Any  # (F, 2) the line of each, or E for fill; and the bus whose elimination reads it
    reduction: Any  # (-, 4) w[i] += w[j] * w[k] / w[l], on F entries, N pivots and a 1
    substitution: Any  # (-, 3) x[i] += c[k] * x[j], on N injections, N angles and E line values
    lengths: Any  # (2,) of those two lists, without padding
    worth: Any  # of a MW of load, in the graph's units
    shift: Any = None  # (E,) of phase shifters: times the susceptance, the MW that they hold back


def _eliminated(buses: int, pairs: Indices) -> list[tuple[int, list[int]]]:
    """Order the buses by minimum degree, and list the neighbours that each has left."""
    near: dict[int, set[int]] = {bus: set() for bus in range(buses)}
    for a, b in pairs.tolist():
        near[a].add(b)
        near[b].add(a)
    queue, order = sorted((len(own), bus) for bus, own in near.items()), []
    while queue:
        degree, bus = heapq.heappop(queue)
        if bus in near and degree == len(near[bus]):
            order.append((bus, sorted(own := near.pop(bus))))
            for other in own:
                near[other] = (near[other] | own) - {bus, other}
                heapq.heappush(queue, (len(near[other]), other))
    return order


def _padded(rows: list[Any], width: int) -> np.ndarray:
    table = np.array(rows, np.int32).reshape(-1, width)
    return np.pad(table, ((0, _PADDING - len(table) % _PADDING), (0, 0)))


def build_network(rules: Rules, worth: float) -> Network:
    grid, pairs, of_line = rules.grid, rules.pairs, rules.grid.edges.of_line
    assert grid.reactance_pu is not None and rules.rating_mw is not None
    buses, lines, size = grid.n_buses, len(pairs), np.abs(grid.reactance_pu)
    typical = np.median(size[size > 0]) if size.any() else 1.0
    own = np.where(grid.reactance_pu < 0, -1, 1) / np.maximum(size / typical, _LEAST_REACTANCE)
    susceptance, rating = np.bincount(of_line, own), np.full(lines, 1e12)
    turned = np.where(grid.lines[:, 0] < grid.lines[:, 1], 1, -1) * rules.shift / typical
    shift = np.bincount(of_line, own * turned) / np.where(susceptance == 0, np.inf, susceptance)
    room = (rules.rating_mw - np.abs(own * (turned - shift[of_line]))).clip(0)  # beside a shifter
    with np.errstate(invalid="ignore"):
        np.fmin.at(rating, of_line, room * np.abs(susceptance[of_line] / own))

    order = _eliminated(buses, pairs)
    links = [(bus, other) for bus, others in order for other in others]
    entry = {frozenset(link): index for index, link in enumerate(links)}
    line = {frozenset(pair): index for index, pair in enumerate(pairs.tolist())}
    entries = _padded([(line.get(frozenset(link), lines), link[0]) for link in links], 2)
    one, reduction = len(entries) + buses, []
    for bus, others in order:
        pivot, row = len(entries) + bus, {o: entry[frozenset((bus, o))] for o in others}
        reduction += [(pivot, index, one, one) for index in row.values()]
        among = itertools.combinations(others, 2)
        reduction += [(entry[frozenset((a, b))], row[a], row[b], pivot) for a, b in among]
    factors, pivots = 2 * lines, 2 * lines + len(entries)  # where they begin among the c[k]
    substitution = [
        *((bus, 2 * buses + k % lines, k) for k, bus in enumerate(pairs.T.ravel().tolist())),
        *((other, bus, factors + k) for k, (bus, other) in enumerate(links)),
        *((buses + bus, bus, pivots + bus) for bus in range(buses)),
        *[(buses + bus, buses + other, factors + k) for k, (bus, other) in enumerate(links)][::-1],
    ]
    power = rules.demand_mw.clip(0), rules.limit_mw, (-rules.demand_mw).clip(0)
    return Network(
        node=rules.node.astype(np.int32),
        power=(np.column_stack(power) * ~rules.dead[:, None]).astype(np.float32),
        ends=pairs.astype(np.int32),
        susceptance=susceptance.astype(np.float32),
        rating=rating.astype(np.float32),
        entries=entries,
        reduction=_padded(reduction, 4),
        substitution=_padded(substitution, 3),
        lengths=np.array([len(reduction), len(substitution)], np.int32),
        worth=np.float32(worth),
        shift=shift.astype(np.float32) if shift.any() else None,
    )


def _share(part: Array, whole: Array) -> Array:
    return jnp.clip(part / jnp.maximum(whole, _TINY), 0, 1)


def _coefficients(memory: Memory, network: Network, susceptance: Array) -> Array:
    """Factorise the Laplacian, and give the factor of each row of `network.substitution`."""
    count, buses = len(network.entries), len(network.node)
    own = take(jnp.append(susceptance, np.float32(0)), network.entries[:, 0])
    values = memory.table(jnp.concatenate([own, jnp.zeros(buses, own.dtype), own[:1] * 0 + 1]))

    def reduce(row: Array) -> None:
        target, a, b, pivot = at(network.reduction, row)
        below = values[pivot]
        values[target] = values[target] + jnp.where(below != 0, values[a] * values[b] / below, 0)

    memory.each(0, network.lengths[0], reduce)
    pivots = values.values[count:-1]
    inverse = jnp.where(pivots != 0, 1 / pivots, 0)
    factors = values.values[:count] * take(inverse, network.entries[:, 1])
    every = jnp.concatenate([susceptance, -susceptance, factors, inverse])
    return take(every, network.substitution[:, 2])


def overload_mw(memory: Memory, network: Network, closed: Array, label: Array) -> Array:
    """Sum the MW by which lines exceed their ratings, after the best redispatch found.

    Each step of redispatch follows the gradient of the squared overloads, within the generators'
    limits. In an island that is short of generation, the steps move the shedding instead.
    """
    buses, lines, rating = len(network.node), len(closed), network.rating
    susceptance, island = jnp.where(closed, network.susceptance, 0), take(label, network.node)
    coefficient = _coefficients(memory, network, susceptance)
    none = jnp.zeros(2 * buses + lines, jnp.float32)

    def angles(given: Array, start: Any, stop: Array) -> Array:
        x = memory.table(given)

        def add(row: Array) -> None:
            target, source, _ = at(network.substitution, row)
            x[target] = x[target] + at(coefficient, row) * x[source]

        memory.each(start, stop, add)
        return x.values[buses : 2 * buses]

    def of_island(*columns: Array) -> Array:
        rows = memory.table(jnp.stack(columns, axis=1))
        sums = memory.table(jnp.zeros((len(label), len(columns)), jnp.float32))

        def add(bus: Array) -> None:
            own = at(island, bus)
            sums[own] = sums[own] + rows[bus]

        memory.each(0, buses, add)
        return take(sums.values, island).T

    def beyond(flow: Array, share: float) -> Array:
        return flow - jnp.clip(flow, -share * rating, share * rating)

    demand, supply, fixed = network.power.T
    wanted, most = of_island(demand - fixed, supply)
    high = jnp.where(wanted > most, supply + fixed, supply + fixed - demand)
    low = jnp.where(wanted > most, high - demand, high - supply)
    below, room = of_island(low, high - low)

    def step(turn: Array, least: Array, gain: Array, *state: Array) -> tuple[Array, ...]:
        injection, flow, move = state
        shift, first = none[:lines], int32(2 * lines)
        if network.shift is not None:  # only the first flow has shifts; later ones are changes
            shift, first = jnp.where(turn > 0, 0, network.shift), first * int32(turn > 0)
        given = jnp.concatenate([move, none[:buses], shift])
        angle = take(angles(given, first, network.lengths[1]), network.ends)
        change, over = susceptance * (angle[:, 0] - angle[:, 1] - shift), beyond(flow, _TARGET)
        curvature = jnp.where(over != 0, change * change, 0)
        newton = _share(*reduced(lax.add, 0, -over * change, curvature))
        trials = (flow + newton * share * change for share in _STEP_SHARES)
        left = jnp.stack(reduced(lax.add, 0, *(beyond(trial, _TARGET) ** 2 for trial in trials)))
        length = jnp.where(turn > 0, newton * at(_STEP_SHARES, left.argmin()), 1)
        injection, flow = injection + length * move, flow + length * change
        least = jnp.minimum(least, *reduced(lax.add, 0, jnp.abs(beyond(flow, _TOLERANCE))))
        gain *= jnp.where(turn > 0, jnp.clip(3 * length, 0.5, 2), 1)

        given = jnp.append(none[: 2 * buses], beyond(flow, _TARGET))
        slope = angles(given, 0, int32(least > 0) * network.lengths[1])
        up, down = high - injection, injection - low
        weight = jnp.minimum(up, down) + 0.01 * (high - low)
        weighted, weights = of_island(weight * slope, weight)
        slope -= weighted / jnp.maximum(weights, _TINY)
        (steepest,) = reduced(lax.max, 0, jnp.where(weight > 0, jnp.abs(slope), 0))
        pull = jnp.clip(-gain * slope / jnp.maximum(steepest, _TINY), -1, 1)
        up, down = up * jnp.maximum(pull, 0), down * jnp.maximum(-pull, 0)
        rise, fall = of_island(up, down)
        move = up * _share(fall, rise) - down * _share(rise, fall)
        return turn + 1, least, gain, injection, flow, move

    start = none[:buses], none[:lines], low + (high - low) * _share(-below, room)
    least = memory.loop(
        lambda turn, least, *_: (turn <= _STEPS) & (least > 0), step, 0, 1e30, 1.0, *start
    )[1]
    return jnp.where(least < 1e30, least, 0)  # reactances that cancel give no usable flow

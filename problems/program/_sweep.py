"""One sweep of annealing on an augmented Lagrangian, with each particle in a lane of a vector.

The energy of a position is its cost plus, for each row,

    weight / 2 * (beyond(excess + shift)**2 + a small jump if the row is broken)

where weight * shift is the row's Lagrange multiplier. A flip is accepted by Metropolis's rule.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.extend import at, int32, put, random
from jaxpso.problems.program._blocks import Narrow, Parts
from jaxpso.problems.program._fitness import Fitness, beyond, is_broken, joined

PERIOD = 32
"""An anneal lasts a multiple of this many sweeps, of which one visits every variable."""
QUENCH_SWEEPS = 8
"""The fewest sweeps of a quench. The full sweep of a period comes this long before its end."""
_SHORT_PERIOD = 4  # at the start and the end of an anneal, when the core changes fast
_CORE_TEMPERATURES = 4.0  # a flip that costs fewer than this has a chance of 2 % or more
_JUMP = 1e-3  # in a broken row's square, against a typical flip's; a slight miss then counts too
_STRIDE = np.uint32(0x632BE5AB)  # between the random streams of two blocks


class Chains(NamedTuple):
    """Each particle's annealing chain. The last axis of every array is the particles."""

    x: Array  # (variables, particles) float32
    cost: Array
    broken: Array  # the number of broken rows
    excess: Parts  # each (rows, particles)
    shift: Array  # (rows, particles)
    weight: Array  # (rows, particles)
    best_x: Array  # (variables, particles): the cheapest feasible position of this anneal
    best_cost: Array  # inf while there is none
    doubted_in: Array  # (variables,): the last sweep in which some particle nearly flipped it


class _Walk(NamedTuple):
    """What changes from block to block of a sweep."""

    x: Array
    flipped_in: Array  # (variables, particles): the last sweep that flipped each bit
    doubted_in: Array
    excess: Parts
    cost: Array
    broken: Array
    best_cost: Array
    best_flip: Array  # the variable whose flip gave it; -1 if it was not in this sweep
    best_block: Array


class _Sweep(NamedTuple):
    """What is the same for all blocks of a sweep."""

    number: Array  # within the anneal
    keys: Array
    temperature: Array  # (particles,)
    doubt: Array  # (particles,) a flip that costs less puts its variable in the core
    strict: Array  # fewer broken rows come before all else


def broken_rows(fitness: Fitness, excess: Parts) -> Array:
    return is_broken(joined(excess), fitness.rows.least[:, None])


def flip_changes(
    fitness: Fitness, chains: Chains, block: Array, flip: Array
) -> tuple[Array, Array, Array]:
    """What each single flip (+1 or -1) in a block adds to the cost, penalty and broken rows."""
    blocks = fitness.blocks
    read = blocks.read

    def coupled(row: Array, parts: Parts, flip: Array) -> Parts:
        return (parts[0] * read(chains.x, row),)

    def penalised(row: Array, parts: Parts, flip: Array) -> Parts:
        old = [read(table, row) for table in chains.excess]
        before, after = joined(old), joined(a + b * flip for a, b in zip(old, parts, strict=True))
        least, shift = read(fitness.rows.least, row), read(chains.shift, row)
        squares = beyond(after + shift, least) ** 2 - beyond(before + shift, least) ** 2
        broken = [is_broken(excess, least).astype(jnp.float32) for excess in (before, after)]
        change = broken[1] - broken[0]
        squares += change * (_JUMP / read(fitness.rows.stiffness, row))
        return read(chains.weight, row) * squares, change

    slope = read(fitness.linear, blocks.variables(block))
    if fitness.coupling is not None:
        slope += blocks.total(fitness.coupling, block, flip, coupled, 1)[0]
    penalty = broken = jnp.zeros_like(flip)
    if fitness.matrix is not None:
        penalty, broken = blocks.total(fitness.matrix, block, flip, penalised, 2)
    return slope * flip, penalty / 2, broken


def _visit(
    fitness: Fitness,
    chains: Chains,
    walk: _Walk,
    block: Array,
    sweep: _Sweep,
) -> _Walk:
    """Offer each variable of a block a flip. Even a refused one may be the best position yet."""
    blocks, variables = fitness.blocks, fitness.blocks.variables(block)
    bits = blocks.kernel(blocks.read)(walk.x, variables)  # fenced, or XLA copies x to write to it
    flip = 1 - 2 * bits
    now = chains._replace(x=walk.x, excess=walk.excess)
    cost, penalty, broken = flip_changes(fitness, now, block, flip)

    def each(values: Array) -> Array:
        return jnp.broadcast_to(values, flip.shape)

    feasible = each(walk.broken) + broken == 0
    found, by = blocks.cheapest(jnp.where(feasible, each(walk.cost) + cost, jnp.inf), variables)
    better = found < walk.best_cost

    penalty = jnp.where(sweep.strict & (broken != 0), broken * jnp.inf, penalty)
    draw = random.unit(random.words(sweep.keys + block.astype(jnp.uint32) * _STRIDE, flip.shape))
    taken = cost + penalty < -each(sweep.temperature) * jnp.log(draw + 2.0**-25)
    flip = jnp.where(taken, flip, 0)
    flipped_in = jnp.where(taken, sweep.number, blocks.read(walk.flipped_in, variables))
    if isinstance(blocks, Narrow):
        last = jnp.where(
            (cost + penalty < sweep.doubt).any(), sweep.number, at(walk.doubted_in, block)
        )
        walk = walk._replace(doubted_in=put(walk.doubted_in, last, block))
    if fitness.matrix is not None:
        walk = walk._replace(excess=blocks.add(fitness.matrix, block, flip, walk.excess))
    return walk._replace(
        x=blocks.write(walk.x, bits + flip, variables),
        flipped_in=blocks.write(walk.flipped_in, flipped_in, variables),
        cost=walk.cost + blocks.summed(jnp.where(taken, cost, 0)),
        broken=walk.broken + blocks.summed(jnp.where(taken, broken, 0)),
        best_cost=jnp.where(better, found, walk.best_cost),
        best_flip=jnp.where(better, by, walk.best_flip),
        best_block=jnp.where(better, block, walk.best_block),
    )


def _core(
    doubted_in: Array, sweep: Array, left: Array, needed: Array, core: Any, variables: Array
) -> tuple[Array, Array]:
    """The variables that a sweep visits, and their count. `core` is the last sweep's."""
    changing = (sweep < PERIOD) | (left <= QUENCH_SWEEPS)
    period = jnp.where(changing, int32(_SHORT_PERIOD), int32(PERIOD))
    phase = (sweep + QUENCH_SWEEPS) % period
    since = jnp.where((sweep < _SHORT_PERIOD) | (phase == 0), -1, sweep - 1 - period // 2)

    def add(variable: Array, core: tuple[Array, Array]) -> tuple[Array, Array]:
        listed, count = core
        return put(listed, variable, count), count + int32(at(doubted_in, variable) >= since)

    needed |= phase < 2
    looked_at = jnp.where(needed, variables, 0)
    return lax.fori_loop(int32(0), looked_at, add, (core[0], jnp.where(needed, 0, core[1])))


def _recalled(fitness: Fitness, walk: _Walk, sweep: Array, best_x: Array) -> Array:
    """`best_x` with the bests of this sweep: the flips since each are undone, and its own made."""
    variables = len(best_x)
    later = fitness.blocks.block_of(variables)[:, None] >= walk.best_block[None]
    own = jnp.arange(variables, dtype=jnp.int32)[:, None] == walk.best_flip[None]
    x = ((walk.flipped_in == sweep) & later) ^ own ^ (walk.x > 0)
    return jnp.where(walk.best_flip[None] >= 0, x.astype(best_x.dtype), best_x)


def swept(
    fitness: Fitness,
    chains: Chains,
    keys: Array,
    span: tuple[Array, Any, Array],
    voting: Array,
    prepare: Callable[[Chains, Array], tuple[Chains, Array]],
    variables: Array | None = None,
) -> Chains:
    """The chains after part of an anneal. `span` is the first sweep, a count, and the length.

    `prepare(chains, sweep)` gives the chains and their temperatures for each. With `Narrow` blocks
    most sweeps visit only the core: the variables that some `voting` particle nearly flipped.
    Any places after the first `variables` are padding, and are never visited.
    """
    first, sweeps, length = span
    variables = int32(len(chains.x) if variables is None else variables)
    blocks, never = fitness.blocks, jnp.full(chains.cost.shape, -1, jnp.int32)

    def sweep(index: Array, carry: tuple[Chains, Array, Any]) -> tuple[Chains, Array, Any]:
        chains, flipped_in, core = carry
        chains, temperature = prepare(chains, index)
        doubt = jnp.where(voting, _CORE_TEMPERATURES * temperature, -jnp.inf)
        left = length - index
        this = _Sweep(
            index, random.stream(keys, index, 0), temperature, doubt, left <= _SHORT_PERIOD
        )
        walk = _Walk(
            x=chains.x,
            flipped_in=flipped_in,
            doubted_in=chains.doubted_in,
            excess=chains.excess,
            cost=chains.cost,
            broken=chains.broken,
            best_cost=chains.best_cost,
            best_flip=never,
            best_block=never,
        )

        def visit(block: Array, walk: _Walk) -> _Walk:
            return _visit(fitness, chains, walk, block, this)

        if isinstance(blocks, Narrow):
            core = listed, count = _core(
                chains.doubted_in, index, left, index == first, core, variables
            )
            walk = lax.fori_loop(int32(0), count, lambda i, w: visit(at(listed, i), w), walk)
            # A loop of one turn or none: a `cond` would copy best_x in every sweep.
            found = int32((walk.best_flip >= 0).any())
            best_x = lax.fori_loop(
                int32(0), found, lambda i, x: _recalled(fitness, walk, index + i, x), chains.best_x
            )
        else:
            walk = lax.fori_loop(int32(0), int32(len(blocks.members)), visit, walk)
            best_x = _recalled(fitness, walk, index, chains.best_x)
        chains = chains._replace(
            x=walk.x,
            cost=walk.cost,
            broken=walk.broken,
            excess=walk.excess,
            best_x=best_x,
            best_cost=walk.best_cost,
            doubted_in=walk.doubted_in,
        )
        return chains, walk.flipped_in, core

    core = jnp.zeros(len(chains.x), jnp.int32), jnp.int32(0)
    carry = chains, jnp.full(chains.x.shape, -1, jnp.int32), core
    return lax.fori_loop(int32(0), int32(sweeps), lambda i, c: sweep(first + i, c), carry)[0]

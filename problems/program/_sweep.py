"""Sweeps of simulated annealing on an augmented Lagrangian, vectorised over the particles.

The energy of a position is its cost plus, for each row,

    weight / 2 * (beyond(excess + shift)**2 + a small jump if the row is broken)

where weight * shift is the row's Lagrange multiplier. A flip is accepted by the Metropolis rule.
On a CPU most sweeps visit only the *active* variables: those with a recent flip of low energy.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.extend import at, int32, put, random
from jaxpso.problems.program._blocks import LoopedBlocks, Parts
from jaxpso.problems.program._fitness import Fitness, beyond, is_broken, joined

PERIOD = 32
"""An anneal lasts a multiple of this many sweeps, of which one visits every variable."""
QUENCH_SWEEPS = 8
"""The fewest sweeps of a quench. A period's full sweep comes this long before its end."""
_SHORT_PERIOD = 4  # at the start and the end of an anneal, when the active set changes fast
_ACTIVE_TEMPERATURES = 4.0  # a flip that costs fewer than this has a chance of 2 % or more
_JUMP = 1e-3  # as a share of a typical flip's penalty, so that a slight violation counts too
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
    doubted_in: Array  # (variables,): the last sweep in which it became active


class _Progress(NamedTuple):
    """What changes from block to block of a sweep."""

    chains: Chains
    flipped_in: Array  # (variables, particles): the last sweep that flipped each bit
    best_flip: Array  # the variable whose flip gave `best_cost`; -1 if that was before this sweep
    best_block: Array


class _Sweep(NamedTuple):
    """What is the same for all blocks of a sweep."""

    number: Array  # within the anneal
    keys: Array
    temperature: Array  # (particles,)
    active_below: Array  # (particles,) a flip of lower energy makes its variable active
    strict: Array  # whether the number of broken rows decides before the energy


def broken_rows(fitness: Fitness, excess: Parts) -> Array:
    return is_broken(joined(excess), fitness.rows.least[:, None])


def _flip_changes(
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


def _visit(fitness: Fitness, now: _Progress, block: Array, sweep: _Sweep) -> _Progress:
    """Propose a flip of each variable in a block. Even a rejected flip may give a new best."""
    chains, blocks, variables = now.chains, fitness.blocks, fitness.blocks.variables(block)
    bits = blocks.kernel(blocks.read)(chains.x, variables)  # without the kernel XLA would copy x
    flip = 1 - 2 * bits
    cost, penalty, broken = _flip_changes(fitness, chains, block, flip)

    def each(values: Array) -> Array:
        return jnp.broadcast_to(values, flip.shape)

    feasible_cost = jnp.where(each(chains.broken) + broken == 0, each(chains.cost) + cost, jnp.inf)
    found, by = blocks.cheapest(feasible_cost, variables)
    better = found < chains.best_cost

    penalty = jnp.where(sweep.strict & (broken != 0), broken * jnp.inf, penalty)
    draw = random.unit(random.words(sweep.keys + block.astype(jnp.uint32) * _STRIDE, flip.shape))
    taken = cost + penalty < -each(sweep.temperature) * jnp.log(draw + 2.0**-25)
    flip = jnp.where(taken, flip, 0)
    flipped_in = jnp.where(taken, sweep.number, blocks.read(now.flipped_in, variables))
    if isinstance(blocks, LoopedBlocks):
        active = (cost + penalty < sweep.active_below).any()
        last = jnp.where(active, sweep.number, at(chains.doubted_in, block))
        chains = chains._replace(doubted_in=put(chains.doubted_in, last, block))
    if fitness.matrix is not None:
        chains = chains._replace(excess=blocks.add(fitness.matrix, block, flip, chains.excess))
    chains = chains._replace(
        x=blocks.write(chains.x, bits + flip, variables),
        cost=chains.cost + blocks.summed(jnp.where(taken, cost, 0)),
        broken=chains.broken + blocks.summed(jnp.where(taken, broken, 0)),
        best_cost=jnp.where(better, found, chains.best_cost),
    )
    best = jnp.where(better, by, now.best_flip), jnp.where(better, block, now.best_block)
    return _Progress(chains, blocks.write(now.flipped_in, flipped_in, variables), *best)


def _active_set(
    doubted_in: Array, sweep: Array, left: Array, needed: Array, active: Any, variables: Array
) -> tuple[Array, Array]:
    """The variables that a sweep visits, and their count. `active` is the last sweep's."""
    changing = (sweep < PERIOD) | (left <= QUENCH_SWEEPS)
    period = jnp.where(changing, int32(_SHORT_PERIOD), int32(PERIOD))
    phase = (sweep + QUENCH_SWEEPS) % period
    since = jnp.where((sweep < _SHORT_PERIOD) | (phase == 0), -1, sweep - 1 - period // 2)

    def add(variable: Array, active: tuple[Array, Array]) -> tuple[Array, Array]:
        listed, count = active
        return put(listed, variable, count), count + int32(at(doubted_in, variable) >= since)

    needed |= phase < 2
    looked_at = jnp.where(needed, variables, 0)
    return lax.fori_loop(int32(0), looked_at, add, (active[0], jnp.where(needed, 0, active[1])))


def _new_best(fitness: Fitness, now: _Progress, sweep: Array, best_x: Array) -> Array:
    """Rebuild each new best of this sweep, by undoing the later flips and making its own."""
    variables = len(best_x)
    later = fitness.blocks.block_of(variables)[:, None] >= now.best_block[None]
    own = jnp.arange(variables, dtype=jnp.int32)[:, None] == now.best_flip[None]
    x = ((now.flipped_in == sweep) & later) ^ own ^ (now.chains.x > 0)
    return jnp.where(now.best_flip[None] >= 0, x.astype(best_x.dtype), best_x)


def swept(
    fitness: Fitness,
    chains: Chains,
    keys: Array,
    span: tuple[Array, Any, Array],
    counted: Array,
    prepare: Callable[[Chains, Array], tuple[Chains, Array]],
    variables: Array | None = None,
) -> Chains:
    """Run part of an anneal. `span` is the first sweep, how many to run, and the anneal's total.

    `prepare(chains, sweep)` gives the chains and their temperatures for each sweep. Only `counted`
    particles make a variable active. Any bits after the first `variables` are padding.
    """
    first, sweeps, length = span
    variables = int32(len(chains.x) if variables is None else variables)
    blocks, never = fitness.blocks, jnp.full(chains.cost.shape, -1, jnp.int32)

    def sweep(index: Array, carry: tuple[Chains, Array, Any]) -> tuple[Chains, Array, Any]:
        chains, flipped_in, active = carry
        chains, temperature = prepare(chains, index)
        active_below = jnp.where(counted, _ACTIVE_TEMPERATURES * temperature, -jnp.inf)
        left = length - index
        this = _Sweep(
            index, random.stream(keys, index, 0), temperature, active_below, left <= _SHORT_PERIOD
        )
        now = _Progress(chains, flipped_in, never, never)

        def visit(block: Array, now: _Progress) -> _Progress:
            return _visit(fitness, now, block, this)

        if isinstance(blocks, LoopedBlocks):
            active = listed, count = _active_set(
                chains.doubted_in, index, left, index == first, active, variables
            )
            now = lax.fori_loop(int32(0), count, lambda i, w: visit(at(listed, i), w), now)
            # This loop runs once or not at all. A `cond` would copy best_x in every sweep.
            found = int32((now.best_flip >= 0).any())
            best_x = lax.fori_loop(
                int32(0), found, lambda i, x: _new_best(fitness, now, index + i, x), chains.best_x
            )
        else:
            now = lax.fori_loop(int32(0), int32(len(blocks.members)), visit, now)
            best_x = _new_best(fitness, now, index, chains.best_x)
        return now.chains._replace(best_x=best_x), now.flipped_in, active

    active = jnp.zeros(len(chains.x), jnp.int32), jnp.int32(0)
    carry = chains, jnp.full(chains.x.shape, -1, jnp.int32), active
    return lax.fori_loop(int32(0), int32(sweeps), lambda i, c: sweep(first + i, c), carry)[0]

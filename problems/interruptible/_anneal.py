"""Annealing over schedules that keep every contract, with the hourly requirement priced.

The energy is the cost plus price * (stiffness * |surplus| - surplus) for each hour. At a low
stiffness that is nearly the Lagrangian: loads settle into the hours that suit their rates, and need
not fit the requirement closely. At stiffness 1 it is the true cost plus a charge for shortfalls.
An hour's price rises while the hour is short, and falls otherwise.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.extend import geometric, random
from jaxpso.problems.interruptible import _rows
from jaxpso.problems.interruptible._fitness import Fitness, doubled
from jaxpso.problems.interruptible._moves import LANES, Climate, Stretch, walk
from jaxpso.problems.interruptible._rows import LOW, PART, WORD, Contracts

_STAGES = 100, 1200  # prices and temperature change between them
_CLOSING_STAGES = 30
_STIFF_FROM = 0.85  # of the way from hot to cold
_SHORT_SHARES = 0.45, 0.04  # of stages in which an hour is short, when hot and when cold
_PRICE_GAIN = 0.04  # a stage, at stiffness 1
_PRICE_RANGE = 0.3, 1e9  # in mean rates


class _Search(NamedTuple):
    rows: Array  # (parts, loads)
    surplus: Array  # (hours, padded to whole parts)
    price: Array
    best: Array
    least_missing: Array
    least_cost: Array


def _sweep(
    search: _Search, contracts: Contracts, loads: int, climate: Climate, keys: Array, rounds: Array
) -> _Search:
    """One stage's rounds, shared among the stretches by their free hours."""
    if len(search.rows) == 1:
        whole = Stretch(search.rows[0], search.surplus)
        whole = walk(whole, contracts, loads, climate._replace(free=climate.free[0]), keys, rounds)
        return search._replace(rows=whole.rows[None], surplus=whole.surplus)

    frees = climate.free[:-1] | climate.free[1:] << PART
    sizes = _rows.ones(frees).astype(jnp.float32)
    shares = jnp.ceil(rounds.astype(jnp.float32) * sizes / jnp.maximum(sizes.sum(), 1))

    def visit(first: Array, search: _Search) -> _Search:
        pair = lax.dynamic_slice_in_dim(search.rows, first, 2)
        surplus, price = (
            lax.dynamic_slice_in_dim(hourly, first * PART, WORD)
            for hourly in (search.surplus, search.price)
        )
        rows, surplus = walk(
            Stretch(pair[0] | pair[1] << PART, surplus),
            contracts._replace(edges=_rows.edges_of(search.rows, first)),
            loads,
            climate._replace(price=price, free=frees[first]),
            random.stream(keys, first, 0),
            shares[first].astype(jnp.int32),
        )
        pair = jnp.stack([rows & LOW, rows >> PART])
        return search._replace(
            rows=lax.dynamic_update_slice_in_dim(search.rows, pair, first, 0),
            surplus=lax.dynamic_update_slice_in_dim(search.surplus, surplus, first * PART, 0),
        )

    used = sizes > 0
    first = lax.argmax(used, 0, jnp.int32)
    return lax.fori_loop(first, len(used) - lax.argmax(used[::-1], 0, jnp.int32), visit, search)


def anneal(
    fitness: Fitness,
    order: Array,
    keys: Array,
    off: Array,
    surplus: Array,
    free: Array,
    heat: Array,
    rounds: Array,
) -> Array:
    """The best schedule met on the way from `off`: the least short, and then the cheapest.

    Args:
        order: the loads by capacity.
        off: bool (hours, loads in that order), keeping every contract.
        surplus: (hours,) its steps of power above the requirement.
        free: bool (hours,): those that may change.
        heat: 1 runs the whole cooling, which forgets `off`; 0.3 only its last 30 %.
    """
    loads, hours = fitness.shape
    spare = (0, max(LANES - loads, 0))
    columns = fitness.capacity, fitness.hourly_payment, fitness.max_off_h, fitness.min_on_h
    contracts = Contracts._make([*(jnp.pad(jnp.asarray(a)[order], spare) for a in columns), None])
    penalty = jnp.asarray(fitness.interruption_penalty)
    free_parts = _rows.packed(free[:, None])[:, 0]
    hot, cold, soft, rate = _scales(fitness, random.unit(random.mix(keys[0], keys[1])))

    bookkeeping = max(20, len(free_parts) ** 2 * loads // 16)  # about a stage's, in rounds
    stages = jnp.clip(rounds // bookkeeping, *_STAGES)

    def kept(search: _Search) -> _Search:
        hours_off = _rows.ones(search.rows).sum(axis=0, dtype=jnp.int32).astype(jnp.float32)
        repeats = doubled(_rows.all_interruptions(search.rows)) - 1
        cost = (contracts.hourly_payment * hours_off + penalty * repeats).sum()
        missing = jnp.maximum(-search.surplus, 0).astype(jnp.float32).sum()
        level = missing == search.least_missing
        better = (missing < search.least_missing) | (level & (cost <= search.least_cost))
        return search._replace(
            best=jnp.where(better, search.rows, search.best),
            least_missing=jnp.where(better, missing, search.least_missing),
            least_cost=jnp.where(better, cost, search.least_cost),
        )

    def stage(index: Array, search: _Search) -> _Search:
        search, done = kept(search), index.astype(jnp.float32)
        progress = 1 - heat * (1 - done / stages.astype(jnp.float32))
        stiffness = geometric(soft, 1, jnp.minimum(progress / _STIFF_FROM, 1))
        climate = Climate(
            search.price, stiffness, geometric(hot, cold, progress), penalty, free_parts
        )
        salt = random.stream(keys, index, 0)
        search = _sweep(search, contracts, loads, climate, salt, rounds // stages + 1)
        # Prices move fast at first, when they are far from right, and last, to end any shortfall.
        gain = _PRICE_GAIN * stiffness + 0.2 * heat * heat * jnp.exp(done / -20)
        short = (search.surplus < 0).astype(jnp.float32)
        change = gain * (short - geometric(*_SHORT_SHARES, progress))
        change = jnp.where(index < stages - _CLOSING_STAGES, change, 0.3 * short)
        price = jnp.clip(search.price * (1 + change), *(rate * end for end in _PRICE_RANGE))
        return search._replace(price=price)

    rows = _rows.packed(jnp.pad(off, ((0, 0), spare)))
    surplus = jnp.pad(surplus, (0, math.prod(_rows.layout(hours)) - hours))
    unknown = jnp.float32(np.inf)
    search = _Search(rows, surplus, jnp.full(surplus.shape, rate), rows, unknown, unknown)
    best = kept(lax.fori_loop(jnp.int32(0), stages, stage, search)).best
    return _rows.unpacked(best, hours)[:, :loads]


def _scales(fitness: Fitness, blend: Array) -> tuple[Array, Array, np.float32, Array]:
    """The first and last temperature, the first stiffness, and the first price.

    More loads fit an hour more finely, which calls for a colder and softer search. Where the
    interruption penalty dwarfs the payments either may matter, so `blend` picks a scale between.
    """
    payment, capacity, max_off_h, required = (
        jnp.asarray(column, jnp.float32)
        for column in (
            fitness.hourly_payment,
            fitness.capacity,
            fitness.max_off_h,
            fitness.required,
        )
    )
    interruptions = required.sum() / jnp.maximum((capacity * max_off_h).sum(), 1)  # at the least
    one_more = fitness.interruption_penalty * jnp.exp2(jnp.clip(interruptions - 1, 0, 40))
    mean = jnp.maximum(payment.mean(), 1e-3 * one_more + 1e-12)
    typical = jnp.exp(jnp.log(jnp.maximum(payment, 1e-2 * mean)).mean())
    boost = jnp.maximum(2 * one_more / mean, 1) ** jnp.sqrt(blend)
    loads = float(np.clip(len(capacity), 4, 200))
    hot, cold, soft = 1.5 / loads, 1.8 / loads**1.35, min(90 / loads**2, 0.6)
    price = mean * boost / jnp.maximum(capacity.mean(), 1)
    return hot * mean * boost, cold * typical * boost, np.float32(soft), price

"""The hybrid's simulated annealing. Contracts always hold, and the hourly requirement is soft.

The energy is the cost plus price * (weight * |surplus| - surplus) for each hour, which is a
Lagrangian term and a penalty. While the weight is low, loads move to the hours that suit their
rates, without fitting the requirement closely. At weight 1 only shortfalls are charged. An hour's
price rises while the hour is short, and falls otherwise. All constants were found by trial.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.extend import geometric, random
from jaxpso.problems.interruptible import _rows
from jaxpso.problems.interruptible._fitness import Fitness, doubled
from jaxpso.problems.interruptible._moves import LANES, Energy, Stretch, metropolis
from jaxpso.problems.interruptible._rows import LOW, PART, WORD, Contracts

_STAGES = 100, 1200  # the least and most stages; prices and temperature are fixed within each
_CLOSING_STAGES = 30  # in these last ones, prices only rise
_FULL_WEIGHT_FROM = 0.85  # the share of the cooling schedule after which the weight is 1
_SHORT_SHARES = 0.45, 0.04  # the target share of short stages for an hour, first and last
_PRICE_GAIN = 0.04  # a price's relative change in a stage, at weight 1
_PRICE_RANGE = 0.3, 1e9  # in mean rates


class _Chain(NamedTuple):
    rows: Array  # (parts, loads)
    surplus: Array  # (hours, padded to whole parts)
    price: Array
    best: Array
    least_missing: Array
    least_cost: Array


def _sweep(
    chain: _Chain, contracts: Contracts, loads: int, energy: Energy, keys: Array, rounds: Array
) -> _Chain:
    """One stage's rounds, shared among the stretches by their free hours."""
    if len(chain.rows) == 1:
        whole, energy = Stretch(chain.rows[0], chain.surplus), energy._replace(free=energy.free[0])
        whole = metropolis(
            whole, _rows.within_stretch(contracts, chain.rows, 0), loads, energy, keys, rounds
        )
        return chain._replace(rows=whole.rows[None], surplus=whole.surplus)

    frees = energy.free[:-1] | energy.free[1:] << PART
    sizes = _rows.ones(frees).astype(jnp.float32)
    shares = jnp.ceil(rounds.astype(jnp.float32) * sizes / jnp.maximum(sizes.sum(), 1))

    def visit(first: Array, chain: _Chain) -> _Chain:
        pair = lax.dynamic_slice_in_dim(chain.rows, first, 2)
        surplus, price = (
            lax.dynamic_slice_in_dim(hourly, first * PART, WORD)
            for hourly in (chain.surplus, chain.price)
        )
        rows, surplus = metropolis(
            Stretch(pair[0] | pair[1] << PART, surplus),
            _rows.within_stretch(contracts, chain.rows, first),
            loads,
            energy._replace(price=price, free=frees[first]),
            random.stream(keys, first, 0),
            shares[first].astype(jnp.int32),
        )
        pair = jnp.stack([rows & LOW, rows >> PART])
        return chain._replace(
            rows=lax.dynamic_update_slice_in_dim(chain.rows, pair, first, 0),
            surplus=lax.dynamic_update_slice_in_dim(chain.surplus, surplus, first * PART, 0),
        )

    used = sizes > 0
    first = lax.argmax(used, 0, jnp.int32)
    return lax.fori_loop(first, len(used) - lax.argmax(used[::-1], 0, jnp.int32), visit, chain)


def anneal(
    fitness: Fitness,
    order: Array,
    keys: Array,
    off: Array,
    surplus: Array,
    free: Array,
    reheat: Array,
    rounds: Array,
) -> Array:
    """The best schedule met on the way from `off`: the least short, and then the cheapest.

    Args:
        order: the loads by capacity.
        off: bool (hours, loads in that order), keeping every contract.
        surplus: (hours,) its steps of power above the requirement.
        free: bool (hours,): those that may change.
        reheat: the share of the cooling schedule to run, from its cold end; 1 is a restart.
    """
    loads, hours = fitness.shape
    spare = (0, max(LANES - loads, 0))
    columns = fitness.capacity, fitness.hourly_payment, fitness.max_off_h, fitness.min_on_h
    padded: list[Any] = [jnp.pad(jnp.asarray(column)[order], spare) for column in columns]
    contracts = Contracts(*padded)
    if fitness.limits is not None:
        calls, total_h, available = (jnp.asarray(a)[order] for a in fitness.limits)
        barred = _rows.packed(jnp.pad(~available.T, ((0, 0), spare)))
        allowance = _rows.Allowance(jnp.pad(calls, spare), jnp.pad(total_h, spare), barred)
        contracts = contracts._replace(allowance=allowance)
    penalty = jnp.asarray(fitness.interruption_penalty)
    free_parts = _rows.packed(free[:, None])[:, 0]
    hot, cold, first_weight, rate = _scales(fitness, random.unit(random.mix(keys[0], keys[1])))

    overhead = max(20, len(free_parts) ** 2 * loads // 16)  # of a stage, in rounds
    stages = jnp.clip(rounds // overhead, *_STAGES)

    def with_best(chain: _Chain) -> _Chain:
        hours_off = _rows.ones(chain.rows).sum(axis=0, dtype=jnp.int32).astype(jnp.float32)
        repeats = doubled(_rows.all_interruptions(chain.rows)) - 1
        cost = (contracts.hourly_payment * hours_off + penalty * repeats).sum()
        missing = jnp.maximum(-chain.surplus, 0).astype(jnp.float32).sum()
        level = missing == chain.least_missing
        better = (missing < chain.least_missing) | (level & (cost <= chain.least_cost))
        return chain._replace(
            best=jnp.where(better, chain.rows, chain.best),
            least_missing=jnp.where(better, missing, chain.least_missing),
            least_cost=jnp.where(better, cost, chain.least_cost),
        )

    def stage(index: Array, chain: _Chain) -> _Chain:
        chain, done = with_best(chain), index.astype(jnp.float32)
        progress = 1 - reheat * (1 - done / stages.astype(jnp.float32))
        weight = geometric(first_weight, 1, jnp.minimum(progress / _FULL_WEIGHT_FROM, 1))
        energy = Energy(chain.price, weight, geometric(hot, cold, progress), penalty, free_parts)
        salt = random.stream(keys, index, 0)
        chain = _sweep(chain, contracts, loads, energy, salt, rounds // stages + 1)
        # Prices move fast at first, when they are far from right, and last, to end any shortfall.
        gain = _PRICE_GAIN * weight + 0.2 * reheat * reheat * jnp.exp(done / -20)
        short = (chain.surplus < 0).astype(jnp.float32)
        change = gain * (short - geometric(*_SHORT_SHARES, progress))
        change = jnp.where(index < stages - _CLOSING_STAGES, change, 0.3 * short)
        price = jnp.clip(chain.price * (1 + change), *(rate * end for end in _PRICE_RANGE))
        return chain._replace(price=price)

    rows = _rows.packed(jnp.pad(off, ((0, 0), spare)))
    surplus = jnp.pad(surplus, (0, math.prod(_rows.layout(hours)) - hours))
    unknown = jnp.float32(np.inf)
    chain = _Chain(rows, surplus, jnp.full(surplus.shape, rate), rows, unknown, unknown)
    best = with_best(lax.fori_loop(jnp.int32(0), stages, stage, chain)).best
    return _rows.unpacked(best, hours)[:, :loads]


def _scales(fitness: Fitness, blend: Array) -> tuple[Array, Array, np.float32, Array]:
    """The first and last temperature, the first weight, and the first price.

    More loads fit an hour more finely, which calls for a lower temperature and weight. If the
    penalty far exceeds the payments, either may matter, so `blend` picks a scale between them.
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
    hot, cold, first_weight = 1.5 / loads, 1.8 / loads**1.35, min(90 / loads**2, 0.6)
    price = mean * boost / jnp.maximum(capacity.mean(), 1)
    return hot * mean * boost, cold * typical * boost, np.float32(first_weight), price

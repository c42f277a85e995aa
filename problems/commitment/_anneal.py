"""The local search for the basic model: a short simulated annealing of each particle's schedule.

A *round* draws a batch of moves around one hour. It dispatches the most promising ones exactly,
until one passes the Metropolis test. Minimum times always hold. Reserve and least output are soft:
each hour has a penalty weight, which rises while the hour violates them and falls otherwise.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.extend import at, geometric, kernel_map, put, random
from jaxpso.problems.commitment import _fitness, _flips, _moves
from jaxpso.problems.commitment._fitness import Hours
from jaxpso.problems.commitment._moves import Moves, Neighbourhood, below
from jaxpso.problems.commitment._tables import Tables

# These were found by trial. Temperatures are in `typical_cost`, bands in `typical_mw`, and penalty
# weights in their ratio. Each particle draws its start from the ranges at every step, so no one
# scale has to suit a case. Temperature and weight are mostly drawn near the low end.
_HOT, _COLD = (0.05, 0.8), 0.003  # the first and the last temperature
_BAND = 0.01, 0.12  # `Penalty.band` at the start, for each of a round's units
_FIRST_WEIGHT = 1.8, 100.0
_WEIGHT_LIMITS = 1e-2, 1e4
_TIGHTEN, _RELAX = 1.1, 0.95  # an hour's weight, after a round in which it misses or meets limits
_BAND_CLOSES = 0.7  # after this share of the rounds
_QUENCH = 0.1  # in this last share the temperature falls to 0, and penalties rise 64-fold
_TRIES = 3  # moves dispatched exactly in a round, at most
Trial = tuple[Array, Array]  # each hour's `point` and `above_tangent`, were the move made


class Effort(NamedTuple):
    """How much each particle anneals in a step."""

    rounds: Any
    window_h: Any  # the rounds' hours lie in a window of this length


class _Chain(NamedTuple):
    spells: Array
    now: Hours
    weight: Array  # (hours,)


def _redispatched(tables: Tables, now: Hours, move: Moves, hour: Array) -> tuple[Array, ...]:
    """Walk to an hour's price after `move`.

    Returns its breakpoint, the cost above the move's lower bound, and `Hours.above_tangent`. That
    cost is the integral of the unmatched demand over the price.
    """

    def lacking(point: Array) -> Array:
        moved = move.net([at(tables.output_mw, unit, point) for unit in move.units], hour)
        return at(tables.demand_mw, hour) - at(now.supply_mw, hour, point) - moved

    point = at(now.point, hour)
    left = lacking(point)
    way = jnp.where(left > 0, jnp.int32(1), jnp.int32(-1))

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        point, left, area, _, _ = state
        ahead = jnp.clip(point + way, 0, tables.last)
        then = lacking(ahead) * way.astype(left.dtype)
        passed = (then > 0) & (ahead != point)
        height = jnp.where(then > 0, left + then, left * left / jnp.maximum(left - then, 1e-20))
        part = height * jnp.abs(at(tables.price, ahead) - at(tables.price, point)) / 2
        return jnp.where(passed, ahead, point), then, area + part, part, passed

    zero = jnp.zeros_like(left)
    start: tuple[Array, ...] = point, jnp.abs(left), zero, zero, jnp.bool_(True)
    point, _, area, above_tangent, _ = lax.while_loop(lambda state: state[-1], step, start)
    return point, area, above_tangent


def _accepted(tables: Tables, now: Hours, moves: Moves, bound: Array) -> tuple[Moves, Trial]:
    """The first move, by `bound`, whose exact change is below 0; or an empty move."""
    # As unsigned words the most negative floats are the largest; the low byte names the move.
    lane = jnp.arange(bound.size, dtype=jnp.uint32).reshape(bound.shape)
    rank = lax.bitcast_convert_type(bound.astype(jnp.float32), jnp.uint32) & ~np.uint32(255) | lane

    def one(lanes: Any, best: Array) -> Any:
        return jax.tree.map(lambda array: at(array.ravel(), best & 255), lanes)

    def attempt(state: tuple[Array, Array, Array, Trial]) -> tuple[Array, Array, Array, Trial]:
        best, tries, _, trial = state
        move, change = one((moves, bound), best)
        first, end = move.hours()

        def add_hour(state: tuple[Array, Array, Trial]) -> tuple[Array, Array, Trial]:
            hour, change, (points, excesses) = state
            point, area, excess = _redispatched(tables, now, move, hour)
            return hour + 1, change + area, (put(points, point, hour), put(excesses, excess, hour))

        _, change, trial = lax.while_loop(
            lambda state: (state[0] < end) & (state[1] < 0), add_hour, (first, change, trial)
        )
        following = jnp.where(rank < best, rank, 0).max()
        return jnp.where(change < 0, best, following), tries + 1, change < 0, trial

    best, _, taken, trial = lax.while_loop(
        lambda state: ((state[0] >> 31) > 0) & (state[1] < _TRIES) & ~state[2],
        attempt,
        (rank.max(), jnp.int32(0), jnp.bool_(False), jax.tree.map(jnp.zeros_like, now[1:3])),
    )
    move = one(moves, best)
    return Moves(move.units, [jnp.where(taken, span, 0) for span in move.spans]), trial


def _with_move(
    tables: Tables, chain: _Chain, around: Neighbourhood, move: Moves, trial: Trial
) -> _Chain:
    """`chain` after `move`. Loops of zero turns replace conditionals, which would copy it."""
    flips = _moves.fenced(jnp.stack([part.astype(jnp.int32) for part in around.flip]))

    def flip_one(state: tuple[Array, Array, Hours]) -> tuple[Array, Array, Hours]:
        slots, spells, now = state
        slot = 31 - lax.clz(slots)
        unit = lax.select_n(slot, *move.units)
        on, *hours = (at(flips, field, unit - around.offset) for field in range(len(flips)))
        flip, sign = _flips.Flip(on > 0, *hours), 1 - 2 * on

        def shift(hour: Array, now: Hours) -> Hours:
            output = sign.astype(tables.fuel.dtype) * at(tables.output_mw, unit)
            capacity, least = sign * at(fleet.capacity, unit), sign * at(fleet.least, unit)
            return now._replace(
                supply_mw=put(now.supply_mw, at(now.supply_mw, hour) + output, hour),
                point=put(now.point, at(trial[0], hour), hour),
                above_tangent=put(now.above_tangent, at(trial[1], hour), hour),
                spare=put(now.spare, at(now.spare, hour) + capacity, hour),
                footroom=put(now.footroom, at(now.footroom, hour) - least, hour),
            )

        now = lax.fori_loop(flip.a, flip.b, shift, now)
        return slots ^ (1 << slot), _flips.flipped(spells, unit, flip), now

    fleet = tables.fleet
    slots: Any = sum((span > 0).astype(jnp.int32) << slot for slot, span in enumerate(move.spans))
    _, spells, now = lax.while_loop(lambda s: s[0] > 0, flip_one, (slots, chain.spells, chain.now))
    return _Chain(spells, now, chain.weight)


def _anneal_one(tables: Tables, effort: Effort, margin: Array, chain: _Chain, seed: Array) -> Array:
    (units, hours), real = tables.shape, tables.fuel.dtype
    draw, window = random.unit(random.words(seed, (3,))).astype(real), effort.window_h
    opening = jnp.clip(below(seed[1], hours) - window // 2, 0, hours - window)
    unit_steps, hot = tables.typical_mw / tables.step_mw, geometric(*_HOT, draw[0] ** 2)
    band = unit_steps * min(units, _moves.ROUND_UNITS) * geometric(*_BAND, draw[1])
    chain = chain._replace(weight=chain.weight * geometric(*_FIRST_WEIGHT, draw[2] ** 6))

    def one_round(index: Array, chain: _Chain) -> _Chain:
        keys = random.stream(seed, index, 0)
        hour = opening + below(keys[0] >> 8, window)
        done = (index + 1).astype(real) / effort.rounds.astype(real)
        early = jnp.maximum(1 - done / _BAND_CLOSES, 0)
        late = jnp.clip((done - 1) / _QUENCH + 1, 0, 1)
        temperature = tables.typical_cost * geometric(hot, _COLD, done) * (1 - late)
        penalty = _moves.Penalty(
            scale=tables.typical_cost / unit_steps * 2 ** (done * done + 6 * late),
            weight=chain.weight,
            band=0.5 + band * early * early,
            surcharge=0.02 * unit_steps * (1 - early),
        )

        around = _moves.neighbourhood(tables, margin, chain.spells, chain.now.point, hour, keys)
        moves = _moves.random_moves(around, keys)
        bound = _moves.lower_bounds(tables, chain.now, penalty, around, moves)
        uniform = random.unit(random.words(keys + np.uint32(4), bound.shape)).astype(real)
        moves = Moves([around.offset + unit for unit in moves.units], moves.spans)
        bound += temperature * jnp.log(uniform + 1e-7)  # the Metropolis test: accept below 0
        move, trial = _accepted(tables, chain.now, moves, bound)
        chain = _with_move(tables, chain, around, move, trial)

        met = (at(chain.now.spare, hour) >= 0) & (at(chain.now.footroom, hour) >= 0)
        weight = at(chain.weight, hour) * jnp.where(met, _RELAX, _TIGHTEN)
        return chain._replace(weight=put(chain.weight, jnp.clip(weight, *_WEIGHT_LIMITS), hour))

    return lax.fori_loop(jnp.int32(0), effort.rounds, one_round, chain).spells[1:-1, 0] > 0


def annealed(tables: Tables, effort: Effort, keys: Array, on: Array, strict: Any = False) -> Array:
    """Anneal schedules that obey the minimum times. A result may be worse than its start.

    The merge then keeps only the hours that have improved. A `strict` annealing starts with the
    highest penalty weights.
    """
    units = tables.shape[0]
    if shuffled := units > _moves.ROUND_UNITS:  # so that any slice of the fleet is a fair sample
        order = jnp.argsort(random.words(keys[::-1], (units,)))
        rows = jax.tree.map(lambda a: a[order], (tables.fleet, tables.output_mw, tables.fuel))
        tables, on = tables._replace(fleet=rows[0], output_mw=rows[1], fuel=rows[2]), on[..., order]
    now = _fitness.dispatched(tables, on)
    weight = jnp.where(strict, _WEIGHT_LIMITS[1], jnp.ones_like(now.above_tangent))
    chains = _Chain(_flips.spells_of(tables.fleet, on), now._replace(fuel=None), weight)
    margin = (tables.fuel - tables.price[None] * tables.output_mw).T
    seeds = random.words(keys, (len(on), 2))
    on = kernel_map(partial(_anneal_one, tables, effort, margin), chains, seeds)
    return on[..., jnp.argsort(order)] if shuffled else on

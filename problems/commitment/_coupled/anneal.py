"""Simulated annealing for small cases. A move changes a few units, and a short dispatch scores it.

This complements `recommit`, which judges a change by the current prices. Prices misjudge a change
that acts through the ramps, such as an early start that has a unit at full output for the peak.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxpso.extend import geometric, int32, kernel, random
from jaxpso.problems.commitment._coupled import fitness, spells
from jaxpso.problems.commitment._coupled.tables import Tables, Units
from jaxpso.problems.commitment._moves import fenced

_SWITCHING = "start_cost", "first_start_cost", "shutdown_cost"
# These were found by trial.
_WORK, _MOST_ROUNDS = 6000, 60  # unit-hours in all rounds together
_SWEEPS = 40
_MISSED = 3.0, 100.0  # the range of a missed MW's cost, in typical prices
_TEMPERATURE = 0.01, 1.0  # the range of the first one, in the hourly cost of a typical unit
_SURCHARGE = 3.0  # typical units, for missing an hour that a stuck run's start misses


def _nearest(tables: Tables, pull: Array) -> Array:
    """The schedules that keep the minimum times, with the least `pull` in their running hours."""

    def one(row: tuple[Units, Array]) -> Array:
        unit, cost = row
        unit = unit._replace(**{name: 0 * getattr(unit, name) for name in _SWITCHING})
        return spells.best_schedule(unit, spells.Costs(cost, 0 * cost, 0 * cost, cost))

    return lax.map(one, (fenced(tables.units), pull))


def _neighbour(tables: Tables, keys: Array, on: Array) -> Array:
    """Switch one to three units, each for some hours. Their hours are the same or close."""
    (units, hours, particles), real = on.shape, on.dtype
    draw = random.unit(random.words(keys, (3, 1, 1, 1, particles))).astype(real)
    own = random.unit(random.words(keys[::-1], (4, 3, 1, 1, particles))).astype(real)
    move, unit, hour = (lax.broadcasted_iota(real, (3, *on.shape), axis) for axis in range(3))
    apart = own[0] < 0.5
    width = geometric(1.0, hours, jnp.where(apart, own[1], draw[0]) ** 2)
    middle = jnp.clip(hours * draw[1] + jnp.where(apart, 6 * own[2] - 3, 0), 0.5, hours - 0.5)
    span = (jnp.abs(hour + 0.5 - middle) <= width / 2) & (unit == jnp.floor(units * own[3]))
    span = (span & (move <= 3 * draw[2])).any(axis=0)
    mostly_on = jnp.where(span, 2 * on - 1, 0).sum(axis=1, keepdims=True) > 0
    noise = random.unit(random.words(keys + 1, on.shape)).astype(real)
    pull = jnp.where(span, jnp.where(mostly_on, 100, -100), (1 - 2 * on) * (0.2 + noise))
    return kernel(_nearest)(tables, pull.reshape(units, -1)).reshape(on.shape)


def annealed(tables: Tables, keys: Array, on: Array, stuck: Array) -> Array:
    """The best other schedule that each particle meets, from `on` (units, hours, particles).

    A `stuck` run has found nothing feasible yet, and minimises only the violation. The hours that
    `on` violates then weigh most, since a near miss may be far from any feasible schedule.
    """
    real, particles = on.dtype, on.shape[-1]
    draw = random.unit(random.words(keys, (2, particles))).astype(real)
    missed = tables.typical_price * jnp.where(stuck, 1, geometric(*_MISSED, draw[0]))
    hot = tables.typical_price * tables.typical_mw * geometric(*_TEMPERATURE, draw[1])
    rounds = min(_WORK // math.prod(tables.shape), _MOST_ROUNDS)
    words = random.words(keys[::-1], (rounds, 2))

    def step(count: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        now, merit, best, least, surcharge = state
        new = jnp.where(count > 0, _neighbour(tables, words[count], now), now)
        cost, violation = fitness.hourly(tables, new > 0, jnp.int32(_SWEEPS))
        surcharge = jnp.where(
            stuck & (count == 0) & (violation > 0), _SURCHARGE * tables.typical_mw, surcharge
        )
        violation += jnp.where(violation > 0, surcharge, 0)
        found = jnp.where(stuck, 0, cost.sum(axis=0)) + missed * violation.sum(axis=0)
        chance = random.unit(random.words(words[count] + 2, (particles,))).astype(real)
        taken = found < merit - hot * (1 - count.astype(real) / rounds) * jnp.log1p(-chance)
        better = (found < least) & (new != on).any(axis=(0, 1))
        now, merit = jnp.where(taken[None, None], new, now), jnp.where(taken, found, merit)
        best, least = jnp.where(better[None, None], new, best), jnp.where(better, found, least)
        return now, merit, best, least, surcharge

    never = jnp.full(particles, jnp.inf, real)
    state = on, never, on, never, jnp.zeros_like(on[0])
    return lax.fori_loop(int32(0), int32(rounds), step, state)[2]

"""The cooling schedule, and the updates of multipliers and penalty weights between sweeps.

An anneal cools geometrically, and ends in a *quench*: the temperature falls to 0 and all weights
rise. That leaves the chain at a feasible local minimum, if one is near.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso.problems.program._fitness import Fitness, beyond, joined
from jaxpso.problems.program._settings import Settings
from jaxpso.problems.program._sweep import QUENCH_SWEEPS, Chains, broken_rows

_QUENCH_SHARE = 0.05  # of an anneal's sweeps
_HARDENING = 3000  # by which a quench multiplies all weights
_FASTEST_GROWTH = 0.5  # of a weight's logarithm in one sweep
_MOST_BARRIER = 1e6  # in temperatures; it keeps the weights within float32
_SETTLING_SWEEPS = 2  # the excess of random bits says nothing about a row's multiplier


class Schedule(NamedTuple):
    """The schedule of one anneal. All arrays but `sweeps` are (particles,)."""

    settings: Settings
    heat: Array  # the first temperature, in the cost's units
    cooling: Array  # the first temperature over the last before the quench
    sweeps: Array  # float32


def _by_row(fitness: Fitness, usual: Array, knapsack: Array) -> Array:
    return jnp.where(fitness.rows.knapsack[:, None], knapsack[None], usual[None])


def least_weight(fitness: Fitness, settings: Settings, temperature: Array) -> Array:
    """(rows, particles) the weights that give a typical flip `barrier` temperatures."""
    barriers = settings.barrier * temperature, settings.knapsack_barrier * temperature
    return _by_row(fitness, *barriers) * fitness.rows.stiffness[:, None]


def prepared(
    fitness: Fitness, schedule: Schedule, chains: Chains, sweep: Array
) -> tuple[Chains, Array]:
    """Update the chains' penalties for one sweep, and give that sweep's temperatures."""
    own, done = schedule.settings, sweep.astype(jnp.float32)
    temperature = schedule.heat * schedule.cooling ** -(done / schedule.sweeps)
    quench = jnp.maximum(_QUENCH_SHARE * schedule.sweeps, QUENCH_SWEEPS)
    unquenched = jnp.minimum((schedule.sweeps - 1 - done) / quench, 1)
    if fitness.matrix is None:
        return chains, temperature * unquenched
    quenching, broken = unquenched < 1, broken_rows(fitness, chains.excess)

    # The method of multipliers, damped. A knapsack row's multiplier falls more slowly than it
    # rises. Otherwise the row would be broken half of the time, and many would never hold at once.
    step = jnp.where(quenching | (done < _SETTLING_SWEEPS), 0, own.step)
    step = jnp.where(broken, step[None], _by_row(fitness, step, step * own.knapsack_release))
    aim = beyond(joined(chains.excess) + chains.shift, fitness.rows.least[:, None])
    multiplier = (chains.shift + step * (aim - chains.shift)) * chains.weight

    rates = jnp.stack([own.growth, own.knapsack_growth]) / schedule.sweeps
    rates, hardening = jnp.minimum(rates, _FASTEST_GROWTH), math.log(_HARDENING) / quench
    rise = jnp.exp(jnp.where(quenching, hardening + _FASTEST_GROWTH, rates))
    fall = jnp.exp(jnp.where(quenching, hardening, -rates * own.decay[None]))
    weight = jnp.clip(
        chains.weight * jnp.where(broken, _by_row(fitness, *rise), _by_row(fitness, *fall)),
        least_weight(fitness, own, temperature),
        _MOST_BARRIER * temperature[None] * fitness.rows.stiffness[:, None],
    )
    return chains._replace(shift=multiplier / weight, weight=weight), temperature * unquenched

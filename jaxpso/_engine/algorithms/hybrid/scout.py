"""The scout: a particle whose velocity comes from the gradient.

(1 - 2x) times the gradient of cost + penalty * violation estimates what each flip would change,
exactly if the objective is linear in each bit. A step flips bits in two ways:

- Each velocity gains rate * sigmoid(-change / temperature), and a bit flips when its velocity
  reaches 1. That is annealing of all bits at once; summing the chances, in place of drawing
  against them, spaces a bit's flips evenly, and halves the error on max-cut. The rate falls when
  flips made together do worse than estimated.
- The best flip that is not tabu is made, a zero and a one in turn. Where bits interact strongly,
  as in covering and packing, the rate falls to nothing and this tabu search is what is left.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpso._engine.algorithms.hybrid import schedule
from jaxpso._engine.algorithms.hybrid.state import Schedule, Scout
from jaxpso._engine.core import random
from jaxpso._engine.core.score import COST, VIOLATION
from jaxpso._engine.xla.kernels import fenced, reduced

_HOT, _COLD = 0.5, 0.1  # temperatures at the two ends of a cycle, in units of `Scout.scale`
_TOP_RATE = 0.35  # from about 0.5, the bits of a dense problem swing in unison
_CAREFUL_RATE = 0.05  # below this, the slope is taken on the side of a kink that a flip goes to
_NUDGE = 2.0**-12
_TENURE = 6  # a flipped bit is tabu for 2 steps, and at random for up to this many more
_FEASIBLE_SHARE = 0.05  # of steps: the best answers lie at the edge, and are found from outside
_PENALTY_RATE = 0.3
_MEMORY, _MEMORY_RATE = 0.9, 0.01


def first(position: Array, keys: Array) -> Scout:
    zero, zeros = jnp.zeros((), float), jnp.zeros((2, len(position)), float)
    return Scout(
        position=position,
        velocity=random.unit(random.words(keys, position.shape)).astype(float),
        tabu=jnp.zeros(position.shape, jnp.int32),
        side=jnp.int8(0),
        last_position=position,
        last_value=zeros[:, 0],
        last_slope=zeros,
        curvature=zeros[0],
        evidence=zeros[0] + 0.1,
        mean_slope=zeros,
        penalty=zero,
        scale=zero,
        rate=zero + _TOP_RATE,
        rival=zero,
    )


def is_careful(scout: Scout) -> Array:
    return scout.rate < _CAREFUL_RATE


def probe(scout: Scout, x: Array) -> Array:
    """Where to take the gradient: `x`, or if careful, with this step's candidates barely moved.

    A row of max(1 - A @ x, 0) that is covered once sits on a kink, where the gradient shows either
    the loss from a drop or the gain from an addition, or half of each. The nudge picks the side.
    """
    bits = x.astype(jnp.float32)
    return jnp.where(is_careful(scout) & (x == scout.side), bits + (1 - 2 * bits) * _NUDGE, bits)


def _greater(a: Array, b: Array) -> Array:
    return lax.select(a > b, a, b)  # quicker than `lax.max`, which looks for NaN


def _learnt(scout: Scout, x: Array, value: Array, slope: Array, temperature: Array) -> Scout:
    """Compare the last step with its estimate, and correct the rate and the curvature."""
    step = (x - scout.last_position).astype(float)
    flipped, overruled = jnp.abs(step), (x != scout.position).astype(float)
    expected = step * (scout.last_slope[COST] + scout.penalty * scout.last_slope[VIOLATION])
    expected += flipped * scout.curvature
    flips, repairs, net, gross = reduced(lax.add, 0, flipped, overruled, expected, abs(expected))
    observed = value - scout.last_value
    surprise = observed[COST] + scout.penalty * observed[VIOLATION] - net
    misled = (flips > 1) & (surprise > (gross + flips * temperature * scout.scale) / 2)
    rate = scout.rate * jnp.where(misled | (repairs > 1), 0.5, 1.03)

    # A bit that is squared changes its own slope as it flips. Other flips blur the measurement.
    weight = flipped / jnp.maximum(flips, 1) ** 2
    evidence = jnp.minimum(scout.evidence + weight, 30)
    measured = step * (slope[COST] - scout.last_slope[COST]) / 2
    return scout._replace(
        last_position=x,
        last_value=value,
        last_slope=slope,
        curvature=scout.curvature + weight / evidence * (measured - scout.curvature),
        evidence=evidence,
        rate=jnp.clip(rate, 1e-9, _TOP_RATE),
    )


def _penalty(scout: Scout, direction: Array, share: Array) -> Array:
    """Raise the penalty while infeasible and lower it otherwise, to be feasible `share` of the
    time; but only while that makes a difference, so that it cannot run away."""
    slope = scout.last_slope
    relief, stake = reduced(_greater, 0, -direction * slope[VIOLATION], jnp.abs(slope[COST]))
    parity = jnp.where(stake > 0, stake, 1) / relief
    up = jnp.where((relief > 0) & (scout.penalty < 4 * parity), share, 0)
    down = jnp.where(scout.penalty > 1e-6 * jnp.where(relief > 0, parity, 0), share - 1, 0)
    infeasible = scout.last_value[VIOLATION] > 0
    penalty = scout.penalty * jnp.exp(_PENALTY_RATE * jnp.where(infeasible, up, down))
    return jnp.where(infeasible & (relief > 0) & (penalty < 1e-6 * parity), parity, penalty)


def _scale(scout: Scout, x: Array, change: Array) -> Array:
    """Track the size of change below which a quarter as many candidates lie as there are bits of
    the rarer value. Those are the bits in doubt, however sparse the answer."""
    size = jnp.abs(change)
    counted = (x == scout.side) & (size > 0)
    terms = (x, counted, counted & (size < scout.scale), size)
    ones, count, below, total = reduced(lax.add, 0, *(term.astype(float) for term in terms))
    wanted = jnp.minimum(jnp.minimum(ones, len(x) - ones) / 4 + 1, count / 2)
    short = jnp.maximum((wanted - below) / jnp.maximum(wanted, 0.5), -1)
    return jnp.where(scout.scale > 0, scout.scale * jnp.exp(0.1 * short), total / len(x))


def _flipped(scout: Scout, keys: Array, x: Array, change: Array, repaired: bool) -> Scout:
    """Move on from `x`, given each flip's `change` in units of the temperature."""
    words, candidate = fenced(random.words(fenced(keys), x.shape)), x == scout.side
    velocity = scout.velocity + scout.rate * jax.nn.sigmoid(-change)
    merit = -change - jnp.log(random.unit(words | 256).astype(float))
    velocity, merit = fenced((velocity, jnp.where(scout.tabu > 0, -jnp.inf, merit)))
    sides = jnp.where(candidate, merit, -jnp.inf), jnp.where(candidate, -jnp.inf, merit)
    best, partner = reduced(_greater, -jnp.inf, *sides)
    picked = candidate & (merit == best) & (best >= jnp.minimum(scout.rival, 0))
    if repaired:  # a repair may answer a single flip blindly, so mostly offer it an exchange
        exchange = (keys[0] & 3) > 0
        picked = jnp.where(exchange, merit == jnp.where(candidate, best, partner), picked)
    flip = fenced((velocity >= 1) | (picked & (scout.tabu == 0)))
    jitter = (words & 255).astype(float) / 256
    tenure = 2 + (jitter * _TENURE).astype(jnp.int32)
    return scout._replace(
        position=x ^ flip.astype(jnp.int8),
        velocity=jnp.where(flip, jnp.maximum(velocity - 1, 0) + jitter - 0.5, velocity),
        tabu=jnp.where(flip, tenure, jnp.maximum(scout.tabu - 1, 0)),
        side=1 - scout.side,
        rival=best,
    )


def moved(
    scout: Scout, keys: Array, cycle: Schedule, x: Array, value: Array, slope: Array, repaired: bool
) -> Scout:
    """The scout after `x`, its position after any repair, was found to have `value` and `slope`."""
    temperature = _HOT + (_COLD - _HOT) * schedule.progress(cycle)
    scout, direction = _learnt(scout, x, value, slope, temperature), (1 - 2 * x).astype(float)
    share = _FEASIBLE_SHARE + 4 / (cycle.length.astype(float) + 8)  # a short cycle cannot wait
    penalty = fenced(_penalty(scout, direction, share))

    # A slack constraint has no slope. The mean over recent steps weighs each constraint by how
    # often it was broken, as its Lagrange multiplier would.
    pressure, mean = slope[VIOLATION], scout.mean_slope
    current = jnp.arange(2, dtype=jnp.int8)[:, None] == scout.side
    mean = jnp.where(current, mean + _MEMORY_RATE * (pressure[None] - mean), mean)
    memory = jnp.where(cycle.mode == schedule.SCOUT_WITH_MEMORY, _MEMORY, 0)
    pressure += memory * (jnp.where(scout.side == 0, mean[0], mean[1]) - pressure)

    change = fenced(direction * (slope[COST] + penalty * pressure) + scout.curvature)
    scale = _scale(scout, x, change)
    scout = scout._replace(mean_slope=mean, penalty=penalty, scale=scale)
    return _flipped(scout, keys, x, change / jnp.where(scale > 0, scale * temperature, 1), repaired)

"""The gradient search of the default method. It moves a single position.

(1 - 2x) times the gradient of cost + penalty * violation estimates the change from each flip. The
estimate is exact if the objective is linear in each bit. A step flips bits in two ways:

- Annealing of all bits at once. Each bit's velocity gains rate * sigmoid(-change / temperature),
  and the bit flips when its velocity reaches 1. Summing the probabilities, rather than sampling
  from them, spaces a bit's flips evenly, which gives better answers on max-cut. The rate falls
  when simultaneous flips do worse than estimated.
- Tabu search. The best flip that is not tabu is made, alternately of a zero and of a one. Where
  bits interact strongly, as in covering and packing, the rate falls to 0 and only this remains.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpso._engine.algorithms.hybrid import schedule
from jaxpso._engine.algorithms.hybrid.state import GradientSearch, Schedule
from jaxpso._engine.core import random
from jaxpso._engine.core.score import COST, VIOLATION
from jaxpso._engine.xla.kernels import fenced, reduced

_HOT, _COLD = (
    0.5,
    0.1,
)  # temperatures at the two ends of a cycle, in units of `GradientSearch.scale`
_TOP_RATE = 0.35  # from about 0.5, the bits of a dense problem oscillate together
_ONE_SIDED_RATE = 0.05  # below this rate the gradient is one-sided; see `gradient_point`
_SHIFT = 2.0**-12
_TENURE = 6  # a flipped bit is tabu for 2 steps, and at random for up to this many more
_FEASIBLE_SHARE = 0.05  # of steps; the best answers lie on the boundary, and are found from outside
_PENALTY_RATE = 0.3
_MEMORY, _MEMORY_RATE = 0.9, 0.01


def first(position: Array, keys: Array) -> GradientSearch:
    zero, zeros = jnp.zeros((), float), jnp.zeros((2, len(position)), float)
    return GradientSearch(
        position=position,
        velocity=random.unit(random.words(keys, position.shape)).astype(float),
        tabu=jnp.zeros(position.shape, jnp.int32),
        side=jnp.int8(0),
        last_position=position,
        last_value=zeros[:, 0],
        last_grad=zeros,
        curvature=zeros[0],
        evidence=zeros[0] + 0.1,
        mean_grad=zeros,
        penalty=zero,
        scale=zero,
        rate=zero + _TOP_RATE,
        last_merit=zero,
    )


def is_one_sided(search: GradientSearch) -> Array:
    return search.rate < _ONE_SIDED_RATE


def gradient_point(search: GradientSearch, x: Array) -> Array:
    """Where to take the gradient: at `x`, or with this step's candidate bits shifted towards 1/2.

    A row of max(1 - A @ x, 0) that is covered once sits on a kink. The gradient there shows the
    loss from clearing a bit, the gain from setting one, or half of each. The shift picks the side.
    """
    bits = x.astype(jnp.float32)
    return jnp.where(
        is_one_sided(search) & (x == search.side), bits + (1 - 2 * bits) * _SHIFT, bits
    )


def _greater(a: Array, b: Array) -> Array:
    return lax.select(a > b, a, b)  # quicker than `lax.max`, which looks for NaN


def _corrected(
    search: GradientSearch, x: Array, value: Array, grad: Array, temperature: Array
) -> GradientSearch:
    """Compare the last step with its estimate, and correct the rate and the curvature."""
    step = (x - search.last_position).astype(float)
    flipped, undone = jnp.abs(step), (x != search.position).astype(float)
    expected = step * (search.last_grad[COST] + search.penalty * search.last_grad[VIOLATION])
    expected += flipped * search.curvature
    flips, repairs, net, gross = reduced(lax.add, 0, flipped, undone, expected, abs(expected))
    observed = value - search.last_value
    error = observed[COST] + search.penalty * observed[VIOLATION] - net
    overshot = (flips > 1) & (error > (gross + flips * temperature * search.scale) / 2)
    rate = search.rate * jnp.where(overshot | (repairs > 1), 0.5, 1.03)

    # A squared bit changes its own gradient as it flips. Simultaneous flips add noise to that.
    weight = flipped / jnp.maximum(flips, 1) ** 2
    evidence = jnp.minimum(search.evidence + weight, 30)
    measured = step * (grad[COST] - search.last_grad[COST]) / 2
    return search._replace(
        last_position=x,
        last_value=value,
        last_grad=grad,
        curvature=search.curvature + weight / evidence * (measured - search.curvature),
        evidence=evidence,
        rate=jnp.clip(rate, 1e-9, _TOP_RATE),
    )


def _penalty(search: GradientSearch, direction: Array, share: Array) -> Array:
    """Adapt the penalty so that the position is feasible in this `share` of the steps.

    The penalty changes only within the range where it affects the moves, so it cannot diverge.
    """
    grad = search.last_grad
    decrease, largest = reduced(_greater, 0, -direction * grad[VIOLATION], jnp.abs(grad[COST]))
    balance = jnp.where(largest > 0, largest, 1) / decrease
    up = jnp.where((decrease > 0) & (search.penalty < 4 * balance), share, 0)
    down = jnp.where(search.penalty > 1e-6 * jnp.where(decrease > 0, balance, 0), share - 1, 0)
    infeasible = search.last_value[VIOLATION] > 0
    penalty = search.penalty * jnp.exp(_PENALTY_RATE * jnp.where(infeasible, up, down))
    return jnp.where(infeasible & (decrease > 0) & (penalty < 1e-6 * balance), balance, penalty)


def _scale(search: GradientSearch, x: Array, change: Array) -> Array:
    """Track the unit of temperature, a low quantile of the sizes of the estimated changes.

    The aim is that as many candidates lie below it as a quarter of the bits that have the rarer
    value. That selects the undecided bits, however sparse the answer is.
    """
    size = jnp.abs(change)
    counted = (x == search.side) & (size > 0)
    terms = (x, counted, counted & (size < search.scale), size)
    ones, count, below, total = reduced(lax.add, 0, *(term.astype(float) for term in terms))
    wanted = jnp.minimum(jnp.minimum(ones, len(x) - ones) / 4 + 1, count / 2)
    short = jnp.maximum((wanted - below) / jnp.maximum(wanted, 0.5), -1)
    return jnp.where(search.scale > 0, search.scale * jnp.exp(0.1 * short), total / len(x))


def _flipped(
    search: GradientSearch, keys: Array, x: Array, change: Array, repaired: bool
) -> GradientSearch:
    """Flip bits of `x`, given each flip's estimated `change` in units of the temperature."""
    words, candidate = fenced(random.words(fenced(keys), x.shape)), x == search.side
    velocity = search.velocity + search.rate * jax.nn.sigmoid(-change)
    merit = -change - jnp.log(random.unit(words | 256).astype(float))
    velocity, merit = fenced((velocity, jnp.where(search.tabu > 0, -jnp.inf, merit)))
    sides = jnp.where(candidate, merit, -jnp.inf), jnp.where(candidate, -jnp.inf, merit)
    best, partner = reduced(_greater, -jnp.inf, *sides)
    picked = candidate & (merit == best) & (best >= jnp.minimum(search.last_merit, 0))
    if repaired:  # a repair would offset a single flip at random, so mostly make a swap
        exchange = (keys[0] & 3) > 0
        picked = jnp.where(exchange, merit == jnp.where(candidate, best, partner), picked)
    flip = fenced((velocity >= 1) | (picked & (search.tabu == 0)))
    jitter = (words & 255).astype(float) / 256
    tenure = 2 + (jitter * _TENURE).astype(jnp.int32)
    return search._replace(
        position=x ^ flip.astype(jnp.int8),
        velocity=jnp.where(flip, jnp.maximum(velocity - 1, 0) + jitter - 0.5, velocity),
        tabu=jnp.where(flip, tenure, jnp.maximum(search.tabu - 1, 0)),
        side=1 - search.side,
        last_merit=best,
    )


def moved(
    search: GradientSearch,
    keys: Array,
    cycle: Schedule,
    x: Array,
    value: Array,
    grad: Array,
    repaired: bool,
) -> GradientSearch:
    """Make a step from the repaired position `x`, which has this `value` and gradient."""
    temperature = _HOT + (_COLD - _HOT) * schedule.progress(cycle)
    search, direction = _corrected(search, x, value, grad, temperature), (1 - 2 * x).astype(float)
    share = _FEASIBLE_SHARE + 4 / (cycle.length.astype(float) + 8)  # more in a short cycle
    penalty = fenced(_penalty(search, direction, share))

    # A slack constraint has no gradient. The mean over recent steps weighs each constraint by how
    # often it was broken, as its Lagrange multiplier would.
    violation_grad, mean = grad[VIOLATION], search.mean_grad
    current = jnp.arange(2, dtype=jnp.int8)[:, None] == search.side
    mean = jnp.where(current, mean + _MEMORY_RATE * (violation_grad[None] - mean), mean)
    memory = jnp.where(cycle.mode == schedule.GRADIENT_WITH_MEMORY, _MEMORY, 0)
    violation_grad += memory * (jnp.where(search.side == 0, mean[0], mean[1]) - violation_grad)

    change = fenced(direction * (grad[COST] + penalty * violation_grad) + search.curvature)
    scale = _scale(search, x, change)
    search = search._replace(mean_grad=mean, penalty=penalty, scale=scale)
    return _flipped(
        search, keys, x, change / jnp.where(scale > 0, scale * temperature, 1), repaired
    )

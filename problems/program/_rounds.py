"""A search guided by the linear relaxation, in *rounds* that each search a core of variables.

The first rounds solve the relaxation over all variables. Later cores hold the variables of small
reduced cost. A round starts from a randomised rounding of the relaxation, or from the best position
so far; in that case it may search only a neighbourhood. It may dive before its local search.

Each round draws random settings, either afresh or near those that last improved the best position.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.extend import geometric, int32, random
from jaxpso.problems.program._core import Core, Presolved
from jaxpso.problems.program._flips import MOST_WORK, ROUNDING, Flips, Found, LoopedFlips, Rules
from jaxpso.problems.program._relaxation import Push, Relaxation, relaxed
from jaxpso.problems.program._sparse import LoopedSparse

T = TypeVar("T")


class _Settings(NamedTuple):
    """The first three choose among ways to search, by being above 1."""

    from_best: Any
    local: Any  # with `from_best`, the core is a neighbourhood
    dives: Any
    core_cost: Any  # the most reduced cost in the core, as a share of `_cost_scale`
    local_share: Any  # of the variables, in a neighbourhood
    iterations: Any  # of a dive
    primal_weight: Any  # of a dive, over the relaxation's
    push: Any  # see `Push`
    pull: Any  # how far the best position moves the origin of that push
    increment: Any  # see `Rules`; at 1 a small reduced cost, and at 2 a large plain one
    growth: Any
    cost_growth: Any
    jump: Any
    tenure: Any
    patience: Any


# Each setting is drawn evenly in its logarithm, between these.
_RANGES = _Settings(
    from_best=(0.5, 2),
    local=(0.5, 8),
    dives=(0.5, 2),
    core_cost=(0.02, 2),
    local_share=(0.025, 1),
    iterations=(150, 1500),
    primal_weight=(2, 60),
    push=(0.1, 0.5),
    pull=(0.01, 1),
    increment=(1, 2),
    growth=(0.002, 0.2),
    cost_growth=(0.003, 0.1),
    jump=(0.003, 1),
    tenure=(2, 12),
    patience=(1000, 15_000),
)
# A round that continues to solve the relaxation is a dive without a push.
_RELAXING = _Settings(*np.sqrt(np.prod(_RANGES, axis=1)))._replace(
    from_best=0, dives=2, core_cost=0.5, iterations=160, primal_weight=1, push=0, patience=1000
)
_VARIATION = 0.4  # around the best settings, as a share of their ranges
# Every round solves the relaxation until its first iterations are done; later only a share does.
_FIRST_ITERATIONS, _LAST_ITERATIONS, _RELAXING_SHARE = 1200, 6000, 0.25
_SUPPORT = 0.01  # a variable with a larger value in the relaxation is always in the core
_SAMPLES = 32  # variables that are sampled to estimate the threshold of a neighbourhood
_SPREADS = 3  # how often a neighbourhood spreads from rows to their variables
_PASSES = 6  # over all non-zeros, which take about as long as preparing a round


class Rounds(NamedTuple):
    """The state of a run between rounds."""

    relaxation: Relaxation
    relaxed_for: Array  # iterations
    best: Found
    best_settings: Array  # the settings that found it, as shares of their ranges

    @classmethod
    def first(cls, program: Presolved) -> "Rounds":
        x, one = jnp.asarray(program.least), jnp.float32(1)
        relaxation = Relaxation(x, jnp.zeros(len(program.bound), jnp.float32), one)
        none = Found(x, jnp.int32(2**30), one * jnp.inf)
        return cls(relaxation, jnp.int32(0), none, jnp.full(len(_RANGES), one / 2))


def either(condition: Array, first: T, second: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _draws(keys: Array, *sizes: int) -> list[Array]:
    """Arrays of those sizes, of random numbers between 0 and 1."""
    return jnp.split(random.unit(random.words(keys, (sum(sizes),))), np.cumsum(sizes[:-1]))


def cost_of(program: Presolved, linear: Array, x: Array) -> Array:
    return x @ (linear + program.field(x) / 2)


def _neighbourhood(program: Presolved, best: Array, share: Array, keys: Array) -> Array:
    """Select about `share` of the variables: those near a few random or broken rows."""
    matrix, transposed = program.matrix, program.transposed
    by_row, by_variable, sampled = _draws(keys, len(program.bound), len(best), _SAMPLES)
    length, rows_met = (jnp.float32(jnp.maximum(a.end - a.begin, 1)) for a in (matrix, transposed))
    excess = transposed.combined(best, -program.bound)
    missed = jnp.where(program.equality, jnp.abs(excess), excess) > ROUNDING
    seeds = jnp.float32(by_row < jnp.where(missed, 0.5, 2 / jnp.float32(matrix.rows)))

    def spread(_: Array, near: tuple[Array, Array]) -> tuple[Array, Array]:
        rows = transposed.combined(near[1] / rows_met, near[0], jnp.abs)
        return rows, matrix.combined(rows / length, jnp.zeros_like(best), jnp.abs) * by_variable

    near = lax.fori_loop(int32(0), int32(_SPREADS), spread, (seeds, jnp.zeros_like(best)))[1]
    # On average, 1 / (k + 1) of all values are above the greatest of k random ones.
    counted = jnp.arange(2, _SAMPLES + 2, dtype=jnp.float32) < 1 / share
    return near > jnp.where(counted, near[int32(sampled * jnp.float32(transposed.rows))], 0).max()


def _cost_scale(program: Presolved, rounds: Rounds, reduced: Array) -> Array:
    """Twice the mean reduced cost; or if less, the gap between the best cost and the dual bound."""
    free, at_bound = (
        program.most - program.least,
        jnp.where(reduced < 0, program.most, program.least),
    )
    gap = rounds.best.cost - reduced @ at_bound + rounds.relaxation.multiplier @ program.bound
    gap = jnp.where((rounds.best.broken == 0) & (program.coupling is None), gap, jnp.inf)
    return jnp.minimum(gap, 2 * jnp.abs(reduced) @ free / jnp.maximum(free @ free, 1))


def _rules(own: _Settings, core: Core, costs: tuple[Array, Array]) -> Rules:
    """The settings of the local search. `costs` are the reduced costs and the plain costs."""
    in_core = jnp.float32(core.variables.place >= 0) / jnp.maximum(
        jnp.float32(core.variables.size), 1
    )
    reduced, plain = (jnp.abs(each) @ in_core + 1e-6 for each in costs)
    least, most = reduced / 20 + plain / 2000, 4 * (reduced + plain)
    increment = geometric(least, most, jnp.log2(own.increment))
    return Rules(increment, own.growth, own.cost_growth, own.jump, own.tenure, int32(own.patience))


def next_round(
    program: Presolved, linear: Array, rounds: Rounds, keys: Array
) -> tuple[Rounds, Array]:
    """The state after one more round, and its work in non-zeros visited."""
    (relaxation, relaxed_for, best, best_settings), keys = rounds, random.words(keys, (3, 2))
    coins, shares, *draws = _draws(keys[0], 2, len(_RANGES), *[len(linear)] * 3)
    shares = jnp.where(
        coins[0] < 0.5, jnp.clip(best_settings + _VARIATION * (shares - 0.5), 0, 1), shares
    )
    due = jnp.where(coins[1] < _RELAXING_SHARE, _LAST_ITERATIONS, _FIRST_ITERATIONS)
    relaxing, (lowest, highest) = relaxed_for < due, np.array(_RANGES, np.float32).T
    own = _Settings(
        *jnp.where(relaxing, np.array(_RELAXING, np.float32), geometric(lowest, highest, shares))
    )
    from_best, dives = own.from_best > 1, own.dives > 1
    local = from_best & (own.local > 1)

    gradient = linear + program.field(relaxation.x)
    reduced = program.matrix.combined(relaxation.multiplier, gradient)
    chosen = reduced <= own.core_cost * _cost_scale(program, rounds, reduced) * (0.5 + draws[0])
    chosen |= (relaxation.x > _SUPPORT) | (best.x > 0) | (relaxed_for < 2 * _RELAXING.iterations)
    chosen &= ~local | _neighbourhood(program, best.x, own.local_share, keys[1])
    core = Core.of(program, chosen & (program.least < program.most))

    x = jnp.where(
        core.variables.place < 0, jnp.where(from_best, best.x, program.least), relaxation.x
    )
    start = Relaxation(x, relaxation.multiplier, relaxation.primal_weight * own.primal_weight)
    origin = 0.5 - jnp.where(from_best & ~local, own.pull, 0) * (best.x - 0.5)
    push = Push(own.push * (0.85 + 0.3 * draws[1]), origin)
    iterations = jnp.minimum(int32(own.iterations), 20 + MOST_WORK // core.iteration_work)
    iterations = jnp.where(dives, iterations, 0)
    reached = relaxed(program, core, linear, start, push, iterations)
    relaxation = either(relaxing, reached, relaxation)

    x = jnp.where(from_best & ~dives, best.x, jnp.float32(draws[2] < reached.x))
    form = LoopedFlips if isinstance(core.matrix, LoopedSparse) else Flips
    flips = form(program, core, _rules(own, core, (reduced, gradient)), relaxation.multiplier)
    found, work = flips.search(keys[2], x, linear + program.field(x))
    found = found._replace(cost=cost_of(program, linear, found.x))

    rounds = Rounds(
        relaxation,
        relaxed_for + jnp.where(relaxing, iterations, 0),
        either(best.beats(found), best, found),
        jnp.where(found.beats(best) & ~relaxing, shares, best_settings),
    )
    entries = sum(len(each.value) for each in (core.matrix, core.coupling) if each is not None)
    return rounds, jnp.float32(work + iterations * core.iteration_work) + _PASSES * entries

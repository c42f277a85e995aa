"""The default method for a black box: an objective with no gradient, whose calls may be costly.

It is a local search from one position, since several chains would waste a small budget. It stores
each bit's delta, the change in the objective when that bit was last flipped, and first tries the
bits with the smallest deltas. It accepts moves of equal cost. When it stalls, it anneals from its
best position. A round is one call of `ask` and `tell`.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpso._engine.algorithms.bpso import BPSO
from jaxpso._engine.algorithms.interface import StaticAlgorithm
from jaxpso._engine.core import random, score
from jaxpso._engine.core.score import COST, VIOLATION, select
from jaxpso._engine.xla.kernels import fenced, reduced

MOVES = 4  # in a round, by default; so many processes can evaluate them at once

# The moves: flip one bit; swap a one and a zero; flip a few bits with small deltas; flip adjacent
# bits; flip many bits of one value, which finds a sparse or a dense answer sooner.
ONE, SWAP, FEW, RUN, MANY = range(5)
_SHARES = (0.3, 0.4, 0.25, 0.05)  # of the last four kinds, among the moves that are not ONE
# The share of moves other than ONE: until every bit is tried, after a new best, and otherwise.
_FIRST_SHARE, _GAINING_SHARE, _STALLED_SHARE = 0.4, 0.15, 0.3
_SWEPT_BITS = 64  # in a position this short, MANY would save nothing over trying each bit
_RETRY = 0.2  # how often a slightly worse flip is tried again, relative to a neutral one
_HOT = 0.5  # a cooling cycle's first temperature, in units of a small positive delta
_FIRST_CYCLE, _LENGTHENING = 2.0, 1.5  # the first cycle's evaluations per bit; the growth factor
_PENALTY_RATE, _PENALTY_RANGE = 0.05, 1e3
_NEVER = -(2**20)


class BlackBoxState(NamedTuple):
    """One run between two rounds. Checkpoints store the fields by name."""

    position: Array  # (moves, *shape) int8: to evaluate next
    best_position: Array  # (*shape,) int8
    best_score: Array  # (3,)
    seed: Array  # (2,) uint32
    round: Array  # () int32, as are the next three
    improved_at: Array  # the round that found the best
    moved_at: Array  # the first round from the current position
    heated_at: Array  # the round in which the last cooling cycle began
    cycle: Array  # (): its length in rounds
    penalty: Array  # (): the weight of a violation, as a multiple of the ratio of typical changes
    current: Array  # (bits,) int8
    score: Array  # (3,): of `current`
    change: Array  # (2, bits): what each flip last added to the violation and to the cost
    tried_at: Array  # (bits,) int32: the round of that flip


def _sums(*terms: Array) -> tuple[Array, ...]:
    return fenced(reduced(lax.add, 0, *(term.astype(float) for term in terms)))


def _highest(values: Array) -> Array:
    """The index of each row's maximum."""
    return fenced(jnp.argmax(fenced(values), axis=-1).astype(jnp.int32))


def _deltas(state: BlackBoxState) -> tuple[Array, Array, Array]:
    """Return the weight of a violation, each bit's weighted delta, and a small positive delta."""
    size = jnp.abs(state.change)
    totals, counts = _sums(size, size > 0)
    typical = jnp.where(counts > 0, totals / jnp.maximum(counts, 1), 1)
    weight = fenced(state.penalty * typical[COST] / typical[VIOLATION])
    delta = fenced(state.change[COST] + weight * state.change[VIOLATION])
    count, inverse = _sums(delta > 0, jnp.where(delta > 0, lax.rsqrt(jnp.abs(delta)), 0))
    return weight, delta, fenced(jnp.where(count > 0, (count / inverse) ** 2, 1))


def _temperature(state: BlackBoxState) -> Array:
    return _HOT * jnp.maximum(1 - (state.round - state.heated_at).astype(float) / state.cycle, 0)


def _gumbel(keys: Array, shape: tuple[int, ...]) -> Array:
    return fenced(-jnp.log(-jnp.log(random.unit(random.words(keys, shape) | 256))).astype(float))


def _next_bits(state: BlackBoxState, keys: Array, delta: Array) -> Array:
    """Pick a bit for each move. Bits with a small delta that were not tried lately come first."""
    again = _RETRY / (0.2 + delta) * jnp.where(_temperature(state) > 0, 3, 1).astype(float)
    weight = jnp.where(delta < 0, 1e3, jnp.where(delta == 0, 1, again))
    weight = jnp.where(state.tried_at >= state.moved_at, 1e-6 * weight, weight)
    waited = (state.round - state.tried_at).astype(float)
    priority = jnp.log(weight * waited) + 0.3 * _gumbel(keys, delta.shape)
    index = jnp.arange(len(delta), dtype=jnp.int32)

    def take(priority: Array, _: None) -> tuple[Array, Array]:
        bit = _highest(priority)
        return jnp.where(index == bit, -jnp.inf, priority), bit

    return lax.scan(take, priority, length=len(state.position))[1]


def _flips(state: BlackBoxState) -> Array:
    """(moves, bits): which bits each of the next moves flips."""
    x, moves, (bits,) = state.current, len(state.position), state.current.shape
    keys = fenced(random.words(random.stream(state.seed, state.round, random.MOVE), (4, 2)))
    _, delta, small = _deltas(state)
    delta, index = fenced(delta / small), jnp.arange(bits, dtype=jnp.int32)[None]
    alone, which, size, where = fenced(random.unit(random.words(keys[0], (4, moves))).astype(float))
    bit, untried = _next_bits(state, keys[1], delta), state.tried_at == _NEVER
    left, gains = _sums(untried, delta < 0)

    gaining = (state.round - state.improved_at) * moves < bits // 2
    share = jnp.where(left > 0, _FIRST_SHARE, jnp.where(gaining, _GAINING_SHARE, _STALLED_SHARE))
    bounds = jnp.array([sum(_SHARES[:kind]) for kind in range(1, len(_SHARES))])
    kind = SWAP + (which[:, None] > bounds[None]).sum(axis=1, dtype=jnp.int32)
    kind = jnp.where(left > 0, MANY, kind)
    kind = fenced(jnp.where((alone > share) & (state.tried_at[bit] < state.moved_at), ONE, kind))

    # Bits are drawn without replacement, by adding Gumbel noise to the logarithms of their weights.
    cheap = -jnp.log(0.1 + jnp.maximum(delta, 0))[None]
    other_value = x[None] != (where < 0.5)[:, None].astype(x.dtype)
    of_value = 10 * untried[None].astype(float) - 30 * other_value.astype(float)
    weight = select(kind == MANY, of_value, select(kind == FEW, 1.5 * cheap, cheap))
    perturbed = fenced(fenced(weight) + _gumbel(keys[2], (moves, bits)))
    first = _highest(perturbed)
    unlike = (kind == SWAP)[:, None] & (x[None] == x[first][:, None])
    second = _highest(
        jnp.where(index == first[:, None], -jnp.inf, perturbed - jnp.where(unlike, 30, 0))
    )
    few = jnp.minimum(2 * (1 - size) ** -0.7, bits / 2) - 2
    many = (max((bits - _SWEPT_BITS) / 10, 1) + 1) ** size - 1
    further = jnp.floor(jnp.where(kind == FEW, few, jnp.where(kind == MANY, many, 0)))
    chance = fenced(jnp.exp(weight))
    chance = further[:, None] * chance / _sums(chance, chance)[0][:, None]
    drawn = random.unit(random.words(keys[3], (moves, bits))).astype(float) < chance
    drawn |= (index == first[:, None]) | ((index == second[:, None]) & (kind != MANY)[:, None])

    length = (2 * max(bits / 4, 1) ** (size * size)).astype(jnp.int32)
    run = (index - (where * bits).astype(jnp.int32)[:, None]) % bits < length[:, None]
    flips = select(kind == ONE, index == bit[:, None], select(kind == RUN, run, drawn))
    # A round accepts only one improving flip, so the next round tries all the others together.
    together = (jnp.arange(moves) == 0) & (gains > 1) & (state.moved_at == state.round)
    return select(together, (delta < 0)[None], flips)


def _updated(state: BlackBoxState, x: Array, found: Array) -> BlackBoxState:
    """Learn from the moves to `x`, and take the best of them if the Metropolis rule allows."""
    weight, _, small = _deltas(state)
    change = (found - state.score[None])[:, : score.TIEBREAK]
    rounding = 8 * jnp.finfo(change.dtype).eps * jnp.abs(state.score[None, : score.TIEBREAK])
    change = jnp.where(jnp.abs(change) <= rounding, 0, change)
    asked = state.position.reshape(x.shape) != state.current[None]
    flipped = x != state.current[None]
    asked_count, count = _sums(asked, flipped)
    known = jnp.isfinite(change).all(axis=1)
    # A move to NaN, or one that a repair undoes, counts as having a large delta.
    change = fenced(select(known & (count > 0), change, jnp.stack([0 * small, 10 * small])[None]))
    rise = change[:, COST] + weight * change[:, VIOLATION]

    probed = fenced(asked & (asked_count == 1)[:, None])  # also if a repair then flipped others
    seen, mover = probed.any(axis=0), jnp.argmax(probed, axis=0).astype(jnp.int32)
    table = jnp.where(seen[None], change[mover].T, state.change)

    leader = _highest(-jnp.where(known & (count > 0), rise, jnp.inf))
    draw = random.unit(random.words(random.stream(state.seed, state.round, random.IMPROVE), ()))
    uphill = draw.astype(float) < jnp.exp(-rise[leader] / (_temperature(state) * small))
    level = found[leader, score.TIEBREAK] <= state.score[score.TIEBREAK]
    taken = jnp.where(rise[leader] == 0, level, (rise[leader] < 0) | uphill)
    taken &= known[leader] & (count[leader] > 0)
    # From a position without a finite score, as at the start, accept any that is no worse.
    unscored = ~jnp.isfinite(state.score[: score.TIEBREAK]).all()
    leader = fenced(jnp.where(unscored, score.first(found), leader))
    taken = fenced(jnp.where(unscored, ~score.better(state.score, found[leader]), taken))

    # Flipping one bit back undoes its delta. If several flipped, their deltas are unknown.
    undone = jnp.where((count[leader] == 1) & ~unscored, -change[leader][:, None], 0)
    table = jnp.where((taken & flipped[leader])[None], undone, table)
    return state._replace(
        current=jnp.where(taken, x[leader], state.current),
        score=jnp.where(taken, found[leader], state.score),
        moved_at=jnp.where(taken, state.round + 1, state.moved_at),
        change=jnp.where(unscored, state.change, table),
        tried_at=jnp.where(seen & ~unscored, state.round, state.tried_at),
    )


def _adapted(state: BlackBoxState) -> BlackBoxState:
    """Adapt the penalty to be feasible half of the time, and reheat a search that has stalled."""
    moves, bits = len(state.position), state.current.size
    step = jnp.where(state.score[VIOLATION] > 0, _PENALTY_RATE, -_PENALTY_RATE)
    penalty = jnp.clip(state.penalty * jnp.exp(step), 1 / _PENALTY_RANGE, _PENALTY_RANGE)
    stalled = (_temperature(state) == 0) & (state.round - state.improved_at > bits // moves)
    back = stalled & score.better(state.best_score, state.score)
    return state._replace(
        penalty=jnp.where((state.change[VIOLATION] != 0).any(), penalty, 1),
        heated_at=jnp.where(stalled, state.round, state.heated_at),
        cycle=jnp.where(stalled, _LENGTHENING * state.cycle, state.cycle),
        current=jnp.where(back, state.best_position.ravel(), state.current),
        score=jnp.where(back, state.best_score, state.score),
        moved_at=jnp.where(back, state.round, state.moved_at),
    )


@dataclasses.dataclass(frozen=True)
class BlackBoxSearch(StaticAlgorithm):
    """The settings: a round evaluates `particles` moves. Results are named "hybrid"."""

    particles: int = MOVES

    name = "hybrid"

    def init(self, key: Array, shape: tuple[int, ...]) -> BlackBoxState:
        swarm, bits, zero = BPSO(self.particles).init(key, shape), math.prod(shape), jnp.int32(0)
        return BlackBoxState(
            position=swarm.position,
            best_position=swarm.position[0],
            best_score=score.blank(),
            seed=swarm.seed,
            round=zero,
            improved_at=zero,
            moved_at=zero,
            heated_at=zero + _NEVER,
            cycle=jnp.full((), max(_FIRST_CYCLE * bits / self.particles, 1), float),
            penalty=jnp.ones((), float),
            current=swarm.position[0].ravel(),
            score=score.blank(),
            change=jnp.zeros((2, bits), float),
            tried_at=jnp.full(bits, _NEVER, jnp.int32),
        )

    def ask(self, state: BlackBoxState, key: Array) -> tuple[Array, BlackBoxState]:
        return state.position, state

    def tell(
        self,
        state: BlackBoxState,
        positions: Array,
        cost: Array,
        violation: ArrayLike,
        tiebreak: ArrayLike = 0.0,
    ) -> BlackBoxState:
        found = fenced(score.pack(cost, violation, tiebreak))
        state, winner = (
            _updated(state, positions.reshape(len(found), -1), found),
            score.first(found),
        )
        kept = score.better(state.best_score, found[winner])
        improved = score.better(found[winner], state.best_score)
        state = state._replace(
            best_position=jnp.where(kept, state.best_position, positions[winner]),
            best_score=jnp.where(kept, state.best_score, found[winner]),
            improved_at=jnp.where(improved, state.round, state.improved_at),
            round=state.round + 1,
        )
        state = fenced(_adapted(fenced(state)))
        moved = state.current[None] ^ _flips(state).astype(jnp.int8)
        return state._replace(position=moved.reshape(positions.shape))

    def _reviewed(self, state: BlackBoxState, x: Array, scores: Array) -> tuple[Array, ...]:
        return x, state.best_position, state.best_score

    def _fits_kernel(self) -> bool:
        return True

    def _host_rounds(self) -> int:
        return math.ceil(BPSO.particles / self.particles)  # as many positions as the classic swarm

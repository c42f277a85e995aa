"""The guided search: one position, and rounds of candidates that are a few moves away from it.

A move's delta is its estimated change in cost + penalty * violation. A round ranks all moves by
delta, and draws candidates mostly from the top of the ranking. The best candidate is accepted if it
is no worse. When the search stalls, it anneals from its best position by the Metropolis rule.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpso._engine.algorithms.guided import estimates
from jaxpso._engine.algorithms.guided.estimates import Estimates
from jaxpso._engine.core import random, score
from jaxpso._engine.core.score import COST, VIOLATION
from jaxpso._engine.problem.blocks import Blocks

_MANY_SHARE = 0.125  # the share of candidates that make many of the moves with a negative delta
_RANDOM_SHARE = 0.06  # the share that ignore the ranking, in case it misleads
_SINGLE_SHARE = 0.4  # the share that make one move; it is larger while the estimates are uncertain
_FEW = 4  # the most moves of any other candidate
_HOT_RANGE = 0.3, 5  # the range of a cooling cycle's first temperature, in units of `Chain.rise`
_TENURE = 8  # a move that undoes a loss is tabu for up to so many rounds
_FIRST_CYCLE, _LENGTHENING = 16, 1.3  # the first cycle's rounds, and the growth factor
_PENALTY_RATE, _PENALTY_RANGE = 0.04, 1e6


class Chain(NamedTuple):
    """A search between two rounds. A value has several parts: the violation, then each cost."""

    seed: Array  # (2,) uint32
    round: Array  # () int32, as are the next two
    improved_at: Array  # the round that found the best
    heated_at: Array  # the round in which the last cooling cycle began
    cycle: Array  # (): its length in rounds
    x: Array  # (bits,) bool
    value: Array  # (parts,); infinite until a position has been evaluated
    best_x: Array
    best_value: Array
    best_tiebreak: Array
    weights: Array  # (parts - 1,): the chain minimises this sum of the costs
    penalty: Array  # (): the weight of a violation, as a multiple of the ratio of typical changes
    rise: Array  # (): what a round's best candidate typically adds, when it is no gain
    tabu_until: Array  # (moves,) int32
    known: Estimates


def first(seed: Array, blocks: Blocks, bits: int, costs: int) -> Chain:
    zero, one, unknown = jnp.int32(0), jnp.ones((), float), jnp.full(1 + costs, jnp.inf, float)
    x = at_random(seed[::-1], blocks, (1, bits))[0]
    return Chain(
        seed=seed,
        round=zero,
        improved_at=zero,
        heated_at=zero - 2**20,
        cycle=_FIRST_CYCLE * one,
        x=x,
        value=unknown,
        best_x=x,
        best_value=unknown,
        best_tiebreak=unknown[0],
        weights=jnp.ones(costs, float),
        penalty=one,
        rise=0 * one,
        tabu_until=jnp.zeros(blocks.moves, jnp.int32),
        known=estimates.first(1 + costs, bits, blocks.moves),
    )


def uniform(keys: Array, *shape: int) -> Array:
    return random.unit(random.words(keys, shape)).astype(float)


def at_random(keys: Array, blocks: Blocks, shape: tuple[int, int]) -> Array:
    """Random valid positions."""
    words = random.words(keys, shape)
    return blocks.each("repaired", x=words & 1 == 1, preference=random.unit(words))


def _is_unscored(chain: Chain) -> Array:
    """Whether the position has no finite value, as at the start."""
    return ~jnp.isfinite(chain.value).all()


def _has_gradient(chain: Chain) -> Array:
    return chain.known.has_grad[COST:].any()


def _scores(chain: Chain, values: Array, tiebreak: ArrayLike = 0.0) -> Array:
    return score.pack(values[..., COST:] @ chain.weights, values[..., VIOLATION], tiebreak)


def best_score(chain: Chain) -> Array:
    return _scores(chain, chain.best_value, chain.best_tiebreak)


def _weights(chain: Chain, changes: Array) -> Array:
    """(parts,): the weight of a violation, and those of the costs."""
    sizes = jnp.abs(jnp.stack([changes[VIOLATION], chain.weights @ changes[COST:]]))
    totals, counts = sizes.sum(axis=1), (sizes > 0).sum(axis=1).astype(float)
    violation, cost = jnp.where(totals > 0, totals / jnp.maximum(counts, 1), 1)
    return jnp.concatenate([(chain.penalty * cost / violation)[None], chain.weights])


def _deltas(chain: Chain, blocks: Blocks, keys: Array) -> tuple[Array, Array]:
    """Return each move's own delta, squashed to ±1, and its delta with any move that it forces."""
    known, changes = chain.known, estimates.changes(chain.known, blocks, chain.x)
    delta = _weights(chain, changes) @ changes
    delta = jnp.where(jnp.isfinite(delta), delta, 0)
    typical = jnp.where((delta != 0).any(), jnp.abs(delta).mean(), 1)
    typical = jnp.minimum(typical, jnp.where(chain.rise > 0, 1e3 * chain.rise, jnp.inf))
    # To explore, an uncertain estimate is partly forgotten, and lowered by a random amount.
    forgotten, draw, jitter = uniform(keys, 3, blocks.moves)
    variance = known.variance[COST]
    delta -= (chain.weights @ known.correction[COST:]) * (1 - (1 - variance * forgotten) ** 2)
    optimism = chain.rise * jnp.where(_has_gradient(chain), known.mismatch, 1) + 1e-6 * typical
    delta -= variance * draw * optimism + 1e-7 * jitter * typical
    delta = jnp.where(chain.tabu_until > chain.round, jnp.abs(delta) + 100 * typical, delta)
    alone = jnp.nan_to_num(delta / (jnp.abs(delta) + typical))  # an overflow must not break a count
    return alone, blocks.each("completed", x=chain.x, change=delta)


def _drawn(chain: Chain, keys: Array, delta: Array, count: int) -> Array:
    """(count, moves): the moves of each candidate."""
    order = jnp.argsort(delta, stable=False).astype(jnp.int32)
    rank = jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=jnp.int32))
    possible, variance = (delta < jnp.inf).sum().astype(float), chain.known.variance[COST]
    kind, alone, size, density = uniform(keys[0], 4, count)[:, :, None]
    kind = (kind + jnp.arange(count, dtype=float)[:, None]) / count  # spread evenly

    draws = uniform(keys[1], count, _FEW)
    ranks = jnp.where(
        kind > 1 - _RANDOM_SHARE, possible * draws, 2 * (1 + possible / 2) ** draws - 2
    )
    single = alone < _SINGLE_SHARE + (1 - _SINGLE_SHARE) * variance[order[: 4 * count]].mean()
    used = jnp.where(single, 1, 2 + (_FEW - 1) * size**2)
    ranks = jnp.where(jnp.arange(1, _FEW + 1, dtype=float)[None] <= used, ranks, -1)
    few = (rank[None, None] == ranks.astype(jnp.int32)[..., None]).any(axis=1)

    gains = jnp.where(delta < 0, jnp.where(_has_gradient(chain), 1, 1 - variance), 0).sum()
    many = rank[None].astype(float) < gains ** jnp.sqrt(size)
    many &= uniform(keys[2], count, len(order)) < 2 * density
    return jnp.where((kind < _MANY_SHARE) & (gains > 2) & many.any(axis=1)[:, None], many, few)


def candidates(chain: Chain, blocks: Blocks, count: int) -> Array:
    """(count, bits): the positions to evaluate next. All are valid."""
    keys = random.words(random.stream(chain.seed, chain.round, random.MOVE), (4, 2))

    def nearby() -> Array:
        alone, delta = _deltas(chain, blocks, keys[0])
        drawn = _drawn(chain, keys[1:], delta, count)
        return blocks.each("moved", x=chain.x, drawn=drawn, delta=alone)

    shape = count, len(chain.x)
    return lax.cond(_is_unscored(chain), lambda: at_random(keys[0], blocks, shape), nearby)


def _moved(chain: Chain, blocks: Blocks, x: Array, value: Array) -> Chain:
    """Move the chain to another position, and carry its estimates over."""
    made = blocks.each("made", x=chain.x, after=x[None])[0] & ~_is_unscored(chain)
    known = estimates.after_move(chain.known, blocks, chain.x, chain.value, made, value)
    return chain._replace(x=x, value=value, known=known)


def _with_best(chain: Chain, x: Array, found: Array, scores: Array) -> Chain:
    winner = score.first(scores)
    improved = score.better(scores[winner], best_score(chain)) | (chain.round == 0)
    return chain._replace(
        improved_at=jnp.where(improved, chain.round, chain.improved_at),
        best_x=jnp.where(improved, x[winner], chain.best_x),
        best_value=jnp.where(improved, found[winner], chain.best_value),
        best_tiebreak=jnp.where(improved, scores[winner, score.TIEBREAK], chain.best_tiebreak),
    )


def _cycle_progress(chain: Chain) -> Array:
    return (chain.round - chain.heated_at).astype(float) / chain.cycle


def _temperature(chain: Chain) -> Array:
    """No initial temperature suits every objective, so each cooling cycle draws its own."""
    draw = uniform(random.stream(chain.seed, chain.heated_at, random.START))
    hottest = _HOT_RANGE[0] ** draw * _HOT_RANGE[1] ** (1 - draw)
    return hottest * chain.rise * jnp.maximum(1 - _cycle_progress(chain), 0)


def _adapted(chain: Chain, changes: Array, rise: Array, value: Array, taken: Array) -> Chain:
    """Track the typical rise, and adapt the penalty to be feasible half of the time."""
    mean = chain.rise * jnp.clip(rise / chain.rise, 0.1, 10) ** 0.05  # geometric, and robust
    mean = jnp.where(chain.rise > 0, mean, rise)
    # The penalty is fixed while moves improve, or it would diverge during a long descent.
    infeasible = chain.value[VIOLATION] > 0
    gaining = taken & jnp.where(infeasible, value[VIOLATION] < chain.value[VIOLATION], rise < 0)
    step = jnp.where(gaining, 0, jnp.where(infeasible, _PENALTY_RATE, -_PENALTY_RATE))
    penalty = jnp.clip(chain.penalty * jnp.exp(step), 1 / _PENALTY_RANGE, _PENALTY_RANGE)
    return chain._replace(
        rise=jnp.where((rise > 0) & (rise < jnp.inf), mean, chain.rise),
        penalty=jnp.where((changes[VIOLATION] != 0).any(), penalty, 1),
    )


def _continued(chain: Chain, blocks: Blocks, x: Array, value: Array, count: int) -> Chain:
    """Move to `x`. If the search has stalled, start a longer cooling cycle from the best."""
    patience = _FIRST_CYCLE + jnp.where(_has_gradient(chain), 0, blocks.moves // (2 * count))
    stalled = (_cycle_progress(chain) > 1.2) & (chain.round - chain.improved_at > patience)
    back = stalled & score.better(best_score(chain), _scores(chain, value))
    x, value = jnp.where(back, chain.best_x, x), jnp.where(back, chain.best_value, value)
    return _moved(chain, blocks, x, value)._replace(
        heated_at=jnp.where(stalled, chain.round, chain.heated_at),
        cycle=jnp.where(stalled, _LENGTHENING * chain.cycle, chain.cycle),
    )


def updated(
    chain: Chain, blocks: Blocks, x: Array, found: Array, tiebreak: ArrayLike = 0.0
) -> Chain:
    """Learn from the candidates `x` and their values, and move to the best if it is accepted."""
    unscored, made = _is_unscored(chain), blocks.each("made", x=chain.x, after=x)
    known = estimates.corrected(chain.known, blocks, chain.x, chain.value, made, found)
    changes, change = estimates.changes(known, blocks, chain.x), found - chain.value[None]
    rounding = 4 * jnp.finfo(change.dtype).eps * jnp.abs(chain.value)[None]
    rises = jnp.where(jnp.abs(change) <= rounding, 0, change) @ _weights(chain, changes)
    rises = jnp.where(made.any(axis=1) & jnp.isfinite(change).all(axis=1), rises, jnp.inf)
    scores = _scores(chain, found, tiebreak)
    leader = jnp.where(unscored, score.first(scores), jnp.argmin(rises).astype(jnp.int32))

    draw, tenure = uniform(random.stream(chain.seed, chain.round, random.IMPROVE), 2)
    taken = unscored | (rises[leader] <= -_temperature(chain) * jnp.log(1 - draw))
    undoing, _ = blocks.each(
        "outdated", made=made[leader] & taken & (rises[leader] > 0) & ~unscored
    )
    until = chain.round + 1 + (jnp.sqrt(tenure) * _TENURE).astype(jnp.int32)
    chain = _adapted(
        _with_best(chain, x, found, scores), changes, rises[leader], found[leader], taken
    )
    chain = chain._replace(
        round=chain.round + 1, tabu_until=jnp.where(undoing, until, chain.tabu_until), known=known
    )
    there = jnp.where(taken, x[leader], chain.x), jnp.where(taken, found[leader], chain.value)
    return _continued(chain, blocks, *there, len(x))


def with_gradient(chain: Chain, blocks: Blocks, grad: Array) -> Chain:
    """`grad` is the gradient of each part at the chain's position."""
    return chain._replace(known=estimates.with_gradient(chain.known, blocks, chain.x, grad))


def reweighted(chain: Chain, blocks: Blocks, weights: Array, x: Array, value: Array) -> Chain:
    """Give the costs new weights, and restart at `x`, the best position known for those."""
    return _moved(chain, blocks, x, value)._replace(
        improved_at=chain.round,
        heated_at=chain.round - 2**20,
        cycle=jnp.full_like(chain.cycle, _FIRST_CYCLE),
        best_x=x,
        best_value=value,
        best_tiebreak=jnp.zeros((), float),
        weights=weights,
        rise=0 * chain.rise,
    )

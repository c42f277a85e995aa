"""The classic swarm's equations: remember the bests, then move."""

from __future__ import annotations

import inspect
import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._engine.algorithms.schedules import value_at
from jaxpso._engine.core import random, score
from jaxpso._engine.core.score import row, select
from jaxpso._engine.core.state import State
from jaxpso._engine.problem import hooks
from jaxpso._engine.problem.search import Search
from jaxpso._engine.xla.kernels import elementwise, fenced
from jaxpso._errors import InputError

if TYPE_CHECKING:
    from jaxpso._engine.algorithms.bpso import BPSO

_SLOPES = {"s1": 2.0, "s2": 1.0, "sigmoid": 1.0, "s3": 1 / 2, "s4": 1 / 3}
# tanh(v / 2) is v P(v**2) / Q(v**2), to within 1e-8 for |v| up to 17. Beyond that the sigmoid is 0
# or 1 in float32. These are the coefficients of that minimax fit, highest power first.
_TANH_P = (2.753751001e-11, 1.650119905e-07, 1.101817743e-04, 1.675775478e-02, 0.4999999728)
_TANH_Q = (3.153750310e-09, 5.212010116e-06, 1.624445357e-03, 0.116848788, 1.0)
_TANH_RANGE = 17.0
_FLIP_CHANCES = {
    "v1": lambda v: lax.erf(v * (math.sqrt(math.pi) / 2)),
    "v2": jnp.tanh,
    "v3": lambda v: v * lax.rsqrt(1 + v * v),
    "v4": lambda v: jnp.arctan(v * (math.pi / 2)) * (2 / math.pi),
}


def _weight(swarm: BPSO, state: State) -> Array | None:
    return state.penalty if swarm.constraints in ("static", "adaptive") else None


def offer_best(state: State, position: Array, found: Array, *, ties: bool = False) -> State:
    """Make one position the run's best if it beats it (with `ties`: or equals it)."""
    improved = score.better(found, state.best_score)
    taken = ~score.better(state.best_score, found) if ties else improved
    taken |= score.is_blank(state.best_score)
    return state._replace(
        best_position=jnp.where(taken, position, state.best_position),
        best_score=jnp.where(taken, found, state.best_score),
        improved_at=jnp.where(improved, state.iteration, state.improved_at),
    )


def remember(
    swarm: BPSO, state: State, position: Array, scores: Array, *, ties: bool = False
) -> State:
    """Update the personal bests and the run's best from evaluated positions."""
    weight, kept, scores = _weight(swarm, state), state.personal_score, fenced(scores)
    taken = ~score.better(kept, scores, weight) if ties else score.better(scores, kept, weight)
    taken |= score.is_blank(kept)
    if swarm.constraints == "feasible":
        # Until a particle has been feasible its best is where it stands, and so does not pull.
        taken |= kept[:, score.VIOLATION] > 0
    rows = fenced(lax.expand_dims(taken.astype(jnp.int8), range(1, position.ndim)))
    state = state._replace(
        personal_position=elementwise(jnp.where, rows, position, state.personal_position),
        personal_score=select(taken, scores, kept),
    )
    if weight is None:  # otherwise a personal best may have given up a feasible position
        position, scores = state.personal_position, state.personal_score
    winner = score.first(fenced(score.as_integers(scores)))
    return offer_best(state, row(position, winner), row(scores, winner), ties=True)


def merge_bests(swarm: BPSO, problem: Search, state: State, position: Array) -> State:
    """Merge each position into its particle's best, and each of those into the run's best.

    A merge is evaluated like any position, and kept unless it is worse, which lets the bests
    drift across plateaus.
    """
    stream = partial(random.stream, state.seed, state.iteration)

    def merged(keys: Array, a: Array, b: Array) -> tuple[Array, Array]:
        child = hooks.call(problem.merge, "merge", keys, a, a, b)  # type: ignore[attr-defined]
        return child, score.pack(*hooks.evaluate(problem, child, stream(random.NOISE)))

    own = select(score.is_blank(state.personal_score), position, state.personal_position)
    state = remember(swarm, state, *merged(stream(random.MERGE), position, own), ties=True)

    def fold(state: State, particle: tuple[Array, Array]) -> tuple[State, None]:
        keys, other = particle
        child, found = merged(keys, other[None], state.best_position[None])
        return offer_best(state, child[0], found[0], ties=True), None

    keys = random.words(stream(random.MERGE_BEST), (swarm.particles, 2))
    return lax.scan(fold, state, (keys, state.personal_position))[0]


def _users(name: str, function: Any, **arguments: Any) -> Array:
    """What the user's transfer or topology gives, for as many of `arguments` as it takes."""
    values = list(arguments.values())
    for count in range(len(values), 0, -1):
        try:
            inspect.signature(function).bind(*values[:count])
            break
        except (TypeError, ValueError):
            continue
    try:
        with jax.numpy_dtype_promotion("standard"):  # a count of iterations is mixed with floats
            return jnp.asarray(function(*values[:count]))
    except (*hooks.UNTRACEABLE, TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be a function of ({', '.join(arguments)}) that JAX can trace, and that "
            f"returns an array: {str(error).splitlines()[0]}"
        ) from error


def _neighbours(swarm: BPSO, state: State) -> Array:
    """(particles, particles): whether the row's particle sees the column's."""
    count, key = swarm.particles, random.jax_key(state.seed, state.iteration, random.TOPOLOGY)
    seen = _users("topology", swarm.topology, particles=count, iteration=state.iteration, key=key)
    if seen.shape == (count, count):
        return seen.astype(bool)
    if seen.ndim != 2 or len(seen) != count or not jnp.issubdtype(seen.dtype, jnp.integer):
        raise InputError(
            f"topology must return a ({count}, {count}) matrix of who sees whom, or ({count}, k) "
            f"indices of neighbours, not {seen.dtype} of shape {seen.shape}"
        )
    return (seen[:, :, None] % count == jnp.arange(count, dtype=seen.dtype)[None, None]).any(axis=1)


def _leaders(swarm: BPSO, state: State) -> tuple[Array, Array]:
    """The positions and scores that the particles follow: one for all, or one each."""
    weight = _weight(swarm, state)
    position, scores = state.personal_position, state.personal_score
    if callable(swarm.topology):
        seen = jnp.where(_neighbours(swarm, state)[..., None], scores[None], jnp.inf)
        winners = jax.vmap(partial(score.first, weight=weight))(seen)
        found = jax.vmap(row)(seen, winners)
        taken = score.better(found, scores, weight)
        return select(taken, position[winners], position), select(taken, found, scores)
    if swarm.topology == "ring":
        for shift in (1, -1):
            neighbour = jnp.roll(state.personal_score, shift, axis=0)
            taken = score.better(neighbour, scores, weight)
            position = select(taken, jnp.roll(state.personal_position, shift, axis=0), position)
            scores = select(taken, neighbour, scores)
        return position, scores
    if weight is None:
        return state.best_position[None], state.best_score[None]
    winner = score.first(scores, weight)
    return row(position, winner)[None], row(scores, winner)[None]


def _adapt_penalty(swarm: BPSO, state: State) -> State:
    """Pedrasa et al., Eq. (11), raising the weight when all of the last leaders were infeasible."""
    leader = row(state.personal_score, score.first(state.personal_score, state.penalty))
    feasible = leader[score.VIOLATION] == 0
    streak = jnp.where(feasible, jnp.maximum(state.streak, 0) + 1, jnp.minimum(state.streak, 0) - 1)
    relax, tighten, window = (
        jnp.asarray(value, state.penalty.dtype)
        for value in (swarm.penalty_relax, swarm.penalty_tighten, swarm.penalty_window)
    )
    moved = jnp.where(feasible, state.penalty / relax, state.penalty * tighten)
    due = jnp.abs(streak).astype(window.dtype) >= window
    penalty = jnp.where(due, jnp.clip(moved, 1e-30, 1e30), state.penalty)
    return state._replace(penalty=penalty, streak=streak)


def _chances(swarm: BPSO, velocity: Array, iteration: Array) -> Array:
    chance = _users("transfer", swarm.transfer, velocity=velocity, iteration=iteration)
    if chance.shape != velocity.shape:
        raise InputError(f"transfer must return one chance for each velocity, not {chance.shape}")
    return chance.astype(jnp.float32)


def gives_flips(swarm: BPSO) -> bool:
    """Whether the transfer gives the chance of a flip, and not that of a one."""
    if not callable(swarm.transfer) or swarm.flips is not None:
        return bool(swarm.flips) or swarm.transfer in tuple(_FLIP_CHANCES)
    try:
        with jax.core.eval_context():
            velocity = jnp.array([[-2, 0, 2]], jnp.float32)
            left, middle, right = np.asarray(_chances(swarm, velocity, jnp.int32(1)))[0]
    except (InputError, *hooks.UNTRACEABLE, jax.errors.UnexpectedTracerError) as error:
        raise InputError(
            f"transfer could not be tried on three velocities ({str(error).splitlines()[0]}). If "
            "it is right as it is, say with flips= whether it gives the chance of a flip"
        ) from error
    return bool(left > middle < right)


def _below_sigmoid(words: Array, velocity: Array) -> Array:
    """Whether each word, read as a number u from 0 to 1, is below the sigmoid of its velocity.

    That is the same as 2 u - 1 < tanh(v / 2). Multiplying both sides by the denominator of the
    approximation leaves neither an exponential nor a division.
    """
    square = velocity * velocity
    square = jnp.where(square < _TANH_RANGE**2, square, _TANH_RANGE**2)
    draw = lax.bitcast_convert_type(words ^ np.uint32(2**31), jnp.int32)  # (2 u - 1) * 2**31

    def polynomial(coefficients: Sequence[float], scale: float) -> Array:
        scaled: Any = (scale * coefficient for coefficient in coefficients)
        return reduce(lambda total, term: total * square + term, scaled)

    return draw.astype(jnp.float32) * polynomial(_TANH_Q, 1) < velocity * polynomial(_TANH_P, 2**31)


def _sample(swarm: BPSO, iteration: Array, words: Array, position: Array, velocity: Array) -> Array:
    def one(slope: float, words: Array, velocity: Array) -> Array:
        if "_exponential_sigmoid" in vars(swarm):
            # Work saved before 0.3.0 must repeat its runs, so it keeps that release's rounding.
            return (random.unit(words) * (1 + jnp.exp(velocity * -slope)) < 1).astype(jnp.int8)
        return _below_sigmoid(words, velocity * slope).astype(jnp.int8)

    def flipped(chance: Any, words: Array, position: Array, velocity: Array) -> Array:
        return position ^ (random.unit(words) < jnp.abs(chance(velocity))).astype(jnp.int8)

    if callable(swarm.transfer):
        drawn = (random.unit(words) < _chances(swarm, velocity, iteration)).astype(jnp.int8)
        return position ^ drawn if gives_flips(swarm) else drawn
    if swarm.transfer in _SLOPES:
        return elementwise(partial(one, _SLOPES[swarm.transfer]), words, velocity)
    return elementwise(partial(flipped, _FLIP_CHANCES[swarm.transfer]), words, position, velocity)


def move(swarm: BPSO, state: State, position: Array) -> State:
    """Update the velocities from the evaluated `position`, and sample the next one.

    The random words, the velocities and the sample each have a loop of their own. A processor runs
    several passes of a short loop at once, so three short loops are much quicker than one long one.
    """
    leader, leader_score = _leaders(swarm, state)
    if swarm.constraints == "feasible":
        leader = select(leader_score[:, score.VIOLATION] == 0, leader, position)
    keys = fenced(random.stream(state.seed, state.iteration, random.MOVE))
    words = fenced(random.words(keys, (position.size,))).reshape(position.shape)
    v_max = max(2.0, math.log(state.best_position.size)) if swarm.v_max is None else swarm.v_max
    inertia, cognitive, social, limit = (
        value_at(value, state.iteration)
        for value in (swarm.inertia, swarm.cognitive, swarm.social, v_max)
    )

    def accelerate(words: Array, x: Array, velocity: Array, own: Array, leader: Array) -> Array:
        to_own, to_leader, _ = random.draws(words, cognitive, social)
        velocity = (
            inertia * velocity
            + to_own * (own - x).astype(jnp.float32)
            + to_leader * (leader - x).astype(jnp.float32)
        )
        velocity = jnp.where(velocity > limit, limit, velocity)  # `clip` would look for NaN
        return jnp.where(velocity < -limit, -limit, velocity)

    own = state.personal_position
    velocity = elementwise(accelerate, words, position, state.velocity, own, leader)
    sampled = _sample(swarm, state.iteration, words, position, velocity)
    if swarm.constraints == "adaptive":
        state = _adapt_penalty(swarm, state)
    return state._replace(iteration=state.iteration + 1, position=sampled, velocity=velocity)

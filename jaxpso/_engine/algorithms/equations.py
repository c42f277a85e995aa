"""The swarm's equations: remember the bests, then move. No problem is called from here."""

import math
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxpso._engine.algorithms.bpso import BPSO, coefficient, velocity_limit
from jaxpso._engine.core import random, score
from jaxpso._engine.core.state import State
from jaxpso._engine.xla.kernels import kernel

_SLOPES = {"s1": 2.0, "s2": 1.0, "sigmoid": 1.0, "s3": 1 / 2, "s4": 1 / 3}
_FLIP_CHANCES = {
    "v1": lambda v: lax.erf(v * (math.sqrt(math.pi) / 2)),
    "v2": jnp.tanh,
    "v3": lambda v: v * lax.rsqrt(1 + v * v),
    "v4": lambda v: jnp.arctan(v * (math.pi / 2)) * (2 / math.pi),
}


def select(chosen: Array, a: Array, b: Array) -> Array:
    """`jnp.where` with the condition on the leading axes."""
    return jnp.where(chosen.reshape(chosen.shape + (1,) * (a.ndim - chosen.ndim)), a, b)


def _weight(swarm: BPSO, state: State) -> Array | None:
    return state.penalty if swarm.constraints in ("static", "adaptive") else None


def _row(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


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
    weight, kept = _weight(swarm, state), state.personal_score
    taken = ~score.better(kept, scores, weight) if ties else score.better(scores, kept, weight)
    taken |= score.is_blank(kept)
    if swarm.constraints == "feasible":
        # Until a particle has been feasible its best is where it stands, and so does not pull.
        taken |= kept[:, score.VIOLATION] > 0
    state = state._replace(
        personal_position=select(taken, position, state.personal_position),
        personal_score=select(taken, scores, kept),
    )
    if weight is None:  # otherwise a personal best may have given up a feasible position
        position, scores = state.personal_position, state.personal_score
    winner = score.first(scores)
    return offer_best(state, _row(position, winner), _row(scores, winner), ties=True)


def _leaders(swarm: BPSO, state: State) -> tuple[Array, Array]:
    """The positions and scores that the particles follow: one for all, or one each."""
    weight = _weight(swarm, state)
    position, scores = state.personal_position, state.personal_score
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
    return _row(position, winner)[None], _row(scores, winner)[None]


def _adapt_penalty(swarm: BPSO, state: State) -> State:
    """Pedrasa et al., Eq. (11), raising the weight when all of the last leaders were infeasible."""
    leader = _row(state.personal_score, score.first(state.personal_score, state.penalty))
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


def _sample(transfer: str, keys: Array, position: Array, velocity: Array) -> Array:
    draw = random.draws(random.words(keys, position.shape))[2]
    if transfer in _SLOPES:
        # draw < 1 / (1 + exp(-v)), without the division.
        return (draw * (1 + jnp.exp(velocity * -_SLOPES[transfer])) < 1).astype(jnp.int8)
    return position ^ (draw < jnp.abs(_FLIP_CHANCES[transfer](velocity))).astype(jnp.int8)


def move(swarm: BPSO, state: State, position: Array) -> State:
    """Update the velocities from the evaluated `position`, and sample the next one."""
    leader, leader_score = _leaders(swarm, state)
    if swarm.constraints == "feasible":
        leader = select(leader_score[:, score.VIOLATION] == 0, leader, position)
    keys = random.stream(state.seed, state.iteration, random.MOVE)
    inertia, cognitive, social = (
        coefficient(value, state.iteration)
        for value in (swarm.inertia, swarm.cognitive, swarm.social)
    )
    limit = velocity_limit(swarm, state.best_position.size)

    @kernel  # Fenced off, this is one tight vector loop, and the whole step twice as fast.
    def accelerate() -> Array:
        r1, r2, _ = random.draws(random.words(keys, position.shape))
        velocity = (
            inertia * state.velocity
            + cognitive * r1 * (state.personal_position - position).astype(jnp.float32)
            + social * r2 * (leader - position).astype(jnp.float32)
        )
        return jnp.where(velocity > limit, limit, jnp.where(velocity < -limit, -limit, velocity))

    velocity = accelerate()
    # Flat, so that no particle's last few bits fall outside the vector loop.
    sampled = kernel(partial(_sample, swarm.transfer))(keys, position.ravel(), velocity.ravel())
    if swarm.constraints == "adaptive":
        state = _adapt_penalty(swarm, state)
    return state._replace(
        iteration=state.iteration + 1,
        position=sampled.reshape(position.shape),
        velocity=velocity,
    )


def advance(
    swarm: BPSO, state: State, position: Array, scores: Array, from_sample: bool = False
) -> State:
    """Remember the evaluated `position`, and move on from it, or from the bits as sampled."""
    here = state.position if from_sample else position
    return move(swarm, remember(swarm, state, position, scores), here)

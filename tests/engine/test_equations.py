"""The tuned, compiled loop against a plain NumPy transcription of the papers' equations."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.special import erf, expit

import jaxpso
from jaxpso._engine.algorithms import equations
from jaxpso._engine.core import random, score

BITS, PARTICLES, MOVES = 37, 7, 25
WEIGHTS = np.random.default_rng(0).integers(-50, 50, BITS).astype(np.float32)
KEY = jax.random.key(3)

CHANCE_OF_ONE = {"sigmoid": 1, "s1": 2, "s2": 1, "s3": 1 / 2, "s4": 1 / 3}
CHANCE_OF_FLIP = {
    "v1": lambda v: abs(erf(math.sqrt(math.pi) / 2 * v)),
    "v2": lambda v: abs(np.tanh(v)),
    "v3": lambda v: abs(v / np.sqrt(1 + v * v)),
    "v4": lambda v: abs(2 / math.pi * np.arctan(math.pi / 2 * v)),
}


def objective(x):
    return jnp.dot(WEIGHTS, x)


@jax.jit
def uniforms(seed, move):
    keys = random.stream(seed, move, random.MOVE)
    return random.draws(random.words(keys, (PARTICLES, BITS)))


def textbook(swarm, run):
    """Babu and Bhattacharyya, Eqs. (6), (8) and (9), in float64, on the engine's random numbers."""
    start = jaxpso.init(swarm, BITS, jax.random.fold_in(KEY, run))
    x, v = np.array(start.position, float), np.zeros((PARTICLES, BITS))
    pbest, pbest_cost = x.copy(), x @ WEIGHTS
    bests = [pbest_cost.min()]
    for k in range(MOVES):
        w, c1, c2 = (
            float(c(k) if callable(c) else c)
            for c in (swarm.inertia, swarm.cognitive, swarm.social)
        )
        if swarm.topology == "ring":
            seen = [[i, i - 1, (i + 1) % PARTICLES] for i in range(PARTICLES)]
            gbest = pbest[[min(three, key=lambda j: pbest_cost[j]) for three in seen]]
        else:
            gbest = pbest[pbest_cost.argmin()]
        r1, r2, r3 = (np.array(r, float) for r in uniforms(start.seed, np.int32(k)))
        v = w * v + c1 * r1 * (pbest - x) + c2 * r2 * (gbest - x)
        v = np.clip(v, -swarm.v_max, swarm.v_max)
        if swarm.transfer in CHANCE_OF_ONE:
            x = (r3 < 1 / (1 + np.exp(-CHANCE_OF_ONE[swarm.transfer] * v))).astype(float)
        else:
            x = np.where(r3 < CHANCE_OF_FLIP[swarm.transfer](v), 1 - x, x)
        better = x @ WEIGHTS < pbest_cost
        pbest[better], pbest_cost[better] = x[better], (x @ WEIGHTS)[better]
        bests.append(pbest_cost.min())
    return bests, pbest[pbest_cost.argmin()], x, v


def falling(move):
    return 0.9 - 0.5 * move / MOVES


@pytest.mark.parametrize(
    "swarm",
    [
        jaxpso.BPSO(PARTICLES, 1.0, 2.0, 2.0, 4.0),
        jaxpso.BPSO(PARTICLES, 0.97, 1.0, 3.0, 2.5),
        jaxpso.BPSO.constricted(2.05, particles=PARTICLES, v_max=4.0),
        jaxpso.BPSO(PARTICLES, falling, optax.linear_schedule(2.5, 0.5, MOVES), v_max=6.0),
        jaxpso.BPSO(PARTICLES, v_max=4.0, topology="ring"),
    ],
)
def test_the_tuned_loop_follows_the_equations(swarm):
    result = jaxpso.minimize(
        objective, BITS, KEY, runs=3, iterations=MOVES, swarm=swarm, history=True
    )
    for run in range(3):
        bests, position, _, _ = textbook(swarm, run)
        np.testing.assert_array_equal(result.history.cost[run], bests)
        np.testing.assert_array_equal(result.position[run], position)


@pytest.mark.parametrize("transfer", [*CHANCE_OF_ONE, *CHANCE_OF_FLIP])
def test_each_transfer_function_in_the_public_step(transfer):
    swarm = jaxpso.BPSO(PARTICLES, v_max=4.0, transfer=transfer)
    state = jaxpso.init(swarm, BITS, jax.random.fold_in(KEY, 0))
    state = jax.lax.fori_loop(0, MOVES, lambda _, s: jaxpso.step(swarm, objective, s), state)
    _, _, position, velocity = textbook(swarm, 0)
    np.testing.assert_array_equal(state.position, position)
    np.testing.assert_allclose(state.velocity, velocity, atol=1e-5)


def test_constriction_gives_clercs_figures():
    swarm = jaxpso.BPSO.constricted(2.05)
    assert (swarm.inertia, swarm.social) == pytest.approx((0.72984, 1.49618), abs=1e-5)


@pytest.mark.slow
def test_ask_and_tell_take_the_compiled_loops_course():
    swarm, repair = jaxpso.BPSO(PARTICLES), jaxpso.at_most(9)
    settings = {"runs": 2, "iterations": MOVES, "swarm": swarm, "repair": repair, "history": True}
    compiled = jaxpso.minimize(objective, BITS, KEY, **settings)
    state, bests = jaxpso.init(swarm, BITS, jax.random.fold_in(KEY, 1)), []
    for _ in range(MOVES + 1):
        x = jaxpso.ask(state, repair)
        state = jaxpso.tell(swarm, state, x, np.asarray(x) @ WEIGHTS)
        bests.append(float(state.best_cost))
    np.testing.assert_array_equal(compiled.history.cost[1], bests)
    np.testing.assert_array_equal(compiled.position[1], state.best_position)

    for vectorized in (False, True):
        host = jaxpso.minimize_numpy(
            lambda x: x @ WEIGHTS, BITS, KEY, vectorized=vectorized, **settings
        )
        np.testing.assert_array_equal(host.position, compiled.position)
        np.testing.assert_array_equal(host.history.cost, compiled.history.cost)
        np.testing.assert_allclose(host.history.diversity, compiled.history.diversity, atol=1e-6)


def test_the_chance_of_a_one_is_the_sigmoid_at_every_velocity():
    far = [17.0, 17.001, 1e3, 1e30, np.inf]
    velocity = np.r_[np.linspace(-20, 20, 40_001), far, np.negative(far)].astype(np.float32)
    threshold, margin = expit(velocity.astype(float)) * 2**32, 3e-7 * 2**32
    for words, expected in ((threshold - margin, True), (threshold + margin, False)):
        inside = (words >= 0) & (words < 2**32)
        ones = jax.jit(equations._below_sigmoid)(words[inside].astype(np.uint32), velocity[inside])
        assert (np.asarray(ones) == expected).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_scores_rank_the_same_as_integers(dtype):
    values = np.array([-np.inf, -1e30, -2.5, -0.0, 0.0, 1e-20, 2.5, np.inf], dtype)
    scores = np.random.default_rng(0).choice(values, (2000, 6, 3))
    with jax.enable_x64(dtype == np.float64):
        found = jax.vmap(lambda swarm: score.first(score.as_integers(swarm)))(scores)
    assert found.tolist() == [np.lexsort(swarm.T[::-1])[0] for swarm in scores]

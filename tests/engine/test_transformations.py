"""The search inside the caller's jit, vmap, scan and grad, and for other platforms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxpso

KEY = jax.random.key(5)
WEIGHTS = np.random.default_rng(0).integers(-20, 20, (3, 16)).astype(np.float32) + 0.5
BEST = np.minimum(WEIGHTS, 0).sum(axis=1)


def search(key, weights, swarm=None, **settings):
    return jaxpso.minimize(jnp.dot, 16, key, args=(weights,), swarm=swarm, **settings)


def closing_over(weights):
    return jaxpso.minimize(lambda x: weights @ x, 16, KEY)


def test_jit_gives_the_plain_calls_result():
    def run(key, weights, swarm):
        return search(key, weights, swarm, runs=40, iterations=6, history=True, patience=2)

    arguments = KEY, WEIGHTS[0], jaxpso.BPSO(inertia=optax.linear_schedule(1.0, 0.9, 6))
    traced, plain = jax.jit(run)(*arguments), run(*arguments)
    np.testing.assert_array_equal(traced.position, plain.position)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6), traced, plain)


def test_vmap_over_keys_coefficients_and_data():
    def run(key, inertia, weights):
        return search(key, weights, jaxpso.BPSO(inertia=inertia), iterations=3).position

    batch = jax.random.split(KEY, 3), jnp.array([0.5, 0.9, 1.0]), WEIGHTS
    one_by_one = [run(*row) for row in zip(*batch, strict=True)]
    np.testing.assert_array_equal(jax.vmap(run)(*batch), one_by_one)


@pytest.mark.slow
def test_objectives_may_close_over_traced_values():
    np.testing.assert_array_equal(jax.vmap(lambda w: closing_over(w).best_cost)(WEIGHTS), BEST)
    _, costs = jax.lax.scan(lambda _, w: (None, closing_over(w).best_cost), None, WEIGHTS)
    np.testing.assert_array_equal(costs, BEST)


@pytest.mark.slow
def test_gradients_treat_the_chosen_bits_as_constants():
    def loss(weights):
        result = closing_over(weights)
        return result.cost[0] + (weights**2 * result.position[0].astype(weights.dtype)).sum()

    chosen = WEIGHTS[0] < 0
    for gradient in (jax.grad(loss), jax.jit(jax.grad(loss))):
        np.testing.assert_allclose(gradient(WEIGHTS[0]), chosen * (1 + 2 * WEIGHTS[0]))
    through_args = jax.grad(lambda w: search(KEY, w).best_cost)(WEIGHTS[0])
    np.testing.assert_array_equal(through_args, chosen)


@pytest.mark.slow
def test_x64_keeps_float64_costs_and_the_same_course():
    swarm = jaxpso.BPSO(constraints="adaptive", inertia=optax.constant_schedule(1.0))
    settings = {"runs": 70, "iterations": 5, "history": True, "repair": jaxpso.at_most(6)}
    narrow = search(KEY, WEIGHTS[0], swarm, **settings)

    def run(weights):
        def cost(x):
            return weights @ x.astype(weights.dtype) + 1e-9

        return jaxpso.minimize(cost, 16, KEY, swarm=swarm, **settings)

    with jax.enable_x64(True):
        weights = WEIGHTS[0].astype(np.float64)
        for wide in (run(weights), jax.jit(run)(weights)):
            np.testing.assert_array_equal(wide.position, narrow.position)
            np.testing.assert_array_equal(wide.cost, np.asarray(narrow.cost, float) + 1e-9)


def test_a_time_limit_is_refused_under_a_transformation():
    with pytest.raises(jaxpso.InputError, match="needs a clock"):
        jax.jit(lambda key: search(key, WEIGHTS[0], time_limit=1))(KEY)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.slow
def test_the_loop_lowers_for_accelerators_and_stays_on_them(platform):
    def run(key, weights):
        return search(key, weights, runs=64, history=True, patience=9)

    module = jax.export.export(jax.jit(run), platforms=[platform])(KEY, WEIGHTS[0]).mlir_module()
    assert "stablehlo.while" in module
    assert not any(word in module for word in ("_callback", "infeed", "outfeed", "stablehlo.send"))

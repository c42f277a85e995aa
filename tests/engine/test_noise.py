"""A noisy objective is searched for its mean, and reported by new evaluations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import InputError

BITS = 100
ANSWER = np.random.default_rng(0).integers(0, 2, BITS).astype(np.float32)
HASH = np.random.default_rng(1).integers(2**32, size=BITS, dtype=np.uint32)


def true_cost(position):
    return np.abs(np.asarray(position) - ANSWER).sum(axis=-1)


def onemax(x, key):
    """Its noise is independent between positions, even under one key."""
    noise = jax.random.normal(jax.random.fold_in(key, HASH @ x.astype(jnp.uint32)))
    return jnp.abs(x - ANSWER).sum() + 5 * noise


def search(**options):
    return jaxpso.minimize(onemax, BITS, 0, noisy=True, runs=16, evaluations=20_000, **options)


def test_the_default_finds_the_answer_and_reports_its_mean():
    result = search()
    truth = true_cost(result.position)
    assert truth.mean() <= 1 and np.abs(result.cost - truth).max() < 1
    assert result.standard_error == pytest.approx(np.full(16, 5 / 16), rel=0.2)
    assert (result.evaluations <= 20_000).all() and result.method == "noisy-pbil"


@pytest.mark.slow
def test_the_classic_swarm_is_not_reported_by_its_luckiest_draw():
    result = search(method="classic")
    assert abs((result.cost - true_cost(result.position)).mean()) < 0.3


@pytest.mark.slow
def test_under_jit_the_result_is_the_same():
    plain, jitted = search(), jax.jit(search)()
    assert (plain.position == jitted.position).all()
    np.testing.assert_allclose(plain.cost, jitted.cost, atol=1e-4)


def test_the_positions_of_a_step_share_a_key():
    """Noise that follows from the key alone then cancels, however strong it is."""

    def shared(x, key):
        return jnp.abs(x - ANSWER).sum() + 1000 * jax.random.normal(key)

    result = jaxpso.minimize(shared, BITS, 0, noisy=True, evaluations=4000)
    assert true_cost(result.best_position) == 0


def test_a_python_function_needs_no_key_and_keeps_its_budget():
    random, calls = np.random.default_rng(0), []

    def cost(x):
        calls.append(1)
        return true_cost(x) + 5 * random.normal()

    result = jaxpso.minimize_numpy(cost, BITS, 0, noisy=True, evaluations=20_000)
    truth = true_cost(result.best_position)
    assert truth <= 1 and abs(result.best_cost - truth) < 1 and result.standard_error < 0.4
    assert len(calls) == result.evaluations == 20_000


def test_a_python_function_with_a_key_gets_one_for_each_step():
    keys = []

    def cost(x, key):
        keys.append(tuple(key))
        return true_cost(x) + np.random.default_rng(key).normal()

    jaxpso.minimize_numpy(cost, BITS, 0, noisy=True, evaluations=210)
    assert len(set(keys[:20])) == 1 and len(set(keys[:200])) == 10 and len(set(keys[200:])) == 10


def test_noise_refuses_a_cache_and_a_budget_without_room_for_the_mean():
    with pytest.raises(InputError, match="cannot be cached"):
        jaxpso.minimize_numpy(true_cost, BITS, 0, noisy=True, cache=True)
    with pytest.raises(InputError, match="more for its answer"):
        jaxpso.minimize(onemax, BITS, 0, noisy=True, evaluations=20)

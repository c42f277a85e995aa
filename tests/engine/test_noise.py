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
    assert (result.evaluations <= 20_000).all() and result.method == "hybrid"


@pytest.mark.slow
def test_under_a_constraint_it_gets_further_than_pbil_alone():
    random = np.random.default_rng(0)
    value, weight = random.integers(1, 100, (2, BITS)).astype(np.float32)
    most = np.zeros(1501)  # the most value within each capacity, by dynamic programming
    for worth, size in zip(value, weight.astype(int), strict=True):
        most[size:] = np.maximum(most[size:], most[:-size] + worth)

    def knapsack(x, key):
        noise = jax.random.normal(jax.random.fold_in(key, HASH @ x.astype(jnp.uint32)))
        return noise - value @ x, weight @ x - 1500

    result = jaxpso.minimize(knapsack, BITS, 0, noisy=True, runs=8, evaluations=20_000)
    assert result.feasible.all() and (np.asarray(result.position) @ value).mean() > 0.99 * most[-1]


@pytest.mark.slow
def test_a_checkpoint_goes_on_exactly_and_a_time_limit_ends_the_search(tmp_path):
    def run(**limit):
        return jaxpso.minimize(onemax, BITS, 0, noisy=True, **limit)

    run(iterations=20, checkpoint=tmp_path / "search.npz")
    resumed = run(iterations=50, checkpoint=tmp_path / "search.npz")
    jax.tree.map(np.testing.assert_array_equal, resumed, run(iterations=50))
    timed = run(time_limit=0.5)
    assert timed.status.tolist() == [jaxpso.Status.TIME] and timed.standard_error.shape == (1,)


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
    assert len(calls) == result.evaluations == 20_000 and result.method == "noisy-pbil"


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

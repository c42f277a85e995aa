"""Statistical tests of the random source. Seeds are fixed, and limits are at p of about 1e-6."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxpso._engine.core import random

RUNS, STEPS, PARTICLES, BITS = 32, 32, 16, 64
AXES = {"runs": 0, "steps": 1, "particles": 2, "bits": 3}


@jax.jit
def _words(key):
    def of_step(run, step):
        keys = random.stream(random.seed_of(jax.random.fold_in(key, run)), step, random.MOVE)
        return random.words(keys, (PARTICLES, BITS))

    return jax.vmap(jax.vmap(of_step, (None, 0)), (0, None))(jnp.arange(RUNS), jnp.arange(STEPS))


@pytest.fixture(scope="module", params=[0, 1])
def words(request):
    return np.asarray(_words(jax.random.key(request.param)))


@pytest.fixture(scope="module")
def draws(words):
    return [np.asarray(r, float) for r in random.draws(jnp.asarray(words))]


def assert_evenly_filled(cells, count):
    assert 1e-6 < stats.chisquare(np.bincount(cells.ravel(), minlength=count)).pvalue < 1 - 1e-6


def assert_independent(a, b):
    assert_evenly_filled((a * 32).astype(int) * 32 + (b * 32).astype(int), 1024)


def test_draws_are_uniform(draws):
    for r, levels in zip(draws, (256, 256, 4096), strict=True):
        assert r.min() >= 0 and r.max() < 1
        assert abs(r.mean() - 0.5) < 5 * np.sqrt(1 / 12 / r.size)
        assert_evenly_filled((r * levels).astype(int), levels)


def test_the_three_draws_of_a_bit_are_independent(draws):
    for a, b in ((0, 1), (0, 2), (1, 2)):
        assert_independent(draws[a], draws[b])


@pytest.mark.parametrize("axis", AXES)
def test_draws_are_independent_along(axis, draws):
    for lag in (1, 2, 4, 8):
        for r in draws:  # disjoint pairs, so that the chi-squared law holds
            pairs = np.moveaxis(r, AXES[axis], -1).reshape(-1, 2, lag)
            assert_independent(pairs[:, 0], pairs[:, 1])


@pytest.mark.parametrize("axis", AXES)
def test_no_bit_of_a_word_predicts_its_neighbours(axis, words):
    pairs = np.moveaxis(words, AXES[axis], -1).reshape(-1, 2)
    a, b = (
        np.unpackbits(pairs[:, [side]].copy().view(np.uint8), axis=1).astype(np.float32) * 2 - 1
        for side in (0, 1)
    )
    assert np.abs(a.T @ b).max() < 6 * np.sqrt(len(pairs))


def test_streams_are_not_shifts_of_each_other(words):
    # Shifted streams would share whole stretches; chance alone repeats n^2 / 2^33 words.
    expected = words.size**2 / 2**33
    assert abs(words.size - len(np.unique(words)) - expected) < 5 * np.sqrt(expected)


def test_uses_seeds_and_key_types_give_different_streams():
    keys = [jax.random.key(seed, impl=impl) for seed in range(8) for impl in (None, "rbg")]
    streams = [
        random.stream(random.seed_of(key), jnp.int32(0), use) for key in keys for use in range(8)
    ]
    assert len(np.unique(np.array(streams))) == 2 * len(streams)

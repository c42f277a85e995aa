"""The default method where evaluations are few: on Python functions, and under a limit."""

import itertools

import numpy as np
import pytest

import jaxpso

BITS, SEEDS = 100, range(3)
RANDOM = np.random.default_rng(0).integers(0, 2, BITS)


def evaluations_to_solve(cost, **options):
    results = [
        jaxpso.minimize_numpy(cost, BITS, seed, evaluations=20_000, target=0, **options)
        for seed in SEEDS
    ]
    assert all(result.best_cost == 0 for result in results)
    return np.mean([result.evaluations for result in results])


@pytest.mark.parametrize("answer", [RANDOM, RANDOM * 0, RANDOM * 0 + 1], ids=["random", "0", "1"])
def test_onemax_takes_few_evaluations_wherever_its_answer_lies(answer):
    assert evaluations_to_solve(lambda x: (x != answer).sum()) < 3 * BITS


def test_it_beats_the_one_plus_one_ea_on_shuffled_leading_ones():
    order = np.random.default_rng(1).permutation(BITS)

    def cost(x):
        return BITS - np.cumprod((x == RANDOM)[order]).sum()

    assert evaluations_to_solve(cost) < 0.54 * BITS**2  # the EA's proven mean


@pytest.mark.slow
def test_it_reaches_the_optimum_of_a_small_knapsack():
    value, weight = np.random.default_rng(2).uniform(1, 100, (2, 16))
    every = np.array(list(itertools.product((0, 1), repeat=16)))
    best = (every @ value)[every @ weight <= 250].max()
    result = jaxpso.minimize_numpy(
        lambda x: (-value @ x, weight @ x - 250), 16, 0, evaluations=1500
    )
    assert result.feasible.all() and result.best_cost == pytest.approx(-best)


def test_under_a_limit_on_evaluations_minimize_comes_to_the_gradient_early():
    prices = np.random.default_rng(3).normal(size=BITS).astype(np.float32)
    result = jaxpso.minimize(lambda x: prices @ x, BITS, 0, evaluations=2000)
    assert np.array_equal(result.best_position, prices < 0) and result.evaluations <= 2000

"""What a costly objective needs of `minimize_numpy`."""

import dataclasses
import os
import signal
import time

import jax
import numpy as np
import pytest

import jaxpso
from jaxpso import BPSO, Status
from jaxpso._errors import InputError

BITS = 10
WEIGHTS = np.random.default_rng(0).normal(size=BITS)
OPTIMUM = WEIGHTS[WEIGHTS < 0].sum()
both = pytest.mark.parametrize("method", ["hybrid", "classic"])


def search(seen, then=lambda: None, **settings):
    """`seen` gains each position evaluated, and `then` is called after it."""
    return jaxpso.minimize_numpy(
        lambda x: seen.append(tuple(x)) or then() or WEIGHTS @ x, BITS, 0, **settings
    )


def assert_equal(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


@both
def test_no_position_is_evaluated_twice_and_the_course_is_the_same(method):
    once, always = [], []
    cached = search(once, method=method, iterations=20, runs=2)
    uncached = search(always, method=method, iterations=20, runs=2, cache=False)
    assert_equal(cached, dataclasses.replace(uncached, evaluations=cached.evaluations))
    assert (cached.evaluations.sum(), uncached.evaluations.sum()) == (len(once), len(always))
    assert once == list(dict.fromkeys(always)) and len(always) > 800 > len(once)
    assert cached.best_cost == pytest.approx(OPTIMUM)


def test_a_vectorized_objective_gets_the_new_positions_or_the_whole_swarm():
    for cache in (True, False):
        sizes = []

        def costs(x, sizes=sizes):
            sizes.append(len(x))
            return x @ WEIGHTS

        jaxpso.minimize_numpy(
            costs, BITS, 0, vectorized=True, swarm=BPSO(), iterations=20, cache=cache
        )
        assert 0 < min(sizes) < 20 if cache else sizes == [20] * 21


@both
@pytest.mark.parametrize(("limit", "runs"), [(1, 1), (47, 1), (47, 2)])
def test_the_limit_on_evaluations_is_met_exactly(method, limit, runs):
    seen = []
    result = search(seen, method=method, evaluations=limit, runs=runs)
    assert len(seen) == limit and (result.status == Status.ITERATIONS).all()
    assert result.best_cost == pytest.approx(min(np.array(seen) @ WEIGHTS))


def test_a_search_ends_when_it_has_nothing_left_to_try():
    seen = []
    result = search(seen, evaluations=1000, repair=jaxpso.exactly(1))
    assert len(seen) == BITS and result.status[0] == Status.PATIENCE
    assert result.best_cost == WEIGHTS.min()


def test_the_hybrid_keeps_shapes_starts_constraints_and_history():
    def knapsack(x):
        return -np.abs(WEIGHTS) @ x.ravel(), x.sum() - 3

    starts = np.eye(BITS)[:6].reshape(6, 2, 5)
    result = jaxpso.minimize_numpy(knapsack, (2, 5), 0, iterations=30, start=starts, history=True)
    assert result.position.shape == (1, 2, 5) and result.feasible[0]
    assert result.history.cost[0, 0] == -np.abs(WEIGHTS[:6]).max()
    assert result.history.cost[0, -1] == pytest.approx(-np.sort(np.abs(WEIGHTS))[-3:].sum())


@both
def test_a_checkpoint_keeps_every_evaluation(method, tmp_path):
    whole, seen, settings = [], [], {"method": method, "checkpoint": tmp_path / "search.npz"}

    def interrupt():
        if len(seen) == 31:
            seen.pop()
            signal.raise_signal(signal.SIGINT)

    def attempt(evaluations, then=lambda: None):
        return search(seen, then, evaluations=evaluations, **settings)

    with pytest.raises(KeyboardInterrupt):
        attempt(70, interrupt)
    attempt(55)
    assert_equal(attempt(70), search(whole, evaluations=70, method=method))
    assert list(dict.fromkeys(seen)) == whole
    assert (
        len(seen) <= 70 + 2 * 5
    )  # on resuming, a few are evaluated again to confirm the objective
    seen.clear()
    settings["checkpoint"].unlink()  # the values beside it may be another objective's by now
    attempt(5)
    assert seen == whole[:5]


def raising(error):
    raise error


@both
@pytest.mark.parametrize(
    "interrupt",
    [
        lambda: signal.raise_signal(signal.SIGINT),
        lambda: raising(KeyboardInterrupt),
        lambda: signal.raise_signal(signal.SIGINT) or raising(OSError("its program was ended")),
    ],
)
def test_ctrl_c_returns_the_best_so_far(method, interrupt):
    seen = []
    with pytest.warns(UserWarning, match="interrupted"):
        result = search(seen, lambda: len(seen) == 26 and interrupt(), method=method, runs=3)
    assert len(seen) == 26 and result.status.tolist() == [Status.INTERRUPTED]
    assert result.best_cost == pytest.approx(min(np.array(seen) @ WEIGHTS))


@both
@pytest.mark.parametrize("count", [3, 4, 8])
def test_a_time_limit_is_looked_at_between_evaluations(monkeypatch, method, count):
    seen = []
    monkeypatch.setattr(time, "monotonic", lambda: 100.0 * len(seen))
    result = search(seen, method=method, time_limit=100 * count - 50)
    assert len(seen) == count and result.status[0] == Status.TIME


def test_progress_rises_to_the_end():
    shown = []
    result = search([], evaluations=60, progress=lambda *now: shown.append(now))
    done, best = np.array(shown).T
    assert (np.diff(done) >= 0).all() and done[0] < 0.2 and done[-1] == 1
    assert (np.diff(best) <= 0).all() and best[-1] == result.best_cost


@pytest.mark.slow
@pytest.mark.parametrize("vectorized", [False, True])
def test_jobs_run_in_other_processes_and_do_not_change_the_answer(vectorized):
    def found(n_jobs):
        here, weights = os.getpid(), WEIGHTS.round(1) * 10

        def cost(x):
            assert (os.getpid() == here) == (n_jobs == 1)
            return x @ weights

        return jaxpso.minimize_numpy(
            cost, BITS, 0, evaluations=50, vectorized=vectorized, n_jobs=n_jobs
        )

    assert_equal(found(1), found(2))


@pytest.mark.parametrize(
    "setting", [{"evaluations": 0}, {"n_jobs": 0}, {"progress": "yes"}, {"method": "best"}]
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        search([], **setting)

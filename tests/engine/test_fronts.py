"""`pareto`, against fronts found by brute force and by dynamic programming."""

import itertools
import signal

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpso
from jaxpso import Choice, Front, InputError, Integer
from jaxpso._engine.fronts.archive import thinned


def knapsack(items, objectives, seed=0):
    rng = np.random.default_rng(seed)
    weight, profit = rng.integers(1, 60, items), rng.integers(1, 300, (items, objectives))
    return weight.astype("f4"), profit.astype("f4"), float(weight.sum() // 2)


def in_jax(x, weight, profit, capacity):
    return -(x @ profit), jnp.maximum(x @ weight - capacity, 0)


def in_numpy(x, weight, profit, capacity):
    return -(np.asarray(x) @ profit), x @ weight - capacity


def exact_front(weight, profit, capacity):
    """Nemhauser and Ullmann's dynamic programme, with the weight as one more cost."""
    states = np.zeros((1, 1 + profit.shape[1]))
    for item in np.column_stack([weight, -profit]):
        states = np.concatenate([states, states + item[None]])
        states = moocore.filter_dominated(states[states[:, 0] <= capacity])
    return np.unique(moocore.filter_dominated(states[:, 1:]), axis=0)


@pytest.mark.parametrize("objective", [in_jax, pytest.param(in_numpy, marks=pytest.mark.slow)])
def test_a_small_front_is_exact_and_each_position_has_its_costs(objective):
    weight, profit, capacity = data = knapsack(12, 3)
    shown = []
    front = jaxpso.pareto(
        objective, 12, 0, args=data, evaluations=8000, progress=lambda *now: shown.append(now)
    )
    assert np.array_equal(front.cost, exact_front(*data)) and front.evaluations <= 8000
    assert np.array_equal(-(front.position @ profit), front.cost)
    assert (front.position @ weight <= capacity).all()
    assert shown == sorted(shown, key=lambda now: now[0]) and shown[-1] == (1, front.cost[0, 0])


@pytest.mark.slow
@pytest.mark.parametrize(("items", "objectives"), [(70, 2), (30, 3), (22, 5)])
def test_larger_fronts_have_nearly_all_of_the_exact_hypervolume(items, objectives):
    exact = exact_front(*(data := knapsack(items, objectives, seed=1)))
    reference = exact.max(axis=0) + np.ptp(exact, axis=0) / 10
    front = jaxpso.pareto(in_jax, items, 0, args=data)
    assert 0.998 < front.hypervolume(reference) / moocore.hypervolume(exact, ref=reference) < 1.0001


@pytest.mark.slow
def test_the_key_fixes_the_answer_and_edited_data_count():
    weight, profit, capacity = knapsack(40, 2)

    def front(key):
        objective = lambda x: in_jax(x, weight, profit, capacity)  # noqa: E731
        return jaxpso.pareto(objective, 40, key, evaluations=300).cost

    assert np.array_equal(first := front(3), front(3)) and not np.array_equal(first, front(4))
    profit *= 2
    assert np.array_equal(front(3), 2 * first)


@pytest.mark.slow
@pytest.mark.parametrize("jit", [None, False])
def test_a_concave_front_over_spaces_with_a_cap(jit):
    def costs(x):
        waste = abs(x["rest"] - 3).sum() + x["kind"][0]
        return x["n"] + waste, 1600 - x["n"] ** 2 + waste

    space = {"n": Integer(0, 40), "rest": Integer(0, 7, 3), "kind": Choice(2)}
    front = jaxpso.pareto(costs, space, 0, evaluations=3000, jit=jit)
    assert front.position["n"].tolist() == list(range(41))
    assert front.position_of(5)["rest"].tolist() == [3, 3, 3]
    few = jaxpso.pareto(costs, space, 0, evaluations=3000, jit=jit, max_points=7).position["n"]
    assert len(few) == 7 and few[0] == 0 and few[-1] == 40 and np.diff(few).min() >= 3


@pytest.mark.slow
def test_a_black_box_is_called_within_its_limit_and_never_twice_for_a_position():
    calls, data = [], knapsack(30, 2)

    def costs(x):
        calls.append(None)
        calls[-1] = np.asarray(x).tobytes()
        return in_numpy(x, *data)

    start = np.arange(30) < 5
    front = jaxpso.pareto(costs, 30, 0, evaluations=400, start=start, repair=jaxpso.exactly(5))
    assert len(set(calls)) == len(calls) == 400 and calls[1] == start.astype(np.int64).tobytes()
    assert (front.position.sum(axis=1) == 5).all()


@pytest.mark.slow
def test_a_vectorized_objective_a_repair_and_costs_that_are_not_finite():
    def costs(x):
        ones = x.sum(axis=1)
        return np.stack([ones, np.where(ones == 2, np.nan, -ones)], axis=1), np.zeros(len(x))

    def first_is_on(key, x):
        return np.r_[1, x[1:]]

    front = jaxpso.pareto(costs, 5, 0, vectorized=True, repair=first_is_on)
    assert front.cost[:, 0].tolist() == [1, 3, 4, 5] and front.evaluations == 16


@pytest.mark.slow
def test_ctrl_c_and_a_time_limit_return_the_front_so_far():
    def costs(x):
        if next(calls) == 50:
            signal.raise_signal(signal.SIGINT)
        return x.sum(), -x.sum()

    calls = itertools.count(1)
    with pytest.warns(UserWarning, match="interrupted"):
        front = jaxpso.pareto(costs, 40, 0, jit=False, time_limit=600)
    assert front.evaluations == 50 and len(front) > 1
    assert len(jaxpso.pareto(lambda x: (x.sum(), -x.sum()), 40, 0, time_limit=0.01))


@pytest.mark.slow
def test_nothing_feasible_gives_an_empty_front_and_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="least violation was 2"):
        front = jaxpso.pareto(lambda x: (x[:2], 2 + x.sum()), 12, 0, evaluations=2000)
    assert front.cost.shape == (0, 2) and front.position.shape == (0, 12)
    assert front.hypervolume() == 0 and front.plot().axes
    with pytest.raises(InputError, match="no knee"):
        front.knee()


@given(st.integers(2, 5), st.integers(1, 60), st.integers(0, 99))
def test_thinning_keeps_the_ends_and_leaves_no_wide_gap(objectives, count, seed):
    rng = np.random.default_rng(seed)
    points = rng.dirichlet(np.ones(objectives), 60) ** 0.5
    points = np.concatenate([points, points[:1] + 1e-3 * rng.random((200, objectives))])
    kept = thinned(points, count)
    assert len(set(kept)) == count
    assert count < objectives or set(points.argmin(axis=0)) <= set(kept)
    assert count > 20 or (kept >= 60).sum() <= 2


def test_the_knee_is_the_bend_or_else_the_middle():
    def knee(second):
        return Front(np.column_stack([np.arange(len(second)), second]), None, 0).knee()

    assert knee([1000, 100, 80, 50, 30, 10, 0]) == 1
    assert knee([4, 3, 2, 1, 0]) == 2 and knee([10, 9, 6, 3.5, 0]) == 2 and knee([7]) == 0


@pytest.mark.slow
def test_the_plot_has_each_pair_of_costs_and_keeps_names_as_text(tmp_path):
    front = Front(exact_front(*knapsack(12, 3)), None, 0)
    figure = front.plot(tmp_path / "front.svg", names=["$a_1$", "b", "c"])
    labels = [(axes.get_xlabel(), axes.get_ylabel()) for axes in figure.axes]
    assert labels == [("$a_1$", "b"), ("$a_1$", "c"), ("b", "c")]
    assert "$a_1$" in (tmp_path / "front.svg").read_text()
    assert len(figure.axes[2].collections[0].get_offsets()) == len(front)


@pytest.mark.parametrize(
    ("objective", "settings", "message"),
    [
        (jnp.sum, {}, "For a single cost, use jaxpso.minimize"),
        (lambda x: (x[:2], x), {}, r"a violation of \(4,\)"),
        (lambda x: {"a": x}, {}, "it returned dict"),
        (lambda x: np.asarray(x), {"jit": True}, "leave out jit=True"),
        (lambda x: x, {"jit": True, "n_jobs": 2}, "for NumPy objectives"),
        (lambda x: x, {"max_points": 0}, "max_points must be"),
        (lambda x: x, {"evaluations": 3}, "at least 16"),
        (lambda x: x, {"start": [0, 1]}, "start must have shape"),
        (None, {}, "must be a function"),
    ],
)
def test_bad_input_says_what_to_do(objective, settings, message):
    with pytest.raises(InputError, match=message):
        jaxpso.pareto(objective, 4, 0, **settings)


def test_it_refuses_to_be_traced():
    with pytest.raises(InputError, match="no fixed size"):
        jax.jit(lambda: jaxpso.pareto(lambda x: x, 4, 0))()

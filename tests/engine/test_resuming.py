"""Saved work goes on exactly, for the same objective and for no other."""

import shutil
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpso
from jaxpso import BPSO, InputError
from jaxpso._engine.algorithms.hybrid.legacy import AnnealedChains
from jaxpso._engine.run import checkpoint, python_objective

FIXTURES = Path(__file__).parent / "fixtures"
W = np.random.default_rng(0).normal(size=10)
MATRIX = np.random.default_rng(0).normal(size=(60, 60)).astype(np.float32)


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


def search(objective, file, evaluations, **options):
    return jaxpso.minimize_numpy(
        objective, 10, 0, evaluations=evaluations, checkpoint=file, **options
    )


def objective_of(centre, prices, function, fee):
    return lambda x: function(x.sum() - centre) + np.dot(prices, x) + fee


PARTS = st.tuples(
    st.integers(0, 10),
    st.sampled_from([[-1] * 10, [1] * 10, list(W)]),
    st.sampled_from([abs, np.square]),
    st.sampled_from([0, 1e-6]),
)


@settings(max_examples=20)
@given(old=PARTS, new=PARTS, changed=st.sets(st.integers(0, 3), max_size=2))
def test_after_any_edit_it_refuses_or_answers_as_a_fresh_search(
    tmp_path_factory, old, new, changed
):
    file = tmp_path_factory.mktemp("edit") / "search.npz"
    edited = objective_of(*(new[i] if i in changed else old[i] for i in range(4)))
    search(objective_of(*old), file, 40)
    before = file.read_bytes()
    try:
        resumed = search(edited, file, 80)
    except InputError as refusal:
        assert "another objective: a position that had cost" in str(refusal)
        assert any(new[i] != old[i] for i in changed) and file.read_bytes() == before
    else:
        assert_same(resumed, search(edited, None, 80))


def test_a_change_that_only_the_answer_shows_is_refused_too(tmp_path):
    first = search(lambda x: W @ x, tmp_path / "search.npz", 200, runs=2)
    best = first.position[1]
    with pytest.raises(InputError, match=f"had cost {first.cost[1]:.12g} now has .*violation 1"):
        search(lambda x: (W @ x, (x == best).all()), tmp_path / "search.npz", 200, runs=2)


def test_other_args_and_another_repair_are_refused(tmp_path):
    options = {"args": (W,), "repair": jaxpso.at_most(3)}
    search(np.dot, tmp_path / "search.npz", 20, **options)
    for name, value in (("args", (-W,)), ("repair", lambda key, x: 1 - x)):
        with pytest.raises(InputError, match=f"other {name}"):
            search(np.dot, tmp_path / "search.npz", 40, **options | {name: value})


def test_a_noisy_objective_goes_on_with_a_warning(tmp_path):
    noise = np.random.default_rng(0)

    def run(evaluations):
        return search(
            lambda x: W @ x + noise.normal(), tmp_path / "n.npz", evaluations, cache=False
        )

    run(44)
    with pytest.warns(UserWarning, match="noisy") as caught:
        assert run(84).evaluations == 84
    assert len(caught) == 1


class Killed(BaseException):
    pass


@pytest.mark.parametrize(("runs", "cache"), [(1, True), (3, True), (1, False), (3, False)])
@pytest.mark.parametrize("saved_at", [7, 33, 58])
def test_after_a_kill_it_ends_as_an_unbroken_search(tmp_path, monkeypatch, runs, cache, saved_at):
    """The files are those of one moment, at which the values are ahead of the checkpoint."""
    live, kept, calls = tmp_path / "live", tmp_path / "kept", []
    monkeypatch.setattr(python_objective, "SAVE_SECONDS", 0.0)
    monkeypatch.setattr(checkpoint, "SAVE_SECONDS", 0.0)
    monkeypatch.setattr(checkpoint, "_SAVING_SHARE", np.inf)

    def dying(x):
        calls.append(x)
        if len(calls) == saved_at:
            shutil.copytree(live, kept)
            raise Killed
        return W @ x

    options = {"runs": runs, "cache": cache, "history": True}
    with pytest.raises(Killed):
        search(dying, live / "search.npz", 70, **options)
    resumed = search(lambda x: W @ x, kept / "search.npz", 70, **options)
    assert_same(resumed, search(lambda x: W @ x, None, 70, **options))
    assert resumed.evaluations.sum() == 70


def released(name, folder):
    for file in FIXTURES.glob(f"{name}*"):
        shutil.copy(file, folder)
    return folder / name


@pytest.mark.parametrize("name", ["numpy-hybrid-1", "numpy-classic-1", "numpy-hybrid-2"])
def test_each_format_of_minimize_numpy_goes_on(name, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxpso._engine.run.identity.__version__", "later")
    file, method, seen = released(f"{name}.npz", tmp_path), name.split("-")[1], []
    with pytest.warns(UserWarning, match="saved by"), pytest.raises(InputError, match="now has"):
        search(lambda x: -W @ x, file, 90, method=method)
    with pytest.warns(UserWarning, match="saved by"):
        resumed = search(lambda x: seen.append(x) or W @ x, file, 90, method=method)
    if name == "numpy-hybrid-1":  # it goes on with the default method of its release
        monkeypatch.setattr("jaxpso._engine.api.methods.BlackBoxSearch", AnnealedChains)
    assert_same(resumed, search(lambda x: W @ x, None, 90, method=method))
    assert len(seen) <= 90 - 47 + 5


@pytest.mark.parametrize("name", ["checkpoint-1-of-0.2.0.npz", "checkpoint-2.npz"])
def test_each_format_of_checkpoint_goes_on_exactly(name, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxpso._engine.run.identity.__version__", "later")

    def run(sign, file):
        options = {"runs": 3, "iterations": 30, "swarm": BPSO(50, inertia=lambda m: 1 - m / 300)}
        objective = (lambda x, w: x @ w @ x) if sign > 0 else lambda x, w: -x @ w @ x
        with warnings.catch_warnings(action="ignore"):
            return jaxpso.minimize(objective, 60, 1, args=(MATRIX,), checkpoint=file, **options)

    resumed, unbroken = run(1, released(name, tmp_path)), run(1, None)
    assert_same((resumed.position, resumed.evaluations), (unbroken.position, unbroken.evaluations))


@pytest.mark.slow
def test_under_another_jax_a_schedule_may_round_otherwise(tmp_path, monkeypatch):
    def run(particles, inertia, iterations):
        options = {"iterations": iterations, "checkpoint": tmp_path / "search.npz"}
        return jaxpso.minimize(jnp.sum, 8, 0, swarm=BPSO(particles, lambda _: inertia), **options)

    run(4, 0.9, 2)
    with pytest.raises(InputError, match="other swarm settings"):
        run(4, 0.9 + 1e-7, 5)
    monkeypatch.setattr(jax, "__version__", "99")
    with pytest.warns(UserWarning), pytest.raises(InputError, match="another state"):
        run(5, 0.9, 5)
    with pytest.warns(UserWarning, match="swarm settings are not compared"):
        assert run(4, 0.9 + 1e-7, 5).iterations == 5


@pytest.mark.slow
def test_an_edit_behind_a_callback_is_refused(tmp_path):
    weights = W.astype(np.float32)

    def cost(x):
        shape = jax.ShapeDtypeStruct((), jnp.float32)
        return jax.pure_callback(
            lambda x: np.asarray(x) @ weights, shape, x, vmap_method="expand_dims"
        )

    def run(iterations):
        file = tmp_path / "search.npz"
        return jaxpso.minimize(cost, 10, 0, swarm=BPSO(4), iterations=iterations, checkpoint=file)

    assert run(1).cost >= run(3).cost
    weights *= 2
    with pytest.raises(InputError, match="another objective: a position that had"):
        run(5)

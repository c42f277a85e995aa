import errno
import os
import pickle
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import BPSO, InputError, Status
from jaxpso._arrays import read_arrays, write_arrays
from jaxpso._engine.run import checkpoint, direct, executor

FIXTURES = Path(__file__).parent / "fixtures"
WEIGHTS = np.random.default_rng(0).normal(size=(60, 60)).astype(np.float32)


def quadratic(x, weights):
    return x @ weights @ x


class Quadratic(jaxpso.Problem):
    shape = (60,)

    def __init__(self, weights):
        self.weights = weights

    def evaluate(self, x):
        return quadratic(x, self.weights)

    def check(self, x):
        return jaxpso.Check(float(x @ self.weights.astype(float) @ x))


def minimize(**changes):
    settings = {"key": 1, "runs": 40, "iterations": 30, "args": (WEIGHTS,), **changes}
    return jaxpso.minimize(settings.pop("objective", quadratic), (60,), **settings)


def solve(**changes):
    settings = {"runs": 40, "iterations": 30, "history": True, "workers": 1, **changes}
    swarm = BPSO(constraints="adaptive", inertia=lambda move: 1 - move / 300)
    return jaxpso.solve(Quadratic(WEIGHTS), 1, swarm=swarm, **settings)


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


@pytest.fixture
def file(tmp_path):
    return tmp_path / "search.npz"


@pytest.fixture
def step_by_step(monkeypatch):
    """One step a call, each of them saved."""
    monkeypatch.setattr(executor, "_CALL_SECONDS", 0.0)
    monkeypatch.setattr(checkpoint, "SAVE_SECONDS", 0.0)
    monkeypatch.setattr(checkpoint, "_SAVING_SHARE", np.inf)


def after(calls, action):
    """A progress callback that acts on one of its calls, and the list of the shares it saw."""
    seen = []

    def progress(share, _):
        seen.append(share)
        if len(seen) == calls:
            action()

    return progress, seen


def test_a_cancelled_search_goes_on_exactly_and_repeats_no_step(file, step_by_step):
    cancel = threading.Event()
    broken = solve(checkpoint=file, cancel=cancel, progress=after(40, cancel.set)[0])
    assert broken.status[-1] == Status.INTERRUPTED
    progress, rest = after(0, None)
    continued = solve(checkpoint=file, progress=progress)
    progress, whole = after(0, None)
    assert_same(continued, solve(progress=progress))
    assert len(rest) <= len(whole) - 39
    assert rest[-1] == pytest.approx(1)


def test_ctrl_c_saves_before_it_is_raised(file, monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    monkeypatch.setattr(executor, "_CALL_SECONDS", 0.0)
    with pytest.raises(KeyboardInterrupt):
        solve(checkpoint=file, progress=after(7, interrupt)[0])
    assert read_arrays(file, "checkpoint", 2)[1]["0.record.iteration"].max() == 7
    assert_same(solve(checkpoint=file), solve())


def test_a_full_disk_leaves_the_last_checkpoint(file, step_by_step, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"search\.npz"):
        solve(checkpoint=file, progress=after(5, lambda: patch.setattr(os, "fsync", full))[0])
    assert list(file.parent.iterdir()) == [file]
    assert read_arrays(file, "checkpoint", 2)[1]["0.record.iteration"].max() == 5
    assert_same(solve(checkpoint=file), solve())


@pytest.mark.parametrize("patience", [None, 4])
def test_a_finished_search_is_repeated_or_taken_further(file, patience):
    short = minimize(iterations=12, patience=patience, checkpoint=file)
    assert_same(short, minimize(iterations=12, patience=patience))
    assert_same(short, minimize(iterations=12, patience=patience, checkpoint=file))
    assert_same(minimize(patience=patience, checkpoint=file), minimize(patience=patience))


def test_a_checkpoint_keeps_the_tiles_that_it_was_saved_with(file, monkeypatch):
    minimize(iterations=12, checkpoint=file)
    unbroken = minimize()
    monkeypatch.setattr("jaxpso._engine.run.identity.__version__", "later")
    monkeypatch.setattr("jaxpso._engine.loop.task._TILE_WORK", 1)
    with pytest.warns(UserWarning, match="saved by"):
        assert_same(minimize(checkpoint=file), unbroken)


def test_time_limited_calls_add_up_to_the_unbroken_search(file, monkeypatch):
    monkeypatch.setattr(direct, "_LEAST_SEARCH", 0)  # or a slow start would buy whole runs
    first, second = (minimize(time_limit=1e-6, checkpoint=file) for _ in range(2))
    assert (second.iterations > first.iterations).all()
    assert_same(minimize(checkpoint=file), minimize())


@pytest.mark.slow
def test_another_process_goes_on_from_the_file(file, python):
    minimize(iterations=10, runs=1, checkpoint=file)
    printed = python(f"""
import numpy as np, jaxpso
weights = np.random.default_rng(0).normal(size=(60, 60)).astype(np.float32)
result = jaxpso.minimize(
    lambda x, w: x @ w @ x, (60,), 1, iterations=30, args=(weights,), checkpoint={str(file)!r}
)
print(result.position.tolist())
""")
    assert printed.strip() == str(minimize(runs=1).position.tolist())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"key": 2}, "another key"),
        ({"runs": 41}, r"another number of runs \(40; now 41\)"),
        ({"swarm": BPSO(inertia=0.9)}, "other swarm settings"),
        ({"swarm": BPSO(topology="ring")}, "other swarm settings"),
        ({"target": -3.0}, "another target"),
        ({"args": (WEIGHTS + 1,)}, "other data"),
        ({"objective": lambda x, w: x @ (w + WEIGHTS) @ x}, "another objective"),
        ({"iterations": 29}, "already at iteration 30"),
    ],
)
def test_another_search_is_refused_and_leaves_the_file(file, changes, message):
    minimize(checkpoint=file)
    before = file.read_bytes()
    with pytest.raises(InputError, match=message):
        minimize(checkpoint=file, **changes)
    assert file.read_bytes() == before


def test_foreign_damaged_and_newer_files_are_refused(file):
    minimize(checkpoint=file)
    whole = file.read_bytes()
    flipped = whole[:5000] + bytes([whole[5000] ^ 1]) + whole[5001:]
    for content in (b"", b"my notes", pickle.dumps({}), whole[:-100], flipped):
        file.write_bytes(content)
        with pytest.raises(InputError, match="not a jaxpso checkpoint, or is damaged"):
            minimize(checkpoint=file)
        assert file.read_bytes() == content
    write_arrays(file, "checkpoint", 3, {}, {})
    with pytest.raises(InputError, match="has format 3"):
        minimize(checkpoint=file)


def test_bad_uses_are_refused(file):
    with pytest.raises(InputError, match="is a folder"):
        minimize(checkpoint=file.parent)
    with pytest.raises(InputError, match="path of a file"):
        minimize(checkpoint=True)
    with pytest.raises(InputError, match="under jit"):
        jax.jit(lambda key: minimize(key=key, checkpoint=file).cost)(jax.random.key(0))
    with pytest.raises(InputError, match="a study"):
        minimize(runs=10**6, checkpoint=file)
    assert not file.exists()


@jax.jit
def ten_steps(state):
    return jax.lax.fori_loop(0, 10, lambda _, s: jaxpso.step(BPSO(4), jnp.sum, s), state)


def test_a_saved_state_goes_on_exactly(file):
    state = ten_steps(jaxpso.init(BPSO(4), 40, 0))
    jaxpso.save_state(file, state)
    assert_same(ten_steps(jaxpso.load_state(file, like=state)), ten_steps(state))
    with pytest.raises(InputError, match=r"shape \(4, 40\), not \(5, 40\)"):
        jaxpso.load_state(file, like=state._replace(position=np.zeros((5, 40))))
    with jax.enable_x64(True), pytest.raises(InputError, match="x64 off"):
        jaxpso.load_state(file)
    with pytest.raises(InputError, match="holds a 'swarm state'"):
        minimize(checkpoint=file)


def test_files_of_format_1_are_read(file):
    state = jaxpso.load_state(FIXTURES / "state-1.npz")
    assert (int(state.iteration), float(state.best_cost)) == (10, int(state.best_position.sum()))
    assert ten_steps(state).best_cost < state.best_cost


def test_a_later_release_goes_on_from_a_checkpoint_of_format_1(file, monkeypatch):
    monkeypatch.setattr("jaxpso._engine.run.identity.__version__", "later")
    file.parent.mkdir(exist_ok=True)
    file.write_bytes((FIXTURES / "checkpoint-1.npz").read_bytes())
    saved_best = read_arrays(file, "checkpoint", 1)[1]["0.6"][0]
    with pytest.raises(InputError, match="another key"):
        minimize(runs=1, iterations=10, key=99, checkpoint=file)
    with pytest.warns(UserWarning, match="saved by jaxpso 0.1.0"):
        result = minimize(runs=1, iterations=10, checkpoint=file)
    np.testing.assert_array_equal(result.position, saved_best)
    assert result.iterations == 10
    with pytest.warns(UserWarning):
        assert minimize(runs=1, iterations=60, checkpoint=file).cost < result.cost

import itertools
import signal
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import BPSO, InputError, Status
from jaxpso._engine.algorithms.hybrid.algorithm import Hybrid
from jaxpso._engine.api import searching
from jaxpso._engine.run import executor
from jaxpso._engine.run import program as compiling

FIXTURES = Path(__file__).parent / "fixtures"
BITS = 16
EVERY = np.array(list(itertools.product((0, 1), repeat=BITS)), np.float32)


def program(x, pairs, rows, limits):
    return x @ pairs @ x, jnp.maximum(rows @ x - limits, 0).sum()


def data(seed):
    rng = np.random.default_rng(seed)
    rows = rng.integers(0, 20, (3, BITS))
    parts = rng.integers(-20, 21, (BITS, BITS)), rows, rows.sum(axis=1) // 3
    return tuple(part.astype(np.float32) for part in parts)


def optimum(pairs, rows, limits, allowed=EVERY):
    feasible = allowed[(allowed @ rows.T <= limits[None]).all(axis=1)]
    return ((feasible @ pairs) * feasible).sum(axis=1).min()


def search(seed=0, **settings):
    return jaxpso.minimize(program, BITS, **{"key": 0, "args": data(seed), **settings})


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


@pytest.mark.parametrize("seed", range(5))
def test_it_finds_the_optimum_of_brute_force(seed):
    result = search(seed, runs=4, iterations=600)
    assert result.feasible.all()
    np.testing.assert_array_equal(result.cost, optimum(*data(seed)))
    for x, cost in zip(result.position, result.cost, strict=True):
        assert program(x.astype(np.float32), *data(seed)) == (cost, 0)


@pytest.mark.parametrize(("cost", "violation"), [(2.0**40, 2.0**-20), (2.0**-30, 2.0**25)])
def test_the_units_of_cost_and_violation_change_nothing(cost, violation):
    pairs, rows, limits = data(0)
    for iterations in (3, 12, 25, 45):  # a cycle of each mode
        plain = search(runs=8, iterations=iterations)
        scaled = pairs * cost, rows * violation, limits * violation
        result = search(runs=8, iterations=iterations, args=scaled)
        assert_same((result.position, result.cost / cost), (plain.position, plain.cost))


def test_a_run_depends_only_on_the_key_and_its_number(monkeypatch):
    whole = search(runs=6, iterations=30, workers=2)
    monkeypatch.setattr(executor, "_CALL_SECONDS", 0.0)
    assert_same(search(runs=3, iterations=30, workers=1), jax.tree.map(lambda a: a[:3], whole))


@pytest.mark.slow
def test_a_start_is_evaluated_first_and_twenty_fit():
    best = search(iterations=600).best_position
    assert search(start=np.vstack([EVERY[-19:], best]), iterations=0).cost == optimum(*data(0))


WEIGHTS = np.random.default_rng(0).integers(-50, 50, 60).astype(np.float32)


def by_callback(x):
    shape = jax.ShapeDtypeStruct((), jnp.float32)
    return jax.pure_callback(lambda x: np.asarray(x) @ WEIGHTS, shape, x, vmap_method="expand_dims")


def by_loop(x):
    return jax.lax.while_loop(lambda c: c[0], lambda c: (False, x @ WEIGHTS), (True, x[0]))[1]


def misleading(x):
    return 2 * jax.lax.stop_gradient(x @ WEIGHTS) - x @ WEIGHTS


def by_integers(x):
    return x.astype(int) @ WEIGHTS.astype(int)


def nan_gradient(x):
    return x @ WEIGHTS + jnp.sqrt(x - x).sum()


def nan_costs(x):
    return jnp.where((x.sum() - float((WEIGHTS < 0).sum())) % 7 == 3, jnp.nan, x @ WEIGHTS)


@pytest.mark.parametrize(
    "objective",
    [by_callback, misleading]
    + [
        pytest.param(f, marks=pytest.mark.slow)
        for f in (by_loop, by_integers, nan_gradient, nan_costs)
    ],
)
def test_a_bad_gradient_does_no_harm(objective):
    result = jaxpso.minimize(objective, 60, 0, iterations=400)
    assert result.cost == WEIGHTS[WEIGHTS < 0].sum()


def cover(x, costs, rows):
    return costs @ x, jnp.maximum(1 - rows @ x, 0).sum()


@pytest.mark.slow
def test_the_gradient_finds_a_sparse_cover_among_many_columns():
    """Each column costs at least its number of rows, and only twelve planted ones no more."""
    rng = np.random.default_rng(0)
    rows = (rng.random((60, 1000)) < 0.08).astype(np.float32)
    costs = rows.sum(axis=0) + rng.integers(1, 9, 1000).astype(np.float32)
    planted = rng.choice(1000, 12, replace=False)
    rows[:, planted], costs[planted] = np.repeat(np.eye(12), 5, axis=0), 5
    result = jaxpso.minimize(cover, 1000, 0, args=(costs, rows), iterations=300, runs=2)
    assert result.feasible.all() and result.cost.tolist() == [60, 60]


@pytest.mark.slow
def test_without_a_gradient_a_sparse_answer_is_found_and_so_is_a_dense_one():
    def distance(x, wanted):
        return (x != wanted).sum()

    sparse = (np.arange(400) % 100 == 0).astype(np.float32)
    for wanted in (sparse, 1 - sparse):
        assert jaxpso.minimize(distance, 400, 0, args=(wanted,), iterations=500).cost == 0


@pytest.mark.slow
def test_pulls_solve_traps_whose_bits_are_scattered():
    rng = np.random.default_rng(0)
    blocks, wanted = rng.permutation(60).reshape(15, 4), rng.integers(0, 2, 60).astype(np.float32)

    def traps(x):
        right = (x == wanted)[blocks].sum(axis=1)
        return jnp.where(right == 4, 0, right + 1).sum()

    run = partial(jaxpso.minimize, traps, 60, 0, runs=8, iterations=2100)
    assert run().cost.max() == 0 < run(method=Hybrid(pulls=False)).cost.min()


@pytest.mark.slow
def test_repair_noise_and_history_work_together():
    def noisy(x, pairs, *, key):
        return x.ravel() @ pairs @ x.ravel() + jax.random.uniform(key) / 2

    pairs, rows, limits = data(1)
    settings = {"args": (pairs,), "noisy": True, "repair": jaxpso.exactly(5), "history": True}
    result = jaxpso.minimize(noisy, (4, 4), 0, runs=3, **settings)
    assert (result.position.sum(axis=(1, 2)) == 5).all() and len(set(result.cost.tolist())) == 3
    best = optimum(pairs, rows, limits + np.inf, EVERY[EVERY.sum(axis=1) == 5])
    np.testing.assert_array_equal(np.floor(result.cost), best)
    assert result.history.cost.shape == (3, 201)  # of running means, which may rise
    np.testing.assert_allclose(result.history.cost[:, -1], result.cost, atol=0.2)
    np.testing.assert_allclose(result.cost, best + 1 / 4, atol=0.05)


def test_target_and_patience_end_a_run():
    best = optimum(*data(0))
    reached = search(target=best, iterations=10**6)
    assert reached.status == Status.TARGET and reached.cost == best
    stalled = search(patience=600, iterations=10**6)
    assert stalled.status == Status.PATIENCE and stalled.iterations == reached.iterations + 600


def test_it_works_under_jit_vmap_and_grad():
    def best(pairs):
        result = search(args=(pairs, *data(0)[1:]), iterations=600)
        return result.best_cost, result.best_position

    batch = np.stack([data(seed)[0] for seed in range(3)])
    (costs, x), slopes = jax.jit(jax.vmap(jax.value_and_grad(best, has_aux=True)))(batch)
    assert costs.tolist() == [optimum(pairs, *data(0)[1:]) for pairs in batch]
    np.testing.assert_array_equal(slopes, x[:, :, None] * x[:, None, :])


@pytest.mark.slow
def test_runs_side_by_side_as_on_an_accelerator_end_each_on_its_own(monkeypatch):
    monkeypatch.setattr(searching, "tile_for", lambda *_: 4)
    result = search(runs=4, target=optimum(*data(0)), time_limit=1e4)
    assert (result.status == Status.TARGET).all() and len(set(result.iterations.tolist())) > 1
    np.testing.assert_array_equal(result.cost, optimum(*data(0)))


@pytest.mark.slow
def test_it_exports_for_a_gpu_without_a_call_to_the_host():
    best = jax.jit(lambda pairs: search(args=(pairs, *data(0)[1:])).cost)
    module = jax.export.export(best, platforms=["cuda"])(data(0)[0]).mlir_module()
    assert "while" in module and "callback" not in module


def test_a_swarm_or_the_method_chooses_the_classic_algorithm():
    short = partial(search, runs=8, iterations=5)
    assert_same(short(swarm=BPSO()), short(method="classic"))
    assert_same(short(), short(method="hybrid"))
    assert not np.array_equal(short().position, short(method="classic").position)
    with pytest.warns(UserWarning, match="only the number of particles"):
        assert_same(short(method="hybrid", swarm=BPSO(16, inertia=0.5)), short())
    with pytest.raises(InputError, match="hybrid, classic"):
        short(method="best")


def test_a_problem_without_its_own_local_search_gets_it():
    class Program(jaxpso.Problem):
        shape = (BITS,)

        def evaluate(self, x):
            return program(x, *data(0))

    settings = {"runs": 8, "iterations": 5}
    assert_same(jaxpso.solve(Program(), 0, **settings).position, search(**settings).position)
    classic = jaxpso.solve(Program(), 0, swarm=BPSO(), **settings)
    assert_same(classic.position, search(method="classic", **settings).position)


def test_a_checkpoint_goes_on_exactly_and_is_not_for_the_classic_swarm(tmp_path):
    file = tmp_path / "search.npz"
    for iterations in (7, 20, 41):
        settings = {"runs": 8, "iterations": iterations}
        assert_same(search(checkpoint=file, **settings), search(**settings))
    with pytest.raises(InputError, match="other swarm settings"):
        search(checkpoint=file, method="classic", **settings)


def test_a_later_release_goes_on_from_a_hybrid_checkpoint_of_format_1(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxpso._engine.run.identity.__version__", "later")
    file = tmp_path / "search.npz"
    file.write_bytes((FIXTURES / "hybrid-checkpoint-1.npz").read_bytes())
    with np.load(file) as saved, pytest.warns(UserWarning, match="saved by jaxpso 0.2.0"):
        assert_same(search(iterations=10, checkpoint=file).position, saved["0.2"][0])
    with pytest.warns(UserWarning):
        assert search(iterations=600, checkpoint=file).cost == optimum(*data(0))


@pytest.mark.slow
def test_a_limit_that_compiling_uses_up_still_buys_some_search(monkeypatch):
    build, clock, waited = compiling._build, time.monotonic, []
    monkeypatch.setattr(time, "monotonic", lambda: clock() + sum(waited))
    monkeypatch.setattr(compiling, "_build", lambda *given: (build(*given), waited.append(1e4))[0])
    result = jaxpso.minimize(lambda x: x.sum(), 61, 0, time_limit=1, target=0)
    assert result.status == Status.TARGET


def test_ctrl_c_returns_the_best_so_far_from_all_cores():
    seen = []

    def progress(done, best):
        seen.append(best)
        if len(seen) == 12:
            signal.raise_signal(signal.SIGINT)

    with pytest.warns(UserWarning, match="interrupted"):
        result = search(time_limit=1e4, workers=2, progress=progress)
    assert result.cost.shape == (1,) and result.status == Status.INTERRUPTED
    assert result.cost == seen[-1] == min(seen)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_progress_true_draws_a_bar(capsys):
    result = search(progress=True)
    out, err = capsys.readouterr()
    assert not out and "100%" in err and f"best cost {result.best_cost:.7g}" in err
    with pytest.raises(InputError, match="progress must be"):
        search(progress="yes")


@pytest.mark.slow
@pytest.mark.parametrize("cast", [jnp.float32, jnp.int32], ids=["gradient", "none"])
def test_a_timed_search_takes_the_course_of_an_untimed_one_with_the_same_program(
    cast, compilations
):
    weights = np.random.default_rng(0).integers(-20, 21, (60, 60))

    def cost(x):
        return x.astype(cast) @ weights.astype(cast) @ x.astype(cast)

    run = partial(jaxpso.minimize, cost, 60, 0, patience=300)
    timed = run(runs=3, time_limit=1e6)
    assert len(compilations) == 1 and (timed.iterations > 300).all()
    assert_same(timed, run(runs=3, iterations=10**6))
    assert run(time_limit=1e6).cost == timed.cost[0] and len(compilations) == 1

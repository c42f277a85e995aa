import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpso
from jaxpso import BPSO, InputError, Status
from jaxpso._engine.run import program

KEY = jax.random.key(0)
MATRIX = np.random.default_rng(1).normal(size=(40, 40)).astype(np.float32)
ALL_10_BITS = np.array(list(itertools.product((0, 1), repeat=10)), np.float32)
classic = partial(jaxpso.minimize, method="classic")


def quadratic(x, matrix=MATRIX):
    return x @ matrix @ x


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


@pytest.mark.slow
def test_defaults_solve_onemax():
    result = jaxpso.minimize(lambda x: -x.sum(), (100,), key=KEY, runs=100)
    assert (result.cost == -100).sum() >= 99


@given(st.integers(0, 2**32 - 1))
def test_small_problems_reach_the_brute_force_optimum(seed):
    matrix = np.random.default_rng(seed).integers(-9, 10, (10, 10)).astype(np.float32)
    result = jaxpso.minimize(quadratic, 10, seed, runs=8, args=(matrix,))
    assert result.best_cost == np.einsum("ni,ij,nj->n", ALL_10_BITS, matrix, ALL_10_BITS).min()
    assert result.cost.tolist() == [x @ matrix @ x for x in np.asarray(result.position)]


@pytest.mark.slow
def test_positions_have_the_objectives_shape():
    wanted = np.eye(3, 4, dtype=np.float32)
    result = jaxpso.minimize(lambda x: jnp.sum(x != wanted), (3, 4), KEY)
    assert_same(result.position, wanted[None])


def test_a_run_depends_only_on_the_key_and_its_index():
    many = classic(quadratic, 40, KEY, runs=150, iterations=15)
    assert len(np.unique(many.position, axis=0)) > 100
    for runs, workers in ((1, 1), (2, 2), (33, 1), (150, 5)):
        few = classic(quadratic, 40, KEY, runs=runs, iterations=15, workers=workers)
        assert_same(few, jax.tree.map(lambda a, n=runs: a[:n], many))
    for key in (0, jax.random.PRNGKey(0)):
        assert_same(classic(quadratic, 40, key, runs=150, iterations=15), many)
    assert classic(quadratic, 40, 1, runs=150, iterations=15).cost[0] != many.cost[0]


@pytest.mark.slow
def test_devices_change_nothing_and_importing_changes_no_setting(python):
    script = """
import sys, jax, numpy as np
before = dict(jax.config.values)
import jaxpso
matrix = np.random.default_rng(1).normal(size=(40, 40)).astype(np.float32)
result = jaxpso.minimize(lambda x: x @ matrix @ x, 40, 0, runs=150, iterations=15)
assert jax.local_device_count() == 3
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "typer", "powerio", "scipy.optimize", "sklearn"} & set(sys.modules)
print(result.cost.tolist())
"""
    here = jaxpso.minimize(quadratic, 40, KEY, runs=150, iterations=15)
    assert python(script, JAX_NUM_CPU_DEVICES="3").strip() == str(here.cost.tolist())


def test_new_coefficients_keys_data_and_counts_do_not_recompile(compilations, no_programs):
    traces = []

    def counting(x, matrix):
        traces.append(1)
        return quadratic(x, matrix)

    def run(seed, inertia, social, **settings):
        swarm = BPSO(inertia=optax.linear_schedule(inertia, 0.9, 10), social=social, v_max=social)
        jaxpso.minimize(counting, 40, seed, args=(MATRIX * seed,), swarm=swarm, **settings)

    run(1, 1.0, 2.0, runs=5, iterations=10)
    assert (len(traces), len(compilations)) == (1, 2)  # for run 0, and for the tiles
    run(2, 0.95, 3, runs=70, iterations=20, target=-1e9, patience=5)
    run(3, 0.7, np.float64(1.5), runs=1, iterations=0)
    assert (len(traces), len(compilations)) == (3, 2)  # one trace a call


def test_the_start_is_evaluated_first():
    needle = np.random.default_rng(0).integers(0, 2, 40).astype(np.float32)
    result = jaxpso.minimize(
        lambda x: jnp.any(x != needle), 40, KEY, iterations=0, start=[1 - needle, needle]
    )
    assert (result.cost[0], result.iterations[0]) == (0, 0)
    assert_same(result.position[0], needle)


def test_target_and_patience_end_each_run_on_its_own():
    def run(**stop):
        return classic(jnp.sum, 40, KEY, runs=40, iterations=60, history=True, **stop)

    full = run()
    curves = np.asarray(full.history.cost)
    assert (full.status == Status.ITERATIONS).all() and (full.iterations == 60).all()
    assert (np.diff(curves) <= 0).all()
    assert_same(curves[:, -1], full.cost)
    assert full.history.diversity[:, 0].mean() == pytest.approx(0.5, abs=0.01)
    assert full.history.diversity[:, -1].mean() < 0.2

    reached = run(target=5)
    assert (reached.status == Status.TARGET).all()
    assert_same(reached.iterations, (curves <= 5).argmax(axis=1))
    stalled = run(patience=3)
    assert (stalled.status == Status.PATIENCE).all()
    assert_same(stalled.iterations, (curves[:, 3:] == curves[:, :-3]).argmax(axis=1) + 3)
    for result in (reached, stalled):
        assert_same(result.cost, curves[np.arange(40), result.iterations])
        assert_same(result.history.cost[:, -1], result.cost)


@pytest.mark.slow
@pytest.mark.slow
def test_a_program_that_a_limit_left_unoptimised_serves_no_later_call(monkeypatch, no_programs):
    def compiler(*given):
        compile_ = original(*given)
        return lambda **options: levels.append(list(options.values())) or compile_(**options)

    levels, original = [], program.deadlocks.compiler
    monkeypatch.setattr(program.deadlocks, "compiler", compiler)
    monkeypatch.setattr(program, "_COMPILING", 1e9)
    optimum = jaxpso.minimize(quadratic, 40, KEY).best_cost
    no_programs()
    timed = jaxpso.minimize(quadratic, 40, KEY, time_limit=1e4, target=optimum + 1e-3)
    assert timed.status[0] == jaxpso.Status.TARGET and levels == [[], [0]]
    for _ in range(2):
        assert jaxpso.minimize(quadratic, 40, KEY).best_cost == optimum
    assert levels == [[], [0], []]


def test_a_time_limit_ends_an_unlimited_search_with_every_run():
    result = jaxpso.minimize(quadratic, 40, KEY, runs=150, time_limit=0.05)
    assert result.cost.shape == (150,) and (result.status == Status.TIME).all()
    costs = [x @ MATRIX @ x for x in np.asarray(result.position)]
    np.testing.assert_allclose(result.cost, costs, atol=1e-3)
    unhurried = jaxpso.minimize(quadratic, 40, KEY, runs=150, iterations=15, time_limit=1e4)
    assert_same(unhurried, jaxpso.minimize(quadratic, 40, KEY, runs=150, iterations=15))


@pytest.mark.slow
def test_a_thinned_history_samples_the_full_one():
    full, thin = (jaxpso.minimize(jnp.sum, 40, KEY, iterations=60, history=h) for h in (True, 4))
    assert thin.history.iteration.tolist() == [0, 20, 40, 60]
    assert_same(thin.history.cost, full.history.cost[:, ::20])


def test_nan_is_the_worst_cost():
    def holed(x, rest):
        return jnp.where(x[0] == 0, jnp.nan, x.sum() + rest)

    for rest, cost in ((0.0, 1.0), (np.inf, np.inf)):
        result = jaxpso.minimize(holed, 12, KEY, args=(rest,))
        assert (result.cost[0], result.position[0, 0]) == (cost, 1)
    result = jaxpso.minimize(holed, 12, KEY, args=(np.nan,))
    assert np.isnan(result.cost[0]) and not result.feasible[0]


def test_without_a_feasible_point_the_least_infeasible_is_flagged():
    def demanding(x, least):
        return x.sum(), least - x.sum()

    met, unmet = (jaxpso.minimize(demanding, 12, KEY, args=(n,)) for n in (5.0, 14.0))
    assert (met.cost[0], met.violation[0], met.feasible[0]) == (5, 0, True)
    assert (unmet.cost[0], unmet.violation[0], unmet.feasible[0]) == (12, 2, False)


@pytest.mark.slow
def test_a_noisy_objective_gets_a_fresh_key_for_each_step():
    def noise(x, key):
        return jax.random.uniform(key)

    result = classic(noise, 4, KEY, runs=200, iterations=4, noisy=True, history=True)
    assert len(np.unique(result.cost)) > 195
    assert result.history.cost[:, -1].mean() == pytest.approx(1 / 6, rel=0.2)  # the least of 5
    assert result.cost.mean() == pytest.approx(1 / 2, rel=0.1)


@pytest.mark.parametrize(
    ("objective", "settings", "message"),
    [
        (lambda x: x, {}, r"one number.*shape \(6,\)"),
        (lambda x: None, {}, "returned NoneType"),
        (lambda x: (0, 0, 0, 0), {}, "4 values"),
        (lambda x: np.asarray(x).sum(), {}, "minimize_numpy"),
        (lambda x: 1 if x[0] else 0, {}, "minimize_numpy"),
        (3, {}, "must be a function"),
        (jnp.sum, {"shape": (0,)}, "shape"),
        (jnp.sum, {"key": jax.random.split(KEY)}, "one JAX key"),
        (jnp.sum, {"runs": 0}, "runs must be"),
        (jnp.sum, {"runs": 10**9}, "past the limit"),
        (jnp.sum, {"shape": 10**8}, "past the limit"),
        (jnp.sum, {"iterations": 2.5}, "iterations must be"),
        (jnp.sum, {"time_limit": 0}, "time_limit must be above 0"),
        (jnp.sum, {"start": [0, 1]}, "start must have shape"),
        (jnp.sum, {"start": [2] * 6}, "only 0 and 1"),
        (jnp.sum, {"swarm": {"particles": 3}}, "jaxpso.BPSO"),
        (jnp.sum, {"swarm": BPSO(constraints="repair")}, "needs a repair"),
        (jnp.sum, {"repair": lambda key, x: x[1:]}, "repair must return"),
        (jnp.sum, {"repair": jaxpso.exactly(7)}, "cannot be met"),
        (jnp.sum, {"args": np.ones(3)}, "tuple"),
    ],
)
def test_bad_input_gets_a_plain_message(objective, settings, message):
    with pytest.raises(InputError, match=message):
        jaxpso.minimize(objective, **{"shape": 6, "key": KEY, **settings})


@pytest.mark.parametrize(
    "setting",
    [
        {"particles": 0},
        {"inertia": np.nan},
        {"social": -1},
        {"cognitive": "2"},
        {"v_max": 0},
        {"transfer": "tanh"},
        {"topology": "star"},
        {"penalty_relax": 0.5},
    ],
)
def test_a_bad_swarm_names_the_setting(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        BPSO(**setting)


def test_a_numpy_objective_keeps_its_float64_cost_and_its_errors():
    weights = np.random.default_rng(2).normal(size=10)
    result = jaxpso.minimize_numpy(np.dot, 10, KEY, args=(weights,), patience=30)
    assert (
        result.cost[0]
        == np.dot(result.position[0], weights)
        == pytest.approx(weights[weights < 0].sum())
    )
    with pytest.raises(InputError, match=r"shape \(20,\)"):
        jaxpso.minimize_numpy(np.sum, 10, KEY, vectorized=True)
    with pytest.raises(ZeroDivisionError):
        jaxpso.minimize_numpy(lambda x: 1 / 0, 10, KEY)

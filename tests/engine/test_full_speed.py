"""Under the caller's transformations a search keeps its threads and kernels, and its answers."""

import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import BPSO, InputError, cases
from jaxpso._engine.api.job import make_job
from jaxpso._engine.xla import jaxprs

WEIGHTS = np.random.default_rng(0).integers(-20, 20, (3, 16)).astype(np.float32) + 0.5
SETTINGS = {"swarm": BPSO(4), "iterations": 2}


def search(seed, weights, runs=2):
    return jaxpso.minimize(jnp.dot, 16, seed, args=(weights,), runs=runs, **SETTINGS)


def closing(seed, weights):
    return jaxpso.minimize(lambda x: weights @ x, 16, seed, runs=2, **SETTINGS)


@pytest.mark.parametrize("run", [search, closing])
def test_jit_calls_the_tuned_search_and_an_export_holds_the_plain_one(run):
    jitted, plain = jax.jit(run), search(1, WEIGHTS[0])
    text = jitted.lower(1, WEIGHTS[0]).as_text()
    assert "callback" in text and "stablehlo.while" not in text
    exported = jax.export.export(jitted)(1, WEIGHTS[0])
    assert "callback" not in exported.mlir_module()
    with jax.checking_leaks():
        for result in (jitted(1, WEIGHTS[0]), exported.call(1, WEIGHTS[0])):
            jax.tree.map(np.testing.assert_array_equal, result, plain)


@pytest.mark.parametrize("runs", [2, 40])
def test_nested_vmaps_over_seeds_and_data_give_each_searchs_own_runs(runs):
    def run(seed, weights):
        return search(seed, weights, runs).position

    both = jax.vmap(jax.vmap(run, (0, None)), (None, 1))
    plain = [[run(seed, weights) for seed in range(7)] for weights in WEIGHTS]
    np.testing.assert_array_equal(both(jnp.arange(7), WEIGHTS.T), plain)
    assert both(jnp.arange(0), WEIGHTS.T).shape == (3, 0, runs, 16)


@pytest.mark.slow
def test_a_search_may_be_another_searchs_objective():
    def outer(x):
        inner = jaxpso.minimize(lambda y: (x - 0.5) @ y, 3, 0, swarm=BPSO(8), iterations=9)
        return inner.best_cost - 0.75 * x[0]

    def run():
        return jaxpso.minimize(outer, 3, 0, swarm=BPSO(8), iterations=9, runs=2).best_position

    assert run().tolist() == jax.jit(run)().tolist() == [1, 0, 0]


def test_a_repair_that_closes_over_traced_values_still_works():
    def run(allowed):
        return jaxpso.minimize(
            lambda x: -x.sum(), 16, 0, repair=lambda key, x: x * allowed, **SETTINGS
        )

    assert not jax.jit(run)(jnp.arange(16.0) % 2).best_position[::2].any()


@pytest.mark.slow
@pytest.mark.parametrize("cores", [1, 2])
def test_searches_side_by_side_never_wait_for_each_others_threads(python, cores):
    printed = python(f"""
import faulthandler, os
faulthandler.dump_traceback_later(300, exit=True)
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{cores}])
from concurrent.futures import ThreadPoolExecutor
import jax, jax.numpy as jnp, jaxpso

def cost(x, A):
    return jnp.linalg.eigvalsh(jnp.diag(x[:40]) + 1).sum() + x @ A @ x

@jax.jit
def three(A):
    settings = dict(runs=4, iterations=3, swarm=jaxpso.BPSO(64))
    return [jaxpso.minimize(cost, 700, 0, args=(A + i,), **settings).best_cost for i in range(3)]

with ThreadPoolExecutor(3) as pool:
    found = list(pool.map(lambda _: [float(c) for c in three(jnp.eye(700))], range(6)))
print(all(row == found[0] for row in found))
""")
    assert printed.strip() == "True"


def test_a_device_can_be_named():
    for device in ("cpu", jax.devices("cpu")[0]):
        named = jaxpso.minimize(
            jnp.dot, 16, 1, args=(WEIGHTS[0],), runs=2, device=device, **SETTINGS
        )
        np.testing.assert_array_equal(named.position, search(1, WEIGHTS[0]).position)
    for device, message in (("tpu", "JAX finds no TPU"), ("cuda:0", "one of cpu, gpu, tpu")):
        with pytest.raises(InputError, match=message):
            jaxpso.minimize(jnp.sum, 4, 0, device=device)


def test_scalar_loops_stay_on_the_cpu_unless_asked_or_wide(cli):
    problem = cases.load_pmu("ieee14")

    def platform(**settings):
        return make_job(problem, **settings).layout.devices.platform

    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        assert (platform(), platform(timed=True), platform(device="cpu")) == ("cpu",) * 3
        assert platform(method="classic") == platform(device="gpu") == "gpu"
        with mock.patch("os.sched_getaffinity", lambda _: {0, 1}, create=True):
            assert platform(runs=100_000) == "gpu"
        with pytest.warns(UserWarning, match='stays on the CPU; device="gpu" moves it'):
            assert jaxpso.solve(problem, 0).best_cost == 4
        assert "stays on the CPU; --device gpu moves it" in cli("pmu", "ieee14").err
        with warnings.catch_warnings(action="error"):
            assert "CPU" not in cli("pmu", "ieee14", "--device", "cpu").err
    assert cli("pmu", "ieee14", "--device", "tpu")[::2] == (2, mock.ANY)


@pytest.mark.parametrize("method", ["hybrid", "classic"])
@pytest.mark.parametrize(
    "load",
    [
        lambda: cases.load_pmu("ieee14"),
        lambda: cases.load_commitment("uc10"),
        lambda: cases.load_interruptible("il19"),
        lambda: cases.load_islanding("wscc9-split"),
    ],
)
@pytest.mark.slow
def test_no_built_in_product_is_left_to_a_default_precision(load, method):
    plan = load().plan(method, None, None)
    state = jax.eval_shape(lambda: jaxpso.init(plan.swarm, plan.search.shape, 0))
    step = jax.make_jaxpr(lambda search, state: jaxpso.step(plan.swarm, search, state))
    for equation in jaxprs._equations(step(plan.search, state)):
        if equation.primitive.name == "dot_general" and equation.invars[0].aval.dtype.kind == "f":
            assert equation.params["precision"] == (jax.lax.Precision.HIGHEST,) * 2

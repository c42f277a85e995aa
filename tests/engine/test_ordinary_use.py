"""JAX's contexts, NumPy where JAX is expected, and what a search pays for."""

import dataclasses
import math
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import BPSO, InputError, Status
from jaxpso._engine.api.job import make_job
from jaxpso._engine.run import memory
from jaxpso._engine.xla import kernels

W = np.sin(np.arange(10.0)).astype(np.float32)
SWARM = BPSO()


def linear(x):
    return W @ x


@pytest.mark.slow
def test_meshes_give_the_plain_calls_answers(python):
    printed = python(
        """
import jax, jax.numpy as jnp, numpy as np, jaxpso
from jax.sharding import AxisType, PartitionSpec as P
mesh = jax.make_mesh((2,), ("d",), axis_types=(AxisType.Auto,))
keys, w = jax.random.split(jax.random.key(0), 2), jnp.sin(jnp.arange(12.0))

def run(key, w):
    return jaxpso.minimize(lambda x: w @ x, 12, key, iterations=1, swarm=jaxpso.BPSO(3))

def shared(keys, w):
    result = run(keys[0], w)
    return result.cost, result.position

shared = jax.shard_map(shared, mesh=mesh, in_specs=(P("d"), P()), out_specs=P("d"))
plain = np.concatenate([run(key, w).position for key in keys])
print((jax.jit(shared)(keys, w)[1] == plain).all())
slope = jax.jit(jax.grad(lambda w: shared(keys, w)[0].sum()))(w)
print((slope == plain.sum(axis=0)).all())
for kind in (AxisType.Auto, AxisType.Explicit):
    with jax.set_mesh(jax.make_mesh((2,), ("d",), axis_types=(kind,))):
        print((np.asarray(run(keys[0], w).position) == plain[:1]).all())
""",
        JAX_NUM_CPU_DEVICES="2",
    )
    assert printed.split() == ["True"] * 4


def run(key):
    return jaxpso.minimize(linear, 10, key, runs=3, iterations=1, swarm=SWARM)


@pytest.mark.slow
def test_integer_seeds_are_traced_and_a_batch_of_results_has_its_bests():
    batch = jax.vmap(run)(jnp.arange(4))
    with jax.disable_jit():
        plain = [run(seed) for seed in range(4)]
    for bests in (lambda r: (r.best_cost, r.best_position), jax.jit(lambda r: (r.best_cost,))):
        np.testing.assert_allclose(bests(batch)[0], [r.best_cost for r in plain], rtol=1e-6)
    np.testing.assert_array_equal(batch.best_position, [r.best_position for r in plain])


def test_the_default_inertia_follows_the_transfer_through_replace():
    changed = dataclasses.replace(BPSO(), transfer="v2")
    assert (changed.inertia, dataclasses.replace(changed, transfer="s1").inertia) == (0.9, 1.0)
    assert dataclasses.replace(BPSO(inertia=1.0), transfer="v2").inertia == 1.0


@pytest.mark.parametrize("search", [jaxpso.minimize, jaxpso.minimize_numpy])
def test_a_python_schedule_is_asked_only_for_the_moves_made(search):
    asked = []

    def falling(move):
        asked.append(int(move))
        return math.sqrt(1 - move / 6) * np.exp(0)

    found = search(linear, 10, 0, iterations=6, swarm=BPSO(inertia=falling), history=True)
    assert asked == list(range(6))
    in_jax = BPSO(inertia=lambda move: jnp.sqrt(1 - move / 6))
    same = search(linear, 10, 0, iterations=6, swarm=in_jax, history=True)
    np.testing.assert_array_equal(found.history.diversity, same.history.diversity)


@pytest.mark.slow
def test_python_schedules_work_without_an_end_and_in_tell_and_under_jit():
    swarm = BPSO(inertia=lambda move: max(0.9, 1 - move / 50_000))

    def search(**stop):
        return jaxpso.minimize(jnp.sum, 40, 0, swarm=swarm, target=0, **stop)

    endless, counted = search(time_limit=1e4), search(iterations=9000)
    assert (endless.status[0], endless.iterations) == (Status.TARGET, counted.iterations)
    assert jax.jit(lambda: search(iterations=9000))().iterations == counted.iterations
    state = jaxpso.init(swarm, 10, 0)
    assert jaxpso.tell(swarm, state, jaxpso.ask(state), np.zeros(20)).iteration == 1


def test_a_schedule_that_fails_names_the_move():
    with pytest.raises(InputError, match="inertia fails at move 3"):
        jaxpso.minimize(linear, 10, 0, swarm=BPSO(inertia=lambda move: math.sqrt(2 - move)))


@pytest.mark.parametrize(
    ("objective", "settings", "message"),
    [
        (lambda x, a: x.sum() + (a if a > 0 else 0), {"args": (0.1,)}, "float or an array from"),
        (lambda x, a: np.exp(a) @ x, {"args": (W,)}, "float or an array from"),
        (lambda x, a: a if x[0] else 0, {"args": (0.1,)}, "the objective.*bits"),
        (linear, {"repair": lambda key, x: np.asarray(x)}, "cannot trace repair"),
        (linear, {"workers": 10**5}, "workers is 100,000"),
    ],
)
def test_messages_blame_the_right_thing(objective, settings, message):
    with pytest.raises(InputError, match=message):
        jaxpso.minimize(objective, 10, 0, **settings)


@pytest.mark.parametrize(("scale", "offset"), [(1.0, 1e9), (1e-60, 0.0), (1e60, 0.0)])
def test_minimize_numpy_returns_the_best_that_it_evaluated(scale, offset):
    weights, seen = np.random.default_rng(0).normal(size=30), []

    def cost(x):
        seen.append(offset + scale * (weights @ x))
        return seen[-1]

    assert jaxpso.minimize_numpy(cost, 30, 0, iterations=30).best_cost == min(seen)
    target = offset - 10 * scale
    reached = jaxpso.minimize_numpy(cost, 30, 0, target=target)
    assert reached.status[0] == Status.TARGET and reached.best_cost <= target


def test_minimize_numpy_takes_a_numpy_repair():
    def first_three(key, x):
        x[np.flatnonzero(x)[3:]] = 0
        return x

    result = jaxpso.minimize_numpy(lambda x: -x.sum(), 10, 0, repair=first_three, iterations=2)
    assert result.best_position.sum() == 3


def test_minimize_numpy_goes_on_from_a_checkpoint_of_the_same_data(tmp_path):
    weights, seen = W.astype(float), []

    def search(iterations, checkpoint=tmp_path / "search.npz"):
        return jaxpso.minimize_numpy(
            lambda x: seen.append(x) or weights @ x,
            *(10, 0),
            runs=2,
            iterations=iterations,
            checkpoint=checkpoint,
        )

    search(2)
    continued = search(4)
    assert 0 < len(seen) - len(np.unique(seen, axis=0)) <= 6  # those that confirm the objective
    jax.tree.map(np.testing.assert_array_equal, continued, search(4, None))
    weights *= 2
    with pytest.raises(InputError, match="another objective"):
        search(6)


def test_a_callback_is_not_called_for_padding(compilations):
    calls = []

    def cost(x):
        jax.debug.callback(lambda _: calls.append(1), x)
        return x.sum()

    for searches in (1, 2):
        jaxpso.minimize(cost, 10, 0, runs=2, iterations=4, swarm=SWARM)
        jax.effects_barrier()
        assert (len(calls), len(compilations)) == (searches * 2 * 20 * 5, 1)


class Regression(jaxpso.Problem):
    shape = (10,)

    def __init__(self, rows):
        self.table = np.ones((rows, 10), np.float32)

    def evaluate(self, x):
        return jnp.square(self.table @ x).sum()


def test_tiles_follow_the_cost_and_on_an_accelerator_the_runs():
    def tile(rows, runs):
        return make_job(Regression(rows), method="classic", runs=runs).layout.tile

    assert (tile(10, 2), tile(10**5, 2)) == (32, 1)
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        assert [tile(10, runs) for runs in (4, 6, 5000)] == [4, 8, 8192]
        with mock.patch("jaxpso._engine.loop.task.memory_of", lambda device: 2**20):
            assert tile(10, 5000) == 81
        assert [tile(10**5, runs) for runs in (4, 6, 10**5)] == [4, 6, 50_000]


def test_a_search_that_cannot_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "_available", lambda device: 1000)
    with pytest.raises(InputError, match=r"20 particles needs .* use fewer particles"):
        jaxpso.minimize(linear, 10, 0, iterations=1, swarm=SWARM)


def test_a_jax_without_the_kernels_says_so(monkeypatch):
    monkeypatch.setattr(kernels, "_OPTIONS", {"xla_cpu_withdrawn_option": 1})
    with pytest.warns(UserWarning, match="more slowly"):
        assert not kernels._supported.__wrapped__()


@pytest.mark.slow
def test_jaxs_debugging_checks_do_not_stop_a_search_on_any_thread(python):
    script = """
import jax, jaxpso
key, grid = jax.random.key(0), jaxpso.cases.load_pmu("ieee14")
jax.config.update("jax_transfer_guard", "disallow")
jax.config.update("jax_debug_infs", True)
jax.config.update("jax_check_tracer_leaks", True)
search = lambda key: jaxpso.minimize(lambda x: -x.sum(), 6, key, runs=4, history=3)
for result in search(key), jax.jit(search)(key), jaxpso.minimize_numpy(lambda x: -x.sum(), 6, 0):
    print(jax.device_get(result.cost).max())
print(jaxpso.solve(grid, 0).best_cost, jax.config.jax_debug_infs)
"""
    assert python(script).split() == ["-6.0", "-6.0", "-6.0", "4.0", "True"]

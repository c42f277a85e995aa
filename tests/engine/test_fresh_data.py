"""A search answers for the data as it is now, and keeps nothing that is dead."""

import array
import dataclasses
import functools
import gc
import os
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jaxpso
from jaxpso import BPSO, InputError
from jaxpso._engine.xla import captured

W = np.sin(np.arange(1.0, 11.0))
SETTINGS = {"iterations": 0, "swarm": BPSO(4)}
GLOBAL = W.copy()


def assert_for(result, weights):
    np.testing.assert_allclose(result.cost, np.asarray(result.position) @ weights, atol=1e-4)


@dataclasses.dataclass
class Data:
    w: np.ndarray

    def cost(self, x):
        return self.w @ x


class Slotted:
    __slots__ = ("w",)


class Holding(jaxpso.Problem):
    shape = (10,)

    def __init__(self, data, most=10):
        self.data, self.most = data, most

    def evaluate(self, x):
        return self.data.w @ x, x.sum() - self.most


def reads_global():
    return GLOBAL


def test_an_edited_table_in_args_is_searched():
    def cost(x, table):
        return table["w"].to_numpy() @ x

    table = pd.DataFrame({"w": W, "name": list("abcdefghij")})
    assert_for(jaxpso.minimize(cost, 10, 0, args=(table,), **SETTINGS), W)
    table.loc[:, "w"] *= -10
    assert_for(jaxpso.minimize(cost, 10, 0, args=(table,), **SETTINGS), -10 * W)


def test_every_run_sees_an_edited_closure_even_if_jax_holds_its_old_copy():
    weights = W.copy()

    def cost(x):
        return weights @ x

    own = jax.jit(cost)
    own(jnp.ones(10))
    assert_for(jaxpso.minimize(cost, 10, 0, **SETTINGS), W)
    weights *= -10
    assert_for(jaxpso.minimize(cost, 10, 0, runs=3, **SETTINGS), -10 * W)


def test_an_objective_that_differs_at_each_trace_is_the_same_for_all_runs():
    random = np.random.default_rng(0)
    result = jaxpso.minimize(lambda x: random.normal(size=10) @ x, 10, 0, runs=3, **SETTINGS)
    assert_for(result, np.random.default_rng(0).normal(size=10))


def test_an_edited_object_in_a_problem_is_searched_and_checked_under_jit_too():
    data, jitted = Data(W), jax.jit(lambda problem: jaxpso.solve(problem, 0, **SETTINGS))
    for data.w in (W, -10 * W):
        assert_for(jaxpso.solve(Holding(data), 0, **SETTINGS), data.w)
        assert_for(jitted(Holding(data)), data.w)


@pytest.mark.parametrize("rebuild", [jax.device_put, lambda p: jax.tree.map(lambda _: "hole", p)])
def test_attributes_set_after_a_rebuild_count(rebuild):
    problem = rebuild(Holding(W, 4))
    problem.data, problem.most, problem.added = W, 1, 2.0
    again = jax.tree.map(lambda leaf: leaf, problem)
    assert (again.most, again.added, len(jax.tree.leaves(problem))) == (1, 2.0, 2)


def edits():
    data, slotted, options, rows = Data(W.copy()), Slotted(), {"a": [1.0, {"b": 2}]}, [-1, 3]
    slotted.w, space, matrix = (
        1.0,
        types.SimpleNamespace(w=jnp.ones(2)),
        sparse.eye_array(3).tocsr(),
    )
    module, series, scale = types.ModuleType("settings"), pd.Series([1, 2], ["a", "b"]), 1.0
    module.limit, numbers, masked = 3, array.array("d", [1, 2]), np.ma.array([1, 2], mask=[0, 0])
    hidden = np.ones(2)

    class Tensor:
        def __dlpack__(self, **options):
            return hidden.__dlpack__(**options)

    tensor = Tensor()

    class Base:
        factor = 2

    class Derived(Base):
        def __call__(self, x):
            return self.scaled

        @property
        def scaled(self):
            return self.factor

    def rescale():
        nonlocal scale
        scale = 2.0

    yield lambda x: reads_global(), lambda: np.negative(GLOBAL, out=GLOBAL)
    yield data.cost, lambda: data.w.fill(0)
    yield functools.partial(max, slotted), lambda: setattr(slotted, "w", 2.0)
    yield lambda x, options=options: 0, lambda: options["a"][1].update(b=3)
    yield lambda x: rows, lambda: rows.__setitem__(0, -2)
    yield jax.vmap(lambda x: space.w), lambda: setattr(space, "w", jnp.zeros(2))
    yield lambda x: matrix, lambda: matrix.setdiag(2)
    yield lambda x: module.limit, lambda: setattr(module, "limit", 4)
    yield lambda x: series, lambda: setattr(series, "index", ["b", "a"])
    yield lambda x: scale, rescale
    yield lambda x: numbers, numbers.reverse
    yield lambda x: masked, lambda: setattr(masked, "mask", [0, 1])
    yield lambda x: tensor, lambda: hidden.fill(0)
    yield Derived(), lambda: setattr(Base, "factor", 3)


@pytest.mark.parametrize(("function", "edit"), list(edits()))
def test_each_way_to_capture_data_is_watched(function, edit):
    before = captured.stamps(function)
    assert captured.stamps(function) == before
    edit()
    assert captured.stamps(function) != before


def test_the_environment_is_watched_if_the_objective_reads_it(monkeypatch):
    functions = lambda x: os.getenv("SCALE"), lambda x: os.sep
    before = list(map(captured.stamps, functions))
    monkeypatch.setenv("SCALE", "2")
    assert [captured.stamps(f) == b for f, b in zip(functions, before, strict=True)] == [
        False,
        True,
    ]


def test_an_edit_beyond_what_is_watched_is_searched_and_no_edit_compiles_nothing(compilations):
    rows, masked = [{"w": w} for w in np.resize(W, 30_000).tolist()], np.ma.masked_invalid(W)

    def cost(x):
        return (jnp.array([row["w"] for row in rows[-10:]]) + masked.filled(0)) @ x

    for _ in range(2):
        assert_for(jaxpso.minimize(cost, 10, 0, **SETTINGS), 2 * W)
    assert len(compilations) == 1
    for row in rows[-10:]:
        row["w"] *= -10
    assert_for(jaxpso.minimize(cost, 10, 0, **SETTINGS), -9 * W)


def test_the_cache_follows_jits_and_ignores_the_objectives_own_log():
    seen = []

    def cost(x):
        seen.append(jax.config.jax_default_matmul_precision)
        return W @ x

    def traces():
        seen.clear()
        jaxpso.minimize(cost, 10, 0, **SETTINGS)
        return seen

    assert traces() == [None]
    assert traces() == []
    with jax.default_matmul_precision("highest"):
        assert traces() == ["highest"]
    assert traces() == []


@pytest.mark.slow  # it costs later tests their compilations
def test_clearing_jaxs_caches_drops_the_programs(compilations):
    for _ in range(2):
        jaxpso.minimize(jnp.sum, 10, 0, **SETTINGS)
        compilations.clear()
        jax.clear_caches()
    jaxpso.minimize(jnp.sum, 10, 0, **SETTINGS)
    assert len(compilations) == 1


def test_a_dead_functions_data_and_program_are_freed(tmp_path):
    from jaxpso._engine.problem import tracing

    weights, table = W.astype(np.float32), np.ones(3)
    swarm = BPSO(4, inertia=lambda move, table=table: table[0])
    settings = {"swarm": swarm, "time_limit": 1e-3, "checkpoint": tmp_path / "search.npz"}
    cost = functools.partial(jnp.dot, weights)
    jaxpso.minimize(cost, 10, 0, **settings)
    held = [
        weakref.ref(item) for item in (weights, table, next(reversed(tracing._traces.values())))
    ]
    del weights, table, swarm, settings, cost
    gc.collect()
    assert [reference() for reference in held] == [None] * 3


BIG = np.arange(10) * 10**9


@pytest.mark.parametrize(
    "search",
    [
        lambda: jaxpso.minimize(jnp.dot, 10, 0, args=(BIG,)),
        lambda: jaxpso.minimize(lambda x: BIG @ x.astype(int), 10, 0),
        lambda: jaxpso.minimize(lambda x: BIG[::-1] @ x.astype(int), 10, 0),
        lambda: jaxpso.solve(Holding(Data(-BIG)), 0),
        lambda: jax.jit(lambda key: jaxpso.minimize(jnp.dot, 10, key, args=(BIG,)))(0),
    ],
)
def test_whole_numbers_that_would_wrap_are_refused(search):
    with jax.numpy_dtype_promotion("standard"), pytest.raises(InputError, match="jax_enable_x64"):
        search()


def test_large_whole_numbers_that_jax_never_sees_are_fine():
    result = jaxpso.minimize(lambda x: (BIG / 1e9) @ x, 10, 0, **SETTINGS)
    assert_for(result, np.arange(10))


def test_rescoring_is_float64_and_leaves_captured_arrays_usable():
    weights = W + 1e-9

    class Closing(jaxpso.Problem):
        shape = (10,)

        def repair(self, key, x):
            return x * jnp.abs(weights) > 0

    own = jax.jit(lambda x: x * weights)  # from the second round on, it holds them in float32
    for particles in (3, 4):
        Closing.evaluate = lambda self, x, particles=particles: jnp.sum(x * weights) + 0 * particles
        result = jaxpso.solve(Closing(), 0, particles=particles, iterations=0)
        np.testing.assert_allclose(result.cost, result.position @ weights, rtol=1e-14)
        assert own(jnp.ones(10)).dtype == jnp.float32


def drawn(x):
    return jax.random.normal(jax.random.key(0), (10,)) @ x


def called_back(x):
    narrow = jax.ShapeDtypeStruct((), jnp.float32)
    return jax.pure_callback(lambda v: v.sum(axis=-1), narrow, x, vmap_method="expand_dims")


def carried(x):
    return jax.lax.fori_loop(0, 10, lambda i, total: total + x[i], jnp.float32(0))


@pytest.mark.parametrize(
    ("cost", "reason"), [(drawn, "draws random"), (called_back, "calls back"), (carried, "fixes")]
)
def test_what_float64_would_change_keeps_its_float32_cost_and_says_so(cost, reason):
    class Own(jaxpso.Problem):
        shape, evaluate = (10,), staticmethod(cost)

    with pytest.warns(UserWarning, match=f"{reason}.*Define check"):
        result = jaxpso.solve(Own(), 0, **SETTINGS)
    assert result.cost.dtype == np.float64
    assert result.best_cost == pytest.approx(float(cost(jnp.float32(result.best_position))), 1e-5)

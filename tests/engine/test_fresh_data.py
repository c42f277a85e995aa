"""A search answers for the data as it is now, and keeps nothing that is dead."""

import array
import collections
import dataclasses
import datetime
import decimal
import functools
import gc
import operator
import os
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from scipy import sparse

import jaxpso
from jaxpso import BPSO, InputError
from jaxpso._engine.core import pytrees
from jaxpso._engine.core.caching import Cache
from jaxpso._engine.problem import tracing
from jaxpso._engine.problem.search import Objective

W = np.sin(np.arange(1.0, 11.0))
SETTINGS = {"iterations": 0, "swarm": BPSO(4)}
GLOBAL = W.copy()


def assert_for(result, weights):
    np.testing.assert_allclose(
        result.cost, np.asarray(result.position) @ np.asarray(weights), atol=1e-4
    )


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
    """Pairs of a function that reads ten weights, and one that changes what it reads."""
    data, slotted, options, rows = Data(W.copy()), Slotted(), {"a": [1.0, {"b": 2}]}, [-1, 3]
    slotted.w, space = 1.0, types.SimpleNamespace(w=jnp.ones(10))
    matrix, hidden, scale = sparse.eye_array(10).tocsr(), np.ones(10), 1.0
    module, series = types.ModuleType("settings"), pd.Series([1, 2], ["a", "b"])
    module.limit, numbers, masked = 3, array.array("d", [1, 2]), np.ma.array([1, 2], mask=[0, 0])
    counts, many = collections.defaultdict(float), [{"w": 1.0} for _ in range(30_000)]
    held = types.SimpleNamespace(
        part=slice(0, 2), day=datetime.date(2024, 1, 1), rate=decimal.Decimal(1), huge=1 << 20_000
    )
    held.get, held.lazy = operator.itemgetter(0), None

    class Tensor:
        def __dlpack__(self, **options):
            return hidden.__dlpack__(**options)

        def to_numpy(self, column):
            raise AssertionError("only the objective may call this")

    tensor = Tensor()

    class Base:
        factor = 2

    class Derived(Base):
        def __call__(self):
            return self.scaled

        @property
        def scaled(self):
            return self.factor * W

    def rescale():
        nonlocal scale
        scale = 2.0

    def lazy():
        held.lazy = W if held.lazy is None else held.lazy
        return held.lazy

    yield reads_global, lambda: np.negative(GLOBAL, out=GLOBAL)
    yield lambda: data.w, lambda: data.w.fill(3)
    yield functools.partial(lambda s: s.w * W, slotted), lambda: setattr(slotted, "w", 2.0)
    yield lambda options=options: options["a"][1]["b"] * W, lambda: options["a"][1].update(b=3)
    yield lambda: rows[0] * W, lambda: rows.__setitem__(0, -2)
    yield lambda: space.w, lambda: setattr(space, "w", jnp.asarray(W))
    yield matrix.diagonal, lambda: matrix.setdiag(2)
    yield lambda: module.limit * W, lambda: setattr(module, "limit", 4)
    yield lambda: series["a"] * W, lambda: setattr(series, "index", ["b", "a"])
    yield lambda: scale * W, rescale
    yield lambda: numbers[0] * W, numbers.reverse
    yield lambda: masked.sum() * W, lambda: setattr(masked, "mask", [0, 1])
    yield lambda: np.from_dlpack(tensor), lambda: hidden.fill(5)
    yield Derived(), lambda: setattr(Base, "factor", 3)
    yield lambda: (1 + counts[3]) * W, lambda: counts.update({3: 5.0})
    yield lambda: many[-1]["w"] * W, lambda: many[-1].update(w=-10.0)
    yield lambda: W[held.part].sum() * W, lambda: setattr(held, "part", slice(3, 6))
    yield lambda: held.day.month * W, lambda: setattr(held, "day", datetime.date(2024, 7, 1))
    yield lambda: float(held.rate) * W, lambda: setattr(held, "rate", decimal.Decimal(3))
    yield lambda: held.get(W) * W, lambda: setattr(held, "get", operator.itemgetter(5))
    yield lambda: (held.huge >> 20_000) * W, lambda: setattr(held, "huge", 1 << 20_001)
    yield lazy, lambda: setattr(held, "lazy", -2 * W)


@pytest.mark.parametrize(("weights", "edit"), list(edits()))
def test_each_way_to_capture_data_is_searched_as_it_is_now(weights, edit):
    def cost(x):
        return weights() @ x

    before = jaxpso.minimize(cost, 10, 0, **SETTINGS)
    edit()
    assert_for(after := jaxpso.minimize(cost, 10, 0, **SETTINGS), weights())
    assert after.cost != before.cost


def test_the_environment_is_read_anew(monkeypatch):
    def cost(x):
        return (float(os.environ["SCALE"]) * W) @ x

    for scale in (1, 2):
        monkeypatch.setenv("SCALE", str(scale))
        assert_for(jaxpso.minimize(cost, 10, 0, **SETTINGS), scale * W)


HELD = types.SimpleNamespace(w=W.copy(), scale=1.0, power=1, sign=jnp.positive)


def weighed(x):
    return HELD.sign(HELD.scale * (HELD.w @ x) ** HELD.power)


def in_scan(total, x):
    return total + weighed(x), None


def in_loop(_, pair):
    return weighed(pair[1]), pair[1]


FORMS = {
    "plain": weighed,
    "scan": lambda x: lax.scan(in_scan, 0.0, x[None])[0],
    "loop": lambda x: lax.fori_loop(0, 2, in_loop, (0.0, x))[0],
    "cond": lambda x: lax.cond(x[0] < 2, weighed, jnp.sum, x),
    "checkpoint": jax.checkpoint(weighed),
}
EDITS = st.one_of(
    st.tuples(st.just("element"), st.integers(-9, 9)),
    st.tuples(st.just("w"), st.integers(2, 9).map(lambda k: np.cos(k * np.arange(10.0)))),
    st.tuples(st.just("scale"), st.floats(-4, 4, width=16)),
    st.tuples(st.just("power"), st.sampled_from([1, 2])),
    st.tuples(st.just("sign"), st.sampled_from([jnp.positive, jnp.negative])),
)


@pytest.mark.parametrize(
    "form", [pytest.param(f, marks=[] if f == "plain" else pytest.mark.slow) for f in FORMS]
)
@settings(max_examples=12)
@given(edits=st.lists(EDITS, min_size=1, max_size=3))
def test_any_edit_between_two_calls_gives_the_answer_for_the_new_data(form, edits):
    """The answer of a fresh process is the best of the same start, by NumPy's figures."""
    start = np.random.default_rng(0).integers(0, 2, (4, 10))
    for name, value in edits:
        if name == "element":
            HELD.w[value] += value
        else:
            setattr(HELD, name, value)
        result = jaxpso.minimize(FORMS[form], 10, 0, start=start, **SETTINGS)
        costs = float(HELD.sign(1.0)) * HELD.scale * (start @ HELD.w) ** HELD.power
        np.testing.assert_allclose(result.cost, costs.min(), rtol=1e-4, atol=1e-4)


def test_a_loops_body_that_jax_has_traced_before_is_traced_again(monkeypatch):
    for scale in (1.0, -3.0):
        monkeypatch.setattr(HELD, "scale", scale)
        x = (result := jaxpso.minimize(FORMS["scan"], 10, 0, **SETTINGS)).position[0]
        assert result.cost[0] == pytest.approx(float(weighed(np.asarray(x, float))), rel=1e-5)


def test_new_closures_numbers_and_logs_compile_nothing(compilations):
    seen = []

    def closing(weights, penalty):
        return lambda x: seen.append(1) or jax.nn.relu(weights @ x) + penalty * x.sum()

    for weights, penalty in ((W, 0.5), (-W, 7.0), (jnp.asarray(2 * W), 0.0)):
        result = jaxpso.minimize(closing(weights, penalty), 10, 0, **SETTINGS)
        x = np.asarray(result.position[0], float)
        assert result.cost[0] == pytest.approx(max(weights @ x, 0) + penalty * x.sum(), abs=1e-4)
    assert (len(compilations), len(seen)) == (1, 3)
    with jax.default_matmul_precision("highest"):
        jaxpso.minimize(closing(W, 1.0), 10, 0, **SETTINGS)
    assert len(compilations) == 2


def test_a_callback_is_that_of_this_call(compilations):
    def closing(scale):
        shape = jax.ShapeDtypeStruct((), "f4")
        back = lambda x: np.float32(np.asarray(x) @ (scale * W))  # noqa: E731
        return lambda x: jax.pure_callback(back, shape, x, vmap_method="expand_dims")

    for scale in (1.5, 1.5, -2.0):
        assert_for(jaxpso.minimize(closing(scale), 10, 0, **SETTINGS), scale * W)
    assert len(compilations) == 2


def test_an_edited_rule_for_a_derivative_is_another_program():
    def signature(slope):
        rounded = jax.custom_jvp(lambda x: jnp.round(x))
        rounded.defjvps(lambda change, *_: slope * change)
        return pytrees.signature(tracing.traced(Objective(lambda x: rounded(x).sum()), (3,)))

    assert signature(1.0) == signature(1.0) != signature(-1.0)


def test_edited_whole_swarm_code_is_searched():
    weights = W.copy()

    class Wide(jaxpso.extend.Search):
        shape = (10,)

        @jaxpso.extend.whole_swarm
        def evaluate(self, x):
            return x @ weights

    for _ in range(2):
        weights *= -3
        result = jaxpso.solve(Wide(), 0, history=True, **SETTINGS)
        assert_for(result, weights)
        assert result.history.cost[0, 0] == pytest.approx(result.cost[0], abs=1e-4)


def test_vmap_without_jit_compiles_nothing_after_its_first_call(caplog):
    @jax.vmap
    def best(weights):
        return jaxpso.minimize(lambda x: weights @ x, 10, 0, **SETTINGS).best_cost

    first = best(np.stack([W, -W]))
    with jax.log_compiles(True):
        np.testing.assert_array_equal(best(np.stack([-W, W])), np.asarray(first)[::-1])
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]


@pytest.mark.slow  # it costs later tests their compilations
def test_clearing_jaxs_caches_drops_the_programs(compilations):
    for _ in range(2):
        jaxpso.minimize(jnp.sum, 10, 0, **SETTINGS)
        compilations.clear()
        jax.clear_caches()
    jaxpso.minimize(jnp.sum, 10, 0, **SETTINGS)
    assert len(compilations) == 1


def test_a_dead_functions_data_are_freed(tmp_path):
    weights, table = W.astype(np.float32), np.ones(3)
    swarm = BPSO(4, inertia=lambda move, table=table: table[0])
    options = {"swarm": swarm, "time_limit": 1e-3, "checkpoint": tmp_path / "search.npz"}
    cost = functools.partial(jnp.dot, weights)
    jaxpso.minimize(cost, 10, 0, **options)
    held = [weakref.ref(item) for item in (weights, table, cost)]
    del weights, table, swarm, options, cost
    gc.collect()
    assert [reference() for reference in held] == [None] * 3


def test_the_cache_of_programs_is_bounded():
    cache, made = Cache(2), []
    for key in "abacab":
        cache.once(key, lambda key=key: made.append(key) or key)
    assert made == list("abcb")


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


@pytest.mark.slow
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

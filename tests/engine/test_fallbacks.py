"""Each private part of JAX that the engine uses can go, and the answers stay right."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxpso
from jaxpso import BPSO, InputError
from jaxpso._engine.xla import (
    callbacks,
    contexts,
    deadlocks,
    devices,
    forks,
    kernels,
    retracing,
    stored,
)

W = np.sin(np.arange(10.0))
SETTINGS = {"swarm": BPSO(4), "iterations": 2}
SCALE = [1.0]


def search(weights):
    return jaxpso.minimize(jnp.dot, 10, 0, args=(weights,), **SETTINGS).position


def test_this_jax_has_every_private_part():
    assert retracing._conversion_cache() is not None and retracing._body_caches()
    assert callbacks._emitter() and contexts._variance_check() is not None and stored._serializer()
    assert devices.private_cpu("batches") and kernels._supported()


def test_without_kernels_the_course_is_the_same(monkeypatch, no_programs):
    tuned = search(W)
    no_programs()
    monkeypatch.setattr(kernels, "_supported", lambda: False)
    np.testing.assert_array_equal(search(W), tuned)


@pytest.mark.parametrize(
    ("module", "name", "missing"),
    [(devices, "private_cpu", lambda _: None), (callbacks, "_emitter", lambda: None)],
)
def test_without_a_client_or_a_callback_jit_holds_the_plain_loop(
    monkeypatch, module, name, missing
):
    monkeypatch.setattr(module, name, missing)
    lowered = jax.jit(lambda weights: search(weights)).lower(W)
    assert "callback" not in lowered.as_text()
    np.testing.assert_array_equal(lowered.compile()(W), search(W))


def test_a_missing_module_is_noticed(monkeypatch):
    for name in (
        "jaxlib.xla_client",
        "jax.experimental.serialize_executable",
        "jax.experimental.xla_metadata",
    ):
        monkeypatch.setitem(sys.modules, name, None)
    assert devices.private_cpu.__wrapped__("test") is None
    monkeypatch.setattr(stored, "_serializer", stored._serializer.__wrapped__)
    monkeypatch.setattr(stored, "_place", ("folder", 0.0))
    assert stored.load_or_make(lambda name: (name,), "a program", jax.devices()[0]) == ("search",)
    loops = jaxpso.extend.NestedLoops(short=True)
    assert loops.while_loop(lambda n: n < 100, lambda n: 2 * n, 1) == 128


def scaled(total, x):
    return total + SCALE[0] * (W @ x), None


def test_without_access_to_its_caches_traces_are_still_fresh(monkeypatch):
    monkeypatch.setattr(retracing, "_BODY_CACHES", ())
    assert retracing._body_caches.__wrapped__() is None
    monkeypatch.setattr(retracing, "_body_caches", lambda: None)
    monkeypatch.setattr(retracing, "_conversion_cache", lambda: None)
    x = jnp.ones(10)
    for SCALE[0] in (1.0, -3.0):
        closed, _ = retracing.fresh_trace(lambda x: lax.scan(scaled, 0.0, x[None])[0], x)
        found = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, x)[0]
        assert found == pytest.approx(SCALE[0] * W.sum(), rel=1e-5)


def test_without_its_own_lowering_lapack_gets_one_thread(monkeypatch):
    monkeypatch.setattr(deadlocks, "_CAN_HANG", True)
    monkeypatch.delattr(deadlocks.mlir, "LoweringParameters")
    assert deadlocks.needs_one_thread(jax.make_jaxpr(jnp.linalg.cholesky)(jnp.eye(2)))
    assert not deadlocks.needs_one_thread(jax.make_jaxpr(jnp.sum)(jnp.eye(2)))


def test_without_the_switch_shard_map_needs_its_check_off(monkeypatch):
    monkeypatch.setattr(contexts, "_variance_check", lambda: None)
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("d",))

    def shared(check):
        whole = jax.sharding.PartitionSpec()
        return jax.jit(
            jax.shard_map(search, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=check)
        )(W)

    with pytest.raises(InputError, match="check_vma=False"):
        shared(True)
    np.testing.assert_array_equal(shared(False), search(W))


def test_without_word_from_jax_a_fork_after_a_search_is_still_noticed(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax._src.xla_bridge", None)
    monkeypatch.setattr(forks, "_searched", False)
    assert not forks._jax_has_started()
    forks.require_own_jax()
    assert forks._jax_has_started()

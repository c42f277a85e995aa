"""LAPACK and FFTs, which in some JAX releases wait for the threads that a search fills."""

import functools
import re
import threading
import time

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import optax
import pytest
import scipy.linalg
from jax import lax
from jax.experimental import io_callback

import jaxpso
import jaxpso.study
from jaxpso._engine.xla import deadlocks
from jaxpso._engine.xla.kernels import tuned_jit

NUMBER = jax.ShapeDtypeStruct((), "f4")
at_risk = pytest.mark.skipif(jax.__version_info__ >= (0, 12), reason="this JAX does not wait")


@pytest.mark.slow
def test_linear_algebra_returns_on_all_threads(python):
    printed = python("""
import faulthandler, jax, jax.numpy as jnp, numpy as np, jaxpso
faulthandler.dump_traceback_later(240, exit=True)
X = np.random.default_rng(0).normal(size=(8, 90, 40)).astype("f4")
G = X.transpose(0, 2, 1) @ X

def plain(x):  # two calls that do not depend on each other
    M = G[0] * x * x[:, None] + jnp.eye(40)
    return jnp.linalg.solve(M, x).sum() + jnp.linalg.cholesky(M).sum()

def folds(x):  # a batch of its own
    return jnp.linalg.eigvalsh(G * x * x[:, None] + jnp.eye(40)).sum()

def called(x):  # JAX within a callback
    back = lambda x: np.asarray(jax.vmap(folds)(x.reshape(-1, 40))).reshape(x.shape[:-1])
    return jax.pure_callback(back, jax.ShapeDtypeStruct((), "f4"), x, vmap_method="expand_dims")

for cost, same in ((plain, plain), (folds, folds), (called, folds)):
    result = jaxpso.minimize(cost, 40, 0, runs=8, iterations=5, workers=4, swarm=jaxpso.BPSO())
    print(np.allclose(result.cost, [same(jnp.float32(x)) for x in result.position], rtol=1e-4))
""")
    assert printed.split() == ["True"] * 3


@pytest.mark.slow
def test_operations_that_would_wait_for_each_other_return(python):
    printed = python("""
import faulthandler, jax, jax.numpy as jnp, numpy as np, jaxpso
faulthandler.dump_traceback_later(240, exit=True)
X = np.random.default_rng(0).normal(size=(16, 90, 40)).astype("f4")
G = X.transpose(0, 2, 1) @ X

def spectrum(x):
    return jnp.linalg.eigvalsh(G * jnp.outer(x, x)[None] + jnp.eye(40)[None]).sum()

class Spectra(jaxpso.Problem):  # batches that do not depend on each other
    shape = (40,)
    def evaluate(self, x):
        return sum(spectrum(x * scale) for scale in (1, 2, 3))
    def in_turn(self, x):
        return sum(float(spectrum(x * scale)) for scale in (1, 2, 3))

def image(x):
    return jnp.abs(jnp.fft.fft2(jnp.tile(X[0] * x[None], (2, 4)))).max()

settings = dict(runs=8, iterations=2, workers=4, swarm=jaxpso.BPSO(2))
for result, same in (
    (jaxpso.solve(Spectra(), 0, **settings), Spectra().in_turn),
    (jaxpso.minimize(image, 40, 0, **settings), image),
):
    costs = [float(same(jnp.float32(x))) for x in result.position]
    print(np.allclose(result.cost, costs, rtol=1e-4))
""")
    assert printed.split() == ["True"] * 2


@at_risk
def test_lapack_gets_one_matrix_at_a_time_and_gives_the_same():
    def everything(a, b):
        square = a @ a.mT + jnp.eye(5)[None, None]
        band = jnp.full(a.shape[:-1], 0.5)
        return (
            jnp.linalg.solve(square, b),
            jnp.linalg.cholesky(square),
            jnp.linalg.eigh(square),
            jnp.linalg.eigvals(a),
            jnp.linalg.svd(a),
            jnp.linalg.qr(a),
            jnp.linalg.slogdet(a[0, :1]),
            jnp.linalg.inv(a[:0]),
            jax.scipy.linalg.qr(a, pivoting=True),
            lax.linalg.schur(a),
            lax.linalg.hessenberg(a),
            lax.linalg.tridiagonal(square),
            lax.linalg.tridiagonal_solve(band.at[..., 0].set(0), 4 * band, 0 * band, b),
            jax.grad(lambda m: jnp.linalg.slogdet(m)[1].sum())(square),
        )

    a, b = np.random.default_rng(0).normal(size=(2, 2, 3, 5, 5)).astype("f4")
    executable = deadlocks.compiled(tuned_jit(everything), a, b)
    calls = re.findall(r"= (.*) custom-call\(.*lapack_", executable.as_text())
    assert len(calls) > 10
    assert not [shapes for shapes in calls if "[2,3" in shapes or "[6" in shapes]
    close = functools.partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-4)
    jax.tree.map(close, executable(a, b), jax.jit(everything)(a, b))


def imports_jax(x):
    from jax.numpy import linalg

    return linalg.norm(x)


class Model:
    def __init__(self):
        self.weights = jnp.ones(3)

    def in_numpy(self, x):
        return scipy.linalg.norm(np.asarray(self.weights) * x)

    def in_jax(self, x):
        return jnp.linalg.norm(self.weights * x)


@at_risk
@pytest.mark.parametrize(
    ("function", "runs_jax"),
    [
        (np.sum, False),
        (lambda x: time.sleep(0.1) or np.float32(1), False),
        (Model().in_numpy, False),
        (Model().in_jax, True),
        (jax.jit(np.sum), True),
        (functools.partial(jnp.linalg.norm, ord=1), True),
        (imports_jax, True),
        (lambda x: optax.l2_loss(x).sum(), True),
        (lambda x: jaxpso.minimize(np.sum, 3, 0).best_cost, True),
    ],
)
def test_only_callbacks_that_may_run_jax_need_one_thread(function, runs_jax):
    for call in (jax.pure_callback, io_callback, lambda f, _, x: jax.debug.callback(f, x)):
        traced = jax.make_jaxpr(functools.partial(call, function, NUMBER))(np.ones(3, "f4"))
        assert deadlocks.needs_one_thread(traced) == runs_jax


class Watched(jaxpso.Problem):
    """Sets `MET` if two of its callbacks are under way at once."""

    shape = (4,)

    def evaluate(self, x):
        return jax.pure_callback(watched, NUMBER, x, vmap_method="sequential")

    def check(self, x):
        return jaxpso.Check(float(x.sum()))


INSIDE, MET = threading.Lock(), threading.Event()


def watched(x):
    if INSIDE.acquire(blocking=False):
        time.sleep(0.005)
        INSIDE.release()
    else:
        MET.set()
    return jnp.sum(x)


@at_risk
@pytest.mark.slow
def test_such_callbacks_never_meet(tmp_path):
    jaxpso.solve(Watched(), 0, runs=8, iterations=3, workers=4, swarm=jaxpso.BPSO(2))
    assert not MET.is_set()
    study = {"problem": Watched(), "method": "classic", "runs": 8, "iterations": 3, "particles": 2}
    results = jaxpso.study.run({**study, "sweep": {"inertia": [0.9, 1.0]}}, tmp_path, workers=4)
    assert len(results.result(inertia=1.0).cost) == 8
    assert not MET.is_set()

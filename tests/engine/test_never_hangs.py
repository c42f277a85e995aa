"""Errors reach the caller, arguments have an effect, and nothing waits for ever."""

import os
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import BPSO, InputError, extend
from jaxpso._engine.run import executor

SETTINGS = {"swarm": BPSO(4), "iterations": 2}


class Ones(jaxpso.Problem):
    shape = (8,)

    def evaluate(self, x):
        return x.sum()


def spent(*_):
    return next(iter(()))


@pytest.mark.parametrize(
    "search",
    [
        lambda: jaxpso.minimize_numpy(spent, 8, 0),
        lambda: jaxpso.minimize_numpy(spent, 8, 0, vectorized=True),
        lambda: jaxpso.minimize_numpy(np.sum, 8, 0, repair=spent),
        lambda: jaxpso.minimize_numpy(np.sum, 8, 0, progress=spent),
        lambda: jaxpso.minimize(spent, 8, 0),
        lambda: jaxpso.minimize(jnp.sum, 8, 0, repair=spent),
        lambda: jaxpso.minimize(jnp.sum, 8, 0, progress=spent, **SETTINGS),
        lambda: jaxpso.solve(type("Spent", (Ones,), {"check": spent})(), 0, **SETTINGS),
    ],
)
def test_stop_iteration_is_an_error_like_any_other(search):
    with pytest.raises(StopIteration):
        search()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: extend.with_hooks(Ones(), ["repiar"]), "repiar"),
        (lambda: extend.with_hooks(Ones(), "repair"), "a list of names"),
        (lambda: extend.classic(Ones(), "soft"), "constraints must be"),
        (lambda: jax.jit(lambda: jaxpso.solve(Ones(), 0, progress=print))(), "progress needs"),
        (lambda: jax.jit(lambda: jaxpso.solve(Ones(), 0, cancel=threading.Event()))(), "cancel"),
        (lambda: jaxpso.solve(Ones(), 0, cancel=True, **SETTINGS), "cancel must be"),
        (lambda: jaxpso.minimize(jnp.sum, 8, 0, noisy="no"), "noisy must be True or False"),
        (lambda: jaxpso.minimize_numpy(np.sum, 8, 0, cache="off"), "cache must be"),
        (lambda: jaxpso.minimize_numpy(np.sum, 8, 0, vectorized="no"), "vectorized must be"),
    ],
)
def test_an_argument_that_would_have_no_effect_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_the_warning_of_an_interrupt_names_the_callers_line():
    presses = iter([signal.SIGINT])

    def press(*_):
        if number := next(presses, None):
            signal.raise_signal(number)

    with pytest.warns(UserWarning, match="interrupted") as caught:
        jaxpso.minimize(jnp.sum, 8, 0, swarm=BPSO(4), iterations=10**7, progress=press)
    assert [warning.filename for warning in caught] == [__file__]


def test_an_objective_may_wait_for_a_search_on_another_thread():
    found = []

    def objective(x):
        other = threading.Thread(
            target=lambda: found.append(jaxpso.minimize(jnp.sum, 8, 0, **SETTINGS)), daemon=True
        )
        other.start()
        other.join(120)
        return x.sum()

    assert jaxpso.minimize(objective, 8, 0, **SETTINGS).cost == found[0].cost


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("search", [jaxpso.minimize, jaxpso.minimize_numpy, jaxpso.solve])
def test_a_search_in_a_forked_process_says_to_use_spawn(search):
    jnp.zeros(1)
    if (child := os.fork()) == 0:
        signal.alarm(60)
        try:
            search(*((Ones(),) if search is jaxpso.solve else (np.sum, 8)), 0)
        except InputError as error:
            os._exit(7 if "spawn" in str(error) else 1)
        finally:
            os._exit(1)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 7


def test_runs_that_a_time_limit_leaves_no_time_for_share_calls(monkeypatch):
    call, counts = executor._call, []
    monkeypatch.setattr(executor, "_CALL_SECONDS", 1e3)
    monkeypatch.setattr(executor, "_call", lambda *given: counts.append(given[3]) or call(*given))
    result = jaxpso.minimize(jnp.sum, 8, 0, swarm=BPSO(4), runs=32_000, time_limit=1e-6)
    assert sum(counts) == 1001 and len(counts) < 100
    assert len(result.cost) == 32_000 and not result.iterations.any()


def test_an_export_takes_a_batch_of_any_size():
    def cheapest(prices):
        return jaxpso.minimize(lambda x: prices @ x, 4, 0, method="classic", iterations=9).best_cost

    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 4"), jnp.float32)
    prices = jnp.array([-1.0, 3, -2, 4])
    exported = jax.export.export(jax.jit(jax.vmap(cheapest)))(batch)
    assert exported.call(jnp.stack([prices, -prices])).tolist() == [-3, -7]


@pytest.mark.slow
@pytest.mark.parametrize("wait", ["float(found)", "found.block_until_ready()"])
def test_ctrl_c_ends_a_search_under_jit_that_would_never_end(python, wait):
    printed = python(f"""
import faulthandler, os, signal, threading, jax, jax.numpy as jnp, jaxpso
faulthandler.dump_traceback_later(240, exit=True)
signal.signal(signal.SIGINT, signal.default_int_handler)
search = lambda w: jaxpso.minimize(jnp.dot, 999, 0, args=(w,), runs=4, iterations=10**9).best_cost
weights = jnp.ones((999, 999))
compiled = jax.jit(lambda w: search((w @ w)[0])).lower(weights).compile()
threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    found = compiled(weights)
    {wait}
except BaseException as error:
    print("KeyboardInterrupt" in repr(error))
""")
    assert printed.strip() == "True"

"""The wait for a first answer, in units of a plain annealer's time to compile and run."""

import statistics
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxpso
from benchmarks import header, row, timed
from jaxpso.problems.program import BinaryProgram

ROWS, CHAINS, FLIPS = 50, 16, 400
_UNIT, _TIMED = "the unit: a plain annealer", "`minimize(time_limit=1)`, on a new shape"
Call = Callable[[], Any]
Objective = Callable[[Array], tuple[Any, Any]]


def _cover(bits: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng([bits, seed])
    rows = random.random((ROWS, bits)) < 0.06
    rows[np.arange(ROWS), random.integers(bits, size=ROWS)] = True
    return random.integers(1, 100, bits).astype(np.float32), rows.astype(np.float32)


def _closure(bits: int, seed: int) -> Objective:
    prices, rows = _cover(bits, seed)
    return lambda x: (prices @ x, jnp.maximum(1 - rows @ x, 0).sum())


def _annealed(objective: Objective, bits: int) -> float:
    @jax.vmap
    def energy(x: Array) -> Any:
        cost, violation = objective(x)
        return cost + 200 * violation

    def step(chains: tuple[Array, Array], move: tuple[Array, Array]) -> Any:
        (x, now), ((where, draw), temperature) = chains, move
        flipped = jnp.abs(x - jax.nn.one_hot((where * bits).astype(int), bits))
        taken = draw < jnp.exp((now - (new := energy(flipped))) / temperature)
        return (jnp.where(taken[:, None], flipped, x), jnp.where(taken, new, now)), None

    def anneal(key: Array) -> Array:
        # Each call of `jax.random` takes long to compile, so one call gives the strictest unit.
        x, draws = jnp.ones((CHAINS, bits)), jax.random.uniform(key, (FLIPS, 2, CHAINS))
        moves = draws, jnp.asarray(np.geomspace(30, 0.5, FLIPS))
        return jax.lax.scan(step, (x, energy(x)), moves)[0][1].min()

    return float(jax.jit(anneal)(jax.random.key(0)))


def _minimized(bits: int, seed: int, **settings: Any) -> float:
    return float(jaxpso.minimize(_closure(bits, seed), bits, 0, **settings).best_cost)


def _program(bits: int, seed: int) -> None:
    prices, rows = _cover(bits, seed)
    jaxpso.solve(BinaryProgram(prices, matrix=rows, lower=1), 0, iterations=2)


def _black_box(bits: int) -> None:
    jaxpso.minimize_numpy(np.sum, bits, 0, evaluations=2000)


def run(quick: bool) -> None:
    seconds: dict[str, list[float]] = defaultdict(list)
    for bits in (90,) if quick else (90, 150, 220, 300, 400):
        counted, black_box = partial(_minimized, bits, 0), partial(_black_box, bits)
        calls: dict[str, tuple[Call | None, Call]] = {  # what goes before, and what is timed
            _UNIT: (None, partial(_annealed, _closure(bits, 0), bits)),
            "`minimize`, on a new function and shape": (None, partial(_minimized, bits, 0)),
            "the same code as a new closure": (None, partial(_minimized, bits, 1)),
            "a `BinaryProgram` with 3 more variables than the last, and other rows": (
                partial(_program, bits, 0),
                partial(_program, bits + 3, 1),
            ),
            "`minimize_numpy`, 2,000 evaluations of `np.sum`, warm": (black_box, black_box),
            "a new `k` in `exactly(k)`": (
                partial(counted, repair=jaxpso.exactly(20)),
                partial(counted, repair=jaxpso.exactly(21)),
            ),
            _TIMED: (None, partial(_minimized, bits + 1, 0, time_limit=1)),
        }
        for name, (before, call) in calls.items():
            if before is not None:
                before()
            seconds[name].append(timed(call)[0])
    header("median over the sizes", "s", "units")
    for name, times in seconds.items():
        units = statistics.median(np.divide(times, seconds[_UNIT]))
        row(name, f"{statistics.median(times):.3f}", "" if name == _TIMED else f"{units:.2f}")

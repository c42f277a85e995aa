"""One workload, as each library would have it written.

The objective is PMU placement on copies of IEEE 118: the PMUs, plus 2 for each unobserved bus.
All binary swarms have 20 particles, inertia 1, both pulls 2 and v_max 4. Each function here does
any compiling, and returns a function that makes the runs and returns their best costs.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxpso
from jaxpso.cases import load_pmu, read_grid

PARTICLES, PULL, V_MAX, BUSES = 20, 2.0, 4.0, 118
SWARM = jaxpso.BPSO(PARTICLES, inertia=1.0, cognitive=PULL, social=PULL, v_max=V_MAX)
Runner = Callable[[], np.ndarray]

SEES = np.eye(BUSES, dtype=np.float32)
_FROM, _TO = read_grid("ieee118").lines.T
SEES[_FROM, _TO] = SEES[_TO, _FROM] = 1


def objective(x: Array) -> Array:
    sightings = SEES @ x if len(x) == BUSES else x.reshape(-1, BUSES) @ SEES
    return x.sum() + 2 * jnp.sum(sightings < 1)


def numpy_objective(x: np.ndarray) -> np.ndarray:
    """For any leading axes, as one float32 matrix product."""
    x = x.astype(np.float32, copy=False)
    unseen = (x.reshape(-1, BUSES) @ SEES < 1).reshape(x.shape)
    return x.sum(axis=-1) + 2 * np.count_nonzero(unseen, axis=-1)


def with_jaxpso(bits: int, runs: int, iterations: int, workers: int | None = None) -> Runner:
    def run(runs: int = runs, iterations: int = iterations) -> np.ndarray:
        result = jaxpso.minimize(
            objective, bits, key=0, runs=runs, iterations=iterations, swarm=SWARM, workers=workers
        )
        return np.asarray(result.cost)

    run(min(runs, 64), 0)
    return run


def with_built_in(bits: int, runs: int, iterations: int, workers: int | None = None) -> Runner:
    """The built-in problem's fitness, on the matrix in packed bits. Every answer is checked."""
    problem = load_pmu(f"ieee{bits}")

    def run(runs: int = runs) -> np.ndarray:
        settings: dict[str, Any] = {"runs": runs, "iterations": iterations, "workers": workers}
        return np.asarray(
            jaxpso.solve(problem, key=0, method="classic", swarm=SWARM, **settings).cost
        )

    run(min(runs, 64))
    return run


def with_pyswarms(bits: int, runs: int, iterations: int) -> Runner:
    from pyswarms.discrete import BinaryPSO

    options = {"w": 1.0, "c1": PULL, "c2": PULL, "k": PARTICLES, "p": 2}

    def one(seed: int) -> float:
        np.random.seed(seed)
        swarm = BinaryPSO(PARTICLES, bits, options, velocity_clamp=(-V_MAX, V_MAX))
        return swarm.optimize(numpy_objective, iterations + 1, verbose=False)[0]

    return lambda: np.array([one(seed) for seed in range(runs)])


def with_numpy(bits: int, runs: int, iterations: int) -> Runner:
    """Float32, all runs in one array."""

    def run() -> np.ndarray:
        generator, shape = np.random.default_rng(0), (runs, PARTICLES, bits)

        def uniform() -> np.ndarray:
            return generator.random(shape, np.float32)

        x, v = (uniform() < 0.5).astype(np.float32), np.zeros(shape, np.float32)
        own, own_cost = x.copy(), numpy_objective(x)
        for _ in range(iterations):
            leader = own[np.arange(runs), own_cost.argmin(axis=1), None]
            v += PULL * uniform() * (own - x) + PULL * uniform() * (leader - x)
            np.clip(v, -V_MAX, V_MAX, out=v)
            x = (uniform() < 1 / (1 + np.exp(-v))).astype(np.float32)
            cost = numpy_objective(x)
            better = cost < own_cost
            own[better], own_cost[better] = x[better], cost[better]
        return own_cost.min(axis=1)

    return run


def _vmapped(one: Callable[[Array], Array], runs: int) -> Runner:
    keys = jax.random.split(jax.random.key(0), runs)
    compiled = jax.jit(jax.vmap(one)).lower(keys).compile()
    return lambda: np.asarray(compiled(keys))


def with_textbook_jax(bits: int, runs: int, iterations: int) -> Runner:
    """`vmap` of `scan`, with `jax.random`."""

    def step(carry: Any, key: Array) -> tuple[Any, None]:
        x, v, own, own_cost = carry
        r1, r2, r3 = (jax.random.uniform(k, x.shape) for k in jax.random.split(key, 3))
        v += PULL * r1 * (own - x) + PULL * r2 * (own[own_cost.argmin()] - x)
        v = jnp.clip(v, -V_MAX, V_MAX)
        x = (r3 < jax.nn.sigmoid(v)).astype(x.dtype)
        cost = jax.vmap(objective)(x)
        own = jnp.where((cost < own_cost)[:, None], x, own)
        return (x, v, own, jnp.minimum(cost, own_cost)), None

    def one(key: Array) -> Array:
        keys = jax.random.split(key, iterations + 1)
        x = jax.random.bernoulli(keys[0], shape=(PARTICLES, bits)).astype(jnp.float32)
        start = x, jnp.zeros_like(x), x, jax.vmap(objective)(x)
        return jax.lax.scan(step, start, keys[1:])[0][3].min()

    return _vmapped(one, runs)


def with_evosax(bits: int, runs: int, iterations: int) -> Runner:
    """Its continuous PSO with its own coefficients; a bit is 1 where the position is above 0."""
    from evosax.algorithms import PSO

    swarm = PSO(PARTICLES, jnp.zeros(bits))
    settings = swarm.default_params

    def costs(population: Array) -> Array:
        return jax.vmap(objective)((population > 0).astype(jnp.float32))

    def step(state: Any, key: Array) -> tuple[Any, None]:
        population, state = swarm.ask(key, state, settings)
        return swarm.tell(key, population, costs(population), state, settings)[0], None

    def one(key: Array) -> Array:
        keys = jax.random.split(key, iterations + 1)
        population = jax.random.uniform(keys[0], (PARTICLES, bits), minval=-1)
        state = swarm.init(keys[0], population, costs(population), settings)
        return jax.lax.scan(step, state, keys[1:])[0].best_fitness

    return _vmapped(one, runs)

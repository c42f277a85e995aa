"""Other ways to minimise a function of bits. Each returns its best position within `seconds`."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import optimize, sparse

from jaxpso._engine.xla import devices
from jaxpso.cli._session import silent_stdout

POPULATION = 100
_CHAINS, _STEPS_A_CALL = 8, 100
_UPHILL = 0.1, 0.0003  # the share of uphill moves accepted, at the start and at the end


def genetic(scores: Callable[[np.ndarray], Any], bits: int, seconds: float, seed: int) -> Any:
    """pymoo's binary GA; None if it met nothing feasible. `scores` gives costs and violations."""
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.core.problem import Problem
    from pymoo.operators.crossover.pntx import TwoPointCrossover
    from pymoo.operators.mutation.bitflip import BitflipMutation
    from pymoo.operators.sampling.rnd import BinaryRandomSampling
    from pymoo.optimize import minimize
    from pymoo.termination.max_time import TimeBasedTermination

    class Bits(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
            out["F"], out["G"] = (np.asarray(part, float) for part in scores(x))

    operators = {"crossover": TwoPointCrossover(), "mutation": BitflipMutation()}
    algorithm = GA(POPULATION, sampling=BinaryRandomSampling(), **operators)
    problem = Bits(n_var=bits, n_ieq_constr=1, xl=0, xu=1, vtype=bool)
    best = minimize(problem, algorithm, TimeBasedTermination(seconds), seed=seed).X
    return None if best is None else np.atleast_2d(best)[0]


def annealed(scores: Callable[[Array], Any], bits: int, seconds: float, seed: int) -> np.ndarray:
    """A plain annealer in JAX, with 8 chains a core; `scores` is of one position.

    A move drops a one, adds a zero, or both. The temperature is steered by the share of uphill
    moves accepted, and a chain's penalty weight rises while it is infeasible.
    """

    def move(uphill: Array, chain: tuple[Array, ...], key: Array) -> tuple[tuple[Array, ...], None]:
        x, cost, violation, temperature, weight, best, least = chain
        draw = jax.random.uniform(key, (4,))
        ones, zeros = jnp.cumsum(x), jnp.cumsum(1 - x)
        drop = (x > 0) & (ones == jnp.floor(draw[0] * ones[-1]) + 1) & (draw[2] < 2 / 3)
        add = (x == 0) & (zeros == jnp.floor(draw[1] * zeros[-1]) + 1) & (draw[2] > 1 / 3)
        new = jnp.where(drop | add, 1 - x, x)
        new_cost, new_violation = scores(new)
        rise = new_cost - cost + weight * (new_violation - violation)
        taken = rise <= -temperature * jnp.log(draw[3])
        temperature *= jnp.where(rise > 0, jnp.exp(0.1 * (1 - taken / uphill) * uphill**0.5), 1)
        record = (new_violation <= 0) & (new_cost < least)
        best, least = jnp.where(record, new, best), jnp.where(record, new_cost, least)
        kept = jax.tree.map(
            lambda a, b: jnp.where(taken, a, b), (new, new_cost, new_violation), chain[:3]
        )
        weight = jnp.clip(weight * jnp.where(kept[2] > 0, 1.002, 0.998), 1e-9, 1e9)
        return (*kept, temperature, weight, best, least), None

    @jax.jit
    def advance(chains: Any, key: Array, call: Array, uphill: Array) -> Any:
        keys = jax.random.split(jax.random.fold_in(key, call), (_CHAINS, _STEPS_A_CALL))
        return jax.vmap(lambda c, k: lax.scan(lambda *a: move(uphill, *a), c, k)[0])(chains, keys)

    def work(core: int) -> Any:
        x = np.random.default_rng([seed, core]).integers(0, 2, (_CHAINS, bits)).astype(np.float32)
        one, key, call = np.ones(_CHAINS, np.float32), jax.random.key(1000 * seed + core), 0
        chains = (x, *jax.jit(jax.vmap(scores))(x), one, one, x, one * np.inf)
        chains, began = advance(chains, key, call, _UPHILL[0]), time.monotonic()
        while (now := time.monotonic()) < deadline:
            call, done = call + 1, (now - began) / (deadline - began)
            uphill = _UPHILL[0] * (_UPHILL[1] / _UPHILL[0]) ** done
            chains = jax.block_until_ready(advance(chains, key, call, uphill))
        return chains[-2:]

    deadline, cores = time.monotonic() + seconds, devices.chosen().workers
    with ThreadPoolExecutor(cores) as pool:
        best, least = map(np.concatenate, zip(*pool.map(work, range(cores)), strict=True))
    return best[least.argmin()]


def specialist(matrices: dict[str, Any], seconds: float, seed: int) -> Any:
    """dwave-samplers' annealer for a quadratic cost without constraints, and otherwise HiGHS."""
    cost = matrices["cost"]
    if "quadratic" not in matrices:
        limits = matrices.get("lower", -np.inf), matrices.get("upper", np.inf)
        with silent_stdout():
            found = optimize.milp(
                cost,
                integrality=1,
                bounds=(0, 1),
                constraints=(sparse.csr_array(matrices["matrix"]), *limits),
                options={"time_limit": seconds, "mip_rel_gap": 0},
            )
        return None if found.x is None else found.x.round()

    import dimod
    from dwave.samplers import SimulatedAnnealingSampler

    deadline, pairs = time.monotonic() + seconds, sparse.coo_array(matrices["quadratic"])
    entries = pairs.row, pairs.col, pairs.data
    model = dimod.BinaryQuadraticModel.from_numpy_vectors(cost, entries, 0, dimod.BINARY)
    samples = SimulatedAnnealingSampler().sample(
        model,
        num_reads=2**26 // len(cost) // 16,
        num_sweeps=10_000,
        seed=seed,
        interrupt_function=lambda: time.monotonic() >= deadline,
    )
    return np.array([samples.first.sample[bit] for bit in range(len(cost))])


def cp_sat(matrices: dict[str, Any], seconds: float, seed: int) -> Any:
    """CP-SAT on a linear cost, with the eight workers that its full portfolio needs."""
    from ortools.linear_solver.python import model_builder_helper as builder

    cost, model, solver = (
        matrices["cost"],
        builder.ModelBuilderHelper(),
        builder.ModelSolverHelper("sat"),
    )
    rows = matrices["lower"], matrices["upper"], sparse.csr_matrix(matrices["matrix"])
    model.fill_model_from_sparse_data(0 * cost, 0 * cost + 1, cost, *rows)
    for variable in range(len(cost)):
        model.set_var_integrality(variable, True)
    solver.set_time_limit_in_seconds(seconds)
    solver.set_solver_specific_parameters(f"num_workers:8 random_seed:{seed}")
    solver.solve(model)
    return solver.variable_values().round() if solver.has_solution() else None

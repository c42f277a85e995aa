"""Many demand forecasts for one fleet, in one compiled call."""

from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxpso._engine import loop, search, validate
from jaxpso._engine.checking import rescored
from jaxpso._engine.kernels import tuned_jit
from jaxpso._engine.problem import Method
from jaxpso._engine.result import Result
from jaxpso._engine.solve import make_job
from jaxpso._errors import InputError
from jaxpso.problems.commitment._model import UnitCommitment
from jaxpso.problems.commitment._tables import HOURLY, tables_of


@lru_cache(maxsize=16)
def _program(layout: loop.Layout, runs: int) -> Any:
    def batch(task: loop.Task, key: Array, scenarios: dict[str, Array]) -> Result:
        def one(hourly: dict[str, Array]) -> Result:
            own = task._replace(problem=task.problem.with_tables(**hourly))
            return loop.run_traced(own, layout, key, runs)

        # One after another: a CPU's kernels would lose their real loops under vmap.
        return lax.map(one, scenarios)

    return tuned_jit(batch)


def _cases(problem: UnitCommitment, demand_mw: Any, reserve_mw: Any) -> list[UnitCommitment]:
    try:
        demands = np.asarray(demand_mw, np.float64)
        reserves = None if reserve_mw is None else np.asarray(reserve_mw, np.float64)
    except (TypeError, ValueError):
        raise InputError("demand_mw and reserve_mw must be rectangular arrays of numbers") from None
    if demands.ndim != 2 or not demands.size:
        raise InputError(f"demand_mw must have shape (scenarios, hours), not {demands.shape}")
    if reserves is not None and reserves.shape not in ((), demands.shape[1:], demands.shape):
        raise InputError(
            f"reserve_mw must be one number, or have shape {demands.shape[1:]} or {demands.shape}, "
            f"not {reserves.shape}"
        )
    cases = []
    for index, demand in enumerate(demands):
        reserve = reserves if reserves is None or reserves.ndim < 2 else reserves[index]
        try:
            cases.append(problem.with_demand(demand, reserve))
        except InputError as error:
            raise InputError(f"scenario {index}: {error}") from None
    return cases


def solve_scenarios(
    problem: UnitCommitment,
    demand_mw: ArrayLike,
    key: Array | int,
    *,
    reserve_mw: ArrayLike | None = None,
    method: Method = "hybrid",
    runs: int = 2,
    iterations: int | None = None,
    particles: int | None = None,
) -> Result:
    """Schedule the units for each row of `demand_mw` (scenarios, hours), in one compiled call.

    Row s of the result is the best of `runs` runs on `problem.with_demand(demand_mw[s], ...)`,
    checked in float64. New demands of the same shape do not recompile.

    Args:
        reserve_mw: for all scenarios or for each; by default the case's share of demand.

    >>> case = UnitCommitment(max_mw=[100, 50], cost_linear=[10, 30], demand_mw=[80, 120])
    >>> solve_scenarios(case, [[80, 120], [60, 90]], key=0).cost.round(2).tolist()
    [2400.0, 1500.0]
    """
    if not isinstance(problem, UnitCommitment):
        raise InputError(f"solve_scenarios needs a UnitCommitment, not {type(problem).__name__}")
    if search.inside_trace():
        raise InputError(
            "solve_scenarios checks its answers in NumPy; under jit or vmap use "
            "jaxpso.solve(problem.with_demand(demand), key)"
        )
    cases = _cases(problem, demand_mw, reserve_mw)
    changes = None if particles is None else {"particles": particles}
    job = make_job(cases[0], method=method, runs=runs, iterations=iterations, changes=changes)
    validate.size(len(cases) * job.runs, job.swarm.particles, int(np.prod(cases[0].shape)))
    rows = [{name: getattr(tables, name) for name in HOURLY} for tables in map(tables_of, cases)]
    scenarios = jax.tree.map(lambda *values: np.stack(values), *rows)
    program = _program(job.layout, job.runs)
    found = jax.device_get(program(job.task, validate.typed_key(key), scenarios))

    def best(index: int) -> Result:
        own = rescored(cases[index], jax.tree.map(lambda values: values[index], found))
        return jax.tree.map(lambda values: values[own.best_run], own)

    return jax.tree.map(lambda *values: np.stack(values), *map(best, range(len(cases))))

"""Solving many demand forecasts for one fleet, with one compiled program."""

import dataclasses
from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpso import InputError, Result, solve
from jaxpso.extend import Constraints, Method, Plan, PlannedProblem, inside_trace
from jaxpso.problems.commitment._coupled.flows import likely_to_bind, watch
from jaxpso.problems.commitment._model import UnitCommitment
from jaxpso.problems.commitment._periods import in_periods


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


class _Planned(PlannedProblem):
    """A problem with a ready plan, whose tables may be traced."""

    def __init__(self, plan: Plan) -> None:
        self._own = plan

    @property
    def shape(self) -> tuple[int, ...]:
        return self._own.search.shape

    def plan(self, method: Method, constraints: Constraints | None, iterations: int | None) -> Plan:
        return self._own


def _all_equal(arrays: Sequence[Any]) -> bool:
    return all(np.array_equal(array, arrays[0]) for array in arrays[1:])


def _best_checked(case: UnitCommitment, runs: Result) -> Result:
    checks = [case.check(position) for position in runs.position]
    names = "cost", "violation", "tiebreak", "feasible"
    figures: Any = {name: np.array([getattr(check, name) for check in checks]) for name in names}
    runs = dataclasses.replace(runs, **figures)
    return jax.tree.map(itemgetter(runs.best_run), runs)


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
    """Schedule the units for each of several demands. They share a program and all cores.

    Args:
        problem: the units, and the default reserve.
        demand_mw: the forecasts, of shape (scenarios, hours).
        key: a JAX key or an integer seed; the same for every scenario.
        reserve_mw: for all scenarios or for each; by default the case's share of demand.
        method: as for `jaxpso.solve`.
        runs: the number of runs for each scenario.
        iterations: as for `jaxpso.solve`.
        particles: as for `jaxpso.solve`.

    Returns:
        A row for each scenario: its best run on `problem.with_demand(...)`, checked in float64.

    Examples:
        >>> case = UnitCommitment(max_mw=[100, 50], cost_linear=[10, 30], demand_mw=[80, 120])
        >>> solve_scenarios(case, [[80, 120], [60, 90]], key=0).cost.round(2).tolist()
        [2400.0, 1500.0]
    """
    if not isinstance(problem, UnitCommitment):
        raise InputError(f"solve_scenarios needs a UnitCommitment, not {type(problem).__name__}")
    if inside_trace():
        raise InputError(
            "solve_scenarios checks its answers in NumPy; under jit or vmap use "
            "jaxpso.solve(problem.with_demand(demand), key)"
        )
    cases = _cases(problem, demand_mw, reserve_mw)
    if problem.network is not None:
        lines = np.unique(np.concatenate([likely_to_bind(in_periods(case)) for case in cases]))
        for case in cases:
            watch(case, lines)
    plan = cases[0].plan(method, None, iterations)
    leaves, structure = jax.tree.flatten(plan.search)
    columns = zip(
        *(jax.tree.leaves(c.plan(method, None, iterations).search) for c in cases), strict=True
    )
    stacked = [None if _all_equal(column) else np.stack(column) for column in columns]

    def one(own: list[Any], _: Any) -> Result:
        tables = (shared if a is None else a for a, shared in zip(own, leaves, strict=True))
        planned = _Planned(dataclasses.replace(plan, search=jax.tree.unflatten(structure, tables)))
        return solve(
            planned, key, method=method, runs=runs, iterations=iterations, particles=particles
        )

    found = jax.device_get(jax.vmap(one)(stacked, np.arange(len(cases))))
    rows = [_best_checked(c, jax.tree.map(itemgetter(i), found)) for i, c in enumerate(cases)]
    return jax.tree.map(lambda *values: np.stack(values), *rows)

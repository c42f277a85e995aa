"""Validating the options of a placement problem, and converting them to arrays."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxpso import InputError
from jaxpso.extend import as_option, validate
from jaxpso.problems.grid import Grid

_COST_RANGE = 1e-12, 1e15  # besides 0; well inside float32's
_MOST_STAGES = 50


def marked(grid: Grid, what: str, buses: Iterable[object]) -> np.ndarray:
    """(N,) bool from bus names, or from a truth value for each bus."""
    if isinstance(buses, (str, bytes)) or not isinstance(buses, Iterable):
        raise InputError(f"{what} must be a list of buses, not {buses!r}")
    buses = list(buses.tolist() if hasattr(buses, "tolist") else buses)
    if buses and all(isinstance(item, (bool, np.bool_)) for item in buses):
        if len(buses) != grid.n_buses:
            raise InputError(f"{what} has {len(buses)} truth values for {grid.n_buses} buses")
        return np.array(buses)
    try:
        return np.isin(np.arange(grid.n_buses), grid.index_of(buses))
    except InputError as error:
        raise InputError(f"{what}: {error}") from None


def costs_of(grid: Grid, costs: Mapping[Any, float] | ArrayLike | None) -> np.ndarray:
    cost = np.ones(grid.n_buses) if grid.pmu_cost is None else grid.pmu_cost.copy()
    buses = grid.index_of(costs) if isinstance(costs, Mapping) else slice(None)
    try:
        if costs is not None:
            given = np.array(list(costs.values()) if isinstance(costs, Mapping) else costs, float)
            if given.shape not in ((), cost[buses].shape):
                raise ValueError
            cost[buses] = given
    except (TypeError, ValueError):
        raise InputError(
            f"costs must map buses to numbers, or be a number for each of the {len(cost)} buses"
        ) from None
    least, most = _COST_RANGE
    if (wrong := np.flatnonzero(~((cost == 0) | ((cost >= least) & (cost <= most))))).size:
        raise InputError(
            f"{grid.name}: a PMU at bus {grid.buses[wrong[0]]!r} costs {cost[wrong[0]]:g}; a cost "
            f"must be 0, or from {least:g} to {most:g}"
        )
    return cost


def zero_injection_of(grid: Grid) -> np.ndarray:
    if grid.zero_injection is None:
        reason = grid.power_doubt or "it has no loads, generators or zero_injection column"
        option = as_option("zero_injection_buses")
        if as_option("zero_injection", True) == "zero_injection=True":  # in Python
            option += ", or with zero_injection for PmuPlacement"
        raise InputError(
            f"{grid.name} does not say which buses have zero injection: {reason}. "
            f"List them with {option}"
        )
    return grid.zero_injection


def budgets_of(budget: float | None, stages: Iterable[float] | None) -> tuple[float, ...] | None:
    option = as_option("budget" if stages is None else "stages")
    if stages is None:
        budgets = [] if budget is None else [budget]
    elif budget is not None:
        raise InputError(f"give {as_option('budget')} or {option}, which has one for each stage")
    else:
        budgets = list(stages) if isinstance(stages, Iterable) else [stages]
        if not 0 < len(budgets) <= _MOST_STAGES:
            raise InputError(f"{option} takes 1 to {_MOST_STAGES} budgets, not {len(budgets):,}")
    for amount in budgets:
        validate.number(option if stages is None else f"each of {option}", amount, 0)
    return tuple(map(float, budgets)) or None

"""Refusing a case that plainly cannot be met."""

from typing import TYPE_CHECKING

import numpy as np

from jaxpso.problems._columns import Rows
from jaxpso.problems.commitment._check import TOLERANCE_MW, megawatts

if TYPE_CHECKING:
    from jaxpso.problems.commitment._model import UnitCommitment


def check_units(case: "UnitCommitment", units: Rows) -> None:
    units.refuse_repeated_names()
    units.refuse(
        case.min_mw > case.max_mw,
        lambda i: f"min_mw ({case.min_mw[i]:g}) is above max_mw ({case.max_mw[i]:g})",
    )
    units.refuse(
        case.cost_quadratic < 0,
        lambda i: f"cost_quadratic is {case.cost_quadratic[i]:g}; dispatch needs a convex cost",
    )
    units.refuse(case.start_tau_h <= 0, lambda _: "start_tau_h must be above 0")
    units.refuse(
        case.initial_h == 0,
        lambda _: "initial_h is 0; give the hours on (8) or off (-5) before the first hour",
    )
    units.refuse(
        case.must_run & (case.initial_h < 0) & (-case.initial_h < case.min_down_h),
        lambda i: (
            f"it must run, but has been off for only {-case.initial_h[i]} h of its minimum down "
            f"time of {case.min_down_h[i]} h"
        ),
    )


def forced(case: "UnitCommitment") -> tuple[np.ndarray, np.ndarray]:
    """Where a unit has to be on, and where it has to be off; each (units, hours)."""
    hour, initial = np.arange(case.shape[1]), case.initial_h[:, None]
    held_on = (initial > 0) & (initial + hour < case.min_up_h[:, None])
    held_off = (initial < 0) & (hour - initial < case.min_down_h[:, None])
    return held_on | case.must_run[:, None], held_off


def check_hours(case: "UnitCommitment", hours: Rows) -> None:
    on, off = forced(case)
    demand, needed, least = case.demand_mw, case.demand_mw + case.reserve_mw, case.min_mw @ on
    hours.refuse(
        least > demand + TOLERANCE_MW,
        lambda t: (
            f"the units that have to run give at least {megawatts(least[t])}, above the demand of "
            f"{megawatts(demand[t])}"
        ),
    )
    too_large = ~on & (case.min_mw[:, None] + least > demand + TOLERANCE_MW)
    for usable, which in (
        (np.ones_like(off), "all units"),
        (~off, "the units whose minimum down time has passed"),
        (~off & ~too_large, "the units whose minimum output fits the demand"),
    ):
        capacity = case.max_mw @ usable
        hours.refuse(
            needed > capacity + TOLERANCE_MW,
            lambda t, capacity=capacity, which=which: (
                f"demand plus reserve is {megawatts(needed[t])}, above the "
                f"{megawatts(capacity[t])} capacity of {which}"
            ),
        )

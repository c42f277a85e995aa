"""Periods other than hours. The search, the checker and the bounds all count in periods."""

import copy
from typing import TYPE_CHECKING

import numpy as np

from jaxpso.extend import validate
from jaxpso.problems._columns import LONGEST_H

if TYPE_CHECKING:
    from jaxpso.problems.commitment._model import UnitCommitment

_PER_HOUR = (
    "cost_fixed",
    "cost_linear",
    "cost_quadratic",
    "curve_cost",
    "ramp_up_mw",
    "ramp_down_mw",
)
_DURATIONS = "min_up_h", "min_down_h", "initial_h", "cold_after_h"


def in_periods(case: "UnitCommitment") -> "UnitCommitment":
    """An hourly case with the same costs and rules, in which each hour stands for a period."""
    if "period_h" not in vars(case):
        return case
    hourly, period_h = copy.copy(case), case.period_h
    held = vars(hourly)
    held["_hours_per_period"] = held.pop("period_h")
    held |= {name: held[name] * period_h for name in _PER_HOUR if name in held}
    held["start_tau_h"] = case.start_tau_h / period_h
    for name in {*_DURATIONS, "tier_after_h"} & set(held):
        # Rounded, so that 0.667 h is two periods of 20 minutes.
        held[name] = (held[name] / period_h).clip(-LONGEST_H, LONGEST_H).round(2)
    held["initial_h"] += (held["initial_h"] == 0) * case.initial_h  # keeps its sign
    if any(validate.is_traced(held[name]) or (held[name] % 1).any() for name in _DURATIONS):
        # The basic search counts only whole periods. Any detail selects the coupled one.
        held.setdefault("renewable_min_mw", np.zeros(case.shape[1]))
    else:
        held |= {name: held[name].astype(np.int32) for name in _DURATIONS}
    if (stores := case.storage) is not None:
        hourly.storage = stores._replace(
            energy_mwh=stores.energy_mwh / period_h, initial_mwh=stores.initial_mwh / period_h
        )
    return hourly


def as_hours(case: "UnitCommitment", periods: float) -> str:
    """A time in a case from `in_periods`, for a message."""
    return f"{round(periods * float(vars(case).get('_hours_per_period', 1)), 2):.10g} h"

"""Input checks that refuse a case in which one unit or one hour plainly cannot keep its rules."""

from typing import TYPE_CHECKING

import numpy as np

from jaxpso.problems._columns import Rows
from jaxpso.problems.commitment._check import megawatts, unit_breaches
from jaxpso.problems.commitment._details import (
    TOLERANCE_MW,
    concave_bends,
    curve_slopes,
    details_of,
    forced,
    has_details,
)
from jaxpso.problems.commitment._periods import as_hours
from jaxpso.problems.commitment._storage import stores_of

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
            f"it must run, but has been off for only {as_hours(case, -case.initial_h[i])} of its "
            f"minimum down time of {as_hours(case, case.min_down_h[i])}"
        ),
    )
    if has_details(case):
        _check_curves(case, units)
        _check_forced(case, units)


def _check_curves(case: "UnitCommitment", units: Rows) -> None:
    details = details_of(case)
    for name, places, costs in (
        ("outputs of its cost curve", details.curve_mw, details.curve_cost),
        ("hours of its start-up tiers", details.tier_after_h, details.tier_cost),
    ):
        wrong = (np.diff(places) < 0) | ((np.diff(places) == 0) & (np.diff(costs) != 0))
        units.refuse(wrong.any(axis=1), lambda _, name=name: f"the {name} must rise")
    slopes = curve_slopes(np, details.curve_mw, details.curve_cost)
    falls = concave_bends(details.curve_mw, details.curve_cost)

    def bend(i: int) -> str:
        k = falls[i].argmax()
        return (
            f"the cost per MWh falls from {slopes[i, k]:.8g} to {slopes[i, k + 1]:.8g} at "
            f"{megawatts(details.curve_mw[i, k + 1])}; dispatch needs a convex cost"
        )

    units.refuse(falls.sum(axis=1) > 0, bend)


def _check_forced(case: "UnitCommitment", units: Rows) -> None:
    """Refuse a unit that breaks its own rules even if it runs only when it has to."""
    on, off = forced(case)
    units.refuse(
        (on & off).any(axis=1),
        lambda i: (
            f"it is out of service in hour {case.hours[(on & off)[i].argmax()]}, but its minimum "
            "up time or its ramp from the initial output keeps it running until then"
        ),
    )
    breaches = {unit: rule for unit, _, rule in unit_breaches(case, on)[::-1]}
    units.refuse(
        np.isin(np.arange(len(on)), list(breaches)) & case.must_run,
        lambda i: f"it must run whenever it is in service, but then it {breaches[i]}",
    )


def check_hours(case: "UnitCommitment", hours: Rows) -> None:
    on, off = forced(case)
    details, demand = details_of(case), case.demand_mw
    low, high = details.hourly_min_mw, details.hourly_max_mw
    taken, available = details.renewable_min_mw, details.renewable_max_mw
    hours.refuse(
        taken > available,
        lambda t: (
            f"the least renewable power, {megawatts(taken[t])}, is above the "
            f"{megawatts(available[t])} available"
        ),
    )
    needed, least = demand + case.reserve_mw, (low * on).sum(axis=0) + taken
    also, stores = " and the renewables" * bool(available.any()), stores_of(case)
    most = demand + stores.charge_mw.sum() + TOLERANCE_MW
    hours.refuse(
        least > most,
        lambda t: (
            f"the units that have to run{also} give at least {megawatts(least[t])}, above the "
            f"demand of {megawatts(demand[t])}{' and what the stores take' * bool(stores.names)}"
        ),
    )
    too_large = ~on & (low + least > most)
    also += " and the stores" * bool(stores.names)
    for usable, which in (
        (np.ones_like(off), "all units"),
        (~off, "the units whose minimum down time has passed"),
        (~off & ~too_large, "the units whose minimum output fits the demand"),
    ):
        capacity = (high * usable).sum(axis=0) + available + stores.power_mw.sum()
        hours.refuse(
            needed > capacity + TOLERANCE_MW,
            lambda t, capacity=capacity, which=which: (
                f"demand plus reserve is {megawatts(needed[t])}, above the "
                f"{megawatts(capacity[t])} capacity of {which}{also}"
            ),
        )

"""Turning a user's columns into arrays, and refusing a case that plainly cannot be met."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from jaxpso._engine.validate import is_traced
from jaxpso._errors import InputError
from jaxpso.problems.commitment._check import TOLERANCE_MW, megawatts

if TYPE_CHECKING:
    from jaxpso.problems.commitment._model import UnitCommitment

LONGEST_H = 10**8  # sums of a few durations must fit int32
_MOST_ROWS = 2**15 - 1  # the search packs two hours into a word
_LARGEST = 1e12  # and products of a few figures float32


class Refusal(InputError):
    """Bad data in row `index` of the units or the hours, which a loader can trace to its file."""

    def __init__(self, message: str, kind: str = "", index: int = 0) -> None:
        super().__init__(message)
        self.kind, self.index = kind, index


class Rows:
    """The units or the hours of a case: as many as the column `first` has values."""

    def __init__(self, kind: str, names: Sequence[Any] | None, title: str, first: Any) -> None:
        shape = self._array(title, first).shape
        if len(shape) != 1 or not shape[0]:
            raise InputError(f"{title} must have one value for each {kind}, not shape {shape}")
        if shape[0] > _MOST_ROWS:
            raise InputError(f"{shape[0]:,} {kind}s are past the limit of {_MOST_ROWS:,}")
        given = range(1, shape[0] + 1) if names is None else names
        self.kind = kind
        self.names = tuple(n if type(n) is int else _plain_name(n) for n in given)
        if len(self.names) != shape[0]:
            raise InputError(f"there are {len(self.names)} names for {shape[0]} {kind}s")

    @staticmethod
    def _array(title: str, values: Any) -> Any:
        if is_traced(values):
            return jnp.asarray(values, float)
        try:
            return np.array(values, np.float64)
        except (TypeError, ValueError):
            raise InputError(f"{title} must hold only numbers") from None

    def refuse(self, wrong: np.ndarray, cause: Any) -> None:
        """Raise for the first row that is `wrong`, with the text `cause(index)`."""
        for index in np.flatnonzero(wrong)[:1]:
            message = f"{self.kind} {self.names[index]}: {cause(index)}"
            raise Refusal(message, self.kind, int(index))

    def numbers(self, title: str, values: Any, least: float = -np.inf) -> Any:
        column, count = self._array(title, values), len(self.names)
        if column.shape not in ((), (count,)):
            raise InputError(
                f"{title} must be one number or one for each of {count} {self.kind}s, "
                f"not shape {column.shape}"
            )
        if is_traced(column):
            return jnp.broadcast_to(column, count)
        column = np.full(count, column)
        self.refuse(
            ~(np.abs(column) <= _LARGEST),
            lambda i: f"{title} is {column[i]:g}; it must be a number within ±{_LARGEST:g}",
        )
        self.refuse(column < least, lambda i: f"{title} is {column[i]:g}, below {least:g}")
        return column

    def durations(self, title: str, values: Any, least: float = 0) -> Any:
        column = self.numbers(title, values, least)
        if not is_traced(column):
            self.refuse(column % 1 != 0, lambda i: f"{title} is {column[i]:g}, not whole hours")
        return column.clip(-LONGEST_H, LONGEST_H).astype(np.int32)


def _plain_name(name: Any) -> int | str:
    return int(name) if isinstance(name, np.integer) else str(name)


def check_units(case: "UnitCommitment", units: Rows) -> None:
    first: dict[Any, int] = {}
    repeated = [first.setdefault(name, i) != i for i, name in enumerate(case.units)]
    units.refuse(np.array(repeated), lambda _: "the name is used twice")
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

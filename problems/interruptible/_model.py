"""`InterruptibleLoads`: the public class, which checks a case and picks its search."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpso import Check, InputError
from jaxpso.extend import (
    Constraints,
    Finished,
    Method,
    Model,
    Plan,
    PlannedProblem,
    Searcher,
    as_option,
    validate,
)
from jaxpso.problems._columns import LARGEST, RowError, Rows, schedule_of
from jaxpso.problems.interruptible import _check, _classic, _exact, _hybrid
from jaxpso.problems.interruptible._fitness import Fitness

_PAPERS_PENALTY = 1000.0
_OWN_SHARE = 0.85  # of a time limit; the rest is for the search without an assumed penalty


class _Assumption(str):
    """The note that the paper's penalty stands in for the user's own."""


def _limits(
    loads: Rows, shape: tuple[int, int], interruptions: Any, total_h: Any, available: Any
) -> _check.Limits:
    def count(title: str, values: Any) -> np.ndarray:
        given = Rows.array(title, np.inf if values is None else values)
        column = loads.numbers(title, np.minimum(given, LARGEST), 0)
        loads.refuse(column % 1 != 0, lambda i: f"{title} is {column[i]:g}, not a whole number")
        return column.clip(max=shape[1]).astype(np.int32)

    flags = np.ones(shape) if available is None else Rows.array("available", available)
    if flags.shape != shape or not np.isin(flags, (0, 1)).all():
        raise InputError(f"available must hold 0 and 1 in shape {shape}, loads by hours")
    return _check.Limits(
        count("max_interruptions", interruptions), count("max_total_h", total_h), flags == 1
    )


class InterruptibleLoads(PlannedProblem):
    """Curtail enough load in each hour, at the least cost (Pedrasa, Spooner and MacGill).

    A schedule x has a row for each load and a column for each hour; 1 means curtailed.

        minimise    sum_it capacity_i rate_i x_it + penalty sum_i (2**(max(n_i, 1) - 1) - 1)
        subject to  capacity @ x >= required

    where n_i counts load i's interruptions, its runs of ones. None may last longer than
    `max_off_h`, and two must be at least `min_on_h` apart. A contract may also limit a load's
    interruptions and its hours off in all, and name hours in which it cannot be called.

    Args:
        capacity_kw: (loads,) the power that each load gives up.
        max_off_h: the longest interruption. This and the next two are (loads,) or one value.
        min_on_h: the least time between two interruptions.
        rate_per_kwh: what a load is paid while it is off.
        required_kw: (hours,) the power to curtail.
        interruption_penalty: the cost of a load's second interruption, which doubles with each
            further one. By default it is the paper's 1,000, and `notes` says so.
        max_interruptions: the most for each load, or one value for all; None or inf for no limit.
        max_total_h: the most hours off over the whole horizon, in the same form.
        available: (loads, hours), 0 where a load cannot be curtailed.
        loads: the names of the loads; by default 1, 2, ...
        hours: the names of the hours; by default 1, 2, ...
        name: what the case is called.
        notes: remarks on the data, which are shown beside every answer.

    Examples:
        >>> problem = InterruptibleLoads(
        ...     capacity_kw=[100, 60], max_off_h=2, min_on_h=1, rate_per_kwh=[2.0, 1.0],
        ...     required_kw=[50, 150, 90],
        ... )
        >>> problem.check([[0, 1, 1], [1, 1, 0]]).cost
        520.0
        >>> problem.check([[1, 1, 1], [0, 1, 0]]).broken
        ('load 1 is off for 3 h from hour 1; its Max OFF is 2 h',)
    """

    cost_unit = "currency units"
    limits: _check.Limits | None = None  # set only if given, so that other cases keep their hashes

    def __init__(
        self,
        capacity_kw: ArrayLike,
        max_off_h: ArrayLike,
        min_on_h: ArrayLike,
        rate_per_kwh: ArrayLike,
        required_kw: ArrayLike,
        *,
        interruption_penalty: float | None = None,
        max_interruptions: ArrayLike | None = None,
        max_total_h: ArrayLike | None = None,
        available: ArrayLike | None = None,
        loads: Sequence[Any] | None = None,
        hours: Sequence[Any] | None = None,
        name: str = "the case",
        notes: Sequence[str] = (),
    ) -> None:
        self.name, self.notes = str(name), tuple(notes)
        limits = max_interruptions, max_total_h, available
        data = capacity_kw, max_off_h, min_on_h, rate_per_kwh, required_kw, *limits
        if any(map(validate.is_traced, data)):
            raise InputError(
                "InterruptibleLoads needs its data as it is built; build it outside jit"
            )
        each = Rows("load", loads, "capacity_kw", capacity_kw)
        day = Rows("hour", hours, "required_kw", required_kw)
        each.refuse_repeated_names()
        self.loads, self.hours = each.names, day.names
        self.capacity_kw = each.numbers("capacity_kw", capacity_kw, 0)
        self.max_off_h = each.durations("max_off_h", max_off_h).astype(np.float64)
        self.min_on_h = each.durations("min_on_h", min_on_h).astype(np.float64)
        self.rate_per_kwh = each.numbers("rate_per_kwh", rate_per_kwh, 0)
        self.required_kw = day.numbers("required_kw", required_kw, 0)
        if interruption_penalty is None:
            interruption_penalty = _PAPERS_PENALTY
            text = (
                f"{self.name}: the paper's penalty of 1,000 for repeated interruptions is assumed"
            )
            self.notes += (_Assumption(f"{text}; {as_option('interruption_penalty')} sets yours"),)
        validate.number("interruption_penalty", interruption_penalty, 0)
        if interruption_penalty > LARGEST:
            raise InputError(f"interruption_penalty must be at most {LARGEST:g}")
        self.interruption_penalty = np.float64(interruption_penalty)
        if any(limit is not None for limit in limits):
            self.limits = _limits(each, self.shape, *limits)
        most_kw = self.capacity_kw @ _check.callable_hours(self)
        which = "all loads" if self.limits is None else "the available loads"
        for hour in np.flatnonzero(_check.falls_short(most_kw, self.required_kw))[:1].tolist():
            raise RowError(
                f"hour {self.hours[hour]} requires {_check.figure(self.required_kw[hour])} kW, "
                f"but {which} together can give up only {_check.figure(most_kw[hour])} kW",
                "hour",
                hour,
            )

    @property
    def shape(self) -> tuple[int, int]:
        """(loads, hours)."""
        return len(self.loads), len(self.hours)

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """The cost, and the violation 10 g1 + g2: short hours, and hours against a contract."""
        cost, violation = Fitness(self).evaluate(x[None])
        return cost[0], violation[0]

    def check(self, x: ArrayLike) -> Check:
        """Score a schedule in float64, with a sentence for each rule that it breaks."""
        return _check.check(self, self._schedule(x))

    def curtailed_kw(self, x: ArrayLike) -> np.ndarray:
        """(hours,) the power that a schedule sheds."""
        return self.capacity_kw @ self._schedule(x)

    def short_hours(self, x: ArrayLike) -> np.ndarray:
        """(hours,) whether a schedule sheds less than is required."""
        return _check.falls_short(self.curtailed_kw(x), self.required_kw)

    def spells(self, x: ArrayLike) -> list[list[tuple[int, int]]]:
        """Each load's interruptions: the first hour and the one after the last, from 0."""
        return [_check.spells(row) for row in self._schedule(x)]

    def payments(self, x: ArrayLike) -> np.ndarray:
        """(loads,) what each load is paid."""
        return self.capacity_kw * self.rate_per_kwh * self._schedule(x).sum(axis=1)

    def interruptions(self, x: ArrayLike) -> np.ndarray:
        """(loads,) how often each load is interrupted."""
        return (np.diff(self._schedule(x), axis=1, prepend=0) > 0).sum(axis=1)

    def penalties(self, x: ArrayLike) -> np.ndarray:
        """(loads,) the penalty for each load's repeated interruptions."""
        return _check.penalties(self.interruption_penalty, self.interruptions(x))

    def _schedule(self, x: ArrayLike) -> np.ndarray:
        return schedule_of(x, self.shape, "load")

    def plan(self, method: Method, constraints: Constraints | None, iterations: int | None) -> Plan:
        if method == "classic":
            return _classic.plan(self, constraints or "static")
        return _hybrid.plan(self, constraints or "rank")

    def finish(self, search: Searcher) -> Finished:  # type: ignore[override]
        """Search and, if the paper's penalty was assumed, search again without it.

        If that penalty raised the payments, the result's `details` are the cheaper schedule.
        """
        if search.best_only or not any(isinstance(note, _Assumption) for note in self.notes):
            return Finished(search(self))
        result, free = search(self, _OWN_SHARE), copy.copy(self)
        free.interruption_penalty = np.float64(0)
        if search.cancel.is_set() or not result.feasible.any():
            return Finished(result)
        other = search(free).best_position
        saves = self.payments(other).sum() < self.payments(result.best_position).sum() - 0.005
        repeats_more = self.penalties(other).sum() > self.penalties(result.best_position).sum()
        return Finished(
            result, other if saves and repeats_more and free.check(other).feasible else None
        )

    def axis_names(self) -> Mapping[str, Sequence[Any]]:
        return {"load": self.loads, "hour": self.hours}

    def relaxation(self, position: np.ndarray | None) -> Model:
        return _exact.model(self, position)

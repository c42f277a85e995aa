"""The interruptible-load problem as a user states it."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpso._engine import validate
from jaxpso._engine.problem import Check, Method, Plan, Problem
from jaxpso._engine.swarm import Constraints
from jaxpso._errors import InputError
from jaxpso.problems._certify import Model
from jaxpso.problems.interruptible import _check, _classic, _exact, _hybrid
from jaxpso.problems.interruptible._fitness import Fitness

_LARGEST = 1e12  # of any figure, which keeps their products within float32


class InterruptibleLoads(Problem):
    """Curtail enough load in each hour, at the least cost (Pedrasa, Spooner and MacGill).

    A schedule x has a row for each load and a column for each hour; 1 means curtailed.

        minimise    sum_it capacity_i rate_i x_it + penalty sum_i (2**(max(n_i, 1) - 1) - 1)
        subject to  capacity @ x >= required

    where n_i counts load i's interruptions, its runs of ones. None may last longer than
    `max_off_h`, and two must be at least `min_on_h` apart.

    >>> problem = InterruptibleLoads(
    ...     capacity_kw=[100, 60], max_off_h=2, min_on_h=1, rate_per_kwh=[2.0, 1.0],
    ...     required_kw=[50, 150, 90],
    ... )
    >>> problem.check([[0, 1, 1], [1, 1, 0]]).cost
    520.0
    >>> problem.check([[1, 1, 1], [0, 1, 0]]).broken
    ('load 1 is off for 3 h from hour 1; its Max OFF is 2 h',)

    Args:
        capacity_kw: (loads,) the power that each load gives up.
        max_off_h, min_on_h, rate_per_kwh: (loads,), or one value for all.
        required_kw: (hours,).
        interruption_penalty: for a load's second interruption; it doubles with each further one.
        loads, hours: their names; by default 1, 2, ...
        name, notes: what the case is called, and what its reader had to say about it.
    """

    def __init__(
        self,
        capacity_kw: ArrayLike,
        max_off_h: ArrayLike,
        min_on_h: ArrayLike,
        rate_per_kwh: ArrayLike,
        required_kw: ArrayLike,
        *,
        interruption_penalty: float = 1000.0,
        loads: Sequence[Any] | None = None,
        hours: Sequence[Any] | None = None,
        name: str = "the case",
        notes: Sequence[str] = (),
    ) -> None:
        self.name, self.notes = str(name), tuple(notes)
        self.loads = _names("loads", loads, len(_numbers("capacity_kw", capacity_kw)))
        self.hours = _names("hours", hours, len(_numbers("required_kw", required_kw)))
        if len(set(self.loads)) < len(self.loads):
            twice = Counter(self.loads).most_common(1)[0][0]
            raise InputError(f"two loads are called {twice}")
        self.capacity_kw = _column("capacity_kw", capacity_kw, "load", self.loads)
        self.max_off_h = _column("max_off_h", max_off_h, "load", self.loads, whole=True)
        self.min_on_h = _column("min_on_h", min_on_h, "load", self.loads, whole=True)
        self.rate_per_kwh = _column("rate_per_kwh", rate_per_kwh, "load", self.loads)
        self.required_kw = _column("required_kw", required_kw, "hour", self.hours)
        validate.number("interruption_penalty", interruption_penalty, 0)
        if interruption_penalty > _LARGEST:
            raise InputError(f"interruption_penalty must be at most {_LARGEST:g}")
        self.interruption_penalty = np.float64(interruption_penalty)
        if beyond := beyond_capacity(self.capacity_kw, self.max_off_h, self.required_kw):
            raise InputError(f"hour {self.hours[beyond[0]]} {beyond[1]}")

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
        try:
            schedule = np.asarray(x, np.float64)
        except (TypeError, ValueError):
            raise InputError("a schedule must be a matrix of 0 and 1") from None
        if schedule.shape != self.shape:
            raise InputError(
                f"a schedule must have shape {self.shape}, loads by hours, not {schedule.shape}"
            )
        if not ((schedule == 0) | (schedule == 1)).all():
            raise InputError("a schedule must hold only 0 and 1")
        return schedule

    def _plan(
        self, method: Method, constraints: Constraints | None, iterations: int | None
    ) -> Plan:
        if method == "classic":
            return _classic.plan(self, constraints or "static")
        return _hybrid.plan(self, constraints or "rank")

    def _relaxation(self, position: np.ndarray | None) -> Model:
        return _exact.model(self, position)


def beyond_capacity(
    capacity_kw: np.ndarray, max_off_h: np.ndarray, required_kw: np.ndarray
) -> tuple[int, str] | None:
    """The first hour that asks for more than all loads together can give, and the words for it."""
    total = float(capacity_kw[max_off_h > 0].sum())
    hours = np.flatnonzero(_check.falls_short(total, required_kw))
    if not len(hours):
        return None
    first = int(hours[0])
    return first, (
        f"requires {_check.figure(required_kw[first])} kW, but all loads together can give up "
        f"only {_check.figure(total)} kW"
    )


def _numbers(name: str, values: ArrayLike, count: int | None = None) -> np.ndarray:
    try:
        array = np.array(values, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a list of numbers") from None
    if count is not None and array.ndim == 0:
        return np.full(count, array)
    if array.ndim != 1 or not len(array):
        raise InputError(f"{name} must be a list of at least one number")
    if count is not None and len(array) != count:
        raise InputError(f"{name} has {len(array)} values for {count} loads")
    return array


def _column(
    name: str, values: ArrayLike, noun: str, names: tuple[Any, ...], *, whole: bool = False
) -> np.ndarray:
    array = _numbers(name, values, len(names))
    wrong = ~((array >= 0) & (array <= _LARGEST)) | (whole & (array != np.floor(array)))
    if wrong.any():
        index, kind = int(wrong.argmax()), "a whole number" if whole else "a number"
        raise InputError(
            f"{noun} {names[index]}: {name} must be {kind} from 0 to {_LARGEST:g}, "
            f"not {array[index]:g}"
        )
    return array


def _names(what: str, names: Sequence[Any] | None, count: int) -> tuple[Any, ...]:
    if names is None:
        return tuple(range(1, count + 1))
    if isinstance(names, str) or not hasattr(names, "__len__") or len(names) != count:
        raise InputError(f"{what} must be a list of {count} names")
    return tuple(int(name) if isinstance(name, int | np.integer) else str(name) for name in names)

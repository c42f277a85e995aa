"""Validating the input columns and the schedules of unit commitment and interruptible loads."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpso import InputError
from jaxpso.extend import validate

LONGEST_H = 10**8  # sums of a few durations must fit int32
LARGEST = 1e12  # products of a few figures must fit float32
_MOST_ROWS = 2**15 - 1  # the commitment search packs two hours into a word


class RowError(InputError):
    """Bad data in one row of a case, which a loader can trace to its file.

    Args:
        message: the row's name, and what is wrong.
        kind: "unit", "load" or "hour".
        index: of the row among its kind, from 0.

    Examples:
        >>> RowError("hour 3: demand_mw is -1, below 0", "hour", 2).index
        2
    """

    def __init__(self, message: str, kind: str = "", index: int = 0) -> None:
        super().__init__(message)
        self.kind, self.index = kind, index


class Rows:
    """Validates the columns of a case's units, loads or hours. `first` sets their number."""

    def __init__(self, kind: str, names: Sequence[Any] | None, title: str, first: Any) -> None:
        shape = self.array(title, first).shape
        if len(shape) != 1 or not shape[0]:
            raise InputError(f"{title} must have one value for each {kind}, not shape {shape}")
        if shape[0] > _MOST_ROWS:
            raise InputError(f"{shape[0]:,} {kind}s are past the limit of {_MOST_ROWS:,}")
        if isinstance(names, str) or not isinstance(names, Iterable | None):
            raise InputError(f"the names of the {kind}s must be a list, not {names!r}")
        given = range(1, shape[0] + 1) if names is None else names
        self.kind = kind
        self.names = tuple(n if type(n) is int else _plain_name(n) for n in given)
        if len(self.names) != shape[0]:
            raise InputError(f"there are {len(self.names)} names for {shape[0]} {kind}s")

    @staticmethod
    def array(title: str, values: Any) -> Any:
        if validate.is_traced(values):
            return jnp.asarray(values, float)
        try:
            return np.array(values, np.float64)
        except (TypeError, ValueError):
            raise InputError(f"{title} must hold only numbers") from None

    def refuse(self, wrong: np.ndarray, cause: Any) -> None:
        """Raise for the first row that is `wrong`, with the text `cause(index)`."""
        for index in np.flatnonzero(wrong)[:1]:
            message = f"{self.kind} {self.names[index]}: {cause(index)}"
            raise RowError(message, self.kind, int(index))

    def numbers(self, title: str, values: Any, least: float = -np.inf) -> Any:
        column, count = self.array(title, values), len(self.names)
        if column.shape not in ((), (count,)):
            raise InputError(
                f"{title} must be one number or one for each of {count} {self.kind}s, "
                f"not shape {column.shape}"
            )
        if validate.is_traced(column):
            return jnp.broadcast_to(column, count)
        column = np.full(count, column)
        self.refuse(
            ~(np.abs(column) <= LARGEST),
            lambda i: f"{title} is {column[i]:g}; it must be a number within ±{LARGEST:g}",
        )
        self.refuse(column < least, lambda i: f"{title} is {column[i]:g}, below {least:g}")
        return column

    def durations(self, title: str, values: Any, least: float = 0) -> Any:
        column = self.numbers(title, values, least)
        if not validate.is_traced(column):
            self.refuse(column % 1 != 0, lambda i: f"{title} is {column[i]:g}, not whole hours")
        return column.clip(-LONGEST_H, LONGEST_H).astype(np.int32)

    def refuse_repeated_names(self) -> None:
        first: dict[Any, int] = {}
        repeated = [first.setdefault(name, i) != i for i, name in enumerate(self.names)]
        self.refuse(np.array(repeated), lambda _: "the name is used twice")


def _plain_name(name: Any) -> int | str:
    return int(name) if isinstance(name, np.integer) else str(name)


def schedule_of(x: Any, shape: tuple[int, int], kind: str) -> np.ndarray:
    """A user's schedule as float64 zeros and ones, with a row for each unit or load."""
    try:
        schedule = np.asarray(x, np.float64)
    except (TypeError, ValueError):
        raise InputError("a schedule must be a matrix of 0 and 1, with equally long rows") from None
    if schedule.shape != shape:
        raise InputError(
            f"a schedule must have shape {shape}, {kind}s by hours, not {schedule.shape}"
        )
    if not ((schedule == 0) | (schedule == 1)).all():
        raise InputError("a schedule must hold only 0 and 1")
    return schedule

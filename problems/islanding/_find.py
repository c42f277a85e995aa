"""`find_splits`, which runs the search and returns the table of best splits."""

import dataclasses
import math
import threading
import time
from typing import Any

from jax import Array

from jaxpso import InputError, Problem, Result, solve
from jaxpso.extend import inside_trace, validate
from jaxpso.problems.islanding._model import Islanding
from jaxpso.problems.islanding._shortlist import Shortlist


@dataclasses.dataclass
class _Searcher:
    key: Array | int
    settings: dict[str, Any]
    deadline: float
    cancel: threading.Event
    best_only: bool = False

    def __call__(self, problem: Problem, share: float = 1.0) -> Result:
        left = max(share * (self.deadline - time.monotonic()), 1e-3)
        limit = left if math.isfinite(left) else None
        return solve(problem, self.key, time_limit=limit, cancel=self.cancel, **self.settings)


def find_splits(
    problem: Islanding,
    key: Array | int,
    *,
    time_limit: float | None = None,
    cancel: threading.Event | None = None,
    **settings: Any,
) -> Shortlist:
    """Find the best distinct splits, as `jaxpso island` does.

    The runs are those of `jaxpso.solve`. The table holds the best of the splits that they kept.

    Args:
        problem: the grid and what is asked of a split.
        key: a JAX key or an integer seed.
        time_limit: in seconds, for the search and the checks together.
        cancel: set it, from a signal handler or a thread, to get the splits so far.
        **settings: as for `jaxpso.solve`.

    Returns:
        The checked candidates, best first, and the runs that found them.

    Examples:
        >>> from jaxpso.cases import load_islanding
        >>> find_splits(load_islanding("wscc9-split", islands=2), key=0).best.opened
        [(4, 6), (8, 9)]
    """
    if not isinstance(problem, Islanding):
        raise InputError(f"find_splits needs an Islanding problem, not {type(problem).__name__}")
    if inside_trace():
        raise InputError("find_splits checks its answers in NumPy; under jit use jaxpso.solve")
    deadline = math.inf
    if time_limit is not None:
        validate.number("time_limit", time_limit, 0, strict=True)
        deadline = time.monotonic() + float(time_limit)
    return problem.finish(_Searcher(key, settings, deadline, cancel or threading.Event())).details

"""The table of best splits: search, check each candidate's line loading, and search again.

The search knows nothing of ratings, so its figures are the best that a split could do. Candidates
wait in a queue under such figures, and the one in front is checked further, first by a linear
programme and then with whole loads, until the best are known. Few need the costly last stage.
"""

import dataclasses
import heapq
import math
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxpso._engine import search as engine
from jaxpso._engine.result import Result
from jaxpso._engine.solve import solve
from jaxpso._errors import InputError
from jaxpso.problems.islanding import _dispatch
from jaxpso.problems.islanding._check import Candidate, Parts, assess, topology_faults
from jaxpso.problems.islanding._model import Islanding
from jaxpso.problems.islanding._rules import Flags, Rules
from jaxpso.problems.islanding._search import Attempt

_POOLED_RUNS = 8  # the best runs bring their whole tables, the others their best split
_SMALL_BUSES = 500
# For a large and for a small grid: each run's splits that are open to the capacity check, and the
# further searches. These mind the flow on opened lines ever more, since splits that disturb the
# base case little tend to pass; the last gives up even islands to serve more load.
_DEPTH = (20, 100)
_CAUTIONS = ((math.inf,), (0.3, 1.0, 4.0, math.inf))
_BALANCED, _SCREENED, _CHECKED = range(3)


@dataclasses.dataclass(frozen=True)
class Shortlist:
    """What `find_splits` found.

    Attributes:
        candidates: the best distinct splits, best first, each checked. If no valid split was found,
            the one that breaks least.
        rejected: (R, E) the positions that failed the capacity check: within ratings they must shed
            more than the balance of their islands needs. `Islanding.avoiding` takes them.
        searches: how many were made.
        result: each run's best checked split over all of them; its history is the first one's.
    """

    candidates: tuple[Candidate, ...]
    rejected: np.ndarray = dataclasses.field(repr=False)
    searches: int
    result: Result = dataclasses.field(repr=False)

    @property
    def best(self) -> Candidate:
        return self.candidates[0]


class _Entry:
    """A valid split, ranked by the best that it may yet turn out to be."""

    def __init__(self, parts: Parts) -> None:
        self.parts, self.stage, self.failed = parts, _BALANCED, False
        self.balance = parts.balance_worth()
        self.hope = self.rank = parts.rank(self.balance)
        self.candidate: Candidate | None = None

    def __lt__(self, other: "_Entry") -> bool:
        return (self.rank, -self.stage) < (other.rank, -other.stage)

    def advance(self) -> None:
        parts = self.parts
        if self.stage == _BALANCED:
            found = [_dispatch.screened(parts.rules, key) for key in parts.keys()]
            least = sum(island.least_worth for island in found)
            self.rank, self.failed = parts.rank(least), least > self.balance + 1e-6
        else:
            self.candidate = found_in_full = assess(parts.rules, parts.closed)
            self.rank = found_in_full.check.cost, found_in_full.check.tiebreak
            self.failed = found_in_full.congestion > 0
        self.stage += 1


class _Pool:
    """The valid splits met so far, and which runs met them."""

    def __init__(self, rules: Rules, hurried: Callable[[], bool]) -> None:
        self.rules, self.hurried = rules, hurried
        self.entries: dict[bytes, _Entry | None] = {}
        self.of_run: dict[int, list[_Entry]] = {}

    def add(self, result: Result, runs: int) -> list[_Entry]:
        """File a search's splits, and return them best first."""
        met: dict[bytes, _Entry] = {}
        for place, run in enumerate(np.lexsort((result.tiebreak, result.cost, result.violation))):
            if met and self.hurried() and place >= _POOLED_RUNS:
                break
            for position in (
                result.position[run],
                *result.archive[run][: None if place < _POOLED_RUNS else 0],
            ):
                closed: Flags = position.astype(bool)
                if (name := np.packbits(closed).tobytes()) not in self.entries:
                    parts = Parts(self.rules, closed)
                    self.entries[name] = None if any(topology_faults(parts)) else _Entry(parts)
                if entry := self.entries[name]:
                    met[name] = entry
                    self.of_run.setdefault(run % runs, []).append(entry)
        return sorted(met.values(), key=lambda entry: entry.hope)

    def valid(self) -> list[_Entry]:
        return [entry for entry in self.entries.values() if entry]

    def best_of(self, entries: list[_Entry], count: int, *, must: bool = False) -> list[_Entry]:
        """The best `count`, checked. In a hurry, those already checked; one at least if `must`."""
        queue, best = sorted(dict.fromkeys(entries)), []
        while queue and len(best) < count and not self.hurried():
            if queue[0].stage == _CHECKED:
                best.append(heapq.heappop(queue))
            else:
                queue[0].advance()
                heapq.heapreplace(queue, queue[0])
        best += sorted(entry for entry in queue if entry.stage == _CHECKED)
        if must and queue and not best:
            best.append(max(sorted(queue), key=lambda entry: entry.stage))
            while best[0].stage < _CHECKED:
                best[0].advance()
        return best[:count]

    def rejected(self) -> np.ndarray:
        failed = [entry.parts.closed for entry in self.valid() if entry.failed]
        return np.array(failed, np.int8).reshape(-1, len(self.rules.pairs))


def _credited(first: Result, pool: _Pool, problem: Islanding) -> Result:
    """The first search's runs, each with its best checked split; without those not checked."""
    answers: dict[int, Candidate] = {}
    for run, position in enumerate(first.position):
        for entry in pool.best_of(pool.of_run.get(run, []), 1):
            answers[run] = entry.candidate  # type: ignore[assignment]
        if not first.feasible[run] and run not in answers:
            if not pool.hurried() or (run == first.best_run and not pool.valid()):
                answers[run] = problem.assess(position)
    runs, checks = list(answers), [answer.check for answer in answers.values()]
    history = first.history and first.history._replace(
        **{name: getattr(first.history, name)[runs] for name in ("cost", "violation", "diversity")}
    )
    return Result(
        cost=np.array([check.cost for check in checks]),
        position=np.array([answer.position for answer in answers.values()]),
        feasible=np.array([check.feasible for check in checks]),
        violation=np.array([check.violation for check in checks]),
        tiebreak=np.array([check.tiebreak for check in checks]),
        iterations=first.iterations[runs],
        status=first.status[runs],
        history=history,
    )


def shortlisted(
    problem: Islanding,
    search: Callable[[Islanding, float], Result],
    deadline: float,
    cancel: threading.Event,
) -> Shortlist:
    """`search(problem, share)` makes one search, in at most that share of the time left."""
    rules = problem._rules
    small = rules.grid.n_buses <= _SMALL_BUSES
    depth = max(problem.candidates, _DEPTH[small] if problem.line_limits else 1)
    pool = _Pool(rules, lambda: cancel.is_set() or time.monotonic() >= deadline)
    results: list[Result] = []

    def attempt(caution: float, share: float) -> list[_Entry]:
        unrated = problem._changed(Attempt(len(results), caution), rating_mw=None)
        unrated.candidates = depth
        results.append(search(unrated.avoiding(pool.rejected()), share))
        return pool.add(results[-1], len(results[0].cost))

    began, share = time.monotonic(), 0.35 if problem.line_limits else 0.95
    found = attempt(0, share)
    out_of_time = time.monotonic() - began >= 0.8 * share * (deadline - began)
    if problem.line_limits:
        # Splits that were not met rank behind the table's last, even before their check.
        unmet = found[:depth][-1].hope if found else None
        for caution in _CAUTIONS[small]:
            best = pool.best_of(pool.valid(), 1)
            if pool.hurried() or not (best and unmet) or _ahead(best[0].rank, unmet):
                break
            if caution == math.inf and not best[0].failed:
                break
            if not attempt(caution, 0.3 if caution < math.inf else 0.6):
                break  # every split there is has been rejected
        pool.best_of(pool.valid(), problem.candidates)
        if out_of_time and not pool.hurried():  # the user asked to search until the deadline
            attempt(0, 0.75)
    table = pool.best_of(pool.valid(), problem.candidates, must=True)
    result = _credited(results[0], pool, problem)
    candidates = [entry.candidate for entry in table if entry.candidate]
    # Of equals, the table's first is the answer.
    if candidates:
        result.position[result.best_run] = candidates[0].position
    candidates = candidates or [problem.assess(result.best_position)]
    return Shortlist(tuple(candidates), pool.rejected(), len(results), result)


def _ahead(rank: tuple[float, float], other: tuple[float, float]) -> bool:
    """No worse, if the number of opened lines is left aside."""
    return (rank[0], round(rank[1], 5)) <= (other[0], round(other[1], 5))


def find_splits(
    problem: Islanding,
    key: Array | int,
    *,
    time_limit: float | None = None,
    cancel: threading.Event | None = None,
    **settings: Any,
) -> Shortlist:
    """The best distinct splits, as `jaxpso island` finds them. `settings` go to `jaxpso.solve`.

    Candidates that fail the capacity check go into the table of rejected splits, and the search is
    made again, avoiding them, for as long as a better split that passes may be left. A split that
    fails still has its place among the candidates, at the shedding that keeps it within ratings.

    >>> from jaxpso.cases import load_islanding
    >>> find_splits(load_islanding("wscc9-split", islands=2), key=0).best.opened
    [(4, 6), (8, 9)]
    """
    if not isinstance(problem, Islanding):
        raise InputError(f"find_splits needs an Islanding problem, not {type(problem).__name__}")
    if engine.inside_trace():
        raise InputError("find_splits checks its answers in NumPy; under jit use jaxpso.solve")
    deadline, cancel = engine.deadline_after(time_limit), cancel or threading.Event()

    def search(unrated: Islanding, share: float) -> Result:
        left = max(share * (deadline - time.monotonic()), 1e-3)
        limit = left if math.isfinite(left) else None
        return solve(unrated, key, time_limit=limit, cancel=cancel, **settings)

    return shortlisted(problem, search, deadline, cancel)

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
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxpso import History, Result
from jaxpso.extend import Searcher
from jaxpso.problems.islanding import _dispatch
from jaxpso.problems.islanding._check import Candidate, Parts, assess, topology_faults
from jaxpso.problems.islanding._rules import Flags
from jaxpso.problems.islanding._search import Attempt

if TYPE_CHECKING:
    from jaxpso.problems.islanding._model import Islanding

_POOLED_RUNS = 8  # the best runs bring their whole tables, the others their best split
_SMALL_BUSES = 500
# For a large and for a small grid: how many of each run's splits the capacity check may look at,
# and the flow weight (see `build_graph`) of each further search. The weights rise, since splits
# that disturb the base case little tend to pass; the last gives up even islands to serve more load.
# These, and the shares of the time in `shortlisted`, were found by trial.
_DEPTH = (20, 100)
_FLOW_WEIGHTS = ((math.inf,), (0.3, 1.0, 4.0, math.inf))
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
        result: each run's best checked split over all of them, with one search's history.

    Examples:
        >>> from jaxpso.cases import load_islanding
        >>> from jaxpso.problems.islanding import find_splits
        >>> found = find_splits(load_islanding("wscc9-split", islands=2), key=0)
        >>> found.best.shed_mw, found.searches
        (0.0, 1)
    """

    candidates: tuple[Candidate, ...]
    rejected: np.ndarray = dataclasses.field(repr=False)
    searches: int
    result: Result = dataclasses.field(repr=False)

    @property
    def best(self) -> Candidate:
        """The first of the candidates."""
        return self.candidates[0]


class _Entry:
    """A valid split, ranked by the best that it may yet turn out to be."""

    def __init__(self, parts: Parts) -> None:
        self.parts, self.stage, self.failed = parts, _BALANCED, False
        self.balance = parts.balance_worth()
        self.unrated_rank = self.rank = parts.rank(self.balance)
        self.candidate: Candidate | None = None

    def __lt__(self, other: "_Entry") -> bool:
        return (self.rank, -self.stage) < (other.rank, -other.stage)

    def advance(self) -> None:
        parts = self.parts
        if self.stage == _BALANCED:
            found = [_dispatch.screened(parts.rules, key) for key in parts.names()]
            least = sum(island.least_worth for island in found)
            self.rank, self.failed = parts.rank(least), least > self.balance + 1e-6
        else:
            self.candidate = found_in_full = assess(parts.rules, parts.closed)
            self.rank = found_in_full.check.cost, found_in_full.check.tiebreak
            self.failed = found_in_full.congestion > 0
        self.stage += 1


class _Pool:
    """The valid splits met so far, and which runs met them."""

    def __init__(self, problem: "Islanding", deadline: float, cancel: threading.Event) -> None:
        self.problem, self.deadline, self.cancel = problem, deadline, cancel
        self.entries: dict[bytes, _Entry | None] = {}
        self.of_run: dict[int, list[_Entry]] = {}

    def must_stop(self, until: float = math.inf) -> bool:
        """Whether to stop checking. Without ratings there is too little to check for that."""
        late = self.cancel.is_set() or time.monotonic() >= min(until, self.deadline)
        return late and self.problem.line_limits

    def add(self, result: Result) -> list[_Entry]:
        """File a search's splits, and return them best first."""
        met: dict[bytes, _Entry] = {}
        order = np.lexsort((result.tiebreak, result.cost, result.violation))
        if not self.problem.line_limits:
            order = order[: _POOLED_RUNS + self.problem.candidates]
        for place, run in enumerate(order):
            if place and self.must_stop():
                break
            table = result.archive[run] if place < _POOLED_RUNS else ()
            for position in (result.position[run], *table):
                closed: Flags = position.astype(bool)
                if (name := np.packbits(closed).tobytes()) not in self.entries:
                    parts = Parts(self.problem._rules, closed)
                    self.entries[name] = None if any(topology_faults(parts)) else _Entry(parts)
                if entry := self.entries[name]:
                    met[name] = entry
                    self.of_run.setdefault(run, []).append(entry)
        return sorted(met.values(), key=lambda entry: entry.unrated_rank)

    def valid(self) -> list[_Entry]:
        return [entry for entry in self.entries.values() if entry]

    def best_of(self, entries: list[_Entry], count: int, share: float = 1.0) -> list[Candidate]:
        """The best `count`, checked in that share of the time left; or else of those that were."""
        now = time.monotonic()
        queue, best = sorted(dict.fromkeys(entries)), list[_Entry]()
        while (
            queue and len(best) < count and not self.must_stop(now + share * (self.deadline - now))
        ):
            if queue[0].stage == _CHECKED:
                best.append(heapq.heappop(queue))
            else:
                queue[0].advance()
                heapq.heapreplace(queue, queue[0])
        return [entry.candidate for entry in best + sorted(queue) if entry.candidate][:count]

    def table(self) -> list[Candidate]:
        """The best candidates: one at least, however late it is, if any split is valid."""
        valid = self.valid()
        if valid and not self.best_of(valid, 1):
            furthest = max(sorted(valid), key=lambda entry: entry.stage)
            while furthest.stage < _CHECKED:
                furthest.advance()
        return self.best_of(valid, self.problem.candidates)

    def rejected(self) -> np.ndarray:
        failed = [entry.parts.closed for entry in self.valid() if entry.failed]
        return np.array(failed, np.int8).reshape(-1, *self.problem.shape)

    def checked_runs(self, result: Result) -> Result:
        """A search's runs, each with its best checked split; those left unchecked are dropped."""
        figures = "cost", "feasible", "violation", "tiebreak"
        rows = {name: getattr(result, name).copy() for name in (*figures, "position")}
        checked = np.full(len(result.cost), not self.problem.line_limits)
        for run, position in enumerate(result.position):
            best = self.best_of(self.of_run.get(run, []), 1)
            if not (best or checked[run] or result.feasible[run]):
                needed = run == result.best_run and not self.valid()
                best = [self.problem.assess(position)] if needed or not self.must_stop() else []
            if best:
                checked[run], rows["position"][run] = True, best[0].position
                for name in figures:
                    rows[name][run] = getattr(best[0].check, name)
        history = result.history
        result = dataclasses.replace(result, history=None, archive=None, **rows)
        if history is not None:
            history = History(history.iteration, *(points[checked] for points in history[1:]))
        kept = jax.tree.map(lambda values: values[checked], result)
        return dataclasses.replace(kept, history=history)


def shortlisted(problem: "Islanding", search: Searcher) -> Shortlist:
    """Search without ratings, check the best splits, and repeat while a better one may be left."""
    deadline, cancel = search.deadline, search.cancel
    small = problem.grid.n_buses <= _SMALL_BUSES
    depth = max(problem.candidates, _DEPTH[small] if problem.line_limits else 1)
    pool, results = _Pool(problem, deadline, cancel), list[Result]()

    def attempt(flow_weight: float, share: float) -> list[_Entry]:
        unrated = problem._changed(Attempt(len(results), flow_weight), depth, rating_mw=None)
        results.append(search(unrated.avoiding(pool.rejected()), share))
        found = pool.add(results[-1])
        if flow_weight and found:  # the likeliest to pass comes first, in case the time runs out
            pool.best_of([min(found, key=lambda entry: entry.parts.disruption_mw or 0)], 1)
        return found

    began, share = time.monotonic(), 0.35 if problem.line_limits else 0.98
    found = attempt(0, share)
    out_of_time = time.monotonic() - began >= 0.8 * share * (deadline - began)
    if problem.line_limits and found:
        # Splits that were not met rank behind the table's last, even before their check.
        unmet = found[:depth][-1].unrated_rank
        for flow_weight in _FLOW_WEIGHTS[small] if problem._rules.objective == "load" else ():
            best = next(iter(pool.best_of(pool.valid(), 1, share=0.25)), None)
            passed = best and flow_weight == math.inf and not best.congestion
            enough = passed or (best and _ahead(best, unmet))
            if enough or pool.must_stop():
                break
            if not attempt(flow_weight, 0.3 if flow_weight < math.inf else 0.5):
                break  # every split there is has been rejected
    if problem.line_limits and out_of_time:  # the user asked to search until the deadline
        pool.best_of(pool.valid(), problem.candidates)
        if not pool.must_stop():
            attempt(0, 0.8)
    pool.table()  # before the runs, in case the time runs out
    # Under a time limit the searches differ in their number of runs.
    result = pool.checked_runs(max(results, key=lambda result: len(result.cost)))
    candidates = pool.table() or [problem.assess(result.best_position)]
    result.position[result.best_run] = candidates[0].position  # of equals, the table's first
    return Shortlist(tuple(candidates), pool.rejected(), len(results), result)


def _ahead(split: Candidate, other: tuple[float, float]) -> bool:
    """No worse, if the number of opened lines is left aside."""
    return (split.check.cost, round(split.check.tiebreak, 5)) <= (other[0], round(other[1], 5))

"""Each run's answer, and the table of best splits, from the splits that the runs have kept.

The search only estimates what ratings and minimum outputs cost, and knows no AC flow. So a kept
split is checked in stages of rising cost, each of which can only worsen its rank, and is dropped
as soon as it falls behind one that has been checked in full.
"""

import dataclasses
import functools
import heapq
import itertools
import threading
import time
from typing import Any

import jax
import numpy as np

from jaxpso import History, Result
from jaxpso.problems.islanding import _ac, _dispatch
from jaxpso.problems.islanding._check import Candidate, ac_violation, assess
from jaxpso.problems.islanding._parts import Parts, topology_faults
from jaxpso.problems.islanding._rules import Rules

_POOLED_RUNS = 8  # the best runs bring all of their splits to the table, the others their answer
_LESS_FLOW = 0.8  # found by trial
_FIGURES = "cost", "feasible", "violation", "tiebreak"


@dataclasses.dataclass(frozen=True)
class Shortlist:
    """What `find_splits` found.

    Attributes:
        candidates: the best distinct splits, best first, each checked. If no valid split was found,
            the one that breaks least.
        rejected: (R, E) the checked positions that failed the AC check or the capacity check, which
            is to shed more than their islands' balance needs. `Islanding.avoiding` takes them.
        searches: how many were made, which is one.
        result: the runs.
        cut_short: the time ran out, or the search was cancelled, so some splits may be unchecked.

    Examples:
        >>> from jaxpso.cases import load_islanding
        >>> from jaxpso.problems.islanding import find_splits
        >>> found = find_splits(load_islanding("wscc9-split", islands=2), key=0)
        >>> found.best.shed_mw, len(found.rejected)
        (0.0, 0)
    """

    candidates: tuple[Candidate, ...]
    rejected: np.ndarray = dataclasses.field(repr=False)
    searches: int
    result: Result = dataclasses.field(repr=False)
    cut_short: bool = False

    @property
    def best(self) -> Candidate:
        """The first of the candidates."""
        return self.candidates[0]


def _rank(split: Candidate) -> tuple[float, float, float]:
    return split.check.violation, split.check.cost, split.check.tiebreak


class _Entry:
    """A split into the right islands, ranked by the best that it may yet turn out to be."""

    def __init__(self, parts: Parts) -> None:
        self.parts, self.lock = parts, threading.Lock()
        rules, members = parts.rules, sorted(parts.members(), key=np.count_nonzero)
        self.names = [_dispatch.key_of(own) for own in members]
        self.worths = [rules.worth[own] for own in members]
        pairs = zip(self.worths, self.names, strict=True)
        self.shed: list[Any] = [worth @ _dispatch.balanced(rules, name) for worth, name in pairs]
        self.shortfall = self.longest_step = 0.0
        self.candidate: Candidate | None = None
        stages = (self._screen, self._dispatch, *[self._settle] * (rules.ac is not None))
        self.steps = [(stage, island) for stage in stages for island in range(len(members))]
        self.rank = 0.0, *parts.rank(sum(self.shed))

    def __lt__(self, other: "_Entry") -> bool:
        return (self.rank, len(self.steps)) < (other.rank, len(other.steps))

    def _screen(self, island: int) -> None:
        screening = _dispatch.screened(self.parts.rules, self.names[island], True)
        self.shed[island] = screening.least_worth

    def _dispatch(self, island: int) -> None:
        operation = _dispatch.operated(self.parts.rules, self.names[island], True)
        self.shed[island] = self.worths[island] @ operation.shed

    def _settle(self, island: int) -> None:
        operation, flow = _ac.operated(self.parts.rules, self.names[island])
        self.shed[island] = self.worths[island] @ operation.shed
        self.shortfall += flow.shortfall_mva

    def advance(self) -> None:
        with self.lock:  # a study's threads share entries
            if self.steps:
                stage, island = self.steps.pop(0)
                stage(island)
                self.rank = ac_violation(self.shortfall), *self.parts.rank(sum(self.shed))
            elif self.candidate is None:
                found = assess(self.parts.rules, self.parts.closed)
                self.rank, self.candidate = _rank(found), found

    @property
    def failed(self) -> bool:
        return self.shortfall > 0 or bool(self.candidate and self.candidate.congestion)


@functools.lru_cache(_dispatch.REMEMBERED // 2)
def _remembered(rules: Rules, closed: bytes) -> _Entry | None:
    parts = Parts(rules, np.frombuffer(closed, bool))
    return None if any(topology_faults(parts)) else _Entry(parts)


def _entry(rules: Rules, position: np.ndarray) -> _Entry | None:
    return _remembered(rules, position.astype(bool).tobytes())


class _Clock:
    """Lets a check go a step further only if twice the longest step so far would end in time."""

    def __init__(self, deadline: float, cancel: threading.Event) -> None:
        self.deadline, self.cancel, self.longest = deadline, cancel, 0.0

    @property
    def late(self) -> bool:
        return self.cancel.is_set() or time.monotonic() + 2 * self.longest >= self.deadline

    def advance(self, entry: _Entry) -> None:
        began = time.monotonic()
        entry.advance()
        entry.longest_step = max(entry.longest_step, time.monotonic() - began)
        self.longest = max(self.longest, entry.longest_step)


def _with_answers(result: Result, answers: dict[int, Candidate]) -> Result:
    rows: dict[str, Any] = {
        name: np.array(getattr(result, name)) for name in (*_FIGURES, "position")
    }
    rows |= {name: rows[name].astype(float) for name in _FIGURES if name != "feasible"}
    for run, split in answers.items():
        rows["position"][run] = split.position
        for name in _FIGURES:
            rows[name][run] = getattr(split.check, name)
    return dataclasses.replace(result, **rows)


def _ending_as_checked(result: Result) -> Result:
    """Have each run's history lead to its checked figures, where the search estimated others."""
    if (history := result.history) is None:
        return result
    cost, violation = result.cost[:, None], result.violation[:, None]
    last = history.cost[:, -1:]
    checked = np.where(history.cost == last, cost, np.maximum(history.cost, cost))
    costs = np.where(np.isclose(last, cost, rtol=1e-5, atol=1e-5), history.cost, checked)
    missed = (history.violation == 0) & (violation > 0)
    history = history._replace(
        cost=costs.astype(history.cost.dtype),
        violation=np.where(missed, violation, history.violation).astype(history.violation.dtype),
    )
    return dataclasses.replace(result, history=history)


def _only(result: Result, runs: np.ndarray) -> Result:
    kept = jax.tree.map(lambda rows: rows[runs], dataclasses.replace(result, history=None))
    if (history := result.history) is None:
        return kept
    history = History(history.iteration, *(points[runs] for points in history[1:]))
    return dataclasses.replace(kept, history=history)


def _by_rank(result: Result) -> list[int]:
    return np.lexsort((result.tiebreak, result.cost, result.violation)).tolist()


def _varied(rules: Rules, splits: np.ndarray, count: int) -> np.ndarray:
    """`count` of a run's ranked splits, for the AC check.

    The best splits are much alike, and fail alike. One that disturbs the grid less is likelier to
    run, so each pass down the list takes the best that is left, and then each next split whose
    opened lines carried clearly less.
    """
    assert rules.flow_mw is not None
    flow, chosen = (splits == 0) @ rules.flow_mw, list[int]()
    left = list({split.tobytes(): i for i, split in reversed(list(enumerate(splits)))}.values())
    while left and len(chosen) < count:
        most = np.inf
        for index in sorted(left):
            if flow[index] < most:
                most = _LESS_FLOW * flow[index]
                chosen.append(index)
                left.remove(index)
    return splits[np.resize(chosen, count)]


def best_varied(rules: Rules, count: int, result: Result, *limits: Any) -> Result:
    """As `best_checked`, from `count` splits of each run."""
    archive = np.stack([_varied(rules, splits, count) for splits in np.asarray(result.archive)])
    return best_checked(rules, dataclasses.replace(result, archive=archive), *limits)


def best_checked(
    rules: Rules, result: Result, deadline: float, cancel: threading.Event, every_run: bool
) -> Result:
    """Give each run the best of its splits by the check. Runs that there is no time for go."""
    clock, best, order = _Clock(deadline, cancel), dict[int, _Entry](), _by_rank(result)
    turns = list(itertools.product(range(1 + result.archive.shape[1]), order))
    if rules.ac is not None:  # the runs' first splits are alike, so one run's whole list goes first
        turns.sort(key=lambda turn: order.index(turn[1]))
    first_tries = len(turns)
    for turn, (place, run) in enumerate(turns):
        owed = run not in best if every_run else not best
        if clock.late and not owed:
            continue
        split = result.archive[run, place - 1] if place else result.position[run]
        if entry := _entry(rules, split):
            while run not in best or entry.rank < best[run].rank:
                if entry.candidate:
                    best[run] = entry
                elif entry.shortfall and entry.steps and run in best and turn < first_tries:
                    turns.append((place, run))  # how near it is matters only if none passes
                    break
                elif owed or not clock.late:
                    clock.advance(entry)
                else:
                    break
    answers = {run: entry.candidate for run, entry in best.items() if entry.candidate}
    result = _ending_as_checked(_with_answers(result, answers))
    if every_run or not clock.late:
        return result
    return _only(result, np.array(sorted(best) or order[:1]))


def first_valid(rules: Rules, result: Result, *_: object) -> Result:
    """Where a run's best split has an island that serves no load, take its next valid one."""
    answers = {}
    distinct, of_run = np.unique(result.position, axis=0, return_inverse=True)
    valid = np.array([assess(rules, position.astype(bool)).check.feasible for position in distinct])
    for run in np.flatnonzero(result.feasible & ~valid[of_run.ravel()]).tolist():
        splits = (assess(rules, position.astype(bool)) for position in result.archive[run])
        if found := next((split for split in splits if split.check.feasible), None):
            answers[run] = found
    return _with_answers(result, answers)


def shortlisted(
    rules: Rules, result: Result, count: int, deadline: float, cancel: threading.Event
) -> Shortlist:
    """The best `count` of the runs' splits, as far as there is time to check them.

    An AC check is costly, so that table holds only the splits that the runs needed checked.
    """
    clock, order, found_by = _Clock(deadline, cancel), _by_rank(result), dict[_Entry, int]()
    for place, run in enumerate(order[: _POOLED_RUNS + count]):
        for position in (
            result.position[run],
            *result.archive[run][: None if place < _POOLED_RUNS else 0],
        ):
            if entry := _entry(rules, position):
                found_by.setdefault(entry, run)
    clock.longest = max((entry.longest_step for entry in found_by), default=0.0)
    queue, table = sorted(found_by), list[_Entry]()
    while queue and len(table) < count and rules.ac is None and not (clock.late and rules.rated):
        if queue[0].candidate:
            table.append(heapq.heappop(queue))
        else:
            clock.advance(queue[0])
            heapq.heapreplace(queue, queue[0])
    table += sorted(queue)
    splits = [e.candidate for e in table if e.candidate and e.candidate.check.feasible][:count]
    best = assess(rules, result.best_position.astype(bool))
    others = (split for split in splits if (split.position != best.position).any())
    splits = sorted([best, *others], key=_rank)
    if splits[0] is not best:  # the classic search ranks its splits by greedy shedding
        run = next(run for entry, run in found_by.items() if entry.candidate is splits[0])
        result = _with_answers(result, {run: splits[0]})
    failed = [entry.parts.closed for entry in table if entry.failed]
    rejected = np.array(failed, np.int8).reshape(-1, len(rules.pairs))
    return Shortlist(tuple(splits[:count]), rejected, 1, _ending_as_checked(result), clock.late)

"""Checks of the splits in the runs' archives, to choose each run's answer and the final table.

The search only estimates the cost of ratings and minimum outputs, and has no AC flow. So a split is
checked in stages of rising cost, each of which can only worsen its rank. Its check stops as soon as
it ranks behind a split that has been checked in full.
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
from jaxpso.problems.islanding._graph import LARGE_BUSES
from jaxpso.problems.islanding._parts import Parts, topology_faults
from jaxpso.problems.islanding._rules import Rules

_POOLED_RUNS = 8  # the best runs bring their kept splits to the table, the others their answer
# These were found by trial.
_LESS_FLOW = 0.8
_REORDERED = 30_000  # splits times buses, of a run, that are ranked again for the AC check
_BUSES_A_LINE = 25  # buses for each line of the default `min_difference`
# Where the fitness is an estimate, the check chooses among this many of each run's splits.
CHECKED, CHECKED_IF_COSTLY = 100, 20
_FIGURES = "cost", "feasible", "violation", "tiebreak"


@dataclasses.dataclass(frozen=True)
class Shortlist:
    """The result of `find_splits`: the best splits, and the runs that found them.

    Attributes:
        candidates: the best distinct splits, best first, each checked. If no valid split was found,
            the one that breaks least.
        rejected: (R, E) the checked positions that failed the AC check, or that shed extra load to
            keep line ratings. `Islanding.avoiding` takes them.
        searches: the number of searches made, always 1.
        result: the runs.
        cut_short: the time ran out, or the search was cancelled, so some splits may be unchecked.
        min_difference: any two of the candidates differ in at least this many lines.
    """

    candidates: tuple[Candidate, ...]
    rejected: np.ndarray = dataclasses.field(repr=False)
    searches: int
    result: Result = dataclasses.field(repr=False)
    cut_short: bool = False
    min_difference: int = 1

    @property
    def best(self) -> Candidate:
        """The first of the candidates."""
        return self.candidates[0]


def _rank(split: Candidate) -> tuple[float, float, float]:
    return split.check.violation, split.check.cost, split.check.tiebreak


class _StagedCheck:
    """A split with valid islands and its remaining checks. `rank` is the best it can still get."""

    def __init__(self, parts: Parts) -> None:
        self.parts, self.lock = parts, threading.Lock()
        self.rules = rules = parts.rules
        self.islands = islands = sorted(parts.members(), key=np.count_nonzero)
        self.shed = [float(rules.worth[own] @ _dispatch.balanced(rules, own)) for own in islands]
        self.shortfall = self.longest_step = 0.0
        self.dark = 0  # islands that turned out to serve no load
        self.candidate: Candidate | None = None
        stages = (self._screen, self._dispatch, *[self._run_ac] * (rules.ac is not None))
        self.steps = [(stage, island) for stage in stages for island in range(len(islands))]
        self.rank = 0.0, *parts.rank(sum(self.shed))

    def __lt__(self, other: "_StagedCheck") -> bool:
        return (self.rank, len(self.steps)) < (other.rank, len(other.steps))

    def _screen(self, island: int) -> None:
        self.shed[island] = _dispatch.screened(self.rules, self.islands[island], True)[0]

    def _dispatch(self, island: int) -> None:
        rules, own = self.rules, self.islands[island]
        shed = _dispatch.operated(rules, own, True).shed
        self.shed[island] = float(rules.worth[own] @ shed)
        self.dark += int(shed[rules.load_mw[own] > 0].all())

    def _run_ac(self, island: int) -> None:
        operation, flow = _ac.operated(self.rules, self.islands[island])
        self.shed[island] = float(self.rules.worth[self.islands[island]] @ operation.shed)
        self.shortfall += flow.shortfall_mva

    def advance(self) -> None:
        with self.lock:  # a study's threads share entries
            if self.steps:
                stage, island = self.steps.pop(0)
                stage(island)
                violation = self.dark or ac_violation(self.shortfall)
                self.rank = violation, *self.parts.rank(sum(self.shed))
            elif self.candidate is None:
                found = assess(self.rules, self.parts.closed)
                self.rank, self.candidate = _rank(found), found

    @property
    def failed(self) -> bool:
        return self.shortfall > 0 or bool(self.candidate and self.candidate.congestion)


def _new_entry(rules: Rules, closed: np.ndarray) -> _StagedCheck | None:
    parts = Parts(rules, closed)
    return None if any(topology_faults(parts)) else _StagedCheck(parts)


_entry = _dispatch.cached(_new_entry)


class _Deadline:
    """Allows another step of a check only if twice the longest step so far would end in time."""

    def __init__(self, deadline: float, cancel: threading.Event) -> None:
        self.deadline, self.cancel, self.longest = deadline, cancel, 0.0

    @property
    def late(self) -> bool:
        return self.cancel.is_set() or time.monotonic() + 2 * self.longest >= self.deadline

    def advance(self, entry: _StagedCheck) -> None:
        began = time.monotonic()
        entry.advance()
        entry.longest_step = max(entry.longest_step, time.monotonic() - began)
        self.longest = max(self.longest, entry.longest_step)


def _with_answers(result: Result, answers: dict[int, Candidate]) -> Result:
    rows: dict[str, Any] = {name: np.array(getattr(result, name), float) for name in _FIGURES}
    rows |= {"feasible": np.array(result.feasible), "position": np.array(result.position)}
    for run, split in answers.items():
        rows["position"][run] = split.position
        for name in _FIGURES:
            rows[name][run] = getattr(split.check, name)
    return dataclasses.replace(result, **rows)


def _with_checked_history(result: Result) -> Result:
    """Make each run's history end at its checked figures, in place of the search's estimates."""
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


def _with_runs(result: Result, runs: np.ndarray) -> Result:
    kept = jax.tree.map(lambda rows: rows[runs], dataclasses.replace(result, history=None))
    if (history := result.history) is None:
        return kept
    history = History(history.iteration, *(points[runs] for points in history[1:]))
    return dataclasses.replace(kept, history=history)


def _by_rank(result: Result) -> list[int]:
    return np.lexsort((result.tiebreak, result.cost, result.violation)).tolist()


def _varied(rules: Rules, splits: np.ndarray, count: int) -> np.ndarray:
    """Pick up to `count` of these ranked splits for the AC check.

    The best splits are alike, and tend to fail alike. A split that cuts less flow is likelier to
    pass. So each pass down the list takes the best one left, and then each that cuts a fifth less.
    """
    assert rules.flow_mw is not None
    flow, chosen, left = (splits == 0) @ rules.flow_mw, list[int](), list(range(len(splits)))
    while left and len(chosen) < count:
        most = np.inf
        for index in list(left):
            if flow[index] < most:
                most = _LESS_FLOW * flow[index]
                chosen.append(index)
                left.remove(index)
    return splits[chosen[:count]]


def _apart(splits: np.ndarray, lines: int, count: int) -> list[np.ndarray]:
    """Pick up to `count` of these ranked splits that differ from each other in `lines` lines."""
    chosen: list[np.ndarray] = []
    while len(splits) and len(chosen) < count:
        chosen.append(splits[0])
        splits = splits[np.count_nonzero(splits != splits[0], axis=1) >= lines]
    return chosen


def _default_difference(rules: Rules, best: np.ndarray) -> int:
    """Choose in how many lines two splits must differ to count as alternatives."""
    opened = int(np.count_nonzero(best == 0))
    return max(min(2 * opened // 3, rules.grid.n_buses // _BUSES_A_LINE), 1)


def _worth_checking(rules: Rules, splits: np.ndarray, count: int) -> list[np.ndarray]:
    """List the splits of a run's archive that may become its answer, in the order of checking."""
    if rules.ac is None:
        return [*splits]
    # The search's allowance for losses may hide a split that only just covers its true ones.
    splits = np.array(list({split.tobytes(): split for split in splits}.values()))
    first = splits[: _REORDERED // rules.grid.n_buses].astype(bool)
    lossless = sorted(entry for split in first if (entry := _new_entry(rules, split)))
    orders = splits, np.array([entry.parts.closed for entry in lossless] or splits)
    chosen = itertools.zip_longest(*(_varied(rules, order, count) for order in orders))
    return [split for pair in chosen for split in pair if split is not None]


def best_checked(
    rules: Rules,
    count: int,
    result: Result,
    deadline: float,
    cancel: threading.Event,
    every_run: bool,
) -> Result:
    """Give each run its best split by the check. Drop the runs that there is no time to check.

    Beyond a run's first `count` splits, the check goes on only until one is valid.
    """
    clock, best, order = _Deadline(deadline, cancel), dict[int, _StagedCheck](), _by_rank(result)
    places = result.archive.shape[1] if rules.ac is None else 2 * count
    turns = list(itertools.product(range(1 + places), order))
    if rules.ac is not None:  # the runs' first splits are alike, so one run's whole list goes first
        turns.sort(key=lambda turn: order.index(turn[1]))
    first_tries = len(turns)
    listed = functools.cache(lambda run: _worth_checking(rules, result.archive[run], count))
    for turn, (place, run) in enumerate(turns):
        needs_answer = run not in best if every_run else not best
        enough = rules.ac is None and place > count and run in best and not best[run].rank[0]
        if (clock.late and not needs_answer) or enough or (place and place > len(listed(run))):
            continue
        split = listed(run)[place - 1] if place else result.position[run]
        if entry := _entry(rules, split):
            while run not in best or entry.rank < best[run].rank:
                if entry.candidate:
                    best[run] = entry
                elif entry.shortfall and entry.steps and run in best and turn < first_tries:
                    turns.append((place, run))  # how near it is matters only if none passes
                    break
                elif needs_answer or not clock.late:
                    clock.advance(entry)
                else:
                    break
    answers = {run: entry.candidate for run, entry in best.items() if entry.candidate}
    result = _with_checked_history(_with_answers(result, answers))
    if every_run or not clock.late:
        return result
    return _with_runs(result, np.array(sorted(best) or order[:1]))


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
    rules: Rules,
    result: Result,
    count: int,
    lines: int | None,
    deadline: float,
    cancel: threading.Event,
) -> Shortlist:
    """List the best `count` splits that differ in `lines` lines, as far as time allows.

    An AC check is costly, so with it the table holds only splits that `best_checked` has checked.
    """
    clock, order, found_by = (
        _Deadline(deadline, cancel),
        _by_rank(result),
        dict[_StagedCheck, int](),
    )
    lines = lines or _default_difference(rules, result.best_position)
    for place, run in enumerate(order[: _POOLED_RUNS + count]):
        kept = [result.position[run]]
        if place < _POOLED_RUNS and rules.ac is not None:
            kept += _worth_checking(rules, result.archive[run], max(count, CHECKED_IF_COSTLY))
        elif place < _POOLED_RUNS:
            most = CHECKED if rules.grid.n_buses <= LARGE_BUSES else 2 * CHECKED_IF_COSTLY
            kept += _apart(result.archive[run], lines, max(count, most))
        for position in kept:
            if entry := _entry(rules, position):
                found_by.setdefault(entry, run)
    clock.longest = max((entry.longest_step for entry in found_by), default=0.0)
    queue, table, checked = sorted(found_by), list[Candidate](), list[_StagedCheck]()
    while queue and len(table) < count:
        entry = heapq.heappop(queue)
        if any(np.count_nonzero(entry.parts.closed != s.position) < lines for s in table):
            checked.append(entry)
        elif entry.candidate or rules.ac is not None or (clock.late and rules.rated):
            checked.append(entry)
            table += [entry.candidate] if entry.candidate and entry.candidate.check.feasible else []
        else:
            clock.advance(entry)
            heapq.heappush(queue, entry)
    best = assess(rules, result.best_position.astype(bool))
    if table and _rank(table[0]) < _rank(best):  # the classic search ranks by greedy shedding
        run = next(run for entry, run in found_by.items() if entry.candidate is table[0])
        best, result = table[0], _with_answers(result, {run: table[0]})
    others = [s for s in table if np.count_nonzero(s.position != best.position) >= lines]
    failed = [entry.parts.closed for entry in (*checked, *sorted(queue)) if entry.failed]
    rejected = np.array(failed, np.int8).reshape(-1, len(rules.pairs))
    splits = best, *others[: count - 1]
    return Shortlist(splits, rejected, 1, _with_checked_history(result), clock.late, lines)

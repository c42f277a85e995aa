"""Problems that choose how they are searched, bound their optimum and finish their answers."""

import dataclasses
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxpso._engine.algorithms.bpso import BPSO
from jaxpso._engine.api.methods import Method
from jaxpso._engine.exact.milp import Model
from jaxpso._engine.loop.result import Result
from jaxpso._engine.problem.base import HOOKS, Problem
from jaxpso._engine.problem.search import Constraints, Objective, WithHooks, classic
from jaxpso._errors import InputError

UNCHOSEN = BPSO()  # a plan whose swarm is this very object leaves the algorithm to `make_job`


@dataclasses.dataclass(frozen=True)
class Plan:
    """How one method searches one problem. `PlannedProblem.plan` returns it.

    Attributes:
        search: the problem that is compiled, with exactly the hooks that the method uses. Its
            costs should be in the user's units, since history, progress and `target` use them.
        swarm: the default swarm.
        runs: the default number of runs.
        iterations: the default number of moves in a run.
        patience: the default patience, which applies only with the default iterations.
        timed_patience: with only a time limit, a new run replaces one that stalls for this long.
        decode: a map from a batch of the search's positions to the problem's, if they differ. It
            gets NumPy arrays, or traced ones under the caller's `jit`.
        encode: the map back, for starting positions.
        keep: each run also returns its best `keep` distinct positions, as `Result.archive`.
        choose: for a fitness that only estimates `check`. `choose(result, deadline, cancel,
            every_run)` returns the result with each run's answer taken from its own archive. Unless
            `every_run`, it may leave out runs for lack of time. It is skipped under `jit`.
        search_share: the share of a time limit that the search gets; the rest is for `choose`.
        scalar_loops: the search is made of loops over single elements, so it prefers a CPU.
        preferred: a search that runs in place of `search`, such as one padded to round sizes so
            that similar problems share a program. A flat position may have extra bits at its end,
            which the hooks must keep at zero. Work saved before 0.3.0 resumes with `search`.

    Examples:
        >>> Plan(Problem(), BPSO(particles=8), runs=4).iterations
        200
    """

    search: Any
    swarm: BPSO
    runs: int = 1
    iterations: int = 200
    patience: int | None = None
    timed_patience: int | None = 200
    decode: Callable[[np.ndarray], np.ndarray] | None = None
    encode: Callable[[np.ndarray], np.ndarray] | None = None
    keep: int = 0
    choose: Callable[[Result, float, threading.Event, bool], Result] | None = None
    search_share: float = 1.0
    scalar_loops: bool = False
    preferred: Any = None


class Searcher(Protocol):
    """The user's search settings, as `PlannedProblem.finish` gets them.

    Attributes:
        deadline: a value of `time.monotonic()`; infinite without a time limit.
        cancel: set when the user wants the answer so far.
        best_only: only each run's best is wanted, as in a study, and no details.
    """

    deadline: float
    cancel: threading.Event
    best_only: bool

    def __call__(self, problem: Problem, share: float = 1.0) -> Result:
        """Search `problem` in at most that share of the time left, and check the runs."""


class Finished(NamedTuple):
    """What `PlannedProblem.finish` returns.

    Attributes:
        result: the checked runs.
        details: whatever else the problem offers, such as alternatives.
    """

    result: Result
    details: Any = None


class PlannedProblem(Problem):
    """Base class of a problem that plans its own search, as the built-in ones do.

    Every method has a default, so override only what you need.

    Attributes:
        notes: what the reader of the case skipped or assumed; shown beside every answer.
        cost_unit: the unit of the cost, such as "MW shed", for a study's report.

    Examples:
        >>> class Ones(PlannedProblem):
        ...     shape = (8,)
        ...
        ...     def evaluate(self, x):
        ...         return x.sum()
        ...
        ...     def plan(self, method, constraints, iterations):
        ...         return Plan(self, BPSO(particles=8), runs=3)
        >>> import jaxpso
        >>> jaxpso.solve(Ones(), key=0).cost.tolist()
        [0.0, 0.0, 0.0]
    """

    notes: Any = ()
    cost_unit: Any = ""

    def plan(self, method: Method, constraints: Constraints | None, iterations: int | None) -> Plan:
        """Choose what is compiled, and the settings that the user left open.

        Args:
            method: the user's choice.
            constraints: the user's choice, or None.
            iterations: the user's choice, or None; for a schedule that is laid out over the run.

        Returns:
            By default, the plan that any `Problem` gets.
        """
        return default_plan(self, method, constraints)

    def relaxation(self, position: np.ndarray | None) -> Model:
        """Return a mixed-integer linear model whose optimum is at most the problem's.

        `position` is a finished answer, or None. The model may be made tight near that answer.
        """
        raise InputError(f"{type(self).__name__} has no exact model to certify with")

    def lower_bound(self, position: np.ndarray, time_limit: float) -> float:
        """Bound the optimum, for `certify`. Override it to solve more than one model.

        Args:
            position: the answer that is being certified.
            time_limit: in seconds.

        Returns:
            A cost that no feasible answer is below: inf if there is none, -inf if nothing is known.
        """
        return self.relaxation(position).solve(time_limit).bound

    def finish(self, search: Searcher, **options: Any) -> Finished:
        """Search, and do whatever the answers need afterwards. Commands and studies call this.

        Args:
            search: makes one search with the user's settings.
            **options: the problem's own, such as a number of alternatives.

        Returns:
            By default, the runs of one search.
        """
        return Finished(search(self))

    def axis_names(self) -> Mapping[str, Sequence[Any]]:
        """Label each axis of a position, in order, for a study's record: {"bus": [1, 2, 3]}."""
        return {}

    def describe(self, position: np.ndarray) -> str:
        """Describe an answer in a sentence, for a study's report. By default it shows the bits."""
        return ""


def default_plan(problem: Any, method: Method, constraints: Constraints | None) -> Plan:
    if method == "hybrid" and constraints in (None, "rank"):
        return Plan(problem, UNCHOSEN)
    swarm = BPSO(constraints=constraints or "rank")
    hooked = method == "hybrid" or isinstance(problem, Objective)  # as `minimize` always repairs
    return Plan(problem if hooked else classic(problem, swarm.constraints), swarm)


def refuse_ignored_overrides(problem: PlannedProblem, plan: Plan) -> None:
    """Refuse a subclass's `evaluate` or hook if the plan of its base class would not use it."""
    searched = plan.search
    while isinstance(searched, WithHooks):
        searched = searched.problem
    if isinstance(searched, type(problem)):
        return
    classes = type(problem).__mro__
    planner = next(cls for cls in classes if "plan" in vars(cls))
    for layer in (problem, *(cls for cls in classes if cls not in planner.__mro__)):
        for name in ("evaluate", *HOOKS):
            if callable(vars(layer).get(name)):
                raise InputError(
                    f"{type(problem).__name__} has its own {name}, but {planner.__name__} searches "
                    "with a fitness and hooks that would not use it. Derive from jaxpso.Problem "
                    f"instead, with the {planner.__name__} as an attribute whose evaluate you "
                    "call; or override plan too (see jaxpso.extend.PlannedProblem)"
                )

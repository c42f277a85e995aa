"""`solve`, which searches a problem and checks its answers."""

import threading
from collections.abc import Callable
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxpso._engine.algorithms.bpso import BPSO
from jaxpso._engine.algorithms.interface import Algorithm
from jaxpso._engine.api import searching
from jaxpso._engine.api.job import make_job, plan_for
from jaxpso._engine.api.methods import Method
from jaxpso._engine.loop.result import Result
from jaxpso._engine.problem.base import Problem
from jaxpso._engine.problem.search import Constraints
from jaxpso._engine.run import watching
from jaxpso._engine.run.checkpoint import FilePath
from jaxpso._engine.run.executor import Control
from jaxpso._engine.xla import contexts
from jaxpso._errors import warn


def default_swarm(
    problem: Problem,
    method: Method = "hybrid",
    *,
    constraints: Constraints | None = None,
    iterations: int | None = None,
) -> BPSO:
    """Give the swarm that `solve` would use, to read or to vary with `dataclasses.replace`.

    The hybrid of `minimize` has no such settings. For a problem that gets it, this is `BPSO()`.

    Args:
        problem, method, constraints, iterations: as for `solve`.

    Returns:
        The settings.

    Examples:
        >>> import jaxpso
        >>> default_swarm(jaxpso.cases.load_pmu("ieee14"), "classic").cognitive
        2.04
    """
    return plan_for(problem, method, constraints, iterations).swarm


def solve(
    problem: Problem,
    key: Array | int,
    *,
    method: str | Algorithm | None = None,
    runs: int | None = None,
    iterations: int | None = None,
    evaluations: int | None = None,
    swarm: BPSO | None = None,
    particles: int | None = None,
    constraints: Constraints | None = None,
    start: ArrayLike | None = None,
    target: float | None = None,
    patience: int | None = None,
    time_limit: float | None = None,
    history: bool | int = False,
    workers: int | None = None,
    checkpoint: FilePath | None = None,
    progress: Callable[[float, float], None] | bool | None = None,
    cancel: threading.Event | None = None,
    device: Any = None,
) -> Result:
    """Search a problem, and re-score every run's answer in float64 with its `check`.

    Settings left out take the problem's defaults. Under `jit` or `vmap` there is no check, and
    costs are the search's.

    Args:
        problem: a `Problem`, your own or a built-in one.
        key, runs, iterations, swarm, start, target, patience: as for `minimize`.
        history, workers, checkpoint, progress: as for `minimize`.
        evaluations: as for `minimize`. The moves that a local search tries are not counted.
        method: "hybrid", "classic", a baseline's name, or an `Algorithm`. For a problem with a
            local search (`improve`), "hybrid" is the swarm with all of the problem's hooks. For any
            other it is the default method of `minimize`. "classic" is the plain swarm, which for a
            built-in problem is its paper's algorithm. An `Algorithm` gets the same objective as
            "classic", and the `repair` of a problem of your own. The default is "hybrid", or
            "classic" if you give swarm settings that the hybrid would not use.
        particles, constraints: replace these two settings of the swarm, and keep the others.
        time_limit: seconds, compilation included. Without `runs` or another limit, runs are made
            until the time is up. Runs that could not begin in time are left out of the result.
        cancel: set it, from a signal handler or a thread, to get the runs so far at once.
        device: as for `minimize`. By default a search made of scalar loops stays on the CPU, with a
            warning, unless its runs are enough to keep an accelerator busy.

    Returns:
        Each run's best position and its checked figures, in NumPy arrays.

    Examples:
        >>> import jaxpso
        >>> float(solve(jaxpso.cases.load_pmu("ieee14"), key=0).best_cost)
        4.0
    """
    deadline = searching.deadline_after(time_limit)
    searching.refuse_in_trace(checkpoint=checkpoint, progress=progress, cancel=cancel)
    job = make_job(
        problem,
        method=method,
        constraints=constraints,
        swarm=swarm,
        changes=None if particles is None else {"particles": particles},
        runs=runs,
        iterations=iterations,
        evaluations=evaluations,
        target=target,
        patience=patience,
        timed=time_limit is not None,
        start=start,
        history=history,
        checkpoint=checkpoint,
        device=device,
    )
    if job.note:
        warn(job.note)
    if not contexts.inside_trace():
        control = Control(deadline, workers=workers, cancel=cancel, checkpoint=checkpoint)
        with watching.watched(control, progress) as control:
            return job.run(key, control)
    return job.decoded(searching.in_trace(job.task, job.layout, key, job.runs, workers))

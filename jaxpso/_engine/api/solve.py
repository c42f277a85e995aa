"""The one-call search of a problem, with checked answers."""

import dataclasses
import functools
import math
import threading
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any, get_args

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpso._engine.algorithms.bpso import BPSO, Constraints, checked_swarm
from jaxpso._engine.algorithms.hybrid.state import Hybrid
from jaxpso._engine.api import searching
from jaxpso._engine.api.plan import (
    UNCHOSEN,
    Method,
    Plan,
    PlannedProblem,
    default_plan,
    refuse_ignored_overrides,
)
from jaxpso._engine.api.rescoring import rescored
from jaxpso._engine.core import validate
from jaxpso._engine.loop.loop import Layout, Task
from jaxpso._engine.loop.result import Result
from jaxpso._engine.problem import hooks
from jaxpso._engine.problem.base import Problem
from jaxpso._engine.run import transformed, watching
from jaxpso._engine.run.checkpoint import FilePath, holds_classic
from jaxpso._engine.run.executor import Control
from jaxpso._engine.xla import contexts, devices
from jaxpso._errors import InputError, as_option

_OPEN_ENDED_BYTES = 2**26  # of results, when runs are started until the time is up
_OPEN_ENDED_WIDTH = 256  # an accelerator's runs at once then; few enough to take many steps
# An accelerator launches each operation of a scalar loop, in about 5 us, for all runs at once. A
# core needs about 2 ns for one run's. These are typical figures, not measured with jaxpso.
_LANES_FOR_A_CORE = 2500


def plan_for(
    problem: Any, method: Method, constraints: Constraints | None, iterations: int | None
) -> Plan:
    if not (hasattr(problem, "evaluate") and hasattr(problem, "shape")):
        hint = "; for a plain function use jaxpso.minimize" if callable(problem) else ""
        raise InputError(f"solve needs a problem with `shape` and `evaluate`{hint}")
    if not isinstance(problem, Problem) and jax.tree_util.all_leaves([problem]):
        raise InputError(
            f"{type(problem).__name__} must be a pytree: derive it from jaxpso.Problem"
        )
    validate.choice("method", method, get_args(Method))
    if constraints is not None:
        validate.choice("constraints", constraints, get_args(Constraints))
    if iterations is not None:
        validate.whole("iterations", iterations, 0)
    if not isinstance(problem, PlannedProblem):
        return default_plan(problem, method, constraints)
    plan = problem.plan(method, constraints, iterations)
    refuse_ignored_overrides(problem, plan)
    return plan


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


@dataclasses.dataclass(frozen=True)
class Job:
    """A problem with every setting decided, ready to run any range of its runs."""

    problem: Any
    plan: Plan
    swarm: BPSO | Hybrid
    stop: searching.Stop
    runs: int
    open_ended: bool
    task: Task
    layout: Layout
    note: str | None  # for the user, on where it runs

    def run(self, key: Array | int, control: Control, runs: range | None = None) -> Result:
        deadline, now = control.deadline, time.monotonic()
        until = now + self.plan.search_share * (deadline - now)
        control = dataclasses.replace(control, deadline=until, open_ended=self.open_ended)
        runs = range(self.runs) if runs is None else runs
        result = searching.on_host(self.task, self.layout, key, runs, control)
        with devices.aiming_at(self.layout.devices), contexts.without_debug_checks():
            result = self.decoded(result)
            if (choose := self.plan.choose) is not None:
                cancel = control.cancel or threading.Event()
                result = choose(result, deadline, cancel, control.every_run)
            return rescored(self.problem, result)

    def decoded(self, result: Result) -> Result:
        if (decode := self.plan.decode) is None:
            return result
        archive = result.archive
        if archive is not None:
            flat = decode(archive.reshape(-1, *archive.shape[2:])).astype(np.int8)
            archive = flat.reshape(*archive.shape[:2], *flat.shape[1:])
        position = decode(result.position).astype(np.int8)
        return dataclasses.replace(result, position=position, archive=archive)


def _suits_the_hybrid(plan: Plan) -> bool:
    """A search with its own local search, or with hooks that read a `State`, keeps its swarm."""
    own = hooks.has(plan.search, "improve") or hooks.is_swarm_wide(plan.search)
    return plan.swarm is UNCHOSEN and not own and not plan.keep


def make_job(
    problem: Any,
    *,
    method: Method = "hybrid",
    constraints: Constraints | None = None,
    swarm: BPSO | None = None,
    changes: Mapping[str, Any] | None = None,
    runs: int | None = None,
    iterations: int | None = None,
    target: Any = None,
    patience: int | None = None,
    timed: bool = False,
    start: Any = None,
    history: bool | int = False,
    checkpoint: FilePath | None = None,
    device: Any = None,
) -> Job:
    """Fill in what the caller left open from the problem's plan. `changes` are to BPSO fields."""
    if swarm is not None:
        swarm = checked_swarm(swarm)
        if constraints is not None:
            swarm = dataclasses.replace(swarm, constraints=constraints)
        elif swarm.constraints != "rank":
            constraints = swarm.constraints
    where = devices.chosen(device)
    with devices.aiming_at(where), contexts.without_debug_checks():
        plan = plan_for(problem, method, constraints, iterations)
    changes = changes or {}
    general = swarm is None and set(changes) <= {"particles"} and _suits_the_hybrid(plan)
    swarm = dataclasses.replace(swarm or plan.swarm, **changes)
    algorithm: BPSO | Hybrid = swarm
    if general and not holds_classic(checkpoint):
        algorithm = Hybrid(swarm.particles if changes else 0)

    open_ended = timed and runs is None and iterations is None
    if open_ended:
        # The papers' runs keep their length; a hybrid run goes on for as long as it improves.
        if method == "classic":
            iterations = plan.iterations
        elif patience is None and not isinstance(algorithm, Hybrid):  # which never stalls
            patience = plan.timed_patience
        row = max(math.prod(validate.bit_shape(problem.shape)), math.prod(plan.search.shape))
        runs = max(64, _OPEN_ENDED_BYTES // (row * (1 + plan.keep) + (6400 if history else 256)))
    elif iterations is None and not timed:
        iterations = plan.iterations
        patience = plan.patience if patience is None else patience
    runs = plan.runs if runs is None else runs

    if start is not None and plan.encode is not None:
        shape = validate.bit_shape(problem.shape)
        start = plan.encode(np.asarray(validate.starting_positions(start, shape, swarm.particles)))
    stop = searching.Stop(iterations, target, patience)
    prepare = functools.partial(
        searching.prepare,
        *(plan.search, plan.search.shape, algorithm, stop),
        runs=runs,
        start=start,
        history=history,
        keep=plan.keep,
        resumable=checkpoint is not None,
        width=_OPEN_ENDED_WIDTH if open_ended else None,
    )
    (task, layout), note = prepare(devices=where), None
    if device is None and plan.scalar_loops and where.platform != "cpu":
        cpu = devices.chosen("cpu")
        if layout.tile * len(where.members) < _LANES_FOR_A_CORE * cpu.workers:
            task, layout = prepare(devices=cpu)
            note = (
                f"this search is made of scalar loops, which a {where.platform.upper()} runs "
                f"slowly, so it stays on the CPU; {as_option('device', where.platform)} moves it"
            )
    return Job(
        problem,
        plan,
        task.swarm if algorithm is not swarm else swarm,
        stop,
        int(runs),
        open_ended,
        task,
        layout,
        note,
    )


def solve(
    problem: Problem,
    key: Array | int,
    *,
    method: Method = "hybrid",
    runs: int | None = None,
    iterations: int | None = None,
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
        method: "hybrid" uses all of the problem's hooks; without an `improve` or a `swarm` it
            is the hybrid of `minimize`. "classic" is the plain swarm; for a built-in problem, its
            paper's algorithm.
        particles, constraints: change just these in the swarm.
        time_limit: seconds, compilation included. Without `runs` and `iterations`, runs are made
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
    searching.refuse_in_trace("checkpoint", checkpoint)
    job = make_job(
        problem,
        method=method,
        constraints=constraints,
        swarm=swarm,
        changes=None if particles is None else {"particles": particles},
        runs=runs,
        iterations=iterations,
        target=target,
        patience=patience,
        timed=time_limit is not None,
        start=start,
        history=history,
        checkpoint=checkpoint,
        device=device,
    )
    if job.note:
        warnings.warn(job.note, stacklevel=2)
    if not searching.inside_trace():
        control = Control(deadline, workers=workers, cancel=cancel, checkpoint=checkpoint)
        with watching.watched(control, progress) as control:
            return job.run(key, control)
    return job.decoded(transformed.run(job.task, job.layout, key, job.runs, workers))

"""Builds a `Job`: a problem with every setting decided, by the user or by the problem's plan."""

import dataclasses
import functools
import math
import threading
import time
from collections.abc import Mapping
from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._engine.algorithms.bpso import BPSO, checked_swarm
from jaxpso._engine.algorithms.hybrid.algorithm import Hybrid
from jaxpso._engine.algorithms.interface import Algorithm
from jaxpso._engine.api import methods, searching
from jaxpso._engine.api.methods import Method
from jaxpso._engine.api.plan import (
    UNCHOSEN,
    Plan,
    PlannedProblem,
    default_plan,
    refuse_ignored_overrides,
)
from jaxpso._engine.api.rescoring import rescored
from jaxpso._engine.core import validate
from jaxpso._engine.loop.result import Result
from jaxpso._engine.loop.task import Layout, Task
from jaxpso._engine.problem import hooks
from jaxpso._engine.problem.base import Problem
from jaxpso._engine.problem.search import Constraints, WithHooks
from jaxpso._engine.run.checkpoint import FilePath, begun_in_first_format, holds_classic
from jaxpso._engine.run.executor import Control
from jaxpso._engine.xla import contexts, devices
from jaxpso._errors import InputError, as_option
from jaxpso._registry import is_built_in

_OPEN_ENDED_BYTES = 2**26  # the limit on results, when runs are started until the time is up
_OPEN_ENDED_WIDTH = 256  # such runs at once on an accelerator; few enough to take many steps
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


@dataclasses.dataclass(frozen=True)
class Job:
    """A problem with every setting decided, ready to run any range of its runs."""

    problem: Any
    plan: Plan
    method: str  # the name of what runs
    settings: dict[str, Any]  # the algorithm's, as plain values
    stop: searching.Stop
    runs: int
    open_ended: bool
    task: Task
    layout: Layout
    note: str | None  # tells the user if the method or the device differs from the request

    def run(self, key: Array | int, control: Control, runs: range | None = None) -> Result:
        deadline, now = control.deadline, time.monotonic()
        until = now + self.plan.search_share * (deadline - now)
        control = dataclasses.replace(control, deadline=until, open_ended=self.open_ended)
        runs = range(self.runs) if runs is None else runs
        result = searching.on_threads(self.task, self.layout, key, runs, control)
        with devices.compiling_for(self.layout.devices), contexts.without_debug_checks():
            result = self.decoded(result)
            if (choose := self.plan.choose) is not None:
                cancel = control.cancel or threading.Event()
                result = choose(result, deadline, cancel, control.every_run)
            return dataclasses.replace(rescored(self.problem, result), method=self.method)

    def decoded(self, result: Result) -> Result:
        result = dataclasses.replace(result, method=self.method)
        if self.layout.shape != (shape := validate.bit_shape(self.plan.search.shape)):
            result = _without_padding(result, shape[0])
        if (decode := self.plan.decode) is None:
            return result
        archive = result.archive
        if archive is not None:
            flat = decode(archive.reshape(-1, *archive.shape[2:])).astype(np.int8)
            archive = flat.reshape(*archive.shape[:2], *flat.shape[1:])
        position = decode(result.position).astype(np.int8)
        return dataclasses.replace(result, position=position, archive=archive)


def _without_padding(result: Result, bits: int) -> Result:
    history, archive, padded = result.history, result.archive, result.position.shape[-1]
    return dataclasses.replace(
        result,
        position=result.position[..., :bits],
        archive=None if archive is None else archive[..., :bits],
        history=history and history._replace(diversity=history.diversity * (padded / bits)),
    )


def _suits_the_hybrid(plan: Plan) -> bool:
    """A search with its own local search, or with hooks that read a `State`, keeps its swarm."""
    own = hooks.has(plan.search, "improve") or hooks.is_swarm_wide(plan.search)
    return plan.swarm is UNCHOSEN and not own and not plan.keep


def _for_own_algorithm(
    algorithm: Algorithm, plan: Plan, problem: Any, constraints: Any, changes: Mapping[str, Any]
) -> Plan:
    """Adjust the plan for an algorithm other than the two methods, and refuse swarm settings."""
    penalty = {} if constraints in (None, "rank", "repair") else {"constraints": constraints}
    if not isinstance(algorithm, BPSO) and (settings := [*changes, *penalty]):
        name = type(algorithm).__name__
        raise InputError(f"{as_option(settings[0])} is a setting of the swarm, and not of {name}")
    plain = isinstance(plan.search, WithHooks) and plan.search.problem is problem
    if plain and constraints is None:
        return dataclasses.replace(plan, search=WithHooks(problem, ("repair",)))
    return plan


def _choose(
    problem: Any,
    method: str | Algorithm | None,
    constraints: Constraints | None,
    swarm: BPSO | None,
    changes: Mapping[str, Any],
    iterations: int | None,
    checkpoint: FilePath | None,
) -> tuple[Plan, Algorithm, str, str | None]:
    """Return the plan, the algorithm, its name, and a note if that is not what was asked for."""
    given = methods.given_algorithm(method, swarm)
    if isinstance(method, str) and given is not None and "particles" in vars(given):
        changes = dict(changes)
        given = type(given)(changes.pop("particles", given._batch_size()))  # type: ignore[call-arg]
    if isinstance(given, BPSO) or swarm is not None:
        swarm = given if isinstance(given, BPSO) else checked_swarm(swarm)
        if constraints is None and swarm.constraints != "rank":
            constraints = swarm.constraints
    planned: Method = "classic" if given is not None or method == "classic" else "hybrid"
    plan = plan_for(problem, planned, constraints, iterations)
    if given is not None:
        plan = _for_own_algorithm(given, plan, problem, constraints, changes)
        if swarm is None:
            return plan, given, given._result_name(), None
    unset = swarm is None and set(changes) <= {"particles"} and plan.swarm is UNCHOSEN
    particles = None if swarm is None else swarm.particles
    if swarm is not None and constraints not in (None, swarm.constraints):
        changes = {**changes, "constraints": constraints}
    swarm = plan.swarm if swarm is None else swarm
    swarm = dataclasses.replace(swarm, **changes) if changes else swarm
    if planned == "classic":
        return plan, swarm, swarm._result_name(), None

    general = plan if plan.search is not problem else plan_for(problem, planned, None, iterations)
    if _suits_the_hybrid(general) and (unset or method) and not holds_classic(checkpoint):
        unused = methods.has_classic_settings(swarm)
        note = "the hybrid takes only the number of particles from the swarm's settings" * unused
        return general, Hybrid(changes.get("particles", particles or 0)), "hybrid", note or None
    if hooks.has(plan.search, "improve") or is_built_in(type(problem)):
        return plan, swarm, "hybrid" if type(swarm) is BPSO else swarm._result_name(), None
    note = "this search is the classic swarm's, with the problem's hooks, and its result says so"
    return plan, swarm, swarm._result_name(), note if method else None


def make_job(
    problem: Any,
    *,
    method: str | Algorithm | None = None,
    constraints: Constraints | None = None,
    swarm: BPSO | None = None,
    changes: Mapping[str, Any] | None = None,
    runs: int | None = None,
    iterations: int | None = None,
    evaluations: int | None = None,
    target: Any = None,
    patience: int | None = None,
    timed: bool = False,
    start: Any = None,
    history: bool | int = False,
    checkpoint: FilePath | None = None,
    device: Any = None,
    as_before: bool = False,
) -> Job:
    """Fill in what the caller left open from the problem's plan. `changes` are to BPSO fields.

    `as_before` selects the search of releases before 0.3.0, to resume work that they saved.
    """
    where = devices.chosen(device)
    with devices.compiling_for(where), contexts.without_debug_checks():
        plan, algorithm, name, note = _choose(
            problem, method, constraints, swarm, changes or {}, iterations, checkpoint
        )

    as_before = as_before or begun_in_first_format(checkpoint)
    noisy, black_box = getattr(plan.search, "noisy", False), getattr(problem, "_black_box", False)
    if start is not None and (noisy or plan.encode is not None):
        start = validate.starting_positions(start, validate.bit_shape(problem.shape))
    algorithm = methods.variant(
        algorithm,
        getattr(problem, "_blocks", None),
        starts=start if noisy else None,
        noisy=noisy and not as_before,
        black_box=black_box,
        counted=evaluations is not None,
    )
    name = algorithm._result_name() if black_box else name
    if as_before and isinstance(algorithm, BPSO):
        algorithm = algorithm._with(_exponential_sigmoid=True)

    unlimited = iterations is None and evaluations is None
    open_ended = timed and runs is None and unlimited
    if open_ended:
        # Classic runs keep their length. A hybrid run continues for as long as it improves.
        if method == "classic":
            iterations = plan.iterations
        elif patience is None and not algorithm._improves_for_ever:
            patience = plan.timed_patience
        row = max(math.prod(validate.bit_shape(problem.shape)), math.prod(plan.search.shape))
        runs = max(64, _OPEN_ENDED_BYTES // (row * (1 + plan.keep) + (6400 if history else 256)))
    elif unlimited and not timed:
        iterations = plan.iterations
        patience = plan.patience if patience is None else patience
    runs = plan.runs if runs is None else runs

    if start is not None and plan.encode is not None:
        start = plan.encode(np.asarray(start))
    search = plan.search
    if plan.preferred is not None and not as_before:
        search, start = plan.preferred, validate.starting_positions(start, search.shape)
        if start is not None and search.shape != plan.search.shape:
            start = jnp.pad(start, ((0, 0), (0, search.shape[0] - start.shape[1])))
    stop = searching.Stop(iterations, target, patience, evaluations)
    prepare = functools.partial(
        searching.prepare,
        *(search, search.shape, algorithm, stop),
        runs=runs,
        start=start,
        history=history,
        keep=plan.keep,
        resumable=checkpoint is not None,
        width=_OPEN_ENDED_WIDTH if open_ended else None,
    )
    task, layout = prepare(devices=where)
    if device is None and plan.scalar_loops and where.platform != "cpu":
        cpu = devices.chosen("cpu")
        if layout.tile * len(where.members) < _LANES_FOR_A_CORE * cpu.workers:
            task, layout = prepare(devices=cpu)
            moved = (
                f"this search is made of scalar loops, which a {where.platform.upper()} runs "
                f"slowly, so it stays on the CPU; {as_option('device', where.platform)} moves it"
            )
            note = f"{note}; {moved}" if note else moved
    settings = algorithm._described() | {"particles": layout.particles}
    return Job(problem, plan, name, settings, stop, int(runs), open_ended, task, layout, note)

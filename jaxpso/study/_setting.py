"""One setting of a sweep: its options, turned into a job for the engine and a record."""

import dataclasses
import functools
import numbers
import uuid
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import optax

from jaxpso._engine.algorithms.bpso import BPSO, COEFFICIENTS, SCHEDULED
from jaxpso._engine.algorithms.interface import Algorithm
from jaxpso._engine.api.job import Job, make_job, plan_for
from jaxpso._engine.api.methods import given_algorithm
from jaxpso._engine.api.plan import UNCHOSEN
from jaxpso._engine.core import validate
from jaxpso._engine.core.digest import digest
from jaxpso._engine.problem import hooks
from jaxpso._engine.run.identity import program_digest
from jaxpso._errors import InputError
from jaxpso._registry import built_in_of, is_built_in
from jaxpso.study._options import LIMITS, SWARM

HISTORY_RUNS = 100
MOST_RUNS = 2**15  # in a chunk
_PARTS = ("transfer", "topology")  # settings of the swarm that may be the user's functions
_HISTORY_POINTS = 128
# Keys of a setting's record, which no attribute of an algorithm may replace.
_RESERVED = ("swept", "case", "method", "runs", "seed", "code", *LIMITS)


def _pulls(options: Mapping[str, Any], problem: Any) -> dict[str, Any]:
    """Return the swarm's coefficients that `phi` or `phi_over_v_max` sets.

    In Pedrasa et al., Eq. (4), phi is the value of both pulls. Otherwise it gives Clerc's
    constriction, as in Babu and Bhattacharyya, Eq. (10), which also sets the inertia.
    """
    if "phi_over_v_max" in options:
        name = "phi_over_v_max"
        if "v_max" not in options or "phi" in options:
            raise InputError("phi_over_v_max needs v_max, and takes the place of phi")
        validate.number(name, options[name], 0)
        validate.number("v_max", options["v_max"], 0, strict=True)
        pulls = dict.fromkeys(("cognitive", "social"), options[name] * options["v_max"])
    elif "phi" not in options:
        return {}
    elif (entry := built_in_of(type(problem))) and entry.phi_is_pull:
        name, pulls = "phi", dict.fromkeys(("cognitive", "social"), options["phi"])
        validate.number(name, options[name], 0)
    else:
        name, swarm = "phi", BPSO.constricted(options["phi"])
        pulls = {field: getattr(swarm, field) for field in COEFFICIENTS}
    if clash := [field for field in pulls if field in options]:
        raise InputError(f"{name} sets {clash[0]} itself; give only one of them")
    return pulls


def _schedule(name: str, ends: Mapping[str, Any], iterations: int | None) -> Any:
    if set(ends) != {"from", "to"}:
        raise InputError(f"{name} must be a number, or a line such as {{from = 0.9, to = 0.4}}")
    if iterations is None:
        raise InputError(f"a changing {name} needs iterations to change over")
    for end in ends.values():
        validate.number(name, end, 0)
    return _line(float(ends["from"]), float(ends["to"]), iterations)


_line = functools.lru_cache(maxsize=64)(optax.linear_schedule)


def without_history(job: Job) -> Job:
    return dataclasses.replace(job, task=job.task._replace(marks=None))


class Setting:
    """A problem and how to search it. It is sent to the workers, so it holds nothing compiled.

    Two arguments serve folders from older releases. `classic_swarm` keeps the classic swarm where
    the hybrid of `minimize` would run. `as_before` is passed to `make_job`.

    Attributes:
        general: whether the hybrid of `minimize` searches it.
        history: how many of the first runs record their convergence.
        seconds: each run's share of the time limit, in seconds of one core.
        record: every option, with the defaults filled in, as plain values.
        token, problem_token: cache keys that all copies of this object, or of its problem, share.
    """

    def __init__(
        self,
        problem: Any,
        problem_token: str,
        options: Mapping[str, Any],
        classic_swarm: bool,
        as_before: bool,
    ) -> None:
        options = {name: value for name, value in options.items() if value is not None}
        self.problem, self.problem_token, self.token = problem, problem_token, uuid.uuid4().hex
        self.x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
        method, iterations = options.get("method"), options.get("iterations")
        changes = {name: options[name] for name in SWARM if name in options}
        constraints = changes.pop("constraints", None)
        planned: Any = "classic" if given_algorithm(method) is not None else method or "hybrid"
        plan = plan_for(problem, planned, constraints, iterations)
        evaluations = options.get("evaluations")

        self.runs = validate.whole("runs", options.get("runs", plan.runs), 1)
        self.seed = options.get("seed", 0)
        if isinstance(self.seed, bool) or not isinstance(self.seed, numbers.Integral):
            raise InputError(f"seed must be a whole number, not {self.seed!r}")
        validate.typed_key(self.seed)
        self.history = min(self.runs, int(options.get("history", HISTORY_RUNS)))
        self.seconds = None
        if (limit := options.get("time_limit")) is not None:
            validate.number("time_limit", limit, 0, strict=True)
            self.seconds = limit / self.runs
        unlimited = iterations is None and evaluations is None
        endless = limit is not None and unlimited and method != "classic"
        for name in SCHEDULED:
            if isinstance(changes.get(name), Mapping):
                moves = plan.iterations if iterations is None else iterations
                if iterations is None and evaluations is not None:
                    particles = changes.get("particles", plan.swarm.particles)
                    particles = validate.whole("particles", particles, 1)
                    moves = max(validate.whole("evaluations", evaluations, 1) // particles - 1, 1)
                changes[name] = _schedule(name, changes[name], None if endless else moves)
        self._arguments = {
            "method": None if classic_swarm and method == "hybrid" else method,
            "constraints": constraints,
            "swarm": UNCHOSEN if classic_swarm and plan.swarm is UNCHOSEN else None,
            "changes": changes | _pulls(options, problem),
            "iterations": iterations,
            "evaluations": evaluations,
            "target": options.get("target"),
            "patience": options.get("patience"),
            "timed": endless,
            "device": options.get("device"),
            "as_before": as_before,
        }

        job = self.job()
        self.tile, self.note = job.layout.tile, job.note
        self.general = job.task.algorithm._improves_for_ever
        self.platform, self.workers = job.layout.devices.platform, job.layout.devices.workers
        # Recording a history slows the classic swarm, so later runs get a second program that
        # records none. With a local search, recording costs less than that second compilation.
        self.one_program = self.history > 0 and hooks.has(job.plan.search, "improve")
        self.record = {
            "method": job.method,
            "runs": self.runs,
            **{name: getattr(job.stop, name) for name in ("iterations", "target", "patience")},
            "seed": self.seed,
            "time_limit": limit,
            **({} if evaluations is None else {"evaluations": job.stop.evaluations}),
            **{name: value for name, value in job.settings.items() if name not in _RESERVED},
            "history": self.history,
            "x64": self.x64,
        }
        schedules = [getattr(job.task.algorithm, name, None) for name in SCHEDULED]
        if isinstance(job.task.algorithm, BPSO) and any(map(callable, schedules)):
            self.record["schedules"] = digest(jax.tree.leaves(schedules))
        given = isinstance(method, Algorithm) or any(callable(options.get(n)) for n in _PARTS)
        if given or not is_built_in(type(problem)):  # the version identifies built-in code
            data = (job.task.problem, job.task.algorithm) if given else job.task.problem
            self.record["code"] = digest(
                [program_digest(job.task, job.layout), jax.tree.leaves(data)]
            )

    def job(self, problem: Any = None) -> Job:
        """Make the job, with a history, for this setting's problem or for another."""
        problem = self.problem if problem is None else problem
        runs = min(self.runs, MOST_RUNS)  # on an accelerator, this sets the size of a tile
        job = make_job(problem, runs=runs, history=_HISTORY_POINTS, **self._arguments)
        # Short runs repeat their last mark, so that one program serves every length.
        marks = np.pad(job.task.marks, (0, max(0, _HISTORY_POINTS - len(job.task.marks))), "edge")
        return dataclasses.replace(job, task=job.task._replace(marks=marks))

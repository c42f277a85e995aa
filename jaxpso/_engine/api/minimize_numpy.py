"""The one-call search of an objective that JAX cannot trace, and that may be costly."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpso._engine.algorithms.bpso import BPSO
from jaxpso._engine.algorithms.hybrid.state import Hybrid
from jaxpso._engine.api import searching
from jaxpso._engine.api.minimize import ITERATIONS, _algorithm
from jaxpso._engine.api.plan import Method
from jaxpso._engine.core import score, validate
from jaxpso._engine.loop.result import Result, Status
from jaxpso._engine.problem.search import Objective
from jaxpso._engine.run import watching
from jaxpso._engine.run.checkpoint import Checkpoint, FilePath, _file
from jaxpso._engine.run.executor import Control
from jaxpso._engine.run.host import HYBRID_PARTICLES, Steps
from jaxpso._engine.run.identity import digest
from jaxpso._engine.run.python_objective import Evaluator, processes
from jaxpso._engine.xla import captured, contexts, devices
from jaxpso._errors import InputError

_NO_PROBLEM = Objective(jnp.sum)  # the steps need not know the objective
_IDLE = 200  # iterations without a new position or a better best: there is nothing left to try


def _known_by(objective: Objective) -> str:
    """A digest of the code, `args` and captured arrays. Lists are left out, since they are logs."""
    found = dict(captured.reachable((objective.function, objective.repair)))
    lists = {path for path, value in found.items() if isinstance(value, (list, set))}
    parts = [
        value if isinstance(value, np.ndarray) else value.__code__.co_code
        for path, value in found.items()
        if (isinstance(value, np.ndarray) or hasattr(value, "__code__"))
        and not any(path[:length] in lists for length in range(len(path)))
    ]
    return digest([parts, objective.args])


@dataclasses.dataclass
class _Runs:
    """Makes the runs one after another, each with an equal share of what is left."""

    steps: Steps
    evaluate: Evaluator
    control: Control
    saved: Checkpoint | None
    runs: int
    iterations: int | None
    evaluations: int | None
    began: float = dataclasses.field(default_factory=time.monotonic)
    best: float = math.inf

    def _show(self, done: float) -> None:
        if self.control.progress is not None:
            timed = (time.monotonic() - self.began) / max(self.control.deadline - self.began, 1e-9)
            counted = self.evaluate.cache.count / (self.evaluations or math.inf)
            self.control.progress(min(1.0, max(done, timed, counted)), self.best)

    def _one(self, key: Array, run: int) -> Result:
        evaluate, saved, now = self.evaluate, self.saved, time.monotonic()
        evaluate.deadline = now + (self.control.deadline - now) / (self.runs - run)
        if self.evaluations is not None:
            evaluate.limit = self.evaluations * (run + 1) // self.runs
        carry, status, idle = self.steps.begin(key, run), None, 0
        if saved is not None and run in saved:
            carry = saved.carry(run, carry)
        while carry.running and status is None:
            count, carry = evaluate.cache.count, self.steps.iterate(carry)
            if saved is not None and not evaluate.cut_short:
                saved.keep(run, carry)
            state = carry.state
            best, taken, improved_at = (
                np.asarray(a)[0] for a in (state.best_score, state.iteration, state.improved_at)
            )
            if best[score.VIOLATION] == 0:
                self.best = min(self.best, float(best[score.COST]))
            self._show((run + int(taken) / ((self.iterations or math.inf) + 1)) / self.runs)
            idle = 0 if evaluate.cache.count > count or improved_at == taken - 1 else idle + 1
            if evaluate.cancelled:
                status = Status.INTERRUPTED
            elif time.monotonic() >= evaluate.deadline and (carry.running or evaluate.cut_short):
                status = Status.TIME
            elif evaluate.cut_short:
                status = Status.ITERATIONS
            elif idle >= _IDLE and carry.running:
                status = Status.PATIENCE
        result = self.steps.report(carry)
        if status is not None and result.status[0] != Status.TARGET:
            result.status[0] = status
        return result

    def made(self, key: Array) -> Result:
        results = []
        for run in range(self.runs):
            results.append(self._one(key, run))
            if self.evaluate.cancelled:
                break
        else:
            self._show(1.0)
        if self.evaluate.cancelled and not self.evaluate.cache.count:
            raise KeyboardInterrupt  # there is no best so far
        return jax.tree.map(lambda *rows: np.concatenate(rows), *results)


def minimize_numpy(
    objective: Callable[..., Any],
    shape: int | tuple[int, ...],
    key: Array | int,
    *,
    method: Method | None = None,
    vectorized: bool = False,
    runs: int = 1,
    iterations: int | None = None,
    evaluations: int | None = None,
    swarm: BPSO | None = None,
    args: tuple[Any, ...] = (),
    repair: Callable[[Array, Array], Array] | None = None,
    start: ArrayLike | None = None,
    target: float | None = None,
    patience: int | None = None,
    time_limit: float | None = None,
    history: bool | int = False,
    cache: bool | None = None,
    n_jobs: int | None = None,
    checkpoint: FilePath | None = None,
    progress: Callable[[float, float], None] | bool | None = None,
) -> Result:
    """Minimise any Python function of bits, evaluating no position twice. Ranks in float64.

    Args:
        objective: takes a NumPy array of integer zeros and ones, then `args`, and returns the cost
            or (cost, violation). A second value is never a second objective.
        shape: of a position.
        key: a JAX key or an integer seed.
        method: as for `minimize`. Here the hybrid has no gradient, and 4 particles by default.
        vectorized: the objective takes (count, *shape): with the cache, a step's new positions;
            without, the whole swarm, which by default is then the classic one, as in pyswarms.
        runs: independent swarms, made one after another.
        iterations: of about 20 positions each by default; 200, or no limit if there is one on
            `evaluations` or time. A run also ends, with the status PATIENCE, once 200 in a row
            have brought nothing new.
        evaluations: the most positions to evaluate, shared among the runs. Reaching it gives the
            status ITERATIONS.
        args: passed on as they are.
        repair: `repair(key, x)`, in JAX or in NumPy, is applied to each position first.
        cache: False evaluates a position each time that it comes up, as a noisy objective needs.
            By default True, but for a vectorized objective without `evaluations` or `n_jobs`.
        n_jobs: processes that share a step's positions, or -1 for one a core; as in joblib.
        checkpoint: as for `minimize`. The values go in a second file, its name plus ".evaluated".
        swarm, start, target, patience, time_limit, history, progress: as for `minimize`.

    Returns:
        The best position that each run evaluated, in NumPy arrays. Ctrl-C returns the runs so far,
        or with a `checkpoint` saves them and is raised.

    Examples:
        >>> float(minimize_numpy(lambda x: abs(x.sum() - 3), 10, key=0, evaluations=100).cost[0])
        0.0
    """
    if searching.inside_trace():
        raise InputError("minimize_numpy calls Python, so it cannot run under jit; use minimize")
    control = Control(searching.deadline_after(time_limit), checkpoint=checkpoint)
    if iterations is None and time_limit is None and evaluations is None:
        iterations = ITERATIONS
    if cache is None:
        cache = not vectorized or evaluations is not None or n_jobs is not None
    if vectorized and not cache:
        method = method or "classic"
    given, settings = (
        Objective(objective, args, repair=repair),
        _algorithm(method, swarm, checkpoint),
    )
    if isinstance(settings, Hybrid):
        room = settings.particles or BPSO.particles
        starts = validate.starting_positions(start, validate.bit_shape(shape), room)
        few = max(HYBRID_PARTICLES, 0 if starts is None else len(starts))
        settings = Hybrid(settings.particles or few)
    elif settings.constraints == "repair" and repair is None:
        raise InputError("constraints='repair' needs a repair(key, x) hook, and there is none")
    if target is not None:
        validate.number("target", target, finite=False)
    task, layout = searching.prepare(
        _NO_PROBLEM,
        shape,
        settings,
        searching.Stop(iterations, None, patience),
        runs=runs,
        start=start,
        history=history,
        resumable=checkpoint is not None,
        devices=devices.chosen("cpu"),
    )
    if evaluations is not None:
        evaluations = validate.whole("evaluations", evaluations, runs)
    task = task._replace(
        problem=_NO_PROBLEM, target=np.float64(np.nan if target is None else target)
    )

    with (
        contexts.without_debug_checks(),
        processes(n_jobs) as pool,
        watching.watched(control, progress) as control,
        contextlib.ExitStack() as stack,
    ):
        layout, key, saved = layout.alone(), validate.typed_key(key), None
        cancel = control.cancel if checkpoint is None else None
        evaluate = Evaluator(
            objective, args, vectorized=vectorized, cached=cache, pool=pool, cancel=cancel
        )
        if checkpoint is not None:
            file = _file(checkpoint)
            resumed = file.exists()
            saved = Checkpoint(checkpoint, task, layout, key, range(runs), code=_known_by(given))
            stack.callback(saved.save)
            evaluate.cache.keep_beside(file, resumed=resumed)
            stack.callback(evaluate.cache.save)
        steps = Steps(task, layout, repair, evaluate)
        result = _Runs(steps, evaluate, control, saved, runs, iterations, evaluations).made(key)
    return searching.with_marks(result, task)

"""`pareto`: the search for the best trade-offs among several costs."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxpso._engine.api import searching
from jaxpso._engine.core import validate
from jaxpso._engine.fronts import objectives
from jaxpso._engine.fronts.front import Front
from jaxpso._engine.fronts.search import FrontSearch
from jaxpso._engine.problem import hooks
from jaxpso._engine.problem.coding import Coded, Position, Spaces, is_space
from jaxpso._engine.problem.repairs import CountRepair
from jaxpso._engine.problem.search import Objective
from jaxpso._engine.problem.spaces import Bits
from jaxpso._engine.run import host, watching
from jaxpso._engine.run.executor import Control
from jaxpso._engine.run.python_objective import PythonObjective, processes
from jaxpso._engine.xla import contexts
from jaxpso._errors import InputError, warn

_JAX_EVALUATIONS, _PYTHON_EVALUATIONS = 200_000, 4_000  # if nothing else would end the search
_FEWEST_EVALUATIONS = 16


def _coded(shape: Any, repair: Any) -> tuple[Coded, Any]:
    """Return the space and the repair. A count repair becomes a count in the space."""
    if is_space(shape):
        return Coded(shape), repair
    if isinstance(repair, CountRepair):
        count: Any = {"exactly" if repair.exact else "at_most": repair.ones}
        return Coded(Bits(validate.bit_shape(shape), **count)), None
    return Coded(Bits(validate.bit_shape(shape))), repair


def _traced(coded: Coded, objective: Any, args: tuple[Any, ...], jit: bool | None) -> Any:
    """The objective in JAX; None if it cannot be traced and that is allowed."""
    try:
        traced = objectives.InJax(coded.objective(objective), args, coded.coding.bits)
    except InputError:
        raise
    except Exception as error:  # NumPy and other libraries refuse a traced value in many ways
        if jit is None:
            return None
        if isinstance(error, hooks.UNTRACEABLE):
            raise InputError("JAX cannot trace the objective; leave out jit=True") from error
        raise
    coded.coding.require_float32("jit=False")
    return traced


def pareto(
    objective: Callable[..., Any],
    shape: int | tuple[int, ...] | Spaces,
    key: Array | int,
    *,
    time_limit: float | None = None,
    evaluations: int | None = None,
    max_points: int = 50_000,
    args: tuple[Any, ...] = (),
    repair: Callable[[Array, Position], Position] | None = None,
    start: Position | None = None,
    jit: bool | None = None,
    vectorized: bool = False,
    n_jobs: int | None = None,
    progress: Callable[[float, float], None] | bool | None = None,
) -> Front:
    """Find the Pareto front of two to about five costs: the non-dominated feasible positions.

    Args:
        objective: takes a position, then `args`, and returns a vector of costs, or (that vector,
            violation). All costs are minimised. A position with a cost that is not finite is
            left out.
        shape: the shape of a position, or spaces as for `minimize`.
        key: a JAX key or an integer seed. Without a `time_limit`, it fixes the answer.
        time_limit: seconds for the whole call, compilation included.
        evaluations: the limit, where a gradient counts as one. With neither limit given, it is
            200,000 for an objective in JAX and 4,000 for any other.
        max_points: a front with more points is thinned evenly, and keeps the best of each cost.
        jit: True compiles the objective, and gives it float32 as `minimize` does. False calls it
            with NumPy integers, once for each position, as `minimize_numpy` does. By default it is
            called once to see whether JAX can trace it.
        vectorized, n_jobs: as for `minimize_numpy`. They imply `jit=False`.
        args, repair, start: as for `minimize`.
        progress: True for a bar, or a function of the share done and the least first cost so far.

    Returns:
        The front, in NumPy arrays. Ctrl-C returns the one found so far. If no feasible position was
        found, it is empty and there is a warning.

    Examples:
        >>> front = pareto(lambda x: (x.sum(), (3 - x.sum()) ** 2), 8, key=0, evaluations=500)
        >>> front.cost.tolist()
        [[0.0, 9.0], [1.0, 4.0], [2.0, 1.0], [3.0, 0.0]]
    """
    if contexts.inside_trace():
        raise InputError("a front has no fixed size, so pareto cannot run under jit, vmap or grad")
    control, key = Control(searching.deadline_after(time_limit)), validate.typed_key(key)
    Objective(objective, args, repair=repair)  # checks these three
    max_points = validate.whole("max_points", max_points, 1)
    if evaluations is not None:
        evaluations = validate.whole("evaluations", evaluations, _FEWEST_EVALUATIONS)
    jit = None if jit is None else validate.flag("jit", jit)
    if (vectorized := validate.flag("vectorized", vectorized)) or n_jobs is not None:
        if jit:
            raise InputError("vectorized and n_jobs are for NumPy objectives; leave out jit=True")
        jit = False
    coded, repair = _coded(shape, repair)
    bits, start = coded.coding.bits, coded.start(start)
    repaired = host.Repair(repair and coded.repair(repair), (bits,))

    with contextlib.ExitStack() as stack:
        stack.enter_context(contexts.for_search())
        control = stack.enter_context(watching.watched(control, progress))
        source = None if jit is False else _traced(coded, objective, args, jit)
        usual = _PYTHON_EVALUATIONS if source is None else _JAX_EVALUATIONS
        limit = evaluations or (usual if time_limit is None else math.inf)
        if source is None:
            evaluate = PythonObjective(
                coded.objective(objective),
                args,
                vectorized=vectorized,
                cached=True,
                noisy=False,
                pool=stack.enter_context(processes(n_jobs)),
                cancel=control.cancel,
                values=objectives.in_python,
            )
            # The attempt to trace has called the objective once.
            evaluate.allowance, evaluate.deadline = limit - (jit is None), control.deadline
            source = objectives.InPython(evaluate)
        else:
            source.allowance = limit
        if start is not None and len(start) > limit:
            raise InputError(f"evaluations is {limit}, but the start alone takes {len(start)}")
        archive = FrontSearch(source, coded.blocks, repaired, control, key).run(start, max_points)
    if not len(archive):
        warn(
            f"no feasible position was found, so the front is empty; the least violation was "
            f"{archive.least_violation:g}"
        )
    return Front(archive.cost, coded.coding.decoded(archive.x.astype(np.int8)), source.evaluations)

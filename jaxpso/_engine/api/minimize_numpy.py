"""`minimize_numpy`: the search of a function that JAX cannot trace, or that is costly."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxpso._engine.algorithms.bpso import BPSO
from jaxpso._engine.algorithms.hybrid.legacy import AnnealedChains
from jaxpso._engine.algorithms.interface import Algorithm
from jaxpso._engine.api import methods, searching
from jaxpso._engine.api.over_spaces import InBits
from jaxpso._engine.core import validate
from jaxpso._engine.loop.result import Result
from jaxpso._engine.problem.coding import Position, Spaces
from jaxpso._engine.problem.search import Objective
from jaxpso._engine.run import watching
from jaxpso._engine.run.checkpoint import FilePath, begun_in_first_format
from jaxpso._engine.run.executor import Control
from jaxpso._engine.run.host import OnHost
from jaxpso._engine.run.host_runs import HostRuns
from jaxpso._engine.run.python_objective import PythonObjective, processes
from jaxpso._engine.xla import contexts, devices
from jaxpso._errors import InputError


def minimize_numpy(
    objective: Callable[..., Any],
    shape: int | tuple[int, ...] | Spaces,
    key: Array | int,
    *,
    method: str | Algorithm | None = None,
    vectorized: bool = False,
    runs: int = 1,
    iterations: int | None = None,
    evaluations: int | None = None,
    swarm: BPSO | None = None,
    args: tuple[Any, ...] = (),
    noisy: bool = False,
    repair: Callable[[Array, Position], Position] | None = None,
    start: Position | None = None,
    target: float | None = None,
    patience: int | None = None,
    time_limit: float | None = None,
    history: bool | int = False,
    cache: bool | None = None,
    n_jobs: int | None = None,
    checkpoint: FilePath | None = None,
    progress: Callable[[float, float], None] | bool | None = None,
) -> Result:
    """Minimise any Python function of bits. No position is evaluated twice, and costs are float64.

    Args:
        objective: takes a NumPy array of integer zeros and ones, then `args`, and returns the cost
            or (cost, violation). The second value is never a second objective.
        shape: the shape of a position, or spaces as for `minimize`. Here all arrays are integers.
        key: a JAX key or an integer seed.
        method: as for `minimize`. Here "hybrid" is a local search that learns which bits matter. It
            tries 4 moves at a time, or a `swarm`'s number of particles. An `Algorithm` of your own
            needs `ask` and `tell`.
        vectorized: the objective takes (count, *shape). With the cache it gets a step's new
            positions. Without, it gets the whole swarm, and the default method is "classic".
        runs: the number of independent searches, made one after another.
        iterations: by default 200, unless evaluations or time are limited. An iteration has about
            20 positions. A run also ends, with the status PATIENCE, after 200 iterations in a row
            without a new position or a new best.
        evaluations: the limit for all runs together. Reaching it gives the status ITERATIONS.
        args: further arguments, which the objective gets unchanged.
        noisy: as for `minimize`, but the default method is PBIL alone, and there is no cache. The
            objective gets a `key=` only if it has a parameter of that name. The key works with both
            `jax.random` and `np.random.default_rng`.
        repair: `repair(key, x)`, in JAX or in NumPy, is applied to each position first.
        cache: False evaluates a position each time that it comes up. The default is True, except
            for a vectorized objective without `evaluations` or `n_jobs`.
        n_jobs: the processes that share a step's positions, or -1 for one per core, as in joblib.
        checkpoint: as for `minimize`. The values go in a second file, its name plus ".evaluated".
            On resuming, a few saved positions are evaluated again, outside the limit. The file is
            refused if their values have changed. A noisy objective gets a warning instead.
        swarm, start, target, patience, time_limit, history, progress: as for `minimize`.

    Returns:
        The best position that each run evaluated, in NumPy arrays. Ctrl-C acts as in `minimize`.

    Examples:
        >>> float(minimize_numpy(lambda x: abs(x.sum() - 3), 10, key=0, evaluations=100).cost[0])
        0.0
    """
    if contexts.inside_trace():
        raise InputError("minimize_numpy calls Python, so it cannot run under jit; use minimize")
    control = Control(searching.deadline_after(time_limit), checkpoint=checkpoint)
    if iterations is None and time_limit is None and evaluations is None:
        iterations = searching.ITERATIONS
    vectorized, cpu = validate.flag("vectorized", vectorized), devices.chosen("cpu")
    if (noisy := validate.flag("noisy", noisy)) and cache:
        raise InputError("a noisy objective cannot be cached; leave out cache=True")
    if cache is None:
        cache = not noisy and (not vectorized or evaluations is not None or n_jobs is not None)
    if not (cache := validate.flag("cache", cache)) and vectorized and method is None and not noisy:
        method = "classic"
    Objective(objective, args, repair=repair)  # checks these three
    bits = InBits(objective, shape, repair, start)
    if evaluations is not None:
        fewest = validate.whole("runs", runs, 1) * (3 if noisy else 1)  # a mean takes two more
        evaluations = validate.whole("evaluations", evaluations, fewest)
    given, older = methods.chosen(method, swarm, checkpoint), begun_in_first_format(checkpoint)
    algorithm = methods.variant(
        given, bits.blocks, starts=bits.start, noisy=noisy and not older, black_box=True
    )
    if older and algorithm is not given:
        algorithm = AnnealedChains(algorithm._batch_size())
    repair = bits.repair_for(algorithm)
    if iterations is None and evaluations is not None:
        algorithm = algorithm._for_length(evaluations // runs // algorithm._batch_size() - 1)
    if isinstance(algorithm, BPSO) and algorithm.constraints == "repair" and repair is None:
        raise InputError("constraints='repair' needs a repair(key, x) hook, and there is none")
    task, layout = searching.prepare(
        OnHost(),
        bits.shape,
        algorithm,
        searching.Stop(iterations, target, patience),
        runs=runs,
        start=bits.start,
        history=history,
        resumable=checkpoint is not None,
        devices=cpu,
    )
    task = task._replace(target=np.float64(task.target))  # the type that checkpoints hash

    with (
        contexts.without_debug_checks(),
        processes(n_jobs) as pool,
        watching.watched(control, progress) as control,
    ):
        cancel = control.cancel if checkpoint is None else None
        evaluate = PythonObjective(
            bits.objective,
            args,
            vectorized=vectorized,
            cached=cache,
            noisy=noisy,
            pool=pool,
            cancel=cancel,
        )
        search = HostRuns(task, layout, evaluate, repair, control, runs, evaluations)
        return bits.result(searching.labelled(search.run(validate.typed_key(key)), task))

"""`minimize`: the search of a function that JAX can trace."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxpso._engine.algorithms.bpso import BPSO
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
from jaxpso._engine.xla import contexts, devices


def minimize(
    objective: Callable[..., Any],
    shape: int | tuple[int, ...] | Spaces,
    key: Array | int,
    *,
    method: str | Algorithm | None = None,
    runs: int = 1,
    iterations: int | None = None,
    evaluations: int | None = None,
    swarm: BPSO | None = None,
    args: tuple[Any, ...] = (),
    noisy: bool = False,
    repair: Callable[[Array, Position], Position] | None = None,
    start: Position | None = None,
    target: ArrayLike | None = None,
    patience: int | None = None,
    time_limit: float | None = None,
    history: bool | int = False,
    workers: int | None = None,
    checkpoint: FilePath | None = None,
    progress: Callable[[float, float], None] | bool | None = None,
    device: Any = None,
) -> Result:
    """Minimise a function of bits. It also works under `jit`, `vmap`, `scan` and `grad`.

    Args:
        objective: takes float32 zeros and ones of `shape`, then `args`, and returns the cost or
            (cost, violation). NaN is the worst cost. It is traced at every call, so it sees its
            current data. It is compiled only if its operations or shapes are new.
        shape: the shape of a position; or a `Bits`, a `Choice`, an `Integer` or a pytree of them.
            The objective, `repair`, `start` and the result then have positions of that form.
        key: a JAX key or an integer seed. Run i depends only on this and i.
        method: "hybrid" is annealing with a gradient search, and has nothing to tune. "classic" is
            the textbook swarm. You can also name one of `jaxpso.algorithms`, or give any
            `Algorithm`. The default is "hybrid", or "classic" if you give a `swarm`.
        runs: the number of independent searches.
        swarm: the settings of the classic method. The hybrid takes only `particles` from them.
        iterations: moves after the start; by default 200, unless evaluations or time are limited.
        evaluations: the limit for each run, where a gradient counts as one. A run ends, with the
            status ITERATIONS, before an iteration that might exceed it.
        args: further arguments. Arrays and floats are traced, and other values are compiled in.
        noisy: call the objective with a `key=`, which is new in each step and shared by that step's
            positions. The hybrid then runs PBIL too. Each answer's cost is a mean of fresh
            evaluations, which count towards `evaluations`, and has a `standard_error`.
        repair: `repair(key, x)` is applied to each position first; see `at_most` and `exactly`.
        start: one position or several, for the first particles of every run.
        target: end a run once it has a feasible cost this low.
        patience: end a run after this many iterations without a new best.
        time_limit: seconds for the whole call, compilation included, shared among the runs.
        history: True records every iteration; a number records that many, evenly spaced.
        workers: the number of threads; by default one for each core or device.
        checkpoint: a file that the search is saved to every few seconds and at its end. The same
            call, or one with higher limits, resumes from it exactly. Any other call is refused.
        progress: True for a bar, or a function of the share done and the best feasible cost so far.
        device: "cpu", "gpu", "tpu" or one `jax.Device`; by default, JAX's default devices.

    Returns:
        The best position of each run. Ctrl-C returns the runs so far. With a `checkpoint`, Ctrl-C
        saves them and raises `KeyboardInterrupt`.

    Examples:
        >>> result = minimize(lambda x: (x.sum() - 3) ** 2, (10,), key=jax.random.key(0), runs=4)
        >>> result.position.sum(axis=1).tolist()
        [3, 3, 3, 3]
    """
    deadline, where = searching.deadline_after(time_limit), devices.chosen(device)
    searching.refuse_in_trace(checkpoint=checkpoint, progress=progress)
    only_timed = iterations is None and evaluations is None
    if only_timed and time_limit is None:
        iterations, only_timed = searching.ITERATIONS, False
    bits = InBits(objective, shape, repair, start, in_float32=True)
    algorithm = methods.variant(
        methods.chosen(method, swarm, checkpoint),
        bits.blocks,
        starts=bits.start,
        noisy=validate.flag("noisy", noisy) and not begun_in_first_format(checkpoint),
        counted=evaluations is not None,
    )
    task, layout = searching.prepare(
        Objective(bits.objective, args, noisy, bits.repair_for(algorithm)),
        bits.shape,
        algorithm,
        searching.Stop(iterations, target, patience, evaluations),
        runs=runs,
        start=bits.start,
        history=history,
        resumable=checkpoint is not None,
        devices=where,
    )
    if contexts.inside_trace():
        return bits.result(searching.in_trace(task, layout, key, runs, workers))
    control = Control(deadline, every_run=True, workers=workers, checkpoint=checkpoint)
    layout = layout.with_first_alone()  # an objective is quick to compile twice
    # A run that is limited only by time is not repeatable anyway, so each core may make one.
    if only_timed and runs == 1 and patience is None and checkpoint is None:
        control = dataclasses.replace(control, one_answer=task.algorithm._improves_for_ever)
    # Under a second, even an unoptimised program is late, so skipping would not help.
    if only_timed and checkpoint is None and time_limit is not None and time_limit >= 1:
        control = dataclasses.replace(control, may_skip_optimising=True)
    with watching.watched(control, progress) as control:
        result = searching.on_threads(task, layout, key, range(runs), control)
    return jax.device_put(bits.result(result))

"""The one-call search of a plain objective."""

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
    """Minimise a function of bits with `runs` independent swarms. Works under JAX's transforms.

    Args:
        objective: takes float32 zeros and ones of `shape`, then `args`, and returns the cost or
            (cost, violation). NaN is the worst cost. It is traced at every call, so edits to
            its data count, and it is compiled only if its operations or shapes are new.
        shape: of a position. Or a `Bits`, a `Choice`, an `Integer` or any pytree of them; the
            objective, `repair`, `start` and the result then have positions of that form.
        key: a JAX key or an integer seed. Run i depends only on this and i.
        method: "hybrid" anneals, follows the gradient where that helps, and has nothing to tune.
            "classic" is the textbook swarm. Or the name of one of `jaxpso.algorithms`, or any
            `Algorithm`. By default hybrid, unless there is a `swarm`.
        runs: independent swarms.
        swarm: the settings of the classic method. The hybrid takes only `particles` from them.
        iterations: moves after the start; 200, or no limit if there is one on evaluations or time.
        evaluations: the most for each run, where a gradient counts as one. A run ends, with the
            status ITERATIONS, before an iteration that might pass this.
        args: arrays and floats among them are traced; other values are compiled in.
        noisy: call the objective with a `key=`, which is new in each step and the same for all of
            its positions. A form of PBIL then searches beside the hybrid. Each answer's cost is a
            mean of new evaluations, with its `standard_error`; they count towards `evaluations`.
        repair: `repair(key, x)` is applied to each position first; see `at_most` and `exactly`.
        start: one position or several, for the first particles of every run.
        target: end a run once it has a feasible cost this low.
        patience: end a run after this many iterations without a better best.
        time_limit: seconds for the whole call, compilation included, shared among the runs.
        history: True records every iteration, a number that many evenly spaced ones.
        workers: threads; by default one for each core or device.
        checkpoint: a file that the search is saved to every few seconds and at its end. The same
            call, or one with higher limits, goes on from it exactly; any other is refused.
        progress: True for a bar, or a function of the share done and the best feasible cost so far.
        device: "cpu", "gpu", "tpu" or one `jax.Device`; by default, JAX's default devices.

    Returns:
        The best position of each run. Ctrl-C returns the runs so far, or with a `checkpoint`
        saves them and is raised.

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
    # Only a run that nothing but the clock ends is not repeatable anyway, and may use all cores.
    if only_timed and runs == 1 and patience is None and checkpoint is None:
        control = dataclasses.replace(control, one_answer=task.algorithm._improves_for_ever)
    # Under a shorter limit even an unoptimised program is late, and the next call would be too.
    if only_timed and checkpoint is None and time_limit is not None and time_limit >= 1:
        control = dataclasses.replace(control, may_skip_optimising=True)
    with watching.watched(control, progress) as control:
        result = searching.on_threads(task, layout, key, range(runs), control)
    return jax.device_put(bits.result(result))

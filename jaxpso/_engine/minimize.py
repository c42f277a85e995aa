"""The one-call search of a plain objective."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxpso._engine import devices, search, transformed
from jaxpso._engine.checkpoint import FilePath
from jaxpso._engine.compiled import Objective
from jaxpso._engine.driver import Control
from jaxpso._engine.result import Result
from jaxpso._engine.swarm import BPSO, checked_swarm

ITERATIONS = 200


def minimize(
    objective: Callable[..., Any],
    shape: int | tuple[int, ...],
    key: Array | int,
    *,
    runs: int = 1,
    iterations: int | None = None,
    swarm: BPSO | None = None,
    args: tuple[Any, ...] = (),
    noisy: bool = False,
    repair: Callable[[Array, Array], Array] | None = None,
    start: ArrayLike | None = None,
    target: ArrayLike | None = None,
    patience: int | None = None,
    time_limit: float | None = None,
    history: bool | int = False,
    workers: int | None = None,
    checkpoint: FilePath | None = None,
    device: Any = None,
) -> Result:
    """Minimise a function of bits with `runs` independent swarms. Works under JAX's transforms.

    Args:
        objective: takes float32 zeros and ones of `shape`, then `args`, and returns the cost or
            (cost, violation). NaN is the worst cost. A new function object is compiled anew,
            and so is one whose captured data was edited: pass changing data in `args`.
        shape: of a position.
        key: a JAX key or an integer seed. Run i depends only on this and i.
        runs: independent swarms.
        swarm: their settings.
        iterations: moves after the start; 200, or no limit if there is a `time_limit`.
        args: arrays and floats among them are traced; other values are compiled in.
        noisy: call the objective with a fresh `key=` each time.
        repair: `repair(key, x)` is applied to each position first; see `at_most` and `exactly`.
        start: one position or several, for the first particles of every run.
        target: end a run once it has a feasible cost this low.
        patience: end a run after this many iterations without a better best.
        time_limit: seconds for the whole call, compilation included, shared among the runs.
        history: True records every iteration, a number that many evenly spaced ones.
        workers: threads; by default one for each core or device.
        checkpoint: a file that the search is saved to every few seconds and at its end. The same
            call, or one with more `iterations`, goes on from it exactly; any other is refused.
        device: "cpu", "gpu", "tpu" or one `jax.Device`; by default, JAX's default devices.

    Returns:
        The best position of each run.

    Examples:
        >>> result = minimize(lambda x: (x.sum() - 3) ** 2, (10,), key=jax.random.key(0), runs=4)
        >>> result.position.sum(axis=1).tolist()
        [3, 3, 3, 3]
    """
    deadline = search.deadline_after(time_limit)
    search.refuse_in_trace("checkpoint", checkpoint)
    if iterations is None and time_limit is None:
        iterations = ITERATIONS
    task, layout = search.prepare(
        Objective(objective, args, noisy, repair),
        shape,
        checked_swarm(swarm),
        search.Stop(iterations, target, patience),
        runs=runs,
        start=start,
        history=history,
        resumable=checkpoint is not None,
        devices=devices.chosen(device),
    )
    if search.inside_trace():
        return transformed.run(task, layout, key, runs, workers)
    control = Control(deadline, every_run=True, workers=workers, checkpoint=checkpoint)
    layout = layout.with_first_alone()  # an objective is quick to compile twice
    return jax.device_put(search.on_host(task, layout, key, range(runs), control))

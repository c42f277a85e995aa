"""Running one chunk of runs on one thread, of this process or of a Dask worker."""

import contextlib
import itertools
import math
import threading
import time
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso import __version__
from jaxpso._engine.api.job import Job
from jaxpso._engine.core import validate
from jaxpso._engine.core.caching import Cache
from jaxpso._engine.run import direct
from jaxpso._engine.run.executor import Control
from jaxpso._engine.xla import contexts
from jaxpso._errors import InputError
from jaxpso._searches import Searches
from jaxpso.study._setting import Setting, without_history

PER_RUN = ("cost", "position", "feasible", "violation", "tiebreak", "iterations", "status")
# Older chunks lack these, and so may the result of a problem's own `finish`.
OPTIONAL = ("evaluations", "standard_error")

_thread = threading.local()
_threads = itertools.count()
_cache = Cache(32)


class Chunk(NamedTuple):
    arrays: dict[str, np.ndarray]
    seconds: float  # without compilation
    tile: int  # how many runs this worker computes at once


def versions() -> str:
    return f"jaxpso {__version__} with jax {jax.__version__}"


def _own_device(count: int) -> int:
    """Assign the local devices to threads in turn. A thread keeps its device."""
    if not hasattr(_thread, "device"):
        _thread.device = next(_threads)
    return _thread.device % count


def run_chunk(
    setting: Setting, runs: range, expected: str, cancel: threading.Event | None = None
) -> Chunk | None:
    """Return the checked results of `runs`, or None if `cancel` cut them short."""
    if versions() != expected:
        raise InputError(f"a worker has {versions()}; install {expected} on every machine")
    recorded = setting.history - runs.start
    recording = recorded > 0 or setting.one_program
    with jax.enable_x64(setting.x64), contextlib.ExitStack() as stack:
        # A copy of a problem could be compiled again, so all chunks use the first copy to arrive.
        setting.problem = _cache.once(setting.problem_token, lambda: setting.problem)
        job = _cache.once(setting.token, setting.job)
        job = job if recording else without_history(job)
        devices, key = job.layout.devices.members, validate.typed_key(setting.seed)
        device = devices[index := _own_device(len(devices))]
        with contexts.for_search():
            direct.placed(job.task, job.layout, key, device)  # compiled before the clock starts
        if job.task.problem.traits.one_thread:  # the study's chunks then take turns
            stack.enter_context(_cache.lock_for(setting.problem_token.partition("-")[0]))

        began = time.monotonic()
        deadline = began + setting.seconds * len(runs) if setting.seconds else math.inf
        control = Control(deadline, every_run=True, workers=1, cancel=cancel, first_device=index)

        def job_for(problem: Any) -> Job:
            if problem is setting.problem:
                return job
            return setting.job(problem) if recording else without_history(setting.job(problem))

        result = Searches(job_for, key, control, runs).finish(setting.problem).result
    if cancel is not None and cancel.is_set():
        return None
    if len(result.cost) != len(runs):
        raise InputError(f"in a study, {type(setting.problem).__name__}.finish must keep every run")
    names = *PER_RUN, *(name for name in OPTIONAL if getattr(result, name) is not None)
    arrays = {name: getattr(result, name) for name in names}
    if recorded > 0 and result.history is not None:
        marks = np.unique(result.history.iteration)
        rows = np.stack([curve[:recorded, : len(marks)] for curve in result.history[1:]], axis=-1)
        arrays |= {"history": rows, "history_iteration": marks}
        if result.history.evaluations is not None:
            arrays["history_evaluations"] = result.history.evaluations[:recorded, : len(marks)]
    return Chunk(arrays, time.monotonic() - began, job.layout.tile)

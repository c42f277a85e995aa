"""Running a problem's searches for the command or a study, through the problem's `finish`."""

import dataclasses
import math
import threading
import time
from collections.abc import Callable
from typing import Any

from jax import Array

from jaxpso._engine.api.job import Job
from jaxpso._engine.api.plan import Finished, PlannedProblem
from jaxpso._engine.loop.result import Result
from jaxpso._engine.run.executor import Control


class Searches:
    """The `Searcher` that `finish` gets. A study passes `runs`, the runs of one chunk."""

    def __init__(
        self, job_for: Callable[[Any], Job], key: Array, control: Control, runs: range | None = None
    ) -> None:
        self._job_for, self._key, self._control, self._runs = job_for, key, control, runs
        self.deadline, self.cancel = control.deadline, control.cancel or threading.Event()
        self.best_only = runs is not None

    def __call__(self, problem: Any, share: float = 1.0) -> Result:
        self.last_job, now = self._job_for(problem), time.monotonic()
        until = now + share * (self.deadline - now) if math.isfinite(self.deadline) else math.inf
        control = dataclasses.replace(self._control, deadline=until)
        return self.last_job.run(self._key, control, self._runs)

    def finish(self, problem: Any, **options: Any) -> Finished:
        if isinstance(problem, PlannedProblem):
            return problem.finish(self, **options)
        return Finished(self(problem))

"""Islanding within line ratings: each run checks its own table of splits, and may search again.

`jaxpso island` pools the tables of all its runs. A study keeps them apart, so that a run depends
only on the seed and its number.
"""

import dataclasses
import math
import threading
import time
from typing import Any

from jax import Array

from jaxpso._engine.driver import Control
from jaxpso._engine.result import Result
from jaxpso.study._setting import Setting, unrecorded


def one_run(setting: Setting, recording: bool, key: Array, control: Control, run: int) -> Result:
    deadline = time.monotonic() + (setting.seconds or math.inf)

    def search(unrated: Any, share: float = 1.0) -> Result:
        now = time.monotonic()
        limited = dataclasses.replace(control, deadline=now + share * (deadline - now))
        job = setting.job(unrated)
        return (job if recording else unrecorded(job)).run(key, limited, range(run, run + 1))

    cancel = control.cancel or threading.Event()
    vars(search).update(deadline=deadline, cancel=cancel, best_only=True)
    return setting.problem.finish(search).result

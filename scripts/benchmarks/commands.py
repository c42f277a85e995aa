"""Timing a whole new process, as a user would meet it. POSIX only."""

import json
import os
import subprocess
import sys
import tempfile
import time
from typing import Any, NamedTuple


class Finished(NamedTuple):
    output: str
    seconds: float
    megabytes: float  # peak


def python(*arguments: Any, cache: str | None = None) -> Finished:
    """Run Python with an empty compilation cache, or with the one in the folder `cache`."""
    with tempfile.TemporaryDirectory() as empty, tempfile.TemporaryFile("w+") as output:
        environment = {**os.environ, "XDG_CACHE_HOME": cache or empty}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        began = time.monotonic()
        child = subprocess.Popen(
            [sys.executable, *map(str, arguments)], stdout=output, env=environment
        )
        _, status, usage = os.wait4(child.pid, 0)
        seconds, child.returncode = time.monotonic() - began, os.waitstatus_to_exitcode(status)
        output.seek(0)
        text = output.read()
    if child.returncode and not (child.returncode == 1 and text):  # 1: an infeasible answer
        sys.exit(f"{' '.join(map(str, arguments))} ended with code {child.returncode}")
    return Finished(
        text, seconds, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    )


def answer(*arguments: Any) -> tuple[dict[str, Any], float, float]:
    """The JSON of a jaxpso command, its seconds and its peak MB."""
    output, seconds, megabytes = python("-m", "jaxpso", *arguments, "--json")
    return json.loads(output), seconds, megabytes

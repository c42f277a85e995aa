"""Time and peak memory, each size in a process of its own."""

import multiprocessing
import resource
import sys
from pathlib import Path

from benchmarks import header, row, timed


def _peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage also counts the parent that this was forked from
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 1024
    )


def _measure(copies: int, runs: int) -> tuple[float, float]:
    from benchmarks import swarms

    run = swarms.with_jaxpso(copies * swarms.BUSES, runs, 200)
    return timed(run, 3 if runs * copies < 1000 else 1)[0], _peak_megabytes()


def run(quick: bool) -> None:
    base = 16 if quick else 256
    header("bits", "runs", "s", "time", "peak MB", "memory")
    first = None
    for copies, runs in ((1, base), (1, 10 * base), (1, 100 * base), (10, base), (10, 10 * base)):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            seconds, peak = pool.apply(_measure, (copies, runs))
        first = first or (seconds, peak)
        ratios = f"{seconds / first[0]:.1f}x", f"{peak / first[1]:.2f}x"
        row(f"{118 * copies:,}", f"{runs:,}", f"{seconds:.2f}", ratios[0], f"{peak:.0f}", ratios[1])

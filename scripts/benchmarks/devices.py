"""Iterations per second of each kind of search, on each platform that JAX finds."""

from functools import partial

import jax

from benchmarks import header, row
from benchmarks.transformed import searches, warm_seconds

_WIDER = 16  # an accelerator is also timed with this many times the runs


def run(quick: bool) -> None:
    columns = [("cpu", 1)]
    if (accelerator := jax.default_backend()) != "cpu":
        columns += [(accelerator, 1), (accelerator, _WIDER)]
    header("search", "runs", *(f"{device}, {times}x the runs" for device, times in columns))
    for name, (search, runs) in list(searches().items())[: 1 if quick else None]:
        # A scalar loop can take minutes on an accelerator, so a call is cut short.
        limited = partial(search, 0, time_limit=10)
        rates = []
        for device, times in columns:
            work = partial(limited, runs=runs * times, device=device, iterations=20)
            seconds = warm_seconds(work)
            rates.append(f"{work().iterations.sum() / seconds:,.0f}")
        row(name, runs, *rates)
    print("\nIterations per second, over all runs.")

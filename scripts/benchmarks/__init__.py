"""What benchmark.py runs. A section has `run(quick)`; a comparison has its own command line."""

import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def header(*titles: str) -> None:
    print()
    row(*titles)
    print("|" + "---|" * len(titles))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def timed(work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The least wall time of `repeats` calls, and the last call's value."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        value = work()
        seconds.append(time.perf_counter() - began)
    return min(seconds), value

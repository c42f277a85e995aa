"""Runs per second at equal work: the same particles, bits and iterations for everyone."""

from collections.abc import Callable
from typing import NamedTuple

from benchmarks import header, row, swarms, timed

PEERS: dict[str, Callable[..., swarms.Runner]] = {
    "jaxpso": swarms.with_jaxpso,
    "pyswarms": swarms.with_pyswarms,
    "batched NumPy": swarms.with_numpy,
    "textbook JAX": swarms.with_textbook_jax,
    "evosax": swarms.with_evosax,
}
_ONE_BY_ONE_RUNS = 32  # pyswarms has no batch, so more runs would not change its rate


class Rate(NamedTuple):
    runs_per_second: float
    mean_cost: float
    compile_seconds: float


def measure(peer: Callable[..., swarms.Runner], bits: int, runs: int, iterations: int) -> Rate:
    """The best timing of as many as fit in a second, and at least 5; one if it is slow."""
    if peer is swarms.with_pyswarms:
        peer(bits, 1, 1)()  # its first call imports
        runs = min(runs, _ONE_BY_ONE_RUNS)
    compiling, run = timed(lambda: peer(bits, runs, iterations))
    seconds, costs = timed(run)
    if seconds < 3:
        seconds = min(seconds, timed(run, max(4, int(1 / seconds)))[0])
    return Rate(runs / seconds, float(costs.mean()), compiling)


def run(quick: bool) -> None:
    header("bits x iterations", "runs", *PEERS)
    compiling: dict[str, list[float]] = {name: [] for name in PEERS}
    for copies, iterations in ((1, 20),) if quick else ((1, 200), (9, 50), (85, 10)):
        bits = copies * swarms.BUSES
        for runs in (1, 32) if quick else (1, 32, 1024):
            rates = {name: measure(peer, bits, runs, iterations) for name, peer in PEERS.items()}
            cells = (f"{r.runs_per_second:,.1f} ({r.mean_cost:,.1f})" for r in rates.values())
            row(f"{bits:,} x {iterations}", runs, *cells)
            for name, rate in rates.items():
                compiling[name].append(rate.compile_seconds)
    row("longest compile, s", "", *(f"{max(seconds):.1f}" for seconds in compiling.values()))
    print("\nRuns per second, with the mean best cost in brackets.")
    print("pyswarms 1.3.0 draws one random vector for the whole swarm when it samples bits.")

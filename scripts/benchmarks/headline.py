"""The ratios that the README quotes."""

from collections.abc import Callable
from functools import partial

from benchmarks import header, row, swarms
from benchmarks.throughput import PEERS, measure


def run(quick: bool) -> None:
    many = 64 if quick else 1024
    one_core: Callable[..., swarms.Runner] = partial(swarms.with_jaxpso, workers=1)
    peers = {name: PEERS[name] for name in ("jaxpso", "pyswarms", "batched NumPy")}
    header("runs", "", "runs/s", "jaxpso is", "mean cost", "compile, s")
    for runs, entrants in ((1, peers), (many, {**peers, "jaxpso, one worker": one_core})):
        rates = {name: measure(peer, swarms.BUSES, runs, 200) for name, peer in entrants.items()}
        for name, (rate, cost, compiling) in rates.items():
            ratio = rates["jaxpso"].runs_per_second / rate
            row(runs, name, f"{rate:,.1f}", f"{ratio:.2f}x", f"{cost:.1f}", f"{compiling:.1f}")

    runs, rival = 2 * many, rates["pyswarms"].runs_per_second
    header("runs", "", "runs/s", "times pyswarms", "mean cost", "compile, s")
    rate, cost, compiling = measure(swarms.with_built_in, swarms.BUSES, runs, 200)
    name = '`solve(load_pmu("ieee118"), method="classic")`'
    row(runs, name, f"{rate:,.1f}", f"{rate / rival:.0f}x", f"{cost:.1f}", f"{compiling:.1f}")

"""The ratios that the README quotes."""

from collections.abc import Callable
from functools import partial
from typing import Any

from benchmarks import header, row, swarms
from benchmarks.throughput import PEERS, measure


def run(quick: bool) -> None:
    many = 64 if quick else 1024
    one_core: Callable[..., swarms.Runner] = partial(swarms.with_jaxpso, workers=1)
    peers = {name: PEERS[name] for name in ("jaxpso", "pyswarms", "batched NumPy")}
    most = {**peers, "jaxpso, one worker": one_core}
    built_in = {'`solve(load_pmu("ieee118"), method="classic")`': swarms.with_built_in}
    header("runs", "", "runs/s", "times pyswarms", "mean cost", "compile, s")
    rates: dict[str, Any] = {}
    for runs, entrants in ((1, peers), (many, most), (4 * many, built_in)):
        rates |= {name: measure(peer, swarms.BUSES, runs, 200) for name, peer in entrants.items()}
        for name in entrants:
            rate, cost, compiling = rates[name]
            ratio = rate / rates["pyswarms"].runs_per_second
            row(runs, name, f"{rate:,.1f}", f"{ratio:.3g}", f"{cost:.1f}", f"{compiling:.1f}")

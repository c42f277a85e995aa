"""The same searches as a plain call, and under the caller's jit, vmap and scan."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxpso
from benchmarks import header, row, swarms, timed
from jaxpso import cases
from jaxpso.problems.commitment import solve_scenarios

_PARTS = 4  # of the runs, for the rows of vmap and the turns of scan
Search = Callable[..., jaxpso.Result]


def searches() -> dict[str, tuple[Search, int]]:
    """Each search, and a number of runs that takes some tenths of a second."""
    function = partial(jaxpso.minimize, swarms.objective, swarms.BUSES)
    found: dict[str, tuple[Search, int]] = {
        "`minimize`, classic": (partial(function, method="classic"), 512),
        "`minimize`, hybrid": (function, 256),
    }
    for name, problem, classic, hybrid in (
        ("pmu ieee118", cases.load_pmu("ieee118"), 1024, 16),
        ("uc uc10", cases.load_commitment("uc10"), 64, 8),
        ("il il19", cases.load_interruptible("il19"), 16, 8),
        ("island ieee118-split", cases.load_islanding("ieee118-split"), 16, 8),
    ):
        found[f"{name}, classic"] = partial(jaxpso.solve, problem, method="classic"), classic
        found[f"{name}, hybrid"] = partial(jaxpso.solve, problem, iterations=5), hybrid
    return found


def warm_seconds(work: Callable[[], Any]) -> float:
    jax.block_until_ready(work())
    return timed(lambda: jax.block_until_ready(work()), 3)[0]


def _compare(name: str, search: Search, runs: int) -> None:
    def best(runs: int, key: Any) -> Any:
        result = search(key, runs=runs)
        return result.cost, result.position

    key, keys = jax.random.key(0), jax.random.split(jax.random.key(0), runs)
    forms = (
        partial(jax.jit(partial(best, runs)), key),
        partial(jax.jit(jax.vmap(partial(best, runs // _PARTS))), keys[:_PARTS]),
        partial(jax.jit(jax.vmap(partial(best, 1))), keys),
        partial(jax.jit(partial(jax.lax.map, partial(best, runs // _PARTS))), keys[:_PARTS]),
    )
    plain = warm_seconds(partial(best, runs, key))
    row(name, runs, f"{plain:.2f}", *(f"{warm_seconds(form) / plain:.2f}x" for form in forms))


def run(quick: bool) -> None:
    header("search", "runs", "plain, s", "`jit`", "`jit(vmap)`", "the same, 1 run a row", "`scan`")
    for name, (search, runs) in list(searches().items())[: 1 if quick else None]:
        _compare(name, search, runs)

    case = cases.load_commitment("uc10")
    demands = case.demand_mw * np.random.default_rng(0).uniform(0.9, 1.0, (16, 1))
    plain = warm_seconds(lambda: jaxpso.solve(case, 0, runs=len(demands), iterations=5))
    many = warm_seconds(lambda: solve_scenarios(case, demands, 0, runs=1, iterations=5))
    print(f"\n{len(demands)} scenarios of uc10 take {many / plain:.2f}x as long as as many runs.")

"""Answer quality on general binary problems, beside pymoo, an annealer, dwave-samplers and HiGHS.

Every solver starts cold: its time includes any compiling. Costs are scored again from the bits.
"""

import argparse
import math
import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso
from benchmarks import header, instances, peers, row
from benchmarks.instances import Instance
from jaxpso._engine.algorithms.hybrid.algorithm import Hybrid
from jaxpso.problems.program import BinaryProgram

Solver = Callable[[Instance, float, int], Any]  # seconds and seed -> a position, or None


def _scores(instance: Instance, x: Any) -> tuple[Any, Any]:
    assert instance.objective is not None
    value = instance.objective(x, *map(jnp.asarray, instance.args))
    return value if isinstance(value, tuple) else (value, 0 * value)


def _swarm(instance: Instance, seconds: float, seed: int, **settings: Any) -> Any:
    assert instance.objective is not None
    return jaxpso.minimize(
        instance.objective, instance.bits, seed, args=instance.args, time_limit=seconds, **settings
    ).best_position


def _genetic(instance: Instance, seconds: float, seed: int) -> Any:
    every = jax.jit(jax.vmap(partial(_scores, instance)))

    def scores(x: np.ndarray) -> Any:
        padded = np.resize(x, (peers.POPULATION, instance.bits)).astype(np.float32)
        return [np.asarray(part)[: len(x)] for part in every(padded)]

    return peers.genetic(scores, instance.bits, seconds, seed)


def _program(instance: Instance, seconds: float, seed: int) -> Any:
    program = BinaryProgram(**(instance.matrices or {}))
    return jaxpso.solve(program, seed, time_limit=seconds).best_position


FUNCTIONS: dict[str, Solver] = {
    "hybrid": _swarm,
    "gradient off": partial(_swarm, method=Hybrid(gradient=False)),
    "pulls off": partial(_swarm, method=Hybrid(pulls=False)),
    "classic": partial(_swarm, method="classic"),
    "annealer": lambda i, *rest: peers.annealed(partial(_scores, i), i.bits, *rest),
    "pymoo GA": _genetic,
}
PROGRAMS: dict[str, Solver] = {
    "BinaryProgram": _program,
    "specialist": lambda i, *rest: peers.specialist(i.matrices or {}, *rest),
}
_OURS = ("hybrid", "BinaryProgram")


def _cost(instance: Instance, x: Any, as_program: bool) -> float:
    if x is None:
        return math.inf
    if as_program:
        check = BinaryProgram(**(instance.matrices or {})).check(x)
        return check.cost if check.feasible else math.inf
    cost, violation = _scores(instance, jnp.asarray(x, jnp.float32))
    return float(cost) if violation <= 0 else math.inf


def _table(
    cases: list[Instance], solvers: dict[str, Solver], seconds: float, seeds: tuple[int, int]
) -> None:
    header(f"{seconds:g} s", *solvers)
    for instance in cases:
        cells = []
        for name, solver in solvers.items():
            costs = []
            for seed in range(seeds[name not in _OURS]):
                jax.clear_caches()
                costs.append(_cost(instance, solver(instance, seconds, seed), name in PROGRAMS))
            median = statistics.median(costs)
            cells.append(f"{median:,.7g}" if median < math.inf else "none")
        row(instance.name, *cells)


def compare(folder: Path | None, seconds: float, seeds: tuple[int, int], only: str = "") -> None:
    files = (
        sorted(f for start in ("G", "mkp", "scp") for f in folder.glob(f"{start}*"))
        if folder
        else ()
    )
    cases = [*map(instances.placement, ("ieee118", "ieee300"))]
    cases += [*(map(instances.read, files) if files else instances.generated())]
    cases = [case for case in (*cases, *instances.poor_gradients()) if only in case.name]
    _table([case for case in cases if case.objective], FUNCTIONS, seconds, seeds)
    _table([case for case in cases if case.matrices], PROGRAMS, 2 * seconds, seeds)
    print(f"\nCosts; the median of {seeds[0]} seeds for {' and '.join(_OURS)}, else of {seeds[1]}.")


def run(quick: bool) -> None:
    compare(None, 5, (1 if quick else 3, 1), "ieee118" if quick else "")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with files named G*, mkp* or scp*")
    parser.add_argument("--seconds", type=float, default=5, help="twice this for the matrix form")
    parser.add_argument("--seeds", type=int, nargs=2, default=(3, 1), metavar=("OURS", "OTHERS"))
    parser.add_argument("--only", default="", help="instances with this in their name")
    options = parser.parse_args()
    compare(options.folder, options.seconds, options.seeds, options.only)

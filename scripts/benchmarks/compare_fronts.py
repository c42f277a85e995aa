"""`pareto` beside pymoo's NSGA-II, on knapsacks whose exact fronts are known.

The folder holds `.in` files of gaplopes/mobkp-instances. Cells are shares of the exact front's
hypervolume. The reference point lies a tenth of that front's range beyond its worst corner.
"""

import argparse
import multiprocessing
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import moocore
import numpy as np

import jaxpso
from benchmarks import header, row

POPULATION = 100


class Knapsack(NamedTuple):
    """Profits are negated, so that all is minimised."""

    weight: np.ndarray
    cost: np.ndarray
    capacity: float
    exact: np.ndarray

    def values(self, x: Any) -> tuple[Any, Any]:
        return x @ self.cost, (x @ self.weight - self.capacity).clip(0)

    def share(self, cost: np.ndarray) -> float:
        reference = self.exact.max(axis=0) + np.ptp(self.exact, axis=0) / 10
        found = moocore.hypervolume(cost, ref=reference) if len(cost) else 0
        return found / moocore.hypervolume(self.exact, ref=reference)


def _read(path: Path) -> Knapsack:
    numbers = np.array(path.read_text().split(), float)
    items, objectives = numbers[:2].astype(int)
    table, front = np.split(numbers[3:], [items * (1 + objectives)])
    table = table.reshape(items, -1)
    return Knapsack(table[:, 0], -table[:, 1:], numbers[2], -front[1:].reshape(-1, objectives))


def _ours(knapsack: Knapsack, seed: int, settings: dict[str, Any]) -> float:
    return knapsack.share(
        jaxpso.pareto(knapsack.values, len(knapsack.weight), seed, **settings).cost
    )


def _nsga2(knapsack: Knapsack, seed: int, settings: dict[str, Any]) -> float:
    """Of all that it evaluated, which is more than its last population holds."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem
    from pymoo.operators.crossover.pntx import TwoPointCrossover
    from pymoo.operators.mutation.bitflip import BitflipMutation
    from pymoo.operators.sampling.rnd import BinaryRandomSampling
    from pymoo.optimize import minimize

    feasible = []

    class Bits(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
            out["F"], out["G"] = knapsack.values(x)
            feasible.append(out["F"][out["G"] <= 0])

    items, objectives = knapsack.cost.shape
    problem = Bits(n_var=items, n_obj=objectives, n_ieq_constr=1, xl=0, xu=1, vtype=bool)
    operators = {"crossover": TwoPointCrossover(), "mutation": BitflipMutation()}
    algorithm = NSGA2(POPULATION, sampling=BinaryRandomSampling(), **operators)
    timed = "time_limit" in settings
    end = ("time", settings["time_limit"]) if timed else ("n_eval", settings["evaluations"])
    minimize(problem, algorithm, end, seed=seed)
    return knapsack.share(moocore.filter_dominated(np.concatenate(feasible)))


def _cold(search: Callable[..., float], *arguments: Any) -> float:
    """In a new process, so that nothing has been compiled."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(search, arguments)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--seeds", type=int, default=3, help="at equal evaluations; the median")
    options = parser.parse_args()
    knapsacks = {path.stem: _read(path) for path in sorted(options.folder.glob("*.in"))}
    timed = {"time_limit": options.seconds}
    header(f"{options.seconds:g} s", "points", "`pareto`, JAX", "`pareto`, NumPy", "NSGA-II")
    for name, knapsack in knapsacks.items():
        shares = [_cold(_ours, knapsack, 0, timed | {"jit": jit}) for jit in (True, False)]
        shares.append(_nsga2(knapsack, 0, timed))
        row(name, len(knapsack.exact), *(f"{share:.4f}" for share in shares))
    header("black box", "evaluations", "`pareto`", "NSGA-II")
    for name, knapsack in knapsacks.items():
        for evaluations in (2_000, 20_000):
            settings = {"evaluations": evaluations, "jit": False}
            shares = [
                statistics.median(search(knapsack, seed, settings) for seed in range(options.seeds))
                for search in (_ours, _nsga2)
            ]
            row(name, f"{evaluations:,}", *(f"{share:.3f}" for share in shares))


if __name__ == "__main__":
    from benchmarks import compare_fronts  # so that a new process can find these functions

    compare_fronts.main()

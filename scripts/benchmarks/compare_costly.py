"""Three methods of `minimize_numpy`, at equal numbers of distinct evaluations.

Each cell is the mean best cost over random instances of 60 bits; lower is better.
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxpso
from benchmarks import header, row

BITS, BUDGETS = 60, (200, 2000)
METHODS = "hybrid", "classic", "one-plus-one"


def objectives(seed: int) -> dict[str, Callable[[np.ndarray], Any]]:
    """Each takes positions (count, bits)."""
    random = np.random.default_rng(seed)
    pairs = np.triu(random.normal(size=(BITS, BITS)), 1)
    value, weight = random.uniform(1, 100, (2, BITS))
    covers = (random.random((BITS, BITS)) < 0.08) | np.eye(BITS, dtype=bool)
    links = np.c_[np.arange(BITS), random.integers(BITS, size=(BITS, 3))]
    table = random.random((BITS, 16))
    columns = random.normal(size=(BITS, 80)) + random.normal(size=80)
    answer = random.integers(0, 2, BITS)

    def traps(x: np.ndarray) -> np.ndarray:
        right = (x == answer).reshape(len(x), -1, 4).sum(axis=2)
        return -np.where(right == 4, 4, 3 - right).sum(axis=1)

    return {
        "quadratic": lambda x: (x @ pairs * x).sum(axis=1),
        "knapsack": lambda x: (-x @ value, x @ weight - weight.sum() / 4),
        "set cover": lambda x: (x.sum(axis=1), (x @ covers == 0).sum(axis=1)),
        "NK landscape": lambda x: -table[np.arange(BITS), x[:, links] @ [1, 2, 4, 8]].sum(axis=1),
        "sparse fit": lambda x: ((x @ columns - columns[:6].sum(axis=0)) ** 2).mean(axis=1),
        "traps of 4 bits": traps,
    }


def mean_cost(name: str, seeds: range, **settings: Any) -> str:
    results = [
        jaxpso.minimize_numpy(objectives(seed)[name], BITS, seed, vectorized=True, **settings)
        for seed in seeds
    ]
    failed = sum(not result.feasible[0] for result in results)
    mean = np.mean([result.best_cost for result in results])
    return f"{mean:.1f}" + f" ({failed} infeasible)" * bool(failed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = range(parser.parse_args().seeds)
    columns = [(method, budget) for budget in BUDGETS for method in METHODS]
    header("objective", *(f"{method}, {budget:,}" for method, budget in columns))
    for name in objectives(0):
        row(name, *(mean_cost(name, seeds, method=m, evaluations=n) for m, n in columns))


if __name__ == "__main__":
    main()

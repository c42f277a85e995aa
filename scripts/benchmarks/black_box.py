"""The default of `minimize_numpy` against the (1+1) EA, on IOHprofiler's 25 PBO functions.

Each has 100 bits. From instance 2 on, the bits are flipped by a hidden mask. A function is won if
the mean of the best values is better, and tied if the two means agree to six digits.
"""

import argparse
from collections.abc import Callable

import ioh
import numpy as np

import jaxpso
from benchmarks import header, row

BITS, FUNCTIONS, BUDGETS = 100, range(1, 26), (1000, 5000)


def _best_values(
    number: int, instance: int, order: np.ndarray, search: Callable[..., object]
) -> np.ndarray:
    """After each budget. Every call of the function counts."""
    function = ioh.get_problem(number, instance, BITS, ioh.ProblemClass.PBO)
    values: list[float] = []

    def cost(x: np.ndarray) -> float:
        values.append(function(x[order].tolist()))
        return -values[-1]

    search(cost)
    return np.array([max(values[:budget]) for budget in BUDGETS])


def _means(number: int, instance: int, shuffled: bool, seeds: int, method: str) -> np.ndarray:
    order = np.random.default_rng(number).permutation(BITS) if shuffled else np.arange(BITS)

    def search(seed: int) -> Callable[..., object]:
        cache = method == "hybrid"  # the EA is counted as the field counts it, with its repeats
        return lambda cost: jaxpso.minimize_numpy(
            cost, BITS, seed, method=method, evaluations=max(BUDGETS), cache=cache
        )

    return np.mean([_best_values(number, instance, order, search(s)) for s in range(seeds)], axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instance", type=int, default=2)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--shuffled", action="store_true", help="give the bits in another order")
    options = parser.parse_args()
    trials = options.instance, options.shuffled, options.seeds
    ours = np.array([_means(number, *trials, "hybrid") for number in FUNCTIONS])
    theirs = np.array([_means(number, *trials, "one-plus-one") for number in FUNCTIONS])
    lead = np.where(np.isclose(ours, theirs, 1e-6, 0), 0, np.sign(ours - theirs))
    header("evaluations", "wins", "ties", "losses", "functions lost")
    for budget, signs in zip(BUDGETS, lead.T, strict=True):
        lost = " ".join(str(number) for number, s in zip(FUNCTIONS, signs, strict=True) if s < 0)
        row(f"{budget:,}", *((signs == sign).sum() for sign in (1, 0, -1)), lost)


if __name__ == "__main__":
    main()

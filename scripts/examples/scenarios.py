"""Unit commitment over a batch of forecast scenarios, with one compiled program.

Each scenario is the case's demand with a forecast error that persists from hour to hour. The
script prints the spread of the day's cost, and how sure it is that each unit will be needed.
"""

import argparse
import time
from collections.abc import Sequence

import numpy as np

import jaxpso
from jaxpso.cases import load_commitment
from jaxpso.problems.commitment import UnitCommitment, solve_scenarios


def forecasts(case: UnitCommitment, count: int, error: float, seed: int) -> np.ndarray:
    """(count, hours) demands, cut off where the fleet could no longer hold its reserve."""
    noise = np.random.default_rng(seed).normal(size=(count, len(case.hours)))
    for hour in range(1, len(case.hours)):
        noise[:, hour] = 0.8 * noise[:, hour - 1] + 0.6 * noise[:, hour]
    ceiling = case.max_mw.sum() / np.maximum(case.demand_mw + case.reserve_mw, 1e-9)
    return case.demand_mw[None] * np.clip(1 + error * noise, 0, ceiling[None])


def main(argv: Sequence[str] | None = None) -> jaxpso.Result:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--case", default="uc10")
    parser.add_argument("--scenarios", type=int, default=32)
    parser.add_argument("--error", type=float, default=0.03, help="deviation, as a share of demand")
    parser.add_argument("--runs", type=int, default=2)
    parser.add_argument("--iterations", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(argv)

    case = load_commitment(options.case)
    demand_mw = forecasts(case, options.scenarios, options.error, options.seed)
    began = time.monotonic()
    result = solve_scenarios(
        case, demand_mw, options.seed, runs=options.runs, iterations=options.iterations
    )
    seconds = time.monotonic() - began

    print(f"{result.feasible.sum()} of {len(demand_mw)} scenarios feasible, in {seconds:.1f} s")
    low, median, high = np.percentile(result.cost, [5, 50, 95])
    print(f"cost: median {median:,.0f}, 90 % between {low:,.0f} and {high:,.0f}")
    print("share of scenarios in which a unit runs, by hour, in tenths (#: all, .: none)")
    for name, shares in zip(case.units, result.position.mean(axis=0), strict=True):
        marks = ("#" if s == 1 else "." if s == 0 else str(int(10 * s)) for s in shares)
        print(f"{name!s:>6} {''.join(marks)}")
    return result


if __name__ == "__main__":
    main()

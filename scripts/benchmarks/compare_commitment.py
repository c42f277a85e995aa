"""The hybrid swarm beside HiGHS, on seeded random unit commitment cases or on given ones.

python scripts/benchmark.py commitment --cases 40
python scripts/benchmark.py commitment --cases 2 --units 100 --time-limit 18 --restarts
python scripts/benchmark.py commitment kazarlis100 --time-limit 18 --restarts
"""

import argparse
import math
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

import jaxpso
from benchmarks.restarts import Restarts, best_feasible
from jaxpso.cases import load_commitment
from jaxpso.problems.commitment import UnitCommitment, _exact

_SCALED = "min_mw max_mw cost_fixed cost_linear cost_quadratic start_hot start_fixed start_cooling"


def _demand_shape(random: np.random.Generator, hours: int) -> np.ndarray:
    """Between 0 and 1: one to three daily peaks, with noise."""
    hour, shape = np.arange(hours), np.zeros(hours)
    for _ in range(random.integers(1, 4)):
        distance = np.abs((hour - random.uniform(5, 22) + 12) % 24 - 12)
        shape += random.uniform(0.5, 1) * np.exp(-((distance / random.uniform(2, 6)) ** 2))
    shape += random.normal(0, random.uniform(0.01, 0.12), hours)
    return (shape - shape.min()) / max(np.ptp(shape), 1e-9)


def random_case(seed: int, units: int = 10, hours: int = 24) -> UnitCommitment:
    """A built-in fleet with every unit changed, another demand and other initial states.

    Some cases also have linear costs, shutdown costs or a must-run unit.
    """
    random = np.random.default_rng(seed)
    base = load_commitment(("kazarlis10", "uc10")[seed % 2])
    while True:
        fleet: dict[str, Any] = {
            name: np.resize(column, units) for name, column in base._unit_columns().items()
        }
        for name in _SCALED.split():
            fleet[name] = fleet[name] * random.uniform(0.85, 1.15, units)
        fleet["min_mw"], fleet["max_mw"] = fleet["min_mw"].round(1), fleet["max_mw"].round(1)
        fleet["start_cold"] = 2 * fleet["start_hot"]
        fleet["initial_h"] = random.integers(1, 11, units) * random.choice([-1, 1], units)
        fleet["cost_quadratic"] *= random.random() < 0.8
        fleet["shutdown_cost"] = random.uniform(0, 200, units) * (random.random() < 0.3)
        fleet["must_run"] = (np.arange(units) == random.integers(units)) & (random.random() < 0.3)
        low, high = random.uniform(0.15, 0.5), random.uniform(0.7, 0.9)
        demand = (
            fleet["max_mw"].sum() * (low + (high - low) * _demand_shape(random, hours))
        ).round()
        reserve = demand * random.choice([0.05, 0.1])
        try:
            return UnitCommitment(
                **fleet, demand_mw=demand, reserve_mw=reserve, name=f"seed {seed}"
            )
        except jaxpso.InputError:  # plainly impossible: draw again
            continue


def _cases(options: argparse.Namespace) -> Iterator[UnitCommitment]:
    yield from map(load_commitment, options.names)
    for seed in range(options.seed, options.seed + options.cases * (not options.names)):
        yield random_case(seed, options.units, options.hours)


def main(argv: Sequence[str] | None = None) -> list[float]:
    """Print a row for each case, and return by what share the swarm is above HiGHS on each."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="cases to use in place of random ones")
    parser.add_argument("--cases", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0, help="of the first case")
    parser.add_argument("--units", type=int, default=10)
    parser.add_argument("--hours", type=int, default=24)
    parser.add_argument("--time-limit", type=float, help="seconds for each solver and case")
    parser.add_argument("--restarts", action="store_true", help="also anneal without the swarm")
    options = parser.parse_args(argv)

    print(f"{'case':12}{'swarm':>15}{'s':>6}{'HiGHS':>15}{'s':>6}{'bound':>15}{'above, %':>10}")
    excess, impossible = [], 0
    for case in _cases(options):
        began = time.monotonic()
        swarm = best_feasible(jaxpso.solve(case, 0, time_limit=options.time_limit))
        between = time.monotonic()
        bound, schedule = _exact.refined(case, None, options.time_limit or 60, plain=True)
        highs = math.inf if schedule is None else case.check(schedule).cost
        impossible += bound == math.inf
        excess.append(0.0 if swarm == highs else swarm / highs - 1)
        row = (
            f"{case.name:12}{swarm:15,.2f}{between - began:6.1f}{highs:15,.2f}"
            f"{time.monotonic() - between:6.1f}{bound:15,.2f}{100 * excess[-1]:10.4f}"
        )
        if options.restarts:
            alone = jaxpso.solve(Restarts(case), 0, time_limit=options.time_limit)
            row += f"   restarts: {best_feasible(alone):,.2f}"
        print(row, flush=True)
    equal = sum(share <= 1e-8 for share in excess)
    print(f"no worse than HiGHS on {equal} of {len(excess)}; at worst {100 * max(excess):+.4f} %")
    if impossible:
        print(f"HiGHS proves that {impossible} of them cannot be met")
    return excess


if __name__ == "__main__":
    main()

import itertools
import runpy
from pathlib import Path

import numpy as np
import pytest

from jaxpso import InputError
from jaxpso.problems.commitment import UnitCommitment


def _small_case(seed, units=3, hours=4):
    """Awkward on purpose: tied linear costs, fixed outputs, twins and high least outputs."""
    random = np.random.default_rng(seed)

    def some(*values):
        return random.choice(values, units)

    while True:
        high = some(40, 55.5, 80, 120)
        hot = some(0, 30, 200)
        fleet = {
            "max_mw": high,
            "min_mw": high * some(0, 0.25, 0.5, 1),
            "cost_fixed": some(0, 50, 300),
            "cost_linear": some(-2, 10, 10, 12, 25),
            "cost_quadratic": some(0, 0, 0.01, 0.05),
            "min_up_h": some(0, 1, 2, 3, 9),
            "min_down_h": some(0, 1, 2, 3),
            "initial_h": some(-9, -2, -1, 1, 2, 9),
            "start_hot": hot,
            "start_cold": hot * some(1, 3),
            "cold_after_h": some(0, 1, 3),
            "start_fixed": some(0, 20),
            "start_cooling": some(0, 150),
            "start_tau_h": some(0.5, 3),
            "shutdown_cost": some(0, 40),
            "must_run": random.random(units) < 0.1,
        }
        if random.random() < 0.4:
            for column in fleet.values():
                column[-1] = column[0]
        demand = (fleet["max_mw"].sum() * random.uniform(0.1, 0.85, hours)).round()
        try:
            return UnitCommitment(**fleet, demand_mw=demand, reserve_mw=demand * 0.1)
        except InputError:
            continue


@pytest.fixture(scope="session")
def small_case():
    return _small_case


@pytest.fixture(scope="session")
def brute_forced():
    """Cases of 3 units and 4 hours, each with its least cost (inf if none) and that schedule."""
    everything = np.array(list(itertools.product((0, 1), repeat=12))).reshape(-1, 3, 4)
    solved = []
    for case in map(_small_case, range(12)):
        covered = (case.max_mw @ everything >= case.demand_mw + case.reserve_mw - 1e-6).all(axis=1)
        fitting = (case.min_mw @ everything <= case.demand_mw + 1e-6).all(axis=1)
        checks = [(case.check(x), x) for x in everything[covered & fitting]]
        feasible = [(check.cost, x) for check, x in checks if check.feasible]
        solved.append((case, *min(feasible, key=lambda pair: pair[0], default=(np.inf, None))))
    assert sum(x is not None for _, _, x in solved) >= 6
    return solved


def _bits(*rows):
    return np.array([list(map(int, row)) for row in rows])


@pytest.fixture(scope="session")
def table_3():
    """The schedule that Liu et al. print."""
    return _bits(
        "111111111111111111111111",
        "111111111111111111111111",
        "000001111111111001111100",
        "000111111111111100111000",
        "000011111111111111111110",
        "000000001111110000011000",
        "000000000111100000010000",
        "000000000011000000000000",
        "000000000011000000000000",
        "000000000000000000000000",
    )


@pytest.fixture(scope="session")
def script():
    folder = Path(__file__).parents[3] / "scripts"
    return lambda name: runpy.run_path(str(folder / f"{name}.py"))


def _ramped_case(seed, units=3, hours=4):
    """Every feature at once, in round figures so that limits are often met exactly."""
    random = np.random.default_rng(seed)

    def some(*values):
        return random.choice(values, units)

    while True:
        high = some(40, 60, 80, 120)
        low = high * some(0, 0.25, 0.5)
        mw = np.linspace(low, high, 4).T
        slopes = some(5, 10, 20)[:, None] + np.cumsum(random.choice([0, 2, 9], (units, 3)), axis=1)
        rises = np.column_stack([some(0, 100, 400), slopes * np.diff(mw)])
        shutdown = low + some(0, 20, 200)
        wind = random.choice([0, 10, 40], hours)
        demand = (high.sum() * (0.45 + np.cumsum(random.normal(0, 0.12, hours)))).clip(20).round(-1)
        try:
            return UnitCommitment(
                min_mw=low,
                max_mw=high,
                curve_mw=mw,
                curve_cost=np.cumsum(rises, axis=1),
                cost_quadratic=some(0, 0.05) * (seed % 4 == 3),
                min_up_h=some(1, 1, 2, 3),
                min_down_h=some(1, 1, 2),
                initial_h=some(-5, -1, 1, 2, 9),
                initial_mw=low + (high - low) * some(0, 0.5, 1, np.nan),
                must_run=random.random(units) < 0.1,
                ramp_up_mw=some(10, 20, 40, np.inf),
                ramp_down_mw=some(10, 20, 40, np.inf),
                startup_mw=low + some(0, 20, 200),
                shutdown_mw=shutdown,
                shutdown_with_reserve_mw=shutdown + some(0, 15),
                tier_after_h=np.tile([1, 2, 4], (units, 1)),
                tier_cost=np.cumsum(random.choice([0, 30, 200], (units, 3)), axis=1),
                shutdown_cost=some(0, 40),
                hourly_min_mw=high[:, None] * random.choice([0] * 15 + [0.6], (units, hours)),
                hourly_max_mw=high[:, None] * random.choice([1] * 14 + [0.7, 0], (units, hours)),
                renewable_min_mw=wind * random.choice([0, 0.5]),
                renewable_max_mw=wind,
                demand_mw=demand,
                reserve_mw=demand * random.choice([0, 0.1]),
            )
        except InputError:
            continue


@pytest.fixture(scope="session")
def ramped_case():
    return _ramped_case

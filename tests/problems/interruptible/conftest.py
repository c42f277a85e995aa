import itertools

import numpy as np
import pytest

from jaxpso.cases import load_interruptible
from jaxpso.problems.interruptible import InterruptibleLoads


@pytest.fixture(scope="session")
def il19():
    return load_interruptible("il19")


@pytest.fixture(scope="session")
def random_case():
    """Cases with odd contracts and scales among them. Some cannot be met."""

    def make(seed, loads, hours, longest_h=4, share=0.7):
        rng = np.random.default_rng(seed)
        capacity_kw = rng.integers(10, 3000, loads) / 10
        max_off_h = rng.integers(rng.random() > 0.2, longest_h + 1, loads)
        required_kw = (rng.uniform(-0.1, share, hours) * capacity_kw[max_off_h > 0].sum()).clip(0)
        return InterruptibleLoads(
            capacity_kw,
            max_off_h,
            rng.integers(0, longest_h, loads),
            rng.uniform(10, 30, loads).round(1) * rng.choice([1, 1, 0.01]),
            required_kw.round(),
            interruption_penalty=rng.choice([1000, 1000, 0, 20_000]),
        )

    return make


@pytest.fixture(scope="session")
def brute_force():
    """The least cost over all schedules, or inf, with the rules written as text patterns."""

    def least_cost(problem):
        hours = problem.shape[1]
        cost, curtailed_kw = np.zeros(1), np.zeros((1, hours))
        for kw, rate, max_off_h, min_on_h in zip(
            problem.capacity_kw,
            problem.rate_per_kwh,
            problem.max_off_h.astype(int),
            problem.min_on_h.astype(int),
            strict=True,
        ):
            banned = ["1" * (max_off_h + 1), *(f"1{'0' * gap}1" for gap in range(1, min_on_h))]
            rows = map("".join, itertools.product("01", repeat=hours))
            rows = [row for row in rows if not any(pattern in row for pattern in banned)]
            bits = np.array([list(map(int, row)) for row in rows])
            repeats = [sum(2**k for k in range(f"0{row}".count("01") - 1)) for row in rows]
            own = kw * rate * bits.sum(axis=1) + problem.interruption_penalty * np.array(repeats)
            cost = np.add.outer(cost, own).ravel()
            curtailed_kw = (curtailed_kw[:, None] + kw * bits[None]).reshape(-1, hours)
        met = (curtailed_kw >= problem.required_kw - 1e-9).all(axis=1)
        return cost.min(where=met, initial=np.inf)

    return least_cost

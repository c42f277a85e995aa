"""Every problem with its runs vmapped, as on an accelerator and under the caller's `vmap`.

Each search has a process of its own, so that a loop that never ends fails its test.
"""

import dataclasses
import subprocess
import sys
from unittest import mock

import jax
import numpy as np
import pytest

import jaxpso
from jaxpso.cases import load_pmu, read_grid
from jaxpso.problems import certify
from jaxpso.problems.commitment import UnitCommitment
from jaxpso.problems.interruptible import InterruptibleLoads
from jaxpso.problems.islanding import Islanding

RUNS = 3
GIVE_UP_SECONDS = 900


def commitment():
    return UnitCommitment(
        max_mw=[120, 80, 55, 40],
        min_mw=[40, 20, 10, 10],
        cost_fixed=[300, 200, 50, 60],
        cost_linear=[10, 12, 25, 22],
        cost_quadratic=0.01,
        min_up_h=[3, 2, 2, 1],
        min_down_h=[3, 2, 1, 1],
        start_hot=[400, 200, 30, 30],
        demand_mw=[70, 130, 220, 110, 190, 60],
        reserve_mw=15,
    )


def interruptible(hours):
    required_kw = np.zeros(hours)
    required_kw[-6:] = 50, 150, 90, 0, 120, 60
    return InterruptibleLoads([100, 60, 45, 80], [2, 3, 2, 1], 2, [2, 1, 1.5, 3], required_kw)


def grouped_islanding():
    """Two groups, a scattered region and unequal priorities: every loop that a repair has."""
    grid = read_grid("wscc9-split")
    group = np.select([np.isin(grid.buses, [1, 2]), np.isin(grid.buses, [3])], [0, 1], -1)
    grid = dataclasses.replace(grid, group=group, priority=np.linspace(1, 3, 9))
    return Islanding(grid, isolate=[6, 8])


CASES = {
    "pmu": lambda: load_pmu("ieee14"),
    "pmu-zero-injection": lambda: load_pmu("ieee14", zero_injection=True),
    "pmu-loss": lambda: load_pmu("ieee14", zero_injection=True, survive="pmu-loss"),
    "pmu-line-outage": lambda: load_pmu("ieee14", zero_injection=True, survive="line-outage"),
    "commitment": commitment,
    "interruptible": lambda: interruptible(6),
    "interruptible-long": lambda: interruptible(40),
    "islanding": lambda: Islanding(read_grid("wscc9-split"), 2),
    "islanding-groups": grouped_islanding,
}


def search_and_check(layout, case, method):
    problem = CASES[case]()
    # With its repair the classic swarm has all the loops that it ever has.
    settings = {"method": method, "iterations": 3, "particles": 4}
    settings["constraints"] = "repair" if method == "classic" else None
    if layout == "accelerator":
        with mock.patch.object(jax, "default_backend", lambda: "gpu"):
            result = jaxpso.solve(problem, 0, runs=RUNS, device="gpu", **settings)
    else:
        keys = jax.random.split(jax.random.key(0), RUNS)
        search = jax.jit(jax.vmap(lambda key: jaxpso.solve(problem, key, runs=1, **settings)))
        if layout == "exported":  # the plain loop, as an accelerator gets it under vmap
            search = jax.export.export(search)(keys).call
        result = jax.tree.map(lambda rows: np.asarray(rows)[:, 0], search(keys))
    position = result.position
    checks = [problem.check(x) for x in position]
    assert len(checks) == RUNS and result.feasible.all() and all(c.feasible for c in checks)
    assert result.cost == pytest.approx([check.cost for check in checks], rel=1e-5)
    if method == "hybrid":
        optimum = certify(problem, position[0]).bound
        assert result.cost == pytest.approx([optimum] * RUNS, rel=1e-5)


def searches():
    for case in CASES:
        variant = "-" in case
        for layout in ("accelerator",) if variant else ("accelerator", "exported", "vmap"):
            yield layout, case, "hybrid"
            if not variant or case in ("pmu-line-outage", "islanding-groups"):
                yield layout, case, "classic"


@pytest.mark.parametrize("search", list(searches()), ids="-".join)
@pytest.mark.slow
def test_batched_runs_end_with_right_answers(search):
    script = f"import runpy; runpy.run_path({__file__!r})['search_and_check'](*{search})"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=GIVE_UP_SECONDS
    )
    assert done.returncode == 0, done.stderr

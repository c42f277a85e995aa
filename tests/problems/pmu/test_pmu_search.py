"""The two methods as parts of the engine."""

import pickle

import jax
import numpy as np
import pytest

import jaxpso
from jaxpso._engine.xla.kernels import tuned_jit
from jaxpso.cases import load_pmu, read_grid
from jaxpso.problems.grid import Grid
from jaxpso.problems.pmu import PmuPlacement


def search_of(problem, method="hybrid", constraints=None):
    return problem.plan(method, constraints, None).search


def test_classic_has_the_papers_settings_and_no_hooks():
    problem = load_pmu("ieee14")
    swarm = jaxpso.default_swarm(problem, "classic", iterations=50)
    assert (swarm.particles, swarm.cognitive, swarm.social) == (20, 2.04, 2.04)
    with jax.numpy_dtype_promotion("standard"):
        assert [swarm.inertia(0), swarm.inertia(49)] == pytest.approx([0.99, 0.95])
    search = search_of(problem, "classic")
    assert not any(hasattr(search, hook) for hook in ("init", "repair", "improve", "merge"))


@pytest.mark.slow
@pytest.mark.parametrize("constraints", ["rank", "static", "adaptive", "feasible", "repair"])
def test_classic_with_each_way_of_handling_constraints(constraints):
    problem = load_pmu("ieee14", forbid="7", existing="13")
    result = jaxpso.solve(problem, 0, method="classic", constraints=constraints)
    assert result.feasible.all()
    assert problem.buses(result.best_position) == [2, 8, 10, 13]


def test_the_classic_repair_changes_only_infeasible_placements():
    problem = load_pmu("ieee57", zero_injection=True, survive="line-outage", forbid="1,22")
    rng = np.random.default_rng(0)
    x = (rng.random((40, 57)) < np.linspace(0, 1, 40)[:, None]) & ~problem.forbidden
    repair = tuned_jit(lambda search, x: search.repair(jax.random.key(0), x, None))
    repaired = np.asarray(repair(search_of(problem, "classic", "repair"), x.astype(np.float32)))
    was_feasible = np.array([problem.check(row).feasible for row in x])
    assert 0 < was_feasible.sum() < 40
    assert all(problem.check(row).feasible for row in repaired)
    np.testing.assert_array_equal(repaired[was_feasible], x[was_feasible])


def test_a_merge_takes_the_better_side_of_each_region():
    # Two rings of six: alternate buses take three PMUs, and opposite ones two.
    rings = Grid(tuple(range(12)), [(b, b // 6 * 6 + (b + 1) % 6) for b in range(12)])
    problem = PmuPlacement(rings)
    a, b = (problem.position(buses)[None] for buses in ([0, 3, 6, 8, 10], [1, 3, 5, 7, 10]))
    child = search_of(problem).merge(jax.random.key(0), a, b)
    assert problem.buses(child[0]) == [0, 3, 7, 10]


def test_only_small_plain_grids_are_searched_without_the_merge():
    def hooks(problem, constraints=None):
        plan = problem.plan("hybrid", constraints, None)
        search = plan.preferred or plan.search
        return [hook for hook in ("repair", "improve", "merge") if hasattr(search, hook)]

    assert hooks(load_pmu("ieee14")) == ["improve"]
    assert hooks(load_pmu("ieee14"), "repair") == ["repair", "improve"]
    for problem in (load_pmu("ieee300"), load_pmu("ieee14", zero_injection=True)):
        assert hooks(problem) == ["repair", "improve", "merge"]


def test_a_start_at_a_ruled_out_bus_is_not_lost():
    problem = load_pmu("ieee14")
    start = problem.plan("hybrid", None, None).encode(problem.position([2, 6, 8, 9])[None])
    assert problem.buses(start[0]) == [2, 6, 7, 9]


def test_other_costs_and_requirements_reuse_the_program(compilations):
    jaxpso.solve(load_pmu("ieee14"), 0)
    compilations.clear()
    problem = pickle.loads(pickle.dumps(load_pmu("ieee14", costs="7=3", survive="pmu-loss")))
    assert jaxpso.solve(problem, 0).best_cost == 11
    assert not compilations


def test_memory_is_linear_in_the_buses():
    def data_bytes(size):
        ring = Grid(tuple(range(size)), [(bus, (bus + 1) % size) for bus in range(size)])
        return sum(
            np.asarray(leaf).nbytes for leaf in jax.tree.leaves(search_of(PmuPlacement(ring)))
        )

    assert data_bytes(8000) <= 9 * data_bytes(1000)


def test_the_scalar_loops_copy_no_arrays():
    """A copy of the working memory in a loop would make each move cost as much as the grid."""
    problem = load_pmu("ieee300")
    improve = tuned_jit(lambda search, x: search.improve(jax.random.key(0), x, None))
    text = improve.lower(search_of(problem), np.ones((2, 300), np.float32)).compile().as_text()
    copied = [
        line.split()[-3:] for line in text.splitlines() if " copy(" in line and "[]" not in line
    ]
    assert len(copied) <= 1, copied


@pytest.mark.slow
def test_solve_runs_under_jit_with_x64():
    problem = load_pmu("ieee30")
    with jax.enable_x64(True):
        cost = jax.jit(lambda p, key: jaxpso.solve(p, key, runs=1).cost)(problem, jax.random.key(0))
    assert cost.tolist() == [10]


def test_the_loop_lowers_for_cuda():
    problem = PmuPlacement(read_grid("ieee14"), zero_injection=True, survive="line-outage")
    with jax.enable_x64(True):
        search = jax.jit(lambda key: jaxpso.solve(problem, key, runs=1).cost)
        exported = jax.export.export(search, platforms=["cuda"])(jax.random.key(0))
    assert exported.platforms == ("cuda",)
    assert "custom_call" not in exported.mlir_module()

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso.cases import load_commitment
from jaxpso.problems import certify
from jaxpso.problems.commitment import UnitCommitment, solve_scenarios


@pytest.mark.parametrize(("name", "optimum"), [("uc10", 557_150.25), ("kazarlis10", 563_937.69)])
def test_every_run_reaches_the_proven_optimum(name, optimum):
    case = load_commitment(name)
    result = jaxpso.solve(case, 0, runs=4)
    assert result.feasible.all()
    assert result.cost == pytest.approx(optimum, abs=0.005)
    assert certify(case, result.best_position).optimal


@pytest.mark.slow
def test_random_cases_match_highs_with_no_new_program(script, compilations):
    jaxpso.solve(load_commitment("uc10"), 0, runs=1)
    compilations.clear()
    excess = script("benchmarks/compare_commitment")["main"](["--cases", "3"])
    assert excess == pytest.approx([0, 0, 0], abs=1e-4)
    assert not compilations


@pytest.mark.slow
def test_awkward_cases_reach_the_brute_force_optimum_with_x64(brute_forced):
    with jax.enable_x64(True):
        for case, cost, best in brute_forced:
            result = jaxpso.solve(case, 0, runs=2)
            assert result.feasible.any() == (best is not None)
            assert best is None or result.best_cost == pytest.approx(cost, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("least_mw", [0, 1e9])
def test_a_unit_of_unlimited_size_is_searched_and_bounded(least_mw):
    case = UnitCommitment(
        max_mw=[104, 53, 1e9],
        min_mw=[0, 0, least_mw],
        cost_fixed=[50, 40, 30],
        cost_linear=[10, 20, 90],
        cost_quadratic=0.01,
        demand_mw=[103, 120, 156, 157 if least_mw else 200],
    )
    hourly = np.array([[1, 1, 1, 1], [0, 1, 1, 1], [0, 0, 0, not least_mw]])
    optimum = case.check(hourly).cost
    assert jaxpso.solve(case, 0, runs=2).best_cost == pytest.approx(optimum)
    assert certify(case, hourly).optimal
    assert certify(case, np.zeros_like(hourly)).bound == pytest.approx(optimum)


def test_with_no_time_for_highs_the_bound_is_still_valid(brute_forced):
    for case, cost, best in brute_forced:
        assert best is None or -np.inf < case.lower_bound(best, 1e-9) <= cost + 1e-6
    case = load_commitment("uc10")
    assert 0.95 < case.lower_bound(np.ones(case.shape), 1e-9) / 557_150.25 < 1


@pytest.mark.slow
def test_a_fleet_larger_than_a_round():
    """One hour and equal sizes, so the cheapest units are the answer; the priority list errs."""
    random = np.random.default_rng(0)
    start = random.uniform(0, 900, 150)
    case = UnitCommitment(
        max_mw=[10] * 150, cost_linear=0, start_hot=start, cost_fixed=100, demand_mw=[400]
    )
    result = jaxpso.solve(case, 0, runs=1)
    assert result.cost[0] == pytest.approx(np.sort(start)[:40].sum() + 4000)


def test_the_papers_swarm_keeps_minimum_times_and_learns_to_cover_the_demand():
    case = load_commitment("uc10")
    swarm = jaxpso.default_swarm(case, "classic")
    assert (swarm.particles, swarm.constraints) == (20, "static")
    assert [float(swarm.inertia(move)) for move in (0, 100)] == pytest.approx([0.9, 0.4])
    result = jaxpso.solve(case, 0, method="classic", runs=4)
    for position in result.position:
        assert all(rule.startswith("hour") for rule in case.check(position).broken)
    start = jaxpso.solve(case, 0, method="classic", runs=4, iterations=0)
    assert (result.violation < 0.75 * start.violation).all()


@pytest.mark.slow
@pytest.mark.parametrize("constraints", ["feasible", "repair"])
def test_classic_with_help_is_feasible(constraints):
    case = load_commitment("uc10")
    result = jaxpso.solve(case, 0, method="classic", constraints=constraints, runs=2, iterations=5)
    assert result.feasible.all()


@pytest.mark.slow
def test_solve_works_under_the_callers_jit_and_vmap():
    case = UnitCommitment(
        max_mw=[100, 50], cost_linear=[10, 30], cost_fixed=5, demand_mw=[80, 120], reserve_mw=8
    )

    def cost(demand_mw):
        return jaxpso.solve(case.with_demand(demand_mw), 0, runs=1, iterations=2).best_cost

    costs = jax.jit(jax.vmap(cost))(jnp.array([[80.0, 120.0], [60.0, 90.0], [95.0, 0.0]]))
    assert np.asarray(costs) == pytest.approx([2415, 1510, 960])


@pytest.mark.parametrize("method", ["hybrid", "classic"])
def test_the_search_lowers_for_cuda_with_the_whole_case_traced(method):
    def cost(case):
        return jaxpso.solve(case, 0, method=method, runs=1, iterations=3).cost

    exported = jax.export.export(jax.jit(cost), platforms=["cuda"])(load_commitment("uc10"))
    assert "stablehlo.while" in exported.mlir_module()
    assert "callback" not in exported.mlir_module()


@pytest.mark.slow
def test_the_scenario_example_gives_what_separate_solves_give(script, capsys):
    example, case = script("examples/scenarios"), load_commitment("uc10")
    result = example["main"](["--scenarios", "3", "--iterations", "10"])
    assert "3 of 3 scenarios feasible" in capsys.readouterr().out
    assert result.position.shape == (3, 10, 24)
    for demand, cost in zip(example["forecasts"](case, 3, 0.03, 0), result.cost, strict=True):
        assert cost == jaxpso.solve(case.with_demand(demand), 0, runs=2, iterations=10).best_cost


@pytest.mark.parametrize(
    ("demand", "reserve", "message"),
    [
        ([[50, 60], [50, 600]], None, "scenario 1: hour 2: demand plus reserve"),
        ([50, 60], None, "shape \\(scenarios, hours\\)"),
        ([[50, 60]], [1, 2, 3], "reserve_mw must be one number"),
    ],
)
def test_bad_scenarios_are_refused(demand, reserve, message):
    case = UnitCommitment(max_mw=[100], cost_linear=10, demand_mw=[80, 90])
    with pytest.raises(jaxpso.InputError, match=message):
        solve_scenarios(case, demand, 0, reserve_mw=reserve)


@pytest.mark.slow
def test_a_dip_that_a_cheap_unit_misses_by_very_little():
    case = UnitCommitment(
        max_mw=[80, 80],
        min_mw=0.1,
        cost_linear=[12, 45],
        min_up_h=[5, 1],
        min_down_h=[5, 1],
        demand_mw=[0, 70, 70, 70, 0, 70, 70],
    )
    result = jaxpso.solve(case, key=0)
    assert result.feasible.all()
    assert result.best_cost == pytest.approx(11_130)

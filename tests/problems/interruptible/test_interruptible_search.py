"""Both methods, against brute force, HiGHS and the paper's description."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpso
from jaxpso.problems.interruptible import InterruptibleLoads
from jaxpso.problems.interruptible._classic import Repairable

METHODS = ["static", "adaptive", "feasible", "repair"]
repair = jax.jit(lambda search, key, x: search.repair(key, x))


def keeps_contracts(problem, x):
    return all(rule.startswith("hour") for rule in problem.check(x).broken)


def test_hybrid_equals_brute_force_with_one_compilation(random_case, brute_force, compilations):
    outcomes = set()
    for seed in range(40):
        problem = random_case(seed, 4, 5)
        least, result = brute_force(problem), jaxpso.solve(problem, seed, runs=1, iterations=20)
        assert result.feasible[0] == np.isfinite(least), seed
        assert not result.feasible[0] or result.cost[0] == pytest.approx(least), seed
        assert keeps_contracts(problem, result.position[0])
        outcomes.add(bool(result.feasible[0]))
    assert outcomes == {True, False}
    assert len(compilations) <= 1


@pytest.mark.parametrize("free", [{"rate_per_kwh": 0}, {"required_kw": np.zeros(5)}])
def test_cases_that_cost_nothing(free):
    data = {"rate_per_kwh": 1, "required_kw": np.full(5, 4), **free}
    problem = InterruptibleLoads([5, 5, 0, 5], 2, 1, interruption_penalty=0, **data)
    result = jaxpso.solve(problem, 0, runs=1, iterations=2)
    assert result.feasible[0] and result.cost[0] == 0


@pytest.mark.slow
def test_il19_is_solved_well_and_improve_never_worsens(il19):
    result = jaxpso.solve(il19, 0, runs=2, iterations=30)
    assert result.feasible.all() and result.best_cost < 179_000
    again = jaxpso.solve(il19, 0, runs=1, iterations=30)
    np.testing.assert_array_equal(again.position[0], result.position[0])

    search = il19.plan("hybrid", None, None).search
    improved = jax.jit(lambda s, x: s.improve(jax.random.key(1), x))(search, result.position)
    assert all(il19.check(x).feasible for x in improved)
    assert np.all([il19.check(x).cost for x in improved] <= result.cost + 0.05)


@pytest.mark.slow
def test_a_horizon_beyond_one_word_equals_highs():
    hour = np.arange(70)
    required_kw = 30 * (hour < 45) + 25 * (hour % 23 > 17) + 10 * (hour > 60)
    problem = InterruptibleLoads(
        [30, 25, 40, 15], [40, 3, 6, 70], [35, 2, 10, 1], [10, 12, 20, 30], required_kw,
        interruption_penalty=100,
    )  # fmt: skip
    result = jaxpso.solve(problem, 0, runs=1, iterations=30)
    assert result.feasible[0]
    assert result.cost[0] == pytest.approx(problem.relaxation(None).solve(60).bound)


@pytest.mark.slow
def test_scenarios_are_vmapped_with_x64_on(brute_force):
    cases = [InterruptibleLoads([3, 4, 6], 2, 2, [1, 2, 3], kw) for kw in ([3, 7, 9], [10, 4, 3])]
    with jax.enable_x64(True):
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *cases)
        solve = jax.vmap(lambda problem: jaxpso.solve(problem, 0, runs=1, iterations=0).cost[0])
        assert jax.jit(solve)(stacked).tolist() == [brute_force(case) for case in cases]


@pytest.mark.parametrize(
    ("hours", "options", "x64"),
    [(6, {}, False), (40, {}, True), (6, {"method": "classic", "constraints": "repair"}, True)],
)
def test_the_search_lowers_for_cuda(random_case, hours, options, x64):
    with jax.enable_x64(x64):
        run = jax.jit(lambda problem: jaxpso.solve(problem, 0, runs=1, **options).cost)
        module = jax.export.export(run, platforms=["cuda"])(random_case(0, 3, hours)).mlir_module()
    assert "stablehlo.while" in module and "_callback" not in module


@pytest.mark.parametrize("method", METHODS)
def test_classic_has_the_papers_settings_and_no_other_help(il19, method):
    plan = il19.plan("classic", method, None)
    assert plan.iterations == 250
    assert plan.swarm == jaxpso.BPSO(250, 1.0, 7.5, 7.5, 5.0, constraints=method, penalty=1e6)
    hooks = [hook for hook in ("init", "repair", "improve", "merge") if hasattr(plan.search, hook)]
    assert hooks == {"feasible": ["init"], "repair": ["init", "repair"]}.get(method, [])


def test_the_static_penalty_does_as_in_the_paper(il19):
    result = jaxpso.solve(il19, 0, method="classic", runs=6)
    assert result.feasible.sum() >= 5
    assert 200_000 < result.cost[result.feasible].mean() < 220_000


def test_starts_are_feasible_and_varied(il19):
    starts = np.array(jax.jit(lambda s: s.init(jax.random.key(0), 50))(Repairable(il19)))
    assert all(il19.check(x).feasible for x in starts)
    assert len(np.unique(starts, axis=0)) == 50


@given(st.integers(0, 10**6), st.floats(0, 1))
def test_the_papers_repair(random_case, seed, density):
    problem, key = random_case(seed, 7, 10, share=0.5), jax.random.key(seed)
    swarm = np.random.default_rng(seed).random((6, 7, 10)) < density
    repaired = np.array(repair(Repairable(problem), key, swarm))
    twice = np.array(repair(Repairable(problem), key, repaired))
    for before, after, again in zip(swarm, repaired, twice, strict=True):
        assert keeps_contracts(problem, after)
        if problem.check(after).feasible:
            np.testing.assert_array_equal(again, after)
        if keeps_contracts(problem, before):
            assert (after >= before).all()
        # The last hour is left short only if no load is available in it.
        if problem.curtailed_kw(after)[-1] < problem.required_kw[-1] - 1e-9:
            for load in np.flatnonzero(~after[:, -1]):
                more = after.copy()
                more[load, -1] = True
                assert not keeps_contracts(problem, more)


def test_the_repair_calls_loads_at_random_and_no_more_than_needed():
    search = Repairable(InterruptibleLoads(np.full(20, 10), 1, 1, 1, [45]))
    called = np.array(repair(search, jax.random.key(0), np.zeros((2000, 20, 1))))[..., 0]
    assert called.sum(axis=1).min() == 5 and called.sum(axis=1).mean() < 5.02
    assert np.abs(called.mean(axis=0) - 0.25).max() < 0.04

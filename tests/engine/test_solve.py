"""A user's own problem through `solve`: hooks, checks, limits and interruption."""

import dataclasses
import itertools
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso.extend import Plan, PlannedProblem, Search, kernel, tuned_jit, whole_swarm

EVERY = np.array(list(itertools.product((0, 1), repeat=12)))


@dataclasses.dataclass(frozen=True)
class Knapsack(jaxpso.Problem):
    value: np.ndarray
    weight: np.ndarray
    capacity: float

    @property
    def shape(self):
        return self.value.shape

    def evaluate(self, x):
        return -self.value @ x, self.weight @ x - self.capacity

    def costs(self):
        return np.sort(-(EVERY @ self.value)[EVERY @ self.weight <= self.capacity])


def knapsack(seed, kind=Knapsack):
    value, weight = np.random.default_rng(seed).uniform(1, 9, (2, 12))
    return kind(value, weight, 25.0)


@pytest.mark.parametrize("seed", range(3))
def test_answers_are_optimal_and_rescored_in_float64(seed):
    problem = knapsack(seed)
    result = jaxpso.solve(problem, key=seed, runs=20)
    assert result.cost.dtype == np.float64 and result.feasible.all()
    np.testing.assert_allclose(result.cost, -result.position @ problem.value, rtol=1e-14)
    assert result.best_cost == pytest.approx(problem.costs()[0], rel=1e-14)


def test_the_problems_own_check_has_the_last_word():
    class Doubted(Knapsack):
        def check(self, x):
            return jaxpso.Check(float(x.sum()), ["one", "two"])

    result = jaxpso.solve(knapsack(0, Doubted), 0, runs=3)
    assert not result.feasible.any() and (result.violation == 2).all()
    np.testing.assert_array_equal(result.cost, result.position.sum(axis=1))


@pytest.mark.slow
def test_scenarios_can_be_vmapped():
    problems = [knapsack(seed) for seed in range(3)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    costs = jax.vmap(lambda p: jaxpso.solve(p, 0, runs=20).best_cost)(batch)
    np.testing.assert_allclose(costs, [p.costs()[0] for p in problems], rtol=1e-6)


class Needle(jaxpso.Problem):
    """Counts wrong bits of 300, far more than two blind moves can put right."""

    def __init__(self, hook):
        self.wanted = np.random.default_rng(0).integers(0, 2, 300).astype(np.float32)
        self.shape = (300,)
        self.hook = hook

    def evaluate(self, x):
        return jnp.abs(x - self.wanted).sum()

    def __getattr__(self, name):
        if name != vars(self).get("hook"):
            raise AttributeError(name)
        if name == "merge":
            return lambda key, a, b: jnp.where(a == self.wanted, a, b)
        return lambda key, *x: self.wanted


@pytest.mark.parametrize("hook", ["init", "repair", "improve", "merge"])
@pytest.mark.slow
def test_hybrid_uses_each_hook_and_classic_none(hook):
    assert jaxpso.solve(Needle(hook), 0, iterations=2).cost[0] == 0
    assert jaxpso.solve(Needle(hook), 0, iterations=2, method="classic").cost[0] > 100


@pytest.mark.slow
def test_a_harmful_merge_is_not_kept():
    class Spoiled(Knapsack):
        def merge(self, key, a, b):
            return jnp.ones_like(a)

    problem = knapsack(0, Spoiled)
    assert jaxpso.solve(problem, 0, runs=20).best_cost == pytest.approx(problem.costs()[0])


def test_the_archive_holds_the_best_distinct_positions():
    class Listed(Knapsack, PlannedProblem):
        def plan(self, method, constraints, iterations):
            return Plan(self, jaxpso.BPSO(50, v_max=1.0), iterations=1000, keep=5)

        @whole_swarm
        def evaluate(self, x):
            return -x @ self.value, x @ self.weight - self.capacity

    problem = knapsack(1, Listed)
    archive = jaxpso.solve(problem, 0).archive[0]
    np.testing.assert_allclose(-archive @ problem.value, problem.costs()[:5])


def test_cancelling_returns_the_runs_so_far():
    cancel, seen = threading.Event(), []

    def progress(done, best):
        seen.append((done, best))
        cancel.set()

    problem = knapsack(0)
    result = jaxpso.solve(problem, 0, runs=1000, iterations=10**9, progress=progress, cancel=cancel)
    assert 0 < len(result.cost) < 1000
    assert (result.status == jaxpso.Status.INTERRUPTED).all()
    assert 0 < seen[0][0] < 1 and seen[-1][1] == pytest.approx(result.best_cost)


def test_an_error_in_a_worker_stops_the_search():
    with pytest.raises(ZeroDivisionError):
        jaxpso.solve(knapsack(0), 0, runs=1000, iterations=10**9, progress=lambda *_: 1 / 0)


def test_a_time_limit_alone_makes_runs_of_the_usual_length_for_classic():
    cancel, calls = threading.Event(), itertools.count()

    def progress(*_):
        if next(calls) == 8:
            cancel.set()

    settings = {"time_limit": 1e4, "workers": 1, "progress": progress, "cancel": cancel}
    timed = jaxpso.solve(knapsack(0), 0, method="classic", **settings)
    ended = timed.status == jaxpso.Status.ITERATIONS
    assert ended.sum() > 1 and (timed.iterations[ended] == 200).all()


@pytest.mark.parametrize(
    ("problem", "settings", "message"),
    [
        (jnp.sum, {}, "use jaxpso.minimize"),
        (knapsack(0), {"method": "best"}, "hybrid, classic"),
        (knapsack(0), {"constraints": "soft"}, "constraints must be"),
        (knapsack(0), {"particles": -1}, "particles must be"),
    ],
)
def test_bad_settings_are_refused(problem, settings, message):
    with pytest.raises(jaxpso.InputError, match=message):
        jaxpso.solve(problem, 0, **settings)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="kernels are for the CPU")
def test_this_jax_still_compiles_kernels():
    double = kernel(lambda x, unused: jax.lax.fori_loop(0, 3, lambda _, y: 2 * y, x))
    compiled = tuned_jit(double).lower(jnp.ones(5000), jnp.ones(7)).compile()
    assert "xla_cpu_small_call" in compiled.as_text()
    assert (compiled(jnp.ones(5000), jnp.ones(7)) == 8).all()


def test_a_time_limit_alone_restarts_a_hybrid_run_that_stalls():
    cancel, calls = threading.Event(), itertools.count()

    def progress(*_):
        if next(calls) == 8:
            cancel.set()

    settings = {"time_limit": 1e4, "workers": 1, "progress": progress, "cancel": cancel}
    result = jaxpso.solve(Needle("improve"), 0, **settings)
    assert len(result.cost) > 1 and result.status[0] == jaxpso.Status.PATIENCE


@pytest.mark.parametrize("name", ["evaluate", "repair"])
def test_an_override_that_the_plan_would_ignore_is_refused(name):
    class Planned(PlannedProblem):
        shape = (12,)

        def plan(self, method, constraints, iterations):
            return Plan(knapsack(0), jaxpso.BPSO())

    class Named(Planned):
        label = "harmless"

    assert jaxpso.default_swarm(Named()).particles == 20
    with pytest.raises(jaxpso.InputError, match=f"its own {name}.*jaxpso.Problem instead"):
        jaxpso.solve(type("Mine", (Named,), {name: lambda self, *_: 0})(), 0)


def test_a_search_carries_its_memory_from_step_to_step_and_through_a_checkpoint(tmp_path):
    class Counting(Search):
        shape = (30,)

        def evaluate(self, x):
            return -x.sum()

        def initial_memory(self, particles):
            return jnp.int32(0)

        @whole_swarm
        def improve(self, key, x, state, memory):
            return jnp.broadcast_to(jnp.arange(30) < memory, x.shape), memory + 1

    for iterations in (3, 7):
        result = jaxpso.solve(Counting(), 0, iterations=iterations, checkpoint=tmp_path / "c.npz")
        assert result.best_cost == -iterations

import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse

import jaxpso
from jaxpso import study
from jaxpso._engine.core.digest import digest
from jaxpso.problems.program import BinaryProgram, _model, _sweep
from jaxpso.problems.program._blocks import ArrayBlocks, LoopedBlocks
from jaxpso.problems.program._fitness import Fitness


@pytest.fixture(params=["kernel", "array"])
def either_form(request, monkeypatch):
    monkeypatch.setattr(_model, "has_kernels", lambda: request.param == "kernel")


def mixed(seed):
    """Twelve bits with every feature. All seeds give the same shapes, and so compile once."""
    rng = np.random.default_rng(seed)
    matrix = rng.integers(1, 30, (3, 12)) + np.array([[0], [10**9], [0]])
    met = matrix @ rng.permutation(np.arange(12) % 2)
    return {
        "cost": rng.integers(-40, 10, 12),
        "quadratic": rng.uniform(-8, 8, (12, 12)).round(2) * np.tri(12, k=1) + np.eye(12) / 3,
        "matrix": matrix,
        "lower": met - np.array([0, np.inf, 9]),
        "upper": met + np.array([0, 0, 9]),
    }


@pytest.mark.parametrize("seed", range(8))
def test_the_hybrid_finds_the_optimum(brute_force, seed):
    result = jaxpso.solve(BinaryProgram(**mixed(seed)), seed, iterations=100)
    assert result.feasible.all()
    np.testing.assert_allclose(result.cost, brute_force.optimum(mixed(seed)))


def test_a_checkpoint_goes_on_exactly(tmp_path):
    program, file = BinaryProgram(**mixed(0)), tmp_path / "search.npz"
    for iterations in (9, 30):  # the first ends within an anneal
        jaxpso.solve(program, 1, runs=1, iterations=iterations, checkpoint=file)
    jaxpso.solve(program, 1, runs=1, iterations=30, checkpoint=tmp_path / "whole.npz")
    with np.load(file) as resumed, np.load(tmp_path / "whole.npz") as whole:
        for name in (name for name in whole if name[0].isdigit()):
            np.testing.assert_array_equal(resumed[name], whole[name])


@pytest.mark.slow
def test_a_start_is_never_lost(brute_force):
    data, x = mixed(3), brute_force.every_position(12)
    cost, feasible = brute_force.scores(data, x)
    best = x[np.argmin(np.where(feasible, cost, np.inf))]
    result = jaxpso.solve(BinaryProgram(**data), 0, start=best, iterations=0)
    assert (result.position == best).all()


@pytest.mark.slow
def test_a_search_runs_under_jit_vmap_and_grad(brute_force, either_form):
    data = mixed(0)
    costs = np.stack([mixed(seed)["cost"] for seed in (1, 2)]).astype(np.float32)

    def least(cost):
        result = jaxpso.solve(BinaryProgram(**data | {"cost": cost}), 0, runs=1, iterations=10)
        return result.cost[0], result.position[0]

    (found, x), slope = jax.jit(jax.vmap(jax.value_and_grad(least, has_aux=True)))(costs)
    np.testing.assert_allclose(
        found, [brute_force.optimum(data | {"cost": c}) for c in costs], 1e-5
    )
    np.testing.assert_array_equal(slope, x)


def scattered(form):
    """A sparse program's fitness, and three chains at random positions with random penalties."""
    rng = np.random.default_rng(0)
    quadratic, matrix = (
        rng.integers(-5, 6, (rows, 30)) * (rng.random((rows, 30)) < share)
        for rows, share in ((30, 0.05), (12, 0.1))
    )
    bound = np.where(np.arange(12) < 2, 0, -np.inf), np.where(np.arange(12) < 2, 0, 4)
    program = BinaryProgram(rng.integers(-9, 9, 30), quadratic, matrix, *bound)
    fitness = Fitness(program.cost, program.quadratic, program._structure.limits, 0, form)
    x = jnp.asarray(rng.random((30, 3)) < 0.3, jnp.float32)
    shift, weight = rng.random((2, len(fitness.rows.least), 3), np.float32)
    best = jnp.full(3, jnp.inf, jnp.float32)
    broken = _sweep.broken_rows(fitness, excess := fitness.excess(x)).sum(axis=0, dtype="float32")
    chains = _sweep.Chains(
        x, fitness.cost(x), broken, excess, shift / 9, weight * 9000, x, best, np.zeros(30, "i4")
    )
    return program, *jax.tree.map(jnp.asarray, (fitness, chains))


@pytest.mark.parametrize("form", [LoopedBlocks, ArrayBlocks])
def test_sweeps_keep_exact_account_of_their_flips(form):
    program, fitness, chains = scattered(form)
    assert form is LoopedBlocks or len(fitness.blocks.members) < 15

    def swept(chains):
        keys, first, voting = jnp.ones(2, jnp.uint32), jnp.int32(0), jnp.ones(3, bool)
        warm = jnp.full(3, 20, jnp.float32)
        return _sweep.swept(
            fitness, chains, keys, (first, 40, first + 40), voting, lambda c, _: (c, warm)
        )

    after = jax.jit(swept)(chains)
    assert (after.x != chains.x).any()
    np.testing.assert_array_equal(after.excess, fitness.excess(after.x))
    assert after.cost.tolist() == [program.check(x).cost for x in np.asarray(after.x).T]
    bests = [program.check(x) for x in np.asarray(after.best_x).T]
    assert all(best.feasible for best in bests)
    assert after.best_cost.tolist() == [best.cost for best in bests]


def test_the_array_form_has_only_loops_of_fixed_length():
    _, fitness, chains = scattered(ArrayBlocks)
    keys, first, warm = jnp.ones(2, jnp.uint32), jnp.int32(0), jnp.ones(3, jnp.float32)
    text = str(
        jax.make_jaxpr(
            lambda f, c: _sweep.swept(
                f, c, keys, (first, 4, first), warm > 0, lambda c, _: (c, warm)
            )
        )(fitness, chains)
    )
    assert "scan[" in text and "while[" not in text and "cond[" not in text


@pytest.mark.slow
def test_classic_is_the_plain_swarm():
    program = BinaryProgram(**mixed(0) | {"quadratic": None})
    own = jaxpso.solve(program, 5, method="classic", runs=2, iterations=8)
    plain = jaxpso.minimize(program.evaluate, 12, 5, swarm=jaxpso.BPSO(), runs=2, iterations=8)
    np.testing.assert_array_equal(own.position, plain.position)


def test_a_study_takes_a_program_and_knows_it_again(brute_force, tmp_path):
    program = BinaryProgram(**mixed(0))
    before = digest(program)
    results = study.run(
        {"problem": program, "runs": 2, "iterations": 20, "history": 0}, out=tmp_path
    )
    np.testing.assert_allclose(results.runs["cost"], brute_force.optimum(mixed(0)))
    assert before == digest(program) == digest(pickle.loads(pickle.dumps(program)))
    assert before != digest(BinaryProgram(**mixed(0) | {"matrix": mixed(1)["matrix"]}))


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
@settings(max_examples=4)
@given(drawn=st.data())
def test_any_small_program_is_solved(brute_force, either_form, x64, drawn):
    data = drawn.draw(brute_force.programs())
    with jax.enable_x64(x64):
        result = jaxpso.solve(BinaryProgram(**data), 0, runs=1, iterations=20)
    assert np.where(result.feasible, result.cost, np.inf) == brute_force.optimum(data)


@pytest.mark.slow
def test_an_infeasible_program_gets_its_least_violation():
    result = jaxpso.solve(BinaryProgram(np.ones(20), matrix=np.ones(20), lower=22), 0, iterations=9)
    assert not result.feasible.any() and (result.violation == 2).all()


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "traced"), [(1e-9, False), (1e9, True)])
def test_an_assignment_is_solved_in_any_units(either_form, unit, traced):
    cost = np.random.default_rng(0).integers(1, 1000, (20, 20))
    one, eye = np.ones((1, 20)), sparse.eye_array(20)
    matrix = sparse.vstack([sparse.kron(eye, one), sparse.kron(one, eye)]) / unit
    program = BinaryProgram(cost.ravel() * unit, None, matrix, 1 / unit, 1 / unit)

    def search(program):
        return jaxpso.solve(program, 0, runs=1, iterations=30).position[0]

    check = program.check((jax.jit(search) if traced else search)(program))
    assert check.feasible
    assert check.cost / unit == pytest.approx(cost[optimize.linear_sum_assignment(cost)].sum())


@pytest.mark.slow
def test_the_first_anneal_mends_rows_that_are_barely_broken():
    rng = np.random.default_rng(0)
    matrix = sparse.random_array((1000, 5000), density=0.01, rng=rng)
    cost, upper = -rng.uniform(1, 100, 5000), matrix.sum(axis=1) / 4
    result = jaxpso.solve(BinaryProgram(cost, None, matrix, None, upper), 0, runs=1, iterations=0)
    assert result.feasible[0] and result.cost[0] < 0.7 * np.sort(cost)[:1250].sum()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_a_million_non_zeros_fit_in_two_gigabytes(python):
    script = """
import numpy as np, jaxpso
from scipy import sparse
from jaxpso.problems.program import BinaryProgram
rng = np.random.default_rng(0)
matrix = sparse.random_array((20_000, 100_000), density=5e-4, rng=rng) > 0
program = BinaryProgram(rng.integers(1, 101, 100_000), matrix=matrix, lower=1)
result = jaxpso.solve(program, 0, iterations=7)
rows = program.matrix
cheapest_of_each_row = np.minimum.reduceat(program.cost[rows.indices], rows.indptr[:-1])
print(result.feasible.all(), result.best_cost / cheapest_of_each_row.sum())
# Not getrusage, whose peak starts from that of the process that runs the tests.
print(int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 2**20)
"""
    feasible, share, gigabytes = python(script).split()
    assert feasible == "True" and float(share) < 0.4 and float(gigabytes) < 2

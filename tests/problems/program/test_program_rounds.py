import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse

import jaxpso
from jaxpso._engine.core.digest import digest
from jaxpso.extend import tuned_jit
from jaxpso.problems.program import BinaryProgram
from jaxpso.problems.program._core import Core, Presolved
from jaxpso.problems.program._fitness import coupling_of
from jaxpso.problems.program._flips import Flips, LoopedFlips, Rules
from jaxpso.problems.program._presolve import presolved
from jaxpso.problems.program._relaxation import Push, Relaxation, relaxed
from jaxpso.problems.program._sparse import LoopedSparse, Sparse

FIXTURES = Path(__file__).parent / "fixtures"


def limits_of(matrix, lower=None, upper=None):
    return BinaryProgram(np.ones(np.shape(matrix)[1]), None, matrix, lower, upper)._structure.limits


def allowed(limits, x):
    least, most = limits.allowed()
    activity = (limits.matrix @ x.T).T
    return ((activity >= least) & (activity <= most)).all(axis=1)


@settings(max_examples=150)
@given(drawn=st.data())
def test_presolve_allows_the_same_answers(brute_force, drawn):
    program = BinaryProgram(**drawn.draw(brute_force.programs()))
    count = len(program.cost)
    group = np.array(drawn.draw(st.lists(st.integers(0, 2), min_size=count, max_size=count)))
    chooses = np.array([group == each for each in {*group} - {0}], float).reshape(-1, count)
    ones = np.ones(len(chooses))
    matrix = sparse.vstack([program.matrix, sparse.csr_array(chooses)])
    limits = limits_of(matrix, np.r_[program.lower, ones], np.r_[program.upper, ones])
    if limits.matrix.nnz:
        x, (rows, least, most) = brute_force.every_position(count), presolved(limits)
        within = ((least <= x) & (x <= most)).all(axis=1)
        np.testing.assert_array_equal(allowed(rows, x) & within, allowed(limits, x))


def test_presolve_shrinks_a_big_m():
    rows, *_ = presolved(limits_of([[3, 4, -9999]], upper=0))
    assert rows.matrix.toarray().tolist() == [[3, 4, -7]] and rows.upper.tolist() == [0]


def test_presolve_passes_on_what_a_choice_of_one_implies():
    """Two jobs start at hour 0, 1, 2 or 3, the second at least two hours after the first."""
    hours, none = np.arange(100, 104), np.zeros(4)
    matrix = [[*none + 1, *none], [*none, *none + 1], [*-hours, *hours]]
    rows, _, most = presolved(limits_of(matrix, [1, 1, 2], [1, 1, np.inf]))
    assert most.tolist() == [1, 1, 0, 0, 0, 0, 1, 1]
    assert abs(rows.matrix).max() == 1


def sparse_program(form, quadratic):
    rng = np.random.default_rng(0)
    matrix = rng.integers(1, 9, (14, 60)) * (rng.random((14, 60)) < 0.15)
    met = matrix @ (rng.random(60) < 0.4)
    products = (
        rng.integers(-5, 6, (60, 60)) * (rng.random((60, 60)) < 0.05) * ~np.eye(60, dtype=bool)
    )
    lower = np.where(np.arange(14) < 2, met, -np.inf)
    program = BinaryProgram(rng.integers(-9, 4, 60), products * quadratic, matrix, lower, met)
    sizes = 64, 16, 256, 512 * quadratic
    tables = Presolved.of(program._structure.limits, coupling_of(program.quadratic), sizes, form)
    return program, tables, np.pad(program.cost, (0, 4)).astype(np.float32)


@pytest.mark.parametrize("form", [LoopedSparse, pytest.param(Sparse, marks=pytest.mark.slow)])
def test_the_relaxation_nears_the_linear_optimum(form):
    program, tables, cost = sparse_program(form, quadratic=False)

    @tuned_jit
    def restart(tables, cost, start):
        core, none = Core.of(tables, tables.least < tables.most), Push(0 * cost, 0 * cost)
        return relaxed(tables, core, cost, start, none, jnp.int32(200))

    point = Relaxation(tables.least, np.zeros(16, np.float32), np.float32(1))
    for _ in range(10):
        point = restart(tables, cost, point)
    rows, *bounds = presolved(program._structure.limits)
    exact = optimize.milp(
        program.cost, bounds=bounds, constraints=(rows.matrix, rows.lower, rows.upper)
    )
    assert cost @ np.asarray(point.x) == pytest.approx(exact.fun, rel=1e-3)


@pytest.mark.parametrize(
    ("form", "flips"),
    [(LoopedSparse, LoopedFlips), pytest.param(Sparse, Flips, marks=pytest.mark.slow)],
)
def test_flips_keep_exact_account_and_leave_other_variables_alone(form, flips):
    program, tables, cost = sparse_program(form, quadratic=True)
    start, moves = tables.least, (tables.least < tables.most) & (np.arange(64) % 10 > 0)

    @tuned_jit
    def search(tables, cost, x, keys):
        rules = Rules(*np.float32([0.5, 0.01, 0.02, 0.1, 4]), 2000)
        search = flips(tables, Core.of(tables, moves), rules, 0 * tables.bound).search
        return search(keys, x, cost + tables.field(x))[0]

    for seed in range(3):
        found = jax.device_get(search(tables, cost, start, np.uint32([seed, 1])))
        check = program.check(found.x[:60])
        assert check.feasible and found.broken == 0
        assert found.cost == check.cost - program.objective(start[:60]) < -100
        np.testing.assert_array_equal(found.x[~moves], start[~moves])


def partition(seed):
    """Crews: 50 flights in 600 duties, each flight in exactly one chosen duty."""
    rng = np.random.default_rng(seed)
    planted = [duty for _ in range(3) for duty in rng.permutation(50).reshape(-1, 5)]
    others = [rng.choice(50, rng.integers(2, 6), replace=False) for _ in range(600 - len(planted))]
    matrix = np.array([np.isin(range(50), duty) for duty in planted + others]).T
    return BinaryProgram(rng.integers(100, 200, 600) * matrix.sum(axis=0), None, matrix, 1, 1)


@pytest.mark.slow
def test_partitions_are_solved_and_share_one_compilation(no_programs, compilations):
    for program in map(partition, range(2)):
        result = jaxpso.solve(program, 0, runs=1, iterations=60)
        rows = program.matrix, 1, 1
        exact = optimize.milp(program.cost, integrality=1, bounds=(0, 1), constraints=rows)
        assert result.feasible[0] and result.best_cost <= 1.01 * exact.fun
    assert len(compilations) == 1


def released():
    return BinaryProgram([-6, -5, -4, -7], matrix=[[4, 3, 2, 5], [1, 1, 1, 1]], upper=[9, 2])


def test_a_program_keeps_its_released_hash():
    assert digest(released()).startswith("a603b9c92d16acd5")


@pytest.mark.slow
def test_a_checkpoint_of_the_last_release_goes_on(tmp_path):
    file = shutil.copy(FIXTURES / "checkpoint-of-0.2.0.npz", tmp_path)
    with pytest.warns(UserWarning, match="was saved by jaxpso 0.2.0"):
        result = jaxpso.solve(released(), 0, runs=1, iterations=6, checkpoint=file)
    assert result.best_cost == -13 and result.iterations.tolist() == [6]

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from jaxpso import InputError
from jaxpso.problems import certify
from jaxpso.problems.program import BinaryProgram, _exact
from jaxpso.problems.program._rows import Limits, exact_rows


@given(st.data())
def test_check_and_evaluate_agree_with_exact_arithmetic(brute_force, drawn):
    data = drawn.draw(brute_force.programs())
    program, x = BinaryProgram(**data), brute_force.every_position(len(data["cost"]))
    cost, feasible = brute_force.scores(data, x)
    checks = [program.check(position) for position in x]
    assert [check.feasible for check in checks] == feasible.tolist()
    assert [check.cost for check in checks] == cost.tolist()
    found, violation = jax.jit(jax.vmap(program.evaluate))(x)
    assert (np.asarray(violation) == 0).tolist() == feasible.tolist()
    np.testing.assert_array_equal(found, cost)
    np.testing.assert_allclose(violation, [check.violation for check in checks], 1e-5, 1e-3)


@given(st.data())
def test_a_certificate_proves_the_optimum_and_no_more(brute_force, drawn):
    data = drawn.draw(brute_force.programs())
    program, x = BinaryProgram(**data), brute_force.every_position(len(data["cost"]))
    cost, feasible = brute_force.scores(data, x)
    bound = certify(program, x[np.argmax(np.where(feasible, cost, -np.inf))]).bound
    assert bound <= brute_force.optimum(data) + 1e-6
    if abs(program.matrix).sum() < 1000:
        assert bound == pytest.approx(brute_force.optimum(data), abs=1e-6)


@settings(max_examples=10)
@given(st.integers(0, 99), st.sampled_from([1, 30, 20_000]), st.sampled_from([0, 6]))
def test_the_parts_of_a_row_add_up_in_float32_without_error(seed, length, decades):
    rng = np.random.default_rng(seed)
    row = rng.normal(size=length) * 10.0 ** rng.integers(-decades, decades + 1, length)
    x = rng.random(length) < 0.5
    limits = Limits(sparse.csr_array(row[None]), *np.full((2, 1), row @ x))
    rows, _, parts = exact_rows(limits)
    excess = np.float32(0)
    for part, bound in zip(parts, rows.bound, strict=True):
        terms = rng.permutation(np.r_[part[x], -bound])
        assert terms.cumsum()[-1] == terms.sum(dtype=np.float64)
        excess += terms.cumsum()[-1]
    assert rows.least[0] <= excess <= 0


def test_a_check_names_each_broken_row():
    matrix = [[1, 1], [0.5, 2], [1, 0]]
    check = BinaryProgram([1, 2], None, matrix, [3, -np.inf, 1], [4, 2.25, 1]).check([1, 1])
    assert check.broken == (
        "row 0 is 2, below its lower bound of 3",
        "row 1 is 2.5, above its upper bound of 2.25",
    )
    assert (check.cost, check.violation) == (3, 1.25)


def test_bounds_forgive_rounding_and_nothing_more():
    assert BinaryProgram([0], matrix=[29], upper=0.29 * 100).check([1]).feasible
    assert not BinaryProgram([0], matrix=[29], upper=29 - 1e-9).check([1]).feasible
    assert not BinaryProgram([0], matrix=[2**52], upper=2**52 - 1).check([1]).feasible
    assert BinaryProgram([0, 0], matrix=[0.1, 0.2], upper=0.3).check([1, 1]).feasible
    assert not BinaryProgram([0, 0], matrix=[1, 1e-10], upper=1).check([1, 1]).feasible


def test_the_gradient_of_the_cost_gives_every_flip():
    rng = np.random.default_rng(0)
    program = BinaryProgram(rng.normal(size=5), rng.normal(size=(5, 5)))
    x = np.array([1, 0, 0, 1, 1], np.float32)
    slope = jax.jit(jax.grad(lambda x: program.evaluate(x)[0]))(x)
    changes = [program.check(abs(x - flip)).cost - program.check(x).cost for flip in np.eye(5)]
    np.testing.assert_allclose((1 - 2 * x) * slope, changes, atol=1e-5)


def test_the_data_is_copied_and_repeated_entries_add_up():
    cost, matrix = np.ones(2), sparse.csr_array(([1.0, 2.0, 0.0], [0, 0, 1], [0, 3]), (1, 2))
    program = BinaryProgram(cost, matrix=matrix, upper=2)
    assert matrix.nnz == 3
    cost[:], matrix.data[:] = 0, 0
    assert (program.check([1, 1]).cost, program.check([1, 1]).violation) == (2, 1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cost": []}, r"one number for each variable, not shape \(0,\)"),
        ({"cost": None}, "one number for each variable"),
        ({"cost": [[1, 2]]}, r"not shape \(1, 2\)"),
        ({"cost": ["1", "2"]}, "cost must be an array of real numbers"),
        ({"cost": [1, np.nan]}, r"cost\[1\] is nan"),
        ({"cost": np.zeros(2**22 + 1, bool)}, "the limit is 4,194,304"),
        ({"quadratic": np.ones((3, 2))}, r"quadratic must have shape \(2, 2\)"),
        ({"quadratic": [1, 1]}, r"quadratic must have shape \(2, 2\)"),
        ({"quadratic": sparse.eye_array(2) * 1j}, "quadratic must be an array of real numbers"),
        ({"matrix": [[1, 2, 3]]}, r"matrix must have shape \(rows, 2\).* not \(1, 3\)"),
        ({"matrix": [[1, 2], [3]]}, "equally long rows"),
        ({"matrix": sparse.csc_array([[0, 0], [0, np.inf]])}, r"matrix\[1, 1\] is inf"),
        ({"matrix": None}, "there is no matrix"),
        ({"lower": [0, 0, 0]}, "one for each of the matrix's 2 rows"),
        ({"upper": [1, np.nan]}, "upper is nan in row 1; for no bound use inf"),
        ({"lower": np.inf}, "lower is inf in row 0; for no bound use -inf"),
        ({"lower": [0, 2]}, "row 1 has lower 2 above upper 1"),
    ],
)
def test_bad_data_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        BinaryProgram(**{"cost": [1, 2], "matrix": np.eye(2), "upper": 1} | changes)


def test_other_refusals(monkeypatch):
    program = BinaryProgram([1, 2, 3], np.ones((3, 3)))
    for score in (program.check, program.evaluate):
        with pytest.raises(InputError, match=r"shape \(3,\), not \(2,\)"):
            score(np.ones(2))
    with pytest.raises(InputError, match="only 0 and 1"):
        program.check([0, 1, 0.5])
    with pytest.raises(InputError, match="matrix cannot be a traced value"):
        jax.jit(lambda row: BinaryProgram([1], matrix=row))(jnp.ones(1))
    monkeypatch.setattr(_exact, "MOST_PRODUCTS", 2)
    with pytest.raises(InputError, match="has 3 products of two variables"):
        certify(program, [0, 0, 0])

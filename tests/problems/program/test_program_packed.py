"""The plain swarm's fitness on packed bits."""

import jax
import numpy as np
import pytest

import jaxpso
from jaxpso.problems.program import BinaryProgram
from jaxpso.problems.program._packed import PackedFitness


def search_of(**data):
    return BinaryProgram(**data).plan("classic", None, None).search.problem


@pytest.mark.parametrize(("least", "most"), [(0, 1), (-9, 9)])
def test_packed_rows_miss_their_bounds_by_the_same_amounts(least, most):
    generator = np.random.default_rng(0)
    cost, matrix = generator.integers(-9, 9, 37), generator.integers(least, most + 1, (6, 37))
    lower = np.array([-np.inf, 8, 9, 6, -np.inf, -np.inf])
    upper = np.array([10, np.inf, 9, 11, np.inf, 3])
    search = search_of(cost=cost, matrix=matrix, lower=lower, upper=upper)
    assert isinstance(search, PackedFitness)
    x = (generator.random((50, 37)) < 0.5).astype(np.float32)
    activity = x @ matrix.T
    missed = np.abs(activity - np.clip(activity, lower, upper)).sum(axis=1)
    np.testing.assert_array_equal(jax.jit(jax.vmap(search.evaluate))(x), [x @ cost, missed])


@pytest.mark.parametrize(
    "data",
    [
        {"matrix": [[0.5, 1]], "upper": 1},
        {"matrix": [[2**25, 1]], "upper": 1},
        {"matrix": [[1, 1]], "upper": 1, "quadratic": [[0, 1], [0, 0]]},
        {"matrix": [[1, 1]], "upper": 2},
    ],
)
def test_other_programs_keep_the_sparse_rows(data):
    assert not isinstance(search_of(cost=[1, 2], **data), PackedFitness)


@pytest.mark.slow
def test_the_cost_can_be_traced():
    def best(cost):
        program = BinaryProgram(cost=cost, matrix=[[1, 1, 1]], lower=1)
        return jaxpso.solve(program, 0, method="classic", iterations=5).cost[0]

    value, slope = jax.jit(jax.value_and_grad(best))(np.array([3.0, 1.0, 2.0], np.float32))
    assert (float(value), slope.tolist()) == (1, [0, 1, 0])

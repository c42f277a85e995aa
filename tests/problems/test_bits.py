"""Products of packed bits, against NumPy's."""

import math

import jax
import numpy as np
import pytest

from jaxpso.problems._bits import BitMatrix, packed, words_a_row


@pytest.mark.parametrize(
    ("columns", "least", "most"),
    [(1, 0, 0), (3, -1, 0), (5, -4, 3), (32, 0, 1), (33, -5, 4), (118, 0, 2)],
)
def test_a_packed_product_is_the_product(columns, least, most):
    generator = np.random.default_rng(columns)
    matrix = generator.integers(least, most + 1, (40, columns))
    x = np.r_[np.eye(columns), np.ones((1, columns)), generator.random((9, columns)) < 0.5]
    product = jax.jit(jax.vmap(lambda bits, x: bits.times(packed(x)), (None, 0)))
    np.testing.assert_array_equal(product(BitMatrix.of(matrix), x), x @ matrix.T)


def test_only_small_whole_numbers_suit():
    assert words_a_row(np.array([-2.0, 3.0]), 64) == 3 * 2
    for values in ([0.5], [2.0**40], [1e300]):
        assert words_a_row(np.array(values), 64) == math.inf
    assert words_a_row(np.ones(1), 10**5) == math.inf

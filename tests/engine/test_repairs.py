import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpso


@given(
    st.lists(st.booleans(), min_size=12, max_size=12),
    st.sampled_from([0, 5, 12]),
    st.integers(0, 99),
)
def test_repairs_change_as_few_bits_as_they_must(bits, k, seed):
    x = np.array(bits, np.int8).reshape(3, 4)
    capped, fixed = (np.asarray(repair(k)(seed, x)) for repair in (jaxpso.at_most, jaxpso.exactly))
    assert capped.sum() == min(k, x.sum()) and (capped <= x).all()
    assert fixed.sum() == k and (fixed != x).sum() == abs(k - int(x.sum()))


def test_no_bit_is_favoured():
    keys = jax.random.split(jax.random.key(0), 4000)
    kept = jax.vmap(jaxpso.at_most(2), (0, None))(keys, jnp.ones(8))
    np.testing.assert_allclose(kept.mean(axis=0), 0.25, atol=0.03)


@pytest.mark.slow
def test_a_few_good_bits_are_found_among_many():
    weights = np.random.default_rng(0).permutation(200).astype(np.float32)
    result = jaxpso.minimize(jnp.dot, 200, 0, runs=10, args=(weights,), repair=jaxpso.exactly(5))
    assert (result.position.sum(axis=1) == 5).all()
    assert np.median(result.cost) == 0 + 1 + 2 + 3 + 4

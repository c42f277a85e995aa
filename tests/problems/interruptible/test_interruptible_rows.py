"""The bit tricks against the plain checker."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxpso.problems.interruptible import InterruptibleLoads, _rows


def by_the_check(off, max_off_h, min_on_h):
    """For each row, whether it keeps its contract; and its interruptions."""
    loads, hours = off.shape
    problem = InterruptibleLoads(np.ones(loads), max_off_h, min_on_h, 0, np.zeros(hours))
    broken = {int(rule.split()[1]) for rule in problem.check(off).broken}
    return np.array([load not in broken for load in problem.loads]), problem.interruptions(off)


@jax.jit
def by_the_bits(off, max_off_h, min_on_h, first):
    rows = _rows.packed(off.T)
    row, edges = rows[0], None
    if len(rows) > 1:
        row, edges = rows[first] | rows[first + 1] << 16, _rows.edges_of(rows, first)
    allowed = _rows.allowed(row, _rows.Contracts(None, None, max_off_h, min_on_h, edges))
    counts = _rows.interruptions(row, edges), _rows.all_interruptions(rows)
    return allowed, counts, _rows.unpacked(rows, off.shape[1]).T


def compare(off, max_off_h, min_on_h, first=0):
    allowed, counts, restored = by_the_bits(
        off, max_off_h.astype(np.int32), min_on_h.astype(np.int32), np.int32(first)
    )
    expected, interruptions = by_the_check(off, max_off_h, min_on_h)
    assert 0 < expected.mean() < 1
    np.testing.assert_array_equal(allowed, expected)
    np.testing.assert_array_equal(counts, [interruptions] * 2)
    np.testing.assert_array_equal(restored, off)


def test_every_row_of_eight_hours_under_every_contract():
    word, max_off_h, min_on_h = np.mgrid[:256, :9, 1:9].reshape(3, -1)
    compare(word[:, None] >> np.arange(8) & 1 > 0, max_off_h, min_on_h)


@given(st.integers(0, 10**6), st.sampled_from([(32, 0), (90, 0), (90, 1), (90, 2), (90, 4)]))
def test_a_changed_stretch_of_a_long_row(seed, place):
    (hours, first), rng = place, np.random.default_rng(seed)
    max_off_h, min_on_h = np.geomspace(1, hours, 50).astype(int)[rng.integers(0, 50, (2, 300))]
    off = np.zeros((300, hours), bool)
    for row, longest, rest in zip(off, max_off_h, min_on_h, strict=True):
        hour = rng.integers(hours // 2)
        while hour < hours:
            length = rng.integers(1, longest + 1)
            row[hour : hour + length] = True
            hour += length + rest + rng.integers(3)
        start, end = 16 * first + np.sort(rng.integers(-12, 44, 2).clip(0, 32))
        row[start:end] = rng.random() < 0.5
    compare(off, max_off_h, min_on_h, first)

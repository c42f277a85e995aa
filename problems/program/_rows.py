"""The constraints, or *rows*, in a form whose float32 sums are exact.

Each row becomes `least <= excess <= 0`. The *excess* is a @ x - b, and `least` is -inf except in an
equality. A row's numbers are split into *parts* on ever finer grids, each coarse enough that every
sum of its numbers is a float32. Flips then add up without drift, and the sum of the parts, coarsest
first, has the right sign. Whole numbers that total less than 2**23 need one part.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

ROUNDING = 1e-12
"""A row with fractions may miss a bound by this share of the sum of its coefficients' sizes."""
_GRID_BITS = 23  # float32 has 24, and rounding to the grid may double a total
MOST_VARIABLES = 2 ** (_GRID_BITS - 1)  # in a longer row, a grid may be no finer than the last


class Limits:
    """lower <= matrix @ x <= upper, in float64. Not a pytree, so JAX never traces it."""

    def __init__(self, matrix: sparse.csr_array, lower: np.ndarray, upper: np.ndarray) -> None:
        self.matrix, self.lower, self.upper = matrix, lower, upper
        size = row_sums(matrix, np.abs(matrix.data))
        self.whole = (row_sums(matrix, matrix.data % 1) == 0) & (size < 2**53)
        self.tolerance = np.where(self.whole, 0, ROUNDING * size)

    def allowed(self, share: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest allowed activities, with that share of the tolerance."""

        def greatest(bound: np.ndarray) -> np.ndarray:
            # A bound computed as 0.29 * 100 falls short of 29 by a rounding error.
            margin = np.minimum(4 * np.finfo(float).eps * np.abs(bound), 1e-6)
            return np.where(self.whole, np.floor(bound + margin), bound + share * self.tolerance)

        return -greatest(-self.lower), greatest(self.upper)


class Rows(NamedTuple):
    """The data of each row, besides its coefficients. All arrays are (rows,)."""

    bound: tuple[np.ndarray, ...]  # the parts of b
    least: Any
    unit: np.ndarray  # an excess of 1, in the user's units
    stiffness: np.ndarray  # the weight at which a typical flip's total penalty is about 1
    knapsack: np.ndarray  # an inequality whose coefficients differ in size

    def with_spare(self) -> "Rows":
        """Append a row that has no coefficients and always holds; see `LoopedBlocks.add`."""
        one = np.ones(1)
        spare = Rows((0 * one,) * len(self.bound), -np.inf, one, one, 0 * one)
        return jax.tree.map(lambda rows, row: np.append(rows, row).astype(rows.dtype), self, spare)


def row_sums(matrix: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """The sum over each row of `values`, which has a number for each non-zero."""
    return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape).sum(axis=1)


def _spread(matrix: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """Each row's value at each of its non-zeros."""
    return np.repeat(values, np.diff(matrix.indptr))


def _power_above(size: np.ndarray) -> np.ndarray:
    return np.ldexp(1.0, np.frexp(size)[1])


def _split(
    matrix: sparse.csr_array, bound: np.ndarray, error: np.ndarray
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Parts of the non-zeros and of the bounds, until no row's sum is off by more than `error`."""
    parts: list[np.ndarray] = []
    bounds: list[np.ndarray] = []
    rest = matrix.data
    while ((left := row_sums(matrix, np.abs(rest)) + np.abs(bound)) > error).any() or not parts:
        grid = _power_above(np.maximum(left, 2.0**-100)) * 2.0**-_GRID_BITS
        grids = _spread(matrix, grid)
        parts.append(np.round(rest / grids) * grids)
        bounds.append(np.round(bound / grid) * grid)
        rest, bound = rest - parts[-1], bound - bounds[-1]
    return parts, bounds


def exact_rows(limits: Limits) -> tuple[Rows, sparse.csr_array, list[np.ndarray]]:
    """The rows, their matrix, and the parts of its non-zeros.

    A range becomes two rows, and a bound that no answer can break is left out. Half of the
    tolerance is kept back, so that what is feasible here also passes the float64 check.
    """
    matrix, (lower, upper) = limits.matrix, limits.allowed(0.5)
    smallest, largest = (
        row_sums(matrix, side(matrix.data, 0)) for side in (np.minimum, np.maximum)
    )
    equal = (limits.lower == limits.upper) & (lower <= upper)
    above = np.flatnonzero(equal | (upper < largest))
    below = np.flatnonzero(~equal & (lower > smallest))
    source, sign = np.r_[above, below], np.repeat([1.0, -1.0], [len(above), len(below)])
    matrix, bound = matrix[source], np.r_[upper[above], -lower[below]]
    least = np.where(equal[source], lower[source] - bound, -np.inf)

    size = (largest - smallest)[source]
    reach = np.where(size > 0, 2 * size, 1)  # a bound beyond it is never met, wherever it lies
    bound = np.clip(bound, -reach, reach)
    unit = _power_above(np.maximum(size + np.abs(bound), 1e-300))
    matrix.data = matrix.data * _spread(matrix, sign / unit)

    parts, bounds = _split(matrix, bound / unit, limits.tolerance[source] / unit / 4 + 1e-30)

    entries = np.maximum(np.diff(matrix.indptr), 1)
    rows_met = np.bincount(matrix.indices, minlength=matrix.shape[1])[matrix.indices]
    squares, shares = row_sums(matrix, matrix.data**2), row_sums(matrix, 1 / rows_met)
    mean = _spread(matrix, row_sums(matrix, np.abs(matrix.data)) / entries)
    uneven = row_sums(matrix, np.abs(np.abs(matrix.data) / mean - 1)) > 1e-6 * entries
    rows = Rows(
        tuple(part.astype(np.float32) for part in bounds),
        (least / unit).astype(np.float32),
        unit.astype(np.float32),
        np.divide(shares, squares, where=squares > 0, out=np.ones(len(unit))).astype(np.float32),
        uneven & ~equal[source],
    )
    return rows, matrix, [part.astype(np.float32) for part in parts]

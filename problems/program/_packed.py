"""The classic swarm's fitness on packed bits, for a linear cost and small integer rows."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxpso.extend import Search
from jaxpso.problems._bits import BitMatrix, packed, total, whole_lanes, words_a_row
from jaxpso.problems.program._fitness import Fitness, is_broken
from jaxpso.problems.program._rows import Limits, Rows, exact_rows

_WORDS_PER_NON_ZERO = 8  # by trial: at 6, packed rows were still twice as fast as the sparse ones


class PackedFitness(Search):
    """`Fitness.evaluate` for one position, so that many runs are evaluated together."""

    def __init__(self, linear: Array, rows: Rows, matrix: np.ndarray) -> None:
        self.linear, self.matrix = linear, BitMatrix.of(whole_lanes(matrix))
        self.bound = whole_lanes(rows.bound[0] * rows.unit)
        self.least: Any = whole_lanes(rows.least * rows.unit)

    @property
    def shape(self) -> tuple[int]:
        return (len(self.linear),)

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        excess = self.matrix.times(packed(x)).astype(jnp.float32) - self.bound
        missed = jnp.where(is_broken(excess, self.least), jnp.abs(excess), 0)
        return jnp.dot(self.linear, x, precision="highest"), total(missed)


def for_bits(fitness: Fitness, limits: Limits) -> Search:
    """The faster form of `fitness`."""
    suits = words_a_row(np.abs(limits.matrix.data), *fitness.shape) < np.inf
    if not suits or fitness.matrix is None or fitness.coupling or fitness.constant:
        return fitness
    rows, matrix, parts = exact_rows(limits)
    matrix = sparse.diags_array(rows.unit.astype(float)) @ matrix  # in the user's units again
    words = words_a_row(matrix.data, matrix.shape[1]) * matrix.shape[0]
    if len(parts) > 1 or words > _WORDS_PER_NON_ZERO * matrix.nnz:
        return fitness
    return PackedFitness(fitness.linear, rows, matrix.toarray())

"""A binary program as float32 arrays, and the cost and violation of a whole swarm."""

import functools
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxpso.extend import Search, whole_swarm
from jaxpso.problems.program._blocks import Parts
from jaxpso.problems.program._rows import Limits, exact_rows

_LEAST_MISS = 1e-37  # about the least float32 above 0


def joined(parts: Any) -> Array:
    """The sum of a number's parts, coarsest first."""
    return functools.reduce(operator.add, parts)


def beyond(excess: Array, least: Array) -> Array:
    """An equality's excess, and an inequality's where it is above 0."""
    return jnp.where(excess > jnp.where(least > -jnp.inf, -jnp.inf, 0), excess, 0)


def is_broken(excess: Array, least: Array) -> Array:
    return (excess > 0) | (excess < least)


def coupling_of(quadratic: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(quadratic + quadratic.T - sparse.diags_array(2 * quadratic.diagonal()))


class Fitness(Search):
    """The cost is linear @ x + x @ coupling @ x / 2, with a symmetric coupling of zero diagonal.

    A matrix without non-zeros is None, so that nothing is compiled for it. So is a constant of 0.
    """

    def __init__(
        self, cost: Any, quadratic: sparse.csr_array, limits: Limits, constant: float, form: Any
    ) -> None:
        self.constant = np.float32(constant) if constant else None
        self.linear = (cost + quadratic.diagonal().astype(cost.dtype)).astype("float32")
        coupling = coupling_of(quadratic)
        # The mean and standard deviation of coupling @ x, for random bits.
        self.mean_field = (coupling.sum(axis=1) / 2).astype("float32")
        self.field_deviation = (coupling.power(2).sum(axis=1) ** 0.5 / 2).astype("float32")
        rows, matrix, parts = exact_rows(limits)
        self.rows = rows.with_spare()
        self.blocks = form.of(coupling, matrix)
        self.coupling = self.blocks.entries(coupling, [coupling.data]) if coupling.nnz else None
        self.matrix = self.blocks.entries(matrix, parts) if matrix.nnz else None

    @property
    def shape(self) -> tuple[int]:
        return (len(self.linear),)

    def cost(self, x: Array) -> Array:
        """The cost of each column of x, which is (variables, particles)."""
        field = 0 if self.coupling is None else self.blocks.product(self.coupling, x, len(x))[0]
        return (x * (self.linear[:, None] + field / 2)).sum(axis=0)

    def excess(self, x: Array) -> Parts:
        """The parts of each row's excess, as (rows, particles)."""
        shape = len(self.rows.least), x.shape[1]
        sums: Any = [jnp.zeros(shape, x.dtype)] * len(self.rows.bound)
        if self.matrix is not None:
            sums = self.blocks.product(self.matrix, x, shape[0])
        return tuple(a - b[:, None] for a, b in zip(sums, self.rows.bound, strict=True))

    @whole_swarm
    def evaluate(self, x: Array) -> tuple[Array, ...]:
        x = x.T.astype(jnp.float32)
        excess = joined(self.excess(x))
        missed = jnp.maximum(jnp.abs(excess) * self.rows.unit[:, None], _LEAST_MISS)
        broken = is_broken(excess, self.rows.least[:, None])
        cost, violation = self.cost(x), jnp.where(broken, missed, 0).sum(axis=0)
        if self.constant is None:
            return cost, violation
        return cost + self.constant, violation, cost  # a large constant makes ties in float32

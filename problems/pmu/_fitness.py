"""The fitness in JAX: cost w x, the shortfall of A x >= 1, and the redundancy (SORI) sum(A x)."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.extend import Search, kernel_map, whole_swarm
from jaxpso.problems.pmu._coverage import Links, Wiring
from jaxpso.problems.pmu._kirchhoff import Network, failures
from jaxpso.problems.pmu._memory import Memory
from jaxpso.problems.pmu._sites import Sites, capacity, padded

DENSE_BUSES = 320  # beyond this, a list of the entries of A is faster than the matrix


class Fitness(Search):
    """What every form of the fitness has: all but observability."""

    def __init__(self, sites: Sites) -> None:
        self.shape = sites.cost.shape  # type: ignore[misc]
        # Multiples of `unit` add up exactly in float32, so equal costs tie whatever their order.
        unit = 2.0 ** (math.frexp(sites.cost.sum())[1] - 23)
        coarse = np.round(sites.cost / unit) * unit
        parts = [coarse, sites.cost - coarse, sites.forbidden, sites.redundancy]
        self.weights = np.array(parts, np.float32)
        self.existing = sites.existing.astype(np.float32)

    def placed(self, x: Array) -> Array:
        return jnp.maximum(jnp.asarray(x, jnp.float32), self.existing)

    def scores(self, placed: Array, shortfall: Array) -> tuple[Array, Array, Array]:
        coarse, fine, misplaced, redundancy = jnp.dot(self.weights, placed, precision="highest")
        return coarse + fine, shortfall + misplaced, -redundancy

    def score(self, x: Array) -> tuple[Array, Array, Array]:
        """Cost, violation and tiebreak of one position."""
        raise NotImplementedError


class MatrixFitness(Fitness):
    """Without zero injection, every requirement is a row of (A + own I) x >= need.

    Surviving the loss of a PMU takes two measurements. So does surviving a line outage, but there
    a bus's own PMU needs no line, and counts twice.
    """

    def __init__(self, sites: Sites) -> None:
        super().__init__(sites)
        self.need = np.float32(2 if sites.survive else 1)
        row, column = sites.reach.owners, sites.reach.items
        value = np.where((row == column) & (sites.survive == "line-outage"), 2, 1)
        self.matrix = self.entries = None
        if self.shape[0] <= DENSE_BUSES:
            self.matrix = np.zeros(self.shape * 2, np.float32)
            self.matrix[row, column] = value
        else:
            size = capacity(len(row))
            self.entries = padded(row, size), padded(column, size), padded(value, size)

    def times(self, x: Array) -> Array:
        if self.entries is None:
            return jnp.dot(self.matrix, x, precision="highest")  # type: ignore[arg-type]
        row, column, value = self.entries
        terms = x.at[column].get(mode="promise_in_bounds") * value.astype(np.float32)
        return jax.ops.segment_sum(terms, row, len(x), mode="promise_in_bounds")

    def score(self, x: Array) -> tuple[Array, Array, Array]:
        placed = self.placed(x)
        return self.scores(placed, jnp.maximum(self.need - self.times(placed), 0).sum())

    evaluate = score


class LoopFitness(Fitness):
    """Where it takes a scalar loop to find the unobserved buses."""

    def _shortfall(self, placed: Array) -> Array:
        raise NotImplementedError

    def score(self, x: Array) -> tuple[Array, Array, Array]:
        placed = self.placed(x)
        return self.scores(placed, self._shortfall(placed))

    @whole_swarm
    def evaluate(self, x: Array) -> Any:
        placed = jax.vmap(self.placed)(x)
        shortfall = kernel_map(self._shortfall, placed)
        return jax.vmap(self.scores)(placed, shortfall)


class DeducingFitness(LoopFitness):
    """With zero injection: Kirchhoff's rule to a fixed point, in time linear in the lines."""

    def __init__(self, sites: Sites) -> None:
        super().__init__(sites)
        self.network, self.survive = Network.of(sites), sites.survive

    def _shortfall(self, placed: Array) -> Array:
        return failures(self.network, self.survive, placed).sum(dtype=jnp.int32).astype(jnp.float32)


class WiredFitness(LoopFitness):
    """With few channels: the buses that the best choice of measured lines leaves out."""

    def __init__(self, sites: Sites) -> None:
        super().__init__(sites)
        self.links = Links.of(sites)

    def _shortfall(self, placed: Array) -> Array:
        memory = Memory()
        pmus, wiring = memory.allocate(placed), Wiring(memory, self.links)
        return (len(placed) - wiring.install(pmus)).astype(jnp.float32)


def fitness_of(sites: Sites) -> Fitness:
    if sites.channels:
        return WiredFitness(sites)
    return DeducingFitness(sites) if sites.zero_injection.any() else MatrixFitness(sites)

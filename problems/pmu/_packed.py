"""`MatrixFitness` again, several times as fast, for positions that are nothing but bits.

The plain swarm does little beside evaluating, so this decides its speed. The scores are the same.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.extend import Search, at, has_kernels, int32, kernel_map, put, whole_swarm
from jaxpso.problems._bits import BitMatrix, packed, total, whole_lanes
from jaxpso.problems.pmu._fitness import Fitness, MatrixFitness

_SMALL_BUSES = 768  # packed rows take time with the square of the buses; the two tie near 900
_DEGREE_DIGITS = 5  # so that all grids of a size share a program, up to 30 lines at a bus


class _Packed(Search):
    def __init__(self, fitness: MatrixFitness) -> None:
        self.shape, self.fitness = fitness.shape, fitness  # type: ignore[misc]

    def defining_data(self) -> list[Any]:
        return self.fitness.defining_data()


class PackedBuses(_Packed):
    """For a small grid: 32 buses to a word, in x and in each row of the matrix."""

    def __init__(self, fitness: MatrixFitness, matrix: np.ndarray) -> None:
        super().__init__(fitness)
        self.matrix = BitMatrix.of(whole_lanes(matrix))
        self.need = whole_lanes(np.full(len(matrix), fitness.need, np.int32))
        self.one_sighting_is_enough = bool(fitness.need == 1)
        self.existing = BitMatrix.of(fitness.existing).digits[0]
        coarse, fine, forbidden, sizes = fitness.weights
        self.weights = None
        if np.isin(coarse, (0, 1)).all() and not fine.any():  # the cost is a count too
            self.weights = (
                *map(BitMatrix.of, (coarse, forbidden)),
                BitMatrix.of(sizes, _DEGREE_DIGITS),
            )

    def evaluate(self, x: Array) -> tuple[Array, Array, Array]:
        placed = packed(x) | self.existing
        if self.one_sighting_is_enough:
            missing = jnp.where(self.matrix.meets(placed), 0, self.need)
        else:
            missing = jnp.maximum(self.need - self.matrix.times(placed), 0)
        shortfall = total(missing).astype(jnp.float32)
        if self.weights is None:
            return self.fitness.scores(self.fitness.placed(x), shortfall)
        cost, misplaced, redundancy = (w.times(placed).astype(jnp.float32) for w in self.weights)
        return cost, shortfall + misplaced, -redundancy


class PackedParticles(_Packed):
    """For a large grid: 32 particles to a word, and one pass over the entries of the matrix."""

    def __init__(self, fitness: MatrixFitness, values: np.ndarray) -> None:
        super().__init__(fitness)
        self.count = np.int32(np.count_nonzero(values))  # padding follows

    def _shortfall(self, placed: Array) -> Array:
        """(32,) for the particles whose bits make up each bus's word."""
        rows, columns, values = self.fitness.entries  # type: ignore[misc]
        nobody, lanes = np.uint32(0), np.arange(32, dtype=np.uint32)
        second = jnp.where(self.fitness.need > 1, ~nobody, nobody)

        def see(entry: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            last, once, twice, missing = carry  # the entries come row by row
            row, value, now = at(rows, entry), at(values, entry), at(placed, at(columns, entry))
            once, twice = (jnp.where(row == last, seen, nobody) for seen in (once, twice))
            once, twice = once | now, twice | now & jnp.where(value > 1, now, once)
            return row, once, twice, put(missing, jnp.stack([~once, ~twice & second]), row)

        begun = int32(-1), nobody, nobody, jnp.zeros((len(placed), 2), jnp.uint32)
        missing = lax.fori_loop(int32(0), self.count, see, begun)[-1]

        def add(bus: Array, counts: Array) -> Array:
            return counts + sum(at(missing, bus, which) >> lanes & 1 for which in (0, 1))

        return lax.fori_loop(int32(0), int32(len(placed)), add, jnp.zeros_like(lanes))

    @whole_swarm
    def evaluate(self, x: Array) -> tuple[Array, Array, Array]:
        placed, width = jax.vmap(self.fitness.placed)(x), min(len(x), 32)
        bits = jnp.pad(placed > 0, ((0, -len(x) % width), (0, 0))).reshape(-1, width, *self.shape)
        words = sum(bits[:, lane].astype(jnp.uint32) << lane for lane in range(width))
        shortfall = kernel_map(self._shortfall, words)[:, :width].ravel()[: len(x)]
        return jax.vmap(self.fitness.scores)(placed, shortfall.astype(jnp.float32))


def for_bits(fitness: Fitness) -> Search:
    """The fastest form of `fitness`."""
    if not isinstance(fitness, MatrixFitness):
        return fitness
    if fitness.entries is None:
        return PackedBuses(fitness, np.asarray(fitness.matrix))
    rows, columns, values = fitness.entries
    if fitness.shape[0] <= _SMALL_BUSES:
        matrix = np.zeros(fitness.shape * 2, np.int32)
        np.add.at(matrix, (rows, columns), values)
        return PackedBuses(fitness, matrix)
    return PackedParticles(fitness, values) if has_kernels() else fitness

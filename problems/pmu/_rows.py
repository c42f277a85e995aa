"""Observability as covering constraints, or *rows*, of the form: sum of weight * x >= 2.

A PMU with a weight of 2 satisfies the row alone. With a weight of 1, a second PMU is needed.

With zero injection the rows come from *forts* (Brimkov, Fast and Hicks, 2019). A fort is a set of
buses of which no current law contains exactly one. None of them can be deduced from outside, so a
PMU must measure one. A bus in no law is a fort by itself. Only small forts are listed.
"""

from typing import TypeAlias

import numpy as np
from scipy import sparse

from jaxpso.problems.pmu._sites import Lists, Sites

Matrix: TypeAlias = sparse.csr_array
# Limits on the presolve's work, found by trial. The search does not need every fort's row.
LARGEST_FORT = 12  # buses
_BEAM = 10_000  # part-built forts kept at each size, besides three for each bus
_MOST_PAIRS = 2_000_000  # of rows, tested for one containing the other


def as_matrix(lists: Lists, width: int) -> Matrix:
    ones = np.ones(len(lists.items), np.int32)
    return Matrix((ones, lists.items, lists.start), (len(lists.start) - 1, width))


def with_values(matrix: Matrix, values: np.ndarray) -> Matrix:
    """Copy `matrix` with these values in place of its own, and drop the zeros."""
    result = Matrix(
        (values.astype(np.int32), matrix.indices, matrix.indptr), matrix.shape, copy=True
    )
    result.eliminate_zeros()
    return result


def owners(matrix: Matrix) -> np.ndarray:
    """The row of each entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _spread(matrix: Matrix, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each entry of the listed rows: the place in that list, and the column."""
    taken = matrix[rows]
    return owners(taken), taken.indices.astype(np.int64)


def _least(matrix: Matrix, rank: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have entries, and the column of least `rank` in each."""
    rows, width = np.flatnonzero(np.diff(matrix.indptr)), matrix.shape[1]
    keys = rank[matrix.indices].astype(np.int64) * width + matrix.indices
    return rows, np.minimum.reduceat(keys, matrix.indptr[rows]) % width


def _codes(width: int) -> np.ndarray:
    return np.random.default_rng(0).integers(0, 2**64, width, np.uint64)


def _signatures(matrix: Matrix) -> np.ndarray:
    """A 64-bit Bloom filter of each row's columns, to rule out containment quickly."""
    bits = np.uint64(1) << (_codes(matrix.shape[1]) & np.uint64(63))
    return np.bitwise_or.reduceat(np.r_[bits[matrix.indices], np.uint64(0)], matrix.indptr[:-1])


def contained(small: Matrix, large: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Pairs (i, j) where row j of `large` has every column of the non-empty row i of `small`.

    Only rows with the rarest of those columns are tried, and only up to a limit on the work.
    """
    columns = large.T.tocsr()
    frequency = np.diff(columns.indptr)
    rows, rarest = _least(small, frequency)
    order = np.argsort(frequency[rarest], kind="stable")
    order = order[np.cumsum(frequency[rarest[order]]) <= _MOST_PAIRS]
    place, outer = _spread(columns, rarest[order])
    inner = rows[order][place]
    likely = _signatures(small)[inner] & ~_signatures(large)[outer] == 0
    inner, outer = inner[likely], outer[likely]
    affordable = np.cumsum(np.diff(small.indptr)[inner]) <= 4 * _MOST_PAIRS
    inner, outer = inner[affordable], outer[affordable]
    pair, column = _spread(small, inner)
    keys = np.sort(np.r_[owners(large) * large.shape[1] + large.indices, 2**62])
    wanted = outer[pair] * large.shape[1] + column
    missing = np.bincount(pair[keys[np.searchsorted(keys, wanted)] != wanted], minlength=len(inner))
    return inner[missing == 0], outer[missing == 0]


def rows_of(sites: Sites, forts: Matrix) -> Matrix:
    """The covering row of each set of buses, given that it is a fort of the intact grid."""
    lines = forts @ as_matrix(sites.reach, forts.shape[1])  # from each PMU into the fort
    if sites.survive == "line-outage":  # a PMU is safe inside the fort, or with two lines into it
        lines = lines + forts
        return with_values(lines, np.minimum(lines.data, 2))
    return with_values(lines, np.full(lines.nnz, 1 if sites.survive else 2))


def bus_rows(sites: Sites) -> Matrix:
    """(N, N) the rows that require each bus to be measured directly."""
    return rows_of(sites, sparse.eye_array(len(sites.cost), dtype=np.int32, format="csr"))


def fort_rows(sites: Sites, usable: np.ndarray, largest: int = LARGEST_FORT) -> Matrix:
    """Rows of small forts of `usable` buses. A set grows while a law has just one bus in it."""
    size = len(usable)
    reach, laws = as_matrix(sites.reach, size), as_matrix(sites.laws, size)
    single = sparse.eye_array(size, dtype=np.int32, format="csr")
    found, codes = single[:0], _codes(size)
    first = np.flatnonzero(usable)  # each fort grows from its lowest bus
    parts, code = single[first], codes[first]
    for _ in range(largest):
        inside, near = parts @ laws, parts @ reach
        lone = with_values(inside, inside.data == 1)
        count = np.diff(lone.indptr)
        needed = np.ones(len(first), bool)
        needed[contained(found, near)[1]] = False  # a known row already implies this one
        new = [rows_of(sites, parts[np.flatnonzero(needed & (count == 0))])]
        if sites.survive == "line-outage":
            # With one such law, at a bus outside, it is a fort once the line to that bus is out.
            almost = np.flatnonzero((count == 1) & (lone.multiply(parts).sum(axis=1) == 0))
            rest = near[almost] - lone[almost]
            new.append(with_values(rest, 2 * (rest.data > 0)))
        found = sparse.vstack([found, *new], format="csr")

        growing, law = _least(lone, sites.reach.sizes)
        size_estimate = np.where(needed, np.diff(near.indptr) + 2 * count, -1)[growing]
        order = np.argsort(size_estimate, kind="stable")[np.count_nonzero(size_estimate < 0) :]
        order = order[np.cumsum(sites.reach.sizes[law[order]]) <= _BEAM + 3 * size]
        place, bus = _spread(reach, law[order])
        parent = growing[order][place]
        kept = np.flatnonzero(usable[bus] & (bus > first[parent]))
        if len(kept):
            kept = kept[parts[parent[kept], bus[kept]] == 0]
        if not len(kept):
            break
        code, distinct = np.unique(code[parent[kept]] + codes[bus[kept]], return_index=True)
        parent, bus = parent[kept[distinct]], bus[kept[distinct]]
        parts, first = parts[parent] + single[bus], first[parent]
    return found

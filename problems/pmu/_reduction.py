"""Presolve: fixing the buses that need no search.

Every rule keeps at least one placement with the least cost and, at that cost, the highest SORI.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxpso.problems.pmu import _rows
from jaxpso.problems.pmu._rows import Matrix, bus_rows, contained, fort_rows, owners, with_values
from jaxpso.problems.pmu._sites import Sites, capacity

_ROUNDS = 2  # of ruling out dominated buses, each of which can force more PMUs
_FORT_ENTRIES = 2048  # the least room for the rows of forts, so that small grids keep theirs


class Reduced(NamedTuple):
    rows: Matrix  # what the free buses must still satisfy; no row forces any one of them
    fixed: np.ndarray  # (N,) bool: has a PMU
    free: np.ndarray  # (N,) bool
    dominator: np.ndarray  # (N,) a bus that does at least as well as this one; often itself


def _remaining(rows: Matrix, fixed: np.ndarray, free: np.ndarray) -> Matrix:
    """The rows over the free buses alone, given the fixed PMUs. A satisfied row is empty."""
    met = (rows @ fixed.astype(np.int32))[owners(rows)]
    return with_values(rows, np.where(met == 1, 2, rows.data) * (met < 2) * free[rows.indices])


def _forced(rows: Matrix) -> np.ndarray:
    return rows.indices[rows.sum(axis=1)[owners(rows)] - rows.data < 2]


def _unimplied(rows: Matrix, by: Matrix | None = None) -> Matrix:
    """Drop the empty rows, and those implied by another row (or, if given, by one of `by`)."""

    def levels(matrix: Matrix) -> Matrix:
        return sparse.hstack([matrix, with_values(matrix, matrix.data == 2)], format="csr")

    strong, weak = contained(levels(rows if by is None else by), levels(rows))
    if by is None:
        total = rows.sum(axis=1)
        weak = weak[(total[strong] < total[weak]) | (strong < weak)]
    kept = np.diff(rows.indptr) > 0
    kept[weak] = False
    return rows[np.flatnonzero(kept)]


def _reduce(sites: Sites, rows: Matrix, rounds: int) -> Reduced:
    size = len(sites.cost)
    fixed = sites.existing | (~sites.forbidden & (sites.cost == 0) & (rounds > 0))
    free, dominator = ~fixed & ~sites.forbidden, np.arange(size)
    # Some forts have no row, so a bus's dominator must also measure what it does within any law.
    law_rows = bus_rows(sites)[np.flatnonzero(sites.laws.sizes)]
    for left in range(rounds, -1, -1):
        rows = _remaining(rows, fixed, free)
        fixed[_forced(rows)] = True
        free &= ~fixed
        rows = _unimplied(_remaining(rows, fixed, free))
        if not left:
            break
        law_rows = _unimplied(_remaining(law_rows, fixed, free), by=rows)
        serves = sparse.vstack([rows, law_rows]).T.tocsr()
        count = np.diff(serves.indptr)
        order = np.lexsort((-count, -sites.reach.sizes, sites.cost))
        rank = np.argsort(order)
        worse, better = contained(serves, with_values(serves, serves.data == 2))
        best = rank.copy()
        np.minimum.at(best, worse, rank[better])
        free &= (best == rank) & (count > 0)
        dominator = order[best][dominator]
    return Reduced(rows, fixed, free, dominator)


def most_entries(sites: Sites) -> int:
    """A bound on the entries of `Reduced.rows` that depends on the grid's size alone."""
    entries = len(sites.reach.items)
    return capacity(max(entries, _FORT_ENTRIES) if sites.zero_injection.any() else entries)


def _shortest(rows: Matrix, entries: int) -> Matrix:
    """Keep the shortest rows that fit. Long ones slow every move, and are seldom violated."""
    order = np.argsort(np.diff(rows.indptr), kind="stable")
    return rows[np.sort(order[np.cumsum(np.diff(rows.indptr)[order]) <= entries])]


def covering_rows(sites: Sites, largest_fort: int = _rows.LARGEST_FORT) -> Matrix:
    """Rows that every feasible placement satisfies; without zero injection, all of them."""
    direct = bus_rows(sites)
    if not sites.zero_injection.any():
        return direct
    return fort_rows(sites, direct @ sites.existing.astype(np.int32) < 2, largest_fort)


def presolve(sites: Sites, *, keep_every_answer: bool = False) -> Reduced:
    """Fix the PMUs that some row cannot do without, and drop rows that others imply.

    Unless `keep_every_answer` is set or channels are limited, also fix PMUs that cost nothing, and
    rule out dominated buses. A bus is dominated by one that satisfies all of its rows alone, and
    that is cheaper, or as cheap with at least as many lines.
    """
    rounds = 0 if keep_every_answer or sites.channels else _ROUNDS
    direct = bus_rows(sites)
    if not sites.zero_injection.any():
        return _reduce(sites, direct, rounds)
    # The smallest forts fix PMUs, near which larger ones need not be sought.
    smallest = fort_rows(sites, np.ones(len(sites.cost), bool), 2)
    fixed = _reduce(sites, smallest, rounds).fixed
    larger = fort_rows(sites, direct @ fixed.astype(np.int32) < 2)
    result = _reduce(sites, sparse.vstack([smallest, larger], format="csr"), rounds)
    return result._replace(rows=_shortest(result.rows, most_entries(sites)))

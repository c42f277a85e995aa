"""Presolve: variables that the rows fix, and tighter rows that allow the same answers.

Rows that choose exactly one of their variables divide the variables into groups. A group adds one
of its coefficients to another row, or none, which bounds that row far better than their sum does.
Any other variable is a group by itself. A *term* is what one group adds to one row.
"""

import numpy as np
from scipy import sparse

from jaxpso.problems.program._rows import Limits, row_sums

_MOST_VISITS = 10**7  # of non-zeros, in all the passes that propagate fixed variables


def _groups(limits: Limits) -> np.ndarray:
    """For each variable, the row that defines its group, or -1. Longer rows are taken first."""
    matrix = limits.matrix
    chooses = (limits.lower == 1) & (limits.upper == 1) & (row_sums(matrix, matrix.data != 1) == 0)
    group, longest_first = np.full(matrix.shape[1], -1), np.argsort(-np.diff(matrix.indptr))
    for row in longest_first[chooses[longest_first]]:
        members = matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]
        if (group[members] < 0).all():
            group[members] = row
    return group


class _Terms:
    """The rows as `matrix @ x <= bound`, with the non-zeros of each term side by side."""

    def __init__(self, limits: Limits) -> None:
        lower, upper = limits.allowed(0.5)
        above, below = np.flatnonzero(upper < np.inf), np.flatnonzero(lower > -np.inf)
        self.source, self.bound = np.r_[above, below], np.r_[upper[above], -lower[below]]
        matrix = sparse.vstack([limits.matrix[above], -limits.matrix[below]]).tocoo()
        self.group = _groups(limits)
        group = self.group[matrix.col]
        alone = (group < 0) | (group == self.source[matrix.row])
        key = matrix.row * 2.0**32 + np.where(alone, matrix.col, matrix.shape[1] + group)
        order = np.argsort(key, kind="stable")
        self.row, self.column, self.value = matrix.row[order], matrix.col[order], matrix.data[order]
        begins = np.diff(key[order], prepend=-1) > 0
        self.first, self.term = np.flatnonzero(begins), begins.cumsum() - 1
        self.alone = alone[order]

    def summed(self, of_terms: np.ndarray) -> np.ndarray:
        return np.bincount(self.row[self.first], of_terms, len(self.bound))

    def extremes(self, least: np.ndarray, most: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each term's least and greatest value, and whether all of its variables may be 0."""
        allowed, variable = most[self.column] > 0, self.column[self.first]
        in_group = np.bincount(self.group + 1, most)[self.group[variable] + 1]
        in_term = np.bincount(self.term, allowed)
        optional = np.where(self.alone[self.first], least[variable] == 0, in_term < in_group)
        low = np.minimum.reduceat(np.where(allowed, self.value, np.inf), self.first)
        high = np.maximum.reduceat(np.where(allowed, self.value, -np.inf), self.first)
        low[optional], high[optional] = np.minimum(low[optional], 0), np.maximum(high[optional], 0)
        return low, high, optional


def _tightened(limits: Limits, terms: _Terms, least: np.ndarray, most: np.ndarray) -> Limits:
    """The equalities as they are, and the inequalities with coefficients no larger than needed.

    An inequality says that its terms together fall short of their greatest values by some amount.
    So no shortfall need be greater than that amount, which shrinks a "big M". Where one of a term's
    variables must be chosen, they are centred on 0, so that a half-made exchange changes little.
    """
    (_, high, optional), term, allowed = terms.extremes(least, most), terms.term, most[terms.column]
    needed = np.maximum(terms.summed(high) - terms.bound, 0)
    shortfall = np.minimum(high[term] - terms.value, needed[terms.row]) * allowed
    mean = np.bincount(term, shortfall) / np.maximum(np.bincount(term, allowed), 1)
    row = terms.row[terms.first]
    centre = np.where(limits.whole[terms.source[row]], mean.round(), mean)
    of_none = np.where(optional, np.minimum(high, needed[row]), centre)
    entries = (of_none[term] - shortfall) * allowed, (terms.row, terms.column)
    matrix = sparse.csr_array(entries, (len(needed), len(most)))
    matrix.eliminate_zeros()

    equal = limits.lower == limits.upper
    kept = ~equal[terms.source] & (needed > 0)
    return Limits(
        sparse.vstack([limits.matrix[equal], matrix[kept]], "csr"),
        np.r_[limits.lower[equal], np.full(kept.sum(), -np.inf)],
        np.r_[limits.upper[equal], (terms.summed(of_none) - needed)[kept]],
    )


def presolved(limits: Limits) -> tuple[Limits, np.ndarray, np.ndarray]:
    """New rows, and each variable's least and greatest value. Rows that cannot be met are kept."""
    terms, variables = _Terms(limits), limits.matrix.shape[1]
    least, most = np.zeros(variables), np.ones(variables)
    for passes_left in range(2 + _MOST_VISITS // (len(terms.value) + 10_000), -1, -1):
        low = terms.extremes(least, most)[0]
        slack = terms.bound - terms.summed(low)
        if (slack < 0).any() or (least > most).any():
            return limits, np.zeros(variables), np.ones(variables)
        room, free = slack[terms.row] + low[terms.term], (least < most)[terms.column]
        zeros = terms.column[free & (terms.value > room)]
        ones = terms.column[free & terms.alone & (room < 0)]
        if not (passes_left and len(zeros) + len(ones)):
            break
        most[zeros], least[ones] = 0, 1
    return _tightened(limits, terms, least, most), least, most

"""A binary program as a mixed-integer linear model, which HiGHS solves for a bound."""

import numpy as np
from scipy import sparse

from jaxpso import InputError
from jaxpso.extend import Model
from jaxpso.problems.program._rows import Limits

MOST_PRODUCTS = 200_000  # beyond it HiGHS overruns its time limit, and proves next to nothing


def model(cost: np.ndarray, quadratic: sparse.csr_array, limits: Limits, constant: float) -> Model:
    """Linearise each product of two bits, with only the constraints that its cost can bind."""
    linear = cost + quadratic.diagonal()
    pairs = sparse.triu(quadratic + quadratic.T, 1).tocoo()
    if pairs.nnz > MOST_PRODUCTS:
        raise InputError(
            f"the cost has {pairs.nnz:,} products of two variables; certify takes at most "
            f"{MOST_PRODUCTS:,}"
        )
    milp = Model(constant, step=float(not (np.r_[linear, pairs.data] % 1).any()))
    x = milp.variables(len(cost), linear, integer=True)
    matrix, (lower, upper) = limits.matrix.tocoo(), limits.allowed()
    milp.add(milp.rows(len(lower), lower, upper)[matrix.row], x[matrix.col], matrix.data)

    both, dear = milp.variables(pairs.nnz, pairs.data), pairs.data > 0
    milp.require([(1, x[pairs.row[dear]]), (1, x[pairs.col[dear]]), (-1, both[dear])], upper=1)
    for one in (pairs.row, pairs.col):
        milp.require([(1, both[~dear]), (-1, x[one[~dear]])], upper=0)
    milp.answer = lambda solution: solution[x].round().astype(np.int8)
    return milp

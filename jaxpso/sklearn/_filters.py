"""Quick statistical rankings of the columns, from which the search starts.

An F test, as in SelectKBest, ranks the columns one by one. A forward regression ranks them
together. When no further column is significant alone, the regression tries every pair, as two terms
and as a product. It thus finds columns that matter only in combination.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, stats
from sklearn.utils import _safe_indexing
from sklearn.utils.extmath import safe_sparse_dot

_FALSE_DISCOVERY_RATE = 0.25  # of the F test (Benjamini and Hochberg, 1995)
_LEVEL = 0.05  # the chance that a step of the forward regression accepts noise (Bonferroni)
_MOST_STEPS = 32
_MOST_CLASSES = 32  # rarer classes are taken as one
# The forward regression sees this much of the data, which keeps a step under about a second.
_MOST_ROWS, _MOST_COLUMNS, _PAIR_WORK = 4000, 3000, 1e10


class Ranking(NamedTuple):
    """Indices of columns.

    Attributes:
        alone: all of them, the most significant first.
        together: those that the forward regression took, in its order.
        significant: those that passed either test, and those that cannot be tested.
    """

    alone: np.ndarray
    together: np.ndarray
    significant: np.ndarray


def _numbers(X: Any) -> tuple[Any, np.ndarray]:
    """Convert X to centred floats, with zeros for gaps and text. Also flag non-numeric columns."""
    if sparse.issparse(X):
        X = sparse.csc_array(X, dtype=np.float64, copy=True)
        X.data[~np.isfinite(X.data)] = 0
        return X, np.zeros(X.shape[1], bool)
    other = np.array([str(kind) == "category" for kind in getattr(X, "dtypes", [0] * X.shape[1])])
    try:
        values = np.array(X, np.float64)
    except (ValueError, TypeError):
        values = np.zeros(X.shape)
        for column in range(X.shape[1]):
            try:
                values[:, column] = _safe_indexing(X, column, axis=1)
            except (ValueError, TypeError):
                other[column] = True
    known = np.isfinite(values) & ~other
    values[~known] = 0
    values -= values.sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    values[~known] = 0
    return values, other


def _basis(values: np.ndarray, least: float = 0) -> np.ndarray:
    """Orthonormalise the centred `values`, dropping directions smaller than `least`."""
    left, sizes, _ = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
    return left[:, sizes > max(least, 1e-8 * sizes.max(initial=0))][:, :_MOST_CLASSES]


def _targets(y: Any, classes: bool) -> np.ndarray | None:
    if y is None or sparse.issparse(y):
        return None
    y = np.asarray(y).reshape(len(y), -1)
    try:
        if classes and y.shape[1] == 1:
            _, codes, counts = np.unique(y[:, 0], return_inverse=True, return_counts=True)
            y = codes[:, None] == np.argsort(-counts, kind="stable")[:_MOST_CLASSES]
        y = y.astype(np.float64)
    except (ValueError, TypeError):  # such as the records of survival analysis
        return None
    return _basis(y) if np.isfinite(y).all() else None


def _p_value(explained: Any, terms: int, rows: int) -> Any:
    """The chance that noise explains this share of variance, with `terms` degrees of freedom."""
    return stats.beta.sf(explained, terms / 2, max(rows - 1 - terms, 1) / 2)


def _unit(columns: np.ndarray, least: Any = 0) -> np.ndarray:
    norms = np.linalg.norm(columns, axis=0)
    return columns / np.where(norms > least, norms, np.inf)


def _best_pair(
    columns: np.ndarray, left: np.ndarray, targets: np.ndarray, rows: int
) -> tuple[list[int], np.ndarray] | None:
    """Find a significant pair and the terms that it adds. `left` holds the columns' residuals."""
    count, width = columns.shape[1], targets.shape[1]
    level = _LEVEL / count**2
    slopes = (left.T @ targets).astype(np.float32)
    alone, overlap = (slopes**2).sum(axis=1), left.T.astype(np.float32) @ left.astype(np.float32)
    both = alone[:, None] + alone - 2 * overlap * (slopes @ slopes.T)
    both /= np.maximum(1 - overlap**2, 1e-4)
    gain = both - np.maximum(alone[:, None], alone)  # a weak column must not bring in any other
    pair = list(divmod(int(gain.argmax()), count))
    if _p_value(gain.max(), width, rows) < level:
        return pair, left[:, pair]

    evidence = np.zeros((count, count), np.float32)
    for target in targets.T:  # each sum is divided by its own deviation, to resist outliers
        weighted = (columns * target[:, None]).astype(np.float32)
        plain = columns.astype(np.float32)
        evidence += (weighted.T @ plain) ** 2 / ((weighted**2).T @ plain**2 + 1e-30)
    pair = list(divmod(int(evidence.argmax()), count))
    if stats.chi2.sf(evidence.max(), width) < level:
        return pair, columns[:, pair].prod(axis=1, keepdims=True)
    return None


def _forward(columns: np.ndarray, targets: np.ndarray, most: int, tests: int) -> list[int]:
    """Choose significant columns, each given those before it. `tests` counts all columns of X."""
    left = columns = _unit(columns - columns.mean(axis=0))
    taken: list[int] = []
    for _ in range(min(_MOST_STEPS, len(columns) // 4)):
        targets, rows = _basis(targets, 1e-6), len(columns) - len(taken)
        if not targets.size or len(taken) >= most:
            break
        explained = ((left.T @ targets) ** 2).sum(axis=1)
        best = [int(explained.argmax())]
        if _p_value(explained.max(), targets.shape[1], rows) < _LEVEL / tests:
            new, terms = best, left[:, best]
        elif pair := _best_pair(columns, left, targets, rows):
            new, terms = pair
        else:
            break
        taken += [column for column in dict.fromkeys(new) if column not in taken]
        terms = _basis(terms)
        left = _unit(left - terms @ (terms.T @ left), 1e-6)
        targets = targets - terms @ (terms.T @ targets)
    return taken


def ranked(X: Any, y: Any, classes: bool, most: int, random: np.random.Generator) -> Ranking:
    """Rank the columns for a subset of at most `most`. Without a usable target, rank at random."""
    (rows, features), targets = X.shape, _targets(y, classes)
    if targets is None or not targets.size:
        return Ranking(random.permutation(features), np.zeros(0, int), np.arange(features))
    values, other = _numbers(X)
    squares = (values * values).sum(axis=0)
    spread = squares - values.sum(axis=0) ** 2 / rows
    explained = (safe_sparse_dot(values.T, targets) ** 2).sum(axis=1)
    explained /= np.where(spread > 1e-12 * squares, spread, np.inf)
    alone = np.argsort(-explained, kind="stable")
    p_values = _p_value(explained, targets.shape[1], rows)
    passed = stats.false_discovery_control(p_values) <= _FALSE_DISCOVERY_RATE

    some = np.sort(random.permutation(rows)[:_MOST_ROWS])
    pool = alone[: min(_MOST_COLUMNS, int((_PAIR_WORK / targets[some].size) ** 0.5))]
    columns = values[:, pool][some]
    columns = columns.toarray() if sparse.issparse(columns) else columns
    together = pool[_forward(columns, targets[some], most, features)]
    return Ranking(alone, together, np.union1d(together, np.flatnonzero(passed | other)))

"""scikit-learn's usual scorings, for one fold and many subsets at once.

Each takes the true targets, the predictions with a first axis of subsets, and the rows' weights.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

Metric = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def _sums(groups: np.ndarray, weight: np.ndarray, count: int) -> np.ndarray:
    """(subsets, count): the weight of the rows in each group."""
    cells = groups + count * np.arange(len(groups))[:, None]
    weights = np.broadcast_to(weight, groups.shape).ravel()
    return np.bincount(cells.ravel(), weights, count * len(groups)).reshape(-1, count)


def _accuracy(true: np.ndarray, found: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return (found == true) @ weight / weight.sum()


def _by_class(
    measure: str, average: str | int, true: np.ndarray, found: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """Precision, recall or F1. `average` names an average, or is the positive class's index."""
    count = max(true.max(), found.max(), 1) + 1
    right, predicted = _sums(found, weight * (found == true), count), _sums(found, weight, count)
    actual = np.broadcast_to(np.bincount(true, weight, count), predicted.shape)
    whole = {"precision": predicted, "recall": actual, "f1": (predicted + actual) / 2}[measure]
    values = right / np.where(whole > 0, whole, 1)
    if isinstance(average, int):
        return values[:, average]
    shares = {"macro": predicted + actual > 0, "weighted": actual, "balanced": actual > 0}[average]
    return (values * shares).sum(axis=1) / shares.sum(axis=1)


def _roc_auc(true: np.ndarray, found: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The chance that a row of the second class is ranked above one of the first; ties are half."""
    order = np.argsort(found, axis=1)
    ranked = np.take_along_axis(found, order, axis=1)
    levels = (np.diff(ranked, prepend=ranked[:, :1]) > 0).cumsum(axis=1)
    first, second = (_sums(levels, (weight * (true == c))[order], len(true)) for c in (0, 1))
    pairs = first.sum(axis=1) * second.sum(axis=1)
    return (second * (first.cumsum(axis=1) - first / 2)).sum(axis=1) / pairs


def _regression(name: str, true: np.ndarray, found: np.ndarray, weight: np.ndarray) -> np.ndarray:
    share, errors = weight / weight.sum(), found - true
    loss = share @ (np.abs(errors) if name == "neg_mean_absolute_error" else errors**2)
    if name == "r2":
        return 1 - (loss / (share @ (true - share @ true) ** 2)).mean(axis=1)
    return -(np.sqrt(loss) if name == "neg_root_mean_squared_error" else loss).mean(axis=1)


def metric_named(scoring: str | None, classes: np.ndarray | None) -> Metric | None:
    """Return the scoring for a classifier of `classes` or a regressor, or None if unsupported."""
    if classes is None:
        errors = ("mean_squared", "root_mean_squared", "mean_absolute")
        known = scoring in (None, "r2", *(f"neg_{error}_error" for error in errors))
        return partial(_regression, scoring or "r2") if known else None
    metrics: dict[str | None, Metric] = {None: _accuracy, "accuracy": _accuracy}
    metrics["balanced_accuracy"] = partial(_by_class, "recall", "balanced")
    labels = classes.tolist()
    if len(labels) == 2:
        metrics["roc_auc"] = _roc_auc
    for measure in ("precision", "recall", "f1"):
        metrics[f"{measure}_micro"] = _accuracy
        for average in ("macro", "weighted"):
            metrics[f"{measure}_{average}"] = partial(_by_class, measure, average)
        if len(labels) == 2 and 1 in labels:
            metrics[measure] = partial(_by_class, measure, labels.index(1))
    return metrics.get(scoring)

"""Ridge, RidgeClassifier and LinearRegression on many subsets, from the normal equations.

A subset is flagged as uncertain, and left to scikit-learn, if rounding could change its score. That
happens when its columns are nearly dependent, or a row lies on the border between two classes.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular
from sklearn.linear_model import LinearRegression

from jaxpso.sklearn._folds import Fold, by_column, in_float64, predictions, stacked, transposed

_KEPT_GRAM = 512  # features; with more, each subset's products are made from its own columns
_ROUNDING = 16  # bounds a solve's error, in units of epsilon over the least relative pivot


class _Data(NamedTuple):
    """Arrays with a first axis of folds. Columns are centred on the training rows."""

    gram: Any  # (features + 1, features + 1), or None
    train: Any  # (features + 1, rows), times the root of each row's weight; None beside `gram`
    moments: Any  # (features + 1, targets): the columns' products with the targets
    test: Any  # (features + 1, rows)
    means: Any  # (features + 1,)
    intercept: Any  # (targets,)
    alpha: Any  # ()
    cutoff: Any  # (): LinearRegression drops singular values below this share of the largest


@dataclasses.dataclass(frozen=True)
class _Predict:
    labels: bool
    least_squares: bool
    epsilon: float

    def __call__(self, data: _Data, fold: Array, columns: Array) -> tuple[Array, ...]:
        """Return the test predictions, their error or borderline rows, and a stability flag."""
        if data.gram is None:
            train = data.train[fold, columns]
            gram = train @ transposed(train)
        else:
            gram = data.gram[fold, columns][:, columns]
        unused = jnp.diag(gram) == 0  # padding or a constant, whose coefficient is 0
        matrix = gram + jnp.diag(jnp.where(unused, 1.0, data.alpha[fold]))
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        slopes = cho_solve((factor, True), data.moments[fold, columns])
        values = transposed(slopes) @ data.test[fold, columns] + data.intercept[fold][:, None]

        error = _ROUNDING * self.epsilon * (jnp.diag(matrix) / jnp.diag(factor) ** 2).max()
        stable = error < self.epsilon**0.5  # False for the NaN of a singular matrix
        if self.least_squares:  # the product of the two traces bounds the condition number
            inverse = solve_triangular(factor, jnp.diag(jnp.where(unused, 0.0, 1.0)), lower=True)
            stable &= jnp.trace(gram) * (inverse**2).sum() * data.cutoff[fold] ** 2 < 1
        error += self.epsilon * (jnp.abs(data.means[fold, columns]) @ jnp.abs(slopes)).max()
        if not self.labels:
            return values, error, stable
        best, second, label = values[0], jnp.full_like(values[0], -jnp.inf), jnp.int32(0)
        if len(values) == 1:
            return (best > 0).astype(jnp.int32), jnp.abs(best) <= error, stable
        for index in range(1, len(values)):  # one vector loop, which `argmax` is not
            ahead = values[index] > best
            runner_up = jnp.where(values[index] > second, values[index], second)
            second = jnp.where(ahead, best, runner_up)
            best, label = jnp.where(ahead, values[index], best), jnp.where(ahead, index, label)
        return label, best - second <= error, stable


class Ridges:
    """Predicts each fold's test rows from many subsets of the columns."""

    widest = 256  # columns; beyond that the solve takes the time, and scikit-learn is as quick

    @staticmethod
    def supports(model: Any, folds: list[Fold]) -> bool:
        exact = getattr(model, "solver", "auto") in ("auto", "cholesky", "svd")
        return exact and not model.positive and np.ndim(getattr(model, "alpha", 0)) == 0

    def __init__(
        self, model: Any, folds: list[Fold], classes: int, labels: bool, epsilon: float
    ) -> None:
        self._folds, self._ranks = folds, bool(classes) and not labels
        self._predict = _Predict(labels, isinstance(model, LinearRegression), epsilon)
        parts = zip(*(self._prepared(model, fold, classes) for fold in folds), strict=True)
        data = [
            None if part[0] is None else stacked(part) if np.ndim(part[0]) else np.array(part)
            for part in parts
        ]
        with in_float64():
            self._data = jax.device_put(_Data(*data))

    def _prepared(self, model: Any, fold: Fold, classes: int) -> _Data:
        target, weight = fold.train_target, fold.train_weight
        if classes:
            target = np.where(target[:, None] == np.arange(classes), 1.0, -1.0)
            target = target[:, 1:] if classes == 2 else target
        share = weight / weight.sum() * bool(model.fit_intercept)
        means, intercept = share @ fold.train, share @ target
        root = np.sqrt(weight)[:, None]
        train = by_column((fold.train - means) * root)
        kept = len(means) <= _KEPT_GRAM
        return _Data(
            gram=train @ train.T if kept else None,
            train=None if kept else train,
            moments=train @ ((target - intercept) * root),
            test=by_column(fold.test - means),
            means=np.append(means, 0),
            intercept=intercept,
            alpha=float(getattr(model, "alpha", 0)),
            # Releases of scikit-learn differ in which of these they use.
            cutoff=max(getattr(model, "tol", 0), max(train.shape) * self._predict.epsilon),
        )

    def __call__(self, masks: np.ndarray, most: int) -> tuple[list[np.ndarray], np.ndarray]:
        """Return each fold's (masks, rows[, targets]) predictions, and the uncertain masks."""
        values, unclear, stable = predictions(self._predict, self._data, masks, most)
        uncertain, found = ~stable.all(axis=0), []
        for fold, value, close in zip(self._folds, values, unclear, strict=True):
            rows = len(fold.test)
            if self._predict.labels:
                uncertain |= close[:, :rows].any(axis=1)
                found.append(value[:, :rows])
            elif self._ranks:  # two rows of different classes could change places
                order = np.argsort(value[:, 0, :rows], axis=1)
                gaps = np.diff(np.take_along_axis(value[:, 0], order, axis=1))
                uncertain |= (
                    (gaps <= close[:, None]) & (np.diff(fold.test_target[order]) != 0)
                ).any(1)
                found.append(value[:, 0, :rows])
            else:
                found.append(value[..., :rows].transpose(0, 2, 1))
        return found, uncertain

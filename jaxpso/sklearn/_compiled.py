"""Cross-validation of one subset by scikit-learn, or of many at once in JAX.

The JAX models flag each subset whose score could depend on rounding, and scikit-learn scores it.
"""

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import get_config
from sklearn.base import clone, is_classifier
from sklearn.linear_model import LinearRegression, Ridge, RidgeClassifier
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler, RobustScaler, StandardScaler
from sklearn.utils import _safe_indexing, check_array
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.metadata_routing import process_routing

from jaxpso.sklearn._folds import Fold
from jaxpso.sklearn._metrics import Metric, metric_named
from jaxpso.sklearn._neighbours import Neighbours
from jaxpso.sklearn._ridge import Ridges

# By exact type, since a subclass may do anything.
_MODELS: dict[type, type[Ridges] | type[Neighbours]] = {
    LinearRegression: Ridges,
    Ridge: Ridges,
    RidgeClassifier: Ridges,
    KNeighborsClassifier: Neighbours,
    KNeighborsRegressor: Neighbours,
}
_SCALERS = (StandardScaler, MinMaxScaler, MaxAbsScaler, RobustScaler)  # all scale column by column
_MOST_NUMBERS = 2**25  # in all folds' copies of the data and their products: 256 MiB
_MOST_OUTPUTS = 2**21  # for one subset: rows, times targets or neighbours
_MOST_CLASSES = 100  # the loop over classes is unrolled in the compiled program


@dataclasses.dataclass(frozen=True)
class Validation:
    """The arguments of `cross_val_score`, with the folds drawn.

    `params` is all metadata. The estimator gets `fit_params`, and the scorer `score_params`.
    """

    estimator: Any
    X: Any
    y: Any
    splits: list[Any]
    scoring: Any
    params: dict[str, Any]
    fit_params: dict[str, Any]
    score_params: dict[str, Any]

    def score(self, mask: np.ndarray) -> float | Exception:
        try:
            scores = cross_val_score(
                clone(self.estimator),
                _safe_indexing(self.X, np.flatnonzero(mask), axis=1),
                self.y,
                cv=self.splits,
                scoring=self.scoring,
                params=self.params,
                error_score="raise",
            )
        except Exception as error:  # an estimator may refuse some subsets, such as small ones
            return error
        return float(scores.mean())


@dataclasses.dataclass
class CompiledScores:
    """Mean cross-validated scores of many masks at once.

    Attributes:
        most: the size of the largest subset that it scores.
        epsilon: the precision in which scikit-learn would compute.
    """

    model: Ridges | Neighbours
    folds: list[Fold]
    metric: Metric
    most: int
    epsilon: float

    def __call__(self, masks: np.ndarray) -> np.ndarray:
        """Return each mask's score, or NaN if only scikit-learn can score it."""
        scores, small = np.full(len(masks), np.nan), masks.sum(axis=1) <= self.most
        if small.any():
            with np.errstate(all="ignore"):  # scores that are not finite become NaN below
                found, uncertain = self.model(masks[small], self.most)
                each = [
                    self.metric(fold.test_target, values, fold.test_weight)
                    for fold, values in zip(self.folds, found, strict=True)
                ]
                scores[small] = np.where(uncertain, np.nan, np.mean(each, axis=0))
        return np.where(np.isfinite(scores), scores, np.nan)


def _steps(estimator: Any, params: dict[str, Any]) -> list[tuple[Any, dict[str, Any]]]:
    """List a pipeline's steps, or the single estimator, each with the arguments of its `fit`."""
    if type(estimator) is not Pipeline:
        return [(estimator, params)]
    steps = [(name, step) for name, step in estimator.steps if step not in (None, "passthrough")]
    if params and get_config()["enable_metadata_routing"]:
        routed = process_routing(estimator, "fit", **params)
        return [(s, routed[name].get("fit_transform") or routed[name]["fit"]) for name, s in steps]
    parts = [(*key.partition("__")[::2], value) for key, value in params.items()]
    return [(s, {key: value for to, key, value in parts if to == name}) for name, s in steps]


def _weight(params: dict[str, Any], rows: int) -> np.ndarray | None:
    """The rows' weights, or None if `params` holds anything else."""
    given = params.get("sample_weight")
    weight = np.ones(rows) if given is None else np.asarray(given, np.float64)
    plain = set(params) <= {"sample_weight"} and weight.shape == (rows,) and (weight >= 0).all()
    return weight if plain else None


def compiled_scores(validation: Validation, most: int) -> CompiledScores | None:
    """Return None unless JAX supports all of it. scikit-learn must already have accepted it."""
    X, y, splits, scoring = validation.X, validation.y, validation.splits, validation.scoring
    steps = _steps(validation.estimator, validation.fit_params)
    *scalers, (model, model_params) = steps or [(None, {})]
    kind, (rows, features) = _MODELS.get(type(model)), X.shape
    if kind is None or any(type(scaler) not in _SCALERS for scaler, _ in scalers):
        return None
    if sparse.issparse(X) or sparse.issparse(y) or not isinstance(scoring, str | None):
        return None
    try:
        X = check_array(X, dtype=[np.float64, np.float32])
    except (ValueError, TypeError):  # text or NaN, in columns that some subsets lack
        return None
    y, classes = np.asarray(y).reshape(rows, -1), None
    target: np.ndarray
    if not is_classifier(model):
        target = y.astype(np.float64)
    elif y.shape[1] == 1:
        classes, target = np.unique(y[:, 0], return_inverse=True)
    else:
        return None
    count, metric = 0 if classes is None else len(classes), metric_named(scoring, classes)
    weights = [_weight(params, rows) for _, params in scalers]
    fit_weight, score_weight = _weight(model_params, rows), _weight(validation.score_params, rows)
    if metric is None or fit_weight is None or score_weight is None or not score_weight.all():
        return None
    outputs = len(splits) * max(len(test) for _, test in splits) * y.shape[1]
    if (
        any(weight is None for weight in weights)
        or len(splits) * features * (rows + min(features, 512)) > _MOST_NUMBERS
        or outputs * getattr(model, "n_neighbors", 1) > _MOST_OUTPUTS
        or count == 1
        or count > _MOST_CLASSES
    ):
        return None

    folds = []
    for train, test in splits:
        train, test = np.arange(rows)[train], np.arange(rows)[test]
        if count and len(np.unique(target[train])) < count:
            return None
        if not count and scoring in (None, "r2") and not np.ptp(target[test], axis=0).all():
            return None
        known, held, weight = X[train], X[test], fit_weight[train]
        for (scaler, params), by_row in zip(scalers, weights, strict=True):
            given = {} if by_row is None or not params else {"sample_weight": by_row[train]}
            fitted = clone(scaler).fit(known, **given)
            known, held = np.asarray(fitted.transform(known)), np.asarray(fitted.transform(held))
        if class_weight := getattr(model, "class_weight", None):
            weight = weight * compute_sample_weight(class_weight, y[train, 0])
        known, held = known.astype(np.float64), held.astype(np.float64)
        folds.append(Fold(known, held, target[train], target[test], weight, score_weight[test]))
    if not kind.supports(model, folds):
        return None
    epsilon, labels = float(np.finfo(X.dtype).eps), bool(count) and scoring != "roc_auc"
    predictor = kind(model, folds, count, labels, epsilon)
    return CompiledScores(predictor, folds, metric, min(most, kind.widest), epsilon)

"""Feature selection for scikit-learn. Needs the extra: pip install "jaxpso[sklearn]"."""

import numbers
import warnings
from typing import Any, Self

import numpy as np

try:
    from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone, is_classifier
except ImportError as error:
    raise ImportError(
        'jaxpso.sklearn needs scikit-learn: install jaxpso with its "sklearn" extra'
    ) from error
from sklearn.exceptions import FitFailedWarning
from sklearn.feature_selection import SelectorMixin
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv, cross_val_score
from sklearn.utils import check_random_state, get_tags
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxpso._engine import validate
from jaxpso._engine.host import minimize_numpy
from jaxpso._engine.repairs import at_most
from jaxpso._engine.swarm import BPSO
from jaxpso._errors import InputError

__all__ = ["SwarmFeatureSelector"]


def _mean_score(estimator: Any, X: Any, y: Any, splits: Any, scorer: Any) -> float | Exception:
    try:
        scores = cross_val_score(estimator, X, y, cv=splits, scoring=scorer, error_score="raise")
    except Exception as error:  # some subsets may be unfit for the estimator, as too few columns
        return error
    return float(scores.mean())


class SwarmFeatureSelector(SelectorMixin, MetaEstimatorMixin, BaseEstimator):
    """Choose the features with the best cross-validated score; among equals, the fewest.

    Every subset is scored on the same folds, and only once. One particle starts with all features.

    >>> from sklearn.datasets import load_iris
    >>> from sklearn.naive_bayes import GaussianNB
    >>> selector = SwarmFeatureSelector(GaussianNB(), max_features=1, random_state=0)
    >>> selector.fit(*load_iris(return_X_y=True)).get_support(indices=True).tolist()
    [3]

    Args:
        estimator: an unfitted estimator or pipeline; it is cloned.
        max_features: at most this many features, or with a float this share of them.
        cv, scoring: as for `cross_val_score`.
        n_jobs: processes that score one iteration's new subsets.
        random_state: seeds the swarm.
        particles, iterations: at most particles * (iterations + 1) subsets are scored.
        patience: stop after this many iterations without a better subset.
        feature_cost: taken off the score for each feature, to favour small subsets.

    Attributes:
        support_: the mask of the chosen features.
        best_score_: their mean cross-validated score. Optimistic, since it chose them.
        n_subsets_: the number of distinct subsets scored.
        n_iter_: the iterations made.
    """

    def __init__(
        self,
        estimator: Any,
        *,
        max_features: int | float | None = None,
        cv: Any = 5,
        scoring: Any = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        particles: int = 16,
        iterations: int = 40,
        patience: int | None = 15,
        feature_cost: float = 0.0,
    ) -> None:
        self.estimator = estimator
        self.max_features = max_features
        self.cv = cv
        self.scoring = scoring
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.particles = particles
        self.iterations = iterations
        self.patience = patience
        self.feature_cost = feature_cost

    def _limit(self, features: int) -> int:
        limit = self.max_features
        if limit is None:
            return features
        if isinstance(limit, numbers.Real) and not isinstance(limit, numbers.Integral):
            if not 0 < float(limit) <= 1:
                raise InputError(f"max_features as a share must be in (0, 1], not {limit}")
            return max(1, int(float(limit) * features + 1e-9))
        return min(validate.whole("max_features", limit, 1), features)

    def fit(self, X: Any, y: Any = None, groups: Any = None) -> Self:
        """Search for the subset. `groups` goes to the cross-validation splitter."""
        tags = get_tags(self)
        options = {"accept_sparse": "csc", "ensure_all_finite": not tags.input_tags.allow_nan}
        if y is None and not tags.target_tags.required:
            X = validate_data(self, X, **options)
        else:
            X, y = validate_data(self, X, y, multi_output=True, **options)
        features = X.shape[1]
        limit = self._limit(features)
        validate.number("feature_cost", self.feature_cost, 0)
        cv = check_cv(self.cv, y, classifier=is_classifier(self.estimator))
        splits, scorer = list(cv.split(X, y, groups)), check_scoring(self.estimator, self.scoring)
        scores = {bytes(features): np.nan}  # the empty subset is never fitted
        failures: list[Exception] = []

        def objective(swarm: np.ndarray) -> tuple[np.ndarray, ...]:
            masks = swarm.astype(bool)
            new = {mask.tobytes(): mask for mask in masks if mask.tobytes() not in scores}
            outcomes = parallel(
                delayed(_mean_score)(clone(self.estimator), X[:, mask], y, splits, scorer)
                for mask in new.values()
            )
            for name, outcome in zip(new, outcomes, strict=True):
                if isinstance(outcome, Exception):
                    failures.append(outcome)
                scores[name] = np.nan if isinstance(outcome, Exception) else outcome
            if len(failures) == len(scores) - 1:
                raise failures[0]
            counts = masks.sum(axis=1)
            found = np.array([scores[mask.tobytes()] for mask in masks])
            return self.feature_cost * counts - found, np.zeros(len(masks)), counts

        with Parallel(n_jobs=self.n_jobs) as parallel:
            result = minimize_numpy(
                objective,
                features,
                key=int(check_random_state(self.random_state).randint(2**31 - 1)),
                vectorized=True,
                swarm=BPSO(self.particles),
                iterations=self.iterations,
                patience=self.patience,
                repair=at_most(limit) if limit < features else None,
                start=np.ones(features),
            )
        if not result.feasible[0]:
            raise InputError("every subset scored NaN; check the scoring and the size of the folds")
        if failures:
            message = f"{len(failures)} subsets could not be scored, the first for: {failures[0]}"
            warnings.warn(message, FitFailedWarning, stacklevel=2)
        self.support_ = result.position[0].astype(bool)
        self.best_score_ = scores[self.support_.tobytes()]
        self.n_subsets_ = len(scores) - 1
        self.n_iter_ = int(result.iterations[0])
        return self

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.support_

    def __sklearn_tags__(self) -> Any:
        tags, inner = super().__sklearn_tags__(), get_tags(self.estimator)
        tags.input_tags.allow_nan = inner.input_tags.allow_nan
        tags.input_tags.sparse = inner.input_tags.sparse
        tags.target_tags.required = inner.target_tags.required
        return tags

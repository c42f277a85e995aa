"""Feature selection for scikit-learn. Needs the extra: pip install "jaxpso[sklearn]"."""

import contextlib
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np

try:
    from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone, is_classifier
except ImportError as error:
    raise ImportError(
        'jaxpso.sklearn needs scikit-learn: install jaxpso with its "sklearn" extra'
    ) from error
from sklearn import get_config
from sklearn.exceptions import FitFailedWarning
from sklearn.feature_selection import SelectorMixin
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils import (
    _safe_indexing,
    check_array,
    check_consistent_length,
    check_random_state,
    get_tags,
)
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.parallel import Parallel
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxpso._engine.core import validate
from jaxpso._engine.run import watching
from jaxpso._errors import InputError
from jaxpso.sklearn._compiled import Validation
from jaxpso.sklearn._filters import ranked
from jaxpso.sklearn._scores import Scores
from jaxpso.sklearn._search import Search
from jaxpso.sklearn._subsets import Subsets

__all__ = ["SwarmFeatureSelector"]

_WIDE = 100  # with more features than this, or than rows, the search corrects for chance gains
_WORTH_COMPILING = 64  # scikit-learn scores about this many subsets while JAX compiles


def _is_frame(X: Any) -> bool:
    return hasattr(X, "columns") and hasattr(X, "dtypes")


def _as_given(X: Any) -> Any:
    """Keep a data frame. Make anything else an array or sparse matrix, with its dtype kept."""
    if _is_frame(X) and all(X.shape):
        return X
    return check_array(X, accept_sparse="csc", dtype=None, ensure_all_finite=False)


def _all_finite_numbers(X: Any) -> bool:
    try:
        check_array(np.asarray(X) if _is_frame(X) else X, accept_sparse=True)
    except (ValueError, TypeError):
        return False
    return True


def _with_patience(steps: Iterator[bool], patience: float) -> Iterator[bool]:
    """Pass the steps on, until `patience` of them in a row have found nothing better."""
    improved_at = 0
    for done, improved in enumerate(steps):
        yield improved
        improved_at = done if improved else improved_at
        if done - improved_at >= patience:
            return


class SwarmFeatureSelector(SelectorMixin, MetaEstimatorMixin, BaseEstimator):
    """Choose the features with the best cross-validated score, by a binary particle swarm.

    Among equal scores, the smaller subset wins. Every subset is scored once, on the same folds. The
    swarm starts from all features and from those that quick statistical tests rank highest. On wide
    data, a feature that fails those tests must raise the score by more than chance would. Ridge,
    least squares and nearest neighbours are cross-validated in JAX, with the same scores.

    >>> from sklearn.datasets import load_iris
    >>> from sklearn.naive_bayes import GaussianNB
    >>> selector = SwarmFeatureSelector(GaussianNB(), max_features=1, random_state=0)
    >>> selector.fit(*load_iris(return_X_y=True)).get_support(indices=True).tolist()
    [3]

    Args:
        estimator: an unfitted estimator or pipeline; it is cloned, and gets the columns as given.
        min_features, max_features: limits on the number of columns; a float is a share of them.
        feature_groups: lists of column names or indices, each kept or dropped as one.
        fixed_features: names or indices of columns that are always kept, with their groups.
        cv, scoring: as for `cross_val_score`.
        n_jobs: processes for the subsets that scikit-learn scores.
        random_state: seeds the swarm.
        particles, iterations: at most particles * (iterations + 1) subsets are scored.
        patience: stop after this many iterations without a better subset.
        feature_cost: taken off the score for each feature, to favour small subsets.
        progress: True for a bar, or a function that takes the share done and the best score.
        front_iterations: further iterations after the search, which improve `front_` at all sizes.

    Attributes:
        support_: the mask of the chosen features.
        best_score_: their mean `cross_val_score`. It is optimistic, since it was maximised.
        best_by_size_: the best subset found of each size, as a dict of equally long columns:
            "n_features", "mean_test_score" and "support".
        front_: the rows of `best_by_size_` that score more than any smaller subset.
        n_subsets_: the number of distinct subsets scored.
        n_iter_: the iterations made.
    """

    def __init__(
        self,
        estimator: Any,
        *,
        min_features: int | float = 1,
        max_features: int | float | None = None,
        feature_groups: Any = None,
        fixed_features: Any = None,
        cv: Any = 5,
        scoring: Any = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        particles: int = 16,
        iterations: int = 40,
        patience: int | None = 15,
        feature_cost: float = 0.0,
        progress: Callable[[float, float], None] | bool | None = None,
        front_iterations: int = 0,
    ) -> None:
        self.estimator = estimator
        self.min_features = min_features
        self.max_features = max_features
        self.feature_groups = feature_groups
        self.fixed_features = fixed_features
        self.cv = cv
        self.scoring = scoring
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.particles = particles
        self.iterations = iterations
        self.patience = patience
        self.feature_cost = feature_cost
        self.progress = progress
        self.front_iterations = front_iterations

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Give a selector that an earlier release pickled the defaults of newer arguments."""
        super().__setstate__({**vars(SwarmFeatureSelector(None)), **state})

    def _validation(self, X: Any, y: Any, groups: Any, params: dict[str, Any]) -> Validation:
        """Draw the folds, and route the metadata as `cross_val_score` does."""
        for_fit, for_score, for_split = params, {}, {"groups": groups}
        if get_config()["enable_metadata_routing"]:
            params = params if groups is None else {**params, "groups": groups}
            routed = process_routing(self, "fit", **params)
            for_fit, for_score = routed.estimator.fit, routed.scorer.score
            for_split = routed.splitter.split
            wanted = self._router(splitter=False).consumes("fit", params)
            params = {name: params[name] for name in wanted}
        cv = check_cv(self.cv, y, classifier=is_classifier(self.estimator))
        splits = list(cv.split(X, y, **for_split))
        check_scoring(self.estimator, self.scoring)
        metadata = params, dict(for_fit), dict(for_score)
        return Validation(self.estimator, X, y, splits, self.scoring, *metadata)

    def fit(self, X: Any, y: Any = None, groups: Any = None, **params: Any) -> Self:
        """Search for the best subset. Ctrl-C is raised, but first the best so far is kept.

        Args:
            X, y: whatever the estimator takes.
            groups: for the cross-validation splitter.
            **params: such as `sample_weight`, for the estimator's `fit`. With metadata routing
                they go to whichever of estimator, scorer and splitter asks for them.

        Returns:
            The selector.
        """
        particles = validate.whole("particles", self.particles, 1)
        iterations = validate.whole("iterations", self.iterations, 0)
        patience = None if self.patience is None else validate.whole("patience", self.patience, 1)
        further = validate.whole("front_iterations", self.front_iterations, 0)
        validate.number("feature_cost", self.feature_cost, 0)
        given, X = X, _as_given(X)
        validate_data(self, given if _is_frame(given) else X, y, skip_check_array=True)
        if y is not None and not hasattr(y, "shape"):
            y = np.asarray(y)
        check_consistent_length(X, y)
        rows, features = X.shape
        subsets = Subsets(
            features,
            getattr(self, "feature_names_in_", ()),
            *(self.feature_groups, self.fixed_features, self.min_features, self.max_features),
        )
        validation, self._plain = self._validation(X, y, groups, params), _all_finite_numbers(X)
        if not self._plain:  # raise the estimator's error now, or the search would hide it
            clone(self.estimator).fit(X, y, **validation.fit_params)
        random = np.random.default_rng(check_random_state(self.random_state).randint(2**31 - 1))
        bits, most = len(subsets.sizes), subsets.most + subsets.fixed
        ranking = ranked(X, y, is_classifier(self.estimator), most, random)
        compiles = min(particles * (iterations + further + 1), 2**bits) > _WORTH_COMPILING

        with contextlib.ExitStack() as stack:
            show = stack.enter_context(watching.shown(self.progress))
            sign = -1 if self.progress is True else 1  # the bar shows a cost
            parallel = stack.enter_context(Parallel(n_jobs=self.n_jobs))
            scores = Scores(validation, parallel, most if compiles else 0)
            wide = bits > min(_WIDE, rows)
            search = Search(subsets, scores, ranking, wide, self.feature_cost, random)
            steps = _with_patience(search.steps(particles, iterations), patience or math.inf)
            done, steps = 0, itertools.chain(steps, search.along_front(particles, further))
            try:
                for done, _ in enumerate(steps):
                    if show:
                        show((done + 1) / (iterations + further + 1), sign * search.best_score)
            except KeyboardInterrupt:  # raised, so that a grid search around this one ends too
                if search.best is not None:
                    self._keep(search, done)
                raise
            self._keep(search, done)
            if show and done < iterations + further:
                show(1.0, sign * self.best_score_)
        return self

    def _keep(self, search: Search, iterations: int) -> None:
        scores = search.scores
        if search.best is None:
            raise InputError("every subset scored NaN; check the scoring and the size of the folds")
        if failures := scores.failures:
            message = f"{len(failures)} subsets could not be scored, the first for: {failures[0]}"
            warnings.warn(message, FitFailedWarning, stacklevel=3)
        self.support_, self.best_score_ = search.best, scores.by_scikit_learn(search.best)
        self.best_by_size_ = scores.table(sorted(scores.best_by_size))
        self.front_ = scores.table(scores.front())
        self.n_subsets_, self.n_iter_ = len(scores), iterations

    def transform(self, X: Any) -> Any:
        """Keep the chosen columns.

        Args:
            X: with the columns that `fit` saw.

        Returns:
            An array, as other selectors give. A data frame with text or categories stays a frame.
        """
        check_is_fitted(self)
        typed = _is_frame(X) and any(getattr(kind, "kind", "O") not in "biuf" for kind in X.dtypes)
        if not typed and getattr(self, "_plain", True):
            return super().transform(X)
        given, X = X, _as_given(X)
        validate_data(self, given if _is_frame(given) else X, reset=False, skip_check_array=True)
        chosen = _safe_indexing(X, np.flatnonzero(self.support_), axis=1)
        if typed or not _is_frame(X):
            return chosen
        nullable = not all(isinstance(kind, np.dtype) for kind in chosen.dtypes)
        return chosen.to_numpy(float, na_value=np.nan) if nullable else np.asarray(chosen)

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.support_

    def _router(self, *, splitter: bool) -> MetadataRouter:
        router = MetadataRouter(owner=type(self).__name__)
        parts = [("estimator", self.estimator, "fit")]
        parts += [("scorer", check_scoring(self.estimator, self.scoring), "score")]
        if splitter:  # only a splitter object can ask for anything; an iterator would be used up
            parts += [("splitter", self.cv if hasattr(self.cv, "split") else check_cv(), "split")]
        for name, part, method in parts:
            mapping = MethodMapping().add(caller="fit", callee=method)
            router.add(method_mapping=mapping, **{name: part})
        return router

    def get_metadata_routing(self) -> MetadataRouter:
        """Tell scikit-learn where the metadata of `fit` can go.

        Returns:
            A router to the estimator's `fit`, the scorer and the splitter.
        """
        return self._router(splitter=True)

    def __sklearn_tags__(self) -> Any:
        tags, inner = super().__sklearn_tags__(), get_tags(self.estimator)
        # A pipeline's own tag does not say whether it imputes missing values.
        parts = self.estimator.get_params().values()
        imputes = any(type(part).__module__.startswith("sklearn.impute") for part in parts)
        tags.input_tags.allow_nan = inner.input_tags.allow_nan or imputes
        tags.input_tags.sparse = inner.input_tags.sparse
        tags.target_tags.required = inner.target_tags.required
        return tags

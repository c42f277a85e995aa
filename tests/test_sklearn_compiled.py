"""Cross-validation in JAX gives scikit-learn's scores, or leaves the subset to it."""

import jax
import numpy as np
import pytest
from scipy import sparse
from sklearn import config_context
from sklearn.datasets import make_classification, make_regression
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression, Ridge, RidgeClassifier
from sklearn.metrics import accuracy_score, get_scorer, make_scorer
from sklearn.model_selection import KFold, cross_val_score
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler, RobustScaler, StandardScaler

from jaxpso.sklearn import SwarmFeatureSelector
from jaxpso.sklearn._compiled import Validation, compiled_scores

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.UndefinedMetricWarning")

RANDOM = np.random.default_rng(0)
ROWS, UNITS = 100, np.geomspace(0.1, 30, 8)  # the folds differ in size
X2, Y2 = make_classification(ROWS, 8, flip_y=0.2, random_state=0)
X3, Y3 = make_classification(
    ROWS, 8, n_informative=4, n_classes=3, weights=(0.6, 0.3), random_state=0
)
XR, YR = make_regression(ROWS, 8, n_targets=2, noise=30, bias=50, random_state=0)
TWO, THREE = (X2 * UNITS + 5, Y2), (X3 * UNITS + 5, np.array(["c", "a", "b"])[Y3])
ONE_TARGET, TWO_TARGETS = (XR * UNITS + 5, YR[:, 0]), (XR * UNITS + 5, YR)
SPLITS = list(KFold(3, shuffle=True, random_state=0).split(X2))
MASKS = np.vstack([np.eye(8)[2], np.ones(8), RANDOM.random((2, 8)) < 0.6]).astype(bool)
WEIGHT = RANDOM.uniform(0.1, 3, ROWS)


def in_jax(model, data, scoring=None, fit=None, score=None, splits=SPLITS):
    validation = Validation(model, *data, splits, scoring, {}, fit or {}, score or {})
    return compiled_scores(validation, data[0].shape[1])


def in_sklearn(model, data, scoring=None, params=None, masks=MASKS):
    x, y = data
    options = {"cv": SPLITS, "scoring": scoring, "params": params, "error_score": "raise"}
    return np.array([cross_val_score(model, x[:, mask], y, **options).mean() for mask in masks])


def assert_same(model, data, scoring=None, params=None, masks=MASKS):
    found = in_jax(model, data, scoring, params)(masks)
    np.testing.assert_allclose(found, in_sklearn(model, data, scoring, params, masks), rtol=1e-9)


MEASURES = ("precision", "recall", "f1")
AVERAGED = [f"{name}_{average}" for name in MEASURES for average in ("micro", "macro", "weighted")]
ERRORS = [f"neg_{name}_error" for name in ("mean_squared", "root_mean_squared", "mean_absolute")]


@pytest.mark.parametrize(
    ("model", "data", "scoring"),
    [
        *(
            (RidgeClassifier(), THREE, name)
            for name in ("accuracy", "balanced_accuracy", *AVERAGED)
        ),
        *((RidgeClassifier(), TWO, name) for name in ("roc_auc", *MEASURES)),
        (RidgeClassifier(), (TWO[0], Y2 + 1), "f1"),
        (KNeighborsClassifier(4), TWO, "roc_auc"),
        *((Ridge(), TWO_TARGETS, name) for name in ("r2", *ERRORS)),
    ],
)
def test_each_scoring_with_weighted_rows(model, data, scoring):
    x, y = data
    scorer = get_scorer(scoring)
    expected = [
        scorer(model.fit(x[train, 2:], y[train]), x[test, 2:], y[test], sample_weight=WEIGHT[test])
        for train, test in SPLITS
    ]
    found = in_jax(model, data, scoring, score={"sample_weight": WEIGHT})(np.arange(8)[None] >= 2)
    assert found[0] == pytest.approx(np.mean(expected), rel=1e-10)


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (RidgeClassifier(30.0, class_weight="balanced"), THREE),
        (RidgeClassifier(fit_intercept=False, class_weight={0: 3}), TWO),
        (make_pipeline(StandardScaler(), RidgeClassifier(50.0)), THREE),
        (make_pipeline(RobustScaler(), "passthrough", MaxAbsScaler(), Ridge(5.0)), TWO_TARGETS),
        (LinearRegression(), ONE_TARGET),
        (KNeighborsClassifier(4), THREE),  # an even number, so that votes tie
        (make_pipeline(StandardScaler(), KNeighborsClassifier(4)), TWO),
        (make_pipeline(MinMaxScaler(), KNeighborsRegressor(4)), TWO_TARGETS),
    ],
)
def test_each_estimator(model, data):
    assert_same(model, data)
    assert not jax.config.jax_enable_x64


@pytest.mark.slow
def test_sample_weights_reach_the_steps_that_they_are_meant_for():
    weight = WEIGHT * (np.arange(ROWS) % 7 > 0)
    assert_same(RidgeClassifier(class_weight="balanced"), THREE, None, {"sample_weight": weight})
    assert_same(LinearRegression(), ONE_TARGET, None, {"sample_weight": weight})
    model = make_pipeline(StandardScaler(), Ridge(50.0))
    for step in ("ridge", "standardscaler"):
        assert_same(model, TWO_TARGETS, None, {f"{step}__sample_weight": weight})
    with config_context(enable_metadata_routing=True):
        model[0].set_fit_request(sample_weight="for_scaler")
        model[1].set_fit_request(sample_weight=True)
        model.set_score_request(sample_weight=False)
        params = {"sample_weight": weight, "for_scaler": WEIGHT[::-1]}
        scorer = get_scorer("r2").set_score_request(sample_weight=False)
        found = in_jax(model, TWO_TARGETS, "r2", params)(MASKS)
        np.testing.assert_allclose(found, in_sklearn(model, TWO_TARGETS, scorer, params))


def test_dependent_columns_are_left_to_scikit_learn():
    x = ONE_TARGET[0].copy()
    x[:, 1], x[:, 2], x[:, 3], x[:, 4] = 2 * x[:, 0], 0, 0.1, x[:, 4] * 1e-9
    pairs = np.eye(8, dtype=bool)[1:] | (np.arange(8) == 0)
    found = in_jax(LinearRegression(), (x, YR[:, 0]))(pairs)
    expected = in_sklearn(LinearRegression(), (x, YR[:, 0]), masks=pairs)
    assert np.isnan(found[[0, 3]]).all() and np.isfinite(found[[1, 4, 5, 6]]).all()
    np.testing.assert_allclose(np.where(np.isnan(found), expected, found), expected)


@pytest.mark.parametrize(
    ("model", "y", "scoring"),
    [
        (KNeighborsClassifier(4), Y3, None),
        (KNeighborsClassifier(4, algorithm="brute"), Y2, "roc_auc"),
        (KNeighborsRegressor(4), Y2, None),
    ],
)
@pytest.mark.slow
def test_ties_among_neighbours_are_left_to_scikit_learn_where_they_matter(model, y, scoring):
    data, masks = (np.round(X3 * 5) / 10, y), np.random.default_rng(1).random((30, 8)) < 0.75
    masks[0] = MASKS[0]
    found = in_jax(model, data, scoring)(masks)
    sure = np.isfinite(found)
    assert not sure[0] and sure.sum() >= 3
    np.testing.assert_allclose(found[sure], in_sklearn(model, data, scoring, masks=masks[sure]))


@pytest.mark.slow
def test_wide_float32_and_long_data():
    x, y = make_regression(ROWS, 600, n_informative=5, random_state=0)
    for share in (0.01, 0.3):  # the second has more columns than rows
        assert_same(Ridge(), (x, y), masks=RANDOM.random((3, 600)) < share)
    narrow = TWO[0].astype(np.float32), Y2
    for model in (RidgeClassifier(), make_pipeline(StandardScaler(), KNeighborsClassifier())):
        assert_same(model, narrow, masks=np.tri(8, dtype=bool)[:3])
    assert np.isnan(in_jax(RidgeClassifier(), narrow)(MASKS[1:2]))  # two columns are redundant
    x, y = make_classification(700, 8, random_state=0)
    for model in (KNeighborsClassifier(1), KNeighborsClassifier(31)):
        found = in_jax(model, (x, y), splits=list(KFold(2).split(x)))(MASKS[1:2])
        assert found[0] == pytest.approx(cross_val_score(model, x, y, cv=KFold(2)).mean())


class Own(Ridge):
    pass


@pytest.mark.parametrize(
    ("model", "data", "scoring"),
    [
        (Own(), ONE_TARGET, None),
        (Ridge(positive=True), ONE_TARGET, None),
        (Ridge(solver="sag"), ONE_TARGET, None),
        (Ridge(np.ones(2)), TWO_TARGETS, None),
        (Ridge(), (sparse.csr_array(XR), YR), None),
        (Ridge(), ONE_TARGET, "neg_median_absolute_error"),
        (make_pipeline(PCA(), Ridge()), ONE_TARGET, None),
        (RidgeClassifier(), TWO, make_scorer(accuracy_score)),
        (RidgeClassifier(), (X2, np.arange(ROWS) == 0), None),  # a fold lacks a class
        (RidgeClassifier(), (X2, np.c_[Y2, Y3 > 0]), None),
        (KNeighborsClassifier(weights="distance"), TWO, None),
        (KNeighborsClassifier(p=1), TWO, None),
    ],
)
def test_anything_else_is_not_compiled(model, data, scoring):
    assert in_jax(model, data, scoring) is None


def test_a_search_takes_the_same_course_in_jax_with_two_calls_of_scikit_learn(monkeypatch):
    def fitted(model):
        options = {"cv": SPLITS, "particles": 8, "iterations": 8, "random_state": 0}
        return SwarmFeatureSelector(model, **options).fit(*TWO_TARGETS)

    plain, fit, calls = fitted(Own()), Ridge.fit, []
    monkeypatch.setattr(Ridge, "fit", lambda *given: calls.append(1) or fit(*given))
    compiled = fitted(Ridge())
    assert len(calls) <= 2 * len(SPLITS) and compiled.n_subsets_ == plain.n_subsets_ == 72
    assert compiled.best_score_ == plain.best_score_
    for name, column in plain.best_by_size_.items():
        np.testing.assert_allclose(compiled.best_by_size_[name], column)

import itertools
import pickle
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from sklearn import config_context
from sklearn.cluster import KMeans
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.datasets import load_wine, make_regression
from sklearn.exceptions import FitFailedWarning
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, Ridge, RidgeClassifier
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils.estimator_checks import check_estimator

from jaxpso.sklearn import SwarmFeatureSelector
from jaxpso.sklearn._filters import ranked
from jaxpso.sklearn._subsets import Subsets

X, Y, SLOPES = make_regression(60, 6, n_informative=2, noise=5, coef=True, random_state=0)


def selector(model=None, **settings):
    return SwarmFeatureSelector(
        model or LinearRegression(), **{"cv": 2, "random_state": 0, **settings}
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_it_is_a_scikit_learn_estimator():
    check_estimator(selector(particles=2, iterations=1))


def test_it_finds_the_best_subset_and_scores_none_twice():
    scored = []

    def scoring(model, x, y):
        scored.append(x.tobytes())
        return model.score(x, y)

    fitted = selector(max_features=3, scoring=scoring).fit(X, Y)
    assert len(scored) == len(set(scored)) == 2 * fitted.n_subsets_
    subsets = [list(s) for size in (1, 2, 3) for s in itertools.combinations(range(6), size)]
    scores = [cross_val_score(LinearRegression(), X[:, s], Y, cv=2).mean() for s in subsets]
    assert fitted.get_support(indices=True).tolist() == subsets[np.argmax(scores)]
    assert fitted.best_score_ == max(scores) and fitted.n_subsets_ == len(subsets)
    by_size = pd.DataFrame(fitted.best_by_size_)
    for size, score, support in by_size.itertuples(index=False):
        best = max((value, s) for value, s in zip(scores, subsets, strict=True) if len(s) == size)
        assert (score, np.flatnonzero(support).tolist()) == best
    assert by_size.n_features.tolist() == [1, 2, 3]


def test_pipeline_grid_search_and_column_names():
    frame = pd.DataFrame(X, columns=list("abcdef"))
    pipeline = make_pipeline(selector(), LinearRegression()).set_output(transform="pandas")
    grid = GridSearchCV(pipeline, {"swarmfeatureselector__max_features": [1, 1 / 3]}, cv=2)
    chosen = grid.fit(frame, Y).best_estimator_[0].transform(frame)
    assert list(chosen.columns) == list(frame.columns[SLOPES != 0])


@pytest.mark.slow
def test_jobs_do_not_change_the_answer_and_groups_reach_the_splitter():
    fits = [
        selector(cv=GroupKFold(3), iterations=2, n_jobs=jobs).fit(X, Y, groups=np.arange(60) % 3)
        for jobs in (1, 2)
    ]
    assert fits[0].support_.tolist() == fits[1].support_.tolist()
    assert fits[0].n_subsets_ == fits[1].n_subsets_


def test_equal_scores_go_to_the_fewest_features_and_failures_are_told():
    def scoring(model, x, y):
        if x.shape[1] == 1:
            raise ValueError("one is too few")
        return 1.0

    with pytest.warns(FitFailedWarning, match="one is too few"):
        assert selector(scoring=scoring).fit(X, Y).support_.sum() == 2
    with pytest.raises(ValueError, match="one is too few"):
        selector(scoring=scoring, max_features=1).fit(X, Y)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        *(({"max_features": limit}, "max_features") for limit in (0, 1.5, "all")),
        ({"min_features": 7}, "X has 6 columns"),
        ({"min_features": 3, "max_features": 2}, "max_features is 2"),
        ({"fixed_features": [0, 1], "max_features": 1}, "2 features are always kept"),
        ({"fixed_features": ["a"]}, "have no names"),
        ({"fixed_features": [6]}, "index 6"),
        ({"feature_groups": [0, 1]}, "must be a list"),
        ({"feature_groups": [[0, 1], [1, 2]]}, "column 1 in two groups"),
        ({"feature_groups": [[0, 1, 2], [3, 4, 5]], "max_features": 2}, "no choice"),
        ({"patience": 0}, "patience"),
        ({"progress": "yes"}, "progress"),
    ],
)
def test_a_bad_setting_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        selector(**settings).fit(X, Y)


def test_groups_fixed_features_and_limits_hold_for_every_subset():
    frame, scored = pd.DataFrame(X, columns=list("abcdef")), set()

    def scoring(model, x, y):
        scored.add("".join(x.columns))
        return model.score(x, y)

    rules = {"feature_groups": [["a", "c"], [3, -1]], "fixed_features": ["b"]}
    selector(scoring=scoring, min_features=2, max_features=4, **rules).fit(frame, Y)
    assert scored == {"be", "abc", "bdf", "abce", "bdef"}
    assert selector(fixed_features=range(6)).fit(X, Y).support_.all()


@given(st.lists(st.integers(1, 5), min_size=1, max_size=5), st.integers(1, 9), st.integers(0, 2))
def test_a_repair_meets_the_limits_whenever_they_can_be_met(sizes, least, slack):
    groups = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    every = np.array(list(itertools.product([False, True], repeat=len(sizes))))
    allowed = range(least, least + slack + 1)
    if not np.isin(every @ sizes, allowed).any():
        with pytest.raises(ValueError, match="features"):
            Subsets(sum(sizes), (), groups, None, least, least + slack)
        return
    subsets = Subsets(sum(sizes), (), groups, None, least, least + slack)
    for bits in every:
        assert subsets.masks(subsets.repaired(bits, np.arange(len(sizes)))).sum() in allowed


@pytest.mark.parametrize("kind", ["category", "str"])
def test_the_estimator_gets_the_users_columns(kind):
    code = np.arange(60) % 10
    frame = pd.DataFrame({"z": X[:, 0], "shop": pd.Series(code).astype(kind)})
    texts = make_column_selector(dtype_exclude="number")
    encode = make_column_transformer((OneHotEncoder(), texts), remainder="passthrough")
    fitted = selector(make_pipeline(encode, Ridge()), max_features=1).fit(frame, code % 2 * 1.0)
    pd.testing.assert_frame_equal(fitted.transform(frame), frame[["shop"]])


def test_gaps_are_the_estimators_business():
    gaps = np.where(np.eye(60, 6), np.nan, X)
    for model in (make_pipeline(SimpleImputer(), Ridge()), DecisionTreeRegressor(random_state=0)):
        for data in (gaps, X):
            fitted = selector(model, iterations=0, particles=3).fit(data, Y)
            np.testing.assert_array_equal(fitted.transform(gaps), gaps[:, fitted.support_])
    with pytest.raises(ValueError, match="LinearRegression does not accept missing values"):
        selector().fit(np.c_[X, gaps[:, 0]], Y)


def test_sparse_data_and_no_target():
    fitted = selector(Ridge(), max_features=2, iterations=0).fit(sparse.coo_array(X), Y)
    assert fitted.support_.tolist() == (SLOPES != 0).tolist()
    clusters = selector(KMeans(2, n_init=1, random_state=0), max_features=1)
    assert clusters.fit(X[:, :3] * [1, 0.1, 1]).get_support(indices=True).tolist() == [1]


@pytest.mark.parametrize("iterations", [1, 20], ids=["scikit-learn", "jax"])
def test_sample_weights_and_routing(iterations):
    weight, x = np.arange(1.0, 61), np.c_[X, X[:, :2] ** 2]
    settings = {"particles": 4, "iterations": iterations}

    def check(fitted, **options):
        by_size = fitted.best_by_size_
        for score, mask in zip(by_size["mean_test_score"], by_size["support"], strict=True):
            expected = cross_val_score(fitted.estimator, x[:, mask], Y, cv=fitted.cv, **options)
            assert score == pytest.approx(expected.mean(), rel=1e-10)

    check(selector(**settings).fit(x, Y, sample_weight=weight), params={"sample_weight": weight})
    with config_context(enable_metadata_routing=True):
        model = Ridge().set_fit_request(sample_weight="trust").set_score_request(sample_weight=True)
        params = {"trust": weight, "sample_weight": weight[::-1], "groups": np.arange(60) % 2}
        fitted = selector(model, cv=GroupKFold(2), **settings)
        make_pipeline(fitted, Ridge().set_fit_request(sample_weight=False)).fit(x, Y, **params)
        check(fitted, params=params)
        with pytest.raises(TypeError, match="unwanted"):
            selector().fit(x, Y, unwanted=weight)


def test_progress_and_ctrl_c(capsys):
    selector(iterations=0, particles=2, progress=True).fit(X, Y)
    assert "100%" in capsys.readouterr().err
    shown = []
    fitted = selector(particles=4, patience=2, progress=lambda *now: shown.append(now)).fit(X, Y)
    assert shown == sorted(shown) and shown[-1] == (1, fitted.best_score_)
    assert len(shown) == fitted.n_iter_ + 2

    def interrupt(done, best):
        raise KeyboardInterrupt

    fitted = selector(particles=4, progress=interrupt)
    with pytest.raises(KeyboardInterrupt):
        fitted.fit(X, Y)
    assert fitted.n_subsets_ == 4 and fitted.transform(X).shape[1] == fitted.support_.sum()


def test_a_selector_pickled_without_the_newer_settings_loads():
    old = selector(iterations=0, particles=2).fit(X, Y)
    del old.min_features, old.feature_groups, old._plain
    loaded = pickle.loads(pickle.dumps(old))
    assert loaded.get_params()["min_features"] == 1
    np.testing.assert_array_equal(loaded.transform(X), X[:, old.support_])


def wide():
    return np.random.default_rng(0).normal(size=(300, 500))


def test_the_ranking_finds_columns_that_matter_only_together():
    x, random = wide(), np.random.default_rng(1)
    product, difference, noise = x[:, 3] * x[:, 7] > 0, x[:, 5] > x[:, 9], random.random(300) < 0.5
    x[:, [5, 9]] += 20 * random.normal(size=(300, 1))
    for y, columns in ((product, [3, 7]), (difference, [5, 9]), (noise, [])):
        assert sorted(ranked(x, y, True, 2, random).together) == columns


@pytest.mark.parametrize("limit", [10, pytest.param(None, marks=pytest.mark.slow)])
def test_on_wide_data_it_does_not_chase_noise(limit):
    x = wide()
    y = x[:, :3].sum(axis=1) + np.random.default_rng(1).normal(size=300) > 0
    fitted = selector(RidgeClassifier(), cv=3, max_features=limit).fit(x, y)
    assert fitted.support_[:3].all() and fitted.support_.sum() <= 5
    assert fitted.n_subsets_ <= 16 * 41


@pytest.mark.slow
def test_the_example_keeps_whole_groups_and_draws(tmp_path, capsys):
    script = Path(__file__).parents[1] / "scripts" / "examples" / "feature_selection.py"
    runpy.run_path(str(script))["main"](["--plot", str(tmp_path / "sizes.png")])
    chosen = capsys.readouterr().out.splitlines()[0].split(": ")[1].split(", ")
    assert "worst radius" in chosen and len(chosen) % 3 == 0 and len(chosen) < 30
    assert (tmp_path / "sizes.png").stat().st_size > 10_000


@pytest.mark.parametrize("dtype", ["Float64", "Int64", "boolean"])
def test_nullable_columns_come_out_as_floats_with_nan(dtype):
    from sklearn.tree import DecisionTreeClassifier

    values = np.random.default_rng(0).integers(0, 2, (40, 3))
    table = pd.DataFrame(values, columns=list("abc")).astype(dtype).mask(np.eye(40, 3, dtype=bool))
    selector = SwarmFeatureSelector(
        DecisionTreeClassifier(), min_features=2, particles=3, iterations=1, cv=2, random_state=0
    )
    chosen = selector.fit_transform(table, values[:, 0])
    expected = np.where(np.eye(40, 3), np.nan, values)[:, selector.support_]
    assert chosen.dtype == float and np.array_equal(chosen, expected, equal_nan=True)


@pytest.mark.slow
def test_one_fit_gives_the_front_of_score_against_size():
    X, y = load_wine(return_X_y=True)
    X, model = X[:, :9], RidgeClassifier()
    settings = {"cv": 3, "random_state": 0, "iterations": 0}
    every = SwarmFeatureSelector(model, cv=3, random_state=0, iterations=200, patience=None)
    assert every.fit(X, y).n_subsets_ > 500
    rough = SwarmFeatureSelector(model, **settings).fit(X, y).front_
    front = SwarmFeatureSelector(model, **settings, front_iterations=15).fit(X, y).front_
    assert (np.diff(front["n_features"]) > 0).all() and (
        np.diff(front["mean_test_score"]) > 0
    ).all()
    assert front["mean_test_score"] == pytest.approx(every.front_["mean_test_score"])
    assert list(rough["mean_test_score"]) != pytest.approx(list(front["mean_test_score"]))
    for size, score, support in zip(*front.values(), strict=True):
        assert support.sum() == size
        assert cross_val_score(model, X[:, support], y, cv=3).mean() == pytest.approx(score)

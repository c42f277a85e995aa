import itertools

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import make_regression
from sklearn.exceptions import FitFailedWarning
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from jaxpso.sklearn import SwarmFeatureSelector

X, Y, SLOPES = make_regression(60, 6, n_informative=2, noise=5, coef=True, random_state=0)


def selector(**settings):
    return SwarmFeatureSelector(LinearRegression(), **{"cv": 2, "random_state": 0, **settings})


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
    assert fitted.best_score_ == pytest.approx(max(scores))


def test_pipeline_grid_search_and_column_names():
    frame = pd.DataFrame(X, columns=list("abcdef"))
    pipeline = make_pipeline(selector(), LinearRegression()).set_output(transform="pandas")
    grid = GridSearchCV(pipeline, {"swarmfeatureselector__max_features": [1, 1 / 3]}, cv=2)
    chosen = grid.fit(frame, Y).best_estimator_[0].transform(frame)
    assert list(chosen.columns) == list(frame.columns[SLOPES != 0])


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


@pytest.mark.parametrize("limit", [0, 1.5, "all"])
def test_a_bad_limit_is_refused(limit):
    with pytest.raises(ValueError, match="max_features"):
        selector(max_features=limit).fit(X, Y)

"""SwarmFeatureSelector beside other selectors. Needs the `sklearn` extra.

speed     subsets a second of a whole first `fit`, beside a loop over `cross_val_score`
bundled   held-out accuracy on scikit-learn's data, with 70 % of the rows to select on
wide      held-out accuracy on made-up data of 400 rows, beside SelectKBest

Every selector has the same three folds and one thread of BLAS.
"""

import argparse
import functools
import importlib
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np
from sklearn.datasets import load_breast_cancer, load_digits, make_classification
from sklearn.feature_selection import RFECV, SelectKBest, SequentialFeatureSelector
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import cross_val_score, train_test_split
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

from benchmarks import header, row
from jaxpso.sklearn import SwarmFeatureSelector

FOLDS, ROWS, HELD_OUT = 3, 400, 2000
RIDGE, NEIGHBOURS = RidgeClassifier(), KNeighborsClassifier()
Select = Callable[[Any, np.ndarray, np.ndarray, int], np.ndarray]  # model, x, y, seed -> mask


def clocks() -> np.ndarray:
    return np.array([time.perf_counter(), time.process_time()])


def rates(model: Any, load: Callable[..., Any]) -> tuple[int, np.ndarray, np.ndarray]:
    """The subsets of one `fit`; its wall and CPU seconds; and the loop's, for one subset."""
    jax.config.update("jax_enable_compilation_cache", False)
    x, y = load(return_X_y=True)
    selector = SwarmFeatureSelector(
        model, cv=FOLDS, particles=30, iterations=400, patience=None, random_state=0
    )
    with threadpool_limits(1):
        began = clocks()
        selector.fit(x, y)
        fitted = clocks()
        share = selector.support_.mean()  # subsets of the size that the search scored most
        masks = np.random.default_rng(0).random((200, x.shape[1])) < share
        for mask in masks:
            cross_val_score(model, x[:, mask], y, cv=FOLDS)
        return selector.n_subsets_, fitted - began, (clocks() - fitted) / len(masks)


def speed(_: range) -> None:
    header("model and data", "subsets", "fit s", "a second", "loop", "ratio", "ratio of CPU time")
    cases = (
        ("ridge, digits", RIDGE, load_digits),
        ("5 neighbours, breast cancer", NEIGHBOURS, load_breast_cancer),
    )
    for title, *case in cases:  # each in a new process, so that it pays for all its compiling
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            name = "benchmarks.compare_selectors"
            count, fit, loop = process.submit(importlib.import_module(name).rates, *case).result()
        ratios = (f"{ratio:.1f}" for ratio in loop * count / fit)
        row(title, count, f"{fit[0]:.1f}", f"{count / fit[0]:.0f}", f"{1 / loop[0]:.0f}", *ratios)


def fitted(make: Callable[[Any, int], Any]) -> Select:
    return lambda model, x, y, seed: make(model, seed).fit(x, y).get_support()


def with_jaxpso(**options: Any) -> Select:
    return fitted(lambda m, seed: SwarmFeatureSelector(m, cv=FOLDS, random_state=seed, **options))


def trials(select: Select, model: Any, split: Callable[[int], Any], seeds: range) -> list[str]:
    """The held-out accuracy with its deviation, the features kept and the CPU seconds."""
    found = []
    for seed in seeds:
        x, held_x, y, held_y = split(seed)
        scaler = StandardScaler().fit(x)
        x, held_x = scaler.transform(x), scaler.transform(held_x)
        began = time.process_time()
        mask = select(model, x, y, seed)
        seconds = time.process_time() - began
        found.append((model.fit(x[:, mask], y).score(held_x[:, mask], held_y), mask.sum(), seconds))
    score, count, seconds = np.mean(found, axis=0)
    return [f"{score:.3f} ± {np.std(found, axis=0)[0]:.3f}", f"{count:.1f}", f"{seconds:.1f}"]


def bundled(seeds: range) -> None:
    selectors: dict[str, Select] = {
        "all features": lambda model, x, y, seed: np.ones(x.shape[1], bool),
        "jaxpso": with_jaxpso(),
        "SequentialFeatureSelector": fitted(
            lambda model, _: SequentialFeatureSelector(model, cv=FOLDS, tol=1e-4)
        ),
        "RFECV": fitted(lambda model, _: RFECV(model, cv=FOLDS)),
    }
    header("data", "selector", "held-out accuracy", "features", "CPU s")
    for title, load in (("breast cancer", load_breast_cancer), ("digits", load_digits)):
        x, y = load(return_X_y=True)

        def split(seed: int, x: np.ndarray = x, y: np.ndarray = y) -> Any:
            return train_test_split(x, y, test_size=0.3, stratify=y, random_state=seed)

        for name, select in selectors.items():
            row(title, name, *trials(select, RIDGE, split, seeds))


def made_up(kind: str, features: int, seed: int) -> tuple[np.ndarray, ...]:
    """The label depends on the first few columns; they are then shuffled."""
    random = np.random.default_rng(seed)
    x, noise = random.normal(size=(ROWS + HELD_OUT, features)), random.normal(size=ROWS + HELD_OUT)
    if kind == "clusters":
        x, y = make_classification(
            len(x), features, n_informative=5, n_redundant=0, random_state=seed
        )
    elif kind == "sum":
        y = x[:, :10] @ np.linspace(1, 0.3, 10) + noise > 0
    elif kind == "differences":  # each pair shares a disturbance ten times its signal
        y = x[:, 0] - x[:, 1] + x[:, 2] - x[:, 3] + noise / 2 > 0
        x[:, :4] += 10 * random.normal(size=(len(x), 2)).repeat(2, axis=1)
    else:
        y = x[:, : {"product of two": 2, "product of three": 3}[kind]].prod(axis=1) > 0
    x = x[:, random.permutation(features)]
    return x[:ROWS], x[ROWS:], y[:ROWS], y[ROWS:]


def wide(seeds: range) -> None:
    cases = (
        ("clusters", 2000, RIDGE),
        ("sum", 2000, RIDGE),
        ("differences", 2000, RIDGE),
        ("product of two", 2000, NEIGHBOURS),
        ("product of three", 20, NEIGHBOURS),
    )
    selectors = {
        "jaxpso": with_jaxpso(max_features=10),
        "SelectKBest": fitted(lambda *_: SelectKBest(k=10)),
    }
    header("label", "columns", "model", "selector", "held-out accuracy", "features", "CPU s")
    for kind, features, model in cases:
        for name, select in selectors.items():
            found = trials(select, model, functools.partial(made_up, kind, features), seeds)
            row(kind, features, "ridge" if model is RIDGE else "5 neighbours", name, *found)


def main() -> None:
    tables = {"speed": speed, "bundled": bundled, "wide": wide}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tables", nargs="*", metavar="TABLE", help="by default, all")
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    if unknown := set(options.tables) - set(tables):
        parser.error(f"no table {min(unknown)!r}; choose from {', '.join(tables)}")
    with threadpool_limits(1):
        for name in options.tables or tables:
            tables[name](range(options.seeds))


if __name__ == "__main__":
    main()

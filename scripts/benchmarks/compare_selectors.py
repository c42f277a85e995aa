"""SwarmFeatureSelector beside other selectors, on scikit-learn's bundled data.

Each selects on 70 % of the rows with the same three folds and a ridge classifier, and is scored on
the rest. Both swarms have 16 particles and at most 40 iterations. Needs the `bench` extra.
"""

import argparse
import contextlib
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.feature_selection import RFECV, SequentialFeatureSelector
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import cross_val_score, train_test_split
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

from jaxpso.sklearn import SwarmFeatureSelector

FOLDS = 3
MODEL = RidgeClassifier()


def with_pyswarms(x: np.ndarray, y: np.ndarray, seed: int) -> np.ndarray:
    from pyswarms.discrete import BinaryPSO

    def costs(swarm: np.ndarray) -> np.ndarray:
        scores = [
            cross_val_score(MODEL, x[:, mask], y, cv=FOLDS).mean() if mask.any() else 0.0
            for mask in swarm.astype(bool)
        ]
        return -np.array(scores)

    np.random.seed(seed)
    options = {"c1": 2, "c2": 2, "w": 1, "k": 16, "p": 2}
    swarm = BinaryPSO(16, x.shape[1], options, velocity_clamp=(-4, 4))
    return swarm.optimize(costs, 41, verbose=False)[1].astype(bool)


def fitted(make: Callable[[int], Any]) -> Callable[..., np.ndarray]:
    return lambda x, y, seed: make(seed).fit(x, y).get_support()


SELECTORS = {
    "all features": lambda x, y, seed: np.ones(x.shape[1], bool),
    "jaxpso": fitted(lambda seed: SwarmFeatureSelector(MODEL, cv=FOLDS, random_state=seed)),
    "SequentialFeatureSelector": fitted(
        lambda _: SequentialFeatureSelector(MODEL, cv=FOLDS, tol=1e-4)
    ),
    "RFECV": fitted(lambda _: RFECV(MODEL, cv=FOLDS)),
    "pyswarms": with_pyswarms,
}


def trial(select: Callable[..., np.ndarray], data: Any, seed: int) -> tuple[float, int, float]:
    x, held_x, y, held_y = train_test_split(
        *data, test_size=0.3, stratify=data[1], random_state=seed
    )
    scaler = StandardScaler().fit(x)
    x, held_x = scaler.transform(x), scaler.transform(held_x)
    began = time.process_time()
    mask = select(x, y, seed)
    seconds = time.process_time() - began
    return MODEL.fit(x[:, mask], y).score(held_x[:, mask], held_y), mask.sum(), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = range(parser.parse_args().seeds)
    print("| data | selector | held-out accuracy | features | CPU s |\n|---|---|---|---|---|")
    # pyswarms writes a log into the working folder.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), threadpool_limits(1):
        for title, load in (("breast cancer", load_breast_cancer), ("digits", load_digits)):
            for name, select in SELECTORS.items():
                rows = np.array([trial(select, load(return_X_y=True), seed) for seed in seeds])
                score, count, seconds = rows.mean(axis=0)
                accuracy = f"{score:.3f} ± {rows[:, 0].std():.3f}"
                print(
                    f"| {title} | {name} | {accuracy} | {count:.1f} | {seconds:.1f} |", flush=True
                )


if __name__ == "__main__":
    main()

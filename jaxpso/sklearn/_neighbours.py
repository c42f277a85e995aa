"""Nearest neighbours on many subsets, with one matrix of distances for each subset and fold.

Which of two equally near rows scikit-learn takes depends on its tree and its rounding. If that
choice could change a prediction, the subset is flagged as uncertain and left to scikit-learn.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.sklearn._folds import Fold, by_column, in_float64, predictions, stacked, transposed

_MOST_PAIRS = 2**21  # of a fold's training and test rows; with more, trees can be as quick
_TILE_PAIRS = 80_000  # their distances stay in a core's cache
_MOST_NEIGHBOURS = 32  # each takes a pass over the distances
_INDEX_BITS = 16  # a row's index takes the place of a distance's last bits
_INDEX = np.uint64(2**_INDEX_BITS - 1)
_LARGEST_GROUP = 16
_SLICES = 8  # that `_least` combines in one loop; more take long to compile
_NARROWEST = 6  # columns; small subsets use a narrower product, which skips most padding
_FAR = 1e300


class _Data(NamedTuple):
    train: Any  # (folds, features + 1, rows)
    test: Any
    padding: Any  # (folds, rows): `_FAR` for the training rows that pad a fold, otherwise 0


def _keys(distances: Array, rows: Array) -> Array:
    """Pack a distance and its row into one integer. Positive floats sort as their bits do."""
    kept = jnp.uint64(2**63 - 2**_INDEX_BITS)
    return lax.bitcast_convert_type(distances, jnp.uint64) & kept | rows


def _smallest(keys: Array, count: int) -> Array:
    """The `count` least along the first axis, in order."""

    def following(floor: Array, _: None) -> tuple[Array, Array]:
        key = _least(keys - floor[None]) + floor  # keys below the floor wrap around
        return key + 1, key

    return lax.scan(following, jnp.zeros_like(keys[0]), length=count)[1]


def _least(keys: Array) -> Array:
    """The minimum over the first axis. XLA makes a vector loop of slices, but not of `min`."""
    while len(keys) > 1:
        size = -(-len(keys) // _SLICES)
        starts = {min(start, len(keys) - size) for start in range(0, len(keys), size)}
        slices = [keys[start : start + size] for start in sorted(starts)]
        keys = lax.optimization_barrier(functools.reduce(lax.min, slices))
    return keys[0]


def _nearest(distances: Array, count: int) -> Array:
    """Return the keys of each column's `count` least distances.

    The rows are divided into groups. The least distances lie in the `count` groups with the least
    minima, so only those groups are searched again. The group size balances the two searches.
    """
    rows, tests = distances.shape
    members = min(_LARGEST_GROUP, 2 ** round(math.log2(rows / count) / 2))
    groups = rows // members
    keys = _keys(distances, lax.broadcasted_iota(jnp.uint64, distances.shape, 0))
    minima = _least(keys.reshape(members, groups, tests))
    chosen = lax.rem(_smallest(minima, count) & _INDEX, jnp.uint64(groups))
    row = chosen[None] + (groups * jnp.arange(members, dtype=jnp.uint64))[:, None, None]
    row = row.reshape(-1, tests)
    cell = (row * tests + lax.broadcasted_iota(jnp.uint64, row.shape, 1)).astype(jnp.int32)
    found = distances.ravel().at[cell].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return _smallest(lax.optimization_barrier(_keys(found, row)), count)


@dataclasses.dataclass(frozen=True)
class _Predict:
    neighbours: int
    tile: int  # test rows at a time
    epsilon: float

    def tolerance(self, distance: Any, norms: Any) -> Any:
        """Squared distances this close may come out in either order."""
        return distance * max(self.epsilon, 2.0 ** (_INDEX_BITS - 50)) + norms * 2.0**-46

    def __call__(self, data: _Data, fold: Array, columns: Array) -> tuple[Array, ...]:
        """Each test row's neighbours, and whether the next is as near as the last of them."""
        size, width = (columns < data.train.shape[1] - 1).sum(), len(columns)
        widths = sorted({width, *(half for half in (width // 4, width // 2) if half >= _NARROWEST)})
        choice = (size > jnp.array(widths)).sum(dtype=jnp.int32)

        train, test = data.train[fold, columns], data.test[fold, columns]
        ones = jnp.ones(width)
        train_norms, test_norms = ones @ train**2, ones @ test**2
        left = jnp.vstack([train_norms + data.padding[fold], jnp.ones_like(train_norms), train])
        right = jnp.vstack([jnp.ones_like(test_norms), test_norms, -2 * test])

        def nearest_to(tile: Array) -> Array:
            products = [lambda n=n + 2: transposed(left[:n]) @ tile[:n] for n in widths]
            return _nearest(lax.switch(choice, products), self.neighbours + 1)

        nearest = lax.map(nearest_to, right.reshape(len(right), -1, self.tile).swapaxes(0, 1))
        nearest = nearest.swapaxes(0, 1).reshape(self.neighbours + 1, -1)
        last, beyond = lax.bitcast_convert_type(nearest[-2:], jnp.float64)
        # A neighbour's squared norm is at most twice the test row's plus twice the distance.
        tied = beyond - last <= self.tolerance(beyond, 3 * test_norms + 2 * beyond)
        return (nearest[:-1] & _INDEX).astype(jnp.int32), tied


class Neighbours:
    """Predicts each fold's test rows from many subsets of the columns."""

    widest = 256

    @staticmethod
    def supports(model: Any, folds: list[Fold]) -> bool:
        return (
            (model.metric in ("euclidean", "l2") or (model.metric, model.p) == ("minkowski", 2))
            and not model.metric_params
            and model.weights in ("uniform", None)
            and model.n_neighbors <= _MOST_NEIGHBOURS
            and all(
                model.n_neighbors < len(fold.train) <= 2**_INDEX_BITS
                and len(fold.train) * len(fold.test) <= _MOST_PAIRS
                for fold in folds
            )
        )

    def __init__(
        self, model: Any, folds: list[Fold], classes: int, labels: bool, epsilon: float
    ) -> None:
        self._folds, self._classes, self._labels = folds, classes, labels
        rows = max(len(fold.test) for fold in folds)
        tiles = -(-rows * max(len(fold.train) for fold in folds) // _TILE_PAIRS)
        tile = -(-rows // (8 * tiles)) * 8  # whole vectors
        self._predict = _Predict(int(model.n_neighbors), tile, epsilon)
        data = _Data(
            stacked([by_column(fold.train) for fold in folds], multiple=_LARGEST_GROUP),
            stacked([by_column(fold.test) for fold in folds], multiple=tile),
            stacked([np.zeros(len(fold.train)) for fold in folds], _FAR, _LARGEST_GROUP),
        )
        with in_float64():
            self._data = jax.device_put(data)

    def _ties_matter(self, fold: Fold, mask: np.ndarray, rows: np.ndarray) -> bool:
        """Whether the choice among equally near neighbours could change these rows' predictions."""
        train, test, count = fold.train[:, mask], fold.test[rows][:, mask], self._predict.neighbours
        norms = (test**2).sum(axis=1, keepdims=True)
        distances = np.abs(norms + (train**2).sum(axis=1) - 2 * test @ train.T)
        last = np.partition(distances, count - 1, axis=1)[:, count - 1 : count]
        tolerance = 2 * self._predict.tolerance(last, 3 * norms + 2 * last)
        inside, tied = distances < last - tolerance, np.abs(distances - last) <= tolerance
        if not self._classes:
            targets = [fold.train_target[row] for row in tied]
            return any((target != target[0]).any() for target in targets)
        members = np.eye(self._classes)[fold.train_target]
        votes, offered = inside @ members, tied @ members
        places = count - votes.sum(axis=1, keepdims=True)
        most = votes + np.minimum(offered, places)
        least = votes + np.maximum(places - (offered.sum(axis=1, keepdims=True) - offered), 0)
        if not self._labels:
            return bool((most != least).any())
        first = -np.arange(self._classes) / self._classes  # equal votes go to the first class
        return bool(((most + first >= (least + first).max(axis=1, keepdims=True)).sum(1) > 1).any())

    def __call__(self, masks: np.ndarray, most: int) -> tuple[list[np.ndarray], np.ndarray]:
        """Return each fold's (masks, rows[, targets]) predictions, and the uncertain masks."""
        uncertain, found = np.zeros(len(masks), bool), []
        outputs = predictions(self._predict, self._data, masks, most)
        for fold, nearest, tied in zip(self._folds, *outputs, strict=True):
            rows = len(fold.test)
            for subset in np.flatnonzero(tied[:, :rows].any(axis=1) & ~uncertain):
                uncertain[subset] = self._ties_matter(fold, masks[subset], tied[subset, :rows])
            targets = fold.train_target[nearest[..., :rows]]
            if not self._labels:  # the mean target, or the second class's share
                found.append(targets.mean(axis=1))
                continue
            cells = np.arange(len(masks) * rows).reshape(-1, 1, rows) * self._classes + targets
            votes = np.bincount(cells.ravel(), minlength=len(masks) * rows * self._classes)
            found.append(votes.reshape(len(masks), rows, -1).argmax(axis=2))
        return found, uncertain

"""The folds of a cross-validation as arrays, and the compiled loop over subsets and folds.

The loop runs on the CPU in float64, as scikit-learn does. JAX's settings are changed only for the
calling thread, and only during the call.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpso._engine.xla import contexts, devices
from jaxpso._engine.xla.kernels import tuned_jit

_LEAST_SHARE = 4  # the fewest subsets that get a thread of their own
_BATCH = 16  # subsets in one compiled call; a call with fewer skips the rest
_ONE_WIDTH = 64  # up to this many columns, one program serves subsets of every size


class Fold(NamedTuple):
    """One split, after any scaler. A target is a class's index, or a row of numbers."""

    train: np.ndarray  # (rows, features) float64
    test: np.ndarray
    train_target: np.ndarray
    test_target: np.ndarray
    train_weight: np.ndarray
    test_weight: np.ndarray


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    with contexts.for_search(), jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        yield


def stacked(arrays: Sequence[np.ndarray], fill: float = 0, multiple: int = 1) -> np.ndarray:
    """Stack one array for each fold, padding the last axis to a common multiple of `multiple`."""
    length = -(-max(array.shape[-1] for array in arrays) // multiple) * multiple
    result = np.full((len(arrays), *arrays[0].shape[:-1], length), fill, arrays[0].dtype)
    for row, array in zip(result, arrays, strict=True):
        row[..., : array.shape[-1]] = array
    return result


def by_column(rows: np.ndarray) -> np.ndarray:
    """Transpose to (features + 1, rows). The extra feature is all zeros, and pads short subsets."""
    return np.vstack([rows.T, np.zeros(len(rows))])


def transposed(matrix: Any) -> Any:
    """Transpose into a copy, since XLA's matrix product is much slower with a fused transpose."""
    return lax.optimization_barrier(matrix.T)


@cache
def _program(predict: Callable[..., Any]) -> Callable[..., Any]:
    return tuned_jit(partial(_each, predict), own_kernels=False)


def _each(predict: Callable[..., Any], data: Any, columns: Any, count: Any) -> Any:
    folds = len(jax.tree.leaves(data)[0])
    shapes = jax.eval_shape(predict, data, jnp.int32(0), columns[0])

    def one(index: Any, results: Any) -> Any:
        fold, subset = lax.div(index, count), lax.rem(index, count)  # a fold stays in the cache
        found = predict(data, fold, columns[subset])
        return jax.tree.map(lambda rows, row: rows.at[fold, subset].set(row), results, found)

    empty = jax.tree.map(lambda a: jnp.zeros((folds, len(columns), *a.shape), a.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), count * folds, one, empty)


def predictions(predict: Callable[..., Any], data: Any, masks: np.ndarray, most: int) -> Any:
    """Call `predict(data, fold, columns)` for every fold and mask, giving (folds, masks, ...).

    No mask may have more than `most` columns. `predict` must be hashable, as it is a cache key.
    """
    sizes = masks.sum(axis=1)
    rounded = max(32, 1 << int(sizes.max() - 1).bit_length())
    width = most if most <= _ONE_WIDTH else min(most, rounded)
    columns = np.argsort(~masks, axis=1, kind="stable")[:, :width].astype(np.int32)
    columns[np.arange(width) >= sizes[:, None]] = masks.shape[1]

    def part(rows: np.ndarray) -> list[np.ndarray]:
        with in_float64():
            found = _program(predict)(data, np.resize(rows, (_BATCH, width)), np.int32(len(rows)))
        return [np.asarray(array)[:, : len(rows)] for array in found]

    workers = min(devices.chosen("cpu").workers, len(masks) // _LEAST_SHARE)
    batches = np.array_split(columns, max(workers, -(-len(masks) // _BATCH)))
    with ThreadPoolExecutor(max(workers, 1)) as threads:
        parts = list((threads.map if workers > 1 else map)(part, batches))
    return [np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True)]

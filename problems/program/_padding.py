"""Padding a program's arrays to round sizes, so that similar programs compile only once."""

import copy
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso.problems.program._blocks import Entries, in_windows
from jaxpso.problems.program._fitness import Fitness

F = TypeVar("F", bound=Fitness)

_FEWEST_ROWS, _FEWEST_VARIABLES, _FEWEST_NON_ZEROS = 16, 256, 2**14
_LONG_COLUMN = 7.3  # non-zeros; from about here, windows of 8 are quicker than those of 4


def _rounded(size: int, fewest: int) -> int:
    """The next power of two, or three quarters of it. Rows and variables cost time when unused."""
    power = max(fewest, 1 << (size - 1).bit_length())
    return 3 * power // 4 if fewest < power and size <= 3 * power // 4 else power


def extended(array: Any, size: int, mode: str = "constant") -> Any:
    pad: Any = np.pad if isinstance(array, np.ndarray) else jnp.pad  # the cost may be traced
    return pad(array, (0, size - len(array)), mode)


def _in_usual_windows(entries: Entries) -> Entries:
    """Choose the window by the mean column length, so that similar programs get the same one."""
    real = np.any(entries.parts, axis=0)
    start = np.r_[0, np.cumsum(real)][entries.start]
    if np.ptp(counts := np.diff(start)) == 0:
        return entries
    bare = Entries(start, entries.row[real], tuple(part[real] for part in entries.parts))
    return in_windows(bare, 4 if counts.mean() < _LONG_COLUMN else 8)


def _entries(entries: Entries | None, variables: int) -> Entries | None:
    """Pad with empty columns. No loop reaches the added entries."""
    if entries is None:
        return None
    entries = _in_usual_windows(entries)
    size = max(_FEWEST_NON_ZEROS, 1 << (len(entries.row) - 1).bit_length())
    return entries._replace(
        start=extended(entries.start, variables + 1, "edge"),
        row=extended(entries.row, size),
        parts=tuple(extended(part, size) for part in entries.parts),
    )


def padded(fitness: F, *, more_variables: bool) -> F:
    """Pad a fitness with `LoopedBlocks`. New rows copy the spare row, which always holds."""
    result, variables = copy.copy(fitness), fitness.shape[0]
    if more_variables:
        variables = _rounded(variables, _FEWEST_VARIABLES)
    for name in ("linear", "mean_field", "field_deviation"):
        setattr(result, name, extended(getattr(fitness, name), variables))
    if fitness.matrix is not None:
        rows = _rounded(len(fitness.rows.least), _FEWEST_ROWS)
        result.rows = jax.tree.map(lambda each: extended(each, rows, "edge"), fitness.rows)
    result.coupling = _entries(fitness.coupling, variables)
    result.matrix = _entries(fitness.matrix, variables)
    return result

"""Validating a user's arrays, and converting them to float64."""

from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
from scipy import sparse

from jaxpso import InputError
from jaxpso.extend import validate
from jaxpso.problems.program._rows import MOST_VARIABLES, Limits

LARGEST = 1e20  # so that sums and penalty weights stay within float32


def _numbers(name: str, value: Any) -> np.ndarray:
    if validate.is_traced(value):
        raise InputError(f"{name} cannot be a traced value; only cost can, under jit, vmap or grad")
    try:
        array = value.toarray() if sparse.issparse(value) else np.asarray(value)
        if array.dtype.kind in "biufO":
            return array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{name} must be an array of real numbers, with equally long rows")


def _out_of_range(name: str, index: str, value: float) -> InputError:
    return InputError(f"{name}[{index}] is {value:g}; it must be a number within ±{LARGEST:g}")


def cost_vector(value: Any) -> Any:
    cost = value if validate.is_traced(value) else _numbers("cost", value)
    if cost.ndim != 1 or not cost.size:
        raise InputError(f"cost must have one number for each variable, not shape {cost.shape}")
    if cost.size > MOST_VARIABLES:
        raise InputError(f"cost has {cost.size:,} variables; the limit is {MOST_VARIABLES:,}")
    if validate.is_traced(cost):
        return cost.astype(float)
    for index in np.flatnonzero(~(np.abs(cost) <= LARGEST))[:1]:
        raise _out_of_range("cost", str(index), cost[index])
    return cost


def constant(value: Any) -> float:
    number = _numbers("constant", value)
    if number.shape or not abs(number) <= LARGEST:
        raise InputError(f"constant must be one number within ±{LARGEST:g}")
    return float(number)


def names(name: str, value: Iterable[Hashable] | None, count: int) -> tuple[Hashable, ...] | None:
    if value is None:
        return None
    given = tuple(each.item() if isinstance(each, np.generic) else each for each in value)
    if len(given) != count:
        raise InputError(f"{name} must have {count:,} names, not {len(given):,}")
    if name == "names" and len(set(given)) < count:
        raise InputError(f"two variables are named {Counter(given).most_common(1)[0][0]!r}")
    return given


def position(value: Any, shape: tuple[int, ...]) -> np.ndarray:
    x = _numbers("a position", value)
    if x.shape != shape:
        raise InputError(f"a position must have shape {shape}, not {x.shape}")
    if not ((x == 0) | (x == 1)).all():
        raise InputError("a position must hold only 0 and 1")
    return x


def sparse_matrix(name: str, value: Any, rows: int | None, columns: int) -> sparse.csr_array:
    """A copy without zeros or repeats. With `rows` None it has any number, and may be one row."""
    if value is None:
        return sparse.csr_array((rows or 0, columns))
    if not sparse.issparse(value) or value.dtype.kind == "c":
        value = _numbers(name, value)
    shape = value.shape
    if rows is None and shape == (columns,):
        value = value.reshape(1, columns)
    if value.ndim != 2 or value.shape[1] != columns or rows not in (None, value.shape[0]):
        raise InputError(
            f"{name} must have shape ({rows or 'rows'}, {columns}), as cost has {columns} "
            f"variables, not {shape}"
        )
    matrix = sparse.csr_array(value.astype(np.float64))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    for entry in np.flatnonzero(~(np.abs(matrix.data) <= LARGEST))[:1]:
        row = np.searchsorted(matrix.indptr, entry, side="right") - 1
        raise _out_of_range(name, f"{row}, {matrix.indices[entry]}", matrix.data[entry])
    return matrix


def _bound(name: str, value: Any, rows: int, none: float) -> np.ndarray:
    bound = _numbers(name, none if value is None else value)
    if bound.shape not in ((), (1,), (rows,)):
        raise InputError(
            f"{name} must be one number, or one for each of the matrix's {rows} rows, "
            f"not shape {bound.shape}"
        )
    bound = np.full(rows, bound)
    for row in np.flatnonzero(np.isnan(bound) | (bound == -none))[:1]:
        raise InputError(f"{name} is {bound[row]:g} in row {row}; for no bound use {none:g}")
    return bound


def limits(matrix: Any, lower: Any, upper: Any, variables: int) -> Limits:
    if matrix is None and not (lower is None and upper is None):
        raise InputError("lower and upper are bounds on matrix @ x, but there is no matrix")
    matrix = sparse_matrix("matrix", matrix, None, variables)
    rows = matrix.shape[0]
    lower, upper = _bound("lower", lower, rows, -np.inf), _bound("upper", upper, rows, np.inf)
    for row in np.flatnonzero(lower > upper)[:1]:
        raise InputError(f"row {row} has lower {lower[row]:.15g} above upper {upper[row]:.15g}")
    return Limits(matrix, lower, upper)

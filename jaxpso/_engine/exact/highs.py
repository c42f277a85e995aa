"""Running HiGHS with a reliable bound and a hard time limit.

A long solve runs this file as a child process, so the file imports nothing from jaxpso.
"""

import contextlib
import io
import math
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

Found = tuple[float, np.ndarray | None]  # a lower bound, and a solution if there is one

# HiGHS's tolerances are absolute, about 1e-7, and float64 has 16 digits, so it is reliable for
# figures from 1 to 1e6. Beyond that it may refuse a model, or silently solve a different one.
_LARGEST = 2.0**20
_ROW_RANGE = 1e6  # within one row; at 1e7 presolve was seen to cut off the optimum
_LEAST_COST, _MOST_COST = 1e-6, 1e9  # the rounding of a larger cost would exceed the tolerance
# With fewer coefficients, HiGHS exceeds its time limit by less than a process takes to start.
_SMALL = 20_000
_SHORT = 1.5  # seconds that Ctrl-C may have to wait for HiGHS


class Program(NamedTuple):
    """Minimise cost @ x + offset, for lower <= x <= upper and least <= matrix @ x <= most."""

    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    matrix: Any  # scipy.sparse.csr_array
    least: np.ndarray
    most: np.ndarray
    offset: float


def least_products(factor: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The least of factor * x for lower <= x <= upper, element by element."""
    products = factor * np.where(factor > 0, lower, np.where(factor < 0, upper, 0))
    return np.where(np.isnan(products), -np.inf, products)


def _scale(size: Any) -> np.ndarray:
    """Return the powers of two that bring each size into HiGHS's range. They divide exactly."""
    size = np.where(np.isfinite(size) & (size > 1e-300), size, 1.0)
    return 2.0 ** np.floor(np.log2(size / np.clip(size, 1, _LARGEST)))


def conditioned(program: Program) -> tuple[Program, np.ndarray, float]:
    """Scale a program into HiGHS's range. Also return the units of its variables and its cost.

    A term that scaling cannot bring into range is replaced by its most favourable value within the
    variable's limits. The result is thus a relaxation. A well-scaled model is left as it is.
    """
    cost, lower, upper, integer, matrix, least, most, offset = program
    unit = np.where(integer, 1.0, _scale(np.maximum(np.abs(lower), np.abs(upper))))
    cost, lower, upper, matrix = cost * unit, lower / unit, upper / unit, matrix.copy()

    height, column = len(least), matrix.indices
    row, value = np.repeat(np.arange(height), np.diff(matrix.indptr)), matrix.data * unit[column]
    largest = np.zeros(height)
    np.maximum.at(largest, row, np.abs(value))
    out = ~(np.abs(value) * _ROW_RANGE > largest[row])
    limits = lower[column[out]], upper[column[out]]
    most = most - np.bincount(row[out], least_products(value[out], *limits), height)
    least = least + np.bincount(row[out], least_products(-value[out], *limits), height)
    least, most = np.fmax(least, -np.inf), np.fmin(most, np.inf)  # NaN is no limit
    size = _scale(largest)
    matrix.data = np.where(out, 0, value / size[row])
    matrix.eliminate_zeros()

    extent = np.nan_to_num(np.maximum(np.abs(lower), np.abs(upper)), posinf=1).clip(min=1)
    cost_unit, priced = 1.0, np.isfinite(cost * extent) & (cost != 0)
    if priced.any():
        # Scale the largest term down into range, but keep three quarters of the costs above 1.
        low, top = np.quantile(np.abs(cost[priced]), 0.25), np.abs(cost * extent)[priced].max()
        exponent = np.floor(np.log2(min(low, 2 * top / _MOST_COST)))
        cost_unit = float(max(_scale(low), 2.0**exponent))
    cost, cap = cost / cost_unit, _MOST_COST / extent
    kept = np.where(np.abs(cost) < _LEAST_COST, 0, np.clip(cost, -cap, cap))
    offset = offset / cost_unit + least_products(cost - kept, lower, upper).sum()
    scaled = Program(kept, lower, upper, integer, matrix, least / size, most / size, offset)
    return scaled, unit, cost_unit


def run(program: Program, seconds: float, gap: float, *, presolve: bool = True) -> Found:
    """One run of HiGHS. The bound is inf for "infeasible", and -inf if HiGHS fails or has none."""
    from scipy import optimize

    if seconds <= 0:
        return -math.inf, None
    try:
        found = optimize.milp(
            program.cost,
            integrality=program.integer,
            bounds=optimize.Bounds(program.lower, program.upper),
            constraints=optimize.LinearConstraint(program.matrix, program.least, program.most),
            options={"time_limit": seconds, "mip_rel_gap": gap, "presolve": presolve},
        )
    except (ValueError, RuntimeError, MemoryError):
        return -math.inf, None
    # SciPy gives a model that HiGHS refused the status of an infeasible one.
    if found.status == 2 and found.message.startswith("The problem is infeasible"):
        return math.inf, None
    bound = found.get("mip_dual_bound") if program.integer.any() else found.fun
    if found.x is None or bound is None or not math.isfinite(bound):
        return -math.inf, found.x
    return bound + program.offset, found.x


def _runs(
    program: Program, end: float, gap: float, ceiling: float, relax: bool, presolve: bool
) -> Iterator[Found]:
    """Yield the bound of the linear relaxation if `relax` is set, and then that of the model.

    SciPy gives no bound without a solution, so the relaxation is the fallback. Presolve causes most
    of HiGHS's numerical errors. A verdict of "infeasible", or a bound above `ceiling` (the cost of
    a known answer), is therefore checked by a run without presolve.
    """
    relaxed = [program._replace(integer=np.zeros_like(program.integer))]
    for each in [*relaxed, program] if relax and program.integer.any() else [program]:
        bound, x = run(each, end - time.time(), gap, presolve=presolve)
        if presolve and (bound == math.inf or bound > ceiling):
            bound, x = run(each, end - time.time(), gap, presolve=False)
        if bound <= ceiling and (each is program or bound < math.inf):
            yield bound, x if each is program else None


def solve(
    program: Program, seconds: float, gap: float, ceiling: float, took: float, presolve: bool
) -> list[Found]:
    """Return what HiGHS finds within `seconds`, in order. `took` is the time of a similar solve.

    HiGHS ignores Ctrl-C, and parts of its presolve ignore the time limit. A thread cannot be
    stopped, so only short solves run in this process. Others run in a child process, which reports
    each result and is killed when time is up. A quick model skips its linear relaxation.
    """
    end, found = time.time() + seconds, list[Found]()
    settings = gap, ceiling, 10 * took >= seconds, presolve
    small = took < _SHORT if took < math.inf else program.matrix.nnz < _SMALL
    if not sys.executable or (small and seconds < 2 * _SHORT):
        return list(_runs(program, end, *settings))
    if small:
        soon = time.time() + _SHORT
        found += _runs(program, soon, *settings)
        if time.time() < soon - 0.05:
            return found
    margin = min(0.1 * seconds, 2.0)  # for HiGHS to wind up and report
    try:
        output = subprocess.run(
            [sys.executable, "-P", __file__],
            input=pickle.dumps((tuple(program), end - margin, *settings)),
            capture_output=True,
            timeout=min(end - time.time(), 1e6),  # the most that every system's timer takes
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        ).stdout
    except subprocess.TimeoutExpired as late:
        output = late.stdout or b""
    except OSError:
        return list(_runs(program, end, *settings))
    reports = io.BytesIO(output)
    with contextlib.suppress(EOFError, pickle.UnpicklingError):
        while True:
            found.append(pickle.load(reports))
    return found


def _serve() -> None:
    parent = os.getppid()

    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    with os.fdopen(os.dup(1), "wb") as reports:
        os.dup2(2, 1)  # HiGHS prints stray lines
        fields, *settings = pickle.load(sys.stdin.buffer)
        for found in _runs(Program(*fields), *settings):
            pickle.dump(found, reports)
            reports.flush()


if __name__ == "__main__":
    _serve()

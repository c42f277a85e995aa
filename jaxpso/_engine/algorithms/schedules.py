"""Schedules as tables, so that any Python function will do, and a new one does not recompile."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpso._engine.algorithms.bpso import BPSO, SCHEDULED, coefficient
from jaxpso._engine.algorithms.hybrid.state import Hybrid
from jaxpso._engine.core import validate
from jaxpso._errors import InputError

WINDOW = 4096  # tables are a multiple of this long
_LONGEST_TABLE = 256 * WINDOW


def _look_up(table: Array, move: Array) -> Array:
    return table[move % len(table)]


def _is_table(value: Any) -> bool:
    return isinstance(value, jax.tree_util.Partial) and value.func is _look_up


def _functions(swarm: BPSO | Hybrid) -> dict[str, Callable[[Any], Any]]:
    values = {name: getattr(swarm, name, None) for name in SCHEDULED}
    return {name: v for name, v in values.items() if callable(v) and not _is_table(v)}


def _in_jax(schedule: Callable[[Any], Any], moves: np.ndarray) -> Any:
    try:
        return jax.vmap(lambda move: coefficient(schedule, move))(moves)
    except Exception:  # plain Python or NumPy; a real fault shows again when it is called so
        return None


def _value(name: str, schedule: Callable[[Any], Any], move: int) -> float:
    try:
        value = np.asarray(schedule(move))[()]
    except (ArithmeticError, LookupError, ValueError) as error:
        raise InputError(f"the schedule for {name} fails at move {move:,}: {error}") from error
    return float(value) if isinstance(value, numbers.Real) else np.nan


def _table(name: str, schedule: Any, moves: range, size: int, ahead: bool = False) -> Any:
    """The values for `moves`, each in row move % size. Python is asked for no others, or, with
    `ahead`, for as many more as it can give."""
    counts = np.arange(moves.start, moves.start + size, dtype=np.int32)
    if (table := _in_jax(schedule, counts)) is None:
        table = np.zeros(size, np.float32)
        table[: len(moves)] = [_value(name, schedule, move) for move in moves]
        for move in range(moves.stop, size if ahead else 0):
            try:
                table[move] = _value(name, schedule, move)
            except InputError:
                break
    traced = validate.is_traced(table)
    if table.ndim != 1 or not (traced or np.isfinite(np.asarray(table)[: len(moves)]).all()):
        raise InputError(f"the schedule for {name} must give one finite number a move")
    return jax.tree_util.Partial(_look_up, table if traced else np.roll(table, moves.start % size))


def tabled(swarm: Any, iterations: int | None, *, ahead: bool) -> Any:
    """The swarm with a table for each schedule, unless the search is too long for one.

    `ahead` is for a checkpoint, which may be taken further.
    """
    if iterations is None or iterations >= _LONGEST_TABLE:
        return swarm
    size = (iterations // WINDOW + 1) * WINDOW
    tables = {
        name: _table(name, schedule, range(iterations), size, ahead)
        for name, schedule in _functions(swarm).items()
    }
    return dataclasses.replace(swarm, **tables) if tables else swarm


def are_open(swarm: BPSO) -> bool:
    """Whether a schedule has no table, and needs `window` before each call."""
    return bool(_functions(swarm))


def window(swarm: BPSO, moves: range) -> BPSO:
    """The swarm with tables for just these moves, of which there are at most `WINDOW`."""
    tables = {name: _table(name, f, moves, WINDOW) for name, f in _functions(swarm).items()}
    return dataclasses.replace(swarm, **tables) if tables else swarm


def at_move(swarm: BPSO, move: Array) -> BPSO:
    """The swarm with each schedule's value for one move."""
    values: Any = {name: coefficient(f, move) for name, f in _functions(swarm).items()}
    return dataclasses.replace(swarm, **values) if values else swarm

"""Tabulates the swarm's schedules, so that any Python function works and none recompiles."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._engine.core import validate
from jaxpso._engine.core.pytrees import Node
from jaxpso._errors import InputError

Schedule = Callable[[Any], Any]

WINDOW = 4096  # tables are a multiple of this long
LONGEST_TABLE = 256 * WINDOW


class Table(Node):
    """A schedule's values. The value for a move is in row move % length."""

    def __init__(self, values: Any) -> None:
        self.values = values

    def __call__(self, move: Array) -> Array:
        return jnp.asarray(self.values)[move % len(self.values)]


def value_at(value: Any, move: Array) -> Array:
    """A number's or a schedule's value for this move, as float32."""
    if callable(value):
        # optax's schedules mix their integer count with floats.
        with jax.numpy_dtype_promotion("standard"):
            try:
                value = value(move)
            except jax.errors.JAXTypeError as error:
                raise InputError(
                    "JAX cannot trace a schedule of the swarm: it calls NumPy or math, or branches "
                    "on the move. Write it with jax.numpy to use it in step or tell under jit"
                ) from error
    return jnp.asarray(value, jnp.float32)


def _in_jax(schedule: Schedule, moves: np.ndarray) -> Any:
    try:
        return jax.vmap(lambda move: value_at(schedule, move))(moves)
    except Exception:  # not traceable; a real error is raised again by `_in_python`
        return None


def _in_python(name: str, schedule: Schedule, move: int) -> float:
    try:
        value = np.asarray(schedule(move))[()]
    except (ArithmeticError, LookupError, ValueError) as error:
        raise InputError(f"the schedule for {name} fails at move {move:,}: {error}") from error
    return float(value) if isinstance(value, numbers.Real) else np.nan


def table(name: str, schedule: Schedule, moves: range, size: int, ahead: bool = False) -> Table:
    """Tabulate `moves`. With `ahead`, a plain Python schedule also fills the rest of the table."""
    counts = np.arange(moves.start, moves.start + size, dtype=np.int32)
    if (values := _in_jax(schedule, counts)) is None:
        values = np.zeros(size, np.float32)
        values[: len(moves)] = [_in_python(name, schedule, move) for move in moves]
        for move in range(moves.stop, size if ahead else 0):
            try:
                values[move] = _in_python(name, schedule, move)
            except InputError:
                break
    used = np.zeros(0) if validate.is_traced(values) else np.asarray(values)[: len(moves)]
    if values.ndim != 1 or not np.isfinite(used).all():
        raise InputError(f"the schedule for {name} must give one finite number a move")
    if name == "v_max" and (used < 0).any():
        raise InputError(f"the schedule for v_max is below 0 at move {moves[used.argmin()]:,}")
    return Table(values if validate.is_traced(values) else np.roll(values, moves.start % size))

"""Calls a problem's `evaluate` and hooks for a whole swarm, and checks what they return."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpso._engine.core import random
from jaxpso._engine.core.state import State
from jaxpso._engine.problem.base import HOOKS
from jaxpso._engine.problem.repairs import SteeredRepair
from jaxpso._engine.problem.search import Search, takes_whole_swarm
from jaxpso._errors import InputError

UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
SEVERAL_COSTS = ". Sum the costs, or use jaxpso.pareto to see their trade-offs"


def has(problem: Any, name: str) -> bool:
    return getattr(problem, name, None) is not None


def is_swarm_wide(problem: Any) -> bool:
    return any(takes_whole_swarm(getattr(problem, name, None)) for name in ("evaluate", *HOOKS))


def _numbers(value: Any, shape: tuple[int, ...]) -> tuple[Array, ...]:
    """What `evaluate` returned, as one to three arrays of `shape`."""
    parts = tuple(value) if isinstance(value, tuple) else (value,)
    for part in parts:
        if not isinstance(part, (int, float)) and not hasattr(part, "dtype"):
            got = type(part).__name__
        elif jnp.shape(part) != shape:
            got = f"an array of shape {jnp.shape(part)}"
        elif jnp.iscomplexobj(part):
            got = "a complex number"
        else:
            continue
        several = isinstance(part, list) or getattr(part, "ndim", 0) == len(shape) + 1
        raise InputError(
            f"the objective must return one number, or (cost, violation), for one position; "
            f"it returned {got}" + SEVERAL_COSTS * several
        )
    if not 1 <= len(parts) <= 3:
        raise InputError(f"the objective returned {len(parts)} values; expected (cost, violation)")
    return tuple(jnp.asarray(part) for part in parts)


def value_of(problem: Any, x: Array, key: Array | None) -> tuple[Array, ...]:
    return _numbers(problem.evaluate(x) if key is None else problem.evaluate(x, key=key), ())


def untraceable(name: str, with_plain_data: Callable[[], Any] | None = None) -> InputError:
    """The error for a function that JAX cannot trace. It names the data if untraced data works."""
    if with_plain_data is not None:
        with contextlib.suppress(*UNTRACEABLE):
            with_plain_data()
            return InputError(
                f"JAX cannot trace {name}: it branches on a float or an array from args or from "
                "the problem's attributes, or passes one to NumPy or math. Those are traced, so "
                "that new values do not recompile. Use jax.numpy (jnp.where for a branch), or "
                "close over the value"
            )
    return InputError(
        f"JAX cannot trace {name}: it calls NumPy, or branches or indexes on the values of the "
        "bits. Write it with jax.numpy, or use jaxpso.minimize_numpy"
    )


def values(problem: Search, position: Array, key: Array | None = None) -> tuple[Array, ...]:
    """Return the cost, and any violation and tiebreak, of each float position.

    A noisy problem gets the same `key` for all positions, so that they share one minibatch.
    """
    try:
        if takes_whole_swarm(problem.evaluate):
            return _numbers(problem.evaluate(position), position.shape[:1])
        if problem._one_at_a_time:
            # Batched LAPACK calls can deadlock. Unlike `deadlocks`, this works in a caller's jit.
            return lax.map(partial(value_of, problem, key=key), position)
        return jax.vmap(partial(value_of, problem, key=key))(position)
    except UNTRACEABLE as error:
        raise untraceable("the objective") from error


def evaluate(problem: Search, position: Array, noise: Array) -> tuple[Array, ...]:
    """`values` of positions of any dtype. A noisy problem's key comes from the stream `noise`."""
    key = random.jax_keys(noise, 1)[0] if problem.noisy else None
    return values(problem, position.astype(jnp.float32), key)


def call(
    hook: Any, name: str, keys: Array, like: Array, *inputs: Array, extra: Any = None
) -> Array:
    """Apply a hook to each particle, giving int8 positions shaped `like` the swarm's.

    `extra` is the last argument of a whole-swarm hook.
    """
    inputs = tuple(x.astype(jnp.float32) for x in inputs)
    try:
        if takes_whole_swarm(hook):
            last = () if extra is None else (extra,)
            result = hook(random.jax_keys(keys, 1)[0], *inputs, *last)
        else:
            result = jax.vmap(hook)(random.jax_keys(keys, len(like)), *inputs)
    except UNTRACEABLE as error:
        raise untraceable(name) from error
    return _as_bits(name, result, like)


def _as_bits(name: str, result: Any, like: Array) -> Array:
    if getattr(result, "shape", None) != like.shape:
        got = f"shape {result.shape[1:]}" if hasattr(result, "shape") else type(result).__name__
        raise InputError(f"{name} must return one position of shape {like.shape[1:]}, not {got}")
    return result.astype(bool).astype(jnp.int8)


def refine(hook: Any, name: str, state: State, position: Array) -> Array:
    """`position` after the repair or improve hook, if there is one."""
    if hook is None:
        return position
    use = random.REPAIR if name == "repair" else random.IMPROVE
    keys = random.stream(state.seed, state.iteration, use)
    steered = (state.velocity,) if isinstance(hook, SteeredRepair) else ()
    return call(hook, name, keys, position, position, *steered, extra=state)


def refined(problem: Search, state: State, memory: Any) -> tuple[Array, Any]:
    """The swarm's positions after the repair and improve hooks, and the search's new memory."""
    improve: Any = getattr(problem, "improve", None)
    position = refine(getattr(problem, "repair", None), "repair", state, state.position)
    if memory is None:
        return refine(improve, "improve", state, position), None
    key = random.jax_key(state.seed, state.iteration, random.IMPROVE)
    improved, memory = improve(key, position.astype(jnp.float32), state, memory)
    return _as_bits("improve", improved, position), memory


def first_positions(problem: Any, seed: Array, position: Array, start: Array | None) -> Array:
    """Random `position`s, replaced by those of the problem's `init` and then by the `start`."""
    if has(problem, "init"):
        keys = random.stream(seed, jnp.int32(0), random.INIT)
        position = call(problem.init, "init", keys, position, extra=len(position))
    return position if start is None else position.at[: len(start)].set(start)

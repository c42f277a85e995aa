"""Calling a problem for a whole swarm, with plain messages when it returns the wrong thing."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpso._engine.algorithms import equations
from jaxpso._engine.algorithms.bpso import BPSO
from jaxpso._engine.core import random, score
from jaxpso._engine.core.state import State
from jaxpso._engine.problem.base import HOOKS
from jaxpso._engine.problem.repairs import CountRepair
from jaxpso._engine.problem.search import Search, takes_whole_swarm
from jaxpso._errors import InputError

UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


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
        raise InputError(
            f"the objective must return one number, or (cost, violation), for one position; "
            f"it returned {got}"
        )
    if not 1 <= len(parts) <= 3:
        raise InputError(f"the objective returned {len(parts)} values; expected (cost, violation)")
    return tuple(jnp.asarray(part) for part in parts)


def _one(problem: Any, x: Array, key: Array | None) -> tuple[Array, ...]:
    return _numbers(problem.evaluate(x) if key is None else problem.evaluate(x, key=key), ())


def _untraceable(name: str, with_plain_data: Callable[[], Any] | None = None) -> InputError:
    """Blames the data if `with_plain_data` works, and otherwise the bits."""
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


def traced_for_one(problem: Search, shape: tuple[int, ...]) -> tuple[Any, list[Any]]:
    """The jaxpr of `evaluate` for (data, position, any key), and those of all that a step calls."""
    x = jax.ShapeDtypeStruct(shape, jnp.float32)
    key = jax.eval_shape(lambda: random.jax_keys(jnp.zeros(2, jnp.uint32), 1)[0])
    leaves, structure = jax.tree.flatten(problem)

    def traced(name: str, function: Callable[..., Any], *inputs: Any) -> Any:
        def on_leaves(leaves: list[Any], *inputs: Any) -> Any:
            return function(jax.tree.unflatten(structure, leaves), *inputs)

        try:
            return jax.make_jaxpr(on_leaves)(leaves, *inputs)
        except UNTRACEABLE as error:
            plain = partial(jax.make_jaxpr(partial(function, problem)), *inputs)
            raise _untraceable(name, plain) from error

    def hook(name: str, problem: Search, *inputs: Array) -> None:
        getattr(problem, name)(*inputs)

    evaluate = traced("the objective", _one, x, key if problem.noisy else None)
    inputs = {"repair": (key, x), "improve": (key, x), "merge": (key, x, x)}
    called = [traced(n, partial(hook, n), *inputs[n]) for n in inputs if has(problem, n)]
    return evaluate, [evaluate, *called]


def values(problem: Search, position: Array, keys: Array | None = None) -> tuple[Array, ...]:
    """Cost, and any violation and tiebreak, of each float position; `keys` if it is noisy."""
    try:
        if takes_whole_swarm(problem.evaluate):
            return _numbers(problem.evaluate(position), position.shape[:1])
        if problem._one_at_a_time:
            # See `waiting`; this also serves in the caller's program, which is not compiled there.
            return lax.map(lambda row: _one(problem, *row), (position, keys))
        return jax.vmap(partial(_one, problem))(position, keys)
    except UNTRACEABLE as error:
        raise _untraceable("the objective") from error


def noise_keys(problem: Any, state: State, count: int) -> Array | None:
    if not problem.noisy:
        return None
    return random.jax_keys(random.stream(state.seed, state.iteration, random.NOISE), count)


def evaluate(problem: Any, state: State, position: Array) -> tuple[Array, ...]:
    keys = noise_keys(problem, state, len(position))
    return values(problem, position.astype(jnp.float32), keys)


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
        raise _untraceable(name) from error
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
    steered = (state.velocity,) if isinstance(hook, CountRepair) else ()
    return call(hook, name, keys, position, position, *steered, extra=state)


def merge_bests(swarm: BPSO, problem: Any, state: State, position: Array) -> State:
    """Merge each position into its particle's best, and each of those into the run's best.

    A merge is evaluated like any position, and kept unless it is worse, which lets the bests
    drift across plateaus.
    """

    def merged(keys: Array, a: Array, b: Array) -> tuple[Array, Array]:
        child = call(problem.merge, "merge", keys, a, a, b)
        return child, score.pack(*evaluate(problem, state, child))

    own = equations.select(score.is_blank(state.personal_score), position, state.personal_position)
    keys = random.stream(state.seed, state.iteration, random.MERGE)
    state = equations.remember(swarm, state, *merged(keys, position, own), ties=True)

    def fold(state: State, particle: tuple[Array, Array]) -> tuple[State, None]:
        keys, other = particle
        child, found = merged(keys, other[None], state.best_position[None])
        return equations.offer_best(state, child[0], found[0], ties=True), None

    keys = random.stream(state.seed, state.iteration, random.MERGE_BEST)
    particles = random.words(keys, (swarm.particles, 2)), state.personal_position
    return lax.scan(fold, state, particles)[0]


def propose(swarm: BPSO, problem: Search, state: State, memory: Any) -> tuple[State, Array, Any]:
    """A step up to the evaluation: the state after any merges, the positions and the memory."""
    if swarm.constraints == "repair" and not has(problem, "repair"):
        raise InputError("constraints='repair' needs a repair(key, x) hook, and there is none")
    improve: Any = getattr(problem, "improve", None)
    position = refine(getattr(problem, "repair", None), "repair", state, state.position)
    if memory is None:
        position = refine(improve, "improve", state, position)
    else:
        key = random.jax_keys(random.stream(state.seed, state.iteration, random.IMPROVE), 1)[0]
        improved, memory = improve(key, position.astype(jnp.float32), state, memory)
        position = _as_bits("improve", improved, position)
    if has(problem, "merge"):
        state = merge_bests(swarm, problem, state, position)
    return state, position, memory

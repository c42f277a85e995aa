"""Calling a problem for a whole swarm, with plain messages when it returns the wrong thing."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpso._engine import random, score, update
from jaxpso._engine.compiled import takes_whole_swarm
from jaxpso._engine.problem import HOOKS
from jaxpso._engine.repairs import CountRepair
from jaxpso._engine.state import State
from jaxpso._engine.swarm import BPSO
from jaxpso._errors import InputError

_UNTRACEABLE = (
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


def values(problem: Any, position: Array, keys: Array | None = None) -> tuple[Array, ...]:
    """Cost, and any violation and tiebreak, of each float position; `keys` if it is noisy."""

    def one(x: Array, key: Array | None) -> tuple[Array, ...]:
        return _numbers(problem.evaluate(x) if key is None else problem.evaluate(x, key=key), ())

    try:
        if takes_whole_swarm(problem.evaluate):
            return _numbers(problem.evaluate(position), position.shape[:1])
        return jax.vmap(one)(position, keys)
    except _UNTRACEABLE as error:
        raise InputError(
            "JAX cannot trace the objective: it calls NumPy, or branches or indexes on the values "
            "of the bits. Write it with jax.numpy, or use jaxpso.minimize_numpy"
        ) from error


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
    if takes_whole_swarm(hook):
        result = hook(random.jax_keys(keys, 1)[0], *inputs, *(() if extra is None else (extra,)))
    else:
        result = jax.vmap(hook)(random.jax_keys(keys, len(like)), *inputs)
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

    own = update.select(score.is_blank(state.personal_score), position, state.personal_position)
    keys = random.stream(state.seed, state.iteration, random.MERGE)
    state = update.remember(swarm, state, *merged(keys, position, own), ties=True)

    def fold(state: State, particle: tuple[Array, Array]) -> tuple[State, None]:
        keys, other = particle
        child, found = merged(keys, other[None], state.best_position[None])
        return update.offer_best(state, child[0], found[0], ties=True), None

    keys = random.stream(state.seed, state.iteration, random.MERGE_BEST)
    particles = random.words(keys, (swarm.particles, 2)), state.personal_position
    return lax.scan(fold, state, particles)[0]


def propose(swarm: BPSO, problem: Any, state: State) -> tuple[State, Array]:
    """The part of a step before the evaluation: the state after any merges, and the positions."""
    if swarm.constraints == "repair" and not has(problem, "repair"):
        raise InputError("constraints='repair' needs a repair(key, x) hook, and there is none")
    position = state.position
    for name in ("repair", "improve"):
        position = refine(getattr(problem, name, None), name, state, position)
    if has(problem, "merge"):
        state = merge_bests(swarm, problem, state, position)
    return state, position

"""Traces the user's functions at every call, so that a search always sees their current data.

Whatever a function captures appears in its trace as constants. Those become arguments of the
compiled program. The rest of the trace is the key under which that program is cached.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._engine.core import pytrees, random, validate
from jaxpso._engine.core.caching import Cache
from jaxpso._engine.problem import hooks
from jaxpso._engine.problem.base import HOOKS
from jaxpso._engine.problem.repairs import CountRepair, SteeredRepair
from jaxpso._engine.problem.search import Search, WithHooks
from jaxpso._engine.xla import contexts, deadlocks, jaxprs, retracing, structure

_NEEDS_THE_OBJECT = ("initial_memory", "fingerprint", "with_archive", "defining_data")
_SUSPECT = 2**24  # an integer this large has probably wrapped around, and is seldom an index
_turns = Cache(0)


@dataclasses.dataclass(frozen=True)
class Traits(pytrees.Keyed):
    """Facts about `evaluate` and the hooks, read from a trace. Whole-swarm code gets the defaults.

    Attributes:
        work: the operations for one position, as `jaxprs.work` counts them.
        calls_back: whether the program calls Python.
        one_thread: whether two simultaneous calls of the program might deadlock.
        uses_lapack: whether `evaluate` calls LAPACK.
        primitives: all the JAX primitives in the trace.
    """

    work: float = math.inf
    calls_back: bool = False
    one_thread: bool = False
    uses_lapack: bool = False
    primitives: frozenset[Any] = frozenset()

    @property
    def key(self) -> str:
        return ""  # traits follow from the code, so they add nothing to a program's key


class Traced(WithHooks):
    """A search with its `Traits`."""

    def __init__(self, problem: Search, traits: Traits) -> None:
        super().__init__(problem, HOOKS)
        self.traits, self._one_at_a_time = traits, traits.uses_lapack


def _derivative(jaxpr: Any) -> list[Any]:
    """Trace the gradient if there are custom derivative rules, which `jaxpr` does not show."""
    if jaxprs.CUSTOM_DERIVATIVES.isdisjoint(p.name for p in jaxprs.primitives(jaxpr)):
        return []
    types = [variable.aval for variable in jaxpr.invars]

    def gradient(*inputs: Array) -> Any:
        def outputs(x: Array) -> list[Array]:
            return [a.astype(float) for a in jax.core.eval_jaxpr(jaxpr, (), *inputs[:-1], x)]

        found, backward = jax.vjp(outputs, inputs[-1])
        return backward(found)

    with contextlib.suppress(Exception):  # there is none, and no search will ask for it
        return [jax.make_jaxpr(gradient)(*types)]
    return []


class Code(pytrees.Keyed):
    """A trace without its data. `floats` has the dtype of each number that was taken out of it."""

    def __init__(self, jaxpr: Any, floats: list[str], outputs: Any) -> None:
        self.jaxpr, self.floats, self.outputs = jaxpr, floats, outputs

    @functools.cached_property
    def key(self) -> Hashable:
        return structure.Structure(self.jaxpr, *_derivative(self.jaxpr))


class Replay(pytrees.Node):
    """A snapshot of a function: its trace, with a copy of all the data that it read."""

    _watches_edits = False

    def __init__(self, function: Callable[..., Any], *inputs: Any) -> None:
        closed, shapes = retracing.fresh_trace(function, *inputs)
        _refuse_wrapped_numbers(closed, function, inputs)
        jaxpr, floats = structure.with_numbers_as_inputs(closed.jaxpr)
        names = [number.dtype.name for number in floats]
        self.code = Code(jaxpr, names, jax.tree.structure(shapes))
        self.constants = list(map(_copied, closed.consts))
        # Floats are packed into one array per dtype, since each argument slows a program's call.
        self.floats = {n: np.array([x for x in floats if x.dtype == n]) for n in set(names)}

    def __call__(self, *inputs: Any) -> Any:
        columns = {name: iter(jnp.unstack(jnp.asarray(a))) for name, a in self.floats.items()}
        floats = [next(columns[name]) for name in self.code.floats]
        given = (*self.constants, *floats, *jax.tree.leaves(inputs))
        return self.code.outputs.unflatten(jax.core.eval_jaxpr(self.code.jaxpr, (), *given))


def _copied(constant: Any) -> Any:
    if not isinstance(constant, np.ndarray):
        return constant
    return np.array(constant) if pytrees.is_data(constant) else jnp.array(constant)  # as bfloat16


def _refuse_wrapped_numbers(closed: Any, function: Callable[..., Any], inputs: Any) -> None:
    narrow = [c for c in closed.consts if isinstance(c, np.ndarray) and c.dtype.kind in "iu"]
    if not narrow or jax.config.values["jax_enable_x64"]:
        return
    originals = {id(copy): array for array, copy in retracing.converted_arrays()}
    arrays = [originals.get(id(constant)) for constant in narrow]
    lost = (c for c, array in zip(narrow, arrays, strict=True) if array is None and c.size)
    if any(np.abs(constant, dtype=float).max() > _SUSPECT for constant in lost):
        # The array was a temporary one, such as a slice, so only another trace shows its values.
        with contextlib.suppress(Exception), jax.enable_x64(True):
            arrays += retracing.fresh_trace(function, *inputs)[0].consts
        retracing.forget_conversions()
    for array in arrays:
        if (number := validate.past_32_bits(array)) is not None:
            raise validate.wrapping_error("an array that the objective uses", number)


def _replay(problem: Search, name: str, *inputs: Any) -> Replay:
    """One of the problem's methods, as a function of the problem's data and then `inputs`."""

    def method(problem: Search, *inputs: Any) -> Any:
        if name == "evaluate":
            return hooks.value_of(problem, *inputs[::-1])
        return getattr(problem, name)(*inputs)

    try:
        return Replay(pytrees.on_leaves(method, problem), jax.tree.leaves(problem), *inputs)
    except hooks.UNTRACEABLE as error:
        plain = functools.partial(jax.make_jaxpr(functools.partial(method, problem)), *inputs)
        raise hooks.untraceable("the objective" if name == "evaluate" else name, plain) from error


class Replayed(Search):
    """A problem whose methods take one position each, with a `Replay` in place of each."""

    _watches_edits = False

    def __init__(self, problem: Search, shape: tuple[int, ...]) -> None:
        x = jax.ShapeDtypeStruct(shape, jnp.float32)
        key = random.key_type()
        inputs = {"init": (key,), "repair": (key, x), "improve": (key, x), "merge": (key, x, x)}
        self.replays = {"evaluate": _replay(problem, "evaluate", key if problem.noisy else None, x)}
        self.replays |= {n: _replay(problem, n, *inputs[n]) for n in HOOKS if hooks.has(problem, n)}
        self.data, self.noisy = jax.tree.leaves(problem), problem.noisy
        self.moves_from_sample = problem.moves_from_sample
        parts = jax.tree.leaves(problem, is_leaf=lambda part: isinstance(part, CountRepair))
        self.counts = tuple(i for i, part in enumerate(parts) if isinstance(part, CountRepair))
        if isinstance(repair := getattr(problem, "repair", None), SteeredRepair):
            self.repair = repair  # it is jaxpso's own, and also takes the velocities

    def evaluate(self, x: Array, key: Array | None = None) -> tuple[Array, ...]:
        return self.replays["evaluate"](self.data, key, x)

    def __getattr__(self, name: str) -> Any:
        if name in vars(self).get("replays", ()):
            return functools.partial(self.replays[name], self.data)
        raise AttributeError(name)

    def defining_data(self) -> list[Any]:
        # A count was no data when checkpoints first hashed this. The hash of all arrays has it.
        return [leaf for index, leaf in enumerate(self.data) if index not in self.counts]

    def traits(self) -> Traits:
        each_step = [replay.code.jaxpr for name, replay in self.replays.items() if name != "init"]
        in_evaluate = jaxprs.primitives(self.replays["evaluate"].code.jaxpr)
        return Traits(
            work=sum(map(jaxprs.work, each_step)),
            calls_back=any(map(jaxprs.callbacks, each_step)),
            one_thread=any(map(deadlocks.needs_one_thread, each_step)),
            uses_lapack=any(primitive.name in jaxprs.LAPACK for primitive in in_evaluate),
            primitives=in_evaluate.union(*map(jaxprs.primitives, each_step)),
        )


def _innermost(problem: Any) -> Any:
    return _innermost(problem.problem) if isinstance(problem, WithHooks) else problem


def turn_for(problem: Any) -> Any:
    """The lock for tracing `problem`. JAX mixes up simultaneous traces in different precisions."""
    return _turns.lock_for(id(_innermost(problem)))


def traced(problem: Search, shape: tuple[int, ...]) -> Traced:
    """Put `problem` in the form that is compiled: usually a `Replayed`, with its `Traits`.

    Three kinds of code are called directly instead. Built-in code reads only its attributes, so it
    cannot go stale. Whole-swarm code and overridden `Search` methods cannot be traced for a single
    position, so `inspection` traces them later. Values under `shard_map` have other types.
    """
    if isinstance(repair := getattr(problem, "repair", None), SteeredRepair):
        repair.require_room(math.prod(shape))
    if hooks.is_swarm_wide(problem):
        return Traced(problem, Traits())
    if not pytrees.is_foreign(problem):
        key = "traits", shape, pytrees.signature(problem), pytrees.array_types(problem)
        own = retracing.programs().once(key, lambda: Replayed(problem, shape).traits())
        return Traced(problem, own)
    with turn_for(problem):
        replayed, kind = Replayed(problem, shape), type(_innermost(problem))
    overridden = issubclass(kind, Search) and any(
        getattr(kind, name) is not getattr(Search, name) for name in _NEEDS_THE_OBJECT
    )
    return Traced(problem if overridden or contexts.in_shard_map() else replayed, replayed.traits())

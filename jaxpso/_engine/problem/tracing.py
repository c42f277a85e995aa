"""Tracing a problem once, and keeping that trace and its programs for as long as they are right.

They are dropped when data that the code captured is edited, when a function or an object that they
were made from dies, and when `jax.jit` would trace again. So that those can die, nothing kept here
refers to them.
"""

import contextlib
import copy
import gc
import math
import threading
import types
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxpso._engine.core import validate
from jaxpso._engine.problem import hooks
from jaxpso._engine.problem.base import HOOKS, Problem, attributes_of, is_data
from jaxpso._engine.problem.search import Objective, Search, WithHooks
from jaxpso._engine.xla import captured, contexts, deadlocks, jaxprs

_TRACES, _PROGRAMS_EACH = 64, 16
_traces: OrderedDict[Any, "Trace"] = OrderedDict()
_tracing = threading.RLock()


@jax.tree_util.register_static
class _Settings:
    """Made anew whenever `jax.jit` traces anew, and freed by `jax.clear_caches()`."""


_settings = jax.jit(lambda: _Settings())


def _holds_tracers(root: Any) -> bool:
    return any(validate.is_traced(value) for _, value in captured.reachable(root, HOOKS))


class Trace(captured.Opaque):
    """What is known of a problem's code for one shape of data.

    Attributes:
        evaluate: as traced for one position, so that every program has the same captured data;
            None if it is to be called itself.
        work: of `evaluate` and the hooks for one position, as `jaxprs.work` counts it.
        calls_back: running the program runs Python.
        one_thread: that Python must not run on two threads at once.
        primitives: those of `evaluate` and the hooks.
        uses_lapack: `evaluate` does.
        borrows: the code captures values that the caller is tracing.
        content: a stamp of the traces themselves, if the code captures `too_much` to watch.
    """

    def __init__(self, problem: Search, shape: tuple[int, ...], too_much: bool) -> None:
        self.evaluate: Any = None
        self.content: list[Any] | None = None
        self.work, self.calls_back, self.uses_lapack = math.inf, False, False
        self.one_thread, self.primitives = False, frozenset[Any]()
        self.borrows = contexts.inside_trace() and _holds_tracers(_parts(problem)[1])
        self.stamps: dict[captured.Path, Any] = {}
        self.own_edits: set[captured.Path] = set()
        self.watched: list[Any] = []
        self._made: OrderedDict[Any, Any] = OrderedDict()
        self._turns: weakref.WeakValueDictionary[Any, Any] = weakref.WeakValueDictionary()
        if not hooks.is_swarm_wide(problem):
            self.evaluate, each_step = hooks.traced_for_one(problem, shape)
            self.work = sum(map(jaxprs.work, each_step))
            self.calls_back = any(map(jaxprs.callbacks, each_step))
            self.one_thread = any(map(deadlocks.needs_one_thread, each_step))
            self.primitives = self.primitives.union(*map(jaxprs.primitives, each_step))
            self.borrows |= any(validate.is_traced(c) for step in each_step for c in step.consts)
            self.uses_lapack = any(
                p.name in jaxprs.LAPACK for p in jaxprs.primitives(self.evaluate)
            )
            if too_much and not self.borrows:
                self.content = list(map(captured.stamp_of_trace, each_step))

    def __contains__(self, key: Any) -> bool:
        return key in self._made

    def forgive_edits(self, static: list[Any]) -> None:
        """After the problem's code has run: what it changed itself, such as a log, is no input."""
        now = captured.stamps(static, HOOKS, self.own_edits)
        paths = now.keys() | self.stamps.keys()
        if edited := {path for path in paths if now.get(path) != self.stamps.get(path)}:
            with _tracing:
                self.own_edits = self.own_edits | edited
                self.stamps = captured.stamps(static, HOOKS, self.own_edits)

    def once(self, key: Any, static: list[Any], make: Callable[[], Any]) -> Any:
        """What `make` returns, kept under `key`. Threads wait only for what they need."""
        with _tracing:
            turn = self._turns.setdefault(key, threading.RLock())
        with turn:
            if (made := self._made.get(key)) is None:
                made = make()
                self.forgive_edits(static)
            with _tracing:
                self._made[key] = made
                self._made.move_to_end(key)
                if len(self._made) > _PROGRAMS_EACH:
                    self._made.popitem(last=False)
            return made


class Traced(WithHooks):
    """A search with its `Trace`."""

    def __init__(self, problem: Search, trace: Trace) -> None:
        super().__init__(problem, HOOKS)
        self.trace, self._one_at_a_time = trace, trace.uses_lapack

    @property
    def evaluate(self) -> Any:
        return self.problem.evaluate if self.trace.evaluate is None else self._replay

    def _replay(self, x: Array, key: Array | None = None) -> tuple[Array, ...]:
        inputs = jax.tree.leaves((self.problem, x, key))
        return tuple(jax.core.eval_jaxpr(*self.trace.evaluate, *inputs))

    @property
    def static(self) -> list[Any]:
        return _parts(self.problem)[1]

    def once(self, key: Any, make: Callable[[], Any]) -> Any:
        return self.trace.once(key, self.static, make)


def _parts(tree: Any) -> tuple[list[Any], list[Any]]:
    """The structure and the types of the data; and the rest, which is compiled in."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=lambda node: isinstance(node, Problem))
    form, static = [structure], []
    for leaf in leaves:
        if isinstance(leaf, Problem):
            inner = _parts(attributes_of(leaf))
            form += inner[0]
            static += [type(leaf), *inner[1]]
        elif is_data(leaf):
            form.append(jax.typeof(leaf))
        else:
            form.append(None)
            static.append(leaf)
    nodes: list[Any] = [structure]
    while nodes:  # other libraries' pytrees keep their functions and settings in their nodes
        node = nodes.pop()
        nodes += node.children()
        if (data := node.node_data()) and data[0] not in (dict, list, tuple, type(None)):
            static += [data[0], *jax.tree.leaves(data[1])]
    return form, static


def _identities(static: list[Any]) -> Iterator[tuple[Any, Any]]:
    """For each object, its part of the key, and the object itself if that is only its address."""
    for value in static:
        if isinstance(value, types.MethodType):
            yield from _identities([value.__func__, value.__self__])
            continue
        if not isinstance(value, type) and type(value).__eq__ is not object.__eq__:
            with contextlib.suppress(TypeError):
                hash(value)
                yield (type(value), value), None
                continue
        yield id(value), value


def _watch(value: Any, key: Any) -> Any:
    try:
        return weakref.ref(value, lambda _: _traces.pop(key, None))
    except TypeError:
        return value  # held, so that its address is not used again


def _conversion(array: np.ndarray) -> Any:
    """JAX narrows an array once, and reuses that for as long as any trace holds it."""
    return next(iter(jax.make_jaxpr(lambda: lax.add(array, array))().consts), None)


def _wide_arrays(problem: Any, closed: Any) -> Iterator[tuple[np.ndarray, int | None]]:
    """The captured 64-bit arrays, each with its place among a trace's constants, if it is one."""
    shapes = {np.shape(constant) for constant in closed.consts}
    for _, array in captured.reachable(_parts(problem)[1], HOOKS):
        plain = isinstance(array, np.ndarray) and not hasattr(type(array), "mask")
        if plain and array.dtype in (np.float64, np.int64, np.uint64):
            known = _conversion(array) if array.shape in shapes else None
            yield array, next((i for i, c in enumerate(closed.consts) if c is known), None)


def detached(problem: Any, closed: Any) -> tuple[Any, list[Any]]:
    """A trace with its own copy of the captured arrays as they are now."""
    constants = [c.copy() if isinstance(c, np.ndarray) else c for c in closed.consts]
    for array, place in _wide_arrays(problem, closed):
        if place is not None:
            constants[place] = validate.narrowed(array)
        if (number := validate.past_32_bits(array)) is not None:
            wrapped = np.asarray(number).astype(np.int32)
            narrow = (c for c in constants if getattr(c, "dtype", None) == np.int32)
            if place is not None or any((np.asarray(c) == wrapped).any() for c in narrow):
                raise validate.wrapping_error("an array that the objective uses", number)
    return closed.jaxpr, constants


def traced(problem: Search, shape: tuple[int, ...]) -> Traced:
    """`problem` with the trace of an earlier call if that is still right, or with a new one."""
    form, static = _parts(problem)
    identities = list(_identities([*static, _settings.eval_shape()]))
    key = shape, tuple(form), tuple(identity for identity, _ in identities)
    with _tracing:
        trace = _traces.pop(key, None)
        now = captured.stamps(static, HOOKS, trace.own_edits if trace else ())
        too_much = captured.UNSEEN in now
        if trace is not None and (
            now != trace.stamps
            or (too_much and Trace(problem, shape, True).content != trace.content)
        ):
            trace = None
            gc.collect()  # JAX would reuse the old trace's copies of edited arrays
        if trace is None:
            trace = Trace(problem, shape, too_much)
            if trace.evaluate is not None:
                trace.evaluate = detached(problem, trace.evaluate)
            if trace.borrows:
                return Traced(problem, trace)
            trace.watched = [_watch(value, key) for _, value in identities if value is not None]
            trace.stamps = now
            trace.forgive_edits(static)
        _traces[key] = trace
        if len(_traces) > _TRACES:
            _traces.popitem(last=False)
    return Traced(problem, trace)


class _Replay(captured.Opaque):
    """A traced objective that takes its constants and its data as arguments."""

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr = jaxpr

    def __call__(self, x: Array, constants: Any, data: Any, key: Array | None = None) -> Any:
        return tuple(jax.core.eval_jaxpr(self.jaxpr, constants, *jax.tree.leaves((data, x, key))))


def under_transformation(problem: Search, shape: tuple[int, ...]) -> Traced:
    """`traced`, with the caller's values that an objective captures turned into its data.

    Where that cannot be done, or under `shard_map`, whose values have other types, the trace is
    marked as borrowing, and the code is called itself.
    """
    found = traced(problem, shape)
    if not (found.trace.borrows or contexts.in_shard_map()):
        return found
    if isinstance(problem, Objective) and not contexts.in_shard_map():
        jaxpr, constants = found.trace.evaluate
        moved = copy.copy(problem)
        moved.function = _Replay(jaxpr)
        moved.args = constants, jax.tree.leaves(problem)
        if not (found := traced(moved, shape)).trace.borrows:
            return found
    trace = copy.copy(found.trace)
    trace.evaluate, trace.borrows = None, True
    return Traced(problem, trace)


def on_leaves(function: Callable[..., Any], *trees: Any) -> Callable[..., Any]:
    """`function` with the leaves of `trees` in their place, so that JAX keeps no part of them."""
    structure = jax.tree.structure(trees)
    return lambda leaves, *rest: function(*jax.tree.unflatten(structure, leaves), *rest)

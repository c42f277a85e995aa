"""The data that a function or an object brings into a trace, and whether it has been edited since.

A trace fixes whatever the code reads besides its arguments: closures, globals, attributes. They are
found here by following references, without running anything.
"""

import array
import contextlib
import functools
import hashlib
import logging
import os
import pickle
import re
import sys
import sysconfig
import types
import weakref
from collections import deque
from collections.abc import Container, Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

Path = tuple[Any, ...]  # the steps that lead from a root to an object
_Children = Iterable[tuple[Any, Any]]

_MOST_OBJECTS = 20_000  # the nearest ones; this bounds the cost of a call
UNSEEN: Path = ("the rest",)  # the last path of a walk that was cut short
_PLAIN = frozenset({type(None), bool, int, float, complex, str, bytes, bytearray, range})
_SEQUENCES = (list, tuple, set, frozenset, deque)
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_ENTRY_POINTS = ("__call__", "__getattr__", "__getitem__", "evaluate")


class Opaque:
    """Base class of what is never looked into."""


def _is_users(module: Any, file: Any) -> bool:
    ours = isinstance(module, str) and module.partition(".")[0] in ("jaxpso", "builtins")
    return not ours and not (isinstance(file, str) and file.startswith((*_INSTALLED, "<frozen")))


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def libraries(value: Any) -> Iterator[str]:
    """The installed module that `value` is or comes from; for users' code, its imports of JAX."""
    if isinstance(value, types.FunctionType):
        name, code = value.__globals__.get("__name__", ""), value.__code__
        if _is_users(name, code.co_filename):
            yield from (n for n in _names(code) if n.startswith("jax"))
            return
    elif isinstance(value, types.ModuleType):
        name = value.__name__
    else:
        name = (value if isinstance(value, type) else type(value)).__module__
    if not _is_users(name, getattr(sys.modules.get(name), "__file__", None)):
        yield str(name)


class _Walk:
    """A class or a module is followed only through the names that the code met so far uses."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = dict.fromkeys((*_ENTRY_POINTS, *names))
        self.namespaces: list[tuple[Path, Mapping[str, Any], set[str]]] = []

    def function(self, function: types.FunctionType) -> _Children:
        code = function.__code__
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # not assigned yet
                yield name, cell.cell_contents
        if _is_users(function.__globals__.get("__name__"), code.co_filename):
            names = dict.fromkeys(_names(code))
            self.names |= names
            yield from ((n, function.__globals__[n]) for n in names if n in function.__globals__)
            yield from enumerate((function.__defaults__, function.__kwdefaults__))
            yield from vars(function).items()
            if not names.keys().isdisjoint(("environ", "getenv")):
                yield "environ", dict(os.environ)

    def children(self, path: Path, value: Any) -> _Children:
        if isinstance(value, types.FunctionType):
            return self.function(value)
        if isinstance(value, types.ModuleType):
            made_by_hand = value.__spec__ is None and "__file__" not in vars(value)
            if made_by_hand or _is_users(value.__name__, vars(value).get("__file__", "<frozen>")):
                self.namespaces.append((path, vars(value), set()))
            return ()
        if isinstance(value, type):  # an installed method ends the walk by itself
            if not _is_users(value.__module__, None):
                return ()
            self.namespaces.append((path, vars(value), set()))
            return enumerate(value.__bases__)
        if isinstance(value, (dict, types.MappingProxyType)):
            return [(i, part) for i, part in enumerate(x for item in value.items() for x in item)]
        if isinstance(value, _SEQUENCES):
            return () if _is_plain(value) else [("class", type(value)), *enumerate(value)]
        if hasattr(type(value), "to_numpy"):  # a table, whose insides are full of caches
            parts = (value, *getattr(value, "axes", ()))
            return enumerate(part.to_numpy() for part in parts)
        if isinstance(value, np.ndarray):
            if hasattr(type(value), "mask"):
                return enumerate((np.asarray(value), np.ma.getmask(value)))
            return [(0, value.ravel().tolist())] if value.dtype.hasobject else ()
        if isinstance(value, (array.array, memoryview)):
            return [(0, value.tobytes())]
        if hasattr(type(value), "__dlpack__"):  # another library's tensor, such as PyTorch's
            with contextlib.suppress(Exception):  # not on the host, or not of a NumPy type
                return [(0, np.from_dlpack(value.detach() if hasattr(value, "detach") else value))]
        return _attributes(value)

    def named(self) -> Iterator[tuple[Path, Any]]:
        for path, namespace, done in self.namespaces:
            for name in self.names:
                if name in namespace and name not in done:
                    done.add(name)
                    yield (*path, name), namespace[name]


def _attributes(value: Any) -> _Children:
    kind = type(value)
    yield "class", kind
    slots = (name for cls in kind.__mro__ for name in vars(cls).get("__slots__", ()))
    inner = {
        types.MethodType: ("__func__", "__self__"),
        property: ("fget",),
        staticmethod: ("__func__",),
        classmethod: ("__func__",),
    }.get(kind, ("func", "args", "keywords") if isinstance(value, functools.partial) else ())
    for name in (*inner, *(name for name in slots if not name.startswith("__"))):
        yield name, getattr(value, name, None)
    for name, item in list(getattr(value, "__dict__", {}).items()):
        if not isinstance(getattr(kind, str(name), None), functools.cached_property):
            yield name, item


def _is_plain(items: Iterable[Any]) -> bool:
    return _PLAIN.issuperset(map(type, items))


def reachable(
    root: Any, names: Iterable[str] = (), ignored: Container[Path] = ()
) -> Iterator[tuple[Path, Any]]:
    """Each object that `root` leads to, nearest first. `names` are methods that will be called."""
    walk, queue = _Walk(names), deque[tuple[Path, Any]]([((), root)])
    seen: dict[int, Any] = {}
    while len(seen) < _MOST_OBJECTS:
        if not queue:
            queue.extend(walk.named())
            if not queue:
                return
        path, value = queue.popleft()
        if path in ignored:
            continue
        if type(value) in _PLAIN:
            yield path, value
        elif id(value) not in seen:
            seen[id(value)] = value
            yield path, value
            if not isinstance(value, (jax.Array, np.generic, np.dtype, Opaque, logging.Logger)):
                queue.extend(((*path, step), item) for step, item in walk.children(path, value))
    yield UNSEEN, None


class _Same:
    """Equal for the same living object, which it does not keep alive."""

    def __init__(self, value: Any) -> None:
        self.reference = weakref.ref(value)

    def __eq__(self, other: object) -> bool:
        value = self.reference()
        return isinstance(other, _Same) and value is not None and value is other.reference()


def _stamp(value: Any) -> Any:
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        content = np.asarray(value).ravel("K").view(np.uint8)
        digest = hashlib.sha1(content.data, usedforsecurity=False).digest()
        return value.dtype, value.shape, value.strides, digest
    if type(value) in _PLAIN or isinstance(value, (np.generic, np.dtype)):
        return repr(value)
    if isinstance(value, _SEQUENCES) and _is_plain(value):
        return hashlib.sha1(pickle.dumps(list(value)), usedforsecurity=False).digest()
    if isinstance(value, (dict, *_SEQUENCES)):
        return len(value)
    if isinstance(value, types.FunctionType):
        return value.__code__
    if isinstance(value, (jax.Array, np.ufunc, types.BuiltinFunctionType, type)):
        with contextlib.suppress(TypeError):
            return _Same(value)
        return id(value)
    return None


def stamp_of_trace(closed: Any) -> Any:
    """A value that differs between traces of other code, or with other constants."""
    stamped = [re.sub(" at 0x[0-9a-fA-F]+", "", str(closed.jaxpr))]
    for constant in closed.consts:
        is_key = jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
        stamped.append(_stamp(np.asarray(jax.random.key_data(constant) if is_key else constant)))
    return stamped


def stamps(root: Any, names: Iterable[str] = (), ignored: Container[Path] = ()) -> dict[Path, Any]:
    """A small value for each reachable object, which changes when that object is edited."""
    return {path: _stamp(value) for path, value in reachable(root, names, ignored)}

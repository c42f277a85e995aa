"""Ordinary objects as pytrees, and signatures that tell when two pytrees can share a program."""

import contextlib
import functools
import sys
import types
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxpso._engine.core.digest import digest

FOREIGN = "?"  # in a signature, stands for a class, function or object that is not jaxpso's
_PLAIN = (type(None), bool, int, float, str)
_CONTAINERS = (type(None), dict, list, tuple, jax.tree_util.Partial)


class Static:
    """A value that is not an array or a float, as part of a pytree's structure.

    With `watched`, editing an object makes it unequal, so that the user's `jax.jit` traces again.
    """

    def __init__(self, value: Any, watched: bool = False) -> None:
        self.value, self._content = value, None
        if watched and not callable(value) and not isinstance(value, (*_PLAIN, Keyed)):
            with contextlib.suppress(Exception):  # any object may be among the attributes
                self._content = digest(value, most=20_000)
        try:
            hash(value)
            self._identity = (type(value), value)
        except TypeError:
            self._identity = (Static, id(value))

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Static):
            return False
        return self._identity == other._identity and self._content == other._content


def is_data(leaf: Any) -> bool:
    numeric = isinstance(leaf, (np.ndarray, np.generic)) and leaf.dtype.kind in "biufc"
    return numeric or isinstance(leaf, (float, jax.Array))


class Node:
    """Each subclass is a pytree. Its arrays and floats are the leaves, and the rest is static."""

    _watches_edits = True  # see `Static`

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._register_pytree()

    @classmethod
    def _register_pytree(cls) -> None:
        jax.tree_util.register_pytree_node(cls, _flatten, functools.partial(_unflatten, cls))


def _flatten(node: Node) -> tuple[list[Any], Any]:
    attributes = {name: value for name, value in vars(node).items() if name != "_pytree_layout"}
    if (layout := vars(node).get("_pytree_layout")) is not None:
        with contextlib.suppress(ValueError):  # attributes have come or gone since
            held = list(zip(layout[0].flatten_up_to(attributes), layout[1], strict=True))
            if all(static is None or static.value is leaf for leaf, static in held):
                return [leaf for leaf, static in held if static is None], layout
    leaves, structure = jax.tree.flatten(attributes)
    static = tuple(None if is_data(x) else Static(x, node._watches_edits) for x in leaves)
    return [leaf for leaf in leaves if is_data(leaf)], (structure, static)


def _unflatten(cls: type, layout: Any, data: Any) -> Any:
    (structure, static), data = layout, list(data)
    given = iter(data)
    leaves = [next(given) if held is None else held.value for held in static]
    node: Any = object.__new__(cls)
    vars(node).update(structure.unflatten(leaves))
    if not all(map(is_data, data)):  # JAX's placeholders would pass for settings
        vars(node)["_pytree_layout"] = layout
    return node


def on_leaves(function: Callable[..., Any], *trees: Any) -> Callable[..., Any]:
    """`function`, taking a list of leaves in place of `trees`, so that JAX keeps no reference."""
    structure = jax.tree.structure(trees)
    return lambda leaves, *rest: function(*jax.tree.unflatten(structure, leaves), *rest)


class Keyed:
    """Base class of a static object whose `key` fixes all that it computes."""

    @property
    def key(self) -> Hashable:
        raise NotImplementedError


def _name(code: Any) -> str:
    name = f"{code.__module__}.{code.__qualname__}"
    if code in _CONTAINERS:
        return name
    home = sys.modules.get(code.__module__) if name.startswith("jaxpso.") else None
    return (
        name if hasattr(home, code.__qualname__.partition(".")[0]) and "<" not in name else FOREIGN
    )


def signature(tree: Any) -> tuple[Hashable, ...]:
    """The classes and settings in `tree`.

    With the types of its arrays they fix what jaxpso's code traces to, unless one is `FOREIGN`.
    """
    tokens: list[Hashable] = []
    waiting: list[Any] = [jax.tree.structure(tree)]
    while waiting:
        kind = type(value := waiting.pop())
        if kind is jax.tree_util.PyTreeDef:
            waiting += value.children(), value.node_data()
        elif kind is Static:
            waiting.append(value.value)
        elif kind in (tuple, list):
            tokens.append(len(value))
            waiting += value
        elif kind in _PLAIN or isinstance(value, np.dtype):
            tokens.append(hex(value) if kind is int else repr(value))  # repr refuses a huge int
        elif isinstance(value, (type, types.FunctionType)):
            tokens.append(_name(value))
        else:
            tokens.append(value.key if isinstance(value, Keyed) else FOREIGN)
    return tuple(tokens)


def is_foreign(tree: Any) -> bool:
    """Whether `tree` holds code that is not jaxpso's, and so may read anything at all."""
    return FOREIGN in signature(tree)


def array_types(tree: Any) -> tuple[jax.ShapeDtypeStruct, ...]:
    types = map(jax.typeof, jax.tree.leaves(tree))
    return tuple(jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types)


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def without_key_type(leaf: Any) -> Any:
    """The words of a JAX key, which NumPy can hold; any other leaf as it is."""
    return jax.random.key_data(leaf) if is_key(leaf) else leaf

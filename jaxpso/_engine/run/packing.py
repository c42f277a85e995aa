"""Packing a pytree into one flat array for each dtype.

Each array that is passed to a compiled program costs about 2 microseconds, which matters to a loop
that calls the program between evaluations of a Python objective.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._engine.core import pytrees, validate


@dataclasses.dataclass(frozen=True)
class Packing:
    """Packs pytrees of one structure, in JAX or in NumPy.

    Attributes:
        places: for each leaf, its array, where it starts there, its shape, and any kind of JAX key.
    """

    places: tuple[tuple[int, int, tuple[int, ...], Any], ...]
    structure: Any = dataclasses.field(compare=False)

    @classmethod
    def like(cls, tree: Any) -> Self:
        (leaves, structure), places, sizes = jax.tree.flatten(tree), [], dict[Any, int]()
        for leaf in leaves:
            kind = jax.random.key_impl(leaf) if pytrees.is_key(leaf) else None
            leaf = pytrees.without_key_type(leaf)
            start = sizes.setdefault(leaf.dtype, 0)
            sizes[leaf.dtype] += leaf.size
            places.append((list(sizes).index(leaf.dtype), start, leaf.shape, kind))
        return cls(tuple(places), structure)

    def packed(self, tree: Any) -> list[Any]:
        leaves = list(map(pytrees.without_key_type, jax.tree.leaves(tree)))
        library: Any = jnp if any(map(validate.is_traced, leaves)) else np
        groups: dict[int, list[Any]] = {}
        for (group, *_), leaf in zip(self.places, leaves, strict=True):
            groups.setdefault(group, []).append(library.asarray(leaf).ravel())
        return list(map(library.concatenate, groups.values()))

    def unpacked(self, arrays: Sequence[Any]) -> Any:
        def leaf(group: int, start: int, shape: tuple[int, ...], kind: Any) -> Any:
            array = arrays[group][start : start + math.prod(shape)].reshape(shape)
            return array if kind is None else jax.random.wrap_key_data(array, impl=kind)

        return self.structure.unflatten(leaf(*place) for place in self.places)

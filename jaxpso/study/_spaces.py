"""Describing a study's spaces as plain values, so that its folder opens without the user's code.

The folder holds each position as the bits that the engine searched.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxpso._engine.problem.coding import Coded, Position, Spaces
from jaxpso._engine.problem.spaces import Bits, Choice, Integer

_KINDS = {kind.__name__: kind for kind in (Bits, Choice, Integer)}
Path = tuple[str | int, ...]


def _step(entry: Any) -> str | int:
    """Name one step of a pytree path: a number for a list index, and otherwise text."""
    if isinstance(entry, jax.tree_util.SequenceKey):
        return entry.idx
    return jax.tree_util.keystr((entry,), simple=True)


def described(spaces: Spaces) -> list[dict[str, Any]]:
    return [
        {"path": list(map(_step, path)), "kind": type(space).__name__, **dataclasses.asdict(space)}
        for path, space in jax.tree.leaves_with_path(spaces)
    ]


def by_path(description: Sequence[Mapping[str, Any]], bits: np.ndarray) -> dict[Path, np.ndarray]:
    """Decode bits into the values of each space, keyed by the space's path in the pytree."""
    spaces = [
        _KINDS[leaf["kind"]](**{n: v for n, v in leaf.items() if n not in ("path", "kind")})
        for leaf in description
    ]
    values = Coded(spaces).coding.decoded(bits)
    return {tuple(leaf["path"]): array for leaf, array in zip(description, values, strict=True)}


def nested(leaves: Mapping[Path, np.ndarray]) -> Position:
    """Rebuild the pytree, with a list for each sequence and a dict for any other container."""
    if () in leaves:
        return leaves[()]
    children = {
        step: nested({path[1:]: array for path, array in leaves.items() if path[0] == step})
        for step in dict.fromkeys(path[0] for path in leaves)
    }
    return list(children.values()) if isinstance(next(iter(children)), int) else children

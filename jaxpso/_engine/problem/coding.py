"""Translates between a pytree of spaces and its code, the flat row of bits that is searched.

Each value has exactly one code, so a cache of codes is a cache of values. Spaces of one kind and
width share a block, so that a program does not grow with the number of leaves.
"""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._engine.core import validate
from jaxpso._engine.core.pytrees import Node
from jaxpso._engine.problem import blocks
from jaxpso._engine.problem.blocks import Block, Blocks
from jaxpso._engine.problem.repairs import CountRepair
from jaxpso._engine.problem.spaces import Bits, Choice, Integer, Space
from jaxpso._errors import InputError

Position: TypeAlias = Any  # a pytree with an array in place of each space
Spaces: TypeAlias = Any  # a pytree of them
_EXACT_IN_FLOAT32 = 2**24


def is_space(shape: object) -> bool:
    """Whether an argument `shape` holds spaces, or is meant to, rather than lengths."""
    leaves = jax.tree.leaves(shape, is_leaf=lambda leaf: isinstance(leaf, dict))
    if any(isinstance(leaf, type) and issubclass(leaf, Space) for leaf in leaves):
        raise InputError("a space must be an instance, as in Bits(10), not the class")
    return any(isinstance(leaf, (Space, dict)) for leaf in leaves)


def _numpy_or_jax(*arrays: Any) -> ModuleType:
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


class _Leaf(NamedTuple):
    """Where one space's bits are. `axis` of its array runs along the rows, if one does."""

    path: str
    kind: type[Block]
    shape: tuple[int, ...]
    axis: int | None
    width: int
    rows: int
    low: int = 0
    high: int = 1
    begin: int = 0

    def decoded(self, xp: ModuleType, code: Any) -> Any:
        batch, bits = code.shape[:-1], code[..., self.begin : self.begin + self.rows * self.width]
        if self.kind is blocks.Ranged:
            bits = bits.reshape(*batch, *self.shape, self.width)
            number = blocks.from_gray(xp, bits) + self.low
            if code.dtype.kind != "f" or xp is np:
                return number if code.dtype == np.int8 else number.astype(code.dtype)
            return number.astype(code.dtype) + (bits[..., 0] - lax.stop_gradient(bits[..., 0]))
        if self.axis is None:
            return bits.reshape((*batch, *self.shape))[()]
        others = self.shape[: self.axis] + self.shape[self.axis + 1 :]
        return xp.moveaxis(bits.reshape(*batch, *others, self.width), -1, len(batch) + self.axis)

    def encoded(self, xp: ModuleType, values: Any) -> Any:
        """(count, bits) from (count, *shape)."""
        if self.kind is blocks.Ranged:
            number = xp.clip(values, self.low, self.high).astype(np.int32) - self.low
            values = blocks.to_gray(xp, number, self.width)
        elif self.axis is not None:
            values = xp.moveaxis(values, 1 + self.axis, -1)
        return values.astype(bool).reshape(len(values), -1).astype(np.int8)


def _leaf(path: str, space: object) -> _Leaf:
    if not isinstance(space, (Bits, Choice, Integer)):
        raise InputError(
            f"shape{path} is {space!r}; each leaf must be a Bits, a Choice or an Integer, as in "
            '{"mask": jaxpso.Bits(10)}'
        )
    shape = space._array_shape
    size = math.prod(shape)
    if isinstance(space, Integer):
        width = max(1, (space.high - space.low).bit_length())
        return _Leaf(path, blocks.Ranged, shape, None, width, size, space.low, space.high)
    if isinstance(space, Choice):
        return _Leaf(path, blocks.OneHot, shape, None, space.options, size // space.options)
    if space.exactly is None and space.at_most is None:
        return _Leaf(path, Block, shape, None, 1, size)
    return _Leaf(path, blocks.Counted, shape, space.axis, space._counted, size // space._counted)


def _block(leaves: list[_Leaf], spaces: list[Any]) -> Block:
    kind, width, rows = leaves[0].kind, leaves[0].width, [leaf.rows for leaf in leaves]

    def per_row(values: list[Any]) -> Any:
        xp = _numpy_or_jax(*values)
        return xp.concatenate([xp.full(*pair, np.int32) for pair in zip(rows, values, strict=True)])

    if kind is blocks.Ranged:
        return blocks.Ranged(width, per_row([leaf.high - leaf.low for leaf in leaves]))
    if kind is not blocks.Counted:
        return kind(sum(rows), width)
    least = per_row([0 if space.exactly is None else space.exactly for space in spaces])
    most = per_row([space.at_most if space.exactly is None else space.exactly for space in spaces])
    return blocks.Counted(width, least.clip(0, width), most.clip(0, width))


class Coding:
    """The layout of a pytree of spaces in bits. Limits on counts are kept in `Blocks`."""

    def __init__(self, structure: Any, leaves: list[_Leaf]) -> None:
        self.structure, self.leaves = structure, leaves
        self.bits = sum(leaf.rows * leaf.width for leaf in leaves)

    def decoded(self, code: Any) -> Position:
        """The values of valid codes of shape (..., bits), in the codes' dtype or else as int32."""
        xp = _numpy_or_jax(code)
        return self.structure.unflatten([leaf.decoded(xp, code) for leaf in self.leaves])

    def arrays(self, name: str, position: Position) -> list[Any]:
        """The leaves of one position or of several, each with a first axis that counts them."""
        try:
            given = self.structure.flatten_up_to(position)
            arrays = [a if validate.is_traced(a) else np.asarray(a, float) for a in given]
        except (TypeError, ValueError):
            form = self.structure.unflatten([f"array{leaf.shape}" for leaf in self.leaves])
            raise InputError(f"{name} must have the form of the space, {form}") from None
        batch = arrays[0].shape[: max(arrays[0].ndim - len(self.leaves[0].shape), 0)][:1]
        for leaf, array in zip(self.leaves, arrays, strict=True):
            if array.shape != (*batch, *leaf.shape):
                advice = "; a Choice has one-hot rows" * (leaf.kind is blocks.OneHot)
                raise InputError(
                    f"{name}{leaf.path} must have shape {(*batch, *leaf.shape)}, not "
                    f"{array.shape}{advice}"
                )
        return [array if batch else array[None] for array in arrays]

    def encoded(self, arrays: list[Any]) -> Any:
        """Encode the leaves from `arrays` as (count, bits) int8."""
        xp = _numpy_or_jax(*arrays)
        pairs = sorted(zip(self.leaves, arrays, strict=True), key=lambda pair: pair[0].begin)
        return xp.concatenate([leaf.encoded(xp, array) for leaf, array in pairs], axis=1)

    def require_float32(self, instead: str) -> None:
        for leaf in self.leaves:
            if max(-leaf.low, leaf.high) > _EXACT_IN_FLOAT32:
                raise InputError(
                    f"float32 holds whole numbers only up to {_EXACT_IN_FLOAT32:,}, and the "
                    f"Integer goes from {leaf.low:,} to {leaf.high:,}; narrow it, or use {instead}"
                )


class OnValues(Node):
    """The user's objective as a function of codes. `inspect` sees the objective's parameters."""

    _watches_edits = False

    def __init__(self, objective: Callable[..., Any], coding: Coding) -> None:
        self.__wrapped__, self.coding = objective, coding

    def __call__(self, code: Any, *args: Any, **keywords: Any) -> Any:
        return self.__wrapped__(self.coding.decoded(code), *args, **keywords)


class _RepairOnValues(Node):
    """The user's repair as a function of codes. It gets a valid position, and gives one."""

    _watches_edits = False

    def __init__(self, repair: Callable[..., Any], coding: Coding, valid: Blocks) -> None:
        self.repair, self.coding, self.valid = repair, coding, valid

    def __call__(self, key: Array, code: Any) -> Array:
        valid = self.valid(key, code)
        valid = valid if validate.is_traced(valid) else np.asarray(valid, code.dtype)
        repaired = self.repair(key, self.coding.decoded(valid))
        return self.valid(key, self.coding.encoded(self.coding.arrays("repair(...)", repaired))[0])


class Coded:
    """A pytree of spaces, and a search's arguments in terms of its bits."""

    def __init__(self, spaces: Any) -> None:
        found, structure = jax.tree.flatten_with_path(spaces)
        if not found:
            raise InputError('shape holds no space; give at least one, as in {"mask": Bits(10)}')
        self.spaces = [space for _, space in found]
        leaves = [_leaf(jax.tree_util.keystr(path), space) for path, space in found]
        alike: dict[tuple[type[Block], int], list[int]] = {}
        for index, leaf in enumerate(leaves):
            alike.setdefault((leaf.kind, leaf.width), []).append(index)
        begin = 0
        for index in (index for group in alike.values() for index in group):
            leaves[index] = leaves[index]._replace(begin=begin)
            begin += leaves[index].rows * leaves[index].width
        validate.size(1, 1, begin)
        self.coding = Coding(structure, leaves)
        groups = [([leaves[i] for i in g], [self.spaces[i] for i in g]) for g in alike.values()]
        self.blocks = Blocks([_block(*group) for group in groups])

    def objective(self, objective: Any) -> Any:
        return OnValues(objective, self.coding) if callable(objective) else objective

    def repair(self, repair: Any) -> Any:
        """Return a repair that makes any bits a valid code, and then applies the user's repair."""
        if isinstance(repair, CountRepair):
            raise InputError("with a space, give the count there, as in Bits(shape, exactly=k)")
        if repair is None:
            return None if self.blocks.are_free else self.blocks
        return _RepairOnValues(repair, self.coding, self.blocks) if callable(repair) else repair

    def start(self, start: Position) -> Any:
        if start is None:
            return None
        arrays = self.coding.arrays("start", start)
        for space, leaf, array in zip(self.spaces, self.coding.leaves, arrays, strict=True):
            if not validate.is_traced(array):
                _require_valid(space, leaf, array)
        return self.coding.encoded(arrays)


def _require_valid(space: Any, leaf: _Leaf, values: np.ndarray) -> None:
    if not ((values == values.round()) & (values >= leaf.low) & (values <= leaf.high)).all():
        raise InputError(f"start{leaf.path} must hold whole numbers from {leaf.low} to {leaf.high}")
    ones = leaf.encoded(np, values).reshape(-1, leaf.width).sum(axis=1)
    exactly = 1 if isinstance(space, Choice) else getattr(space, "exactly", None)
    at_most = getattr(space, "at_most", None)
    if isinstance(exactly, int) and (wrong := ones[ones != exactly]).size:
        raise InputError(f"start{leaf.path} has {wrong[0]} ones where it must have {exactly}")
    if isinstance(at_most, int) and ones.max() > at_most:
        raise InputError(f"start{leaf.path} has {ones.max()} ones where it may have {at_most}")

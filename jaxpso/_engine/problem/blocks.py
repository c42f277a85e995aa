"""Blocks: rows of bits that encode decisions of one kind, and the moves that keep them valid.

A block's bits have the shape (..., rows, width). Each row has a fixed list of moves, and a table
over moves has the shape (..., rows, moves). One such table is `delta`, each move's estimated effect
scaled to ±1. Where any of several moves would do, the one with the least delta is made.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._engine.core.pytrees import Node
from jaxpso._engine.problem.repairs import SteeredRepair, greatest, preferences

_OVER_BITS = ("x", "after", "preference", "grad", "curvature")  # see `Blocks.each`


class Block(Node):
    """Free bits, one to a row. A move flips one. The other kinds override what differs."""

    _watches_edits = False

    def __init__(self, rows: int, width: int) -> None:
        self.rows, self.width = rows, width

    @property
    def moves(self) -> int:
        """The number of moves in a row."""
        return self.width

    def repaired(self, x: Array, preference: Array) -> Array:
        """The nearest valid bits. Ties go to the bits with the highest `preference`."""
        return x

    def by_gradient(self, x: Array, grad: Array, curvature: Array) -> Array:
        """What each move would change, if the objective were a parabola in each decision."""
        return jnp.where(x[None], -grad, grad) + curvature

    def difference(self, x: Array, after: Array) -> Array:
        """How far each decision has moved, stored at the bit that holds its gradient."""
        return after.astype(float) - x.astype(float)

    def upward(self, x: Array) -> Array:
        """The moves that set a bit or raise a number."""
        return ~x

    def completed(self, x: Array, change: Array) -> Array:
        """Each move's `change` plus that of the best move it forces; infinite if not allowed."""
        return change

    def moved(self, x: Array, drawn: Array, delta: Array) -> Array:
        """`x` after each set of `drawn` moves, and after those that they force."""
        return x[None] ^ drawn

    def made(self, x: Array, after: Array) -> Array:
        """The moves that lead from `x` to each position of `after`."""
        return x[None] != after

    def only_forced(self, x: Array) -> Array:
        """The moves that are made only when another move forces them."""
        return jnp.zeros((self.rows, self.moves), bool)

    def outdated(self, made: Array) -> tuple[Array, Array]:
        """After the moves `made`, return the moves that undo them and those whose effect is new."""
        return made, jnp.zeros_like(made)


class Counted(Block):
    """Rows that each have from `least` to `most` ones. A flip may force an exchange."""

    def __init__(self, width: int, least: Any, most: Any) -> None:
        super().__init__(len(most), width)
        self.least, self.most = least, most

    def _highest(self, priority: Array, ones: Array) -> Array:
        limits = (jnp.broadcast_to(limit, ones.shape) for limit in (self.least, self.most))
        return greatest(priority, jnp.clip(ones, *limits))

    def repaired(self, x: Array, preference: Array) -> Array:
        return self._highest(
            jnp.where(x, preference + 64, preference), x.sum(axis=-1, dtype=jnp.int32)
        )

    def completed(self, x: Array, change: Array) -> Array:
        def least(side: Array) -> Array:
            return jnp.where(side, change, jnp.inf).min(axis=-1, keepdims=True)

        ones = x.sum(axis=-1, dtype=jnp.int32)[:, None]
        forced = jnp.where(x, ones <= self.least[:, None], ones >= self.most[:, None])
        change += jnp.where(forced, jnp.where(x, least(~x), least(x)), 0)
        return jnp.where(self.only_forced(x), jnp.inf, change)

    def moved(self, x: Array, drawn: Array, delta: Array) -> Array:
        # In order of priority: new ones, old ones, old zeros, new zeros.
        after, sign = x[None] ^ drawn, jnp.where(x, 1.0, -1.0).astype(jnp.float32)[None]
        priority = sign * jnp.where(drawn, delta[None] - 4, delta[None] + 1.5).astype(jnp.float32)
        return self._highest(priority, after.sum(axis=-1, dtype=jnp.int32))


class OneHot(Counted):
    """Rows that each have a single one. A move picks another option."""

    def __init__(self, rows: int, width: int) -> None:
        super().__init__(width, *[np.ones(rows, np.int32)] * 2)

    def _highest(self, priority: Array, ones: Array) -> Array:
        options = jnp.broadcast_to(jnp.arange(self.width, dtype=jnp.int32), priority.shape)
        return options == jnp.argmax(priority, axis=-1, keepdims=True).astype(jnp.int32)

    def only_forced(self, x: Array) -> Array:
        return x


def _places(xp: ModuleType, like: Any, width: int) -> Any:
    return xp.broadcast_to(np.arange(width, dtype=np.int32), (*like.shape, width))


def from_gray(xp: ModuleType, bits: Any) -> Any:
    """The numbers that rows of bits stand for in a Gray code, with the lowest bit first."""
    places = _places(xp, bits[..., 0], width := bits.shape[-1])
    number = (bits.astype(np.int32) << places).sum(axis=-1, dtype=np.int32)
    for doubling in range((width - 1).bit_length()):
        number ^= number >> (1 << doubling)
    return number


def to_gray(xp: ModuleType, number: Any, width: int) -> Any:
    return ((number ^ (number >> 1))[..., None] >> _places(xp, number, width)) & 1 != 0


class Ranged(Block):
    """Rows that each hold a number from 0 to `span`. A move steps up or down by a power of two.

    In a Gray code neighbouring numbers differ in one bit, which helps algorithms that flip bits.
    The gradient with respect to a number appears as the gradient of the row's first bit.
    """

    def __init__(self, width: int, span: np.ndarray) -> None:
        super().__init__(len(span), width)
        self.span = span

    @property
    def moves(self) -> int:
        return 2 * self.width

    @property
    def _steps(self) -> np.ndarray:
        """(1, moves): what each move adds to the number."""
        sizes = np.int32(1) << np.arange(self.width, dtype=np.int32)
        return np.concatenate([sizes, -sizes])[None]

    def repaired(self, x: Array, preference: Array) -> Array:
        number = from_gray(jnp, x)
        span = jnp.broadcast_to(self.span, number.shape)
        return to_gray(jnp, jnp.minimum(number, 2 * span + 1 - number), self.width)

    def by_gradient(self, x: Array, grad: Array, curvature: Array) -> Array:
        steps = self._steps[None].astype(grad.dtype)
        return (grad[..., :1] + curvature[..., :1] * steps) * steps

    def difference(self, x: Array, after: Array) -> Array:
        step = (from_gray(jnp, after) - from_gray(jnp, x)).astype(float)
        return jnp.pad(step[:, None], ((0, 0), (0, self.width - 1)))

    def upward(self, x: Array) -> Array:
        return jnp.broadcast_to(self._steps > 0, (self.rows, self.moves))

    def completed(self, x: Array, change: Array) -> Array:
        after = from_gray(jnp, x)[:, None] + self._steps
        return jnp.where((after >= 0) & (after <= self.span[:, None]), change, jnp.inf)

    def moved(self, x: Array, drawn: Array, delta: Array) -> Array:
        first = jnp.argmin(jnp.where(drawn, delta[None], jnp.inf), axis=-1)  # one step to a row
        step = jnp.where(drawn.any(axis=-1), jnp.asarray(self._steps[0])[first], 0)
        number = jnp.clip(from_gray(jnp, x)[None] + step, 0, self.span[None])
        return to_gray(jnp, number, self.width)

    def made(self, x: Array, after: Array) -> Array:
        step = (from_gray(jnp, after) - from_gray(jnp, x)[None])[..., None]
        steps = self._steps[None]  # a step of another size counts as the powers of two in it
        return (jnp.sign(step) == np.sign(steps)) & (jnp.abs(step) & np.abs(steps) != 0)

    def outdated(self, made: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(made), jnp.broadcast_to(made.any(axis=-1)[:, None], made.shape)


class Blocks(SteeredRepair, Node):
    """All the blocks of a code, in order. As a repair, it makes any bits into a valid code."""

    _watches_edits = False

    def __init__(self, members: Sequence[Block]) -> None:
        self.members = tuple(members)

    @property
    def are_free(self) -> bool:
        """Whether any bits are a valid code."""
        return all(type(block) is Block for block in self.members)

    @property
    def bits(self) -> int:
        return sum(block.rows * block.width for block in self.members)

    @property
    def moves(self) -> int:
        return sum(block.rows * block.moves for block in self.members)

    def each(self, method: str, **arrays: Array) -> Any:
        """Call a method of every block on its share of flat arrays, and join the results.

        An array's name says whether its last axis is over bits or over moves.
        """
        results, begin = [], {"bits": 0, "moves": 0}
        for block in self.members:
            widths, shares = {"bits": block.width, "moves": block.moves}, {}
            for name, array in arrays.items():
                unit = "bits" if name in _OVER_BITS else "moves"
                share = array[..., begin[unit] : begin[unit] + block.rows * widths[unit]]
                shares[name] = share.reshape(*share.shape[:-1], block.rows, widths[unit])
            begin = {unit: begin[unit] + block.rows * widths[unit] for unit in begin}
            results.append(getattr(block, method)(**shares))

        def joined(*parts: Array) -> Array:
            return jnp.concatenate([part.reshape(*part.shape[:-2], -1) for part in parts], axis=-1)

        return jax.tree.map(joined, *results)

    @jax.jit  # a repair in NumPy calls this twice for each position
    def __call__(self, key: Array, x: Array, velocity: Array | None = None) -> Array:
        x = jnp.asarray(x)
        preference = preferences(key, x.size, velocity)
        return self.each("repaired", x=x.astype(bool), preference=preference).astype(x.dtype)

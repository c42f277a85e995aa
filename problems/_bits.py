"""A matrix of small whole numbers times a vector of bits, 32 terms to an instruction.

The vector is packed into words, and so is each binary digit of the matrix. A row's sum is then the
number of ones in their AND, weighted by the digit's place. It is exact on every device.
"""

import functools
import math
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.extend import kernel

_LANES = 32  # XLA sums a longer vector in two passes through memory
# The most words in a row, over all digits. Each is unrolled, so more would compile slowly.
_MOST_WORDS = 64


def _added(terms: Iterable[Any]) -> Any:
    return functools.reduce(operator.add, terms)


def _words(length: int) -> int:
    return -(-length // 32)


def _starts(length: int) -> tuple[list[int], int]:
    """The starts of 8 equal slices that cover a vector, and their length. Slices may overlap."""
    size = 4 * _words(length)
    return [min(bit * size, max(length - size, 0)) for bit in range(8)], size


def packed(x: Array) -> Array:
    """A vector of zeros and ones as uint32 words.

    Slice k gives bit k of every byte. That takes 8 vector operations, where packing neighbours
    together would take one for each bit.
    """
    starts, size = _starts(len(x))
    bits = (x > 0).astype(jnp.uint8)
    if len(x) < size:
        bits = jnp.pad(bits, (0, size - len(x)))

    @kernel  # otherwise XLA joins this to the cast below, and makes scalar code of both
    def octets(bits: Array) -> Array:
        return _added(bits[start : start + size] << bit for bit, start in enumerate(starts))

    return lax.bitcast_convert_type(octets(bits).reshape(-1, 4), jnp.uint32)


def _packed_rows(rows: np.ndarray) -> np.ndarray:
    """`packed` for each row, but a bit that is in two slices is set in the first only."""
    starts, size = _starts(rows.shape[-1])
    octets = np.zeros((*rows.shape[:-1], size), np.uint8)
    for bit, start in enumerate(starts):
        own = rows[..., bit * size : (bit + 1) * size].astype(np.uint8)
        octets[..., bit * size - start :][..., : own.shape[-1]] |= own << bit
    return octets.view(np.uint32)


def whole_lanes(rows: np.ndarray, fill: float = 0) -> np.ndarray:
    """Pad `rows` to a multiple of the number of terms that `total` adds at once."""
    more = [(0, -len(rows) % _LANES)] + [(0, 0)] * (rows.ndim - 1)
    return np.pad(rows, more, constant_values=fill)


def total(values: Array) -> Array:
    """Sum a vector padded by `whole_lanes`, in a form that XLA fuses with its computation."""
    parts = (values[start : start + _LANES] for start in range(0, len(values), _LANES))
    return _added(parts).sum(dtype=values.dtype)


def _places(values: np.ndarray, digits: int = 1) -> np.ndarray:
    """The place value of each digit that the values need, in two's complement."""
    least, most = int(values.min(initial=0)), int(values.max(initial=0))
    count = max(digits - (least < 0), max(most, -least - 1).bit_length())
    return np.array([*(2**digit for digit in range(count)), *[-(2**count)] * (least < 0)], np.int32)


def words_a_row(values: np.ndarray, columns: int) -> float:
    """The words in a row of a `BitMatrix` of these entries; infinite if they do not suit one."""
    if np.abs(values).max(initial=0) >= 2**24 / columns or (values % 1 != 0).any():
        return math.inf
    words = len(_places(values)) * _words(columns)
    return words if words <= _MOST_WORDS else math.inf


class BitMatrix(NamedTuple):
    """The binary digits of a matrix, or of a single row, packed."""

    digits: Any  # (digits, words, rows) uint32, or (digits, words)
    places: Any  # (digits,) int32: the place values; the last is negative if any entry is

    @classmethod
    def of(cls, matrix: np.ndarray, digits: int = 1) -> "BitMatrix":
        """Use at least `digits` digits, so that similar matrices can share a program."""
        places, whole = _places(matrix, digits), matrix.astype(np.int32)
        planes = [_packed_rows(whole >> digit & 1).T for digit in range(len(places))]
        return cls(np.stack(planes), places)

    def meets(self, words: Array) -> Array:
        """Whether each row has an entry where a `packed` vector has a one.

        This counts nothing, so it is several times as quick as `times` on most processors.
        """
        entries = functools.reduce(operator.or_, self.digits)
        return functools.reduce(operator.or_, map(operator.and_, entries, words)) != 0

    def times(self, words: Array) -> Array:
        """The product with a `packed` vector, in int32."""
        each = [words[k] for k in range(len(words))]

        def ones(digit: int) -> Array:
            common = (self.digits[digit, k] & word for k, word in enumerate(each))
            return _added(map(lax.population_count, common)).astype(jnp.int32)

        return _added(self.places[digit] * ones(digit) for digit in range(len(self.places)))

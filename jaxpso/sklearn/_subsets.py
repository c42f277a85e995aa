"""The column subsets that the user allows. The search has one bit for each optional group."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxpso._engine.core import validate
from jaxpso._errors import InputError


def _count(name: str, value: Any, features: int) -> int:
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        if not 0 < float(value) <= 1:
            raise InputError(f"{name} as a share must be in (0, 1], not {value}")
        return max(1, int(float(value) * features + 1e-9))
    return validate.whole(name, value, 1)


def _listed(name: str, values: Any, of: str) -> list[Any]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"{name} must be a list of {of}, not {values!r}")
    return list(values)


def _indices(name: str, columns: Any, features: int, names: dict[str, int]) -> list[int]:
    found = []
    for column in _listed(name, columns, "column names or indices"):
        if isinstance(column, str):
            if column not in names:
                why = "X has no such column" if names else "the columns of X have no names"
                raise InputError(f"{name} names {column!r}, but {why}")
            found.append(names[column])
        elif isinstance(column, bool) or not isinstance(column, numbers.Integral):
            raise InputError(f"{name} must hold column names or indices, not {column!r}")
        elif not -features <= int(column) < features:
            raise InputError(f"{name} has the index {column}, but X has {features} columns")
        else:
            found.append(int(column) % features)
    return found


class Subsets:
    """Converts between the search's bits and masks of columns, and enforces the size limits.

    Attributes:
        bit: (features,) each column's bit; -1 if it is always kept.
        sizes: (bits,) the number of columns under each bit.
        fixed: the number of columns always kept.
        least, most: the limits on the number of other columns.
    """

    def __init__(
        self, features: int, names: Iterable[str], groups: Any, fixed: Any, least: Any, most: Any
    ) -> None:
        named = {name: index for index, name in enumerate(names)}
        leader, grouped = np.arange(features), set[int]()
        for group in _listed("feature_groups", () if groups is None else groups, "lists"):
            columns = _indices("a group of feature_groups", group, features, named)
            if twice := grouped.intersection(columns):
                shown = list(named)[min(twice)] if named else min(twice)
                raise InputError(f"feature_groups has the column {shown!r} in two groups")
            grouped.update(columns)
            leader[columns] = min(columns, default=0)
        kept = _indices("fixed_features", () if fixed is None else fixed, features, named)
        free = ~np.isin(leader, leader[kept])
        self.bit = np.full(features, -1)
        _, self.bit[free], self.sizes = np.unique(
            leader[free], return_inverse=True, return_counts=True
        )
        self.fixed = features - int(free.sum())

        least = _count("min_features", least, features)
        most = features if most is None else _count("max_features", most, features)
        if least > min(most, features):
            limit = f"max_features is {most}" if most < features else f"X has {features} columns"
            raise InputError(f"min_features is {least}, but {limit}")
        if self.fixed > most:
            raise InputError(f"max_features is {most}, but {self.fixed} features are always kept")
        self.least, self.most = max(least - self.fixed, 0), min(most, features) - self.fixed
        self._fallback = self._one_allowed()

    def _one_allowed(self) -> np.ndarray:
        """Find one allowed choice of bits, by the dynamic programme for subset sum."""
        reached = [1]  # bit n of an entry is set if the groups before it can make n columns
        for size in self.sizes.tolist():
            if reached[-1] >> self.least:
                break
            reached.append((reached[-1] | reached[-1] << size) & ((2 << self.most) - 1))
        if not reached[-1] >> self.least:
            low, high = self.least + self.fixed, self.most + self.fixed
            raise InputError(f"no choice of whole feature_groups has {low} to {high} features")
        bits, total = np.zeros(len(self.sizes), bool), reached[-1].bit_length() - 1
        for index in reversed(range(len(reached) - 1)):
            if not reached[index] >> total & 1:
                bits[index], total = True, total - int(self.sizes[index])
        return bits

    def masks(self, bits: np.ndarray) -> np.ndarray:
        """(..., bits) to (..., features)."""
        return np.concatenate([bits, np.ones((*bits.shape[:-1], 1), bool)], axis=-1)[..., self.bit]

    def bits_in(self, mask: np.ndarray) -> np.ndarray:
        """The inverse of `masks`, for one mask."""
        return np.isin(np.arange(len(self.sizes)), self.bit[mask])

    def bits_of(self, columns: np.ndarray) -> np.ndarray:
        """The bits that hold these columns, in order of first mention."""
        bits = self.bit[columns]
        bits = bits[np.sort(np.unique(bits, return_index=True)[1])]
        return bits[bits >= 0]

    def allows(self, bits: np.ndarray) -> np.ndarray:
        size = bits @ self.sizes
        return (self.least <= size) & (size <= self.most)

    def repaired(self, bits: np.ndarray, priority: np.ndarray) -> np.ndarray:
        """Meet the size limits by dropping low-priority bits or adding high-priority ones."""
        if self.allows(bits):
            return bits
        result, total = np.zeros_like(bits), 0
        for index in np.lexsort((-priority, ~bits)):
            if total >= (self.most if bits[index] else self.least):
                break
            if total + self.sizes[index] <= self.most:
                result[index], total = True, total + self.sizes[index]
        return result if total >= self.least else self._fallback

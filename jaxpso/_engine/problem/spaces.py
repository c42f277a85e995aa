"""Spaces: the kinds of decision that a search accepts in place of a shape of bits."""

import dataclasses
import numbers
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxpso._engine.core import validate
from jaxpso._engine.problem.repairs import checked_count
from jaxpso._errors import InputError

Shape = int | tuple[int, ...]
_LARGEST = 500_000_000  # the limit on an Integer, so that twice its range still fits an int32


class Space:
    """Base class of `Bits`, `Choice` and `Integer`. A position has one array for each space."""

    shape: Any

    def _set(self, **fields: object) -> None:
        vars(self).update(fields)

    @property
    def _array_shape(self) -> tuple[int, ...]:
        """The shape of the array that the objective gets."""
        return self.shape


def _shape(shape: Any) -> tuple[int, ...]:
    return () if isinstance(shape, (tuple, list)) and not shape else validate.bit_shape(shape)


def _integer(name: str, value: Any) -> int:
    if validate.is_traced(value):
        raise InputError(f"{name} cannot be a traced value; of a space, only a count can")
    if isinstance(value, (np.ndarray, jax.Array)) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be one whole number, not {value!r}")
    return int(value)


@dataclasses.dataclass(frozen=True)
class Bits(Space):
    """An array of zeros and ones, optionally with a fixed or limited number of ones.

    Attributes:
        shape: the shape of the array.
        exactly: the number of ones. It may be traced, and a new value does not recompile.
        at_most: the greatest number of ones, in place of `exactly`.
        axis: the count holds along this axis, as for `sum`. By default it is of the whole array.

    Examples:
        >>> import jaxpso
        >>> two_of_four = Bits((3, 4), exactly=2, axis=1)
        >>> jaxpso.minimize(lambda x: x[:, :2].sum(), two_of_four, key=0).best_position.tolist()
        [[0, 0, 1, 1], [0, 0, 1, 1], [0, 0, 1, 1]]
    """

    shape: Shape
    exactly: ArrayLike | None = None
    at_most: ArrayLike | None = None
    axis: int | None = None

    def __post_init__(self) -> None:
        self._set(shape=(shape := _shape(self.shape)))
        if self.exactly is not None and self.at_most is not None:
            raise InputError("give Bits either exactly or at_most, not both")
        name = "at_most" if self.exactly is None else "exactly"
        if getattr(self, name) is None:
            if self.axis is not None:
                raise InputError("axis says where a count holds; give exactly or at_most with it")
            return
        if self.axis is not None:
            if not -len(shape) <= (axis := _integer("axis", self.axis)) < len(shape):
                raise InputError(f"Bits of shape {shape} have no axis {axis}")
            self._set(axis=axis % len(shape))
        self._set(**{name: (count := checked_count(getattr(self, name), name))})
        if not validate.is_traced(count) and count > self._counted:
            where = "" if self.axis is None else f" along axis {self.axis}"
            raise InputError(
                f"{name} is {count}, but Bits of shape {shape} have {self._counted} bits{where}; "
                f"give a count from 0 to {self._counted}"
            )

    @property
    def _counted(self) -> int:
        """The number of bits that share one count."""
        shape = self._array_shape
        return int(np.prod(shape)) if self.axis is None else shape[self.axis]


@dataclasses.dataclass(frozen=True)
class Choice(Space):
    """One of several options at each place of an array, as one-hot rows of (*shape, options).

    `x @ values` gives the chosen values, and has a gradient. `x.argmax(-1)` gives their indices.

    Attributes:
        options: the number of options.
        shape: the shape of the array of choices; by default there is one choice.

    Examples:
        >>> import jax.numpy as jnp, jaxpso
        >>> widths = jnp.array([2.0, 4.0, 8.0])
        >>> result = jaxpso.minimize(lambda x: abs((x @ widths).sum() - 16), Choice(3, 2), key=0)
        >>> result.best_position.argmax(-1).tolist()
        [2, 2]
    """

    options: int
    shape: Shape = ()

    def __post_init__(self) -> None:
        if np.ndim(np.asarray(self.options, object)):
            raise InputError(
                "Choice takes the number of options, as in Choice(len(values)); the objective "
                "then has the chosen one as x @ values, or as values[x.argmax()]"
            )
        self._set(options=validate.whole("options", self.options, 1), shape=_shape(self.shape))

    @property
    def _array_shape(self) -> tuple[int, ...]:
        return *super()._array_shape, self.options


@dataclasses.dataclass(frozen=True)
class Integer(Space):
    """An array of whole numbers. An objective in JAX gets them as float32, to have a gradient.

    Attributes:
        low, high: the least and the greatest value. Both are included.
        shape: the shape of the array; by default there is one number.

    Examples:
        >>> import jaxpso
        >>> int(jaxpso.minimize(lambda n: abs(n - 13), Integer(-5, 100), key=0).best_position)
        13
    """

    low: int
    high: int
    shape: Shape = ()

    def __post_init__(self) -> None:
        low, high = _integer("low", self.low), _integer("high", self.high)
        if low > high:
            raise InputError(f"Integer({low}, {high}) is an empty range; give the lower end first")
        if max(-low, high) > _LARGEST:
            raise InputError(
                f"Integer({low}, {high}) passes the limit of ±{_LARGEST:,}; search a smaller "
                "range, and scale it in the objective"
            )
        self._set(low=low, high=high, shape=_shape(self.shape))

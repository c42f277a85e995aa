"""The base class of a user's problem, and the result of checking an answer."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from jaxpso._engine.core.pytrees import Node
from jaxpso._errors import InputError

HOOKS = ("init", "repair", "improve", "merge")


@dataclasses.dataclass(frozen=True)
class Check:
    """An answer's score in float64, computed independently of the search.

    Attributes:
        cost: the objective's value.
        broken: a sentence for each rule the answer breaks.
        violation: how far from feasible the answer is; by default the number of broken rules.
        tiebreak: among equal costs, lower is better.
    """

    cost: float
    broken: tuple[str, ...] = ()
    violation: float = 0.0
    tiebreak: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "broken", tuple(self.broken))
        if self.broken and not self.violation > 0:
            object.__setattr__(self, "violation", float(len(self.broken)))

    @property
    def feasible(self) -> bool:
        return bool(self.violation <= 0 and not np.isnan(self.cost))


class Problem(Node):
    """Base class of problems for `jaxpso.solve`. Each subclass is a pytree.

    Attributes that are arrays or floats are traced: new values of the same shape do not recompile,
    and can be vmapped. Other attributes (ints, strings, functions) are compiled in.

    A subclass defines `shape` and `evaluate`, and may add hooks. Both `evaluate` and the hooks take
    single positions, as float32 zeros and ones. A hook returns a position of any dtype:

    - `init(key)`: a starting position.
    - `repair(key, x)`: `x` made feasible, or nearer to it; a feasible `x` unchanged.
    - `improve(key, x)`: a position no worse than `x`.
    - `merge(key, a, b)`: the best parts of two positions, offered as personal and global best.

    `check(x)` scores a finished NumPy position in float64 and returns a `Check`. Without it,
    `solve` re-evaluates the answers with `evaluate` in float64.

    Attributes:
        noisy: set it to True to have `evaluate` called with a fresh `key=` each time.
    """

    noisy = False

    if TYPE_CHECKING:

        @property
        def shape(self) -> tuple[int, ...]: ...

    def evaluate(self, x: Array) -> Any:
        """Return the cost of `x`, or (cost, violation), or (cost, violation, tiebreak)."""
        raise InputError(f"{type(self).__name__} must define evaluate(x) -> (cost, violation)")

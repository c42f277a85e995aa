"""What the engine asks of a problem."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from jaxpso._engine.core.pytrees import Node
from jaxpso._errors import InputError

HOOKS = ("init", "repair", "improve", "merge")


@dataclasses.dataclass(frozen=True)
class Check:
    """An answer scored in float64, apart from the search.

    Attributes:
        cost: the objective's value.
        broken: a sentence for each rule the answer breaks.
        violation: how far from feasible it is; by default the number of broken rules.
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

    Arrays and floats among the attributes are data: new values of the same shape do not recompile,
    and can be vmapped. Anything else (ints, strings, functions) is part of the compiled program.

    A subclass gives `shape` and `evaluate`. It may add hooks, which like `evaluate` take one
    position as float32 zeros and ones, and return a position of any dtype:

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
        """The cost of `x`, (cost, violation) or (cost, violation, tiebreak). Lower is better."""
        raise InputError(f"{type(self).__name__} must define evaluate(x) -> (cost, violation)")

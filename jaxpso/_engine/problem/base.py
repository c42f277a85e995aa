"""What the engine asks of a problem."""

import contextlib
import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jaxpso._engine.xla import captured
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


class _Static:
    """What is not data, as part of a pytree's structure. Editing an object makes it unequal."""

    def __init__(self, value: Any) -> None:
        self.value = value
        fixed = callable(value) or isinstance(value, (int, str, captured.Opaque))
        self._stamps = None if fixed else captured.stamps(value)
        try:
            hash(value)
            self._identity = (type(value), value)
        except TypeError:
            self._identity = (_Static, id(value))

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Static):
            return False
        return self._identity == other._identity and self._stamps == other._stamps


def is_data(leaf: Any) -> bool:
    numeric = isinstance(leaf, (np.ndarray, np.generic)) and leaf.dtype.kind in "biufc"
    return numeric or isinstance(leaf, (float, jax.Array))


def attributes_of(problem: "Problem") -> dict[str, Any]:
    return {name: value for name, value in vars(problem).items() if name != "_pytree_layout"}


def _flatten(problem: "Problem") -> tuple[list[Any], Any]:
    attributes = attributes_of(problem)
    if (layout := vars(problem).get("_pytree_layout")) is not None:
        with contextlib.suppress(ValueError):  # attributes have come or gone since
            held = list(zip(layout[0].flatten_up_to(attributes), layout[1], strict=True))
            if all(static is None or static.value is leaf for leaf, static in held):
                return [leaf for leaf, static in held if static is None], layout
    leaves, structure = jax.tree.flatten(attributes)
    static = tuple(None if is_data(leaf) else _Static(leaf) for leaf in leaves)
    return [leaf for leaf in leaves if is_data(leaf)], (structure, static)


def _unflatten(cls: type, layout: Any, data: Any) -> Any:
    (structure, static), data = layout, list(data)
    given = iter(data)
    leaves = [next(given) if held is None else held.value for held in static]
    problem: Any = object.__new__(cls)
    vars(problem).update(structure.unflatten(leaves))
    if not all(map(is_data, data)):  # JAX's placeholders would pass for settings
        vars(problem)["_pytree_layout"] = layout
    return problem


class Problem:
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

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        jax.tree_util.register_pytree_node(
            cls, _flatten, lambda layout, data: _unflatten(cls, layout, data)
        )

    def evaluate(self, x: Array) -> Any:
        """The cost of `x`, (cost, violation) or (cost, violation, tiebreak). Lower is better."""
        raise InputError(f"{type(self).__name__} must define evaluate(x) -> (cost, violation)")

"""What the engine asks of a problem."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import jax
import numpy as np
from jax import Array

from jaxpso._engine.swarm import BPSO, Constraints
from jaxpso._errors import InputError

F = TypeVar("F", bound=Callable[..., Any])
Method = Literal["hybrid", "classic"]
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


class Static:
    """Any object as part of a compiled program's identity: by equality if it has a hash."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._identity = (type(value), value)
        except TypeError:
            self._identity = (Static, id(value))

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._identity == other._identity


def _is_data(leaf: Any) -> bool:
    numeric = isinstance(leaf, (np.ndarray, np.generic)) and leaf.dtype.kind in "biufc"
    return numeric or isinstance(leaf, (float, jax.Array))


def _flatten(problem: "Problem") -> tuple[list[Any], Any]:
    attributes = dict(vars(problem))
    # JAX rebuilds pytrees around placeholders, so a rebuilt problem remembers its own layout.
    layout = attributes.pop("_pytree_layout", None)
    if layout is not None:
        leaves = layout[0].flatten_up_to(attributes)
        return [x for x, held in zip(leaves, layout[1], strict=True) if held is None], layout
    leaves, structure = jax.tree.flatten(attributes)
    static = tuple(None if _is_data(leaf) else Static(leaf) for leaf in leaves)
    return [leaf for leaf in leaves if _is_data(leaf)], (structure, static)


def _unflatten(cls: type, layout: Any, data: Any) -> Any:
    structure, static = layout
    data = iter(data)
    leaves = [next(data) if held is None else held.value for held in static]
    problem: Any = object.__new__(cls)
    vars(problem).update(structure.unflatten(leaves), _pytree_layout=layout)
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
    """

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


def whole_swarm(hook: F) -> F:
    """Mark a method as taking all particles at once, where vmapping it would be slow.

    Positions have a leading axis of particles (of length 1 when the global best is merged), and
    there is one key: `evaluate(x)`, `init(key, particles)`, `repair(key, x, state)`,
    `improve(key, x, state)`, `merge(key, a, b)`. On a CPU such a problem is never vmapped over
    runs, so its loops and conditionals stay real ones, and it may use `kernels.kernel`.
    """
    hook.whole_swarm = True  # type: ignore[attr-defined]
    return hook


def takes_whole_swarm(hook: Any) -> bool:
    return getattr(hook, "whole_swarm", False)


@dataclasses.dataclass(frozen=True)
class Plan:
    """How one method searches one problem. A built-in problem returns it from

        _plan(method, constraints, iterations)

    where `constraints` and `iterations` are the user's choices, or None.

    Attributes:
        search: the problem that is compiled, with exactly the hooks that the method uses. Its
            costs should be in the user's units, since history, progress and `target` use them.
        runs, iterations, patience: the defaults. `patience` applies only with default iterations.
        timed_patience: with only a time limit, a run that stalls this long gives way to a new one.
        decode, encode: NumPy maps from a batch of the search's positions to the problem's, and
            back, if they differ.
        keep: each run also returns its best `keep` distinct positions, as `Result.archive`. Two
            are the same if their bits are, or their uint32 `search.fingerprint(x)` if defined.
            If `search.knowing(archive)` is, the hooks are called on the problem that it returns.
    """

    search: Any
    swarm: BPSO
    runs: int = 1
    iterations: int = 200
    patience: int | None = None
    timed_patience: int | None = None
    decode: Callable[[np.ndarray], np.ndarray] | None = None
    encode: Callable[[np.ndarray], np.ndarray] | None = None
    keep: int = 0


class WithHooks(Problem):
    """`problem` with only some of its hooks."""

    def __init__(self, problem: Any, hooks: tuple[str, ...]) -> None:
        self.problem, self.hooks = problem, hooks

    @property
    def shape(self) -> tuple[int, ...]:
        return self.problem.shape

    @property
    def evaluate(self) -> Any:
        return self.problem.evaluate

    def __getattr__(self, name: str) -> Any:
        if name in vars(self).get("hooks", ()) or name == "fingerprint":
            return getattr(self.problem, name)
        raise AttributeError(name)


def classic(problem: Any, constraints: Constraints) -> WithHooks:
    """`problem` with no more help than the constraint method is defined to have.

    "feasible" and "repair" start from the problem's `init`, and "repair" also repairs.
    """
    hooks = {"feasible": ("init",), "repair": ("init", "repair")}
    return WithHooks(problem, hooks.get(constraints, ()))


class Objective(Problem):
    """A plain function, with its extra arguments and an optional repair, as a problem."""

    def __init__(
        self,
        function: Callable[..., Any],
        args: tuple[Any, ...] = (),
        noisy: bool = False,
        repair: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        if not callable(function):
            raise InputError(f"the objective must be a function, not {type(function).__name__}")
        if repair is not None and not callable(repair):
            raise InputError(f"repair must be a function of (key, x), not {repair!r}")
        if not isinstance(args, tuple):
            raise InputError(f"args must be a tuple, as in args=(data,), not {type(args).__name__}")
        self.function, self.args, self.noisy, self.repair = function, args, bool(noisy), repair

    def evaluate(self, x: Array, **key: Array) -> Any:
        return self.function(x, *self.args, **key)

"""The interface between the engine and a search algorithm, built-in or the user's.

An algorithm is a set of pure functions over the state of one run. The loop in `loop/loop.py` calls
`init` once and then repeats `ask`, the objective and `tell`; or it repeats `step`, if the algorithm
overrides that. Only those four methods are public. The functions after the class call them and
check what they return. `baselines/pbil.py` is the shortest complete example.
"""

import inspect
from collections.abc import Callable
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._engine.algorithms.evaluator import Evaluated, Evaluator, checked_positions
from jaxpso._engine.core import pytrees, score
from jaxpso._engine.core.pytrees import Node
from jaxpso._engine.core.state import State
from jaxpso._engine.problem import hooks
from jaxpso._engine.problem.search import Search
from jaxpso._engine.xla import kernels
from jaxpso._errors import InputError

AlgorithmState: TypeAlias = Any  # any pytree of arrays, as the algorithm chooses
# Called on the host between two calls of the compiled loop, with a tile's states. It returns the
# states to continue from, and the most iterations that the next call may make.
CallPlanner: TypeAlias = Callable[[AlgorithmState], tuple[AlgorithmState, int]]
_PARAMETERS = {
    "init": ("key", "shape"),
    "ask": ("state", "key"),
    "tell": ("state", "positions", "cost", "violation"),
    "step": ("state", "key", "evaluator"),
}


class Algorithm(Node):
    """Base class of a search algorithm. Pass an instance as `method=`.

    Write `init`, `ask` and `tell` for one run, as pure JAX functions. The engine makes the runs,
    and records each run's best position, counts and history. Attributes that are arrays or floats
    are traced, so new values do not recompile; other attributes are compiled in. A result names the
    algorithm by its attribute `name`, or else by its class.

    Examples:
        >>> import jaxpso
        >>> class RandomSearch(Algorithm):
        ...     def init(self, key, shape):
        ...         return jnp.full((20, *shape), 0.5)
        ...
        ...     def ask(self, state, key):
        ...         return jax.random.bernoulli(key, state), state
        ...
        ...     def tell(self, state, positions, cost, violation):
        ...         return state
        >>> result = jaxpso.minimize(jnp.sum, 4, key=0, method=RandomSearch(), evaluations=400)
        >>> result.method, result.cost.tolist(), result.evaluations.tolist()
        ('RandomSearch', [0.0], [400])
    """

    def init(self, key: Array, shape: tuple[int, ...]) -> AlgorithmState:
        """Begin a run.

        Args:
            key: a JAX key.
            shape: the shape of one position.

        Returns:
            The state: any pytree of arrays, whose structure and shapes then stay the same.
        """
        raise _missing(self, "init")

    def ask(self, state: AlgorithmState, key: Array) -> tuple[Array, AlgorithmState]:
        """Choose the positions to evaluate next.

        Args:
            state: the state from `init` or `tell`.
            key: a fresh JAX key.

        Returns:
            Zeros and ones of shape (count, *shape) and of any dtype, and the state.
        """
        raise _missing(self, "ask")

    def tell(
        self, state: AlgorithmState, positions: Array, cost: Array, violation: Array
    ) -> AlgorithmState:
        """Learn from the evaluated positions. To get tiebreaks too, add a parameter `tiebreak`.

        Args:
            state: the state from `ask`.
            positions: the positions that were evaluated, after any repair, in the dtype of `ask`.
            cost: (count,). Where the objective gave NaN, the cost and the violation are infinite.
            violation: (count,); 0 where a position is feasible.

        Returns:
            The next state.
        """
        raise _missing(self, "tell")

    def step(
        self, state: AlgorithmState, key: Array, evaluator: Evaluator
    ) -> tuple[AlgorithmState, Evaluated]:
        """Make one iteration. Override it if you need gradients, or to evaluate more than once.

        `minimize_numpy` cannot evaluate within a step, so it still calls `ask` and `tell`.

        Args:
            state: the state from `init` or the last step.
            key: a fresh JAX key.
            evaluator: evaluates positions, and gives access to the objective for `jax.grad`.

        Returns:
            The next state, and the positions among which the engine looks for a new best.
        """
        positions, state = asked(self, state, key, evaluator.shape)
        found = evaluator(jax.random.fold_in(key, 1), positions)
        scores = score.pack(found.cost, found.violation, found.tiebreak)
        return told(self, state, found.positions, scores), found

    # The rest is private. The defaults suit any algorithm, and only built-in ones override them.
    # These members describe the algorithm, and complete its settings before the search.

    # True if one long run beats many short ones. Each core then makes a single run at a time. These
    # algorithms branch a lot, so runs side by side would also pay for one another's branches.
    _improves_for_ever = False
    _estimates = False  # True if the score from `_reviewed` is a running mean, which may rise

    def _result_name(self) -> str:
        name = getattr(self, "name", None)
        return name if isinstance(name, str) else type(self).__name__

    def _described(self) -> dict[str, Any]:
        """The settings as plain values, for a record of what was run."""
        plain = {n: v for n, v in vars(self).items() if type(v) in (bool, int, float, str)}
        return {name: value for name, value in plain.items() if name[0] != "_" and name != "name"}

    def _batch_size(self) -> int:
        """How many positions a run evaluates at once. A user's algorithm is traced to find out."""
        count = getattr(self, "particles", 1)
        return count if type(count) is int and count > 0 else 1

    def _fitted_to(self, problem: Search, starts: int) -> Self:
        """Fill in the settings that depend on the problem or on the number of start positions."""
        return self

    def _for_length(self, iterations: int) -> Self:
        """Fill in the settings that depend on the length of a run."""
        return self

    def _with_window(self, moves: range) -> Self:
        """Tabulate these moves of each schedule that has no table. Return self if none is left."""
        return self

    # The loop calls these members within a run.

    def _first_state(
        self, key: Array, problem: Search, shape: tuple[int, ...], start: Array | None
    ) -> AlgorithmState:
        """Like `init`, for an algorithm that uses the problem's hooks or the start positions."""
        return called(self, "init", key, shape)

    def _as_swarm(self, state: AlgorithmState) -> State | None:
        """The state, if it is a swarm's `State`, which a problem's hooks can read."""
        return None

    def _after_hooks(self, problem: Search, state: AlgorithmState, x: Array) -> AlgorithmState:
        """Update the state after the problem's hooks have changed the positions to `x`."""
        return state

    def _fits_kernel(self) -> bool:
        """Whether `ask` and `tell` can be compiled as one kernel; see `xla/kernels.py`."""
        return False

    def _tell_tile(self, tell: Callable[..., Any], state: AlgorithmState, x: Array) -> Any:
        """Call `tell(state, x)` for a whole tile, as one kernel if that is possible."""
        return (kernels.kernel if self._fits_kernel() else kernels.without_kernels)(tell)(state, x)

    def _reviewed(self, state: AlgorithmState, x: Array, scores: Array) -> tuple[Array, ...]:
        """What to record of an iteration: the population, the best position, and its score."""
        winner = score.first(scores)
        return x, score.row(x, winner), score.row(scores, winner)

    def _evaluations_each(self, problem: Search, particles: int) -> int | None:
        """The number of evaluations in every iteration, or None if it varies."""
        return None if overrides(self, "step") else particles

    def _evaluations_next(self, state: AlgorithmState, last: Array) -> Array:
        """The most evaluations that the next iteration can make. The previous one made `last`."""
        return last

    def _host_rounds(self) -> int:
        """How many rounds of `ask` and `tell` make one iteration of `minimize_numpy`."""
        return 1

    @staticmethod
    def _call_planner(deadline: float | None) -> CallPlanner | None:
        """Make a planner for one tile. `deadline` is given if its runs end for good then."""
        return None


class StaticAlgorithm(Algorithm, pytrees.Keyed):
    """Base class of a frozen dataclass whose settings are all compiled in."""

    @classmethod
    def _register_pytree(cls) -> None:
        jax.tree_util.register_static(cls)

    @property
    def key(self) -> str:
        return repr(self)


def overrides(algorithm: Algorithm, name: str, base: type = Algorithm) -> bool:
    """Whether the algorithm's class overrides a method. `self.step = 0.1` does not count."""
    return getattr(type(algorithm), name) is not getattr(base, name)


def _missing(algorithm: Algorithm, name: str) -> InputError:
    parameters = ", ".join(_PARAMETERS[name])
    return InputError(f"{type(algorithm).__name__} must define {name}(self, {parameters})")


def called(algorithm: Algorithm, name: str, *arguments: Any, **optional: Any) -> Any:
    """Call one of the four public methods, with those `optional` keywords that it accepts."""
    try:
        method = inspect.getattr_static(type(algorithm), name).__get__(algorithm)
        signature = inspect.signature(method)
        keywords = {key: value for key, value in optional.items() if key in signature.parameters}
        signature.bind(*arguments, **keywords)
    except (AttributeError, TypeError):
        raise _missing(algorithm, name) from None
    try:
        return method(*arguments, **keywords)
    except hooks.UNTRACEABLE as error:
        raise InputError(
            f"JAX cannot trace {type(algorithm).__name__}.{name}: it calls NumPy or math on an "
            "array or a float attribute, or branches on one. Use jax.numpy, and jnp.where to branch"
        ) from error


def _pair(algorithm: Algorithm, name: str, returned: Any, expected: str) -> tuple[Any, Any]:
    if type(returned) not in (tuple, list) or len(returned) != 2:
        got = type(returned).__name__ if not hasattr(returned, "shape") else "one array"
        raise InputError(f"{type(algorithm).__name__}.{name} must return {expected}, not {got}")
    return returned[0], returned[1]


def as_arrays(algorithm: Algorithm, name: str, state: AlgorithmState) -> AlgorithmState:
    try:
        return jax.tree.map(jnp.asarray, state)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{type(algorithm).__name__}.{name} must return a state of arrays alone: {error}"
        ) from None


def _like(algorithm: Algorithm, name: str, state: Any, before: Any) -> AlgorithmState:
    """Return `state`, after checking that it has the same structure and shapes as `before`."""
    method = f"{type(algorithm).__name__}.{name}"
    if len({jax.tree.structure(state), jax.tree.structure(before)}) > 1:
        got, wanted = (jax.tree.map(jnp.shape, tree) for tree in (state, before))
        raise InputError(f"{method} must return a state like that of init, {wanted}, not {got}")
    state = as_arrays(algorithm, name, state)
    for (path, old), new in zip(
        jax.tree.leaves_with_path(before), jax.tree.leaves(state), strict=True
    ):
        if jnp.shape(old) != new.shape:
            raise InputError(
                f"{method} changed the shape of state{jax.tree_util.keystr(path)} from "
                f"{jnp.shape(old)} to {new.shape}"
            )
    return state


def asked(
    algorithm: Algorithm, state: AlgorithmState, key: Array, shape: tuple[int, ...]
) -> tuple[Array, AlgorithmState]:
    returned = called(algorithm, "ask", state, key)
    positions, after = _pair(algorithm, "ask", returned, "(positions, state)")
    if pytrees.is_foreign(algorithm):  # built-in algorithms skip this extra pass over the bits
        positions = checked_positions(
            f"{type(algorithm).__name__}.ask must return", positions, shape
        )
    return positions, _like(algorithm, "ask", after, state)


def told(algorithm: Algorithm, state: AlgorithmState, x: Array, scores: Array) -> AlgorithmState:
    cost, violation, tiebreak = score.values(scores)
    after = called(algorithm, "tell", state, x, cost, violation, tiebreak=tiebreak)
    return _like(algorithm, "tell", after, state)


def stepped(
    algorithm: Algorithm, state: AlgorithmState, key: Array, evaluator: Evaluator
) -> tuple[AlgorithmState, Evaluated]:
    returned = called(algorithm, "step", state, key, evaluator)
    after, found = _pair(algorithm, "step", returned, "(state, Evaluated)")
    must = f"{type(algorithm).__name__}.step must return"
    if not isinstance(found, Evaluated):
        raise InputError(f"{must} (state, Evaluated), not (state, {type(found).__name__})")
    positions = checked_positions(must, found.positions, evaluator.shape)
    cost, *others, count = (getattr(part, "shape", ()) for part in found[1:])
    if cost != positions.shape[:1] or count or any(shape not in ((), cost) for shape in others):
        raise InputError(f"{must} one cost and violation for each position, and one count")
    return _like(algorithm, "step", after, state), found._replace(positions=positions)

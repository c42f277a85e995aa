"""`Search`, the form of a problem that the engine compiles, and adapters to that form."""

from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple, TypeVar, get_args

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._engine.core import random, validate
from jaxpso._engine.problem.base import HOOKS, Problem
from jaxpso._errors import InputError

F = TypeVar("F", bound=Callable[..., Any])
Constraints = Literal["rank", "static", "adaptive", "feasible", "repair"]


def whole_swarm(hook: F) -> F:
    """Mark a method as taking all particles at once, where vmapping it would be slow.

    The signatures are then `evaluate(x)`, `init(key, particles)`, `repair(key, x, state)`,
    `improve(key, x, state)` and `merge(key, a, b)`. There is one key, and positions have a leading
    axis of particles, of length 1 when the global best is merged. On a CPU such a problem is never
    vmapped over runs, so its loops and conditionals are not batched, and it may use `kernel`.

    Args:
        hook: `evaluate`, a hook or `fingerprint`.

    Returns:
        The same method, marked.

    Examples:
        >>> class Ones(Search):
        ...     shape = (8,)
        ...
        ...     @whole_swarm
        ...     def evaluate(self, x):
        ...         return x.sum(axis=1)
        >>> import jaxpso
        >>> float(jaxpso.solve(Ones(), key=0).best_cost)
        0.0
    """
    hook.whole_swarm = True  # type: ignore[attr-defined]
    return hook


def takes_whole_swarm(hook: Any) -> bool:
    return getattr(hook, "whole_swarm", False)


class Archive(NamedTuple):
    """A run's best distinct positions, best first, which a `Plan` asks for with `keep`.

    Attributes:
        position: (keep, *shape) int8.
        score: (keep, 3) violation, cost and tiebreak; infinite in a place not yet filled.
        fingerprint: (keep,) uint32, from `Search.fingerprint`.
    """

    position: Array
    score: Array
    fingerprint: Array


class Search(Problem):
    """Base class of the problem that a `Plan` compiles. It declares all that the engine reads.

    Attributes:
        moves_from_sample: if True, the velocity update uses a particle's bits as sampled, not as
            the hooks left them. Otherwise a bit that the hooks always correct never gains a
            velocity, and is sampled at random for ever.

    Examples:
        >>> class Ones(Search):
        ...     shape = (8,)
        ...     moves_from_sample = True
        ...
        ...     def evaluate(self, x):
        ...         return x.sum()
        ...
        ...     def repair(self, key, x):
        ...         return x.at[0].set(1)
        >>> import jaxpso
        >>> float(jaxpso.solve(Ones(), key=0).best_cost)
        1.0
    """

    moves_from_sample = False
    _one_at_a_time = False  # see `hooks.values`
    _blocks: Any = None  # the `Blocks`, if the bits encode spaces
    _black_box = False  # True if each evaluation calls Python; see `methods.variant`

    def initial_memory(self, particles: int) -> Any:
        """Return arrays that a run carries between steps, such as multipliers; by default None.

        A search with a memory needs a `whole_swarm` hook `improve(key, x, state, memory)`, which
        returns the positions and the new memory. Checkpoints store the memory. A `State` does not,
        so `jaxpso.step` starts from the initial memory each time.
        """
        return None

    def fingerprint(self, x: Array) -> Array:
        """Hash one position to a uint32. The archive keeps one position for each hash.

        Override this if different bits can stand for the same answer.
        """
        weights = random.words(jnp.ones(2, jnp.uint32), (x.size,))
        return (x.ravel().astype(jnp.uint32) * weights).sum(dtype=jnp.uint32)

    def with_archive(self, archive: Archive) -> "Search":
        """Return the search whose hooks are called in the next step; by default this one.

        Override this to let the hooks read the run's `archive`, as when they look for new answers.
        """
        return self

    def defining_data(self) -> list[Any]:
        """Return the arrays that identify this search in a checkpoint; by default all of them.

        Override this to leave out derived tables. The order must be fixed.
        """
        return jax.tree.leaves(self)


class WithHooks(Search):
    """Any problem as a `Search`, with only some of its hooks."""

    def __init__(self, problem: Any, hooks: tuple[str, ...]) -> None:
        self.problem, self.hooks = problem, hooks
        self.noisy = bool(getattr(problem, "noisy", False))  # a problem may be any pytree
        self.moves_from_sample = isinstance(problem, Search) and problem.moves_from_sample

    @property
    def shape(self) -> tuple[int, ...]:
        return self.problem.shape

    @property
    def evaluate(self) -> Any:
        return self.problem.evaluate

    @property
    def fingerprint(self) -> Any:
        return self.problem.fingerprint if isinstance(self.problem, Search) else super().fingerprint

    def initial_memory(self, particles: int) -> Any:
        carried = isinstance(self.problem, Search) and "improve" in self.hooks
        return self.problem.initial_memory(particles) if carried else None

    def with_archive(self, archive: Archive) -> Search:
        if not isinstance(self.problem, Search):
            return self
        told = self.problem.with_archive(archive)
        return self if told is self.problem else WithHooks(told, self.hooks)

    def defining_data(self) -> list[Any]:
        inner = self.problem
        return inner.defining_data() if isinstance(inner, Search) else super().defining_data()

    def __getattr__(self, name: str) -> Any:
        if name in vars(self).get("hooks", ()):
            return getattr(self.problem, name)
        raise AttributeError(name)


def with_hooks(problem: Problem, hooks: Iterable[str]) -> Search:
    """Hide some of a problem's hooks from the search.

    Args:
        problem: any problem.
        hooks: the hooks to keep, of "init", "repair", "improve" and "merge".

    Returns:
        A search for a `Plan`.

    Examples:
        >>> class Ones(Problem):
        ...     def repair(self, key, x):
        ...         return x
        >>> hasattr(with_hooks(Ones(), ["init"]), "repair")
        False
    """
    if isinstance(hooks, str):
        raise InputError(f"hooks must be a list of names, as in [{hooks!r}]")
    hooks = tuple(hooks)
    for name in hooks:
        validate.choice("each hook", name, HOOKS)
    return WithHooks(problem, hooks)


def as_search(problem: Any) -> Search:
    return problem if isinstance(problem, Search) else WithHooks(problem, HOOKS)


def classic(problem: Problem, constraints: Constraints) -> Search:
    """Keep only the hooks that belong to the definition of a constraint method.

    Args:
        problem: any problem.
        constraints: "feasible" starts from the problem's `init`, and "repair" also repairs. The
            other methods get no hook.

    Returns:
        A search for the `Plan` of `method="classic"`.

    Examples:
        >>> class Ones(Problem):
        ...     def repair(self, key, x):
        ...         return x
        >>> [hasattr(classic(Ones(), method), "repair") for method in ("rank", "repair")]
        [False, True]
    """
    validate.choice("constraints", constraints or "rank", get_args(Constraints))
    hooks = {"feasible": ("init",), "repair": ("init", "repair")}
    return WithHooks(problem, hooks.get(constraints, ()))


class Objective(Search):
    """A plain function, with its extra arguments and an optional repair, as a problem."""

    _watches_edits = False  # it is traced at every call, and never passed to the user's `jit`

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
        self.function, self.args, self.repair = function, args, repair
        self.noisy = validate.flag("noisy", noisy)

    def evaluate(self, x: Array, **key: Array) -> Any:
        return self.function(x, *self.args, **key)

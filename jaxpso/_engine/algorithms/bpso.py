"""The classic swarm: its settings, and its implementation of the `Algorithm` interface."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, Self, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpso._engine.algorithms import equations, schedules
from jaxpso._engine.algorithms.interface import Algorithm, overrides
from jaxpso._engine.core import random, score, validate
from jaxpso._engine.core.pytrees import Node, Static
from jaxpso._engine.core.state import State, at_rest
from jaxpso._engine.problem import hooks
from jaxpso._engine.problem.search import Constraints, Search
from jaxpso._engine.xla import contexts
from jaxpso._engine.xla.kernels import kernel
from jaxpso._errors import InputError

Coefficient = ArrayLike | schedules.Schedule
Transfer = Literal["sigmoid", "s1", "s2", "s3", "s4", "v1", "v2", "v3", "v4"]
Topology = Literal["global", "ring"]

COEFFICIENTS = ("inertia", "cognitive", "social")
SCHEDULED = (*COEFFICIENTS, "v_max")
_TRACED = (*SCHEDULED, "penalty", "penalty_relax", "penalty_tighten", "penalty_window")
_STATIC = ("particles", "transfer", "topology", "constraints")


class _Others(Node):
    """A swarm's further attributes, such as those of a subclass."""


class _DefaultInertia(float):
    """A number that `dataclasses.replace` can tell from the user's, and choose again."""


@dataclasses.dataclass(frozen=True)
class BPSO(Algorithm):
    """Settings of a binary particle swarm (Kennedy and Eberhart, 1997). For each bit:

        v <- clip(inertia * v + cognitive * r1 * (p - x) + social * r2 * (g - x), -v_max, v_max)
        x <- 1 if r3 < sigmoid(v) else 0

    where p is the particle's best position, g its neighbourhood's, and r1, r2, r3 are uniform.

    The settings are a pytree whose numbers are leaves, so new values need no compiling and can be
    traced. `BPSO` is an `Algorithm` with a `State`, and a subclass may extend `ask` or `tell`.

    >>> BPSO(particles=30, v_max=4.0).inertia
    1.0

    Attributes:
        particles: the size of the swarm.
        inertia, cognitive, social: a number, or a schedule such as optax's, called with the count
            of moves made. Inertia defaults to 1. Less would draw every velocity to 0, where the
            sigmoid makes each bit a coin flip. With a V-shaped transfer, a velocity of 0 leaves a
            bit alone, so the default is then 0.9.
        v_max: the velocity limit, or a schedule. By default ln(bits), at least 2, at which a
            settled particle still flips about one bit a move.
        transfer: S-shaped functions give the chance of a 1, V-shaped ones the chance of a flip;
            they are numbered as by Mirjalili and Lewis (2013), and "s2" is "sigmoid". Or your
            own `transfer(velocity, iteration)`, in JAX, which gives a chance for each velocity.
        flips: whether your own transfer gives the chance of a flip. By default it does if it is
            V-shaped: higher on both sides of 0 than at 0.
        topology: "global", or "ring", where a particle sees itself and its two neighbours. Or your
            own `topology(particles, iteration, key)`, which may leave out the last parameters. It
            gives a (particles, particles) matrix that is true where the row's particle sees the
            column's, or else (particles, k) indices of neighbours. A particle always sees itself.
        constraints: what the particles follow. "rank": less violation, then less cost. "static":
            less cost + penalty * violation. "adaptive": the same, with the weight divided by
            `penalty_relax` when the last `penalty_window` leaders were all feasible, and multiplied
            by `penalty_tighten` when none was. "feasible": feasible positions only. "repair": as
            "rank", after the problem's repair. A run always returns its best by "rank".
        penalty: the weight of a violation; under "adaptive", its first value.
        penalty_relax, penalty_tighten, penalty_window: the rule of "adaptive".
    """

    particles: int = 20
    inertia: Coefficient | None = None
    cognitive: Coefficient = 2.0
    social: Coefficient = 2.0
    v_max: Coefficient | None = None
    _: dataclasses.KW_ONLY
    transfer: Transfer | Callable[[Array, Array], Array] = "sigmoid"
    flips: bool | None = None
    topology: Topology | Callable[..., ArrayLike] = "global"
    constraints: Constraints = "rank"
    penalty: ArrayLike = 1e6
    penalty_relax: ArrayLike = 1.03
    penalty_tighten: ArrayLike = 1.02
    penalty_window: ArrayLike = 5

    def __post_init__(self) -> None:
        object.__setattr__(self, "particles", validate.whole("particles", self.particles, 1))
        for name, choices in (("transfer", Transfer), ("topology", Topology)):
            if not callable(getattr(self, name)):
                validate.choice(name, getattr(self, name), get_args(choices), "a function")
        if self.flips is None:  # the class holds the default, so older hashes of the rest hold
            vars(self).pop("flips", None)
        elif callable(self.transfer):
            object.__setattr__(self, "flips", validate.flag("flips", self.flips))
        else:
            raise InputError("flips is only for a transfer function of your own")
        validate.choice("constraints", self.constraints, get_args(Constraints))
        if self.inertia is None or isinstance(self.inertia, _DefaultInertia):
            inertia = _DefaultInertia(0.9 if equations.gives_flips(self) else 1.0)
            object.__setattr__(self, "inertia", inertia)
        for name in COEFFICIENTS:
            if not callable(getattr(self, name)):
                validate.number(name, getattr(self, name), 0)
        if self.v_max is not None and not callable(self.v_max):
            validate.number("v_max", self.v_max, 0, strict=True, finite=False)
        validate.number("penalty", self.penalty, 0)
        for name in ("penalty_relax", "penalty_tighten", "penalty_window"):
            validate.number(name, getattr(self, name), 1)

    @classmethod
    def constricted(cls, phi: ArrayLike = 2.05, **settings: Any) -> Self:
        """Clerc's constriction: inertia chi and both pulls chi * phi, for phi of at least 2.

            chi = 1 / (phi - 1 + sqrt(phi**2 - 2 * phi))

        Args:
            phi: each pull before the constriction.
            **settings: the other fields.

        Returns:
            The settings.

        Examples:
            >>> round(BPSO.constricted(2.05).inertia, 4)
            0.7298
        """
        validate.number("phi", phi, 2)
        if clash := [name for name in COEFFICIENTS if name in settings]:
            raise InputError(f"constriction sets {clash[0]} itself; give phi instead")
        pull: Any = phi
        chi = 1 / (pull - 1 + (pull * pull - 2 * pull) ** 0.5)
        return cls(inertia=chi, cognitive=chi * pull, social=chi * pull, **settings)

    def init(self, key: Array, shape: tuple[int, ...]) -> State:
        """Place the particles on random bits, at rest."""
        seed = random.seed_of(validate.typed_key(key))
        keys = random.stream(seed, jnp.int32(0), random.START)
        position = random.bits(keys, (self.particles, *shape)).astype(jnp.int8)
        return at_rest(seed, position, self.penalty)

    def ask(self, state: State, key: Array) -> tuple[Array, State]:
        """Give the particles' positions. The swarm draws its random numbers from its own seed."""
        return state.position, state

    def tell(
        self,
        state: State,
        positions: Array,
        cost: Array,
        violation: ArrayLike,
        tiebreak: ArrayLike = 0.0,
    ) -> State:
        """Remember the bests, update the velocities, and sample the next positions."""
        bits, scores = positions.astype(jnp.int8), score.pack(cost, violation, tiebreak)
        here = state.position if "_moves_from_sample" in vars(self) else bits
        return equations.move(self, equations.remember(self, state, bits, scores), here)

    def _with(self, **changes: Any) -> Self:
        """Unlike `dataclasses.replace`, this suits a subclass with any constructor."""
        changed = jax.tree.map(lambda leaf: leaf, self)
        vars(changed).update(changes)
        return changed

    def _result_name(self) -> str:
        return "classic" if type(self) is BPSO else super()._result_name()

    def _described(self) -> dict[str, Any]:
        unused = {"static": _TRACED[-3:], "adaptive": ()}.get(self.constraints, _TRACED[-4:])
        return {
            name: ("schedule" if name in SCHEDULED else "function") if callable(value) else value
            for name, value in vars(self).items()
            if name not in unused and name[0] != "_"
        }

    def _fitted_to(self, problem: Search, starts: int) -> Self:
        changes: dict[str, Any] = {"_moves_from_sample": True} if problem.moves_from_sample else {}
        if not contexts.inside_trace():  # one dtype, so that no new value recompiles
            numbers = {name: v for name, v in vars(self._with()).items() if name in _TRACED}
            changes |= jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), numbers)
        return self._with(**changes)

    def _open_schedules(self) -> dict[str, schedules.Schedule]:
        values = {name: getattr(self, name) for name in SCHEDULED}
        return {n: v for n, v in values.items() if callable(v) and type(v) is not schedules.Table}

    def _tabled(self, moves: range, size: int, ahead: bool = False) -> Self:
        functions = self._open_schedules().items()
        tables = {name: schedules.table(name, f, moves, size, ahead) for name, f in functions}
        return self._with(**tables) if tables else self

    def _with_tables(self, iterations: int | None, *, ahead: bool) -> Self:
        if iterations is None or iterations >= schedules.LONGEST_TABLE:
            return self
        size = (iterations // schedules.WINDOW + 1) * schedules.WINDOW
        return self._tabled(range(iterations), size, ahead)

    def _with_window(self, moves: range) -> Self:
        return self._tabled(moves, schedules.WINDOW)

    def _at_move(self, move: Array) -> Self:
        values = {name: schedules.value_at(f, move) for name, f in self._open_schedules().items()}
        return self._with(**values) if values else self

    def _first_state(
        self, key: Array, problem: Search, shape: tuple[int, ...], start: Array | None
    ) -> Any:
        state = super()._first_state(key, problem, shape, start)
        if not isinstance(state, State):
            return state
        x = hooks.first_positions(problem, state.seed, state.position, start)
        return state._replace(position=x, personal_position=x, best_position=x[0])

    def _as_swarm(self, state: Any) -> State | None:
        return state if isinstance(state, State) else None

    def _after_hooks(self, problem: Search, state: Any, x: Array) -> Any:
        if self.constraints == "repair" and not hooks.has(problem, "repair"):
            raise InputError("constraints='repair' needs a repair(key, x) hook, and there is none")
        return equations.merge_bests(self, problem, state, x) if self._merges(problem) else state

    def _keeps_equations(self) -> bool:
        """Whether the state is a `State` that only these equations change."""
        return not any(overrides(self, name, BPSO) for name in ("init", "ask", "tell", "step"))

    def _merges(self, problem: Search) -> bool:
        return hooks.has(problem, "merge") and self._keeps_equations()

    def _fits_kernel(self) -> bool:
        return self._keeps_equations() and not (callable(self.transfer) or callable(self.topology))

    def _tell_tile(self, tell: Callable[..., Any], state: Any, x: Array) -> Any:
        if not self._fits_kernel():
            return super()._tell_tile(tell, state, x)

        def fused(x: Array, velocity: Array, personal: Array) -> State:
            return tell(state._replace(velocity=velocity, personal_position=personal), x)

        return kernel(fused, used=True)(x, state.velocity, state.personal_position)

    def _reviewed(self, state: Any, x: Array, scores: Array) -> tuple[Array, ...]:
        if not self._keeps_equations():
            return super()._reviewed(state, x, scores)
        return x, state.best_position, state.best_score

    def _evaluations_each(self, problem: Search, particles: int) -> int | None:
        merges = self._merges(problem)  # one with its own best and one with the run's, each
        return 3 * particles if merges else super()._evaluations_each(problem, particles)

    @classmethod
    def _register_pytree(cls) -> None:
        jax.tree_util.register_pytree_with_keys_class(cls)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        def child(value: Any) -> Any:
            if isinstance(value, _DefaultInertia):
                return float(value)
            plain_function = callable(value) and jax.tree_util.all_leaves([value])
            return jax.tree_util.Partial(value) if plain_function else value

        children = [(jax.tree_util.GetAttrKey(n), child(getattr(self, n))) for n in _TRACED]
        others = _Others()
        vars(others).update((n, v) for n, v in vars(self).items() if n not in _STATIC + _TRACED)
        if vars(others):
            children.append((jax.tree_util.GetAttrKey("others"), others))
        return children, tuple(Static(getattr(self, name)) for name in _STATIC)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], children: Any) -> Self:
        swarm, values = object.__new__(cls), [*(held.value for held in static), *children]
        vars(swarm).update(zip(_STATIC + _TRACED, values, strict=False))
        for others in values[len(_STATIC + _TRACED) :]:
            vars(swarm).update(vars(others))
        return swarm


def checked_swarm(swarm: BPSO | None) -> BPSO:
    if swarm is None:
        return BPSO()
    if not isinstance(swarm, BPSO):
        advice = "; give any other algorithm as method=" * isinstance(swarm, Algorithm)
        raise InputError(f"swarm must be a jaxpso.BPSO, not {type(swarm).__name__}{advice}")
    return swarm

"""The swarm's settings."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal, Self, get_args

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpso._engine.algorithms.hybrid.state import Hybrid
from jaxpso._engine.core import validate
from jaxpso._errors import InputError

Coefficient = ArrayLike | Callable[[Any], Any]
Transfer = Literal["sigmoid", "s1", "s2", "s3", "s4", "v1", "v2", "v3", "v4"]
Topology = Literal["global", "ring"]
Constraints = Literal["rank", "static", "adaptive", "feasible", "repair"]

SCHEDULED = ("inertia", "cognitive", "social")
_TRACED = (*SCHEDULED, "v_max", "penalty", "penalty_relax", "penalty_tighten", "penalty_window")
_STATIC = ("particles", "transfer", "topology", "constraints")


class _DefaultInertia(float):
    """A number that `dataclasses.replace` can tell from the user's, and choose again."""


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True)
class BPSO:
    """Settings of a binary particle swarm (Kennedy and Eberhart, 1997). For each bit:

        v <- clip(inertia * v + cognitive * r1 * (p - x) + social * r2 * (g - x), -v_max, v_max)
        x <- 1 if r3 < sigmoid(v) else 0

    where p is the particle's best position, g its neighbourhood's, and r1, r2, r3 are uniform.
    A pytree whose numbers are leaves: new values do not recompile, and can be traced.

    >>> BPSO(particles=30, v_max=4.0).inertia
    1.0

    Attributes:
        particles: the size of the swarm.
        inertia, cognitive, social: a number, or a schedule such as optax's, called with the count
            of moves made. Inertia defaults to 1, since less pulls every velocity to 0, where a
            sigmoid's bits are coin flips. V-shaped transfers settle at 0, and default to 0.9.
        v_max: the velocity limit. By default ln(bits), at least 2, at which a settled particle
            still flips about one bit a move.
        transfer: S-shaped functions give the chance of a 1, V-shaped ones the chance of a flip;
            they are numbered as by Mirjalili and Lewis (2013), and "s2" is "sigmoid".
        topology: "global", or "ring", where a particle sees itself and its two neighbours.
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
    v_max: ArrayLike | None = None
    _: dataclasses.KW_ONLY
    transfer: Transfer = "sigmoid"
    topology: Topology = "global"
    constraints: Constraints = "rank"
    penalty: ArrayLike = 1e6
    penalty_relax: ArrayLike = 1.03
    penalty_tighten: ArrayLike = 1.02
    penalty_window: ArrayLike = 5

    def __post_init__(self) -> None:
        object.__setattr__(self, "particles", validate.whole("particles", self.particles, 1))
        validate.choice("transfer", self.transfer, get_args(Transfer))
        validate.choice("topology", self.topology, get_args(Topology))
        validate.choice("constraints", self.constraints, get_args(Constraints))
        if self.inertia is None or isinstance(self.inertia, _DefaultInertia):
            inertia = _DefaultInertia(0.9 if self.transfer[0] == "v" else 1.0)
            object.__setattr__(self, "inertia", inertia)
        for name in SCHEDULED:
            if not callable(getattr(self, name)):
                validate.number(name, getattr(self, name), 0)
        if self.v_max is not None:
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
        if clash := [name for name in SCHEDULED if name in settings]:
            raise InputError(f"constriction sets {clash[0]} itself; give phi instead")
        pull: Any = phi
        chi = 1 / (pull - 1 + (pull * pull - 2 * pull) ** 0.5)
        return cls(inertia=chi, cognitive=chi * pull, social=chi * pull, **settings)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        def child(value: Any) -> Any:
            if isinstance(value, _DefaultInertia):
                return float(value)
            plain_function = callable(value) and jax.tree_util.all_leaves([value])
            return jax.tree_util.Partial(value) if plain_function else value

        children = [(jax.tree_util.GetAttrKey(n), child(getattr(self, n))) for n in _TRACED]
        return children, tuple(getattr(self, name) for name in _STATIC)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], children: Any) -> Self:
        swarm = object.__new__(cls)
        swarm.__dict__.update(zip(_STATIC + _TRACED, (*static, *children), strict=True))
        return swarm


def checked_swarm(swarm: BPSO | None) -> BPSO:
    if swarm is None:
        return BPSO()
    if not isinstance(swarm, BPSO):
        raise InputError(f"swarm must be a jaxpso.BPSO, not {type(swarm).__name__}")
    return swarm


def described(swarm: BPSO | Hybrid) -> dict[str, Any]:
    """The settings as plain values, for a record of what was run."""
    if isinstance(swarm, Hybrid):
        return {"particles": swarm.particles}
    unused = {"static": _TRACED[-3:], "adaptive": ()}.get(swarm.constraints, _TRACED[-4:])
    settings = {name: value for name, value in vars(swarm).items() if name not in unused}
    return {name: "schedule" if callable(value) else value for name, value in settings.items()}


def coefficient(value: Any, iteration: Array) -> Array:
    """A number's or a schedule's value for this move, as float32."""
    if callable(value):
        # optax's schedules mix their integer count with floats.
        with jax.numpy_dtype_promotion("standard"):
            try:
                value = value(iteration)
            except jax.errors.JAXTypeError as error:
                raise InputError(
                    "JAX cannot trace a schedule of the swarm: it calls NumPy or math, or branches "
                    "on the move. Write it with jax.numpy to use it in step or tell under jit"
                ) from error
    return jnp.asarray(value, jnp.float32)


def velocity_limit(swarm: BPSO, bits: int) -> Array:
    return jnp.asarray(max(2.0, math.log(bits)) if swarm.v_max is None else swarm.v_max, "float32")

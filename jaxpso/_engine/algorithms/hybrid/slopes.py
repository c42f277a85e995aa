"""The objective's gradients, where JAX can take them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from jaxpso._engine.core import score
from jaxpso._engine.problem import hooks
from jaxpso._engine.problem.search import Search


class Slopes(NamedTuple):
    """`at(x, keys)` gives the score of a flat float position, and its (2, bits) slopes."""

    at: Callable[[Array, Array], tuple[Array, Array]]
    of_violation: bool


def values(problem: Search, shape: tuple[int, ...], x: Array, keys: Array) -> tuple[Array, ...]:
    """What the objective returns for each flat position; `keys` is the stream of its noise."""
    return hooks.evaluate(problem, x.reshape(-1, *shape), keys)


def _reached(jaxpr: Any) -> list[bool]:
    """Whether each output is computed from the last input."""
    reached = {jaxpr.invars[-1]}

    def has(var: Any) -> bool:
        return not isinstance(var, Literal) and var in reached

    for equation in jaxpr.eqns:
        if any(map(has, equation.invars)):
            reached.update(equation.outvars)
    return [has(var) for var in jaxpr.outvars]


def slopes_of(problem: Search, shape: tuple[int, ...], bits: int) -> Slopes | None:
    """None if there is no gradient, as with callbacks and `while_loop`, or it is plainly zero."""

    def traced(x: Array, keys: Array, one: Array) -> tuple[Array, ...]:
        def parts(x: Array) -> list[Array]:
            return [part[0].astype(float) for part in values(problem, shape, x[None], keys)]

        found, linear = jax.linearize(parts, x)

        def slope(index: int) -> Array:
            if index >= len(found):
                return jnp.zeros_like(x)
            return jax.linear_transpose(lambda change: linear(change)[index], x)(one)[0]

        return score.pack(*found), slope(1), slope(0)

    try:
        closed = jax.make_jaxpr(traced)(
            jax.ShapeDtypeStruct((bits,), jnp.float32),
            jax.ShapeDtypeStruct((2,), jnp.uint32),
            jax.ShapeDtypeStruct((), jnp.result_type(float)),
        )
    except Exception:  # a fault of the objective itself is raised when the particles call it
        return None
    _, of_violation, of_cost = _reached(closed.jaxpr)

    def at(x: Array, keys: Array) -> tuple[Array, Array]:
        found, *both = jax.core.eval_jaxpr(
            closed.jaxpr, closed.consts, x, keys, jnp.ones((), float)
        )
        slope = lax.stop_gradient(jnp.stack(both)).astype(float)
        return found, jnp.where(jnp.isfinite(slope), slope, 0)

    return Slopes(at, of_violation) if of_violation or of_cost else None

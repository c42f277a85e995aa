"""Differentiates the objective with respect to the bits, if JAX can."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from jaxpso._engine.core import score
from jaxpso._engine.problem import hooks
from jaxpso._engine.problem.search import Search


class Gradient(NamedTuple):
    """`at(x, keys)` gives a flat position's score, and the gradients of its violation and cost."""

    at: Callable[[Array, Array], tuple[Array, Array]]
    of_violation: bool  # whether the violation has a gradient


def _reached(jaxpr: Any) -> list[bool]:
    """Whether each output is computed from the last input."""
    reached = {jaxpr.invars[-1]}

    def has(var: Any) -> bool:
        return not isinstance(var, Literal) and var in reached

    for equation in jaxpr.eqns:
        if any(map(has, equation.invars)):
            reached.update(equation.outvars)
    return [has(var) for var in jaxpr.outvars]


def gradient_of(problem: Search, shape: tuple[int, ...]) -> Gradient | None:
    """Return None if JAX has no gradient (callbacks, `while_loop`), or if it is always zero."""

    def traced(x: Array, keys: Array, one: Array) -> tuple[Array, ...]:
        def parts(x: Array) -> list[Array]:
            return [a[0].astype(float) for a in hooks.evaluate(problem, x.reshape(1, *shape), keys)]

        found, linear = jax.linearize(parts, x)

        def grad(index: int) -> Array:
            if index >= len(found):
                return jnp.zeros_like(x)
            return jax.linear_transpose(lambda change: linear(change)[index], x)(one)[0]

        return score.pack(*found), grad(1), grad(0)

    try:
        closed = jax.make_jaxpr(traced)(
            jax.ShapeDtypeStruct((math.prod(shape),), jnp.float32),
            jax.ShapeDtypeStruct((2,), jnp.uint32),
            jax.ShapeDtypeStruct((), jnp.result_type(float)),
        )
    except Exception:  # an error in the objective itself is raised when it is evaluated
        return None
    _, of_violation, of_cost = _reached(closed.jaxpr)

    def at(x: Array, keys: Array) -> tuple[Array, Array]:
        found, *both = jax.core.eval_jaxpr(
            closed.jaxpr, closed.consts, x, keys, jnp.ones((), float)
        )
        grad = lax.stop_gradient(jnp.stack(both)).astype(float)
        return found, jnp.where(jnp.isfinite(grad), grad, 0)

    return Gradient(at, of_violation) if of_violation or of_cost else None

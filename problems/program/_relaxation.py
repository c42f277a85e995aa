"""A rough linear relaxation, by the primal-dual hybrid gradient method (PDHG).

It needs only products with the matrix. The step sizes are Pock and Chambolle's (2011), and the
restarted, reflected Halpern iteration is Lu and Yang's (2024).

The same iteration makes a *dive*: a growing push away from 1/2 drives the variables to 0 or 1,
while the multipliers keep the rows nearly met.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpso.extend import geometric, int32
from jaxpso.problems.program._core import Core, Presolved

_FIRST_PUSH = 0.012  # as a share of the last
_MOST_CHANGE = 2.0  # of the primal weight, at a restart
_WEIGHT_RANGE = 1e-4, 1e3


class Relaxation(NamedTuple):
    x: Array  # (variables,) between 0 and 1
    multiplier: Array  # (rows,)
    primal_weight: Array  # the higher, the more the steps favour the rows over the cost


class Push(NamedTuple):
    """In an iteration a variable moves by up to `strength` times its distance from `origin`."""

    strength: Array  # (variables,) in the last iteration; all 0 for the plain relaxation
    origin: Array  # (variables,)


def relaxed(
    program: Presolved, core: Core, cost: Array, start: Relaxation, push: Push, iterations: Array
) -> Relaxation:
    """Run PDHG from `start`. Variables outside the core keep their values."""
    (variables, matrix, transposed, coupling), weight = core, start.primal_weight
    fixed = jnp.where(variables.place < 0, start.x, 0)
    excess, cost = program.transposed.combined(fixed, -program.bound), cost + program.field(fixed)
    cost, strength, origin, x = map(variables.gathered, (cost, *push, start.x))
    none, ones = jnp.zeros_like(x), jnp.ones_like(x)

    row_size = transposed.combined(ones, jnp.zeros_like(excess), jnp.abs)
    column_size = matrix.combined(jnp.ones_like(excess), none + 1e-3, jnp.abs)
    curvature = none if coupling is None else coupling.combined(ones, none, jnp.abs)
    primal_step = 1 / (weight * column_size + curvature)
    dual_step = jnp.where(row_size > 0, weight / row_size, 0)
    floor, plain = jnp.where(program.equality, -jnp.inf, none[0]), strength[0] == 0
    anchor = x, start.multiplier

    def iterate(index: Array, point: tuple[Array, Array]) -> tuple[Array, Array]:
        (x, y), done = point, index.astype(jnp.float32)
        slope = matrix.combined(y, cost)
        if coupling is not None:
            slope = coupling.combined(x, slope)
        growth = geometric(_FIRST_PUSH, 1.0, done / iterations.astype(jnp.float32))
        new_x = jnp.clip(x - primal_step * slope + growth * strength * (x - origin), 0, 1)
        new_y = jnp.maximum(y + dual_step * transposed.combined(2 * new_x - x, excess), floor)
        halpern, share = plain & (index + 1 < iterations), 1 / (done + 2)
        return tuple(  # type: ignore[return-value]
            jnp.where(halpern, (1 - share) * (2 * new - old) + share * first, new)
            for new, old, first in zip((new_x, new_y), point, anchor, strict=True)
        )

    x, y = matrix.kernel(lambda: lax.fori_loop(int32(0), iterations, iterate, anchor))()

    # The primal weight moves half way to the ratio of the distances that the two sides went.
    primal, dual = (x - anchor[0]) ** 2 @ column_size, (y - anchor[1]) ** 2 @ row_size
    change = jnp.clip(jnp.sqrt(jnp.sqrt(dual / primal) / weight), 1 / _MOST_CHANGE, _MOST_CHANGE)
    weight = jnp.where((primal > 1e-8) & (dual > 1e-12), weight * change, weight)
    return Relaxation(variables.scattered(x, start.x), y, jnp.clip(weight, *_WEIGHT_RANGE))

"""Estimates of what each move would change, from the gradient and from the moves tried so far.

The parts of a value are the violation and then each cost. An estimate is the gradient's prediction
plus a learnt correction. Without a gradient, the correction is the whole estimate.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._engine.core.score import COST, VIOLATION
from jaxpso._engine.problem.blocks import Blocks

_LEAST_VARIANCE = 0.05  # so that any estimate can still be corrected
_SLACK_VARIANCE = 0.3
_MISMATCH_RATE = 0.05
_GRAD_RATE = 0.1
_FIRST_EVIDENCE = 0.005  # the prior for no curvature; the weight of one measurement of 200 moves


class Estimates(NamedTuple):
    """What is known of the moves from one position."""

    grad: Array  # (parts, bits): see `with_gradient`
    has_grad: Array  # (parts, bits) bool: whether the gradient has ever been other than 0
    grad_at: Array  # (bits,) bool: the position of the last gradient
    curvature: Array  # (parts, bits): half the second derivative in each decision
    evidence: Array  # (bits,): the total weight of the measurements of `curvature`
    correction: Array  # (parts, moves)
    variance: Array  # (parts, moves): 1 if the move was never tried, and near 0 if it just was
    slack: Array  # (): what the violation could gain before the position is infeasible
    mismatch: Array  # (): the mean relative error, from 0 to 1, of the estimates with low variance


def first(parts: int, bits: int, moves: int) -> Estimates:
    by_bit, by_move = jnp.zeros((parts, bits), float), jnp.zeros((parts, moves), float)
    return Estimates(
        grad=by_bit,
        has_grad=by_bit != 0,
        grad_at=by_bit[0] != 0,
        curvature=by_bit,
        evidence=by_bit[0] + _FIRST_EVIDENCE,
        correction=by_move,
        variance=by_move + 1,
        slack=jnp.zeros((), float),
        mismatch=jnp.full((), 0.1, float),
    )


def _have_gradient(has_grad: Array, blocks: Blocks, x: Array) -> Array:
    """(parts, moves): the moves for which the gradient gives an estimate."""
    marks = has_grad.astype(float)
    return blocks.each("by_gradient", x=x, grad=marks, curvature=0 * marks) != 0


def with_gradient(known: Estimates, blocks: Blocks, x: Array, grad: Array) -> Estimates:
    """Store the gradient at `x`, and update the curvature.

    A constraint has no gradient while it holds. So the violation's gradient is a mean over recent
    infeasible positions, which weighs each constraint by how often it was broken.
    """
    old, new = known.grad[VIOLATION], grad[VIOLATION]
    rate = jnp.where((old != 0).any(), _GRAD_RATE, 1) * (new != 0).any().astype(float)
    grad, has_grad = grad.at[VIOLATION].set(old + rate * (new - old)), known.has_grad | (grad != 0)

    # A squared decision changes its own gradient as it moves. Simultaneous moves add noise.
    step = blocks.each("difference", x=known.grad_at, after=x)
    moved = ((step != 0) & known.has_grad[COST:].any()).astype(float)
    weight = moved / jnp.maximum(moved.sum(), 1)
    evidence = jnp.minimum(known.evidence + weight, 10)
    measured = (grad - known.grad).at[VIOLATION].set(0) / jnp.where(step != 0, 2 * step, 1)[None]
    # Drop the corrections that the gradient or the curvature now accounts for.
    replaced = _have_gradient(
        (has_grad & ~known.has_grad) | (measured * moved[None] != 0), blocks, x
    )
    return known._replace(
        grad=grad,
        has_grad=has_grad,
        grad_at=x,
        curvature=known.curvature + (weight / evidence)[None] * (measured - known.curvature),
        evidence=evidence,
        correction=jnp.where(replaced, 0, known.correction),
    )


def changes(known: Estimates, blocks: Blocks, x: Array) -> Array:
    """(parts, moves): the estimates for the position `x`."""
    parabola = blocks.each("by_gradient", x=x, grad=known.grad, curvature=known.curvature)
    return parabola + known.correction


def corrected(
    known: Estimates, blocks: Blocks, x: Array, value: Array, made: Array, found: Array
) -> Estimates:
    """Correct the estimates, after the sets of moves `made` from `x` gave the values `found`.

    As in a Kalman filter, each error is shared among its moves in proportion to their variance. An
    error that many uncertain moves share has little weight.
    """
    made = made.astype(float)
    expected = made @ changes(known, blocks, x).T
    change = (found - value[None]).at[:, VIOLATION].add(known.slack)
    error, usable = change - expected, jnp.isfinite(change)
    # A feasible position shows only that the violation has gained no more than the slack.
    hidden = found[:, VIOLATION] == 0
    usable = usable.at[:, VIOLATION].min(~hidden | (error[:, VIOLATION] < 0))
    error = jnp.where(usable, error, 0)

    variance = jnp.where(blocks.each("only_forced", x=x)[None], 0, known.variance + _LEAST_VARIANCE)
    shared = made @ variance.T
    # At a feasible position, the slack is one more uncertain term in the violation's error.
    slack_variance = jnp.where(value[VIOLATION] > 0, 0, _SLACK_VARIANCE)
    shared = shared.at[:, VIOLATION].add(slack_variance)
    inverse = jnp.where(usable & (shared > 0), 1 / shared, 0)
    weight = variance**2 * ((inverse**2).T @ made)
    shift = variance**2 * ((inverse**2 * error).T @ made) / jnp.maximum(weight, 1)
    slack_weight = (slack_variance * inverse[:, VIOLATION]) ** 2
    slack_shift = slack_weight @ error[:, VIOLATION] / jnp.maximum(slack_weight.sum(), 1)

    sure = (usable & (shared < 0.5) & (expected != 0))[:, 1:]
    size = jnp.abs(error) / (jnp.abs(error) + jnp.abs(expected))
    mismatch = jnp.where(sure, size[:, 1:] - known.mismatch, 0).sum()
    mismatch /= jnp.maximum(sure.sum().astype(float), 1)
    return known._replace(
        correction=jnp.nan_to_num(known.correction + shift),
        variance=known.variance * (1 - jnp.minimum(weight, 1)),
        slack=jnp.maximum(known.slack - slack_shift, 0),
        mismatch=known.mismatch + _MISMATCH_RATE * mismatch,
    )


def after_move(
    known: Estimates, blocks: Blocks, x: Array, value: Array, made: Array, found: Array
) -> Estimates:
    """The estimates at the position that the moves `made` lead to, whose values are `found`."""
    gained = changes(known, blocks, x)[VIOLATION] @ made.astype(float)
    slack = jnp.maximum(known.slack - value[VIOLATION] - gained, 0)
    back, new = blocks.each("outdated", made=made)
    # A correction to a gradient is mostly curvature, which is the same in both directions.
    undone = back[None] & ~_have_gradient(known.has_grad, blocks, x)
    correction = jnp.where(undone, -known.correction, known.correction)
    moves = made.sum().astype(float)
    # The other estimates lose certainty, and more so if moves have been seen to interact.
    stale = jnp.minimum(known.mismatch * moves / len(made) ** 0.75, 1)
    return known._replace(
        correction=correction,
        variance=jnp.where(new[None], 1, known.variance + stale * (1 - known.variance)),
        slack=jnp.where((found[VIOLATION] == 0) & jnp.isfinite(slack), slack, 0),
    )

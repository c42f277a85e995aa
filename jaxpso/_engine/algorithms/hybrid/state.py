"""The state of one run of the default method. Old checkpoints rely on the order of the fields."""

from typing import NamedTuple

from jax import Array


class Particles(NamedTuple):
    """The annealing chains. Positions are flat, and scores are as in `core/score.py`."""

    position: Array  # (particles, bits) int8
    score: Array  # (particles, 3)
    personal_position: Array  # (particles, bits) int8
    personal_score: Array  # (particles, 3)
    temperature: Array  # (): 0 until a move has changed the cost
    penalty: Array  # (): the weight of a violation, as a multiple of the ratio of `change`
    change: Array  # (2,): how much a small move typically changes the violation and the cost
    gain: Array  # (kinds,): the recent decrease from each kind of move
    tries: Array  # (kinds,): how often each was tried meanwhile


class GradientSearch(NamedTuple):
    """The state of the gradient search. An axis of length 2 is the violation, then the cost."""

    position: Array  # (bits,) int8: to evaluate next
    velocity: Array  # (bits,): a bit flips when this reaches 1
    tabu: Array  # (bits,) int32: the steps until a bit may be picked again
    side: Array  # () int8: the value of the bits that the next step picks among
    last_position: Array  # (bits,) int8
    last_value: Array  # (2,)
    last_grad: Array  # (2, bits)
    curvature: Array  # (bits,): what a flip adds to the cost beyond the gradient's estimate
    evidence: Array  # (bits,): the weight of the flips that `curvature` was learnt from
    mean_grad: Array  # (2, bits): the violation's mean gradient, when setting and when clearing
    penalty: Array  # (): the weight of a violation; 0 until the violation has a gradient
    scale: Array  # (): a low quantile of the estimated changes, the unit of temperature
    rate: Array  # (): the most that a velocity gains in a step
    last_merit: Array  # (): the merit of the previous step's best flip, which was on the other side


class Schedule(NamedTuple):
    """The current cooling cycle, and each mode's results so far."""

    mode: Array  # () int32, as are the next five
    step: Array  # (): iterations of this cycle so far
    length: Array  # (): iterations of this cycle
    leader: Array  # (): the mode that gets most of the time
    polish_left: Array  # (): the iterations that polishing may still take
    cycles: Array  # (modes,): how many each mode has finished
    found: Array  # (3,): the best score of this cycle's second half
    results: Array  # (cycles, modes, 3): `found` of every finished cycle


class HybridState(NamedTuple):
    """One run between two iterations. The fields that `State` also has mean the same here."""

    seed: Array
    iteration: Array
    best_position: Array
    best_score: Array
    improved_at: Array
    particles: Particles
    search: GradientSearch
    schedule: Schedule

"""What one run of the hybrid carries from iteration to iteration."""

from typing import NamedTuple

from jax import Array


class Particles(NamedTuple):
    """The annealed particles. Positions are flat, and scores as in `score`."""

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
    """The particle that follows the gradient. An axis of two is violation, then cost."""

    position: Array  # (bits,) int8: to evaluate next
    velocity: Array  # (bits,): a bit flips when this reaches 1
    tabu: Array  # (bits,) int32: the steps until a bit may be picked again
    side: Array  # () int8: the value of the bits that the next step picks among
    last_position: Array  # (bits,) int8
    last_value: Array  # (2,)
    last_grad: Array  # (2, bits)
    curvature: Array  # (bits,): what a flip adds to the cost beyond the grad's estimate
    evidence: Array  # (bits,): the weight of the flips that `curvature` was learnt from
    mean_grad: Array  # (2, bits): the violation's recent grad, when adding and when dropping
    penalty: Array  # (): the weight of a violation; 0 until one has a grad
    scale: Array  # (): a low quantile of the estimated changes, the unit of temperature
    rate: Array  # (): the most that a velocity gains in a step
    last_merit: Array  # (): the best estimated change among the bits of the other value


class Schedule(NamedTuple):
    """Which mode has the current cooling cycle, and how each mode has done."""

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

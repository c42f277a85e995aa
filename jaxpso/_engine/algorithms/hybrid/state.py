"""The hybrid's settings, and what one run of it carries from iteration to iteration."""

import dataclasses
from typing import NamedTuple

import jax
from jax import Array

from jaxpso._engine.core import score

_PARTICLES = 16  # one vector of float32 on a wide processor
_MOST_STEPS = 4
_STEP_WORK = 2**15  # about 50 us for all the particles


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Hybrid:
    """Stands where a `BPSO` would.

    Attributes:
        particles: 0 for the default.
        gradient, pulls: switches, to measure what each part gives.
        steps: of the scout in an iteration. The particles take twice as many.
    """

    particles: int = 0
    gradient: bool = True
    pulls: bool = True
    steps: int = 1

    def with_room_for(self, starts: int) -> "Hybrid":
        return dataclasses.replace(self, particles=self.particles or max(_PARTICLES, starts))

    def paced(self, work: float) -> "Hybrid":
        """With more steps in an iteration where an evaluation's `work` is slight."""
        steps = min(_MOST_STEPS, max(1, _STEP_WORK / max(work, 1)))
        return dataclasses.replace(self, steps=int(steps))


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


class Scout(NamedTuple):
    """The particle that follows the gradient. An axis of two is violation, then cost."""

    position: Array  # (bits,) int8: to evaluate next
    velocity: Array  # (bits,): a bit flips when this reaches 1
    tabu: Array  # (bits,) int32: the steps until a bit may be picked again
    side: Array  # () int8: the value of the bits that the next step picks among
    last_position: Array  # (bits,) int8
    last_value: Array  # (2,)
    last_slope: Array  # (2, bits)
    curvature: Array  # (bits,): what a flip adds to the cost beyond the slope's estimate
    evidence: Array  # (bits,): the weight of the flips that `curvature` was learnt from
    mean_slope: Array  # (2, bits): the violation's recent slope, when adding and when dropping
    penalty: Array  # (): the weight of a violation; 0 until one has a slope
    scale: Array  # (): a low quantile of the estimated changes, the unit of temperature
    rate: Array  # (): the most that a velocity gains in a step
    rival: Array  # (): the best estimated change among the bits of the other value


class Schedule(NamedTuple):
    """Which mode has the current cooling cycle, and how each mode has done."""

    mode: Array  # () int32, as are the next five
    step: Array  # (): iterations of this cycle so far
    length: Array  # (): iterations of this cycle
    leader: Array  # (): the mode that gets most of the time
    credit: Array  # (): the iterations that polishing may still take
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
    scout: Scout
    schedule: Schedule

    @property
    def best_cost(self) -> Array:
        return score.cost_of(self.best_score)

    @property
    def best_violation(self) -> Array:
        return self.best_score[..., score.VIOLATION]

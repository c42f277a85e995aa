"""The search plans for PMU placement: the classic swarm, and the hybrid with its hooks."""

import math
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso import BPSO, State
from jaxpso.extend import Constraints, Plan, classic, kernel_map, whole_swarm, with_hooks
from jaxpso.problems.pmu._budget import Rollouts
from jaxpso.problems.pmu._channels import WiredPlacement
from jaxpso.problems.pmu._fitness import (
    DeducingFitness,
    Fitness,
    LoopFitness,
    MatrixFitness,
    WiredFitness,
)
from jaxpso.problems.pmu._kirchhoff import failures
from jaxpso.problems.pmu._moves import Cover, Placement, RepairedStart, map_with_seeds
from jaxpso.problems.pmu._packed import for_bits
from jaxpso.problems.pmu._reduction import Reduced, presolve
from jaxpso.problems.pmu._sites import Sites, padded

_CLASSIC_ITERATIONS = 200
# On a smaller grid without zero injection or channels, runs reach the optimum as often without the
# merge, which is a third of the time to compile.
_MERGE_ABOVE_BUSES = 128


class ImprovedPlacements(RepairedStart):
    """The fitness, with hooks that repair, improve and merge placements."""

    def __init__(self, sites: Sites, fitness: Fitness, reduced: Reduced) -> None:
        self.shape, self.fitness = fitness.shape, fitness  # type: ignore[misc]
        self.cover = Cover.of(sites, reduced)
        self.network, self.survive, self.owners = None, None, None
        if isinstance(fitness, DeducingFitness):
            self.network, self.survive = fitness.network, fitness.survive
            # Padding pairs bus 0 with itself, as A does.
            self.owners = padded(sites.reach.owners, len(fitness.network.reach.items))

    @property
    def evaluate(self) -> Any:
        return self.fitness.evaluate

    def _placement(self, x: Array, *, deducing: bool = True) -> Placement:
        if isinstance(self.fitness, WiredFitness):
            return WiredPlacement(self.cover, self.fitness.links, x)
        return Placement(self.cover, self.network if deducing else None, self.survive, x)

    def _observed(self, x: Array) -> Array:
        """Add a PMU at every free bus next to an unobserved one, until all are observed."""
        network = self.network
        assert network is not None

        def surround(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            failed = kernel_map(partial(failures, network, self.survive), carry[0])
            near = jnp.zeros_like(failed).at[:, self.owners].max(failed[:, network.reach.items])
            more = jnp.where((near > 0) & self.cover.free[None], 1, carry[0])
            return more, (more != carry[0]).any()

        return lax.while_loop(lambda carry: carry[1], surround, (x, jnp.bool_(True)))[0]

    @whole_swarm
    def repair(self, key: Array, x: Array, state: State | None) -> Array:
        x = map_with_seeds(lambda x, s: self._placement(x, deducing=False).repaired(s), key, x)
        return x if self.network is None else self._observed(x)

    @whole_swarm
    def improve(self, key: Array, x: Array, state: State | None) -> Array:
        return map_with_seeds(lambda x, seed: self._placement(x).improved(seed), key, x)

    @whole_swarm
    def merge(self, key: Array, a: Array, b: Array) -> Array:
        return kernel_map(lambda a, b: self._placement(b).merged(a), a, b)


class SmallPlacements(ImprovedPlacements):
    """For small grids: `improve` also repairs, so that only one kernel has to be compiled."""

    @whole_swarm
    def improve(self, key: Array, x: Array, state: State | None) -> Array:
        return map_with_seeds(lambda x, s: self._placement(x).improved(s, repair=True), key, x)


def classic_plan(
    sites: Sites,
    fitness: Fitness | Rollouts,
    constraints: Constraints | None,
    iterations: int | None,
) -> Plan:
    """The settings of Babu and Bhattacharyya's Table 1, which has no v_max or iteration count."""
    import optax

    moves = _CLASSIC_ITERATIONS if iterations is None else iterations
    swarm = BPSO(
        particles=20,
        inertia=optax.linear_schedule(0.99, 0.95, max(moves - 1, 1)),
        cognitive=2.04,
        social=2.04,
        v_max=4.0,
        constraints=constraints or "rank",
    )
    if isinstance(fitness, Rollouts):
        search, loops = classic(fitness, constraints or "rank"), True
    elif constraints in ("feasible", "repair"):
        every = presolve(sites, keep_every_answer=True)
        search, loops = classic(ImprovedPlacements(sites, fitness, every), constraints), True
    else:
        search, loops = for_bits(fitness), isinstance(fitness, LoopFitness)
    return Plan(search, swarm, runs=10, iterations=moves, scalar_loops=loops)


def hybrid_plan(
    sites: Sites, fitness: Fitness, reduced: Reduced, constraints: Constraints | None
) -> Plan:
    def undominated(starts: np.ndarray) -> np.ndarray:
        """Move each starting PMU at a dominated bus to the bus that dominates it."""
        moved, (start, bus) = np.zeros_like(starts), np.nonzero(starts)
        moved[start, reduced.dominator[bus]] = 1
        return moved

    # At the velocity limit a bit flips with chance sigmoid(-v_max), about n**-0.5 for n free bits.
    # So a converged particle still flips sqrt(n) bits, which gives `improve` a new start. The
    # counts of particles, runs and iterations were found by trial.
    v_max = max(0.5, 0.5 * math.log(1 + reduced.free.sum()))
    small, without_merge = len(sites.cost) <= 1000, None
    if isinstance(fitness, MatrixFitness) and len(sites.cost) <= _MERGE_ABOVE_BUSES:
        hooks = ["improve", "repair"] if constraints == "repair" else ["improve"]
        without_merge = with_hooks(SmallPlacements(sites, fitness, reduced), hooks)
    return Plan(
        with_hooks(ImprovedPlacements(sites, fitness, reduced), ("repair", "improve", "merge")),
        BPSO(particles=8, v_max=round(v_max, 2), constraints=constraints or "rank"),
        runs=8 if small else 2,
        patience=20 if small else 40,
        encode=undominated,
        keep=4,
        scalar_loops=True,
        preferred=without_merge,  # checkpoints and studies from before 0.3.0 resume with the merge
    )


def budget_plan(rollouts: Rollouts, constraints: Constraints | None) -> Plan:
    # A converged particle flips about one bit, as each new PMU pushes another out of the budget.
    v_max = math.log(1 + math.prod(rollouts.shape))
    small = rollouts.shape[-1] <= 1000
    return Plan(
        with_hooks(rollouts, ("repair", "improve")),
        BPSO(particles=4, v_max=round(v_max, 2), constraints=constraints or "rank"),
        runs=8 if small else 2,
        patience=20,
        timed_patience=100,
        keep=4,
        scalar_loops=True,
    )

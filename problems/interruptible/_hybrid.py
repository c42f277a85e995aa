"""The hybrid swarm: each sampled schedule is trimmed to the contracts, and partly annealed."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso import BPSO, State
from jaxpso.extend import Constraints, Plan, geometric, kernel, random, whole_swarm
from jaxpso.problems.interruptible._anneal import anneal
from jaxpso.problems.interruptible._fitness import Fitness, by_hour, by_particle

if TYPE_CHECKING:
    from jaxpso.problems.interruptible._model import InterruptibleLoads

# These, and the plan's figures, were found by trial.
_AFRESH_FROM = 0.4  # share of hours that are mismatched: short, or over by more than a mean load
_LEAST_REHEAT = 0.2  # the least share of the cooling that a window goes through
_WINDOW_H = 4, 48  # its least and greatest width
# Rounds of an anneal for each load and free hour. The range keeps a step near 0.3 s at most,
# unless the case is so large that it would then get less than the least.
_ROUNDS_AFRESH, _ROUNDS_WINDOW, _ROUNDS_LEAST = 200, 50, 8
_ROUNDS_RANGE = 4_000, 400_000


class Annealed(Fitness):
    """The fitness with the hybrid's hooks."""

    moves_from_sample = True

    def __init__(self, problem: "InterruptibleLoads") -> None:
        super().__init__(problem)
        self.order = self.capacity.argsort().astype(np.int32)
        self.rank = self.order.argsort().astype(np.int32)

    @whole_swarm
    def repair(self, key: Array, x: Array, state: State | None = None) -> Array:
        """Make every row keep its contract. Meeting the requirement is left to `improve`."""
        return by_particle(kernel(self.trimmed)(by_hour(x)))

    @whole_swarm
    def improve(self, key: Array, x: Array, state: State | None = None) -> Array:
        """Anneal the mismatched hours and a random window; if there are many, all afresh."""
        keys = random.words(jax.random.key_data(key), (len(x), 6))
        off = by_hour(x)
        surplus = (self.curtailed(off) - self.required[:, None]).T
        free, reheat, rounds = jax.vmap(self._scope)(surplus, random.unit(keys[:, 2:]))

        def one(particle: tuple[Array, ...]) -> Array:
            return anneal(self, self.order, *particle)

        particles = (
            keys[:, :2],
            off[:, self.order].transpose(2, 0, 1),
            surplus,
            free,
            reheat,
            rounds,
        )
        return kernel(lambda: lax.map(one, particles))().transpose(0, 2, 1)[:, self.rank]

    def _scope(self, surplus: Array, draws: Array) -> tuple[Array, Array, Array]:
        """One anneal's free hours, reheat and rounds. Windows favour the hours that waste most."""
        loads, hours = self.shape
        waste = jnp.maximum(surplus, 0).astype(jnp.float32)
        mismatched = (surplus < 0) | (waste > jnp.asarray(self.capacity, jnp.float32).mean())
        afresh = mismatched.mean(dtype=jnp.float32) > _AFRESH_FROM

        odds = jnp.cumsum(2 * waste + waste.mean() + 1)
        centre = (odds < draws[0] * odds[-1]).sum(dtype=jnp.float32) + 4 * (draws[1] - 0.5)
        narrow, wide = _WINDOW_H[0], float(np.clip(1.5 * hours, *_WINDOW_H))
        width = geometric(narrow, wide, draws[2])
        window = jnp.abs(jnp.arange(hours, dtype=jnp.float32) - centre) <= width / 2

        free = window | mismatched | afresh
        cells = loads * free.sum(dtype=jnp.float32)
        rounds = jnp.clip(cells * jnp.where(afresh, _ROUNDS_AFRESH, _ROUNDS_WINDOW), *_ROUNDS_RANGE)
        reheat = jnp.where(afresh, 1, _LEAST_REHEAT + (1 - _LEAST_REHEAT) * draws[3])
        return free, reheat, jnp.maximum(rounds, _ROUNDS_LEAST * cells).astype(jnp.int32)


def plan(problem: "InterruptibleLoads", constraints: Constraints) -> Plan:
    """A few particles, pulled hard to the swarm's best.

    An even mix of two good schedules is mismatched in most hours, and must be annealed afresh.
    These pulls sample the swarm's best with a bit or two flipped, some towards the particle's own.
    A run soon settles on a small case, so there many short runs do better than a long one.
    """
    loads, hours = problem.shape
    cognitive = min(0.5, 150 / (loads * hours))  # flips about one more bit, at any size
    swarm = BPSO(particles=4, cognitive=cognitive, social=200.0, constraints=constraints)
    patience = int(np.clip(loads * hours // 40, 30, 150))
    return Plan(
        Annealed(problem),
        swarm,
        runs=16 if loads * hours <= 1000 else 2,
        iterations=200,
        patience=patience,
        scalar_loops=True,
        timed_patience=patience,
    )

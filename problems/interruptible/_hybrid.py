"""The hybrid method: each sampled schedule is trimmed to the contracts, and then annealed."""

from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso import BPSO, State
from jaxpso.extend import Constraints, Plan, geometric, kernel, kernel_map, random, whole_swarm
from jaxpso.problems.interruptible._anneal import anneal
from jaxpso.problems.interruptible._fitness import Fitness, by_hour, by_particle

if TYPE_CHECKING:
    from jaxpso.problems.interruptible._model import InterruptibleLoads

# These, and the plan's figures, were found by trial.
_RESTART_FROM = 0.4  # the share of mismatched hours (short, or a mean load over) for a restart
_LEAST_REHEAT = 0.2  # the least share of the cooling schedule that a window goes through
_WINDOW_H = 4, 48  # a window's least and greatest width
# Rounds of annealing for each load and free hour. The range keeps an iteration near 0.3 s at most,
# unless the case is so large that it would then get less than the least.
_ROUNDS_RESTART, _ROUNDS_WINDOW, _ROUNDS_LEAST = 200, 50, 8
_ROUNDS_RANGE = 4_000, 400_000


class Hybrid(Fitness):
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
        """Anneal the mismatched hours and a random window; if there are many, all hours."""
        keys = random.words(jax.random.key_data(key), (len(x), 6))
        off = by_hour(x)
        surplus = (self.curtailed(off) - self.required[:, None]).T
        free, reheat, rounds = jax.vmap(self._scope)(surplus, random.unit(keys[:, 2:]))
        by_capacity = off[:, self.order].transpose(2, 0, 1)
        one = partial(anneal, self, self.order)
        off = kernel_map(one, keys[:, :2], by_capacity, surplus, free, reheat, rounds)
        return off.transpose(0, 2, 1)[:, self.rank]

    def _scope(self, surplus: Array, draws: Array) -> tuple[Array, Array, Array]:
        """One anneal's free hours, reheat and rounds. Windows favour the hours that waste most."""
        loads, hours = self.shape
        waste = jnp.maximum(surplus, 0).astype(jnp.float32)
        mismatched = (surplus < 0) | (waste > jnp.asarray(self.capacity, jnp.float32).mean())
        restart = mismatched.mean(dtype=jnp.float32) > _RESTART_FROM

        odds = jnp.cumsum(2 * waste + waste.mean() + 1)
        centre = (odds < draws[0] * odds[-1]).sum(dtype=jnp.float32) + 4 * (draws[1] - 0.5)
        widest = float(np.clip(1.5 * hours, *_WINDOW_H))
        width = geometric(_WINDOW_H[0], widest, draws[2])
        window = jnp.abs(jnp.arange(hours, dtype=jnp.float32) - centre) <= width / 2

        free = window | mismatched | restart
        cells = loads * free.sum(dtype=jnp.float32)
        rounds = cells * jnp.where(restart, _ROUNDS_RESTART, _ROUNDS_WINDOW)
        rounds = jnp.maximum(jnp.clip(rounds, *_ROUNDS_RANGE), _ROUNDS_LEAST * cells)
        reheat = jnp.where(restart, 1, _LEAST_REHEAT + (1 - _LEAST_REHEAT) * draws[3])
        return free, reheat, rounds.astype(jnp.int32)


def plan(problem: "InterruptibleLoads", constraints: Constraints) -> Plan:
    """A few particles, pulled hard to the swarm's best.

    An even mix of two good schedules is mismatched in most hours, and must be annealed whole.
    These pulls sample the swarm's best with a bit or two flipped, some towards the particle's own.
    A run soon settles on a small case, so there many short runs do better than a long one.
    """
    loads, hours = problem.shape
    cognitive = min(0.5, 150 / (loads * hours))  # flips about one more bit, at any size
    swarm = BPSO(particles=4, cognitive=cognitive, social=200.0, constraints=constraints)
    patience = int(np.clip(loads * hours // 40, 30, 150))
    return Plan(
        Hybrid(problem),
        swarm,
        runs=16 if loads * hours <= 1000 else 2,
        iterations=200,
        patience=patience,
        scalar_loops=True,
        timed_patience=patience,
    )

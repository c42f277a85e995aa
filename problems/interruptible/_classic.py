"""The search of Pedrasa, Spooner and MacGill: their parameters, repair and feasible starts."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso import BPSO, State
from jaxpso.extend import Constraints, Plan, classic, int32, kernel, random, whole_swarm
from jaxpso.problems.interruptible._fitness import FAR, Fitness, aged, by_hour, by_particle

if TYPE_CHECKING:
    from jaxpso.problems.interruptible._model import InterruptibleLoads

_START_ATTEMPTS = 200  # a case may have no feasible schedule


class Repairable(Fitness):
    """The fitness with the repair of the paper's section III-C-4, and starts made by it."""

    @whole_swarm
    def repair(self, key: Array, x: Array, state: State | None = None) -> Array:
        return by_particle(kernel(self._repaired)(jax.random.key_data(key), by_hour(x)))

    @whole_swarm
    def init(self, key: Array, particles: int) -> Array:
        """Repair an empty schedule for each particle, and repeat until the result is feasible."""
        size = (*self.shape[::-1], particles)
        seed = jax.random.key_data(key)

        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, kept, done = carry
            off = self._repaired(random.stream(seed, count, random.INIT), jnp.zeros(size, bool))
            met = (self.curtailed(off) >= self.required[:, None]).all(axis=0)
            return count + 1, jnp.where(done[None, None], kept, off), done | met

        def unfinished(carry: tuple[Array, Array, Array]) -> Array:
            return (carry[0] < _START_ATTEMPTS) & ~carry[2].all()

        start = jnp.int32(0), jnp.zeros(size, bool), jnp.zeros(particles, bool)
        return by_particle(kernel(lambda: lax.while_loop(unfinished, attempt, start))()[1])

    def _repaired(self, keys: Array, off: Array) -> Array:
        """Trim what breaks a contract; then, hour by hour, add available loads at random."""
        max_off_h, min_on_h = self.max_off_h[:, None], self.min_on_h[:, None]
        off = self.trimmed(off)
        digits = min(30, 2 * len(self.capacity).bit_length() + 2)  # so that ties are rare
        limits, rested = self.limits, jnp.full(off.shape[1:], -FAR)

        def hour(state: tuple[Array, ...], given: tuple[Any, ...]) -> tuple[Any, Array]:
            """`hours_off` and `calls` count over the whole horizon."""
            (before, hours_off, calls), (was, after, required, salt, in_hours) = state, given
            more = 1 - int32(before > 0) - int32(after > 0)
            available = jnp.maximum(before, 0) + jnp.maximum(after, 0) < max_off_h
            for side in (before, after):
                available &= (side > 0) | (-side >= min_on_h)
            if limits is not None:
                available &= in_hours[:, None] & (hours_off < limits.max_total_h[:, None])
                available &= calls + more <= limits.max_interruptions[:, None]
            drawn = (random.words(salt, was.shape) >> (32 - digits)).astype(jnp.int32)
            turn = jnp.where(was, -1, jnp.where(available, drawn, np.int32(2**30)))

            # Loads are called in turn. Bisection finds the last one needed without a sort.
            def narrow(digit: Array, last: Array) -> Array:
                trial = last + (np.int32(2 ** (digits - 1)) >> digit)
                return jnp.where(self.curtailed(turn < trial[None]) < required, trial, last)

            none = jnp.zeros(was.shape[1], jnp.int32)
            last = lax.fori_loop(jnp.int32(0), jnp.int32(digits), narrow, none)
            now = turn <= jnp.where(self.curtailed(was) < required, last, -1)[None]
            added = int32(now & ~was)
            return (aged(before, now), hours_off + added, calls + added * more), now

        later = lax.scan(lambda age, now: (aged(age, now), age), rested, off, reverse=True)[1]
        hours = off, later, self.required, random.words(keys, (len(off), 2))
        first: tuple[Array, ...] = rested, *self._tally(off)[:2]
        return lax.scan(hour, first, (*hours, limits and limits.available.T))[1]


def plan(problem: "InterruptibleLoads", constraints: Constraints) -> Plan:
    """The settings of the paper's sections III-B and III-D. The weight is its k2; k1 is 10 k2."""
    swarm = BPSO(
        particles=250,
        cognitive=7.5,
        social=7.5,
        v_max=5.0,
        constraints=constraints,
        penalty=1e6,
        penalty_relax=1.03,
        penalty_tighten=1.02,
        penalty_window=5,
    )
    return Plan(classic(Repairable(problem), constraints), swarm, runs=10, iterations=250)

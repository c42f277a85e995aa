"""The search's cost and violation of schedules, for a whole swarm at once.

Schedules are transposed to (hours, loads, particles), so that vectors run along the particles.
Power is counted in whole *steps* of a power of ten. Good schedules meet the requirement to the last
watt, where a float32 sum could not tell a tie from a shortfall.
"""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.extend import Search, int32, kernel, validate, whole_swarm
from jaxpso.problems.interruptible._check import ROUNDING, SHORT_HOUR_WEIGHT, callable_hours

if TYPE_CHECKING:
    from jaxpso.problems.interruptible._model import InterruptibleLoads

FAR = np.int32(2**20)
"""Hours since an interruption, for a load that has had none."""
_MOST_DOUBLINGS = 60  # keeps any sum of penalties within float32


def by_hour(x: Array) -> Array:
    """(particles, loads, hours) of 0 and 1 as bool (hours, loads, particles)."""
    return x.astype(bool).transpose(2, 1, 0)


def by_particle(off: Array) -> Array:
    return off.transpose(2, 1, 0)


def doubled(interruptions: Array) -> Array:
    """2**(n - 1), and 1 for n = 0, written straight into a float32's exponent."""
    exponent = lax.clamp(np.int32(1), interruptions, np.int32(_MOST_DOUBLINGS)) + 126
    return lax.bitcast_convert_type(exponent << 23, jnp.float32)


def aged(age: Array, off: Array) -> Array:
    """A load's state one hour on: +k after k hours off, -k after k hours on."""
    return jnp.where(off, jnp.maximum(age, 0) + 1, jnp.minimum(age, 0) - 1)


def _in_steps(problem: "InterruptibleLoads") -> tuple[Any, Any, Any]:
    """Capacities rounded down and requirements rounded up to int32 steps, and the kW in a step."""
    traced = any(map(validate.is_traced, jax.tree.leaves(problem)))
    xp: Any = jnp if traced else np
    capacity, required = xp.asarray(problem.capacity_kw), xp.asarray(problem.required_kw)
    per_kw = 10.0 ** xp.floor(xp.log10(2.0**30 / xp.maximum(capacity.sum(), 1e-9)))
    slack = 4 * float(np.finfo(capacity.dtype).eps)  # decimal figures stay exact
    steps = xp.floor(capacity * per_kw * (1 + slack)).astype(np.int32)
    needed = xp.minimum(xp.ceil(required * per_kw * (1 - slack)), 2.0**30).astype(np.int32)
    # Rounding must not put an hour that takes every load out of reach.
    usable = callable_hours(problem)
    possible = required <= xp.where(usable, capacity[:, None], 0).sum(0) * (1 + ROUNDING + slack)
    most = xp.where(usable, steps[:, None], 0).sum(axis=0, dtype=np.int32)
    needed = xp.where(possible, xp.minimum(needed, most), needed)
    return steps, needed, (1 / per_kw).astype(np.float32)


class Fitness(Search):
    """Eqs. (5) to (9) of Pedrasa et al., with cost f1 + f2 and violation 10 g1 + g2.

    g1 counts the short hours, and g2 the hours by which interruptions are too long or pauses too
    short. The paper does not say what it counts; this choice matches its share of feasible runs.
    """

    def __init__(self, problem: "InterruptibleLoads") -> None:
        self.limits = problem.limits
        # The search needs no `step_kw`, but a stored checkpoint's hash of the data includes it.
        self.capacity, self.required, self.step_kw = _in_steps(problem)
        self.hourly_payment = (problem.capacity_kw * problem.rate_per_kwh).astype(np.float32)
        self.max_off_h = problem.max_off_h.clip(0, problem.shape[1]).astype(np.int32)
        self.min_on_h = problem.min_on_h.clip(1, problem.shape[1]).astype(np.int32)
        self.interruption_penalty = problem.interruption_penalty.astype(np.float32)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.capacity), len(self.required)

    def curtailed(self, off: Array) -> Array:
        """capacity @ off, in steps, for (..., loads, particles)."""
        capacity = jnp.broadcast_to(self.capacity[:, None], off.shape)
        return jnp.where(off, capacity, 0).sum(axis=-2, dtype=jnp.int32)

    @whole_swarm
    def evaluate(self, x: Array) -> tuple[Array, Array]:
        off = by_hour(x)
        hours_off, interruptions, broken = kernel(self._tally)(off)
        if (limits := self.limits) is not None:
            broken += jnp.maximum(interruptions - limits.max_interruptions[:, None], 0)
            broken += jnp.maximum(hours_off - limits.max_total_h[:, None], 0)
            broken += (off & ~limits.available.T[..., None]).sum(axis=0, dtype=jnp.int32)
        payment = (self.hourly_payment[:, None] * hours_off.astype(jnp.float32)).sum(axis=0)
        penalty = self.interruption_penalty * (doubled(interruptions) - 1).sum(axis=0)
        missing = jnp.maximum(self.required[:, None] - self.curtailed(off), 0).astype(jnp.float32)
        g1, g2 = jnp.sign(missing).sum(axis=0), broken.astype(jnp.float32).sum(axis=0)
        return payment + penalty, SHORT_HOUR_WEIGHT * g1 + g2

    def _tally(self, off: Array) -> tuple[Array, Array, Array]:
        """Hours off, interruptions and contract violations, each (loads, particles)."""
        max_off_h, min_on_h = self.max_off_h[:, None], self.min_on_h[:, None]

        def hour(totals: tuple[Array, ...], now: Array) -> tuple[tuple[Array, ...], None]:
            age, hours_off, interruptions, broken = totals
            early = jnp.where(age < 0, jnp.maximum(min_on_h + age, 0), 0)
            wrong = early + (jnp.maximum(age, 0) >= max_off_h).astype(jnp.int32)
            return (
                aged(age, now),
                hours_off + int32(now),
                interruptions + int32(now & (age < 0)),
                broken + jnp.where(now, wrong, 0),
            ), None

        zero = jnp.zeros(off.shape[1:], jnp.int32)
        totals: tuple[Array, ...] = (zero - FAR, zero, zero, zero)
        _, hours_off, interruptions, broken = lax.scan(hour, totals, off)[0]
        return hours_off, interruptions, broken

    def trimmed(self, off: Array) -> Array:
        """`off` with each load switched back on in the hours where it would break its contract."""
        max_off_h, min_on_h = self.max_off_h[:, None], self.min_on_h[:, None]
        if (limits := self.limits) is not None:
            off &= limits.available.T[..., None]

        def hour(state: tuple[Array, ...], now: Array) -> tuple[tuple[Array, ...], Array]:
            age, calls, hours_off = state
            now &= (jnp.maximum(age, 0) < max_off_h) & ((age > 0) | (-age >= min_on_h))
            if limits is not None:
                now &= (age > 0) | (calls < limits.max_interruptions[:, None])
                now &= hours_off < limits.max_total_h[:, None]
            return (aged(age, now), calls + int32(now & (age < 0)), hours_off + int32(now)), now

        zero = jnp.zeros(off.shape[1:], jnp.int32)
        first: tuple[Array, ...] = zero - FAR, zero, zero
        return lax.scan(hour, first, off)[1]

"""What each method compiles, and its default settings."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso import BPSO, InputError, State
from jaxpso.extend import Constraints, Method, Plan, Search, random, whole_swarm
from jaxpso.problems.commitment import _anneal, _fitness, _merge, _repair
from jaxpso.problems.commitment._fitness import by_hour, by_unit
from jaxpso.problems.commitment._moves import ROUND_UNITS
from jaxpso.problems.commitment._tables import Tables

MAX_UNIT_HOURS = 4_000_000  # the hybrid then needs about 2 GB a core
# This and the hybrid's other figures were found by trial.
_STEP_WORK = 1_000_000  # rounds x (units in a round + 16) for a particle: 0.2 s for the swarm
_STRICT_FROM = 4  # steps


class OnTables(Search):
    """A search whose data is a tree of arrays with a `shape`."""

    def __init__(self, tables: Any) -> None:
        self._tables = tables

    @property
    def shape(self) -> tuple[int, int]:
        return self._tables.shape

    @property
    def tables(self) -> Any:
        return jax.tree.map(jnp.asarray, self._tables)


class _Search(OnTables):
    @whole_swarm
    def evaluate(self, x: Array) -> tuple[Array, Array, Array]:
        return _fitness.scores(self.tables, x)


class Paper(_Search):
    """The paper's search: Eq. (9) overrides the sampled bits, and penalties do the rest."""

    @whole_swarm
    def repair(self, key: Array, x: Array, state: State) -> Array:
        return by_unit(_repair.within_minimum_times(self.tables.fleet, by_hour(x)))


class FeasibleStart(Paper):
    """The same from repaired random positions, for a swarm that follows only feasible ones."""

    @whole_swarm
    def init(self, key: Array, particles: int) -> Array:
        bits = random.bits(jax.random.key_data(key), (particles, *self.shape))
        return by_unit(_repair.repaired(self.tables, by_hour(bits)))


class Repaired(_Search):
    @whole_swarm
    def repair(self, key: Array, x: Array, state: State) -> Array:
        return by_unit(_repair.repaired(self.tables, by_hour(x)))


class AnnealedSchedules(Repaired):
    moves_from_sample = True

    def __init__(self, tables: Tables, effort: _anneal.Effort) -> None:
        super().__init__(tables)
        self.effort = effort

    @whole_swarm
    def init(self, key: Array, particles: int) -> Array:
        """All off, which the repair turns into the priority list's schedule."""
        return jnp.zeros((particles, *self.shape), bool)

    @whole_swarm
    def improve(self, key: Array, x: Array, state: State) -> Array:
        tables, effort = self.tables, jax.tree.map(jnp.asarray, self.effort)
        keys, on = jax.random.key_data(key), by_hour(x)
        # Soft limits may always end missed by a little, where that saves much. A run that has
        # found nothing feasible therefore takes turns: a strict annealing, then random bits.
        stuck = (state.iteration >= _STRICT_FROM) & (state.best_violation > 0)
        afresh = stuck & (state.iteration % 2 == 0)

        def drawn() -> Array:
            duty = random.words(keys[::-1], on[:, :1].shape)  # each unit has a share of hours
            return _repair.repaired(tables, random.words(keys + 1, on.shape) < duty)

        on = lax.cond(afresh, drawn, lambda: on)
        effort = effort._replace(rounds=jnp.where(afresh, 0, effort.rounds))
        on = _anneal.annealed(tables, effort, keys, on, stuck)
        return by_unit(_merge.in_standard_order(tables.fleet, on))

    @whole_swarm
    def merge(self, key: Array, a: Array, b: Array) -> Array:
        return by_unit(_merge.merged(self.tables, by_hour(a), by_hour(b)))


@dataclasses.dataclass(frozen=True)
class _FallingInertia:
    """0.9 to 0.4 over `moves`. Equal ones are one program, which closures would not be."""

    moves: int

    def __call__(self, count: Any) -> Array:
        return 0.9 - 0.5 * jnp.minimum(count / self.moves, 1)


def _classic(tables: Tables, constraints: Constraints, iterations: int | None) -> Plan:
    """Liu et al., sections 4 and 5. They give no v_max and no penalty; those are the usual ones."""
    search = {"feasible": FeasibleStart, "repair": Repaired}.get(constraints, Paper)(tables)
    inertia = _FallingInertia(iterations or 100)
    swarm = BPSO(20, inertia, 2.0, 2.0, 4.0, constraints=constraints, penalty=1e6)
    return Plan(search, swarm, runs=50, iterations=100)


def _hybrid(tables: Tables, constraints: Constraints) -> Plan:
    units, hours = tables.shape
    most = _STEP_WORK // (min(units, ROUND_UNITS) + 16)
    per_hour = min(max(units, 32), 250)
    window = min(hours, most // per_hour)
    effort = _anneal.Effort(rounds=np.int32(window * per_hour), window_h=np.int32(window))
    # Pulls this strong settle a bit after one or two wrong samples. At v_max = log(bits), a
    # settled particle still flips about one bit.
    swarm = BPSO(6, None, 8.0, 4.0, max(8.0, np.log(units * hours)), constraints=constraints)
    sweeps = -(-hours // window)
    return Plan(
        AnnealedSchedules(tables, effort),
        swarm,
        runs=8 if units * hours <= 2400 else 2,
        iterations=100 * sweeps,
        patience=30,
        scalar_loops=True,
        timed_patience=max(30, units * hours // 80),
    )


def refuse_too_large(shape: tuple[int, int]) -> None:
    units, hours = shape
    if units * hours > MAX_UNIT_HOURS:
        raise InputError(
            f"{units:,} units x {hours:,} hours is past the limit of {MAX_UNIT_HOURS:,} for a "
            "search; split the horizon"
        )


def plan(
    tables: Tables, method: Method, constraints: Constraints | None, iterations: int | None
) -> Plan:
    if method == "classic":
        return _classic(tables, constraints or "static", iterations)
    return _hybrid(tables, constraints or "rank")

"""The fitness, hooks and default settings of each method, for a case of the basic model."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso import BPSO, State
from jaxpso.extend import Constraints, Method, Plan, Search, kernel_map, random, whole_swarm
from jaxpso.problems.commitment import _anneal, _fitness, _merge, _repair
from jaxpso.problems.commitment._fitness import by_hour, by_unit
from jaxpso.problems.commitment._moves import ROUND_UNITS
from jaxpso.problems.commitment._tables import Tables

# This and the hybrid's other figures were found by trial.
_STEP_WORK = 1_000_000  # rounds x (units in a round + 16) for a particle: 0.2 s for the swarm
_STRICT_FROM = 4  # iterations without a feasible schedule, after which a run counts as stuck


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


class Fitness(OnTables):
    """The cost and violation of schedules, with no hooks."""

    in_turn = False

    @whole_swarm
    def evaluate(self, x: Array) -> tuple[Array, Array, Array]:
        return _fitness.scores(self.tables, x, in_turn=self.in_turn)


class Paper(Fitness):
    """The paper's search: Eq. (9) overrides the sampled bits, and penalties do the rest."""

    @whole_swarm
    def repair(self, key: Array, x: Array, state: State) -> Array:
        return by_unit(_repair.within_minimum_times(self.tables.fleet, by_hour(x)))


class FeasibleStart(Paper):
    """The paper's search from repaired random positions, for `constraints="feasible"`."""

    @whole_swarm
    def init(self, key: Array, particles: int) -> Array:
        bits = random.bits(jax.random.key_data(key), (particles, *self.shape))
        return by_unit(_repair.repaired(self.tables, by_hour(bits)))


class Repaired(Fitness):
    @whole_swarm
    def repair(self, key: Array, x: Array, state: State) -> Array:
        return by_unit(_repair.repaired(self.tables, by_hour(x)))


def _stuck(state: State) -> tuple[Array, Array]:
    """Whether a run has found nothing feasible for long, and whether it now restarts at random.

    The annealing's soft limits may always end slightly missed, where that saves much. Such a run
    therefore alternates between a strict annealing and repaired random bits.
    """
    stuck = (state.iteration >= _STRICT_FROM) & (state.best_violation > 0)
    return stuck, stuck & (state.iteration % 2 == 0)


class Hybrid(Fitness):
    """The default method's hooks: a repair, a short annealing, and a merge by time windows."""

    moves_from_sample = True
    in_turn = True

    def __init__(self, tables: Tables, effort: _anneal.Effort) -> None:
        super().__init__(tables)
        self.effort = effort

    @whole_swarm
    def init(self, key: Array, particles: int) -> Array:
        """All off, which the repair turns into the priority list's schedule."""
        return jnp.zeros((particles, *self.shape), bool)

    @whole_swarm
    def repair(self, key: Array, x: Array, state: State) -> Array:
        keys = jax.random.key_data(key)
        duty = random.words(keys[::-1], (*x.shape[:2], 1))  # each unit's share of running hours
        drawn = random.words(keys, x.shape) < duty
        tables, on = self.tables, by_hour(jnp.where(_stuck(state)[1], drawn, x > 0))
        return by_unit(kernel_map(lambda one: _repair.repaired(tables, one[None])[0], on))

    @whole_swarm
    def improve(self, key: Array, x: Array, state: State) -> Array:
        tables, effort = self.tables, jax.tree.map(jnp.asarray, self.effort)
        keys, on, (stuck, restart) = jax.random.key_data(key), by_hour(x), _stuck(state)
        effort = effort._replace(rounds=jnp.where(restart, 0, effort.rounds))
        on = _anneal.annealed(tables, effort, keys, on, stuck)
        return by_unit(_merge.in_standard_order(tables.fleet, on))

    @whole_swarm
    def merge(self, key: Array, a: Array, b: Array) -> Array:
        return by_unit(_merge.merged(self.tables, by_hour(a), by_hour(b)))


@dataclasses.dataclass(frozen=True)
class _FallingInertia:
    """0.9 to 0.4 over `moves`. Unlike closures, equal instances share a compiled program."""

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
    windows = -(-hours // window)
    return Plan(
        Hybrid(tables, effort),
        swarm,
        runs=8 if units * hours <= 2400 else 2,
        iterations=100 * windows,
        patience=30,
        scalar_loops=True,
        timed_patience=max(30, units * hours // 80),
    )


def plan(
    tables: Tables, method: Method, constraints: Constraints | None, iterations: int | None
) -> Plan:
    if method == "classic":
        return _classic(tables, constraints or "static", iterations)
    return _hybrid(tables, constraints or "rank")

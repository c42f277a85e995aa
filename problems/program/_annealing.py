"""Simulated annealing as the swarm's local search, with one chain for each particle.

An anneal lasts many iterations of the swarm. Anneals come in cycles, each longer than the last, so
more time gives better answers. The first anneal of a cycle starts from random bits, which compares
the particles' settings fairly and finds new regions. The others start at a lower temperature from
the swarm's sample, which mixes the personal and the global best.
"""

import copy
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso import State
from jaxpso.extend import random, whole_swarm
from jaxpso.problems.program import _settings
from jaxpso.problems.program._blocks import LoopedBlocks
from jaxpso.problems.program._fitness import Fitness
from jaxpso.problems.program._schedule import Schedule, least_weight, prepared
from jaxpso.problems.program._settings import Settings
from jaxpso.problems.program._sweep import PERIOD, Chains, broken_rows, swept

# The anneals in a cycle, and how much longer each cycle is. With rows there are nine settings to
# learn and not two, which takes more anneals from random bits.
_CYCLE, _CYCLE_WITHOUT_ROWS = (2, 1.25), (4, 1.5)
_SKIPPED = 0.15, 0.45  # of a schedule: a hotter chain forgets its start, and a colder hardly moves
_REDUCED_COST_FACTOR = 25  # by which multipliers shrink a typical flip's cost; found by trial
_LONGEST = 2.0**30  # sweeps, which are counted in int32
# Work is counted in quadratic terms visited, which take about 4 ns each on one core.
_STEP_WORK, _SWEEPS_PER_STEP = 8e7, (1, 64)  # the clock is read only between steps
_FIRST_WORK, _FIRST_SWEEPS = 4e7, (PERIOD, 256)  # of the first anneal


class Memory(NamedTuple):
    """A run's annealing state. Checkpoints store these field names, and those of `Chains`."""

    chains: Chains
    settings: Array  # (settings, particles), as logarithms
    heat: Array  # (particles,) the first temperature
    cooling: Array  # (particles,)
    fewest_broken: Array  # (particles,) rows, after any step of this anneal
    anneals: Array  # the number begun
    step: Array  # of this anneal
    steps: Array  # its length


class Sizes(NamedTuple):
    """Sizes of the unpadded program. They are traced, so new values do not recompile."""

    variables: Any
    sweeps: Any  # in one step of the swarm; a power of 2, so that anneals last whole periods
    first_sweeps: Any  # of the first anneal, as a float


class Annealed(Fitness):
    """The fitness with annealing as its local search."""

    moves_from_sample = True

    def __init__(self, *data: Any) -> None:
        super().__init__(*data)
        sweeps = self.sweeps_in(_STEP_WORK / self.work)
        first = max(PERIOD, sweeps, np.clip(_FIRST_WORK / self.work, *_FIRST_SWEEPS))
        self.sizes = Sizes(np.int32(self.shape[0]), sweeps, np.float32(first))

    def sweeps_in(self, affordable: float) -> Any:
        """The number of sweeps in one step. On an accelerator it must be a static int."""
        sweeps = 2 ** int(np.log2(np.clip(affordable, *_SWEEPS_PER_STEP)))
        return np.int32(sweeps) if isinstance(self.blocks, LoopedBlocks) else sweeps

    @property
    def work(self) -> int:
        """The work of one sweep, in quadratic terms visited. The factors were measured."""
        terms = 0 if self.coupling is None else len(self.coupling.row)
        if self.matrix is not None:
            terms += len(self.matrix.row) * (3 + 2 * len(self.matrix.parts))
        return 20 * self.shape[0] + terms

    def defining_data(self) -> list[Any]:
        tables = copy.copy(self)
        del tables.sizes
        return jax.tree.leaves(tables)

    def initial_memory(self, particles: int) -> Memory:
        """Start with a finished anneal of no steps, so that the first step begins a new one."""
        each, count = jnp.zeros(particles, jnp.float32), jnp.int32(0)
        x = jnp.zeros((*self.shape, particles), jnp.float32)
        rows = jnp.zeros((len(self.rows.least), particles), jnp.float32)
        excess, never = (rows,) * len(self.rows.bound), jnp.zeros(self.shape, jnp.int32)
        chains = Chains(x, each, each, excess, rows, rows, x, each, never)
        settings = jnp.zeros((len(Settings._fields), particles), jnp.float32)
        return Memory(chains, settings, each, each, each, count, count, count)

    @whole_swarm
    def improve(self, key: Array, x: Array, state: State, memory: Memory) -> tuple[Array, Memory]:
        """Run one step's sweeps. Each particle returns its best feasible position, or its last."""
        keys = random.words(jax.random.key_data(key), (3, 2))
        memory = lax.cond(
            memory.step >= memory.steps,
            lambda memory: self._restarted(memory, keys[1:], x.T),
            lambda memory: memory,
            memory,
        )
        sweeps = self.sizes.sweeps
        length = (memory.steps * sweeps).astype(jnp.float32)
        schedule = Schedule(
            Settings(*jnp.exp(memory.settings)), memory.heat, memory.cooling, length
        )
        # A few particles far hotter than the rest would make every variable active.
        far_cooler = 2 * memory.heat[None] < memory.heat[:, None]
        counted = far_cooler.mean(axis=1, dtype=jnp.float32) <= 0.5
        span = memory.step * sweeps, sweeps, memory.steps * sweeps
        prepare = partial(prepared, self, schedule)
        chains = self.blocks.kernel(
            lambda chains: swept(
                self, chains, keys[0], span, counted, prepare, self.sizes.variables
            )
        )(memory.chains)

        found = chains.best_cost < jnp.inf
        offered = jnp.where(found[None], chains.best_x, chains.x)
        # Sums of changes drift, so both costs are computed afresh.
        cost, best_cost = jnp.split(self.cost(jnp.concatenate([chains.x, offered], axis=1)), 2)
        return offered.T, memory._replace(
            chains=chains._replace(cost=cost, best_cost=jnp.where(found, best_cost, jnp.inf)),
            fewest_broken=jnp.where(found, 0, jnp.minimum(memory.fewest_broken, chains.broken)),
            step=memory.step + 1,
        )

    def _restarted(self, memory: Memory, keys: Array, sample: Array) -> Memory:
        """Learn from the anneal that has ended, if it was from random bits, and begin the next."""
        chains, particles = memory.chains, sample.shape[1]
        size, lengthening = _CYCLE_WITHOUT_ROWS if self.matrix is None else _CYCLE
        cycles, turn = jnp.divmod(memory.anneals, size)
        first, afresh = memory.anneals == 0, turn == 0
        leader = _settings.leaders(memory.fewest_broken, chains.best_cost)
        leader = jnp.where(turn == 1, leader, np.arange(particles, dtype=np.int32))
        settings = _settings.learned(keys[0], memory.settings, leader)
        settings = jnp.where(first, _settings.first(keys[0], particles), settings)
        own = Settings(*jnp.exp(settings))

        # The first sample is random already, but for any starting positions.
        scattered = random.bits(keys[1], sample.shape).astype(jnp.float32)
        real = jnp.arange(len(sample), dtype=jnp.int32)[:, None] < self.sizes.variables
        x = jnp.where(real, jnp.where(afresh & ~first, scattered, sample), 0)
        cost, excess = self.cost(x), self.excess(x)
        broken = broken_rows(self, excess).sum(axis=0, dtype=jnp.float32)
        # From the swarm's sample, each particle skips another share of its cooling schedule.
        skipped = jnp.where(afresh, 0, np.linspace(*_SKIPPED, particles, dtype=np.float32))
        change = self.typical_change() / (1 if self.matrix is None else _REDUCED_COST_FACTOR)
        heat = own.temperature * change * own.cooling**-skipped
        weight = least_weight(self, own, heat)
        chains = Chains(
            x=x,
            cost=cost,
            broken=broken,
            excess=excess,
            shift=(chains.shift * chains.weight)[:, leader] / weight,
            weight=weight,
            best_x=x,
            best_cost=jnp.where(broken > 0, jnp.inf, cost),
            doubted_in=jnp.zeros_like(chains.doubted_in),
        )
        grain = jnp.maximum(PERIOD, self.sizes.sweeps)
        length = self.sizes.first_sweeps * lengthening ** cycles.astype(jnp.float32)
        grains = jnp.minimum(length, _LONGEST).astype(jnp.int32) // grain
        return Memory(
            chains=chains,
            settings=settings,
            heat=heat,
            cooling=own.cooling ** (1 - skipped),
            fewest_broken=jnp.full(particles, jnp.inf, jnp.float32),
            anneals=memory.anneals + 1,
            step=jnp.int32(0),
            steps=grains * (grain // self.sizes.sweeps),
        )

    def typical_change(self) -> Array:
        """The geometric mean of the change in cost that one flip makes to random bits."""
        size = jnp.hypot(self.linear + self.mean_field, self.field_deviation)
        logarithms = jnp.log(jnp.where(size > 0, size, 1))
        mean = logarithms.sum() / jnp.maximum((size > 0).sum(dtype=jnp.float32), 1)
        return jnp.exp(mean)

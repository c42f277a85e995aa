"""The default search: annealing and, for a program with rows, the rounds of `_rounds`.

Neither search is better on all programs. So they take turns and share their best position. The one
that has improved it most recently gets most of the time.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from jaxpso import BPSO, State
from jaxpso.extend import Constraints, Plan, random, whole_swarm
from jaxpso.problems.program._annealing import Annealed, Memory
from jaxpso.problems.program._blocks import LoopedBlocks
from jaxpso.problems.program._core import Presolved
from jaxpso.problems.program._fitness import coupling_of
from jaxpso.problems.program._flips import MOST_WORK, Found
from jaxpso.problems.program._padding import padded
from jaxpso.problems.program._rounds import Rounds, cost_of, either, next_round
from jaxpso.problems.program._rows import Limits
from jaxpso.problems.program._sparse import LoopedSparse, Sparse

_PARTICLES = 32  # on a CPU, XLA makes scalar code of a loop over fewer
_PULL = 10.0  # a velocity reaches its limit in a few moves, so that the sample follows the bests
_RUN_WORK, _SWEEPS_PER_RUN = 1e9, (512, 32_000)
_STEP_WORK = 5e6  # of annealing between rounds, in non-zeros visited
_LOG_RATIOS = -3.5, 2.5  # the rounds get 2**log_ratio times the work of annealing
_DECAY_WORK = 1e9  # the work of the rounds in which log_ratio decays to 1/e of its value

_Data = tuple[Any, sparse.csr_array, Limits, float]  # the cost, quadratic, rows and constant


class _Memory(NamedTuple):
    annealing: Memory
    rounds: Rounds
    log_ratio: Array  # see `_LOG_RATIOS`
    work_left: Array  # the work that the rounds may do before annealing goes on


class _AnnealedWithRounds(Annealed):
    """Annealing and rounds in turn."""

    def __init__(self, annealed: Annealed, sweep_work: int, data: _Data) -> None:
        vars(self).update(vars(annealed))
        # Most sweeps skip many variables. The factors are measured.
        work = sweep_work / (2 if self.coupling is None else 8)
        self.sizes = self.sizes._replace(sweeps=self.sweeps_in(_STEP_WORK / work))
        self.step_work = np.float32(work * self.sizes.sweeps)
        entries = (len(each.row) if each else 0 for each in (self.matrix, self.coupling))
        sizes = (*self.shape, len(self.rows.least), *entries)
        form = LoopedSparse if isinstance(self.blocks, LoopedBlocks) else Sparse
        self.presolved = Presolved.of(data[2], coupling_of(data[1]), sizes, form)

    def initial_memory(self, particles: int) -> Any:
        annealing, rounds = super().initial_memory(particles), Rounds.first(self.presolved)
        return _Memory(annealing, rounds, jnp.float32(_LOG_RATIOS[1]), jnp.float32(0))

    @whole_swarm
    def improve(self, key: Array, x: Array, state: State, memory: Any) -> tuple[Array, Any]:
        """Anneal, then run rounds. Their best position replaces the worst particle's."""
        offered, annealing = super().improve(key, x, state, memory.annealing)
        unit = self.typical_change()
        unit /= jnp.frexp(unit)[0]  # a power of 2, so that equal costs stay equal
        linear, program = self.linear / unit, self.presolved
        if (coupling := program.coupling) is not None:
            program = program._replace(coupling=coupling._replace(value=coupling.value / unit))

        shared, before = state.best_position.astype(jnp.float32), memory.rounds.best
        annealed = Found(shared, jnp.int32(0), cost_of(program, linear, shared))
        overtaken = (state.best_violation == 0) & (state.iteration > 0) & annealed.beats(before)
        before = either(overtaken, annealed, before)

        def one_more(carry: tuple[Rounds, Array, Array]) -> tuple[Rounds, Array, Array]:
            rounds, work_left, keys = carry
            rounds, work = next_round(program, linear, rounds, keys)
            return rounds, work_left - work, random.words(keys[::-1], (2,))

        work = jnp.minimum(self.step_work * 2**memory.log_ratio, 2 * MOST_WORK)
        rounds, work_left = memory.rounds._replace(best=before), memory.work_left + work
        first = rounds, work_left, random.mix(jax.random.key_data(key))
        rounds, work_left, _ = lax.while_loop(lambda carry: carry[1] > 0, one_more, first)

        gains = rounds.best.beats(before).astype(jnp.float32) - 2 * overtaken.astype(jnp.float32)
        log_ratio = jnp.clip(memory.log_ratio * jnp.exp(-work / _DECAY_WORK) + gains, *_LOG_RATIOS)
        offered = offered.at[annealing.chains.best_cost.argmax()].set(rounds.best.x)
        return offered, _Memory(annealing, rounds, log_ratio, work_left)


def plan(data: _Data, form: Any, constraints: Constraints) -> Plan:
    """Under a time limit each core makes one long run, since a run makes its own restarts."""
    alone = Annealed(*data, form)
    steps = int(np.clip(_RUN_WORK // alone.work, *_SWEEPS_PER_RUN)) // int(alone.sizes.sweeps)
    search = padded(alone, more_variables=True) if form is LoopedBlocks else alone
    if search.matrix is not None:
        search = _AnnealedWithRounds(search, alone.work, data)
    swarm = BPSO(particles=_PARTICLES, cognitive=_PULL, social=_PULL, constraints=constraints)
    # Checkpoints and studies from before 0.3.0 resume with `alone`, which only anneals.
    return Plan(alone, swarm, runs=2, iterations=steps, timed_patience=None, preferred=search)

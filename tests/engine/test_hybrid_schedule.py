"""How the hybrid shares its time among cooling cycles."""

import time
from functools import partial

import jax
import numpy as np
import pytest

from jaxpso._engine.algorithms.hybrid import schedule, timing
from jaxpso._engine.algorithms.hybrid.state import HybridState
from jaxpso._engine.core import score


def test_most_time_goes_to_the_mode_that_does_best_on_long_cycles():
    """The gradient search is ahead on short cycles, and the particles from their fifth on."""
    following = jax.jit(partial(schedule.following, modes=2, improved=False))
    cycle, leaders = schedule.first(), []
    for _ in range(22):
        cost = 4.5 if cycle.mode == schedule.GRADIENT else 9.0 - int(cycle.cycles[0])
        cycle = following(cycle._replace(found=score.pack(cost)))
        leaders.append(int(cycle.leader))
    assert leaders[5] == schedule.GRADIENT and leaders[-1] == schedule.ANNEAL
    assert cycle.cycles[0] > cycle.cycles[1] and cycle.cycles[2] == 0


def test_a_polish_that_always_gains_leaves_the_gradient_search_most_of_the_time():
    following = jax.jit(partial(schedule.following, modes=2, improved=True))
    cycle, spent = schedule.first(), np.zeros(4)
    for _ in range(100):
        spent[int(cycle.mode)] += int(cycle.length)
        cycle = following(cycle._replace(found=score.pack(-float(cycle.mode == schedule.GRADIENT))))
    assert 0 < 4 * spent[schedule.POLISH] < spent[schedule.GRADIENT]  # whose steps are cheaper


@pytest.mark.parametrize(
    ("cycles", "planned", "left", "length"),
    [
        (3, 100, 20, 30),
        (3, 100, 200, 210),
        (3, 100, 1000, 100),
        (3, 20, 200, 120),
        (0, 100, 200, 100),
    ],
)
def test_the_last_cycle_is_fitted_to_the_time_left_within_bounds(cycles, planned, left, length):
    cycle = schedule.first()._replace(
        step=np.int32(10), length=np.int32(100), cycles=[cycles, 0, 0]
    )
    assert schedule.fitted(cycle, left, planned).length == length


def tile(iteration, steps, lengths):
    cycles = jax.tree.map(lambda a: np.stack([a] * len(steps)), schedule.first())
    cycles = cycles._replace(
        step=np.int32(steps), length=np.int32(lengths), cycles=cycles.cycles + 1
    )
    state = HybridState(*[None] * len(HybridState._fields))
    return state._replace(iteration=np.full(len(steps), iteration), schedule=cycles)


def test_runs_side_by_side_are_each_fitted_by_their_own_cycle(monkeypatch):
    """At 100 iterations a second, 97 % of the last two seconds hold 194."""
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    timer = timing.DeadlineFitter(deadline=3.0)
    timer.fitted(tile(500, [0, 340, 20], [100, 512, 512]))
    now[0] = 1.0
    later = tile(600, [0, 440, 120], [16, 512, 512])  # run 0 has begun a short cycle
    assert timer.fitted(later).schedule.length.tolist() == [16, 440 + 194, 120 + 194]


def test_only_a_lone_run_stops_for_the_host_at_the_end_of_each_cycle():
    assert timing.most_iterations(tile(40, [10], [16])) == 6
    assert timing.most_iterations(tile(40, [0], [512])) == 4
    assert timing.most_iterations(tile(40, [10, 0], [16, 512])) > 10**6

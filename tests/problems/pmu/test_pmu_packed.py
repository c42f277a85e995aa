"""The plain swarm's fitness on packed bits gives exactly the scores of the matrix."""

import jax
import numpy as np
import pytest

import jaxpso
from jaxpso.cases import load_pmu
from jaxpso.extend import tuned_jit
from jaxpso.problems.grid import Grid
from jaxpso.problems.pmu import PmuPlacement, _search
from jaxpso.problems.pmu._packed import PackedBuses, PackedParticles


@pytest.mark.parametrize(
    ("buses", "survive", "priced", "particles", "form"),
    [
        (3, None, False, 5, PackedBuses),
        (70, "pmu-loss", True, 20, PackedBuses),
        (70, "line-outage", False, 20, PackedBuses),
        pytest.param(330, "line-outage", False, 3, PackedBuses, marks=pytest.mark.slow),
        (800, None, False, 3, PackedParticles),
        (800, "line-outage", True, 35, PackedParticles),
        (800, "pmu-loss", False, 3, PackedParticles),
    ],
)
def test_the_scores_are_those_of_the_matrix(buses, survive, priced, particles, form):
    generator, ring = np.random.default_rng(0), np.arange(buses)
    lines = np.r_[np.c_[ring, np.roll(ring, 1)], np.c_[ring, np.roll(ring, 2)][::3]]
    problem = PmuPlacement(
        Grid(tuple(range(buses)), lines),
        survive=survive,
        costs=generator.random(buses) if priced else None,
        existing=[0],
        forbidden=[2],
    )
    x = (generator.random((particles, buses)) < np.linspace(0, 1, particles)[:, None]).astype("f")
    search = problem.plan("classic", None, None).search
    assert type(search) is form
    if form is PackedBuses:
        found = jax.jit(jax.vmap(form.evaluate, (None, 0)))(search, x)
    else:
        found = tuned_jit(form.evaluate)(search, x)
    expected = jax.jit(jax.vmap(type(search.fitness).score, (None, 0)))(search.fitness, x)
    np.testing.assert_array_equal(found, expected)


def test_a_checkpoint_of_the_matrix_goes_on_with_packed_bits(tmp_path, monkeypatch):
    def search(iterations, **more):
        swarm = jaxpso.BPSO(particles=6)
        problem = load_pmu("ieee30")
        return jaxpso.solve(
            problem, 0, method="classic", swarm=swarm, iterations=iterations, **more
        )

    with monkeypatch.context() as earlier:
        earlier.setattr(_search, "for_bits", lambda fitness: fitness)
        earlier.setattr("jaxpso._engine.run.identity.__version__", "0.1.0")
        search(5, checkpoint=tmp_path / "search.npz")
    with pytest.warns(UserWarning, match="saved by jaxpso 0.1.0"):
        continued = search(20, checkpoint=tmp_path / "search.npz")
    np.testing.assert_array_equal(continued.position, search(20).position)


def test_runs_that_are_checked_together_get_the_figures_of_check():
    costs = {bus: 1 + bus % 3 for bus in range(1, 31)}
    problem = jaxpso.cases.load_pmu("ieee30", costs=costs, existing=[3], forbid=[6, 10])
    positions = (np.random.default_rng(0).random((200, 30)) < 0.6).astype(np.int8)
    checks = [problem.check(position) for position in positions]
    assert 0 < sum(check.feasible for check in checks) < len(checks)
    expected = [[check.violation, check.cost, check.tiebreak] for check in checks]
    assert problem._check_together(positions).tolist() == expected


def test_a_subclass_keeps_its_own_check():
    class Taxed(PmuPlacement):
        def check(self, position):
            return jaxpso.Check(super().check(position).cost + 100)

    problem = Taxed(jaxpso.cases.read_grid("ieee14"))
    result = jaxpso.solve(problem, key=0, method="classic", runs=2, iterations=1)
    assert (result.cost == result.position.sum(axis=1) + 100).all()

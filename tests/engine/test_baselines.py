"""Each baseline has a property that it is known for, and is a method like any other."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import InputError
from jaxpso.algorithms import PBIL, GeneticAlgorithm, OnePlusOne, StickyBPSO, TimeVaryingBPSO

NAMES = ["sticky", "time-varying", "genetic", "one-plus-one", "pbil"]
KEY = jax.random.key(0)
ANSWER = np.random.default_rng(0).integers(0, 2, 40).astype(np.float32)


def distance(x):
    return jnp.abs(x - ANSWER[: len(x)]).sum()


def settled(algorithm, bits, **fields):
    """A state in which every particle stands at its own best and at the swarm's: all zeros."""
    state = algorithm.init(KEY, (bits,))
    zeros = jnp.zeros_like(state.position)
    filled = {name: jnp.full_like(getattr(state, name), value) for name, value in fields.items()}
    return state._replace(position=zeros, personal_position=zeros, **filled)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_by_name_it_keeps_the_budget_and_meets_a_constraint(name):
    def cost(x):  # the cheapest position is ruled out, so the best is one flip from it
        return distance(x), (distance(x) == 0).astype(float)

    result = jaxpso.minimize(cost, 20, 0, method=name, runs=4, evaluations=2000)
    assert result.method == name and (result.evaluations == 2000).all()
    assert result.feasible.all() and (result.cost == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_by_name_it_searches_a_python_function(name):
    def cost(x):
        return np.abs(x.ravel() - ANSWER[:12]).sum()

    result = jaxpso.minimize_numpy(cost, (3, 4), 0, method=name, evaluations=600, target=0)
    assert result.method == name and result.best_cost == 0


def test_a_settled_sticky_particle_flips_four_bits_and_none_that_has_just_flipped():
    sticky = StickyBPSO(particles=2000, iterations=100)
    ask = jax.jit(sticky.ask)
    x, after = ask(settled(sticky, 50, momentum=0, told=1), KEY)
    assert x.sum() / 2000 == pytest.approx(4, abs=0.15)
    assert np.array_equal(after.momentum, x)
    x, after = ask(settled(sticky, 50, momentum=1, told=1), KEY)
    assert not x.any() and np.allclose(after.momentum, 1 - 1 / 8)


def test_a_sticky_particle_follows_its_own_best_twice_as_much_as_the_swarms():
    sticky = StickyBPSO(particles=4000)
    state = settled(sticky, 40, momentum=1, told=1, personal_score=1)
    own = jnp.zeros((4000, 40), bool).at[1:, :20].set(True).at[0, 20:].set(True)
    scores = state.personal_score.at[0].set(0)
    x, _ = jax.jit(sticky.ask)(state._replace(personal_position=own, personal_score=scores), KEY)
    assert [x[1:, :20].mean(), x[1:, 20:].mean()] == pytest.approx([0.6, 0.3], abs=0.01)


@pytest.mark.parametrize(("told", "phi"), [(1, 4.96), (50, 3), (100, 1), (300, 1)])
def test_the_time_varying_transfer_steepens_over_the_run(told, phi):
    swarm = TimeVaryingBPSO(particles=1000, iterations=100)
    x, _ = jax.jit(swarm.ask)(settled(swarm, 100, momentum=3, told=told), KEY)
    assert x.mean() == pytest.approx(1 / (1 + math.exp(-3 / phi)), abs=0.005)


@pytest.mark.slow
def test_a_schedule_takes_its_length_from_the_search():
    def run(method):
        return jaxpso.minimize(distance, 40, 0, method=method, runs=4, evaluations=420).position

    assert (run("time-varying") == run(TimeVaryingBPSO(iterations=20))).all()
    assert (run("time-varying") != run(TimeVaryingBPSO(iterations=200))).any()


def test_one_plus_one_takes_its_proven_time_on_leading_ones():
    """Böttcher, Doerr and Neumann (2010), less the iterations in which nothing would flip."""
    bits, rate = 20, 1 / 20
    iterations = ((1 - rate) ** (1 - bits) - (1 - rate)) / (2 * rate**2)

    def cost(x):
        return -jnp.cumprod((x == ANSWER[:bits]).astype(float)).sum()

    options = {"runs": 1000, "evaluations": 5000, "target": -bits}
    result = jaxpso.minimize(cost, bits, 0, method=OnePlusOne(), **options)
    assert result.evaluations.mean() == pytest.approx(iterations * (1 - (1 - rate) ** bits), 0.04)


def test_one_plus_one_accepts_a_tie():
    search = OnePlusOne()
    state = search.init(KEY, (8,))
    for cost, kept in ((2.0, True), (2.0, True), (3.0, False)):
        child = ~state.position
        state = search.tell(state, child, jnp.full(1, cost), jnp.zeros(1))
        assert (state.position == child).all() == kept


def test_the_genetic_algorithm_keeps_its_best():
    search = GeneticAlgorithm(3)
    state, x = search.init(KEY, (3,)), jnp.eye(3, dtype=bool)
    for cost in ([5.0, 1.0, 6.0], [7.0, 8.0, 2.0]):
        state = search.tell(state, x, jnp.array(cost), jnp.zeros(3))
    assert state.score[:, 1].tolist() == [1, 2, 5]
    assert (state.position == x[np.array([1, 2, 0])]).all()


@pytest.mark.slow
def test_the_genetic_algorithm_gains_from_crossover():
    def evaluations(crossover):
        method = GeneticAlgorithm(crossover=crossover)
        return jaxpso.minimize(distance, 40, 0, method=method, runs=64, target=0).evaluations.mean()

    assert evaluations(0.9) < 0.7 * evaluations(0.0)


def test_pbil_moves_its_chances_towards_the_best_and_keeps_its_margins():
    search, x = PBIL(particles=2, rate=0.25), jnp.array([[1, 0] * 5, [0, 1] * 5], bool)
    tell = jax.jit(lambda chance: search.tell(chance, x, jnp.array([2.0, 1.0]), jnp.zeros(2)))
    chance = tell(search.init(KEY, (10,)))
    assert chance.tolist() == [0.375, 0.625] * 5
    for _ in range(20):
        chance = tell(chance)
    assert chance.tolist() == pytest.approx([0.1, 0.9] * 5)


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: PBIL(rate=2), "rate"),
        (lambda: PBIL(4, selected=5), "selected"),
        (lambda: GeneticAlgorithm(0), "particles"),
        (lambda: StickyBPSO(iterations=0), "iterations"),
        (lambda: TimeVaryingBPSO(last=0), "last"),
    ],
)
def test_a_bad_setting_is_named(make, named):
    with pytest.raises(InputError, match=named):
        make()

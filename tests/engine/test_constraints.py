"""The four constraint methods against Pedrasa et al., on a user's own problem."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso._engine.core import random
from jaxpso.extend import classic

ITEMS, PARTICLES, MOVES = 14, 12, 60
METHODS = ["static", "adaptive", "feasible", "repair"]
KEY = jax.random.key(5)


@dataclasses.dataclass(frozen=True)
class Knapsack(jaxpso.Problem):
    value: np.ndarray
    weight: np.ndarray
    capacity: float

    @property
    def shape(self):
        return self.value.shape

    def evaluate(self, x):
        return -x @ self.value, x @ self.weight - self.capacity


class Helped(Knapsack):
    def init(self, key):
        return self.repair(key, jax.random.bernoulli(key, 0.4, self.shape).astype(jnp.float32))

    def repair(self, key, x):
        return x * (jnp.cumsum(x * self.weight) <= self.capacity).astype(x.dtype)

    def improve(self, key, x):
        raise AssertionError("no constraint method has a local search")


VALUE, WEIGHT = np.random.default_rng(1).integers(5, 200, (2, ITEMS)).astype(np.float32)
CAPACITY = float(WEIGHT.sum() // 3)
PLAIN, HELPED = Knapsack(VALUE, WEIGHT, CAPACITY), Helped(VALUE, WEIGHT, CAPACITY)


def swarm_for(method, **changes):
    settings = {"penalty": 0.37 if method == "adaptive" else 3.37, "penalty_window": 3}
    settings |= {"penalty_relax": 1.3, "penalty_tighten": 1.2, **changes}
    return jaxpso.BPSO(PARTICLES, 1.0, 2.0, 2.0, 3.0, constraints=method, **settings)


@jax.jit
def trajectory(swarm, problem):
    """The state before the first step, and after each."""
    start = jaxpso.init(swarm, problem, jax.random.fold_in(KEY, 0))
    _, states = jax.lax.scan(
        lambda state, _: (jaxpso.step(swarm, problem, state),) * 2, start, length=MOVES + 1
    )
    return start, states


@jax.jit
def uniforms(seed, move):
    return random.draws(random.words(random.stream(seed, move, random.MOVE), (PARTICLES, ITEMS)))


def excess(x):
    return np.maximum(x @ WEIGHT.astype(float) - CAPACITY, 0)


def paper(swarm, start):
    """Sections II and III-C in float64, on the engine's random numbers, step by step."""
    method, weight = swarm.constraints, swarm.penalty

    def fitness(x):
        if method in ("static", "adaptive"):
            return -x @ VALUE + weight * excess(x)  # Eqs. (9) and (10)
        return np.where(excess(x) > 0, np.inf, -x @ VALUE)

    x, v = np.array(start.position, float), np.zeros((PARTICLES, ITEMS))
    pbest, feasible_leaders = x.copy(), []
    for move in range(MOVES + 1):
        if method == "repair":
            x = x * (np.cumsum(x * WEIGHT, axis=1) <= CAPACITY)
        pbest = np.where((fitness(x) < fitness(pbest))[:, None], x, pbest)
        gbest = pbest[fitness(pbest).argmin()]
        feasible_leaders.append(excess(gbest) == 0)
        recent = feasible_leaders[-swarm.penalty_window :]
        if method == "adaptive" and len(recent) == swarm.penalty_window:  # Eq. (11)
            if all(recent):
                weight /= swarm.penalty_relax
            elif not any(recent):
                weight *= swarm.penalty_tighten
        r1, r2, r3 = (np.array(r, float) for r in uniforms(start.seed, np.int32(move)))
        v = v + swarm.cognitive * r1 * (pbest - x) + swarm.social * r2 * (gbest - x)  # Eq. (4)
        v = np.clip(v, -swarm.v_max, swarm.v_max)
        x = (r3 < 1 / (1 + np.exp(-v))).astype(float)  # Eq. (3)
        yield x, pbest, weight


@pytest.mark.parametrize("method", METHODS)
def test_each_step_is_the_papers(method):
    swarm = swarm_for(method)
    start, states = trajectory(swarm, classic(HELPED, method))
    positions, pbests, weights = map(np.array, zip(*paper(swarm, start), strict=True))
    np.testing.assert_array_equal(states.position, positions)
    np.testing.assert_array_equal(states.personal_position, pbests)
    np.testing.assert_allclose(states.penalty, weights, rtol=1e-5)
    moves = set(np.sign(np.diff(weights)))
    assert moves == ({-1, 0, 1} if method == "adaptive" else {0})


@pytest.mark.parametrize("method", METHODS)
def test_solve_takes_those_steps_and_finds_the_optimum(method):
    swarm = swarm_for(method)
    _, states = trajectory(swarm, classic(HELPED, method))
    result = jaxpso.solve(
        HELPED, KEY, method="classic", swarm=swarm, runs=32, iterations=MOVES, history=True
    )
    np.testing.assert_array_equal(result.history.cost[0], states.best_cost)
    every = np.array(list(itertools.product((0, 1), repeat=ITEMS)))
    assert result.feasible.all()
    assert result.best_cost == -(every @ VALUE)[excess(every) == 0].max()


@pytest.mark.parametrize("method", METHODS)
def test_only_the_last_two_methods_start_feasible(method):
    start, _ = trajectory(swarm_for(method), classic(HELPED, method))
    assert (excess(np.array(start.position)) == 0).all() == (method in ("feasible", "repair"))


def test_feasible_only_lets_particles_leave_but_not_their_bests():
    _, states = trajectory(swarm_for("feasible"), classic(HELPED, "feasible"))
    assert excess(np.array(states.position)).any()
    assert not excess(np.array(states.personal_position)).any()


def test_feasible_only_drifts_until_something_is_feasible():
    _, states = trajectory(swarm_for("feasible"), dataclasses.replace(PLAIN, capacity=-1.0))
    assert not np.any(states.velocity)
    assert (np.diff(states.best_violation) <= 0).all()

    start, states = trajectory(swarm_for("feasible"), dataclasses.replace(PLAIN, capacity=250.0))
    assert (np.array(start.position) @ WEIGHT > 250).all()
    assert states.best_violation[-1] == 0 and np.any(states.velocity)


def test_a_weak_penalty_leads_astray_yet_the_best_feasible_position_is_returned():
    start, states = trajectory(swarm_for("static", penalty=0.001), classic(HELPED, "static"))
    assert excess(np.array(states.personal_position[-1])).all()
    seen = np.concatenate([start.position, *states.position[:-1]])
    assert states.best_violation[-1] == 0
    assert states.best_cost[-1] == -(seen @ VALUE)[excess(seen) == 0].max()


def test_a_large_penalty_does_not_swallow_small_differences_in_cost():
    swarm = jaxpso.BPSO(2, constraints="static", penalty=1e7)
    state = jaxpso.init(swarm, 1, KEY)
    zeros, ones = np.zeros((2, 1)), np.ones((2, 1))
    state = jaxpso.tell(swarm, state, zeros, [1.02, 1.02], [3.0, 3.0])
    state = jaxpso.tell(swarm, state, ones, [1.01, 1.03], [3.0, 3.0])
    assert state.personal_position.tolist() == [[1], [0]]


@pytest.mark.parametrize(("capacity", "limit"), [(1e6, 1e-30), (-1.0, 1e30)])
def test_the_adaptive_weight_stays_finite_and_above_zero(capacity, limit):
    swarm = swarm_for("adaptive", penalty_relax=1e3, penalty_tighten=1e3)
    _, states = trajectory(swarm, dataclasses.replace(PLAIN, capacity=capacity))
    assert states.penalty[-1] == np.float32(limit)


def test_a_plain_function_takes_a_method_too():
    def objective(x):
        return -x.sum(), x.sum() - 4

    swarm = jaxpso.BPSO(constraints="adaptive", penalty=0.5)
    result = jaxpso.minimize(objective, 30, KEY, swarm=swarm)
    assert result.feasible[0] and result.cost[0] == -4


def test_refusals():
    with pytest.raises(jaxpso.InputError, match="needs a repair"):
        jaxpso.solve(PLAIN, 0, method="classic", constraints="repair")
    with pytest.raises(jaxpso.InputError, match="constraints must be one of"):
        jaxpso.solve(PLAIN, 0, constraints="lagrange")
    with pytest.raises(jaxpso.InputError, match="penalty_relax must be at least 1"):
        jaxpso.BPSO(constraints="adaptive", penalty_relax=0.9)

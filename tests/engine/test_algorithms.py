"""Algorithms of the user's own, on every path that the built-in ones take."""

import dataclasses
import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import BPSO, InputError, Status
from jaxpso.extend import Evaluated

BITS = 24
WEIGHTS = np.random.default_rng(0).integers(-20, 21, BITS).astype(np.float32) + 0.5
BEST = np.minimum(WEIGHTS, 0).sum()


def linear(x):
    return x @ WEIGHTS


class PBIL(jaxpso.Algorithm):
    def __init__(self, rate=0.2):
        self.rate = rate

    def init(self, key, shape):
        return {"chance": jnp.full(shape, 0.5), "least": jnp.inf, "key": key}

    def ask(self, state, key):
        chance = state["chance"][None]
        return jax.random.bernoulli(key, chance, (10, *chance.shape[1:])), state

    def tell(self, state, positions, cost, violation):
        assert positions.dtype == bool  # as ask gave them
        winner = positions[jnp.lexsort((cost, violation))[0]].astype(float)
        chance = jnp.clip(state["chance"] + self.rate * (winner - state["chance"]), 0.05, 0.95)
        return state | {"chance": chance, "least": jnp.minimum(state["least"], cost.min())}


class Descent(jaxpso.Algorithm):
    """Makes the flip that the gradient favours. `step` is also the name of an attribute."""

    name = "steepest"

    def __init__(self):
        self.step = 1.0

    def init(self, key, shape):
        return jax.random.bernoulli(key, 0.5, shape).astype(jnp.float32)

    def step(self, x, key, evaluator):
        change = (1 - 2 * x) * jax.grad(lambda x: evaluator.objective(x)[0])(x)
        flipped = jnp.where((change == change.min()) & (change < 0), self.step - x, x)
        found = evaluator(key, flipped[None])
        return found.positions[0], found._replace(evaluations=2)


def search(method=None, **settings):
    settings = {"runs": 40, "iterations": 60, "history": True, **settings}
    return jaxpso.minimize(
        linear, BITS, settings.pop("key", 0), method=method or PBIL(), **settings
    )


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


def test_it_gets_runs_history_counts_and_its_name():
    result = search()
    assert result.method == "PBIL" and (result.cost == BEST).all()
    assert_same(result.cost, np.asarray(result.position) @ WEIGHTS)
    assert_same(result.evaluations, np.full(40, 610))
    assert_same(result.history.evaluations[7], 10 * np.arange(1, 62))
    assert len(np.unique(result.history.cost[:, 0])) > 20
    assert_same(search(runs=3, workers=1).history.cost, result.history.cost[:3])


def test_every_stopping_rule_applies():
    curves = np.asarray(search().history.cost)
    reached, stalled = search(target=BEST + 20), search(patience=3)
    assert (reached.status == Status.TARGET).all() and (stalled.status == Status.PATIENCE).all()
    assert_same(reached.iterations, (curves <= BEST + 20).argmax(axis=1))
    assert_same(stalled.iterations, (curves[:, 3:] == curves[:, :-3]).argmax(axis=1) + 3)
    assert_same(stalled.evaluations, 10 * (stalled.iterations + 1))
    assert_same(search(iterations=None, evaluations=619), search())
    with pytest.raises(InputError, match="evaluations is 9, but the start alone takes 10"):
        search(evaluations=9)


def test_new_numbers_share_a_program_and_edited_code_does_not(compilations):
    pull = [0.0]

    class Drifting(PBIL):
        def tell(self, state, *found):
            return super().tell(state, *found) | {"chance": state["chance"] * 0 + pull[0]}

    def ones(rate):
        method, settings = Drifting(rate), {"iterations": 1, "runs": 1, "history": False}
        return int(
            jaxpso.minimize(
                lambda x: -jnp.abs(x.sum() - 12), BITS, 0, method=method, **settings
            ).position.sum()
        )

    assert (ones(0.1), ones(0.3), len(compilations)) == (0, 0, 1)
    pull[0] = 1.0
    assert ones(0.3) == BITS


def test_a_checkpoint_goes_on_exactly_and_is_not_for_another_algorithm(tmp_path):
    class Other(PBIL):
        def ask(self, state, key):
            return ~super().ask(state, key)[0], state

    run = partial(search, history=False, runs=1, checkpoint=tmp_path / "search.npz")
    run(iterations=2)
    assert_same(run(iterations=5), run(iterations=5, checkpoint=None))
    for method, message in ((PBIL(0.3), "other swarm settings"), (Other(), "another objective or")):
        with pytest.raises(InputError, match=message):
            run(method)


def test_it_works_under_jit_and_vmap_over_its_numbers():
    def run(rate):
        return search(PBIL(rate), runs=1, history=False, iterations=5)

    rates = [0.1, 0.9]
    batch = jax.jit(jax.vmap(run))(jnp.array(rates))
    assert_same(batch, jax.tree.map(lambda *rows: np.stack(rows), *map(run, rates)))


@pytest.mark.slow
def test_it_may_capture_traced_values_and_be_exported():
    def run(rate):
        class Capturing(PBIL):
            def tell(self, *found):
                return PBIL.tell(PBIL(rate), *found)

        return search(Capturing(), runs=2, history=False, iterations=5).position

    plain = search(PBIL(0.9), runs=2, history=False, iterations=5).position
    assert_same(jax.jit(run)(0.9), plain)
    assert_same(jax.export.export(jax.jit(run))(0.9).call(0.9), plain)


def test_it_gets_the_repair_and_the_start():
    start = (np.argsort(np.argsort(WEIGHTS)) < 3).astype(int)
    result = search(repair=jaxpso.exactly(3), start=start, runs=1, iterations=4)
    assert (result.history.cost == WEIGHTS @ start).all()
    assert_same(result.position[0], start)
    with pytest.raises(InputError, match="start has 11 positions for 10"):
        search(start=np.zeros((11, BITS)))


@pytest.mark.slow
def test_minimize_numpy_and_a_loop_by_hand_take_the_same_course(tmp_path):
    def cost(x):
        return x @ WEIGHTS.astype(float) + 1e-9

    compiled = search(runs=2, iterations=8)
    settings = {"method": PBIL(), "runs": 2, "history": True, "cache": False}
    host = jaxpso.minimize_numpy(cost, BITS, 0, iterations=8, **settings)
    assert host.method == "PBIL" and host.evaluations.tolist() == [90, 90]
    assert_same(host.history.cost, np.asarray(compiled.history.cost, float) + 1e-9)

    first = state = jaxpso.init(PBIL(), BITS, jax.random.fold_in(jax.random.key(0), 1))
    for _ in range(4):
        x = jaxpso.ask(state)
        state = jaxpso.tell(PBIL(), state, x, np.asarray(x) @ WEIGHTS)
    jaxpso.save_state(tmp_path / "state.npz", state)
    state = jaxpso.load_state(tmp_path / "state.npz", like=first)
    state = jax.lax.fori_loop(0, 5, lambda _, s: jaxpso.step(PBIL(), linear, s), state)
    assert (state.best_cost, state.state["least"], state.evaluations) == (compiled.cost[1],) * 2 + (
        90,
    )


def test_solve_gives_it_a_problems_repair_and_check():
    class Three(jaxpso.Problem):
        shape, evaluate, repair = (BITS,), staticmethod(linear), jaxpso.exactly(3)

        def check(self, x):
            return jaxpso.Check(float(linear(x)) + 1000)

    result = jaxpso.solve(Three(), 0, method=PBIL(), evaluations=3000)
    assert (result.method, result.evaluations[0]) == ("PBIL", 3000)
    assert result.cost[0] == np.sort(WEIGHTS)[:3].sum() + 1000
    for setting in ({"particles": 5}, {"constraints": "static"}, {"swarm": BPSO()}):
        with pytest.raises(InputError, match=f"{next(iter(setting))}.* PBIL"):
            jaxpso.solve(Three(), 0, method=PBIL(), **setting)


@pytest.mark.slow
@pytest.mark.parametrize(
    "load",
    [
        partial(jaxpso.cases.load_pmu, "ieee14"),
        partial(jaxpso.cases.load_commitment, "uc10"),
        partial(jaxpso.cases.load_interruptible, "il19"),
        partial(jaxpso.cases.load_islanding, "wscc9-split"),
    ],
)
def test_it_searches_each_built_in_problem(load):
    problem = load()
    first, last = (jaxpso.solve(problem, 0, method=PBIL(), runs=4, iterations=n) for n in (0, 99))
    assert last.method == "PBIL" and last.cost[0] == problem.check(last.position[0]).cost
    assert (last.violation.mean(), last.cost.mean()) < (first.violation.mean(), first.cost.mean())


def test_step_has_the_gradient_and_counts_its_own_evaluations(tmp_path):
    run = partial(search, Descent(), runs=5, iterations=None, history=False)
    short = run(evaluations=9, checkpoint=tmp_path / "search.npz")
    assert (short.method, short.evaluations.tolist()) == ("steepest", [8] * 5)
    assert (short.status == Status.ITERATIONS).all() and (short.cost > BEST).all()
    longer = run(evaluations=2 * BITS, checkpoint=tmp_path / "search.npz")
    assert_same(longer, run(evaluations=2 * BITS))
    assert (longer.cost == BEST).all()
    with pytest.raises(InputError, match="already made 48 evaluations"):
        run(evaluations=9, checkpoint=tmp_path / "search.npz")
    with pytest.raises(InputError, match=r"Descent must define ask\(self, state, key\)"):
        jaxpso.minimize_numpy(linear, BITS, 0, method=Descent())
    state = jaxpso.step(Descent(), linear, jaxpso.init(Descent(), BITS, 0))
    assert (state.evaluations, state.best_cost) == (2, linear(state.state))


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"init": jaxpso.Algorithm.init}, r"Broken must define init\(self, key, shape\)"),
        ({"tell": jaxpso.Algorithm.tell}, "Broken must define tell"),
        ({"ask": lambda self, state: 0}, r"Broken must define ask\(self, state, key\)"),
        ({"init": lambda self, key, shape: "text"}, "init must return a state of arrays"),
        ({"ask": lambda self, s, key: jnp.ones((2, BITS))}, r"ask must return \(positions, state"),
        (
            {"ask": lambda self, s, key: (jnp.ones(BITS), s)},
            r"ask .*\(count, 24\), not shape \(24,",
        ),
        ({"ask": lambda self, s, key: (s, jnp.ones((2, BITS)))}, "ask must return .* not dict"),
        ({"ask": lambda self, s, key: (np.asarray(s["chance"]), s)}, "cannot trace Broken.ask"),
        ({"tell": lambda self, *found: None}, "tell must return a state like that of init"),
        ({"tell": lambda self, s, x, c, v: s | {"least": c}}, r"tell changed .* state\['least'\]"),
        ({"step": lambda self, s, key, evaluate: (s, 1)}, r"step must return \(state, Evaluated"),
        ({"step": lambda self, s, k, e: (s, Evaluated(jnp.ones((2, BITS)), 0))}, "one cost"),
    ],
)
def test_a_fault_names_its_method(methods, message):
    with pytest.raises(InputError, match=message):
        search(type("Broken", (PBIL,), methods)())


def test_what_is_no_algorithm_is_refused():
    for method, message in ((PBIL, r"instance, as in PBIL\(\)"), (len, "or a jaxpso.Algorithm")):
        with pytest.raises(InputError, match=message):
            search(method)
    with pytest.raises(InputError, match="give any other algorithm as method="):
        jaxpso.minimize(linear, BITS, 0, swarm=PBIL())


def test_a_state_that_begins_as_an_integer_is_not_truncated():
    class Counting(PBIL):
        def init(self, key, shape):
            return jnp.zeros((), jnp.int32)

        def ask(self, state, key):
            return (jnp.arange(BITS, dtype=float) < state.astype(float))[None], state

        def tell(self, state, *found):
            return state.astype(float) + 0.5

    result = jaxpso.minimize(lambda x: -x.sum(), BITS, 0, method=Counting(), iterations=10)
    assert result.cost == -5


@pytest.mark.slow
def test_the_hybrid_has_ask_and_tell_as_in_minimize_numpy():
    seen = []
    jaxpso.minimize_numpy(lambda x: seen.append(x) or linear(x), BITS, 0, iterations=1, cache=False)
    state = jaxpso.init("hybrid", BITS, jax.random.fold_in(jax.random.key(0), 0))
    for step in range(200):
        x = np.asarray(jaxpso.ask(state))
        if step < 6:
            assert_same(x, np.array(seen[4 * step : 4 * step + 4]))
        state = jaxpso.tell("hybrid", state, x, x @ WEIGHTS)
    assert (state.best_cost, state.evaluations) == (BEST, 800)


@pytest.mark.slow
def test_the_hybrid_has_a_step_that_compiles_once(caplog):
    state = jaxpso.step("hybrid", linear, jaxpso.init("hybrid", BITS, 0))
    with jax.log_compiles():
        for _ in range(100):
            state = jaxpso.step("hybrid", linear, state)
    assert state.best_cost == BEST and "Compiling" not in caplog.text


@pytest.mark.slow
def test_the_hybrid_keeps_within_its_evaluations():
    calls = []

    def counted(x):
        jax.debug.callback(lambda _: calls.append(1), x)
        return linear(x)

    result = jaxpso.minimize(counted, BITS, 0, evaluations=700, history=True)
    jax.effects_barrier()
    assert 700 - 32 < result.evaluations[0] <= 700 and result.status[0] == Status.ITERATIONS
    counts = np.diff(result.history.evaluations[0], prepend=0)
    gradients = np.isin(counts, (2, 3)).sum()  # each is counted, and calls back with its value
    assert gradients > 0 and result.evaluations[0] == len(calls) + gradients
    assert result.history.iteration[-1] == result.iterations[0] and result.method == "hybrid"


@pytest.mark.slow
def test_results_of_different_methods_stack_and_pickle_with_their_names():
    mine, classic = search(), search("classic")
    assert jax.tree.map(lambda *rows: np.stack(rows), mine, classic).cost.shape == (2, 40)
    assert [jax.jit(lambda result: result)(r).method for r in (mine, classic)] == [None, None]
    loaded = pickle.loads(pickle.dumps(jax.device_get(classic)))
    iteration, *_, diversity = loaded.history
    assert (loaded.method, len(iteration), diversity.shape) == ("classic", 61, (40, 61))
    assert_same(loaded.history.evaluations, classic.history.evaluations)


def test_a_pickle_of_an_earlier_release_finds_its_classes():
    for module, name in (
        ("result", "Result"),
        ("swarm", "BPSO"),
        ("state", "State"),
        ("problem", "Check"),
    ):
        assert pickle.loads(f"cjaxpso._engine.{module}\n{name}\n.".encode()) is getattr(
            jaxpso, name
        )


class Plain(jaxpso.Problem):
    shape, evaluate = (BITS,), staticmethod(linear)


@pytest.mark.slow
def test_a_name_means_one_thing():
    run, swarm = partial(jaxpso.solve, Plain(), 0, iterations=3), BPSO(16, inertia=0.5)
    with pytest.warns(UserWarning, match="only the number of particles"):
        named = run(method="hybrid", swarm=swarm)
    with pytest.warns(UserWarning, match="only the number of particles"):
        penalised = run(method="hybrid", constraints="static")
    assert_same((named, penalised), (run(),) * 2)
    assert (named.method, penalised.method, run(swarm=swarm).method) == (
        "hybrid",
        "hybrid",
        "classic",
    )


def by_hand(swarm, steps=6):
    """The positions after some iterations, which show the whole course."""

    def run():
        state = jaxpso.init(swarm, BITS, 0)
        return jax.lax.fori_loop(0, steps, lambda _, s: jaxpso.step(swarm, linear, s), state)

    return jax.jit(run)()


def ring_matrix(particles, iteration):
    return np.isin(np.subtract.outer(*[np.arange(particles)] * 2) % particles, (1, particles - 1))


@pytest.mark.parametrize(
    ("own", "named"),
    [
        ({"transfer": lambda v, iteration: jax.nn.sigmoid(2 * v)}, {"transfer": "s1"}),
        ({"transfer": lambda v, iteration: jnp.abs(jnp.tanh(v))}, {"transfer": "v2"}),
        ({"topology": ring_matrix}, {"topology": "ring"}),
        ({"topology": lambda n: np.arange(n)[:, None] + [[1, -1]]}, {"topology": "ring"}),
        ({"v_max": lambda move: 1.5 + 0 * move}, {"v_max": 1.5}),
    ],
)
def test_functions_do_what_the_named_settings_do(own, named):
    assert_same(by_hand(BPSO(5, **own)).position, by_hand(BPSO(5, **named)).position)


def test_functions_and_schedules_get_the_iteration():
    def transfer(velocity, iteration):
        return jnp.zeros_like(velocity) + (iteration == 3)

    def topology(particles, iteration, key):
        return jax.random.randint(key, (particles, 2), 0, particles)

    swarm = BPSO(5, v_max=lambda move: 1 / (1 + move), transfer=transfer, topology=topology)
    state = by_hand(swarm, 4)
    assert state.position.all() and jnp.abs(state.velocity).max() == 0.25
    flipping = dataclasses.replace(swarm, flips=True)
    assert_same(by_hand(flipping, 4).position, 1 - jaxpso.init(swarm, BITS, 0).position)
    result = jaxpso.minimize(lambda x: -x.sum(), BITS, 0, swarm=swarm, target=-BITS)
    assert (result.iterations[0], result.method) == (4, "classic")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"transfer": lambda v, i: np.tanh(v)}, "transfer must be a function of .* JAX can trace"),
        ({"transfer": lambda v, i: v.sum(), "flips": False}, "one chance for each velocity"),
        ({"flips": True}, "flips is only for"),
        ({"topology": lambda n, i: jnp.ones(n)}, r"topology must return a \(20, 20\) matrix"),
        ({"v_max": lambda move: 3 - move}, "v_max is below 0"),
    ],
)
def test_a_bad_function_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        jaxpso.minimize(linear, BITS, 0, swarm=BPSO(**settings))


@pytest.mark.slow
def test_a_subclass_of_the_swarm_may_add_settings_and_extend_ask():
    @dataclasses.dataclass(frozen=True)
    class Mutating(BPSO):
        mutation: float = 0.0

        def ask(self, state, key):
            x, state = super().ask(state, key)
            return x ^ jax.random.bernoulli(key, self.mutation, x.shape).astype(x.dtype), state

    never, often = (search(Mutating(mutation=rate)) for rate in (0.0, 0.5))
    assert_same(never.history.cost, search("classic").history.cost)
    assert never.method == "Mutating" and often.history.diversity[:, -1].mean() > 0.45

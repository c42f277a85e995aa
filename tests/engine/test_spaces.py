"""Choices, integers, counts and pytrees in place of a shape."""

import collections
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpso
from jaxpso import Bits, Choice, InputError, Integer
from jaxpso._engine.problem.coding import Coded

MIXED = {
    "mask": Bits((4, 3), exactly=2, axis=0),
    "layers": [Choice(3, 2), Integer(-3, 11, 2)],
    "extras": Bits(20, at_most=3),
    "on": Bits(()),
}
PRICES = jax.tree.map(
    lambda space: np.random.default_rng(1).normal(size=space._array_shape).astype("f4"), MIXED
)
START = {
    "mask": np.array([[1, 0, 0], [1, 1, 0], [0, 1, 1], [0, 0, 1]]),
    "layers": [np.eye(3)[[2, 0]], [11, -3]],
    "extras": np.zeros(20),
    "on": 1,
}


def mixed_cost(x):
    bits = sum((x[name] * PRICES[name]).sum() for name in ("mask", "extras", "on"))
    choices, numbers = x["layers"]
    return bits + (choices * PRICES["layers"][0]).sum() + ((numbers - 7) ** 2).sum()


MIXED_OPTIMUM = (
    np.sort(PRICES["mask"], axis=0)[:2].sum()
    + np.sort(PRICES["extras"])[:3].clip(max=0).sum()
    + min(PRICES["on"], 0)
    + PRICES["layers"][0].min(axis=1).sum()
)


def is_valid(space, x):
    x = np.asarray(x)
    if x.shape != space._array_shape or (x != x.round()).any():
        return False
    if isinstance(space, Integer):
        return space.low <= x.min() and x.max() <= space.high
    if not np.isin(x, (0, 1)).all():
        return False
    if isinstance(space, Choice):
        return (x.sum(axis=-1) == 1).all()
    ones = x.sum(axis=space.axis)
    most = np.inf if space.at_most is None else space.at_most
    return (ones <= most).all() and (space.exactly is None or (ones == space.exactly).all())


def all_valid(spaces, position):
    return all(jax.tree.leaves(jax.tree.map(is_valid, spaces, position)))


def as_key(position):
    return tuple(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(position))


def bit_widths(seed):
    """Fifty layers with five widths each, under a size budget; and the optimum."""
    rng, widths = np.random.default_rng(seed), np.array([2, 3, 4, 6, 8])
    size = rng.integers(1, 40, (50, 1)) * widths
    error = 100 * rng.lognormal(size=(50, 1)) * 4.0**-widths
    least = np.zeros((budget := size[:, 2].sum()) + 1)
    for sizes, errors in zip(size, error, strict=True):
        options = zip(sizes, errors, strict=True)
        least = np.min([np.r_[[np.inf] * s, least[:-s] + e] for s, e in options], axis=0)
    return size.astype("f4"), error.astype("f4"), float(budget), least[-1]


@st.composite
def spaces(draw):
    shape = draw(st.sampled_from([(), (3,), (2, 9)]))
    kind = draw(st.sampled_from(["free", "exactly", "at_most", "choice", "integer"]))
    if kind == "integer":
        return Integer(low := draw(st.integers(-9, 9)), low + draw(st.integers(0, 1100)), shape)
    if kind in ("choice", "free"):
        return Choice(draw(st.integers(1, 4)), shape) if kind == "choice" else Bits(shape)
    axis = draw(st.sampled_from([None, *range(-len(shape), len(shape))]))
    most = int(np.prod(shape)) if axis is None else shape[axis]
    return Bits(shape, axis=axis, **{kind: draw(st.integers(0, most))})


@pytest.mark.slow
@settings(max_examples=20)
@given(st.lists(spaces(), min_size=1, max_size=3), st.integers(0, 99))
def test_any_bits_repair_to_the_one_code_of_a_valid_position(leaves, seed):
    coded, rng = Coded(leaves), np.random.default_rng(seed)
    repair = jax.jit(lambda x: coded.blocks(seed, x))
    for share in (0, 0.3, 0.7, 1):
        code = np.asarray(repair((rng.random(coded.coding.bits) < share).astype(np.int8)))
        assert all_valid(leaves, position := coded.coding.decoded(code))
        assert (coded.start(position)[0] == code).all() and (repair(code) == code).all()
        floats = jax.jit(coded.coding.decoded)(code.astype(np.float32))
        assert all(np.array_equal(*pair) for pair in zip(floats, position, strict=True))


def test_a_pytree_is_searched_to_its_optimum_and_returned_in_its_form():
    result = jaxpso.minimize(mixed_cost, MIXED, 0, runs=2, evaluations=3000, start=START)
    assert np.allclose(result.cost, MIXED_OPTIMUM, atol=1e-5) and result.method == "hybrid"
    assert result.position["layers"][0].shape == (2, 2, 3) and max(result.evaluations) <= 3000
    assert all_valid(MIXED, best := result.best_position)
    assert best["layers"][1].tolist() == [7, 7] and best["layers"][1].dtype == np.int32


@pytest.mark.parametrize(
    "method", [None, *(pytest.param(m, marks=pytest.mark.slow) for m in ("classic", "pbil"))]
)
def test_a_python_objective_gets_each_valid_position_once_and_the_start_first(method):
    seen = []
    result = jaxpso.minimize_numpy(
        lambda x: seen.append(x) or mixed_cost(x),
        MIXED,
        0,
        method=method,
        evaluations=500,
        start=START,
    )
    assert len(set(map(as_key, seen))) == len(seen) == result.evaluations[0]
    assert all(all_valid(MIXED, x) for x in seen)
    assert seen[0]["layers"][1].tolist() == [11, -3] and (seen[0]["mask"] == START["mask"]).all()
    assert result.best_cost == mixed_cost(jax.tree.map(np.int64, result.best_position))
    assert result.best_cost <= MIXED_OPTIMUM + (1e-5 if method is None else 6)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "classic", "genetic"])
def test_a_jax_objective_gets_only_valid_positions(method):
    def cost(x):
        jax.debug.callback(lambda x: seen.append(jax.tree.map(np.array, x)), x)
        return mixed_cost(x)

    seen = []
    jaxpso.minimize(cost, MIXED, 0, method=method, evaluations=300)
    assert len(seen) > 200 and all(all_valid(MIXED, x) for x in seen)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(seen[0])} == {"float32"}


@pytest.mark.slow
def test_a_small_space_is_exhausted_without_a_repeat():
    Settings, seen = collections.namedtuple("Settings", "depth kind"), []

    def cost(x):
        seen.append((x.depth, int(x.kind.argmax())))  # a lone integer can be hashed
        return (x.depth * 7 + x.kind.argmax() * 5) % 11

    result = jaxpso.minimize_numpy(cost, Settings(Integer(1, 5), Choice(3)), 0, evaluations=99)
    assert sorted(seen) == list(itertools.product(range(1, 6), range(3)))
    assert result.best_cost == 0 and isinstance(result.best_position, Settings)


@pytest.mark.slow
@pytest.mark.parametrize("gradient", [True, False])
def test_bit_widths_under_a_budget_end_within_one_per_cent(gradient):
    def cost(x, size, error, budget):
        x = x if gradient else jax.nn.one_hot(x.argmax(axis=-1), 5)
        return (x * error).sum(), jnp.maximum((x * size).sum() - budget, 0)

    for seed in (10, 11, 12):
        *data, optimum = bit_widths(seed)
        result = jaxpso.minimize(cost, Choice(5, 50), seed, args=tuple(data), evaluations=20_000)
        assert result.feasible[0] and 0.9999 < float(result.best_cost) / optimum < 1.01


@pytest.mark.slow
def test_bit_widths_as_a_black_box_end_far_ahead_of_a_one_plus_one_ea_on_integers():
    size, error, budget, optimum = bit_widths(10)

    def cost(x):
        return (x * error).sum(), max((x * size).sum() - budget, 0)

    rng = np.random.default_rng(0)
    best = rng.integers(5, size=50)
    for _ in range(999):
        changed = (rng.random(50) < 0.02) | (np.arange(50) == rng.integers(50))
        trial = np.clip(best + changed * rng.choice([-1, 1], 50), 0, 4)
        best = min(trial, best, key=lambda options: cost(np.eye(5)[options])[::-1])
    ours = jaxpso.minimize_numpy(cost, Choice(5, 50), 0, evaluations=1000)
    assert ours.feasible[0] and ours.best_cost - optimum < (cost(np.eye(5)[best])[0] - optimum) / 2


@pytest.mark.slow
def test_the_gradient_takes_thousands_of_decisions_at_once():
    rng = np.random.default_rng(0)
    weights, answer = rng.normal(size=(500, 4)).astype("f4"), rng.integers(-900, 900, 200)

    def cost(x):
        return ((weights * (1 - x[0])) ** 2).sum() + ((x[1] - answer.astype("f4")) ** 2).sum() / 1e5

    space = Bits((500, 4), exactly=2, axis=-1), Integer(-1000, 1000, 200)
    result = jaxpso.minimize(cost, space, 0, evaluations=6000)
    assert float(result.best_cost) < 1.03 * np.sort(weights**2)[:, :2].sum()


@pytest.mark.slow
def test_a_count_may_be_traced_and_the_cost_differentiated(compilations):
    def cheapest(prices, k):
        return jaxpso.minimize(lambda x: prices @ x["a"], {"a": Bits(20, exactly=k)}, 0)

    prices, counts = jnp.asarray(PRICES["extras"]), jnp.array([0, 3, 19, 25])
    result = jax.jit(jax.vmap(cheapest, (None, 0)))(prices, counts)
    assert result.best_position["a"].sum(axis=1).tolist() == [0, 3, 19, 20]
    least = np.r_[0, np.sort(prices).cumsum()][[0, 3, 19, 20]]
    assert np.allclose(result.best_cost, least, atol=1e-5)
    slope = jax.grad(lambda prices: cheapest(prices, 3).best_cost)(prices)
    assert np.array_equal(slope, result.best_position["a"][1])
    cheapest(prices, 4)
    compilations.clear()
    assert cheapest(prices, 5).best_position["a"].sum() == 5 and not compilations


@pytest.mark.slow
def test_a_tiebreak_ranks_equal_costs():
    result = jaxpso.minimize(lambda x: (abs(x[0] - 2), 0, abs(x[1] - 5) + 1), Integer(0, 9, 2), 0)
    assert result.best_position.tolist() == [2, 5] and result.tiebreak.tolist() == [1]


@pytest.mark.slow
def test_free_bits_in_a_pytree_are_searched_as_a_plain_shape_is():
    prices = PRICES["extras"]
    plain = jaxpso.minimize(lambda x: prices @ x, 20, 0, iterations=3)
    halves = jaxpso.minimize(lambda x: prices @ jnp.r_[x], (Bits(8), Bits(12)), 0, iterations=3)
    assert np.array_equal(np.concatenate(halves.best_position), plain.best_position)


@pytest.mark.slow
@pytest.mark.parametrize("search", [jaxpso.minimize, jaxpso.minimize_numpy])
def test_a_repair_takes_and_gives_the_pytree(search):
    def ascending(key, x):
        return x | {"n": (jnp if search is jaxpso.minimize else np).sort(x["n"])}

    def cost(x):
        return abs(x["n"] - np.array([6, 2, 9], "f4")).sum() - x["c"][1]

    space = {"n": Integer(0, 9, 3), "c": Choice(2)}
    result = search(cost, space, 0, repair=ascending, evaluations=1000)
    assert result.best_cost == 3 and (np.diff(result.best_position["n"]) >= 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("search", [jaxpso.minimize, jaxpso.minimize_numpy])
def test_noise_and_nan(search):
    def noisy(x, key):
        return (x * np.array([3, 0, 2], "f4")[None]).sum() + jax.random.normal(key)

    result = search(noisy, Choice(3, 4), 0, noisy=True, evaluations=1500)
    assert result.best_position.argmax(axis=1).tolist() == [1] * 4
    nowhere = search(lambda x: x.sum() * np.nan, Choice(3, 4), 0, evaluations=100)
    assert np.isnan(nowhere.best_cost) and is_valid(Choice(3, 4), nowhere.best_position)


@pytest.mark.slow
@pytest.mark.parametrize("search", [jaxpso.minimize, jaxpso.minimize_numpy])
def test_a_checkpoint_goes_on_exactly_and_only_in_its_space(search, tmp_path):
    whole = search(mixed_cost, MIXED, 0, iterations=4)
    search(mixed_cost, MIXED, 0, iterations=2, checkpoint=(file := tmp_path / "saved"))
    resumed = search(mixed_cost, MIXED, 0, iterations=4, checkpoint=file)
    assert as_key(resumed.position) == as_key(whole.position)
    with pytest.raises(InputError, match="saved by a search with"):
        search(mixed_cost, MIXED | {"extras": Bits(20, at_most=4)}, 0, checkpoint=file)


@pytest.mark.slow
def test_a_vectorized_objective_gets_a_batch_of_each_leaf():
    def cost(x):
        return abs(x["n"] - 300_000_001) + x["c"].argmax(axis=1)

    space = {"n": Integer(0, 500_000_000), "c": Choice(4)}
    result = jaxpso.minimize_numpy(cost, space, 0, vectorized=True, evaluations=600)
    assert result.best_position["n"] == 300_000_001 and result.best_cost == 0


def search_of(space, objective=lambda x: 0.0, **settings):
    return lambda: jaxpso.minimize(objective, space(), 0, **settings)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Integer(5, 4), "empty range; give the lower end first"),
        (lambda: Integer(0, 2.5), "high must be one whole number"),
        (lambda: Integer(0, 2**31), "scale it in the objective"),
        (lambda: Choice(0), "options must be a whole number of at least 1"),
        (lambda: Choice(["relu", "tanh"]), r"Choice\(len\(values\)\)"),
        (lambda: Bits(4, exactly=5), "exactly is 5, .* give a count from 0 to 4"),
        (lambda: Bits((9, 4), at_most=5, axis=-1), "4 bits along axis 1"),
        (lambda: Bits(4, exactly=1, at_most=2), "not both"),
        (lambda: Bits(4, exactly=-1), "exactly must be a whole number"),
        (lambda: Bits(4, axis=0), "give exactly or at_most"),
        (lambda: Bits(4, exactly=1, axis=1), "no axis 1"),
        (lambda: Bits((3, 0)), "each length in shape"),
        (search_of(lambda: {"a": 5}), r"shape\['a'\] is 5; each leaf must be"),
        (search_of(dict), "holds no space"),
        (search_of(lambda: [Bits]), "not the class"),
        (search_of(lambda: Integer(0, 2**25)), "use minimize_numpy"),
        (search_of(lambda: Bits(3), repair=jaxpso.exactly(1)), r"Bits\(shape, exactly=k\)"),
        (search_of(lambda: Bits(3), lambda x: x), "use jaxpso.pareto"),
        (lambda: jaxpso.minimize_numpy(lambda x: [1, 2], 3, 0), "use jaxpso.pareto"),
        (search_of(lambda: MIXED, start={"mask": 1}), "must have the form of the space"),
        (search_of(lambda: Choice(3, 2), start=[0, 2]), "a Choice has one-hot rows"),
        (search_of(lambda: Choice(3), start=[1, 1, 0]), "2 ones where it must have 1"),
        (search_of(lambda: [Bits(3, at_most=1)], start=[[1, 1, 0]]), r"start\[0\] has 2 ones"),
        (search_of(lambda: Integer(1, 3), start=4), "whole numbers from 1 to 3"),
    ],
)
def test_bad_input_says_what_to_do(call, message):
    with pytest.raises(InputError, match=message):
        call()

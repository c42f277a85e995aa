"""The compiled fitness and its parts against plain references."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse import csgraph

from jaxpso.cases import load_islanding, read_grid
from jaxpso.problems.grid import Grid
from jaxpso.problems.islanding import Islanding, _fitness, _search, label_islands
from jaxpso.problems.islanding._graph import build_graph
from jaxpso.problems.islanding._knapsack import least_shedding
from jaxpso.problems.islanding._laplacian import laplacian
from jaxpso.problems.islanding._memory import Memory


def shuffled_chain(buses):
    order = np.random.default_rng(0).permutation(buses)
    return Grid(tuple(range(buses)), np.column_stack([order[:-1], order[1:]]))


@pytest.mark.parametrize(
    ("grid", "chances"),
    [(read_grid("ieee118"), [0, 0.1, 0.3, 0.5, 0.7, 1]), (shuffled_chain(500), [0, 0.003, 0.05])],
    ids=["meshed", "chain"],
)
def test_three_ways_of_counting_islands_agree(grid, chances):
    buses, pairs = grid.n_buses, grid.edges.pairs.astype(np.int32)
    cuts = np.random.default_rng(1).random((len(chances), len(pairs))) >= np.c_[chances]
    in_loop = jax.jit(lambda closed: _fitness.parts(Memory(), pairs, buses, closed).values)
    for closed, count, label in zip(cuts, *label_islands(grid, cuts), strict=True):
        links = sparse.coo_array((np.ones(closed.sum()), pairs[closed].T), (buses, buses))
        expected, parts = csgraph.connected_components(links, directed=False)
        eigenvalues = np.linalg.eigvalsh(np.asarray(laplacian(pairs, buses, closed), np.float64))
        assert count == expected == (eigenvalues < 1e-9).sum()
        assert label.tolist() == parts.tolist()
        assert np.unique(in_loop(closed), return_inverse=True)[1].tolist() == parts.tolist()


@pytest.mark.parametrize("priority", [None, [1, 3, 1, 2.5, 1, 7, 2, 1, 0]])
def test_the_fitness_agrees_with_the_check_on_any_bits(random_grid, all_splits, priority):
    grid = random_grid(3, scarce=0.75, priority=priority)
    problem = Islanding(grid, 2)
    evaluate = jax.jit(problem.evaluate)
    for cost, tiebreak, x in all_splits(grid, 2):
        found = evaluate(x.astype(np.float32))
        assert found[0] == pytest.approx(cost, rel=1e-5) and found[1] == 0
        assert 0 <= float(found[2]) - tiebreak < 0.5
    for x in (np.random.default_rng(0).random((40, 13)) < 0.7).astype(np.float32):
        assert (evaluate(x)[1] == 0) == problem.check(x).feasible


def test_equal_served_load_ties_exactly_in_float32():
    problem = load_islanding("ieee30-tight", no_line_limits=True)
    first = problem.opening([(2, 5), (2, 6), (4, 6), (10, 17), (19, 20), (23, 24)])
    second = problem.opening([(1, 2), (2, 4), (4, 6), (10, 20), (15, 23), (16, 17)])
    cost, _, tiebreak = jax.jit(jax.vmap(problem.evaluate))(np.stack([first, second]))
    assert cost[0] == cost[1] == pytest.approx(17.5) and tiebreak[0] < tiebreak[1]


def test_strays_are_reassigned_by_the_papers_rules():
    # Islands A (bus 0, 50 MW spare) and B (buses 1 and 2, 30 MW spare); each stray touches both.
    generation, load = [60, 40, 0, 0, 0, 9, 0], [10, 0, 10, 25, 12, 0, 0]
    lines = [(1, 2), *itertools.product((0, 1), (3, 4, 5, 6))]
    grid = Grid(tuple(range(7)), lines, load, generation)
    problem = Islanding(grid, 2)
    closed = (grid.edges.pairs == (1, 2)).all(axis=1)
    split = problem.assess(jax.jit(_fitness.reassigned)(build_graph(problem._rules), closed))
    # 25 MW goes to A, leaving 25; so 12 MW goes to B, leaving 18; B then gets the generator, and
    # the transit bus goes to A, which has fewer buses.
    assert split.islands == [[0, 3, 6], [1, 2, 4, 5]]


def test_classic_particles_follow_equation_4():
    problem = load_islanding("ieee30-split", islands=2, no_line_limits=True)
    cuts = [
        [],
        [(6, 8), (6, 28), (25, 27)],
        [(6, 8), (6, 28), (25, 27), (1, 2), (2, 4), (4, 6), (4, 12)],
    ]
    positions = np.stack([problem.opening(cut) for cut in cuts]).astype(np.float32)
    search = problem.plan("classic", None, None).search
    cost, violation, _ = jax.jit(lambda search, x: search.evaluate(x))(search, positions)
    for x, penalised in zip(positions, np.asarray(cost + violation), strict=True):
        split = problem.assess(x)
        fitness = split.served_mw * (1 + np.exp(-((2 - len(split.islands)) ** 2) / _search._EQ4_K))
        assert 2 * (137.5 - penalised) == pytest.approx(fitness, abs=0.5)
    assert (np.asarray(violation) == 0).tolist() == [False, True, False]


@given(
    loads=st.lists(st.tuples(st.integers(1, 10**5), st.integers(1, 4)), min_size=1, max_size=11),
    share=st.floats(0, 1.1),
    equal=st.booleans(),
)
def test_the_host_knapsack_is_exact(loads, share, equal):
    demand = np.array([size for size, _ in loads]) / 1000
    worth = demand * (1 if equal else np.array([priority for _, priority in loads]))
    supply = round(share * demand.sum(), 4)
    choices = np.array(list(itertools.product((0, 1), repeat=len(loads))))
    least = (choices @ worth)[(1 - choices) @ demand <= supply + 1e-9].min()
    shed = least_shedding(demand, worth, supply)
    assert demand[~shed].sum() <= supply + 1e-9
    assert worth[shed].sum() == pytest.approx(least, abs=1e-9)


def test_a_large_knapsack_meets_its_shortfall_to_the_last_decimal():
    demand = np.random.default_rng(0).integers(100, 9000, 700) / 100
    assert demand[least_shedding(demand, demand, demand.sum() - 1234.57)].sum() == pytest.approx(
        1234.57, abs=1e-6
    )


def test_the_fitness_sees_which_splits_overload_a_line(random_grid):
    grid = random_grid(4, scarce=9, rating_mw=np.full(13, 30.0))
    lines = np.vstack([grid.lines, grid.lines[:2]])  # with parallel circuits and a coupler
    reactance = np.append(grid.reactance_pu, [0.5, 0.0])
    grid = Grid(grid.buses, lines, grid.load_mw, grid.generation_mw)
    grid = dataclasses.replace(grid, reactance_pu=reactance, rating_mw=np.full(15, 30.0))
    problem, seen = Islanding(grid, 2), set()
    evaluate = jax.jit(problem.evaluate)
    for part in itertools.product((0, 1), repeat=8):
        label = np.array([0, *part])
        x = np.equal(*label[grid.edges.pairs.T])
        if problem.parts(x).count == 2 and (split := problem.assess(x)).check.feasible:
            cost = float(evaluate(x.astype(np.int8))[0])
            seen.add(split.check.cost > 0)
            assert cost > 0 if split.check.cost else cost < 0.3  # it aims 1 % inside the ratings
    assert seen == {False, True}

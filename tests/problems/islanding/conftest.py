"""Small random grids, and an exhaustive search written without any of the package's code."""

import itertools

import networkx as nx
import numpy as np
import pytest
from scipy import optimize

from jaxpso.problems.grid import Grid

BUSES, LINES = 9, 13


def _random_grid(seed, *, scarce=0.9, **fields):
    """Always of one shape, so that the tests share their compiled searches."""
    rng = np.random.default_rng(seed)
    pairs = {(int(rng.integers(bus)), bus) for bus in range(1, BUSES)}
    while len(pairs) < LINES:
        pairs.add(tuple(sorted(rng.choice(BUSES, 2, replace=False).tolist())))
    load = rng.integers(10, 400, BUSES) / 10
    load[[0, 4]] = 0
    generation = np.zeros(BUSES)
    generation[[0, 2, 5, 7]] = (rng.dirichlet([3] * 4) * scarce * load.sum()).round(2)
    defaults = {
        "load_mw": load,
        "generation_mw": generation,
        "reactance_pu": rng.uniform(0.05, 0.4, LINES),
        "flow_mw": rng.uniform(-50, 50, LINES).round(2),
    }
    return Grid(tuple(range(BUSES)), sorted(pairs), **(defaults | fields))


def _commitments(grid, buses):
    """The least and greatest outputs for each choice of generators to trip."""
    least = 0 * buses if grid.min_mw is None else grid.min_mw[buses]
    for on in itertools.product(*[(1, 0) if mw else (1,) for mw in least]):
        yield least * on, grid.generation_mw[buses] * on


def _dispatchable(grid, buses, drawn, least, most):
    """Whether bus angles and outputs exist that serve `drawn` within the ratings."""
    inside = np.isin(grid.lines, buses).all(axis=1)
    incidence = (grid.lines[inside, :1] == buses) * 1.0 - (grid.lines[inside, 1:] == buses)
    flows, rating = incidence / grid.reactance_pu[inside, None], grid.rating_mw[inside]
    matrix = np.vstack([incidence.T @ flows, flows])
    low, high = np.append(least - drawn, -rating), np.append(most - drawn, rating)
    rows, free = optimize.LinearConstraint(matrix, low, high), optimize.Bounds(-np.inf, np.inf)
    return optimize.milp(np.zeros(len(buses)), constraints=rows, bounds=free).success


def _least_shed(grid, buses, losses=0.0):
    load = grid.load_mw[buses]
    demand = np.where(load > 0, load * (1 + losses), load)
    worth = np.maximum(load, 0) * (1 if grid.priority is None else grid.priority[buses])
    choices = np.array(list(itertools.product(*[(0, 1) if mw else (0,) for mw in load])))
    for shed in choices[np.argsort(choices @ worth)]:
        if shed[load > 0].all():
            continue
        drawn = demand * (1 - shed)
        for low, high in _commitments(grid, buses):
            balanced = low.sum() - 1e-9 <= drawn.sum() <= high.sum() + 1e-9
            if balanced and (
                grid.rating_mw is None or _dispatchable(grid, buses, drawn, low, high)
            ):
                return shed @ worth
    return np.inf  # it can serve no load


def _partitions(graph, left, count):
    if count == 1:
        if left and nx.is_connected(graph.subgraph(left)):
            yield [left]
        return
    for size in range(len(left) - count + 1):
        for others in itertools.combinations(left[1:], size):
            if nx.is_connected(graph.subgraph(island := [left[0], *others])):
                for rest in _partitions(graph, [b for b in left if b not in island], count - 1):
                    yield [island, *rest]


def _all_splits(
    grid, islands, *, isolate=(), objective="load", loss_percent=0.0, min_island_percent=0
):
    """(cost, tiebreak, position) of every valid split, best first."""
    found, sheds = [], {}
    for parts in _partitions(nx.Graph(grid.lines.tolist()), list(range(grid.n_buses)), islands):
        label = np.zeros(grid.n_buses, int)
        for number, part in enumerate(parts):
            label[part] = number
        opened = label[grid.lines[:, 0]] != label[grid.lines[:, 1]]
        valid = all(grid.generation_mw[p].max() > 0 and grid.load_mw[p].max() > 0 for p in parts)
        valid &= len(set(label[list(isolate)])) <= 1
        valid &= grid.switchable is None or grid.switchable[opened].all()
        if grid.group is not None:
            homes = set(zip(grid.group[grid.group >= 0], label[grid.group >= 0], strict=True))
            valid &= len(homes) == grid.group.max() + 1 == len({home for _, home in homes})
        if not valid:
            continue
        for part in map(tuple, parts):
            if part not in sheds:
                sheds[part] = _least_shed(grid, np.array(part), loss_percent / 100)
        cost = sum(sheds[tuple(part)] for part in parts)
        if cost == np.inf or min(map(len, parts)) < min_island_percent * grid.n_buses / 100:
            continue
        tiebreak = sum(abs(len(part) - grid.n_buses / islands) for part in parts)
        if isolate:
            worth = grid.load_mw.clip(0) * (1 if grid.priority is None else grid.priority)
            tiebreak = worth[label == label[isolate[0]]].sum()
        if objective == "disruption":
            cost, tiebreak = np.abs(grid.flow_mw[opened]).sum(), cost
        found.append((round(cost, 5), round(tiebreak, 5), (~opened).astype(np.int8)))
    return sorted(found, key=lambda split: split[:2])


@pytest.fixture(scope="session")
def random_grid():
    return _random_grid


@pytest.fixture(scope="session")
def all_splits():
    return _all_splits

"""General binary problems, each as a user would write it: a plain function, and matrices."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxpso.cases import read_grid

_MOST_DENSE = 2**22  # entries; a larger matrix gets no plain function


class Instance(NamedTuple):
    name: str
    bits: int
    objective: Callable[..., Any] | None  # of (x, *args)
    args: tuple[np.ndarray, ...]
    matrices: dict[str, Any] | None = None  # BinaryProgram's keywords


def _both(name: str, objective: Any, args: tuple[Any, ...], **matrices: Any) -> Instance:
    bits = len(matrices["cost"])
    if max(np.prod(arg.shape) for arg in args) > _MOST_DENSE:
        return Instance(name, bits, None, (), matrices)
    dense = (arg.toarray() if sparse.issparse(arg) else arg for arg in args)
    return Instance(name, bits, objective, tuple(a.astype(np.float32) for a in dense), matrices)


def placement(case: str) -> Instance:
    def objective(x: Array, sees: Array) -> Array:
        return x.sum() + 2 * (sees @ x < 1).sum()

    grid = read_grid(case)
    sees, (a, b) = np.eye(grid.n_buses), grid.lines.T
    sees[a, b] = sees[b, a] = 1
    return _both(f"PMUs, {case}", objective, (sees,), cost=np.ones(len(sees)), matrix=sees, lower=1)


def max_cut(name: str, nodes: int, ends: np.ndarray, weight: np.ndarray) -> Instance:
    def objective(x: Array, cost: Array, quadratic: Array) -> Array:
        return cost @ x + x @ (quadratic @ x)

    half = sparse.csr_array((weight.astype(float), tuple(ends.astype(int))), (nodes, nodes))
    quadratic = half + half.T
    cost = -quadratic.sum(axis=1)
    return _both(name, objective, (cost, quadratic), cost=cost, quadratic=quadratic)


def knapsack(name: str, profit: np.ndarray, weight: np.ndarray, capacity: np.ndarray) -> Instance:
    def objective(x: Array, profit: Array, weight: Array, capacity: Array) -> tuple[Array, Array]:
        return -profit @ x, jnp.maximum(weight @ x - capacity, 0).sum()

    data = profit, weight, capacity
    return _both(name, objective, data, cost=-profit, matrix=weight, upper=capacity)


def covering(name: str, cost: np.ndarray, covers: Any) -> Instance:
    def objective(x: Array, cost: Array, covers: Array) -> tuple[Array, Array]:
        return cost @ x, jnp.maximum(1 - covers @ x, 0).sum()

    return _both(name, objective, (cost, covers), cost=cost, matrix=covers, lower=1)


def read(path: Path) -> Instance:
    """A Gset graph (G*), or one of OR-Library's knapsacks (mkp*) or set covers (scp*)."""
    first, second, *rest = map(int, path.read_text().split())
    numbers, name = np.array(rest), path.stem
    if name.startswith("G"):
        edges = numbers.reshape(-1, 3).T
        return max_cut(name, first, edges[:2] - 1, edges[2])
    if name.startswith("mkp"):
        profit, weight, capacity = np.split(numbers, [first, first + first * second])
        return knapsack(name, profit, weight.reshape(second, first), capacity[:second])
    covers, at = sparse.lil_array((first, second)), second
    for row in range(first):
        covers[row, numbers[at + 1 : at + 1 + numbers[at]] - 1] = 1
        at += 1 + numbers[at]
    return covering(name, numbers[:second], covers.tocsr())


def generated() -> Iterator[Instance]:
    """One of each kind that `read` takes, drawn as those collections were."""
    random = np.random.default_rng(0)
    ends = np.array(np.nonzero(np.triu(random.random((800, 800)) < 0.03, 1)))
    yield max_cut("max-cut, 800", 800, ends, np.ones(ends.shape[1]))
    weight = random.integers(1, 1001, (10, 250))
    profit = (weight.mean(axis=0) + 500 * random.random(250)).round()
    yield knapsack("knapsack, 10 x 250", profit, weight, weight.sum(axis=1) // 4)
    covers = (random.random((200, 1000)) < 0.02) | np.eye(200, 1000, dtype=bool)
    yield covering("set cover, 200 x 1000", random.integers(1, 101, 1000), covers.astype(float))


def _nk(x: Array, links: Array, table: Array) -> Array:
    index = (x[links] @ 2.0 ** jnp.arange(links.shape[1])).astype(int)
    return -table[jnp.arange(len(table)), index].sum()


def _traps(x: Array, blocks: Array, optimum: Array) -> Array:
    size, right = blocks.shape[1], (x * optimum + (1 - x) * (1 - optimum))[blocks].sum(axis=1)
    return -jnp.where(right == size, size, size - 1 - right).sum()


def _autocorrelation(x: Array) -> Array:
    signs = 2 * x - 1
    return (jnp.correlate(signs, signs, "full")[len(x) :] ** 2).sum()


def _facilities(x: Array, opening: Array, distance: Array) -> Array:
    return opening @ x + jnp.where(x > 0, distance, 1e4).min(axis=1).sum()


def poor_gradients() -> Iterator[Instance]:
    random, bit = np.random.default_rng(1), np.arange(100)
    others = np.array([random.choice(np.delete(bit, own), 4, replace=False) for own in bit])
    table = random.random((100, 32), np.float32)
    yield Instance("NK landscape, 100, K = 4", 100, _nk, (np.column_stack([bit, others]), table))
    optimum = random.integers(0, 2, 100).astype(np.float32)
    yield Instance("20 traps of 5 bits", 100, _traps, (bit.reshape(-1, 5), optimum))
    yield Instance("low autocorrelation, 48", 48, _autocorrelation, ())
    distance = 100 * np.linalg.norm(random.random((200, 1, 2)) - random.random((100, 2)), axis=2)
    data = random.uniform(50, 150, 100).astype(np.float32), distance.astype(np.float32)
    yield Instance("facilities, 100 x 200", 100, _facilities, data)

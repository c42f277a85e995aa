"""Choosing one of 5 bit widths for each of 50 layers under a size budget, in several ways."""

import statistics
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso
from benchmarks import header, row

LAYERS, WIDTHS = 50, np.array([2, 3, 4, 6, 8])


class Network(NamedTuple):
    """The size and the error of each layer at each width, and the budget: 4 bits throughout."""

    size: Any
    error: Any
    budget: float


def _network(seed: int) -> Network:
    random = np.random.default_rng([LAYERS, seed])
    size = random.integers(1, 40, (LAYERS, 1)) * WIDTHS
    error = 100 * random.lognormal(size=(LAYERS, 1)) * 4.0**-WIDTHS
    return Network(size.astype(float), error, float(size[:, 2].sum()))


def _optimum(network: Network) -> float:
    """By dynamic programming over the size used."""
    least = np.zeros(int(network.budget) + 1)
    for sizes, errors in zip(network.size.astype(int), network.error, strict=True):
        options = zip(sizes, errors, strict=True)
        least = np.min([np.r_[[np.inf] * s, least[:-s] + e] for s, e in options], axis=0)
    return float(least[-1])


def _cost(x: Any, network: Network) -> tuple[Any, Any]:
    return (x * network.error).sum(), ((x * network.size).sum() - network.budget).clip(0)


def _by_index(x: Any, network: Network) -> tuple[Any, Any]:
    return _cost(jax.nn.one_hot(x.argmax(axis=-1), len(WIDTHS)), network)


def _as_bits(x: Any, network: Network) -> tuple[Any, Any]:
    cost, excess = _cost(x, network)
    return cost, excess / network.size.mean() + jnp.abs(x.sum(axis=1) - 1).sum()


def _one_plus_one(network: Network, seed: int, evaluations: int, steps: bool) -> float:
    """Each layer changes with a chance of 1 in 50: by one step, or to any other width."""
    random, options = np.random.default_rng(seed), len(WIDTHS)

    def rank(choice: np.ndarray) -> tuple[float, float]:
        return _cost(np.eye(options)[choice], network)[::-1]

    best, made = random.integers(options, size=LAYERS), 1
    while made < evaluations:
        stepped = np.clip(best + random.choice([-1, 1], LAYERS), 0, options - 1)
        other = (best + random.integers(1, options, LAYERS)) % options
        trial = np.where(random.random(LAYERS) < 1 / LAYERS, stepped if steps else other, best)
        if (trial != best).any():
            best, made = min(trial, best, key=rank), made + 1
    return np.inf if rank(best)[0] else rank(best)[1]


def _ours(search: Any, objective: Any, shape: Any, **settings: Any) -> Callable[..., float]:
    def found(network: Network, seed: int, evaluations: int) -> float:
        result = search(
            objective, shape, seed, args=(network,), evaluations=evaluations, **settings
        )
        return float(result.best_cost) if result.feasible[0] else np.inf

    return found


def run(quick: bool) -> None:
    choice = jaxpso.Choice(len(WIDTHS), LAYERS)
    ways: dict[tuple[str, int], Callable[..., float]] = {
        ("`Choice(5, 50)`", 20_000): _ours(jaxpso.minimize, _cost, choice),
        ("the same without a gradient", 20_000): _ours(jaxpso.minimize, _by_index, choice),
        ('the same with `method="classic"`', 20_000): _ours(
            jaxpso.minimize, _cost, choice, method="classic"
        ),
        ("plain bits, with a violation unless a row has a single one", 20_000): _ours(
            jaxpso.minimize, _as_bits, (LAYERS, len(WIDTHS))
        ),
        ("`Choice(5, 50)` in `minimize_numpy`", 1000): _ours(jaxpso.minimize_numpy, _cost, choice),
        ("(1+1) EA, by steps", 1000): partial(_one_plus_one, steps=True),
        ("(1+1) EA, to any width", 1000): partial(_one_plus_one, steps=False),
    }
    gaps = defaultdict(list)
    for seed in range(2 if quick else 20):
        optimum = _optimum(network := _network(seed))
        for (name, evaluations), way in ways.items():
            gap = 100 * (way(network, seed, evaluations) / optimum - 1)
            gaps[name, evaluations].append(max(gap, 0))  # float32 may round below the optimum
    header("", "evaluations", "median, % above the optimum", "worst")
    for (name, evaluations), found in gaps.items():
        row(name, f"{evaluations:,}", f"{statistics.median(found):.2f}", f"{max(found):.2f}")

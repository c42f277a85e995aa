"""Draw the manual's figures of convergence and of a front, into docs/."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxpso

DOCS = Path(__file__).parents[1] / "docs"


def convergence() -> None:
    """The covering problem of docs/hybrid.md, by three methods at equal evaluations."""
    rng = np.random.default_rng(0)
    covers = (rng.random((50, 300)) < 0.05).astype(np.float32)
    prices = rng.integers(1, 100, 300).astype(np.float32)

    def cover(x: jnp.ndarray) -> tuple[jnp.ndarray, jnp.ndarray]:
        return jnp.dot(prices, x), jnp.maximum(1 - jnp.dot(covers, x), 0).sum()

    figure = Figure((5.4, 3.4), layout="constrained")
    axes, budgets = figure.subplots(), np.geomspace(100, 50_000, 200)
    for method in ("classic", "pbil", "hybrid"):
        history = jaxpso.minimize(
            cover, 300, key=0, method=method, runs=30, evaluations=50_000, history=20_000
        ).history
        assert history is not None
        runs = zip(np.asarray(history.evaluations), np.asarray(history.cost), strict=True)
        costs = [np.interp(budgets, evaluations, cost) for evaluations, cost in runs]
        low, median, high = np.quantile(costs, [0.1, 0.5, 0.9], axis=0)
        axes.fill_between(budgets, low, high, alpha=0.2, linewidth=0)
        axes.loglog(budgets, median, label=method)
    axes.set(xlabel="evaluations", ylabel="best cost so far")
    axes.set_title("Median of 30 runs, and the middle 80 % of them", fontsize=10)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(DOCS / "convergence.png", dpi=120)


def front() -> None:
    """The knapsack of docs/fronts.md."""
    rng = np.random.default_rng(0)
    weight, value = rng.integers(1, 100, 100), rng.integers(1, 100, (100, 2))
    found = jaxpso.pareto(lambda x: (-(x @ value), jnp.maximum(x @ weight - 2000, 0)), 100, key=0)
    figure = found.plot(names=["minus the first value", "minus the second value"])
    figure.savefig(DOCS / "front.png", dpi=120)


if __name__ == "__main__":
    convergence()
    front()

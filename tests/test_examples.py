"""The examples in scripts/examples, at a small size."""

import runpy
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxpso

SCRIPTS = Path(__file__).parents[1] / "scripts" / "examples"


@pytest.fixture(autouse=True)
def usual_promotion():
    """optax's optimisers do not run under the strict rules."""
    with jax.numpy_dtype_promotion("standard"):
        yield


@pytest.mark.slow
def test_knapsack_reaches_the_dynamic_programmes_optimum(capsys):
    example = runpy.run_path(str(SCRIPTS / "knapsack.py"), run_name="__main__")
    best = [0] * 1001
    for value, weight in zip(example["value"], example["weight"].astype(int), strict=True):
        best = [max(b, best[w - weight] + value) if w >= weight else b for w, b in enumerate(best)]
    assert capsys.readouterr().out.startswith(f"value {best[-1]:.0f},")


@pytest.mark.slow
def test_training_inside_the_fitness_finds_the_informative_features(capsys):
    example = runpy.run_path(str(SCRIPTS / "trained_features.py"))
    example["main"](["--features", "10", "--iterations", "15"])
    assert "features [0, 1, 2, 3]\n" in capsys.readouterr().out


@pytest.mark.slow
def test_a_short_search_recovers_from_a_gradient_that_misleads():
    """A feature that is masked out is never trained, so adding it has no slope."""
    loss = runpy.run_path(str(SCRIPTS / "trained_features.py"))["validation_loss"]
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 40)).astype(np.float32)
    y = (x[:, :4] @ [2, -2, 1.5, -1.5] + rng.logistic(size=600) > 0).astype(np.float32)
    data = (x[:300], y[:300]), (x[300:], y[300:]), 40
    result = jaxpso.minimize(loss, 40, 0, args=data, runs=8, iterations=60)
    assert result.position[:, :4].all() and result.position.sum(axis=1).max() <= 5


@pytest.mark.slow
def test_pruning_beats_weight_size_and_fine_tuning_helps(capsys):
    example = runpy.run_path(str(SCRIPTS / "pruning.py"))
    example["main"](["--hidden", "16", "--keep", "4", "--steps", "5"])
    lines = capsys.readouterr().out.splitlines()
    whole, by_size, swarm, tuned = (float(line.split(": ")[1]) for line in lines)
    assert whole < tuned < swarm <= by_size

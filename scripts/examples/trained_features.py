"""Feature selection in which every particle trains its own model, with optax, inside the fitness.

The data is synthetic: the label depends on the first four features alone.
"""

import argparse
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import optax
from jax import Array

import jaxpso

Data = tuple[Array, Array]  # features (samples, features), labels (samples,)


def loss(weights: Array, data: Data) -> Array:
    return optax.sigmoid_binary_cross_entropy(data[0] @ weights, data[1]).mean()


def validation_loss(mask: Array, train: Data, validation: Data, steps: int) -> Array:
    """Train a logistic regression on the chosen features; each one also costs a little."""
    optimiser = optax.adam(0.2)

    def update(_: int, carry: tuple[Array, optax.OptState]) -> tuple[Array, optax.OptState]:
        weights, state = carry
        change, state = optimiser.update(jax.grad(lambda w: loss(w * mask, train))(weights), state)
        return weights + jnp.asarray(change), state

    start = jnp.zeros_like(mask)
    weights, _ = jax.lax.fori_loop(0, steps, update, (start, optimiser.init(start)))
    return loss(weights * mask, validation) + 0.01 * mask.sum()


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--features", type=int, default=40)
    parser.add_argument("--iterations", type=int, default=60)
    options = parser.parse_args(argv)

    data_key, noise_key, swarm_key = jax.random.split(jax.random.key(0), 3)
    x = jax.random.normal(data_key, (600, options.features))
    signal = x[:, :4] @ jnp.array([2.0, -2.0, 1.5, -1.5])
    y = (signal + jax.random.logistic(noise_key, (600,)) > 0).astype(x.dtype)
    result = jaxpso.minimize(
        validation_loss,
        options.features,
        key=swarm_key,
        iterations=options.iterations,
        args=((x[:300], y[:300]), (x[300:], y[300:]), 40),
    )
    print("features", jnp.flatnonzero(result.best_position).tolist())
    print(f"validation loss with the cost of the features: {result.best_cost:.3f}")


if __name__ == "__main__":
    main()

"""Prune a small network to exactly k hidden units, beside pruning by weight size.

The swarm runs inside a jitted, differentiated training step, too: fine-tuning picks the mask anew
at each step, and the gradient treats the chosen bits as constants.
"""

import argparse
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

import jaxpso

Network = tuple[Array, Array]  # input weights (inputs, hidden), output weights (hidden,)
Data = tuple[Array, Array]


def error(mask: Array, network: Network, data: Data) -> Array:
    return jnp.mean((jnp.tanh(data[0] @ network[0]) @ (mask * network[1]) - data[1]) ** 2)


def train(loss: Any, network: Network, steps: int) -> Network:
    optimiser = optax.adam(0.01)

    def update(carry: Any, _: None) -> tuple[Any, None]:
        change, state = optimiser.update(jax.grad(loss)(carry[0]), carry[1])
        return (optax.apply_updates(carry[0], change), state), None

    return jax.lax.scan(update, (network, optimiser.init(network)), length=steps)[0][0]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hidden", type=int, default=48)
    parser.add_argument("--keep", type=int, default=10)
    parser.add_argument("--steps", type=int, default=50, help="of fine-tuning")
    options = parser.parse_args(argv)

    keys = jax.random.split(jax.random.key(0), 4)
    x = jax.random.normal(keys[0], (256, 4))
    data = x, jnp.sin(2 * x[:, 0]) + jnp.tanh(x[:, 1] - x[:, 2])
    whole = jnp.ones(options.hidden)
    network = (
        jax.random.normal(keys[1], (4, options.hidden)) / 2,
        jax.random.normal(keys[2], (options.hidden,)) / options.hidden**0.5,
    )
    network = train(lambda net: error(whole, net, data), network, 1000)
    print(f"all units: {error(whole, network, data):.4f}")

    largest = jnp.argsort(-jnp.abs(network[1]))[: options.keep]
    print(f"largest weights: {error(jnp.zeros_like(whole).at[largest].set(1), network, data):.4f}")

    prune = partial(
        jaxpso.minimize, error, options.hidden, keys[3], repair=jaxpso.exactly(options.keep)
    )
    pruned = prune(args=(network, data))
    print(f"swarm: {pruned.best_cost:.4f}")

    def pruned_error(net: Network) -> Array:
        return prune(args=(net, data), start=pruned.best_position, iterations=10).best_cost

    print(f"fine-tuned: {pruned_error(train(pruned_error, network, options.steps)):.4f}")


if __name__ == "__main__":
    main()

"""Prune a small network with a pytree of masks, beside pruning by weight size.

Each hidden unit keeps 2 of its 4 input weights, and exactly k units are kept. The search also runs
inside a jitted, differentiated training step: fine-tuning picks the masks anew at each step, and
the gradient treats the chosen bits as constants.
"""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

import jaxpso

Network = dict[str, Array]  # "inputs": (4, hidden) weights; "outputs": (hidden,) weights
Data = tuple[Array, Array]


def error(masks: Network, network: Network, data: Data) -> Array:
    pruned = jax.tree.map(jnp.multiply, masks, network)
    return jnp.mean((jnp.tanh(data[0] @ pruned["inputs"]) @ pruned["outputs"] - data[1]) ** 2)


def train(loss: Callable[[Network], Array], network: Network, steps: int) -> Network:
    optimiser = optax.adam(0.01)

    def update(carry: Any, _: None) -> tuple[Any, None]:
        change, state = optimiser.update(jax.grad(loss)(carry[0]), carry[1])
        return (optax.apply_updates(carry[0], change), state), None

    return jax.lax.scan(update, (network, optimiser.init(network)), length=steps)[0][0]


def largest(weights: Array, count: int) -> Array:
    """A mask of the `count` largest weights along the first axis."""
    return jnp.argsort(jnp.argsort(-jnp.abs(weights), axis=0), axis=0) < count


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hidden", type=int, default=48)
    parser.add_argument("--keep", type=int, default=10)
    parser.add_argument("--steps", type=int, default=50, help="of fine-tuning")
    options = parser.parse_args(argv)

    keys = jax.random.split(jax.random.key(0), 4)
    x = jax.random.normal(keys[0], (256, 4))
    data = x, jnp.sin(2 * x[:, 0]) + jnp.tanh(x[:, 1] - x[:, 2])
    network = {
        "inputs": jax.random.normal(keys[1], (4, options.hidden)) / 2,
        "outputs": jax.random.normal(keys[2], (options.hidden,)) / options.hidden**0.5,
    }
    whole = jax.tree.map(jnp.ones_like, network)
    network = train(lambda net: error(whole, net, data), network, 1000)
    print(f"all weights: {error(whole, network, data):.4f}")

    by_size = jax.tree.map(largest, network, {"inputs": 2, "outputs": options.keep})
    print(f"largest weights: {error(by_size, network, data):.4f}")

    masks = {
        "inputs": jaxpso.Bits((4, options.hidden), exactly=2, axis=0),
        "outputs": jaxpso.Bits(options.hidden, exactly=options.keep),
    }
    prune = partial(jaxpso.minimize, error, masks, keys[3])
    pruned = prune(args=(network, data))
    print(f"searched: {pruned.best_cost:.4f}")

    def pruned_error(net: Network) -> Array:
        return prune(args=(net, data), start=pruned.best_position, iterations=3).best_cost

    print(f"fine-tuned: {pruned_error(train(pruned_error, network, options.steps)):.4f}")


if __name__ == "__main__":
    main()

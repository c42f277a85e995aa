"""A constrained problem of your own: the most valuable load that a knapsack can carry."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso


@dataclass(frozen=True)
class Knapsack(jaxpso.Problem):
    value: np.ndarray
    weight: np.ndarray
    capacity: float

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    def evaluate(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return -x @ self.value, x @ self.weight - self.capacity  # cost, violation

    def repair(self, key: jax.Array, x: jax.Array) -> jax.Array:
        """Optional: keep the best value for weight, as far as it fits."""
        order = jnp.argsort(self.weight / self.value)
        fits = jnp.cumsum((x * self.weight)[order]) <= self.capacity
        return x.at[order].multiply(fits.astype(x.dtype))


if __name__ == "__main__":
    value, weight = np.random.default_rng(0).integers(1, 100, (2, 50)).astype(float)
    result = jaxpso.solve(Knapsack(value, weight, 1000.0), key=jax.random.key(0), runs=32)
    print(f"value {-result.best_cost:.0f}, weight {result.best_position @ weight:.0f} of 1000")
    print("items", np.flatnonzero(result.best_position).tolist())

"""The (1+1) evolutionary algorithm, and a genetic algorithm."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._engine.algorithms.baselines.shared import beats, ranking, scores_of, share
from jaxpso._engine.algorithms.interface import Algorithm
from jaxpso._engine.core import validate


class Population(NamedTuple):
    """The members of a population, from best to worst."""

    position: Array
    score: Array
    evaluated: Array  # False at the start

    @classmethod
    def at_random(cls, key: Array, size: int, shape: tuple[int, ...]) -> "Population":
        x = jax.random.bernoulli(key, 0.5, (size, *shape))
        return cls(x, jnp.full((size, 2), jnp.inf, float), jnp.bool_(False))


class OnePlusOne(Algorithm):
    """The (1+1) evolutionary algorithm (`method="one-plus-one"`).

    Each bit of the one parent flips with the chance 1 / bits, given that at least one does. The
    child replaces the parent unless it is worse. This is the algorithm of Droste, Jansen and
    Wegener (2002), in the form that never evaluates an unchanged parent (Carvalho Pinto and Doerr,
    2018). An iteration is one evaluation, so give it `evaluations`.

    Examples:
        >>> import jaxpso
        >>> float(jaxpso.minimize(jnp.sum, 20, 0, method=OnePlusOne(), evaluations=500).best_cost)
        0.0
    """

    name = "one-plus-one"
    particles = 1

    def init(self, key: Array, shape: tuple[int, ...]) -> Population:
        """Begin on random bits."""
        return Population.at_random(key, 1, shape)

    def ask(self, state: Population, key: Array) -> tuple[Array, Population]:
        """Draw the first flip from a truncated geometric distribution, and then the others."""
        bits = state.position.size
        draws, index = jax.random.uniform(key, (bits + 1,)), jnp.arange(bits, dtype=float)
        by_then = 1 - (1 - 1 / bits) ** (index + 1)  # the chance that some bit up to this one flips
        first = (by_then[:-1] < draws[-1] * by_then[-1]).sum().astype(float)
        flips = (index == first) | ((index > first) & (draws[:-1] < 1 / bits))
        return state.position ^ flips.reshape(state.position.shape), state

    def tell(
        self, state: Population, positions: Array, cost: Array, violation: Array
    ) -> Population:
        """Keep the child unless the parent beats it."""
        child = Population(positions, scores_of(cost, violation), jnp.bool_(True))
        kept = beats(state.score[0], child.score[0])
        return jax.tree.map(lambda old, new: jnp.where(kept, old, new), state, child)


class GeneticAlgorithm(Algorithm):
    """An elitist genetic algorithm (`method="genetic"`).

    Each child has two parents, each the better of two random members. With the chance `crossover`
    it takes each bit from either parent (uniform crossover; Syswerda, 1989), and otherwise copies
    the first. Each bit then flips with the chance 1 / bits. The best of the members and the
    children survive, and children win ties. These are the textbook operators of Eiben and Smith,
    "Introduction to Evolutionary Computing" (2015).

    Args:
        particles: the size of the population, and the number of children.
        crossover: the chance of a crossover, from 0 to 1.

    Examples:
        >>> import jaxpso
        >>> float(jaxpso.minimize(jnp.sum, 20, key=0, method=GeneticAlgorithm(30)).best_cost)
        0.0
    """

    name = "genetic"

    def __init__(self, particles: int = 20, crossover: float = 0.9) -> None:
        self.particles = validate.whole("particles", particles, 1)
        self.crossover = share("crossover", crossover)

    def init(self, key: Array, shape: tuple[int, ...]) -> Population:
        """Begin on random bits."""
        return Population.at_random(key, self.particles, shape)

    def ask(self, state: Population, key: Array) -> tuple[Array, Population]:
        """Breed the children. The first iteration evaluates the members themselves."""
        x, keys = state.position.reshape(self.particles, -1), jax.random.split(key, 4)
        rivals = jax.random.randint(keys[0], (2, 2, self.particles), 0, self.particles)
        first, second = x[rivals.min(axis=0)]  # the members are in order
        crossed = jax.random.bernoulli(keys[1], self.crossover, (self.particles, 1))
        children = jnp.where(crossed & jax.random.bernoulli(keys[2], 0.5, x.shape), second, first)
        children ^= jax.random.bernoulli(keys[3], 1 / x.shape[1], x.shape)
        return jnp.where(state.evaluated, children, x).reshape(state.position.shape), state

    def tell(
        self, state: Population, positions: Array, cost: Array, violation: Array
    ) -> Population:
        """Keep the best."""
        scores = jnp.concatenate([scores_of(cost, violation), state.score])
        best = ranking(scores)[: self.particles]
        return Population(
            jnp.concatenate([positions, state.position])[best], scores[best], jnp.bool_(True)
        )

"""The two searches that get compiled, and their settings."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso import BPSO, State
from jaxpso.extend import (
    Archive,
    Constraints,
    Method,
    Plan,
    Search,
    classic,
    has_kernels,
    kernel,
    kernel_map,
    random,
    tuned_jit,
    validate,
    whole_swarm,
)
from jaxpso.problems.islanding import _fitness as fitness
from jaxpso.problems.islanding import _graph as g
from jaxpso.problems.islanding._anneal import Annealing, improved
from jaxpso.problems.islanding._fitness import real
from jaxpso.problems.islanding._graph import Graph, Prices
from jaxpso.problems.islanding._repair import repaired
from jaxpso.problems.islanding._rules import Rules
from jaxpso.problems.islanding._shedding import Knapsack

_EQ4_K = 10.0  # the paper leaves its value open
_DECODE_BLOCK = 64  # positions at a time, so that one program serves any number of runs


@dataclasses.dataclass(frozen=True)
class Attempt:
    """Which search of a case this is, and how much it weighs the flow on opened lines."""

    number: int = 0
    caution: float = 0.0  # `build_graph`'s flow weight, by the name that stored studies hash


def _each(function: Callable[[Array], Any], x: Array) -> Any:
    """`function` of each particle's closed lines, as one kernel."""
    return kernel_map(function, x > 0)


def knapsack_for(rules: Rules) -> Knapsack:
    return "sums" if len(np.unique(rules.priority[rules.load_mw > 0])) == 1 else "worths"


def evaluated(graph: Graph, closed: Array, knapsack: Knapsack) -> tuple[Array, Array, Array]:
    found = fitness.score(graph, closed, knapsack)
    return found.cost, real(found.faults + jnp.abs(found.islands - graph.islands)), found.tiebreak


def _fingerprint(graph: Graph, closed: Array) -> Array:
    return fitness.cut_of(graph, closed)[g.HASH]


class Hybrid(Search):
    """Repair and annealing inside the swarm. `salt` gives each attempt its own random numbers."""

    def __init__(self, rules: Rules, graph: Graph, salt: int) -> None:
        self.graph, self.local_search, self.salt = graph, _annealing(rules, graph), np.uint32(salt)
        self.most_islands = max(8, 1 << (rules.islands - 1).bit_length())  # one program for many
        self.knapsack = knapsack_for(rules)
        self.seen: Any = np.zeros(0, np.int32)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.graph.ends),)

    @whole_swarm
    def evaluate(self, x: Array) -> tuple[Array, ...]:
        return _each(lambda closed: evaluated(self.graph, closed, self.knapsack), x)

    def fingerprint(self, x: Array) -> Array:
        return _fingerprint(self.graph, x > 0).astype(jnp.uint32)

    def with_archive(self, archive: Archive) -> "Hybrid":
        informed = copy.copy(self)
        informed.seen = archive.fingerprint.astype(jnp.int32)
        return informed

    @whole_swarm
    def repair(self, key: Array, x: Array, state: State) -> Array:
        return repaired(self.graph, jax.random.key_data(key) + self.salt, x > 0, state.velocity)

    @whole_swarm
    def improve(self, key: Array, x: Array, state: State) -> Array:
        """For each particle, the best split nearby that is not yet in the run's archive."""
        own_keys = random.words(jax.random.key_data(key) + self.salt, (len(x), 2))
        settings = self.graph, self.local_search, self.most_islands, self.knapsack

        def one(new: Array, particle: tuple[Array, Array]) -> tuple[Array, Array]:
            found = improved(*settings, *particle, jnp.concatenate([self.seen, new]))
            return jnp.concatenate([new[1:], _fingerprint(self.graph, found)[None]]), found

        each = kernel(lambda *inputs: lax.scan(one, *inputs)[1])
        return each(jnp.zeros(len(x), jnp.int32), (x > 0, own_keys))


class Classic(Search):
    """The paper's search: bits are scored after its reassignment of strays, with greedy shedding.

    Eq. (4), F = S (1 + exp(-(wanted - islands)**2 / k)) for a served worth S, is written as
    cost + violation = total - F / 2. So under a static penalty of 1 the particles follow Eq. (4),
    while the run returns its best split with the right number of islands.
    """

    def __init__(self, graph: Graph, salt: int) -> None:
        self.graph, self.salt = graph, np.uint32(salt)
        totals = graph.node_data[:, g.WORTH].sum(), graph.line_data[:, g.FLOW].sum()
        self.total = np.float32(np.dot(totals, graph.cost[:2]) + graph.lost)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.graph.ends),)

    @whole_swarm
    def evaluate(self, x: Array) -> tuple[Array, ...]:
        graph = self.graph
        found = _each(
            lambda bits: fitness.score(graph, fitness.reassigned(graph, bits), "greedy"), x
        )
        missed = -jnp.expm1(-(real(found.islands - graph.islands) ** 2) / _EQ4_K)
        served = jnp.maximum(self.total - found.cost, 1e-3)
        return (
            found.cost,
            served * missed / 2 + real(found.faults) * (self.total + 1),
            found.tiebreak,
        )

    @whole_swarm
    def fingerprint(self, x: Array) -> Array:
        graph = self.graph
        hashes = _each(lambda bits: _fingerprint(graph, fitness.reassigned(graph, bits)), x)
        return hashes.astype(jnp.uint32)

    @whole_swarm
    def init(self, key: Array, particles: int) -> Array:
        bits = random.bits(jax.random.key_data(key)[::-1], (particles, *self.shape))
        return self.repair(key, bits, None)

    @whole_swarm
    def repair(self, key: Array, x: Array, state: State | None) -> Array:
        keys = jax.random.key_data(key) + self.salt
        return repaired(self.graph, keys, x > 0, jnp.zeros(x.shape, jnp.float32))


def _reassign_all(graph: Graph, x: Array) -> Array:
    return _each(lambda bits: fitness.reassigned(graph, bits), x)


@functools.cache
def _compiled_reassignment(with_kernels: bool) -> Any:
    return (tuned_jit if with_kernels else jax.jit)(_reassign_all)


def _decoded(graph: Graph, x: Any) -> Any:
    """The splits that the classic search's bits stand for."""
    if validate.is_traced(x):
        return _reassign_all(graph, x)
    blocks = np.resize(x, (-(-len(x) // _DECODE_BLOCK), _DECODE_BLOCK, x.shape[1]))
    with jax.default_device(jax.local_devices(backend="cpu")[0] if has_kernels() else None):
        reassign = _compiled_reassignment(has_kernels())
        return np.concatenate([reassign(graph, block) for block in blocks])[: len(x)]


def _annealing(rules: Rules, graph: Graph) -> Annealing:
    """Prices at which a typical load, line or flow adds about 1 to the energy; found by trial."""
    worth, flow = graph.loads[:, 2], graph.line_data[:, g.FLOW]
    load = np.median(worth[worth > 0]) if worth.any() else 1.0
    flow = np.median(flow[flow > 0]) if flow.any() else 1.0
    if rules.objective == "disruption":
        low, high = Prices(flow=0.5 / flow), Prices(flow=4 / flow)
    elif graph.cost.flow > 0:
        low, high = Prices(0.5 / load, 0.5 / flow), Prices(8 / load, 4 / flow)
    elif rules.region.any():
        flow_price = graph.tiebreak.flow / graph.tiebreak.region / load
        low = Prices(shed=1 / load, flow=0.1 * flow_price, region=0.1 / load, lines=0.02)
        high = Prices(shed=10 / load, flow=flow_price, region=1 / load, lines=1.0)
    else:
        flow_price = graph.tiebreak.flow
        low = Prices(shed=0.4 / load, flow=0.06 * flow_price, spread=0.06, lines=0.01)
        high = Prices(shed=8 / load, flow=flow_price, spread=1.0, lines=0.4)
    return Annealing(
        low=Prices(*map(np.float32, low)),
        high=Prices(*map(np.float32, high)),
        first=np.array([0.15, 1.5], np.float32),
        last=np.float32(0.1),
        least_shed_weight=np.float32(0.02),
        ticks=np.int32(np.clip(400 * len(graph.node_data), 10_000, 1_000_000)),
    )


def plan(
    rules: Rules, method: Method, constraints: Constraints | None, candidates: int, attempt: Attempt
) -> Plan:
    graph = g.build_graph(rules, attempt.caution)
    if method == "classic":
        constraints = constraints or "static"
        return Plan(
            classic(Classic(graph, attempt.number), constraints),
            BPSO(20, 0.8, 2.0, 2.0, 4.0, constraints=constraints, penalty=1.0),
            runs=10,
            iterations=200,
            decode=functools.partial(_decoded, graph),
            keep=candidates,
            scalar_loops=True,
            searches_again=rules.rating_mw is not None,
        )
    # These figures were found by trial.
    large = len(graph.node_data) > 500
    patience = (15 if large else 50) * (2 if rules.islands > 3 else 1)
    if attempt.number and not large:
        patience = 25
    return Plan(
        Hybrid(rules, graph, attempt.number),
        BPSO(10, topology="global" if large else "ring", constraints=constraints or "rank"),
        runs=2 if large else 4,
        iterations=3 * patience,
        patience=patience,
        timed_patience=100,
        scalar_loops=True,
        keep=candidates,
        searches_again=rules.rating_mw is not None,
    )

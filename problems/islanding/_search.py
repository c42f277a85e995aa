"""The hybrid and the classic search for splits, and the default settings of each.

The hybrid is a binary swarm that treats each sampled position in up to three steps. `_repair` makes
the wanted number of islands, and `_anneal` moves their boundaries. If the flow on the opened lines
is the cost or the tiebreak, `_relocation` then moves whole islands.
"""

import copy
import dataclasses
import functools
import math
from typing import Any, NamedTuple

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
    at,
    classic,
    has_kernels,
    int32,
    kernel,
    kernel_map,
    random,
    tuned_jit,
    validate,
    whole_swarm,
)
from jaxpso.problems.grid._equipment import BR_R
from jaxpso.problems.islanding import _graph as g
from jaxpso.problems.islanding._anneal import Annealing, improved
from jaxpso.problems.islanding._fitness import cut_of, evaluated, real, reassigned, score
from jaxpso.problems.islanding._flows import Network, build_network
from jaxpso.problems.islanding._graph import Graph, Prices
from jaxpso.problems.islanding._relocation import relocated
from jaxpso.problems.islanding._repair import repaired
from jaxpso.problems.islanding._rules import Rules
from jaxpso.problems.islanding._shedding import Knapsack
from jaxpso.problems.islanding._shortlist import (
    CHECKED,
    CHECKED_IF_COSTLY,
    best_checked,
    first_valid,
)

_EQ4_K = 10.0  # the paper leaves its value open
_DECODE_BLOCK = 64  # positions at a time, so that one program serves any number of runs
# These figures were found by trial.
_FLOW_WEIGHTS = (0.0, 0.3, 1.0, 4.0, math.inf)  # see `build_graph`
_MOST_KEPT = 1000  # splits in a run's archive, for the table and the AC check to choose from
_RESTART_SHARE = 0.5  # of samples start at random on a small grid: ratings scatter good splits
_AC_RATING = 0.95  # before an AC check, the search uses this share of each MVA rating
_AC_LOSSES = 1.5  # and allows for this multiple of the losses before the split


class Variant(NamedTuple):
    """The prices and the cooling schedule of one call of the annealer."""

    cost: Prices
    tiebreak: Prices
    annealing: Annealing


def knapsack_for(rules: Rules) -> Knapsack:
    return "sums" if len(np.unique(rules.priority[rules.load_mw > 0])) == 1 else "worths"


def _with_ac_margins(rules: Rules) -> Rules:
    """Raise the loads and lower the ratings, since a DC flow has no losses or reactive power."""
    if rules.ac is None or rules.flow_mw is None:
        return rules
    of_line = rules.grid.edges.of_line
    flow = (rules.flow_mw / np.bincount(of_line))[of_line]
    losses = _AC_LOSSES * rules.ac.branch[:, BR_R].clip(0) @ flow**2 / rules.ac.base_mva
    percent = max(rules.loss_percent, min(100 * losses / rules.load_mw.clip(0).sum(), 10))
    return dataclasses.replace(
        rules,
        loss_percent=percent,
        demand_mw=np.where(rules.load_mw > 0, rules.load_mw * (1 + percent / 100), rules.load_mw),
        rating_mw=None if rules.rating_mw is None else _AC_RATING * rules.rating_mw,
    )


def network_of(rules: Rules) -> Network | None:
    if not rules.rated:
        return None
    priority = rules.worth.sum() / rules.load_mw.clip(0).sum()
    return build_network(rules, priority * g.worth_units(rules))


def _fingerprint(graph: Graph, closed: Array) -> Array:
    return cut_of(graph, closed)[g.HASH]


def _hashed_arrays(graph: Graph) -> list[Any]:
    """List the arrays that identify a checkpoint. Adding one would invalidate stored ones."""
    return jax.tree.leaves(graph._replace(minimums=None, starting_order=None, node_flow=None))


class AnnealedSplits(Search):
    """The hybrid search: the repair and the annealer, as hooks of the swarm.

    A DC flow costs as much as thousands of annealing moves, so only the fitness computes one. The
    annealer penalises the flow on the opened lines instead, because splits that cut little flow
    tend to keep the ratings. Each call draws the weight of that penalty at random.
    """

    def __init__(self, rules: Rules) -> None:
        self.graph, self.network = g.build_graph(rules), network_of(rules)
        weighs_flow = (rules.rated or rules.ac is not None) and rules.objective == "load"
        graphs = self.graph, *(g.build_graph(rules, w) for w in _FLOW_WEIGHTS[1:] if weighs_flow)
        variants = (
            Variant(graph.cost, graph.tiebreak, _annealing(rules, graph)) for graph in graphs
        )
        self.variants = jax.tree.map(lambda *values: np.stack(values), *variants)
        self.restarts = weighs_flow and len(self.graph.node_data) <= g.LARGE_BUSES
        self.most_islands = max(8, 1 << (rules.islands - 1).bit_length())  # so programs are shared
        self.knapsack = knapsack_for(rules)
        self.seen: Any = np.zeros(0, np.int32)

    def defining_data(self) -> list[Any]:
        first = [values[0] for values in jax.tree.leaves(self.variants.annealing)]
        return [*_hashed_arrays(self.graph), *first, np.uint32(0), self.seen]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.graph.ends),)

    @whole_swarm
    def evaluate(self, x: Array) -> tuple[Array, ...]:
        one = functools.partial(evaluated, self.graph, self.network, self.knapsack)
        return kernel_map(one, x > 0)

    def fingerprint(self, x: Array) -> Array:
        return _fingerprint(self.graph, x > 0).astype(jnp.uint32)

    def with_archive(self, archive: Archive) -> "AnnealedSplits":
        informed = copy.copy(self)
        informed.seen = archive.fingerprint.astype(jnp.int32)
        return informed

    @whole_swarm
    def repair(self, key: Array, x: Array, state: State) -> Array:
        keys, closed, velocity = jax.random.key_data(key), x > 0, state.velocity
        if self.restarts:
            anew = random.unit(random.words(keys + 1, (len(x), 1))) < _RESTART_SHARE
            closed = jnp.where(anew, random.bits(keys + 2, x.shape) > 0, closed)
            velocity = jnp.where(anew, 0, velocity)
        return repaired(self.graph, keys, closed, velocity)

    @whole_swarm
    def improve(self, key: Array, x: Array, state: State) -> Array:
        """Move each particle to the best nearby split that is not yet in the run's archive."""

        def one(new: Array, particle: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            closed, keys, draw = particle
            chosen = int32(draw * len(self.variants.annealing.ticks))
            variant = jax.tree.map(lambda values: at(values, chosen), self.variants)
            graph = self.graph._replace(cost=variant.cost, tiebreak=variant.tiebreak)
            settings = graph, variant.annealing, self.most_islands, self.knapsack
            known = jnp.concatenate([self.seen, new])
            found = improved(*settings, closed, keys, known)
            if graph.node_flow is not None:
                moved = relocated(self.graph, found, keys[::-1])
                found = jnp.where((known == _fingerprint(graph, moved)).any(), found, moved)
            return jnp.concatenate([new[1:], _fingerprint(self.graph, found)[None]]), found

        @kernel
        def each(x: Array, keys: Array) -> Array:
            draws = random.unit(random.words(keys[::-1], (len(x),)))
            particles = x > 0, random.words(keys, (len(x), 2)), draws
            return lax.scan(one, jnp.zeros(len(x), jnp.int32), particles)[1]

        return each(x, jax.random.key_data(key))


class Classic(Search):
    """The paper's search. It reassigns stray buses, and scores the split with greedy shedding.

    Eq. (4), F = S (1 + exp(-(wanted - islands)**2 / k)) for a served worth S, is written as
    cost + violation = total - F / 2. So under a static penalty of 1 the particles follow Eq. (4),
    while the run returns its best split with the right number of islands. As in the paper, line
    ratings are left to the check, and an island that serves nothing only loses its load.
    """

    def __init__(self, rules: Rules) -> None:
        self.graph = graph = g.build_graph(rules)
        self.sheds_freely = rules.objective != "load"
        totals = graph.node_data[:, g.WORTH].sum(), graph.line_data[:, g.FLOW].sum()
        self.total = np.float32(np.dot(totals, graph.cost[:2]) + graph.lost)

    def defining_data(self) -> list[Any]:
        return [*_hashed_arrays(self.graph), np.uint32(0), self.total]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.graph.ends),)

    @whole_swarm
    def evaluate(self, x: Array) -> tuple[Array, ...]:
        graph = self.graph
        found = kernel_map(lambda bits: score(graph, reassigned(graph, bits), "greedy"), x > 0)
        missed = -jnp.expm1(-(real(found.islands - graph.islands) ** 2) / _EQ4_K)
        served = jnp.maximum(self.total - found.cost, 1e-3)
        faults = found.faults + found.dark if self.sheds_freely else found.faults
        return found.cost, served * missed / 2 + real(faults) * (self.total + 1), found.tiebreak

    @whole_swarm
    def fingerprint(self, x: Array) -> Array:
        graph = self.graph
        hashes = kernel_map(lambda bits: _fingerprint(graph, reassigned(graph, bits)), x > 0)
        return hashes.astype(jnp.uint32)

    @whole_swarm
    def init(self, key: Array, particles: int) -> Array:
        bits = random.bits(jax.random.key_data(key)[::-1], (particles, *self.shape))
        return self.repair(key, bits, None)

    @whole_swarm
    def repair(self, key: Array, x: Array, state: State | None) -> Array:
        keys = jax.random.key_data(key)
        return repaired(self.graph, keys, x > 0, jnp.zeros(x.shape, jnp.float32))


def _reassign_all(graph: Graph, x: Array) -> Array:
    return kernel_map(functools.partial(reassigned, graph), x > 0)


@functools.cache
def _compiled_reassignment(with_kernels: bool) -> Any:
    return (tuned_jit if with_kernels else jax.jit)(_reassign_all)


def _decoded(graph: Graph, x: Any) -> Any:
    """Turn the classic search's bits into splits, by reassigning their stray buses."""
    if validate.is_traced(x):
        return _reassign_all(graph, x)
    blocks = np.resize(x, (-(-len(x) // _DECODE_BLOCK), _DECODE_BLOCK, x.shape[1]))
    with jax.default_device(jax.local_devices(backend="cpu")[0] if has_kernels() else None):
        reassign = _compiled_reassignment(has_kernels())
        return np.concatenate([reassign(graph, block) for block in blocks])[: len(x)]


def _annealing(rules: Rules, graph: Graph) -> Annealing:
    """Choose prices at which a typical load, line or flow adds about 1 to the energy."""
    worth, flow = graph.loads[:, 2], graph.line_data[:, g.FLOW]
    load = np.median(worth[worth > 0]) if worth.any() else 1.0
    flow = np.median(flow[flow > 0]) if flow.any() else 1.0
    if rules.objective == "disruption":
        low, high = Prices(flow=0.5 / flow), Prices(flow=4 / flow)
    elif graph.cost.flow > 0 or rules.tiebreak:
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


def plan(rules: Rules, method: Method, constraints: Constraints | None, candidates: int) -> Plan:
    large = rules.node.max() >= g.LARGE_BUSES
    keep = 0 if method == "classic" else min(2 * rules.grid.n_buses, _MOST_KEPT)
    keep = keep if rules.ac is None else _MOST_KEPT
    checking: dict[str, Any] = {"keep": max(candidates, keep)}
    if rules.ac is not None or rules.rated or rules.units.low.any():  # the fitness is an estimate
        count = max(candidates, CHECKED_IF_COSTLY if large or rules.ac is not None else CHECKED)
        checking = {
            "keep": max(count, keep),
            "choose": functools.partial(best_checked, rules, count),
            "search_share": 0.4 if rules.ac is not None else 0.75 if rules.rated else 0.9,
        }
    elif method == "classic":
        checking["choose"] = functools.partial(first_valid, rules)
    if method == "classic":
        search, constraints = Classic(rules), constraints or "static"
        return Plan(
            classic(search, constraints),
            BPSO(20, 0.8, 2.0, 2.0, 4.0, constraints=constraints, penalty=1.0),
            runs=10,
            iterations=200,
            decode=functools.partial(_decoded, search.graph),
            scalar_loops=True,
            **checking,
        )
    annealed = AnnealedSplits(_with_ac_margins(rules))
    # These figures were found by trial. Relocation settles many islands quickly.
    patience = (15 if large else 50) * (2 if rules.islands > 3 else 1)
    return Plan(
        annealed,
        BPSO(10, topology="global" if large else "ring", constraints=constraints or "rank"),
        runs=2 if large else 4,
        iterations=3 * patience,
        patience=patience if annealed.graph.node_flow is None else 15 if large else 50,
        timed_patience=100,
        scalar_loops=True,
        **checking,
    )

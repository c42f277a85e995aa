"""The fitness and local search for a budget, or for a roll-out with a budget for each stage.

A position has a row of bits for each stage. A bus gets its PMU in the first stage that has its bit.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpso import State
from jaxpso.extend import at, geometric, int32, kernel_map, whole_swarm
from jaxpso.problems.pmu._coverage import Coverage, Links, Wiring
from jaxpso.problems.pmu._memory import Memory, Stack, pick, uniform
from jaxpso.problems.pmu._moves import RepairedStart, map_with_seeds
from jaxpso.problems.pmu._sites import Sites, padded

# These were found by trial. Temperatures and prices are in units of one unobserved bus.
_MOVES_PER_BUS, _MOVES_PER_PMU, _MOST_MOVES = 25, 400, 1_000_000  # in one annealing
_FIRST_TEMPERATURES, _LAST_TEMPERATURE = (0.2, 0.6), 0.08
_LAST_STAGE_WEIGHTS = 2.0, 10.0  # from start to end; the closing moves use the true weight
_MERGE_AT = 0.8  # of the moves
_CLOSING_AT = 0.9  # the closing moves accept nothing worse, and spend the remaining money
_PRICE_STEPS = 20  # how often in one annealing a price can change by a factor of e
_ADD, _RESTAGE, _FAR = 0.2, 0.3, 0.6  # a move's kind, by a uniform draw below these; else near


def _real(value: ArrayLike) -> Array:
    return lax.convert_element_type(value, np.float32)


class Rollouts(RepairedStart):
    """The fitness, with repair and annealing. Costs round up to whole units, budgets down."""

    def __init__(self, sites: Sites) -> None:
        assert sites.budgets is not None
        self.shape, self.links = sites.shape, Links.of(sites)  # type: ignore[misc]
        cost = np.minimum(sites.cost, 2 * max(sites.budgets) or 1)
        units = 10.0 ** math.floor(math.log10(2**29 / (cost.sum() or 1)))
        self.cost, self.unit = np.ceil(cost * units - 1e-6).astype(np.int32), np.float32(1 / units)
        self.budgets = np.minimum(np.array(sites.budgets) * units + 1e-6, 2**30).astype(np.int32)
        self.weights = sites.stage_weights.astype(np.float32)
        self.existing, self.forbidden = sites.existing, sites.forbidden
        self.free = ~sites.existing & ~sites.forbidden & (self.cost <= self.budgets.max())
        self.open_buses = padded(np.flatnonzero(self.free), len(cost))
        self.open_count = np.int32(self.free.sum())
        prices = self.cost[self.free & (self.cost > 0)].tolist() or [1]
        self.typical, self.dearest = np.float32(np.median(prices)), np.float32(max(prices))
        pmus = min(self.budgets.sum(dtype=float) / self.typical, self.open_count / 3)
        self.moves = np.int32(
            min(_MOVES_PER_BUS * self.open_count + _MOVES_PER_PMU * pmus, _MOST_MOVES)
        )

    def _stages(self, x: Array) -> Array:
        """(N,) the stage of each bus's PMU, from 0; the number of stages where there is none."""
        rows = x.reshape(len(self.budgets), -1).astype(bool)
        stage = jnp.where(rows.any(axis=0), lax.argmax(rows, 0, jnp.int32), len(rows))
        return int32(jnp.where(self.existing, 0, stage))

    def _position(self, stage: Array) -> Array:
        return (stage[None] == jnp.arange(len(self.budgets))[:, None]).reshape(self.shape)

    def spent(self, stage: Array) -> Array:
        rows = self._position(stage).reshape(len(self.budgets), -1)
        return jnp.where(rows, self.cost[None], 0).sum(axis=1, dtype=jnp.int32)

    def score(self, x: Array) -> tuple[Array, Array, Array]:
        """The weighted count of unobserved buses, the violation, and the money spent."""
        stage = self._stages(x)
        unobserved, spent = _Rollout(self, stage).start(), self.spent(stage)
        misplaced = (self.forbidden & (stage < len(spent))).sum(dtype=jnp.float32)
        excess = _real(jnp.maximum(spent - self.budgets, 0)).sum()
        return unobserved, misplaced + excess * self.unit, _real(spent).sum() * self.unit

    @whole_swarm
    def evaluate(self, x: Array) -> tuple[Array, Array, Array]:
        return kernel_map(self.score, x)

    @whole_swarm
    def repair(self, key: Array, x: Array, state: State | None) -> Array:
        """Keep the PMUs, in a random order, that their stages can still pay for."""

        def one(x: Array, seed: Array) -> Array:
            memory, size, none = Memory(), len(self.cost), len(self.budgets)
            stage = memory.allocate(jnp.where(self.free | self.existing, self._stages(x), none))
            left = memory.allocate(jnp.append(self.budgets, 0))

            def buy(turn: Array) -> None:
                bus = lax.rem(int32(seed >> 2) + turn, int32(size))
                own, cost = stage[bus], at(self.cost, bus)
                fits = cost <= left[own]
                left[own] -= pick(fits, cost, 0)
                stage[bus] = pick(fits, own, none)

            memory.count(0, size, buy)
            return self._position(stage.values())

        return map_with_seeds(one, key, x)

    @whole_swarm
    def improve(self, key: Array, x: Array, state: State) -> Array:
        best = self._stages(state.best_position)

        def one(x: Array, seed: Array) -> Array:
            return self._position(_Rollout(self, self._stages(x)).annealed(seed, best))

        return map_with_seeds(one, key, x)


class _Rollout:
    """A roll-out being changed. It always keeps within the budgets."""

    def __init__(self, data: Rollouts, stage: Array) -> None:
        self.data, self.memory, self.none = data, Memory(), len(data.budgets)
        memory, self.size = self.memory, len(stage)
        self.stage = memory.allocate(stage)
        self.coverage = (Coverage if data.links.channels is None else Wiring)(memory, data.links)
        self.left = memory.allocate(jnp.append(data.budgets - data.spent(stage), 2**30))
        self.movable = Stack(memory, self.size)  # the buses with a new PMU
        self.region, self.settled = Stack(memory, self.size), memory.allocate(self.size)
        self.log_price = memory.allocate(self.none + 1)  # of money, by stage

    def start(self) -> Array:
        """Install the PMUs. Returns the weighted count of unobserved buses."""
        weights = self.data.weights

        def install(bus: Array, unobserved: Array) -> Array:
            return unobserved - self._toggle(bus, self.stage[bus], self.none, weights[-1])

        return self.memory.count(0, self.size, install, weights.sum() * self.size)

    def _toggle(self, bus: Array, old: Array, new: Array | int, last_weight: Array) -> Array:
        """Toggle a PMU in the stages between two. Returns the weighted count of buses gained."""

        def one(stage: Array, gain: Array) -> Array:
            weight = jnp.where(stage == self.none - 1, last_weight, np.float32(1))
            return gain + weight * _real(self.coverage.toggle(stage * self.size + bus))

        return self.memory.count(jnp.minimum(old, new), jnp.maximum(old, new), one, np.float32(0))

    def _neighbour(self, bus: Array, draw: Array) -> Array:
        start, items = self.data.links.reach
        first = at(start, bus)
        return at(items, first + int32(draw * _real(at(start, bus + 1) - first)))

    def _merge(
        self, other: Array, until: Array, price: Callable[[Array], Array], weight: Array
    ) -> None:
        """Take over `other`'s PMUs in each region where they are better at these prices.

        A region is a set of buses where only one of the two has a PMU by stage `until`, joined by
        neighbours that their common PMUs do not observe. This may overspend, which the later moves
        put right.
        """
        memory, region, reach = self.memory, self.region, self.data.links.reach

        def holders(bus: Array) -> Array:
            return int32(self.stage[bus] <= until) + int32(at(other, bus) <= until)

        def take(bus: Array) -> None:
            region.push(bus, (self.settled[bus] <= until) & (holders(bus) == 1))
            self.settled[bus] = until + 1

        def join(near: Array) -> None:
            safe = memory.each(reach, near, lambda pmu, any_: any_ | (holders(pmu) == 2), np.False_)
            memory.each(reach, near, take, when=~safe)

        def toggle(bus: Array, gain: Array) -> Array:
            old, new = self.stage[bus], at(other, bus)
            saving = _real(at(self.data.cost, bus)) * (price(old) - price(new))
            return gain + saving + self._toggle(bus, old, new, weight)

        def keep(bus: Array) -> None:
            self.left[self.stage[bus]] += at(self.data.cost, bus)
            self.left[at(other, bus)] -= at(self.data.cost, bus)
            self.stage[bus] = at(other, bus)

        def decide(bus: Array) -> None:
            region.cut()
            take(bus)
            region.drain(lambda member: memory.each(reach, member, join))
            self._attempt(lambda: region.scan(toggle, np.float32(0)) > 0, lambda: region.scan(keep))

        memory.count(0, self.size, decide)

    def _attempt(self, toggle: Callable[[], Array], keep: Callable[[], None]) -> None:
        """Make a change with `toggle`. If that returns true, `keep` it; else toggle it back."""

        def once(undoing: Array) -> tuple[Array, ArrayLike]:
            kept = toggle() & ~undoing
            self.memory.when(kept, keep)
            return ~kept & ~undoing, np.True_

        self.memory.repeat(True, once, np.False_)

    def annealed(self, seed: Array, best: Array) -> Array:
        """Anneal. A move adds a PMU, changes its stage, drops it, or swaps two buses' stages.

        Money has a price in each stage, which rises while that budget is used up. An expensive PMU
        can thus be replaced by several cheap ones, one move at a time. Near the end, the run's
        `best` is merged in.
        """
        data, memory, none, movable = self.data, self.memory, self.none, self.movable
        moves = data.moves
        first = geometric(*_FIRST_TEMPERATURES, uniform(~seed, 0))
        weights = _LAST_STAGE_WEIGHTS if none > 1 else (1.0, 1.0)
        least_price = 0.5 / data.dearest  # so low that no saving outweighs a bus

        def price(stage: Array, closing: Array | bool = False) -> Array:
            level = _real(self.log_price[stage]) * _PRICE_STEPS * none / _real(moves)
            return least_price * jnp.where(closing, 1, jnp.exp(level)) * _real(stage < none)

        def move(step: Array) -> None:
            kind, own, far, hop, hop_again, accept_draw = (
                uniform(seed, 6 * step + i) for i in range(6)
            )
            done = _real(step) / _real(moves) / _CLOSING_AT
            closing = done >= 1
            weight = jnp.where(closing, at(data.weights, none - 1), geometric(*weights, done))
            slot, adds = int32(own * _real(movable.size())), (kind < _ADD) | (movable.size() == 0)
            anywhere = at(data.open_buses, int32(far * _real(data.open_count)))
            a = pick(adds, anywhere, movable.items[slot])
            near = self._neighbour(self._neighbour(a, hop), hop_again)
            alone = adds | (kind < _RESTAGE)
            partner = movable.items[int32(far * _real(movable.size()))]
            distant = pick((hop < 0.5) & (none > 1), partner, anywhere)
            b = pick(alone, a, pick(kind < _FAR, distant, near))
            old = self.stage[a]
            new = pick(alone, int32(hop * _real(none + 1 - int32(adds))), self.stage[b])
            money = at(data.cost, a) - pick(alone, 0, at(data.cost, b))  # which passes to `new`

            def toggle(turn: Array, gain: Array) -> Array:
                return gain + self._toggle(pick(turn == 0, a, b), old, new, weight)

            def keep() -> None:
                self.stage[b], self.stage[a] = old, new
                self.left[old] += money
                self.left[new] -= money
                movable.push(a, adds)
                size = movable.size() - int32(alone & (new == none))
                successor = pick(alone, movable.items[size], b)
                movable.items[slot] = pick(new == none, successor, movable.items[slot])
                movable.cut(size)

            def is_accepted() -> Array:
                return memory.count(0, 2 - int32(alone), toggle, np.float32(0)) >= least_gain

            temperature = jnp.where(closing, 0, geometric(first, _LAST_TEMPERATURE, done))
            least_gain = _real(money) * (price(new, closing) - price(old, closing))
            least_gain += temperature * jnp.log1p(-accept_draw)
            allowed = (old != new) & at(data.free, b) & (~adds | (old == none))
            fits = jnp.abs(money) <= jnp.maximum(self.left[pick(money > 0, new, old)], 0)
            memory.when(allowed & fits, lambda: self._attempt(is_accepted, keep))
            stage = lax.rem(step, int32(none))
            tight = _real(self.left[stage]) < data.typical
            self.log_price[stage] = jnp.maximum(self.log_price[stage] + pick(tight, 1, -1), 0)

        def note(bus: Array) -> None:
            movable.push(bus, (self.stage[bus] < none) & at(data.free, bus))

        def half(second: Array) -> None:
            weight = geometric(*weights, _MERGE_AT / _CLOSING_AT)
            memory.count(0, second * none, lambda until: self._merge(best, until, price, weight))
            movable.cut()
            memory.count(0, self.size, note)
            middle = int32(_MERGE_AT * _real(moves))
            memory.count(second * middle, pick(second > 0, moves, middle), move)

        self.start()
        memory.count(0, 2, half)
        return self.stage.values()

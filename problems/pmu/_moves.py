"""Repair, local search and merge for one placement, as scalar loops over sparse lists.

Every move is chosen by the covering rows of `_rows`. With zero injection those rows are necessary
but not sufficient, so the `Observer` also verifies each move before it is kept.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.extend import Search, at, int32, kernel_map, random, whole_swarm
from jaxpso.problems.pmu._kirchhoff import Network, Observer
from jaxpso.problems.pmu._memory import NONE, Memory, Stack, pick, uniform
from jaxpso.problems.pmu._reduction import Reduced, most_entries
from jaxpso.problems.pmu._sites import Lists, Sites, Survive, padded

# All but the last of these were found by trial.
_RETRIES = 2  # extra PMUs that a move may add, for buses that fail although all rows hold
_CANDIDATES = 64  # PMUs that a move tests for having become redundant
_SWEEPS = 16  # over the free buses, in one local search
_MOST_WORK = 80_000  # buses that one local search may visit, which bounds an iteration's time
_DESCENT_SHARE = 0.25  # of local searches that make one greedy sweep instead of annealing
_COST_TEMPERATURE = 0.25  # the first temperature, as a share of the moved PMU's cost
_REDUNDANCY_TEMPERATURE = 10.0  # the same for the SORI, between equal costs
_COOLING = 1.25  # the temperature falls linearly, and is 0 for the last fifth of the search
_LEAST_NOISE = 0.3  # a candidate's merit is scaled by this plus a uniform number
_SAME_COST = 2e-7  # a smaller relative change in cost is float32 rounding


def map_with_seeds(function: Callable[[Array, Array], Array], key: Array, x: Array) -> Array:
    """Call `function(position, seed)` for each particle, in one kernel."""
    return kernel_map(function, x, random.words(jax.random.key_data(key), (len(x),)))


class RepairedStart(Search):
    """A search whose first positions are random bits, made feasible by its `repair`."""

    repair: Callable[..., Array]

    @whole_swarm
    def init(self, key: Array, particles: int) -> Array:
        bits = random.bits(jax.random.key_data(key)[::-1], (particles, *self.shape))
        return self.repair(key, bits, None)


class Cover(NamedTuple):
    """A `Reduced` problem as padded arrays."""

    buses_of: Lists  # by row
    rows_of: Lists  # by bus
    weight: np.ndarray  # by entry of `rows_of`
    row_count: np.int32
    open_buses: np.ndarray  # the indices of the free buses
    open_count: np.int32
    fixed: np.ndarray
    free: np.ndarray
    cost: np.ndarray
    redundancy: np.ndarray  # what a PMU adds to the SORI

    @classmethod
    def of(cls, sites: Sites, reduced: Reduced) -> "Cover":
        rows, columns, size = reduced.rows, reduced.rows.T.tocsr(), len(sites.cost)
        entries = most_entries(sites)
        height = entries // 2 if sites.zero_injection.any() else size  # a row has two buses or more
        return cls(
            Lists(padded(rows.indptr, height + 1, rows.nnz), padded(rows.indices, entries)),
            Lists(columns.indptr.astype(np.int32), padded(columns.indices, entries)),
            padded(columns.data, entries),
            np.int32(rows.shape[0]),
            padded(np.flatnonzero(reduced.free), size),
            np.int32(reduced.free.sum()),
            reduced.fixed,
            reduced.free,
            sites.cost.astype(np.float32),
            sites.redundancy.astype(np.int32),
        )


class Placement:
    """A placement being changed, with the slack of each row and a log of the current move."""

    def __init__(
        self, cover: Cover, network: Network | None, survive: Survive | None, x: Array
    ) -> None:
        self.cover, self.memory = cover, Memory()
        memory, size = self.memory, len(x)
        self.placed = memory.allocate(((x > 0) & cover.free) | cover.fixed)
        self.slack = memory.allocate(jnp.full(len(cover.buses_of.start), -2, jnp.int32))
        self.log = Stack(memory, 2 * (size + _RETRIES))  # a bus if added, its complement if removed
        self.maybe_redundant = Stack(memory, _CANDIDATES)  # PMUs near those that were added
        self.observer = network and Observer(memory, network, survive, self.placed)

    def _shift(self, bus: Array, change: Any, when: Any = None) -> None:
        def shift(entry: Array) -> None:
            self.slack[at(self.cover.rows_of.items, entry)] += change * at(self.cover.weight, entry)

        self.memory.entries(self.cover.rows_of, bus, shift, when=when)

    def _start_from(self, only: Array | None = None) -> None:
        """Add the placed PMUs to the rows' slack; with `only`, just those that it also has."""

        def count(index: Array) -> None:
            bus = at(self.cover.open_buses, index)
            placed = self.placed[bus] > 0
            self._shift(bus, 1, placed if only is None else placed & (at(only, bus) > 0))

        self.memory.count(0, self.cover.open_count, count)

    def _remove(self, bus: Array) -> None:
        self.placed[bus] = 0
        self.log.push(~bus)
        self._shift(bus, -1)

    def _add(self, bus: Array) -> None:
        cover = self.cover

        def count_in(entry: Array) -> None:
            row = at(cover.rows_of.items, entry)
            before = self.slack[row]
            after = before + at(cover.weight, entry)
            self.slack[row] = after
            self._list_maybe_redundant(row, (before < 2) & (after > 0))

        self.memory.entries(cover.rows_of, bus, count_in)
        self.placed[bus] = 1
        self.log.push(bus)

    def _list_maybe_redundant(self, row: Array, has_slack: Array) -> None:
        """List the PMUs of a row, if it has just gained slack and so may not need them all."""
        self.memory.each(
            self.cover.buses_of,
            row,
            lambda other: self.maybe_redundant.push(other, self.placed[other]),
            when=has_slack,
        )

    def _choose(self, lists: Lists, owner: Array, barred: Any, seed: Array) -> Array:
        """Choose from a list the free bus that helps most unmet rows for its cost, with noise."""
        cover = self.cover

        def weigh(bus: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            usable = (self.placed[bus] == 0) & (bus != barred) & at(cover.free, bus)
            gain = self.memory.each(
                cover.rows_of, bus, lambda row, n: n + int32(self.slack[row] < 0), int32(0), usable
            )
            merit = (
                (gain.astype(np.float32) + 0.1)
                * (_LEAST_NOISE + uniform(seed, bus))
                / (at(cover.cost, bus) + 1e-30)
            )
            ahead = usable & (merit > best[0])
            return lax.select(ahead, merit, best[0]), pick(ahead, bus, best[1])

        return self.memory.each(lists, owner, weigh, (np.float32(-1), NONE))[1]

    def _satisfy(self, row: Array, barred: Any, seed: Array) -> None:
        def add_one(_: None) -> tuple[Array, None]:
            self._add(self._choose(self.cover.buses_of, row, barred, seed))
            return self.slack[row] < 0, None

        self.memory.repeat(self.slack[row] < 0, add_one)

    def _prune(self, bus: Array) -> None:
        """Remove a PMU if no row needs it."""
        cover = self.cover

        def spare(entry: Array, so_far: Array) -> Array:
            return so_far & (self.slack[at(cover.rows_of.items, entry)] >= at(cover.weight, entry))

        there = self.placed[bus] > 0
        redundant = self.memory.entries(cover.rows_of, bus, spare, there, there)
        self.memory.when(redundant, lambda: self._drop(bus))

    def _drop(self, bus: Array) -> None:
        self._remove(bus)

    def _replay(self, body: Any, carry: Any = None) -> Any:
        """Call `body(bus, change)` for each entry of the log."""
        return self.log.scan(
            lambda item, *rest: body(pick(item < 0, ~item, item), pick(item < 0, -1, 1), *rest),
            carry,
        )

    def _is_within(self, extra_cost: Any, lost_redundancy: Any) -> Array:
        """Whether the logged move adds at most this cost or, if none, loses at most this SORI."""

        def total(bus: Array, change: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
            cost, gain = at(self.cover.cost, bus), at(self.cover.redundancy, bus)
            return (
                sums[0] + change.astype(np.float32) * cost,
                sums[1] + cost,
                sums[2] + change * gain,
            )

        extra, moved, gain = self._replay(total, (np.float32(0), np.float32(0), int32(0)))
        same = jnp.abs(extra) <= _SAME_COST * moved
        return lax.select(same, -gain.astype(np.float32) <= lost_redundancy, extra <= extra_cost)

    def _is_accepted(self, threshold: tuple[Array, Array]) -> Array:
        """Drop the PMUs that the logged move has made redundant, and apply the Metropolis test."""
        self.maybe_redundant.scan(self._prune)
        self.maybe_redundant.cut()
        return self._is_within(*threshold)

    def _is_observed(self, observer: Observer) -> Array:
        """Verify the logged move with the observer, which takes it back if it fails."""
        memory = self.memory
        self._replay(observer.measure)
        self._replay(
            lambda bus, change: memory.each(observer.reach, bus, observer.recheck, when=change < 0)
        )
        proven = observer.prove()
        memory.when(
            ~proven, lambda: self._replay(lambda bus, change: observer.measure(bus, -change))
        )
        return proven

    def _undo(self, bus: Array, change: Array) -> None:
        self.placed[bus] -= change
        self._shift(bus, -change)

    def repaired(self, seed: Array) -> Array:
        """Add PMUs until every row is satisfied."""
        self._start_from()
        self.memory.count(0, self.cover.row_count, lambda row: self._satisfy(row, NONE, seed))
        return self.placed.values()

    def _move(self, bus: Array, seed: Array, threshold: tuple[Array, Array], real: Any) -> None:
        """Take away one PMU, replace it greedily, drop what that makes redundant; keep or undo."""
        memory, observer = self.memory, self.observer

        def replace() -> None:
            self._remove(bus)
            memory.each(self.cover.rows_of, bus, lambda row: self._satisfy(row, bus, seed))

        self.log.cut()
        if observer is None:
            replace()
            kept = self._is_accepted(threshold)
        else:

            def attempt(carry: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
                accepted = self._is_accepted(threshold)
                proven = memory.when(accepted, lambda: self._is_observed(observer), np.False_)

                def cover_failure() -> Array:
                    extra = self._choose(observer.reach, observer.last_failed[0], bus, seed)
                    memory.when(extra != NONE, lambda: self._add(extra))
                    return extra != NONE

                again = accepted & ~proven & (carry[0] < _RETRIES)
                return memory.when(again, cover_failure, np.False_), (carry[0] + 1, proven)

            memory.when(real, replace)
            _, kept = memory.repeat(True, attempt, (int32(0), np.False_))
        memory.when(~kept, lambda: self._replay(self._undo))

    def improved(self, seed: Array, *, repair: bool = False) -> Array:
        """Anneal in sweeps of `_move`. Unless `repair` is set, the placement must be feasible."""
        cover, observer = self.cover, self.observer
        if repair:
            self.repaired(seed + 1)
        else:
            self._start_from()
        count, offset = jnp.maximum(cover.open_count, 1), int32(seed >> 2)
        annealed = random.unit(random.mix(seed)) >= _DESCENT_SHARE
        steps = (count * pick(annealed, _SWEEPS, 1)).astype(np.float32)
        most_work = jnp.maximum(_MOST_WORK, 4 * count).astype(np.float32)

        def visit(step: Array) -> tuple[Array, Array]:
            work = step
            if observer:  # verifying the first placement does not count as work
                observer.work[0] = pick(step > 1, observer.work[0], 0)
                work += observer.work[0]
            done = jnp.maximum(step.astype(np.float32) / steps, work.astype(np.float32) / most_work)
            bus = at(cover.open_buses, lax.rem(offset + step, count))

            def move() -> None:
                cooling = annealed.astype(np.float32) * jnp.maximum(1 - _COOLING * done, 0)
                temperature = cooling * -jnp.log1p(-uniform(~seed, step))
                # The Metropolis test, as a threshold on the cost and on the SORI.
                cost = temperature * _COST_TEMPERATURE * at(cover.cost, bus)
                threshold = cost, temperature * _REDUNDANCY_TEMPERATURE
                self._move(bus, random.mix(step.astype(np.uint32), seed), threshold, step > 0)

            # With zero injection the first move is empty, and verifies the start.
            self.memory.when((self.placed[bus] > 0) | ((step == 0) & bool(observer)), move)
            return done < 1, step + 1

        if observer:
            observer.start()
        self.memory.repeat(cover.open_count > 0, visit, int32(0))
        return self.placed.values()

    def _switch(self, sign: Array | int) -> None:
        def put(bus: Array, change: Array) -> None:
            self.placed[bus] += sign * change

        self._replay(put)

    def _adopt(self) -> None:
        """Make the logged changes, unless they leave a bus unobserved."""
        self._switch(1)
        if self.observer:
            self.memory.when(~self._is_observed(self.observer), lambda: self._switch(-1))

    def merged(self, other: Array) -> Array:
        """Take over `other`'s PMUs in each region where they are no worse. Both must be feasible.

        A region is a set of buses where the two differ, joined by rows that the PMUs common to
        both leave unmet. No such row spans two regions, so each region can be decided alone.
        """
        cover, memory, observer = self.cover, self.memory, self.observer

        def take(bus: Array) -> None:
            theirs = at(other, bus) > 0
            new = (settled[bus] == 0) & (theirs != (self.placed[bus] > 0))
            settled[bus] = 1
            self.log.push(pick(theirs, bus, ~bus), new)

        def join(row: Array) -> None:
            short = self.slack[row] < 0
            self.slack[row] = 0
            memory.each(cover.buses_of, row, take, when=short)

        def decide() -> None:
            self.log.drain(
                lambda item: memory.each(cover.rows_of, pick(item < 0, ~item, item), join)
            )
            memory.when(self._is_within(np.float32(0), np.float32(0)), self._adopt)
            self.log.cut()

        def region(index: Array) -> None:
            # With zero injection the first region is empty, and verifies the start.
            memory.when(index != NONE, lambda: take(at(cover.open_buses, index)))
            memory.when((index == NONE) | (self.log.size() > 0), decide)

        settled = memory.allocate(len(other))
        self._start_from(other)
        if observer:
            observer.start()
        memory.count(NONE, cover.open_count, region)
        return self.placed.values()

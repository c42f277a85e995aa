"""The DC operation of one island: which loads are shed, and what each generator produces.

Without ratings, a knapsack chooses the shedding, and generation is in proportion to the limits.
With ratings, HiGHS solves a DC optimal power flow with whole loads. This is the capacity check. A
line's limit joins that model only after some dispatch has broken it.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from scipy import sparse

from jaxpso.problems.islanding._knapsack import least_shedding
from jaxpso.problems.islanding._rules import Flags, Floats, Indices, Rules
from jaxpso.problems.islanding._units import SLACK_MW, committed, in_proportion

# These bound the work of a check, and were found by trial.
_NEW_LINES = 60  # limits added at a time, the most overloaded first
_FREE_LOADS = 100  # in a larger island the others stay as the rounded relaxation has them
_FREE_UNITS = 20  # with a minimum; of more, those that the relaxation runs are never tripped
# Of branch and bound, for a small and a large island: counts, so that no answer depends on a clock.
_EFFORT = {"node_limit": 200, "mip_rel_gap": 1e-7}, {"node_limit": 20, "mip_rel_gap": 0.03}
_CACHED = 1024  # results in each cache

F = TypeVar("F", bound=Callable[..., Any])


class Operation(NamedTuple):
    """The shedding and dispatch of one island, or of the whole grid."""

    shed: Flags  # by bus
    on: Flags  # by generator; the others are tripped
    output_mw: Floats  # by generator


def prices(rules: Rules, members: Flags) -> Floats:
    """Price each load above 0, so that even one of priority 0 is not shed without need."""
    return np.maximum(rules.worth[members], 1e-5 * np.abs(rules.demand_mw[members]))


class Island:
    """The buses of one island, and the dispatch problems on them."""

    def __init__(self, rules: Rules, members: Flags, rated: bool = True) -> None:
        self.demand, self.worth = rules.demand_mw[members], rules.worth[members]
        self.price, self.loads = prices(rules, members), np.flatnonzero(self.demand)
        self.effort = _EFFORT[len(self.loads) > _FREE_LOADS]
        buses, place = len(self.demand), np.where(members, members.cumsum() - 1, -1)
        self.units = units = rules.units.take(members[rules.units.bus])
        self.unit_bus, self.most = place[units.bus], units.high * units.usable
        self.least_share = units.usable * units.low / np.maximum(units.high, SLACK_MW)
        self.network, self.rating, self.idle = None, np.zeros(0), np.zeros(0)
        self.watched, self.factors = np.zeros(0, np.int64), np.zeros((0, buses))
        if rated and rules.rating_mw is not None:
            lines = place[rules.grid.lines]
            if (inside := lines.min(axis=1) >= 0).any():
                self.network = rules.dc_flow(buses, lines[inside], inside)
                self.rating, self.idle = rules.rating_mw[inside], self.network.idle_mw

    def _watch_overloads(self, injection: Floats) -> bool:
        if self.network is None:
            return False
        excess = (np.abs(self.network.flows_mw(injection)) - SLACK_MW) / self.rating - 1
        excess[self.watched] = 0
        new = np.argsort(-excess)[: min(_NEW_LINES, (excess > 0).sum())]
        self.watched = np.append(self.watched, new)
        self.factors = np.vstack([self.factors, self.network.shift_factors(new)])
        return len(new) > 0

    def _cheapest(
        self,
        base: Floats,
        bus: Indices,
        mw: Floats,
        cost: Floats,
        whole: Any = False,
        least: Any = 0.0,
        reward: float = 0.0,
    ) -> Floats | None:
        """Find the cheapest shares of injections `mw` at `bus` that balance `base` within ratings.

        A share lies in [0, 1]. One with a `least` is 0 or at least that; nonzero saves `reward`.
        """
        from scipy import optimize  # slow to import, and many runs need no HiGHS

        size, least = len(mw), np.broadcast_to(least, len(mw))
        count = len(gapped := np.flatnonzero(least))
        own = sparse.csr_array((np.ones(count), (np.arange(count), gapped)), (count, size))
        running, at_least = sparse.eye_array(count), sparse.diags_array(least[gapped])
        switching = sparse.block_array([[own, -running], [-own, at_least]])

        def solved(integrality: Any, reward: float, lower: Any = 0) -> Floats | None:
            while True:
                flow = self.factors @ base + self.idle[self.watched]
                rating = self.rating[self.watched]
                rows = np.pad(np.vstack([mw, self.factors[:, bus] * mw]), ((0, 0), (0, count)))
                low = np.concatenate([[-base.sum()], -rating - flow, np.full(2 * count, -np.inf)])
                high = np.concatenate([[-base.sum()], rating - flow, np.zeros(2 * count)])
                matrix = sparse.vstack([sparse.csr_array(rows), switching]) if count else rows
                found = optimize.milp(
                    np.append(cost, np.full(count, -reward)),
                    integrality=integrality,
                    bounds=optimize.Bounds(lower, 1),
                    constraints=optimize.LinearConstraint(matrix, low, high),
                    options={**self.effort, "presolve": bool(np.any(integrality))},
                ).x
                if found is None or not self._watch_overloads(
                    base + np.bincount(bus, found[:size] * mw, len(base))
                ):
                    return found

        integrality, found = np.append(np.broadcast_to(whole, size), np.ones(count)), None
        if count > _FREE_UNITS:
            if (relaxed := solved(0, reward or 1e-4)) is None:
                return None
            held = (np.arange(size + count) >= size) & (relaxed > 1 - 1e-6)
            found = solved(integrality, reward, held.astype(float))
        found = solved(integrality, reward) if found is None else found
        return None if found is None else found[:size]

    def _dispatch_of(self, on: Flags, drawn: Floats) -> Floats | None:
        """Find the dispatch that keeps the ratings and is nearest to a proportional one."""
        low, high = self.units.low * on, self.units.high * on
        output = in_proportion(self.units, on, drawn.sum())
        injection = np.bincount(self.unit_bus, output, len(drawn)) - drawn
        if not (self._watch_overloads(injection) or len(self.watched)):
            return output
        mw = np.append(high - output, low - output)
        share = self._cheapest(injection, np.tile(self.unit_bus, 2), mw, np.abs(mw))
        if share is None:
            return None
        return np.clip(output + (share * mw).reshape(2, -1).sum(axis=0), low, high)

    def dispatch(self, shed: Flags) -> Operation | None:
        """Serve all loads but `shed`, and trip as few generators as possible."""
        drawn = np.where(shed, 0, self.demand)
        if (on := committed(self.units, drawn.sum())) is None:
            return None
        output = self._dispatch_of(on, drawn)
        if output is None and (least := self.least_share).any():
            share = self._cheapest(-drawn, self.unit_bus, self.most, 0 * least, False, least, 1)
            if share is not None:
                on = self.units.usable & (share >= least / 2 - 1e-9)
                output = self._dispatch_of(on, drawn)
        return None if output is None else Operation(shed, on, output)

    def shedding(
        self, shed: Flags, free: Indices, *, whole: bool, minimums: bool = True
    ) -> Floats | None:
        """Find the share to shed of each load. Only the `free` loads may differ from `shed`."""
        shares = shed.astype(float)
        shares[free] = 0
        found = self._cheapest(
            (shares - 1) * self.demand,
            np.append(free, self.unit_bus),
            np.append(self.demand[free], self.most),
            np.append(self.price[free], 0 * self.most),
            np.arange(len(free) + len(self.most)) < whole * len(free),
            np.append(0 * free, minimums * self.least_share),
        )
        if found is None:
            return None
        shares[free] = found[: len(free)]
        return shares

    def relaxed(self, shed: Flags, *, minimums: bool = True) -> Floats:
        """Find those shares if loads can be shed in part. The loads in `shed` stay shed."""
        shares = self.shedding(shed, self.loads[~shed[self.loads]], whole=False, minimums=minimums)
        return (self.demand != 0).astype(float) if shares is None else shares

    def rounded(self, shares: Floats) -> Operation:
        """Round partly shed loads up to whole ones, until a dispatch exists for the rest."""
        gone = np.zeros(len(shares), bool)
        for turn in range(len(self.loads)):
            touched = shares > 1e-9
            if operation := self.dispatch(touched):
                return operation
            if (gone == touched).all():
                break
            gone |= touched & ((shares < 1 - 1e-9) | (turn > 3))
            shares = self.relaxed(gone)
        return Operation(self.demand != 0, self.units.usable & (self.units.low == 0), 0 * self.most)


def cached(function: F) -> F:
    """Cache `function(rules, flags, ...)`, since the checked splits share many of their islands."""

    @lru_cache(_CACHED)
    def unpacked(rules: Rules, bits: bytes, size: int, *more: Any) -> Any:
        return function(rules, np.unpackbits(np.frombuffer(bits, np.uint8), count=size) > 0, *more)

    return cast(F, lambda rules, x, *more: unpacked(rules, np.packbits(x).tobytes(), len(x), *more))


@cached
def balanced(rules: Rules, members: Flags) -> Flags:
    """Choose the island's loads to shed as if lines had no ratings and generators no minimum."""
    demand, shed = rules.demand_mw[members], np.zeros(members.sum(), bool)
    supply, loads = rules.limit_mw[members].sum() - demand[demand < 0].sum(), demand > 0
    shed[loads] = least_shedding(demand[loads], prices(rules, members)[loads], supply)
    return shed


@cached
def screened(rules: Rules, members: Flags, rated: bool) -> tuple[float, Operation | None]:
    """Give a lower bound on the worth shed, and an operation that meets it if one is at hand."""
    island, shed = Island(rules, members, rated), balanced(rules, members)
    least = float(island.worth[shed].sum())
    if operation := island.dispatch(shed):
        return least, operation
    shares = island.relaxed(np.zeros_like(shed), minimums=False)
    return max(least, float(island.worth @ shares) - 1e-4), None


@cached
def operated(rules: Rules, members: Flags, rated: bool) -> Operation:
    """Find the least shedding that keeps every limit. If none is found, all load is shed."""
    least, operation = screened(rules, members, rated)
    if operation:
        return operation
    island = Island(rules, members, rated)
    shares = island.relaxed(np.zeros(len(island.demand), bool))
    best = island.rounded(shares)
    if island.price @ best.shed <= least + 1e-6:
        return best
    # The least certain loads first: those that rounding changed, those shed, then the smallest.
    uncertainty = 2 * (np.abs(shares - best.shed) > 1e-9) + best.shed
    free = island.loads[np.lexsort((island.price[island.loads], -uncertainty[island.loads]))]
    found = island.shedding(best.shed, free[:_FREE_LOADS], whole=True)
    if found is not None and island.price @ found < island.price @ best.shed:
        return island.dispatch(found > 0.5) or best
    return best

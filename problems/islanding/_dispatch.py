"""How a finished island runs: which loads are shed, and what each generator produces.

Without ratings that is a knapsack, with generation in proportion to its limits. With them it is the
transmission capacity check: a DC optimal power flow with whole loads, solved by HiGHS, to which a
line's limit is added only once some dispatch has broken it.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from jaxpso.problems.grid._dcflow import DcFlow
from jaxpso.problems.islanding._knapsack import least_shedding
from jaxpso.problems.islanding._rules import Flags, Floats, Indices, Rules

_SLACK_MW = 1e-6
# The next three bound the work of a check, and were found by trial.
_NEW_LINES = 60  # limits added at a time, the most overloaded first
_FREE_LOADS = 100  # in a larger island the others stay as the rounded relaxation has them
_NODES = 200  # of branch and bound: a count, so that the answer does not depend on the clock
_REMEMBERED = 1024  # islands in each cache


class Operation(NamedTuple):
    """By bus of one island."""

    shed: Flags
    output_mw: Floats


class Screening(NamedTuple):
    """The quick part of the capacity check."""

    least_worth: float  # no dispatch within ratings sheds less
    operation: Operation | None  # one that sheds no more, if it was found


class Island:
    """The buses of one island, and the dispatch problems on them."""

    def __init__(self, rules: Rules, buses: Indices) -> None:
        self.demand, self.limit = rules.demand_mw[buses], rules.limit_mw[buses]
        self.worth = rules.worth[buses]
        # Nothing is shed for no reason, not even a load of priority 0 or a negative one.
        self.price = np.maximum(self.worth, 1e-5 * np.abs(self.demand))
        self.loads, self.generators = np.flatnonzero(self.demand), np.flatnonzero(self.limit)
        self.network, self.rating = None, np.zeros(0)
        self.watched, self.factors = np.zeros(0, np.int64), np.zeros((0, len(buses)))
        if rules.rating_mw is not None and rules.grid.reactance_pu is not None:
            place = np.full(rules.grid.n_buses, -1)
            place[buses] = np.arange(len(buses))
            lines = place[rules.grid.lines]
            if (inside := (lines >= 0).all(axis=1)).any():
                self.network = DcFlow(len(buses), lines[inside], rules.grid.reactance_pu[inside])
                self.rating = rules.rating_mw[inside]

    def _watch_overloads(self, injection: Floats) -> bool:
        if self.network is None:
            return False
        excess = (np.abs(self.network.flows_mw(injection)) - _SLACK_MW) / self.rating - 1
        excess[self.watched] = 0
        new = np.argsort(-excess)[: min(_NEW_LINES, (excess > 0).sum())]
        self.watched = np.append(self.watched, new)
        self.factors = np.vstack([self.factors, self.network.shift_factors(new)])
        return len(new) > 0

    def _cheapest(self, base: Floats, bus: Indices, mw: Floats, cost: Floats, whole: Any) -> Any:
        """Shares from 0 to 1 of injections `mw` at `bus` that balance `base` within ratings."""
        while True:
            flow, rating = self.factors @ base, self.rating[self.watched]
            matrix = np.vstack([mw, self.factors[:, bus] * mw])
            low, high = (
                np.append(-base.sum(), -rating - flow),
                np.append(-base.sum(), rating - flow),
            )
            share = optimize.milp(
                cost,
                integrality=whole,
                bounds=optimize.Bounds(0, 1),
                constraints=optimize.LinearConstraint(matrix, low, high),
                options={
                    "node_limit": _NODES,
                    "mip_rel_gap": 1e-7,
                    "presolve": bool(np.any(whole)),
                },
            ).x
            if share is None or not self._watch_overloads(
                base + np.bincount(bus, share * mw, len(base))
            ):
                return share

    def dispatch(self, shed: Flags) -> Operation | None:
        """Serve all other loads with the least departure from generation in proportion."""
        drawn = np.where(shed, 0, self.demand)
        if not -_SLACK_MW <= drawn.sum() <= self.limit.sum() + _SLACK_MW:
            return None
        output = self.limit * np.clip(drawn.sum() / self.limit.sum(), 0, 1)
        if not (self._watch_overloads(output - drawn) or len(self.watched)):
            return Operation(shed, output)
        bus = np.tile(self.generators, 2)
        mw = np.append((self.limit - output)[self.generators], -output[self.generators])
        share = self._cheapest(output - drawn, bus, mw, np.abs(mw), 0)
        if share is None:
            return None
        output = output + np.bincount(bus, share * mw, len(output))
        return Operation(shed, np.clip(output, 0, self.limit))

    def shedding(self, shed: Flags, free: Indices, *, whole: bool) -> Floats | None:
        """The share shed of each load, when only the `free` ones may differ from `shed`."""
        shares = shed.astype(float)
        shares[free] = 0
        generators = self.generators
        found = self._cheapest(
            (shares - 1) * self.demand,
            np.append(free, generators),
            np.append(self.demand[free], self.limit[generators]),
            np.append(self.price[free], np.zeros(len(generators))),
            np.arange(len(free) + len(generators)) < whole * len(free),
        )
        if found is None:
            return None
        shares[free] = found[: len(free)]
        return shares

    def relaxed(self, shed: Flags) -> Floats:
        """The same if loads could be shed in part, with those in `shed` gone for good."""
        shares = self.shedding(shed, self.loads[~shed[self.loads]], whole=False)
        return (self.demand != 0).astype(float) if shares is None else shares

    def rounded(self, shares: Floats) -> Operation:
        """Shed whole each load that is shed in part, until the rest needs no more of that."""
        gone = np.zeros(len(shares), bool)
        for turn in range(len(self.loads)):
            touched = shares > 1e-9
            if operation := self.dispatch(touched):
                return operation
            if (gone == touched).all():
                break
            gone |= touched & ((shares < 1 - 1e-9) | (turn > 3))
            shares = self.relaxed(gone)
        return Operation(self.demand != 0, np.zeros(len(shares)))


def _buses(members: bytes) -> Indices:
    return np.flatnonzero(np.unpackbits(np.frombuffer(members, np.uint8)))


def key_of(members: Flags) -> bytes:
    """An island's name in the caches: candidates, and a search and its report, share many."""
    return np.packbits(members).tobytes()


@lru_cache(_REMEMBERED)
def balanced(rules: Rules, members: bytes) -> Flags:
    """The loads to shed if lines had no ratings."""
    buses = _buses(members)
    demand, shed = rules.demand_mw[buses], np.zeros(len(buses), bool)
    supply, loads = rules.limit_mw[buses].sum() - demand[demand < 0].sum(), demand > 0
    price = np.maximum(rules.worth[buses], 1e-5 * demand)
    shed[loads] = least_shedding(demand[loads], price[loads], supply)
    return shed


@lru_cache(_REMEMBERED)
def screened(rules: Rules, members: bytes) -> Screening:
    island, shed = Island(rules, _buses(members)), balanced(rules, members)
    least = float(island.worth[shed].sum())
    if operation := island.dispatch(shed):
        return Screening(least, operation)
    shares = island.relaxed(np.zeros_like(shed))
    return Screening(max(least, float(island.worth @ shares) - 1e-4), None)


@lru_cache(_REMEMBERED)
def operated(rules: Rules, members: bytes) -> Operation:
    """The least shedding found that keeps every limit. Shedding everything always would."""
    least, operation = screened(rules, members)
    if operation:
        return operation
    island = Island(rules, _buses(members))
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


def dispatch_for(rules: Rules, members: Flags, shed: Flags) -> Operation | None:
    """A dispatch of one island that serves all but the loads in `shed`, if there is one."""
    return Island(rules, np.flatnonzero(members)).dispatch(shed[members])

"""The check's knapsack, in NumPy: the cheapest whole loads to shed from one island."""

import numpy as np

from jaxpso.problems.islanding._rules import Flags, Floats, Indices

_STATES = 4_000_000  # over all loads; past it, sums that are nearly equal are merged
_LEAST_STATES = 2048


def _greedy(size: Indices, worth: Floats, short: int) -> Flags:
    """Shed in order each load below the shortfall, and cover the rest with the best single one."""
    shed, best, cost, spent = np.zeros(len(size), bool), np.ones(len(size), bool), np.inf, 0.0
    for index, (amount, price) in enumerate(zip(size.tolist(), worth.tolist(), strict=True)):
        if amount < short:
            shed[index], short, spent = True, short - amount, spent + price
        elif spent + price < cost:
            best, cost = shed.copy(), spent + price
            best[index] = True
    return best


def _cheapest(size: Indices, worth: Floats, short: int) -> Flags:
    """Solve the knapsack with Nemhauser and Ullmann's list of undominated (sum, worth) pairs.

    Fractional bounds prune the list. The loads must come by rising worth per watt.
    """
    best = _greedy(size, worth, short)
    cost = worth[best].sum()
    sizes, worths = np.append(0, size.cumsum()), np.append(0, worth.cumsum())
    most = max(_LEAST_STATES, _STATES // len(size))
    sums, costs, trail, end = np.zeros(1, np.int64), np.zeros(1), [], None
    for index in range(len(size)):
        before = len(sums)
        sums, costs = np.append(sums, sums + size[index]), np.append(costs, costs + worth[index])
        covering = np.where(sums >= short, costs, np.inf)
        if covering.min() < cost * (1 - 1e-12):
            cost, end = covering.min(), (index, int(covering.argmin()) - before)
        reach = sizes[index + 1] + short - sums
        bound = costs + np.interp(reach, sizes, worths, right=np.inf) - worths[index + 1]
        kept = np.flatnonzero((sums < short) & (bound < cost * (1 - 1e-12)))
        if not len(kept):
            break
        kept = kept[np.argsort(sums[kept], kind="stable")]
        cheapest_above = np.minimum.accumulate(costs[kept][::-1])[::-1]
        kept = kept[costs[kept] < np.append(cheapest_above[1:], np.inf) * (1 - 1e-13)]
        kept = kept[np.append(True, np.diff(sums[kept]) > 0)]
        if len(kept) > most:
            kept = kept[np.linspace(0, len(kept) - 1, most).astype(int)]
        trail.append((kept.astype(np.int32), before))
        sums, costs = sums[kept], costs[kept]
    if end is not None:
        last, state = end
        best = np.arange(len(size)) == last
        for index in range(last - 1, -1, -1):
            kept, before = trail[index]
            best[index], state = divmod(int(kept[state]), before)
    return best


def least_shedding(demand_mw: Floats, worth: Floats, supply_mw: float) -> Flags:
    """Choose which positive demands to shed so that the rest fit the supply, to the watt."""
    size = np.maximum(np.round(demand_mw * 1e6), 1).astype(np.int64)
    shed = np.zeros(len(size), bool)
    if demand_mw.sum() <= supply_mw + 1e-6 or (short := size.sum() - round(supply_mw * 1e6)) <= 0:
        return shed
    grain = np.gcd.reduce(size)
    order = np.lexsort((-size, (worth / demand_mw).astype(np.float32)))
    shed[order] = _cheapest(size[order] // grain, worth[order], int(-(-short // grain)))
    return shed

"""The checker: a schedule's cost and broken rules in float64, apart from the search's fitness."""

from collections.abc import Iterator
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxpso import Check

if TYPE_CHECKING:
    from jaxpso.problems.interruptible._model import InterruptibleLoads

SHORT_HOUR_WEIGHT = 10
"""A short hour counts as this many hours against a contract: the paper's k1 / k2."""
ROUNDING = 1e-12  # so that 0.1 + 0.7 kW meets 0.8 kW


class Limits(NamedTuple):
    """The optional limits of the contracts, which the paper does not have."""

    max_interruptions: Any  # (loads,)
    max_total_h: Any
    available: Any  # (loads, hours)


def callable_hours(problem: "InterruptibleLoads") -> Any:
    """(loads, hours): whether a load could be off in an hour, were it the only one."""
    usable = (problem.max_off_h > 0)[:, None] & np.ones(problem.shape, bool)
    if (limits := problem.limits) is None:
        return usable
    some = (limits.max_interruptions > 0) & (limits.max_total_h > 0)
    return usable & some[:, None] & limits.available


def figure(value: float) -> str:
    """A power without needless zeros, and with enough digits to show a small shortfall."""
    return f"{value:,.10g}"


def falls_short(curtailed_kw: Any, required_kw: np.ndarray) -> np.ndarray:
    return curtailed_kw < required_kw * (1 - ROUNDING)


def spells(row: np.ndarray) -> list[tuple[int, int]]:
    """Each interruption of one load: its first hour, and the hour after its last, from 0."""
    edges = np.flatnonzero(np.diff(row, prepend=0, append=0)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def penalties(weight: float, interruptions: np.ndarray) -> np.ndarray:
    """Eq. (6) for each load: nothing for the first, then weight, 2 weight, 4 weight, ..."""
    with np.errstate(over="ignore"):
        return np.ldexp(weight, np.maximum(interruptions, 1) - 1) - weight


def _beyond_limits(problem: "InterruptibleLoads", x: np.ndarray) -> Iterator[tuple[int, str]]:
    if problem.limits is None:
        return
    for load, row, most, most_h, available in zip(problem.loads, x, *problem.limits, strict=True):
        if (count := len(off := spells(row))) > most:
            rule = f"is interrupted {count} time{'s' * (count > 1)}; its limit of {most} is passed"
            yield count - most, f"load {load} {rule} in hour {problem.hours[off[most][0]]}"
        if len(hours := np.flatnonzero(row)) > most_h:
            rule = f"is off for {len(hours)} h in all; its limit of {most_h} h is passed"
            yield len(hours) - most_h, f"load {load} {rule} in hour {problem.hours[hours[most_h]]}"
        for hour in hours[~available[hours]]:
            yield 1, f"load {load} is off in hour {problem.hours[hour]}, when it is not available"


def check(problem: "InterruptibleLoads", x: np.ndarray) -> Check:
    hours, curtailed_kw = problem.hours, problem.curtailed_kw(x)
    short = [
        f"hour {hours[t]} has {figure(curtailed_kw[t])} kW curtailed of the "
        f"{figure(problem.required_kw[t])} kW required"
        for t in np.flatnonzero(falls_short(curtailed_kw, problem.required_kw))
    ]
    contracts, wrong_hours = [], 0.0
    for load, row, max_off_h, min_on_h in zip(
        problem.loads, x, problem.max_off_h, problem.min_on_h, strict=True
    ):
        off = spells(row)
        for start, end in off:
            if end - start > max_off_h:
                wrong_hours += end - start - max_off_h
                contracts.append(
                    f"load {load} is off for {end - start} h from hour {hours[start]}; "
                    f"its Max OFF is {max_off_h:.0f} h"
                )
        for (_, end), (start, _) in pairwise(off):
            if start - end < min_on_h:
                wrong_hours += min(min_on_h, len(hours)) - (start - end)
                contracts.append(
                    f"load {load} is on for only {start - end} h before hour {hours[start]}; "
                    f"its Min ON is {min_on_h:.0f} h"
                )
    for excess, rule in _beyond_limits(problem, x):
        wrong_hours += excess
        contracts.append(rule)
    cost = float(problem.payments(x).sum() + problem.penalties(x).sum())
    return Check(cost, (*short, *contracts), float(SHORT_HOUR_WEIGHT * len(short) + wrong_hours))

"""A schedule scored in plain float64, rule by rule, apart from the search's fitness."""

from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpso import Check

if TYPE_CHECKING:
    from jaxpso.problems.interruptible._model import InterruptibleLoads

SHORT_HOUR_WEIGHT = 10
"""A short hour counts as this many hours against a contract: the paper's k1 / k2."""
ROUNDING = 1e-12  # so that 0.1 + 0.7 kW meets 0.8 kW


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
    cost = float(problem.payments(x).sum() + problem.penalties(x).sum())
    return Check(cost, (*short, *contracts), float(SHORT_HOUR_WEIGHT * len(short) + wrong_hours))

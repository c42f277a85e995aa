"""Settings and figures as text, for messages, the terminal and the report."""

import math
from collections.abc import Mapping
from typing import Any

from jaxpso._text import printable


def shown(label: Any) -> str:
    return str(label).lower() if isinstance(label, bool) else printable(label)


def spelt(labels: Mapping[str, Any]) -> str:
    """
    >>> spelt({"inertia": 0.95, "zero-injection": True})
    'inertia = 0.95, zero-injection = true'
    """
    return ", ".join(f"{column} = {shown(label)}" for column, label in labels.items())


def amount(value: float) -> str:
    """
    >>> [amount(value) for value in (557150.254, 32.0, 4.03125, math.nan)]
    ['557,150.25', '32', '4.0312', '-']
    """
    if not math.isfinite(value):
        return "-" if math.isnan(value) else str(value)
    if value == round(value) and abs(value) < 1e5:
        return f"{value + 0.0:,.0f}"
    return f"{value:,.2f}" if 100 <= abs(value) < 1e15 else f"{value:.5g}"


def percent(share: float) -> str:
    """Never rounded to all or to none.

    >>> [percent(share) for share in (0.0, 0.0001, 0.57, 0.9999, 1.0)]
    ['0 %', '<0.1 %', '57.0 %', '>99.9 %', '100 %']
    """
    if share in (0, 1):
        return f"{100 * share:.0f} %"
    return "<0.1 %" if share < 0.001 else ">99.9 %" if share > 0.999 else f"{100 * share:.1f} %"


def summary_table(
    rows: list[dict[str, Any]], swept: list[str]
) -> tuple[list[str], list[list[str]]]:
    """The header and cells of the summary, as people read it."""
    costs = ["best", "mean", "deviation", "worst", *(["bound"] if "bound" in rows[0] else [])]
    cells = [
        [
            *(shown(row[column]) for column in swept),
            f"{row['runs']:,}",
            percent(row["feasible_share"]),
            *(amount(row[name]) for name in costs),
            percent(row["at_best_share"]),
            f"{100 * row['at_best_low']:.1f}-{100 * row['at_best_high']:.1f}",
        ]
        for row in rows
    ]
    return [*swept, "runs", "feasible", *costs, "at best", "95 % interval"], cells

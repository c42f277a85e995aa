"""Formatting a study's settings and numbers for messages, the terminal, the report and LaTeX."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from jaxpso._text import printable
from jaxpso.study._options import SEARCH
from jaxpso.study._ranking import Ranking

AS_READ = "Costs, bounds and feasibility hold for the data as read."


def label_text(label: Any) -> str:
    return str(label).lower() if isinstance(label, bool) else printable(label)


def as_options(labels: Mapping[str, Any]) -> str:
    """Write options as a study file has them, on one line.

    >>> as_options({"inertia": 0.95, "zero-injection": True})
    'inertia = 0.95, zero-injection = true'
    """
    return ", ".join(f"{column} = {label_text(label)}" for column, label in labels.items())


def search_name(record: Mapping[str, Any], setting: int) -> str:
    """Name a setting by what distinguishes it within its case. A method or bundle has no key."""
    own = record["settings"][setting]
    of_case = record["cases"][own["case"]]["swept"]
    labels = {column: label for column, label in own["swept"].items() if column not in of_case}
    if len(labels) == 1:
        ((column, label),) = labels.items()
        if column == "method" or column.replace("-", "_") not in SEARCH:
            return label_text(label)
    return as_options(labels) or "all runs"


def p_value(value: float) -> str:
    return "< 0.0001" if value < 1e-4 else f"{value:.2g}"


def friedman_text(ranking: Ranking) -> str:
    return (
        f"Mean ranks over {ranking.cases} cases (Friedman's statistic {ranking.statistic:.3g}, "
        f"p {'' if ranking.p < 1e-4 else '= '}{p_value(ranking.p)}). Wins, ties and losses are "
        f"against {ranking.reference}, by a Mann-Whitney test at the 5 % level in each case."
    )


def ranking_table(ranking: Ranking) -> tuple[list[str], list[list[str]]]:
    counts = ["wins", "ties", "losses"]
    rows = [
        [row["name"], f"{row['mean_rank']:.2f}"]
        + ["-" if row["name"] == ranking.reference else str(row[name]) for name in counts]
        for row in ranking.rows
    ]
    return ["setting", "mean rank", *counts], rows


def amount(value: float) -> str:
    """Format one cost.

    >>> [amount(value) for value in (557150.254, 32.0, 4.03125, math.nan)]
    ['557,150.25', '32', '4.0312', '-']
    """
    if not math.isfinite(value):
        return "-" if math.isnan(value) else str(value)
    if value == round(value) and abs(value) < 1e5:
        return f"{value + 0.0:,.0f}"
    return f"{value:,.2f}" if 100 <= abs(value) < 1e15 else f"{value:.5g}"


def column_format(values: Iterable[float], digits: int = 5) -> Callable[[float], str]:
    """Make a format with the same decimals for all `values`, so that a column of them aligns.

    The largest value keeps `digits` significant digits, and the smallest at least two.

    >>> list(map(column_format([4.0, 32.5]), [4.0, 32.5, math.nan]))
    ['4.000', '32.500', '-']
    """
    sizes = [abs(value) for value in values if math.isfinite(value) and value] or [1.0]
    largest, smallest = (math.floor(math.log10(size)) for size in (max(sizes), min(sizes)))
    decimals = (
        max(2, digits - 1 - largest, min(1 - smallest, 6)) if any(size % 1 for size in sizes) else 0
    )
    form = f"z,.{decimals}f" if decimals <= 8 and largest < 15 else ".4e"
    return lambda value: "-" if math.isnan(value) else format(value, form)


def percent(share: float) -> str:
    """Format a share as a percentage, without ever rounding it to 0 or 100.

    >>> [percent(share) for share in (0.0, 0.0001, 0.57, 0.9999, 1.0)]
    ['0 %', '<0.1 %', '57.0 %', '>99.9 %', '100 %']
    """
    if share in (0, 1):
        return f"{100 * share:.0f} %"
    return "<0.1 %" if share < 0.001 else ">99.9 %" if share > 0.999 else f"{100 * share:.1f} %"


def aligned_percent(share: float) -> str:
    return percent(share) if 0 < share < 1 else f"{100 * share:.1f} %"


def summary_table(
    rows: list[dict[str, Any]], swept: list[str]
) -> tuple[list[str], list[list[str]]]:
    """Return the header and the formatted cells of the summary."""
    costs = ["best", "mean", "deviation", "worst", *(["bound"] if "bound" in rows[0] else [])]
    shared = column_format(row[name] for row in rows for name in ("best", "mean", "worst"))

    def figures(name: str) -> list[str]:
        values = [row[name] for row in rows]
        whole = all(value % 1 == 0 or not math.isfinite(value) for value in values)
        plain = whole and name in ("best", "worst", "bound")
        return list(map(column_format(values) if plain else shared, values))

    def shares(name: str) -> list[str]:
        return [aligned_percent(row[name]) for row in rows]

    width = max(len(f"{100 * row['at_best_high']:.1f}") for row in rows)
    columns = [
        *([label_text(row[column]) for row in rows] for column in swept),
        [f"{row['runs']:,}" for row in rows],
        shares("feasible_share"),
        *map(figures, costs),
        shares("at_best_share"),
        [
            f"{100 * row['at_best_low']:.1f} - {100 * row['at_best_high']:{width}.1f}"
            for row in rows
        ],
    ]
    header = [*swept, "runs", "feasible", *costs, "at best", "95 % interval"]
    return header, [list(cells) for cells in zip(*columns, strict=True)]

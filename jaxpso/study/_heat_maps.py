"""The report's heat maps: shaded tables for each pair of swept options."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxpso.study._formatting import aligned_percent, column_format, label_text
from jaxpso.study._html import shaded, tag
from jaxpso.study._results import Results

_MOST_PAIRS = 15
_MOST_CELLS = 2500

Row = dict[str, Any]


def _averaged(rows: list[Row], value: Callable[[Row], float], of_feasible: bool) -> float:
    weights = [row["runs"] * (row["feasible_share"] if of_feasible else 1) for row in rows]
    terms = [weight * value(row) for weight, row in zip(weights, rows, strict=True) if weight]
    return sum(terms) / sum(weights) if terms else math.nan


def _measures(
    results: Results, unit: str
) -> Iterator[tuple[str, Callable[[Row], float], Any, bool]]:
    """Yield each map's title, value function and format, and whether its value is a cost."""

    def above(row: Row) -> float:
        return row["mean"] - row["best_of_case"]

    if len(results.record["cases"]) == 1:
        yield f"mean cost{unit}", lambda row: row["mean"], None, True
    elif all(row["best_of_case"] != 0 for row in results.summary):
        title = "mean cost above the case's best (%)"
        yield title, lambda row: 100 * above(row) / abs(row["best_of_case"]), None, True
    else:
        yield f"mean cost above the case's best{unit}", above, None, True
    if any(row["feasible_share"] < 1 for row in results.summary):
        yield "runs feasible", lambda row: row["feasible_share"], aligned_percent, False
    yield "runs at the best", lambda row: row["at_best_share"], aligned_percent, False


def _maps(results: Results, down: str | None, across: str, unit: str) -> Iterator[str]:
    sweep, pooled = results.record["sweep"], defaultdict(list)
    for row, labels in zip(results.summary, results.settings, strict=True):
        pooled[labels[down] if down else "", labels[across]].append(row)
    lines, columns = sweep[down] if down else [""], sweep[across]
    corner = f"{down} \N{DOWNWARDS ARROW} " if down else ""
    head = tag("th", f"{corner}{across} \N{RIGHTWARDS ARROW}")
    head += "".join(tag("th", label_text(column)) for column in columns)
    for title, value, text, is_cost in _measures(results, unit):
        grid = np.array([[_averaged(pooled[a, b], value, is_cost) for b in columns] for a in lines])
        finite = np.isfinite(grid)
        low, high = (grid[finite].min(), grid[finite].max()) if finite.any() else (0, 0)
        if np.isclose(low, high, rtol=1e-9, atol=0):
            depth = np.full(grid.shape, 0.0 if not is_cost and high == 0 else 1.0)
        else:
            depth = (high - grid if is_cost else grid - low) / (high - low)
        body, text = "", text or column_format(grid.ravel().tolist())
        for line, values, depths in zip(lines, grid, np.where(finite, depth, np.nan), strict=True):
            texts = ("-" if math.isnan(figure) else text(figure) for figure in values)
            body += f"<tr>{tag('th', label_text(line))}{''.join(map(shaded, texts, depths))}</tr>\n"
        yield (
            f"<div class=scroll><table>{tag('caption', title)}<thead><tr>{head}</tr></thead>"
            f"<tbody>{body}</tbody></table></div>"
        )


def heat_maps(results: Results, unit: str) -> Iterator[str]:
    sweep = results.record["sweep"]
    varied = [column for column, labels in sweep.items() if len(labels) > 1]
    if not varied:
        return
    yield tag("h2", "Sweep heat maps")
    pooling = " Each cell pools the runs of the other swept options." if len(varied) > 2 else ""
    yield tag("p", f"Darker is better.{pooling}")
    pairs = list(itertools.combinations(varied, 2)) or [(None, varied[0])]
    for down, across in pairs[:_MOST_PAIRS]:
        yield tag("h3", f"{down} and {across}" if down else across)
        if len(sweep[across]) * len(sweep[down] if down else [0]) > _MOST_CELLS:
            yield tag("p", "Too many cells to show; see summary.csv.")
        else:
            yield f"<div class=maps>{''.join(_maps(results, down, across, unit))}</div>"
    if len(pairs) > _MOST_PAIRS:
        yield tag("p", f"{len(pairs) - _MOST_PAIRS} more pairs are left out; see summary.csv.")

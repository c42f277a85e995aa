"""The report's figures for one case: convergence, and the distribution of final costs."""

import io
import itertools
import textwrap
from collections.abc import Mapping
from typing import Literal

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter, ScalarFormatter

from jaxpso._drawing import is_flat
from jaxpso._engine.loop.result import History
from jaxpso.study._formatting import amount
from jaxpso.study._statistics import Tally, levels

# Okabe and Ito's colours, which people with any common colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#000000", "#999999", "#56b4e9")
_DASHES = ("-", "--", "-.", ":", "--", "-.", "-", ":")  # since curves often overlap
_FEW_LEVELS = 10
_WIDTH = 9.6


def rendered(figure: Figure, kind: Literal["svg", "pdf"]) -> bytes:
    """Render a figure without a date. SVG keeps its text, and PDF has fonts that journals take."""
    image, date = io.BytesIO(), "Date" if kind == "svg" else "CreationDate"
    with matplotlib.rc_context({"svg.fonttype": "none", "pdf.fonttype": 42}):
        figure.savefig(image, format=kind, metadata={date: None})
    return image.getvalue()


def _by_evaluations(history: History) -> History:
    """Index a history by evaluations instead of iterations, with each run's best at each count.

    The counts start where every run has a first row. A run that has ended keeps its last row.
    """
    counts = history.evaluations
    marks = np.unique(counts.max(axis=0))
    rows = np.array([np.searchsorted(run, marks, "right") - 1 for run in counts])
    return History(marks, *(np.take_along_axis(curve, rows, axis=1) for curve in history[1:]))


def _wrapped(name: str) -> str:
    return textwrap.fill(name, 56, max_lines=2)


def _band(values: np.ndarray) -> np.ndarray:
    """Reduce (runs, points) values to (3, points) quantiles of those that are finite."""
    known = np.isfinite(values)
    bands = np.full((3, values.shape[1]), np.nan)
    for point in np.flatnonzero(known.any(axis=0)):
        bands[:, point] = np.quantile(values[known[:, point], point], [0.1, 0.5, 0.9])
    return bands


def convergence(histories: Mapping[str, History], unit: str) -> Figure | None:
    """Draw the median and middle 80 % of the feasible runs, and the share that is feasible.

    A panel whose lines are all flat is left out. Return None if that leaves no panel.
    """
    counted = all(history.evaluations is not None for history in histories.values())
    if counted:  # older folders record only iterations
        histories = {name: _by_evaluations(history) for name, history in histories.items()}
    feasible = [history.violation == 0 for history in histories.values()]
    some = any(flags.any() for flags in feasible)
    bands = [
        _band(np.where(flags, history.cost, np.inf) if some else history.violation)
        for flags, history in zip(feasible, histories.values(), strict=True)
    ]
    shares = [flags.mean(axis=0)[None] for flags in feasible]
    label = f"best feasible cost{unit}" if some else "least violation"
    panels = {label: bands, "runs feasible": shares}
    panels = {name: b for name, b in panels.items() if not all(map(is_flat, itertools.chain(*b)))}
    if not panels:
        return None
    figure = Figure((_WIDTH, 3.3 + 0.22 * ((len(histories) + 1) // 2)), layout="constrained")
    widths = (2, 1)[: len(panels)]
    (row,) = figure.subplots(1, len(panels), width_ratios=widths, sharex=True, squeeze=False)
    for axes, (name, curves) in zip(row, panels.items(), strict=True):
        axes.set(xlabel="evaluations" if counted else "iteration", ylabel=name)
        for colour, dashes, history, band in zip(
            COLOURS, _DASHES, histories.values(), curves, strict=False
        ):
            steps = history.iteration
            axes.fill_between(steps, band[0], band[-1], color=colour, alpha=0.14, linewidth=0)
            dots = "o" if len(steps) < 12 else ""
            axes.plot(steps, band[len(band) // 2], color=colour, ls=dashes, marker=dots, ms=3)
        if curves is shares:
            axes.set_ylim(-0.03, 1.03)
            axes.yaxis.set_major_formatter(PercentFormatter(1))
    lengths = [max(history.iteration[-1], 1) for history in histories.values()]
    if max(lengths) > 8 * min(lengths):
        axes.set_xscale("symlog", linthresh=1, linscale=0.3)
        axes.set_xlim(left=min(history.iteration[0] for history in histories.values()))
        axes.xaxis.set_major_formatter(ScalarFormatter())
    else:
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    figure.legend(axes.lines, map(_wrapped, histories), loc="outside lower left", ncols=2)
    return figure


def _shares(figure: Figure, axes: Axes, cost: np.ndarray, counts: np.ndarray, unit: str) -> None:
    shares = counts / counts.sum(axis=1, keepdims=True)
    colours = [*matplotlib.colormaps["viridis"](np.linspace(0, 0.95, len(cost))), "#bbbbbb"]
    names, left = [*map(amount, cost), "infeasible"], shares.cumsum(axis=1) - shares
    for level in np.flatnonzero(counts.any(axis=0)):
        rows = np.arange(len(shares))
        axes.barh(
            rows, shares[:, level], 0.7, left[:, level], color=colours[level], label=names[level]
        )
    axes.set(xlabel="share of runs", xlim=(0, 1))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside lower center", ncols=6, title=f"final cost{unit}")


def _boxes(axes: Axes, tallies: list[Tally], unit: str) -> None:
    marks = np.array([tally.quantiles([0, 0.25, 0.5, 0.75, 1]) for tally in tallies])
    best, low, middle, high, worst = np.where(np.isfinite(marks), marks, np.nan).T
    rows = np.arange(len(tallies))
    axes.hlines(rows, best, worst, color="#555555", linewidth=1)
    axes.hlines(rows, low, high, color=COLOURS[-1], linewidth=10)
    axes.plot(middle, rows, "|", color="black", markersize=12, markeredgewidth=2)
    for row, tally in enumerate(tallies):
        if tally.feasible < tally.runs:
            text = f" {tally.runs - tally.feasible:,} of {tally.runs:,} infeasible"
            axes.text(1, row, text, transform=axes.get_yaxis_transform(), va="center", size=8)
    axes.set(xlabel=f"final cost{unit} of feasible runs: best, quartiles, median and worst")


def distributions(tallies: Mapping[str, Tally], unit: str) -> Figure:
    """Draw the share of runs at each cost if costs are few, and else boxes or a histogram."""
    each = list(tallies.values())
    few = all(len(tally.cost) <= 10 * _FEW_LEVELS for tally in each)  # before ties are joined
    few = few and len(levels(each)[0]) <= _FEW_LEVELS
    if len(each) == 1 and not few and np.isfinite(each[0].cost).all():
        figure = Figure((_WIDTH, 2.6), layout="constrained")
        axes = figure.subplots()
        axes.hist(each[0].cost, min(40, len(each[0].cost)), weights=each[0].count, color=COLOURS[0])
        axes.set(xlabel=f"final cost{unit}", ylabel="feasible runs")
        return figure
    figure = Figure((_WIDTH, 0.75 + 0.6 * few + 0.28 * len(each)), layout="constrained")
    axes = figure.subplots()
    if few:
        _shares(figure, axes, *levels(each), unit)
    else:
        _boxes(axes, each, unit)
    axes.set_yticks(range(len(each)), map(_wrapped, tallies))
    axes.set_ylim(len(each) - 0.4, -0.6)
    return figure

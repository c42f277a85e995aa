"""The figure of --plot, with the problem's picture of the answer and the runs' convergence."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxpso._drawing import is_flat, style
from jaxpso._engine.loop.result import Result
from jaxpso._storage import write_atomically
from jaxpso._text import caveats, counted, printable
from jaxpso.cli._report import Report

_CONVERGENCE_WIDTH = 3.8


def shortened(name: object, length: int = 20) -> str:
    text = printable(name)
    return text if len(text) <= length else f"{text[: length - 1]}…"


def label_ticks(axis: Axis, names: Sequence[object], most: int, **style: Any) -> None:
    """Name at most `most` evenly spaced places on an axis."""
    places = range(0, len(names), -(-len(names) // most))
    axis.set_ticks(places, [shortened(names[place]) for place in places], **style)


def _curves(result: Result, report: Report) -> tuple[np.ndarray, np.ndarray, str] | None:
    """Return the iterations, the best, median and worst run at each, and the axis label.

    Return None if there is no history, or if it would be one flat line.
    """
    if (history := result.history) is None:
        return None
    shown = slice(int(np.searchsorted(history.iteration, max(result.iterations.max(), 1))) + 1)
    if feasible := (history.violation[:, shown] == 0).any():
        # A run is infinitely costly until it is feasible.
        values, label = np.where(history.violation == 0, history.cost, np.inf), report.cost_label
    else:
        values, label = history.violation, "violation"
    curves = np.quantile(values[:, shown], [0, 0.5, 1], axis=0, method="lower")
    if is_flat(curves):
        return None
    return history.iteration[shown], report.shown(curves) if feasible else curves, label


def _draw_convergence(
    axes: Axes, runs: int, steps: np.ndarray, curves: np.ndarray, label: str
) -> None:
    low, middle, high = curves
    dots = "o" if len(steps) < 12 else None
    if runs > 1:
        axes.fill_between(steps, low, high, alpha=0.2, linewidth=0, label="best to worst")
        axes.plot(steps, middle, label="median run", marker=dots, markersize=3)
    axes.plot(steps, low, color="black", label="best run", marker=dots, markersize=3)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.set(title="Convergence", xlabel="iteration", ylabel=label)
    axes.legend()


def save_plot(path: Path, report: Report, position: np.ndarray, result: Result | None) -> None:
    width, height = report.figure_size
    image = io.BytesIO()
    with style():
        if result is None or (curves := _curves(result, report)) is None:
            figure = Figure((width, height), layout="constrained")
            report.draw(figure.add_subfigure(figure.add_gridspec()[0]), position)
        else:
            figure = Figure((width + _CONVERGENCE_WIDTH, height), layout="constrained")
            parts = figure.add_gridspec(1, 2, width_ratios=(width, _CONVERGENCE_WIDTH))
            answer, runs = figure.add_subfigure(parts[0]), figure.add_subfigure(parts[1])
            report.draw(answer, position)
            _draw_convergence(runs.add_subplot(box_aspect=1), len(result.cost), *curves)
        title = printable(report.title())  # which may begin with a long path
        figure.suptitle(title, fontsize=min(12, 115 * figure.get_figwidth() / len(title)))
        if count := len(caveats(report.notes)):
            remark = f"For the data as read: see the {counted(count, 'caveat')} beside the answer."
            figure.supxlabel(remark, fontsize=9)
        figure.savefig(image, format=path.suffix[1:].lower(), dpi=130)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, image.getvalue())

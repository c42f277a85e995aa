"""The figure of --plot: the problem's picture of the answer, beside the runs' convergence."""

import io
import warnings
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxpso._engine.result import History, Result
from jaxpso._storage import write_atomically
from jaxpso.cli._report import Report
from jaxpso.cli._text import plain

STYLE = {
    "text.parse_math": False,  # a "$" in a user's name is a dollar sign
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 9),
    "axes.titlesize": 11,
    "legend.frameon": False,
    "font.size": 9,
}
_CONVERGENCE_WIDTH = 3.8


def _draw_convergence(axes: Axes, history: History, used: int, label: str) -> None:
    shown = slice(int(np.searchsorted(history.iteration, max(used, 1))) + 1)
    feasible = (history.violation[:, shown] == 0).any()
    if feasible:  # a run counts as infinitely costly until it is feasible
        values = np.where(history.violation == 0, history.cost, np.inf)
    else:
        values, label = history.violation, "violation"
    low, middle, high = np.quantile(values[:, shown], [0, 0.5, 1], axis=0, method="lower")
    steps = history.iteration[shown]
    dots = "o" if len(steps) < 12 else None
    if len(values) > 1:
        axes.fill_between(steps, low, high, alpha=0.2, linewidth=0, label="best to worst")
        axes.plot(steps, middle, label="median run", marker=dots, markersize=3)
    axes.plot(steps, low, color="black", label="best run", marker=dots, markersize=3)
    if feasible and high[0] == low[-1]:
        text = "found in the first step" + " of every run" * (len(values) > 1)
        axes.text(0.5, 0.44, text, ha="center", color="gray", transform=axes.transAxes)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.set(title="Convergence", xlabel="iteration", ylabel=label)
    axes.legend()


def save_plot(path: Path, report: Report, position: np.ndarray, result: Result | None) -> None:
    width, height = report.figure_size
    image = io.BytesIO()
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        if result is None or result.history is None:
            figure = Figure((width, height), layout="constrained")
            report.draw(figure.add_subfigure(figure.add_gridspec()[0]), position)
        else:
            figure = Figure((width + _CONVERGENCE_WIDTH, height), layout="constrained")
            parts = figure.add_gridspec(1, 2, width_ratios=(width, _CONVERGENCE_WIDTH))
            answer, runs = figure.add_subfigure(parts[0]), figure.add_subfigure(parts[1])
            report.draw(answer, position)
            axes = runs.add_subplot(box_aspect=1)
            _draw_convergence(axes, result.history, result.iterations.max(), report.cost_label)
        figure.suptitle(plain(report.title()), fontsize=12)
        figure.savefig(image, format=path.suffix[1:].lower(), dpi=130)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, image.getvalue())

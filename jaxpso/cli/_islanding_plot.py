"""The plot of a split: the grid, with its islands in colour and the opened lines marked."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_rgba
from matplotlib.figure import SubFigure
from matplotlib.lines import Line2D

from jaxpso._text import counted
from jaxpso.cli._network_plot import draw_lines, label_buses, layout, marker_area, set_up_map
from jaxpso.problems.islanding import Candidate, Islanding

# After Okabe and Ito, without the reds, which mark the cuts.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#8c6d31", "#7b68c8", "#a6b727")
_CUT, _DEAD, _INK = "#d62728", "#8a8f98", "#1d232b"
_MOST_IN_LEGEND = 12


def _palette(count: int, live: int) -> np.ndarray:
    """Return (count, 4) colours. The parts after the first `live` are dead, and so are grey."""
    colours = [to_rgba(colour) for colour in _COLOURS[:live]]
    if live > len(_COLOURS):  # steps of the golden angle keep neighbours apart
        colours = list(colormaps["turbo"](np.arange(live) * 0.382 % 1 * 0.8))
    return np.array([*colours, *[to_rgba(_DEAD)] * (count - live)])


def _key(label: str, marker: str, colour: object, edge: object = "none", line: str = "") -> Line2D:
    """Make one entry of the legend."""
    return Line2D(
        [], [], label=label, marker=marker, ls=line, ms=8, color=_CUT, mfc=colour, mec=edge, mew=1.4
    )


def draw_split(figure: SubFigure, problem: Islanding, split: Candidate) -> None:
    grid, rules, closed = problem.grid, problem.rules, split.position.astype(bool)
    parts, places, area = problem.parts(closed), layout(grid), marker_area(grid)
    palette, axes = _palette(parts.count, parts.live), figure.add_subplot()
    colour, segments = palette[parts.label], places[rules.pairs]
    width = float(np.clip(20 / grid.n_buses**0.5, 0.4, 1.6))
    set_up_map(axes, places)
    draw_lines(axes, segments[closed], colour[rules.pairs[closed, 0]], width, zorder=1)
    draw_lines(axes, segments[~closed], _CUT, max(width, 0.8), ls=":", zorder=2)
    x, y = segments[~closed].mean(axis=1).T
    axes.scatter(x, y, s=np.clip(area / 3, 18, 70), c=_CUT, marker="x", lw=1.6, zorder=6)

    generator = rules.limit_mw > 0
    shed = np.isin(np.arange(grid.n_buses), grid.index_of(split.shed)) & (rules.load_mw > 0)
    face = np.where(generator[:, None], colour, 0.4 * colour + 0.6)
    for chosen, marker in ((~generator, "o"), (generator, "s")):
        style: dict[str, Any] = {"c": face[chosen], "edgecolors": colour[chosen], "lw": width * 0.6}
        axes.scatter(places[chosen, 0], places[chosen, 1], s=area, marker=marker, zorder=3, **style)
    keys = []
    for n in range(parts.live if parts.live <= _MOST_IN_LEGEND else 0):
        balance = f"{split.generation_mw[n]:,.0f} MW for {split.load_mw[n]:,.0f} MW"
        keys.append(_key(f"island {n + 1}: {balance}", "o", palette[n]))
    if parts.count > parts.live:
        keys.append(_key("no generation or no load", "o", _DEAD))
    keys += [_key("generator", "s", _DEAD), _key("opened line", "x", _CUT, _CUT, ":")]
    rings = (shed, "o", _CUT, 1.7, "load shed"), (rules.region, "D", _INK, 1.3, "region to isolate")
    for chosen, marker, edge, scale, label in rings:
        if chosen.any():
            (x, y), size, lw = places[chosen].T, scale * area + 14, max(width * 0.9, 0.7)
            axes.scatter(x, y, size, "none", marker=marker, edgecolors=edge, lw=lw, zorder=4)
            keys.append(_key(label, marker, "none", edge))
    label_buses(axes, grid, places, generator)
    verdict = "" if split.check.feasible else ": not feasible"
    axes.set_title(
        f"{counted(len(split.opened), 'line')} opened, {split.served_mw:,.1f} MW served, "
        f"{split.shed_mw:,.1f} MW shed{verdict}"
    )
    figure.legend(handles=keys, loc="outside lower center", ncols=min(4, len(keys)))

"""The grid with its PMUs."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import SubFigure
from matplotlib.lines import Line2D

from jaxpso.cli._network_plot import draw_lines, label_buses, layout, marker_area
from jaxpso.problems.pmu import PmuPlacement

_BLUE = "#1f5fa8"


def draw_placement(figure: SubFigure, problem: PmuPlacement, position: np.ndarray) -> None:
    grid, axes = problem.grid, figure.add_subplot()
    places, area = layout(grid), marker_area(grid)
    placed = (position > 0) | problem.existing
    measured, observed = problem.sightings(position) > 0, problem.observed(position)
    draw_lines(axes, grid, places)
    metered = grid.edges.pairs[placed[grid.edges.pairs].any(axis=1)]
    width = float(np.clip(20 / grid.n_buses**0.5, 0.25, 1.6))
    axes.add_collection(
        LineCollection(list(places[metered]), colors="#6f9fd3", linewidths=width, zorder=1.5)
    )
    kinds = (  # label, buses, marker, colour, size
        ("measured from a neighbour", measured & ~placed, "o", "#cfdff0", area),
        ("deduced by zero injection", observed & ~measured, "o", "#f3c05b", area),
        ("existing PMU", problem.existing, "s", "#2b7a55", area * 1.1),
        (
            "new PMU" if problem.existing.any() else "PMU",
            placed & ~problem.existing,
            "s",
            _BLUE,
            area * 1.1,
        ),
        ("not observed", ~observed, "o", "#c8372d", max(area, 12)),
    )
    handles = []
    for label, buses, marker, colour, size in kinds:
        if buses.any():
            x, y = places[buses].T
            axes.scatter(x, y, s=size, marker=marker, color=colour, linewidths=0, zorder=2)
            label = f"{label} ({buses.sum():,})"
            handles.append(Line2D([], [], ls="", marker=marker, color=colour, ms=8, label=label))
    label_buses(axes, grid, places, on_dark=placed | ~observed)
    figure.legend(handles=handles[::-1], loc="outside lower center", ncols=min(len(handles), 4))

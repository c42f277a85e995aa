"""The plot of a PMU placement: the grid, with each bus coloured by how it is observed."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import SubFigure
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from jaxpso.cli._network_plot import draw_lines, label_buses, layout, marker_area, set_up_map
from jaxpso.problems.pmu import PmuPlacement


def draw_placement(figure: SubFigure, problem: PmuPlacement, position: np.ndarray) -> None:
    grid, axes = problem.grid, figure.add_subplot()
    places, area = layout(grid), marker_area(grid)
    stage, last = problem.stages(position), len(problem.budgets or [0])
    placed = (stage > 0) | problem.existing
    measured, observed = problem.sightings(position) > 0, problem.observed(position)
    width = float(np.clip(18 / grid.n_buses**0.5, 0.25, 1.2))
    draw_lines(axes, places[grid.edges.pairs], "#b4b9c0", width, zorder=1)
    set_up_map(axes, places)
    pairs = [(pmu, bus) for pmu, buses in problem.measures(position).items() for bus in buses]
    metered = grid.index_of(bus for pair in pairs for bus in pair).reshape(-1, 2)
    width = float(np.clip(20 / grid.n_buses**0.5, 0.25, 1.6))
    draw_lines(axes, places[metered], "#6f9fd3", width, zorder=1.5)
    new = "new PMU" if problem.existing.any() else "PMU"
    bought: list[tuple[int, str, ColorType]] = [(1, new, "#1f5fa8")]
    if last > 1:
        shades = colormaps["plasma"](np.linspace(0.05, 0.7, last))
        bought = [(n, f"PMU of stage {n}", tuple(shade)) for n, shade in enumerate(shades, 1)]
    alarm = "#c8372d", max(area, 12)  # without a budget, an unobserved bus is a fault
    kinds = (  # label, buses, marker, colour, size
        ("measured from a neighbour", measured & ~placed, "o", "#cfdff0", area),
        ("deduced by zero injection", observed & ~measured, "o", "#f3c05b", area),
        ("existing PMU", problem.existing, "s", "#2b7a55", area * 1.1),
        *((label, stage == n, "s", colour, area * 1.1) for n, label, colour in bought[::-1]),
        ("not observed", ~observed, "o", *(("#e9c4bd", area) if problem.budgets else alarm)),
    )
    handles = []
    for label, buses, marker, colour, size in kinds:
        if buses.any():
            x, y = places[buses].T
            axes.scatter(x, y, s=size, marker=marker, color=colour, linewidths=0, zorder=2)
            label = f"{label} ({buses.sum():,})"
            handles.append(Line2D([], [], ls="", marker=marker, color=colour, ms=8, label=label))
    label_buses(axes, grid, places, on_dark=placed if problem.budgets else placed | ~observed)
    figure.legend(handles=handles[::-1], loc="outside lower center", ncols=min(len(handles), 4))

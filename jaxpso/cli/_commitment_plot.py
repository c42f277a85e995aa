"""The plot of a unit schedule: stacked generation, prices, binding lines and running units."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.patches import Patch

from jaxpso.cli._plot import label_ticks, shortened
from jaxpso.problems.commitment import UnitCommitment

_NAMED_UNITS = 20  # with more, colours follow the merit order and the legend names no unit
_BANDS = 150  # with more units than this, each band of the stack is a group of units
_MOST_LINES, _MOST_LABELS = 20, 1200
_POWER_INCHES, _PRICE_INCHES = 3.6, 1.1


def _colours(count: int) -> np.ndarray:
    if count > _NAMED_UNITS:
        return matplotlib.colormaps["viridis"](np.linspace(0.1, 0.95, count))
    return matplotlib.colormaps["tab10" if count <= 10 else "tab20"](np.arange(count))


def _full_load_rate(case: UnitCommitment) -> np.ndarray:
    full_mw = np.maximum(case.max_mw, 1e-9)
    rate = case.cost_fixed / full_mw + case.cost_linear + case.cost_quadratic * full_mw
    if (curve := vars(case).get("curve_cost")) is None:
        return rate
    return rate + curve[:, -1] / np.maximum(vars(case)["curve_mw"][:, -1], 1e-9)


def _draw_power(
    axes: Axes, case: UnitCommitment, position: np.ndarray, order: np.ndarray
) -> list[tuple[Artist, str]]:
    """Stack the units in `order`, then storage and renewables. Return the legend, bottom first."""
    dispatch, (used, curtailed) = case.dispatch(position), case.renewables(position)
    hours, colours = case.shape[1], _colours(len(order))
    edges, floor = np.arange(hours + 1) - 0.5, np.zeros(hours)
    legend: list[tuple[Artist, str]] = []

    def stack(mw: np.ndarray | int, **look: Any) -> Any:
        nonlocal floor
        below, floor = floor, floor + mw
        return axes.stairs(floor, edges, baseline=below, fill=True, lw=0, **look)

    stored = case.stores(position) if case.storage else None
    if stored and stored.charge_mw.any():
        legend.append((stack(-stored.charge_mw.sum(axis=0), facecolor="#f3b9dd"), "charging"))
        floor = np.zeros(hours)
    bands = min(len(order), _BANDS)
    for band in np.array_split(np.arange(len(order)), bands) if bands else ():
        area = stack(dispatch.output_mw[order[band]].sum(axis=0), color=colours[band[0]])
        if len(order) <= _NAMED_UNITS:
            legend.append((area, f"unit {shortened(case.units[order[band[0]]])}"))
    if len(order) > _NAMED_UNITS:
        legend.append((Patch(color=colours[len(order) // 3]), "units, cheapest\nat the bottom"))
    for label, mw, look in (
        ("discharging", stored.discharge_mw.sum(axis=0) if stored else 0, {"facecolor": "#c51b8a"}),
        ("renewables", used, {"facecolor": "#cfe8f7"}),
        ("curtailed", curtailed, {"facecolor": "white", "edgecolor": "#d95f02", "hatch": "/////"}),
    ):
        if np.any(mw > 1e-6):
            legend.append((stack(mw, **look), label))
    held = "demand + reserve held" if used.any() or stored else "running capacity"
    for label, values, colour, dashes in (
        (held, case.demand_mw + dispatch.reserve_mw, "0.55", "-"),
        ("demand + reserve", case.demand_mw + case.reserve_mw, "black", ":"),
        ("demand", case.demand_mw, "black", "-"),
    ):
        style: dict[str, Any] = {"color": colour, "ls": dashes, "lw": 1.2 if hours < 200 else 0.5}
        legend.append((axes.stairs(values, edges, baseline=None, **style), label))
    axes.set(ylabel="MW", title=f"Generation, at a cost of {dispatch.cost:,.2f}")
    axes.set_ylim(bottom=None if stored else 0)
    return legend


def _draw_prices(axes: Axes, case: UnitCommitment, position: np.ndarray) -> None:
    edges, title = np.arange(case.shape[1] + 1) - 0.5, "Price"
    if case.network:
        prices, title = case.flows(position).bus_price, "Price, and its range over the buses"
        axes.stairs(prices.max(axis=0), edges, baseline=prices.min(axis=0), fill=True, color="0.8")
    axes.stairs(case.dispatch(position).price, edges, baseline=None, color="black")
    axes.use_sticky_edges = False
    axes.set(ylabel="per MWh", title=title)


def _draw_rows(axes: Axes, image: np.ndarray, names: Sequence[Any], title: str) -> None:
    """Draw a named row of coloured hours for each line or unit."""
    if len(names):
        axes.imshow(image, aspect="auto", origin="lower", interpolation="nearest")
        label_ticks(axes.yaxis, names, _MOST_LABELS, fontsize=_label_points(len(names)))
    axes.set(title=title)


def _label_points(rows: int) -> float:
    return 9 if rows <= 20 else 7 if rows <= 100 else 5


def _rows_inches(rows: int) -> float:
    return max(min(rows, _MOST_LABELS) * 1.3 * _label_points(rows) / 72, 0.4)


def draw_schedule(figure: SubFigure, case: UnitCommitment, position: np.ndarray) -> None:
    """Draw the schedule, and make the figure tall enough to name every unit that runs."""
    order = np.argsort(_full_load_rate(case), kind="stable")
    order = order[position[order].any(axis=1)]
    status = np.where(position[order, :, None] == 1, _colours(len(order))[:, None], 1.0)
    title = f"The {len(order):,} of {case.shape[0]:,} units that run, cheapest at the bottom"
    charts = [(status, [case.units[unit] for unit in order], title)]
    if (network := case.network) and len((flows := case.flows(position)).binding_lines):
        lines = flows.binding_lines[:_MOST_LINES][::-1]
        names = ["-".join(str(network.buses[end]) for end in ends) for ends in network.lines[lines]]
        title = f"Lines at their ratings: {len(lines)} of {len(flows.binding_lines):,}"
        binding = np.where(flows.binding[lines, :, None], (0.8, 0.1, 0.1), 1)
        charts.insert(0, (binding, names, title))
    heights = [_POWER_INCHES, _PRICE_INCHES, *(_rows_inches(len(chart[1])) for chart in charts)]
    figure.figure.set_figheight(sum(heights) + 0.45 * len(heights) + 1)
    power, prices, *rows = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    legend = _draw_power(power, case, position, order)
    figure.legend(*zip(*legend[::-1], strict=True), loc="outside right upper")
    _draw_prices(prices, case, position)
    for axes, chart in zip(rows, charts, strict=True):
        _draw_rows(axes, *chart)
    rows[-1].set(xlabel="hour" if case.period_h == 1 else "period")
    long = max(len(str(name)) for name in case.hours) > 3
    style = {"rotation": 30, "ha": "right"} if long else {}
    for axes in (prices, rows[-1]) if heights[-1] > _POWER_INCHES else rows[-1:]:
        axes.tick_params(labelbottom=True)
        label_ticks(axes.xaxis, case.hours, 12 if long else 24, **style)

"""Stacked generation against demand, above a chart of which units run."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import SubFigure
from matplotlib.patches import Patch

from jaxpso.cli._text import plain
from jaxpso.problems.commitment import UnitCommitment

_NAMED_UNITS = 20  # more are shaded by merit order, with no legend
_BANDS = 150  # more are stacked in groups
_NAME_LENGTH = 20


def _short(name: Any) -> str:
    text = plain(name)
    return text if len(text) <= _NAME_LENGTH else f"{text[: _NAME_LENGTH - 1]}…"


def _label(axis: Axis, names: Sequence[Any], most: int, **style: Any) -> None:
    every = -(-len(names) // most)
    places = range(0, len(names), every)
    axis.set_ticks(places, [_short(names[place]) for place in places], **style)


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


def draw_schedule(figure: SubFigure, case: UnitCommitment, position: np.ndarray) -> None:
    (units, hours), dispatch = case.shape, case.dispatch(position)
    order, colours = np.argsort(_full_load_rate(case), kind="stable"), _colours(units)
    used, curtailed = case.renewables(position)
    power, status = figure.subplots(2, sharex=True, height_ratios=(5, 3))
    edges = np.arange(hours + 1) - 0.5

    handles, labels, floor = [], [], np.zeros(hours)
    for band in np.array_split(np.arange(units), min(units, _BANDS)):
        top = floor + dispatch.output_mw[order[band]].sum(axis=0)
        area = power.stairs(top, edges, baseline=floor, fill=True, color=colours[band[0]], lw=0)
        floor = top
        if units <= _NAMED_UNITS:
            handles.append(area)
            labels.append(f"unit {_short(case.units[order[band[0]]])}")
    if units > _NAMED_UNITS:
        handles.append(Patch(color=colours[units // 3]))
        labels.append("units, cheapest\nat the bottom")
    for label, mw, look in (
        ("renewables", used, {"facecolor": "#cfe8f7"}),
        ("curtailed", curtailed, {"facecolor": "white", "edgecolor": "#d95f02", "hatch": "/////"}),
    ):
        if (mw > 1e-6).any():
            handles.append(power.stairs(floor + mw, edges, baseline=floor, fill=True, lw=0, **look))
            labels.append(label)
            floor = floor + mw
    for label, values, colour, dashes in (
        (
            "demand + reserve held" if used.any() else "running capacity",
            case.demand_mw + dispatch.reserve_mw,
            "0.55",
            "-",
        ),
        ("demand + reserve", case.demand_mw + case.reserve_mw, "black", ":"),
        ("demand", case.demand_mw, "black", "-"),
    ):
        style: dict[str, Any] = {"color": colour, "ls": dashes, "lw": 1.2 if hours < 200 else 0.5}
        handles.append(power.stairs(values, edges, baseline=None, **style))
        labels.append(label)
    figure.legend(handles[::-1], labels[::-1], loc="outside right upper")
    power.set(ylabel="MW", ylim=(0, None), title=f"Generation, at a cost of {dispatch.cost:,.2f}")

    image = np.where(position[order, :, None] == 1, colours[:, None], 1.0)
    status.imshow(image, aspect="auto", origin="lower", interpolation="nearest")
    status.set(xlabel="hour", ylabel="unit, cheapest at the bottom", title="Running units")
    _label(status.yaxis, [case.units[unit] for unit in order], 14)
    if max(len(str(name)) for name in case.hours) > 3:
        _label(status.xaxis, case.hours, 12, rotation=30, ha="right")
    else:
        _label(status.xaxis, case.hours, 24)

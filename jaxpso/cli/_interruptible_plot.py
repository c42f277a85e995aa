"""A curtailment schedule drawn under the power that it sheds, hour by hour."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import SubFigure

from jaxpso._text import printable
from jaxpso.problems.interruptible import InterruptibleLoads

_MET, _BROKEN = "#9ecae1", "#d62728"
_ORDINALS = (("first", "#3182bd"), ("second", "#fdae6b"), ("third or later", "#756bb1"))
_LABEL_LENGTH = 22


def _ticks(names: Sequence[Any], most: int) -> tuple[range, list[str]]:
    places = range(0, len(names), math.ceil(len(names) / most))
    labels = [printable(names[place]) for place in places]
    return places, [
        label if len(label) <= _LABEL_LENGTH else label[: _LABEL_LENGTH - 3] + "..."
        for label in labels
    ]


def _draw_power(axes: Axes, problem: InterruptibleLoads, position: np.ndarray) -> None:
    curtailed_kw, required_kw = problem.curtailed_kw(position), problem.required_kw
    edges = np.arange(len(required_kw) + 1) - 0.5
    axes.stairs(curtailed_kw, edges, fill=True, color=_MET, label="curtailed")
    if problem.short_hours(position).any():
        top = np.maximum(required_kw, curtailed_kw)
        axes.stairs(top, edges, baseline=curtailed_kw, fill=True, color=_BROKEN, label="short")
    axes.stairs(required_kw, edges, baseline=None, color="black", label="required")
    axes.set(ylabel="kW", ylim=(0, None))
    axes.set_title("Curtailment", loc="left")


def _draw_schedule(axes: Axes, problem: InterruptibleLoads, position: np.ndarray) -> None:
    kinds, limits = (*_ORDINALS, ("breaks its contract", _BROKEN)), problem.limits
    if limits is not None and not limits.available.all():
        corners = np.array([(-0.5, -0.5), (0.5, -0.5), (0.5, 0.5), (-0.5, 0.5)])
        cells = list(np.argwhere(~limits.available.T)[:, None] + corners)
        axes.add_collection(PolyCollection(cells, color="0.88", linewidth=0, label="not available"))
    boxes: list[list[Any]] = [[] for _ in kinds]
    for load, spells in enumerate(problem.spells(position)):
        back_on = -math.inf
        off_h = np.cumsum(position[load])
        for count, (start, end) in enumerate(spells):
            broken = (
                end - start > problem.max_off_h[load] or start - back_on < problem.min_on_h[load]
            )
            if limits is not None:
                broken |= count >= limits.max_interruptions[load]
                broken |= off_h[end - 1] > limits.max_total_h[load]
                broken |= not limits.available[load, start:end].all()
            left, right, top, bottom = start - 0.5, end - 0.5, load - 0.38, load + 0.38
            box = [(left, top), (right, top), (right, bottom), (left, bottom)]
            boxes[-1 if broken else min(count, len(_ORDINALS) - 1)].append(box)
            back_on = end
    for (label, colour), shapes in zip(kinds, boxes, strict=True):
        if shapes:
            axes.add_collection(PolyCollection(shapes, color=colour, linewidth=0, label=label))
    loads, hours = problem.shape
    axes.set(xlim=(-0.5, hours - 0.5), ylim=(loads - 0.5, -0.5), xlabel="hour", ylabel="load")
    axes.set_title("Interruptions", loc="left")
    axes.set_yticks(*_ticks(problem.loads, 50))
    places, labels = _ticks(problem.hours, 24)
    long = max(map(len, labels)) > 3
    axes.set_xticks(places, labels, rotation=45 if long else 0, ha="right" if long else "center")
    if loads <= 50:
        axes.grid(axis="y", color="0.92")
        axes.set_axisbelow(True)


def draw_curtailments(figure: SubFigure, problem: InterruptibleLoads, position: np.ndarray) -> None:
    share = float(np.clip(problem.shape[0] / 12, 0.7, 3))
    power, schedule = figure.subplots(2, sharex=True, height_ratios=(1, share))
    _draw_power(power, problem, position)
    _draw_schedule(schedule, problem, position)
    for axes in (power, schedule):
        if axes.get_legend_handles_labels()[0]:
            axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=5, borderaxespad=0)

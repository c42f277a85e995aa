"""The plot of a curtailment schedule: the power shed in each hour, above each load's hours off."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import SubFigure

from jaxpso.cli._plot import label_ticks
from jaxpso.problems.interruptible import InterruptibleLoads

_MET, _BROKEN = "#9ecae1", "#d62728"
_ORDINALS = (("first", "#3182bd"), ("second", "#fdae6b"), ("third or later", "#756bb1"))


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
    label_ticks(axes.yaxis, problem.loads, 50)
    long = max(len(str(name)) for name in problem.hours) > 3
    label_ticks(axes.xaxis, problem.hours, 24, **({"rotation": 45, "ha": "right"} if long else {}))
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

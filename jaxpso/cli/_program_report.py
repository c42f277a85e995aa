"""An answer to a binary program as text, JSON, tables and a plot."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpso._engine.problem.base import Check
from jaxpso._text import counted
from jaxpso.cases import Reading, read_chosen
from jaxpso.cli._report import Report, Table
from jaxpso.cli._text import listed
from jaxpso.problems.program import BinaryProgram

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure

_MOST_LABELS = 40


class ProgramReport(Report):
    problem: BinaryProgram
    cost_label = "objective"
    figure_size = (8.0, 4.5)

    def __init__(self, problem: BinaryProgram, options: Mapping[str, Any]) -> None:
        super().__init__(problem, options)
        self.sense = -1 if problem.maximize else 1

    def title(self) -> str:
        problem = self.problem
        aim = "maximise" if problem.maximize else "minimise"
        kind = "quadratic" if problem.quadratic.nnz else "linear"
        return (
            f"{problem.name}: {aim} a {kind} objective of "
            f"{counted(len(problem.cost), 'variable')}, under {counted(len(problem.lower), 'row')}"
        )

    def amount(self, cost: float) -> str:
        return f"{cost:,.12g}"

    def text(self, position: np.ndarray) -> str:
        chosen = self.problem.chosen(position)
        return listed(f"{counted(len(chosen), 'variable')} at 1", chosen)

    def fields(self, position: np.ndarray) -> dict[str, Any]:
        return {"chosen": self.problem.chosen(position)}

    def extras(self) -> dict[str, Any]:
        return {"maximize": self.problem.maximize}

    def tables(self, position: np.ndarray) -> dict[str, Table]:
        problem = self.problem
        rows = zip(
            problem.row_names, problem.lower, problem.matrix @ position, problem.upper, strict=True
        )
        return {
            "answer": (("variable", "value"), list(zip(problem.names, position, strict=True))),
            "rows": (("row", "lower", "value", "upper"), list(rows)),
        }

    def draw(self, figure: "SubFigure", position: np.ndarray) -> None:
        from jaxpso.cli._plot import label_ticks  # only --plot imports Matplotlib

        problem, axes, count = self.problem, figure.add_subplot(), len(position)
        diagonal, both = problem.quadratic.diagonal(), problem.quadratic + problem.quadratic.T
        adds = problem.cost + diagonal + both @ position - 2 * diagonal * position
        area = float(np.clip(4000 / count, 4, 40))
        for bit, colour in enumerate(("#b9c2cc", "#1f5fa8")):
            places = np.flatnonzero(position == bit)
            label = f"at {bit} ({len(places):,})"
            axes.scatter(places, adds[places], area * (1 + bit), colour, linewidths=0, label=label)
        if count <= _MOST_LABELS:
            label_ticks(axes.xaxis, problem.names, count, rotation=90)
        axes.set(xlabel="variable", ylabel="what it adds to the objective at 1")
        figure.legend(loc="outside lower center", ncols=2)

    def read(self, answer: str, reading: Reading) -> tuple[np.ndarray, Check]:
        position = read_chosen(answer, self.problem, reading)
        return position, self.problem.check(position)

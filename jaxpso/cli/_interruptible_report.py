"""A curtailment schedule as text, JSON and tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxpso._engine.problem.base import Check
from jaxpso._errors import as_option
from jaxpso._text import counted
from jaxpso.cases import Reading, read_schedule
from jaxpso.cli._report import Report, Table, from_columns
from jaxpso.cli._text import table
from jaxpso.problems.interruptible import InterruptibleLoads

_ROWS_SHOWN = 200
_HOURS_SHOWN = 168  # in a load's line of marks


def _kw(value: float) -> str:
    return f"{value:,.10g}"


def _text_table(columns: Mapping[str, Sequence[Any]], noun: str, left: Sequence[int]) -> str:
    header, rows = from_columns(columns)
    text = table(header, rows[:_ROWS_SHOWN], left)
    if len(rows) > _ROWS_SHOWN:
        text += f"\nand {counted(len(rows) - _ROWS_SHOWN, 'more ' + noun)} (see --json or --out)"
    return text


def _marks(row: np.ndarray) -> str:
    """Mark each hour off with "#" and each hour on with ".", in groups of four."""
    marks = "".join(".#"[bit] for bit in row[:_HOURS_SHOWN])
    groups = " ".join(marks[first : first + 4] for first in range(0, len(marks), 4))
    return groups + (" and on" if len(row) > _HOURS_SHOWN else "")


class InterruptibleReport(Report):
    problem: InterruptibleLoads
    details: np.ndarray | None  # a schedule that pays less, if the default penalty ruled it out
    plot = "jaxpso.cli._interruptible_plot:draw_curtailments"

    def __init__(self, problem: InterruptibleLoads, options: Mapping[str, Any]) -> None:
        penalty = float(problem.interruption_penalty)  # recorded even if it is the default
        super().__init__(problem, {**options, "interruption_penalty": penalty})
        loads, hours = problem.shape
        self.figure_size = (8.5 if hours <= 48 else 13.0, min(4.0 + 0.16 * loads, 11.0))

    def title(self) -> str:
        problem = self.problem
        loads, hours = problem.shape
        return (
            f"{problem.name}: {counted(loads, 'interruptible load')} of "
            f"{_kw(problem.capacity_kw.sum())} kW in all, {counted(hours, 'hour')}"
        )

    def _surplus_kw(self, position: np.ndarray) -> np.ndarray:
        return (self.problem.curtailed_kw(position) - self.problem.required_kw).round(9) + 0.0

    def text(self, position: np.ndarray) -> str:
        problem = self.problem
        payments, penalties = problem.payments(position), problem.penalties(position)
        interruptions = problem.interruptions(position)
        by_load = {
            "load": problem.loads,
            "kW": list(map(_kw, problem.capacity_kw)),
            "interruptions": interruptions.tolist(),
            "payment": list(map(self.amount, payments)),
            "penalty": list(map(self.amount, penalties)),
            "hours (# curtailed)": list(map(_marks, position)),
        }
        by_hour = {
            "hour": problem.hours,
            "required kW": list(map(_kw, problem.required_kw)),
            "curtailed kW": list(map(_kw, problem.curtailed_kw(position))),
            "surplus kW": list(map(_kw, self._surplus_kw(position))),
            "": np.where(problem.short_hours(position), "short", "").tolist(),
        }
        total = (
            f"payment {self.amount(payments.sum())} + penalty {self.amount(penalties.sum())} for "
            f"{counted(int(interruptions.sum()), 'interruption')} = "
            f"cost {self.amount(payments.sum() + penalties.sum())}"
        )
        if self.details is not None:
            total += (
                "\nthe paper's default penalty shaped this answer: with "
                f"{as_option('interruption_penalty', 0)} the payment is "
                f"{self.amount(problem.payments(self.details).sum())}, for "
                f"{counted(int(problem.interruptions(self.details).sum()), 'interruption')}"
            )
        tables = _text_table(by_load, "load", (0, 5)), _text_table(by_hour, "hour", (0,))
        return "\n\n".join([*tables, total])

    def fields(self, position: np.ndarray) -> dict[str, Any]:
        problem = self.problem
        return {
            "schedule": position,
            "loads": problem.loads,
            "hours": problem.hours,
            "payment": problem.payments(position).sum(),
            "penalty": problem.penalties(position).sum(),
            "interruptions": problem.interruptions(position),
            "curtailed_kw": problem.curtailed_kw(position),
            "required_kw": problem.required_kw,
        }

    def extras(self) -> dict[str, Any]:
        if self.details is None:
            return {}
        payment = self.problem.payments(self.details).sum()
        return {"without_penalty": {"payment": payment, "schedule": self.details}}

    def tables(self, position: np.ndarray) -> dict[str, Table]:
        problem = self.problem
        rows = [(load, *row) for load, row in zip(problem.loads, position.tolist(), strict=True)]
        by_load = {
            "load": problem.loads,
            "hours_off": position.sum(axis=1),
            "interruptions": problem.interruptions(position),
            "payment": problem.payments(position).round(9),
            "penalty": problem.penalties(position),
        }
        by_hour = {
            "hour": problem.hours,
            "required_kw": problem.required_kw,
            "curtailed_kw": problem.curtailed_kw(position).round(9),
            "surplus_kw": self._surplus_kw(position),
        }
        return {
            "schedule": (("load", *problem.hours), rows),
            "by_load": from_columns(by_load),
            "by_hour": from_columns(by_hour),
        }

    def read(self, answer: str, reading: Reading) -> tuple[np.ndarray, Check]:
        position, notes = read_schedule(answer, self.problem.loads, self.problem.shape[1], reading)
        self.notes += notes
        return position, self.problem.check(position)

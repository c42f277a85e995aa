"""A placement as text, JSON and tables."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpso._engine.problem.base import Check
from jaxpso._errors import InputError
from jaxpso.cases import Reading, read_buses
from jaxpso.cli._report import Report, Table
from jaxpso.cli._text import counted, listed, plain
from jaxpso.problems.grid import BusName
from jaxpso.problems.pmu import PmuPlacement

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure

_MOVES_SHOWN = 10
_MOST_ALTERNATIVES = 1000
_SURVIVES = {"pmu-loss": "any one PMU lost", "line-outage": "any one line out"}


class PmuReport(Report):
    problem: PmuPlacement
    details: np.ndarray | None  # (count, N): the alternatives

    def __init__(self, problem: PmuPlacement, options: Mapping[str, Any]) -> None:
        super().__init__(problem, options)
        if not 0 <= options.get("alternatives", 0) <= _MOST_ALTERNATIVES:
            raise InputError(f"--alternatives must be from 0 to {_MOST_ALTERNATIVES:,}")
        self.grid = problem.grid
        priced = (problem.costs[~problem.existing] != 1).any()
        self.cost_label = "cost" if priced else problem.cost_unit
        self.figure_size = (8.0, 5.5) if self.grid.n_buses <= 60 else (12.0, 8.0)

    def _names(self, chosen: np.ndarray) -> list[BusName]:
        return self.grid.names_of(np.flatnonzero(chosen))

    def _new(self, position: np.ndarray) -> np.ndarray:
        return (position > 0) & ~self.problem.existing

    def title(self) -> str:
        grid, problem = self.grid, self.problem
        parts = [counted(grid.n_buses, "bus", "buses"), counted(grid.n_lines, "line")]
        if passive := int(problem.zero_injection.sum()):
            parts.append(counted(passive, "zero-injection bus", "zero-injection buses"))
        if barred := int(problem.forbidden.sum()):
            parts.append(counted(barred, "forbidden bus", "forbidden buses"))
        condition = f"; with {_SURVIVES[problem.survive]}" if problem.survive else ""
        return f"{grid.name}: {', '.join(parts)}{condition}"

    def amount(self, cost: float) -> str:
        return f"{cost:,.12g}"

    def text(self, position: np.ndarray) -> str:
        problem, new = self.problem, self._new(position)
        noun = "new PMU" if problem.existing.any() else "PMU"
        lines = [listed(counted(int(new.sum()), noun), self._names(new))]
        if problem.existing.any():
            existing = self._names(problem.existing)
            lines.append(listed(counted(len(existing), "existing PMU"), existing))
        observed = problem.observed(position)
        seen = f"{int(observed.sum()):,} of {self.grid.n_buses:,} buses observed"
        if deduced := int((observed & (problem.sightings(position) == 0)).sum()):
            seen += f", {deduced:,} of them through zero injection"
        lines.append(f"{seen}; redundancy (SORI) {problem.sori(position):,}")
        if self.details is not None and len(self.details):
            lines.append("\nequally cheap alternatives:")
            lines += [self._difference(position, other) for other in self.details]
        return "\n".join(lines)

    def _difference(self, position: np.ndarray, other: np.ndarray) -> str:
        def few(chosen: np.ndarray) -> str:
            names = [plain(name) for name in self._names(chosen)]
            rest = f" and {len(names) - _MOVES_SHOWN:,} more" if names[_MOVES_SHOWN:] else ""
            return (", ".join(names[:_MOVES_SHOWN]) or "none") + rest

        own, new = self._new(position), self._new(other)
        return (
            f"  SORI {self.problem.sori(other):,}: {few(new & ~own)} instead of {few(own & ~new)}"
        )

    def fields(self, position: np.ndarray) -> dict[str, Any]:
        problem = self.problem
        return {
            "buses": problem.buses(position),
            "new": self._names(self._new(position)),
            "existing": self._names(problem.existing),
            "sori": problem.sori(position),
            "unobserved": self._names(~problem.observed(position)),
        }

    def extras(self) -> dict[str, Any]:
        problem = self.problem
        extras: dict[str, Any] = {"zero_injection_buses": self._names(problem.zero_injection)}
        if self.details is not None:
            extras["alternatives"] = [
                {"buses": problem.buses(other), "sori": problem.sori(other)}
                for other in self.details
            ]
        return extras

    def tables(self, position: np.ndarray) -> dict[str, Table]:
        problem, new = self.problem, self._new(position)
        columns = {
            "bus": self.grid.buses,
            "pmu": new | problem.existing,
            "new": new,
            "cost": problem.costs * new,
            "measured_by": problem.sightings(position),
            "observed": problem.observed(position),
        }
        tables: dict[str, Table] = {
            "placement": (tuple(columns), list(zip(*columns.values(), strict=True)))
        }
        if self.details is not None:
            rows = [
                (number, sori, bus)
                for number, other in enumerate(self.details, 1)
                for sori in [problem.sori(other)]
                for bus in problem.buses(other)
            ]
            tables["alternatives"] = ("alternative", "sori", "bus"), rows
        return tables

    def draw(self, figure: "SubFigure", position: np.ndarray) -> None:
        from jaxpso.cli._pmu_plot import draw_placement

        draw_placement(figure, self.problem, position)

    def read(self, answer: str, reading: Reading) -> tuple[np.ndarray, Check]:
        found = read_buses(answer, self.grid, reading)
        self.notes += found.notes
        position = self.problem.position(self.grid.names_of(found.indices))
        return position, self.problem.check(position)

"""A PMU placement as text, JSON and tables."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxpso._engine.problem.base import Check
from jaxpso._errors import InputError
from jaxpso._text import counted, listing
from jaxpso.cases import Reading, read_buses
from jaxpso.cli._report import Report, Table, from_columns
from jaxpso.cli._text import listed, table
from jaxpso.problems.grid import BusName
from jaxpso.problems.pmu import PmuPlacement

_MOVES_SHOWN, _MOST_LISTED = 10, 60
_MOST_ALTERNATIVES = 1000
_SURVIVES = {"pmu-loss": "any one PMU lost", "line-outage": "any one line out"}


class PmuReport(Report):
    problem: PmuPlacement
    details: np.ndarray | None  # (count, N): other placements that are as good
    plot = "jaxpso.cli._pmu_plot:draw_placement"

    def __init__(self, problem: PmuPlacement, options: Mapping[str, Any]) -> None:
        super().__init__(problem, options)
        if not 0 <= options.get("alternatives", 0) <= _MOST_ALTERNATIVES:
            raise InputError(f"--alternatives must be from 0 to {_MOST_ALTERNATIVES:,}")
        self.grid = problem.grid
        self.staged = len(problem.shape) > 1
        self.cost_label = problem.cost_unit.replace("currency units", "cost")
        self.figure_size = (8.0, 5.5) if self.grid.n_buses <= 60 else (12.0, 8.0)

    def _names(self, chosen: np.ndarray) -> list[BusName]:
        return self.grid.names_of(np.flatnonzero(chosen))

    def _new(self, position: np.ndarray) -> np.ndarray:
        return self.problem.stages(position) > 0

    def title(self) -> str:
        grid, problem = self.grid, self.problem
        parts = [counted(grid.n_buses, "bus", "buses"), counted(grid.n_lines, "line")]
        if passive := int(problem.zero_injection.sum()):
            parts.append(counted(passive, "zero-injection bus", "zero-injection buses"))
        if barred := int(problem.forbidden.sum()):
            parts.append(counted(barred, "forbidden bus", "forbidden buses"))
        condition = f"; with {_SURVIVES[problem.survive]}" if problem.survive else ""
        if problem.channels:
            condition += f"; {counted(problem.channels, 'channel')} to a PMU"
        if problem.budgets:
            amounts = " + ".join(map(self.amount, problem.budgets))
            condition += f"; a budget of {amounts}"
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
        if problem.budgets:
            lines += ["", *self._spending(position)]
        if problem.channels:
            lines += ["", self._wiring(position)]
        if self.details is not None and len(self.details):
            lines.append(f"\nequally {'good' if problem.budgets else 'cheap'} alternatives:")
            lines += [self._difference(position, other) for other in self.details]
        return "\n".join(lines)

    def _stages(self, position: np.ndarray) -> list[dict[str, Any]]:
        problem, stage = self.problem, self.problem.stages(position)
        observed = (problem.sightings(position, by_stage=True) > 0).sum(axis=1)
        return [
            {
                "budget": budget,
                "spent": float(f"{problem.costs[stage == number].sum():.12g}"),
                "new": self._names(stage == number),
                "observed": int(observed[number - 1]),
            }
            for number, budget in enumerate(problem.budgets or (), 1)
        ]

    def _spending(self, position: np.ndarray) -> Iterator[str]:
        for number, stage in enumerate(self._stages(position), 1):
            spent = f"{self.amount(stage['spent'])} of {self.amount(stage['budget'])} spent"
            label = f"stage {number} ({spent}, {stage['observed']:,} observed)"
            yield listed(label, stage["new"]) if self.staged else spent
        yield listed("not observed", self._names(~self.problem.observed(position)), _MOST_LISTED)

    def _wiring(self, position: np.ndarray) -> str:
        measures = self.problem.measures(position)
        rows = [(pmu, ", ".join(map(str, buses))) for pmu, buses in measures.items()]
        rest = f"\nand {len(rows) - _MOST_LISTED:,} more (see --json)" * (len(rows) > _MOST_LISTED)
        return table(("PMU", "measures its lines to"), rows[:_MOST_LISTED], left=(1,)) + rest

    def _difference(self, position: np.ndarray, other: np.ndarray) -> str:
        def few(chosen: np.ndarray) -> str:
            return listing(self._names(chosen), _MOVES_SHOWN) or "none"

        own, new = self.problem.stages(position), self.problem.stages(other)
        changes = []
        for stage in sorted({*own[own != new].tolist(), *new[own != new].tolist()} - {0}):
            gained, lost = (new == stage) & (own != stage), (own == stage) & (new != stage)
            when = f" in stage {stage}" if self.staged else ""
            changes.append(f"{few(gained)} instead of {few(lost)}{when}")
        return f"  SORI {self.problem.sori(other):,}: {'; '.join(changes)}"

    def _placement(self, position: np.ndarray) -> dict[str, Any]:
        """The fields that `jaxpso check` reads."""
        problem = self.problem
        fields: dict[str, Any] = {"buses": problem.buses(position)}
        if self.staged:
            fields["stage"] = problem.stages(position)[self.grid.index_of(fields["buses"])]
        if problem.channels:
            fields["measures"] = list(problem.measures(position).values())
        return fields

    def fields(self, position: np.ndarray) -> dict[str, Any]:
        problem = self.problem
        return {
            **self._placement(position),
            "new": self._names(self._new(position)),
            "existing": self._names(problem.existing),
            "sori": problem.sori(position),
            "unobserved": self._names(~problem.observed(position)),
            **({"stages": self._stages(position)} if problem.budgets else {}),
        }

    def extras(self) -> dict[str, Any]:
        problem = self.problem
        extras: dict[str, Any] = {"zero_injection_buses": self._names(problem.zero_injection)}
        if self.details is not None:
            extras["alternatives"] = [
                {**self._placement(other), "sori": problem.sori(other)} for other in self.details
            ]
        return extras

    def tables(self, position: np.ndarray) -> dict[str, Table]:
        problem, new = self.problem, self._new(position)
        columns = {
            "bus": self.grid.buses,
            "pmu": new | problem.existing,
            "new": new,
            **({"stage": problem.stages(position)} if self.staged else {}),
            "cost": problem.costs * new,
            "measured_by": problem.sightings(position),
            "observed": problem.observed(position),
        }
        tables = {"placement": from_columns(columns)}
        if problem.channels:
            measures = problem.measures(position)
            pairs = [(pmu, bus) for pmu, buses in measures.items() for bus in buses]
            tables["channels"] = ("pmu", "measures"), pairs
        if self.details is not None:
            rows = [
                (number, sori, bus, *[stages[self.grid.index_of([bus])[0]]] * self.staged)
                for number, other in enumerate(self.details, 1)
                for sori, stages in [(problem.sori(other), problem.stages(other))]
                for bus in problem.buses(other)
            ]
            tables["alternatives"] = ("alternative", "sori", "bus", *["stage"] * self.staged), rows
        return tables

    def read(self, answer: str, reading: Reading) -> tuple[np.ndarray, Check]:
        found = read_buses(answer, self.grid, reading)
        self.notes += found.notes
        stages = [found.indices]
        if self.staged:
            count, new = self.problem.shape[0], ~self.problem.existing[found.indices]
            if (lost := found.indices[new & ((found.stages < 1) | (found.stages > count))]).size:
                raise InputError(
                    f"the answer gives bus {self.grid.buses[lost[0]]!r} no stage from 1 to {count}"
                    '; part the stages by semicolons, as in "2,6;7,9", or give a table bus,stage'
                )
            stages = [found.indices[found.stages == stage + 1] for stage in range(count)]
        if self.problem.channels and found.measures is not None:
            self.problem = self.problem.with_measures(found.measures)
        elif self.problem.channels:
            self.notes.append(
                "the answer does not say which lines are measured; the best are shown"
            )
        position = self.problem.position(*map(self.grid.names_of, stages))
        return position, self.problem.check(position)

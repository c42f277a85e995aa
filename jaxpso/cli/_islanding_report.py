"""A split of a grid, and the other candidate splits, as text, JSON and tables."""

import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpso._engine.problem.base import Check
from jaxpso._errors import as_option
from jaxpso._text import counted, printable
from jaxpso.cases import Reading, read_split
from jaxpso.cli import _islanding_text as words
from jaxpso.cli._islanding_text import as_mw, opened_names
from jaxpso.cli._report import Report, Table
from jaxpso.cli._text import listed, table
from jaxpso.problems.islanding import Candidate, Islanding, Shortlist

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure

_MOST_LISTED = 60


def _as_fields(split: Candidate) -> dict[str, Any]:
    names = [field.name for field in dataclasses.fields(split)]
    fields = {n: getattr(split, n) for n in names if n not in ("position", "check", "operation")}
    if split.ac is not None:
        fields["ac"] = [{"passed": flow.passed, **vars(flow)} for flow in split.ac]
        for flow in fields["ac"]:
            del flow["case"]
    return fields


class IslandingReport(Report):
    problem: Islanding

    def __init__(self, problem: Islanding, options: Mapping[str, Any]) -> None:
        super().__init__(problem, options)
        self.given: Candidate | None = None
        self.unit = words.unit_of(problem)
        self.cost_label = problem.cost_unit

    @property
    def details(self) -> Shortlist | None:
        return self._details

    @details.setter
    def details(self, found: Shortlist | None) -> None:
        self._details = found
        self.advice = found and words.on_tiny_islands(self.problem, found.best)
        if self.advice:
            self.notes.append(self.advice)

    def read(self, answer: str, reading: Reading) -> tuple[np.ndarray, Check]:
        grid = self.problem.grid
        given = read_split(answer, grid, reading)
        self.notes += given.notes
        ends = map(grid.names_of, grid.lines[given.opened])
        position = self.problem.opening((a, b) for a, b in ends)
        parts = self.problem.parts(position)
        if self.options.get("islands") is None:  # accept any number of islands from 2 on
            self.problem = self.problem.with_islands(max(parts.live, 2))
        shed = None if given.shed is None else grid.names_of(np.flatnonzero(given.shed))
        output = given.dispatch_mw
        dispatch = None if output is None else dict(zip(grid.buses, output.tolist(), strict=True))
        split = self.problem.assess(position, shed, dispatch)
        if given.island is not None:
            check = split.check
            broken = (*_mismatches(given.island, parts.label), *check.broken)
            split = dataclasses.replace(split, check=Check(check.cost, broken, 0, check.tiebreak))
        if given.dispatch_mw is None:
            missing = "shedding and dispatch" if given.shed is None else "dispatch"
            self.notes.append(f"the answer gives no {missing}; the best that was found is shown")
        elif split.ac:
            self.notes.append("the AC check starts from the given dispatch, and shows its own")
        self.given = split
        return split.position, split.check

    def _split(self, position: np.ndarray) -> Candidate:
        return self.given or (self.details.best if self.details else self.problem.assess(position))

    def title(self) -> str:
        grid = self.problem.grid
        size = f"{counted(grid.n_buses, 'bus', 'buses')}, {counted(self.problem.shape[0], 'line')}"
        return f"{grid.name}: {size}, into {self.problem.islands} islands"

    def _island_rows(self, split: Candidate) -> Iterator[tuple[int, int, float, float, float]]:
        """Yield each island's number, bus count, and MW of generation, load and served load."""
        grid, shed = self.problem.grid, set(split.shed)
        for number, buses in enumerate(split.islands):
            served = self.problem.rules.load_mw[grid.index_of(set(buses) - shed)].sum()
            powers = split.generation_mw[number], split.load_mw[number], round(served, 6)
            yield number + 1, len(buses), *powers

    def _capacity(self, split: Candidate) -> str:
        rules = self.problem.rules
        if split.loading is None:
            text = f"not run ({rules.unchecked})"
        else:
            text = self.qualified("passed") if split.check.feasible else "ran"
            if split.check.feasible and split.congestion > 0:
                more = f"{as_mw(split.congestion)} {self.unit} more than the islands' balance needs"
                text = f"within ratings only by shedding {more}"
            text += f"; the busiest line is at {100 * split.loading:.1f} % of its rating"
        checks = f"{as_option('ac', True)} checks them"
        if not rules.grid.ac:
            checks += " on a case with AC data"
        return (
            f"capacity check: {text}\n"
            f"the check is DC, without voltages, reactive power or true losses; {checks}"
        )

    def _ac(self, split: Candidate) -> str:
        if split.ac is None:
            return "AC check: not run, as the split breaks other rules"
        failed = len(self.details.rejected) if self.details else 0
        if all(flow.passed for flow in split.ac):
            verdict = self.qualified("passed") + ", with losses"
            if self.problem.rules.unchecked == "switched off":
                verdict += " but without line ratings"
            if failed:
                verdict += f"; {counted(failed, 'other split')} failed or had to shed for ratings"
        else:
            short = sum(flow.shortfall_mva for flow in split.ac)
            nearest = "no split that was tried passes; this is the nearest"
            verdict = nearest if self.details else "failed"
            verdict += f", {as_mw(short)} MVA short of an operating point"
            if self.details:
                verdict += f"\n  {words.what_to_try(self.problem, self.details.cut_short)}"
        if split.congestion > 0:
            amount = f"{as_mw(split.congestion)} {self.unit}"
            verdict += f"\n  {amount} of the shedding is for line ratings"
        return f"AC check: {verdict}\n{words.ac_table(split.ac)}"

    def text(self, position: np.ndarray) -> str:
        split, rules = self._split(position), self.problem.rules
        header = "island", "buses", "available MW", "load MW", "served MW"
        rows = [(*row[:2], *map(as_mw, row[2:])) for row in self._island_rows(split)]
        dispatch = [f"{bus}={mw:z.2f}" for bus, mw in split.dispatch.items()]
        shed, injections = words.shed_and_tripped(self.problem, split)
        lines = [table(header, rows[:_MOST_LISTED]), ""]
        for number, buses in enumerate(split.islands[:_MOST_LISTED]):
            own = rules.grid.index_of(buses)
            dead = " (dead)" * bool(min(rules.limit_mw[own].max(), rules.load_mw[own].max()) <= 0)
            lines.append(listed(f"island {number + 1}{dead}", words.runs_of(buses), _MOST_LISTED))
        lines += [
            listed(f"open {counted(len(split.opened), 'line')}", opened_names(split)),
            listed(f"shed {as_mw(split.shed_mw)} MW at buses" if shed else "shed", shed),
            listed("dispatch, MW by bus", dispatch, _MOST_LISTED),
        ]
        if split.tripped:
            lines.append(listed("tripped generators", words.tripped(self.problem, split)))
        if injections:
            lines.append(listed("tripped injections (negative loads) at buses", injections))
        lines.append(words.headline(self.problem, split))
        lines.append(self._ac(split) if rules.ac else self._capacity(split))
        if self.advice:
            lines.append(printable(self.advice))
        if self.details and len(splits := self.details.candidates) > 1:
            least = self.details.min_difference
            apart = f" that differ from each other in at least {least:,} lines" * (least > 1)
            lines.append(f"\nthe best {len(splits)} splits{apart}:")
            lines.append(words.candidate_table(self.problem, splits))
        return "\n".join(lines)

    def fields(self, position: np.ndarray) -> dict[str, Any]:
        return _as_fields(self._split(position))

    def extras(self) -> dict[str, Any]:
        rules = self.problem.rules
        extras: dict[str, Any] = {
            "generation": rules.generation,
            "capacity_check": {"ran": self.problem.line_limits, "why_not": rules.unchecked or None},
            "power_flow": "AC" if rules.ac else "DC",
        }
        if found := self.details:
            extras["searches"] = found.searches
            extras["min_difference"] = found.min_difference
            extras["candidates"] = [
                {"cost": split.check.cost, "feasible": split.check.feasible, **_as_fields(split)}
                for split in found.candidates
            ]
            extras["rejected"] = [
                [rules.grid.names_of(pair) for pair in rules.pairs[position == 0]]
                for position in found.rejected
            ]
        return extras

    def tables(self, position: np.ndarray) -> dict[str, Table]:
        split = self._split(position)
        island = {bus: number for number, buses in enumerate(split.islands, 1) for bus in buses}
        shed = set(split.shed)
        buses = [
            (bus, island[bus], bus in shed, split.dispatch.get(bus, 0.0))
            for bus in self.problem.grid.buses
        ]
        figures = "served_mw", "shed_mw", "spread", "region_load", "disruption_mw", "congestion"
        candidates = [
            (
                rank,
                one.check.cost,
                *(getattr(one, name) for name in figures),
                ",".join(opened_names(one)),
                ",".join(map(str, one.shed)),
            )
            for rank, one in enumerate(self.details.candidates if self.details else [split], 1)
        ]
        return {
            "islands": (("bus", "island", "shed", "dispatch_mw"), buses),
            "opened": (("from", "to"), split.opened),
            "candidates": (("rank", "cost", *figures, "opened", "shed"), candidates),
        }

    def files(self, position: np.ndarray, folder: Path) -> dict[str, str | None]:
        texts = self.problem.matpower_files(self._split(position))
        files: dict[str, str | None] = {
            old.name: None
            for old in folder.glob("island-*.m")
            if old.is_file() and b", written by jaxpso.\n" in old.read_bytes()
        }
        return files | {f"island-{number}.m": text for number, text in enumerate(texts, 1)}

    def draw(self, figure: "SubFigure", position: np.ndarray) -> None:
        from jaxpso.cli._islanding_plot import draw_split

        draw_split(figure, self.problem, self._split(position))


def _mismatches(claimed: np.ndarray, actual: np.ndarray) -> Iterator[str]:
    """Say where the islands that an answer lists differ from those that its opened lines leave."""
    pairs = np.unique(np.column_stack([claimed, actual]), axis=0)
    for island, pieces in enumerate(np.bincount(pairs[:, 0])):
        if pieces > 1:
            yield f"the answer's island {island + 1} is not connected: it is in {pieces} pieces"
    for part in np.flatnonzero(np.bincount(pairs[:, 1]) > 1):
        joined = " and ".join(str(island + 1) for island in pairs[pairs[:, 1] == part, 0])
        yield f"the answer's islands {joined} are still joined by closed lines"

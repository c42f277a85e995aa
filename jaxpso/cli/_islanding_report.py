"""A split, and the table of other candidates, as text, JSON and CSV."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpso._engine.problem import Check
from jaxpso._errors import as_option
from jaxpso.cases import Reading, read_split
from jaxpso.cli._report import Report, Table
from jaxpso.cli._text import counted, listed, plain, table
from jaxpso.problems.grid import BusName
from jaxpso.problems.islanding import AcFlow, Candidate, Islanding, Shortlist

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure

_MOST_LISTED = 60
_MOST_IN_A_CELL = 10
_TINY = 1 / 3  # of an even share of the buses


def _runs_of(buses: Sequence[BusName]) -> list[str]:
    """Names, with three or more numbers in a row as a range."""
    runs: list[list[BusName]] = []
    for bus in buses:
        if runs and isinstance(bus, int) and bus > 0 and runs[-1][-1] == bus - 1:
            runs[-1].append(bus)
        else:
            runs.append([bus])
    ranges = ([f"{run[0]}-{run[-1]}"] if len(run) > 2 else run for run in runs)
    return [str(item) for items in ranges for item in items]


def _lines(split: Candidate) -> list[str]:
    return [f"{a}-{b}" for a, b in split.opened]


def _cell(items: Sequence[object]) -> str:
    rest = f" and {len(items) - _MOST_IN_A_CELL:,} more" if len(items) > _MOST_IN_A_CELL else ""
    return " ".join(map(str, items[:_MOST_IN_A_CELL])) + rest or "-"


def _mw(value: float) -> str:
    return f"{value:,.2f}"


def _as_fields(split: Candidate) -> dict[str, Any]:
    names = [field.name for field in dataclasses.fields(split)]
    fields = {n: getattr(split, n) for n in names if n not in ("position", "check", "operation")}
    if split.ac is not None:
        fields["ac"] = [{"passed": flow.passed, **vars(flow)} for flow in split.ac]
        for flow in fields["ac"]:
            del flow["case"]
    return fields


def _ac_table(flows: Sequence[AcFlow]) -> str:
    rows = [
        (
            number,
            "passed" if flow.passed else "failed",
            "-"
            if flow.min_voltage_pu is None
            else f"{flow.min_voltage_pu:.3f} to {flow.max_voltage_pu:.3f}",
            "-" if flow.loading is None else f"{100 * flow.loading:.1f} %",
            "-" if flow.losses_mw is None else _mw(flow.losses_mw),
            "-" if flow.slack is None else flow.slack,
        )
        for number, flow in enumerate(flows, 1)
    ]
    return table(("island", "AC", "voltage pu", "worst loading", "losses MW", "slack bus"), rows)


class IslandingReport(Report):
    problem: Islanding

    def __init__(self, problem: Islanding, options: Mapping[str, Any]) -> None:
        super().__init__(problem, options)
        self.given: Candidate | None = None
        rules = problem.rules
        self.weighted = bool((rules.priority[rules.load_mw > 0] != 1).any())
        self.unit = "MW times priority" if self.weighted else "MW"
        self.cost_label = problem.cost_unit

    @property
    def details(self) -> Shortlist | None:
        return self._details

    @details.setter
    def details(self, found: Shortlist | None) -> None:
        self._details, self.advice = found, found and self._on_tiny_islands(found.best)
        if self.advice:
            self.notes.append(self.advice)

    def _on_tiny_islands(self, split: Candidate) -> str | None:
        """Unless a size was asked for, or the island is the region or a piece that was apart."""
        rules, parts = self.problem.rules, self.problem.parts(split.position)
        sizes, cut_off = (
            np.bincount(parts.label)[: parts.live],
            parts.label[rules.pairs[split.position == 0]],
        )
        tiny = [
            f"island {island + 1} has only {size:,}"
            for island, size in enumerate(sizes)
            if size < _TINY * sizes.mean()
            and island in cut_off
            and island not in parts.label[rules.region]
        ]
        if not tiny or rules.least_buses:
            return None
        return (
            f"tiny islands: of the {rules.grid.n_buses:,} buses, {' and '.join(tiny[:3])}"
            f"{f' ({len(tiny) - 3:,} more are tiny)' * (len(tiny) > 3)}; "
            f"{as_option('min_island_percent')} P gives each island at least P % of them"
        ).replace("tiny islands", "a tiny island", len(tiny) == 1)

    def read(self, answer: str, reading: Reading) -> tuple[np.ndarray, Check]:
        grid = self.problem.grid
        given = read_split(answer, grid, reading)
        self.notes += given.notes
        position = self.problem.opening(
            (a, b) for a, b in map(grid.names_of, grid.lines[given.opened])
        )
        parts = self.problem.parts(position)
        if self.options.get("islands") is None:  # any number from 2 on will do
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
        """Number, buses, and MW of generation, load and served load."""
        grid, shed = self.problem.grid, set(split.shed)
        for number, buses in enumerate(split.islands):
            served = self.problem.rules.load_mw[grid.index_of(set(buses) - shed)].sum()
            powers = split.generation_mw[number], split.load_mw[number], round(served, 6)
            yield number + 1, len(buses), *powers

    def _figures(self, split: Candidate) -> str:
        load = split.served_mw + split.shed_mw
        figures = [f"served: {_mw(split.served_mw)} of {_mw(load)} MW"]
        if load > 0:  # rounded down, so that 100 % means all
            figures[0] += f" ({np.floor(1e4 * split.served_mw / load + 1e-9) / 100:g} %)"
        figures.append(f"spread: {split.spread:.4g} buses")
        if split.region_load is not None:
            figures.append(f"isolated with the region: {_mw(split.region_load)} {self.unit}")
        if split.disruption_mw is not None:
            figures.append(f"on the opened lines: {_mw(split.disruption_mw)} MW")
        return "; ".join(figures)

    def _capacity(self, split: Candidate) -> str:
        rules = self.problem.rules
        if split.loading is None:
            text = f"not run ({rules.unchecked})"
        else:
            text = self.qualified("passed") if split.check.feasible else "ran"
            if split.check.feasible and split.congestion > 0:
                more = f"{_mw(split.congestion)} {self.unit} more than the islands' balance needs"
                text = f"within ratings only by shedding {more}"
            text += f"; the busiest line is at {100 * split.loading:.1f} % of its rating"
        checks = f"{as_option('ac', True)} checks them" + " on a case with AC data" * (
            not rules.grid.ac
        )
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
            verdict = (
                "no split that was tried passes; this is the nearest" if self.details else "failed"
            )
            verdict += f", {_mw(short)} MVA short of an operating point"
        if split.congestion > 0:
            verdict += (
                f"\n  {_mw(split.congestion)} {self.unit} of the shedding is for line ratings"
            )
        return f"AC check: {verdict}\n{_ac_table(split.ac)}"

    def _tripped(self, split: Candidate) -> Iterator[str]:
        grid = self.problem.grid
        count = np.bincount(self.problem.rules.units.bus, minlength=grid.n_buses)
        for bus, number in split.tripped:
            yield (
                f"unit {number} at bus {bus}"
                if count[grid.index_of([bus])[0]] > 1
                else f"bus {bus}"
            )

    def _candidates(self, splits: Sequence[Candidate]) -> str:
        rules = self.problem.rules
        columns: dict[str, Callable[[Candidate], str]] = {
            "served MW": lambda split: _mw(split.served_mw)
        }
        if rules.objective == "disruption":
            columns["opened MW"] = lambda split: _mw(split.check.cost)
        else:
            if self.weighted:
                columns["cost"] = lambda split: _mw(split.check.cost)
            if rules.region.any():
                columns["isolated"] = lambda split: _mw(split.region_load or 0)
            else:
                columns["spread"] = lambda split: f"{split.spread:.4g}"
        if self.problem.line_limits:
            columns["for ratings"] = lambda s: f"-{_mw(s.congestion)}" if s.congestion else "pass"
        first_text = len(columns) + 1
        columns["buses: generation/load MW"] = lambda split: "  ".join(
            f"{len(buses)}: {generation:.1f}/{load:.1f}"
            for buses, generation, load in zip(
                split.islands[: rules.islands], split.generation_mw, split.load_mw, strict=False
            )
        )
        if any(split.shed for split in splits):
            columns["shed"] = lambda split: _cell(split.shed)
        columns["open"] = lambda split: _cell(_lines(split))
        rows = [(n, *(cell(s) for cell in columns.values())) for n, s in enumerate(splits, 1)]
        return table(("#", *columns), rows, left=range(first_text, len(columns) + 1))

    def text(self, position: np.ndarray) -> str:
        split, rules = self._split(position), self.problem.rules
        header = "island", "buses", "available MW", "load MW", "served MW"
        rows = [(*row[:2], *map(_mw, row[2:])) for row in self._island_rows(split)]
        dispatch = [f"{bus}={mw:.2f}" for bus, mw in split.dispatch.items()]
        lines = [table(header, rows[:_MOST_LISTED]), ""]
        for number, buses in enumerate(split.islands[:_MOST_LISTED]):
            own = rules.grid.index_of(buses)
            dead = " (dead)" * bool(min(rules.limit_mw[own].max(), rules.load_mw[own].max()) <= 0)
            lines.append(listed(f"island {number + 1}{dead}", _runs_of(buses), _MOST_LISTED))
        lines += [
            listed(f"open {counted(len(split.opened), 'line')}", _lines(split)),
            listed(f"shed {_mw(split.shed_mw)} MW at buses" if split.shed else "shed", split.shed),
            listed("dispatch, MW by bus", dispatch, _MOST_LISTED),
            *[listed("tripped generators", self._tripped(split))] * bool(split.tripped),
            self._figures(split),
            self._ac(split) if rules.ac else self._capacity(split),
            *[plain(self.advice)] * bool(self.advice),
        ]
        if self.details and len(splits := self.details.candidates) > 1:
            lines += ["", f"the best {len(splits)} splits:", self._candidates(splits)]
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
                ",".join(_lines(one)),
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
    """Where the islands that an answer lists are not those that its opened lines leave."""
    pairs = np.unique(np.column_stack([claimed, actual]), axis=0)
    for island, pieces in enumerate(np.bincount(pairs[:, 0])):
        if pieces > 1:
            yield f"the answer's island {island + 1} is not connected: it is in {pieces} pieces"
    for part in np.flatnonzero(np.bincount(pairs[:, 1]) > 1):
        joined = " and ".join(str(island + 1) for island in pairs[pairs[:, 1] == part, 0])
        yield f"the answer's islands {joined} are still joined by closed lines"

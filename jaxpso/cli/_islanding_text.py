"""The lists, tables and advice that make up the printed text of a split."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxpso._errors import as_option
from jaxpso._text import listing
from jaxpso.cli._text import table
from jaxpso.problems.grid import BusName
from jaxpso.problems.islanding import AcFlow, Candidate, Islanding

_MOST_IN_A_CELL = 10
_TINY = 1 / 3  # an island is tiny below this share of the mean size


def runs_of(buses: Sequence[BusName]) -> list[str]:
    """Name the buses, writing three or more consecutive numbers as a range."""
    runs: list[list[BusName]] = []
    for bus in buses:
        if runs and isinstance(bus, int) and bus > 0 and runs[-1][-1] == bus - 1:
            runs[-1].append(bus)
        else:
            runs.append([bus])
    ranges = ([f"{run[0]}-{run[-1]}"] if len(run) > 2 else run for run in runs)
    return [str(item) for items in ranges for item in items]


def opened_names(split: Candidate) -> list[str]:
    return [f"{a}-{b}" for a, b in split.opened]


def as_mw(value: float) -> str:
    return f"{value:,.2f}"


def ac_table(flows: Sequence[AcFlow]) -> str:
    rows = [
        (
            number,
            "passed" if flow.passed else "failed",
            "-"
            if flow.min_voltage_pu is None
            else f"{flow.min_voltage_pu:.3f} to {flow.max_voltage_pu:.3f}",
            "-" if flow.loading is None else f"{100 * flow.loading:.1f} %",
            "-" if flow.losses_mw is None else as_mw(flow.losses_mw),
            "-" if flow.slack is None else flow.slack,
        )
        for number, flow in enumerate(flows, 1)
    ]
    return table(("island", "AC", "voltage pu", "worst loading", "losses MW", "slack bus"), rows)


def unit_of(problem: Islanding) -> str:
    return "MW times priority" if problem.rules.weighted else "MW"


def on_tiny_islands(problem: Islanding, split: Candidate) -> str | None:
    """Warn of tiny islands, except the region to isolate and parts that were already separate."""
    rules, parts = problem.rules, problem.parts(split.position)
    sizes = np.bincount(parts.label)[: parts.live]
    cut_off = parts.label[rules.pairs[split.position == 0]]
    tiny = [
        f"island {island + 1} has only {size:,}"
        for island, size in enumerate(sizes)
        if size < _TINY * sizes.mean()
        and island in cut_off
        and island not in parts.label[rules.region]
    ]
    if not tiny or rules.least_buses:
        return None
    title = "a tiny island" if len(tiny) == 1 else "tiny islands"
    return (
        f"{title}: of the {rules.grid.n_buses:,} buses, {' and '.join(tiny[:3])}"
        f"{f' ({len(tiny) - 3:,} more are tiny)' * (len(tiny) > 3)}; "
        f"{as_option('min_island_percent')} P gives each island at least P % of them"
    )


def headline(problem: Islanding, split: Candidate) -> str:
    load = split.served_mw + split.shed_mw
    figures = [f"served: {as_mw(split.served_mw)} of {as_mw(load)} MW"]
    if load > 0:  # rounded down, so that 100 % means all
        figures[0] += f" ({np.floor(1e4 * split.served_mw / load + 1e-9) / 100:g} %)"
    figures.append(f"spread: {split.spread:.4g} buses")
    if split.region_load is not None:
        figures.append(f"isolated with the region: {as_mw(split.region_load)} {unit_of(problem)}")
    if split.disruption_mw is not None:
        figures.append(f"on the opened lines: {as_mw(split.disruption_mw)} MW")
    return "; ".join(figures)


def shed_and_tripped(problem: Islanding, split: Candidate) -> tuple[list[BusName], list[BusName]]:
    """Divide `split.shed` into the buses with a load and those with a fixed injection."""
    grid, load = problem.grid, problem.rules.load_mw
    buses = grid.index_of(split.shed)
    return grid.names_of(buses[load[buses] >= 0]), grid.names_of(buses[load[buses] < 0])


def what_to_try(problem: Islanding, timed: bool) -> str:
    """Advise the user after a search in which no split passed the AC check."""
    rules = problem.rules
    options = {
        f"a longer {as_option('time_limit')}": timed,
        as_option("generation", "capacity"): rules.generation == "scheduled",
        f"a lower {as_option('min_island_percent')}": rules.least_buses,
        f"more {as_option('candidates')}": not timed,
    }
    listed = ", ".join(option for option, helps in options.items() if helps)
    return f"one may still exist: try {listed} or another {as_option('seed')}"


def tripped(problem: Islanding, split: Candidate) -> list[str]:
    """Name the tripped generators: by their bus alone, unless it has several."""
    grid = problem.grid
    count = np.bincount(problem.rules.units.bus, minlength=grid.n_buses)
    return [
        f"unit {number} at bus {bus}" if count[grid.index_of([bus])[0]] > 1 else f"bus {bus}"
        for bus, number in split.tripped
    ]


def candidate_table(problem: Islanding, splits: Sequence[Candidate]) -> str:
    def cell(items: Sequence[object]) -> str:
        return listing(items, _MOST_IN_A_CELL, " ") or "-"

    rules = problem.rules
    columns: dict[str, Callable[[Candidate], str]] = {
        "served MW": lambda split: as_mw(split.served_mw)
    }
    if rules.objective == "load":
        if rules.weighted:
            columns["cost"] = lambda split: as_mw(split.check.cost)
        if rules.region.any():
            columns["isolated"] = lambda split: as_mw(split.region_load or 0)
        else:
            columns["spread"] = lambda split: f"{split.spread:.4g}"
    if rules.flow_mw is not None:
        columns["MW cut"] = lambda split: as_mw(split.disruption_mw or 0)
    if problem.line_limits:
        columns["for ratings"] = lambda s: f"-{as_mw(s.congestion)}" if s.congestion else "pass"
    first_text = len(columns) + 1
    columns["buses: generation/load MW"] = lambda split: "  ".join(
        f"{len(buses)}: {generation:.1f}/{load:.1f}"
        for buses, generation, load in zip(
            split.islands[: rules.islands], split.generation_mw, split.load_mw, strict=False
        )
    )
    if any(split.shed_mw for split in splits):
        columns["shed"] = lambda split: cell(shed_and_tripped(problem, split)[0])
    columns["open"] = lambda split: cell(opened_names(split))
    rows = [(n, *(text(s) for text in columns.values())) for n, s in enumerate(splits, 1)]
    return table(("#", *columns), rows, left=range(first_text, len(columns) + 1))

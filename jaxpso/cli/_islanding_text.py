"""The lists, tables and remarks that the text of a split is made of."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jaxpso._errors import as_option
from jaxpso.cli._text import table
from jaxpso.problems.grid import BusName
from jaxpso.problems.islanding import AcFlow, Candidate, Islanding

_MOST_IN_A_CELL = 10
_TINY = 1 / 3  # of an even share of the buses


def runs_of(buses: Sequence[BusName]) -> list[str]:
    """Names, with three or more numbers in a row as a range."""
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


def _cell(items: Sequence[object]) -> str:
    rest = f" and {len(items) - _MOST_IN_A_CELL:,} more" if len(items) > _MOST_IN_A_CELL else ""
    return " ".join(map(str, items[:_MOST_IN_A_CELL])) + rest or "-"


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
    """Unless a size was asked for, or the island is the region or a piece that was apart."""
    rules, parts = problem.rules, problem.parts(split.position)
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
    """The buses of `split.shed`: those with a load, and those with a fixed injection."""
    grid, load = problem.grid, problem.rules.load_mw
    buses = grid.index_of(split.shed)
    return grid.names_of(buses[load[buses] >= 0]), grid.names_of(buses[load[buses] < 0])


def what_to_try(problem: Islanding, timed: bool) -> str:
    """After a search in which no split passed the AC check."""
    rules = problem.rules
    options = {
        f"a longer {as_option('time_limit')}": timed,
        as_option("generation", "capacity"): rules.generation == "scheduled",
        f"a lower {as_option('min_island_percent')}": rules.least_buses,
        f"more {as_option('candidates')}": not timed,
    }
    listed = ", ".join(option for option, helps in options.items() if helps)
    return f"one may still exist: try {listed} or another {as_option('seed')}"


def tripped(problem: Islanding, split: Candidate) -> Iterator[str]:
    grid = problem.grid
    count = np.bincount(problem.rules.units.bus, minlength=grid.n_buses)
    for bus, number in split.tripped:
        yield (
            f"unit {number} at bus {bus}" if count[grid.index_of([bus])[0]] > 1 else f"bus {bus}"
        )


def candidate_table(problem: Islanding, splits: Sequence[Candidate]) -> str:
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
        columns["shed"] = lambda split: _cell(shed_and_tripped(problem, split)[0])
    columns["open"] = lambda split: _cell(opened_names(split))
    rows = [(n, *(cell(s) for cell in columns.values())) for n, s in enumerate(splits, 1)]
    return table(("#", *columns), rows, left=range(first_text, len(columns) + 1))

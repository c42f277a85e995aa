"""Regenerate the tables and figures of the four papers, from the study files in scripts/studies.

    python scripts/reproduce.py --out papers           all four
    python scripts/reproduce.py uc il --out papers     some of pmu, uc, il and island

Each paper gets PAPER.md, with its figures and its studies' folders beside it. If it is stopped,
the same command goes on.
"""

import argparse
import dataclasses
import sys
import tomllib
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxpso import InputError, Result, study
from jaxpso._registry import PROBLEMS
from jaxpso.cases import Reading
from jaxpso.cli._plot import save_plot
from jaxpso.cli._report import load_report
from jaxpso.cli._session import keep_compilations
from jaxpso.study._formatting import amount, percent

STUDIES = Path(__file__).parent / "studies"
PUBLISHED = tomllib.loads((Path(__file__).parent / "published.toml").read_text())
TOP_SPLITS = 10


@dataclasses.dataclass(frozen=True)
class Trials:
    """The runs of one setting of a study."""

    options: dict[str, Any]  # fixed and swept, with underscores
    summary: dict[str, Any]
    result: Result
    seconds: float  # a run
    report: Any  # the command's view of the case

    @property
    def problem(self) -> Any:
        return self.report.problem

    @property
    def method(self) -> str:
        return self.options.get("method", "hybrid")

    def figures(self, *names: str) -> list[str]:
        return [amount(self.summary.get(name, np.nan)) for name in names]

    def count(self, share: str) -> str:
        return f"{round(self.summary[share] * self.summary['runs'])} of {self.summary['runs']}"


def table(title: str, header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return f"## {title}\n\n" + "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def listed(items: Iterable[Any]) -> str:
    return ", ".join(map(str, items)) or "none"


class Bench:
    """Runs study files into a folder, and draws into it."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self.out, self.quick = arguments.out, arguments.quick
        self.grid_runs, self.nrpg246 = arguments.grid_runs, arguments.nrpg246

    def _definition(self, name: str) -> dict[str, Any]:
        definition = tomllib.loads((STUDIES / f"{name}.toml").read_text())
        if name == "il-sensitivity" and self.grid_runs is not None:
            definition["runs"] = self.grid_runs
        if name == "pmu" and self.nrpg246:
            definition["sweep"]["case"].append(str(self.nrpg246.absolute()))
        if self.quick:
            first = {key: values[:1] for key, values in definition["sweep"].items()}
            definition |= {"runs": 2, "iterations": 5, "certify": False, "sweep": first}
        return definition

    def trials(self, *names: str) -> list[Trials]:
        found = []
        for name in names[:1] if self.quick else names:
            print(f"study {name}", file=sys.stderr)
            results = study.run(self._definition(name), self.out / name)
            for index, row in enumerate(results.summary):
                given = results.record["options"] | results.settings[index]
                options = {k.replace("-", "_"): v for k, v in given.items() if v != "none"}
                seconds = results.seconds[index] / row["runs"]
                entry = PROBLEMS[options["problem"]]
                report = load_report(entry, options["case"], Reading(), options)
                found.append(Trials(options, row, results.result(index), seconds, report))
        return found

    def figure(self, title: str, name: str, trials: Trials) -> str:
        """The best answer, beside the convergence of the runs."""
        save_plot(
            self.out / f"{name}.png", trials.report, trials.result.best_position, trials.result
        )
        return f"## {title}\n\n![{title}]({name}.png)"


def pmu(bench: Bench) -> Iterator[str]:
    settings = bench.trials("pmu")

    def grid(trials: Trials) -> str:
        return Path(trials.options["case"]).name

    def overview(trials: Trials) -> list[Any]:
        zero = trials.options["zero_injection"]
        paper = PUBLISHED["pmu"].get(str(trials.problem.shape[0]), "--")[zero]
        figures = trials.figures("best", "mean", "worst", "bound")
        shares = trials.count("feasible_share"), trials.count("at_best_share")
        return [grid(trials), "yes" if zero else "no", trials.method, paper, *figures, *shares]

    header = ["grid", "zero injection", "method", "paper", "best", "mean", "worst", "lower bound"]
    yield table("Tables 11 to 13: PMUs", [*header, "feasible", "at best"], map(overview, settings))

    rows = []
    for name, network in {grid(trials): trials.problem.grid for trials in settings}.items():
        radial = np.bincount(network.edges.pairs.ravel()) == 1
        kinds = (network.names_of(np.flatnonzero(k)) for k in (network.zero_injection, radial))
        rows.append([name, len(network.lines), *map(listed, kinds)])
    yield table("Tables 2 to 4: the grids", ["grid", "branches", "zero injection", "radial"], rows)

    def placement(trials: Trials, run: int) -> list[Any]:
        buses = trials.problem.buses(trials.result.position[run])
        return [len(buses), listed(buses), "yes" if trials.result.feasible[run] else "no"]

    header = ["PMUs", "buses", "all observed"]
    for trials in settings:
        if not trials.options["zero_injection"]:
            title = (
                f"Tables 5 to 10: {grid(trials)}, {trials.method}, {trials.seconds:.2g} s a trial"
            )
            runs = range(len(trials.result.cost))
            yield table(title, ["trial", *header], ([r + 1, *placement(trials, r)] for r in runs))
    best = ([*overview(t)[:3], *placement(t, t.result.best_run)] for t in settings)
    yield table("Tables 11 and 12: placements", ["grid", "zero injection", "method", *header], best)


def uc(bench: Bench) -> Iterator[str]:
    settings, names = bench.trials("uc", "uc-inertia"), ("best", "worst", "mean", "deviation")
    rows = [["paper", *(amount(PUBLISHED["uc"][name]) for name in names), "-", "-", "-"]]
    for trials in settings:
        inertia = f", inertia {trials.options['inertia']}" if "inertia" in trials.options else ""
        shares = trials.count("feasible_share"), "-" if inertia else trials.count("at_best_share")
        rows.append([trials.method + inertia, *trials.figures(*names, "bound"), *shares])
    yield table("Table 4: cost in $", ["", *names, "lower bound", "feasible", "at best"], rows)
    for trials in (trials for trials in settings if "inertia" not in trials.options):
        position = trials.result.best_position
        lines = [trials.report.text(position), *trials.problem.check(position).broken]
        yield f"## Table 3: {trials.method}\n\n```\n" + "\n".join(lines) + "\n```"
        yield bench.figure(f"Figures 2 and 3: {trials.method}", f"uc-{trials.method}", trials)


def il(bench: Bench) -> Iterator[str]:
    settings = {t.options.get("constraints", "hybrid"): t for t in bench.trials("il", "il-hybrid")}

    def best(trials: Trials, runs: int | None = None) -> list[Any]:
        result = trials.result
        position = result.position[np.lexsort((result.cost[:runs], result.violation[:runs]))[0]]
        problem, check = trials.problem, trials.problem.check(position)
        payment, count = problem.payments(position).sum(), problem.interruptions(position).sum()
        return [amount(check.cost), amount(payment), count, len(check.broken)]

    def paper(name: str, figure: str) -> str:
        return amount(PUBLISHED["il"].get(name, {}).get(figure, np.nan))

    yield "The hourly requirement is a stand-in, so the paper's costs are for other data."
    header = ["cost", "payment", "interruptions", "violations"]
    rows = [[name, paper(name, "best"), *best(trials)] for name, trials in settings.items()]
    yield table("Table II: the best run", ["", "paper's cost", *header], rows)
    rows = []
    for name, trials in settings.items():
        mean, bound = trials.figures("mean", "bound")
        feasible = paper(name, "feasible"), trials.count("feasible_share")
        rows.append([name, paper(name, "mean"), mean, *feasible, f"{trials.seconds:.2g}", bound])
    columns = ["paper's mean", "mean", "paper's feasible of 100", "feasible", "s a run"]
    yield table("Table III: all runs", ["", *columns, "lower bound"], rows)
    rows = []
    for name in (name for name in ("static", "adaptive") if name in settings):
        costs = settings[name].result.cost[:5][settings[name].result.feasible[:5]]
        mean = amount(costs.mean() if len(costs) else np.nan)
        rows.append([name, len(costs), mean, *best(settings[name], 5)])
    yield table("Table IV: the first five runs", ["", "feasible", "mean", *header], rows)

    grid = {
        (t.options["v_max"], t.options["phi_over_v_max"]): t for t in bench.trials("il-sensitivity")
    }
    limits, ratios = (list(dict.fromkeys(axis)) for axis in zip(*grid, strict=True))
    cells = {k: f"{t.count('feasible_share')}; {t.figures('mean')[0]}" for k, t in grid.items()}
    yield table(
        "Section III-D: feasible runs, and their mean cost, with a static penalty",
        ["V_max", *(f"phi = {ratio} V_max" for ratio in ratios)],
        ([limit, *(cells[limit, ratio] for ratio in ratios)] for limit in limits),
    )
    for name, trials in settings.items():
        yield bench.figure(f"Figures 1 to 4: {name}", f"il-{name}", trials)


def distinct_splits(trials: Trials) -> list[Any]:
    """The best of the splits that the runs ended with."""
    result, splits = trials.result, dict[Any, Any]()
    for run in np.lexsort((result.tiebreak, result.cost, result.violation)):
        if result.feasible[run]:
            split = trials.problem.assess(result.position[run])
            splits.setdefault(frozenset(map(frozenset, split.islands)), split)
    return list(splits.values())[:TOP_SPLITS]


def island(bench: Bench) -> Iterator[str]:
    settings, overview, parts = bench.trials("island", "island-three", "island-118"), [], []
    for trials in settings:
        options, splits = trials.options, distinct_splits(trials)
        name = f"{options['case']}-{'isolate' if 'isolate' in options else options['islands']}"
        paper = PUBLISHED["island"][name]
        rows = [
            [
                amount(round(split.served_mw, 6)),
                amount(round(split.spread if split.region_load is None else split.region_load, 6)),
                "; ".join(f"{len(buses)} ({listed(buses)})" for buses in split.islands),
                listed(
                    f"{a:g}/{b:g}" for a, b in zip(split.generation_mw, split.load_mw, strict=True)
                ),
                listed(f"{a}-{b}" for a, b in split.opened),
                listed(split.shed),
            ]
            for split in splits
        ]
        result, top = trials.result, trials.result.best_run
        ranks = np.stack([result.cost, result.tiebreak], axis=1).round(3)
        equal = (result.feasible & (ranks == ranks[top]).all(axis=1)).mean()
        ours = rows[0][:2] if rows else ["-", "-"]
        shares = trials.count("feasible_share"), percent(equal)
        overview.append([name, trials.method, paper["served_mw"], paper["index"], *ours, *shares])
        header = ["served MW", "index", "islands", "generation/load MW", "opened", "shed"]
        parts.append(table(f"{paper['table']}: {name}, {trials.method}", header, rows))
        title = f"{paper['figure']}: {name}, {trials.method}"
        parts.append(bench.figure(title, f"island-{name}-{trials.method}", trials))
    header = ["case", "method", "paper's MW", "paper's index", "served MW", "index", "valid"]
    yield "The index breaks ties: Eq. (5), or Eq. (6) for an isolated region. Lower is better."
    yield table("The best splits", [*header, "runs as good as the method's best"], overview)
    yield from parts


PAPERS: dict[str, tuple[str, Callable[[Bench], Iterator[str]]]] = {
    "pmu": ("PMU placement (Babu and Bhattacharyya)", pmu),
    "uc": ("Unit commitment (Liu, Hou and Jiang)", uc),
    "il": ("Interruptible loads (Pedrasa, Spooner and MacGill)", il),
    "island": ("Defensive islanding (Liu et al.)", island),
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("papers", nargs="*", metavar="PAPER", help="by default all four")
    parser.add_argument("--out", type=Path, default=Path("build/papers"), metavar="DIR")
    parser.add_argument("--grid-runs", type=int, metavar="N", help="in each cell of V_max x phi")
    parser.add_argument("--nrpg246", type=Path, metavar="CASE", help="your copy of that grid")
    parser.add_argument("--quick", action="store_true", help="a few steps, to see that it works")
    options = parser.parse_args(arguments)
    if unknown := set(options.papers) - set(PAPERS):
        parser.error(f"{unknown.pop()!r} is not one of {', '.join(PAPERS)}")
    keep_compilations()
    try:
        for name in options.papers or PAPERS:
            title, parts = PAPERS[name]
            file = options.out / f"{name}.md"
            text = "\n\n".join([f"# {title}", *parts(Bench(options))]) + "\n"
            file.write_text(text, encoding="utf-8")
            print(f"wrote {file}")
    except (InputError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
    except KeyboardInterrupt:
        parser.exit(130, "interrupted; the same command goes on\n")


if __name__ == "__main__":
    main()

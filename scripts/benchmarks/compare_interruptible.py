"""The manual's figures for interruptible loads, as Markdown tables.

paper      Tables II and III of Pedrasa et al., on il19
highs      the command beside HiGHS at equal time
restarts   the hybrid swarm beside its own annealing from random starts
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxpso
from benchmarks import commands
from benchmarks.restarts import Restarts, best_feasible
from jaxpso.cases import load_interruptible
from jaxpso.problems.interruptible import InterruptibleLoads

Rows = Iterator[list[Any]]


def random_case(loads: int, hours: int, seed: int) -> InterruptibleLoads:
    """Loads in the range of the paper's Table I, under two peaks of 35 % of their capacity."""
    rng = np.random.default_rng([loads, hours, seed])
    capacity_kw = np.exp(rng.uniform(np.log(40), np.log(320), loads)).round()
    rate_per_kwh = rng.uniform(16, 26, loads).round(1)
    day = np.arange(hours) / hours
    shape = 0.15 + np.exp(-(((day - rng.uniform(0.25, 0.4)) / 0.2) ** 2))
    shape += rng.uniform(0.6, 1) * np.exp(-(((day - rng.uniform(0.65, 0.8)) / 0.15) ** 2))
    shape *= rng.uniform(0.92, 1.08, hours)
    return InterruptibleLoads(
        capacity_kw,
        max_off_h=rng.integers(3, 5, loads),
        min_on_h=rng.integers(1, 4, loads),
        rate_per_kwh=rate_per_kwh,
        required_kw=(0.35 * capacity_kw.sum() * shape / shape.max()).round(),
        name=f"{loads} x {hours}, seed {seed}",
    )


def chosen_cases(options: argparse.Namespace) -> Iterator[InterruptibleLoads]:
    for name in options.cases:
        if name == "il19":
            yield load_interruptible(name)
        else:
            loads, hours = map(int, name.split("x"))
            yield from (random_case(loads, hours, seed) for seed in options.seeds)


def write_case(problem: InterruptibleLoads, folder: Path) -> None:
    loads = "capacity_kw", "max_off_h", "min_on_h", "rate_per_kwh"
    for file, names in (("loads.csv", loads), ("hours.csv", ("required_kw",))):
        columns = np.column_stack([getattr(problem, name) for name in names])
        np.savetxt(folder / file, columns, "%.12g", ",", header=",".join(names), comments="")


def paper(options: argparse.Namespace) -> Rows:
    yield ["method", "feasible", "best", "its payment", "its interruptions", "mean", "seconds"]
    for method in ("static", "adaptive", "feasible", "repair"):
        found, seconds, _ = commands.answer(
            "il", "il19", "--method", "classic", "--constraints", method, "--runs", options.runs
        )
        best, figures = found["best"], found["statistics"]
        yield [
            method,
            figures["feasible"],
            *(best["cost"], best["payment"], sum(best["interruptions"])),
            *(figures.get("mean", np.nan), seconds),
        ]


def highs(options: argparse.Namespace) -> Rows:
    yield ["case", "jaxpso", "HiGHS", "HiGHS's bound", "jaxpso's gap, %", "HiGHS's gap, %"]
    for problem in chosen_cases(options):
        with tempfile.TemporaryDirectory() as folder:
            write_case(problem, Path(folder))
            best = commands.answer("il", folder, "--time-limit", options.seconds)[0]["best"]
        model = problem.relaxation(None)
        outcome = model.solve(options.seconds, plain=True)
        answers = best["schedule"], None if outcome.x is None else model.answer(outcome.x)
        checks = [None if x is None else problem.check(x) for x in answers]
        costs = [check.cost if check and check.feasible else np.nan for check in checks]
        gaps = [f"{100 * (1 - outcome.bound / cost):.2f}" for cost in costs]
        yield [problem.name, *costs, float(outcome.bound), *gaps]


def restarts(options: argparse.Namespace) -> Rows:
    yield ["case", "swarm", "restarts"]
    for problem in chosen_cases(options):
        jaxpso.solve(problem, 0, runs=1, iterations=0)  # compiles for both
        both = (problem, Restarts(problem))
        results = [jaxpso.solve(each, 0, time_limit=options.seconds) for each in both]
        yield [problem.name, *map(best_feasible, results)]


def main(arguments: list[str] | None = None) -> None:
    tables = {table.__name__: table for table in (paper, highs, restarts)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("table", choices=tables)
    parser.add_argument("--runs", type=int, default=100, help="of the paper's methods")
    parser.add_argument("--seconds", type=float, default=10.0, help="for each side")
    parser.add_argument("--cases", nargs="+", default=["19x16", "100x24"], help="or il19")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3, 4])
    options = parser.parse_args(arguments)
    for index, row in enumerate(tables[options.table](options)):
        cells = [f"{cell:,.1f}" if isinstance(cell, float) else str(cell) for cell in row]
        print(f"| {' | '.join(cells)} |", flush=True)
        if index == 0:
            print("|---" * len(row) + "|")


if __name__ == "__main__":
    main()

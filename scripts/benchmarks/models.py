"""Answer quality on MPS and LP files, beside CP-SAT and HiGHS.

Each solver has a new process, so jaxpso's time includes compiling. Reading the file is not timed.
"""

import argparse
import csv
import math
import multiprocessing
import time
from pathlib import Path
from typing import Any

import jaxpso
from benchmarks import header, peers, row
from jaxpso.cases import load_program
from jaxpso.problems.program import BinaryProgram

SOLVERS = ("jaxpso", "CP-SAT", "HiGHS")


def _solved(solver: str, program: BinaryProgram, seconds: float, seed: int) -> tuple[Any, float]:
    began = time.monotonic()
    if solver == "jaxpso":
        x = jaxpso.solve(program, seed, time_limit=seconds).best_position
    else:
        matrices = {name: getattr(program, name) for name in ("matrix", "lower", "upper")}
        matrices["cost"] = -program.cost if program.maximize else program.cost
        x = (peers.cp_sat if solver == "CP-SAT" else peers.specialist)(matrices, seconds, seed)
    return x, time.monotonic() - began


def _cell(solver: str, program: BinaryProgram, best: float, seconds: float, seed: int) -> str:
    if solver != "jaxpso" and program.quadratic.nnz:
        return "not linear"
    # A process of its own also keeps highspy from OR-Tools, which holds another build of HiGHS.
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        x, took = pool.apply(_solved, (solver, program, seconds, seed))
    if x is None or not program.check(x).feasible:
        return "none"
    value, early = program.objective(x), f" in {took:.1f} s" * (took < 0.9 * seconds)
    if math.isnan(best):
        return f"{value:,.10g}{early}"
    worse = best - value if program.maximize else value - best
    return f"{round(100 * worse / max(abs(best), 1), 2) + 0.0:g}{early}"


def compare(folder: Path, solvers: list[str], seconds: float, seeds: list[int], only: str) -> None:
    known = {}
    if (index := folder / "index.tsv").exists():
        lines = csv.DictReader(index.read_text().splitlines(), delimiter="\t")
        known = {line["file"]: float(line["best_known"]) for line in lines}
    header(f"{seconds:g} s", "rows x variables", *solvers)
    for file in sorted(folder.iterdir()):
        if {".mps", ".lp"} & {*file.suffixes} and any(
            word in file.name for word in only.split(",")
        ):
            program, best = load_program(file), known.get(file.name, math.nan)
            cells = (", ".join(_cell(s, program, best, seconds, n) for n in seeds) for s in solvers)
            row(file.name.split(".")[0], "{:,} x {:,}".format(*program.matrix.shape), *cells)
    print("\nPer cent worse than the best known, or else the objective. A time marks a proof.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="its index.tsv may give `file` and `best_known`")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--only", default="", help="files with one of these in their name: a,b")
    options = parser.parse_args()
    compare(options.folder, options.solvers, options.seconds, options.seeds, options.only)


if __name__ == "__main__":
    # The worker processes look `_solved` up by its module's name, which must not be "__main__".
    from benchmarks import models

    models.main()

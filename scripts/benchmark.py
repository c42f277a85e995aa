"""jaxpso beside its peers, in one run, as Markdown tables. Needs the `bench` extra.

It uses whatever device JAX picks, so it runs unchanged on a GPU; the NumPy peers stay on the CPU.
"""

import argparse
import contextlib
import importlib
import runpy
import sys
import tempfile

SECTIONS = {
    "headline": "IEEE 118 against pyswarms and batched NumPy, and all cores against one",
    "throughput": "runs per second at equal work, for each peer, run count and size",
    "general": "answer quality on generated binary problems, beside other solvers",
    "noise": "the true and the reported cost of answers to a noisy function",
    "spaces": "choices under a budget, beside plain bits and the (1+1) EA",
    "quality": "the four problems: gap against time",
    "transformed": "the same searches under jit, vmap and scan",
    "algorithm": "an algorithm of the user's own, beside their own jit(vmap(scan))",
    "devices": "each kind of search on the CPU and on every accelerator",
    "scaling": "time and peak memory as runs and size grow",
    "first_answer": "the wait for a new function, closure, program or count",
    "latency": "compile time of each built-in case, and the commands that must be quick",
}
# These are run one at a time, and take arguments of their own.
COMPARISONS = {
    "instances": ("general", "the section `general`, on a folder of public instances"),
    "models": ("models", "MPS and LP files beside CP-SAT and HiGHS"),
    "pmu": ("compare_pmu", "PMU placement beside HiGHS, grid by grid"),
    "commitment": ("compare_commitment", "unit commitment beside HiGHS"),
    "pglib": ("compare_pglib", "unit commitment with ramps beside HiGHS"),
    "interruptible": ("compare_interruptible", "interruptible loads beside HiGHS and the paper"),
    "islanding": ("compare_islanding", "islanding's cases and methods"),
    "costly": ("compare_costly", "minimize_numpy's methods at equal numbers of evaluations"),
    "pbo": ("black_box", "minimize_numpy beside the (1+1) EA on IOHprofiler's PBO functions"),
    "fronts": ("compare_fronts", "pareto beside NSGA-II, on a folder of knapsacks"),
    "selectors": ("compare_selectors", "feature selection beside scikit-learn and pyswarms"),
    "study": ("measure_study", "time and memory of a study of a million runs"),
    "readers": ("survey_cases", "reading every MATPOWER and PGLib grid"),
}


def main() -> None:
    if sys.argv[1:] and sys.argv[1] in COMPARISONS:
        name = sys.argv.pop(1)
        sys.argv[0] += f" {name}"  # for its usage line
        runpy.run_module(f"benchmarks.{COMPARISONS[name][0]}", run_name="__main__")
        return
    listing = [
        "sections:",
        *(f"  {name:15}{text}" for name, text in SECTIONS.items()),
        "comparisons, one at a time, as in `benchmark.py pmu --help`:",
        *(f"  {name:15}{text}" for name, (_, text) in COMPARISONS.items()),
    ]
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(listing),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", help="by default, all")
    parser.add_argument("--quick", action="store_true", help="small sizes, to try it out")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {min(unknown)!r}; choose from {', '.join(SECTIONS)}")

    import jax

    from jaxpso._engine.xla import devices

    device = jax.devices()[0].device_kind
    print(f"JAX {jax.__version__} on {device}, {devices.chosen().workers} workers")
    # pyswarms writes a log into the working folder.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in options.sections or SECTIONS:
            print(f"\n## {name}: {SECTIONS[name]}")
            importlib.import_module(f"benchmarks.{name}").run(options.quick)


if __name__ == "__main__":
    main()

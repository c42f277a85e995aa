"""What a user waits for besides the search."""

import tempfile

import jax

import jaxpso
from benchmarks import commands, header, row, timed
from jaxpso import cases

_LOADERS = {
    "pmu": cases.load_pmu,
    "uc": cases.load_commitment,
    "il": cases.load_interruptible,
    "island": cases.load_islanding,
}


def _compile_seconds(command: str, name: str) -> float:
    """A first call that only evaluates the start, less the same call again."""
    jax.clear_caches()
    problem = _LOADERS[command](name)  # type: ignore[operator]
    first, again = (timed(lambda: jaxpso.solve(problem, 0, runs=1, iterations=0))[0] for _ in "12")
    return first - again


def run(quick: bool) -> None:
    header("problem", "built-in cases", "compile, s: least", "most", "for")
    for command in _LOADERS:
        names = [case.name for case in cases.built_ins() if case.problems[0] == command]
        seconds = {name: _compile_seconds(command, name) for name in names[: 1 if quick else None]}
        slowest = max(seconds, key=seconds.__getitem__)
        row(
            command,
            len(seconds),
            f"{min(seconds.values()):.1f}",
            f"{seconds[slowest]:.1f}",
            slowest,
        )

    header("command", "first, s", "again, s")
    for line in ("--help", "cases", "pmu ieee118"):
        with tempfile.TemporaryDirectory() as cache:
            runs = [commands.python("-m", "jaxpso", *line.split(), cache=cache) for _ in "12"]
            row(f"`jaxpso {line}`", *(f"{run.seconds:.2f}" for run in runs))

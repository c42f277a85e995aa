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
_BARE = "import jax; jax.numpy.zeros(1)"
_COMMANDS = "--help", "cases", "pmu ieee118", "uc uc10", "il il19", "island ieee118-split"


def _least_seconds(repeats: int, *arguments: str, cache: str | None = None) -> float:
    return min(commands.python(*arguments, cache=cache).seconds for _ in range(repeats))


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

    repeats = 1 if quick else 3
    bare = _least_seconds(repeats, "-c", _BARE)
    header("command", "first, s", "again, s", "times JAX alone")
    row(f"`python -c '{_BARE}'`", "", f"{bare:.2f}", "1.00x")
    for line in _COMMANDS[: 3 if quick else None]:
        with tempfile.TemporaryDirectory() as cache:
            arguments = "-m", "jaxpso", *line.split()
            first, again = (_least_seconds(n, *arguments, cache=cache) for n in (1, repeats))
        row(f"`jaxpso {line}`", f"{first:.2f}", f"{again:.2f}", f"{again / bare:.2f}x")

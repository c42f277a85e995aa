"""Time and peak memory of `jaxpso run` on studies/million.toml, beside the bare engine. POSIX only.

Each figure is of a whole new process, with an empty compilation cache.
"""

import tempfile
from pathlib import Path

from benchmarks import commands

MILLION = Path(__file__).parents[1] / "studies" / "million.toml"
BARE = """
import jaxpso
jaxpso.solve(jaxpso.cases.load_pmu("ieee14"), 0, runs=1_000_000, method="classic", iterations=50)
"""


def measure(name: str, *arguments: str | Path) -> None:
    _, seconds, megabytes = commands.python(*arguments)
    print(f"| {name} | {seconds:.1f} | {megabytes:.0f} |", flush=True)


def main() -> None:
    print("| | seconds | peak MB |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        command = "-m", "jaxpso", "run", MILLION.absolute(), "--out", folder
        measure("study of 1,000,000 runs", *command)
    measure("`jaxpso.solve`, 1,000,000 runs", "-c", BARE)


if __name__ == "__main__":
    main()

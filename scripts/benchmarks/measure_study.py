"""Time and peak memory of `jaxpso run` on studies/million.toml, beside the bare engine. POSIX only.

Each figure is of a whole new process, with an empty compilation cache.
"""

import tempfile
from pathlib import Path

from benchmarks import commands

MILLION = Path(__file__).parents[1] / "studies" / "million.toml"
BARE = """
import time, jaxpso
problem, settings = jaxpso.cases.load_pmu("ieee14"), {"method": "classic", "iterations": 50}
jaxpso.solve(problem, 0, runs=64, **settings)
began = time.monotonic()
jaxpso.solve(problem, 0, runs=1_000_000, **settings)
print(f"{time.monotonic() - began:.1f}")
"""


def measure(name: str, *arguments: str | Path) -> str:
    """Print a process's row, and return its output."""
    output, seconds, megabytes = commands.python(*arguments)
    print(f"| {name} | {seconds:.1f} | {megabytes:.0f} |", flush=True)
    return output


def main() -> None:
    print("| | seconds | peak MB |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        tenth = Path(folder, "tenth.toml")
        tenth.write_text(MILLION.read_text().replace("1_000_000", "100_000"))
        for name, file in (("100,000", tenth), ("1,000,000", MILLION.absolute())):
            measure(
                f"study of {name} runs",
                "-m",
                "jaxpso",
                "run",
                file,
                "--out",
                Path(folder, file.stem),
            )
    searching = measure("`jaxpso.solve`, 1,000,000 runs", "-c", BARE)
    print(f"\n`solve` spent {searching.strip()} s of that searching, once compiled.")


if __name__ == "__main__":
    main()

"""Time and peak memory of `jaxpso run` on studies/million.toml, beside the bare engine. POSIX only.

Each figure is of a whole new process, with an empty compilation cache.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

MILLION = Path(__file__).parent / "studies" / "million.toml"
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
    with tempfile.TemporaryDirectory() as folder:
        began, environment = time.monotonic(), {**os.environ, "XDG_CACHE_HOME": folder}
        command = [sys.executable, *map(str, arguments)]
        with subprocess.Popen(
            command, cwd=folder, env=environment, stdout=subprocess.PIPE
        ) as child:
            output = child.stdout.read().decode() if child.stdout else ""
            _, status, usage = os.wait4(child.pid, 0)
        seconds = time.monotonic() - began
    if status:
        sys.exit(f"{name} failed")
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    print(f"| {name} | {seconds:.1f} | {megabytes:.0f} |", flush=True)
    return output


def main() -> None:
    print("| | seconds | peak MB |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        tenth = Path(folder, "tenth.toml")
        tenth.write_text(MILLION.read_text().replace("1_000_000", "100_000"))
        for name, file in (("100,000", tenth), ("1,000,000", MILLION.absolute())):
            measure(f"study of {name} runs", "-m", "jaxpso", "run", file, "--out", "results")
    searching = measure("`jaxpso.solve`, 1,000,000 runs", "-c", BARE)
    print(f"\n`solve` spent {searching.strip()} s of that searching, once compiled.")


if __name__ == "__main__":
    main()

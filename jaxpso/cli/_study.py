"""`jaxpso run`, which runs a study and prints its summary."""

import time
from pathlib import Path
from typing import Any

from jaxpso._storage import json_text
from jaxpso._text import counted, printable
from jaxpso.cli import _session
from jaxpso.cli._text import note, say, table
from jaxpso.study import Results
from jaxpso.study._definition import read_definition
from jaxpso.study._formatting import AS_READ, friedman_text, ranking_table, summary_table
from jaxpso.study._plan import prepare
from jaxpso.study._run import destination, execute

_INTERRUPTED = 130
_ROWS_SHOWN = 60
_GO_ON = "the same command goes on from there"


def _print(results: Results, runs: int, earlier: int, seconds: float) -> None:
    swept, rows = list(results.record["sweep"]), results.summary
    say(table(*summary_table(rows[:_ROWS_SHOWN], swept), left=range(len(swept))))
    if len(rows) > _ROWS_SHOWN:
        say(f"and {len(rows) - _ROWS_SHOWN:,} more settings (see summary.csv)")
    if (ranking := results.ranking) is not None:
        header, ranks = ranking_table(ranking)
        say(f"\n{table(header, ranks[:_ROWS_SHOWN], left=[0])}\n{friedman_text(ranking)}")
    if results.record["caveats"]:
        say(f"\n{AS_READ}")
        say("\n".join(f"caveat: {printable(text)}" for text in results.record["caveats"]))
    before = f" ({earlier:,} were saved before)" if earlier else ""
    say(f"\n{counted(runs - earlier, 'run')} in {seconds:.1f} s{before}")
    say(f"see {printable(results.folder / 'report.html')}, and runs.csv and summary.csv beside it")


def run_study(
    file: Path, out: Path | None, scheduler: str | None, workers: int | None, as_json: bool
) -> int:
    """Run the study. Return 0 if any run is feasible, 1 if none is, and 130 after Ctrl-C."""
    began = time.monotonic()
    _session.keep_compilations()
    study = prepare(read_definition(file))
    folder, runs = destination(study, out), sum(setting.runs for setting in study.settings)
    for text in study.record["notes"]:
        note(text)
    saved: list[int] = []

    with (
        _session.interruptible() as cancel,
        _session.progress_bar(lambda done: f"{done:,.0f} of {runs:,} runs") as bar,
        _session.silent_stdout(),
    ):

        def progress(done: int, total: int) -> None:
            saved[1:] = [done]
            if bar and done:
                bar(done / total, done)

        try:
            results = execute(study, folder, scheduler, workers, progress, cancel)
        except OSError:
            if saved:
                note(f"{saved[-1]:,} of {runs:,} runs are saved; {_GO_ON}")
            raise
    for text in results.record["notes"]:
        if text not in study.record["notes"]:
            note(text)
    if not results.complete:
        note(f"interrupted with {saved[-1]:,} of {runs:,} runs saved; {_GO_ON}")
        return _INTERRUPTED
    if as_json:
        tables: dict[str, Any] = {"summary": results.summary, "comparisons": results.comparisons}
        tables["ranking"] = results.ranking and results.ranking._asdict()
        say(json_text({**results.record, **tables, "folder": results.folder}))
    else:
        _print(results, runs, saved[0], time.monotonic() - began)
    return 0 if any(row["feasible_share"] for row in results.summary) else 1

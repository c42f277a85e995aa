"""`jaxpso run`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from jaxpso.cli._options import Explain


def run(
    study: Annotated[
        Path,
        Argument(
            metavar="STUDY.toml",
            help="problem, case, any option of that command, and [sweep] with lists to vary.",
        ),
    ],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="For runs.csv, summary.csv and report.html.")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Send the work to this Dask scheduler.")
    ] = None,
    workers: Annotated[
        int | None, Option(help="Local threads; by default one for each core or device.")
    ] = None,
    json: Annotated[bool, Option("--json", help="Print the summary as one JSON object.")] = False,
    explain: Explain = False,
) -> None:
    """Run a sweep over settings, methods and cases. If stopped, the same command goes on."""
    from jaxpso._account import keeping_account
    from jaxpso.cli import _explain
    from jaxpso.cli._study import run_study

    with keeping_account() as account:
        code = run_study(study, out, scheduler, workers, json)
    if explain:
        _explain.explain(account)
    raise typer.Exit(code)

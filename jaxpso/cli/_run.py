"""`jaxpso run`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option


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
) -> None:
    """Run a sweep over settings, methods and cases. If stopped, the same command goes on."""
    from jaxpso.cli._study import run_study

    raise typer.Exit(run_study(study, out, scheduler, workers, json))

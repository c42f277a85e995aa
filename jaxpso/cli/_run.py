"""The arguments of `jaxpso run`, which runs a study."""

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
            help="The study: a problem, a case, their options, and a [sweep] of lists to vary.",
        ),
    ],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Folder for the results and the report.")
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
    """Run a sweep over settings, methods and cases. Repeat the command to resume it."""
    from jaxpso._account import keeping_account
    from jaxpso.cli import _explain
    from jaxpso.cli._study import run_study

    with keeping_account() as account:
        code = run_study(study, out, scheduler, workers, json)
    if explain:
        _explain.explain(account)
    raise typer.Exit(code)

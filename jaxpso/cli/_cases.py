"""`jaxpso cases` and `jaxpso template`, which list the built-in cases and write one out."""

import json
import shlex
from pathlib import Path
from typing import Annotated

import typer

from jaxpso._account import keeping_account
from jaxpso._registry import PROBLEMS
from jaxpso._text import Caveat, printable
from jaxpso.cases import Reading, built_ins
from jaxpso.cli._options import Columns, Decimal, Encoding, Explain, Tables


def cases(
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, with credits.")] = False,
) -> None:
    """List the built-in cases."""
    if as_json:
        fields = ("name", "problems", "summary", "credit", "stand_in")
        listed = [{name: getattr(case, name) for name in fields} for case in built_ins()]
        for row in listed:
            row["notes"] = [row["stand_in"]] if row["stand_in"] else []
        typer.echo(json.dumps(listed))
        return
    typer.echo(f"{'case':15}{'for':13}contents")
    for case in built_ins():
        typer.echo(f"{case.name:15}{', '.join(case.problems):13}{case.summary}")
        if case.stand_in:
            typer.echo(f"{'':28}note: {case.stand_in}")
    typer.echo("\n`jaxpso template CASE DIR` writes one out to edit; --json gives their sources.")


def template(
    case: Annotated[str, typer.Argument(help="A built-in case, or a grid or PGLib-UC file.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write the tables.")],
    table: Tables = None,
    column: Columns = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    explain: Explain = False,
) -> None:
    """Write a case as CSV tables to edit."""
    from jaxpso.cases import write_template
    from jaxpso.cli import _explain

    reading = Reading.from_options(table, column, encoding, decimal)
    with keeping_account() as account:
        paths, notes = write_template(case, folder, reading)
    if explain:
        _explain.explain(account)
    for note in notes:
        typer.echo(f"{'caveat' if isinstance(note, Caveat) else 'note'}: {note}", err=True)
    for path in paths:
        typer.echo(f"wrote {printable(path)}")
    # Suggest a command. A user's file is for uc if it has units, and else for the first problem.
    known = (entry.problems for entry in built_ins() if entry.name == case.casefold())
    command, *_ = next(known, ("uc",) if paths[0].stem == "units" else PROBLEMS)
    typer.echo(f"Edit them, then run: jaxpso {command} {printable(shlex.quote(f'{folder}/'))}")

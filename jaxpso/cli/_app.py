"""The Typer application, with all its commands."""

from typing import Annotated

import typer

from jaxpso import __version__
from jaxpso._registry import PROBLEMS
from jaxpso.cli import _cases, _run
from jaxpso.cli._commands import checking_command, solving_command

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
check = typer.Typer(no_args_is_help=True, help="Score anyone's answer, and list what it breaks.")


def _version(asked: bool) -> None:
    if asked:
        typer.echo(f"jaxpso {__version__}")
        raise typer.Exit


@app.callback()
def _jaxpso(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Binary particle swarms for power systems, with checked answers. Try: jaxpso pmu ieee118"""


for name, entry in PROBLEMS.items():
    if command := entry.command:
        app.command(name, help=command.summary)(solving_command(entry, command))
        check.command(name, help=command.answer_help)(checking_command(entry, command))
app.add_typer(check, name="check")
app.command("run")(_run.run)
app.command("cases")(_cases.cases)
app.command("template")(_cases.template)

"""Build `jaxpso NAME` and `jaxpso check NAME` from a problem's options and the shared ones."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable
from typing import Annotated, Any, Literal

import typer

from jaxpso._registry import Command, Entry, Option
from jaxpso.cases import Reading
from jaxpso.cli._options import Files, Output, Search

Keyword = inspect.Parameter.KEYWORD_ONLY


def _argument(name: str, text: str) -> inspect.Parameter:
    annotation = Annotated[str, typer.Argument(metavar=name.upper(), help=text)]
    return inspect.Parameter(name, Keyword, annotation=annotation)


def _flag(option: Option) -> inspect.Parameter:
    """Make a flag of a loader's keyword, with its first type. A `list` makes it repeatable."""
    kind: Any = Literal[option.choices] if option.choices else option.types[0]
    text = option.help
    if list in option.types:
        kind, text = list[kind], f"{text} Repeatable."
    names = ["--" + option.name.replace("_", "-")] * option.is_switch  # avoids a --no-... twin
    annotation = Annotated[kind, typer.Option(*names, metavar=option.placeholder, help=text)]
    return inspect.Parameter(option.name, Keyword, annotation=annotation, default=option.default)


def _take(group: type, given: dict[str, Any]) -> Any:
    """Remove the options of one dataclass from `given`, and return an instance of it."""
    return group(**{field.name: given.pop(field.name) for field in dataclasses.fields(group)})


def _with_signature(
    run: Any, command: Command, own: Iterable[inspect.Parameter], *groups: type
) -> Callable[..., None]:
    """Give `run` the signature from which Typer builds the command's arguments and flags."""
    context = inspect.Parameter("context", Keyword, annotation=typer.Context)
    case = _argument("case", command.case_help)
    shared = (p for group in groups for p in inspect.signature(group).parameters.values())
    parameters = [context, case, *own, *(p.replace(kind=Keyword) for p in shared)]
    run.__signature__ = inspect.Signature(parameters)
    run.__annotations__ = {p.name: p.annotation for p in parameters}
    return run


def solving_command(entry: Entry, command: Command) -> Callable[..., None]:
    def run(context: typer.Context, case: str, **given: Any) -> None:
        from jaxpso.cli._solve import solve_case

        search, output = _take(Search, given), _take(Output, given)
        reading = Reading.from_options(**vars(_take(Files, given)))
        raise typer.Exit(solve_case(entry, case, reading, given, search, output, context.obj))

    own = (*entry.options.values(), *command.finishing)
    return _with_signature(run, command, map(_flag, own), Search, Output, Files)


def checking_command(entry: Entry, command: Command) -> Callable[..., None]:
    def run(context: typer.Context, case: str, answer: str, **given: Any) -> None:
        from jaxpso.cli._check import check_answer

        output = _take(Output, given)
        reading = Reading.from_options(**vars(_take(Files, given)))
        raise typer.Exit(check_answer(entry, case, answer, reading, given, output))

    answer = _argument("answer", "The answer to score, such as the output of --json.")
    own = (option for name, option in entry.options.items() if name not in command.solving_only)
    return _with_signature(run, command, [answer, *map(_flag, own)], Output, Files)

"""The options that all problems share, and how a problem's own are joined to them."""

import dataclasses
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer import Argument, Option

from jaxpso.cases import Reading

if TYPE_CHECKING:
    from jaxpso.cli._report import Report

Keyword = inspect.Parameter.KEYWORD_ONLY


@dataclasses.dataclass(frozen=True)
class Command:
    """One problem on the command line: `jaxpso NAME` and `jaxpso check NAME`.

    Attributes:
        load: `load(case, reading, *, own options)` reads the case and returns its `Report`. The
            keyword-only parameters, annotated for typer, become options of both commands.
        solving_only: those of them that `check` has no use for.
    """

    name: str
    summary: str
    answer_help: str
    load: Callable[..., "Report"]
    solving_only: tuple[str, ...] = ()


def _seconds(*names: str, text: str) -> Any:
    return Option(*names, metavar="SECONDS", help=text)


@dataclasses.dataclass(frozen=True)
class Search:
    method: Annotated[
        Literal["hybrid", "classic"],
        Option(help="hybrid goes for the best answer; classic is the paper's algorithm."),
    ] = "hybrid"
    runs: Annotated[int | None, Option(help="Independent runs.")] = None
    iterations: Annotated[int | None, Option(help="Moves in each run.")] = None
    particles: Annotated[int | None, Option(help="Particles in each swarm.")] = None
    seed: Annotated[int, Option(help="The same seed gives the same runs.")] = 0
    time_limit: Annotated[
        float | None,
        _seconds(text="Stop after this long, compilation included. Alone: search that long."),
    ] = None
    constraints: Annotated[
        Literal["rank", "static", "adaptive", "feasible", "repair"] | None,
        Option(help="How the classic swarm handles constraints; by default as in its paper."),
    ] = None
    inertia: Annotated[float | None, Option(help="Weight of the last velocity.")] = None
    cognitive: Annotated[float | None, Option(help="Pull to a particle's own best.")] = None
    social: Annotated[float | None, Option(help="Pull to the swarm's best.")] = None
    v_max: Annotated[float | None, Option(help="Velocity limit.")] = None


@dataclasses.dataclass(frozen=True)
class Output:
    certify: Annotated[
        bool, Option("--certify", help="Ask HiGHS for a lower bound: optimal, or a gap.")
    ] = False
    certify_limit: Annotated[float, _seconds(text="Time for --certify.")] = 30.0
    json: Annotated[bool, Option("--json", help="Print one JSON object instead of text.")] = False
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the answer (.png, .svg or .pdf).")
    ] = None
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Save result.json and the answer's CSV tables.")
    ] = None


@dataclasses.dataclass(frozen=True)
class _Files:
    table: Annotated[
        list[str] | None, Option(metavar="NAME=FILE", help="Take one table from its own file.")
    ] = None
    column: Annotated[
        list[str] | None, Option(metavar="OURS=THEIRS", help="Say which column is which.")
    ] = None
    encoding: Annotated[str | None, Option(help="Of text files, if they are not UTF-8.")] = None
    decimal: Annotated[str | None, Option(help="Decimal mark, if the numbers do not tell.")] = None


def _argument(name: str, text: str) -> inspect.Parameter:
    annotation = Annotated[str, Argument(metavar=name.upper(), help=text)]
    return inspect.Parameter(name, Keyword, annotation=annotation)


def _keywords(source: Callable[..., Any]) -> list[inspect.Parameter]:
    parameters = inspect.signature(source, eval_str=False).parameters.values()
    wanted = (p for p in parameters if isinstance(source, type) or p.kind is Keyword)
    return [parameter.replace(kind=Keyword) for parameter in wanted]


def _take(group: type, given: dict[str, Any]) -> Any:
    return group(**{field.name: given.pop(field.name) for field in dataclasses.fields(group)})


def _signed(function: Any, *parameters: inspect.Parameter) -> Callable[..., None]:
    context = inspect.Parameter("context", Keyword, annotation=typer.Context)
    case = _argument("case", "A built-in name (see `jaxpso cases`), a file or a folder of tables.")
    function.__signature__ = inspect.Signature([context, case, *parameters])
    function.__annotations__ = {p.name: p.annotation for p in (context, case, *parameters)}
    return function


def solving_command(command: Command) -> Callable[..., None]:
    def run(context: typer.Context, case: str, **given: Any) -> None:
        from jaxpso.cli._solve import solve_case

        search, output = _take(Search, given), _take(Output, given)
        reading = Reading.from_options(**vars(_take(_Files, given)))
        raise typer.Exit(solve_case(command, case, reading, given, search, output, context.obj))

    return _signed(run, *(p for g in (command.load, Search, Output, _Files) for p in _keywords(g)))


def checking_command(command: Command) -> Callable[..., None]:
    def run(context: typer.Context, case: str, answer: str, **given: Any) -> None:
        from jaxpso.cli._check import check_answer

        output = _take(Output, given)
        reading = Reading.from_options(**vars(_take(_Files, given)))
        raise typer.Exit(check_answer(command, case, answer, reading, given, output))

    answer = _argument("answer", "The answer to score; the output of --json will do.")
    own = (p for p in _keywords(command.load) if p.name not in command.solving_only)
    return _signed(run, answer, *own, *_keywords(Output), *_keywords(_Files))

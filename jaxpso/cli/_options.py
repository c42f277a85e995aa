"""The options that all problems share."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Option


def _seconds(*names: str, text: str) -> Any:
    return Option(*names, metavar="SECONDS", help=text)


@dataclasses.dataclass(frozen=True)
class Search:
    method: Annotated[
        str,
        Option(
            help="hybrid goes for the best answer; classic is the paper's algorithm. Or a baseline "
            "(sticky, time-varying, genetic, one-plus-one, pbil), or your own as module:name."
        ),
    ] = "hybrid"
    runs: Annotated[int | None, Option(help="Independent runs.")] = None
    iterations: Annotated[int | None, Option(help="Moves in each run.")] = None
    evaluations: Annotated[int | None, Option(help="The most evaluations in each run.")] = None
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
    device: Annotated[
        Literal["cpu", "gpu", "tpu"] | None,
        Option(help="Where to search. Default: an accelerator, if there is one and it pays."),
    ] = None


Tables = Annotated[
    list[str] | None, Option(metavar="NAME=FILE", help="Take one table from its own file.")
]
Columns = Annotated[
    list[str] | None, Option(metavar="OURS=THEIRS", help="Say which column is which.")
]
Encoding = Annotated[str | None, Option(help="Of text files, if they are not UTF-8.")]
Decimal = Annotated[str | None, Option(help="Decimal mark, if the numbers do not tell.")]
Explain = Annotated[bool, Option("--explain", help="Show which file and column gave each field.")]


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
        Path | None,
        Option(
            metavar="DIR|FILE.xlsx",
            help="Save the answer's tables: with result.json, or as a workbook.",
        ),
    ] = None
    explain: Explain = False


@dataclasses.dataclass(frozen=True)
class Files:
    table: Tables = None
    column: Columns = None
    encoding: Encoding = None
    decimal: Decimal = None

"""The command-line options that all problems share, with their help texts."""

import dataclasses
from pathlib import Path
from typing import Annotated, Literal

from typer import Option

_TIME_HELP = "Stop after this long, compilation included. With no other limit, use all of it."


@dataclasses.dataclass(frozen=True)
class Search:
    method: Annotated[
        str,
        Option(
            help="hybrid gives the best answers, and classic is the paper's algorithm. Also takes "
            "sticky, time-varying, genetic, one-plus-one, pbil, or your own class as module:name."
        ),
    ] = "hybrid"
    runs: Annotated[int | None, Option(help="The number of independent runs.")] = None
    iterations: Annotated[int | None, Option(help="Iterations in each run.")] = None
    evaluations: Annotated[int | None, Option(help="The most evaluations in each run.")] = None
    particles: Annotated[int | None, Option(help="Particles in each swarm.")] = None
    seed: Annotated[int, Option(help="The same seed gives the same runs.")] = 0
    time_limit: Annotated[float | None, Option(metavar="SECONDS", help=_TIME_HELP)] = None
    constraints: Annotated[
        Literal["rank", "static", "adaptive", "feasible", "repair"] | None,
        Option(help="How the classic swarm handles constraints; by default as in its paper."),
    ] = None
    inertia: Annotated[float | None, Option(help="Weight of the last velocity.")] = None
    cognitive: Annotated[float | None, Option(help="Pull to the personal best.")] = None
    social: Annotated[float | None, Option(help="Pull to the global best.")] = None
    v_max: Annotated[float | None, Option(help="Velocity limit.")] = None
    device: Annotated[
        Literal["cpu", "gpu", "tpu"] | None,
        Option(help="Where to search. By default, any accelerator that suits the method."),
    ] = None


Tables = Annotated[
    list[str] | None, Option(metavar="NAME=FILE", help="Take one table from its own file.")
]
Columns = Annotated[
    list[str] | None, Option(metavar="OURS=THEIRS", help="Read a field from a column of yours.")
]
Encoding = Annotated[str | None, Option(help="The encoding of text files, if not UTF-8.")]
Decimal = Annotated[str | None, Option(help="The decimal mark, if it is ambiguous.")]
Explain = Annotated[bool, Option("--explain", help="Show which file and column gave each field.")]


@dataclasses.dataclass(frozen=True)
class Output:
    certify: Annotated[
        bool, Option("--certify", help="Prove the answer optimal, or give its gap, with HiGHS.")
    ] = False
    certify_limit: Annotated[float, Option(metavar="SECONDS", help="Time for --certify.")] = 30.0
    json: Annotated[bool, Option("--json", help="Print one JSON object instead of text.")] = False
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the answer (.png, .svg or .pdf).")
    ] = None
    out: Annotated[
        Path | None,
        Option(
            metavar="DIR|FILE.xlsx",
            help="Save the answer as CSV and JSON in a folder, or as a workbook.",
        ),
    ] = None
    explain: Explain = False


@dataclasses.dataclass(frozen=True)
class Files:
    table: Tables = None
    column: Columns = None
    encoding: Encoding = None
    decimal: Decimal = None

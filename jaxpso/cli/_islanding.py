"""`jaxpso island` and `jaxpso check island`."""

from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

from jaxpso.cases import Reading
from jaxpso.cli._options import Command

if TYPE_CHECKING:
    from jaxpso.cli._report import Report


def load(
    case: str,
    reading: Reading,
    *,
    islands: Annotated[
        int | None,
        Option(metavar="K", help="How many. Default: one for each coherent group, or else 2."),
    ] = None,
    isolate: Annotated[
        str | None,
        Option(metavar="BUSES", help="Keep this region whole and cut it off: 1-14,117 or a file."),
    ] = None,
    objective: Annotated[
        Literal["load", "disruption"],
        Option(help="Shed the least load, or open the lines that carry the least power."),
    ] = "load",
    generation: Annotated[
        Literal["scheduled", "capacity"] | None,
        Option(help="The most a generator may give. Default: scheduled, if the case has it."),
    ] = None,
    loss_percent: Annotated[
        float, Option(metavar="PERCENT", help="Allow this much on top of each load for losses.")
    ] = 0.0,
    no_line_limits: Annotated[
        bool, Option("--no-line-limits", help="Skip the DC flow check against line ratings.")
    ] = False,
    no_groups: Annotated[
        bool, Option("--no-groups", help="Ignore the case's coherent generator groups.")
    ] = False,
    keep_closed: Annotated[
        str | None, Option(metavar="LINES", help="Lines not to open: 4-6,8-9 or a file.")
    ] = None,
    avoid: Annotated[
        list[str] | None,
        Option(metavar="SPLIT", help="Reject this split: its opened lines, or a file. Repeatable."),
    ] = None,
    candidates: Annotated[int, Option(metavar="N", help="List the best N distinct splits.")] = 20,
) -> "Report":
    from jaxpso.cases import load_islanding
    from jaxpso.cli._islanding_report import IslandingReport

    problem = load_islanding(
        case,
        reading,
        islands=islands,
        isolate=isolate,
        objective=objective,
        generation=generation,
        loss_percent=loss_percent,
        no_line_limits=no_line_limits,
        no_groups=no_groups,
        keep_closed=keep_closed,
        avoid=avoid,
        candidates=candidates,
    )
    return IslandingReport(problem, any_count=islands is None)


COMMAND = Command(
    "island",
    "Split a grid into islands that serve the most load, with the shedding and dispatch.",
    "Check a split. ANSWER is its opened lines (4-6,8-9), a bus,island table or --json output, "
    "whose shedding and dispatch are checked too.",
    load,
    solving_only=("candidates",),
)

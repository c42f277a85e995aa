"""`jaxpso il` and `jaxpso check il`."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from jaxpso.cases import Reading
from jaxpso.cli._options import Command

if TYPE_CHECKING:
    from jaxpso.cli._report import Report


def load(
    case: str,
    reading: Reading,
    *,
    interruption_penalty: Annotated[
        float,
        Option(
            metavar="COST",
            help="Charged for a load's second interruption; it doubles with each further one.",
        ),
    ] = 1000.0,
) -> "Report":
    from jaxpso.cases import load_interruptible
    from jaxpso.cli._interruptible_report import InterruptibleReport

    problem = load_interruptible(case, reading, interruption_penalty=interruption_penalty)
    return InterruptibleReport(problem)


COMMAND = Command(
    "il",
    "Schedule interruptible loads to meet each hour's required curtailment at the least cost.",
    "Check a curtailment schedule. ANSWER has a row of 0 and 1 for each load (1: curtailed).",
    load,
)

"""`jaxpso uc` and `jaxpso check uc`."""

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
    reserve_percent: Annotated[
        float | None,
        Option(metavar="PERCENT", help="Spinning reserve, of demand, in place of the case's."),
    ] = None,
) -> "Report":
    from jaxpso.cases import load_commitment
    from jaxpso.cli._commitment_report import CommitmentReport

    problem = load_commitment(case, reading, reserve_percent=reserve_percent)
    return CommitmentReport(problem, problem.notes)


COMMAND = Command(
    "uc",
    "Commit and dispatch thermal units to meet each hour's demand and reserve at the least cost.",
    "Check a unit schedule. ANSWER has a row of 0 and 1 for each unit (1: running).",
    load,
)

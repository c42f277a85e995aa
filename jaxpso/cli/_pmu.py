"""`jaxpso pmu` and `jaxpso check pmu`."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from jaxpso.cases import Reading
from jaxpso.cli._options import Command

if TYPE_CHECKING:
    from jaxpso.cli._report import Report


def _buses(text: str) -> Any:
    return Option(metavar="BUSES", help=text)


def load(
    case: str,
    reading: Reading,
    *,
    zero_injection: Annotated[
        bool,
        Option("--zero-injection", help="Use Kirchhoff's law at buses with no load or generator."),
    ] = False,
    zero_injection_buses: Annotated[
        str | None, _buses("Use it at these buses instead: a list such as 5,9,30-32, or a file.")
    ] = None,
    survive: Annotated[
        Literal["pmu-loss", "line-outage"] | None,
        Option(help="Stay observed without any one PMU, or any one line."),
    ] = None,
    costs: Annotated[
        str | None,
        Option(metavar="FILE", help="A table of bus,cost, or pairs such as 2=1.5,7=3. Default: 1."),
    ] = None,
    existing: Annotated[str | None, _buses("Buses that have a PMU; these cost nothing.")] = None,
    forbid: Annotated[str | None, _buses("Buses that may not get one.")] = None,
    exclude_radial: Annotated[
        bool, Option("--exclude-radial", help="No new PMU at a bus with one neighbour.")
    ] = False,
    exclude_zero_injection: Annotated[
        bool, Option("--exclude-zero-injection", help="No new PMU at a zero-injection bus.")
    ] = False,
    alternatives: Annotated[
        int, Option(metavar="N", min=0, max=1000, help="List up to N other placements as cheap.")
    ] = 5,
) -> "Report":
    from jaxpso.cases import load_pmu
    from jaxpso.cli._pmu_report import PmuReport

    problem = load_pmu(
        case,
        reading,
        zero_injection=zero_injection,
        zero_injection_buses=zero_injection_buses,
        survive=survive,
        costs=costs,
        existing=existing,
        forbid=forbid,
        exclude_radial=exclude_radial,
        exclude_zero_injection=exclude_zero_injection,
    )
    return PmuReport(problem, alternatives)


COMMAND = Command(
    "pmu",
    "Place the fewest or cheapest phasor measurement units that observe every bus.",
    "Check a PMU placement. ANSWER lists its buses: 2,6,7,9, or a file.",
    load,
    solving_only=("alternatives",),
)

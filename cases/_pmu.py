"""Load a PMU placement. Slow imports are deferred, since `--help` imports this file."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, Literal, Unpack

from jaxpso._errors import InputError, as_option
from jaxpso._text import About, concerning, quoted
from jaxpso.cases._reading import Reading, ReadingOptions, combine

if TYPE_CHECKING:
    from jaxpso.problems.pmu import PmuPlacement

Buses = Annotated[str | os.PathLike[str] | Iterable[int | str] | None, "BUSES"]
Costs = Annotated[str | os.PathLike[str] | Mapping[Any, float] | Iterable[float] | None, "FILE"]


def load_pmu(
    case: Any,
    reading: Reading | None = None,
    *,
    zero_injection: bool = False,
    zero_injection_buses: Buses = None,
    survive: Literal["pmu-loss", "line-outage"] | None = None,
    costs: Costs = None,
    existing: Buses = None,
    forbid: Buses = None,
    exclude_radial: bool = False,
    exclude_zero_injection: bool = False,
    budget: Annotated[float | None, "B"] = None,
    stages: Annotated[str | Iterable[float] | None, "A,B,C"] = None,
    channels: Annotated[int | None, "K"] = None,
    **options: Unpack[ReadingOptions],
) -> "PmuPlacement":
    """Read a grid as a placement problem.

    A list of buses is a sequence, text such as "2,6,10-14", or a file. From Python, `costs` may
    also be a mapping from buses to costs, or a sequence with a number for each bus.

    Args:
        case: anything that `read_grid` takes.
        reading: options for reading files; see `Reading`.
        zero_injection: Use Kirchhoff's law at buses with no load or generator.
        zero_injection_buses: Use Kirchhoff's law at these buses only: 5,9,30-32, or a file.
        survive: Keep every bus observed after the loss of any one PMU, or any one line.
        costs: The cost of a PMU by bus: a table bus,cost or pairs such as 2=1.5,7=3. Default: 1.
        existing: Buses that already have a PMU. These cost nothing.
        forbid: Buses that may not get a PMU.
        exclude_radial: Place no new PMU at a bus with one neighbour.
        exclude_zero_injection: Place no new PMU at a zero-injection bus.
        budget: Spend at most this much on new PMUs, and observe as many buses as possible.
        stages: Plan a roll-out in which no PMU moves, with a budget for each stage.
        channels: A PMU measures at most this many lines.
        **options: the fields of `Reading`, as keywords.

    Returns:
        The problem. Its `notes` say what was skipped or assumed.

    Examples:
        >>> problem = load_pmu("ieee14", zero_injection=True, existing="2", costs="9=2.5")
        >>> problem.check(problem.position([6, 9])).cost
        3.5
    """
    from jaxpso.cases._bus_lists import read_buses
    from jaxpso.cases._grids._read import read_grid
    from jaxpso.cases._pmu_costs import read_costs
    from jaxpso.problems.pmu import PmuPlacement

    reading = combine(reading, options)
    if costs is not None and "pmu_cost" in reading.columns:  # it applies to that table too
        shared = {"costs.pmu_cost": reading.columns["pmu_cost"]}
        reading = replace(reading, columns={**shared, **reading.columns})
    grid = read_grid(case, reading)
    notes = list(grid.notes)

    def named(given: Buses, option: str) -> list[Any]:
        if given is None:
            return []
        found = read_buses(given, grid, reading, what=as_option(option))
        notes.extend(found.notes)
        return grid.names_of(found.indices)

    passive: Any = zero_injection
    if zero_injection_buses is not None:
        passive = named(zero_injection_buses, "zero_injection_buses")
    elif passive is True and grid.zero_injection is not None and not grid.zero_injection.any():
        notes.append(f"{grid.name}: no bus has zero injection, so that option changes nothing")
    installed, barred = named(existing, "existing"), named(forbid, "forbid")
    prices = None if costs is None else read_costs(costs, grid, reading, notes)
    if isinstance(stages, str):
        try:
            stages = [float(budget) for budget in stages.split(",")]
        except ValueError:
            wanted = f"{as_option('stages')} takes a budget for each stage, such as 11,11,10"
            raise InputError(f"{wanted}, not {quoted(stages)}") from None
    matters: dict[About, bool] = {
        "pmus": True,
        "injections": zero_injection_buses is None and (zero_injection or exclude_zero_injection),
        "circuits": survive == "line-outage",
    }
    return PmuPlacement(
        replace(grid, notes=concerning(notes, *filter(matters.get, matters))),
        zero_injection=passive,
        survive=survive,
        costs=prices,
        existing=installed,
        forbidden=barred,
        exclude_radial=exclude_radial,
        exclude_zero_injection=exclude_zero_injection,
        budget=budget,
        stages=stages,
        channels=channels,
    )

"""Loading a PMU placement problem. `--help` reads the signature, so heavy imports are inside."""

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

    Buses are given as a sequence, as text such as "2,6,10-14" or as a file. Costs may also be a
    mapping by bus, or a number for each bus.

    Args:
        case: anything that `read_grid` takes.
        reading: what the files cannot say about themselves.
        zero_injection: Use Kirchhoff's law at buses with no load or generator.
        zero_injection_buses: Use it at these buses instead: a list such as 5,9,30-32, or a file.
        survive: Stay observed without any one PMU, or any one line.
        costs: A table of bus,cost, or pairs such as 2=1.5,7=3. Default: 1.
        existing: Buses that have a PMU; these cost nothing.
        forbid: Buses that may not get one.
        exclude_radial: No new PMU at a bus with one neighbour.
        exclude_zero_injection: No new PMU at a zero-injection bus.
        budget: Observe as many buses as new PMUs of this cost can.
        stages: Plan a roll-out in which no PMU moves, with a budget for each stage.
        channels: A PMU measures at most this many lines.
        **options: fields of `Reading`.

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

"""Load an islanding case. Slow imports are deferred, since `--help` imports this file."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, Literal, Unpack

from jaxpso._errors import InputError, as_option
from jaxpso._text import concerning
from jaxpso.cases._reading import Reading, ReadingOptions, combine

if TYPE_CHECKING:
    from jaxpso.problems.islanding import Islanding

File = str | os.PathLike[str]


def load_islanding(
    case: Any,
    reading: Reading | None = None,
    *,
    islands: Annotated[int | None, "K"] = None,
    isolate: Annotated[File | Iterable[int | str] | None, "BUSES"] = None,
    objective: Literal["load", "disruption"] = "load",
    generation: Literal["scheduled", "capacity"] | None = None,
    loss_percent: Annotated[float, "PERCENT"] = 0.0,
    no_line_limits: bool = False,
    no_groups: bool = False,
    keep_closed: Annotated[File | Iterable[Any] | None, "LINES"] = None,
    avoid: Annotated[File | list[File] | Iterable[Any] | None, "SPLIT"] = None,
    candidates: Annotated[int, "N"] = 20,
    min_island_percent: Annotated[float, "P"] = 0.0,
    ac: bool = False,
    tiebreak: Literal["spread", "disruption"] = "spread",
    min_difference: Annotated[int | None, "LINES"] = None,
    **options: Unpack[ReadingOptions],
) -> "Islanding":
    """Read a grid as an islanding problem.

    Buses and lines may also be sequences. `avoid` is one split or a list of them, each in any form
    that `read_split` takes.

    Args:
        case: anything that `read_grid` takes.
        reading: options for reading files; see `Reading`.
        islands: The number of islands. Default: one for each coherent group, or else 2.
        isolate: Keep this region in one piece, and cut it off: 1-14,117 or a file.
        objective: Shed the least load, or open the lines that carry the least power.
        generation: What limits a generator's output. Default: scheduled, if the case has it.
        loss_percent: Allow this much on top of each load for losses.
        no_line_limits: Skip the DC flow check against line ratings.
        no_groups: Ignore the case's coherent generator groups.
        keep_closed: Lines that may not be opened: 4-6,8-9 or a file.
        avoid: Reject this split: its opened lines, or a file.
        candidates: List the best N distinct splits.
        min_island_percent: Give each island at least this share of the buses.
        ac: Require an AC operating point within all limits for each island.
        tiebreak: Among splits that shed equally, prefer even islands or the least power cut.
        min_difference: Listed splits differ in at least this many lines. The default depends on
            the grid's size.
        **options: the fields of `Reading`, as keywords.

    Returns:
        The problem. Its `notes` say what was skipped or assumed.

    Examples:
        >>> problem = load_islanding("ieee118-split", islands=2, isolate="1-14")
        >>> problem.assess(problem.opening([(8, 30), (12, 16), (13, 15), (14, 15)])).served_mw
        3632.0
    """
    from jaxpso.cases._bus_lists import read_buses
    from jaxpso.cases._grids._read import read_grid
    from jaxpso.cases._splits import read_split
    from jaxpso.problems.islanding import Islanding

    reading = combine(reading, options)
    grid = read_grid(case, reading)
    notes = list(grid.notes)

    def opened(given: Any, option: str) -> list[Any]:
        try:
            split = read_split(given, grid, reading)
        except InputError as error:
            cause = str(error).removeprefix("the answer: ")
            raise InputError(f"{as_option(option)}: {cause}") from None
        notes.extend(split.notes)
        return [grid.names_of(ends) for ends in grid.lines[split.opened]]

    region: list[Any] = []
    if isolate is not None:
        found = read_buses(isolate, grid, reading, what=as_option("isolate"))
        if not len(found.indices):
            raise InputError(f"{as_option('isolate')} names no bus")
        region = grid.names_of(found.indices)
        notes.extend(found.notes)
    kept = [] if keep_closed is None else opened(keep_closed, "keep_closed")
    splits = [avoid] if isinstance(avoid, str | os.PathLike | Mapping) else avoid
    rejected = [opened(split, "avoid") for split in (() if splits is None else splits)]
    problem = Islanding(
        replace(grid, notes=concerning(notes, "injections", "powers")),
        islands,
        isolate=region,
        objective=objective,
        generation=generation,
        loss_percent=loss_percent,
        line_limits=not no_line_limits,
        groups=not no_groups,
        keep_closed=kept,
        candidates=candidates,
        min_island_percent=min_island_percent,
        ac=ac,
        tiebreak=tiebreak,
        min_difference=min_difference,
    )
    return problem.avoiding(map(problem.opening, rejected))

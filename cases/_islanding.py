"""An islanding problem from a grid and the options of `jaxpso island`."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal, Unpack

import numpy as np

from jaxpso._errors import InputError
from jaxpso.cases._answers import read_buses, read_split
from jaxpso.cases._grids._read import read_grid
from jaxpso.cases._reading import Reading, ReadingOptions, combine
from jaxpso.problems.grid import Grid
from jaxpso.problems.islanding import Islanding

File = str | os.PathLike[str]


def closed_lines(grid: Grid, opened: np.ndarray) -> np.ndarray:
    """The position in which these circuits are open."""
    return (np.bincount(grid.edges.of_line, opened) == 0).astype(np.int8)


def load_islanding(
    case: Any,
    reading: Reading | None = None,
    *,
    islands: int | None = None,
    isolate: File | Iterable[int | str] | None = None,
    objective: Literal["load", "disruption"] = "load",
    generation: Literal["scheduled", "capacity"] | None = None,
    loss_percent: float = 0.0,
    no_line_limits: bool = False,
    no_groups: bool = False,
    keep_closed: File | Iterable[Any] | None = None,
    avoid: File | Iterable[Any] | None = None,
    candidates: int = 20,
    **options: Unpack[ReadingOptions],
) -> Islanding:
    """Read any case that `read_grid` does as an islanding problem; see `Islanding`.

    `isolate` is a sequence of buses, text such as "1-14,117" or a file, and `keep_closed` the same
    of lines ("4-6,8-9"). `avoid` lists splits to reject, each in any form that `read_split` takes.
    `problem.grid.notes` and `problem.notes` say what was skipped or assumed.

    >>> problem = load_islanding("ieee118-split", islands=2, isolate="1-14")
    >>> problem.assess(problem.opening([(8, 30), (12, 16), (13, 15), (14, 15)])).served_mw
    3632.0
    """
    reading = combine(reading, options)
    grid = read_grid(case, reading)
    notes = list(grid.notes)

    def opened(given: Any, option: str) -> np.ndarray:
        try:
            split = read_split(given, grid, reading)
        except InputError as error:
            raise InputError(f"{option}: {str(error).removeprefix('the answer: ')}") from None
        notes.extend(split.notes)
        return split.opened

    region: list[Any] = []
    if isolate is not None:
        found = read_buses(isolate, grid, reading, what="--isolate")
        if not len(found.indices):
            raise InputError("--isolate names no bus")
        region = grid.names_of(found.indices)
        notes.extend(found.notes)
    kept = [] if keep_closed is None else grid.lines[opened(keep_closed, "--keep-closed")]
    splits = [avoid] if isinstance(avoid, str | os.PathLike | Mapping) else avoid
    rejected = [opened(split, "--avoid") for split in (() if splits is None else splits)]
    problem = Islanding(
        replace(grid, notes=tuple(notes)),
        islands,
        isolate=region,
        objective=objective,
        generation=generation,
        loss_percent=loss_percent,
        line_limits=not no_line_limits,
        groups=not no_groups,
        keep_closed=[(grid.buses[a], grid.buses[b]) for a, b in kept],
        candidates=candidates,
    )
    return problem.avoiding(closed_lines(grid, circuits) for circuits in rejected)

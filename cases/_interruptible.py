"""An interruptible-load problem from a case's tables and the options of `jaxpso il`."""

from __future__ import annotations

from typing import Any, Unpack

from jaxpso.cases._load_tables import read_load_tables
from jaxpso.cases._reading import Reading, ReadingOptions
from jaxpso.problems import RowError
from jaxpso.problems.interruptible import InterruptibleLoads


def load_interruptible(
    case: Any,
    reading: Reading | None = None,
    *,
    interruption_penalty: float = 1000.0,
    **options: Unpack[ReadingOptions],
) -> InterruptibleLoads:
    """Read a built-in name, a folder, a workbook, or {"loads": ..., "hours": ...}.

    `interruption_penalty` is charged for a load's second interruption, and doubles with each
    further one. What the reader assumed is in the problem's `notes`.

    >>> load_interruptible("il19").shape
    (19, 16)
    """
    name, loads, hours, notes = read_load_tables(case, reading, **options)
    try:
        return InterruptibleLoads(
            loads["capacity_kw"],
            loads["max_off_h"],
            loads["min_on_h"],
            loads["rate_per_kwh"],
            hours["required_kw"],
            interruption_penalty=interruption_penalty,
            loads=list(loads["load"]),
            hours=list(hours["hour"]),
            name=name,
            notes=notes,
        )
    except RowError as error:
        (hours if error.kind == "hour" else loads).refuse(error.index, str(error))

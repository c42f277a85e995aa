"""Loading a unit commitment case."""

from __future__ import annotations

from typing import Any, Unpack

from jaxpso._engine import validate
from jaxpso._errors import InputError
from jaxpso.cases._reading import Reading, ReadingOptions
from jaxpso.cases._unit_tables import read_unit_tables
from jaxpso.problems import RowError
from jaxpso.problems.commitment import UnitCommitment


def load_commitment(
    case: Any,
    reading: Reading | None = None,
    *,
    reserve_percent: float | None = None,
    **options: Unpack[ReadingOptions],
) -> UnitCommitment:
    """Load a built-in name, a folder, a workbook, a file, or {"units": ..., "hours": ...}.

    Args:
        reserve_percent: a spinning reserve as a percentage of demand, in place of the case's.

    >>> load_commitment("kazarlis20").shape
    (20, 24)
    """
    tables = read_unit_tables(case, reading, **options)
    units, hours = dict(tables.units.columns), dict(tables.hours.columns)
    notes = tables.notes
    if reserve_percent is not None:
        validate.number("the reserve percentage", reserve_percent, 0)
        hours["reserve_mw"] = hours["demand_mw"] * reserve_percent / 100
        notes = tuple(note for note in notes if "no reserve is given" not in note)
    columns: dict[str, Any] = {"units": units.pop("unit"), "hours": hours.pop("hour")}
    columns.update(units, **hours)
    try:
        return UnitCommitment(**columns, name=tables.name, notes=notes)
    except RowError as refusal:
        table = tables.units if refusal.kind == "unit" else tables.hours
        raise InputError(f"{table.where(refusal.index)}: {refusal}") from None

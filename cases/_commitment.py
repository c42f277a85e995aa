"""Load a commitment case. Slow imports are deferred, since `--help` imports this file."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, Unpack

from jaxpso._errors import InputError, as_option
from jaxpso._text import Caveat, concerning
from jaxpso.cases._reading import Reading, ReadingOptions, combine

if TYPE_CHECKING:
    from jaxpso.cases._unit_tables import UnitTables
    from jaxpso.problems.commitment import UnitCommitment
    from jaxpso.problems.grid import Grid

# The grid reader's notes on data that a commitment takes from its own case instead.
_IRRELEVANT = re.compile(r"snapshots$|the slack at bus|storage units?, at bus|'storage_units")


def load_commitment(
    case: Any,
    reading: Reading | None = None,
    *,
    reserve_percent: Annotated[float | None, "PERCENT"] = None,
    grid: Annotated[str | os.PathLike[str] | Any | None, "GRID"] = None,
    period_minutes: Annotated[float | None, "MINUTES"] = None,
    **options: Unpack[ReadingOptions],
) -> "UnitCommitment":
    """Read tables of units and hours, a PyPSA export or a PGLib-UC file as a commitment problem.

    Args:
        case: a built-in name, a folder, a workbook, a file, {"units": ..., "hours": ...}, or a
            PGLib-UC case as `json.load` gives it.
        reading: options for reading files; see `Reading`.
        reserve_percent: Spinning reserve as a percentage of demand. It replaces the case's own.
        grid: Keep DC flows within the line ratings of this grid, which may be in any grid
            format. Each unit, renewable and store then needs a bus.
        period_minutes: The length of each period, if no column of times gives it.
        **options: the fields of `Reading`, as keywords.

    Returns:
        The problem. Its `notes` say what was skipped or assumed.

    Examples:
        >>> load_commitment("kazarlis20").shape
        (20, 24)
    """
    from jaxpso.cases._unit_sites import site_arguments
    from jaxpso.cases._unit_tables import read_unit_tables
    from jaxpso.extend import validate
    from jaxpso.problems import RowError
    from jaxpso.problems.commitment import UnitCommitment

    if reserve_percent is not None:
        validate.number("the reserve percentage", reserve_percent, 0)
    if period_minutes is not None:
        validate.number(as_option("period_minutes"), period_minutes, 1 / 60)
    period_h = period_minutes and period_minutes / 60
    for_grid = reading = combine(reading, options)
    if grid is not None:
        reading, for_grid = _split_options(reading)
    tables = read_unit_tables(case, reading, reserve_percent, period_h)
    units, hours = dict(tables.units.columns), dict(tables.hours.columns)
    columns: dict[str, Any] = {"units": units.pop("unit"), "hours": hours.pop("hour")}
    columns |= units | hours | {"period_h": float(hours.get("period_h", [1])[0])}
    arguments = site_arguments(tables.sites)
    lines, notes = _grid_for(tables, case, grid, for_grid)
    arguments = arguments | {"grid": lines} if lines else {"storage": arguments.get("storage")}
    try:
        return UnitCommitment(**columns | arguments, name=tables.name, notes=notes)
    except RowError as refusal:
        table = {"unit": tables.units, "hour": tables.hours}.get(refusal.kind)
        where = (table or tables.sites["storage"]).where(refusal.index)
        raise InputError(f"{where}: {refusal}") from None


def _split_options(reading: Reading) -> tuple[Reading, Reading]:
    """Split the user's tables and columns into the case's and the grid's."""
    from jaxpso.cases._grids._schemas import BUSES, LINES

    own = {column.name for column in (*LINES.columns, *BUSES.columns)} | {"lines", "buses"}
    own -= {"bus", "in_service", "min_mw"}  # units have these too

    def part(given: Mapping[str, Any], of_grid: bool) -> dict[str, Any]:
        return {k: v for k, v in given.items() if (k.split(".")[0] in own) == of_grid}

    for_case, for_grid = (
        replace(reading, tables=part(reading.tables, side), columns=part(reading.columns, side))
        for side in (False, True)
    )
    return for_case, for_grid


def _grid_for(
    tables: "UnitTables", case: Any, grid: Any, reading: Reading
) -> tuple["Grid | None", tuple[str, ...]]:
    """Return the given grid, or else the case's own grid or None, with all the notes."""
    notes = tables.notes
    if grid is None and not tables.has_lines:
        several = len(set(tables.units.get("bus", ()))) > 1
        if several and not any("as one bus" in note for note in notes):
            unused = f"{tables.units.headers.get('bus', 'bus')} is not used without"
            notes += (f"{tables.name}: {unused} {as_option('grid')}, so all buses are one",)
        return None, notes
    # These are imported only now, because they load SciPy and every grid reader.
    from jaxpso.cases._grids._read import read_grid
    from jaxpso.problems.grid._shifts import phase_shifts

    found = read_grid(case, reading, tables={}) if grid is None else read_grid(grid, reading)
    own = [note for note in found.notes if not _IRRELEVANT.search(note)]
    if phase_shifts(found) is not None:
        own = [note for note in own if not re.search("phase shifters?$", note)]
    notes = tuple(dict.fromkeys((*notes, *concerning(own, "injections", "powers", "circuits"))))
    if grid is None and found.reactance_pu is None:
        return None, (*notes, Caveat(f"{found.name}: read as one bus, for lack of reactances"))
    if found.rating_mw is None:
        notes += (Caveat(f"{found.name}: no line has a rating, so no flow is limited"),)
    _check_placed(tables, found)
    return found, notes


def _check_placed(tables: "UnitTables", found: "Grid") -> None:
    """Refuse renewable power or demand that has no place on the grid."""
    powers = [tables.hours.get(f"renewable_{end}_mw") for end in ("min", "max")]
    if "renewables" not in tables.sites and any(mw is not None and mw.any() for mw in powers):
        raise InputError(
            f"{tables.name}: on a grid, renewable power needs a bus. Give each of a PGLib file's "
            "renewable_generators one, or add renewables.csv with bus, hour and renewable_max_mw"
        )
    for kind in tables.sites.keys() - {"storage"}:
        for row, bus in enumerate(tables.sites[kind]["bus"]):
            if bus not in found:
                cause = f"bus {bus!r} is not in {found.name}"
                tables.sites[kind].refuse(row, cause if bus != "" else "it needs a bus on a grid")

"""Loading a unit commitment case. `--help` reads the signature, so heavy imports are inside."""

from typing import TYPE_CHECKING, Annotated, Any, Unpack

from jaxpso._errors import InputError
from jaxpso.cases._reading import Reading, ReadingOptions

if TYPE_CHECKING:
    from jaxpso.problems.commitment import UnitCommitment


def load_commitment(
    case: Any,
    reading: Reading | None = None,
    *,
    reserve_percent: Annotated[float | None, "PERCENT"] = None,
    **options: Unpack[ReadingOptions],
) -> "UnitCommitment":
    """Read tables of units and hours, a PyPSA export or a PGLib-UC file as a commitment problem.

    Args:
        case: a built-in name, a folder, a workbook, a file, {"units": ..., "hours": ...}, or a
            PGLib-UC case as `json.load` gives it.
        reading: what the files cannot say about themselves.
        reserve_percent: Spinning reserve, of demand, in place of the case's.
        **options: fields of `Reading`.

    Returns:
        The problem. Its `notes` say what was skipped or assumed.

    Examples:
        >>> load_commitment("kazarlis20").shape
        (20, 24)
    """
    from jaxpso.cases._unit_tables import read_unit_tables
    from jaxpso.extend import validate
    from jaxpso.problems import RowError
    from jaxpso.problems.commitment import UnitCommitment

    if reserve_percent is not None:
        validate.number("the reserve percentage", reserve_percent, 0)
    tables = read_unit_tables(case, reading, reserve_percent, **options)
    units, hours = dict(tables.units.columns), dict(tables.hours.columns)
    columns: dict[str, Any] = {"units": units.pop("unit"), "hours": hours.pop("hour")}
    columns.update(units, **hours)
    try:
        return UnitCommitment(**columns, name=tables.name, notes=tables.notes)
    except RowError as refusal:
        table = tables.units if refusal.kind == "unit" else tables.hours
        raise InputError(f"{table.where(refusal.index)}: {refusal}") from None

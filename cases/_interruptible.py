"""Load interruptible loads. Slow imports are deferred, since `--help` imports this file."""

from typing import TYPE_CHECKING, Annotated, Any, Unpack

from jaxpso.cases._reading import Reading, ReadingOptions

if TYPE_CHECKING:
    from jaxpso.problems.interruptible import InterruptibleLoads


def load_interruptible(
    case: Any,
    reading: Reading | None = None,
    *,
    interruption_penalty: Annotated[float | None, "COST"] = None,
    **options: Unpack[ReadingOptions],
) -> "InterruptibleLoads":
    """Read tables of loads and hours as a curtailment problem.

    Args:
        case: a built-in name, a folder, a workbook, or {"loads": ..., "hours": ...}.
        reading: options for reading files; see `Reading`.
        interruption_penalty: Charged for a load's second interruption; it doubles with each
            further one. Default: the paper's 1000.
        **options: the fields of `Reading`, as keywords.

    Returns:
        The problem. Its `notes` say what was skipped or assumed.

    Examples:
        >>> load_interruptible("il19").shape
        (19, 16)
    """
    from jaxpso.cases._load_tables import read_load_tables
    from jaxpso.problems import RowError
    from jaxpso.problems.interruptible import InterruptibleLoads

    name, loads, hours, notes = read_load_tables(case, reading, **options)
    if interruption_penalty is None and isinstance(case, str) and case == name == "il19":
        interruption_penalty = 1000.0  # it belongs to the paper's own case, so it needs no note
    columns: dict[str, Any] = {**loads.columns, **hours.columns}
    columns |= {"loads": list(columns.pop("load")), "hours": list(columns.pop("hour"))}
    try:
        return InterruptibleLoads(
            **columns, interruption_penalty=interruption_penalty, name=name, notes=notes
        )
    except RowError as error:
        (hours if error.kind == "hour" else loads).refuse(error.index, str(error))

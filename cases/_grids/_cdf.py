"""Read a grid in the IEEE Common Data Format."""

import re

from jaxpso._errors import InputError
from jaxpso.cases._grids._equipment import Equipment
from jaxpso.cases._grids._powerio import located, parse

_TITLE = " 01/01/00 JAXPSO               100.0 2000 S CASE"
_FREE = 9999.0, -9999.0


def looks_like_cdf(text: str) -> bool:
    return bool(re.search(r"(?im)^\s*BUS DATA FOLLOWS", text[:20_000]))


def from_cdf(text: str, source: str) -> Equipment:
    lines = text.expandtabs().split("\n")
    buses, branches = (_section(lines, name, source) for name in ("BUS", "BRANCH"))
    # What precedes the buses varies and says nothing we need; empty lines keep the row numbers.
    kept = [""] * (branches[-1] + 1)
    for rows in (buses, branches):
        for row in rows:
            kept[row] = lines[row]
        kept[rows[0]], kept[rows[-1]] = lines[rows[0]].strip().upper(), "-999"
    kept = [_TITLE, *kept[1 if buses[0] else 0 :], "END OF DATA", ""]
    found, findings = parse("\n".join(kept), "ieee-cdf", source)
    for code, message in findings:
        if code.endswith("SOURCE_MALFORMED") and "item" not in message.casefold():
            raise InputError(source + located(message))
    found.has_capacity = False
    found.generators = [  # the format writes no reactive limits as two zeros
        unit if any(unit.row[3:5]) else unit._replace(row=(*unit.row[:3], *_FREE, *unit.row[5:]))
        for unit in found.generators
    ]
    return found


def _section(lines: list[str], name: str, source: str) -> range:
    """Return the rows from a section's heading to its -999."""
    rows = (i for i, line in enumerate(lines) if line.lstrip().upper().startswith(f"{name} DATA"))
    if (start := next(rows, None)) is None:
        raise InputError(f"{source}: there is no {name} DATA FOLLOWS; is the file cut short?")
    for row in range(start + 1, len(lines)):
        if lines[row].lstrip().startswith("-9"):
            return range(start, row + 1)
    raise InputError(
        f"{source}, row {start + 1}: these data never end in -999; is the file cut short?"
    )

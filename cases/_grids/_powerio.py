"""The only caller of powerio, the library that parses MATPOWER, PSS/E and IEEE CDF text."""

import io
import re
from collections.abc import Sequence
from typing import Any

from jaxpso._errors import InputError
from jaxpso._text import printable
from jaxpso.cases._grids._equipment import Branch, Equipment, Load, from_rows, star_of


def parse(
    text: str, format: str, source: str, winding_states: Sequence[Sequence[bool]] = ()
) -> tuple[Equipment, list[tuple[str, str]]]:
    """Return the equipment in `text`, and powerio's warnings as (code, message) pairs.

    `winding_states` says which windings of each three-winding transformer are in service:
    powerio keeps one status for all three.
    """
    import powerio

    data = text.encode("ascii", errors="replace")  # one byte a character keeps fixed columns
    try:
        module = powerio.parse(io.BytesIO(data), format=format)
        network = module.value
    except ValueError as error:
        raise InputError(source + located(str(error))) from None
    rows = network.to_ppc()
    found = from_rows(source, *(rows[name].tolist() for name in ("bus", "gen", "branch")))
    found.base_mva = rows["baseMVA"]
    found.loads = [Load(x["bus"], x["p"], x["q"], x["in_service"]) for x in network.loads]
    found.shunts = [Load(x["bus"], x["g"], 0, x["in_service"]) for x in network.shunts if x["g"]]
    for record, states in zip(network.transformers_3w, winding_states, strict=True):
        r, x = (star_of(*(z[part] for z in record["z"])) for part in "rx")
        windings = list(map(_winding, record["windings"], r, x, states))
        found.add_three_winding(windings)
    found.note_phase_shifts()
    return found, [(finding.code, finding.message) for finding in module.diagnostics]


def located(message: str) -> str:
    """Reword one of powerio's messages to follow a file's name."""
    message = printable(re.sub(r"^[A-Z_.]+: (.*? error: )?", "", message)[:300])
    return re.sub(r"^: line (\d+):", r", row \1:", f": {message}")


def _winding(record: dict[str, Any], r: float, x: float, in_service: bool) -> Branch:
    tap, rating = record["tap"] or 1.0, record["rate_a"]
    row = 0, 0, r, x, 0, rating, 0, 0, tap, record["shift"], 1, -360, 360
    return Branch(record["bus"], "", x * tap, rating, in_service, row=row)

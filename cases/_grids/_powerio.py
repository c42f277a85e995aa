"""The one place that calls powerio, which parses MATPOWER, PSS/E and IEEE CDF text."""

from __future__ import annotations

import io
import math
from typing import Any

from jaxpso._errors import InputError
from jaxpso.cases._files import printable
from jaxpso.cases._grids._equipment import Branch, Equipment, Generator, Load


def parse(text: str, format: str, source: str) -> tuple[Equipment, list[Any]]:
    """Return the equipment in `text`, and powerio's diagnostics for the caller to judge."""
    import powerio

    data = text.encode("ascii", errors="replace")  # one byte a character keeps fixed columns
    try:
        module = powerio.parse(io.BytesIO(data), format=format)
        network = module.value
    except ValueError as error:
        raise InputError(f"{source}: {printable(error)}") from None
    found = Equipment(source)
    buses = network.buses
    found.buses = [bus["id"] for bus in buses]
    found.dead = {bus["id"] for bus in buses if bus["kind"] == "ISOLATED"}
    found.loads = [Load(x["bus"], x["p"], x["q"], x["in_service"]) for x in network.loads]
    found.generators = [
        Generator(x["bus"], x["pg"], x["pmax"], x["in_service"]) for x in network.generators
    ]
    found.branches = [_branch(x) for x in network.branches]
    return found, module.diagnostics


def _branch(record: dict[str, Any]) -> Branch:
    sent, received = record["pf"], record["pt"]
    return Branch(
        record["from_id"],
        record["to_id"],
        record["x"] * (record["tap"] or 1.0),
        record["rate_a"],
        record["in_service"],
        math.nan if sent is None or received is None else (sent - received) / 2,
    )

"""Size limits for input. Each is far above real use, and stops a wrong file early."""

from jaxpso._errors import InputError

FILE_BYTES = 256 * 2**20
"""A grid file, and what a .mat file unpacks to. MATPOWER's 82,000-bus case has 22 MB."""
TABLE_BYTES = 64 * 2**20
"""A table or an answer in a text file, and what a workbook unpacks to."""
CELLS = 20_000_000
"""Cells in one file of tables."""
ROW_LENGTH = 1_000_000
BUSES = 1_000_000
LINES = 2_000_000
UNITS = 20_000
"""Generating units, or interruptible loads."""
HOURS = 20_000
POINTS = 100
"""Points of one unit's cost curve, and also its start-up tiers."""


def check_count(source: str, count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"{source}: more than {limit:,} {what}, which is the limit")


def check_bytes(source: str, size: int, limit: int, verb: str = "has") -> None:
    if size > limit:
        raise InputError(
            f"{source}: the file {verb} {size / 2**20:,.0f} MB; the limit is {limit // 2**20} MB"
        )

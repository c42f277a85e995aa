"""Parse numbers and yes/no values in the many ways that people write them."""

import re
import unicodedata
from functools import lru_cache
from math import inf
from typing import NamedTuple

Cell = str | int | float
"""Trimmed text, "" if empty, or a number from a workbook or from Python."""

_MISSING = {"", "-", "--", "\u2013", "\u2014", "na", "n/a", "n.a.", "nan", "none", "null", "<na>"}
_UNLIMITED = {"inf", "+inf", "infinity", "\u221e", "unlimited"}
_YES = {"1", "true", "yes", "y", "t", "x", "on", "closed", "in", "wahr", "vrai", "ja", "oui", "si"}
_YES |= {"close", "in service", "in-service", "online", "active", "available", "running"}
_NO = {"0", "false", "no", "n", "f", "off", "open", "out", "falsch", "faux", "nein", "non"}
_NO |= {"opened", "out of service", "out-of-service", "offline", "inactive", "unavailable"}
_NO |= {"stopped"}

_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})
_MONEY = r"(?:[$€£¥₹]|US\$|USD|EUR|GBP|INR|Rs\.?)"
_PARTS = re.compile(
    rf"(?P<sign>[-+]?) ?{_MONEY}? ?(?P<late>-?)(?P<digits>[0-9.,](?:[0-9.,' ]*[0-9.,])?)"
    r"(?:[eEdD](?P<exponent>[-+]?[0-9]{1,3}))?(?P<minus>-?) ?"
    r"(?P<unit>(?:[%$€£¥₹/]|[^\W\d_])[^\s]{0,11})?"
)


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?P<g>[{group}' ])(?:[0-9]{{2,3}}(?P=g))*[0-9]{{3}}"
    return re.compile(rf"(?:[0-9]+|{grouped})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+")


_CONVENTIONS = ((".", _pattern(".", ",")), (",", _pattern(",", ".")))


class Number(NamedTuple):
    """A number's value under each decimal mark. It is None where that mark does not fit."""

    point: float | None
    comma: float | None
    unit: str = ""

    def under(self, mark: str) -> float | None:
        return self.point if mark == "." else self.comma

    def value(self, mark: str = ".") -> float:
        """Return the value under a decimal mark, or else under the other one."""
        return self.under(mark) or self.point or self.comma or 0.0

    @property
    def ambiguous(self) -> bool:
        return self.point is not None and self.comma is not None and self.point != self.comma


@lru_cache(maxsize=4096)
def as_number(cell: Cell) -> Number | None:
    """Read "1 234,5", "$1,000", "(5)", "4.8E-4" or "455 MW"; None if it is no number."""
    if not isinstance(cell, str):
        return Number(float(cell), float(cell)) if abs(cell) < 1e300 or cell == inf else None
    if len(cell) > 60:
        return None
    if cell.isascii() and cell.isdigit():
        return Number(float(cell), float(cell))
    if cell.casefold() in _UNLIMITED:
        return Number(inf, inf)
    if not cell.isascii():
        if re.search("[0-9][\u00b2\u00b3\u00b9\u00bc-\u00be\u2070-\u209f]", cell):
            return None  # normalising would turn ten squared into 102
        cell = unicodedata.normalize("NFKC", cell).translate(_PLAIN)
    bracketed = cell.startswith("(") and cell.endswith(")")
    parts = _PARTS.fullmatch(cell[1:-1].strip() if bracketed else cell.removeprefix("'"))
    if not parts:
        return None
    minuses = bracketed + (parts["sign"] + parts["late"] + parts["minus"]).count("-")
    values: list[float | None] = []
    for mark, pattern in _CONVENTIONS:
        if minuses < 2 and pattern.fullmatch(parts["digits"]):
            digits = re.sub(rf"[^0-9{mark}]", "", parts["digits"]).replace(",", ".")
            values.append(float(f"{'-' * minuses}{digits}e{parts['exponent'] or 0}"))
        else:
            values.append(None)
    if values == [None, None]:
        return None
    return Number(values[0], values[1], parts["unit"] or "")


def is_number(cell: Cell) -> bool:
    parsed = as_number(cell)
    return parsed is not None and not parsed.unit


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in _MISSING


def is_state(cell: Cell) -> bool:
    """Whether a cell like "open" or "active" gives the state itself, whatever its header asks."""
    return bool(re.match(r"(?i)o[npfu]|clos|in\b|(in)?act|(un)?avail", str(cell))) and cell != "oui"


def are_flags(cells: list[Cell]) -> bool:
    """Whether most cells are yes or no. The few others are later refused, with their rows."""
    return sum(as_flag(cell) is not None for cell in cells) > 0.8 * len(cells)


def as_flag(cell: Cell) -> bool | None:
    """Return True for 1, yes, on or closed, False for their opposites, and otherwise None."""
    word = str(cell).casefold()
    if word in _YES or word in _NO:
        return word in _YES
    parsed = as_number(cell)
    if parsed is None or parsed.unit:
        return None
    return next((value == 1 for value in parsed[:2] if value in (0, 1)), None)

"""The unit that a header states, and whether it fits one of our columns."""

import re
from typing import NamedTuple

from jaxpso.cases._tables._schema import BRACKETS, Column, key, words

_UNIT_WORD = re.compile(
    r"per|pu|pct|percent|cents|thousand|million|lakh|[kmg]?(w|va|var)e?(h|hr)?2?|m{0,2}btu|[kmg]j"
    r"|[kg]cal|kg|ton(ne)?s?|lbs?|gal|m3|ohms?|kv|ka|amps?|km|h|hrs?|hours?|minutes|mins|days?"
)
_IN_BRACKETS = re.compile(r"[alkmst]|sec|seconds|10+|0+")  # outside them these are no units


class Stated(NamedTuple):
    unit: str = ""
    """One of the column's units, if the header has one."""
    foreign: bool = False
    """Whether it has a unit that cannot be converted to the column's."""
    unknown: bool = False
    """Whether it has something in brackets that may or may not be a unit."""


def stated_unit(header: str, column: Column) -> Stated:
    """Read the unit from a header's brackets, or else from its last words."""
    if not column.units or key(header) in column.spellings:
        return Stated(column.spellings.get(key(header), ""))
    whole, bracket = words(header), BRACKETS.search(header)
    outside = len(words(header[: bracket.start()])) if bracket else len(whole)

    def is_unit(place: int) -> bool:
        word = whole[place]
        if place > 0 and whole[place - 1] == "per":
            return True
        if place >= outside and word == "min":  # minutes, or a minimum
            return "h" in column.units
        if place >= outside and _IN_BRACKETS.fullmatch(word):
            return True
        return bool(_UNIT_WORD.fullmatch(word)) or (
            word == "2" and place > 0 and is_unit(place - 1)
        )

    end = len(whole)
    while end > outside and not is_unit(end - 1):  # "(MW, summer)"
        end -= 1
    start = end
    while start > 0 and is_unit(start - 1):
        start -= 1
    if outside < end:
        start = max(start, outside)
    unit = "".join(whole[start:end])
    unit = "amps" if unit == "a" else unit
    if unit in column.units:
        return Stated(unit)
    return Stated(foreign=bool(unit), unknown=not unit and outside < len(whole))

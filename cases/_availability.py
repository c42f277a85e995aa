"""Read the columns that list when a unit or a load is available, by hours or clock times."""

import re

import numpy as np
from numpy.typing import NDArray

from jaxpso._errors import InputError
from jaxpso._text import quoted
from jaxpso.cases._periods import clock_starts
from jaxpso.cases._tables._numbers import Cell
from jaxpso.cases._tables._schema import Column, Table
from jaxpso.cases._tables._times import CLOCK, as_hours

_TO = r"\s*(?:-|\u2013|\.\.|to|until)\s*"
_SPAN = re.compile(rf"({CLOCK}){_TO}({CLOCK})|([0-9]{{1,9}})(?:{_TO}([0-9]{{1,9}}))?", re.I)
_ALWAYS = re.compile(r"(?i)always|all( day| hours)?|any( ?time)?|24 ?h|24/7")


def _have_ranges(cells: list[Cell]) -> bool:
    return any(span[2] or span[4] for cell in cells for span in _SPAN.finditer(str(cell)))


def _are_clocks(cells: list[Cell]) -> bool:
    return bool(cells) and all(re.fullmatch(CLOCK, str(cell), re.I) for cell in cells)


# fmt: off
AVAILABLE_HOURS = (
    Column("available_hours", "label", "hours in which it is available", "availablewindow",
           perhaps="availability available window availabilitywindow availabletimes hoursavailable",
           holds=_have_ranges),
    Column("unavailable_hours", "label", "hours in which it is not available",
           "notavailablehours outagehours blockedhours excludedhours",
           perhaps="unavailability notavailable blackout outage", holds=_have_ranges),
    Column("available_from", "label", "the time from which it is available",
           perhaps="from earliest windowstart", holds=_are_clocks),
    Column("available_until", "label", "the time until which it is available", "availableto",
           perhaps="to until latest windowend", holds=_are_clocks),
)
# fmt: on


def hours_available(
    table: Table, hours: Table, period_h: float = 1.0
) -> tuple[Table, NDArray[np.bool_]]:
    """Take those columns out of a table, and return (rows, periods) of availability.

    Numbers, as in "1-6 9", name hours, which count from 1 if they are not numbered. A period is
    available only if all of it lies between two clock times. A range may pass midnight.
    """
    available = np.ones((len(table), len(hours)), bool)
    lists = {c.name: table[c.name] for c in AVAILABLE_HOURS[:2] if c.name in table}
    if ends := [column.name for column in AVAILABLE_HOURS[2:] if column.name in table]:
        first, last = (table.get(c.name, [""] * len(table)) for c in AVAILABLE_HOURS[2:])
        windows = [f"{a or '0:00'}-{b or '24:00'}" for a, b in zip(first, last, strict=True)]
        lists[ends[0]] = np.array(windows, object)
    for name, cells in lists.items():
        barring = name == "unavailable_hours"
        periods = _Periods(hours, period_h, table.headers[name])
        for index, cell in enumerate(cells):
            if cell != "" and (barring or not _ALWAYS.fullmatch(str(cell))):
                listed = periods.listed(str(cell), table.where(index), partly=barring)
                available[index] &= ~listed if barring else listed
        if periods.header != quoted(name) and {type(c) for c in cells if c != ""} == {int}:
            doubt = f"is taken to name an hour, not to count hours; if so, call it {name}"
            periods.doubts.add(doubt)
        for doubt in sorted(periods.doubts):
            table = table.with_caveat(f"{periods.header} {doubt}")
    return table.with_columns(**dict.fromkeys(column.name for column in AVAILABLE_HOURS)), available


class _Periods:
    """Finds the periods that the cells of one column name, and collects doubts about them."""

    def __init__(self, hours: Table, period_h: float, header: str) -> None:
        self.first, self.period_h, self.header = hours["hour"][0], period_h, header
        self.numbered = all(isinstance(label, int) for label in hours["hour"])
        elapsed_h = (np.arange(len(hours)) * period_h).round(6)
        self.number = hours["hour"].astype(float) if self.numbered else 1 + elapsed_h // 1
        self.start_h, self.sure = clock_starts(hours, period_h)
        self.doubts: set[str] = set()

    def listed(self, text: str, where: str, partly: bool) -> NDArray[np.bool_]:
        spans, given = list(_SPAN.finditer(text)), f"{where}: {self.header} has {quoted(text)}"
        if not spans or re.sub(r"[\s,;&]|and", "", _SPAN.sub("", text)):
            raise InputError(f"{given}; list hours as in 1-6 9 22-24, or times as in 12:00-20:00")
        parts = [
            self._between(as_hours(span[1]), as_hours(span[2]), partly, given)
            if span[1]
            else self._numbers(int(span[3]), int(span[4] or span[3]), given)
            for span in spans
        ]
        return np.any(parts, axis=0)

    def _numbers(self, first: int, last: int, given: str) -> NDArray[np.bool_]:
        after, before = self.number >= first, self.number <= last
        if not (within := after & before if first <= last else after | before).any():
            span = f"{self.number.min():g} to {self.number.max():g}"
            raise InputError(f"{given}, but the hours are {span}")
        if not self.numbered and as_hours(self.first) % 24 != 1:
            self.doubts.add(f"counts the hours from 1, so 1 is {self.first}; or give clock times")
        return within

    def _between(self, first: float, last: float, partly: bool, given: str) -> NDArray[np.bool_]:
        """Whether each period lies wholly, or partly, between two times of day."""
        since, length = (self.start_h - first).round(6) % 24, (last - first) % 24 or 24
        if np.isnan(since + length).any():
            raise InputError(f"{given}, which cannot be matched to the times of the hours")
        if not self.sure:
            doubt = f"has clock times, and hour {self.first} is taken to start at that time"
            self.doubts.add(doubt)
        if partly:
            return (since < length) | (since + self.period_h > 24 + 1e-6)
        return (since + self.period_h <= length + 1e-6) | (length == 24)

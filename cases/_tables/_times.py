"""Parse dates and times as people and spreadsheets write them."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from statistics import multimode
from typing import NamedTuple

import numpy as np
from dateutil import parser
from numpy.typing import NDArray

from jaxpso.cases._tables._numbers import Cell, as_number, is_number
from jaxpso.cases._tables._schema import key

CLOCK = r"\d{1,2}(?:(?:[:.]\d\d){0,2} ?[ap]\.?m\b\.?|(?::\d\d){1,2}|h(?:\d\d)?\b)"
CALENDAR = "year", "month", "day", "weekday", "dayofweek"
_EPOCH = datetime(1899, 12, 30)  # Excel's day 0
_UNIX_H = (datetime(1970, 1, 1) - _EPOCH).days * 24
_MONTH = "(jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)"
_DATE = rf"\d[-/.]\d+[-/.]\d|\d[-/ ]?{_MONTH}|^{_MONTH}[a-z]* \d"
_TIME = re.compile(rf"{CLOCK}|{_DATE}|^(mon|tue|wed|thu|fri|sat|sun)([a-z]*day)?$", re.I)
_RANGE = re.compile(rf"(.+?)(?: - | to | ?\u2013 ?).+|({CLOCK}|\d\d?)-(?:{CLOCK}|\d\d?)", re.I)
_MINUTES_OR_SECONDS = re.compile(r"(?:time|t|elapsed)?(min(?:ute)?s?)|(?:time|t)(s|sec|seconds)")
_COUNT = re.compile(r"(?:[^\W\d]+[ _]?)?(\d{1,6}(?:[.,]\d+)?)(?:-\d+)?")


class Times(NamedTuple):
    """The times in one column, in hours."""

    hours: NDArray[np.float64]
    """NaN where a cell gives none. Dates count from Excel's day 0, and clock times from 0:00."""
    counted: bool = False
    """Whether they are whole numbers, which say nothing of the length of a period."""

    @property
    def dated(self) -> bool:
        return not self.counted and bool(self.hours.min() > 24 * 366)

    @property
    def step(self) -> float:
        """The most common interval between times. Of two equally common ones it is the shorter."""
        times = self.hours[~np.isnan(self.hours)].tolist()
        steps = multimode(to_the_second(b - a) for a, b in pairwise(sorted(set(times))))
        if max(times, default=0) <= 24:  # they may pass midnight
            steps += multimode(to_the_second((b - a) % 24 or 24) for a, b in pairwise(times))
        return min(steps, default=1.0)

    def on_time(self) -> NDArray[np.bool_]:
        """Whether each is one step after the one before. Times of day may pass midnight."""
        late = np.diff(self.hours) - self.step
        daily = self.hours.max() <= 24 and self.step < 24
        return (abs(late) < 1e-3) | ((abs(late + 24) < 1e-3) & daily)

    def order(self) -> NDArray[np.intp] | None:
        """Return the order in which the rows step evenly, if there is one."""
        for order in (np.arange(len(self.hours)), np.argsort(self.hours)):
            if self._replace(hours=self.hours[order]).on_time().all():
                return order
        return None


def to_the_second(hours: float) -> float:
    return max(round(3600 * hours), 1) / 3600


def as_text(hours: float) -> str:
    return (_EPOCH + timedelta(minutes=round(60 * hours))).isoformat(" ", "minutes")


def are_times(cells: Sequence[Cell], header: str) -> bool:
    """Whether a column holds dates or times, by its content."""
    if cells and all(map(is_number, cells)):
        times = times_of(cells, header)
        return times.dated or (not times.counted and bool(re.match("(?i)time|zeit|minute", header)))
    sample = cells[:50]
    known = [cell for cell in sample if _TIME.search(str(cell)) and not np.isnan(as_hours(cell))]
    return 2 * len(known) > len(sample)


def times_of(cells: Sequence[Cell], header: str = "") -> Times:
    """Read a column. Of day/month and month/day it takes the order with the shorter steps."""
    if clocks := _bare_clocks(cells):
        return clocks
    if all(map(is_number, cells)):
        values = np.array([parsed.value() for parsed in map(as_number, cells) if parsed])
        return _from_numbers(values.clip(-1e15, 1e15), header)
    orders = (False, True) if re.search(r"(?<![-/.\d])\d\d?[-/.]\d", str(cells[0])) else (False,)
    ways = [np.array([as_hours(cell, day_first) for cell in cells]) for day_first in orders]
    hours = min(ways, key=lambda way: np.nansum(abs(np.diff(way))))
    timed = any(_TIME.search(str(cell)) or _RANGE.fullmatch(str(cell)) for cell in cells)
    return Times(hours, not timed and not np.nansum(hours % 1))


def _bare_clocks(cells: Sequence[Cell]) -> Times | None:
    """Read "0815" or "8.15" as a clock time, if that makes even steps of a quarter or more."""
    texts = [f"{cell}.00" if len(str(cell)) < 3 else str(cell) for cell in cells]
    parts = [m for text in texts if (m := re.fullmatch(r"(\d\d?)[.]?(00|15|30|45)", text))]
    if len(parts) < len(cells) or all(len(str(cell)) < 3 for cell in cells):
        return None
    clocks = Times(np.array([int(part[1]) + int(part[2]) / 60 for part in parts]))
    marked = any(re.match(r"0\d|\d+\.", str(cell)) for cell in cells)
    return clocks if marked and clocks.order() is not None else None


def _from_numbers(values: NDArray[np.float64], header: str) -> Times:
    """Tell Excel's days and Unix seconds from hours, and from a count of periods."""
    low, high, whole = values.min(), values.max(), not (values % 1).any()
    said = bool(re.search("(?i)dat[eu]|day|time|zeit", header))
    if unit := _MINUTES_OR_SECONDS.fullmatch(key(header)):
        return Times(values / (60 if unit[1] else 3600))
    excel = Times((values * 1440).round() / 60)
    if 2e4 < low <= high < 8e4 and (
        said or (not whole and low < high and excel.step <= 24 and excel.order() is not None)
    ):
        return excel
    if said and 1e9 < low <= high < 4e9:
        return Times(values / 3600 + _UNIX_H)
    if said and whole and len(f"{low:.0f}") in (8, 12, 14):  # 20310506, or with the time
        return Times(np.array([_parsed(f"{value:.0f}", False) for value in values]))
    if not whole and 0 <= low < high < 2 and round(excel.step * 60) in (5, 10, 15, 30, 60):
        return excel  # fractions of a day
    return Times(values, whole)


def as_hours(cell: Cell, day_first: bool = False) -> float:
    """Return the time of a label, or of the start of a range, in hours. NaN if it has none."""
    text = str(cell)[:80]
    if span := _RANGE.fullmatch(text):
        text = span[1] or span[2]
    if not _TIME.search(text):
        count = _COUNT.fullmatch(text)
        return float(count[1].replace(",", ".")) if count else np.nan
    if long := re.fullmatch(r"(\d+) ?h|(\d+):(\d\d)(?::00)?", text):  # which may pass 23
        return int(long[1] or long[2]) + int(long[3] or 0) / 60
    text, midnight = re.subn(r"(?<![\d:])24:00", "00:00", text)
    hours = _parsed(text, day_first and not re.match(r"\d{4}", text)) + 24 * midnight
    clock = re.search(CLOCK, text, re.I)  # beside words of another language
    return as_hours(clock[0]) if np.isnan(hours) and clock and clock[0] != text else hours


def _parsed(text: str, day_first: bool) -> float:
    try:
        time = parser.parse(
            text, default=_EPOCH, dayfirst=day_first, tzinfos=lambda name, offset: offset or 0
        )
        return (time - _EPOCH.replace(tzinfo=UTC)).total_seconds() / 3600
    except (ValueError, ArithmeticError):
        return np.nan

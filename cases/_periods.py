"""Find the order and the length of a schedule's periods from its columns of times."""

import re
from dataclasses import replace
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from jaxpso._errors import InputError, as_option
from jaxpso._text import counted, quoted
from jaxpso.cases._named_rows import with_names
from jaxpso.cases._reading import column_option
from jaxpso.cases._tables._numbers import is_number
from jaxpso.cases._tables._schema import Column, Table, key
from jaxpso.cases._tables._times import CALENDAR, Times, as_text, times_of, to_the_second
from jaxpso.cases._tables._unused import ignored

HOUR = Column(
    "hour",
    "name",
    "the hour",
    "hours hr h t hourno hourending he hourstarting hourbeginning period timeh time interval "
    "timestep timestamp datetime settlementperiod",
    timed=True,
)
_PERIODS_OF_A_DAY = 48, 96, 288
_HOUR_NUMBER = re.compile(r"(h|hr|he|hour|t|p|period)?\d+")


def periods_in_words(count: int, period_h: float) -> str:
    length = f"{60 * period_h:g} minutes" if period_h < 1 else f"{period_h:g} hours"
    return counted(count, "hour") if period_h == 1 else f"{counted(count, 'period')} of {length}"


def in_period_order(
    table: Table, period_h: float | None = None, hourly: bool = False
) -> tuple[Table, float]:
    """Return the table with one row for each period, in order, and their length in hours.

    The length is `period_h`, or else the table's column of that name, or else the usual step of its
    times. `hourly` says that the command has no option for another length.
    """
    if (lengths := table.get("period_h")) is not None:
        uneven = (lengths != lengths[0]) | (lengths <= 0)
        table.refuse_any(uneven, "the periods must all have the same length, above 0")
        table, period_h = table.with_columns(period_h=None), period_h or to_the_second(lengths[0])
    if "hour" not in table:
        return with_names(table, "hour"), period_h or 1.0
    table, header, times = _timeline(table)
    labels, step, unknown = table["hour"], times.step, np.isnan(times.hours)
    said = "hour" in key(header) or key(header) in ("h", "hr", "he", "timeh")
    in_hours = not times.counted or (said and len(table) > 2 and times.order() is not None)
    vague = times.hours.max() in _PERIODS_OF_A_DAY or not _HOUR_NUMBER.fullmatch(key(labels[0]))
    if not period_h and (unknown.all() or (times.counted and not said and vague)):
        doubt = f"{header} does not say how long a period is, so each row is taken as an hour"
        table = table.with_caveat(doubt + f"; see {as_option('period_minutes')}" * (not hourly))
    if unknown.all() or len(table) == 1:
        return table, period_h or 1.0
    for index in np.flatnonzero(unknown)[:1]:
        table.refuse(index, f"{quoted(labels[index])} is not an hour like those of the other rows")
    order = times.order()
    if order is None or not (in_hours or step == 1 or period_h):
        on_time = times.on_time() if in_hours or step == 1 else np.diff(times.hours) == 1
        index = int(on_time.argmin()) + 1
        table.refuse(
            index,
            f"hour {labels[index]} follows hour {labels[index - 1]}; there must be one row for "
            f"each period (fill any gaps, or add {column_option(hour='')} to take the rows as "
            "they come)",
        )
    if (np.diff(order) != 1).any():
        table = table.take(order).noting("the rows were put in order of their hours")
    if period_h and not times.counted and abs(step - period_h) > 1e-3:
        raise InputError(
            f"{table.source}: the times are {60 * step:g} minutes apart, but the periods are said "
            f"to be {60 * period_h:g} minutes long"
        )
    if not period_h and step != 1:
        table = table.noting(f"each period is {60 * step:g} minutes long, by {header}")
    return table, period_h or step


def _timeline(table: Table) -> tuple[Table, str, Times]:
    """Choose among a table's columns of times, and join one of dates to one of hours.

    Returns the table with a label for each period, the header that was chosen, and its times.
    """
    own = table.headers["hour"]
    cells = {own: table["hour"].tolist(), **table.times}
    calendar = {key(h): cells.pop(h) for h in table.times if key(h) in CALENDAR}
    read = {header: times_of(values, header) for header, values in cells.items()}
    if key(own) == "day" and read[own].counted:
        read[own] = Times(24 * read[own].hours)
    if minutes := [h for h in table.times if key(h) == "minute" and read[own].counted]:
        read[own] = Times(read[own].hours + read.pop(minutes[0]).hours)
    dates = [h for h, times in read.items() if times.dated and not (times.hours % 24).any()]
    days = read[dates[0]].hours if dates else _days(calendar)
    for name in ("year", "month") if days is None else ():
        if len(set(calendar.get(name, ()))) > 1:
            table = table.noting(ignored(f"the {name}s, as no column gives the day"))
    if days is not None and len(set(days)) < len(days):  # else each row is a day
        if len(read) == len(dates):  # only their order tells the rows of a day apart
            ranks = [k for _, rows in groupby(days) for k, _ in enumerate(rows, 1)]
            cells["the order of the rows"] = list(ranks)
            read["the order of the rows"] = Times(np.array(ranks, float), counted=True)
        read = {h: _on_days(times, days) for h, times in read.items() if h not in dates}
    even = {h: times for h, times in read.items() if times.order() is not None}
    header = min(even or read, key=lambda h: (read[h].counted, not read[h].dated, read[h].step))
    for other in read:
        beside_a_date = np.ptp(read[other].hours) == 0 and (dates or read[other].dated)
        if other not in even and other != header and not beside_a_date:
            table = table.noting(ignored(f"column {other}, whose times do not step evenly"))
    serial = own in read and not read[own].counted and all(map(is_number, cells[header]))
    if serial or own not in (even or read):  # then the labels are not fit to be shown
        stamps = read[header].dated and read[header].hours.max() < 24 * 1e6
        labels = list(map(as_text, read[header].hours)) if stamps else cells[header]
        table = table.with_columns(hour=np.array(labels, object))
        table = replace(table, headers={**table.headers, "hour": header})
    return table, header, read[header]


def _days(calendar: dict[str, list[str | int]]) -> NDArray[np.float64] | None:
    """Return the start of each row's day, in hours, from columns of year, month and day."""
    parts = (n for name in CALENDAR[:3] for n in calendar.get(name, ()))
    if "day" not in calendar or not all(isinstance(n, int) and 0 <= n < 9999 for n in parts):
        return None
    year, month = (np.array(calendar.get(name, n)) for name, n in (("year", 2001), ("month", 1)))
    first = np.array(12 * (year - 1970) + month - 1).astype("datetime64[M]").astype("datetime64[D]")
    return 24.0 * ((first - np.datetime64("1899-12-31")).astype(int) + np.array(calendar["day"]))


def _on_days(times: Times, days: NDArray[np.float64]) -> Times:
    """Add to the times of day, or to the numbers of each day's periods, the starts of the days."""
    most = times.hours.max()
    whole_day = (days == days[times.hours.argmax()]).sum() == most
    if times.counted and most in _PERIODS_OF_A_DAY and whole_day:
        return Times(days + (times.hours - 1) * 24 / most)
    if not most <= 24 or (times.on_time().all() and np.isin(np.diff(days), (0, 24)).all()):
        return times
    return Times(days + times.hours)


def clock_starts(hours: Table, period_h: float) -> tuple[NDArray[np.float64], bool]:
    """Return the time of day at which each period starts, and whether the table says so."""
    header = hours.headers.get("hour", "")
    offset = re.compile(r"(?<=.{13}:\d\d)(Z|[-+]\d\d:?\d\d)$")  # windows are in local time
    times = times_of([offset.sub("", str(label)) for label in hours["hour"]], header)
    ends, starts = (bool(re.search(words, key(header))) for words in ("end|^he$", "start|begin"))
    if not times.counted:
        return (times.hours - ends * period_h) % 24, True
    from_one = ends or (not starts and times.hours[0] == 1)
    return (times.hours - from_one) * period_h % 24, ends or starts or times.hours[0] < 2

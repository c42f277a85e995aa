"""What the two scheduling problems' tables share: row names, the hour column, unit checks."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from itertools import pairwise
from statistics import multimode

import numpy as np
from numpy.typing import NDArray

from jaxpso._errors import InputError
from jaxpso._text import Caveat, listing, quoted
from jaxpso.cases._reading import column_option
from jaxpso.cases._tables._schema import Column, Table

HOUR = Column(
    "hour",
    "name",
    "the hour",
    "hours hr h t hourno hourending he period timeh time interval timestep timestamp datetime",
)

_CLOCK = re.compile(r"(?:^|[ T])(\d{1,2}):(\d\d)(?::\d\d)?\s*([ap]m)?", re.IGNORECASE)
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


IN_SERVICE = Column(
    "in_service",
    "flag",
    "0 for a row that is out of service",
    "inservice",
    opposites="outofservice retired unavailable",
    perhaps="available active enabled",
)
AVAILABLE_HOURS = (
    Column("available_hours", "label", "hours in which it is available", "availablewindow"),
    Column(
        "unavailable_hours",
        "label",
        "hours in which it is not available",
        "notavailablehours outagehours blockedhours excludedhours",
    ),
)


def hours_available(
    table: Table, hours: Table, period_h: float = 1.0
) -> tuple[Table, NDArray[np.bool_]]:
    """Take out the columns that list hours, as "1-6 9", and return (rows, hours) of availability.

    Hours that are not numbered count from 1. A range such as 22-6 runs through midnight.
    """
    labels = hours["hour"]
    numbered = all(isinstance(label, int) for label in labels)
    elapsed_h = (np.arange(len(labels)) * period_h).round(6)
    number = labels.astype(float) if numbered else 1 + elapsed_h // 1
    available = np.ones((len(table), len(labels)), bool)
    for column in AVAILABLE_HOURS:
        for index, cell in enumerate(table.columns.get(column.name, ())):
            listed, given = np.zeros(len(labels), bool), f"{table.headers[column.name]} has"
            parts = re.findall(r"[^\s,;]+", re.sub(r"\s*(-|\u2013|\.\.|to)\s*", "-", str(cell)))
            for part in parts:
                if not (ends := re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", part)):
                    table.refuse(index, f"{given} {quoted(cell)}; list hours as in 1-6 9 22-24")
                first, last = int(ends[1]), int(ends[2] or ends[1])
                after, before = number >= first, number <= last
                if not (span := after & before if first <= last else after | before).any():
                    known = f"{number.min():g} to {number.max():g}"
                    table.refuse(index, f"{given} {part}, but the hours are {known}")
                listed |= span
            if parts:
                available[index] &= listed if column.name == "available_hours" else ~listed
        cells = [cell for cell in table.columns.get(column.name, ()) if cell != ""]
        header, start = table.headers.get(column.name), place_in_time(labels[0])
        if cells and header != quoted(column.name) and all(isinstance(c, int) for c in cells):
            doubt = f"{header} is taken to name an hour, not to count hours"
            table = table.noting(Caveat(f"{doubt}; if that is right, call it {column.name}"))
        if cells and not numbered and start is not None and start % 24 != 1:
            doubt = f"{header} counts the hours from 1, so 1 is {labels[0]}"
            table = table.noting(Caveat(f"{doubt}; number the hours to have it otherwise"))
    return table.with_columns(available_hours=None, unavailable_hours=None), available


def in_service(table: Table, column: str) -> Table:
    """Leave out the units or loads that are out of service."""
    on = table.get("in_service")
    table = table.with_columns(in_service=None)
    if on is None or on.all():
        return table
    if not on.any():
        raise InputError(f"{table.source}: no {column} is in service")
    idle = listing(table[column][~on])
    return table.take(np.flatnonzero(on)).noting(f"left out, being out of service: {column} {idle}")


def with_names(table: Table, column: str) -> Table:
    """Number the rows from 1 if they have no names; refuse a name that is used twice."""
    if column not in table:
        return table.with_columns(**{column: np.arange(1, len(table) + 1).astype(object)})
    seen: dict[object, int] = {}
    for index, name in enumerate(table[column]):
        if (first := seen.setdefault(name, index)) != index:
            table.refuse(index, f"{column} {name!r} is also in {table.line} {table.rows[first]}")
    return table


def in_hour_order(table: Table) -> Table:
    """Return one row for each hour, in order; refuse gaps, repeats and other time steps."""
    return _in_order(table, 1.0, "hour", "average shorter periods, and fill any gaps")


def in_period_order(table: Table, period_h: float | None) -> tuple[Table, float]:
    """Return one row for each period, in order, and their length in hours.

    That is `period_h`, the table's column of that name, or else the usual step of its times.
    """
    if (lengths := table.get("period_h")) is not None:
        for index in np.flatnonzero((lengths != lengths[0]) | (lengths <= 0))[:1]:
            table.refuse(index, "the periods must all have the same length, above 0")
        table, period_h = table.with_columns(period_h=None), period_h or _to_the_second(lengths[0])
    labels = table.columns.get("hour", ())
    times = [time for time in map(place_in_time, labels) if time is not None]
    step = usual_step(times)
    counted = not any(map(_is_time, labels)) and all(time % 1 == 0 for time in times)
    if counted or len(set(times)) < 2:
        step = step if step == period_h else 1.0
    elif period_h is None:
        period_h = step
        if step != 1:
            header = table.headers["hour"]
            table = table.noting(f"each period is {60 * step:g} minutes long, by {header}")
    elif abs(step - period_h) > 1e-3:
        raise InputError(
            f"{table.source}: the times are {60 * step:g} minutes apart, but the periods are said "
            f"to be {60 * period_h:g} minutes long"
        )
    what = "hour" if period_h in (None, 1) else "period"
    return _in_order(table, step, what, "fill any gaps"), period_h or 1.0


def _to_the_second(hours: float) -> float:
    return max(round(3600 * hours), 1) / 3600


def usual_step(times: Sequence[float]) -> float:
    """Return the commonest time from one of these to the next; the shortest if there are two."""
    steps = multimode(_to_the_second(b - a) for a, b in pairwise(sorted(set(times))))
    if max(times, default=0) <= 24:  # they may pass midnight
        steps += multimode(_to_the_second((b - a) % 24 or 24) for a, b in pairwise(times))
    return min(steps, default=1.0)


def steps_evenly(times: Sequence[float], step: float) -> NDArray[np.bool_]:
    """Whether each time is one step after the one before. Times of day may pass midnight."""
    late = np.diff(times) - step
    return (abs(late) < 1e-3) | ((abs(late + 24) < 1e-3) & (max(times) <= 24))


def _is_time(label: int | str) -> bool:
    return bool(_CLOCK.search(str(label)) or _DATE.match(str(label)))


def _in_order(table: Table, step: float, what: str, advice: str) -> Table:
    if "hour" not in table:
        return with_names(table, "hour")
    labels = list(table["hour"])
    times = [place_in_time(label) for label in labels]
    known = [time for time in times if time is not None]
    if not known:
        return table
    if len(known) < len(times):
        index = times.index(None)
        table.refuse(index, f"{quoted(labels[index])} is not an hour like those of the other rows")
    if (even := steps_evenly(known, step)).all():
        return table
    if steps_evenly(sorted(known), step).all():
        return table.take(np.argsort(known)).noting("the rows were put in order of their hours")
    index = int(even.argmin()) + 1
    if not _is_time(labels[index]):
        advice = f"if the column is no count of {what}s, add {column_option(hour='')}"
    table.refuse(
        index,
        f"hour {labels[index]} follows hour {labels[index - 1]}; there must be one row for each "
        f"{what} ({advice})",
    )


def place_in_time(label: int | str) -> float | None:
    """Return a label's place in time, in hours."""
    if isinstance(label, int):
        return label
    if _DATE.match(label):
        try:
            moment = datetime.fromisoformat(label)
            return (
                moment - datetime(1900, 1, 1, tzinfo=moment.tzinfo and UTC)
            ).total_seconds() / 3600
        except ValueError:
            pass
    if clock := _CLOCK.search(label):
        hour = int(clock[1]) % 12 + 12 * (clock[3].lower() == "pm") if clock[3] else int(clock[1])
        return hour + int(clock[2]) / 60
    number = re.fullmatch(r"(?:[^\W\d]+[ _]?)?(\d{1,6}(?:[.,]\d+)?)(?: ?h|-\d+)?", label)
    return float(number[1].replace(",", ".")) if number else None


def check_same_unit(unit: str, *columns: tuple[Table, str]) -> None:
    """Refuse a power without a unit beside one in another unit than ours: it may be in either."""
    given = [(table, name) for table, name in columns if name in table.headers]
    converted = [(table, name) for table, name in given if table.factors.get(name, 1) != 1]
    for table, name in given:
        if converted and name not in table.factors:
            other, other_name = converted[0]
            raise InputError(
                f"{table.source}: {table.headers[name]} states no unit and would be taken as "
                f"{unit}, but {other.headers[other_name]} is in another; add the unit to its header"
            )

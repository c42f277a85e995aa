"""What the two scheduling problems' tables share: row names, the hour column, unit checks."""

from __future__ import annotations

import re
from datetime import UTC, datetime
from itertools import pairwise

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


def hours_available(table: Table, hours: Table) -> tuple[Table, NDArray[np.bool_]]:
    """Take out the columns that list hours, as "1-6 9", and return (rows, hours) of availability.

    Hours that are not numbered count from 1. A range such as 22-6 runs through midnight.
    """
    labels = hours["hour"]
    numbered = all(isinstance(label, int) for label in labels)
    number = labels.astype(float) if numbered else np.arange(1, len(labels) + 1)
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
    daily = max(known) <= 24
    steps = [round(b - a, 4) for a, b in pairwise(known)]
    wrong = [i for i, step in enumerate(steps) if step != 1 and not (daily and step == -23)]
    if not wrong:
        return table
    if all(round(b - a, 4) == 1 for a, b in pairwise(sorted(known))):
        return table.take(np.argsort(known)).noting("the rows were put in order of their hours")
    index, advice = (
        wrong[0] + 1,
        f"if the column is no count of hours, add {column_option(hour='')}",
    )
    if _CLOCK.search(str(labels[index])):
        advice = "average shorter periods, and fill any gaps"
    table.refuse(
        index,
        f"hour {labels[index]} follows hour {labels[index - 1]}; there must be one row for each "
        f"hour ({advice})",
    )


def place_in_time(label: int | str) -> float | None:
    """Return a label's place in time, in hours."""
    if isinstance(label, int):
        return label
    if re.match(r"\d{4}-\d\d-\d\d", label):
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

"""Read a 0/1 schedule for `jaxpso check uc` and `jaxpso check il`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxpso._errors import InputError
from jaxpso._text import counted, listing, quoted
from jaxpso.cases import _limits
from jaxpso.cases._answer_file import answer_in, open_answer, side_header, side_table
from jaxpso.cases._periods import HOUR
from jaxpso.cases._reading import Reading
from jaxpso.cases._tables._numbers import Cell, as_flag, as_number
from jaxpso.cases._tables._schema import Column, Schema, key
from jaxpso.cases._tables._sheet import Row, Sheet, extent, filled, from_python, is_sequence
from jaxpso.cases._tables._times import times_of
from jaxpso.problems.grid import BusName, as_name

_UNIT = Column("unit", "name", "the unit or load", "load generator gen name g", required=True)
_ON = Column("on", "flag", "1 or 0", "status state u committed curtailed value", required=True)
_COLUMNS = _UNIT, replace(HOUR, required=True), _ON
_LONG = Schema("schedule", "", _COLUMNS, _limits.CELLS, harmless=".*", prefix="answer.")
_SUMS = re.compile("total|sum|demand|load|reserve|required|cost")  # labels of rows to leave out
_BITS = re.compile(r"[01]{2,}|[01]+( +[01]+)+")


class Schedule(NamedTuple):
    on: NDArray[np.int8]
    """(units or loads, hours), in the case's order: 1 for running, or for curtailed."""
    notes: tuple[str, ...]


def read_schedule(
    answer: Any, names: Sequence[Any], hours: int, reading: Reading | None = None
) -> Schedule:
    """Read a 0/1 schedule of units or loads.

    Args:
        answer: a file, text or Python data that holds a matrix either way round, with or without
            labels; strings of 0 and 1; a table unit,hour,on; or the output of `--json`.
        names: the case's units or loads. Labelled rows are matched to them.
        hours: how many hours the case has.
        reading: options for reading files; see `Reading`.

    Returns:
        `on`, of shape (names, hours), and the `notes` on its reading.

    Examples:
        >>> read_schedule({"gas": "011", "coal": "111"}, ["coal", "gas"], 3).on.tolist()
        [[1, 1, 1], [0, 1, 1]]
    """
    content, source = open_answer(answer, "the schedule", reading, (_LONG,))
    known = [as_name(name) for name in names]
    upright = False
    if isinstance(content, Mapping) and not {"best", "schedule", "problem"}.isdisjoint(content):
        content, upright = answer_in(content, source, "uc il", "schedule")["schedule"], True
    if isinstance(content, Mapping):
        content = [[name, *(row if is_sequence(row) else [row])] for name, row in content.items()]
    elif isinstance(content, str):
        content = re.split(r"[,;\s]+", content.strip())
    if not isinstance(content, Sheet):
        if not is_sequence(content):
            raise InputError(f"{source}: expected a row of 0 and 1 for each unit or load")
        content = from_python(content, source)
    sheet = _pivoted(content, reading) or content
    return _Matrix(sheet, known, hours).read(upright)


def _pivoted(sheet: Sheet, reading: Reading | None) -> Sheet | None:
    """Turn a table with a row for each unit and hour into a labelled matrix."""
    if (header := side_header(sheet, _LONG, reading)) is None:
        return None
    table = side_table(header, _LONG, reading)
    cells: dict[Any, dict[Any, int]] = {}
    for index, (unit, hour, on) in enumerate(zip(*table.columns.values(), strict=True)):
        if hour in cells.setdefault(unit, {}):
            table.refuse(index, f"{unit!r} in hour {hour} is given twice")
        cells[unit][hour] = int(on)
    times = list(dict.fromkeys(table["hour"]))
    for unit, row in cells.items():
        if len(row) < len(times):
            hour = next(hour for hour in times if hour not in row)
            raise InputError(f"{sheet.source}: there is no row for {unit!r} in hour {hour}")
    rows = [["unit", *times], *([unit, *(row[t] for t in times)] for unit, row in cells.items())]
    return Sheet(sheet.source, rows, range(len(rows)), notes=table.notes)


def _bit(cell: Cell) -> int | None:
    if (flag := as_flag(cell)) is not None:
        return int(flag)
    parsed = as_number(cell)
    value = parsed and not parsed.unit and (parsed.point or parsed.comma)
    if isinstance(value, float) and min(abs(value), abs(value - 1)) < 1e-5:
        return round(value)  # a solver's 0.9999999
    return None


class _Matrix:
    """A schedule as a matrix, which may have a header and row names, and may be transposed."""

    def __init__(self, sheet: Sheet, names: list[BusName], hours: int) -> None:
        self.sheet, self.names, self.hours = sheet, names, hours
        self.notes = list(sheet.notes)
        kept = sheet.content_rows()
        rows = [self._expand_bits(sheet.rows[index]) for index in kept]
        while rows and filled(rows[0]) == 1 and all(_bit(c) is None for c in rows[0]):
            del rows[0], kept[0]  # a title
        if len(rows) > 1 and len(rows[0]) == 2 < len(rows[1]) and _bit(rows[0][1]) is None:
            del rows[0], kept[0]  # "unit,status" above strings of bits
        if not rows:
            raise InputError(f"{sheet.source}: there is no schedule in it")
        margin, width = extent(rows)
        self.rows, self.kept = [row[margin:width] for row in rows], kept
        top = self.rows[0]
        if len(rows) > 1 and len(top) + 1 == len(self.rows[1]) and _are_labels(top):
            top.insert(0, "")  # a header with no corner cell
        self._drop_extras()

    def _drop_extras(self) -> None:
        """Leave out labelled rows and columns that are neither unit nor hour, such as totals."""

        def is_word(cell: Cell) -> bool:
            return key(cell).isalpha() and _bit(cell) is None and key(cell) not in own

        own = {key(name) for name in self.names}
        header, dropped = self.rows[0], []
        rectangular = all(len(row) == len(header) for row in self.rows)
        if len(header) > 2 and _are_labels(header[1:]) and rectangular:
            words = [i for i, cell in enumerate(header) if is_word(cell) or cell == ""]
            axes = [i for i in words if key(header[i]) in {"", *HOUR.spellings, *_UNIT.spellings}]
            order = (axes or words)[:1] + [i for i in range(len(header)) if i not in words]
            if words and len(order) - 1 in (self.hours, len(self.names)):
                dropped += [header[i] for i in words if i != order[0]]
                self.rows = [[row[i] for i in order] for row in self.rows]
        if len(self.rows) > 1 and all(cell in ("", "-") for cell in self.rows[1]):
            del self.rows[1], self.kept[1]
        while len(self.rows) > 2 and _SUMS.match(key((last := self.rows[-1])[0])):
            if not is_word(last[0]) or None not in map(_bit, last[1:]):
                break
            dropped.append(self.rows.pop()[0])
            self.kept.pop()
        if dropped:
            self.notes.append(f"{self.sheet.source}: not used: {listing(map(quoted, dropped))}")

    def _expand_bits(self, row: Row) -> Row:
        """Expand a final cell like "0011" into its bits."""
        cells = [cell for cell in row if cell != ""]
        if len(cells) <= 2 and _BITS.fullmatch(last := str(cells[-1])):
            bits = last.replace(" ", "")
            if len(bits) > 2 or len(bits) in (self.hours, len(self.names)):
                return [*cells[:-1], *bits]
        return row

    def read(self, upright: bool) -> Schedule:
        rows, units = self.rows, len(self.names)
        width = max(set(map(len, rows)), key=[len(row) for row in rows].count)
        for index, row in zip(self.kept, rows, strict=True):
            if len(row) != width:
                count = counted(len(row), "cell")
                raise InputError(f"{self.sheet.where(index)}: {count}, but other rows have {width}")
        ways = []
        directions = (False,) if upright else (False, True)
        for top, left, transposed in product((0, 1), (0, 1), directions):
            across, down = rows[0][left:] if top else [], [row[0] for row in rows[top:] if left]
            shape = (len(rows) - top, width - left)
            fits = shape[:: -1 if transposed else 1] == (units, self.hours)
            if fits and all(not labels or self._label_like(labels) for labels in (across, down)):
                unit_labels, hour_labels = (across, down) if transposed else (down, across)
                corner = rows[0][0] if top and left else ""
                score = self._score(unit_labels, hour_labels, corner, transposed)
                ways.append((score, not transposed, top, left, unit_labels, hour_labels))
        if not ways:
            raise InputError(
                f"{self.sheet.source}: the case needs {units} rows of {self.hours} hours (or the "
                f"other way round), with at most one header row and one column of names; this has "
                f"{counted(len(rows), 'row')} of {counted(width, 'cell')}"
            )
        ways.sort(key=lambda way: way[:2], reverse=True)
        score, as_is, top, left, unit_labels, hour_labels = ways[0]
        if len(ways) > 1 and ways[1][0] == score and units > 1:
            self.notes.append(
                f"{self.sheet.source}: the schedule is square; its rows are taken as the units or "
                "loads (write hour in the corner cell if they are hours)"
            )
        on = self._bits(top, left) if as_is else self._bits(top, left).T
        on = on[np.ix_(self._unit_order(unit_labels), self._hour_order(hour_labels))]
        return Schedule(np.ascontiguousarray(on), tuple(self.notes))

    def _label_like(self, cells: Row) -> bool:
        """Whether cells are labels. A surplus row of bits must not be taken for a header."""
        labels = [as_name(cell) for cell in cells]
        return _are_labels(cells) or labels in (self.names, [1])

    def _score(self, unit_labels: Row, hour_labels: Row, corner: Cell, transposed: bool) -> int:
        """Score the evidence that the units and the hours lie this way round."""

        def like_units(labels: Row) -> int:
            first = key(labels[0]) if labels else ""
            known = set(map(as_name, labels)) == set(self.names)
            of_unit = bool(re.match(r"(u|unit|g|gen|l|il|load)\d", first))
            of_hour = bool(re.match(r"(h|hr|hour|t|period)\d", first))
            return known + of_unit - of_hour

        side = (key(corner) in HOUR.spellings) - (key(corner) in _UNIT.spellings)
        by_corner = 4 * side * (1 if transposed else -1)
        return by_corner + like_units(unit_labels) - like_units(hour_labels)

    def _bits(self, top: int, left: int) -> NDArray[np.int8]:
        bits = []
        for index, row in zip(self.kept[top:], self.rows[top:], strict=True):
            bits.append([_bit(cell) for cell in row[left:]])
            if None in bits[-1]:
                column = bits[-1].index(None) + left
                raise InputError(
                    f"{self.sheet.where(index)}: cell {column + 1} is {quoted(row[column])}; "
                    "a schedule holds only 0 and 1"
                )
        return np.array(bits, dtype=np.int8)

    def _unit_order(self, cells: Row) -> list[int]:
        """Return the row of each unit: by name, else by the number in "G3", else by position."""
        labels = [as_name(cell) for cell in cells]
        count = len(self.names)
        if not labels:
            return list(range(count))
        for form in (lambda name: name, lambda name: key(name) or name, _number_in):
            place = {form(label): i for i, label in enumerate(labels)}
            wanted = [form(name) for name in self.names]
            if len(place) == count and set(wanted) == set(place):
                return [place[name] for name in wanted]
        numbers = [_number_in(label) for label in labels]
        if numbers in (list(range(count)), list(range(1, count + 1))):
            self.notes.append(f"{self.sheet.source}: the rows are matched to the case by position")
            return list(range(count))
        stranger = next(label for label in labels if label not in self.names)
        raise InputError(
            f"{self.sheet.source}: the case has no {quoted(stranger)}; use its names, or none"
        )

    def _hour_order(self, cells: Row) -> list[int]:
        times = times_of(cells) if cells else None
        if times is None or np.isnan(times.hours).any():
            return list(range(self.hours))
        if (order := times.order()) is None:
            raise InputError(f"{self.sheet.source}: the hours are not {self.hours} in a row")
        return order.tolist()


def _are_labels(cells: Row) -> bool:
    return "" not in cells and len(set(cells)) == len(cells) and None in map(_bit, cells)


def _number_in(name: BusName) -> BusName:
    digits = re.fullmatch(r"\D*(\d{1,9})", str(name))
    return int(digits[1]) if digits else name

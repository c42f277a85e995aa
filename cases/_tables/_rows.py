"""Sort a sheet's rows into data, harmless rows such as titles, and rows that get a caveat."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import dropwhile, groupby

import numpy as np

from jaxpso._errors import InputError
from jaxpso._text import Caveat, listing, quoted
from jaxpso.cases._tables._header import Header
from jaxpso.cases._tables._numbers import Cell, as_number, is_missing, is_number
from jaxpso.cases._tables._schema import Schema, words
from jaxpso.cases._tables._sheet import Row, Sheet, cell_at, filled, is_comment
from jaxpso.cases._tables._times import as_hours
from jaxpso.cases._tables._unused import ignored, topic_of_table

_RULE = re.compile(r"[-=_:+| ]*[-=]{3}[-=_:+| ]*|-?")
_SENTENCE = re.compile(r"(?i):|\w \w+ \w|^\W*[*(]|^\W*end\b")
_LEGEND = re.compile(r"(?i)(type|code|key|legend)s?\W*$")
_WORDS = "(sub)?totals?|totale|totaal|sum|summe|suma|gesamt|average|avg|mean"
_TOTAL = re.compile(rf"(?i)\b({_WORDS})\b")
_ONLY_TOTAL = re.compile(rf"(?i)(grand )?({_WORDS})( capacity| load| demand)?\W*(\(.*)?")
_WHOLE_SYSTEM = re.compile(r"(?i)\b(all|system|fleet|portfolio|overall)\b")
_SMALL = 300  # rows; in a larger table, only the first and last may be a total without a label


class Rows:
    """The rows under a header whose columns have been matched."""

    def __init__(self, header: Header, schema: Schema) -> None:
        self.header, self.sheet, self.rows = header, header.sheet, header.sheet.rows
        matched = (column for column in schema.columns if column.name in header.matches)
        self.found = {header.matches[column.name].position: column for column in matched}

    def data_rows(self) -> list[int]:
        """Return the rows that hold data, and set `header.end` to the table's last row."""
        header, rows = self.header, self.rows
        above = rows[header.index - 1] if header.index > 0 else []
        numbers = sum(map(is_number, above)) * (not is_comment(above))
        if numbers > 1 and 2 * numbers >= filled(above) >= len(header.matches):
            raise InputError(f"{header.where}: the header comes after rows of data")
        below = [i for i in range(header.index + 1, len(rows)) if filled(rows[i])]
        # A row that starts with "#1" is a comment if the others start with numbers, else a name.
        numbered = any(is_number(rows[i][0]) for i in below[:20])
        numbered = numbered and not all(is_comment(rows[i]) for i in below)
        kept: list[int] = []
        for index in below:
            row = rows[index]
            if is_comment(row) and (numbered or not self._has_hash_name(row)):
                continue
            if kept and not is_number(row[0]) and self._ends_table(index, kept):
                if self.sheet.line != "row":
                    header.notes.append(ignored(f"column {self.sheet.numbers[index]} and the rest"))
                break
            header.end = index
            repeated = header.index >= 0 and row == rows[header.index]
            if not (repeated or all(_RULE.fullmatch(str(cell)) for cell in row)):
                kept.append(index)
        totals = self._totals(kept)
        return [index for index in kept if index not in totals]

    def _has_hash_name(self, row: Row) -> bool:
        return bool(re.match(r"#\d", str(row[0]))) and not self.sheet.is_prose(row)

    def _ends_table(self, index: int, kept: list[int]) -> bool:
        """Whether the table ends here: only footnotes follow, or rows of another kind begin."""
        apart, is_prose = not filled(self.rows[index - 1]), self.sheet.is_prose
        titled = is_prose(self.rows[index])
        if not (apart or titled):
            return False
        below = (self.rows[i] for i in range(index, len(self.rows)))
        rest = dropwhile(is_prose, (row for row in below if filled(row) and not is_comment(row)))
        if (row := next(rest, None)) is None:  # a lone word may be a name that lacks its values
            return apart or bool(_SENTENCE.search(self._label(index)))
        if row == self.rows[self.header.index]:
            return titled
        sample = [self.rows[i] for i in kept[:20]]
        needed = [i for i, c in self.found.items() if c.blank is None and c.kind != "label"]
        numeric = [i for i in needed if all(as_number(cell_at(other, i)) for other in sample)]
        if not any(map(as_number, row)) and (numeric or any(map(is_number, next(rest, [])))):
            names = set(row[:2]) - {""}  # unlike a header, the buses of a line come again
            others = (r for r in self.rows if r is not row and any(map(is_number, r)))
            return all(names.isdisjoint(other) for other in others) or (apart and titled)
        return apart and titled and not all(as_number(cell_at(row, i)) for i in numeric)

    def _label(self, index: int) -> str:
        return str(next(cell for cell in self.rows[index] if cell != ""))

    def _totals(self, kept: list[int]) -> set[int]:
        """Return the rows that are totals, by their labels and by their sums."""
        names = [i for i, column in self.found.items() if column.kind == "name"]
        skipped: set[int] = set()
        start = 0  # of the rows since the last total
        for place, index in enumerate(kept):
            row, label = self.rows[index], self._label(index)
            called, whole = bool(_TOTAL.search(label)), bool(_WHOLE_SYSTEM.search(label))
            anywhere = bool(names) and len(kept) < _SMALL and not label.isdigit()
            if not (called or whole or anywhere or place in (0, len(kept) - 1)):
                continue
            named = sum(not is_missing(cell_at(row, i)) for i in names)
            if named > 1 or (named and not called and self._is_in_series(index, kept, names[0])):
                continue
            others = [i for i in kept if i != index and i not in skipped]
            sums = any(self._sums(row, group, 2 - called) for group in (kept[start:place], others))
            start = place + 1 if sums else start
            where = f"{self.sheet.line} {self.sheet.numbers[index]}"
            if sums and (called or whole or (names and not named)):
                self.header.notes.append(f"{where} is skipped, as the total of others")
            elif _ONLY_TOTAL.fullmatch(label):
                note = f"{where} is skipped, as it is called {quoted(label)}"
                self.header.notes.append(Caveat(note) if any(map(as_number, row)) else note)
            else:
                if sums or called:
                    doubt = "has the sums of the others" if sums else f"is called {quoted(label)}"
                    note = f"{where} is read as data, but {doubt}; delete it if it is a total"
                    self.header.notes.append(Caveat(note))
                continue
            skipped.add(index)
        return skipped

    def _is_in_series(self, index: int, kept: list[int], position: int) -> bool:
        """Whether a row's name is one of a series, such as G3, 17 or 18:00."""
        if self.found[position].timed:
            return not np.isnan(as_hours(self.rows[index][position]))
        own, *others = (
            re.sub(r"\d+|(?<=\s)[A-Z]$", "0", str(cell_at(self.rows[i], position)))
            for i in (index, *kept[:20], *kept[-20:])
        )
        return others.count(own) > (index in kept[:20]) + (index in kept[-20:])

    def _sums(self, row: Row, group: list[int], least: int) -> bool:
        """Whether a row's powers are the sums of `group`, and the rest are sums or averages."""
        mark, evidence = "," if self.sheet.separator == ";" else ".", False

        def value(cell: Cell) -> float:
            return parsed.value(mark) if (parsed := as_number(cell)) else 0.0

        for position, column in self.found.items():
            own = value(cell_at(row, position))
            if own and group and column.kind in ("number", "whole"):
                values = np.array([value(cell_at(self.rows[i], position)) for i in group])
                if np.isclose(own, values.sum(), rtol=2e-3):
                    evidence |= "mw" in column.units and int(np.count_nonzero(values)) >= least
                elif "mw" in column.units or not values.min() <= own <= values.max():
                    return False
        return evidence


def comment_notes(sheet: Sheet, data: Collection[int]) -> list[str]:
    """Return a caveat on comments that look like data: as wide as the data, with a number."""
    widths = {len(sheet.rows[index]) for index in data}
    numbers = [
        sheet.numbers[index]
        for index, row in enumerate(sheet.rows)
        if index not in data and is_comment(row) and len(row) in widths
        if any(map(is_number, (str(row[0]).lstrip("#%/ "), *row[1:])))
    ]
    what = f"{sheet.line} {listing(numbers)}, which has data behind a comment mark"
    return [ignored(what)] if numbers else []


def unit_notes(header: Header, schema: Schema) -> list[str]:
    """Return a caveat if a title or footnote states a unit that the header does not."""
    prose = filter(header.sheet.is_prose, header.sheet.rows[: header.index + 1000])
    said = {word for row in prose for word in words(" ".join(map(str, row)))}
    return [
        Caveat(f"{header.label(m.position)} is not converted, though a title or note says {unit}")
        for column in schema.columns
        if (m := header.matches.get(column.name)) and not m.unit and "mw" in column.units
        for unit in ("kW", "MW", "GW", "pu")
        if unit.lower() in said and column.units.get(unit.lower()) != 1
    ]


def blocks_outside(sheet: Sheet, spans: Sequence[range]) -> Iterator[Sheet]:
    """Yield each stretch of rows outside `spans` that holds more than prose, with its title."""
    places, top = range(len(sheet.rows)), min(span.start for span in spans)
    for read, group in groupby(places, lambda i: any(sheet.numbers[i] in span for span in spans)):
        kept = [] if read else [i for i in group if not is_comment(sheet.rows[i])]
        block = sheet.take(kept)
        rows, numbers = block.rows, block.numbers
        wide = [i for i, row in enumerate(rows) if filled(row) and not sheet.is_prose(row)]
        if not wide:
            continue
        titles = [str(cell) for row in rows[: wide[0]] for cell in row if cell != ""]
        title = titles[-1] if titles else f"from row {numbers[wide[0]]}"
        legend = _LEGEND.search(title) and max(map(filled, rows)) == 2
        numeric = any(as_number(cell) for i in wide for cell in rows[i])
        preamble = numbers[0] < top and len(wide) < 3 and not numeric
        if topic_of_table(title) is None and any(is_number(c) for row in rows for c in row):
            title = f"from row {numbers[wide[0]]}"  # figures matter, even under "Notes"
        if not (legend or preamble):
            yield replace(block, title=title)

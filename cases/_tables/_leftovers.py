"""Further tables in a sheet, above or below those that were read."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby, pairwise

from jaxpso.cases._tables._numbers import is_number
from jaxpso.cases._tables._sheet import Sheet, filled, is_comment
from jaxpso.cases._tables._unused import judge_title


def blocks_outside(sheet: Sheet, spans: Sequence[range]) -> Iterator[Sheet]:
    """Yield each stretch of rows outside `spans` that holds a table, titled as in the sheet."""
    places = range(len(sheet.rows))
    for read, group in groupby(places, lambda i: any(sheet.numbers[i] in span for span in spans)):
        kept = [] if read else [i for i in group if not is_comment(sheet.rows[i])]
        rows = [sheet.rows[i] for i in kept]
        wide = [i for i, row in enumerate(rows) if filled(row) > 1]
        if len(wide) < 2:
            continue
        titles = [str(cell) for row in rows[: wide[0]] for cell in row if cell != ""]
        headed = any(
            not any(map(is_number, rows[a])) and sum(map(is_number, rows[b])) > 1
            for a, b in pairwise(wide)
        )
        named = titles and judge_title(titles[-1]) and not any(map(is_number, rows[wide[0]]))
        if headed or named:
            numbers = [sheet.numbers[i] for i in kept]
            title = titles[-1] if titles else f"from row {numbers[wide[0]]}"
            yield replace(sheet, rows=rows, numbers=numbers, title=title)

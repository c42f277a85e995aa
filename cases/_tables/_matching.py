"""Match the user's headers to the schema's columns, and refuse any that are ambiguous."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple
from unicodedata import normalize

from jaxpso._errors import InputError
from jaxpso._text import Caveat, listing, quoted
from jaxpso.cases._reading import column_option
from jaxpso.cases._tables._header import Header, Match, named
from jaxpso.cases._tables._numbers import as_number
from jaxpso.cases._tables._schema import BRACKETS, Column, Schema, bare_key, key, words
from jaxpso.cases._tables._sheet import filled
from jaxpso.problems.grid import as_name

_UNIT_WORD = re.compile(
    r"per|pu|pct|percent|cents|thousand|million|lakh|[kmg]?(w|va|var)e?(h|hr)?2?|m{0,2}btu|[kmg]j"
    r"|[kg]cal|kg|ton(ne)?s?|lbs?|gal|m3|ohms?|kv|ka|amps?|km|h|hrs?|hours?|minutes|mins|days?"
)
_IN_BRACKETS = re.compile(r"[alkmst]|sec|seconds|10+|0+")  # outside them these are no units


class _Stated(NamedTuple):
    """The unit that a header states."""

    unit: str = ""
    """One of the column's units, if the header has one."""
    foreign: bool = False
    """Whether it has a unit that cannot be converted to the column's."""
    unknown: bool = False
    """Whether it has something in brackets that may or may not be a unit."""


def _stated_unit(header: str, column: Column) -> _Stated:
    """Read the unit from a header's brackets, or else from its last words."""
    if not column.units or key(header) in column.spellings:
        return _Stated(column.spellings.get(key(header), ""))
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
        squared = word == "2" and place > 0 and is_unit(place - 1)
        return squared or bool(_UNIT_WORD.fullmatch(word))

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
        return _Stated(unit)
    return _Stated(foreign=bool(unit), unknown=not unit and outside < len(whole))


def match_columns(header: Header, schema: Schema, mapping: Mapping[str, str]) -> None:
    """Fill `header.matches`, or refuse if a column is missing or could be meant in two ways."""
    header.prefix = schema.prefix or ""
    for column in schema.columns:
        if mapping.get(column.name):
            _match_mapped(header, column, mapping[column.name])
    automatic = [c for c in schema.columns if c.name not in {*mapping, *header.matches}]
    keys = [_key_with_unit(header, position) for position in range(len(header.texts))]
    for column in automatic:
        found = [position for position in header.free if keys[position] in column.spellings]
        if column.is_text and len({keys[position] for position in found}) > 1:
            order = [key(column.name), *column.aliases.split()]  # "bus" before "name"
            first = min((keys[position] for position in found), key=order.index)
            found = [position for position in found if keys[position] == first]
        found = [position for position in found if keys[position] == key(column.name)] or found
        perhaps = [i for i in header.free if keys[i] in column.perhaps.split()]
        found = found or [i for i in perhaps if column.holds(header.cells(i))]
        if column.timed:  # any further ones are read beside it
            days = [i for i in header.free if keys[i] == "day"]
            found = (found or header.of_times() or days)[:1]
        if len(found) > 1:
            raise InputError(
                f"{header.where}: columns {listing(map(header.label, found))} could each be "
                f"{column.name} ({column.meaning}); choose with {header.option(column, found[-1])}"
            )
        if found:
            unit = "pct" * (found[0] in perhaps and keys[found[0]].endswith("pct"))
            unit = column.spellings.get(keys[found[0]], unit)
            header.matches[column.name] = Match(found[0], unit)
    _match_index(header, schema.columns[0], mapping)
    if any(column.name == "count" for column in schema.columns):
        _match_count(header, schema.columns[0], mapping)
    doubts = _doubts(header, automatic, keys, {*mapping, *header.matches})
    missing = schema.lacking({*header.matches, *doubts})
    faults = list(dict.fromkeys(doubts.values()))
    if missing:
        wanted = " or ".join(f"{column.name} ({column.meaning})" for column in missing)
        options = column_option(**{header.prefix + column.name: "HEADER" for column in missing})
        texts = {i: header.texts[i] for i in header.free if header.texts[i]}
        fitting = [i for i in texts if not all(_stated_unit(texts[i], c).foreign for c in missing)]
        others = listing(map(header.label, fitting), 12)
        faults.append(
            f"the {schema.name} table has no column for {wanted}; add it"
            + f", or point to it with {options}" * (schema.prefix is not None)
            + (f" (not recognised: {others})" if others else "")
        )
    if faults:  # all at once, to spare the user a run for each
        raise InputError(f"{header.where}: {'. Also, '.join(faults)}")


def _key_with_unit(header: Header, position: int) -> str:
    """Treat "Reserve" above "10%" as "Reserve (%)", and "Rating (A)" as one in amperes."""
    plain = key(header.texts[position])
    if _in_amperes(header, position):
        return plain + "mps"
    sample = header.cells(position)[:5]
    percent = any(str(cell).endswith("%") and as_number(cell) for cell in sample)
    return plain + "pct" * (percent and not re.search("pct|percent|[mk]w$", plain))


def _in_amperes(header: Header, position: int) -> bool:
    """An (A) is a unit, unless it stands beside a (B)."""
    own, *texts = (normalize("NFKC", t)[-3:] for t in (header.texts[position], *header.texts[:50]))
    return own in ("(A)", "[A]") and {"(B)", "[B]"}.isdisjoint(texts)


def _match_mapped(header: Header, column: Column, theirs: str) -> None:
    found = named(header.texts, theirs)
    given = column_option(**{header.prefix + column.name: theirs})
    if not found:
        have = listing(map(header.label, range(len(header.texts))), 20)
        raise InputError(f"{header.where}: {given} names no column here; there are {have}")
    if len(found) > 1:
        raise InputError(
            f"{header.where}: {given} fits {len(found)} columns; give the position, as in "
            + column_option(**{header.prefix + column.name: f"#{found[0] + 1}"})
        )
    if found[0] not in header.free:
        raise InputError(f"{header.where}: column {header.label(found[0])} is given two meanings")
    text = header.texts[found[0]]
    unit, foreign, unknown = _stated_unit(text, column)
    if _is_foreign(header, found[0], column):
        raise InputError(f"{header.where}: {_other_unit(header, found[0], column)}")
    if foreign or unknown:
        misfit = f"the unit in {quoted(text)} does not fit {column.name}"
        header.notes.append(Caveat(f"{misfit}; its values are not converted"))
    header.matches[column.name] = Match(found[0], unit)


def _is_foreign(header: Header, position: int, column: Column) -> bool:
    """Whether a header's unit rules a column out. A price unit on a time is only a mistake."""
    text = header.texts[position]
    price = re.search(r"[(\[][$€£].*", text)
    times = [header.texts[m.position] for name, m in header.matches.items() if name.endswith("_h")]
    slip = price and (column.name.endswith("_h") or any(price[0] in time for time in times))
    amperes = _in_amperes(header, position) and "mw" in column.units
    return amperes or (_stated_unit(text, column).foreign and not slip)


def _other_unit(header: Header, position: int, column: Column) -> str:
    text = header.texts[position]
    price = "cents" in "".join(column.units)
    how = "convert its values, or correct its header if that is wrong"
    if price and re.search("btu|[kmg]j|cal", key(text)):
        how = "multiply heat by the fuel price in a new column, and use that"
    return (
        f"the unit of {header.label(position)} cannot be converted to that of {column.name} "
        f"({column.meaning}){', as it is not such a price' * price}; {how}"
    )


def _match_index(header: Header, column: Column, mapping: Mapping[str, str]) -> None:
    """Let a first column without a header name the rows, unless it only counts from 0."""
    if not column.is_text or column.name in {*mapping, *header.matches}:
        return
    if header.index >= 0 and header.texts[:1] in ([""], ["#"]) and 0 in header.free:
        cells = [row[0] for row in header.sheet.rows[header.index + 1 :] if filled(row)]
        if cells and "" not in cells and str(cells[0]) != "0":
            header.matches[column.name] = Match(0, "")


def _match_count(header: Header, name: Column, mapping: Mapping[str, str]) -> None:
    """Decide whether numbers under "Units" or "No." count identical rows or name the rows."""
    texts = [i for i in header.free if not any(map(as_number, header.cells(i)))]
    texts = [i for i in texts if 0 < len(header.cells(i)) == len(set(header.cells(i)))]
    match = header.matches.get(name.name)
    if match and mapping.keys().isdisjoint((name.name, "count")) and "count" not in header.matches:
        cells = [str(as_name(cell)) for cell in header.cells(match.position)]
        numbers = [int(cell) for cell in cells if re.fullmatch("[0-9]{1,2}", cell)]
        word, label = key(header.texts[match.position]), header.label(match.position)
        numbered = sorted(numbers) in ([*range(len(cells))], [*range(1, len(cells) + 1)])
        if word not in ("units", "no", "number", "") or numbered or len(numbers) < len(cells):
            return
        counts = len(set(numbers)) < len(numbers) or (word == "units" and bool(texts))
        taken, other = ("count", "name")[:: 1 if counts else -1]
        option = header.option(name if counts else replace(name, name="count"), match.position)
        doubt = f"{label} is taken to {taken} the {name.name}s; add {option} if it is their {other}"
        header.notes += [Caveat(doubt)] * bool(counts or texts)
        if counts:
            header.matches["count"] = header.matches.pop(name.name)
    if texts and "count" in header.matches and name.name not in {*mapping, *header.matches}:
        header.matches[name.name] = Match(texts[0], "")


def _doubts(
    header: Header, columns: list[Column], keys: list[str], settled: set[str]
) -> dict[str, str]:
    """Return a question for each column that some unmatched header might mean."""
    doubts = {}
    for column in columns:
        match = header.matches.get(column.name)
        pattern = column.lookalike or "(?!)"
        alike = [i for i in header.free if re.search(pattern, keys[i])]
        if column.units and (column.required or column.lookalike):
            alike[:0] = [i for i in header.free if bare_key(header.texts[i]) in column.spellings]
        if match:
            # A bare "Demand" beside "Peak demand (MW)" may only number the demands.
            units = tuple(unit for unit in column.units if len(unit) > 1)
            rivals = [i for i in alike if keys[i].endswith(units)]
            if rivals and column.required and not match.unit:
                doubts[column.name] = (
                    f"columns {header.label(match.position)} and {header.label(rivals[0])} could "
                    f"each be {column.name}; choose with {header.option(column, rivals[0])}"
                )
        elif not settled.isdisjoint(column.unless.split()):
            continue
        elif alike and column.advice:
            doubts[column.name] = column.advice(listing(map(header.label, dict.fromkeys(alike))))
        elif alike:
            others = [c for c in columns if c.name in column.unless.split()]
            doubts[column.name] = _question(header, alike, column, others)
    return doubts


def _question(header: Header, alike: list[int], column: Column, others: list[Column]) -> str:
    """Ask whether a header means `column`, offering only what would read it in the right unit."""
    position = min(alike, key=lambda i: _stated_unit(header.texts[i], column).foreign)
    text = header.texts[position]
    way_out = "" if column.required else f", or add {header.option(column, None)} for none"
    asked = f"column {header.label(position)} might be {column.name} ({column.meaning})"
    if not _is_foreign(header, position, column):
        return f"{asked}: add {header.option(column, position)} if it is{way_out}"
    ways = "".join(
        f"; or add {header.option(other, position)} if it is the {other.meaning}"
        for other in others
        if _stated_unit(text, other).unit
    )
    return f"{_other_unit(header, position, column)}{ways}{way_out}"

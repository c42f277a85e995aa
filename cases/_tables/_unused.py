"""Whether a column or table that was not read could change the answer.

Every reader asks here. Only what is known to be harmless passes as a routine note; the rest
becomes a `Caveat`, which says what kind of answer it bears on.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

from jaxpso._text import About, Caveat, listing, quoted
from jaxpso.cases._tables._numbers import Cell, as_flag, is_missing, is_number, spell
from jaxpso.cases._tables._schema import Schema, bare_key, key, words
from jaxpso.cases._tables._sheet import Sheet, filled, is_comment

_MOST_NAMED = 200

# Headers, as `bare_key` writes them.
_LABEL = re.compile(
    r".*(name|label|uid|index|idx|serial|code)|(line|branch|edge|unit|gen|bus|load|plant)?"
    r"(id|no|nr|num|number)?|row|sno|srno|slno|unnamed\d*|key|ckt|circuit(id|no)?|area|subarea|(loss)?zone"
    r"|region|owner|country|substation|(bus|line|unit|fuel)?(type|typ)|category|carrier"
    r"|lat(itude)?|lon(g|gitude)?|lng|(coord|pos)?[xy](coord|pos)?|year|month|day|date|weekday"
    r"|(base|nominal|rated)?(kv|voltage)(level)?|vn(om)?(kv)?|subnetwork"
)
_ELECTRICAL = re.compile(  # of an AC power flow, or of a drawing
    r"(br|line)?[rbg](pu|ohms?|s)?(eff)?|b2|halfb|(line)?charging|.*(resistance|susceptance)|bs"
    r"|length.*|km|distance|v(m|a|g|0|set|mag|ang|min|max)?(pu.*)?|v?ang(le|min|max)|q[gct]?(min|max)?"
    r"|mbase|basemva|rate[bc]|(is)?(transformer|trafo|trans)|q[ft]|pt|mvarshuntb|mvarinj"
)
_IN = re.compile(r"status|^state|service|^avail|online|^active$|enabled|closed|energi|^(u|st|on)$")
_OUT = re.compile(r"out(age|of)|unavail|^(is|normally)?open|retired|mainten|construction|disabled")
_LIMIT = re.compile(
    r"ramp|lim|max|min|cost|price|rate|hour|window|avail|curve|must|capacity|profile"
)
_BUS = re.compile(r"bus|node|neighbo|connect|adjacen|tertiary|^from|^to$")
_POWER = re.compile(r"load|demand|gen|inject|mw|kw|var|wind|solar|^pv|^[pq][dgl0]?$|^[pq]set")
_PMU = re.compile(r"pmu|channel|measure|meter|redundan|critical|candidate|observ|cost|weight")
_REMARK = re.compile(
    r"(?i)\b(out of service|outage|offline|retired|decommissioned|mothballed|disconnected"
    r"|not in (use|service)|normally open|planned|unavailable|dismantled|de-?energi[sz]ed"
    r"|(under|in) (construction|repair|maintenance))\b|^(open|(hv)?dc( \w+)?)$"
)
_NOT_THERMAL = {"wind", "solar", "pv", "hydro", "storage", "battery", "bess"}

# Titles, as words with spaces between them.
_PROSE = re.compile(
    r"((read ?me|notes?|legend|key|info|about|sources?|references?|licen[cs]e|changelog|contents"
    r"|description|meta(data)?|layout|areas?|zones?|owners?|solution|answer|summary|runs"
    r"|placement|schedule|dispatch|islands|opened|data|and|\d+)( |$))+"
    r"|.*\b(res|results?|geo(data)?|coord\w*)\b.*"
)
_BRANCHES = re.compile(
    r"line|branch|edge|link|feeder|cable|trans?f|trafo|xfmr|switch|breaker|coupler|jumper|\btie"
    r"|reactor|series|adjacen|topolog|outage|status|mainten"
)
_INJECTIONS = re.compile(
    r"bus|load|demand|gen|unit|plant|stor|batter|wind|solar|\bpv|hydro|dc|conv|svc|statcom|facts"
    r"|motor|machine|zib|zero"
)
_LIMITS = re.compile(r"limit|rating|constraint|interface|shunt|cost|price|ramp|reserve|avail")


def ignored(what: str, about: About = "all") -> Caveat:
    return Caveat(f"ignored: {what}", about)


def unused_notes(kind: str, judged: Iterable[tuple[str, About | None]]) -> list[str]:
    """Return a note on the harmless columns or tables, and caveats that name all the others."""
    groups = defaultdict(list)
    for label, about in judged:
        groups[about].append(label)
    return [
        ignored(f"{kind}{'s' * (len(labels) > 1)} {listing(labels, _MOST_NAMED)}", about)
        if about
        else f"{kind}s not used: {listing(labels, 20)}"
        for about, labels in groups.items()
    ]


def judge_column(header: str, cells: Sequence[Cell], schema: Schema) -> About | None:
    """Return what an unused column of a table bears on, or None if it is harmless."""
    name = bare_key(header)
    values = {cell for cell in cells if not is_missing(cell)}
    if not values or re.fullmatch(schema.harmless or "(?!)", name):
        return None
    flags = set(map(as_flag, values))
    removes: About = "injections" if schema.part == "injections" else "all"
    if _OUT.search(name):
        return None if flags == {False} else removes
    if _IN.search(name) and (name != "state" or flags != {None}):  # a state may be Texas
        return None if flags == {True} else removes
    if None in flags and not any(map(spell, values)):
        pattern = _BUS if schema.part else _LIMIT
        normally_open = {"NO", "NC"} <= values
        telling = normally_open or (pattern.search(name) and not _LABEL.fullmatch(name))
        return removes if telling or any(_REMARK.search(str(v)) for v in values) else None
    if schema.part == "buses" and name.endswith("type") and not values.isdisjoint((4, "4")):
        return "all"  # MATPOWER's and PSS/E's code for a bus that is out of service
    if not schema.part and name in ("number", "num"):  # or a count of identical units
        return None if _counts_rows(cells) else "all"
    if not schema.part and name in ("no", "nr") and len(values) < len(cells):
        return "all"
    if flags == {False} or (not name and _counts_rows(cells)) or (name and _LABEL.fullmatch(name)):
        return None
    if not schema.part:
        return None if name in ("bus", "node") else "all"
    if _ELECTRICAL.fullmatch(name) or (
        schema.part == "branches" and flags == {True} and "extendable" not in name
    ):
        return None
    if schema.part == "branches":
        if re.search("parallel|circuits", name):
            return "circuits"
        like_status = flags == {True, False} and not re.search("tap|ratio|shift|extendable", name)
        return "all" if like_status or _BUS.search(name) else "powers"
    if schema.part == "buses" and _PMU.search(name):
        return "pmus"
    return "injections" if schema.part == "buses" and _POWER.search(name) else "powers"


def not_thermal(columns: Iterable[tuple[str, Sequence[Cell]]]) -> list[str]:
    """Return a caveat if one of a units table's unused columns tells of wind or the like."""
    for label, cells in columns:
        kinds = [str(c) for c in dict.fromkeys(cells) if not _NOT_THERMAL.isdisjoint(words(str(c)))]
        if kinds and re.search("fuel|type|carrier|techn|categ|source", key(label)):
            firm = "unless an availability table limits it, every unit can give max_mw in any hour"
            return [Caveat(f"{label} has {listing(map(quoted, kinds))}, but {firm}")]
    return []


def _counts_rows(cells: Sequence[Cell]) -> bool:
    texts = list(map(str, cells))
    return any(texts == list(map(str, range(start, start + len(texts)))) for start in (0, 1))


def judge_title(title: str) -> About | None:
    """Return what a grid's table of this name bears on, or None if the name does not tell."""
    name = " ".join(words(title))
    kinds: tuple[tuple[re.Pattern[str], About], ...] = (
        (re.compile("pmu|measure"), "pmus"),
        (re.compile(r"cost|dc|\bif\b"), "injections" if "dc" in name else "powers"),
        (_BRANCHES, "all"),
        (_INJECTIONS, "injections"),
        (_LIMITS, "powers"),
    )
    return next((about for pattern, about in kinds if pattern.search(name)), None)


def judge_table(title: str, sheet: Sheet | None, grid: bool) -> About | None:
    """Return what an unread table bears on, or None if it is harmless.

    `sheet` is None if it was not opened. `grid` is False for the tables of a schedule.
    """
    name, about = " ".join(words(title)), judge_title(title)
    if _PROSE.fullmatch(name):
        return None
    rows = [row for row in sheet.rows[:200] if filled(row) and not is_comment(row)] if sheet else []
    numbers = any(is_number(cell) for row in rows for cell in row)
    if sheet and not (about or numbers) and (not grid or all(filled(row) < 2 for row in rows)):
        return None
    if sheet and sheet.in_script and not about and len({c for row in rows for c in row}) == 1:
        return None  # the right-hand side or the bounds of the script's own model
    if not grid:
        return "all"
    header = next((row for row in rows if filled(row) > 1), [0])
    ends = sum(bool(_BUS.search(key(cell))) and "name" not in key(cell) for cell in header)
    if ends > 1 and about != "pmus":
        return "all"
    return about or ("all" if any(map(is_number, header)) else "powers")

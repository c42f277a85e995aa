"""Decide what to say about data that was not read: a note if it is harmless, else a `Caveat`.

Only what is on a list here is harmless. docs/input.md gives the same lists.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from jaxpso._text import About, Caveat, listing, quoted
from jaxpso.cases._tables._numbers import Cell, as_flag, as_number, is_missing
from jaxpso.cases._tables._schema import Part, Schema, bare_key, words
from jaxpso.cases._tables._sheet import Sheet, filled

# What cannot change an answer. Headers are matched as `bare_key` writes them.
_LABELS = re.compile(
    r".*name|label|uid|genid|ckt|circuit(id|no)?|(sub)?area|(loss)?zone|region|owner|operator|country"
    r"|city|address|location|site|plant|(sub)?station|subnetwork|manufacturer|conductor"
    r"|lat(itude)?|lon(g|gitude)?|lng|(coord|pos)[xy]|[xy](coord|pos)"
    r"|(base|nominal|rated)?(kv|voltage)(level)?|vn(om)?(kv)?"
)
_NUMBERING = re.compile(
    r"(line|branch|edge|unit|gen|bus|load|plant|site|customer)(u?id|idx|index|code|no|nr|num(ber)?)"
    r"|id|idx|index|(s[rl]?|serial)n[or]|row|serial|unnamed\d*"
)
_UNMODELLED: dict[Part, str] = {  # what only an AC flow, a dynamic study or a drawing needs
    "": "bus|node",
    "branches": r"(br|line)?[rbg](pu|ohms?)?(eff)?|b2|halfb|(line)?charging|.*(resist|suscept)ance"
    r"|length.*|km|distance|angm(in|ax)|rat(e|ing)[bc]|(is)?(transformer|trafo|trans)|q[ft]|pt",
    "buses": r"[xy]|pos|bs?|mvarshuntb|v(m|a|set|mag|ang|min|max)?(pu.*)?|angle|q[gc]?(min|max)?",
    "injections": r"q[gct]?[12]?(min|max)?|mvarinj|v(g|0|set.*)|vmpu.*|mbase|basemva|pc[12]|apf"
    r"|ramp.*|.*cost.*|fuel.*|carrier|.*type|inertia.*|[hd]|x[dql].{0,2}|t[dq][o0].{0,2}|ra",
}
_NONE_IF_ZERO = re.compile(
    r".*(cost|co2|emission|extendable|maintainable|shift|shunt).*|angle|tap|gs?|pnommod"
)
_IN = re.compile(r".*(status|service|online|enabled|closed|energi[sz]ed)|state|available|active")
_OUT = re.compile(r".*(outage|outof|unavail|retired|mainten|disabled).*|(is|normally)?open")
_KINDS = re.compile(  # the words that a column of text may hold, under any header
    r"coal|lignite|gas|natural|ng|lng|oil|diesel|distillate|nuclear|uranium|biomass|biogas|waste"
    r"|thermal|steam|turbine|engine|combined|open(?= cycle)|cycle|[co]cgt|[cgs]t|cc|hard|brown|fuel"
    r"|base|baseload|mid|peak|peaker|peaking|industrial|commercial|residential|existing"
    r"|line|cable|overhead|underground|ohl|ac|transformer|trafo|xfmr|feeder|[lt]"
    r"|pq|pv(?= bus)|load|gen|generator|bus"
)
_RESULTS_AND_PROSE = re.compile(  # titles, as words with spaces between them
    r"(read ?me|notes?|legend|key|info|about|sources?|references?|licen[cs]e|changelog|contents"
    r"|description|meta(data)?|crs|layout|areas?|zones?|owners?|solution|answer|summary|runs"
    r"|placement|schedule|islands?|opened)( (data|and|notes|sources|txt|json|m|\d+))*"
    r"|.*\b(res|results?|geo(data)?|coord\w*)\b.*"
)
REMARK = re.compile(  # these words make even a column of labels a caveat
    r"(?i)\b(out of service|outage|offline|retired|decommissioned|mothballed|disconnected|planned"
    r"|proposed|future|candidate|not in (use|service)|normally open|unavailable"
    r"|under construction)\b"
)

# What is known to affect only some of the problems on a grid. All else affects all of them.
_BUS_WORDS = re.compile(r"bus|node|neighbo|connect|adjacen|tertiary|^from|^to$")
_COLUMNS_BEAR_ON: tuple[tuple[Part, str, About], ...] = (
    ("branches", r"parallel|circuits", "circuits"),
    (
        "branches",
        r"\b(rat(e|ing|io)[a-c]?|limit|thermal|capacity|tap|shift|angle|phi|flow|loss(es)?|cost"
        r"|weight|loading|impedance|reactance|ampacity|current|[ipsq] ?(nom|max|min|from|to)|[pqxz]"
        r"|[km](w|var?)|k?a(?!.)|amps?|ohms?|pu)\b",
        "powers",
    ),
    ("buses", r"pmu|channel|measure|redundan|observ", "pmus"),
    ("buses", r"load|demand|gen|inject|[mk](w|va)|wind|solar|^pv|^[pq][dgl0]?\b", "injections"),
    ("buses", r"^gs?\b|shunt|priorit", "powers"),
    ("injections", r"^[pq] ?(m(in|ax)|nom)|limit|rating|time", "powers"),
    ("injections", r"", "injections"),
)
_TITLES_BEAR_ON: tuple[tuple[str, About], ...] = (
    (r"pmu|measure", "pmus"),
    (r"dc", "injections"),
    (r"cost|\bif\b", "powers"),
    (
        r"line|branch|edge|link|feeder|cable|trans?f|trafo|xfmr|switch|breaker|coupler|jumper|\btie"
        r"|reactor|series|adjacen|topolog|outage|status|mainten",
        "all",
    ),
    (
        r"bus|load|demand|gen|unit|plant|stor|batter|wind|solar|\bpv|hydro|conv|svc|statcom|facts"
        r"|motor|machine|zib|zero",
        "injections",
    ),
    (r"limit|rating|constraint|interface|shunt|price|ramp|reserve|avail|hour", "powers"),
)


def ignored(what: str, about: About = "all") -> Caveat:
    return Caveat(f"ignored: {what}", about)


def unused_notes(kind: str, judged: Iterable[tuple[str, About | None]]) -> list[str]:
    """Return a note on the harmless columns or tables, and caveats that name all the others."""
    groups = defaultdict(list)
    for label, about in judged:
        groups[about].append(label)
    return [
        ignored(f"{kind}{'s' * (len(labels) > 1)} {listing(labels, 200)}", about)
        if about
        else f"{kind}s not used: {listing(labels, 20)}"
        for about, labels in groups.items()
    ]


def column_notes(columns: Mapping[str, tuple[str, Sequence[Cell]]], schema: Schema) -> list[str]:
    """Return the notes on a table's unused columns, given as label -> (header, cells)."""
    judged: list[tuple[str, About | None]] = []
    for label, (header, cells) in columns.items():
        if values := [cell for cell in dict.fromkeys(cells) if not is_missing(cell)]:
            texts = [value for value in values if isinstance(value, str) and not as_number(value)]
            odd = [text for text in texts if not _is_kind(text, header)]
            remarks = [text for text in odd if REMARK.search(text)]
            listed = _is_listed(header, cells, values, schema) and not remarks
            if listed or not (odd or any(map(as_number, values))):
                judged.append((label, None))
            else:
                shown = f"{label} (with {quoted((remarks or odd)[0])})" if odd else label
                judged.append((shown, _bears_on(header, values, schema.part, bool(odd))))
    return unused_notes("column", judged)


def _is_kind(text: str, header: str) -> bool:
    """Whether a cell only says what kind of equipment this is, or gives its type code."""
    code = bare_key(header).endswith("type") and re.match(r"\S*(\d\S*[A-Z]|[A-Z]\S*\d)", text)
    plain = re.sub(rf"\b({_KINDS.pattern})\b", "", " ".join(words(text)))
    return bool(code or (words(text) and not plain.strip()))


def _is_listed(header: str, cells: Sequence[Cell], values: list[Cell], schema: Schema) -> bool:
    """Whether a column is on one of the lists of harmless columns."""
    name, flags = bare_key(header), set(map(as_flag, values))
    counts_rows = all(str(cell) == str(k) for k, cell in enumerate(cells, str(cells[0]) == "1"))
    return bool(
        re.fullmatch(f"{schema.harmless or '(?!)'}|{_UNMODELLED[schema.part]}", name)
        or _LABELS.fullmatch(name)
        or (name == "state" and all(re.fullmatch("[A-Z]{2}", str(value)) for value in values))
        or (_NUMBERING.fullmatch(name) and (schema.part or len(values) == len(cells)))
        or (re.fullmatch("|n[or]|num(ber)?|line|branch", name) and counts_rows)
        or (flags == {False} and (_OUT.fullmatch(name) or _NONE_IF_ZERO.fullmatch(name)))
        or (flags == {True} and not _OUT.fullmatch(name) and _IN.fullmatch(name))
        or (flags == {True} and re.search("parallel|circuits", name))
    )


def _bears_on(header: str, values: list[Cell], part: Part, text: bool) -> About:
    name = " ".join(words(header))
    if part == "branches" and not (name or text):  # fractions are no status, year or bus
        whole = all(re.fullmatch(r"\d+([.,]0+)?", str(value)) for value in values)
        return "all" if whole and len(values) > 1 else "powers"
    if part == "buses" and name.endswith("type") and set(map(str, values)) <= set("0123"):
        return "powers"  # in every convention, only a 4 takes a bus out of service
    if part != "injections" and text:
        return "all"
    rules = [rule[1:] for rule in _COLUMNS_BEAR_ON if rule[0] == part]
    return next((about for pattern, about in rules if re.search(pattern, name)), "all")


def topic_of_title(title: str) -> About | None:
    """Return which answers a grid's table of this name affects, or None if that is unknown."""
    name = " ".join(words(title))
    return next((about for pattern, about in _TITLES_BEAR_ON if re.search(pattern, name)), None)


def topic_of_table(title: str, sheet: Sheet | None = None, grid: bool = False) -> About | None:
    """Return which answers an unread table affects, or None if it is harmless.

    `sheet` is None if it was not opened. `grid` says that the table lies beside those of a grid.
    """
    about, rows = topic_of_title(title), [row for row in sheet.rows if filled(row)] if sheet else []
    if _RESULTS_AND_PROSE.fullmatch(" ".join(words(title))):
        return None
    if sheet and not about and all(map(sheet.is_prose, rows)):
        return None
    if sheet and sheet.in_script and not about and len({c for row in rows for c in row}) == 1:
        return None  # the right-hand side or the bounds of the script's own model
    header = map(bare_key, map(str, next((row for row in rows if filled(row) > 1), [])))
    ends = sum(bool(_BUS_WORDS.search(name)) and "name" not in name for name in header)
    return (grid and (ends < 2 or about == "pmus") and about) or "all"

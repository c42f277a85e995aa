"""Split the text of a PSS/E .raw file into sections, records and fields."""

import math
import re
from collections.abc import Iterator

from jaxpso._errors import InputError
from jaxpso._text import quoted
from jaxpso.cases import _limits

# PSS/E does not escape an apostrophe in a name, so a name ends at the one before a separator.
_FIELD = re.compile(
    r"""\s*(?:'([^']*+(?:'[^',]*+)*?)'(?=\s*,)|'(.*?)'(?![^\s/])|"([^"]*)"|(/.*)"""
    r"""|([^\s,/'"]+)|(?=,))\s*,?"""
)
_HEADER = re.compile(r"(\s*@!.*\n)*\s*[01][\s,]+[\d.]+\s*(,[\s\d.,]*|[\s\d.]*)(/.*)?\n")
_END = re.compile(r"""\s*0\s*(/.*|,\s*)?""")
_QUIT = re.compile(r"(?i)\s*Q\s*(/.*)?")
_BUS = re.compile(r"""\s*[1-9]\d*[\s,]+['"].*['"][\s,]+[\d.]+[\s,]+[1-4]\b""")
_NEW_IN_36 = re.compile("droop|rating|load type")


def looks_like_psse(text: str) -> bool:
    marked = re.search(r"(?i)end of bus data|PSS.{0,4}E", text[:2_000_000])
    return bool(marked and _HEADER.match(text[:2000]))


def _split(line: str, where: str) -> list[str]:
    fields, at, line = [], 0, line.rstrip()
    _limits.check_count(where, len(line), 10_000, "characters in a record")
    while at < len(line):
        if not (match := _FIELD.match(line, at)):
            raise InputError(f"{where}: a quotation mark is never closed: {quoted(line[at:])}")
        if match[4] is not None:
            break
        fields.append(match[match.lastindex] if match.lastindex else "")
        at = match.end()
    return fields


class Record:
    """One line, whose fields are taken by position. An omitted field has PSS/E's default."""

    def __init__(self, where: str, line: str) -> None:
        self.where, self.fields = where, _split(line, where)

    def text(self, index: int) -> str:
        return self.fields[index] if index < len(self.fields) else ""

    def number(self, index: int, default: float = 0.0) -> float:
        text = self.text(index)
        try:
            value = float(text.upper().replace("D", "E")) if text else default
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.error(index, "a number")
        return value

    def whole(self, index: int, default: int = 0, most: int = 10**9) -> int:
        text = self.text(index)
        if text and not (re.fullmatch(r"[-+]?[0-9]{1,9}", text) and abs(int(text)) <= most):
            limit = f" up to {most}" if most < 10**9 else ""
            raise self.error(index, f"a whole number{limit}")
        return abs(int(text)) if text else default  # a minus marks a line's metered end

    def error(self, index: int, wanted: str) -> InputError:
        found = quoted(self.fields[index])
        return InputError(f"{self.where}: field {index + 1} is {found}, not {wanted}")


class Sections:
    """A cursor over the records of a file, which reads them section by section."""

    def __init__(self, text: str, source: str) -> None:
        self.source = source
        numbered = enumerate(text.lstrip("\n").split("\n"), 1 + len(text) - len(text.lstrip("\n")))
        lines = [(row, line) for row, line in numbered if not line.lstrip().startswith("@!")]
        if not lines:
            raise InputError(f"{source}: there are only comments")
        head = self._record(*lines[0])
        if head.whole(0, most=1):
            raise InputError(f"{head.where}: this is a change case (IC = 1); give a whole case")
        self.base_mva = head.number(1, 100.0)
        # Two titles follow the first row, unless an editor has dropped one.
        start = next((i for i in (1, 2) if lines[i:] and _BUS.match(lines[i][1][:200])), 3)
        skipped = "", "/", "#", "!"  # empty rows and comments
        self.lines = [(row, line) for row, line in lines[start:] if line.strip()[:1] not in skipped]
        self.at = 0
        self.revision = int(head.number(2)) or self._guess_revision(lines[0][1], text)
        if not 29 <= self.revision <= 36:
            raise InputError(
                f"{head.where}: this is of revision {self.revision}; save it as one of 29 to 36"
            )
        self.rating_sets: dict[str, float] = {}
        if self.revision >= 34 and self.lines and not re.match(r"\s*[1-9]", self.lines[0][1]):
            self.skip()  # system-wide data

    def _record(self, row: int, line: str) -> Record:
        return Record(f"{self.source}, row {row}", line)

    def _guess_revision(self, header: str, text: str) -> int:
        if stated := re.search(r"PSS.{0,4}E\D{0,2}(\d\d)", header):
            return int(stated[1])
        if re.search(r"(?i)transformer adjustment", text):
            return 26
        ends = [i for i, (_, line) in enumerate(self.lines[:-1]) if _END.fullmatch(line)]
        # The third section holds generators up to revision 30, and fixed shunts from then on.
        generators = len(ends) > 1 and len(self._record(*self.lines[ends[1] + 1]).fields) > 6
        return 30 if generators else 33

    def _ahead(self) -> tuple[int, str]:
        """Return where the next section ends, and what the comment there calls it."""
        for end in range(self.at, len(self.lines)):
            line = self.lines[end][1]
            if _QUIT.fullmatch(line):
                return end, ""
            if _END.fullmatch(line):
                said = re.search(r"(?i)end of (.*?) data", line)
                return end, said[1].casefold() if said else ""
        return len(self.lines), ""

    @property
    def ended(self) -> bool:
        return self.at == len(self.lines) or bool(_QUIT.fullmatch(self.lines[self.at][1]))

    @property
    def label(self) -> str:
        return self._ahead()[1]

    def skip(self) -> int:
        """Pass over a section, and return how many rows it has."""
        start, self.at = self.at, self._ahead()[0]
        count = self.at - start
        self.at += not self.ended
        return count

    def section(self, name: str, most: int = 5 * _limits.LINES) -> Iterator[Record]:
        """Yield the records of a section that must come next, under this name."""
        if self.revision >= 36:
            self._pass_new_sections(name)
        end, said = self._ahead()
        if end == len(self.lines):
            raise InputError(f"{self.source}: the {name} data never end; is the file cut short?")
        _limits.check_count(self.source, end - self.at, most, f"rows of {name} data")
        yield from self.records()
        if said and name not in said:
            raise InputError(
                f"{self.source}, row {self.lines[end][0]}: in revision {self.revision} the {name} "
                f"data end here, not {quoted(said)}; correct the revision in the first row"
            )

    def _pass_new_sections(self, before: str) -> None:
        """Read or skip the sections that revision 36 adds before the generators and branches."""
        unnamed = not self.label and before in ("gen", "branch")
        while not self.ended and (unnamed or _NEW_IN_36.search(self.label)):
            if "rating" in self.label or (unnamed and before == "branch"):
                self.rating_sets |= {r.fields[0].strip(): r.number(2) for r in self.records()}
            else:
                self.skip()
            unnamed = False

    def records(self) -> Iterator[Record]:
        """Yield the first row of each record up to the section's end; `next` gives further rows."""
        while not self.ended:
            row, line = self.lines[self.at]
            self.at += 1
            if _END.fullmatch(line):
                return
            yield self._record(row, line)

    def next(self) -> Record:
        if self.at == len(self.lines):
            cause = "the last record is incomplete; is the file cut short?"
            raise InputError(f"{self.source}: {cause}")
        self.at += 1
        return self._record(*self.lines[self.at - 1])

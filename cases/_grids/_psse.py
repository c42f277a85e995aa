"""PSS/E .raw files of revisions 29 to 35.

powerio refuses revisions before 32, and shifts columns in a file that states none.
So the records are checked here and rewritten in the layout of 33, from which powerio works out
the transformer impedances.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator

from jaxpso._errors import InputError
from jaxpso._text import quoted
from jaxpso.cases._grids._equipment import Equipment
from jaxpso.cases._grids._powerio import parse
from jaxpso.problems.grid import BusName

_FIELD = re.compile(r"""\s*(?:'([^']*)'|"([^"]*)"|(/.*)|([^\s,/'"]+)|(?=,))\s*,?""")
_HEADER = re.compile(r"(\s*@!.*\n)*\s*[01][\s,]+[\d.]+\s*(,[\s\d.,]*|[\s\d.]*)(/.*)?\n")
_END = re.compile(r"""\s*0\s*(/.*|,\s*)?""")


def looks_like_psse(text: str) -> bool:
    marked = re.search(r"(?i)end of bus data|PSS.{0,4}E", text[:2_000_000])
    return bool(marked and _HEADER.match(text[:2000]))


def _split(line: str) -> list[str]:
    fields, at = [], 0
    while at < len(line) and (match := _FIELD.match(line, at)) and match[3] is None:
        fields.append(match[match.lastindex] if match.lastindex else "")
        at = match.end()
    return fields


class _Record:
    """One line, whose fields are taken by position. An omitted field has PSS/E's default."""

    def __init__(self, where: str, line: str) -> None:
        self.where, self.fields = where, _split(line)

    def number(self, index: int, default: float = 0.0) -> float:
        text = self.fields[index] if index < len(self.fields) else ""
        try:
            value = float(text.upper().replace("D", "E")) if text else default
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.error(index, "a number")
        return value

    def whole(self, index: int, default: int = 0, most: int = 10**9) -> int:
        text = self.fields[index] if index < len(self.fields) else ""
        if text and not (re.fullmatch(r"[-+]?[0-9]{1,9}", text) and abs(int(text)) <= most):
            raise self.error(
                index, f"a whole number up to {most}" if most < 10**9 else "a whole number"
            )
        return abs(int(text)) if text else default  # a minus marks a line's metered end

    def error(self, index: int, wanted: str) -> InputError:
        return InputError(
            f"{self.where}: field {index + 1} is {quoted(self.fields[index])}, not {wanted}"
        )


class _Rewriter:
    """Reads the sections in order, and collects their records in the layout of revision 33."""

    def __init__(self, text: str, source: str) -> None:
        self.source = source
        numbered = enumerate(text.lstrip("\n").split("\n"), 1 + len(text) - len(text.lstrip("\n")))
        lines = [(row, line) for row, line in numbered if not line.lstrip().startswith("@!")]
        head = self._record(*lines[0])
        if head.whole(0, most=1):
            raise InputError(f"{head.where}: this is a change case (IC = 1); give a whole case")
        self.base_mva = head.number(1, 100.0)
        self.lines = [(row, line) for row, line in lines[3:] if line.strip()]
        self.at = 0
        self.revision = int(head.number(2)) or self._guess_revision(lines[0][1], text)
        if not 29 <= self.revision <= 35:
            raise InputError(
                f"{head.where}: this is of revision {self.revision}; save it as one of 29 to 35"
            )
        self.buses: dict[int, float] = {}  # each with its voltage
        self.winding_states: list[list[bool]] = []

    def _record(self, row: int, line: str) -> _Record:
        return _Record(f"{self.source}, row {row}", line)

    def _guess_revision(self, header: str, text: str) -> int:
        if stated := re.search(r"PSS.{0,4}E\D{0,2}(\d\d)", header):
            return int(stated[1])
        if re.search(r"(?i)transformer adjustment", text):
            return 26
        ends = [i for i, (_, line) in enumerate(self.lines[:-1]) if _END.fullmatch(line)]
        # The third section holds generators up to revision 30, and fixed shunts from then on.
        return 30 if len(ends) > 1 and len(_split(self.lines[ends[1] + 1][1])) > 6 else 33

    def section(self, name: str, needed: bool = True) -> Iterator[_Record]:
        while self.at < len(self.lines):
            row, line = self.lines[self.at]
            if re.fullmatch(r"(?i)\s*Q\s*(/.*)?", line):
                return
            self.at += 1
            if _END.fullmatch(line):
                said = re.search(r"(?i)end of (.*?) data", line)
                if needed and said and name not in said[1].casefold():
                    raise InputError(
                        f"{self.source}, row {row}: in revision {self.revision} the {name} data "
                        f"end here, not {quoted(said[1])}; correct the revision in the first row"
                    )
                return
            yield self._record(row, line)
        if needed:
            raise InputError(f"{self.source}: the {name} data never end; is the file cut short?")

    def next(self) -> _Record:
        if self.at == len(self.lines):
            raise InputError(
                f"{self.source}: the last record is incomplete; is the file cut short?"
            )
        self.at += 1
        return self._record(*self.lines[self.at - 1])

    def bus(self, record: _Record, index: int) -> int:
        if (bus := record.whole(index)) not in self.buses:
            raise InputError(f"{record.where}: bus {bus} is not in the bus data")
        return bus

    def rewrite(self) -> str:
        new = self.revision >= 34
        if new and self.lines and not re.match(r"\s*[1-9]", self.lines[0][1]):
            list(self.section("system", needed=False))
        sections = {"BUS": [self._bus(record) for record in self.section("bus")]}
        sections["LOAD"] = [self._load(record) for record in self.section("load")]
        if self.revision >= 31:
            for record in self.section("shunt"):
                if len(record.fields) > 6:
                    raise InputError(f"{record.where}: not a fixed shunt; is the revision right?")
        sections["FIXED SHUNT"] = []
        sections["GENERATOR"] = [self._generator(record) for record in self.section("gen")]
        sections["BRANCH"] = [
            self._branch(r, *((7, 23) if new else (6, 13))) for r in self.section("branch")
        ]
        if new:
            sections["BRANCH"] += [self._switch(record) for record in self.section("switching")]
        sections["TRANSFORMER"] = [self._transformer(r) for r in self.section("transformer")]
        lines = [f"0, {self.base_mva}, 33, 0, 0, 60", "case", "case"]
        for (name, records), after in zip(
            sections.items(), [*list(sections)[1:], "AREA"], strict=True
        ):
            lines += [*records, f"0 / END OF {name} DATA, BEGIN {after} DATA"]
        return "\n".join([*lines, "0 / END OF AREA DATA", "Q", ""])

    def _bus(self, record: _Record) -> str:
        if (bus := record.whole(0)) in self.buses:
            raise InputError(f"{record.where}: bus {bus} is listed twice")
        self.buses[bus] = record.number(8 if self.revision < 31 else 7, 1.0)
        return f"{bus},'',{record.number(2)},{record.whole(3, 1, most=4) or 1},1,1,1,1.0,0.0"

    def _load(self, record: _Record) -> str:
        bus = self.bus(record, 0)
        # Constant power, current and admittance parts at the saved voltage; YQ counts negative.
        v = self.buses[bus]
        mw = record.number(5) + record.number(7) * v + record.number(9) * v * v
        mvar = record.number(6) + record.number(8) * v - record.number(10) * v * v
        if self.revision >= 34 and record.number(16):
            mw, mvar = mw - record.number(14), mvar - record.number(15)  # generation behind it
        return f"{bus},'1',{record.whole(2, 1, most=1)},1,1,{mw},{mvar},0,0,0,0,1,1"

    def _generator(self, record: _Record) -> str:
        shift = self.revision >= 35
        status, most = record.whole(14 + shift, 1, most=1), record.number(16 + shift, 9999.0)
        bus, mw = self.bus(record, 0), record.number(2)
        return f"{bus},'1',{mw},0,0,0,1,0,100,0,1,0,0,1,{status},100,{most},0"

    def _line(self, record: _Record, x: float, rating: float, status: int) -> str:
        ends = f"{self.bus(record, 0)},{self.bus(record, 1)}"
        return f"{ends},'1',0,{x},0,{rating},0,0,0,0,0,0,{status}"

    def _branch(self, record: _Record, rating: int, status: int) -> str:
        return self._line(
            record, record.number(4), record.number(rating), record.whole(status, 1, most=1)
        )

    def _switch(self, record: _Record) -> str:
        closed = record.whole(16, 1, most=2) > 0
        return self._line(record, record.number(3), record.number(4), int(closed))

    def _transformer(self, record: _Record) -> str:
        three = record.whole(2) != 0
        ends = [self.bus(record, index) for index in range(2 + three)]
        status = record.whole(11, 1, most=4)
        if three:
            self.winding_states.append([status not in (0, out) for out in (4, 2, 3)])
        codes = f"{record.whole(4, 1, most=3)},{record.whole(5, 1, most=3)},1"
        lines = [
            f"{ends[0]},{ends[1]},{ends[2] if three else 0},'1',{codes},0,0,2,'',{min(status, 1)}"
        ]
        impedances = self.next()
        values = [impedances.number(i, self.base_mva * (i % 3 == 2)) for i in range(3 + 6 * three)]
        lines.append(",".join(map(str, values + [1.0, 0.0] * three)))
        for winding in range(2 + three):
            data = self.next()
            ratio = data.fields[0] if data.fields else ""
            values = [data.number(i) for i in range(4 if three or not winding else 2)]
            lines.append(",".join([str(values[0]) if ratio else "", *map(str, values[1:])]))
        return "\n".join(lines)

    def dc_terminals(self) -> list[BusName]:
        """Read on to the DC lines, whose converter buses are no zero-injection buses."""
        terminals: list[BusName] = []
        list(self.section("area", needed=False))
        for kind in ("two-terminal", "vsc"):
            for record in self.section(kind, needed=False):
                ends = [self.bus(self.next(), 0) for _ in range(2)]
                terminals += ends if record.whole(1) else []
        for _ in range(1 + (self.revision < 31)):  # switched shunts, impedance corrections
            list(self.section("", needed=False))
        for record in self.section("multi-terminal", needed=False):
            ends = [self.bus(self.next(), 0) for _ in range(record.whole(1))]
            terminals += ends if record.whole(4) else []
            for _ in range(record.whole(2) + record.whole(3)):
                self.next()
        return terminals

    def machines(self) -> list[BusName]:
        """Return the buses of induction machines, found by the comment that opens their data."""
        starts = [i for i, (_, line) in enumerate(self.lines) if "BEGIN INDUCTION" in line.upper()]
        if not starts:
            return []
        self.at = starts[0] + 1
        records = [r for r in self.section("induction", needed=False) if len(r.fields) > 12]
        return [r.whole(0) for r in records if r.fields[0].isdigit() and r.fields[2] == "1"]


def from_psse(text: str, source: str) -> Equipment:
    reader = _Rewriter(text, source)
    found, _ = parse(reader.rewrite(), "psse", source, reader.winding_states)
    found.add_dc_terminals(reader.dc_terminals())
    if machines := reader.machines():
        found.injecting.update(machines)
        found.notes.append(f"the power of {len(machines)} induction machines is left out")
    # 9999 is how PSS/E says "no limit".
    found.generators = [
        unit._replace(max_mw=math.inf) if 9999 <= unit.max_mw < 10_000 else unit
        for unit in found.generators
    ]
    return found

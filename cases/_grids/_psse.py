"""Read PSS/E .raw files of revisions 29 to 36.

powerio refuses revisions before 32, and shifts columns in a file that states no revision. The
records are therefore checked here and rewritten in the layout of revision 33. From that, powerio
computes the transformer impedances.
"""

import math
import re
from collections import defaultdict
from itertools import pairwise

from jaxpso._errors import InputError
from jaxpso._text import About, counted, listing, quoted
from jaxpso.cases import _limits
from jaxpso.cases._grids._equipment import Branch, Equipment, Load
from jaxpso.cases._grids._powerio import parse
from jaxpso.cases._grids._psse_records import Record, Sections
from jaxpso.cases._tables._unused import ignored
from jaxpso.problems.grid import BusName

_LATER = (
    "area", "two-terminal", "vsc|voltage source", "impedance", "multi-terminal", "multi-section",
    "zone", "inter.area", "owner", "facts", "switched shunt", "gne", "induction", "substation",
)  # fmt: skip
"""The sections after the transformers, in their order from revision 31 on."""
_HARMLESS = re.compile("area|zone|owner|section|load type|rating|droop")


class _Rewriter(Sections):
    """Reads the sections in order, and collects their records in the layout of revision 33."""

    def __init__(self, text: str, source: str) -> None:
        super().__init__(text, source)
        self.buses: dict[int, float] = {}  # each with its voltage
        self.load_buses: set[int] = set()  # of type 1
        self.winding_states: list[list[bool]] = []
        self.extras = Equipment(source)  # what powerio is not shown
        self.idle: list[int] = []
        self.shunt_mvar: dict[int, float] = defaultdict(float)
        self.has_ac = True

    def ac(self, record: Record, index: int, default: float = 0.0) -> float:
        """Read a figure that only an AC flow needs. If it is damaged, only the AC data are lost."""
        try:
            return record.number(index, default)
        except InputError:
            self.has_ac = False
            return default

    def bus(self, record: Record, index: int) -> int:
        if (bus := record.whole(index)) not in self.buses:
            raise InputError(f"{record.where}: bus {bus} is not in the bus data")
        return bus

    def rewrite(self) -> str:
        sections = {"BUS": [self._bus(record) for record in self.section("bus", _limits.BUSES)]}
        sections["LOAD"] = [self._load(record) for record in self.section("load")]
        if self.revision >= 31:
            for record in self.section("shunt"):
                if len(record.fields) > 6:
                    raise InputError(f"{record.where}: not a fixed shunt; is the revision right?")
                status = record.whole(2, 1, most=1)
                self._shunt(self.bus(record, 0), record.number(3), self.ac(record, 4), status)
        sections["FIXED SHUNT"] = []
        sections["GENERATOR"] = [self._generator(record) for record in self.section("gen")]
        sections["BRANCH"] = [self._branch(record) for record in self.section("branch")]
        if self.revision >= 34:
            sections["BRANCH"] += [self._switch(record) for record in self.section("switching")]
        sections["TRANSFORMER"] = [self._transformer(r) for r in self.section("transformer")]
        lines = [f"0, {self.base_mva}, 33, 0, 0, 60", "case", "case"]
        for name, after in pairwise([*sections, "AREA"]):
            lines += [*sections[name], f"0 / END OF {name} DATA, BEGIN {after} DATA"]
        return "\n".join([*lines, "0 / END OF AREA DATA", "Q", ""])

    def _bus(self, record: Record) -> str:
        if (bus := record.whole(0)) in self.buses:
            raise InputError(f"{record.where}: bus {bus} is listed twice")
        self.buses[bus] = record.number(8 if self.revision < 31 else 7, 1.0)
        if (kind := record.whole(3, 1, most=4) or 1) == 1:
            self.load_buses.add(bus)
        if self.revision < 31:
            self._shunt(bus, record.number(4), self.ac(record, 5), 1)
        high, low = 1.1, 0.9
        if self.revision >= 33:
            high, low = self.ac(record, 9, high), self.ac(record, 10, low)
        return f"{bus},'',{record.number(2)},{kind},1,1,1,{self.buses[bus]},0.0,{high},{low}"

    def _shunt(self, bus: int, mw: float, mvar: float, status: int) -> None:
        self.shunt_mvar[bus] += mvar * status
        if mw:
            self.extras.shunts.append(Load(bus, mw, 0, bool(status)))

    def _load(self, record: Record) -> str:
        bus = self.bus(record, 0)
        # Constant power, current and admittance parts at the saved voltage; YQ counts negative.
        v = self.buses[bus]
        mw = record.number(5) + record.number(7) * v + record.number(9) * v * v
        mvar = record.number(6) + record.number(8) * v - record.number(10) * v * v
        status = record.whole(2, 1, most=1)
        if self.revision >= 34 and record.number(16):
            if status and (mw or mvar):
                self.extras.injecting.add(bus)  # also if the two cancel
            mw, mvar = mw - record.number(14), mvar - record.number(15)  # generation behind it
        return f"{bus},'1',{status},1,1,{mw},{mvar},0,0,0,0,1,1"

    def _generator(self, record: Record) -> str:
        shift = self.revision >= 35
        status, most = record.whole(14 + shift, 1, most=1), record.number(16 + shift, 9999.0)
        bus, mw = self.bus(record, 0), record.number(2)
        if status and bus in self.load_buses:  # PSS/E runs a machine only at a bus of type 2 or 3
            self.idle.append(bus)
            status = 0
        defaults = enumerate((0.0, 9999.0, -9999.0, 1.0), 3)  # of QG, QT, QB and VS
        reactive = ",".join(str(self.ac(record, *field)) for field in defaults)
        mva, least = self.ac(record, 8 + shift, self.base_mva), record.number(17 + shift)
        return f"{bus},'1',{mw},{reactive},0,{mva},0,1,0,0,1,{status},100,{most},{least}"

    def _line(
        self, record: Record, x: float, rating: float, status: int, r: float = 0.0, b: float = 0.0
    ) -> str:
        ends = f"{self.bus(record, 0)},{self.bus(record, 1)}"
        return f"{ends},'1',{r},{x},{b},{rating},0,0,0,0,0,0,{status}"

    def _branch(self, record: Record) -> str:
        rating, status = (7, 23) if self.revision >= 34 else (6, 13)  # their fields
        on = record.whole(status, 1, most=1)
        for end in range(2):  # GI and BI, GJ and BJ
            mw = record.number(status - 4 + 2 * end) * self.base_mva
            mvar = self.ac(record, status - 3 + 2 * end) * self.base_mva
            self._shunt(self.bus(record, end), mw, mvar, on)
        # Revision 36 puts a bypass flag before MET, LEN and the pairs of owner and share.
        flagged = self.revision >= 36 and len(record.fields) > 26 and len(record.fields) % 2
        if flagged and record.whole(status + 1):
            return self._line(record, 0.0, record.number(rating), on)
        r, b = self.ac(record, 3), self.ac(record, 5)
        return self._line(record, record.number(4), record.number(rating), on, r, b)

    def _switch(self, record: Record) -> str:
        if self.revision >= 36 and len(record.fields) < 17:  # ratings are in a named set
            rating, status = self.rating_sets.get(record.text(4).strip(), 0.0), 5
        else:
            rating, status = record.number(4), 16
        x, closed = record.number(3), record.whole(status, 1, most=2) > 0
        return self._line(record, x, rating, int(closed))

    def _transformer(self, record: Record) -> str:
        three = record.whole(2) != 0
        ends = [self.bus(record, index) for index in range(2 + three)]
        status = record.whole(11, 1, most=4)
        if three:
            self.winding_states.append([status not in (0, out) for out in (4, 2, 3)])
        codes = f"{record.whole(4, 1, most=3)},{record.whole(5, 1, most=3)},1"
        third = ends[2] if three else 0
        lines = [f"{ends[0]},{ends[1]},{third},'1',{codes},0,0,2,'',{min(status, 1)}"]
        impedances = self.next()
        values = [impedances.number(i, self.base_mva * (i % 3 == 2)) for i in range(3 + 6 * three)]
        lines.append(",".join(map(str, values + [1.0, 0.0] * three)))
        for winding in range(2 + three):
            data = self.next()
            values = [data.number(i) for i in range(4 if three or not winding else 2)]
            lines.append(",".join([str(values[0]) if data.text(0) else "", *map(str, values[1:])]))
        return "\n".join(lines)

    def read_later_sections(self) -> None:
        """Read what follows the transformers, by each section's comment or else by its place."""
        order = list(_LATER)
        if self.revision < 31:
            order.insert(3, order.pop(order.index("switched shunt")))
        place, extras, terminals = -1, self.extras, []
        while not self.ended:
            label = self.label
            known = [i for i, name in enumerate(order) if re.match(name, label)]
            place = known[0] if known else place + (not label)
            name = order[place] if known or (not label and place < len(order)) else label
            if name.startswith(("two-terminal", "vsc", "multi-terminal")):
                terminals += self._dc_terminals(multi=name == "multi-terminal")
            elif name == "facts":
                self._facts()
            elif name == "switched shunt":
                self._switched_shunts()
            elif name == "induction":
                running = (r for r in self.records() if r.fields[2:3] == ["1"] and r.fields[12:])
                extras.add_unmodelled([self.bus(r, 0) for r in running], "induction machine")
            elif self.skip() and not _HARMLESS.search(name):
                about: About = "powers" if re.search("impedance|interface", name) else "all"
                extras.notes.append(ignored(f"the {quoted(name or 'further')} data", about))
        extras.add_unmodelled(terminals, "DC terminal")

    def _dc_terminals(self, multi: bool) -> list[BusName]:
        terminals: list[BusName] = []
        for record in self.records():
            ends = [self.bus(self.next(), 0) for _ in range(record.whole(1) if multi else 2)]
            terminals += ends if record.whole(4 if multi else 1) else []
            for _ in range(record.whole(2) + record.whole(3) if multi else 0):
                self.next()
        return terminals

    def _facts(self) -> None:
        """Read FACTS devices. They are not fixed admittances, so their buses count as injecting."""
        extras, series = self.extras, 0
        for record in self.records():
            on = record.whole(3, 1) > 0
            ends = [self.bus(record, index) for index in (1, 2) if index == 1 or record.whole(2)]
            extras.injecting.update(ends * on)
            if len(ends) == 2:
                extras.branches.append(Branch(ends[0], ends[1], record.number(13, 0.05), 0.0, on))
                series += on
        if series:
            what = f"the flow control of {counted(series, 'series FACTS device')}"
            extras.notes.append(ignored(what, "powers"))

    def _switched_shunts(self) -> None:
        """Read the switched shunts, which an AC flow holds at their saved settings.

        One under continuous control (mode 2) is a static var compensator, so its bus injects.
        """
        shift = self.revision >= 35
        setting = 6 + (self.revision >= 30) + 2 * (self.revision >= 32) + 2 * shift
        for record in self.records():
            if self.revision < 32 or record.whole(3 + shift, 1):
                self.shunt_mvar[record.whole(0)] += self.ac(record, setting)
                if record.whole(1 + shift, 1) == 2:
                    self.extras.injecting.add(self.bus(record, 0))


def from_psse(text: str, source: str) -> Equipment:
    reader = _Rewriter(text, source)
    found, _ = parse(reader.rewrite(), "psse", source, reader.winding_states)
    reader.read_later_sections()
    found.shunts, found.injecting = reader.extras.shunts, reader.extras.injecting
    found.branches += reader.extras.branches
    found.notes += reader.extras.notes
    shunt_mw: dict[BusName, float] = defaultdict(float)
    for shunt in found.shunts:
        shunt_mw[shunt.bus] += shunt.mw * shunt.in_service
    found.bus_rows = {
        bus: (*row[:4], shunt_mw[bus], reader.shunt_mvar[int(row[0])], *row[6:])
        for bus, row in found.bus_rows.items()
        if reader.has_ac
    }
    if reader.idle:
        what = f"the generators at bus {listing(dict.fromkeys(reader.idle))}"
        found.notes.append(ignored(f"{what}, as PSS/E runs none at a bus of type 1", "injections"))
    # 9999 is how PSS/E says "no limit".
    found.generators = [
        unit._replace(max_mw=math.inf) if 9999 <= unit.max_mw < 10_000 else unit
        for unit in found.generators
    ]
    return found

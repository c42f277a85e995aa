"""Check and convert MATPOWER's matrices, from a .m file, a .mat file or a PYPOWER dict."""

import contextlib
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np

from jaxpso._errors import InputError
from jaxpso._text import quoted
from jaxpso.cases import _limits
from jaxpso.cases._grids._equipment import Branch, Equipment, Load, from_rows
from jaxpso.cases._grids._powerio import parse
from jaxpso.cases._matlab import Statement, constant
from jaxpso.cases._tables._unused import ignored


class _Layout(NamedTuple):
    names: list[str]
    least: int
    """Columns that a row must have."""
    topology: set[str]
    powers: set[str]


def _layout(names: str, least: int, topology: str, powers: str) -> _Layout:
    return _Layout(names.split(), least, set(topology.split()), set(powers.split()))


LAYOUTS = {
    "bus": _layout(
        "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
        13,
        "BUS_I BUS_TYPE",
        "PD QD GS",
    ),
    "gen": _layout(
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
        10,
        "",
        "GEN_BUS PG GEN_STATUS PMAX",
    ),
    "branch": _layout(
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX "
        "PF QF PT QT",
        11,
        "F_BUS T_BUS BR_STATUS",
        "BR_X RATE_A TAP PF PT",
    ),
    "switch": _layout(  # PowerModels' extension
        "F_BUS T_BUS PSW QSW STATE THERMAL_RATING STATUS",
        7,
        "F_BUS T_BUS STATE STATUS",
        "THERMAL_RATING",
    ),
    "dcline": _layout("F_BUS T_BUS BR_STATUS", 3, "", "F_BUS T_BUS BR_STATUS"),
}
_AC_COLUMNS = {"QD", "BS", "VMAX", "VMIN", "QMAX", "QMIN", "BR_R", "BR_B", "SHIFT", "baseMVA"}
_AC_COLUMNS |= {"ANGMIN", "ANGMAX"}
_BUS_COLUMNS = {"bus": (0,), "gen": (0,), "branch": (0, 1), "switch": (0, 1), "dcline": (0, 1)}
_STATUS = {"gen": 7, "branch": 10, "dcline": 2}
_COLUMN_NAMES = (  # powerio knows the conversions only after these, not after define_constants
    "[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, VA, BASE_KV, ZONE, VMAX, "
    "VMIN, LAM_P, LAM_Q, MU_VMAX, MU_VMIN] = idx_bus;",
    "[F_BUS, T_BUS, BR_R, BR_X, BR_B, RATE_A, RATE_B, RATE_C, TAP, SHIFT, BR_STATUS, PF, QF, PT, "
    "QT, MU_SF, MU_ST, ANGMIN, ANGMAX, MU_ANGMIN, MU_ANGMAX] = idx_brch;",
)
_KNOWN = re.compile(  # costs and results, which no job on a grid needs, and labels
    r"(gen|dcline)cost|areas|.*(names?|fuel|types?|coord\w*|geo\w*)|version|baseMVA|order|om|x|mu|f"
    r"|var|lin|nl[nei]|qdc|raw|et|success|iterations"
)
SAVE = "save the finished case from MATLAB with savecase, and give that file"


class Case:
    """The matrices of a case, checked row by row, and the statements to pass to powerio."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.base_mva = 100.0
        self.matrices: dict[str, list[list[float]]] = {}
        self.references: list[tuple[str, int, int]] = []  # (matrix, row, bus)
        self.terminals: list[Any] = []
        self.scalars: dict[str, float] = {}
        self.code: list[str] = []
        self.changes: list[Statement] = []
        self.others: list[str] = []  # fields that hold a table of another kind
        self.doubt: str | None = None
        self.unread: set[str] = set()  # columns that code sets, or that hold no number
        self.in_text = True
        self.reactive_only = False  # whether a bus has reactive load and no active load
        self.branched = False  # whether a variable was set in an if or a loop

    def place(self, name: str, row: int) -> str:
        return f"row {row}" if self.in_text else f"{name} row {row}"

    def refuse(self, name: str, row: int, cause: str) -> NoReturn:
        raise InputError(f"{self.source}, {self.place(name, row)}: {cause}")

    def distrust_powers(self, reason: str) -> None:
        """Keep the first reason why only the topology can be used."""
        self.doubt = self.doubt or reason

    def set_base(self, mva: float | None) -> None:
        if mva and 0 < mva < 1e9:
            self.base_mva = mva
        else:
            self.unread.add("baseMVA")

    def add_matrix(self, name: str, rows: Iterable[tuple[int, list[str]]]) -> None:
        layout, lines, width = LAYOUTS[name], [], 0
        for row, cells in rows:
            width = width or len(cells)
            if len(cells) != width or width < layout.least:
                same = len(cells) == width
                wanted = f"it needs {layout.least}" if same else f"the first has {width}"
                self.refuse(name, row, f"a {name} row with {len(cells)} numbers; {wanted}")
            try:
                values = list(map(float, cells[: len(layout.names)]))
            except ValueError:
                values = [math.nan]
            if math.isnan(sum(values)):
                values = self._evaluate(name, row, cells)
            for column in _BUS_COLUMNS[name]:
                if not (values[column].is_integer() and 0 <= values[column] < 1e15):
                    self.refuse(name, row, f"{quoted(cells[column])} is no bus number")
                self.references.append((name, row, int(values[column])))
            if name == "bus" and values[1] not in (1, 2, 3, 4):
                self.refuse(name, row, f"bus type {quoted(cells[1])} is not 1 to 4")
            self.reactive_only |= name == "bus" and values[2] == 0 != values[3]
            if name in _STATUS:
                values[_STATUS[name]] = float(values[_STATUS[name]] > 0)
            if name == "dcline" and values[2]:
                self.terminals += [int(values[0]), int(values[1])]
            if name == "branch" and len(values) < 17:
                values[11:] = values[11:13] if len(values) >= 13 else (-360, 360)
            lines.append(values)
        _limits.check_count(self.source, len(lines), _limits.LINES, f"{name} rows")
        self.matrices[name] = lines

    def _evaluate(self, name: str, row: int, cells: list[str]) -> list[float]:
        """Evaluate cells like 50/3. If that fails, only the data that need the column are lost."""
        layout, values = LAYOUTS[name], []
        for column, cell in zip(layout.names, cells, strict=False):
            try:
                value: float | None = float(cell)
            except ValueError:
                value = constant(cell, self.scalars)
            if value is None or math.isnan(value):
                if column in layout.topology or column == "GEN_BUS":
                    self.refuse(name, row, f"{column} is {quoted(cell)}, not a number")
                if column in layout.powers:
                    place = self.place(name, row)
                    self.distrust_powers(f"{column} in {place} is {quoted(cell)}, not a number")
                self.unread.add(column)
                value = 0.0
            values.append(value)
        return values

    def _check_references(self) -> None:
        known = set()
        for name, row, bus in self.references:
            if name == "bus":
                if bus in known:
                    self.refuse(name, row, f"bus {bus} is listed twice")
                known.add(bus)
        for name, row, bus in self.references:
            if bus not in known:
                self.refuse(name, row, f"bus {bus} is not in the bus matrix")

    def equipment(self) -> Equipment:
        for name in ("bus", "branch"):
            if not self.matrices.get(name):
                cause = f"a MATPOWER case needs a {name} matrix; none is here"
                raise InputError(f"{self.source}: {cause}")
        self._check_references()
        if "gen" not in self.matrices:
            self.distrust_powers("there is no gen matrix")
        bus, gen, branch = (self.matrices.get(name, []) for name in ("bus", "gen", "branch"))
        found = from_rows(self.source, bus, gen, branch)
        if self.changes:  # otherwise a pass through powerio would only cost time and memory
            found = self._converted(found)
        else:
            found.note_phase_shifts()
        found.power_doubt = self.doubt
        found.base_mva = self.base_mva
        if self.unread & _AC_COLUMNS:
            found.bus_rows = {}
        if "PMIN" in self.unread:
            found.notes.append(ignored("values of PMIN that are not written as numbers", "powers"))
        found.add_unmodelled(self.terminals, "DC terminal")
        found.shunts = [Load(int(r[0]), r[4], 0) for r in bus if r[4]]
        found.branches += [
            Branch(int(r[0]), int(r[1]), 0.0, r[5], r[4] > 0 and r[6] > 0)
            for r in self.matrices.get("switch", ())
        ]
        others = [name for name in dict.fromkeys(self.others) if not _KNOWN.fullmatch(name)]
        found.note_unread("field", others)
        return found

    def _converted(self, written: Equipment) -> Equipment:
        """Let powerio apply the unit conversions that end some files. It applies all or none."""
        parts = ["function mpc = case", "mpc.version = '2';", f"mpc.baseMVA = {self.base_mva!r};"]
        for name in ("bus", "gen", "branch"):
            lines = (" ".join(map(repr, row)) + ";" for row in self.matrices.get(name, ()))
            parts += [f"mpc.{name} = [", *lines, "];"]
        text = "\n".join([*parts, *_COLUMN_NAMES, *self.code, ""])
        found, findings = parse(text, "matpower", self.source)
        pairs = zip(found.branches, written.branches, strict=True)
        found.branches = [new._replace(flow_mw=old.flow_mw) for new, old in pairs]  # it drops them
        if findings:
            rows = sorted({change.row for change in self.changes})
            span = f"rows {rows[0]} to {rows[-1]} change" if rows[1:] else f"row {rows[0]} changes"
            self.distrust_powers(f"{span} them in code, which is never run; {SAVE}")
        elif not self.doubt:
            found.notes.append("the conversions at the end of the file were applied")
        return found


def from_matrices(data: Mapping[str, Any], source: str) -> Equipment:
    """Read a PYPOWER dict, or the struct of a .mat file."""
    case = Case(source)
    case.in_text = False
    with contextlib.suppress(TypeError, ValueError):
        case.set_base(float(np.asarray(data.get("baseMVA", 100.0)).item()))
    for field, value in data.items():
        table = isinstance(value, np.ndarray | list | Mapping)
        if field not in LAYOUTS and table and getattr(value, "shape", True) and len(value):
            case.others.append(str(field))
    for name in LAYOUTS:
        if data.get(name) is not None:
            try:
                matrix = np.atleast_2d(np.asarray(data[name], dtype=np.float64))
            except (TypeError, ValueError, OverflowError):
                matrix = np.empty((0, 0, 0))
            if matrix.ndim != 2:
                raise InputError(f"{source}: {name} is not a matrix of numbers")
            rows = matrix.tolist() if matrix.size else []
            case.add_matrix(name, ((i, list(map(repr, row))) for i, row in enumerate(rows, 1)))
    return case.equipment()

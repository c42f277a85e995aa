"""Read the power flow data of an ANDES workbook or JSON file, in per unit of 100 MVA."""

import math
from functools import partial

import numpy as np

from jaxpso.cases._grids._equipment import BASE_MVA, Branch, Equipment, Generator, Load
from jaxpso.cases._tables._exported import export_schema, has_table, read_exported
from jaxpso.cases._tables._schema import Table, rows_of
from jaxpso.cases._tables._source import Source

_NO_LIMIT = 999.0
_BUSES = export_schema("idx", "[av]0", "buses", u=True, Vn=110.0)
_LINE = {"u": True, "x": 1e-8, "Sn": 100.0, "Vn1": 110.0, "tap": 1.0, "phi": 0.0, "rate_a": 0.0}
_LINES = export_schema("bus1 bus2", r"fn|vn2|[bg][12]|owner", "branches", **_LINE)
_LOADS = export_schema("bus", "vm(in|ax)", "injections", u=True, p0=0.0, q0=0.0)
_GENERATORS = export_schema(
    "bus", "sn|busr|q0|xs|a0|vm(in|ax)", "injections", u=True, p0=0.0, pmax=_NO_LIMIT, pmin=0.0
)
_SHUNTS = export_schema("bus", ".*", "injections", u=True, g=0.0, Sn=100.0, Vn=110.0)
_OTHERS = export_schema("bus", ".*", "injections", u=True)


def is_andes(source: Source) -> bool:
    return has_table(source, "bus", "idx") and has_table(source, "line", "idx", "bus1", "bus2")


def from_andes(source: Source) -> Equipment:
    found, read = Equipment(source.name), partial(read_exported, source)
    buses = read("bus", _BUSES)
    kv = dict(rows_of(buses, "idx", "Vn"))
    found.buses = [bus for (bus,) in rows_of(buses, "idx")]
    found.dead = {bus for bus, on in rows_of(buses, "idx", "u") if not on}

    def to_system_base(table: Table, bus: str, rated_kv: str) -> np.ndarray:
        """The factor for an impedance that is in per unit of the device's own rating."""
        at_bus = np.array([kv.get(name) or math.nan for name in table[bus]])
        ratio = table[rated_kv] / at_bus if rated_kv in table.headers else 1.0
        return ratio**2 * BASE_MVA / np.where(table["Sn"] > 0, table["Sn"], math.nan)

    if lines := read("line", _LINES):
        x = lines["x"] * lines["tap"] * to_system_base(lines, "bus1", "Vn1")
        rows = rows_of(lines.with_columns(x=x), "bus1", "bus2", "x", "rate_a", "u")
        found.branches = [Branch(*row) for row in rows]
        shifts = np.degrees(lines["phi"]).round(2) % 30 != 0
        found.note_phase_shifts(int((lines["u"] & shifts).sum()))
    for start, end, on in rows_of(read("jumper", _LINES), "bus1", "bus2", "u"):
        found.branches.append(Branch(start, end, 0.0, 0.0, on))
    for bus, p, q, on in rows_of(read("pq", _LOADS), "bus", "p0", "q0", "u"):
        found.loads.append(Load(bus, p * BASE_MVA, q * BASE_MVA, on))
    for name in ("shunt", "shuntsw", "shunttd"):
        if shunts := read(name, _SHUNTS):
            mw = np.nan_to_num(shunts["g"] * BASE_MVA / to_system_base(shunts, "bus", "Vn"))
            rows = rows_of(shunts.with_columns(mw=mw), "bus", "mw", "u")
            found.shunts += [Load(bus, mw, 0, on) for bus, mw, on in rows]
    for name in ("pv", "slack"):
        units = rows_of(read(name, _GENERATORS), "bus", "p0", "pmax", "pmin", "u")
        for bus, p, most, least, on in units:
            most = most * BASE_MVA if most < _NO_LIMIT else math.inf
            found.generators.append(Generator(bus, p * BASE_MVA, most, on, least * BASE_MVA))
    found.slacks = {bus for bus, *_, on in units if on}
    if len(units) == 1 and units[0][-1]:
        found.balance(-1)
    for name, what in (("motor3", "motor"), ("motor5", "motor"), ("vscshunt", "converter")):
        rows = rows_of(read(name, _OTHERS), "bus", "u")
        found.add_unmodelled([bus for bus, on in rows if on], what)
    for name in source.titles:  # the other models are dynamics, which start from this power flow
        if name != "fortescue" and has_table(source, name, "idx"):
            source.set_aside(name, literal=True)
    return found

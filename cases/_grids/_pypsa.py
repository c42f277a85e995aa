"""Read the grid of a PyPSA export, as a CSV folder or a workbook, in its first snapshot."""

import math
from functools import partial
from itertools import starmap

import numpy as np

from jaxpso._text import counted
from jaxpso.cases._grids._equipment import BASE_MVA, Branch, Equipment, Generator, Load
from jaxpso.cases._pypsa import OUTPUTS, component, time_series
from jaxpso.cases._tables._exported import export_schema, read_exported
from jaxpso.cases._tables._schema import Table, rows_of
from jaxpso.cases._tables._source import Source
from jaxpso.cases._tables._unused import ignored

_UNNEEDED = r"[xrgb]pu(eff)?|[sp]nom(opt|min|max|mod)|.*cost.*|buildyear|lifetime|carrier"
_BUSES = export_schema("name", "control|generator|unit|carrier|type", "buses", v_nom=math.nan)
_BRANCHES = component(
    "name bus0 bus1",
    "x s_nom s_max_pu tap_ratio phase_shift type",
    f"{_UNNEEDED}|terrainfactor|model|tapside|vangm(in|ax)|tapposition",
    "branches",
)
_LINKS = component("name bus0 bus1", "", r"(?!bus\d).*", "injections")
_GENERATORS = component(
    "name bus",
    "p_nom p_max_pu p_min_pu p_set sign control",
    f"{_UNNEEDED}|committable|.*time.*|efficiency|weight|qset",
    "injections",
)
_LOADS = component("name bus", "q_set", "", "injections", p_set=0.0, sign=-1.0)
_SHUNTS = component("name bus", "g", "b|[bg]pu", "injections")
_STORES = component("name bus", "", ".*", "injections")


def from_pypsa(source: Source) -> Equipment:
    source.set_aside(rf"{OUTPUTS}|snapshots|investment_periods|\w+_types|\w+-(\w*cost\w*|q_set)")
    found, read = Equipment(source.name), partial(read_exported, source)

    def now(table: Table, kind: str, column: str) -> np.ndarray:
        values = time_series(source, table, kind, column)
        if np.ptp(np.nan_to_num(values), axis=0).any():
            note = ignored(f"all but the first of {len(values):,} snapshots", "powers")
            found.notes += [note] * (note not in found.notes)
            if kind == "loads":
                found.injecting.update(table["bus"][values.any(axis=0) & table["active"]])
        return values[0]

    buses = read("buses", _BUSES)
    if buses and "v_nom" not in buses.headers:
        buses = buses.with_columns(v_nom=np.ones(len(buses)))  # PyPSA's default
    kv = dict(rows_of(buses, "name", "v_nom"))
    for kind in ("", "lines", "transformers"):
        if table := read(kind, _BRANCHES):
            _add_branches(found, table, kv, now(table, kind, "s_max_pu"), kind == "transformers")
    found.buses = list(kv or dict.fromkeys(bus for line in found.branches for bus in line[:2]))
    links = rows_of(read("links", _LINKS), "bus0", "bus1", "active")
    found.add_unmodelled([bus for *ends, on in links if on for bus in ends], "DC terminal")
    if table := read("loads", _LOADS):
        table = table.with_columns(p_set=-table["sign"] * now(table, "loads", "p_set"))
        found.loads = [Load(*row) for row in rows_of(table, "bus", "p_set", "q_set", "active")]
    for bus, siemens, active in rows_of(read("shunt_impedances", _SHUNTS), "bus", "g", "active"):
        found.shunts.append(Load(bus, siemens * kv.get(bus, 1) ** 2, 0, active))
    for kind in ("storage_units", "stores"):
        sites = [bus for bus, active in rows_of(read(kind, _STORES), "bus", "active") if active]
        found.add_unmodelled(sites, kind.replace("_", " ").removesuffix("s"))
    if table := read("generators", _GENERATORS):
        solved = "generators-p" in source.titles
        mw = now(table, "generators", "p" if solved else "p_set") * table["sign"]
        most = table["p_nom"] * now(table, "generators", "p_max_pu")
        least = table["p_nom"] * now(table, "generators", "p_min_pu")
        table = table.with_columns(mw=np.nan_to_num(mw), most=most, least=least)
        rows = rows_of(table, "bus", "mw", "most", "active", "least")
        found.generators = [Generator(*row) for row in rows]
        found.has_schedule = bool(np.nan_to_num(mw).any())
        slack = np.flatnonzero(table["active"] & (table.get("control", "") == "Slack"))
        found.slacks = set(table["bus"][slack])
        if found.has_schedule and not solved and len(slack) < 2 and table["active"].any():
            found.balance(int([*slack, table["active"].argmax()][0]))  # or the first, as in PyPSA
    return found


def _add_branches(
    found: Equipment, table: Table, kv: dict[object, float], share: np.ndarray, transformers: bool
) -> None:
    """A line's x is in ohms; a transformer's is in per unit of its own rating."""
    if transformers:
        base = table["s_nom"] / table["tap_ratio"].clip(1e-9)
    else:
        base = np.array([kv.get(bus, math.nan) for bus in table["bus0"]]) ** 2
    x = table["x"] * BASE_MVA / np.where(base > 0, base, math.nan)
    typed = (table.get("type", "") != "") & ~(table["x"] > 0)
    if typed.any():
        count = counted(int(typed.sum()), "branch", "branches")
        found.notes.append(f"only a standard type is given for {count}; export after a power flow")
    table = table.with_columns(x=np.where(typed, math.nan, x), mw=table["s_nom"] * share)
    found.branches += starmap(Branch, rows_of(table, "bus0", "bus1", "x", "mw", "active"))
    found.note_phase_shifts(int((table["active"] & (table["phase_shift"] % 30 != 0)).sum()))

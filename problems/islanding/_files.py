"""Writing the islands of a split as MATPOWER files."""

import numpy as np

from jaxpso.problems.grid import Grid
from jaxpso.problems.grid import _equipment as m
from jaxpso.problems.islanding._check import Candidate
from jaxpso.problems.islanding._matpower import Case, island_case, whole_case, with_slack
from jaxpso.problems.islanding._parts import Parts
from jaxpso.problems.islanding._units import Indices

_HEADERS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax Pf Qf Pt Qt",
}


def _printable(text: object) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def _number(value: float) -> str:
    return f"{value + 0.0:.15g}".replace("inf", "Inf")


def _text(case: Case, grid: Grid, buses: Indices, name: str, remarks: list[str]) -> str:
    """Format one file. A bus whose name is not a number gets a free one, and a `bus_name`."""
    numbered = np.array([isinstance(bus, int) and 0 < bus < 10**9 for bus in grid.buses])
    numbers = np.array([bus if ok else 0 for bus, ok in zip(grid.buses, numbered, strict=True)])
    numbers[~numbered] = numbers.max() + 1 + np.arange((~numbered).sum())
    numbers = numbers[buses]
    bus, branch = case.bus.copy(), case.branch.copy()
    gen = np.pad(case.gen, ((0, 0), (0, 11)))  # version 2 has 21 columns
    bus[:, m.BUS_I], gen[:, m.GEN_BUS] = numbers, numbers[case.gen_bus]
    branch[:, :2] = numbers[case.ends]
    lines = [f"function mpc = {name}", *(f"% {_printable(remark)}" for remark in remarks), ""]
    lines += ["mpc.version = '2';", f"mpc.baseMVA = {_number(case.base_mva)};"]
    for title, matrix in (("bus", bus), ("gen", gen), ("branch", branch)):
        header = "\t".join(_HEADERS[title].split()[: matrix.shape[1]])
        rows = ("\t" + "\t".join(map(_number, row)) + ";" for row in matrix.tolist())
        lines += ["", f"%\t{header}", f"mpc.{title} = [", *rows, "];"]
        if not len(matrix):  # MATPOWER indexes the columns even so
            lines[-2:] = [f"mpc.{title} = zeros(0, {matrix.shape[1]});"]
    if not numbered.all():
        names = (_printable(bus).replace("'", "''") for bus in grid.names_of(buses))
        lines += ["", "mpc.bus_name = {", *(f"\t'{text}';" for text in names), "};"]
    return "\n".join([*lines, ""])


def island_files(parts: Parts, split: Candidate) -> list[str]:
    grid, units, files = parts.rules.grid, parts.rules.units, []
    if grid.reactance_pu is None or split.operation is None:
        return []
    (whole, has_ac_data), (shed, on, mw) = whole_case(grid, units), split.operation
    for number, members in enumerate(parts.members(), 1):
        buses, own = np.flatnonzero(members), members[units.bus]
        remarks = [f"Island {number} of {parts.live} of {grid.name}, written by jaxpso."]
        if split.ac and (case := split.ac[number - 1].case):
            broken = split.ac[number - 1].broken
            remarks += [f"Fails the AC check: {fault}." for fault in broken] or [
                "A solved AC power flow, within all limits."
            ]
        else:
            case = island_case(whole, buses, shed[members], on[own], mw[own])
            case = with_slack(case, (units.high - mw)[own])
            remarks.append("The dispatch is that of a DC model. No AC power flow has been solved.")
            remarks += [f"The split is not feasible: {fault}." for fault in split.check.broken[:1]]
        if not has_ac_data:
            remarks.append(
                "The grid has no AC data: only x, rateA, Pd, Pg, Pmax and Pmin are its own."
            )
        remarks.append(f"MATLAB and Octave load this file once it is named island_{number}.m.")
        files.append(_text(case, grid, buses, f"island_{number}", remarks))
    return files

"""The calls to PYPOWER: an optimal power flow that is always feasible, and a plain power flow."""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from jaxpso.problems.grid import _equipment as m
from jaxpso.problems.grid._shifts import group_angles
from jaxpso.problems.islanding._matpower import Case
from jaxpso.problems.islanding._units import Floats

# The point is sought this far inside the limits, so that a power flow of it stays within them.
_VOLTAGE_MARGIN_PU, _SHARE_MARGIN, _MOST_MARGIN_MW = 5e-4, 1e-3, 0.02
# Costs of a squared MW or MVAr of mismatch, and of leaving a unit's DC dispatch. Found by trial.
_MISMATCH_COST, _MOVE_COST = 1e3, 1e-6
_ITERATIONS = 80
_SOUGHT_PU = 0.5, 1.5  # the solver starts midway between the limits, which must be near 1
_HUGE = 1e5  # MW or MVAr, for no limit
_quiet = threading.Lock()


@contextlib.contextmanager
def _silent() -> Iterator[None]:
    """Hide the warnings of singular matrices. The lock is needed since filters are global."""
    with _quiet, warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        yield


def angles_across(case: Case) -> Floats:
    """(L,) degrees from each branch's start to its end, apart from vector groups."""
    start, end = (case.bus[:, m.VA] - group_angles(len(case.bus), case.branch))[case.ends.T]
    return (start - end + 180) % 360 - 180


def _for_pypower(case: Case) -> dict[str, Any]:
    """Convert a case. Remove vector groups, and add a spare rated branch, which PYPOWER needs."""
    angle, spare = group_angles(len(case.bus), case.branch), len(case.bus)
    bus = np.vstack([case.bus, case.bus[0]])
    bus[:-1, m.VA] -= angle
    bus[spare, : m.BS + 1], bus[spare, m.VMAX :] = (spare, m.PQ, 0, 0, 0, 0), (2, 0)
    branch = np.vstack([case.branch[:, :13], [0, spare, 0, 1, 0, 100, 0, 0, 0, 0, 1, -360, 360]])
    branch[:-1, m.SHIFT] -= angle[case.ends[:, 0]] - angle[case.ends[:, 1]]
    gen = np.pad(case.gen, ((0, 0), (0, 11)))
    gen[:, m.QMAX : m.QMIN + 1] = gen[:, m.QMAX : m.QMIN + 1].clip(-_HUGE, _HUGE)
    return {"version": "2", "baseMVA": case.base_mva, "bus": bus, "gen": gen, "branch": branch}


def _from_pypower(case: Case, solved: dict[str, Any]) -> Case:
    bus, gen = case.bus.copy(), case.gen.copy()
    bus[:, m.VM], bus[:, m.VA] = solved["bus"][:-1, m.VM], solved["bus"][:-1, m.VA]
    bus[:, m.VA] += group_angles(len(case.bus), case.branch)
    gen[:, m.PG : m.QG + 1] = solved["gen"][: len(gen), m.PG : m.QG + 1]
    gen[:, m.VG] = bus[case.gen_bus, m.VM]
    flows = solved["branch"][:-1, m.PF : m.QT + 1]  # none without a power flow
    return Case(case.base_mva, bus, gen, np.hstack([case.branch[:, :13], flows]))


def _narrow(matrix: Floats, low: int, high: int, most: float) -> None:
    margin = np.clip((matrix[:, high] - matrix[:, low]) / 10, 0, most)
    matrix[:, low] += margin
    matrix[:, high] -= margin


def _optimised(model: Any, options: dict[str, Any]) -> Floats:
    """Run PYPOWER's optimal power flow, and return the angles, voltages, MW and MVAr in per unit.

    The Jacobians are assembled here as sparse matrices. PYPOWER's `opf_consfcn` makes dense ones,
    which take most of the time on a large island.
    """
    from pypower.dAbr_dV import dAbr_dV
    from pypower.dSbr_dV import dSbr_dV
    from pypower.dSbus_dV import dSbus_dV
    from pypower.makeYbus import makeYbus
    from pypower.opf_costfcn import opf_costfcn
    from pypower.opf_hessfcn import opf_hessfcn
    from pypower.pips import pips

    base, bus, gen, branch = map(model.get_ppc().get, ("baseMVA", "bus", "gen", "branch"))
    buses, units = len(bus), len(gen)
    rated = np.flatnonzero((branch[:, m.RATE_A] > 0) & (branch[:, m.RATE_A] < 1e10))
    admittance, *ends = makeYbus(base, bus, branch)
    ends, most = [end[rated] for end in ends], np.tile(branch[rated, m.RATE_A] / base, 2)
    taken = sparse.csr_matrix((-np.ones(units), (gen[:, m.GEN_BUS], range(units))), (buses, units))
    load = (bus[:, m.PD] + 1j * bus[:, m.QD]) / base
    blank = sparse.csr_matrix((len(rated), 2 * units))

    def constraints(x: Floats) -> tuple[Any, ...]:
        angle, magnitude, active, reactive = np.split(x, np.cumsum([buses, buses, units]))
        voltage = magnitude * np.exp(1j * angle)
        left = voltage * np.conj(admittance @ voltage) + load + taken @ (active + 1j * reactive)
        by_size, by_angle = dSbus_dV(admittance, voltage)
        balance = (
            [by_angle.real, by_size.real, taken, None],
            [by_angle.imag, by_size.imag, None, taken],
        )
        flows = dSbr_dV(branch[rated], *ends, voltage)
        slopes = dAbr_dV(*flows)
        return (
            np.abs(np.append(*flows[-2:])) ** 2 - most**2,
            np.append(left.real, left.imag),
            sparse.bmat([[*slopes[:2], blank], [*slopes[2:], blank]], "csr").T,
            sparse.bmat(balance, "csr").T,
        )

    def hessian(x: Floats, multipliers: Any, scale: float) -> Any:
        return opf_hessfcn(x, multipliers, model, admittance, *ends, options, rated, scale)

    def cost(x: Floats, with_hessian: bool = False) -> Any:
        return opf_costfcn(x, model, with_hessian)

    _, low, high = model.getv()
    start = (low.clip(-1e10) + high.clip(max=1e10)) / 2
    settings = {"feastol": options["OPF_VIOLATION"], "max_it": _ITERATIONS, "cost_mult": 1e-4}
    limits = *model.linear_constraints(), low, high
    return pips(cost, start, *limits, constraints, hessian, settings)["x"]


def nearest_point(case: Case, low_mw: Floats, high_mw: Floats) -> tuple[Case, np.ndarray] | None:
    """Find outputs and voltages within all limits, and the (N,) complex power that is missing.

    Every bus gets a costly source without limits, which stays idle if the island can run. The
    result is None if the solver breaks down.
    """
    from pypower.opf_setup import opf_setup
    from pypower.ppoption import ppoption

    data, buses, units = _for_pypower(case), len(case.bus), len(case.gen)
    bus, gen, branch = data["bus"], data["gen"], data["branch"]
    bus[:, m.BUS_TYPE], bus[0, m.BUS_TYPE], bus[:, m.VA] = m.PQ, m.REF, 0
    gen[:, m.PMIN], gen[:, m.PMAX] = low_mw, high_mw
    gen[:, m.QMAX : m.QMIN + 1] *= gen[:, [m.GEN_STATUS]]
    gen[:, m.GEN_STATUS] = 1
    bus[:, m.VMAX :] = bus[:, m.VMAX :].clip(*_SOUGHT_PU)
    _narrow(bus, m.VMIN, m.VMAX, _VOLTAGE_MARGIN_PU)
    _narrow(gen, m.PMIN, m.PMAX, _MOST_MARGIN_MW)
    _narrow(gen, m.QMIN, m.QMAX, _MOST_MARGIN_MW)
    branch[:, m.RATE_A] *= 1 - _SHARE_MARGIN
    angles = branch[:, m.ANGMIN : m.ANGMAX + 1]
    angles *= np.where(np.abs(angles) < 360, 1 - _SHARE_MARGIN, 1)

    sources = np.zeros((buses, gen.shape[1]))
    sources[:, : m.PMIN + 1] = 0, 0, 0, np.inf, -np.inf, 1, case.base_mva, 1, np.inf, -np.inf
    sources[:, m.GEN_BUS] = np.arange(buses)
    square = np.repeat([_MOVE_COST, _MISMATCH_COST], [units, buses])
    costs = np.tile([2.0, 0, 0, 3, 0, 0, 0], (len(square), 1))  # polynomials of the MW
    costs[:, 4], costs[:units, 5] = square, -2 * _MOVE_COST * case.gen[:, m.PG]
    data |= {"gen": np.vstack([gen, sources]), "gencost": costs}
    # Its `opf` fails on reactive costs in `gencost`, but the model takes them as a general cost.
    reactive = {
        "N": sparse.identity(len(square), format="csr"),
        "H": sparse.diags(2 * square * case.base_mva**2, format="csr"),
        "Cw": np.zeros(len(square)),
    }
    options = ppoption(VERBOSE=0, OUT_ALL=0)
    with _silent():
        model = opf_setup(data, options)
        model.add_costs("reactive", reactive, ["Qg"])
        model.build_cost_params()
        x = _optimised(model, options)
    if not np.isfinite(x).all():
        return None
    bus, gen = data["bus"], data["gen"]
    bus[:, m.VA], bus[:, m.VM] = np.degrees(x[: len(bus)]), x[len(bus) : 2 * len(bus)]
    gen[:, m.PG], gen[:, m.QG] = np.split(x[2 * len(bus) :] * case.base_mva, 2)
    return _from_pypower(case, data), gen[units:, m.PG] + 1j * gen[units:, m.QG]


def _with_own_mvar(case: Case) -> Case:
    """Restore each unit's fixed MVAr, where PYPOWER reports the mean of a bus's units."""
    gen, at = case.gen, case.gen_bus
    fixed = (case.by_bus(gen[:, m.QMAX] != gen[:, m.QMIN]) == 0)[at] & (gen[:, m.GEN_STATUS] > 0)
    mean = case.by_bus(gen[:, m.QMIN]) / case.by_bus(np.ones(len(gen))).clip(1)
    gen[fixed, m.QG] += gen[fixed, m.QMIN] - mean[at[fixed]]
    return case


def power_flow(case: Case) -> Case | None:
    """Newton's method at the case's set points; None if it finds no solution."""
    from pypower.ppoption import ppoption
    from pypower.runpf import runpf

    data = _for_pypower(case)
    data["bus"][-1, m.VA] = data["bus"][0, m.VA]
    with _silent():
        solved, converged = runpf(data, ppoption(VERBOSE=0, OUT_ALL=0, PF_MAX_IT=20))
    return _with_own_mvar(_from_pypower(case, solved)) if converged else None

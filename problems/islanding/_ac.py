"""The AC check of an island: find an operating point, and verify it with a plain power flow."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxpso.problems.grid import BusName
from jaxpso.problems.grid import _equipment as m
from jaxpso.problems.islanding import _dispatch, _opf
from jaxpso.problems.islanding._dispatch import Operation
from jaxpso.problems.islanding._knapsack import least_shedding
from jaxpso.problems.islanding._matpower import Case, island_case, with_slack
from jaxpso.problems.islanding._parts import rounded
from jaxpso.problems.islanding._rules import Flags, Floats, Indices, Rules, named

_TOLERANCE = 1e-6  # in MW, MVAr, MVA, per unit and degrees: a limit is kept but for rounding
_SHEDDING_ROUNDS = 4  # shedding for losses changes the losses, so it is repeated


@dataclasses.dataclass(frozen=True, eq=False)
class AcFlow:
    """The AC power flow of one island. Its figures are None if it has no solution.

    Attributes:
        broken: a sentence for each kind of limit that it breaks; none if the island passes.
        shortfall_mva: the power that other sources would have to supply or absorb for it to pass.
        slack: the bus that supplies the balance.
        min_voltage_pu, max_voltage_pu: over its buses.
        loading: the highest MVA as a share of its rating; None too if no line is rated.
        losses_mw: in its lines and transformers.
        case: its MATPOWER matrices, which `Islanding.matpower_files` writes out.
    """

    broken: tuple[str, ...]
    shortfall_mva: float
    slack: BusName | None
    min_voltage_pu: float | None
    max_voltage_pu: float | None
    loading: float | None
    losses_mw: float | None
    case: Case | None = dataclasses.field(default=None, repr=False)

    @property
    def passed(self) -> bool:
        """Whether the island runs within all limits."""
        return not self.broken


def _apparent_mva(case: Case) -> Floats:
    flows = case.branch[:, m.PF : m.QT + 1]
    return np.hypot(flows[:, 0::2], flows[:, 1::2]).max(axis=1)


def _faults(rules: Rules, buses: Indices, case: Case, low: Floats, high: Floats) -> Iterator[str]:
    """Yield a sentence on the worst case of each kind of broken limit."""
    bus, gen, branch, on = case.bus, case.gen, case.branch, case.gen[:, m.GEN_STATUS]
    rating = np.where(branch[:, m.RATE_A] > 0, branch[:, m.RATE_A], np.inf)
    angles = branch[:, m.ANGMIN : m.ANGMAX + 1]
    angles = np.where(angles == 0, [-np.inf, np.inf], angles)
    units, ends = buses[case.gen_bus], buses[case.ends]
    reactive = np.where(on[:, None] > 0, gen[:, [m.QMIN, m.QMAX]], 0)
    for text, places, value, (least, most), unit in (
        ("the voltage at {}", buses, bus[:, m.VM], (bus[:, m.VMIN], bus[:, m.VMAX]), ".3f pu"),
        ("the generator at {}", units, gen[:, m.PG], (low * on, high * on), ",.2f MW"),
        ("the generator at {}", units, gen[:, m.QG], reactive.T, ",.2f MVAr"),
        ("line {}", ends, _apparent_mva(case), (0 * branch[:, m.RATE_A], rating), ",.2f MVA"),
        ("the angle over line {}", ends, _opf.angles_across(case), angles.T, ".1f degrees"),
    ):
        excess = np.maximum(least - value, value - most)
        if count := int((excess > _TOLERANCE).sum()):
            worst, (digits, name) = excess.argmax(), unit.split()
            place = named(rules.grid, [places[worst]]) if places.ndim == 1 else None
            place = place or "{}-{}".format(*rules.grid.names_of(places[worst]))
            limit = np.clip(value[worst], least[worst], most[worst])
            yield (
                f"{text.format(place)} is at {value[worst]:{digits}} {name}, past its limit of "
                f"{limit:{digits}}" + f" (and {count - 1:,} more like it)" * (count > 1)
            )


def _with_less_load(rules: Rules, members: Flags, now: Operation, short_mw: float) -> Operation:
    """Shed the cheapest loads that make room for `short_mw` more of losses.

    All loads are chosen again, unless ratings need the present shedding or rule out the new one.
    """
    load, price = rules.load_mw[members], _dispatch.prices(rules, members)
    served = (load > 0) & ~now.shed
    room = max(load[served].sum() - 1.01 * short_mw - 0.01, 0)

    def among(free: Flags) -> Flags:
        shed = now.shed.copy()
        shed[free] = least_shedding(load[free], price[free], room)
        return shed

    if np.array_equal(now.shed, _dispatch.balanced(rules, members)):
        afresh = among(load > 0)
        if not rules.rated or _dispatch.Island(rules, members).dispatch(afresh):
            return now._replace(shed=afresh)
    return now._replace(shed=among(served))


def solve_island(
    rules: Rules, members: Flags, operation: Operation, may_shed: bool
) -> tuple[Operation, AcFlow]:
    """Adjust an island's dispatch and voltages, and shed for its losses if generation is short."""
    assert rules.ac is not None
    buses, units = np.flatnonzero(members), rules.units.take(members[rules.units.bus])
    low, high = units.low * operation.on, units.high * operation.on
    for turn in range(_SHEDDING_ROUNDS + 1):
        case = island_case(rules.ac, buses, *operation)
        if not rules.rated:
            case.branch[:, m.RATE_A] = 0
        found = _opf.nearest_point(case, low, high) if operation.on.any() else None
        if found is None:
            lacking = np.abs(rules.load_mw[buses]) + 1.0
            break
        case, lacking = found
        output = case.gen[:, m.PG]
        short = lacking.real.sum() - np.maximum(high - output - 0.03, 0).sum()
        if short < 0.005 or not may_shed or turn == _SHEDDING_ROUNDS:
            break
        operation = _with_less_load(rules, members, operation, short)

    output = case.gen[:, m.PG]
    case = with_slack(case, np.minimum(high - output, output - low))
    solved = _opf.power_flow(case) if found else None
    slack = next(iter(rules.grid.names_of(buses[case.bus[:, m.BUS_TYPE] == m.REF])), None)
    figures: list[float | None] = [None] * 4
    broken: tuple[str, ...] = ("there is no solution of the power flow",)
    if solved:
        case, broken = solved, tuple(_faults(rules, buses, solved, low, high))
        operation = operation._replace(output_mw=case.gen[:, m.PG])
    case.branch[:, m.RATE_A] = island_case(rules.ac, buses, *operation).branch[:, m.RATE_A]
    if solved:
        voltage, rating = case.bus[:, m.VM], case.branch[:, m.RATE_A]
        shares = _apparent_mva(case)[rating > 0] / rating[rating > 0]
        losses = case.branch[:, [m.PF, m.PT]].sum()
        values = voltage.min(), voltage.max(), shares.max() if len(shares) else None, losses
        figures = [None if value is None else rounded(value) for value in values]
    shortfall = max(rounded(np.abs(lacking).sum()), 1e-6) if broken else 0.0
    return operation, AcFlow(broken, shortfall, slack, *figures, case=case)  # type: ignore[misc,arg-type]


@_dispatch.cached
def operated(rules: Rules, members: Flags) -> tuple[Operation, AcFlow]:
    """Run the AC check from the island's best DC dispatch."""
    return solve_island(rules, members, _dispatch.operated(rules, members, True), may_shed=True)

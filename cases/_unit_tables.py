"""The units and hours tables of a unit commitment case."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np

from jaxpso._errors import InputError
from jaxpso._text import Caveat
from jaxpso.cases import _limits
from jaxpso.cases._hours import (
    HOUR,
    IN_SERVICE,
    check_same_unit,
    in_hour_order,
    in_service,
    with_names,
)
from jaxpso.cases._pypsa import is_pypsa_fleet, read_demand, read_fleet
from jaxpso.cases._reading import Reading, ReadingOptions, column_option, combine
from jaxpso.cases._tables import _schema as units
from jaxpso.cases._tables._schema import Column, Schema, Table, key
from jaxpso.cases._tables._source import Source

_LETTER = r"^(cost|coeff?(icient)?|fuel)?([abc]|alpha|beta|gamma|[ac][0-2])[ig]?(per.*|mbtu.*)?$"
_START = (
    r"^(?!.*(ramp|time|lim|max|num|count|(?<!per)mw$|hours|hrs)).*(start|^suc?$|^cg?up|sigma|delta)"
)
_STARTS = "start_cost start_hot start_fixed"
_COLD = r"cold.*(h$|hr|hour|time)|^t?cold$|^csh$|^cst$|^tc$"


def _pointing(*names: str) -> str:
    return column_option(**dict.fromkeys(names, "HEADER"))


def _which_order(headers: str) -> str:
    return (
        f"say which cost coefficient is which among {headers}, since papers use a, b and c in both "
        f"orders: {_pointing('cost_fixed', 'cost_linear', 'cost_quadratic')} (leave HEADER empty "
        "for one that is absent)"
    )


def _which_start(headers: str) -> str:
    return (
        f"say what start-up cost is in {headers}: {_pointing('start_cost')} for one cost of every "
        "start, start_hot, start_cold and cold_after_h for two, start_fixed, start_cooling and "
        f"start_tau_h for an exponential one, or {column_option(start_cost='')} for none"
    )


def _which_cold(headers: str) -> str:
    return (
        f"say how the hours in {headers} count: {_pointing('cold_after_h')} if from the shutdown, "
        f"or {_pointing('cold_extra_h')} if on top of the minimum down time, as in Kazarlis et al."
    )


def _which_reserve(headers: str) -> str:
    return (
        f"say what {headers} is: {_pointing('reserve_mw')}, {_pointing('reserve_percent')}, or "
        f"{column_option(reserve_mw='')} for no reserve"
    )


# fmt: off
UNITS = Schema("units", "unit generators generator gens gen plants thermal", (
    Column("unit", "name", "the unit's name",
           "unitname name unitid unitno units generator gen genid id g no number plant"),
    Column("min_mw", "number", "least output when running",
           "min pmin pgmin pimin minp minoutput minimumoutput minpower minimumpower mingen "
           "mingeneration mincapacity minimum poweroutputminimum minstablelevel",
           units.MW, default=0, least=0, lookalike=r"^p.?min|min.*(out|pow|gen|cap|load|[mk]w$)",
           unless="min_percent"),
    Column("min_percent", "number", "least output as a share of max_mw", "",
           {**units.PERCENT, "pu": 100, "perunit": 100}, least=0),
    Column("max_mw", "number", "greatest output",
           "max pmax pgmax pimax maxp maxoutput maximumoutput maxpower maximumpower maxgen "
           "maxgeneration maxcapacity maximum poweroutputmaximum capacity pnom",
           units.MW, required=True, least=0),
    Column("cost_fixed", "number", "cost of an hour's running, whatever the output",
           "costfixed fixedcost noloadcost noload costnoload constantcost costconstant",
           units.PER_HOUR, default=0, lookalike=_LETTER + "|noload|const|^fixed",
           advice=_which_order),
    Column("cost_linear", "number", "cost per MWh",
           "costlinear linearcost linear marginalcost variablecost incrementalcost energycost",
           units.PER_MWH, required=True, lookalike=_LETTER, advice=_which_order),
    Column("cost_quadratic", "number", "cost per MW squared and hour",
           "costquadratic quadraticcost quadratic quadcost marginalcostquadratic",
           units.PER_MW2H, default=0, lookalike=_LETTER + "|quad", advice=_which_order),
    Column("min_up_h", "whole", "minimum up time in hours",
           "minup mut ut minuptime minimumuptime minimumup uptime tup tgup tminup tupmin minon "
           "minontime minruntime timeupminimum",
           units.HOURS, default=1, least=0,
           lookalike=r"^(?!.*(max|start|ramp)).*(min.*(up|on$)|up.*(min|time))|^t.?(up|on|u$)"),
    Column("min_down_h", "whole", "minimum down time in hours",
           "mindown mdt dt mindowntime minimumdowntime minimumdown downtime tdown tdn tgdn "
           "tmindown tdownmin mindn minoff minofftime timedownminimum",
           units.HOURS, default=1, least=0,
           lookalike=r"^(?!.*(max|shut|ramp)).*(min.*(down|dn|off)|down.*(min|time))"
                     r"|^t.?(down|dn|off|d$)"),
    Column("initial_h", "whole", "hours on (+) or off (-) before the first hour",
           "initial initialstatus initialstate initstatus initstate inistate inistatus inist init "
           "initialhours initialcondition status",
           units.HOURS, lookalike=r"^ini|^[uhtx].?0|state|before"),
    Column("start_cost", "number", "cost of every start",
           "startcost startupcost coststartup startup suc",
           units.MONEY, least=0, lookalike=_START, unless=_STARTS,
           advice=_which_start),
    Column("start_hot", "number", "cost of a hot start",
           "starthot hotstartcost hotstartupcost hotcost hsc hcost startupcosthot startcosthot",
           units.MONEY, least=0, lookalike="^hot(start)?$|^hc$", unless=_STARTS),
    Column("start_cold", "number", "cost of a cold start",
           "startcold coldstartcost coldstartupcost coldcost csc ccost startupcostcold "
           "startcostcold", units.MONEY, least=0),
    Column("cold_after_h", "whole", "hours off up to which a start is hot", "coldafter",
           units.HOURS, least=0, lookalike=_COLD, unless="cold_extra_h start_cost start_fixed",
           advice=_which_cold),
    Column("cold_extra_h", "whole", "hours beyond the minimum down time up to which a start is hot",
           "coldextra", units.HOURS, least=0),
    Column("start_fixed", "number", "constant part of an exponential start-up cost",
           "startfixed", units.MONEY, least=0),
    Column("start_cooling", "number", "part of the start-up cost that grows as the unit cools",
           "startcooling", units.MONEY, least=0),
    Column("start_tau_h", "number", "cooling time constant in hours",
           "starttau tau coolingtimeconstant", units.HOURS, least=0),
    Column("shutdown_cost", "number", "cost of a stop",
           "shutdowncost costshutdown shutdown sdc stopcost", units.MONEY, default=0, blank=0,
           least=0, lookalike=r"shut.*cost|cost.*shut"),
    Column("must_run", "flag", "1 if the unit must run in every hour", "mustrun muston",
           default=0, blank=0),
    IN_SERVICE,
), _limits.UNITS)

HOURS = Schema("hours", "hour hourly demand demands load loads loadprofile profile periods", (
    HOUR,
    Column("demand_mw", "number", "the hour's demand",
           "demand load pd pdmax pload systemload systemdemand loaddemand totalload totaldemand "
           "powerdemand", units.MW_FOR_AN_HOUR, required=True, least=0,
           lookalike="demand|load|^pd"),
    Column("reserve_mw", "number", "spinning reserve in MW",
           "reserve reserves spinningreserve reserverequirement requiredreserve sr", units.MW,
           least=0, lookalike="reserv|spin", unless="reserve_percent",
           advice=_which_reserve),
    Column("reserve_percent", "number", "spinning reserve as a percentage of demand",
           "reserve reserves spinningreserve reserverequirement requiredreserve sr reservemargin",
           units.PERCENT, least=0),
), _limits.HOURS)
# fmt: on

_HOT_COLD = ("start_hot", "start_cold", "cold_after_h")
_EXPONENTIAL = ("start_fixed", "start_cooling", "start_tau_h")


class UnitTables(NamedTuple):
    """A unit commitment case as columns. Whether it can be met is for the problem to say."""

    name: str
    units: Table
    """Always unit, min_mw, max_mw, cost_fixed, cost_linear, cost_quadratic, min_up_h, min_down_h,
    initial_h (never 0), shutdown_cost and must_run; and exactly one of the two sets start_hot,
    start_cold, cold_after_h and start_fixed, start_cooling, start_tau_h (above 0)."""
    hours: Table
    """Always hour, demand_mw and reserve_mw, in order of time."""
    notes: tuple[str, ...]


def read_unit_tables(
    case: Any,
    reading: Reading | None = None,
    reserve_percent: float | None = None,
    **options: Unpack[ReadingOptions],
) -> UnitTables:
    """Read a built-in name, a folder, a workbook, a file, or {"units": ..., "hours": ...}.

    `reserve_percent` replaces the case's reserve.
    """
    source = Source(case, combine(reading, options), (UNITS, HOURS))
    if is_pypsa_fleet(source):
        fleet = read_fleet(source)
        hours = source.read(HOURS) if source.reading.tables else read_demand(source)
    else:
        fleet, hours = source.read(UNITS), source.read(HOURS)
    fleet = _with_minimum(in_service(with_names(fleet, "unit"), "unit"))
    fleet = _with_cost_order(_with_initial_state(_with_start_cost(fleet)))
    hours = in_hour_order(hours)
    powers = (fleet, "min_mw"), (fleet, "max_mw"), (hours, "demand_mw"), (hours, "reserve_mw")
    check_same_unit("MW", *powers, (fleet, "cost_linear"), (fleet, "cost_quadratic"))
    if reserve_percent is None:
        hours = _with_reserve(hours)
    if source.built_in and (copies := source.built_in.copies) > 1:
        if fleet.source.startswith(f"{source.name}/"):
            fleet = fleet.take(np.tile(np.arange(len(fleet)), copies))
            fleet = with_names(fleet.with_columns(unit=None), "unit")
        if hours.source.startswith(f"{source.name}/"):
            hours = hours.with_columns(
                **{k: copies * hours[k] for k in ("demand_mw", "reserve_mw") if k in hours}
            )
    if reserve_percent is not None:
        reserve = hours["demand_mw"] * reserve_percent / 100
        hours = hours.with_columns(reserve_mw=reserve, reserve_percent=None)
    return UnitTables(source.name, fleet, hours, source.finish(fleet, hours))


def _with_minimum(table: Table) -> Table:
    if "min_percent" not in table:
        return table
    if "min_mw" in table.headers:
        raise InputError(f"{table.source}: give min_mw or min_percent, not both")
    table = replace(table, assumed=tuple(a for a in table.assumed if not a.startswith("min_mw")))
    return table.with_columns(min_mw=table["max_mw"] * table["min_percent"] / 100, min_percent=None)


def _with_cost_order(table: Table) -> Table:
    """Warn if the constant and the quadratic coefficient look like each other."""
    fixed, quadratic = table["cost_fixed"], table["cost_quadratic"]
    # A real unit's marginal cost does not grow twentyfold from no load to full load.
    steep = quadratic * table["max_mw"] > 10 * abs(table["cost_linear"])
    if "cost_fixed" not in table.headers or (steep & (quadratic > fixed)).mean() <= 0.5:
        return table
    first, second = table.headers["cost_fixed"], table.headers["cost_quadratic"]
    return table.noting(
        Caveat(
            f"{first} and {second} look swapped: cost_fixed is typically {np.median(fixed):g} and "
            f"cost_quadratic {np.median(quadratic):g}, where the opposite is usual"
        )
    )


def _with_start_cost(table: Table) -> Table:
    """Bring every way of stating start-up costs into one of the two forms."""
    if "cold_extra_h" in table:
        if "cold_after_h" in table:
            raise InputError(f"{table.source}: give cold_after_h or cold_extra_h, not both")
        after = table["min_down_h"] + table["cold_extra_h"]
        table = table.with_columns(cold_after_h=after, cold_extra_h=None)
    forms = (("start_cost",), _HOT_COLD, _EXPONENTIAL)
    used = [form for form in forms if any(name in table for name in form)]
    if len(used) > 1:
        first, second = (next(name for name in form if name in table) for form in used[:2])
        raise InputError(
            f"{table.source}: {first} and {second} belong to different forms of start-up cost; "
            f"drop one form, as with {column_option(**{first: ''})}"
        )
    if used and (missing := [name for name in used[0] if name not in table]):
        raise InputError(
            f"{table.source}: this form of start-up cost needs {', '.join(used[0])}; add "
            f"{missing[0]}, or point to it with {_pointing(missing[0])}. One cost for "
            "every start is called start_cost"
        )
    if used == [_EXPONENTIAL]:
        idle = table["start_tau_h"] == 0
        for index in np.flatnonzero(idle & (table["start_cooling"] != 0))[:1]:
            table.refuse(index, "start_tau_h must be above 0")
        return table.with_columns(start_tau_h=np.where(idle, 1.0, table["start_tau_h"]))
    if used == [_HOT_COLD]:
        return table
    cost = table["start_cost"] if used else np.zeros(len(table))
    never = np.zeros(len(table), dtype=np.int64)
    table = table if used else table.assuming("free starts")
    return table.with_columns(start_cost=None, start_hot=cost, start_cold=cost, cold_after_h=never)


def _with_initial_state(table: Table) -> Table:
    if "initial_h" not in table:
        cold = table["cold_after_h"] + 1 if "cold_after_h" in table else 40 * table["start_tau_h"]
        off = np.maximum(np.ceil(cold).astype(np.int64), table["min_down_h"])
        table = table.assuming("units off and cold before the first hour")
        return table.with_columns(initial_h=-off)
    hours, header = table["initial_h"], table.headers["initial_h"]
    status = f"{column_option(in_service=header[1:-1])} if it says which are in service"
    for index in np.flatnonzero(hours == 0)[:1]:
        table.refuse(
            index,
            f"{header} is 0, but initial_h counts the hours that the unit has been on (8) or "
            f"off (-5) before the first hour; give those, or add {status}",
        )
    if (hours == 1).all() and key(header) == "status":
        table.refuse(
            0,
            f"{header} is 1 throughout, which may only mean in service; call it initial_h if "
            f"each unit has been on for an hour, or add {status}",
        )
    if (abs(hours) == 1).all() and "initial_h" not in table.factors and "stat" in key(header):
        return table.noting(f"{header} is read as hours: each unit has been on or off for one")
    return table


def _with_reserve(table: Table) -> Table:
    demand = table["demand_mw"]
    if "reserve_percent" in table:
        if "reserve_mw" in table:
            raise InputError(
                f"{table.source}: the reserve is given in MW and as a percentage; drop one with "
                f"{column_option(reserve_mw='')} or {column_option(reserve_percent='')}"
            )
        share = table["reserve_percent"]
        if 0 < share.max() < 1:
            table = table.noting(f"the reserve is at most {share.max():g} %; write 10 for a tenth")
        return table.with_columns(reserve_mw=demand * share / 100, reserve_percent=None)
    if "reserve_mw" not in table:
        return table.with_columns(reserve_mw=0 * demand).assuming("no reserve")
    reserve, header = table["reserve_mw"], table.headers["reserve_mw"]
    if "reserve_mw" not in table.factors and reserve.max() > 0:
        if reserve.max() < min(1, demand.max() / 100):
            table.refuse(
                0,
                f"{header} is {reserve[0]:g}, which looks like a share of demand; write it as "
                f"{100 * reserve[0]:g}%, or put (MW) in the header",
            )
        if np.ptp(reserve) == 0 and reserve[0] <= 30:
            return table.noting(f"{header} is taken as MW; for a percentage put (%) in the header")
    return table

"""The columns of a commitment case's units and hours, with the headers that mean each."""

from dataclasses import replace

from jaxpso.cases import _limits
from jaxpso.cases import _unit_details as details
from jaxpso.cases._availability import AVAILABLE_HOURS
from jaxpso.cases._named_rows import COUNT, IN_SERVICE
from jaxpso.cases._periods import HOUR
from jaxpso.cases._reading import column_option
from jaxpso.cases._tables import _units as units
from jaxpso.cases._tables._numbers import Cell, as_flag
from jaxpso.cases._tables._schema import Column, Schema

_LETTER = r"^(cost|coeff?(icient)?|fuel)?([abc]|alpha|beta|gamma|[ac][0-2])[ig]?(per.*|mbtu.*)?$"
_START = (
    r"^(?!.*(ramp|time|lim|max|num|count|(?<!per)mw$|hours|hrs)).*(start|^suc?$|^cg?up|sigma|delta)"
)
_STARTS = "start_cost start_hot start_fixed"
_COLD = r"cold.*(h$|hr|hour|time)|^t?cold$|^csh$|^cst$|^tc$"
_INITIAL = (
    "initial initialstatus initialstate initstatus initstate inistate inistatus inist init "
    "initialcondition"
)


def _are_on_and_off(cells: list[Cell]) -> bool:
    return bool(cells) and None not in map(as_flag, cells)


def _option(*names: str) -> str:
    return column_option(**dict.fromkeys(names, "HEADER"))


def _which_order(headers: str) -> str:
    return (
        f"say which cost coefficient is which among {headers}, since papers use a, b and c in both "
        f"orders: {_option('cost_fixed', 'cost_linear', 'cost_quadratic')} (leave HEADER empty "
        "for one that is absent)"
    )


def _which_start(headers: str) -> str:
    return (
        f"say what start-up cost is in {headers}: {_option('start_cost')} for one cost of every "
        "start, start_hot, start_cold and cold_after_h for two, start_fixed, start_cooling and "
        f"start_tau_h for an exponential one, or {column_option(start_cost='')} for none"
    )


def _which_cold(headers: str) -> str:
    return (
        f"say how the hours in {headers} count: {_option('cold_after_h')} if from the shutdown, "
        f"or {_option('cold_extra_h')} if on top of the minimum down time, as in Kazarlis et al."
    )


def _which_reserve(headers: str) -> str:
    return (
        f"say what {headers} is: {_option('reserve_mw')}, {_option('reserve_percent')}, or "
        f"{column_option(reserve_mw='')} for no reserve"
    )


# fmt: off
UNITS = Schema("units", "unit generators generator gens gen plants thermal", (
    Column("unit", "name", "the unit's name",
           "unitname name unitid unitno units generator gen genuid genid id g no number plant"),
    Column("min_mw", "number", "least output when running",
           "min pmin pgmin pimin minp minoutput minimumoutput minpower minimumpower mingen "
           "mingeneration mincapacity minimum poweroutputminimum minstablelevel",
           units.MW, default=0, least=0, lookalike=r"^p.?min|min.*(out|pow|gen|cap|load|[mk]w$)",
           unless="min_percent"),
    Column("min_percent", "number", "least output as a share of max_mw", "",
           {**units.PERCENT, "pu": 100, "perunit": 100}, least=0, holds=bool,
           perhaps="pminpct minpct minimumpct minpowerpct minoutputpct minstablelevelpct"),
    Column("max_mw", "number", "greatest output",
           "max pmax pgmax pimax maxp maxoutput maximumoutput maxpower maximumpower maxgen "
           "maxgeneration maxcapacity maximum poweroutputmaximum capacity pnom",
           units.MW, required=True, least=0, unlimited=True),
    Column("cost_fixed", "number", "cost of an hour's running, whatever the output",
           "costfixed fixedcost noloadcost noload costnoload constantcost costconstant",
           units.PER_HOUR, default=0, lookalike=_LETTER + "|noload|const|^fixed",
           advice=_which_order),
    Column("cost_linear", "number", "cost per MWh",
           "costlinear linearcost linear marginalcost variablecost incrementalcost energycost",
           units.PER_MWH, required=True, lookalike=_LETTER, advice=_which_order,
           unless="heat_rate"),
    Column("cost_quadratic", "number", "cost per MW squared and hour",
           "costquadratic quadraticcost quadratic quadcost marginalcostquadratic",
           units.PER_MW2H, default=0, lookalike=_LETTER + "|quad", advice=_which_order),
    Column("min_up_h", "number", "minimum up time in hours",
           "minup mut ut minuptime minimumuptime minimumup uptime tup tgup tminup tupmin minon "
           "minontime minruntime timeupminimum",
           units.HOURS, default=1, least=0,
           lookalike=r"^(?!.*(max|start|ramp)).*(min.*(up|on$)|up.*(min|time))|^t.?(up|on|u$)"),
    Column("min_down_h", "number", "minimum down time in hours",
           "mindown mdt dt mindowntime minimumdowntime minimumdown downtime tdown tdn tgdn "
           "tmindown tdownmin mindn minoff minofftime timedownminimum",
           units.HOURS, default=1, least=0,
           lookalike=r"^(?!.*(max|shut|ramp)).*(min.*(down|dn|off)|down.*(min|time))"
                     r"|^t.?(down|dn|off|d$)"),
    Column("initial_on", "flag", "1 if the unit is on before the first hour",
           "initiallyon onatstart unitont0", perhaps=f"{_INITIAL} u0", holds=_are_on_and_off),
    Column("initial_h", "number", "hours on (+) or off (-) before the first hour",
           f"{_INITIAL} initialhours status",
           units.HOURS, lookalike=r"^ini|^[uhtx].?0|state|before", unless="initial_on"),
    Column("start_cost", "number", "cost of every start",
           "startcost startupcost coststartup startup suc nonfuelstartcost",
           units.MONEY, least=0, lookalike=_START, unless=_STARTS,
           advice=_which_start),
    Column("start_hot", "number", "cost of a hot start",
           "starthot hotstartcost hotstartupcost hotcost hsc hcost startupcosthot startcosthot",
           units.MONEY, least=0, lookalike="^hot(start)?$|^hc$", unless=_STARTS),
    Column("start_cold", "number", "cost of a cold start",
           "startcold coldstartcost coldstartupcost coldcost csc ccost startupcostcold "
           "startcostcold", units.MONEY, least=0),
    Column("cold_after_h", "number", "hours off up to which a start is hot", "coldafter",
           units.HOURS, least=0, lookalike=_COLD, unless="cold_extra_h start_cost start_fixed",
           advice=_which_cold),
    Column("cold_extra_h", "number", "hours beyond min_down_h up to which a start is hot",
           "coldextra", units.HOURS, least=0),
    Column("start_fixed", "number", "constant part of an exponential start-up cost",
           "startfixed", units.MONEY, least=0),
    Column("start_cooling", "number", "part of the start-up cost that grows as the unit cools",
           "startcooling", units.MONEY, least=0),
    Column("start_tau_h", "number", "cooling time constant in hours",
           "starttau tau coolingtimeconstant", units.HOURS, least=0),
    Column("shutdown_cost", "number", "cost of a stop",
           "shutdowncost costshutdown shutdown sdc stopcost nonfuelshutdowncost", units.MONEY,
           default=0, blank=0, least=0, lookalike=r"shut.*cost|cost.*shut"),
    Column("must_run", "flag", "1 if the unit must run in every hour", "mustrun muston",
           default=0, blank=0),
    details.BUS,
    COUNT,
    IN_SERVICE,
    *AVAILABLE_HOURS,
    *details.UNIT_COLUMNS,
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
    *details.HOUR_COLUMNS,
    Column("period_h", "number", "a period's length", "periodlength duration", units.HOURS),
), _limits.HOURS)
# fmt: on

HOURS_WITHOUT_DEMAND = replace(  # for a case that gives its demand by bus
    HOURS, columns=tuple(replace(c, required=False) for c in HOURS.columns)
)
PRICED_UNITS = replace(  # for a case that gives its costs as curves
    UNITS,
    columns=tuple(
        replace(c, required=False, default=0, blank=0) if c.name == "cost_linear" else c
        for c in UNITS.columns
    ),
)

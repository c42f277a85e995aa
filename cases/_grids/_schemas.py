"""The columns of a grid's tables: lines, and optionally buses, generators and loads."""

from dataclasses import replace
from math import inf, nan
from typing import Any

from jaxpso.cases import _limits
from jaxpso.cases._tables import _units as units
from jaxpso.cases._tables._numbers import Cell, as_number
from jaxpso.cases._tables._schema import Column, Schema, Table, rows_of
from jaxpso.problems.grid import as_name

SLACK_TYPES = "3", "slack", "ref", "reference", "swing"


def ends_of(lines: Table) -> list[tuple[Any, ...]]:
    return rows_of(lines, "from", "to")


def _are_ratios(cells: list[Cell]) -> bool:
    values = [parsed.value() if (parsed := as_number(cell)) else nan for cell in cells]
    return all(value == 0 or 0.5 < value < 1.5 for value in values)


def _are_bus_types(cells: list[Cell]) -> bool:
    """Whether these are words or MATPOWER's codes. Some textbooks give the slack a 1 instead."""
    codes = [str(as_name(cell)).casefold() for cell in cells]
    known = set(codes) <= {"0", "1", "2", "pq", "pv", "load", "gen", "generator", *SLACK_TYPES}
    return known and not (codes.count("1") == 1 and codes[0] == "1")


# fmt: off
BUS = Column("bus", "name", "the bus's number or name",
             "busi busno busnumber busnum busid busnr genbus node nodeid nodeno id no number buses "
             "busname nodename name", required=True)
_IN_SERVICE = Column("in_service", "flag", "0 for a row that is out of service",
                     "inservice status brstatus genstatus linestatus branchstatus active closed "
                     "isclosed switchstatus breakerstatus", default=1,
                     opposites="outofservice open isopen normallyopen outage disabled",
                     perhaps="u st stat state position service online enabled connected energized "
                             "available onoff switchstate")
_GENERATION = Column("generation_mw", "number", "scheduled generation",
                     "generation gen pg pgen genp output dispatch pgeneration mwgen mwinj",
                     units.MW, blank=0, lookalike=r"^(?!.*(var|q|bus|cost)).*(^pg|^gen)",
                     unless="capacity_mw")
_CAPACITY = Column("capacity_mw", "number", "greatest generation",
                   "capacity pmax pgmax max maxgen maxgeneration gencapacity pnom",
                   units.MW, blank=0, unlimited=True)
_MINIMUM = Column("min_mw", "number", "least generation while running",
                  "min pmin pgmin mingen mingeneration", units.MW, blank=0)
_SLACK = Column("slack", "flag", "1 where generation supplies the balance",
                "isslack slackbus swing swingbus", blank=0)
PMU_COST = Column("pmu_cost", "number", "cost of a PMU here", "pmucost installationcost",
                  {"pu": 1, **units.MONEY}, least=0, lookalike="^cost$|pmu.*cost|cost.*pmu")

LINES = Schema("lines", "line branches branch edges edge edgelist links adjacency topology", (
    Column("from", "name", "the bus at one end",
           "frombus busfrom fbus fb f fromnode fromid frombusno frombusnumber frombusid source src "
           "bus1 node1 busa nodea busi u i start startbus sendingbus sendingend sending tapbus "
           "frombusname fromname hvbus bushv hv primary primarybus ibus", required=True),
    Column("to", "name", "the bus at the other end",
           "tobus busto tbus tb t tonode toid tobusno tobusnumber tobusid target dst destination "
           "bus2 node2 busb nodeb busj v j end endbus receivingbus receivingend receiving zbus "
           "tobusname toname lvbus buslv lv secondary secondarybus jbus", required=True),
    Column("reactance_pu", "number", "series reactance in per unit",
           "reactance x brx linex seriesreactance", {**units.PER_UNIT, **units.OHMS}),
    Column("tap_ratio", "number", "off-nominal turns ratio", default=1, blank=1, least=0,
           perhaps="ratio tap turnsratio", holds=_are_ratios),
    Column("base_kv", "number", "voltage, for ohms and amperes", "basekv kv vnom vnkv voltagekv",
           blank=nan, least=0),
    Column("rating_mw", "number", "thermal limit",
           "rating ratea rate ratinga limit thermallimit linelimit flowlimit capacity fmax pmax "
           "smax snom contrating", units.MVA, blank=inf, least=0, unlimited=True),
    Column("rating_amps", "number", "thermal limit as a current",
           "rating rate limit thermallimit thermalrating currentrating imax maxi ampacity",
           units.AMPERES, blank=inf, least=0, unlimited=True),
    Column("flow_mw", "number", "base-case flow", "flow pf pflow powerflow pfrom lineflow mwflow",
           units.MW),
    Column("switchable", "flag", "0 for a line that may not be opened", "canopen openable",
           blank=1),
    _IN_SERVICE,
), _limits.LINES, "branches")

_LOAD = Column("load_mw", "number", "the load", "load pd pl pload loadp demand pdemand mwload",
               units.MW, blank=0)
_REACTIVE = Column("load_mvar", "number", "reactive load", "load qd ql qload loadq demand mvarload",
                   units.MVAR, blank=0)

BUSES = Schema("buses", "bus busses nodes node", (
    BUS,
    _LOAD,
    _REACTIVE,
    _GENERATION,
    _CAPACITY,
    _MINIMUM,
    _SLACK,
    Column("bus_type", "label", "3 or slack for the slack bus", perhaps="type bustype",
           holds=_are_bus_types),
    Column("zero_injection", "flag", "1 for a bus with no load and no generator",
           "zeroinjection zib zi zeroinjectionbus iszeroinjection", blank=0, lookalike="^zeroinj"),
    Column("group", "label", "coherent generator group", "coherentgroup coherency gengroup"),
    Column("priority", "number", "weight of the bus's load", "loadpriority", blank=1, least=0,
           lookalike="priorit"),
    PMU_COST,
    Column("existing_pmu", "flag", "1 where a PMU is installed",
           "existingpmu existing haspmu installed", blank=0),
    Column("forbidden_pmu", "flag", "1 where no PMU may go", "forbiddenpmu forbidden nopmu",
           blank=0),
    Column("star_point", "flag", "1 for the star point of a three-winding transformer",
           "starpoint", blank=0),
    _IN_SERVICE,
), _limits.BUSES, "buses")

GENERATORS = Schema("generators", "generator gen gens", (
    Column("bus", "name", "the generator's bus", "busi busno busnumber busid genbus node",
           required=True),
    _GENERATION,
    _CAPACITY,
    _MINIMUM,
    _SLACK,
    _IN_SERVICE,
), _limits.BUSES, "injections")

LOADS = Schema("loads", "load demand demands", (
    Column("bus", "name", "the load's bus", "busi busno busnumber busid loadbus node",
           required=True),
    replace(_LOAD, aliases=f"{_LOAD.aliases} p mw", required=True),
    replace(_REACTIVE, aliases=f"{_REACTIVE.aliases} q mvar"),
    _IN_SERVICE,
), _limits.BUSES, "injections")
# fmt: on

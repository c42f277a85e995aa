"""Read the loads and hours tables of an interruptible-load case."""

import math
from typing import Any, Unpack

from jaxpso._account import power, record_totals
from jaxpso._errors import InputError
from jaxpso._text import counted
from jaxpso.cases import _limits
from jaxpso.cases import _named_rows as rows
from jaxpso.cases._availability import AVAILABLE_HOURS, hours_available
from jaxpso.cases._periods import HOUR, in_period_order, periods_in_words
from jaxpso.cases._reading import Reading, ReadingOptions, combine
from jaxpso.cases._tables import _units as units
from jaxpso.cases._tables._body import all_or_faults
from jaxpso.cases._tables._schema import Column, Schema, Table, key
from jaxpso.cases._tables._source import Source

_PER_DAY = {"perday": 1}
_HOURS_PER_DAY = {**units.HOURS, "hperday": 1, "hoursperday": 1}

# fmt: off
LOADS = Schema("loads", "load interruptibleloads interruptible customers contracts il ils", (
    Column("load", "name", "the load's name",
           "loadname name loadid loadno il ilno customer contract site participant id no number "
           "units"),
    Column("capacity_kw", "number", "power given up when curtailed",
           "capacity size power pmax interruptiblecapacity curtailablecapacity curtailable",
           units.KW, required=True, least=0),
    Column("max_off_h", "whole", "longest curtailment in hours",
           "maxoff maxofftime maximumoff maximumofftime maxduration maxinterruption toffmax",
           units.HOURS, required=True, least=0),
    Column("min_on_h", "whole", "least hours between two curtailments",
           "minon minontime minimumon minimumontime tonmin recoverytime minrest resttime",
           units.HOURS, required=True, least=0),
    Column("rate_per_kwh", "number", "payment per kWh curtailed",
           "rate price cost payment incentive tariff bid curtailmentrate interruptionrate",
           units.PER_KWH, required=True, least=0),
    Column("max_interruptions", "number", "the most interruptions over the horizon",
           "maximuminterruptions interruptionlimit maxcalls maximumcalls maxevents maximumevents "
           "maxcurtailments maxactivations maxnumberofinterruptions",
           _PER_DAY, blank=math.inf, least=0, unlimited=True),
    Column("max_total_h", "number", "the most hours off over the horizon",
           "maxtotal maximumtotal maxtotaloff maxtotalduration maxtotaltime totalhourslimit",
           _HOURS_PER_DAY, blank=math.inf, least=0, unlimited=True),
    rows.COUNT,
    rows.IN_SERVICE,
    *AVAILABLE_HOURS,
), _limits.UNITS, harmless="sector|industry")

HOURS = Schema("hours", "hour hourly required requirement requirements curtailment periods", (
    HOUR,
    Column("required_kw", "number", "the curtailment needed in the hour",
           "required requirement requiredcurtailment curtailmentrequired curtailment "
           "requiredreduction reduction target shortfall",
           units.KW_FOR_AN_HOUR, required=True, least=0, lookalike="requir|curtail|demand"),
), _limits.HOURS)
# fmt: on


def read_load_tables(
    case: Any, reading: Reading | None = None, **options: Unpack[ReadingOptions]
) -> tuple[str, Table, Table, tuple[str, ...]]:
    """Return a case's name, its loads, its hours in order of time, and the notes on it."""
    source = Source(case, combine(reading, options), (LOADS, HOURS))
    loads, (hours, period_h) = all_or_faults(
        lambda: rows.in_service(rows.with_names(source.read(LOADS), "load"), "load"),
        lambda: in_period_order(source.read(HOURS), hourly=True),
    )
    if period_h != 1:
        raise InputError(
            f"{hours.source}: these are {periods_in_words(len(hours), period_h)}, but loads are "
            "curtailed by the hour; give one row for each hour"
        )
    for header in loads.headers.values():
        if key(header).endswith("perday") and len(hours) > 24:
            loads = loads.with_caveat(f"{header} is applied to all {len(hours)} hours together")
    loads, available = hours_available(loads, hours)
    loads = loads.with_columns(available=None if available.all() else available)
    loads = rows.with_copies(loads, "load")
    powers = (loads, "capacity_kw"), (hours, "required_kw"), (loads, "rate_per_kwh")
    rows.check_same_unit("kW", *powers)
    size = f"{counted(len(loads), 'load')}, {power(loads['capacity_kw'].sum(), 'kW')}"
    required = power(hours["required_kw"].sum(), "kWh")
    record_totals(f"{size}; {counted(len(hours), 'hour')}, {required} required")
    return source.name, loads, hours, source.finish(loads, hours)

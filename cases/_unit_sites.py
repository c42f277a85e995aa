"""Read the tables of a commitment case that list stores, or demand and renewables by bus."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpso.cases import _limits
from jaxpso.cases._named_rows import IN_SERVICE, in_service, with_names
from jaxpso.cases._periods import HOUR
from jaxpso.cases._tables import _units as units
from jaxpso.cases._tables._schema import Column, Schema, Table
from jaxpso.cases._unit_details import BUS, HOUR_COLUMNS, places_of

_MWH = {"mwh": 1, "kwh": 1e-3, "gwh": 1e3}
_PLACE = replace(BUS, kind="name", required=True), replace(HOUR, required=True)
_AGREEMENT = 1e-3  # how far the sum over buses may be from the total, as a share of the peak

# fmt: off
STORAGE = Schema("storage", "batteries battery", (
    Column("store", "name", "the store's name", "name storage unit battery id"),
    BUS,
    Column("power_mw", "number", "the most that it gives", "power pmax max discharge", units.MW,
           required=True, least=0),
    Column("energy_mwh", "number", "the most that it holds", "energy emax", _MWH,
           required=True, least=0),
    Column("efficiency", "number", "efficiency of the round trip",
           "efficiency roundtripefficiency rte", units.PER_UNIT, default=1, least=0),
    Column("charge_mw", "number", "the most that it takes", "charge", units.MW,
           blank=math.nan, least=0),
    Column("initial_mwh", "number", "its first and last level", "initial initialenergy", _MWH,
           blank=math.nan, least=0),
    IN_SERVICE,
), _limits.UNITS)
BUS_DEMAND = Schema("busdemand", "busload busloads", (
    *_PLACE,
    Column("demand_mw", "number", "the demand at the bus", "demand load pd", units.MW,
           required=True),
), _limits.LINES)
RENEWABLES = Schema("renewables", "", (
    *_PLACE,
    replace(HOUR_COLUMNS[2], units=units.MW, required=True, aliases="max pmax available mw"),
    replace(HOUR_COLUMNS[3], units=units.MW, aliases="min pmin musttake"),
), _limits.LINES)
# fmt: on

TABLES = STORAGE, BUS_DEMAND, RENEWABLES


def with_sites(hours: Table, further: Mapping[str, Table]) -> tuple[Table, dict[str, Table]]:
    """Return the hours with the sums over all buses, and those of `TABLES` that were read.

    A table by bus then has a row for each bus, and each of its powers is (buses, hours).
    """
    sites = {}
    if (stores := further.get(STORAGE.name)) is not None:
        sites[STORAGE.name] = in_service(with_names(stores, "store"), "store")
    for schema in (BUS_DEMAND, RENEWABLES):
        if (table := further.get(schema.name)) is None:
            continue
        first = {bus: row for row, bus in reversed(list(enumerate(table["bus"])))}
        by_bus = table.take(np.array(sorted(first.values()))).with_columns(hour=None)
        cells = places_of(table, "bus", by_bus["bus"]), places_of(table, "hour", hours["hour"])
        for name in [column.name for column in schema.columns[2:] if column.name in table]:
            mw = np.zeros((len(by_bus), len(hours)))
            np.add.at(mw, cells, table[name])
            by_bus, total = by_bus.with_columns(**{name: mw}), mw.sum(axis=0)
            stated = hours.get(name, total)
            for hour in np.flatnonzero(abs(stated - total) > _AGREEMENT * stated.max())[:1]:
                hours.refuse(
                    hour,
                    f"{name} is {stated[hour]:g}, but the buses of {table.source} add up to "
                    f"{total[hour]:g}; give it in only one of the two",
                )
            hours = hours.with_columns(**{name: total})
        sites[schema.name] = by_bus
    return hours, sites


def site_arguments(sites: Mapping[str, Table]) -> dict[str, Any]:
    """Return the tables from `with_sites` as arguments of `UnitCommitment`."""
    arguments: dict[str, Any] = {}
    for kind, table in sites.items():
        columns = dict(table.columns)
        if kind == STORAGE.name:
            arguments["storage"] = {
                store: {name: values[row] for name, values in columns.items() if name != "store"}
                for row, store in enumerate(columns["store"])
            }
            continue
        buses = columns.pop("bus")
        for name, rows in columns.items():
            by_bus = arguments[name] = {}
            for bus, mw in zip(buses, rows, strict=True):
                by_bus[bus] = by_bus.get(bus, 0) + mw
    return arguments

"""Finish a grid once it is read: record its totals and origins, and note any oddities."""

from dataclasses import replace

import numpy as np

from jaxpso._account import power, record_origin, record_totals
from jaxpso._text import Caveat, counted, listing, sourced
from jaxpso.cases._tables._unused import ignored
from jaxpso.problems.grid import Grid

# For each of our fields, its unit and its source in each of these formats.
_FORMATS = ("MATPOWER", "PSS/E", "IEEE CDF", "pandapower")
_ORIGINS = {
    "buses": "|BUS_I|bus I|bus number|bus name or index",
    "lines": "|F_BUS, T_BUS|branch and transformer I, J, K|tap bus, Z bus|line, trafo, switch",
    "load_mw": "mw|PD, GS|load PL, IP, YP; shunt GL|load MW, shunt G|load p_mw times scaling",
    "generation_mw": "mw|PG|generator PG|generation MW|gen and sgen p_mw; ext_grid",
    "capacity_mw": "mw|PMAX|generator PT||max_p_mw",
    "min_mw": "mw|PMIN|generator PB||min_p_mw",
    "slack": "|BUS_TYPE 3|bus IDE 3|bus type 3|ext_grid, gen slack",
    "reactance_pu": "pu|BR_X times TAP|X times ratio|X times ratio|x_ohm_per_km, vk_percent",
    "rating_mw": "mva|RATE_A|RATEA|rating 1|max_i_ka, sn_mva",
    "flow_mw": "mw|PF, PT|||",
}


def record_origins(grid: Grid, form: str) -> None:
    """Record where the fields come from, in one of `_FORMATS` or in another form of topology."""
    for field, row in _ORIGINS.items():
        unit, *columns = row.split("|")
        if getattr(grid, field) is not None:
            column = f"{form} {columns[_FORMATS.index(form)]}" if form in _FORMATS else form
            record_origin(grid.name, field, column, unit)


def summarised(grid: Grid) -> Grid:
    """Record a grid's totals, and note what is legal but may surprise."""
    grid, notes = _with_dispatchable_loads(grid), []
    alone = np.flatnonzero(np.bincount(grid.lines.ravel(), minlength=grid.n_buses) == 0)
    if alone.size:
        notes.append(f"no line in service reaches bus {listing(grid.names_of(alone))}")
    if grid.star_point is not None and (count := int(grid.star_point.sum())):
        first = grid.buses[grid.star_point.argmax()]
        transformers = counted(count, "three-winding transformer")
        notes.append(f"the star point of {transformers} is a bus, such as {first!r}")
    by_bus = grid.generators is None
    least = grid.min_mw if grid.generators is None else grid.generators.min_mw
    most = grid.capacity_mw
    if least is not None and most is not None and 0 < least.max(initial=0) < 1 < most.max() / 10:
        notes.append(Caveat("the minimum outputs are taken as MW, but look like shares", "powers"))
    if by_bus and least is not None and most is not None and ((least < 0) & (most == 0)).any():
        what = "dispatchable loads, with Pmin < 0 = Pmax; give them as load"
        notes.append(ignored(what, "powers"))
    totals = [counted(grid.n_buses, "bus", "buses"), counted(grid.n_lines, "line")]
    powers = {"load": grid.load_mw, "generation": grid.generation_mw, "capacity": most}
    totals += [
        f"{power(mw.sum())} of {what}"
        for what, mw in powers.items()
        if mw is not None and np.isfinite(mw).all()
    ]
    record_totals(", ".join(totals))
    return replace(grid, notes=grid.notes + sourced(grid.name, notes))


def _with_dispatchable_loads(grid: Grid) -> Grid:
    """Count as load what MATPOWER states as a generator with Pmin < 0 = Pmax."""
    units = grid.generators
    if units is None or not (draws := (units.min_mw < 0) & (units.capacity_mw == 0)).any():
        return grid
    places = grid.index_of(units.bus)
    scheduled = np.bincount(places, units.generation_mw * draws, grid.n_buses)
    mw = -np.where(units.generation_mw < 0, units.generation_mw, units.min_mw) * draws
    if (ac := grid.ac) is not None:  # its reactive power becomes load too
        bus, gen = ac.bus.copy(), ac.gen.copy()
        np.subtract.at(bus[:, 3], gen[draws, 0].astype(int), gen[draws, 2])
        gen[draws, 1:5] = gen[draws, 9] = 0
        ac = ac._replace(bus=bus, gen=gen)
    load_mw = np.zeros(grid.n_buses) if grid.load_mw is None else grid.load_mw.copy()
    np.add.at(load_mw, places, mw)
    at = listing(dict.fromkeys(grid.names_of(places[draws])))
    note = f"{grid.name}: generators with Pmin < 0 = Pmax are loads of {power(mw.sum())}: bus {at}"
    units = units._replace(generation_mw=units.generation_mw * ~draws, min_mw=units.min_mw * ~draws)
    return replace(
        grid,
        load_mw=load_mw,
        generation_mw=None if grid.generation_mw is None else grid.generation_mw - scheduled,
        generators=units,
        ac=ac,
        notes=(*grid.notes, note),
    )

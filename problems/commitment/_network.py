"""Where a case's units, stores, renewables and demand are on a grid, and the flows they cause."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpso import InputError
from jaxpso.problems._columns import Rows
from jaxpso.problems.grid import BusName, Grid

BY_BUS = "demand_mw", "renewable_min_mw", "renewable_max_mw"


class Network(NamedTuple):
    """A case's grid. Each field that ends in `bus` holds indices into `buses`."""

    buses: tuple[BusName, ...]
    lines: np.ndarray  # (lines, 2)
    reactance_pu: np.ndarray  # (lines,)
    rating_mw: np.ndarray  # inf for a line without a limit
    shift: np.ndarray  # of a phase shifter, as `DcFlow` takes it
    demand_share: np.ndarray  # (buses, hours), or (buses, 1) if all hours are alike
    unit_bus: np.ndarray
    store_bus: np.ndarray
    renewable_bus: np.ndarray  # (sites,): the buses that have renewable power
    renewable_min_mw: np.ndarray  # (sites, hours)
    renewable_max_mw: np.ndarray


def total(name: str, values: Any) -> Any:
    """One of the arguments `BY_BUS`, added up if it is given by bus."""
    if not isinstance(values, Mapping):
        return values
    series = [Rows.array(name, mw) for mw in values.values()]
    if len({mw.shape for mw in series} - {()}) > 1:
        raise InputError(f"{name} must have equally many hours at each bus")
    return sum(series)


def _indices(grid: Grid, rows: Rows, buses: Sequence[Any] | None) -> np.ndarray:
    buses = [None] * len(rows.names) if buses is None else buses
    if np.ndim(buses) != 1 or len(buses) != len(rows.names):
        raise InputError(f"bus must name a bus for each of {len(rows.names)} {rows.kind}s")
    rows.refuse(
        np.array([bus is None or bus == "" for bus in buses]),
        lambda _: "it has no bus, which it needs on a grid",
    )
    rows.refuse(
        np.array([bus not in grid for bus in buses]),
        lambda i: f"its bus {str(buses[i])!r} is not in {grid.name}",
    )
    return grid.index_of(buses)


def _by_bus(grid: Grid, hours: Rows, name: str, values: Any) -> np.ndarray:
    """(buses, hours) of one of the arguments `BY_BUS`."""
    mw = np.zeros((grid.n_buses, len(hours.names)))
    if isinstance(values, Mapping):
        for index, (bus, series) in zip(grid.index_of(values), values.items(), strict=True):
            least = -np.inf if name == "demand_mw" else 0
            mw[index] += hours.numbers(f"{name} at bus {bus}", series, least)
    elif values is not None and np.any(values):
        raise InputError(f"on a grid, {name} must be given by bus, as in {{BUS: [MW, MW, ...]}}")
    return mw


def _demand_share(grid: Grid, hours: Rows, demand_mw: Any) -> np.ndarray:
    if isinstance(demand_mw, Mapping):
        mw = _by_bus(grid, hours, "demand_mw", demand_mw)
        mw = np.where(mw.sum(axis=0) > 0, mw, 1)
        return mw / mw.sum(axis=0)
    grid.require_powers("spreading the demand over the buses")
    if grid.load_mw is None or grid.load_mw.sum() <= 0:
        raise InputError(f"{grid.name} has no loads to spread the demand by; give demand by bus")
    return grid.load_mw[:, None] / grid.load_mw.sum()


def checked_network(grid: Grid, units: Rows, hours: Rows, given: Mapping[str, Any]) -> Network:
    """Check the `given` arguments of `UnitCommitment` against the grid, and place them on it."""
    from jaxpso.problems.grid._shifts import phase_shifts  # it loads SciPy

    if not isinstance(grid, Grid):
        raise InputError(f"grid must be a Grid, as from read_grid, not {type(grid).__name__}")
    if grid.reactance_pu is None:
        raise InputError(f"{grid.name} has no reactances, which the flows on its lines depend on")
    least, most = (_by_bus(grid, hours, name, given[name]) for name in BY_BUS[1:])
    most = least if given["renewable_max_mw"] is None else most
    hours.refuse(
        (least - most).max(axis=0) > 0,
        lambda t: (
            f"the least renewable power at bus {grid.buses[(least > most)[:, t].argmax()]} is "
            "above what is available there"
        ),
    )
    sites, store_bus = np.flatnonzero(most.any(axis=1)), np.zeros(0, np.int64)
    if storage := given["storage"]:
        stores = Rows("store", list(storage), "storage", [0] * len(storage))
        store_bus = _indices(grid, stores, [store.get("bus") for store in storage.values()])
    return Network(
        grid.buses,
        grid.lines,
        grid.reactance_pu,
        np.full(grid.n_lines, np.inf) if grid.rating_mw is None else grid.rating_mw,
        np.zeros(grid.n_lines) if (shift := phase_shifts(grid)) is None else shift,
        _demand_share(grid, hours, given["demand_mw"]),
        _indices(grid, units, given["bus"]),
        store_bus,
        sites,
        least[sites],
        most[sites],
    )

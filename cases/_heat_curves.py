"""Read a units table with heat-rate curves and start heats, as in RTS-GMLC's gen.csv."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from jaxpso.cases._tables._schema import Column, Table
from jaxpso.cases._tables._sheet import Sheet
from jaxpso.cases._tables._source import Source
from jaxpso.cases._unit_columns import PRICED_UNITS
from jaxpso.cases._unit_details import CURVES, TIERS, list_column

_POINTS = range(10)
_SHARES = [f"output_pct_{k}" for k in _POINTS]  # of max_mw, in spite of the name
_RATES = [f"hr_incr_{k}" if k else "hr_avg_0" for k in _POINTS]  # in Btu/kWh, up to each point
_TIMES = [f"start_time_{state}_hr" for state in ("hot", "warm", "cold")]
_HEATS = [f"start_heat_{state}_mbtu" for state in ("hot", "warm", "cold")]
_OWN = *_SHARES, *_RATES, *_TIMES, *_HEATS

_SCHEMA = replace(
    PRICED_UNITS,
    columns=(
        *PRICED_UNITS.columns,
        *(Column(name, "number", "a heat figure", blank=math.nan, least=0) for name in _OWN),
    ),
    harmless=r"mwinj|mvarinj|vsetpointpu|qm(in|ax)mvar|for|mtt[fr]hr|scheduledmaintweeks|unitgroup"
    r"|fuelsulfur.*|emissions.*|dampingratio|inertia.*|basemva|(transformer|unit)xpu",
)


def has_heat_curves(source: Source, sheet: Sheet) -> bool:
    """Whether the units table has such curves, and no other fuel cost."""
    found = source.columns_in(source.header(sheet, _SCHEMA), _SCHEMA)
    priced = not found.isdisjoint(("cost_linear", "heat_rate"))
    return not priced and found >= {_SHARES[0], _RATES[0], "fuel_price"}


def read_heat_curves(source: Source, sheet: Sheet) -> Table:
    """Return the units with a cost curve, and with a start-up tier for each start heat."""
    table = source.read(_SCHEMA, sheet)
    curves, tiers = ([each(table, unit) for unit in range(len(table))] for each in (_curve, _tiers))
    columns: dict[str, NDArray[np.object_]] = {}
    for rows, schema in ((curves, CURVES), (tiers, TIERS)):
        if any(rows):
            place, cost = (column.name for column in schema.columns[1:])
            columns |= {place: list_column(rows), cost: list_column([row.values() for row in rows])}
    table = table.noting("the fuel costs are the heat-rate curves and start heats times the price")
    return table.with_columns(**dict.fromkeys((*_OWN, "fuel_price")), **columns)


def _row(table: Table, unit: int, names: list[str]) -> NDArray[np.float64]:
    return np.array([table[name][unit] if name in table else math.nan for name in names])


def _curve(table: Table, unit: int) -> dict[float, float]:
    """Return the cost of an hour at each output."""
    price, shares = table["fuel_price"][unit], _row(table, unit, _SHARES)
    rates, points = _row(table, unit, _RATES), np.flatnonzero(shares > 0)
    if price == 0 or (math.isnan(price) and not (rates > 0).any()):
        return {}
    if math.isnan(price):
        table.refuse(unit, f"{table.headers['fuel_price']} has no value, but the unit burns fuel")
    if not len(points) or abs(shares[points[-1]] - 1) > 0.01:
        table.refuse(unit, "the last output_pct must be 1, for the greatest output")
    for k in points[~(rates[points] > 100) & (rates[points] != 0)][:1]:
        table.refuse(unit, f"{_RATES[k]} needs a heat rate in Btu/kWh, such as 9500")
    mw = shares[points] * table["max_mw"][unit]
    cost = np.cumsum(np.diff(mw, prepend=0) * rates[points]) * price / 1000
    from_zero = len(points) == 1 or points[0] > 0
    return ({0.0: 0.0} if from_zero else {}) | dict(zip(mw, cost, strict=True))


def _tiers(table: Table, unit: int) -> dict[float, float]:
    """Return the cost of a start by hours off. If two times are equal, the colder one counts."""
    after_h, heats = np.ceil(_row(table, unit, _TIMES)), _row(table, unit, _HEATS)
    after_h[0], price, tiers = 0, np.nan_to_num(table["fuel_price"][unit]), {}
    for k in np.flatnonzero(~np.isnan(heats) & (price > 0)):
        if math.isnan(after_h[k]):
            table.refuse(unit, f"{_HEATS[k]} needs {_TIMES[k]}, the hours off from which it counts")
        tiers[after_h[k]] = heats[k] * price
    return dict(sorted(tiers.items()))

"""The tables of a pandapower network in a workbook, or in a folder of CSV files."""

from typing import Any

from jaxpso._errors import InputError
from jaxpso.cases._tables._exported import has_table
from jaxpso.cases._tables._schema import key
from jaxpso.cases._tables._sheet import Sheet, filled
from jaxpso.cases._tables._source import Source
from jaxpso.problems.grid import as_name

_HEADERS = ("name", "bus", "inservice", "vnkv", "frombus", "hvbus", "pmw")


def pandapower_tables(source: Source) -> dict[str, Any] | None:
    """Return the sheets of `pandapower.to_excel`, or the same as CSV files, as a network."""
    lines = has_table(source, "line", "from_bus", "to_bus", "length_km", "x_ohm_per_km")
    if not (
        has_table(source, "bus", "vn_kv")
        and (lines or has_table(source, "trafo", "hv_bus", "vk_percent"))
    ):
        return None
    sheets = {name: source.look(title, source.schemas[0]) for name, title in source.titles.items()}
    net: dict[str, Any] = {"_class": "pandapowerNet", **sheets}
    rows = sheets["parameters"].rows if "parameters" in sheets else []
    pairs = [*zip(*rows[:2], strict=False), *(row[:2] for row in rows)]  # across, or down
    net["sn_mva"] = next((pair[-1] for pair in pairs if "sn_mva" in pair[:1]), 1.0)
    return net


def split_sheet(sheet: Sheet) -> tuple[Any, Any, Any]:
    """Return a sheet's columns, index and rows. Titles may stand above its header."""
    places = [place for place, row in enumerate(sheet.rows) if filled(row)]
    top = max(places[:10], key=lambda i: sum(key(c) in _HEADERS for c in sheet.rows[i]))
    columns = [str(cell).casefold().replace(" ", "_") for cell in sheet.rows[top]]
    places = places[places.index(top) + 1 :]
    rows = [(sheet.rows[place] + [""] * len(columns))[: len(columns)] for place in places]
    if columns[0] not in ("", "index"):
        return columns, range(len(rows)), rows
    index = [as_name(row[0]) for row in rows]
    for place, number in zip(places, index, strict=True):
        if not isinstance(number, int) and "bus" in " ".join([sheet.title, *columns]):
            raise InputError(f"{sheet.where(place)}: the row does not begin with its index")
    return columns, index, rows

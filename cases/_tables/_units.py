"""The units that a header may state, with the factors that convert them."""

from collections.abc import Mapping

Units = Mapping[str, float]
"""Each spelling of a unit, as `key` writes it, with the factor into the column's own unit."""

MW: Units = {"mw": 1, "mwe": 1, "kw": 1e-3, "gw": 1e3, "w": 1e-6}
KW: Units = {"kw": 1, "mw": 1e3, "gw": 1e6, "w": 1e-3}
MW_FOR_AN_HOUR: Units = {**MW, "mwh": 1, "kwh": 1e-3, "gwh": 1e3}
KW_FOR_AN_HOUR: Units = {**KW, "kwh": 1, "mwh": 1e3}
MVA: Units = {**MW, "mva": 1, "kva": 1e-3}
MVAR: Units = {"mvar": 1, "kvar": 1e-3}
HOURS: Units = {
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 1),
    **dict.fromkeys(("mins", "minutes"), 1 / 60),
    "days": 24,
}
PERCENT: Units = {"pct": 1, "percent": 1, "percentage": 1, "pctofdemand": 1, "pctofload": 1}
PER_UNIT: Units = {"pu": 1, "perunit": 1, "pct": 0.01}
AMPERES: Units = {"amps": 1, "amp": 1, "amperes": 1, "ka": 1e3}
OHMS: Units = {"ohm": 1, "ohms": 1}


def _money(per: Units) -> Units:
    """Add to prices the same in cents and in thousands."""
    scales = {"": 1, "cents": 0.01, "thousand": 1e3}
    priced = {scale + unit: k * per[unit] for scale, k in scales.items() for unit in per}
    return {unit: factor for unit, factor in priced.items() if unit}


MONEY = _money({"": 1, "perstart": 1, "perh": 1})  # papers label start-up costs $/h
PER_HOUR = _money({"perh": 1, "perhr": 1, "perhour": 1, "": 1})
PER_MWH = _money(
    dict.fromkeys(("permwh", "permwhr", "permw", "permwperh", "perhpermw"), 1)
    | {"perkwh": 1e3, "perkw": 1e3}
)
PER_KWH = _money({"perkwh": 1, "perkw": 1, "permwh": 1e-3, "permw": 1e-3})
PER_MW2H = _money(
    dict.fromkeys(("permw2h", "permw2", "permwh2", "permw2hr", "permw2perh", "perhpermw2"), 1)
    | dict.fromkeys(("perkw2h", "perkw2", "perkwh2"), 1e6)
)

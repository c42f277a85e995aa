"""`--explain`: which file and column gave each field of a case, and what was left out."""

import re
import sys
from collections import defaultdict

from jaxpso._account import Account
from jaxpso._text import listing, printable
from jaxpso.cli._text import table

_UNITS = {
    "mvar": "MVAr",
    "mva": "MVA",
    "mw": "MW",
    "kw": "kW",
    "gw": "GW",
    "kv": "kV",
    "mmbtu": "MMBtu",
    "pct": "%",
    "pu": "per unit",
    "perstart": " per start",
    "per(?!cent| |start)": " per ",
}


def _unit(key: str) -> str:
    """Turn the key of a unit into its usual spelling: "permwh" becomes "per MWh"."""
    for plain_text, spelt in _UNITS.items():
        key = re.sub(plain_text, spelt, key)
    return key.strip()


def explain(account: Account) -> None:
    """Print a table for each file, on stderr like the notes that follow it."""
    files: dict[str, dict[tuple[str, str], list[str]]] = defaultdict(lambda: defaultdict(list))
    for source, field, column, unit in dict.fromkeys(account.origins):
        files[source][field, unit].append(column)
    for source, fields in files.items():
        left_out = fields.pop(("", ""), [])
        rows = [(field, listing(given), _unit(unit)) for (field, unit), given in fields.items()]
        lines = table(("field", "from", "unit"), rows, left=(0, 1, 2)).splitlines()
        lines += [f"left out: {listing(left_out, 200)}"] * bool(left_out)
        print("\n  ".join([printable(source), *lines]) + "\n", file=sys.stderr)

"""The list of built-in cases, with the origin of each and the folder of its tables."""

from dataclasses import dataclass
from pathlib import Path

_DATA = Path(__file__).parent / "data"


@dataclass(frozen=True)
class BuiltIn:
    """One entry of `jaxpso cases`."""

    name: str
    problems: tuple[str, ...]
    """The commands that the case is meant for."""
    summary: str
    credit: str
    stand_in: str = ""
    """What in the case is not the published data, if anything."""
    copies_of: str = ""
    """The case whose tables this one repeats `copies` times, with demand and reserve scaled."""
    copies: int = 1

    @property
    def folder(self) -> Path:
        return _DATA / (self.copies_of or self.name)


def _ieee(buses: int, lines: int, file: str, origin: str) -> BuiltIn:
    summary = f"{buses} buses, {lines} lines"
    return BuiltIn(f"ieee{buses}", ("pmu", "island"), summary, f"{origin}, from MATPOWER's {file}")


def _kazarlis(copies: int) -> BuiltIn:
    return BuiltIn(
        f"kazarlis{10 * copies}",
        ("uc",),
        f"{10 * copies} units, 24 hours, hot and cold starts, 10 % reserve",
        "Kazarlis, Bakirtzis and Petridis (1996)",
        copies_of="kazarlis10" if copies > 1 else "",
        copies=copies,
    )


_ARCHIVE = "University of Washington test case archive"
_SPLIT_30 = "IEEE 30; generation inferred from Liu et al.; ratings from MATPOWER's case30"
_FLOWS = "AC base case by PYPOWER; generator groups chosen for testing"

_CASES = (
    _ieee(14, 20, "case14", _ARCHIVE),
    _ieee(30, 41, "case_ieee30", _ARCHIVE),
    _ieee(39, 46, "case39", "New England system"),
    _ieee(57, 80, "case57", _ARCHIVE),
    _ieee(118, 186, "case118", _ARCHIVE),
    _ieee(300, 411, "case300", _ARCHIVE),
    BuiltIn(
        "uc10",
        ("uc",),
        "10 units, 24 hours, exponential start-up cost, 5 % reserve",
        "Liu, Hou and Jiang, Tables 1 and 2",
    ),
    *(_kazarlis(copies) for copies in (1, 2, 4, 6, 8, 10)),
    BuiltIn(
        "il19",
        ("il",),
        "19 interruptible loads, 16 hours",
        "Loads from Pedrasa et al., Table I",
        stand_in="the hourly requirement is a stand-in: the paper gives it only as a figure",
    ),
    BuiltIn(
        "wscc9-split",
        ("island",),
        "9 buses, 345 MW for 305 MW of load",
        "Lines and totals from Liu et al.",
        stand_in="the bus powers are a stand-in with the paper's totals and its unique answer",
    ),
    BuiltIn("ieee30-split", ("island",), "30 buses, with line ratings", _SPLIT_30),
    BuiltIn("ieee30-tight", ("island",), "30 buses, less generation than load", _SPLIT_30),
    BuiltIn(
        "ieee118-split",
        ("island",),
        "118 buses, generation net of local load, with line ratings",
        "IEEE 118; generation inferred from Liu et al.; ratings from PGLib-OPF (CC BY 4.0)",
    ),
    BuiltIn("ieee39-flows", ("island",), "39 buses, line flows and generator groups", _FLOWS),
    BuiltIn("ieee118-flows", ("island",), "118 buses, line flows and generator groups", _FLOWS),
)


def built_ins() -> tuple[BuiltIn, ...]:
    """List the built-in cases.

    Returns:
        One entry for each, in the order of `jaxpso cases`, with its `name`, `problems`,
        `summary` and `credit`.

    Examples:
        >>> [case.name for case in built_ins() if "il" in case.problems]
        ['il19']
    """
    return _CASES


def find_built_in(case: object) -> BuiltIn | None:
    """Return the built-in case that the string `case` names, in any letter case.

    "./ieee14" and `Path("ieee14")` mean the user's own folder, so they give None.
    """
    if not isinstance(case, str):
        return None
    return next((entry for entry in _CASES if entry.name == case.casefold()), None)

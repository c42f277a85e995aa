"""Built-in cases, and readers for users' files and objects.

Each reader is imported on first use, so that importing this package is fast.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxpso._text import Caveat
from jaxpso.cases._catalog import built_ins
from jaxpso.cases._reading import Reading

if TYPE_CHECKING:
    from jaxpso.cases._bus_lists import read_buses
    from jaxpso.cases._commitment import load_commitment
    from jaxpso.cases._files import read_text
    from jaxpso.cases._grids._read import read_grid
    from jaxpso.cases._interruptible import load_interruptible
    from jaxpso.cases._islanding import load_islanding
    from jaxpso.cases._pmu import load_pmu
    from jaxpso.cases._program import load_program
    from jaxpso.cases._program_answer import read_chosen
    from jaxpso.cases._schedule import read_schedule
    from jaxpso.cases._splits import read_split
    from jaxpso.cases._template import write_template

__all__ = [
    "Caveat",
    "Reading",
    "built_ins",
    "load_commitment",
    "load_interruptible",
    "load_islanding",
    "load_pmu",
    "load_program",
    "read_buses",
    "read_chosen",
    "read_grid",
    "read_schedule",
    "read_split",
    "read_text",
    "write_template",
]

_HOMES = {
    "load_commitment": "_commitment",
    "load_interruptible": "_interruptible",
    "load_islanding": "_islanding",
    "load_pmu": "_pmu",
    "load_program": "_program",
    "read_buses": "_bus_lists",
    "read_chosen": "_program_answer",
    "read_grid": "_grids._read",
    "read_schedule": "_schedule",
    "read_split": "_splits",
    "read_text": "_files",
    "write_template": "_template",
}

if not TYPE_CHECKING:  # so that type checkers still catch a misspelt name

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

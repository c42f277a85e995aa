"""The keys that a study may have, and the loading of a named problem's case from them."""

import dataclasses
import difflib
import os
import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from jaxpso import cases
from jaxpso._engine.algorithms.bpso import BPSO
from jaxpso._errors import InputError
from jaxpso._registry import PROBLEMS, Option, load
from jaxpso._text import FILE_NAME, quoted

_WORD = re.compile(r"[\w-]+")
SWARM = tuple(field.name for field in dataclasses.fields(BPSO))
PHI = ("phi", "phi_over_v_max")
LIMITS = ("iterations", "evaluations", "time_limit", "target", "patience")
SEARCH = ("method", "runs", "seed", *LIMITS, *SWARM, *PHI)
FUNCTION = ("objective", "shape", "noisy", "repair")  # in place of a problem
READING = ("table", "column", "encoding", "decimal")
# Output options of the commands, which a study ignores, and the file that it writes instead.
WITHOUT_EFFECT = {
    "json": "summary.csv",
    "plot": "report.html",
    "explain": "its notes in report.html",
    "alternatives": "positions.npz",
}
UNSWEPT = (
    "format",
    "history",
    "certify",
    "certify_limit",
    "out",
    "device",
    "reference",
    *WITHOUT_EFFECT,
)


def nearest(word: str, choices: Collection[str]) -> str:
    plain = word.casefold().replace("-", "_")
    return difflib.get_close_matches(plain, list(choices), 1, 0)[0]


def own_options(problem: str) -> dict[str, Option]:
    """Return a named problem's options by key. A switch is listed with and without "no_"."""
    if problem not in PROBLEMS:
        raise InputError(
            f"problem {quoted(problem)} is unknown; did you mean {nearest(problem, PROBLEMS)!r}? "
            f"The problems are {', '.join(PROBLEMS)}"
        )
    own = PROBLEMS[problem].options
    opposites = {
        name[3:] if name.startswith("no_") else f"no_{name}": option
        for name, option in own.items()
        if option.is_switch
    }
    return opposites | own


def switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return value


def _pairs(name: str, value: Any) -> list[str]:
    if value is None or isinstance(value, Mapping):
        return []
    items = [value] if isinstance(value, str) else value
    if not isinstance(items, (list, tuple)) or not all(isinstance(item, str) for item in items):
        raise InputError(f'{name} must be a table, or a list of "NAME=VALUE", not {value!r}')
    return list(items)


def _under(base: Path, value: Any) -> Any:
    return base / os.path.expanduser(value) if isinstance(value, (str, os.PathLike)) else value


def _reading(options: Mapping[str, Any], base: Path) -> cases.Reading:
    table, column, encoding, decimal = (options.get(name) for name in READING)
    for name, text in (("encoding", encoding), ("decimal", decimal)):
        if not isinstance(text, str | None):
            raise InputError(f"{name} must be text, not {text!r}")
    given = cases.Reading.from_options(
        _pairs("table", table), _pairs("column", column), encoding, decimal
    )
    tables = table if isinstance(table, Mapping) else given.tables
    return dataclasses.replace(
        given,
        tables={name: _under(base, source) for name, source in tables.items()},
        columns=column if isinstance(column, Mapping) else given.columns,
    )


def _loader_argument(name: str, option: Option, value: Any, base: Path) -> Any:
    if option.is_switch:
        return switch(name, value) == (name == option.name)
    if isinstance(value, int) and not isinstance(value, bool) and str in option.types:
        return value if {int, float} & set(option.types) else str(value)  # one bus
    if os.PathLike in option.types and not isinstance(value, (os.PathLike, Iterable)):
        raise InputError(f"{name} must be text, a list or a file, not {value!r}")
    if isinstance(value, (str, os.PathLike)) and os.PathLike in option.types:
        text = str(value)
        if FILE_NAME.search(text) or os.path.isfile(text) or os.path.isfile(base / text):
            return _under(base, text)
    if isinstance(value, list) and os.PathLike in option.types:  # several files
        return [_under(base, v) if isinstance(v, str) and FILE_NAME.search(v) else v for v in value]
    return value


def load_case(problem: str, options: Mapping[str, Any], base: Path) -> Any:
    """Load the named problem from a setting's `case`, reading options and problem options."""
    case, keywords = options["case"], {}
    if isinstance(case, (int, float, type(None))) or (isinstance(case, str) and not case.strip()):
        raise InputError(f"case must be a built-in name or a path, not {case!r}")
    for name, option in own_options(problem).items():
        if (value := options.get(name)) is not None:
            if option.name in keywords:
                raise InputError(f"give only one of {name} and its opposite")
            keywords[option.name] = _loader_argument(name, option, value, base)
    source = _under(base, case)
    if isinstance(case, str) and _WORD.fullmatch(case):  # if misspelt, the reader suggests a name
        nowhere = not (os.path.exists(source) or os.path.exists(case))
        built_in = any(entry.name == case.casefold() for entry in cases.built_ins())
        source = case if nowhere or built_in else source
    return load(PROBLEMS[problem], source, _reading(options, base), keywords)

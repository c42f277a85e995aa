"""The keys that a study may have, and what each problem's loader makes of its own."""

import dataclasses
import difflib
import inspect
import os
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

from jaxpso import cases
from jaxpso._engine.swarm import BPSO
from jaxpso._errors import InputError
from jaxpso.cases._catalog import find_built_in
from jaxpso.cases._files import quoted

LOADERS = {
    "pmu": "load_pmu",
    "uc": "load_commitment",
    "il": "load_interruptible",
    "island": "load_islanding",
}
SWARM = tuple(field.name for field in dataclasses.fields(BPSO))
PHI = ("phi", "phi_over_v_max")
SEARCH = ("method", "runs", "iterations", "seed", "time_limit", "target", "patience", *SWARM, *PHI)
READING = ("table", "column", "encoding", "decimal")
UNSWEPT = ("format", "history", "certify", "certify_limit", "out", "json", "plot")


def nearest(word: str, choices: Collection[str]) -> str:
    plain = word.casefold().replace("-", "_")
    return difflib.get_close_matches(plain, list(choices), 1, 0)[0]


def loader_of(problem: str) -> Callable[..., Any]:
    if problem not in LOADERS:
        raise InputError(
            f"problem {quoted(problem)} is unknown; did you mean {nearest(problem, LOADERS)!r}? "
            f"The problems are {', '.join(LOADERS)}"
        )
    return getattr(cases, LOADERS[problem])


def own_options(problem: str) -> dict[str, inspect.Parameter]:
    """The options of one problem's command. A switch is listed with and without "no_"."""
    parameters = inspect.signature(loader_of(problem)).parameters.values()
    own = {p.name: p for p in parameters if p.kind is p.KEYWORD_ONLY}
    negated = {
        name.removeprefix("no_") if name.startswith("no_") else f"no_{name}": parameter
        for name, parameter in own.items()
        if _is_switch(parameter)
    }
    return negated | own


def _is_switch(parameter: inspect.Parameter) -> bool:
    return parameter.annotation in (bool, bool | None, "bool", "bool | None")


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


def _beside(base: Path, value: Any) -> Any:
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
        tables={name: _beside(base, source) for name, source in tables.items()},
        columns=column if isinstance(column, Mapping) else given.columns,
    )


def load_case(problem: str, options: Mapping[str, Any], base: Path) -> Any:
    """The built-in problem for a setting's `case`, reading options and own options."""
    case, keywords = options["case"], {}
    if isinstance(case, (bool, int, float)) or (isinstance(case, str) and not case.strip()):
        raise InputError(f"case must be a built-in name or a path, not {case!r}")
    for name, parameter in own_options(problem).items():
        if name not in options:
            continue
        value = options[name]
        if parameter.name in keywords:
            raise InputError(f"give only one of {name} and its opposite")
        if _is_switch(parameter):
            value = switch(name, value) == (name == parameter.name)
        elif isinstance(value, str) and os.path.isfile(_beside(base, value)):
            value = str(_beside(base, value)) if "Path" in str(parameter.annotation) else value
        keywords[parameter.name] = value
    source = case if find_built_in(case) else _beside(base, case)
    return loader_of(problem)(source, _reading(options, base), **keywords)

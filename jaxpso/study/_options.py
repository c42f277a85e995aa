"""The keys that a study may have, and what each problem's loader makes of its own."""

import dataclasses
import difflib
import functools
import inspect
import os
import re
import types
import typing
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxpso import cases
from jaxpso._engine.swarm import BPSO
from jaxpso._errors import InputError
from jaxpso._text import quoted
from jaxpso.cases._answer_file import _FILE_NAME
from jaxpso.cases._catalog import find_built_in


class BuiltIn(NamedTuple):
    package: str  # in jaxpso.problems; its loader is jaxpso.cases.load_<package>
    names: Callable[[Any], dict[str, Any]]  # of the places along each axis of a position


def _lines(problem: Any) -> dict[str, Any]:
    return {"line": [problem.grid.names_of(pair) for pair in problem.grid.edges.pairs]}


PROBLEMS = {
    "pmu": BuiltIn("pmu", lambda problem: {"bus": problem.grid.buses}),
    "uc": BuiltIn("commitment", lambda p: {"unit": p.units, "hour": p.hours}),
    "il": BuiltIn("interruptible", lambda p: {"load": p.loads, "hour": p.hours}),
    "island": BuiltIn("islanding", _lines),
}
_WORD = re.compile(r"[\w-]+")
SWARM = tuple(field.name for field in dataclasses.fields(BPSO))
PHI = ("phi", "phi_over_v_max")
SEARCH = ("method", "runs", "iterations", "seed", "time_limit", "target", "patience", *SWARM, *PHI)
READING = ("table", "column", "encoding", "decimal")
# Options that shape what a command prints, and the file of a study that takes their place.
WITHOUT_EFFECT = {"json": "summary.csv", "plot": "report.html", "alternatives": "positions.npz"}
UNSWEPT = ("format", "history", "certify", "certify_limit", "out", *WITHOUT_EFFECT)


def nearest(word: str, choices: Collection[str]) -> str:
    plain = word.casefold().replace("-", "_")
    return difflib.get_close_matches(plain, list(choices), 1, 0)[0]


def kind_of(problem: Any) -> str | None:
    """The command that a built-in problem belongs to; None for a user's own class."""
    module = type(problem).__module__
    kinds = (k for k, v in PROBLEMS.items() if module.startswith(f"jaxpso.problems.{v.package}."))
    return next(kinds, None)


def loader_of(problem: str) -> Callable[..., Any]:
    if problem not in PROBLEMS:
        raise InputError(
            f"problem {quoted(problem)} is unknown; did you mean {nearest(problem, PROBLEMS)!r}? "
            f"The problems are {', '.join(PROBLEMS)}"
        )
    return getattr(cases, f"load_{PROBLEMS[problem].package}")


class OwnOption(NamedTuple):
    keyword: str  # the loader's
    types: tuple[Any, ...]

    @property
    def is_switch(self) -> bool:
        return set(self.types) - {type(None)} == {bool}


@functools.cache
def own_options(problem: str) -> dict[str, OwnOption]:
    """The options of one problem's command. A switch is listed with and without "no_"."""
    loader, own = loader_of(problem), {}
    hints = typing.get_type_hints(loader)
    for name, parameter in inspect.signature(loader).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY:
            hint = hints[name]
            union = typing.get_origin(hint) in (typing.Union, types.UnionType)
            parts = typing.get_args(hint) if union else (hint,)
            own[name] = OwnOption(name, tuple(typing.get_origin(part) or part for part in parts))
            if own[name].is_switch:
                own[name[3:] if name.startswith("no_") else f"no_{name}"] = own[name]
    return own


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


def _as_the_loader_takes(name: str, option: OwnOption, value: Any, base: Path) -> Any:
    if option.is_switch:
        return switch(name, value) == (name == option.keyword)
    if isinstance(value, int) and not isinstance(value, bool) and str in option.types:
        return value if {int, float} & set(option.types) else str(value)  # one bus
    if os.PathLike in option.types and not isinstance(value, (os.PathLike, Iterable)):
        raise InputError(f"{name} must be text, a list or a file, not {value!r}")
    if isinstance(value, (str, os.PathLike)) and os.PathLike in option.types:
        text = str(value)
        if _FILE_NAME.search(text) or os.path.isfile(text) or os.path.isfile(base / text):
            return _beside(base, text)
    if isinstance(value, list) and os.PathLike in option.types:  # several files
        return [
            _beside(base, v) if isinstance(v, str) and _FILE_NAME.search(v) else v for v in value
        ]
    return value


def load_case(problem: str, options: Mapping[str, Any], base: Path) -> Any:
    """The built-in problem for a setting's `case`, reading options and own options."""
    case, keywords = options["case"], {}
    if isinstance(case, (int, float, type(None))) or (isinstance(case, str) and not case.strip()):
        raise InputError(f"case must be a built-in name or a path, not {case!r}")
    for name, option in own_options(problem).items():
        if (value := options.get(name)) is not None:
            if option.keyword in keywords:
                raise InputError(f"give only one of {name} and its opposite")
            keywords[option.keyword] = _as_the_loader_takes(name, option, value, base)
    source = _beside(base, case)
    if isinstance(case, str) and _WORD.fullmatch(case):  # if misspelt, the reader suggests a name
        nowhere = not (os.path.exists(source) or os.path.exists(case))
        source = case if nowhere or find_built_in(case) else source
    return loader_of(problem)(source, _reading(options, base), **keywords)


def notes_of(problem: Any) -> tuple[str, ...]:
    """What the reader of a built-in problem's case skipped or assumed."""
    return (*getattr(getattr(problem, "grid", None), "notes", ()), *getattr(problem, "notes", ()))

"""Reading and checking a study's TOML file or mapping. No case is loaded here."""

import dataclasses
import itertools
import math
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxpso._engine.algorithms.bpso import SCHEDULED
from jaxpso._engine.algorithms.interface import Algorithm
from jaxpso._engine.core import validate
from jaxpso._engine.problem.spaces import Space
from jaxpso._errors import InputError
from jaxpso._registry import PROBLEMS
from jaxpso._text import printable, quoted
from jaxpso.cases import read_text
from jaxpso.study import _options
from jaxpso.study._options import FUNCTION, READING, SEARCH, UNSWEPT

FORMAT = 1
MOST_SETTINGS = 100_000
_UNSET = ("default", "none")  # TOML has no null

Label = str | int | float | bool
Source = str | os.PathLike[str] | Mapping[str, Any]


@dataclasses.dataclass(frozen=True)
class Axis:
    """One key of [sweep]. It lists the values of one option, or named bundles of options."""

    column: str  # the key as the user wrote it, which names its column in the tables
    labels: list[Label]
    options: list[dict[str, Any]]  # what each label sets
    keys: dict[str, str]  # each of those options as the user spelt it, by its name in Python

    @property
    def of_case(self) -> bool:
        """Whether this axis changes the problem itself, and not only how it is searched."""
        return any(name not in SEARCH for name in self.keys)


@dataclasses.dataclass(frozen=True)
class Definition:
    title: str
    base: Path  # the folder that paths are relative to
    fixed: dict[str, Any]
    axes: list[Axis]
    notes: list[str]

    def points(self) -> Iterator[tuple[dict[str, Label], dict[str, Any]]]:
        """Yield each setting's labels by column, and its options. The last axis varies fastest."""
        for picks in itertools.product(*(range(len(axis.labels)) for axis in self.axes)):
            chosen = list(zip(self.axes, picks, strict=True))
            labels = {axis.column: axis.labels[pick] for axis, pick in chosen}
            swept = {n: v for axis, pick in chosen for n, v in axis.options[pick].items()}
            yield labels, self.fixed | swept


def label_of(value: Any) -> Label:
    """Turn an option's value into the number or text that tables show."""
    if isinstance(value, (np.ndarray, np.generic)):
        value = value.tolist()
    if isinstance(value, (str, int)) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, Mapping):
        if set(value) == {"from", "to"}:
            return f"{value['from']} to {value['to']}"
        return " ".join(f"{key}={label_of(item)}" for key, item in value.items())
    if isinstance(value, (list, tuple)):
        return " ".join(str(label_of(item)) for item in value) or "none"
    if value is None or isinstance(value, (float, os.PathLike)):
        return "default" if value is None else str(value)
    if isinstance(value, Algorithm):
        return value._result_name()
    if isinstance(value, Space):
        return re.sub(r", \w+=(None|\(\))", "", repr(value))
    return getattr(value, "__name__", type(value).__name__)


def _bundle(name: str, column: str, value: Any) -> Mapping[str, Any]:
    """Return the options that one swept value sets.

    A table is a bundle of options, unless its key takes a table as its value, as `inertia` does.
    """
    own = (option for problem in PROBLEMS for option in _options.own_options(problem))
    may_name_bundles = name == "objective" or name not in (*SCHEDULED, *READING, *own)
    is_bundle = isinstance(value, Mapping) and may_name_bundles
    return value if is_bundle and (name != "shape" or "shape" in value) else {column: value}


def _axis(name: str, column: str, given: Any) -> Axis:
    if name in UNSWEPT:
        raise InputError(f"{column} holds for the whole study; move it above [sweep]")
    if hasattr(given, "tolist"):
        given = given.tolist()
    if not isinstance(given, (list, tuple, range, Mapping)) or not given:
        raise InputError(f"[sweep] {column} must be a list of one or more values, not {given!r}")
    if isinstance(given, Mapping) and set(given) == {"from", "to"}:
        raise InputError(f"[sweep] {column} must list its values; a line goes inside the list")
    values = list(given.values() if isinstance(given, Mapping) else given)
    labels = [label_of(item) for item in given]
    seen: set[Label] = set()
    for label in labels:
        if label in seen:
            raise InputError(
                f"[sweep] {column} lists {quoted(label)} twice; if the values differ, name each, "
                f"as in {column} = {{first = ..., second = ...}}"
            )
        seen.add(label)
    bundles = [_bundle(name, column, value) for value in values]
    keys = {option: key for bundle in bundles for option, key in _by_name(bundle).items()}
    if fixed := [key for option, key in keys.items() if option in (*UNSWEPT, "sweep")]:
        raise InputError(f"{fixed[0]} holds for the whole study; move it above [sweep]")
    options = [{n: bundle[key] for n, key in _by_name(bundle).items()} for bundle in bundles]
    for each in options:
        each |= {n: None for n, value in each.items() if isinstance(value, str) and value in _UNSET}
    return Axis(column, labels, options, keys)


def _by_name(table: Mapping[Any, Any]) -> dict[str, str]:
    """Map each key's name in Python, with underscores, to the key as the user spelt it."""
    written: dict[str, str] = {}
    for key in table:
        name = str(key).replace("-", "_")
        if written.setdefault(name, key) != key:
            raise InputError(f"{quoted(written[name])} and {quoted(key)} are the same key")
    return written


def _require_known(keys: Mapping[str, str], problem: Any) -> None:
    valid = ["problem", "sweep", *SEARCH, *UNSWEPT]
    if problem is None and "objective" in keys:
        valid += FUNCTION
    elif problem is None or isinstance(problem, str):
        owners = PROBLEMS if problem is None else [problem]
        own = [name for owner in owners for name in _options.own_options(owner)]
        valid += ["case", *READING * any(PROBLEMS[owner].takes_reading for owner in owners)]
        if problem and (taken := [name for name in own if name in (*valid, *READING)]):
            raise InputError(f"{problem}'s option {taken[0]} is a key of every study; rename it")
        valid += own
    for name, key in keys.items():
        if name in valid:
            continue
        owner = next((other for other in PROBLEMS if name in _options.own_options(other)), None)
        if not isinstance(problem, str | None) and (owner or name in ("case", *READING)):
            raise InputError(f"{key} is for named problems; a Problem brings its own data")
        if problem is None and "shape" in valid and (owner or name in ("case", *READING)):
            raise InputError(f"{key} is for named problems; an objective brings its own data")
        guess = _options.nearest(name, valid)
        guess = guess.replace("_", "-") if "-" in str(key) else guess
        what = f"is an option of {owner}, not of {problem}" if owner else "is not a key of a study"
        raise InputError(f"{quoted(key)} {what}; did you mean {guess!r}?")


def _require_problem(options: Mapping[str, Any], keys: Mapping[str, str]) -> None:
    """Refuse a setting that names no problem, or that has a key which its problem lacks."""
    problem = options.get("problem")
    if not (isinstance(problem, str | None) or hasattr(problem, "evaluate")):
        advice = "; give a plain function as objective" * callable(problem)
        raise InputError(
            f"problem must be one of {', '.join(PROBLEMS)} or a jaxpso.Problem, "
            f"not {problem!r}{advice}"
        )
    _require_known(keys, problem)
    if problem is None and options.get("objective") is None:
        raise InputError(
            f'name the problem, as in problem = "pmu": {", ".join(PROBLEMS)}; or give an objective'
        )
    if problem is None and options.get("shape") is None:
        raise InputError("give the shape of the objective's positions, as in shape = 60")
    if isinstance(problem, str) and options.get("case") is None:
        raise InputError("name the case: a file, a folder, or one of `jaxpso cases`")


def _definition(table: Mapping[str, Any], title: str, base: Path) -> Definition:
    sweep = table.get("sweep", {})
    if not isinstance(sweep, Mapping):
        raise InputError("sweep must be a table, [sweep], with a list for each option to vary")
    fixed_keys, swept_keys = _by_name(table), _by_name(sweep)
    fixed = {name: table[key] for name, key in fixed_keys.items() if name != "sweep"}
    if fixed.get("format", FORMAT) != FORMAT:
        raise InputError(f"it has format {fixed['format']!r}; this jaxpso reads format {FORMAT}")
    axes = [_axis(name, key, sweep[key]) for name, key in swept_keys.items()]
    if (count := math.prod(len(axis.labels) for axis in axes)) > MOST_SETTINGS:
        raise InputError(f"the sweep has {count:,} settings; the limit is {MOST_SETTINGS:,}")
    notes, keys = [], dict(fixed_keys)
    for axis in axes:
        for name, key in axis.keys.items():
            if other := next((a.column for a in axes if a is not axis and name in a.keys), None):
                raise InputError(f"[sweep] {axis.column} and {other} both set {key}")
            if all(name in each for each in axis.options) and fixed.pop(name, None) is not None:
                notes.append(f"{key} is swept, so its value above [sweep] is not used")
        keys |= axis.keys
    definition = Definition(title, base, fixed, axes, notes)
    points = (options for _, options in definition.points())
    for options in {(id(each.get("problem")), *each): each for each in points}.values():
        _require_problem(options, {name: keys[name] for name in options})

    for name, value in fixed.items():
        if isinstance(value, list) and name in (*SEARCH, "case"):
            raise InputError(
                f"{fixed_keys[name]} takes one value; to vary it, put it under [sweep]"
            )
    for name, instead in _options.WITHOUT_EFFECT.items():
        if fixed.pop(name, None):
            notes.append(f"{name} has no effect in a study, which writes {instead}")
    _options.switch("certify", fixed.get("certify", False))
    validate.number("certify_limit", fixed.get("certify_limit", 1), 0, strict=True)
    validate.whole("history (the number of runs that record one)", fixed.get("history", 0), 0)
    if not isinstance(fixed.get("out", ""), (str, os.PathLike)):
        raise InputError(f"out must be the path of a folder, not {fixed['out']!r}")
    return definition


def read_definition(source: Source) -> Definition:
    if isinstance(source, Mapping):
        return _definition(source, "study", Path.cwd())
    if not isinstance(source, (str, os.PathLike)):
        raise InputError(f"a study is a TOML file or a mapping, not {type(source).__name__}")
    path, shown = Path(source).expanduser(), printable(source)
    text = read_text(path)
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{shown}: not valid TOML: {error}") from None
    try:
        return _definition(table, path.stem, path.absolute().parent)
    except InputError as error:
        raise InputError(f"{shown}: {error}") from None

"""The problems that commands and studies know by name, with their options.

A problem's options are declared once, as the keywords of its loader. Their types and defaults come
from the loader's signature, and their help from the `Args` of its docstring. A problem is imported
only when it is used.
"""

import dataclasses
import functools
import inspect
import re
import sys
from collections.abc import Callable
from pkgutil import resolve_name
from types import NoneType, SimpleNamespace, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

from jaxpso._errors import InputError


@dataclasses.dataclass(frozen=True)
class Option:
    """One keyword of a loader.

    Attributes:
        types: the types that it accepts, without their parameters, as `(str, os.PathLike, list)`.
        choices: the values of a `Literal`.
        placeholder: the name of the value in `--help`, given as in `Annotated[str, "BUSES"]`.
    """

    name: str
    types: tuple[Any, ...]
    default: Any
    help: str = ""
    placeholder: str | None = None
    choices: tuple[Any, ...] = ()

    @property
    def is_switch(self) -> bool:
        return self.types == (bool,)


@dataclasses.dataclass(frozen=True)
class Command:
    """The commands `jaxpso NAME` and `jaxpso check NAME` of a built-in problem.

    Attributes:
        report: the class that prints, saves and draws an answer, as "module:name".
        finishing: options for the problem's `finish`, which studies do not take.
        solving_only: options of the loader that `check` does not take.
    """

    summary: str
    answer_help: str
    report: str
    finishing: tuple[Option, ...] = ()
    solving_only: tuple[str, ...] = ()
    case_help: str = "A built-in name (see `jaxpso cases`), a file or a folder of tables."


@dataclasses.dataclass(frozen=True)
class Entry:
    """A named problem. Its class and its loader may be given as "module:name".

    Attributes:
        phi_is_pull: whether a study's `phi` sets both `cognitive` and `social`, as in the problem's
            paper. Otherwise it is the parameter of Clerc's constriction.
    """

    name: str
    problem: type | str
    loader: Callable[..., Any] | str
    command: Command | None = None
    phi_is_pull: bool = False

    @property
    def load(self) -> Callable[..., Any]:
        return _resolved(self.loader)

    @property
    def takes_reading(self) -> bool:
        return "reading" in inspect.signature(self.load).parameters

    @functools.cached_property
    def options(self) -> dict[str, Option]:
        _, *rest = inspect.signature(self.load).parameters.values()
        named = (p for p in rest if p.kind in (p.KEYWORD_ONLY, p.POSITIONAL_OR_KEYWORD))
        return {p.name: _option(self.load, p) for p in named if p.name != "reading"}


def _resolved(target: Any) -> Any:
    return resolve_name(target) if isinstance(target, str) else target


def _option(loader: Callable[..., Any], parameter: inspect.Parameter) -> Option:
    name, hint, placeholder = parameter.name, parameter.annotation, None
    if isinstance(hint, str):
        names = getattr(inspect.unwrap(loader), "__globals__", {})
        try:  # resolve this hint alone: others may need imports that only type checkers make
            alone = SimpleNamespace(__annotations__={name: hint})
            hint = get_type_hints(alone, names, include_extras=True)[name]
        except NameError:
            hint = parameter.empty
    if hint is parameter.empty:
        hint = type(parameter.default)
    if get_origin(hint) is Annotated:
        hint, placeholder, *_ = get_args(hint)
    parts = get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
    types = tuple(get_origin(part) or part for part in parts if part is not NoneType)
    choices = tuple(c for part in parts if get_origin(part) is Literal for c in get_args(part))
    text = re.search(rf"^    {name}: (.*(\n {{8}}.*)*)", inspect.getdoc(loader) or "", re.MULTILINE)
    words = " ".join(text[1].split()) if text else ""
    return Option(name, types, parameter.default, words, placeholder, choices)


_BUILT_IN = (
    Entry(
        "pmu",
        "jaxpso.problems.pmu:PmuPlacement",
        "jaxpso.cases:load_pmu",
        Command(
            "Place the fewest or cheapest phasor measurement units that observe every bus.",
            "Check a PMU placement. ANSWER lists its buses: 2,6,7,9, or a file. Separate stages "
            'by semicolons: "2,6;7,9".',
            "jaxpso.cli._pmu_report:PmuReport",
            (Option("alternatives", (int,), 5, "List up to N equally cheap placements.", "N"),),
        ),
    ),
    Entry(
        "uc",
        "jaxpso.problems.commitment:UnitCommitment",
        "jaxpso.cases:load_commitment",
        Command(
            "Commit and dispatch thermal units to meet each hour's demand and reserve at the least "
            "cost.",
            "Check a unit schedule. ANSWER has a row of 0 and 1 for each unit (1: running).",
            "jaxpso.cli._commitment_report:CommitmentReport",
        ),
    ),
    Entry(
        "il",
        "jaxpso.problems.interruptible:InterruptibleLoads",
        "jaxpso.cases:load_interruptible",
        Command(
            "Schedule interruptible loads to meet each hour's required curtailment at the least "
            "cost.",
            "Check a curtailment schedule. ANSWER has a row of 0 and 1 for each load "
            "(1: curtailed).",
            "jaxpso.cli._interruptible_report:InterruptibleReport",
        ),
        phi_is_pull=True,
    ),
    Entry(
        "island",
        "jaxpso.problems.islanding:Islanding",
        "jaxpso.cases:load_islanding",
        Command(
            "Split a grid into islands that serve the most load, with the shedding and dispatch.",
            "Check a split. ANSWER is its opened lines (4-6,8-9), a bus,island table or --json "
            "output, whose shedding and dispatch are checked too.",
            "jaxpso.cli._islanding_report:IslandingReport",
            solving_only=("candidates", "min_difference"),
        ),
    ),
    Entry(
        "program",
        "jaxpso.problems.program:BinaryProgram",
        "jaxpso.cases:load_program",
        Command(
            "Solve a model of binary variables, with linear rows and a linear or quadratic "
            "objective.",
            "Check an answer to a model. ANSWER names the variables at 1 (x1,x7), or is a file of "
            "names and values.",
            "jaxpso.cli._program_report:ProgramReport",
            case_help="An MPS or LP file, which may be gzipped.",
        ),
    ),
)
PROBLEMS = {entry.name: entry for entry in _BUILT_IN}


def built_in_of(cls: type) -> Entry | None:
    """Return the entry of the built-in problem that `cls` is or derives from, if any."""
    for entry in _BUILT_IN:
        imported = str(entry.problem).partition(":")[0] in sys.modules
        if imported and issubclass(cls, _resolved(entry.problem)):
            return entry
    return None


def is_built_in(cls: type) -> bool:
    entry = built_in_of(cls)
    return entry is not None and cls is _resolved(entry.problem)


def load(entry: Entry, case: Any, reading: Any, options: dict[str, Any]) -> Any:
    """Call the entry's loader on a case, and check that it returns the right class."""
    for name, option in entry.options.items():
        if option.default is inspect.Parameter.empty and name not in options:
            raise InputError(f"{entry.name} needs a value for {name}")
    problem = entry.load(case, **({"reading": reading} if entry.takes_reading else {}), **options)
    if not isinstance(problem, cls := _resolved(entry.problem)):
        found = type(problem).__name__
        raise InputError(f"the loader of {entry.name} returned a {found}, not a {cls.__name__}")
    return problem


def register(name: str, problem: type | str, loader: Callable[..., Any] | str) -> None:
    """Name a problem, so that studies in this process can load it and sweep its options.

    Args:
        name: the value for a study's key `problem`. Using it again replaces the earlier problem.
        problem: the class, or "module:name" to import it only when it is needed.
        loader: `loader(case, **options)` returns the problem; it may be "module:name" too. Each
            parameter after the first becomes a key of the study. A parameter annotated as
            `os.PathLike` is a path relative to the study's file. A parameter named `reading`
            receives a `jaxpso.cases.Reading`.

    Examples:
        >>> import jaxpso, tempfile
        >>> class Count(jaxpso.Problem):
        ...     shape = (8,)
        ...
        ...     def __init__(self, case, *, ones=4):
        ...         self.ones = float(ones)
        ...
        ...     def evaluate(self, x):
        ...         return abs(x.sum() - self.ones)
        >>> register("count", Count, Count)
        >>> study = {"problem": "count", "case": "any", "sweep": {"ones": [3, 10]}}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     [row["best"] for row in jaxpso.study.run(study, folder).summary]
        [0.0, 2.0]
    """
    if not isinstance(name, str) or not re.fullmatch(r"[\w-]+", name):
        raise InputError(f"a problem's name is one word, not {name!r}")
    if any(entry.name == name for entry in _BUILT_IN):
        raise InputError(f"{name} is a built-in problem; choose another name")
    if not isinstance(problem, type | str) or not (callable(loader) or isinstance(loader, str)):
        raise InputError("register takes a name, the problem's class, and a function that loads it")
    PROBLEMS[name] = Entry(name, problem, loader)

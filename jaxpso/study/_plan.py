"""Preparing a study: its cases are loaded and its settings checked before anything is written."""

import dataclasses
import uuid
from collections.abc import Container
from typing import Any

from jaxpso._engine.api.plan import PlannedProblem
from jaxpso._engine.core.digest import digest
from jaxpso._errors import InputError, options_as_in
from jaxpso._importing import method_from
from jaxpso._registry import is_built_in
from jaxpso._storage import library_versions
from jaxpso._text import caveats, listing, quoted
from jaxpso.study._definition import Definition, Label, label_of
from jaxpso.study._formatting import as_options, label_text, search_name
from jaxpso.study._function import Function, as_problem
from jaxpso.study._options import UNSWEPT, load_case
from jaxpso.study._setting import Setting

# These attributes are left out of a built-in problem's hash, so that its files may be moved.
_PROVENANCE = ("name", "notes", "source")
_BOUNDING = ("relaxation", "lower_bound")


@dataclasses.dataclass(frozen=True)
class Study:
    definition: Definition
    problems: list[Any]  # one for each of the record's "cases"
    settings: list[Setting]
    record: dict[str, Any]  # what the folder keeps as study.json


def as_planned(problem: Any) -> PlannedProblem:
    """Return `problem`, or for a plain `Problem` a stand-in with default names, notes and unit."""
    return problem if isinstance(problem, PlannedProblem) else PlannedProblem()


@options_as_in("study")
def prepare(
    definition: Definition, classic_swarm: Container[int] = (), as_before: bool = False
) -> Study:
    """Load the cases and make the settings. Settings that differ only in the search share a case.

    `classic_swarm` lists the indices of the settings that get that argument of `Setting`.
    """
    of_case = [axis.column for axis in definition.axes if axis.of_case]
    index: dict[tuple[Label, ...], int] = {}
    problems: list[Any] = []
    settings: list[Setting] = []
    case_records: list[dict[str, Any]] = []
    setting_records = []
    notes, token = list(definition.notes), uuid.uuid4().hex
    for labels, options in definition.points():
        problem, key = options.get("problem"), tuple(labels[column] for column in of_case)
        try:
            if key not in index:
                if problem is None:
                    problem = as_problem(options, definition.base)
                elif isinstance(problem, str):
                    problem = load_case(problem, options, definition.base)
                index[key] = len(problems)
                problems.append(problem)
                notes += as_planned(problem).notes
                ignored = _PROVENANCE if is_built_in(type(problem)) else ()
                case_records.append(
                    {
                        "swept": dict(zip(of_case, key, strict=True)),
                        "input_sha256": digest(problem, ignored),
                        "names": as_planned(problem).axis_names(),
                    }
                )
                if isinstance(problem, Function) and problem.space:
                    case_records[-1]["space"] = problem.space
            options["method"] = method_from(options.get("method"), definition.base)
            case, classic = index[key], len(settings) in classic_swarm
            settings.append(Setting(problems[case], f"{token}-{case}", options, classic, as_before))
        except InputError as error:
            raise InputError(f"with {as_options(labels)}: {error}" if labels else error) from None
        setting_records.append({"swept": labels, "case": case, **settings[-1].record})
    if definition.fixed.get("certify"):
        for problem in problems:
            cls = type(as_planned(problem))
            if all(getattr(cls, name) is getattr(PlannedProblem, name) for name in _BOUNDING):
                raise InputError(f"{type(problem).__name__} has no exact model to certify with")
    notes += [setting.note for setting in settings if setting.note]
    if any(setting.seconds for setting in settings):
        notes.append("runs that a time limit ends depend on the clock, and do not repeat exactly")
    platforms = sorted({setting.platform for setting in settings})
    record = {
        "title": definition.title,
        "options": {n: label_of(v) for n, v in definition.fixed.items() if n not in UNSWEPT},
        "sweep": {axis.column: axis.labels for axis in definition.axes},
        "notes": list(dict.fromkeys(notes)),
        "caveats": list(dict.fromkeys(caveats(notes))),
        "versions": {**library_versions(), "backend": " and ".join(platforms)},
        "cases": case_records,
        "settings": setting_records,
    }
    return Study(definition, problems, settings, record | _reference(definition, record))


def _reference(definition: Definition, record: dict[str, Any]) -> dict[str, str]:
    """Check the study's `reference`, and return it as an entry of the record if it is given."""
    if (wanted := definition.fixed.get("reference")) is None:
        return {}
    settings = range(len(record["settings"]))
    names = list(dict.fromkeys(search_name(record, setting) for setting in settings))
    if label_text(wanted) not in names:
        raise InputError(f"reference must be one of {listing(names, 12)}, not {quoted(wanted)}")
    return {"reference": label_text(wanted)}

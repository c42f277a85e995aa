"""Checking that a folder holds the same study, before runs are added to it.

With the same versions, the saved and the new record must be equal, and saved answers to a user's
own problem must still score the same. An upgrade may change hashes and defaults although the study
is unchanged. The options must then be written as before, and saved answers must score the same.
Before runs are added, a few saved runs are also repeated and must come out the same.
"""

import json
import threading
from typing import Any

import numpy as np

from jaxpso._engine.api.plan import PlannedProblem
from jaxpso._engine.api.rescoring import rescored
from jaxpso._engine.loop.result import Result
from jaxpso._errors import InputError
from jaxpso._registry import built_in_of, is_built_in
from jaxpso._storage import json_text
from jaxpso.study import _worker
from jaxpso.study._folder import Arrays, Folder
from jaxpso.study._plan import Study, prepare

Record = dict[str, Any]

_VERSIONS = ("jaxpso", "jax", "jaxlib", "backend")
_HASHED = {"schedules": "schedule", "code": "code for the problem or the method"}
_OTHER_CASE = "a different problem, case data or options of the case"
_OLDER = ("0.1.0", "0.2.0")  # their "hybrid" could be the classic swarm, and they did not pad
_SCORES = ("cost", "violation", "tiebreak")
_NOISY = "the problem's scores are noisy, so the saved runs could not be compared with it"
_MISLABELLED = (
    'in this folder from an earlier release, runs called "hybrid" are the classic swarm\'s'
)
_RESCORED = 32  # how many saved answers of each case are scored again
_REPEATED = 4  # how many saved runs of each case and method are repeated


def _holds_built_in(problem: Any) -> bool:
    parts = problem, *getattr(problem, "__dict__", {}).values()
    return any(built_in_of(type(part)) for part in parts)


def _mislabelled(was: Record, now: Record) -> bool:
    """Whether a record of a release in `_OLDER` says "hybrid" where the classic swarm ran."""
    return (was["method"], now["method"]) == ("hybrid", "classic") and "inertia" in was


def _alike(name: str, was: Record, now: Record) -> bool:
    return was.get(name) == now.get(name) or (name == "method" and _mislabelled(was, now))


def _difference(saved: Record, wanted: Record, study: Study, upgraded: bool) -> str | None:
    """Describe the first difference between the records that would change the results."""
    if list(saved["sweep"].items()) != list(wanted["sweep"].items()):
        return "a different sweep"
    as_written = upgraded and saved.get("options") == wanted["options"]
    for was, now, problem in zip(saved["cases"], wanted["cases"], study.problems, strict=False):
        if was["input_sha256"] != now["input_sha256"]:
            # A built-in problem is hashed by its attributes, which a version may rearrange.
            same_names = not was.get("names") or was["names"] == now["names"]
            if not (as_written and same_names and _holds_built_in(problem)):
                return _OTHER_CASE
    written = {name.replace("-", "_") for name in (*wanted["options"], *wanted["sweep"])}
    for was, now in zip(saved["settings"], wanted["settings"], strict=True):
        for name in was | now:
            may_change = name in _HASHED or name not in written
            same = _alike(name, was, now) if upgraded else was.get(name) == now.get(name)
            if same or (as_written and may_change):
                continue
            if name not in _HASHED:
                return f"{name} = {was.get(name)}, not {now.get(name)}"
            if not upgraded:
                return f"different {_HASHED[name]}"
    return None


def _first_runs(folder: Folder, setting: int, spans: list[range], count: int) -> Arrays:
    arrays, _ = folder.read(setting, spans[0])
    return {name: rows[:count] for name, rows in arrays.items() if name != "history_iteration"}


def _agree(saved: Arrays, found: Arrays, names: tuple[str, ...], tolerance: float = 1e-6) -> bool:
    return all(
        saved[name].shape == found[name].shape
        and np.allclose(saved[name], found[name], tolerance, 1e-3 * tolerance, equal_nan=True)
        for name in names
        if name in saved
    )


def _same_runs(saved: Arrays, found: Arrays) -> bool:
    """Whether runs have the same answers, and the same history to within float32's rounding.

    A violation is often a small difference of large sums, whose order another release may change.
    """
    old, new = (runs.get("history", np.zeros(0)) for runs in (saved, found))
    rounding = 1e-6 * np.abs(old).max(where=np.isfinite(old), initial=0)
    same_history = old.shape == new.shape and np.allclose(old, new, 0, rounding, equal_nan=True)
    return _agree(saved, found, _worker.PER_RUN) and (same_history or "history" not in saved)


def _rescored(problem: Any, runs: Arrays) -> Arrays:
    saved: Any = {name: runs[name] for name in _worker.PER_RUN}
    return vars(rescored(problem, Result(**saved)))


def _changed_scores(
    study: Study, folder: Folder, saved: Record, upgraded: bool, notes: list[str]
) -> str | None:
    """Score saved answers again, and describe the first change. This detects edited objectives."""
    left = [_RESCORED * (upgraded or not is_built_in(type(p))) for p in study.problems]
    tolerance = 1e-6 if upgraded else 1e-12
    for index, spans in folder.spans().items():
        case = saved["settings"][index]["case"]
        if left[case] <= 0:
            continue
        runs, problem = _first_runs(folder, index, spans, left[case]), study.problems[case]
        left[case] -= len(runs["cost"])
        if runs["position"].shape[1:] != tuple(problem.shape):
            return "answers of another shape"
        now = _rescored(problem, runs)
        if not (changed := [n for n in _SCORES if not _agree(runs, now, (n,), tolerance)]):
            continue
        if not all(_agree(now, _rescored(problem, runs), _SCORES, tolerance) for _ in range(2)):
            notes[:] = [_NOISY]
            continue
        name = changed[0]
        run = np.argmin(np.isclose(runs[name], now[name], tolerance, 0, equal_nan=True))
        return (
            "answers that score differently on this problem and data "
            f"(one had the {name} {runs[name][run]:.12g}, and now has {now[name][run]:.12g})"
        )
    return None


def _runs_repeat(study: Study, folder: Folder, saved: Record, cancel: threading.Event) -> bool:
    for was, setting in zip(saved["settings"], study.settings, strict=True):
        now = json.loads(json_text(setting.record))
        if setting.seconds or not all(_alike(name, was, now) for name in now.keys() - _HASHED):
            return False
    spans = folder.spans()
    kinds = {(saved["settings"][i]["case"], saved["settings"][i]["method"]): i for i in spans}
    for index in kinds.values():
        setting, first = study.settings[index], spans[index][0]
        runs = first[:_REPEATED]
        chunk = _worker.run_chunk(setting, runs, _worker.versions(), cancel)
        before = _first_runs(folder, index, spans[index], len(runs))
        if chunk and not _same_runs(before, chunk.arrays):
            return False
    return True


def with_saved_methods(study: Study, folder: Folder) -> Study:
    """For a folder from a release in `_OLDER`, keep the algorithms that it ran."""
    record = folder.record()
    if record["versions"].get("jaxpso") not in _OLDER:
        return study
    pairs = zip(record["settings"], study.settings, strict=False)
    classic = [
        index
        for index, (was, now) in enumerate(pairs)
        if now.general and "inertia" in was and was["method"] == "hybrid"
    ]
    return prepare(study.definition, classic, as_before=True)


def _has_own_finish(problem: Any) -> bool:
    """Whether a user's `finish` may change the scores, so that only whole runs can be compared."""
    finish = getattr(type(problem), "finish", PlannedProblem.finish)
    return finish is not PlannedProblem.finish and not finish.__module__.startswith("jaxpso.")


def require_same_study(study: Study, folder: Folder, cancel: threading.Event) -> list[str]:
    """Refuse a folder that holds another study, and delete damaged chunks. Return any notes."""
    saved, wanted = folder.record(), json.loads(json_text(study.record))
    was, now = saved["versions"], wanted["versions"]
    changed, notes = [name for name in _VERSIONS if was.get(name) != now[name]], list[str]()
    if not (difference := _difference(saved, wanted, study, bool(changed))):
        folder.tidy()
        difference = _changed_scores(study, folder, saved, bool(changed), notes)
        if difference and any(map(_has_own_finish, study.problems)):
            timed = any(setting.seconds for setting in study.settings)
            difference = None if timed or _runs_repeat(study, folder, saved, cancel) else difference
        if any(map(_mislabelled, saved["settings"], wanted["settings"])):
            notes.append(_MISLABELLED)
    if difference:
        raise InputError(
            f"{folder.path} holds another study, with {difference}; name another folder"
        )
    if not changed:
        return notes
    begun = f"was begun with {changed[-1]} {was.get(changed[-1])}"
    if any(folder.missing(saved)):
        if changed != ["jaxpso"] or not _runs_repeat(study, folder, saved, cancel):
            raise InputError(
                f"{folder.path} {begun}, and {now[changed[-1]]} could give other runs; "
                "go back to it, or name another folder"
            )
        note = f"this study {begun} and went on with {now['jaxpso']}, which repeated saved runs"
        if not cancel.is_set():
            folder.write_record(saved | {"notes": list(dict.fromkeys((*saved["notes"], note)))})
        return notes
    if _difference(saved, wanted, study, upgraded=False):
        notes.append(
            f"this study {begun}, so it was recognised by its options and its answers' scores"
        )
    return notes

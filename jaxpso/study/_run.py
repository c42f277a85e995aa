"""Running a study: check its folder, make the missing runs, and write the tables and report."""

import contextlib
import importlib
import inspect
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxpso._engine.core import validate
from jaxpso._errors import InputError, as_option
from jaxpso.study import _pools
from jaxpso.study._chunking import run_missing
from jaxpso.study._definition import Source, read_definition
from jaxpso.study._export import write_tables
from jaxpso.study._folder import Folder
from jaxpso.study._latex import write_latex
from jaxpso.study._plan import Study, prepare
from jaxpso.study._results import Results
from jaxpso.study._resuming import require_same_study, with_saved_methods


def _certify(study: Study, folder: Folder, cancel: threading.Event) -> None:
    """Get a lower bound for each case that has none, given the case's best answer."""
    from jaxpso.problems import certify

    default = inspect.signature(certify).parameters["time_limit"].default
    limit = study.definition.fixed.get("certify_limit", default)
    results, bounds = Results(folder.path), folder.bounds(limit)
    single = folder.single_solves() & bounds.keys()
    for case, problem in enumerate(study.problems):
        if case in bounds or cancel.is_set():
            continue
        certificate = certify(problem, results._best(case)[2]["position"], limit)
        bounds[case] = certificate.bound
        single |= {case} if certificate.single_solve else set()
        folder.write_bounds(bounds, limit, single)


def destination(study: Study, out: str | os.PathLike[str] | None) -> Path:
    if out is not None:
        return Path(out).expanduser()
    if "out" not in study.definition.fixed:
        raise InputError(
            f"name a folder for the results: {as_option('out')}, or that key in the study"
        )
    return study.definition.base / os.path.expanduser(study.definition.fixed["out"])


def execute(
    study: Study,
    out: Path,
    scheduler: Any,
    workers: int | None,
    progress: Callable[[int, int], None],
    cancel: threading.Event,
) -> Results:
    if workers is not None:
        validate.workers(workers)
        if scheduler is not None:
            raise InputError("workers counts local threads; a scheduler has workers of its own")
    folder = Folder(out)
    with contextlib.ExitStack() as stack:
        # Connect to the cluster first, so that a wrong address leaves no folder behind.
        workers = workers or max(setting.workers for setting in study.settings)
        source = (
            _pools.local_pool(workers)
            if scheduler is None
            else _pools.cluster_pool(scheduler, study.definition.base)
        )
        pool = stack.enter_context(source)
        stack.enter_context(folder.claimed(study.record))
        # Matplotlib takes a second to load, and a core is free while the first program compiles.
        loading = threading.Thread(target=importlib.import_module, args=[f"{__package__}._report"])
        loading.start()
        stack.callback(loading.join)
        study = with_saved_methods(study, folder)
        notes = require_same_study(study, folder, cancel)
        run_missing(folder, study.settings, pool, progress, cancel)
        if (saved := folder.record()).get("reference") != study.record.get("reference"):
            folder.write_record(saved | {"reference": study.record.get("reference")})
        results = Results(out)
        results.record["notes"] += notes
        results.record["caveats"] = study.record["caveats"]  # an older folder has none
        if results.complete:
            from jaxpso.study._report import write_report

            if study.definition.fixed.get("certify"):
                _certify(study, folder, cancel)
                if single := folder.single_solves():
                    results.record["notes"].append(
                        f"the bounds of {len(single)} of {len(study.problems)} cases rest on one "
                        "solve by HiGHS; a higher certify_limit would allow a second"
                    )
            write_tables(results)
            write_latex(results)
            write_report(results, study.problems)
    return results


def run(
    study: Source,
    out: str | os.PathLike[str] | None = None,
    *,
    scheduler: Any = None,
    workers: int | None = None,
    progress: Callable[[int, int], None] | None = None,
    cancel: threading.Event | None = None,
) -> Results:
    """Run every setting of a study into the folder `out`, or resume from the runs saved there.

    Args:
        study: a TOML file, or a mapping with the same keys, whose `problem`, `objective` and
            `method` may be objects.
        out: the folder for the results; by default the study's key `out`.
        scheduler: the address of a Dask scheduler, or a `distributed.Client`.
        workers: the number of local threads; by default one for each core or device.
        progress: called with the runs saved and the total, at the start and as runs are saved.
        cancel: set this event to stop early with incomplete results. The same call resumes.

    Returns:
        The results, as `load` would read them from the folder.

    Examples:
        >>> import tempfile
        >>> study = {"problem": "pmu", "case": "ieee14", "method": "classic", "runs": 64}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     results = run({**study, "sweep": {"inertia": [0.95, 1.0]}}, folder)
        ...     [row["best"] for row in results.summary], results.result(inertia=1.0).position.shape
        ([4.0, 4.0], (64, 14))
    """
    ready = prepare(read_definition(study))
    progress, cancel = progress or (lambda done, total: None), cancel or threading.Event()
    return execute(ready, destination(ready, out), scheduler, workers, progress, cancel)

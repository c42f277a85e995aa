"""A study from start to finish."""

import contextlib
import importlib
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxpso._engine import validate
from jaxpso._errors import InputError
from jaxpso.study import _pools
from jaxpso.study._definition import Source, read_definition
from jaxpso.study._export import write_tables
from jaxpso.study._folder import Folder
from jaxpso.study._plan import Study, prepare
from jaxpso.study._results import Results
from jaxpso.study._schedule import fill


def _certify(study: Study, folder: Folder, cancel: threading.Event) -> None:
    """Bound each case that has no bound yet, next to the best answer of all its settings."""
    from jaxpso.problems._certify import TIME_LIMIT, certify

    limit = study.definition.fixed.get("certify_limit", TIME_LIMIT)
    results, bounds = Results(folder.path), folder.bounds(limit)
    for case, settings in enumerate(results._by_case):
        if case in bounds or cancel.is_set():
            continue
        (*_, run), setting = min((results._outcomes[s].best or (), s) for s in settings)
        for first, block, _ in results._blocks(setting, ("position",)):
            if 0 <= run - first < len(block["position"]):
                position = block["position"][run - first]
                bounds[case] = certify(study.problems[case], position, limit).bound
        folder.write_bounds(bounds, limit)


def destination(study: Study, out: str | os.PathLike[str] | None) -> Path:
    if out is not None:
        return Path(out).expanduser()
    if "out" not in study.definition.fixed:
        raise InputError("name a folder for the results, with --out or the study's key `out`")
    return study.definition.base / os.path.expanduser(study.definition.fixed["out"])


def carry_out(
    study: Study,
    out: Path,
    scheduler: Any,
    workers: int | None,
    progress: Callable[[int, int], None],
    cancel: threading.Event,
) -> Results:
    if workers is not None:
        validate.whole("workers", workers, 1)
        if scheduler is not None:
            raise InputError("workers counts local threads; a scheduler has workers of its own")
    folder = Folder(out)
    with contextlib.ExitStack() as stack:
        # First the cluster, so that a wrong address leaves no folder behind.
        source = _pools.local_pool(workers) if scheduler is None else _pools.cluster_pool(scheduler)
        pool = stack.enter_context(source)
        stack.enter_context(folder.claimed(study.record))
        # Matplotlib takes a second to load, and a core is free while the first program compiles.
        loading = threading.Thread(target=importlib.import_module, args=[f"{__package__}._report"])
        loading.start()
        stack.callback(loading.join)
        fill(folder, study.settings, folder.missing(study.record), pool, progress, cancel)
        results = Results(out)
        if results.complete:
            from jaxpso.study._report import write_report

            if study.definition.fixed.get("certify"):
                _certify(study, folder, cancel)
            write_tables(results)
            write_report(results)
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
    """Run every setting of a study into the folder `out`, or go on from what it already holds.

    >>> import tempfile
    >>> study = {"problem": "pmu", "case": "ieee14", "method": "classic", "runs": 64}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     results = run({**study, "sweep": {"inertia": [0.95, 1.0]}}, folder)
    ...     [row["best"] for row in results.summary], results.result(inertia=1.0).position.shape
    ([4.0, 4.0], (64, 14))

    Args:
        study: a TOML file, or a mapping with the same keys, whose `problem` may be a `Problem`.
        out: by default the study's own `out`.
        scheduler: the address of a Dask scheduler, or a `distributed.Client`.
        workers: local threads; by default one for each core or device.
        progress: called at the start and after each chunk, with the runs saved and the runs in all.
        cancel: set it to stop and get the incomplete results. The same call goes on later.
    """
    ready = prepare(read_definition(study))
    report = progress or (lambda done, total: None)
    return carry_out(
        ready, destination(ready, out), scheduler, workers, report, cancel or threading.Event()
    )

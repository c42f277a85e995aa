"""Run a solving command: load the case, search, and present the best answer."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from jaxpso._engine.api import searching as engine
from jaxpso._engine.api.job import Job, make_job
from jaxpso._engine.core import validate
from jaxpso._engine.loop.result import Result
from jaxpso._engine.run.executor import Control
from jaxpso._importing import method_from
from jaxpso._registry import Entry
from jaxpso._searches import Searches
from jaxpso._text import counted
from jaxpso.cases import Reading
from jaxpso.cli import _session
from jaxpso.cli._answer import Answer, check_destinations, deliver, show_notes
from jaxpso.cli._options import Output, Search
from jaxpso.cli._report import Report, load_report
from jaxpso.cli._text import note

_SWARM_OPTIONS = ("particles", "inertia", "cognitive", "social", "v_max")


def _statistics(report: Report, result: Result) -> dict[str, Any]:
    costs = result.cost[result.feasible]
    if not len(costs):
        return {"runs": len(result.cost), "feasible": 0}
    return {
        "runs": len(result.cost),
        "feasible": len(costs),
        "at_best": int(np.isclose(costs, costs.min(), rtol=1e-9, atol=1e-9).sum()),
        "best": report.shown(costs.min()),
        "mean": report.shown(costs.mean()),
        "worst": report.shown(costs.max()),
        "deviation": costs.std(ddof=1) if len(costs) > 1 else 0.0,
    }


def _summary(report: Report, figures: dict[str, Any], method: str, seconds: float) -> str:
    runs = f"{counted(figures['runs'], method + ' run')} in {seconds:.1f} s"
    if not figures["feasible"]:
        return f"{runs}: none feasible; the least infeasible is shown"
    return (
        f"{runs}: {figures['feasible']:,} {report.qualified('feasible')}, "
        f"{figures['at_best']:,} at the best\n"
        f"{report.cost_label}: best {report.amount(figures['best'])}, mean {figures['mean']:,.2f}, "
        f"worst {report.amount(figures['worst'])}, deviation {figures['deviation']:,.2f}"
    )


def solve_case(
    entry: Entry,
    case: str,
    reading: Reading,
    options: dict[str, Any],
    search: Search,
    output: Output,
    began: float | None,
) -> int:
    """Search, present the best answer, and return the exit code."""
    began = time.monotonic() if began is None else began
    deadline = engine.deadline_after(search.time_limit) - (time.monotonic() - began)
    check_destinations(output)
    _session.keep_compilations()
    key = validate.typed_key(search.seed)
    report = load_report(entry, case, reading, options, output.explain)
    show_notes(report, output)

    def remark(text: str) -> None:
        if text not in report.notes:  # a problem may search several times
            report.notes.append(text)
            note(text)

    if search.method == "hybrid" and search.constraints not in (None, "rank"):
        remark(
            f"this is the hybrid swarm with --constraints {search.constraints}; "
            "add --method classic for the paper's algorithm"
        )
    changes = {name: v for name in _SWARM_OPTIONS if (v := getattr(search, name)) is not None}
    finishing = {name: value for name, value in options.items() if name not in entry.options}
    method = method_from(search.method, Path.cwd())

    def job_for(problem: Any) -> Job:
        job = make_job(
            problem,
            # "hybrid" is the flag's default. None lets a flag such as --inertia choose the swarm.
            method=None if search.method == "hybrid" else method,
            constraints=search.constraints,
            changes=changes,
            runs=search.runs,
            iterations=search.iterations,
            evaluations=search.evaluations,
            timed=search.time_limit is not None,
            history=256 if output.plot else False,
            device=search.device,
        )
        if job.note:
            remark(job.note)
        if search.method == "hybrid" != job.method:
            remark(f"with these flags the {job.method} swarm runs")
        return job

    def label(best: float) -> str:
        return f"{report.cost_label} so far: {report.amount(report.shown(best))}"

    with _session.interruptible() as cancel:
        with _session.progress_bar(label) as progress, _session.silent_stdout():
            searches = Searches(job_for, key, Control(deadline, progress=progress, cancel=cancel))
            result, report.details = searches.finish(report.problem, **finishing)
        seconds, job = time.monotonic() - began, searches.last_job
        if cancel.is_set():
            remark("interrupted; this is the best so far")
        elif not job.open_ended and len(result.cost) < job.runs:
            remark(f"the time ran out after {len(result.cost):,} of {job.runs:,} runs had begun")

        figures = _statistics(report, result)
        settings = {
            "method": job.method,
            "runs": len(result.cost),
            "iterations": job.stop.iterations,
            **({} if search.evaluations is None else {"evaluations": search.evaluations}),
            "patience": job.stop.patience,
            "seed": search.seed,
            "time_limit": search.time_limit,
            **{name: value for name, value in job.settings.items() if name != "iterations"},
            **report.options,
        }
        record = {
            "settings": settings,
            "seconds": round(seconds, 3),
            "interrupted": cancel.is_set(),
            "statistics": figures,
            "runs": {
                "cost": report.shown(result.cost),
                "feasible": result.feasible,
                "iterations": result.iterations,
            },
        }
        position = result.best_position
        summary = _summary(report, figures, job.method, seconds)
        with _session.silent_stdout():
            verdict = report.problem.check(position)
        answer = Answer(entry.name, case, report, position, verdict, record, summary, result)
        return deliver(answer, output, cancel)

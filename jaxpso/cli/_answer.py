"""Printing a checked answer as text or JSON, certifying it, and saving its files and plot."""

import dataclasses
import math
import os
import sys
import threading
from pathlib import Path
from typing import Any

import numpy as np

from jaxpso._account import is_saved_answer
from jaxpso._engine.core import validate
from jaxpso._engine.loop.result import Result
from jaxpso._engine.problem.base import Check
from jaxpso._errors import InputError
from jaxpso._storage import csv_text, json_text, library_versions, write_atomically
from jaxpso._text import Caveat, caveats, printable
from jaxpso.cli import _session
from jaxpso.cli._options import Output
from jaxpso.cli._report import Report, Table, from_columns
from jaxpso.cli._text import note, say
from jaxpso.cli._workbook import save_workbook
from jaxpso.problems import Certificate, certify

FORMAT = 1
_PLOT_TYPES = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps")
_RULES_SHOWN = 100


@dataclasses.dataclass(frozen=True)
class Answer:
    problem: str
    case: str
    report: Report
    position: np.ndarray
    verdict: Check
    record: dict[str, Any]  # for the JSON
    summary: str  # for the text
    result: Result | None = None


def _require_writable(option: str, folder: Path) -> None:
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{option}: {existing} is a file, not a folder")
    if not os.access(existing, os.W_OK):
        raise InputError(f"{option}: the folder {existing} cannot be written to")


def _is_workbook(out: Path) -> bool:
    return out.suffix.lower() == ".xlsx" and not out.is_dir()


def check_destinations(output: Output) -> None:
    """Before the search, refuse an output path that would fail or overwrite other work."""
    validate.number("--certify-limit", output.certify_limit, 0, strict=True)
    if output.plot:
        if output.plot.suffix.lower() not in _PLOT_TYPES or output.plot.is_dir():
            raise InputError(f"--plot {output.plot}: name a file ending in .png, .svg or .pdf")
        _require_writable("--plot", output.plot.parent)
    if output.out and _is_workbook(output.out):
        _require_writable("--out", output.out.parent)
        if output.out.exists() and not is_saved_answer(output.out):
            raise InputError(f"--out: {output.out} exists and is no earlier answer; name another")
    elif output.out:
        _require_writable("--out", output.out)
        if (output.out / "runs.csv").exists() and not (output.out / "result.json").exists():
            raise InputError(f"--out: {output.out} holds a runs.csv from other work; name another")


def _certificate_line(report: Report, certificate: Certificate, limit: float) -> str:
    once = "; one solve, as there was no time for a second" * certificate.single_solve
    source = f"(HiGHS, {certificate.seconds:.1f} s{once})"
    if certificate.optimal:
        return f"certificate: {report.qualified('optimal')} {source}"
    if certificate.bound == math.inf:
        return report.qualified("certificate: HiGHS proves that no feasible answer exists") + once
    if certificate.bound == -math.inf:
        return f"certificate: none; HiGHS found no bound in {limit:g} s (see --certify-limit)"
    gap = f"gap {100 * certificate.gap:.3g} %, " if math.isfinite(certificate.gap) else ""
    bound = report.qualified(report.amount(report.shown(certificate.bound)))
    return f"certificate: {gap}{'lower' if report.sense == 1 else 'upper'} bound {bound} {source}"


def _print(answer: Answer) -> None:
    if answer.report.totals:
        say(f"read: {answer.report.totals}")
    say(f"{printable(answer.report.title())}\n\n{answer.report.text(answer.position)}\n")
    broken = answer.verdict.broken
    for rule in broken[:_RULES_SHOWN]:
        say(f"broken: {printable(rule)}")
    if len(broken) > _RULES_SHOWN:
        say(f"and {len(broken) - _RULES_SHOWN:,} more broken rules (see --json)")
    for text in caveats(answer.report.notes):
        say(f"caveat: {printable(text)}")
    say(answer.summary)


def show_notes(report: Report, output: Output) -> None:
    """Print the notes on a case. In text output, caveats are printed beside the answer instead."""
    for text in report.notes:
        if output.json or not isinstance(text, Caveat):
            note(text)


def _json(answer: Answer, certificate: Certificate | None) -> str:
    report, verdict = answer.report, answer.verdict
    qualified = {"as_read_only": True} if caveats(report.notes) else {}
    document = {
        "format": FORMAT,
        "problem": answer.problem,
        "case": answer.case,
        "versions": library_versions(),
        **({"totals": report.totals} if report.totals else {}),
        "notes": report.notes,
        "caveats": caveats(report.notes),
        **answer.record,
        "best": {
            "cost": report.shown(verdict.cost),
            "feasible": verdict.feasible,
            **qualified,
            "broken": verdict.broken,
            **report.fields(answer.position),
        },
        **report.extras(),
    }
    if certificate:
        costs = {n: report.shown(getattr(certificate, n)) for n in ("cost", "bound")}
        rest = {n: getattr(certificate, n) for n in ("optimal", "seconds", "gap", "single_solve")}
        document["certificate"] = costs | rest | qualified
    return json_text(document)


def _tables(answer: Answer) -> dict[str, Table]:
    tables = answer.report.tables(answer.position)
    if (result := answer.result) is not None:
        runs, costs = range(len(result.cost)), answer.report.shown(result.cost)
        tables["runs"] = from_columns({"run": runs, "cost": costs, "feasible": result.feasible})
    return tables


def _overview(answer: Answer, proof: str) -> Table:
    """The first sheet of a workbook, with the cost, verdict, notes and settings."""
    report, verdict = answer.report, answer.verdict
    rows = [
        *[("read", report.totals)] * bool(report.totals),
        ("case", report.title()),
        (report.cost_label, report.shown(verdict.cost)),
        ("verdict", report.qualified("feasible" if verdict.feasible else "not feasible")),
        *[("certificate", proof.removeprefix("certificate: "))] * bool(proof),
        *(("broken", rule) for rule in verdict.broken),
        *(("caveat" if isinstance(text, Caveat) else "note", text) for text in report.notes),
        *((name, str(v)) for name, v in answer.record["settings"].items() if v is not None),
    ]
    return ("jaxpso", answer.problem), rows


def _save(answer: Answer, document: str, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(folder / "result.json", document.encode())
    for stem, (header, rows_of_table) in _tables(answer).items():
        write_atomically(folder / f"{stem}.csv", csv_text(header, rows_of_table).encode())
    for name, text in answer.report.files(answer.position, folder).items():
        if text is None:
            (folder / name).unlink()
        else:
            write_atomically(folder / name, text.encode())


def deliver(answer: Answer, output: Output, cancel: threading.Event) -> int:
    """Print the answer, then do the steps that may be slow or fail. Return the exit code."""
    report, certificate, proof, abandoned = answer.report, None, "", False
    if not output.json:
        _print(answer)
    if output.certify and not cancel.is_set():
        with _session.silent_stdout():
            certificate = _session.unless_cancelled(
                lambda: certify(report.problem, answer.position, output.certify_limit), cancel
            )
        if abandoned := certificate is None:
            note("interrupted before HiGHS had a bound")
        else:
            proof = _certificate_line(report, certificate, output.certify_limit)
            if not output.json:
                say(proof)
    if output.json or output.out:
        document = _json(answer, certificate)
        if output.json:
            say(document)
        if output.out and _is_workbook(output.out):
            output.out.parent.mkdir(parents=True, exist_ok=True)
            save_workbook(output.out, {"summary": _overview(answer, proof), **_tables(answer)})
        elif output.out:
            _save(answer, document, output.out)
    if output.plot:
        from jaxpso.cli._plot import save_plot

        save_plot(output.plot, report, answer.position, answer.result)
    code = 0 if answer.verdict.feasible else 1
    if abandoned:  # HiGHS is still running, and would crash an orderly exit
        sys.stdout.flush()
        os._exit(code)
    return code

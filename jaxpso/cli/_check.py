"""`jaxpso check`, which scores an answer that the user gives."""

from typing import Any

from jaxpso._registry import Entry
from jaxpso.cases import Reading
from jaxpso.cli import _session
from jaxpso.cli._answer import Answer, check_destinations, deliver, show_notes
from jaxpso.cli._options import Output
from jaxpso.cli._report import load_report


def check_answer(
    entry: Entry,
    case: str,
    given: str,
    reading: Reading,
    options: dict[str, Any],
    output: Output,
) -> int:
    """Score the user's answer, present it, and return the exit code."""
    check_destinations(output)
    report = load_report(entry, case, reading, options, output.explain)
    with _session.silent_stdout():
        position, verdict = report.read(given, reading)
    show_notes(report, output)
    word = report.qualified("feasible" if verdict.feasible else "not feasible")
    summary = f"{word}; {report.cost_label}: {report.amount(report.shown(verdict.cost))}"
    record = {"settings": report.options}
    answer = Answer(entry.name, case, report, position, verdict, record, summary)
    with _session.interruptible() as cancel:
        return deliver(answer, output, cancel)

"""What `jaxpso check` does."""

from typing import Any

from jaxpso.cases import Reading
from jaxpso.cli import _session
from jaxpso.cli._answer import Answer, check_destinations, deliver
from jaxpso.cli._options import Command, Output


def check_answer(
    command: Command,
    case: str,
    given: str,
    reading: Reading,
    options: dict[str, Any],
    output: Output,
) -> int:
    """Score the user's answer, present it, and return the exit code."""
    check_destinations(output)
    report = command.load(case, reading, **options)
    with _session.silent_stdout():
        position, verdict = report.read(given, reading)
    word = "feasible" if verdict.feasible else "not feasible"
    summary = f"{word}; {report.cost_label}: {report.amount(verdict.cost)}"
    answer = Answer(command.name, case, report, position, verdict, {"settings": options}, summary)
    with _session.interruptible() as cancel:
        return deliver(answer, output, cancel)

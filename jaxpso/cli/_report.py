"""The base class that tells the command line how to present one problem's answers."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpso._account import keeping_account
from jaxpso._engine.problem.base import Check
from jaxpso._registry import Entry, load
from jaxpso._text import caveats
from jaxpso.cases import Reading, built_ins
from jaxpso.cli._explain import explain

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure

Table = tuple[Sequence[Any], Sequence[Sequence[Any]]]  # a header and rows


def from_columns(columns: Mapping[str, Any]) -> Table:
    return tuple(columns), list(zip(*columns.values(), strict=True))


class Report:
    """A loaded case. Each problem's subclass says how an answer is printed, saved and drawn.

    Attributes:
        options: the problem's own options, as given on the command line.
        notes: remarks on how the case, and any given answer, were read.
        totals: a line by which users can recognise their own data; empty for a built-in case.
        details: what the problem's `finish` returned beside the runs; None without a search.
        cost_label: the name of the cost, in the summary and on the convergence plot.
        sense: -1 if the case is maximised. Its costs are then negated, which `shown` undoes.
        plot: the drawing function as "module:name", so that only --plot imports Matplotlib.
        figure_size: the size in inches of the answer's part of the plot.
    """

    totals = ""
    sense = 1
    cost_label = "cost"
    plot: str
    figure_size = (9.0, 6.0)

    def __init__(self, problem: Any, options: Mapping[str, Any]) -> None:
        self.problem, self.options, self.notes = problem, options, list(problem.notes)
        self.details: Any = None

    def shown(self, cost: Any) -> Any:
        """Convert a cost, or an array of costs, to the value that the user sees."""
        return cost if self.sense == 1 else 0.0 - cost

    def qualified(self, verdict: str) -> str:
        """Add "for the data as read" to a verdict such as "optimal", if there are caveats."""
        return f"{verdict} for the data as read" if caveats(self.notes) else verdict

    def title(self) -> str:
        """One line on the case, such as "ieee14: 14 buses, 20 lines"."""
        raise NotImplementedError

    def text(self, position: np.ndarray) -> str:
        """The answer for a terminal. The caller adds the broken rules and the statistics."""
        raise NotImplementedError

    def fields(self, position: np.ndarray) -> dict[str, Any]:
        """The answer for `best` in the JSON, beside `cost`, `feasible` and `broken`."""
        raise NotImplementedError

    def tables(self, position: np.ndarray) -> dict[str, Table]:
        """The CSV tables of --out, by file stem. A stem must not be that of an input table."""
        raise NotImplementedError

    def files(self, position: np.ndarray, folder: Path) -> dict[str, str | None]:
        """Other files of --out, as text by name. None deletes the file of an earlier answer."""
        return {}

    def draw(self, figure: "SubFigure", position: np.ndarray) -> None:
        resolve_name(self.plot)(figure, self.problem, position)

    def read(self, answer: str, reading: Reading) -> tuple[np.ndarray, Check]:
        """Read and check the user's answer for `jaxpso check`. This may add to `notes`."""
        raise NotImplementedError

    def amount(self, cost: float) -> str:
        return f"{cost:,.2f}"

    def extras(self) -> dict[str, Any]:
        """Further top-level fields of the JSON, such as alternatives."""
        return {}


def load_report(
    entry: Entry, case: str, reading: Reading, options: Mapping[str, Any], explained: bool = False
) -> Report:
    """Load a case into its report. Options that the loader does not take are only stored."""
    assert entry.command is not None
    with keeping_account() as account:
        problem = load(
            entry, case, reading, {n: v for n, v in options.items() if n in entry.options}
        )
    if explained:
        explain(account)
    report = resolve_name(entry.command.report)(problem, options)
    if reading.tables or case.casefold() not in (built_in.name for built_in in built_ins()):
        report.totals = "; ".join(account.totals)
    return report

"""report.html: one file, which needs no network and no script."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxpso._storage import write_atomically
from jaxpso._text import counted, printable
from jaxpso.study import _figures, _html
from jaxpso.study._heat_maps import heat_maps
from jaxpso.study._html import tag
from jaxpso.study._results import Results
from jaxpso.study._words import percent, shown, spelt, summary_table

_MOST_ROWS = 2000
_MOST_CASES = 24
_MOST_BOXES = 30


def _spread(ranked: list[int], most: int) -> list[int]:
    """At most `most` settings, evenly from the best to the worst."""
    return [ranked[i] for i in np.linspace(0, len(ranked) - 1, min(most, len(ranked)), dtype=int)]


def _of(some: list[int], settings: list[int]) -> str:
    if len(some) == len(settings):
        return ""
    return f" Shown: {len(some)} of the {len(settings)} settings, evenly from best to worst."


def _summary(results: Results) -> Iterator[str]:
    swept = list(results.record["sweep"])
    header, cells = summary_table(results.summary[:_MOST_ROWS], swept)
    for row, summary, seconds in zip(cells, results.summary, results.seconds, strict=False):
        each = 1000 * seconds / summary["runs"]
        row.append(f"{each:,.0f}" if each >= 100 else f"{each:.3g}")
    yield tag("h2", "Summary")
    yield _html.table([*header, "ms a run"], cells, texts=len(swept))
    more = f" The first {_MOST_ROWS:,} rows of summary.csv." * (len(results.summary) > _MOST_ROWS)
    yield tag(
        "p",
        'Costs are re-scored in float64, and cover the feasible runs. "At best" is the share of '
        "all runs at the lowest cost that any setting found on that case, with Wilson's interval. "
        f"Times are for one worker, without compilation.{more}",
    )


def _rank_tests(tests: list[dict[str, Any]], names: dict[int, str], leader: int) -> Iterator[str]:
    def p(value: float) -> str:
        return "< 0.0001" if value < 1e-4 else f"{value:.2g}"

    def verdict(test: dict[str, Any]) -> str:
        if test["p_holm"] >= 0.05:
            return "not shown to differ"
        return "worse" if test["first_wins"] > 0.5 else "better"

    rows = [
        [names[test["second"]], verdict(test), percent(test["first_wins"]), p(test["p_holm"])]
        for test in tests
        if test["first"] == leader
    ]
    yield tag("h3", "Rank tests")
    yield tag(
        "p",
        f"Each setting against the leader, {names[leader]}, which has the most feasible runs and "
        "then the lowest mean. Mann-Whitney tests at the 5 % level, with Holm's adjustment over "
        "all of this case's pairs in comparisons.csv. A tie counts as half a win.",
    )
    yield _html.table(["setting", "verdict", "leader wins", "p"], rows[:_MOST_ROWS], texts=2)


def _case(results: Results, case: int) -> Iterator[str]:
    labels, ranked = results.record["cases"][case]["swept"], results._by_case[case]
    names = {
        s: spelt({n: v for n, v in results.settings[s].items() if n not in labels}) or "all runs"
        for s in ranked
    }
    yield tag("h2", spelt(labels) or "Runs")
    some = _spread(ranked, len(_figures.COLOURS))
    histories = {names[s]: history for s in some if (history := results._history(s))}
    if histories:
        runs = max(len(history.cost) for history in histories.values())
        yield tag("h3", "Convergence")
        yield tag(
            "p",
            f"The first {counted(runs, 'run')}, as the search scored them: the median of those "
            "that are feasible so far, in a band from the 10th to the 90th percentile."
            f"{_of(some, ranked)}",
        )
        yield _html.image(_figures.svg(_figures.convergence(histories)), "Convergence bands")
    some = _spread(ranked, _MOST_BOXES)
    figure = _figures.distributions({names[s]: results._outcomes[s].tally for s in some})
    yield tag("h3", "Distribution")
    yield tag("p", f"Where all the runs ended.{_of(some, ranked)}")
    yield _html.image(_figures.svg(figure), "Distribution of final costs")
    if len(ranked) > 1:
        yield from _rank_tests(results.comparisons, names, ranked[0])


def _provenance(record: dict[str, Any]) -> Iterator[str]:
    settings = record["settings"]
    shared = {
        name: value
        for name, value in settings[0].items()
        if name not in ("swept", "case", "code", "schedules") and value is not None
        and all(setting.get(name) == value for setting in settings)
    }  # fmt: skip
    rows = [["shared by all settings", spelt(shared)]]
    rows.append(["versions", ", ".join(f"{n} {shown(v)}" for n, v in record["versions"].items())])
    for case in record["cases"][:_MOST_CASES]:
        rows.append([f"SHA-256 of {spelt(case['swept']) or 'the input'}", case["input_sha256"]])
    yield tag("h2", "Record")
    yield from (f"<p>{tag('b', name)}: {tag('span', text)}</p>" for name, text in rows)


def _parts(results: Results) -> Iterator[str]:
    record = results.record
    runs = counted(sum(setting["runs"] for setting in record["settings"]), "run")
    yield tag("p", f"{runs} in {counted(len(results.settings), 'setting')}")
    yield tag("p", spelt(record["options"]))
    yield from (tag("p", f"Note: {printable(note)}") for note in record.get("notes", ())[:20])
    yield from _summary(results)
    yield from heat_maps(results)
    for case in range(min(len(record["cases"]), _MOST_CASES)):
        yield from _case(results, case)
    if (more := len(record["cases"]) - _MOST_CASES) > 0:
        yield tag("p", f"{counted(more, 'more case')}: see summary.csv and comparisons.csv.")
    yield from _provenance(record)


def write_report(results: Results) -> None:
    with _figures.style():
        page = _html.page(printable(results.record["title"]), _parts(results))
    write_atomically(results.folder / "report.html", page.encode())

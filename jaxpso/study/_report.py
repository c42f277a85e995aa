"""Writing report.html, one file that needs no network or script, and the files in figures/."""

import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxpso._drawing import style
from jaxpso._storage import write_atomically
from jaxpso._text import counted, listing, printable
from jaxpso.study import _figures, _formatting, _html, _spaces
from jaxpso.study._folder import FIGURES
from jaxpso.study._formatting import as_options, label_text
from jaxpso.study._heat_maps import heat_maps
from jaxpso.study._html import tag
from jaxpso.study._plan import as_planned
from jaxpso.study._results import Results

_MOST_ROWS = 2000
_MOST_CASES = 24
_MOST_BOXES = 30
_MOST_NAMES = 500  # along each axis of a best answer


def _evenly_chosen(ranked: list[int], most: int) -> list[int]:
    """Choose at most `most` settings, evenly from the best to the worst."""
    return [ranked[i] for i in np.linspace(0, len(ranked) - 1, min(most, len(ranked)), dtype=int)]


def _how_many_shown(some: list[int], settings: list[int]) -> str:
    if len(some) == len(settings):
        return ""
    return f" Shown: {len(some)} of the {len(settings)} settings, evenly from best to worst."


def _summary(results: Results, unit: str) -> Iterator[str]:
    swept = list(results.record["sweep"])
    header, cells = _formatting.summary_table(results.summary[:_MOST_ROWS], swept)
    times = [1000 * s / r["runs"] for s, r in zip(results.seconds, results.summary, strict=True)]
    for row, text in zip(cells, map(_formatting.column_format(times, 3), times), strict=False):
        row.append(text)
    yield tag("h2", "Summary")
    yield _html.table([*header, "ms a run"], cells, texts=len(swept))
    more = f" The first {_MOST_ROWS:,} rows of summary.csv." * (len(results.summary) > _MOST_ROWS)
    yield tag(
        "p",
        f"Costs{unit} are scored again after the search, and cover the feasible runs. "
        '"At best" is the share of all runs at the lowest cost that any setting found on that '
        f"case, with Wilson's interval. Times are for one worker, without compilation.{more}",
    )


def _rank_tests(tests: list[dict[str, Any]], names: dict[int, str], leader: int) -> Iterator[str]:
    rows = []
    for test in tests:
        if test["first"] == leader:
            wins, p = test["first_wins"], test["p_holm"]
            verdict = "not shown to differ" if p >= 0.05 else "worse" if wins > 0.5 else "better"
            figures = _formatting.aligned_percent(wins), _formatting.p_value(p)
            rows.append([names[test["second"]], verdict, *figures])
    yield tag("h3", "Rank tests")
    yield tag(
        "p",
        f"Each setting against the leader, {names[leader]}, which has the most feasible runs and "
        "then the lowest mean. Mann-Whitney tests at the 5 % level, with Holm's adjustment over "
        "all of this case's pairs in comparisons.csv. A tie counts as half a win.",
    )
    yield _html.table(["setting", "verdict", "leader wins", "p"], rows[:_MOST_ROWS], texts=2)


def _unit(*problems: Any) -> str:
    """Return the unit of the costs in brackets, if all of these problems have the same one."""
    first, *others = {as_planned(problem).cost_unit for problem in problems}
    return f" ({printable(first)})" if first and not others else ""


def _bits(position: np.ndarray, names: Mapping[str, Sequence[Any]]) -> str:
    """Show a vector as the places of its ones, and any other array as rows of bits."""
    kinds = list(names) or ["row" if position.ndim > 1 else "index"]
    places = names.get(kinds[0], range(len(position)))
    if position.ndim == 1:
        ones = [places[index] for index in np.flatnonzero(position).tolist()]
        return tag("p", f"Ones, by {kinds[0]}: {listing(ones, _MOST_NAMES) or 'none'}")
    rows = position.reshape(len(position), -1)[:_MOST_NAMES, :_MOST_NAMES]
    labels = [printable(place) for place in (kinds[0], *places[:_MOST_NAMES])]
    texts = [f"a bit for each {' and '.join(kinds[1:]) or 'column'}"]
    texts += [" ".join(textwrap.wrap("".join(map(str, row)), 4)) for row in rows]
    width = max(map(len, labels))
    lines = [f"{label:>{width}}  {text}" for label, text in zip(labels, texts, strict=True)]
    lines += ["and more: see positions.npz"] * (rows.size < position.size)
    return tag("pre", "\n".join(lines))


def _space_values(space: Mapping[str, Any], values: np.ndarray) -> str:
    """Show the values of one space. A choice is shown as the index of its option."""
    name = ".".join(map(str, space["path"])) or "position"
    if space["kind"] == "Choice":
        name, values = f"{name}, by option", values.argmax(axis=-1)
    return tag("p", f"{printable(name)}: {listing(values.ravel().tolist(), _MOST_NAMES)}")


def _best_answer(results: Results, case: int, problem: Any, names: dict[int, str]) -> Iterator[str]:
    setting, run, best = results._best(case)
    planned, where = as_planned(problem), f" with {names[setting]}" * (len(names) > 1)
    cost = f"cost {_formatting.amount(float(best['cost']))}{_unit(problem)}"
    verdict = "" if best["feasible"] else " No run is feasible; this one breaks the rules least."
    yield tag("h3", "Best answer")
    yield tag("p", f"Run {run}{where}: {cost}.{verdict}")
    if words := planned.describe(best["position"]):
        yield tag("p", printable(words))
    elif space := results._space(setting):
        yield from map(_space_values, space, _spaces.by_path(space, best["position"]).values())
    else:
        yield _bits(best["position"], planned.axis_names())


def _saved(results: Results, case: int, kind: str, figure: Figure) -> bytes:
    """Write a case's figure as SVG and as PDF, and return the SVG."""
    words = "-".join(map(label_text, results.record["cases"][case]["swept"].values()))
    words = re.sub(r"[^A-Za-z0-9]+", "-", words)[:60].strip("-")
    name = f"{kind}-{case}-{words}".rstrip("-")
    (folder := results.folder / FIGURES).mkdir(exist_ok=True)
    write_atomically(folder / f"{name}.svg", image := _figures.rendered(figure, "svg"))
    write_atomically(folder / f"{name}.pdf", _figures.rendered(figure, "pdf"))
    return image


def _ranking(results: Results) -> Iterator[str]:
    if (ranking := results.ranking) is not None:
        header, rows = _formatting.ranking_table(ranking)
        yield tag("h2", "Over all cases")
        yield _html.table(header, rows[:_MOST_ROWS], texts=1)
        order = "Rank 1 has the most feasible runs, and then the lowest mean."
        yield tag("p", f"{_formatting.friedman_text(ranking)} {order}")


def _case(results: Results, case: int, problem: Any) -> Iterator[str]:
    labels, ranked = results.record["cases"][case]["swept"], results._by_case[case]
    names = {setting: _formatting.search_name(results.record, setting) for setting in ranked}
    yield tag("h2", as_options(labels) or "Runs")
    yield from _best_answer(results, case, problem, names)
    some = sorted(_evenly_chosen(ranked, len(_figures.COLOURS)))  # same colours in all cases
    histories = {names[s]: history for s in some if (history := results._history(s))}
    if figure := _figures.convergence(histories, _unit(problem)):
        runs = max(len(history.cost) for history in histories.values())
        yield tag("h3", "Convergence")
        yield tag(
            "p",
            f"The first {counted(runs, 'run')}, as the search scored them: the median of those "
            "that are feasible so far, in a band from the 10th to the 90th percentile."
            f"{_how_many_shown(some, ranked)} The moves that a problem's local search tries are "
            "not counted.",
        )
        yield _html.image(_saved(results, case, "convergence", figure), "Convergence bands")
    some = _evenly_chosen(ranked, _MOST_BOXES)
    tallies = {names[s]: results._outcomes[s].tally for s in some}
    figure = _figures.distributions(tallies, _unit(problem))
    yield tag("h3", "Distribution")
    yield tag("p", f"Where all the runs ended.{_how_many_shown(some, ranked)}")
    yield _html.image(_saved(results, case, "distribution", figure), "Distribution of final costs")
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
    versions = ", ".join(f"{name} {label_text(v)}" for name, v in record["versions"].items())
    rows = [("shared by all settings", as_options(shared)), ("versions", versions)]
    for case in record["cases"][:_MOST_CASES]:
        name = as_options(case["swept"]) or "the input"
        rows.append((f"SHA-256 of {name}", case["input_sha256"]))
    yield tag("h2", "Record")
    yield from (f"<p>{tag('b', name)}: {tag('span', text)}</p>" for name, text in rows)


def _parts(results: Results, problems: Sequence[Any]) -> Iterator[str]:
    record = results.record
    runs = counted(sum(setting["runs"] for setting in record["settings"]), "run")
    yield tag("p", f"{runs} in {counted(len(results.settings), 'setting')}")
    yield tag("p", as_options(record["options"]))
    routine = [note for note in record["notes"] if note not in record["caveats"]]
    yield from (tag("p", f"Note: {printable(note)}") for note in routine[:20])
    if record["caveats"]:
        yield f"<p>{tag('b', _formatting.AS_READ)}</p>"
        yield from (tag("p", f"Caveat: {printable(note)}") for note in record["caveats"])
    yield from _summary(results, _unit(*problems))
    yield from _ranking(results)
    yield from heat_maps(results, _unit(*problems))
    for case in range(min(len(record["cases"]), _MOST_CASES)):
        yield from _case(results, case, problems[case])
    if (more := len(record["cases"]) - _MOST_CASES) > 0:
        yield tag("p", f"{counted(more, 'more case')}: see summary.csv and comparisons.csv.")
    yield from _provenance(record)


def write_report(results: Results, problems: Sequence[Any]) -> None:
    with style():
        page = _html.page(printable(results.record["title"]), _parts(results, problems))
    write_atomically(results.folder / "report.html", page.encode())

"""Reading a study's folder into Python: its runs, summary, rank tests and ranking."""

import itertools
import math
import os
from collections.abc import Collection, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxpso._engine.loop.result import History, Result
from jaxpso._errors import InputError
from jaxpso.study import _spaces, _statistics
from jaxpso.study._folder import Arrays, Folder
from jaxpso.study._formatting import as_options, search_name
from jaxpso.study._ranking import Ranking, ranking
from jaxpso.study._statistics import Tally
from jaxpso.study._worker import OPTIONAL, PER_RUN

COMPARED = ("first", "second", "first_wins", "p", "p_holm", "case", "first_name", "second_name")
_ALL_PAIRS_UP_TO = 40  # settings of one case; with more, each is tested only against the best
_RANKED_BY = ("violation", "cost", "tiebreak")


class _Outcome(NamedTuple):
    tally: Tally
    best: tuple[Any, ...] | None  # the best run's violation, cost, tiebreak and index
    seconds: float


class Results:
    """The results of a study. Its runs stay on disk until they are asked for.

    Attributes:
        folder: the study's folder.
        record: the contents of study.json. These are the options, each setting with its defaults
            filled in, a hash of each case's data, and the library versions.
        settings: the swept options of each setting, in the order of runs.csv.
        complete: False if the study was stopped. Each setting then has only the runs before its
            first missing one.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).expanduser()
        self._store = Folder(self.folder)
        self.record: dict[str, Any] = self._store.record()
        self.settings: list[dict[str, Any]] = [s["swept"] for s in self.record["settings"]]
        self._spans = self._store.spans()
        self.complete = not any(self._store.missing(self.record))

    def __repr__(self) -> str:
        state = "complete" if self.complete else "incomplete"
        return f"<{state} study of {len(self.settings)} settings in {self.folder}>"

    def _blocks(self, setting: int, names: Collection[str]) -> Iterator[tuple[int, Arrays, float]]:
        """Yield each chunk's first run number, arrays and seconds, up to the first missing run."""
        reached = 0
        for runs in self._spans.get(setting, ()):
            if runs.start > reached:
                return
            if runs.stop > reached:  # chunks overlap only if two processes shared a folder
                arrays, seconds = self._store.read(setting, runs, names)
                for name in set(arrays) - {"history_iteration"}:
                    arrays[name] = arrays[name][reached - runs.start :]
                yield reached, arrays, seconds
                reached = runs.stop

    def _space(self, setting: int) -> list[dict[str, Any]] | None:
        return self.record["cases"][self.record["settings"][setting]["case"]].get("space")

    def _outcome(self, setting: int) -> _Outcome:
        tallies, bests, seconds = [], [], 0.0
        for first, block, spent in self._blocks(setting, ("feasible", *_RANKED_BY)):
            tallies.append(Tally.of(block["cost"], block["feasible"]))
            ranks = [np.where(np.isnan(block[n]), np.inf, block[n]) for n in _RANKED_BY]
            run = int(np.lexsort(ranks[::-1])[0])
            bests.append((*(rank[run] for rank in ranks), first + run))
            seconds += spent
        return _Outcome(Tally.pooled(tallies), min(bests, default=None), seconds)

    @cached_property
    def _outcomes(self) -> list[_Outcome]:
        return [self._outcome(setting) for setting in range(len(self.settings))]

    @cached_property
    def _by_case(self) -> list[list[int]]:
        """List each case's settings that have runs, by feasible share and then by mean cost."""

        def standing(setting: int) -> tuple[float, float]:
            tally = self._outcomes[setting].tally
            return -tally.feasible / tally.runs, tally.mean if tally.feasible else math.inf

        cases: list[list[int]] = [[] for _ in self.record["cases"]]
        for index, setting in enumerate(self.record["settings"]):
            if self._outcomes[index].best:
                cases[setting["case"]].append(index)
        return [sorted(settings, key=standing) for settings in cases]

    def _best(self, case: int) -> tuple[int, int, dict[str, Any]]:
        """Return the setting, the number and the arrays of a case's best run."""
        (*_, run), setting = min((self._outcomes[s].best or (), s) for s in self._by_case[case])
        runs = next(runs for runs in self._spans[setting] if run in runs)
        arrays, _ = self._store.read(setting, runs, PER_RUN)
        return setting, run, {name: rows[run - runs.start] for name, rows in arrays.items()}

    @cached_property
    def summary(self) -> list[dict[str, Any]]:
        """The rows of summary.csv, one for each setting."""
        bounds, lowest = self._store.bounds(), []
        for settings in self._by_case:
            costs = (cost for s in settings for cost in self._outcomes[s].tally.cost[:1].tolist())
            lowest.append(min(costs, default=math.nan))
        rows = []
        for index, (tally, best, _) in enumerate(self._outcomes):
            case = self.record["settings"][index]["case"]
            row = {"setting": index, **self.settings[index]}
            row |= _statistics.described(tally, lowest[case])
            row["best_run"] = best and best[-1]
            rows.append(row | ({"bound": bounds.get(case, math.nan)} if bounds else {}))
        return rows

    @cached_property
    def comparisons(self) -> list[dict[str, Any]]:
        """The rows of comparisons.csv: rank tests between settings that share a case."""
        rows = []
        for case, settings in zip(self.record["cases"], self._by_case, strict=True):
            if len(settings) <= _ALL_PAIRS_UP_TO:
                pairs = list(itertools.combinations(settings, 2))
            else:
                pairs = [(settings[0], other) for other in settings[1:]]
            tests = [_statistics.rank_test(*(self._outcomes[s].tally for s in p)) for p in pairs]
            adjusted = _statistics.holm([p for _, p in tests])
            for pair, test, p_holm in zip(pairs, tests, adjusted, strict=True):
                names = as_options(case["swept"]), *(search_name(self.record, s) for s in pair)
                rows.append(dict(zip(COMPARED, (*pair, *test, p_holm, *names), strict=True)))
        return rows

    @cached_property
    def ranking(self) -> Ranking | None:
        """The `rows` of ranking.csv, with Friedman's `statistic` and `p`; None if unranked."""
        cases = [
            {search_name(self.record, s): self._outcomes[s].tally for s in sorted(settings)}
            for settings in self._by_case
        ]
        return ranking(cases, self.record.get("reference"))

    @property
    def seconds(self) -> list[float]:
        """The time that each setting's runs took, summed over workers, without compilation."""
        return [outcome.seconds for outcome in self._outcomes]

    @property
    def runs(self) -> dict[str, np.ndarray]:
        """The columns of runs.csv, as `pandas.DataFrame` takes them."""
        columns: dict[str, Any] = {"run": [np.zeros(0, int)], "cost": [np.zeros(0)]}
        columns["feasible"] = [np.zeros(0, bool)]
        for setting in range(len(self.settings)):
            for first, block, _ in self._blocks(setting, ("cost", "feasible")):
                for name, values in {"run": first + np.arange(len(block["cost"])), **block}.items():
                    columns[name].append(values)
        counts, swept = [outcome.tally.runs for outcome in self._outcomes], {}
        for column in self.record["sweep"]:
            labels = [setting[column] for setting in self.settings]
            text = any(isinstance(label, str) for label in labels)
            swept[column] = np.array(labels, object if text else None).repeat(counts)
        return swept | {name: np.concatenate(parts) for name, parts in columns.items()}

    def _history(self, setting: int) -> History | None:
        recorded = self.record["settings"][setting]["history"]
        blocks = self._blocks(setting, ("history", "history_iteration", "history_evaluations"))
        parts = [block for _, block, _ in itertools.takewhile(lambda b: b[0] < recorded, blocks)]
        if not parts:
            return None
        # Runs without an iteration limit record only as far as they got.
        marks = max((part["history_iteration"] for part in parts), key=lambda marks: marks[-1])

        def joined(name: str) -> np.ndarray:
            points = np.arange(len(marks))
            return np.concatenate(
                [p[name][:, np.minimum(points, p[name].shape[1] - 1)] for p in parts]
            )

        counted = all("history_evaluations" in part for part in parts)
        history = History(marks, *np.moveaxis(joined("history"), -1, 0))
        return history._replace(evaluations=joined("history_evaluations") if counted else None)

    def result(self, setting: int | None = None, /, **swept: Any) -> Result:
        """Return one setting's runs as a `Result`. Choose the setting by index or by swept values.

        Its `history` covers only the first runs: 100, or as many as the study's key `history` says.
        """
        indices = [
            index
            for index, labels in enumerate(self.settings)
            if setting in (None, index)
            and swept.items() <= {n.replace("-", "_"): v for n, v in labels.items()}.items()
        ]
        if len(indices) != 1:
            raise InputError(
                f"{len(indices)} of the {len(self.settings)} settings match; choose one by its "
                f"index, or by values from {self.record['sweep']}"
            )
        blocks = [block for _, block, _ in self._blocks(indices[0], (*PER_RUN, *OPTIONAL))]
        if not blocks:
            raise InputError(f"setting {indices[0]} has no runs yet")
        names = set.intersection(*map(set, blocks))
        arrays: Any = {name: np.concatenate([block[name] for block in blocks]) for name in names}
        if space := self._space(indices[0]):
            arrays["position"] = _spaces.nested(_spaces.by_path(space, arrays["position"]))
        method = self.record["settings"][indices[0]]["method"]
        return Result(**arrays, history=self._history(indices[0]), method=method)


def load(folder: str | os.PathLike[str]) -> Results:
    """Read the folder of a study, finished or not.

    Args:
        folder: the folder that `run` wrote.

    Returns:
        The runs that it holds, with their summary and rank tests.

    Examples:
        >>> import tempfile, jaxpso
        >>> study = {"problem": "pmu", "case": "ieee14", "method": "classic", "runs": 64}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = jaxpso.study.run(study, folder)
        ...     load(folder).summary[0]["best"]
        4.0
    """
    return Results(folder)

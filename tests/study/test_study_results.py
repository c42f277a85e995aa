"""What a study writes, and what the loader gives back."""

import base64
import csv
import json
import re
import shutil
from functools import partial
from html.parser import HTMLParser
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpso
from jaxpso import InputError, cases, study
from jaxpso._engine.run import program
from jaxpso.study._figures import convergence
from jaxpso.study._formatting import summary_table

FIXTURES = Path(__file__).parent / "fixtures"
IEEE14 = {"problem": "pmu", "case": "ieee14", "method": "classic"}


class Knapsack(jaxpso.Problem):
    shape = (30,)

    def __init__(self, capacity):
        self.value, self.weight = np.random.default_rng(0).uniform(1, 9, (2, 30))
        self.capacity = capacity

    def evaluate(self, x):
        return -x @ self.value, jnp.maximum(x @ self.weight - self.capacity, 0)

    def check(self, x):
        return jaxpso.Check(-x @ self.value, violation=max(x @ self.weight - self.capacity, 0))


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.sources, self.texts = set(), [], []
        self.feed((folder / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts.append(text)


def rows_of(file):
    with file.open(newline="", encoding="utf-8") as text:
        return list(csv.DictReader(text))


def test_runs_csv_has_the_runs_of_solve_in_a_fixed_order(unbroken):
    rows = rows_of(unbroken.folder / "runs.csv")
    assert list(rows[0]) == ["inertia", "v-max", "run", "cost", "feasible"]
    order = [(a, b, str(run)) for a in ("0.95", "1.0") for b in "24" for run in range(1500)]
    assert [(row["inertia"], row["v-max"], row["run"]) for row in rows] == order
    for name, column in unbroken.runs.items():
        assert column.tolist() == [float(row[name]) for row in rows]

    problem, swarm = cases.load_pmu("ieee14"), jaxpso.BPSO(20, 1.0, 2.04, 2.04, 2)
    solved = jaxpso.solve(problem, 3, method="classic", runs=1500, iterations=12, swarm=swarm)
    assert [float(row["cost"]) for row in rows[3000:4500]] == solved.cost.tolist()
    assert (np.load(unbroken.folder / "positions.npz")["setting_2"] == solved.position).all()
    loaded = study.load(unbroken.folder).result(inertia=1, v_max=2)
    assert (loaded.position == solved.position).all()
    assert unbroken.summary[2]["best_run"] == solved.best_run
    assert loaded.history.iteration.tolist() == list(range(13))
    assert loaded.history.cost[:, -1].tolist() == solved.cost[:100].tolist()
    with pytest.raises(InputError, match="2 of the 4 settings match"):
        unbroken.result(inertia=1.0)


def test_the_summary_and_the_rank_tests(unbroken):
    costs = unbroken.runs["cost"].reshape(4, -1)
    assert unbroken.runs["feasible"].all()
    for row, cost in zip(rows_of(unbroken.folder / "summary.csv"), costs, strict=True):
        figures = [float(row[n]) for n in ("best", "mean", "deviation", "worst", "at_best_share")]
        expected = 4, cost.mean(), cost.std(ddof=1), cost.max(), (cost == 4).mean()
        assert figures == pytest.approx(expected)
        assert float(row["at_best_low"]) < expected[-1] < float(row["at_best_high"])
    tests = rows_of(unbroken.folder / "comparisons.csv")
    assert len(tests) == 6
    for row in tests:
        expected = stats.mannwhitneyu(costs[int(row["first"])], costs[int(row["second"])])
        assert float(row["p"]) == pytest.approx(expected.pvalue)


def test_the_record(unbroken):
    record = json.loads((unbroken.folder / "study.json").read_text())
    assert (record["format"], record["versions"]["jaxpso"]) == (1, jaxpso.__version__)
    assert re.fullmatch("[0-9a-f]{64}", record["cases"][0]["input_sha256"])
    assert record["cases"][0]["names"] == {"bus": list(range(1, 15))}
    assert {"particles": 20, "v_max": 4, "seed": 3}.items() <= record["settings"][1].items()
    for file in unbroken.folder.rglob("*.npz"):
        assert not any(a.dtype.hasobject for a in np.load(file, allow_pickle=False).values())


def test_numbers_are_swept_without_compiling(unbroken, tmp_path, no_report, monkeypatch):
    monkeypatch.setattr(program, "_build", None)
    numbers = {"cognitive": [1, 2.5], "seed": [0, 2**40], "iterations": [3, 200], "patience": [2]}
    results = study.run({**IEEE14, "inertia": 1, "runs": 130, "sweep": numbers}, tmp_path)
    assert len({results.result(index).position.tobytes() for index in range(8)}) == 8


def test_a_users_own_problem(tmp_path):
    hostile = "=<script>$x$</script>"
    table = {
        "runs": 40,
        "iterations": 4,
        "sweep": {
            "problem": {hostile: Knapsack(30.0), "none fit": Knapsack(-1.0)},
            "inertia": np.array([0.5, 1.0]),
        },
    }
    results = study.run(table, tmp_path)
    shares = [row["feasible_share"] for row in results.summary]
    assert 0 < shares[0] < 1
    assert shares[2:] == [0, 0]
    result = results.result(problem=hostile, inertia=1.0)
    assert result.cost.tolist() == [Knapsack(30.0).check(x).cost for x in result.position]
    assert {(row["first"] > 1, row["second"] > 1) for row in results.comparisons} == {
        (False, False),
        (True, True),
    }
    assert rows_of(tmp_path / "runs.csv")[0]["problem"] == f"'{hostile}"
    assert rows_of(tmp_path / "summary.csv")[3]["mean"] == ""
    page = Page(tmp_path)
    assert hostile in page.texts
    assert "script" not in page.tags

    class Other(Knapsack):
        def evaluate(self, x):
            return super().evaluate(1 - x)

    table["sweep"]["problem"][hostile] = Other(30.0)
    with pytest.raises(InputError, match="different code for the problem"):
        study.run(table, tmp_path)
    with pytest.raises(InputError, match="a Problem brings its own data"):
        study.run({"problem": Knapsack(30.0), "case": "ieee14"}, tmp_path)


def test_the_report_is_whole_in_itself(unbroken):
    page = Page(unbroken.folder)
    assert {"Summary", "Sweep heat maps", "Convergence", "Rank tests"} <= set(page.texts)
    assert page.texts.count(f"{unbroken.summary[3]['mean']:.4f}") == 2  # summary and heat map
    assert {"mean cost (PMUs)", "4 PMUs, at buses 2, 6, 7, 9"} <= set(page.texts)
    assert not page.tags & {"script", "link", "iframe"}
    assert len(page.sources) == 2
    for source in page.sources:
        picture = base64.b64decode(source.removeprefix("data:image/svg+xml;base64,")).decode()
        assert "inertia = 0.95, v-max = 2" in picture


def test_a_column_has_one_number_of_decimals(unbroken):
    rows = [unbroken.summary[0] | {"best": best, "mean": best + 1} for best in (99.5, 557150.0)]
    header, cells = summary_table(rows, [])
    assert [row[header.index("best")] for row in cells] == ["99.50", "557,150.00"]
    assert [row[header.index("mean")] for row in cells] == ["100.50", "557,151.00"]


def test_a_level_convergence_panel_is_left_out():
    def panels(cost, violation):
        history = jaxpso.History(
            np.arange(2), np.array(cost), np.array(violation), np.zeros((2, 2))
        )
        figure = convergence({"all runs": history}, " (MW)")
        return figure and [axes.get_ylabel() for axes in figure.axes]

    level, falling, feasible = [[4, 4], [4, 4]], [[5, 4], [4, 4]], [[0, 0], [0, 0]]
    assert panels(level, feasible) is None
    assert panels(falling, feasible) == ["best feasible cost (MW)"]
    assert panels(level, [[1, 0], [0, 0]]) == ["runs feasible"]


@pytest.mark.slow
def test_the_command_over_methods_with_a_certificate(cli, tmp_path):
    file = tmp_path / "methods.toml"
    file.write_text(
        'problem = "pmu"\ncase = "ieee14"\nruns = 6\ninertia = 1\ncertify = true\nout = "results"\n'
        '[sweep]\nmethod = ["classic", "hybrid"]\niterations = [0, 20]'
    )
    code, out, _ = cli("run", file, "--json")
    summary = json.loads(out)["summary"]
    assert code == 0
    assert [row["bound"] for row in summary] == [4] * 4
    assert summary[0]["mean"] > summary[3]["mean"] == 4
    assert (tmp_path / "results" / "report.html").exists()


def test_no_feasible_run_is_exit_code_1(cli, tmp_path, no_report):
    file = tmp_path / "hopeless.toml"
    file.write_text('problem = "pmu"\ncase = "ieee300"\nmethod = "classic"\niterations = 0')
    code, out, _ = cli("run", file, "--out", tmp_path)
    assert code == 1
    assert re.search(r"10 +0\.0 % +- +-", out)


@pytest.mark.slow
def test_a_time_limit_ends_runs_that_have_no_other_end(tmp_path, no_report):
    results = study.run({"problem": Knapsack(30.0), "runs": 70, "time-limit": 0.1}, tmp_path)
    result = results.result()
    assert result.status.tolist() == [jaxpso.Status.TIME] * 70
    assert result.history.iteration[-1] == result.iterations.max()
    assert result.history.cost[:, -1] == pytest.approx(result.cost, rel=1e-5)


def test_a_folder_of_format_1_is_read(tmp_path):
    results = study.load(shutil.copytree(FIXTURES / "format-1", tmp_path / "copy"))
    assert results.complete
    assert results.settings == [{"inertia": 0.95}, {"inertia": 1.0}]
    assert results.summary[1]["bound"] == 4
    result, problem = results.result(1), cases.load_pmu("ieee14")
    assert result.cost.tolist() == [problem.check(x).cost for x in result.position]
    assert result.history.cost.shape == (3, 6)
    with pytest.raises(InputError, match="not a study's folder"):
        study.load(tmp_path)


@pytest.mark.slow
def test_an_islanding_run_checks_its_own_table_against_the_ratings(tmp_path, no_report):
    problem = cases.load_islanding("ieee30-split", islands=2)
    table = {"problem": problem, "method": "classic", "iterations": 30}
    result = study.run({**table, "runs": 4}, tmp_path / "four").result()
    checks = [problem.check(position) for position in result.position]
    assert result.cost.tolist() == [check.cost for check in checks]
    assert result.feasible.tolist() == [check.feasible for check in checks]
    solve = partial(jaxpso.solve, problem, method="classic", iterations=30, runs=4, history=False)
    assert (result.position == solve(0).position).all()
    blind = np.asarray(jax.jit(lambda key: solve(key).position)(0))  # nothing is checked under jit
    unlisted = np.array([problem.check(position).cost for position in blind])
    assert (result.cost <= unlisted).all() and result.cost.sum() < unlisted.sum()
    fewer = study.run({**table, "runs": 2}, tmp_path / "two", workers=1).result()
    assert (fewer.position == result.position[:2]).all()


def test_the_code_in_the_docs_runs(tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(tmp_path)
    page = (Path(__file__).parents[2] / "docs" / "studies.md").read_text(encoding="utf-8")
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    assert names["results"].complete
    assert names["result"].iterations == 3000


def test_caveats_go_into_the_record_and_the_report(tmp_path):
    (tmp_path / "lines.csv").write_text("from,to,Betrieb\n1,2,1\n2,3,0\n")
    case = {**IEEE14, "case": str(tmp_path / "lines.csv"), "runs": 2, "iterations": 2}
    results = study.run(case, tmp_path / "out")
    (caveat,) = study.load(results.folder).record["caveats"]
    assert caveat.endswith("ignored: column 'Betrieb'")
    assert f"Caveat: {caveat}" in Page(results.folder).texts

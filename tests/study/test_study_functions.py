"""Studies of plain functions and of algorithms, at equal budgets."""

import csv
import json
import sys
import xml.etree.ElementTree as ElementTree

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpso
from jaxpso import InputError, study
from jaxpso.algorithms import PBIL
from jaxpso.study._ranking import friedman

ANSWERS = np.random.default_rng(0).integers(0, 2, (3, 30)).astype(np.float32)
ODD = "b & $x_1$ <i>"
MODULE = """
import numpy as np
import jaxpso

ANSWER = np.arange(12) % 3 == 0

def traceable(x):
    return abs(x - ANSWER.astype("float32")).sum()

def plain(x):
    return float(np.count_nonzero(np.asarray(x) != ANSWER)) + 1e-12

class Mine(jaxpso.algorithms.PBIL):
    name = "mine"
"""
FILE = """
shape = 12
runs = 3
evaluations = 600
method = "users_code:Mine"

[sweep]
objective = ["users_code:traceable", "users_code:plain"]
"""


def distance_to(answer):
    return lambda x: jnp.abs(x - answer).sum()


def comparison(**changes):
    sweep = {
        "objective": dict(zip(("a", ODD, "c"), map(distance_to, ANSWERS), strict=True)),
        "method": {"fast": PBIL(rate=0.3), "slow": PBIL(rate=0.06), "still": PBIL(rate=0.0)},
    }
    fixed = {"shape": 30, "runs": 12, "evaluations": 400, "reference": "slow"}
    return fixed | {"sweep": sweep | changes}


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    return study.run(comparison(), tmp_path_factory.mktemp("compared"))


@pytest.fixture
def users_file(tmp_path):
    (tmp_path / "users_code.py").write_text(MODULE)
    (tmp_path / "study.toml").write_text(FILE)
    yield tmp_path / "study.toml"
    sys.modules.pop("users_code", None)


def test_each_setting_is_the_search_that_minimize_makes(compared):
    names = [(row["objective"], row["method"]) for row in compared.summary]
    assert names == [(f, m) for f in ("a", ODD, "c") for m in ("fast", "slow", "still")]
    options = {"method": PBIL(rate=0.06), "runs": 12, "evaluations": 400}
    alone = jaxpso.minimize(distance_to(ANSWERS[2]), 30, 0, **options)
    saved = study.load(compared.folder).result(objective="c", method="slow")
    assert (saved.position == alone.position).all() and (saved.evaluations == 400).all()
    assert (saved.history.evaluations[:, -1] == 400).all()


def test_methods_are_ranked_over_the_functions(compared):
    with open(compared.folder / "ranking.csv") as file:
        rows = list(csv.reader(file))
    assert rows == [
        ["name", "mean_rank", "wins", "ties", "losses"],
        ["fast", "1.0", "3", "0", "0"],
        ["slow", "2.0", "0", "3", "0"],
        ["still", "3.0", "0", "0", "3"],
    ]
    assert compared.ranking.p == pytest.approx(np.exp(-3))


def test_friedmans_test_agrees_with_scipy_where_there_are_ties():
    costs = np.random.default_rng(0).integers(0, 3, (12, 4))
    assert friedman(stats.rankdata(costs, axis=1)) == pytest.approx(
        tuple(stats.friedmanchisquare(*costs.T))
    )


def test_figures_and_latex_are_files_in_which_names_stay_text(compared):
    latex = (compared.folder / "summary.tex").read_text()
    assert r"b \& \$x\_1\$ \textless{}i\textgreater{} & fast &" in latex and "Friedman" in latex
    assert "<i>" not in (compared.folder / "report.html").read_text()
    assert {row["first_name"] for row in compared.comparisons} <= {"fast", "slow", "still"}
    figure = compared.folder / "figures" / "convergence-0-a.svg"
    assert ElementTree.parse(figure).getroot().tag.endswith("svg")
    assert "evaluations" in figure.read_text()
    assert figure.with_suffix(".pdf").read_bytes().startswith(b"%PDF")


def test_it_goes_on_but_not_for_another_function_or_algorithm(tmp_path, no_report):
    def run(**changes):
        return study.run(comparison(**{"objective": {"a": distance_to(ANSWERS[0])}} | changes), out)

    out = tmp_path / "out"
    whole = run().runs["cost"]
    next((out / "chunks").iterdir()).unlink()
    assert (run().runs["cost"] == whole).all()
    methods = comparison()["sweep"]["method"] | {"fast": PBIL(rate=0.4)}
    for edit in ({"objective": {"a": distance_to(ANSWERS[1])}}, {"method": methods}):
        with pytest.raises(InputError, match="other"):
            run(**edit)


def test_a_sweep_may_name_bundles_of_settings(tmp_path, no_report):
    variants = {"calm": {"inertia": 0.9, "v_max": 2}, "wild": {"social": 3.0}}
    fixed = {"objective": distance_to(ANSWERS[0]), "shape": 30, "runs": 2, "evaluations": 100}
    results = study.run(fixed | {"method": "classic", "sweep": {"variant": variants}}, tmp_path)
    assert [row["variant"] for row in results.summary] == ["calm", "wild"]
    settings = [(s["inertia"], s["social"]) for s in results.record["settings"]]
    assert settings == [(0.9, 2), (1, 3)]


def test_a_file_names_the_users_code(users_file, cli, no_report):
    outcome = cli("run", users_file, "--out", users_file.parent / "out", "--json")
    assert outcome.code == 0
    assert [row["worst"] for row in json.loads(outcome.out)["summary"]] == [0, 1e-12]
    assert study.load(users_file.parent / "out").result(0).method == "mine"


def test_a_command_names_the_users_algorithm(users_file, cli, monkeypatch):
    monkeypatch.chdir(users_file.parent)
    outcome = cli("pmu", "ieee14", "--method", "users_code:Mine", "--evaluations", 1000, "--json")
    answer = json.loads(outcome.out)
    assert answer["settings"]["method"] == "mine" and answer["best"]["cost"] == 4


@pytest.mark.slow
def test_a_python_function_that_was_edited_is_refused(users_file, no_report):
    study.run(users_file, users_file.parent / "out")
    users_file.with_name("users_code.py").write_text(MODULE.replace("1e-12", "0.5"))
    del sys.modules["users_code"]
    with pytest.raises(InputError, match="score"):
        study.run(users_file, users_file.parent / "out")


@pytest.mark.slow
def test_workers_need_no_copy_of_the_users_code(users_file, no_report):
    import distributed

    local = study.run(users_file, users_file.parent / "local")
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        remote = study.run(users_file, users_file.parent / "remote", scheduler=client)
    assert (remote.result(1).position == local.result(1).position).all()
    assert remote.summary == local.summary


@pytest.mark.slow
def test_a_noisy_function_keeps_its_standard_errors(tmp_path, no_report):
    random = np.random.default_rng(0)
    fixed = {"shape": 8, "runs": 2, "evaluations": 1000, "noisy": True}
    study.run(fixed | {"objective": lambda x: int(x[0]) + random.normal()}, tmp_path)
    result = study.load(tmp_path).result(0)
    assert result.standard_error == pytest.approx([50**-0.5] * 2, rel=0.4)
    assert not result.position[:, 0].any()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"shape": None}, "give the shape"),
        ({"objective": "absent_module:f"}, "cannot be imported"),
        ({"objective": "math:absent"}, "math has no absent"),
        ({"objective": "f"}, "module:name"),
        ({"method": "stiky"}, "sticky"),
        ({"case": "ieee14"}, "for named problems"),
        ({"method": PBIL(), "inertia": 0.5}, "not of PBIL"),
        ({"sweep": {"method": ["pbil"]}, "reference": "best"}, "reference must be one of pbil"),
        ({"sweep": {"a": {"x": {"seed": 1}}, "seed": [2]}}, "both set seed"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(changes, message, tmp_path):
    with pytest.raises(InputError, match=message):
        study.run({"objective": jnp.sum, "shape": 4} | changes, tmp_path / "out")
    assert not (tmp_path / "out").exists()

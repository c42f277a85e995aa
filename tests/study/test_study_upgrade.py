"""Folders that an earlier release wrote. The fixtures are its own files."""

import hashlib
import json
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import InputError, study
from jaxpso._engine.api.job import make_job
from jaxpso._engine.run.executor import Control
from jaxpso.study._folder import Folder

pytestmark = pytest.mark.usefixtures("no_report")


class Knapsack(jaxpso.Problem):
    shape = (30,)

    def __init__(self, capacity):
        self.value, self.weight = np.random.default_rng(0).uniform(1, 9, (2, 30))
        self.capacity = capacity

    def evaluate(self, x):
        return -x @ self.value, jnp.maximum(x @ self.weight - self.capacity, 0)

    def check(self, x):
        return jaxpso.Check(-x @ self.value, violation=max(x @ self.weight - self.capacity, 0))


CLASSIC = {"method": "classic", "runs": 3, "iterations": 5}
PMU = {"problem": "pmu", "case": "ieee14", **CLASSIC, "sweep": {"inertia": [0.95, 1.0]}}
ISLAND = {"problem": "island", "case": "ieee30-split", "islands": 2, **CLASSIC}
STUDIES = {
    "format-1": PMU,
    "0.1.0-island": {**ISLAND, "runs": 2, "iterations": 20},
    "0.1.0-own": {"problem": Knapsack(30.0), "runs": 3, "iterations": 5},
}


@pytest.fixture
def released(tmp_path):
    def copy(name, other_hash=False):
        folder = shutil.copytree(Path(__file__).parent / "fixtures" / name, tmp_path / name)
        if other_hash:  # as if the problem's attributes had been rearranged since
            record = json.loads((folder / "study.json").read_text())
            record["cases"][0]["input_sha256"] = "0" * 64
            (folder / "study.json").write_text(json.dumps(record))
        return folder

    return copy


@pytest.mark.parametrize("name", STUDIES)
def test_a_finished_study_is_recognised_and_not_run_again(released, name, monkeypatch):
    folder = released(name)
    before = study.load(folder).runs["cost"]
    monkeypatch.setattr("jaxpso.study._worker.run_chunk", pytest.fail)
    assert (study.run(STUDIES[name], folder).runs["cost"] == before).all()
    assert (folder / "runs.csv").exists()


def test_a_bound_can_be_added_although_the_hash_has_changed(released):
    folder = released("format-1", other_hash=True)
    (folder / "bounds.json").unlink()
    results = study.run({**PMU, "certify": True}, folder)
    assert results.summary[0]["bound"] == 4
    assert "recognised by its options and its answers' scores" in results.record["notes"][-1]


def test_another_study_is_still_refused(released, tmp_path, monkeypatch):
    folder = released("format-1", other_hash=True)
    for change in ({"zero-injection": True}, {"seed": 1}):
        with pytest.raises(InputError, match="holds another study"):
            study.run(PMU | change, folder)
    with pytest.raises(InputError, match="a different problem, case data"):
        study.run(STUDIES["0.1.0-own"] | {"problem": Knapsack(40.0)}, released("0.1.0-own"))
    dearer = jaxpso.cases.load_pmu("ieee14", costs=[2.0] * 14)
    monkeypatch.setattr("jaxpso.study._plan.load_case", lambda *_: dearer)
    with pytest.raises(InputError, match="answers that score differently"):
        study.run(PMU, folder)


@pytest.mark.parametrize("kept", [0, 2])
def test_an_unfinished_study_of_an_own_problem_keeps_the_swarm_that_it_began_with(released, kept):
    folder = released("0.1.0-own")
    whole, (arrays, _) = study.load(folder).result(0), Folder(folder).read(0, range(3))
    max((folder / "chunks").iterdir()).unlink()
    if kept:
        first = {name: rows[:kept] for name, rows in arrays.items() if name != "history_iteration"}
        Folder(folder).write(0, range(kept), arrays | first, 0.0)
    result = study.run(STUDIES["0.1.0-own"], folder).result(0)
    assert (result.position == whole.position).all()
    np.testing.assert_allclose(result.history.cost, whole.history.cost, rtol=1e-6)


def test_an_unfinished_study_goes_on_only_if_its_saved_runs_repeat(released):
    folder = released("format-1")
    whole, lost = study.load(folder).result(1), max((folder / "chunks").iterdir())
    lost.write_bytes(b"damaged")
    results = study.run(PMU, folder)
    assert (results.result(1).position == whole.position).all()
    assert "begun with jaxpso 0.1.0 and went on" in study.load(folder).record["notes"][-1]

    lost.unlink()
    arrays, _ = Folder(folder).read(0, range(3))
    arrays["history"][:, 0] += 1  # the same answers, by another course
    Folder(folder).write(0, range(3), arrays, 0.0)
    with pytest.raises(InputError, match=r"begun with jaxpso 0\.1\.0, and .* could give other"):
        study.run(PMU, folder)


MISLABELLED = {
    **STUDIES["0.1.0-own"],
    "inertia": 1.0,
    "sweep": {"method": ["hybrid", "classic"]},
}


def test_a_folder_that_called_the_classic_swarm_hybrid_goes_on_with_it_and_says_so(released):
    folder = released("0.2.0-mislabelled")
    whole = study.load(folder).result(0)
    min((folder / "chunks").iterdir()).unlink()
    results = study.run(MISLABELLED, folder)
    assert (results.result(0).position == whole.position).all()
    assert any("are the classic swarm's" in note for note in results.record["notes"])


def test_a_new_study_runs_the_method_that_it_names(tmp_path):
    results = study.run(MISLABELLED | {"inertia": 0.9}, tmp_path / "named")
    hybrid, classic = results.result(0), results.result(1)
    assert (hybrid.method, classic.method) == ("hybrid", "classic")
    assert hybrid.evaluations[0] != classic.evaluations[0] == 120
    assert any("only the number of particles" in note for note in results.record["notes"])
    unnamed = study.run(STUDIES["0.1.0-own"] | {"inertia": 1.0}, tmp_path / "unnamed")
    assert unnamed.record["settings"][0]["method"] == "classic"


def with_fee(fee):
    class Charged(Knapsack):
        def check(self, x):
            check = super().check(x)
            return jaxpso.Check(check.cost + fee(), violation=check.violation)

    return {"problem": Charged(30.0), **CLASSIC}


def test_a_changed_check_is_refused_and_a_noisy_one_is_noted(tmp_path):
    cost = study.run(with_fee(lambda: 0), tmp_path).runs["cost"][0]
    assert study.run(with_fee(lambda: 0), tmp_path).record["notes"] == []
    with pytest.raises(
        InputError, match=f"had the cost {cost:.12g}, and now has {cost + 1e-6:.12g}"
    ):
        study.run(with_fee(lambda: 1e-6), tmp_path)
    noisy = study.run(with_fee(np.random.default_rng(0).random), tmp_path)
    assert "noisy" in noisy.record["notes"][-1]


@pytest.mark.slow
def test_work_of_an_earlier_release_keeps_its_rounding_of_the_sigmoid():
    """The hash is of the answers of 0.2.0. With today's rounding, runs 33 and 42 end elsewhere."""
    problem = jaxpso.cases.load_interruptible("il19")
    job = make_job(problem, method="classic", runs=64, as_before=True)
    position = job.run(0, Control(), range(32, 43)).position
    assert hashlib.sha256(position.tobytes()).hexdigest().startswith("0b3b0e316e666166")

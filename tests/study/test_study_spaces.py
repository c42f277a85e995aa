"""Studies over choices, integers and pytrees."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

from jaxpso import Bits, Choice, Integer, study

SPACE = {"a/<b>": [Choice(3, 2), Integer(-40, 900)], "mask": Bits((2, 4), exactly=1, axis=1)}
FIXTURE = Path(__file__).parent / "fixtures" / "spaces"


def traceable(x):
    choices, number = x["a/<b>"]
    return jnp.abs(number - 613) - choices[:, 2].sum() - x["mask"][:, 1].sum()


def plain(x):
    assert x["a/<b>"][0].sum() == x["mask"].sum() == 2
    return float(traceable(x))


def check_answers(result):
    (choices, number), mask = result.position["a/<b>"], result.position["mask"]
    costs = abs(number - 613) - choices[:, :, 2].sum(axis=1) - mask[:, :, 1].sum(axis=1)
    assert np.array_equal(costs, result.cost)
    assert (choices.sum(axis=2) == 1).all() and (mask.sum(axis=2) == 1).all()


@pytest.mark.slow
def test_answers_are_read_exported_and_reported_in_the_form_of_the_space(tmp_path):
    sweep = {"objective": [traceable, plain], "method": ["hybrid", "classic"]}
    definition = {"shape": SPACE, "runs": 2, "evaluations": 400, "sweep": sweep}
    study.run(definition, tmp_path)
    results = study.run(definition, tmp_path)
    for setting in range(4):
        check_answers(results.result(setting))
    assert [row["best"] for row in results.summary if row["method"] == "hybrid"] == [-4, -4]
    with np.load(tmp_path / "positions.npz") as arrays:
        assert np.array_equal(arrays["setting_1.mask"], results.result(1).position["mask"])
        assert arrays["setting_0.a%2F%3Cb%3E.1"].tolist() == [613, 613]
    assert "a/&lt;b&gt;.0, by option: 2" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_spaces_can_be_swept(tmp_path):
    shapes = [{"n": Integer(2, 5)}, {"n": Integer(3, 5)}]
    definition = {"objective": lambda x: x["n"], "iterations": 3, "sweep": {"shape": shapes}}
    rows = [(row["shape"], row["best"]) for row in study.run(definition, tmp_path).summary]
    assert rows == [("n=Integer(low=2, high=5)", 2), ("n=Integer(low=3, high=5)", 3)]


def test_a_stored_study_keeps_its_values():
    result = study.load(FIXTURE).result()
    check_answers(result)
    assert len(set(result.position["a/<b>"][1].tolist())) > 2
